"""Analyse tables of measures: the ``table`` command."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.limits import limits_on_inputs, require_limit_columns
from ours_neuro.analysis.steps import Data, Job, analyse
from ours_neuro.analysis.study import StudyTable, read_exclusions, wanted_columns
from ours_neuro.compute.budget import MIB, Budget, Needs
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.ledger import EXCLUDED, Reading
from ours_neuro.inputs.people.covariates import CATEGORY_SUFFIX
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.reading import (
    find_tables,
    read_tables,
    without_empty_rows,
    without_useless_columns,
)
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.log import stage
from ours_neuro.methods.inputs import require_size
from ours_neuro.model.kinds import Kind, kind_of_table
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import DesignOptions, Settings
from ours_neuro.outputs.results import Observations, Outcome
from ours_neuro.outputs.staging import require_output_folder
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.second_opinions import require_applicable

# Reading a file, as text and as numbers, takes roughly so many times its size in memory.
_READING_COPIES = 5
# A few of the rows' sources are enough to tell whether they are files or lines of a table.
_N_SOURCES_TRIED = 3


@stage("Loading")
def plan_table(
    paths: Sequence[Path],
    settings: Settings,
    id_column: str | None = None,
    columns: Sequence[str] = (),
) -> Job[Outcome]:
    """Read and combine the tables, and return the job that analyses them.

    ``columns`` are the names or patterns of the columns to analyse. By default all are.
    """
    table = load_table(paths, settings, id_column, columns, coder=Coder(settings.table))

    wanted = wanted_columns(settings.design)
    if wanted and not settings.design.covariates and table.n_files == 1:
        # The table may hold its own covariates, which are then not analysed as measures.
        files, _ = find_tables(paths)
        design = replace(settings.design, covariates=files[0], covariates_id=id_column)
        settings = replace(settings, design=design)
        table = table.without_columns(_covariate_columns(table, wanted))

    data = data_of_table(table, paths[0].absolute(), settings)
    data = replace(data, extras=_read_limit_columns(data, paths, settings, id_column))
    return Job(
        reading=data.reading,
        warnings=data.warnings,
        notes=[*data.notes, *data.study.notes],
        run=partial(_run, data, settings),
    )


def _run(data: Data, settings: Settings, out_dir: Path) -> Outcome:
    require_output_folder(out_dir)
    return analyse(data, out_dir, settings)


def _covariate_columns(table: Table, wanted: Sequence[str]) -> list[str]:
    """Return the table's columns that the ``wanted`` covariates name.

    A name matches in any letter case, unless some column has exactly that name.
    """
    names = [name.removesuffix(CATEGORY_SUFFIX) for name in wanted]
    in_any_case = {name.lower() for name in names if name not in table.columns}
    return [column for column in table.columns if column in names or column.lower() in in_any_case]


def _read_limit_columns(
    data: Data, paths: Sequence[Path], settings: Settings, id_column: str | None
) -> dict[str, np.ndarray]:
    """Return the columns that ``--flag-if`` names, and that the tables hold but are not analysed.

    A limit on a column that is nowhere to be found is refused.
    """
    assert isinstance(data.kind.layout, Columns)
    loaded_names = {*data.kind.layout.names, *data.study.all_covariates}
    limited_names = {limit.name for limit in limits_on_inputs(settings.verdict.limits)}
    missing_names = limited_names - loaded_names

    extras = {}
    if missing_names:
        full_table = load_table(paths, settings, id_column, columns=(), coder=Coder(settings.table))
        row_of_id = {id_: row for row, id_ in enumerate(full_table.ids)}
        values = full_table.values[[row_of_id[id_] for id_ in data.observations.ids]]
        for position, name in enumerate(full_table.columns):
            if name in missing_names:
                extras[name] = values[:, position]

    require_limit_columns(settings.verdict, [*sorted(loaded_names), *extras])
    return extras


def load_table(
    paths: Sequence[Path],
    settings: Settings,
    id_column: str | None,
    columns: Sequence[str],
    coder: Coder,
) -> Table:
    """Return the tables combined into one, without the rows that ``--exclude`` names.

    ``columns`` are as for ``plan_table``, and ``coder`` turns the levels of categories into codes.
    """
    files, passed_over = find_tables(paths)
    n_bytes = sum(path.stat().st_size for path in files if path.is_file())
    needs = Needs(data=_READING_COPIES * n_bytes)
    Budget.of(settings.resources).admit(needs, f"reading {n_bytes // MIB}M of tables")

    table = read_tables(files, id_column, columns, coder)
    reasons, warnings = read_exclusions(table.names, settings.inputs.exclude)
    table = table.without(reasons, EXCLUDED)
    return replace(
        table,
        warnings=table.warnings + warnings,
        ledger=table.ledger + passed_over,
        n_files=len(files),
    )


def data_of_table(
    table: Table, source: Path, settings: Settings, study_table: StudyTable | None = None
) -> Data:
    """Return a table as the data of a cohort, without its empty rows and useless columns.

    ``source`` is the file that messages name. Without a ``study_table``, the covariates are read
    as ``settings`` say.
    """
    table = without_empty_rows(table)
    _require_enough_rows(table, source)
    observations = observations_of(table, source)

    table = without_useless_columns(table, str(source))
    numeric_columns = [name for name in table.columns if name not in table.categories]
    require_applicable(settings.methods, len(observations.ids), numeric_columns)
    if table.categories and "mcd" in settings.methods.methods:
        require_size("mcd", table.values.shape)  # it takes such a table whole, however wide

    study_table = study_table or StudyTable.read(table.names, settings.design)
    study, study_warnings = study_table.study(table.ids)
    kind = kind_of_table(
        table, settings.table, correct_skew=settings.fit.scale == "robust", study=study
    )
    assert isinstance(kind.layout, Columns)

    return Data(
        matrix=ArrayMatrix(kind.layout.transform(table.values)),
        observations=observations,
        kind=kind,
        study=replace(study, cells=table.values),
        warnings=table.warnings + study_warnings,
        table=table.values,
        notes=table.notes + _describe_columns(kind),
        reading=reading_of(table, settings),
        design=settings.design if study_table.covariates.columns else DesignOptions(),
    )


def _require_enough_rows(table: Table, source: Path) -> None:
    """Refuse a table that has too few rows to be a cohort."""
    n_rows = len(table.ids)
    if n_rows >= MIN_OBSERVATIONS:
        return

    message = f"{source}: {n_rows} row(s) to analyse. Give at least {MIN_OBSERVATIONS}."
    if table.n_files >= MIN_OBSERVATIONS:
        message += " If each file is one observation, add --observation file."
    raise DataError(message)


def _describe_columns(kind: Kind) -> list[str]:
    """Return notes on the columns that are not treated as ordinary measures."""
    columns = kind.layout
    assert isinstance(columns, Columns)

    notes = []
    if kind.dense:
        notes.append(
            "The columns have no names and share their size, so they were taken for the "
            "vertices of one map."
        )
    if columns.quality:
        names = [columns.describe(feature) for feature in columns.quality.features]
        notes.append(f"Quality measures lead the ranking: {listed(names)}.")
    return notes


def reading_of(table: Table, settings: Settings) -> Reading:
    """Return how the table was read, with the path of any ``--exclude`` among its choices."""
    reading = table.reading()
    if not settings.inputs.exclude:
        return reading
    choices = reading.choices | {"exclude": str(settings.inputs.exclude.absolute())}
    return replace(reading, choices=choices)


def observations_of(table: Table, source: Path) -> Observations:
    """Return the id, the file and the checksum of each row.

    If every row came from a file of its own, that is its file. Otherwise ``source`` is.
    """
    n_rows = len(table.ids)
    files = [row_sources[0] for row_sources in table.sources if row_sources]
    are_distinct = len(set(files)) == n_rows
    are_row_files = are_distinct and all(Path(file).is_file() for file in files[:_N_SOURCES_TRIED])
    return Observations(
        ids=table.ids,
        sources=list(map(Path, files)) if are_row_files else [source] * n_rows,
        numbered=bool(table.names.n_numbered),
        entities=table.names.entities,
        n_numbered=table.names.n_numbered,
        checksums=table.checksums(),
    )
