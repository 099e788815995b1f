"""Run the BIDS App's plan as Nipype workflows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Workflow

from ours_neuro.analysis.bids import Plan
from ours_neuro.analysis.participant import RunWork, remove_results, tables_of_lost_runs
from ours_neuro.analysis.record import with_record
from ours_neuro.analysis.steps import classify, work_folder
from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.errors import DataError, MissingInputError, OursNeuroError
from ours_neuro.inputs.bids.analyses import Analysis
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.images.decoded import digest
from ours_neuro.interfaces.base import traits_of
from ours_neuro.log import say
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.outputs.names import MODEL, RUN_OUTLIERS, describe_dataset
from ours_neuro.outputs.results import Outcome
from ours_neuro.workflows.builders import init_group_wf, init_participant_wf
from ours_neuro.workflows.plugins import Plugin

_OF_A_RUN = ("within", "resample", "mesh", "n_splits", "seed", "alpha", "report")


@dataclass(frozen=True)
class App:
    plan: Plan
    plugin: Plugin | None  # the user's
    work_dir: Path

    @classmethod
    @contextmanager
    def started(cls, plan: Plan, plugin: Plugin | None) -> Iterator["App"]:
        with work_folder(plan.out_dir, plan.settings) as work_dir:
            if plan.analyses and (lost := tables_of_lost_runs(plan.dataset, plan.out_dir)):
                remove_results(lost, plan.out_dir)
                say(f"Removed the results of {len(lost)} run(s) that the dataset no longer has.")
            describe_dataset(plan.out_dir, plan.dataset)
            yield cls(plan, plugin, work_dir)

    def process_runs(self) -> Plan:
        """Each is published as it finishes, whatever becomes of the others. Returns the rest."""
        plan, plugin = self.plan, self.plugin or self._plugin_for_runs()
        by_name = {f"run_{digest(run.bold)}": run for run in plan.runs.work}
        # Given all the runs at once, Linear would publish the first when it has computed the last.
        batches = [[name] for name in by_name] if plugin.name == "Linear" else [list(by_name)]
        cores = Budget.of(plan.settings.resources).workers if plugin.name == "Linear" else 1
        failed: dict[Path, OursNeuroError] = {}
        for names in filter(None, batches):
            workflow = Workflow("participant", self.work_dir)
            workflow.add_nodes([self._run_workflow(name, by_name[name], cores) for name in names])
            for node, error in self._run(workflow, plugin).items():
                if not isinstance(error, DataError | MissingInputError):
                    raise error
                failed[by_name[node.split(".")[1]].bold] = error
        plan = plan.without(failed)
        # A run that is only absent, as in a DataLad dataset, keeps its earlier results.
        spoilt = [run for run, error in plan.runs.bad.items() if isinstance(error, DataError)]
        remove_results((RUN_OUTLIERS.at(plan.out_dir, run) for run in spoilt), plan.out_dir)
        return plan

    def analyse(self, plan: Plan) -> Iterator[Outcome]:
        plugin = self.plugin or Plugin()
        for analysis in plan.analyses:
            workflow = self._group_workflow(analysis, plan)
            for error in self._run(workflow, plugin).values():
                raise error
            if not plugin.only_submits:
                results = load_model_file(MODEL.at(plan.out_dir, build_name(analysis.entities, "")))
                outcome = classify(results, plan.settings.verdict, plan.settings.resources)
                yield with_record(outcome, plan.out_dir)

    def _run(self, workflow: Workflow, plugin: Plugin) -> dict[str, OursNeuroError]:
        failed = plugin.run(workflow)
        if plugin.only_submits:
            say(f"The jobs are submitted. They will write to {self.plan.out_dir}.")
        return failed

    def _plugin_for_runs(self) -> Plugin:
        """With a budget, runs take turns; so they do beside a Dask client, which cannot fork."""
        resources = self.plan.settings.resources
        at_once = min(Budget.of(resources).workers, len(self.plan.runs.work))
        if at_once <= 1 or resources.memory or active_client():
            return Plugin()
        return Plugin("MultiProc", {"n_procs": at_once})

    def _common(self) -> dict[str, Any]:
        settings, limits = self.plan.settings, self.plugin.arguments if self.plugin else {}
        mem_gb = (settings.resources.memory or 0) / 2**30
        return {
            "out_dir": self.plan.out_dir,
            "dataset": str(self.plan.dataset),
            "mem_gb": min(filter(None, (mem_gb, limits.get("memory_gb"))), default=0),
            "command": settings.command,
        }

    def _run_workflow(self, name: str, run: RunWork, cores: int) -> Workflow:
        settings = run.settings
        given = traits_of(settings.inputs, settings.fit, settings.verdict, settings.output)
        inputs = {key: given[key] for key in _OF_A_RUN if key in given} | traits_of(run.features)
        workflow = init_participant_wf(name, n_procs=cores, **self._common() | inputs)
        confounds = str(run.confounds) if run.confounds else None
        workflow.inputs.inputnode.trait_set(
            bold=str(run.bold), mask=given.get("mask"), confounds=confounds
        )
        needed = {"features": run.features.features, "volumes": run.frames}
        workflow.remove_nodes([workflow.get_node(name) for name in needed if not needed[name]])
        return workflow

    def _group_workflow(self, analysis: Analysis, plan: Plan) -> Workflow:
        settings, connectomes = self.plan.settings, analysis.files[0].is_connectome
        inputs = traits_of(
            settings.inputs, settings.design, settings.fit, settings.verdict, settings.output
        )
        foreign = ("mask", "resample") if connectomes else ("rows", "values", "matrix")
        inputs = {key: value for key, value in inputs.items() if key not in foreign}
        workers = Budget.of(settings.resources).workers
        workflow = init_group_wf(
            f"group_{digest(analysis.entities)}",
            connectomes=connectomes,
            n_procs=min(workers, (self.plugin or Plugin()).arguments.get("n_procs", workers)),
            entities=analysis.entities,
            derivatives=str(self.plan.out_dir),
            skipped=plan.runs.skipped,
            left_out=plan.left_out,
            **self._common() | inputs,
        )
        workflow.base_dir = self.work_dir
        workflow.inputs.inputnode.in_files = [str(file.path) for file in analysis.files]
        return workflow
