"""Keep Dask workers running as a batch system's jobs.

Each worker is one job. The jobs are submitted and watched, and one that ends part-way is
replaced. When no worker can come, the run ends with an explanation and does not wait for ever.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import psutil

from ours_neuro.compute.batch_systems import QUERY_INTERVAL_SECONDS, BatchSystem, JobState
from ours_neuro.compute.stopping import give_up
from ours_neuro.errors import OursNeuroError, WorkersLostError
from ours_neuro.log import say

# These values are judgements. docs/clusters.md states some of them, and must change with them.

# How many replacements are allowed for each worker that the user asked for.
_RESUBMISSIONS = 3
# How often the scheduler's workers are listed. That is cheap, as the scheduler is in this process.
_POLL_SECONDS = 0.2
# The wait before the next query about a job is the job's age over this, so old jobs cost little.
_AGE_PER_QUERY_INTERVAL = 10
# That wait grows no longer than this.
_LONGEST_QUERY_INTERVAL_SECONDS = 30
# How long a job may run without its worker connecting.
_TO_CONNECT_SECONDS = 120
# How long a job is kept if the queue has never answered a query about it.
_UNKNOWN_SECONDS = 30
# How long it is kept if the queue has stopped answering, which is more likely to pass.
_SILENT_SECONDS = 600


@dataclass
class _Job:
    """One worker's job. The times are those of ``time.monotonic``.

    Attributes
    ----------
    id : str
        The batch system's id for the job.
    worker_name : str
        The name by which the scheduler will know the worker.
    submitted_at, phase_began_at, queried_at : float
        When the job was submitted, when its present phase was first seen, and when the queue was
        last asked about it.
    state : JobState
        The queue's last answer.
    was_known : bool
        Whether the queue has ever answered about this job.
    has_connected : bool
        Whether its worker has ever been seen at the scheduler.
    """

    id: str
    worker_name: str
    submitted_at: float = field(default_factory=time.monotonic)
    phase_began_at: float = field(default_factory=time.monotonic)
    queried_at: float = float("-inf")
    state: JobState = JobState("unknown")
    was_known: bool = False
    has_connected: bool = False

    def is_overdue(self) -> bool:
        """Return whether the job had ended, or been too long in one phase, at the last query."""
        allowed_seconds = {
            "queued": float("inf"),
            "running": _TO_CONNECT_SECONDS,
            "unknown": _SILENT_SECONDS if self.was_known else _UNKNOWN_SECONDS,
            "ended": float("-inf"),
        }
        return self.queried_at - self.phase_began_at > allowed_seconds[self.state.phase]


@contextmanager
def worker_jobs(system: BatchSystem, scheduler: Any) -> Iterator[None]:
    """Submit the workers' jobs, and enter the context once a worker has connected.

    Inside, another thread replaces lost workers. The jobs are cancelled on any exit.
    ``scheduler`` is the Dask scheduler object, which must be in this process.
    """
    jobs = _Jobs(system, scheduler)
    finished = threading.Event()

    def watch() -> None:
        """Poll the jobs until the context ends.

        If no worker can come, interrupt the main thread, so that the run ends with that error.
        """
        try:
            while not finished.wait(_POLL_SECONDS):
                jobs.poll(workers_needed=bool(scheduler.tasks))
        except OursNeuroError as error:
            if not finished.is_set():
                give_up(error)

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        jobs.submit_missing()
        while not scheduler.workers:
            time.sleep(_POLL_SECONDS)
            jobs.poll(workers_needed=True)
        watcher.start()
        yield
    finally:
        finished.set()
        jobs.cancel_all()


class _Jobs:
    """The worker jobs of one run.

    Attributes
    ----------
    live, ended : list of _Job
        The jobs that are queued or running, and the jobs that have ended or were given up.
    submissions_left : int
        How many more jobs may be submitted.
    submission_lock : threading.Lock
        Held while jobs are submitted, so that `cancel_all` misses none.
    queried_at : float
        When the queue was last asked about any job.
    """

    def __init__(self, system: BatchSystem, scheduler: Any) -> None:
        self.system = system
        self.scheduler = scheduler
        self.live: list[_Job] = []
        self.ended: list[_Job] = []
        self.submissions_left = system.options.workers
        self.submission_lock = threading.Lock()
        self.queried_at = float("-inf")

    def submit_missing(self) -> None:
        """Submit a job for each worker that lacks one, as far as submissions are left."""
        address = self.scheduler.address
        with self.submission_lock:
            n_new = min(self.submissions_left, self.system.options.workers - len(self.live))
            for _ in range(n_new):
                worker_name = f"worker-{len(self.live) + len(self.ended)}"
                job_id = self.system.submit_workers(self.system.script(address, worker_name))
                self.live.append(_Job(job_id, worker_name))
                self.submissions_left -= 1

        if n_new:
            job_ids = ", ".join(job.id for job in self.live[-n_new:])
            say(f"Submitted job {job_ids}; waiting for a worker to connect to {address}.")

    def cancel_all(self) -> None:
        """Cancel the live jobs, and let no more be submitted."""
        with self.submission_lock:
            self.submissions_left = 0
            self.system.cancel([job.id for job in self.live])

    def poll(self, workers_needed: bool) -> None:
        """Give up the jobs that are over, and replace them if there is work for them.

        Raise a `WorkersLostError` if workers are needed and no job is left.
        """
        connected_names = {worker.name for worker in list(self.scheduler.workers.values())}
        # Queries are rationed, so the job that has waited longest for one goes first.
        for job in sorted(self.live, key=lambda job: job.queried_at):
            if job.worker_name in connected_names:
                job.has_connected = True
                continue
            self._query_if_due(job)
            if job.has_connected or job.is_overdue():
                self._retire(job)

        if workers_needed:
            self.submit_missing()
            if not self.live:
                raise WorkersLostError(self._explain_loss(self.ended[-1]))

    def _query_if_due(self, job: _Job) -> None:
        """Update the state of a job whose worker is absent, unless the queue was asked lately.

        A job that has lost its worker is always asked about, so that the user can be told why.
        """
        now = time.monotonic()
        age = now - job.submitted_at
        interval = min(age / _AGE_PER_QUERY_INTERVAL, _LONGEST_QUERY_INTERVAL_SECONDS)
        is_due = now - job.queried_at > interval and now - self.queried_at > QUERY_INTERVAL_SECONDS
        if not (is_due or job.has_connected):
            return

        state = self.system.state(job.id)
        job.queried_at = now
        self.queried_at = now
        if state.phase == "queued" and state != job.state:
            say(f"Job {job.id} is in the queue: {state.status_text}.")
        if state.phase != job.state.phase:
            job.phase_began_at = now
        if state.phase != "unknown":
            job.was_known = True
        job.state = state

    def _retire(self, job: _Job) -> None:
        """Cancel a job, and allow a replacement if its worker once connected and any are left."""
        self.system.cancel([job.id])
        self.live.remove(job)
        self.ended.append(job)

        n_lost_workers = sum(ended_job.has_connected for ended_job in self.ended)
        if job.has_connected and n_lost_workers <= _RESUBMISSIONS * self.system.options.workers:
            self.submissions_left += 1
            say(f"The worker of job {job.id} has ended.")

    def _explain_loss(self, last_job: _Job) -> str:
        """Return what happened, the last job's state and log, and what the user should change."""
        if last_job.has_connected:
            lines = [f"The workers' {len(self.ended)} jobs all ended before the work did."]
        else:
            address = self.scheduler.address
            lines = [f"The worker of job {last_job.id} never connected to {address}."]

        if last_job.state.status_text:
            lines.append(f"The queue says of job {last_job.id}: {last_job.state.status_text}")
        log = self.system.log_of(last_job.id)
        if log:
            lines.append(log)
        lines.append(self._suggest_cure(last_job))
        return "\n".join(lines)

    def _suggest_cure(self, job: _Job) -> str:
        """Return the advice that best fits how the job ended.

        ``BatchSystem.state`` reports a job that would be pending for ever as ended.
        """
        if job.has_connected:
            return "Give a longer --walltime, or more --worker-mem."
        if job.state.status_text.startswith("PENDING"):
            return "It can never start. Check --queue, --walltime and the worker's size."
        if self.system.options.interface:
            return "Check --interface, and that the nodes see this Python installation."

        interfaces = ", ".join(sorted(set(psutil.net_if_addrs()) - {"lo"})) or "none"
        return (
            "Other nodes cannot reach that address. Name the cluster's network with "
            f"--interface (this machine has: {interfaces})."
        )
