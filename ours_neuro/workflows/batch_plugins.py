"""Nipype's plugins for batch systems, with our way of submitting and watching a job.

Nipype's own way passes paths through a shell, overlooks a refusal, asks about every job at every
poll, and takes any result in a node's folder for the job's. The classes here are mixed into its
plugins, and override those steps.
"""

import shlex
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.pipeline.plugins.base import SGELikeBatchManagerBase

from ours_neuro.compute.batch_systems import (
    QUERY_INTERVAL_SECONDS,
    BatchSystem,
    end_of_logs,
    shell_words,
)
from ours_neuro.errors import UsageError, WorkersLostError
from ours_neuro.files import write_text


def adapted(plugin: type, system: BatchSystem | None) -> type:
    """Return the plugin with the mixins that suit it. It keeps the plugin's template.

    ``system`` is the batch system to which it submits, or None if it is none that we know.
    """
    mixin: type
    if system:
        mixin = _WholeGraph if hasattr(plugin, "_submit_graph") else _JobByJob
    elif issubclass(plugin, SGELikeBatchManagerBase):
        mixin = _OwnResults
    else:
        return plugin
    return type(plugin.__name__, (mixin, plugin), {"system": system})


class _OwnResults:
    """A mixin for the plugins that wait for each job. It accepts only the job's own result."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        self.node_of_job: dict[str, Any] = {}

    def _submit_job(self, node: Any, updatehash: bool = False) -> str:
        """Submit a node that is out of date, once its earlier result is gone."""
        _result_file(node).unlink(missing_ok=True)
        node._get_hashval()  # the node keeps this hash of its inputs, and takes it to the job
        job = super()._submit_job(node, updatehash)  # type: ignore[misc]
        self.node_of_job[job] = node
        return job

    def _get_result(self, job: str) -> dict[str, Any] | None:
        """Return the result or the traceback of a job, or None if it has not ended yet."""
        result = super()._get_result(job)  # type: ignore[misc]
        if result is None:
            return None
        # A node's traceback is a list of lines. Nipype's own, for a missing result, is one text.
        node_has_failed = isinstance(result["traceback"], list)
        # A job that an earlier command left in the queue may have written one for other inputs.
        if not node_has_failed and not all(self.node_of_job[job].is_cached()):
            raise WorkersLostError(self._explain_loss(job))
        return result

    def _explain_loss(self, job: str) -> str:
        """Return what is known of a job that left no result."""
        return f"Job {job}, for {self.node_of_job[job].name}, ended without a result."

    def _report_crash(self, node: Any, result: dict[str, Any] | None = None) -> str:
        """Report a failed node, but end the workflow if it was the queue that failed."""
        error = sys.exc_info()[1]
        if isinstance(error, UsageError | WorkersLostError):
            raise error
        return super()._report_crash(node, result)  # type: ignore[misc]


class _Submitting:
    """The part that both sorts of plugin share: submitting one script."""

    system: BatchSystem

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        # The key of ``plugin_args`` that holds the user's flags, such as sbatch_args.
        self.flags_key = f"{self.system.submit_command}_args"
        try:
            self.user_flags = shell_words(str(plugin_args.get(self.flags_key) or ""))
        except ValueError as error:
            raise UsageError(
                f"The plugin's {self.flags_key} cannot be read ({error}). Write them as in a shell."
            ) from None
        # The node's folder for each job that is cancelled if the workflow fails.
        self._pending: dict[str, str] = {}

    def submit(self, script: Path, node: Any, after: list[str]) -> str:
        """Submit a node's script to run ``after`` these jobs, and return the new job's id."""
        our_flags = self.system.node_flags(node.name, _log_of(script), after)
        flags = [*our_flags, *self.user_flags]
        job = self.system.submit(script, flags, f"the plugin's {self.flags_key}")
        self._pending[job] = node.output_dir()
        return job


class _JobByJob(_Submitting, _OwnResults):
    """A mixin for the plugins that submit a node once its inputs are ready, and wait for it."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        # By job: when the queue was last asked about it, what it answered, and the job's log.
        self.last_asked: dict[str, float] = {}
        self.last_status: dict[str, str] = {}
        self.logs: dict[str, Path] = {}

    def _submit_batchtask(self, scriptfile: str, node: Any) -> str:
        """Submit a node, and return its job's id."""
        job = self.submit(Path(scriptfile), node, after=[])
        self.last_asked[job] = time.monotonic()
        self.logs[job] = _log_of(Path(scriptfile))
        return job

    def _is_pending(self, job: str) -> bool:
        """Return whether a job may still be queued or running."""
        if not self._is_worth_asking(job):
            return True
        self.last_asked[job] = time.monotonic()
        state = self.system.state(job)
        self.last_status[job] = state.status_text
        if state.phase == "ended" and state.status_text.startswith("PENDING"):
            raise UsageError(
                f"Job {job} can never start: {state.status_text}. "
                f"Check the plugin's {self.flags_key}."
            )
        return state.phase != "ended"

    def _is_worth_asking(self, job: str) -> bool:
        """Return whether to ask the queue about this job now.

        To spare the queue, it is asked about a job that has written its result, and about the
        others only in turns.
        """
        now = time.monotonic()
        if now - self.last_asked[job] < QUERY_INTERVAL_SECONDS:
            return False
        times = [self.last_asked[pending] for pending in self._pending]
        has_its_turn = (
            self.last_asked[job] == min(times) and now - max(times) >= QUERY_INTERVAL_SECONDS
        )
        return has_its_turn or _result_file(self.node_of_job[job]).exists()

    def _explain_loss(self, job: str) -> str:
        """Return what happened, the job's last state and log, and what the user should do."""
        status = self.last_status[job]
        lines = [
            super()._explain_loss(job),
            f"The queue says of it: {status}" if status else "The queue no longer knows it.",
            end_of_logs([self.logs[job]]),
            "If it was cancelled, run again. If it reached its limit of time or memory, ask for "
            f"more in the plugin's {self.flags_key}. If it could not start, check those, and that "
            "the nodes see the work folder and this Python installation.",
        ]
        return "\n".join(filter(None, lines))


class _WholeGraph(_Submitting):
    """A mixin for the plugins that submit all the nodes at once, with their dependencies."""

    _template: str
    _dont_resubmit_completed_jobs = False

    def _submit_graph(self, pyfiles: list[str], parents: dict[int, list[int]], nodes: list) -> None:
        """Submit every node. ``parents`` has the indices of the nodes that each one waits for."""
        jobs: dict[int, str] = {}
        outdated: set[int] = set()
        for index, (pyfile, node) in enumerate(zip(pyfiles, nodes, strict=True)):
            if outdated.intersection(parents[index]) or not _is_up_to_date(node):
                outdated.add(index)
                # SGE starts a job even if the one before it was cancelled. It must find no result.
                _result_file(node).unlink(missing_ok=True)
            elif self._dont_resubmit_completed_jobs:
                continue
            after = [jobs[parent] for parent in parents[index] if parent in jobs]
            text = f"{self._template.strip()}\n{shlex.join([sys.executable, pyfile])}\n"
            jobs[index] = self.submit(write_text(Path(f"{pyfile}.sh"), text), node, after)
        self._pending.clear()  # they are meant to outlive this process


def _is_up_to_date(node: Any) -> bool:
    """Return whether a node has a result for its present inputs, and need not run again."""
    with suppress(Exception):  # inputs that cannot be found are the job's to report
        return all(node.is_cached()) and not node.interface.always_run
    return False


def _result_file(node: Any) -> Path:
    """Return the file in which Nipype keeps a node's result."""
    return Path(node.output_dir(), f"result_{node.name}.pklz")


def _log_of(script: Path) -> Path:
    """Return the file to which a script's job writes, unless the user's flags name another."""
    return script.with_suffix(".log")
