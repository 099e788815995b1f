"""Write, submit, watch and cancel jobs on SLURM, PBS, SGE and LSF.

dask-jobqueue writes the job scripts. The queues' commands are run from here, so that a refusal
reaches the user and a site's login banner is not mistaken for a job's id.
"""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple

from ours_neuro.compute import worker_preload
from ours_neuro.compute.budget import MIB
from ours_neuro.errors import UsageError
from ours_neuro.options import ClusterOptions

LOOPBACK = "127.0.0.1"
# The least time between two status queries, since all of a cluster's users share its queue.
QUERY_INTERVAL_SECONDS = 2

_JOB_NAME = "dask-worker"
# A queue's command is given up after this long. A busy queue can be slow, so it is generous.
_COMMAND_TIMEOUT_SECONDS = 60
# How much of a failed job's log is shown: about enough for the end of a traceback.
_LOG_LINES = 5
# Torque refuses longer job names.
_PBS_NAME_LENGTH = 15
# How the status commands fail on a job that has left the queue.
_FORGOTTEN_JOB = re.compile(
    r"invalid job id|unknown job|has finished|not found|do not exist", re.IGNORECASE
)
# Environment variables with these prefixes set a user's default filters, such as a partition.
# They would hide our jobs from squeue and scancel.
_FILTER_PREFIXES = ("SQUEUE_", "SCANCEL_")
# The parts of a shell's command that must stay whole, and the signs that would end its words.
_SHELL_SYNTAX = re.compile(
    r"""
    \\. | '[^']*' | "(?:\\.|[^"\\])*"      # escaped or quoted
    | \$\{[^}]*\} | \$\([^)]*\)+ | `[^`]*`  # substituted
    | (?P<operator>[<>|&;()\#]) | \n
    """,
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class JobState:
    """What the queue says of a job.

    Attributes
    ----------
    phase : {"queued", "running", "ended", "unknown"}
        "ended" includes a job that can never start. "unknown" means that the queue did not answer.
    status_text : str
        The batch system's text, such as "PENDING (Priority)".
    """

    phase: str
    status_text: str = ""


@dataclass(frozen=True)
class BatchSystem:
    """The commands of one batch system. Subclasses fill in the class attributes.

    Attributes
    ----------
    job_class : str
        The cluster class in dask-jobqueue that writes this system's scripts.
    submit_command, submit_flags : str, and tuple of str
        The command that submits a script, and the flags that it always gets.
    script_on_stdin : bool
        Whether that command reads the script from its input, and takes no path.
    id_pattern : str
        A regular expression that finds a new job's id among whatever else a site prints. It may
        have a second group for the cluster that took the job, which then follows a semicolon in
        the id.
    cancel_command : str
        The command that cancels the jobs whose ids follow it.
    status_command, status_pattern : str
        The command that reports on a job, and a regular expression that finds the job's state in
        its output, or the state of each task of an array. In both, ``{}`` stands for the job's id.
    queued_pattern, ended_pattern : str
        Regular expressions for the start of that state. Any other state counts as running.
    account_key : str
        The argument by which dask-jobqueue takes the account to be charged.
    options : ClusterOptions
        What the user asked for.
    """

    job_class: ClassVar[str]
    submit_command: ClassVar[str]
    submit_flags: ClassVar[tuple[str, ...]] = ()
    script_on_stdin: ClassVar[bool] = False
    id_pattern: ClassVar[str]
    cancel_command: ClassVar[str]
    status_command: ClassVar[str]
    status_pattern: ClassVar[str] = r"(\S.*)"
    queued_pattern: ClassVar[str]
    ended_pattern: ClassVar[str]
    account_key: ClassVar[str] = "account"

    options: ClusterOptions = ClusterOptions()

    def require_commands(self) -> None:
        """Raise a `UsageError` if jobs cannot be submitted from this machine."""
        if not shutil.which(self.submit_command):
            raise UsageError(
                f"--cluster {self.options.cluster} needs `{self.submit_command}`, which is not "
                "here. In a container, start the cluster outside and join it with --scheduler."
            )

    def script(self, scheduler: str, worker_name: str) -> str:
        """Return a job script that starts one Dask worker for the scheduler at this address."""
        import dask_jobqueue

        options = self.options
        # Near its memory limit, a Dask worker would pause for ever.
        worker_flags = ["--memory-limit", "0", "--no-dashboard"]
        worker_flags += ["--preload", worker_preload.__name__]
        if not options.interface:
            worker_flags += ["--host", LOOPBACK]

        settings = {
            "job_name": _JOB_NAME,
            "cores": options.worker_cores,
            "processes": 1,
            "nanny": False,  # so that a worker's end is its job's end
            "memory": f"{options.worker_memory}B",
            "queue": options.queue,
            "walltime": options.walltime,
            self.account_key: options.account,
            "interface": options.interface,
            # The worker replaces the job's shell, and so cannot outlive the job.
            "python": f"exec {shlex.quote(sys.executable)}",
            "job_extra_directives": list(options.directives),
            # PBS starts a job in the user's home folder.
            "job_script_prologue": [f"cd {shlex.quote(str(Path.cwd()))}"],
            "worker_extra_args": worker_flags,
        }
        settings |= self.setting_overrides()
        job_type = getattr(dask_jobqueue, self.job_class).job_cls
        return job_type(scheduler, worker_name, **settings).job_script()

    def setting_overrides(self) -> dict[str, Any]:
        """Return the arguments for dask-jobqueue that differ on this batch system."""
        return {}

    def submit_workers(self, script: str) -> str:
        """Submit the text of a worker's job script, and return the job's id."""
        to_check = (
            "--queue, --account, --walltime, --worker-cores, --worker-mem and --job-directive"
        )
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "worker.sh")
            path.write_text(script, encoding="utf-8")
            return self.submit(path, flags=(), to_check=to_check)

    def submit(self, script: Path, flags: Sequence[str], to_check: str) -> str:
        """Submit a script file, and return the job's id.

        If the job is refused, the error tells the user to look at the settings in ``to_check``.
        """
        command = [self.submit_command, *self.submit_flags, *flags]
        if self.script_on_stdin:
            reply = _run_command(command, stdin=script.read_bytes())
        else:
            reply = _run_command([*command, str(script)])

        matches = list(re.finditer(self.id_pattern, reply.stdout, re.MULTILINE))
        if reply.exit_code or not matches:
            output = "\n".join(filter(None, [reply.stdout, reply.stderr]))
            raise UsageError(
                f"`{self.submit_command}` refused the job:\n{output}\nCheck {to_check}."
            )
        return ";".join(filter(None, matches[-1].groups()))

    def node_flags(self, name: str, log: Path, after: Sequence[str]) -> list[str]:
        """Return the flags with which a Nipype node's job is submitted.

        The job is called ``name``, writes to ``log``, and waits for the job ids in ``after``.
        """
        raise NotImplementedError

    def cancel(self, ids: Sequence[str]) -> None:
        """Ask the queue to cancel these jobs. A failure to do so is ignored."""
        ids_by_cluster = defaultdict(list)
        for id_ in ids:
            local_id, cluster_flags = _locate(id_)
            ids_by_cluster[cluster_flags].append(local_id)
        for cluster_flags, local_ids in ids_by_cluster.items():
            _run_command([self.cancel_command, *cluster_flags, *local_ids])

    def state(self, id_: str) -> JobState:
        """Ask the queue for a job's state. A job that it no longer knows has ended.

        An array has ended once all its tasks have.
        """
        local_id, cluster_flags = _locate(id_)
        reply = _run_command([*shlex.split(self.status_command.format(local_id)), *cluster_flags])
        if reply.exit_code and not _FORGOTTEN_JOB.search(reply.stderr + reply.stdout):
            return JobState("unknown", reply.stderr)

        statuses = re.findall(self.status_pattern.format(local_id), reply.stdout, re.MULTILINE)
        live = [status for status in statuses if not re.match(self.ended_pattern, status)]
        if reply.exit_code or not live:
            return JobState("ended", statuses[0] if statuses else "")
        running = [status for status in live if not re.match(self.queued_pattern, status)]
        if running:
            return JobState("running", running[0])
        return JobState("queued", live[0])

    def log_of(self, job_id: str) -> str:
        """Return the end of a worker's log in the current folder."""
        number = re.split(r"\D", job_id)[0]
        return end_of_logs(
            [*Path().glob(f"slurm-{number}.out"), *Path().glob(f"{_JOB_NAME}.[oe]{number}")]
        )


class Slurm(BatchSystem):
    """SLURM, whose states are read with their reason, as in "PENDING (Priority)"."""

    job_class = "SLURMCluster"
    submit_command = "sbatch"
    submit_flags = ("--parsable",)
    # A site's wrapper may drop --parsable, so both forms of the answer are accepted.
    id_pattern = r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$"
    cancel_command = "scancel"
    status_command = "squeue -h -a -t all -j {} -o '%T (%r)'"
    # With -M, the answer may start with a line that names the cluster.
    status_pattern = r"^(?!CLUSTER: )(\S.*)"
    queued_pattern = "PENDING|CONFIGURING|REQUEUE|SUSPENDED"
    # A job that is pending for one of the reasons in the later lines will wait for ever.
    ended_pattern = (
        r"COMPLETED|CANCELLED|FAILED|TIMEOUT|OUT_OF_MEM|NODE_FAIL|BOOT_FAIL|DEADLINE|PREEMPTED"
        r"|PENDING \((PartitionTimeLimit|PartitionConfig|BadConstraints|\w+PerJob(Limit)?\))"
        r"|PENDING \((DependencyNeverSatisfied|launch.failed)"
    )

    def node_flags(self, name: str, log: Path, after: Sequence[str]) -> list[str]:
        flags = ["-J", name, "-o", str(log)]
        if after:
            local_ids = [_locate(id_)[0] for id_ in after]
            flags += [f"--dependency=afterok:{':'.join(local_ids)}", "--kill-on-invalid-dep=yes"]
        return flags


class Pbs(BatchSystem):
    """PBS and Torque, whose states are single letters."""

    job_class = "PBSCluster"
    submit_command = "qsub"
    # An id is 12.server, or 12[].server for an array. Without its server, it would be looked for
    # on the default one.
    id_pattern = r"^(\d+(?:\[\])?(?:\.\S+)?)\s*$"
    cancel_command = "qdel"
    status_command = "qstat -f {}"
    status_pattern = r"job_state = (\w)"
    queued_pattern = "[QHWTS]"
    ended_pattern = "[CFX]"

    def node_flags(self, name: str, log: Path, after: Sequence[str]) -> list[str]:
        flags = ["-N", name[:_PBS_NAME_LENGTH], "-o", str(log), "-j", "oe"]
        if after:
            flags += ["-W", f"depend=afterok:{':'.join(after)}"]
        return flags


class Sge(BatchSystem):
    """Grid Engine, where a job's state is the fifth column of its line in the list of jobs."""

    job_class = "SGECluster"
    submit_command = "qsub"
    # An array's number is followed by its tasks, as in 12.1-4:1. With -terse there are no words.
    id_pattern = r"^(?:Your job(?:-array)? )?(\d+)(?:\.\d+-\d+:\d+)?(?: \(.*|\s*)$"
    cancel_command = "qdel"
    status_command = "qstat"
    status_pattern = r"^\s*{}\s+(?:\S+\s+){{3}}(\S+)"
    queued_pattern = r"\w*qw"
    ended_pattern = "E"
    account_key = "project"

    def node_flags(self, name: str, log: Path, after: Sequence[str]) -> list[str]:
        flags = ["-N", name, "-o", str(log), "-j", "y"]
        if after:
            flags += ["-hold_jid", ",".join(after)]
        return flags

    def setting_overrides(self) -> dict[str, Any]:
        """Return directives that ask for memory and cores, unless the user's already do.

        Sites name these resources differently, so our usual names are only a default.
        """
        n_cores = self.options.worker_cores
        directives = list(self.options.directives)
        if not any("mem" in directive or "rss" in directive for directive in directives):
            mib_per_core = math.ceil(self.options.worker_memory / (n_cores * MIB))
            directives.append(f"-l h_vmem={mib_per_core}M")
        if n_cores > 1 and not any("-pe " in directive for directive in directives):
            directives.append(f"-pe smp {n_cores}")
        return {"job_extra_directives": directives}


class Lsf(BatchSystem):
    """LSF, which reads a script's directives only if the script is piped in."""

    job_class = "LSFCluster"
    submit_command = "bsub"
    script_on_stdin = True
    id_pattern = r"^Job <(\d+)>"
    cancel_command = "bkill"
    status_command = "bjobs -noheader -o stat {}"
    queued_pattern = "PEND|PSUSP|WAIT"
    ended_pattern = "DONE|EXIT"
    account_key = "project"

    def node_flags(self, name: str, log: Path, after: Sequence[str]) -> list[str]:
        # Nipype has no graph plugin for LSF, so there are never jobs to wait for.
        return ["-J", name, "-o", str(log)]

    def setting_overrides(self) -> dict[str, Any]:
        """Return the time limit in LSF's form, and a log file that `log_of` will find."""
        return {
            "walltime": _hours_and_minutes(self.options.walltime),
            "job_extra_directives": [f"-o {_JOB_NAME}.o%J", *self.options.directives],
        }


BATCH_SYSTEMS = {"slurm": Slurm, "pbs": Pbs, "sge": Sge, "lsf": Lsf}


def end_of_logs(paths: Sequence[Path]) -> str:
    """Return the last lines of those of a job's logs that exist, without Dask's routine lines."""
    lines = []
    for path in filter(Path.is_file, paths):
        text = path.read_text("utf-8", errors="replace")
        lines += [line for line in text.splitlines() if " - INFO - " not in line]
    return "\n".join(lines[-_LOG_LINES:])


def shell_words(text: str) -> list[str]:
    """Return the flags in a text, with its quotes, variables and ``~`` read as a shell reads them.

    The shell's operators and patterns stay text, as ``-R select[mem>4000]`` needs. A text that the
    shell cannot read raises a ValueError.
    """

    def escape(match: re.Match) -> str:
        """Return an operator in quotes, a line break as a space, and anything else unchanged."""
        if match["operator"]:
            return shlex.quote(match[0])
        return " " if match[0] == "\n" else match[0]

    words = _SHELL_SYNTAX.sub(escape, text)
    # Without any argument printf would still print one word, so it is always given a first.
    shell = subprocess.run(["sh", "-fc", f"printf '%s\\0' first {words}"], capture_output=True)
    if shell.returncode:
        raise ValueError(os.fsdecode(shell.stderr).strip())
    return os.fsdecode(shell.stdout).split("\0")[1:-1]


def _locate(id_: str) -> tuple[str, tuple[str, ...]]:
    """Return a job's id on its own cluster, and the flags that send a SLURM command there."""
    local_id, _, cluster = id_.partition(";")
    return local_id, ("-M", cluster) if cluster else ()


def _hours_and_minutes(walltime: str) -> str:
    """Return ``[D-]HH:MM:SS`` as ``HH:MM``, rounded up. Any other form is returned unchanged."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", walltime)
    if not match:
        return walltime

    days, hours, minutes, seconds = map(int, match.groups(default="0"))
    total_minutes = 60 * (24 * days + hours) + minutes
    if seconds > 0:
        total_minutes += 1
    hours, minutes = divmod(total_minutes, 60)
    return f"{hours:02}:{minutes:02}"


class _Reply(NamedTuple):
    """A command's exit code, and what it printed."""

    exit_code: int
    stdout: str
    stderr: str


def _run_command(command: Sequence[str], stdin: bytes = b"") -> _Reply:
    """Run one of the queue's commands. One that cannot start or takes too long has exit code 1."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(_FILTER_PREFIXES)
    }
    # Files, not pipes: a process that the command leaves running would hold a pipe open.
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        try:
            process = subprocess.run(
                command,
                input=stdin,
                env=environment,
                stdout=stdout,
                stderr=stderr,
                timeout=_COMMAND_TIMEOUT_SECONDS,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            problem = f"`{command[0]}` gave no answer ({type(error).__name__})"
            return _Reply(exit_code=1, stdout="", stderr=problem)
        return _Reply(process.returncode, _read_back(stdout), _read_back(stderr))


def _read_back(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace").strip()
