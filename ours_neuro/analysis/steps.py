"""The steps that every command shares once it has loaded its data: fit, classify and write."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ours_neuro.analysis.limits import LimitSources, apply_limits, our_columns, table_columns
from ours_neuro.analysis.links import with_links
from ours_neuro.analysis.record import with_all_covariates, with_decisions_and_losses
from ours_neuro.analysis.subgroup_names import describe_subgroups
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.sharing import require_shared
from ours_neuro.detection.explaining import with_causes
from ours_neuro.detection.fit import measure_cohort
from ours_neuro.files import scratch_in
from ours_neuro.inputs.images.atlases import read_atlas
from ours_neuro.inputs.images.meshes import Mesh
from ours_neuro.inputs.ledger import EXCLUDED, Reading
from ours_neuro.inputs.paths import dataset_name
from ours_neuro.inputs.people.covariates import Covariates
from ours_neuro.log import stage
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.model.kinds import Kind
from ours_neuro.options import DesignOptions, Resources, Settings, VerdictOptions
from ours_neuro.outputs.maps import write_maps
from ours_neuro.outputs.names import describe_dataset
from ours_neuro.outputs.results import MEAN_FD, Observations, Origin, Outcome, Results, Timeline
from ours_neuro.outputs.staging import require_output_folder, staging
from ours_neuro.outputs.tables import write_model, write_verdicts
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study, note_on_terms, without_effects
from ours_neuro.report import page
from ours_neuro.report.figure_files import Figures
from ours_neuro.report.history import history_of
from ours_neuro.report.methods_text import write_methods
from ours_neuro.report.previews import rows_with_cards, with_previews
from ours_neuro.report.viewer.copies import write_viewer
from ours_neuro.report.views import project_meshes
from ours_neuro.verdicts.published import published_of
from ours_neuro.verdicts.rules import Rule, rule_for
from ours_neuro.verdicts.second_opinions import MethodResult, Variables, run_methods

# An estimate of how many copies of a table's values are held beside the fit's own memory.
_TABLE_COPIES = 3
# With fewer distinct values of motion than this, a rank correlation would say little.
_MIN_MOTION_VALUES = 8
# The conventional p-value below which the score is said to rise or fall with motion.
_MOTION_ALPHA = 0.05

Product = TypeVar("Product")


@dataclass(frozen=True)
class Data:
    """A loaded cohort, or the loaded observations that are to be judged against one.

    Attributes
    ----------
    matrix
        The values, of shape ``(n_rows, n_features)``, with NaN where there is no data.
    observations
        The id and the file of each row.
    kind
        The sort of data, which decides the checks, the causes and the scaling.
    study
        The covariates, groups and people of the rows.
    warnings
        What was found amiss during the loading.
    extras
        Further columns to show beside each verdict, by name.
    meshes
        The meshes on which surface maps are drawn.
    table
        A table's values before any transform, of shape ``(n_rows, n_columns)``.
    notes
        What was done during the loading, where nothing is amiss.
    reading
        How the inputs were read, and what became of each.
    design
        The design's options if their covariates could be read, and otherwise the defaults.
    timeline
        What a run's page shows beside its traces. Only the frames of a run have one.
    """

    matrix: Matrix
    observations: Observations
    kind: Kind
    study: Study
    warnings: list[str] = field(default_factory=list)
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    meshes: list[Mesh] = field(default_factory=list)
    table: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    reading: Reading = field(default_factory=Reading)
    design: DesignOptions = DesignOptions()
    timeline: Timeline | None = None


@dataclass(frozen=True)
class Job(Generic[Product]):
    """A command whose inputs have been opened and understood. Nothing is written until it runs.

    Attributes
    ----------
    reading
        How the inputs were read, and what became of each.
    warnings, notes
        What can be told to the user before the long work.
    run
        Does the work in the folder that it is given, and returns the command's product.
    check
        Raises the error, if any, in which the run is already known to end. A dry run calls it.
    """

    reading: Reading
    warnings: list[str]
    notes: list[str]
    run: Callable[[Path], Product]
    check: Callable[[], None] = lambda: None


def analyse(data: Data, out_dir: Path, settings: Settings) -> Outcome:
    """Fit and classify a cohort, write the outputs, and return the outcome.

    The causes change the reasons but no verdict. So the rows are classified first, and the figures
    can be drawn while the causes are tested.
    """
    results, budget = _fit_without_causes(data, settings, origin=None)
    results, warnings = with_all_covariates(results, settings.verdict)
    preliminary = classify(results, settings.verdict)

    figures = None
    if settings.output.report:
        figures = Figures.start(with_decisions_and_losses(preliminary, out_dir))

    results = _add_causes(results, data, budget, settings.verdict)
    rule = rule_for(settings.verdict, results.model, results.rows)
    outcome = _combine_verdicts(results, rule, preliminary.second_opinions, warnings)
    return write(outcome, data.matrix, out_dir, settings, figures=figures)


def fit(data: Data, settings: Settings, origin: Origin | None = None) -> Results:
    """Fit a cohort, and return the model with each row's p-values and causes.

    ``origin`` says where the data came from. By default it holds only the command.
    """
    results, budget = _fit_without_causes(data, settings, origin)
    return _add_causes(results, data, budget, settings.verdict)


@stage("Fitting")
def _fit_without_causes(
    data: Data, settings: Settings, origin: Origin | None
) -> tuple[Results, Budget]:
    """Return the results without their causes, and the budget in which to test the causes."""
    require_verdict_options(data, settings)
    budget = Budget.of(settings.resources)
    held_bytes = 0 if data.table is None else _TABLE_COPIES * data.table.nbytes
    model, admitted_budget = measure_cohort(
        data.matrix, data.kind, data.study, options=settings.fit, budget=budget, held=held_bytes
    )
    if settings.verdict.rule == "published":
        model = replace(model, published=published_of(model, budget))

    table = _table_for_second_opinions(data, model, settings)
    traces = data.kind.traces(model.rows.statistics.values)
    observations = replace(data.observations, people=data.study.people)
    origin = origin or Origin(command=settings.command)
    name = dataset_name([origin.dataset] if origin.dataset else observations.sources)

    notes = [*data.notes, *data.study.notes, *note_on_terms(model.terms)]
    if model.rows.identity:
        notes.append(model.rows.identity)
    notes += _describe_motion(model.rows, data)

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
        notes=notes,
        meshes=data.meshes,
        timeline=data.timeline,
        projections=project_meshes(data.meshes),
        **fields_from_inputs(data),
    )
    return results, admitted_budget


def require_verdict_options(data: Data, settings: Settings) -> None:
    """Refuse, before the long work, a limit or an atlas that does not suit these data."""
    if settings.verdict.atlas:
        read_atlas(settings.verdict.atlas, data.kind.layout)

    sources = LimitSources(
        table=table_columns(data.kind, data.study.cells),
        covariates=data.study.covariate_table,
        extras=data.extras,
        ours=our_columns(data.kind, settings.methods),
    )
    sources.require(settings.verdict.limits)


def _table_for_second_opinions(data: Data, model: Model, settings: Settings) -> np.ndarray | None:
    """Return a table's values without the covariates' effects, ``(n_rows, n_columns)``.

    The result is None if the data are no table, or if no second opinion was asked for.
    """
    if data.table is None or settings.methods.methods == ("split-half",):
        return None

    adjusted = without_effects(data.table, model.rows.design)
    layout = data.kind.layout
    if isinstance(layout, Columns) and layout.categories:
        # A categorical column holds the codes of its levels, which must stay whole.
        is_categorical = np.isin(layout.names, list(layout.categories))
        return np.where(is_categorical, data.table, adjusted)
    return adjusted


def _add_causes(results: Results, data: Data, budget: Budget, options: VerdictOptions) -> Results:
    """Return the results with the suspect rows' causes, and with a warning of any subgroups."""
    model = with_causes(results.model, data.matrix, budget, options.alpha)
    subgroup_warnings = describe_subgroups(model, data.observations, data.study.all_covariates)
    return replace(
        results, model=model, rows=model.rows, warnings=subgroup_warnings + results.warnings
    )


def fields_from_inputs(data: Data) -> dict[str, Any]:
    """Return the fields of ``Results`` that come straight from the inputs, by name."""
    covariates_file = data.design.covariates
    # ``with_all_covariates`` reads a file again if it must add the excluded observations.
    lacks_excluded = covariates_file and data.reading.left_out(EXCLUDED)
    return {
        "reading": data.reading,
        "cells": None if data.kind.dense else data.study.cells,
        "covariates_file": str(covariates_file.absolute()) if covariates_file else "",
        "covariates_id": data.design.covariates_id,
        "covariate_table": Covariates() if lacks_excluded else data.study.covariate_table,
    }


def _describe_motion(rows: RowResults, data: Data) -> list[str]:
    """Return a note on how the score relates to mean framewise displacement, if that is known."""
    for name, motion in (data.study.all_covariates | data.extras).items():
        if motion.dtype.kind != "f" or not MEAN_FD.fullmatch(name):
            continue
        is_known = np.isfinite(motion)
        if len(set(motion[is_known])) < _MIN_MOTION_VALUES:
            continue

        from scipy.stats import spearmanr

        # The score rises as the p-value falls, and only its ranks matter here.
        rho, p = spearmanr(-rows.significance.ranking_p()[is_known], motion[is_known])
        direction = "rises" if rho > 0 else "falls"
        link = f"{direction} with motion" if p < _MOTION_ALPHA else "has no clear link to motion"
        return [
            f"The score {link}: its rank correlation with {name} is {rho:.2f} "
            f"(p = {p:.1g}, {is_known.sum()} scans)."
        ]
    return []


@stage("Classifying")
def classify(
    results: Results, options: VerdictOptions, resources: Resources | None = None
) -> Outcome:
    """Return the verdicts of a rule, of any second opinions and of the user's limits.

    ``resources`` matter only where the published rule has yet to compute its distances.
    """
    results, warnings = with_all_covariates(results, options)

    layout = results.model.kind.layout
    table = None
    if results.table is not None and isinstance(layout, Columns):
        table = Variables(results.table, layout.names, layout.categories)
    second_opinions = run_methods(results.model, table, results.methods, options.alpha)

    rule = rule_for(options, results.model, results.rows, resources)
    return _combine_verdicts(results, rule, second_opinions, warnings)


def _combine_verdicts(
    results: Results, rule: Rule, second_opinions: dict[str, MethodResult], warnings: list[str]
) -> Outcome:
    """Return the outcome in which the first method, with the user's limits, gives the verdicts."""
    methods = results.methods.methods
    by_method = {name: opinion.verdicts for name, opinion in second_opinions.items()}
    if "split-half" in methods:
        by_method["split-half"] = rule.classify(results.row_names)

    outcome = Outcome(
        results=results,
        rule=rule,
        verdicts=by_method[methods[0]],
        second_opinions=second_opinions,
        by_method=by_method if len(by_method) > 1 else {},
        verdict_warnings=warnings,
    )
    return apply_limits(outcome)


@stage("Writing")
def write(
    outcome: Outcome,
    matrix: Matrix,
    out_dir: Path,
    settings: Settings,
    figures: Figures | None = None,
) -> Outcome:
    """Write the model, the tables, the maps and the report, which all appear together.

    ``figures`` are those of the report, if their drawing has already begun. The outcome is returned
    with the raters' decisions and the pictures that were added to it.
    """
    outcome = with_decisions_and_losses(outcome, out_dir)
    outcome = with_links(outcome, settings.output.links, out_dir)
    outcome = replace(outcome, has_viewer=settings.output.viewer)
    if settings.output.report:
        figures = figures or Figures.start(outcome)
    outcome = with_pictures(outcome, matrix, settings)

    origin = outcome.results.origin
    with staging(out_dir, origin.prefix) as folder:
        describe_dataset(folder, origin.dataset)
        write_model(outcome.results, folder)
        write_verdicts(outcome, folder)
        write_methods(outcome, folder)
        with stage("Writing the maps"):
            write_maps(outcome, matrix, settings, folder)
        if figures:
            copied_rows = copy_for_viewer(outcome, matrix, settings, folder)
            write_report(outcome, folder, out_dir, figures=figures, copied_rows=copied_rows)
    return outcome


def with_pictures(outcome: Outcome, matrix: Matrix, settings: Settings) -> Outcome:
    """Return the outcome with the cohort's pictures, and a preview of each row that gets a card."""
    budget = Budget.of(settings.resources)
    results = with_previews(outcome.results, matrix, budget, rows_with_cards(outcome))
    return replace(outcome, results=results)


@stage("Writing the viewer's copies")
def copy_for_viewer(
    outcome: Outcome, matrix: Matrix, settings: Settings, folder: Path
) -> list[int]:
    """Write ``viewer/`` into ``folder`` unless the user declines, and return the rows it holds."""
    if not outcome.has_viewer:
        return []
    return write_viewer(outcome, matrix, Budget.of(settings.resources), folder)


@stage("Writing the report")
def write_report(
    outcome: Outcome,
    folder: Path,
    out_dir: Path | None = None,
    same_fit: bool = False,
    figures: Figures | None = None,
    copied_rows: Collection[int] = (),
) -> Path:
    """Write the page and its figures into ``folder``, and return the page's path.

    ``out_dir`` may hold an earlier page, whose ratings the new one takes over. ``same_fit`` says
    that the earlier page showed this very fit, so that its marks of new and changed scans still
    hold. ``copied_rows`` are those that the page will find in ``viewer/``.
    """
    history = history_of(outcome.results, out_dir, same_fit)
    return page.write_page(outcome, folder, history, figures or Figures.start(outcome), copied_rows)


@contextmanager
def work_folder(out_dir: Path, settings: Settings) -> Iterator[Path]:
    """Check that the output folder is usable, and yield a folder for intermediate files.

    The user's work folder is kept afterwards. Without one, a temporary folder is made beside the
    outputs, because the system's temporary folder is often small.
    """
    require_output_folder(out_dir)
    require_shared(out_dir, "output folder")

    work_dir = settings.resources.work_dir
    if work_dir:
        require_shared(work_dir, "work folder (-w)")
        yield work_dir.absolute()
        return

    with scratch_in(out_dir.absolute(), "work-") as folder:
        folder.mkdir(mode=0o700)
        yield folder
