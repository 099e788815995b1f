"""Run the BIDS App's plan as Nipype workflows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Workflow

from ours_neuro.analysis.bids import Plan
from ours_neuro.analysis.participant import RunWork, remove_results, tables_of_lost_runs
from ours_neuro.analysis.record import with_decisions_and_losses
from ours_neuro.analysis.steps import classify, work_folder
from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.declaration import options_in
from ours_neuro.errors import DataError, MissingInputError, OursNeuroError
from ours_neuro.inputs.bids.analyses import Analysis
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.images.decoded import digest
from ours_neuro.interfaces import StackConnectomes, StackImages
from ours_neuro.interfaces.specs import traits_of
from ours_neuro.log import say
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.outputs.names import MODEL, RUN_OUTLIERS, describe_dataset
from ours_neuro.outputs.results import Outcome
from ours_neuro.workflows.builders import init_group_wf, init_participant_wf
from ours_neuro.workflows.plugins import Plugin


@dataclass(frozen=True)
class App:
    """One call of the BIDS App: its plan, the user's plugin if any, and its work folder."""

    plan: Plan
    plugin: Plugin | None
    work_dir: Path

    @classmethod
    @contextmanager
    def started(cls, plan: Plan, plugin: Plugin | None) -> Iterator["App"]:
        """Prepare the output dataset, and yield the App for as long as its work folder exists."""
        with work_folder(plan.out_dir, plan.settings) as work_dir:
            lost = tables_of_lost_runs(plan.dataset, plan.out_dir) if plan.analyses else []
            if lost:
                remove_results(lost, plan.out_dir)
                say(f"Removed the results of {len(lost)} run(s) that the dataset no longer has.")
            describe_dataset(plan.out_dir, plan.dataset)
            yield cls(plan, plugin, work_dir)

    def process_runs(self) -> Plan:
        """Process the BOLD runs, and return the plan without those that turned out to be bad.

        Each run is published as it finishes, whatever becomes of the others.
        """
        plugin = self.plugin or self._plugin_for_runs()
        runs = {f"run_{digest(run.bold)}": run for run in self.plan.runs.work}
        if plugin.name == "Linear":
            # Given all the runs at once, it would publish the first when it has computed the last.
            batches = [[name] for name in runs]
            cores = Budget.of(self.plan.settings.resources).workers
        else:
            batches = [list(runs)] if runs else []
            cores = 1

        failed: dict[Path, OursNeuroError] = {}
        for names in batches:
            workflow = Workflow("participant", self.work_dir)
            workflow.add_nodes([self._run_workflow(name, runs[name], cores) for name in names])
            for node_name, error in self._run(workflow, plugin).items():
                if not isinstance(error, DataError | MissingInputError):
                    raise error
                run_name = node_name.split(".")[1]
                failed[runs[run_name].bold] = error
        plan = self.plan.without(failed)

        # A run that is only absent, as in a DataLad dataset, keeps its earlier results.
        damaged = [run for run, error in plan.runs.bad.items() if isinstance(error, DataError)]
        remove_results((RUN_OUTLIERS.at(plan.out_dir, run) for run in damaged), plan.out_dir)
        return plan

    def analyse(self, plan: Plan) -> Iterator[Outcome]:
        """Run the group analyses in turn, and yield the outcome of each that was waited for."""
        plugin = self.plugin or Plugin()
        for analysis in plan.analyses:
            workflow = self._group_workflow(analysis, plan)
            for error in self._run(workflow, plugin).values():
                raise error
            if not plugin.only_submits:
                prefix = build_name(analysis.entities, "")
                results = load_model_file(MODEL.at(plan.out_dir, prefix))
                outcome = classify(results, plan.settings.verdict, plan.settings.resources)
                yield with_decisions_and_losses(outcome, plan.out_dir)

    def _run(self, workflow: Workflow, plugin: Plugin) -> dict[str, OursNeuroError]:
        """Run a workflow, and return the errors that a user can mend by their node's name."""
        failed = plugin.run(workflow)
        if plugin.only_submits:
            say(f"The jobs are submitted. They will write to {self.plan.out_dir}.")
        return failed

    def _plugin_for_runs(self) -> Plugin:
        """Return the plugin for the runs where the user has named none.

        Runs take turns under a memory budget, and beside a Dask client, which cannot fork.
        """
        resources = self.plan.settings.resources
        at_once = min(Budget.of(resources).workers, len(self.plan.runs.work))
        if at_once <= 1 or resources.memory or active_client():
            return Plugin()
        return Plugin("MultiProc", {"n_procs": at_once})

    def _common_inputs(self) -> dict[str, Any]:
        """Return the arguments that the participant and group workflows share."""
        settings = self.plan.settings
        memory_limits_gb = []
        if settings.resources.memory:
            memory_limits_gb.append(settings.resources.memory / 2**30)
        if self.plugin and "memory_gb" in self.plugin.arguments:
            memory_limits_gb.append(self.plugin.arguments["memory_gb"])
        return {
            "out_dir": self.plan.out_dir,
            "dataset": str(self.plan.dataset),
            "mem_gb": min(memory_limits_gb, default=0),
            "command": settings.command,
        }

    def _run_workflow(self, name: str, run: RunWork, cores: int) -> Workflow:
        """Return the workflow of one BOLD run, without the node whose results are up to date."""
        settings = run.settings
        inputs = traits_of(run.features, settings.motion)
        for group in settings.inputs, settings.fit, settings.verdict, settings.output:
            for key, value in traits_of(group).items():
                if not options_in(group)[key].cohort_only:
                    inputs[key] = value
        mask = inputs.pop("mask", None)
        confounds = inputs.pop("confounds", None)

        workflow = init_participant_wf(name, n_procs=cores, **self._common_inputs(), **inputs)
        workflow.inputs.inputnode.trait_set(bold=str(run.bold), mask=mask, confounds=confounds)
        if not run.features.features:
            workflow.remove_nodes([workflow.get_node("features")])
        if not run.frames:
            workflow.remove_nodes([workflow.get_node("volumes")])
        return workflow

    def _group_workflow(self, analysis: Analysis, plan: Plan) -> Workflow:
        """Return the workflow of one group analysis."""
        settings = self.plan.settings
        connectomes = analysis.files[0].is_connectome
        inputs = traits_of(
            settings.inputs, settings.design, settings.fit, settings.verdict, settings.output
        )
        # One call may analyse both maps and connectomes, and each ignores the other's options.
        of_maps = set(StackImages.input_spec().trait_names())
        of_connectomes = set(StackConnectomes.input_spec().trait_names())
        for key in of_maps - of_connectomes if connectomes else of_connectomes - of_maps:
            inputs.pop(key, None)

        n_procs = Budget.of(settings.resources).workers
        if self.plugin:
            n_procs = min(n_procs, self.plugin.arguments.get("n_procs", n_procs))
        workflow = init_group_wf(
            f"group_{digest(analysis.entities)}",
            connectomes=connectomes,
            n_procs=n_procs,
            entities=analysis.entities,
            derivatives=str(self.plan.out_dir),
            skipped=plan.runs.skipped,
            left_out=plan.left_out,
            **self._common_inputs(),
            **inputs,
        )
        workflow.base_dir = self.work_dir
        workflow.inputs.inputnode.in_files = [str(file.path) for file in analysis.files]
        return workflow
