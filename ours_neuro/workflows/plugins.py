"""Run a workflow under a Nipype plugin, so that it stops when told and its errors stay clear."""

import gc
import logging
import multiprocessing
import os
import re
import shutil
import signal
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from nipype import Workflow
from nipype.pipeline import plugins

from ours_neuro import errors
from ours_neuro.analysis.bids import Plan
from ours_neuro.compute.batch_systems import BATCH_SYSTEMS, QUERY_INTERVAL_SECONDS, BatchSystem
from ours_neuro.compute.budget import active_client
from ours_neuro.compute.stopping import no_children_left, raise_if_stopped
from ours_neuro.inputs.text import read_text
from ours_neuro.workflows.batch_plugins import adapted

# The class and the message of one of our errors, in the text of a traceback.
_OUR_ERROR = re.compile(r"ours_neuro\.errors\.(\w+): (.*?)(?:\n\s*\n|\Z)", re.S)
# Seconds between two looks at local processes, which cost next to nothing.
_LOCAL_POLL_SECONDS = 0.1
# The types that each of the numeric ``plugin_args`` may have.
_NUMERIC_ARGUMENTS = {"n_procs": (int,), "max_jobs": (int,), "memory_gb": (int, float)}
# Nipype writes the work folder's name unquoted into Python, file patterns and its settings.
_UNSAFE_IN_FOLDERS = set("'\\[*?%")


def _silence_nipype() -> None:
    """Turn Nipype's own log off, since we report its errors in our words."""
    for name in "nipype.workflow", "nipype.interface", "concurrent.futures":
        logging.getLogger(name).setLevel(logging.CRITICAL)


def _start_worker() -> None:
    """Set up a worker process. A spawned one, as on macOS, inherits no log levels or handlers."""
    _silence_nipype()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent stops it


class _InOrderPlugin(plugins.MultiProcPlugin):
    """A MultiProc plugin that starts nodes in the order of their names, and notices a kill."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        context = multiprocessing.get_context(plugin_args.get("mp_context"))
        self.pool = ProcessPoolExecutor(self.processors, context, _start_worker)

    def _sort_jobs(self, jobids: Any, scheduler: str | None = None) -> list[int]:
        """Return the ready jobs in the order to start them. Publishing goes before all else."""
        publishing = [job for job in jobids if self.procs[job].run_without_submitting]
        return publishing or sorted(jobids, key=lambda job: self.procs[job].fullname)

    def _send_procs_to_workers(self, *args: Any, **kwargs: Any) -> None:
        """Start more jobs, after raising the error of a broken pool that Nipype would wait on."""
        for future in self._task_obj.values():
            if future.done():
                future.result()
        super()._send_procs_to_workers(*args, **kwargs)


@dataclass(frozen=True)
class Plugin:
    """One of Nipype's execution plugins, by its name and with its ``plugin_args``."""

    name: str = "Linear"
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def only_submits(self) -> bool:
        """Whether it hands the whole graph to a queue, and does not wait for the jobs."""
        return self.name.endswith(("Graph", "DAGMan"))

    @property
    def is_local(self) -> bool:
        """Whether it runs every node on this machine."""
        return self.name in ("Linear", "MultiProc", "LegacyMultiProc")

    @property
    def batch_system(self) -> BatchSystem | None:
        """The batch system to which it submits, or None if it is none that we know."""
        system_class = BATCH_SYSTEMS.get(self.name.removesuffix("Graph").lower())
        return system_class() if system_class else None

    def run(
        self, workflow: Workflow, on_end: Callable[[str], None] = lambda _: None
    ) -> dict[str, errors.OursNeuroError]:
        """Run a workflow, and return the errors that a user can mend by their node's full name.

        Any other failure is raised. Jobs that are still in a queue are cancelled, unless a graph
        plugin has submitted them all: those are meant to outlive this process. ``on_end`` is given
        the full name of each node that succeeds.
        """
        workflow.config["execution"].update(
            crashdump_dir=str(workflow.base_dir),
            crashfile_format="txt",
            poll_sleep_duration=_LOCAL_POLL_SECONDS if self.is_local else QUERY_INTERVAL_SECONDS,
        )
        os.environ.setdefault("LOGNAME", "ours-neuro")  # the batch plugins name jobs after it
        _silence_nipype()
        failed_nodes = []

        def on_status(node: Any, status: str) -> None:
            """Note a node's end, and stop the workflow if a signal has come."""
            raise_if_stopped()
            if status == "exception":
                failed_nodes.append(node)
            elif status == "end":
                on_end(node.fullname)

        plugin_class = _InOrderPlugin if self.name == "MultiProc" else _class_of(self.name)
        system = self.batch_system
        plugin_class = adapted(plugin_class, system)
        runner = plugin_class(plugin_args=self.arguments | {"status_callback": on_status})
        gc.freeze()  # MultiProc collects garbage at every poll, and need not search the libraries
        try:
            with no_children_left():
                workflow.run(runner)
            if failed_nodes:  # the batch plugins go on after a node that failed in this process
                raise RuntimeError("".join(failed_nodes[0]._traceback))
        except BrokenProcessPool:
            raise errors.WorkersLostError(
                "A worker process was killed, most likely for want of memory. Give fewer --nprocs, "
                "or a --mem that the job has."
            ) from None
        except (RuntimeError, OSError) as failure:
            node_errors = {node.fullname: _error_of(node) for node in failed_nodes}
            if node_errors and all(node_errors.values()):
                return {name: error for name, error in node_errors.items() if error}
            if not self.is_local:
                last_lines = "\n".join(str(failure).strip().splitlines()[-8:])
                raise errors.UsageError(
                    f"The {self.name} plugin failed:\n{last_lines}\nCheck its plugin_args."
                ) from None
            raise
        finally:
            gc.unfreeze()
            if system:
                system.cancel(list(runner._pending))
        return {}


def _class_of(name: str) -> Any:
    """Return Nipype's class for the plugin of this name, or None if it has none."""
    return getattr(plugins, f"{name}Plugin", None)


def _error_of(node: Any) -> errors.OursNeuroError | None:
    """Return our error with which a node failed, or None if it failed otherwise.

    Nipype hands an error on as text, so it is rebuilt from the traceback.
    """
    texts = [getattr(node, "_traceback", "")]
    with suppress(Exception):  # it may have left no result
        texts.append(node.result.runtime.traceback)
    traceback = "\n\n".join("".join(lines) for lines in texts if lines)
    match = _OUR_ERROR.search(traceback)
    if match is None:
        return None
    error_class = getattr(errors, match[1])
    return error_class(match[2].replace("\n\t", "\n").strip())


def read_plugin(path: Path, plan: Plan) -> Plugin:
    """Return the plugin that a YAML file describes, or refuse one that cannot run this plan."""
    try:
        content = yaml.safe_load(read_text(path))
        plugin = Plugin(str(content["plugin"]), {**(content.get("plugin_args") or {})})
    except (yaml.YAMLError, KeyError, TypeError):
        raise errors.UsageError(
            f"{path}: give YAML with the name of a `plugin`, and any `plugin_args` as a mapping."
        ) from None
    problem = _problem_with(plugin, plan)
    if problem:
        raise errors.UsageError(f"{path}: {problem}")
    return plugin


def _problem_with(plugin: Plugin, plan: Plan) -> str | None:
    """Return why this plugin cannot run the plan, and the cure; or None if it can."""
    if not _class_of(plugin.name):
        known = [name.removesuffix("Plugin") for name in dir(plugins) if name.endswith("Plugin")]
        return f"Nipype has no plugin {plugin.name!r}. Choose from {', '.join(known)}."
    if plugin.name in ("Debug", "IPython", "SomaFlow"):
        return f"the {plugin.name} plugin cannot be set up from a file. Choose another."
    for name, allowed_types in _NUMERIC_ARGUMENTS.items():
        value = plugin.arguments.get(name, 1)
        if type(value) not in allowed_types or value <= 0:
            return f"{name} must be a positive number; got {value!r}."

    system = plugin.batch_system
    if system and not shutil.which(system.submit_command):
        return f"the {plugin.name} plugin needs `{system.submit_command}`, which is not here."

    folder = (plan.settings.resources.work_dir or plan.out_dir).absolute()
    unsafe_signs = set(str(folder)) & _UNSAFE_IN_FOLDERS
    if unsafe_signs and not plugin.is_local:
        return (
            f"the {plugin.name} plugin cannot work in {folder}, whose name has "
            f"{' '.join(sorted(unsafe_signs))}. Give another folder with -w."
        )

    if plugin.name != "Linear" and active_client():
        return f"the {plugin.name} plugin cannot use Dask workers. Leave out one of the two."
    both_levels = plan.runs.work and plan.analyses
    if plugin.only_submits and (both_levels or not plan.settings.resources.work_dir):
        return (
            f"the {plugin.name} plugin does not wait for its jobs. Give -w, which keeps their "
            "scripts, and run the participant level to its end before the group level."
        )
    return None
