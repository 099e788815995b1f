"""Put tables of different measures side by side, on their ids.

The first table names the observations. Each further one is matched to it as a table of covariates
would be, so one row about a person may serve all of that person's scans. Below, *left* is the table
so far, and *right* is the one that is being added.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.ledger import SKIPPED
from ours_neuro.inputs.paths import absolute_path, distinct_ids
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.people.row_matching import NoMatchError, RowMatch, match_column, match_rows
from ours_neuro.inputs.tables.measures import with_ids
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.inputs.tables.sheets import open_sheet
from ours_neuro.inputs.tables.stacking import Stacked


class _Aligned(NamedTuple):
    """Two tables that are ready to be put side by side."""

    left: Table
    right: Table
    right_rows: list[int]  # for each row of the left table, its row in the right one


def join_tables(
    stacks: Sequence[Stacked], scan_files: Collection[Path], id_heading: str | None
) -> Table:
    """Return one table with the columns of all the stacks, and the rows that all of them have.

    The exception is a scan that lacks one of its own files, such as its rh.aparc.stats. That may
    well be a failure, so the scan stays, with missing values. ``scan_files`` are the paths that
    hold one scan's measures, and ``id_heading`` is the user's --id-column.
    """
    paths = [stack.paths[0] for stack in stacks]
    prefixes = _column_prefixes(paths)
    table = stacks[0].table
    all_from_one_tool = paths[0] in scan_files

    for stack, path, prefix in zip(stacks[1:], paths[1:], prefixes[1:], strict=True):
        is_scan_file = path in scan_files
        right = _with_matching_ids(table.names, stack, id_heading, is_scan_file=is_scan_file)
        pairs = _pair_rows(table, right, path)
        note = f"{path.name} matched {len(pairs)} of {table.n_rows} observations."

        all_from_one_tool = all_from_one_tool and is_scan_file and path.suffix == paths[0].suffix
        if all_from_one_tool:
            aligned = _align_all_rows(table, right, pairs, path)
        else:
            aligned = _align_shared_rows(table, right, pairs, path)
        table = _side_by_side(aligned, prefix)
        table = replace(table, notes=[*table.notes, note])
    return table


def _column_prefixes(paths: list[Path]) -> list[str]:
    """Return the label of each file that goes before a column whose name is already taken."""
    stems = [path.stem for path in paths]
    later_stems = stems[1:]  # the columns of the first file never get a prefix
    if len(set(later_stems)) == len(later_stems):
        return stems
    return distinct_ids([absolute_path(path) for path in paths])


def _match_table(names: Names, table: Table) -> RowMatch:
    """Match the observations to the rows of a table, by its ids and any entities, such as ses."""
    keys = sorted(set().union(*table.names.entities) - {"sub", "person"})
    rows = []
    for id_, entities in zip(table.ids, table.names.entities_by_row(), strict=True):
        rows.append([id_, *(entities.get(key, "") for key in keys)])
    return match_column(names, ["id", *keys], rows, id_column=0)


def _with_matching_ids(
    names: Names, stack: Stacked, id_heading: str | None, *, is_scan_file: bool
) -> Table:
    """Return the stack's table, with ids that match at least one of the observations ``names``.

    If its ids match none, they may have been taken from the wrong column, and another is sought.
    Two tables of equally many numbered rows are joined by position.
    """
    table = stack.table
    path = stack.paths[0]
    if names.n_numbered and names.n_numbered == table.names.n_numbered:
        return table.with_warning(f"{path.name} was joined by the position of its rows.")

    match = _match_table(names, table)
    both_have_ids = not names.n_numbered and not table.names.n_numbered
    if both_have_ids and (match.n_matched or match.ambiguous):
        return table

    if id_heading or len(stack.paths) > 1 or is_scan_file or names.n_numbered:
        raise _cannot_join(names, path)
    return _with_other_id_column(names, table, path)


def _with_other_id_column(names: Names, table: Table, path: Path) -> Table:
    """Return the table of one file, with its ids from whichever column matches the observations."""
    sheet = open_sheet(path)
    rows = [cells for _, cells in sheet.rows]
    try:
        match = match_rows(names, sheet.header, rows, id_column=None, path=path, flag="--id-column")
    except NoMatchError:
        raise _cannot_join(names, path) from None
    if len(rows) != table.n_rows:  # the table was transposed, or made wide
        raise _cannot_join(names, path)

    id_column = match.id_column or 0
    heading = sheet.header[id_column]
    table = with_ids(table.without_columns([heading]), [cells[id_column] for cells in rows], path)
    return replace(table, notes=[f"{path.name} was joined on its column {heading}."])


def _cannot_join(names: Names, path: Path) -> DataError:
    """Return the error for a table that matches none of the observations."""
    return DataError(
        f"{path}: no id matches one such as {names.ids[0]}, so it cannot be joined. Check "
        "--id-column. If it holds other people, give --combine stack."
    )


def _pair_rows(left: Table, right: Table, right_path: Path) -> dict[int, int]:
    """Return the right table's row for each row of the left table that has one."""
    match = _match_table(left.names, right)
    if match.ambiguous:
        left_row, right_rows = next(iter(match.ambiguous.items()))
        right_ids = [right.names.ids[row] for row in right_rows]
        raise DataError(
            f"{right_path}: {left.ids[left_row]} has several rows ({listed(right_ids)}). "
            "Name this table first, so that each is an observation."
        )

    pairs = {}
    tiers = {}
    closest_tiers: dict[int, int] = {}
    for left_row, (right_row, rank) in enumerate(zip(match.rows, match.ranks, strict=True)):
        if right_row is not None and rank is not None:
            tier, _ = rank
            pairs[left_row] = right_row
            tiers[left_row] = tier
            closest_tiers[right_row] = min(tier, closest_tiers.get(right_row, tier))

    # Both s1 and s1_retest fit the right table's row s1, which belongs only to the closer of them.
    return {
        left_row: right_row
        for left_row, right_row in pairs.items()
        if tiers[left_row] == closest_tiers[right_row]
    }


def _align_shared_rows(
    left: Table, right: Table, pairs: dict[int, int], right_path: Path
) -> _Aligned:
    """Align two tables by dropping the rows that only one of them has: an inner join."""
    # Each paired row of the right table, with its position once the others are gone.
    new_rows = {row: position for position, row in enumerate(sorted(set(pairs.values())))}
    only_left = [row for row in range(left.n_rows) if row not in pairs]
    only_right = [row for row in range(right.n_rows) if row not in new_rows]
    dropped_ids = [left.names.ids[row] for row in only_left]
    dropped_ids += [right.names.ids[row] for row in only_right]

    left = left.without(dict.fromkeys(only_left, f"{right_path.name} has no row for it"), SKIPPED)
    right = right.without(dict.fromkeys(only_right, "an earlier table has no row for it"), SKIPPED)
    if dropped_ids:
        right = right.with_warning(
            f"These were left out, as not every table has them: {listed(dropped_ids)}."
        )
    return _Aligned(left, right, [new_rows[row] for row in pairs.values()])


def _align_all_rows(left: Table, right: Table, pairs: dict[int, int], right_path: Path) -> _Aligned:
    """Align two tables by adding empty rows for what only the other has: an outer join."""
    lacking_ids = [id_ for row, id_ in enumerate(left.ids) if row not in pairs]
    if lacking_ids:
        right = right.with_warning(f"These have no {right_path.name}: {listed(lacking_ids)}.")

    # One empty row at the end of the right table serves every scan that it lacks.
    empty_row = right.n_rows
    only_right = sorted(set(range(right.n_rows)) - set(pairs.values()))
    return _Aligned(
        left=_with_empty_rows(left, [right.names.ids[row] for row in only_right]),
        right=_with_empty_rows(right, [""]),
        right_rows=[pairs.get(row, empty_row) for row in range(left.n_rows)] + only_right,
    )


def _with_empty_rows(table: Table, ids: list[str]) -> Table:
    """Return the table with a row of missing values, and without any source, for each new id."""
    return replace(
        table,
        names=Names(table.ids + ids),
        values=np.pad(table.values, ((0, len(ids)), (0, 0)), constant_values=np.nan),
        sources=[*table.sources, *(() for _ in ids)],
    )


def _side_by_side(aligned: _Aligned, prefix: str) -> Table:
    """Return the left table with the columns of the right one added.

    A column that repeats an earlier one of the same name is kept once, and fills that one's gaps.
    If its values differ, it is named PREFIX:NAME instead.
    """
    left, right, right_rows = aligned
    columns = dict(zip(left.columns, left.values.T, strict=True))
    categories = dict(left.categories)
    for heading, values in zip(right.columns, right.values[right_rows].T, strict=True):
        name = heading
        while name in columns and not _is_same_column(columns[name], values):
            name = f"{prefix}:{name}"
        columns[name] = np.where(np.isnan(values), columns.get(name, np.nan), values)
        if heading in right.categories:
            categories[name] = right.categories[heading]

    sources = [
        [*left_sources, *right.sources[right_row]]
        for left_sources, right_row in zip(left.sources, right_rows, strict=True)
    ]
    return replace(
        left,
        columns=list(columns),
        values=np.array(list(columns.values())).reshape(-1, len(right_rows)).T,
        warnings=left.warnings + right.warnings,
        notes=left.notes + right.notes,
        categories=categories,
        sources=sources,
        ledger=left.ledger + right.ledger,
    )


def _is_same_column(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Return whether two columns are equal wherever both have a value.

    They must overlap somewhere, unless the later one is empty.
    """
    overlap = ~np.isnan(earlier) & ~np.isnan(later)
    is_comparable = overlap.any() or np.isnan(later).all()
    return bool(is_comparable and np.array_equal(earlier[overlap], later[overlap]))
