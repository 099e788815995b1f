"""Analyse tables of measures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.record import of_the_inputs, require_limit_columns
from ours_neuro.analysis.steps import Data, Job, analyse
from ours_neuro.analysis.study import StudyTable, exclusions, wanted_columns
from ours_neuro.compute.budget import MIB, Budget, Needs
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.ledger import EXCLUDED, Reading
from ours_neuro.inputs.people.covariates import CATEGORY
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.reading import (
    find_tables,
    read_tables,
    without_empty_rows,
    without_useless_columns,
)
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.log import stage
from ours_neuro.model.kinds import kind_of_table
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import DesignOptions, Settings
from ours_neuro.outputs.results import Observations, Outcome
from ours_neuro.outputs.staging import require_output_folder
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.second_opinions import require_applicable

_READING_COPIES = 5  # of a file, as text and as numbers


@stage("Loading")
def plan_table(
    paths: Sequence[Path],
    settings: Settings,
    id_column: str | None = None,
    columns: Sequence[str] = (),
) -> Job[Outcome]:
    table = load_table(paths, settings, id_column, columns, Coder(settings.table))
    design = settings.design
    if (wanted := wanted_columns(design)) and not design.covariates and table.n_files == 1:
        # The table may hold its own covariates, which are then no measures.
        own = replace(design, covariates=find_tables(paths)[0][0], covariates_id=id_column)
        table = table.without_columns(
            [name for name in table.columns if _is_among(name, wanted, table)]
        )
        settings = replace(settings, design=own)
    data = data_of_table(table, paths[0].absolute(), settings)
    data = replace(data, extras=_limited_columns(data, paths, settings, id_column))
    notes = [*data.notes, *data.study.notes]
    return Job(data.reading, data.warnings, notes, partial(_run, data, settings))


def _is_among(column: str, wanted: Sequence[str], table: Table) -> bool:
    """A covariate is found in any letter case, unless a column has just its name."""
    names = [name.removesuffix(CATEGORY) for name in wanted]
    return column in names or column.lower() in {n.lower() for n in names if n not in table.columns}


def _limited_columns(
    data: Data, paths: Sequence[Path], settings: Settings, id_column: str | None
) -> dict[str, np.ndarray]:
    """Those that --flag-if names, and that are in the tables without being analysed."""
    assert isinstance(data.kind.layout, Columns)
    known, extras = {*data.kind.layout.names, *data.study.known}, {}
    if lacking := {each.name for each in of_the_inputs(settings.verdict.limits)} - known:
        whole = load_table(paths, settings, id_column, (), Coder(settings.table))
        position = {id_: row for row, id_ in enumerate(whole.ids)}
        values = whole.values[[position[id_] for id_ in data.observations.ids]]
        extras = {name: values[:, n] for n, name in enumerate(whole.columns) if name in lacking}
    require_limit_columns(settings.verdict, [*sorted(known), *extras])
    return extras


def _run(data: Data, settings: Settings, out_dir: Path) -> Outcome:
    require_output_folder(out_dir)
    return analyse(data, out_dir, settings)


def load_table(
    paths: Sequence[Path],
    settings: Settings,
    id_column: str | None,
    columns: Sequence[str],
    coder: Coder,
) -> Table:
    """The combined tables, without the rows that ``--exclude`` names."""
    paths, others = find_tables(paths)
    size = sum(path.stat().st_size for path in paths if path.is_file())
    needs = Needs(data=_READING_COPIES * size)
    Budget.of(settings.resources).admit(needs, f"reading {size // MIB}M of tables")
    table = read_tables(paths, id_column, columns, coder)
    reasons, warnings = exclusions(table.names, settings.inputs.exclude)
    table = table.without(reasons, EXCLUDED)
    return replace(
        table, warnings=table.warnings + warnings, ledger=table.ledger + others, n_files=len(paths)
    )


def data_of_table(
    table: Table, source: Path, settings: Settings, covariates: StudyTable | None = None
) -> Data:
    table = without_empty_rows(table)
    if (n_rows := len(table.ids)) < MIN_OBSERVATIONS:
        cure = " If each file is one observation, add --observation file." * (
            table.n_files >= MIN_OBSERVATIONS
        )
        raise DataError(
            f"{source}: {n_rows} row(s) to analyse. Give at least {MIN_OBSERVATIONS}.{cure}"
        )
    observations = observations_of(table, source)
    table = without_useless_columns(table, str(source))
    numeric = [name for name in table.columns if name not in table.categories]
    require_applicable(settings.methods, n_rows, numeric)
    covariates = covariates or StudyTable.read(table.names, settings.design)
    study, warnings = covariates.study(table.ids)
    kind = kind_of_table(table, settings.table, settings.fit.scale == "robust", study)
    assert isinstance(kind.layout, Columns)
    matrix = ArrayMatrix(kind.layout.transform(table.values))
    warnings = table.warnings + warnings
    study, notes = replace(study, cells=table.values), table.notes
    if kind.dense:
        notes = [
            *notes,
            "The columns have no names and share their size, so they were taken for the "
            "vertices of one map.",
        ]
    if kind.layout.quality:
        names = list(map(kind.layout.describe, kind.layout.quality.features))
        notes = [*notes, f"Quality measures lead the ranking: {listed(names)}."]
    design = settings.design if covariates.covariates.columns else DesignOptions()
    reading = reading_of(table, settings)
    return Data(
        matrix,
        observations,
        kind,
        study,
        warnings,
        table=table.values,
        notes=notes,
        reading=reading,
        design=design,
    )


def reading_of(table: Table, settings: Settings) -> Reading:
    reading, path = table.reading(), settings.inputs.exclude
    return replace(
        reading, choices=reading.choices | ({"exclude": str(path.absolute())} if path else {})
    )


def observations_of(table: Table, source: Path) -> Observations:
    """A row that has a file of its own names that one."""
    files = [Path(own[0]) for own in table.sources if own]
    has_files = len(set(files)) == len(table.ids) and all(path.is_file() for path in files[:3])
    return Observations(
        table.ids,
        files if has_files else [source] * len(table.ids),
        numbered=bool(table.names.n_numbered),
        entities=table.names.entities,
        n_numbered=table.names.n_numbered,
        versions=table.versions(),
    )
