"""The steps that every command shares once it has loaded its data: fit, classify and write."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ours_neuro.analysis.record import limited, with_covariates, with_record
from ours_neuro.analysis.subgroup_names import describe_subgroups
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.sharing import require_shared
from ours_neuro.detection.explaining import with_causes
from ours_neuro.detection.fit import measure_cohort
from ours_neuro.files import scratch_in
from ours_neuro.inputs.ledger import Reading
from ours_neuro.inputs.paths import dataset_name
from ours_neuro.log import stage
from ours_neuro.model.fitted import RowResults
from ours_neuro.model.kinds import Kind
from ours_neuro.options import METHODS, DesignOptions, Resources, Settings, VerdictOptions
from ours_neuro.outputs.maps import write_maps
from ours_neuro.outputs.names import describe_dataset
from ours_neuro.outputs.results import Observations, Origin, Outcome, Results
from ours_neuro.outputs.staging import require_output_folder, staging
from ours_neuro.outputs.tables import write_model, write_verdicts
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study, without_effects
from ours_neuro.report import page
from ours_neuro.report.figure_files import Figures
from ours_neuro.report.history import history_of
from ours_neuro.report.previews import rows_with_cards, with_previews
from ours_neuro.verdicts.published import published_of
from ours_neuro.verdicts.rules import Rule, rule_for
from ours_neuro.verdicts.second_opinions import MethodResult, Variables, run_methods

_TABLE_COPIES = 3
_MEAN_FD = re.compile(r"(func_)?(mean[_ .]?(fd|framewise_displacement)|fd([_ .]?mean)?)", re.I)
_FEWEST_FOR_MOTION = 8

Made = TypeVar("Made")


@dataclass(frozen=True)
class Data:
    """What loading gives."""

    matrix: Matrix  # observations by features; NaN where there is no data
    observations: Observations
    kind: Kind
    study: Study
    warnings: list[str] = field(default_factory=list)
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # as in Results
    projections: dict[str, np.ndarray] = field(default_factory=dict)
    table: np.ndarray | None = None  # a table's values, before any transform
    notes: list[str] = field(default_factory=list)
    reading: Reading = field(default_factory=Reading)
    design: DesignOptions = DesignOptions()  # if its covariates could be read


@dataclass(frozen=True)
class Job(Generic[Made]):
    """Inputs that have been opened and understood. Nothing is written until it runs."""

    reading: Reading
    warnings: list[str]
    notes: list[str]
    run: Callable[[Path], Made]  # into this output folder
    check: Callable[[], None] = lambda: None  # raises what the run is already known to end in


def analyse(data: Data, out_dir: Path, settings: Settings) -> Outcome:
    """The causes change only the reasons, so the figures can be drawn while they are tested."""
    measured, budget = _measured(data, settings, None)
    measured, warnings = with_covariates(measured)
    first = classify(measured, settings.verdict)
    figures = Figures.start(with_record(first, out_dir)) if settings.output.report else None
    results = _explained(measured, data, budget)
    rule = rule_for(settings.verdict, results.model, results.rows)
    outcome = _outcome(results, rule, first.methods, warnings)
    return write(outcome, data.matrix, out_dir, settings, figures)


def fit(data: Data, settings: Settings, origin: Origin | None = None) -> Results:
    measured, budget = _measured(data, settings, origin)
    return _explained(measured, data, budget)


def _explained(results: Results, data: Data, budget: Budget) -> Results:
    model = with_causes(results.model, data.matrix, budget)
    warnings = describe_subgroups(model, data.observations, data.study.known) + results.warnings
    return replace(results, model=model, rows=model.rows, warnings=warnings)


@stage("Fitting")
def _measured(data: Data, settings: Settings, origin: Origin | None) -> tuple[Results, Budget]:
    budget, table = Budget.of(settings.resources), None
    held = 0 if data.table is None else _TABLE_COPIES * data.table.nbytes
    model, admitted = measure_cohort(data.matrix, data.kind, data.study, settings.fit, budget, held)
    if settings.verdict.rule == "published":
        model = replace(model, published=published_of(model, budget))
    if data.table is not None and settings.methods.methods != METHODS[:1]:
        table = without_effects(data.table, model.rows.design)
        if isinstance(places := data.kind.layout, Columns) and places.categories:
            table = np.where(np.isin(places.names, list(places.categories)), data.table, table)
    traces = data.kind.traces(model.rows.statistics.values)
    observations = replace(data.observations, people=data.study.people)
    origin = origin or Origin(command=settings.command)
    name = dataset_name([origin.dataset] if origin.dataset else observations.sources)
    results = Results(
        model=model,
        cohort=observations,
        observations=observations,
        rows=model.rows,
        origin=replace(origin, name=name),
        methods=settings.methods,
        table=table,
        extras=dict(data.study.covariates) | data.extras | traces,
        warnings=data.warnings + model.warnings,
        notes=[
            *data.notes,
            *data.study.notes,
            *filter(None, [model.rows.identity]),
            *describe_motion(model.rows, data),
        ],
        projections=data.projections,
        **kept_of(data),
    )
    return results, admitted


def kept_of(data: Data) -> dict[str, Any]:
    """The fields of the results that come straight from the inputs."""
    path = data.design.covariates
    return {
        "reading": data.reading,
        "cells": None if data.kind.dense else data.study.cells,
        "covariates_file": str(path.absolute()) if path else "",
        "covariates_id": data.design.covariates_id,
        "known": {} if path else dict(data.study.known),
    }


def describe_motion(rows: RowResults, data: Data) -> list[str]:
    """How the score relates to mean framewise displacement, where that is known."""
    for name, values in (dict(data.study.known) | data.extras).items():
        if values.dtype.kind == "f" and _MEAN_FD.fullmatch(name):
            known = np.isfinite(values)
            if len(set(values[known])) < _FEWEST_FOR_MOTION:
                continue
            from scipy.stats import spearmanr

            rho, p = spearmanr(-rows.significance.both_nulls()[known], values[known])
            way = "rises" if rho > 0 else "falls"
            verdict = f"{way} with motion" if p < 0.05 else "has no clear link to motion"
            return [
                f"The score {verdict}: its rank correlation with {name} is {rho:.2f} "
                f"(p = {p:.1g}, {known.sum()} scans)."
            ]
    return []


@stage("Classifying")
def classify(
    results: Results, options: VerdictOptions, resources: Resources | None = None
) -> Outcome:
    results, warnings = with_covariates(results)
    places, table = results.model.kind.layout, None
    if results.table is not None and isinstance(places, Columns):
        table = Variables(results.table, places.names, places.categories)
    methods = run_methods(results.model, table, results.methods, options.alpha)
    rule = rule_for(options, results.model, results.rows, resources)
    return _outcome(results, rule, methods, warnings)


def _outcome(
    results: Results, rule: Rule, methods: dict[str, MethodResult], warnings: list[str]
) -> Outcome:
    by_method = {name: result.verdicts for name, result in methods.items()}
    if "split-half" in (wanted := results.methods.methods):
        by_method["split-half"] = rule.classify(results.row_names)
    main = by_method[wanted[0]]
    several = by_method if len(by_method) > 1 else {}
    return limited(Outcome(results, rule, main, methods, several, remarks=warnings))


@stage("Writing")
def write(
    outcome: Outcome,
    matrix: Matrix,
    out_dir: Path,
    settings: Settings,
    figures: Figures | None = None,
) -> Outcome:
    outcome = with_record(outcome, out_dir)
    if settings.output.report:
        figures = figures or Figures.start(outcome)
    outcome = with_pictures(outcome, matrix, settings)
    origin = outcome.results.origin
    with staging(out_dir, origin.prefix) as folder:
        describe_dataset(folder, origin.dataset)
        write_model(outcome.results, folder)
        write_verdicts(outcome, folder)
        with stage("Writing the maps"):
            write_maps(outcome, matrix, settings, folder)
        if figures:
            write_report(outcome, folder, out_dir, figures=figures)
    return outcome


def with_pictures(outcome: Outcome, matrix: Matrix, settings: Settings) -> Outcome:
    budget, rows = Budget.of(settings.resources), rows_with_cards(outcome)
    return replace(outcome, results=with_previews(outcome.results, matrix, budget, rows))


@stage("Writing the report")
def write_report(
    outcome: Outcome,
    folder: Path,
    out_dir: Path | None = None,
    again: bool = False,
    figures: Figures | None = None,
) -> Path:
    """``out_dir`` may hold an earlier page. ``again`` says that it was of this very run."""
    history = history_of(outcome.results, out_dir, again)
    return page.write_page(outcome, folder, history, figures or Figures.start(outcome))


@contextmanager
def work_folder(out_dir: Path, settings: Settings) -> Iterator[Path]:
    """The user's, which is kept; or a passing one beside the outputs, as /tmp is often small."""
    require_output_folder(out_dir)
    require_shared(out_dir, "output folder")
    if settings.resources.work_dir:
        require_shared(settings.resources.work_dir, "work folder (-w)")
        yield settings.resources.work_dir.absolute()
        return
    with scratch_in(out_dir.absolute(), "work-") as folder:
        folder.mkdir(mode=0o700)
        yield folder
