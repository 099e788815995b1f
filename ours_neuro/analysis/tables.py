"""Analyse tables of measures: the ``table`` command."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.limits import columns_to_save, our_columns
from ours_neuro.analysis.steps import Data, Job, analyse, require_verdict_options
from ours_neuro.analysis.study import StudyTable, read_exclusions, wanted_columns
from ours_neuro.compute.budget import MIB, Budget, Needs
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.ledger import EXCLUDED, Reading, paths_as_choice
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import MatchedSheet, columns_of_sources
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.protocol import without_acquisition_settings
from ours_neuro.inputs.tables.reading import (
    find_tables,
    read_tables,
    without_empty_rows,
    without_useless_columns,
)
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.inputs.tables.scan_files import is_scan_file
from ours_neuro.inputs.tables.sheets import heading_among
from ours_neuro.log import stage
from ours_neuro.methods.inputs import require_size
from ours_neuro.model.kinds import Kind, kind_of_table
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import Limit, Settings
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

    table = without_empty_rows(table)
    _require_enough_rows(table, paths[0].absolute())

    design = settings.design
    wanted = wanted_columns(design)
    if wanted and not design.covariates and table.n_files == 1:
        # All the columns of a table that holds its own covariates may then say who is lost.
        files, _ = find_tables(paths)
        design = replace(design, covariates=files[0], covariates_id=id_column)

    limits = settings.verdict.limits
    limited = [limit.name for limit in limits if limit.name not in table.columns]
    own_sheets = columns_beside(table, paths, [*wanted, *limited])
    study_table = StudyTable.read(table.names, design, limits, own_sheets)
    # A covariate that the table itself gives is not analysed as a measure.
    in_file = (
        study_table.covariates.sheets[0].header if settings.design.covariates and wanted else []
    )
    own_names = [name for name in wanted if not _heading_of(in_file, name)]
    table = without_covariates(table, own_names)

    data = data_of_table(table, paths[0].absolute(), settings, study_table)
    data = replace(data, extras=_unanalysed_columns(data, paths, settings, id_column))
    require_verdict_options(data, settings)
    return Job(
        reading=data.reading,
        warnings=data.warnings,
        notes=[*data.notes, *study_table.notes_before_fit()],
        run=partial(_run, data, settings),
    )


def _run(data: Data, settings: Settings, out_dir: Path) -> Outcome:
    require_output_folder(out_dir)
    return analyse(data, out_dir, settings)


def _heading_of(header: Sequence[str], name: str) -> str | None:
    return heading_among(header, name.removesuffix(CATEGORY_SUFFIX))


def without_covariates(table: Table, names: Sequence[str]) -> Table:
    """Return the table without the columns that these covariates name."""
    return table.without_columns({_heading_of(table.columns, name) or "" for name in names})


def columns_beside(table: Table, paths: Sequence[Path], names: Sequence[str]) -> list[MatchedSheet]:
    """Return the named columns of the files that a table was read from, be they numbers or text."""
    if not names:
        return []
    files, _ = find_tables(paths)
    return columns_of_sources(
        [path for path in files if not is_scan_file(path)], table.sources, names
    )


def limits_to_save(data: Data, limits: Sequence[Limit]) -> dict[str, np.ndarray]:
    """Return the columns that limits name, and that only the table's own files hold.

    They are saved beside the verdicts, since ``review`` must do without those files.
    """
    assert isinstance(data.kind.layout, Columns)
    covariates = data.study.covariate_table
    known = [*data.kind.layout.names, *data.study.covariates]
    if data.design.covariates:
        known += covariates.sheets[0].header
    return columns_to_save(
        covariates, [limit for limit in limits if not _heading_of(known, limit.name)]
    )


def _unanalysed_columns(
    data: Data, paths: Sequence[Path], settings: Settings, id_column: str | None
) -> dict[str, np.ndarray]:
    """Return the columns that ``--flag-if`` names, and that the tables hold but are not analysed.

    A measure of FreeSurfer's files or of a long table has no heading, so those are read again.
    """
    assert isinstance(data.kind.layout, Columns)
    limits = settings.verdict.limits
    extras = limits_to_save(data, limits)
    known = [*data.kind.layout.names, *data.study.covariate_table.headings]
    ours = our_columns(data.kind, settings.methods)
    missing = [
        limit.name
        for limit in limits
        if not _heading_of(known, limit.name) and limit.name not in ours
    ]

    if missing:
        full_table = load_table(paths, settings, id_column, columns=(), coder=Coder(settings.table))
        row_of_id = {id_: row for row, id_ in enumerate(full_table.ids)}
        values = full_table.values[[row_of_id[id_] for id_ in data.observations.ids]]
        for heading in filter(None, (_heading_of(full_table.columns, name) for name in missing)):
            extras[heading] = values[:, full_table.columns.index(heading)]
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


def data_of_table(table: Table, source: Path, settings: Settings, study_table: StudyTable) -> Data:
    """Return a table as the data of a cohort, without its empty rows and useless columns.

    ``source`` is the file that messages name.
    """
    table = without_empty_rows(table)
    _require_enough_rows(table, source)
    observations = observations_of(table, source)

    table = without_useless_columns(without_acquisition_settings(table), str(source))
    numeric_columns = [name for name in table.columns if name not in table.categories]
    require_applicable(settings.methods, len(observations.ids), numeric_columns)
    if table.categories and "mcd" in settings.methods.methods:
        require_size("mcd", table.values.shape)  # it takes such a table whole, however wide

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
        design=study_table.options,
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
        by_weight = np.argsort(-columns.quality.weights, kind="stable")
        names = [columns.describe(feature) for feature in columns.quality.features[by_weight]]
        notes.append(f"Quality measures lead the ranking: {listed(names)}.")
    return notes


def reading_of(table: Table, settings: Settings) -> Reading:
    """Return how the table was read, with the paths of any ``--exclude`` among its choices."""
    reading = table.reading()
    if not settings.inputs.exclude:
        return reading
    choices = reading.choices | {"exclude": paths_as_choice(settings.inputs.exclude)}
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
