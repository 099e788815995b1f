"""Run the BIDS App's plan as Nipype workflows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from ours_neuro.analysis.bids import Plan
from ours_neuro.analysis.motion import with_motion
from ours_neuro.analysis.overview import needs_index
from ours_neuro.analysis.participant import RunWork, remove_results, tables_of_lost_runs
from ours_neuro.analysis.record import with_decisions_and_losses
from ours_neuro.analysis.reruns import analysis_digest, is_up_to_date
from ours_neuro.analysis.steps import classify, work_folder
from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.declaration import options_in
from ours_neuro.errors import DataError, MissingInputError, OursNeuroError, WorkersLostError
from ours_neuro.inputs.bids.analyses import Analysis
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.images.decoded import digest
from ours_neuro.interfaces import StackConnectomes, StackImages
from ours_neuro.interfaces.base import Interface
from ours_neuro.interfaces.specs import traits_of
from ours_neuro.interfaces.study import IndexStudy, TakeStock
from ours_neuro.log import say
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.outputs.names import MODEL, MOTION, RUN_OUTLIERS, describe_dataset
from ours_neuro.outputs.results import Outcome
from ours_neuro.workflows.builders import init_group_wf, init_participant_wf
from ours_neuro.workflows.plugins import Plugin
from ours_neuro.workflows.progress import progress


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
            lost = tables_of_lost_runs(plan.dataset, plan.out_dir) if plan.inventory else []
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
        with progress("run", len(runs), self.plan.settings.resources.progress) as advance:

            def on_end(node_name: str) -> None:
                """Count a run once it has been published."""
                _, run_name, *_, last_name = node_name.split(".")
                if last_name == "write":
                    advance(runs[run_name].bold.name)

            for names in batches:
                workflow = Workflow("participant", self.work_dir)
                workflow.add_nodes([self._run_workflow(name, runs[name], cores) for name in names])
                for node_name, error in plugin.run(workflow, on_end).items():
                    if not isinstance(error, DataError | MissingInputError):
                        raise error
                    bold = runs[node_name.split(".")[1]].bold
                    if bold not in failed:
                        advance(f"{bold.name} failed")
                    failed[bold] = error
        if runs and plugin.only_submits:
            self._say_submitted()
        plan = self.plan.without(failed)

        # A run that is only absent, as in a DataLad dataset, keeps its earlier results.
        damaged = [run for run, error in plan.runs.bad.items() if isinstance(error, DataError)]
        remove_results((RUN_OUTLIERS.at(plan.out_dir, run) for run in damaged), plan.out_dir)
        return plan

    def check_group(self, plan: Plan) -> tuple[list[Outcome], dict[str, OursNeuroError]]:
        """Take stock of the study, run its analyses in turn, and write its index.

        Return the outcome of each analysis that was waited for, and the error of each that failed
        by its name. A failure stops no other analysis.
        """
        out_dir = str(plan.out_dir)
        self._run_here(TakeStock(inventory=plan.inventory, record=plan.record(), out_dir=out_dir))

        plugin = self.plugin or Plugin()
        if plugin.only_submits and plan.analyses:
            self._submit_analyses(plan, plugin)
            return [], plan.failures

        outcomes = []
        failures = dict(plan.failures)
        with progress("analysis", len(plan.analyses), plan.settings.resources.progress) as advance:
            for analysis in plan.analyses:
                is_done = not plan.settings.resources.work_dir and is_up_to_date(analysis, plan)
                error = None if is_done else self._try_analysis(analysis, plan, plugin)
                fate = "up to date" if is_done else "done"
                if error:
                    fate = "failed"
                    failures[analysis.name] = error
                else:
                    outcomes.append(self._outcome_of(analysis))
                suffix = analysis.files[0].entities["suffix"]
                advance(f"{analysis.name} ({len(analysis.files)} {suffix} files), {fate}".strip())

        messages = {name: str(error) for name, error in failures.items()}
        report = plan.settings.output.report
        self._run_here(IndexStudy(out_dir=out_dir, report=report, failures=messages))
        return outcomes, failures

    def _try_analysis(
        self, analysis: Analysis, plan: Plan, plugin: Plugin
    ) -> OursNeuroError | None:
        """Run one analysis, and return its error if it fails. A plugin's own failure is raised."""
        try:
            errors = plugin.run(self._group_workflow(analysis, plan))
        except WorkersLostError as error:
            return error
        except RuntimeError as failure:  # as Nipype hands on an error that we did not foresee
            return OursNeuroError(f"It stopped unexpectedly. Please report this:\n{failure}")
        return next(iter(errors.values()), None)

    def _submit_analyses(self, plan: Plan, plugin: Plugin) -> None:
        """Submit a graph for each analysis, whose last job indexes all that are done."""
        for analysis in plan.analyses:
            workflow = self._group_workflow(analysis, plan)
            if needs_index(plan.out_dir, len(plan.analyses)):
                index = IndexStudy(out_dir=str(plan.out_dir), report=plan.settings.output.report)
                writer = workflow.get_node("write")
                workflow.connect(writer, "out_files", Node(index, "index"), "after")
            for error in plugin.run(workflow).values():
                raise error
        self._say_submitted()

    def _say_submitted(self) -> None:
        say(f"The jobs are submitted. They will write to {self.plan.out_dir}.")

    def _run_here(self, interface: Interface) -> None:
        """Run a cheap step of the whole study in this process, whatever the plugin is."""
        workflow = Workflow(type(interface).__name__.lower(), self.work_dir / "study")
        workflow.add_nodes([Node(interface, "step")])
        for error in Plugin().run(workflow).values():
            raise error

    def _outcome_of(self, analysis: Analysis) -> Outcome:
        """Return the verdicts that an analysis has just published."""
        out_dir = self.plan.out_dir
        settings = self.plan.settings
        results = load_model_file(MODEL.at(out_dir, build_name(analysis.entities, "")))
        results, options = with_motion(results, settings.verdict, MOTION.at(out_dir))
        return with_decisions_and_losses(classify(results, options, settings.resources), out_dir)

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

        if MOTION.at(plan.out_dir).is_file():
            inputs["motion"] = str(MOTION.at(plan.out_dir))
        has_skipped_runs = plan.is_of_runs(analysis) and settings.inputs.skip_bad_files

        n_procs = Budget.of(settings.resources).workers
        if self.plugin:
            n_procs = min(n_procs, self.plugin.arguments.get("n_procs", n_procs))
        workflow = init_group_wf(
            f"group_{digest(analysis.entities)}",
            connectomes=connectomes,
            n_procs=n_procs,
            entities=analysis.entities,
            derivatives=str(self.plan.out_dir),
            skipped=plan.runs.skipped if has_skipped_runs else [],
            left_out=plan.left_out,
            inputs_digest=analysis_digest(analysis, plan),
            **self._common_inputs(),
            **inputs,
        )
        workflow.base_dir = self.work_dir
        workflow.inputs.inputnode.in_files = [str(file.path) for file in analysis.files]
        return workflow
