"""Judge new observations against a saved cohort: the ``apply`` command.

The new observations are read on the model's own voxels or columns, with the covariates that it
adjusted for. They are then measured as if each had been held out of every split.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.images import (
    find_inputs,
    frame_counts,
    observations_in,
    open_observations,
    stack_cohort,
    without_excluded,
)
from ours_neuro.analysis.limits import LimitSources, our_columns
from ours_neuro.analysis.steps import (
    Data,
    Job,
    classify,
    fields_from_inputs,
    require_verdict_options,
    work_folder,
    write,
)
from ours_neuro.analysis.study import StudyTable
from ours_neuro.analysis.tables import (
    columns_beside,
    limits_to_save,
    load_table,
    observations_of,
    reading_of,
)
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.apply import checks_left_out, measure_new, needs_of_new
from ours_neuro.errors import DataError, UsageError
from ours_neuro.files import require_file
from ours_neuro.inputs.formats import open_image
from ours_neuro.inputs.images.cohort import Cohort
from ours_neuro.inputs.images.discovery import named_like, names_of
from ours_neuro.inputs.images.masks import Layout, read_mask
from ours_neuro.inputs.paths import dataset_name
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX, plain_level
from ours_neuro.inputs.people.covariates import Covariates, MatchedSheet
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.reading import without_empty_rows
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.log import stage
from ours_neuro.model.fitted import Model
from ours_neuro.options import DesignOptions, Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import load_model_file, models_in
from ours_neuro.outputs.results import Observations, Origin, Outcome, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study
from ours_neuro.verdicts.rules import require_own_cohort

_PRIVACY_NOTE = (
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
    """Open a saved model and the new observations, and return the job that judges them.

    ``out_dir`` is kept out of the search for inputs, and is refused if it holds the model.
    """
    require_own_cohort(settings.verdict, new=True)
    saved = _load_cohort_results(model_path, out_dir)
    flag_warnings = _warn_of_unused_flags(saved.model, settings, id_column)

    layout = saved.model.kind.layout
    if isinstance(layout, Columns):
        paths = [Path(path).absolute() for path in inputs]
        loading = _plan_new_rows(saved, layout, paths, settings, id_column=id_column)
    else:
        loading = _plan_new_maps(saved, layout, inputs, settings, out_dir=out_dir)

    def run(out_dir: Path) -> Outcome:
        """Load the new observations, judge them, and write the outputs."""
        with work_folder(out_dir, settings) as work_dir:
            data = loading.run(work_dir)
            choices = data.reading.choices | {"model": saved.reading.choices["model"]}
            data = replace(
                data,
                reading=replace(data.reading, choices=choices),
                warnings=flag_warnings + data.warnings,
                notes=[_PRIVACY_NOTE],
                design=settings.design,
            )
            results = measure_against_cohort(saved, data, settings)
            return write(classify(results, settings.verdict), data.matrix, out_dir, settings)

    return Job(
        reading=loading.reading,
        warnings=flag_warnings + loading.warnings,
        notes=loading.notes,
        run=run,
        check=loading.check,
    )


def _load_cohort_results(path: Path, out_dir: Path | None) -> Results:
    """Return a cohort's saved results, with the model's path added to the reading's choices.

    ``path`` is a model file, or an output folder that holds exactly one.
    """
    if path.is_dir():
        path, *other_models = models_in(path)
        if other_models:
            raise UsageError(f"{path.parent} holds several models. Name one.")
    saved = load_model_file(path)

    # The file that `apply` writes holds no cohort, but points to the model that does.
    if saved.applied and saved.model.embedding.coordinates.size == 0:
        cohort_path = Path(saved.reading.choices.get("model", ""))
        if not cohort_path.is_file():
            raise UsageError(
                f"{path} is what `apply` wrote, and holds no cohort. Give the cohort's own model."
            )
        return _load_cohort_results(cohort_path, out_dir)

    if saved.model.kind.in_time:
        raise DataError(
            f"{path}: this model is of one run's frames, and cannot judge others. "
            "Use `volumes` on another run."
        )
    if out_dir and path.resolve() == names.MODEL.at(out_dir, saved.origin.prefix).resolve():
        raise UsageError(f"{out_dir} holds the cohort's own results. Give another output folder.")

    choices = saved.reading.choices | {"model": str(path.absolute())}
    return replace(saved, reading=replace(saved.reading, choices=choices))


def _warn_of_unused_flags(model: Model, settings: Settings, id_column: str | None) -> list[str]:
    """Return a warning for each flag that the model overrules. Its file must exist all the same."""
    mask = settings.inputs.mask
    design = settings.design
    layout = model.kind.layout
    for path in (mask, design.covariates):
        if path:
            require_file(path)

    uses_covariates = model.terms or design.person or settings.verdict.flag_if
    is_unused = {
        "--mask": mask and not _is_mask_of(mask, layout),
        "--id-column": id_column and not isinstance(layout, Columns),
        "--covariates": design.covariates and not uses_covariates,
        "--adjust": not set(design.adjust).issubset(_covariate_names(model)),
        "--group-by": design.group_by,
        "--stratify-by": design.stratify_by,
    }
    return [
        f"{flag} was not used: the saved model decides it." for flag in is_unused if is_unused[flag]
    ]


def _is_mask_of(path: Path, layout: Layout | Columns) -> bool:
    """Return whether the file holds exactly the layout's mask."""
    if isinstance(layout, Columns) or not open_image(path).space.matches(layout.space):
        return False
    return np.array_equal(read_mask(path, layout.space), layout.mask)


def _plan_new_rows(
    saved: Results, layout: Columns, paths: list[Path], settings: Settings, id_column: str | None
) -> Job[Data]:
    """Read the new rows of a table, and return a job that only hands them over."""
    observation = settings.table.observation or saved.reading.choices.get("observation")
    coder = Coder.like(layout.categories, replace(settings.table, observation=observation))
    table = without_empty_rows(
        load_table(paths, settings, id_column, columns=columns_to_read(layout), coder=coder)
    )

    limits = settings.verdict.limits
    asked = [*covariates_to_read(saved.model), *(limit.name for limit in limits)]
    asked += filter(None, [settings.design.person])
    own_sheets = columns_beside(table, paths, asked)
    study_table = _read_new_covariates(saved.model, table.names, settings, own_sheets)
    data = data_of_new_rows(
        saved.model, table, source=paths[0], study_table=study_table, settings=settings
    )
    data = replace(data, extras=limits_to_save(data, limits))
    require_verdict_options(data, settings)
    return Job(
        reading=data.reading,
        warnings=data.warnings,
        notes=list(data.study.notes),
        run=lambda work_dir: data,
    )


def columns_to_read(layout: Columns) -> list[str]:
    """Return the model's columns as they are to be asked of new files, without any ``KEY:``.

    A column gets that prefix where it differs between two of the cohort's files, and it may not
    differ between the new ones.
    """
    return list(dict.fromkeys(_without_key(name) for name in layout.names))


def _without_key(column: str) -> str:
    return column.rpartition(":")[2]


def data_of_new_rows(
    model: Model, table: Table, source: Path, study_table: StudyTable, settings: Settings
) -> Data:
    """Return a table's rows in the model's columns, transformed as the cohort's were."""
    layout = model.kind.layout
    assert isinstance(layout, Columns)
    values = _in_model_columns(table, layout)
    study, study_warnings = _study_in_model_terms(model, study_table, table.ids)
    return Data(
        matrix=ArrayMatrix(layout.transform(values)),
        observations=observations_of(table, source),
        kind=replace(model.kind, layout=layout.with_levels(table.categories)),
        study=replace(study, cells=values),
        warnings=table.warnings + study_warnings,
        reading=reading_of(replace(table, values=values), settings),
        design=study_table.options,
    )


def _in_model_columns(table: Table, layout: Columns) -> np.ndarray:
    """Return the values in the model's order, ``(n_rows, n_columns)``. An absent column is NaN."""
    position_of = {name: position for position, name in enumerate(table.columns)}
    padded = np.pad(table.values, ((0, 0), (0, 1)), constant_values=np.nan)
    padding = -1

    positions = []
    for name in layout.names:
        if name in position_of:
            positions.append(position_of[name])
        else:
            positions.append(position_of.get(_without_key(name), padding))
    return padded[:, positions]


def _plan_new_maps(
    saved: Results,
    layout: Layout,
    inputs: Sequence[str | Path],
    settings: Settings,
    out_dir: Path | None,
) -> Job[Data]:
    """Open the new maps as the cohort's were opened, and return the job that decodes them."""
    model = saved.model
    formats = model.kind.formats
    matrix_name = settings.inputs.matrix or saved.reading.choices.get("matrix")
    settings = replace(settings, inputs=replace(settings.inputs, matrix=matrix_name))
    discovered = find_inputs(inputs, formats, settings, out_dir)

    looks_like_a_stack = discovered.observations[0].volume is not None
    cohort_volume = saved.reading.choices.get("volume")
    if looks_like_a_stack and cohort_volume:
        # The cohort's files held several maps each, so this file is one scan too.
        settings = replace(settings, inputs=replace(settings.inputs, volume=cohort_volume))
        discovered = find_inputs(inputs, formats, settings, out_dir)

    renamed = named_like(discovered.observations, saved.cohort.ids[0], saved.cohort.sources[0])
    included = without_excluded(replace(discovered, observations=renamed), settings)
    study_table = _read_new_covariates(model, names_of(included.observations), settings)
    ours = our_columns(model.kind, settings.methods)
    LimitSources(covariates=study_table.covariates, ours=ours).require(settings.verdict.limits)
    new_maps = open_observations(included, formats, settings, saved_layout=layout)
    return Job(
        reading=new_maps.reading(),
        warnings=new_maps.warnings + study_table.covariates.warnings,
        notes=study_table.covariates.notes,
        run=partial(data_of_new_maps, model, new_maps, study_table, settings),
        check=new_maps.require_usable,
    )


@stage("Loading")
def data_of_new_maps(
    model: Model,
    new_maps: Cohort,
    study_table: StudyTable,
    settings: Settings,
    work_dir: Path | None,
) -> Data:
    """Decode maps that were opened on the model's layout, and return them with their design."""
    budget = Budget.of(settings.resources)

    def later_needs(n_rows: int, layout: Layout) -> Needs:
        return needs_of_new(model, n_rows, budget)

    stack = stack_cohort(new_maps, settings, work_dir, later_needs)
    observations = observations_in(stack)

    n_frames = frame_counts(stack)
    if n_frames is None:
        # A connectivity matrix may be judged against time series, whose model checks run lengths.
        n_frames = np.full(len(observations.ids), np.nan)

    study, study_warnings = _study_in_model_terms(model, study_table, observations.ids)
    return Data(
        matrix=stack.matrix,
        observations=observations,
        kind=model.kind,
        study=replace(study, n_frames=n_frames),
        warnings=stack.warnings + study_warnings,
        reading=stack.reading,
    )


def _covariate_names(model: Model) -> list[str]:
    """Return the covariates for which the model adjusts, each once."""
    return list(dict.fromkeys(term.name for term in model.terms))


def covariates_to_read(model: Model) -> tuple[str, ...]:
    """Return the model's covariates as ``--adjust`` would name them.

    The categorical ones are marked as such, so that they stay so whatever the new values look like.
    """
    covariates = []
    for term in model.terms:
        if term.level is None:
            covariates.append(term.name)
        else:
            covariates.append(term.name.removesuffix(CATEGORY_SUFFIX) + CATEGORY_SUFFIX)
    return tuple(dict.fromkeys(covariates))


def _read_new_covariates(
    model: Model, observations: Names, settings: Settings, own_sheets: Sequence[MatchedSheet] = ()
) -> StudyTable:
    """Read the new observations' covariates, if the model, ``--person`` or a limit needs them.

    ``own_sheets`` are the columns that a table of new rows holds beside its measures.
    """
    design = settings.design
    adjust = covariates_to_read(model)
    own_columns = Covariates(sheets=own_sheets)
    if design.covariates is None and not all(map(own_columns.heading_of, adjust)):
        needed = ", ".join(_covariate_names(model))
        raise UsageError(f"The model adjusts for {needed}. Give --covariates with them.")

    is_needed = adjust or design.person or settings.verdict.flag_if
    options = DesignOptions(
        covariates=design.covariates if is_needed else None,
        adjust=adjust,
        covariates_id=design.covariates_id,
        person=design.person,
    )
    # The table's unused rows are often those of the cohort, whom these results must not name.
    return StudyTable.read(
        observations, options, settings.verdict.limits, own_sheets, name_unused_rows=False
    )


def _study_in_model_terms(
    model: Model, table: StudyTable, ids: list[str]
) -> tuple[Study, list[str]]:
    """Return the new rows' design, with its covariates named as in the model, and warnings."""
    # The new rows are never split, so a warning that they are of few people would not apply.
    study, _ = table.study(ids)
    warnings = list(table.covariates.warnings)

    covariates = dict(zip(_covariate_names(model), study.covariates.values(), strict=True))
    for name, values in covariates.items():
        levels = {term.level for term in model.terms if term.name == name}
        is_numeric = None in levels
        if is_numeric:
            if values.dtype.kind != "f":
                source = table.options.covariates or "covariates"
                raise DataError(f"{source}: {name} must hold numbers.")
            continue

        # A new row's level may be spelt otherwise than the cohort's was, as m is beside M.
        by_plain_form = {plain_level(level): level for level in levels if level}
        respelt = [
            level if level in levels else by_plain_form.get(plain_level(level), level)
            for level in values.tolist()
        ]
        covariates[name] = np.array(respelt, str)
        unseen_levels = set(respelt) - levels - {""}
        if unseen_levels:
            warnings.append(
                f"The model has not seen {name} {', '.join(sorted(unseen_levels))}, "
                "so it cannot remove that effect."
            )
    return replace(study, covariates=covariates), warnings


@stage("Measuring against the cohort")
def measure_against_cohort(saved: Results, data: Data, settings: Settings) -> Results:
    """Return the new rows' p-values and causes under the saved model, before any threshold."""
    new = replace(data.observations, people=data.study.people)
    is_given_again = np.isin(saved.cohort.unique_names, new.unique_names)

    # A scan that is given again must not pass for another scan of its person. So the cohort's copy
    # becomes a person by itself, with a slash to keep that label apart from the real ones.
    cohort_people = [
        f"/{row}" if is_given_again[row] else person
        for row, person in enumerate(_people_across_analyses(saved.cohort))
    ]
    people = cohort_people + _people_across_analyses(new)
    _, groups = np.unique(people, return_inverse=True)
    study = replace(data.study, groups=groups, people=people)

    # The new rows' kind also knows the names of any levels that only they have.
    model = replace(saved.model, kind=data.kind)
    budget = Budget.of(settings.resources)
    rows = measure_new(model, data.matrix, study, repeated=is_given_again, budget=budget)

    warnings = list(data.warnings)
    skipped_checks = checks_left_out(model)
    if skipped_checks:
        warnings.append(
            "The model was fitted by another release, so these checks were left out: "
            f"{', '.join(skipped_checks)}. Fit the cohort again to get every check."
        )

    notes = list(study.notes)
    if rows.identity:
        notes.append(rows.identity)
    notes += data.notes

    return Results(
        model=model,
        cohort=saved.cohort,
        observations=new,
        rows=rows,
        origin=Origin(command=settings.command, name=dataset_name(new.sources)),
        extras=dict(study.covariates) | data.extras,
        warnings=warnings,
        notes=notes,
        meshes=saved.meshes,
        projections=saved.projections,
        **fields_from_inputs(data),
    )


def _people_across_analyses(observations: Observations) -> list[str]:
    """Return whose each observation is, by labels that mean the same in another analysis.

    A bare position in a stack or a table does not, so it is joined with the name of its file.
    """
    if observations.numbered and observations.persons == observations.ids:
        return observations.unique_names
    return observations.persons
