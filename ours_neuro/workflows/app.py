"""Run the BIDS App's plan as Nipype workflows."""

import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from nipype import Workflow

from ours_neuro import errors
from ours_neuro.analysis.bids import Plan
from ours_neuro.analysis.steps import classify, work_folder
from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.inputs.bids_companions import companions
from ours_neuro.inputs.bids_names import build_name
from ours_neuro.inputs.covariates import session_tables
from ours_neuro.inputs.decoded import digest
from ours_neuro.inputs.text import read_text
from ours_neuro.interfaces.base import traits_of
from ours_neuro.options import FeatureOptions
from ours_neuro.outputs.model_file import load_results
from ours_neuro.outputs.names import MODEL, describe_dataset
from ours_neuro.outputs.results import Outcome
from ours_neuro.workflows.builders import init_group_wf, init_participant_wf

_SPLITS_PER_RUN = 100  # the medians of a run's distances have settled by then
_OUR_ERROR = re.compile(r"ours_neuro\.errors\.(\w+): (.*?)(?:\n\s*\n|\Z)", re.S)


def run_plan(
    plan: Plan, dataset: Path, out_dir: Path, features: FeatureOptions, plugin_file: Path | None
) -> Iterator[Outcome]:
    settings, budget = plan.settings, Budget.of(plan.settings.resources)
    os.environ.setdefault("LOGNAME", "ours-neuro")  # Nipype's batch plugins name jobs after it
    plugin = _read_plugin(plugin_file) if plugin_file else None
    mem_gb = (settings.resources.memory or 0) / 2**30
    common: dict[str, Any] = {"out_dir": out_dir, "dataset": str(dataset), "mem_gb": mem_gb}
    common["command"] = settings.command
    with work_folder(out_dir, settings) as work_dir:
        describe_dataset(out_dir, dataset)
        participants = Workflow("participant", work_dir)
        inputs = traits_of(features) | {
            "n_splits": min(settings.fit.n_splits, _SPLITS_PER_RUN),
            "seed": settings.fit.seed,
            "alpha": settings.verdict.alpha,
            "report": settings.output.report,
            "mesh": traits_of(settings.inputs)["mesh"],
        }
        for run in plan.runs:
            one = init_participant_wf(f"run_{digest(run)}", **common | inputs)
            mask, confounds = (str(path) if path else None for path in companions(run))
            one.inputs.inputnode.trait_set(bold=str(run), mask=mask, confounds=confounds)
            participants.add_nodes([one])
        if plan.runs:
            # With a budget, runs take turns; so they do beside a Dask client, which cannot fork.
            at_once = min(budget.workers, len(plan.runs)) if not (mem_gb or active_client()) else 1
            several = {"plugin": "MultiProc", "plugin_args": {"n_procs": at_once}}
            _run(participants, plugin or (several if at_once > 1 else {}))

        for analysis in plan.analyses:
            entities, connectomes = analysis.entities, analysis.files[0].is_connectome
            inputs = traits_of(
                settings.inputs, settings.design, settings.fit, settings.verdict, settings.output
            )
            inputs |= {"entities": entities, "derivatives": str(out_dir)}
            inputs["connectomes"] = connectomes
            if connectomes:
                inputs = {k: v for k, v in inputs.items() if k not in ("mask", "resample")}
            if table := settings.design.covariates:
                inputs["sessions"] = list(map(str, session_tables(table.absolute())))
            group = init_group_wf(
                f"group_{digest(entities)}", n_procs=budget.workers, **common | inputs
            )
            group.base_dir = work_dir
            group.inputs.inputnode.in_files = [str(file.path) for file in analysis.files]
            _run(group, plugin or {})
            results = load_results(MODEL.at(out_dir, build_name(entities, "")))
            yield classify(results, settings.verdict)


def _read_plugin(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(read_text(path))
        return {"plugin": content["plugin"], "plugin_args": content.get("plugin_args")}
    except (yaml.YAMLError, KeyError, TypeError):
        raise errors.UsageError(f"{path}: give YAML with `plugin` and `plugin_args`.") from None


def _run(workflow: Workflow, plugin: dict[str, Any]) -> None:
    workflow.config["execution"].update(
        crashdump_dir=str(workflow.base_dir), crashfile_format="txt", poll_sleep_duration=0.1
    )
    for name in "nipype.workflow", "nipype.interface":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        workflow.run(**plugin)
    except RuntimeError as failure:
        # Nipype hands a node's error on as text.
        if match := _OUR_ERROR.search(f"{failure}\n\n{failure.__cause__}"):
            raise getattr(errors, match[1])(match[2].replace("\n\t", "\n").strip()) from None
        raise
