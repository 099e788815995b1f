"""Judge new observations against a saved cohort."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.images import (
    find_inputs,
    frames_in,
    observations_in,
    open_found,
    stack_cohort,
    without_excluded,
)
from ours_neuro.analysis.steps import Data, Job, classify, kept_of, work_folder, write
from ours_neuro.analysis.study import StudyTable
from ours_neuro.analysis.tables import load_table, observations_of, reading_of
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.apply import checks_left_out, measure_new, needs_of_new
from ours_neuro.errors import DataError, UsageError
from ours_neuro.files import require_file
from ours_neuro.inputs.formats import open_image
from ours_neuro.inputs.images.cohort import Cohort
from ours_neuro.inputs.images.discovery import named_like, names_of
from ours_neuro.inputs.images.masks import Layout, read_mask
from ours_neuro.inputs.paths import dataset_name
from ours_neuro.inputs.people.covariates import CATEGORY, UNUSED
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.reading import without_empty_rows
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.log import stage
from ours_neuro.model.fitted import Model
from ours_neuro.options import DesignOptions, Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import load_model_file, models_in
from ours_neuro.outputs.results import Origin, Outcome, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study
from ours_neuro.verdicts.rules import require_own_cohort

_SHARING = (
    "These results hold the new scans' ids, paths, values and covariates. Of the saved cohort they "
    "hold its path, its means and spreads, its distances and p-values without names, and the id of "
    "any scan that a reason names."
)


def plan_apply(
    model_path: Path,
    inputs: Sequence[str | Path],
    settings: Settings,
    id_column: str | None = None,
    out_dir: Path | None = None,
) -> Job[Outcome]:
    """New observations, on the model's own voxels or columns."""
    require_own_cohort(settings.verdict, new=True)
    saved = _load_model(model_path, out_dir)
    unused, places = _unused_options(saved.model, settings, id_column), saved.model.kind.layout
    if isinstance(places, Columns):
        job = _plan_new_rows(
            saved, places, [Path(each).absolute() for each in inputs], settings, id_column
        )
    else:
        job = _plan_new_maps(saved, places, inputs, settings, out_dir)

    def run(out_dir: Path) -> Outcome:
        with work_folder(out_dir, settings) as work_dir:
            data = job.run(work_dir)
            choices = data.reading.choices | {"model": saved.reading.choices["model"]}
            data = replace(data, reading=replace(data.reading, choices=choices), notes=[_SHARING])
            results = measure(
                saved,
                replace(data, warnings=unused + data.warnings, design=settings.design),
                settings,
            )
            return write(classify(results, settings.verdict), data.matrix, out_dir, settings)

    return Job(job.reading, unused + job.warnings, job.notes, run, job.check)


def _load_model(path: Path, out_dir: Path | None) -> Results:
    if path.is_dir():
        path, *others = models_in(path)
        if others:
            raise UsageError(f"{path.parent} holds several models. Name one.")
    saved = load_model_file(path)
    if (
        saved.applied and saved.model.embedding.coordinates.size == 0
    ):  # it only points to its cohort
        if not (cohort := Path(saved.reading.choices.get("model", ""))).is_file():
            raise UsageError(
                f"{path} is what `apply` wrote, and holds no cohort. Give the cohort's own model."
            )
        return _load_model(cohort, out_dir)
    if saved.model.kind.in_time:
        raise DataError(
            f"{path}: this model is of one run's frames, and cannot judge others. "
            "Use `volumes` on another run."
        )
    if out_dir and path.resolve() == names.MODEL.at(out_dir, saved.origin.prefix).resolve():
        raise UsageError(f"{out_dir} holds the cohort's own results. Give another output folder.")
    choices = saved.reading.choices | {"model": str(path.absolute())}
    return replace(saved, reading=replace(saved.reading, choices=choices))


def _plan_new_rows(
    saved: Results, places: Columns, paths: list[Path], settings: Settings, id_column: str | None
) -> Job[Data]:
    observation = settings.table.observation or saved.reading.choices.get("observation")
    coder = Coder.like(places.categories, replace(settings.table, observation=observation))
    table = without_empty_rows(load_table(paths, settings, id_column, wanted_of(places), coder))
    study = _study_of_new(saved.model, table.names, settings)
    data = data_of_new_rows(saved.model, table, paths[0], study, settings)
    return Job(data.reading, data.warnings, list(data.study.notes), lambda work_dir: data)


def wanted_of(places: Columns) -> list[str]:
    """A column that differed between two of the cohort's files may not differ between new ones."""
    return [*dict.fromkeys(name.rpartition(":")[2] for name in places.names)]


def data_of_new_rows(
    model: Model, table: Table, source: Path, covariates: StudyTable, settings: Settings
) -> Data:
    places, position = model.kind.layout, {name: n for n, name in enumerate(table.columns)}
    assert isinstance(places, Columns)
    gaps = np.pad(table.values, ((0, 0), (0, 1)), constant_values=np.nan)
    values = gaps[
        :, [position.get(n, position.get(n.rpartition(":")[2], -1)) for n in places.names]
    ]
    study, warnings = _in_the_models_terms(model, covariates, table.ids)
    return Data(
        ArrayMatrix(places.transform(values)),
        observations_of(table, source),
        replace(model.kind, layout=places.with_levels(table.categories)),
        replace(study, cells=values),
        table.warnings + warnings,
        reading=reading_of(replace(table, values=values), settings),
    )


def _plan_new_maps(
    saved: Results,
    layout: Layout,
    inputs: Sequence[str | Path],
    settings: Settings,
    out_dir: Path | None,
) -> Job[Data]:
    model, matrix = saved.model, settings.inputs.matrix or saved.reading.choices.get("matrix")
    settings = replace(settings, inputs=replace(settings.inputs, matrix=matrix))
    found = find_inputs(inputs, model.kind.formats, settings, out_dir)
    if found.observations[0].volume is not None and (volume := saved.reading.choices.get("volume")):
        # The cohort's files held several maps each, so this one is no stack either.
        settings = replace(settings, inputs=replace(settings.inputs, volume=volume))
        found = find_inputs(inputs, model.kind.formats, settings, out_dir)
    renamed = named_like(found.observations, saved.cohort.ids[0], saved.cohort.sources[0])
    found = without_excluded(replace(found, observations=renamed), settings)
    study = _study_of_new(model, names_of(found.observations), settings)
    cohort = open_found(found, model.kind.formats, settings, layout)
    load, known = partial(data_of_new_maps, model, cohort, study, settings), study.covariates
    return Job(
        cohort.reading(), cohort.warnings + known.warnings, known.notes, load, cohort.require_usable
    )


@stage("Loading")
def data_of_new_maps(
    model: Model, cohort: Cohort, covariates: StudyTable, settings: Settings, work_dir: Path | None
) -> Data:
    budget = Budget.of(settings.resources)
    stack = stack_cohort(cohort, settings, work_dir, lambda n, _: needs_of_new(model, n, budget))
    observations, n_frames = observations_in(stack), frames_in(stack)
    if n_frames is None:  # a matrix may be judged against time series
        n_frames = np.full(len(observations.ids), np.nan)
    study, warnings = _in_the_models_terms(model, covariates, observations.ids)
    study, warnings = replace(study, n_frames=n_frames), stack.warnings + warnings
    return Data(stack.matrix, observations, model.kind, study, warnings, reading=stack.reading)


def adjusted_by(model: Model) -> tuple[str, ...]:
    """As --adjust would name them. A level stays a level, whatever the new values look like."""
    names = (
        t.name if t.level is None else t.name.removesuffix(CATEGORY) + CATEGORY for t in model.terms
    )
    return tuple(dict.fromkeys(names))


def _study_of_new(model: Model, observations: Names, settings: Settings) -> StudyTable:
    given, adjust = settings.design, adjusted_by(model)
    if adjust and given.covariates is None:
        names = ", ".join(dict.fromkeys(term.name for term in model.terms))
        raise UsageError(f"The model adjusts for {names}. Give --covariates with them.")
    path = given.covariates if adjust or given.person or settings.verdict.flag_if else None
    table = StudyTable.read(
        observations, DesignOptions(path, adjust, None, None, given.covariates_id, given.person)
    )
    # Those rows are often the cohort's, whom these results must not name.
    warnings = [re.sub(f"({UNUSED}):.*", r"\1.", each) for each in table.covariates.warnings]
    return replace(table, covariates=replace(table.covariates, warnings=warnings))


def _in_the_models_terms(
    model: Model, table: StudyTable, ids: list[str]
) -> tuple[Study, list[str]]:
    """And warnings. How few the new people are does not matter."""
    study, warnings = table.study(ids)[0], list(table.covariates.warnings)
    names = dict.fromkeys(term.name for term in model.terms)
    covariates = dict(zip(names, study.covariates.values(), strict=True))
    for name, values in covariates.items():
        levels = {term.level for term in model.terms if term.name == name}
        if None in levels and values.dtype.kind != "f":
            raise DataError(
                f"{table.options.covariates or 'covariates'}: {name} must hold numbers."
            )
        if None not in levels and (unknown := set(values) - levels - {""}):
            warnings.append(
                f"The model has not seen {name} {', '.join(sorted(unknown))}, "
                "so it cannot remove that effect."
            )
    return replace(study, covariates=covariates), warnings


def _unused_options(model: Model, settings: Settings, id_column: str | None) -> list[str]:
    """Warnings about the flags that the model overrules. Their files must exist all the same."""
    mask, design, places = settings.inputs.mask, settings.design, model.kind.layout
    for path in filter(None, (mask, design.covariates)):
        require_file(path)
    is_table = isinstance(places, Columns)
    unused = {
        "--mask": mask and not _is_mask_of(mask, places),
        "--id-column": id_column and not is_table,
        "--covariates": design.covariates
        and not (model.terms or design.person or settings.verdict.flag_if),
        "--adjust": set(design.adjust) - {term.name for term in model.terms},
        "--group-by": design.group_by,
        "--stratify-by": design.stratify_by,
    }
    return [f"{flag} was not used: the saved model decides it." for flag in unused if unused[flag]]


def _is_mask_of(path: Path, places: Layout | Columns) -> bool:
    if isinstance(places, Columns) or not open_image(path).space.matches(places.space):
        return False
    return np.array_equal(read_mask(path, places.space), places.mask)


@stage("Measuring against the cohort")
def measure(saved: Results, data: Data, settings: Settings) -> Results:
    cohort, new, warnings = saved.cohort, data.observations, list(data.warnings)
    new, repeated = (
        replace(new, people=data.study.people),
        np.isin(cohort.identities, new.identities),
    )
    old, own = (
        e.identities if e.numbered and e.persons == e.ids else e.persons for e in (cohort, new)
    )
    # A scan that is given again is not its own other scan.
    people = [f"/{n}" if repeated[n] else each for n, each in enumerate(old)] + own
    study = replace(data.study, groups=np.unique(people, return_inverse=True)[1], people=people)
    model = replace(saved.model, kind=data.kind)  # which knows any new levels
    rows = measure_new(model, data.matrix, study, repeated, Budget.of(settings.resources))
    if left_out := checks_left_out(model):
        warnings.append(
            f"The model was fitted by another release, so these checks were left out: "
            f"{', '.join(left_out)}. Fit the cohort again to get every check."
        )
    return Results(
        model=model,
        cohort=cohort,
        observations=new,
        rows=rows,
        origin=Origin(command=settings.command, name=dataset_name(new.sources)),
        extras=dict(study.covariates),
        warnings=warnings,
        notes=[*study.notes, *filter(None, [rows.identity]), *data.notes],
        projections=saved.projections,
        **kept_of(data),
    )
