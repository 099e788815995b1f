"""Nipype's plugins for batch systems, with our way of submitting and watching a job.

Nipype's own way passes paths through a shell, overlooks a refusal, and asks about every job at
every poll. The classes here are mixed into its plugins, and override those steps.
"""

import shlex
import sys
import time
from pathlib import Path
from typing import Any

from nipype.pipeline.plugins.sgegraph import node_completed_status

from ours_neuro.compute.batch_systems import QUERY_INTERVAL_SECONDS, BatchSystem
from ours_neuro.errors import UsageError, WorkersLostError
from ours_neuro.files import write_text


def submitting_to(system: BatchSystem, plugin: type) -> type:
    """Return a subclass of the plugin that submits as we do. It keeps the plugin's template."""
    mixin = _WholeGraph if hasattr(plugin, "_submit_graph") else _JobByJob
    return type(plugin.__name__, (mixin, plugin), {"system": system})


class _Submitting:
    """The part that both sorts of plugin share: submitting one script."""

    system: BatchSystem

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)  # type: ignore[call-arg]
        # The key of ``plugin_args`` that holds the user's flags, such as sbatch_args.
        self.flags_key = f"{self.system.submit_command}_args"
        self.user_flags = shlex.split(str(plugin_args.get(self.flags_key) or ""))
        # The node's folder for each job that is cancelled if the workflow fails.
        self._pending: dict[str, str] = {}

    def submit(self, script: Path, node: Any, after: list[str]) -> str:
        """Submit a node's script to run ``after`` these jobs, and return the new job's id."""
        our_flags = self.system.node_flags(node.name, script.with_suffix(".log"), after)
        flags = [*our_flags, *self.user_flags]
        job = self.system.submit(script, flags, f"the plugin's {self.flags_key}")
        self._pending[job] = node.output_dir()
        return job


class _JobByJob(_Submitting):
    """A mixin for the plugins that submit a node once its inputs are ready, and wait for it."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        # By job: when the queue was last asked about it, and the times of its earlier results.
        self.last_asked: dict[str, float] = {}
        self.old_results: dict[str, list[int]] = {}

    def _submit_batchtask(self, scriptfile: str, node: Any) -> str:
        """Submit a node, and return its job's id."""
        old_results = _times_of_results(node.output_dir())
        job = self.submit(Path(scriptfile), node, after=[])
        self.last_asked[job] = time.monotonic()
        self.old_results[job] = old_results
        return job

    def _is_pending(self, job: str) -> bool:
        """Return whether a job may still be queued or running."""
        if not self._is_worth_asking(job):
            return True
        self.last_asked[job] = time.monotonic()
        state = self.system.state(job)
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
        return has_its_turn or self._has_new_result(job)

    def _has_new_result(self, job: str) -> bool:
        """Return whether the job's folder has a result that it lacked when the job was sent."""
        return _times_of_results(self._pending[job]) not in ([], self.old_results[job])

    def _report_crash(self, node: Any, result: dict[str, Any] | None = None) -> str:
        """Report a failed node. Nipype's own method fails on a job that left no result."""
        error = sys.exc_info()[1]
        if isinstance(error, UsageError):  # from watching the job
            raise error
        if result and isinstance(result["traceback"], str):
            raise WorkersLostError(
                f"The job for {node.name} ended without a result, most likely at its limit of time "
                f"or memory. Ask for more in the plugin's {self.flags_key}. With -w, its log is "
                "kept in that folder's batch/."
            )
        return super()._report_crash(node, result)  # type: ignore[misc]


class _WholeGraph(_Submitting):
    """A mixin for the plugins that submit all the nodes at once, with their dependencies."""

    _template: str
    _dont_resubmit_completed_jobs = False

    def _submit_graph(self, pyfiles: list[str], parents: dict[int, list[int]], nodes: list) -> None:
        """Submit every node. ``parents`` has the indices of the nodes that each one waits for."""
        jobs: dict[int, str] = {}
        for index, (pyfile, node) in enumerate(zip(pyfiles, nodes, strict=True)):
            after = [jobs[parent] for parent in parents[index] if parent in jobs]
            if self._dont_resubmit_completed_jobs and not after and node_completed_status(node):
                continue
            text = f"{self._template.strip()}\n{shlex.join([sys.executable, pyfile])}\n"
            jobs[index] = self.submit(write_text(Path(f"{pyfile}.sh"), text), node, after)
        self._pending.clear()  # they are meant to outlive this process


def _times_of_results(folder: str) -> list[int]:
    """Return when each of Nipype's result files in a node's folder was written."""
    try:
        return [path.stat().st_mtime_ns for path in Path(folder).glob("result_*.pklz")]
    except OSError:  # the job is clearing its folder
        return []
