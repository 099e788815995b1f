"""Find each observation's row in a user's table, and the column that holds the table's ids.

`matching.Names` says which observations one name fits. Here every row of a table is looked up in
that way, and each observation takes the row that fits it most closely.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.delimited import MISSING
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.people.labels import spelt_in_two_ways, without_point
from ours_neuro.inputs.people.matching import RANK_BY_NUMBER, RESPELT, Names, Rank

# Any column of whole numbers shares some of them with numeric ids. Unless its heading or its
# position suggests ids, it must therefore match this share of what it could. It is a judgement.
_MIN_MATCHED_SHARE = 0.9

# So many of a column's cells are checked for decimal fractions, which no id has.
_SAMPLED_CELLS = 50
_DECIMAL_FRACTION = re.compile(r"-?\d*\.\d*[1-9]\d*")

# A column of ids repeats each of them fewer times than this, on average. It is a judgement.
_MAX_ROWS_PER_ID = 10


class NoMatchError(DataError):
    """No column of a table names the observations."""


@dataclass(frozen=True)
class RowMatch:
    """The rows of a table that belong to the observations.

    Attributes
    ----------
    rows
        For each observation, its row of the table. It is None if no row fits, or if several do.
    ranks
        For each observation, how closely its rows fit, or None if it has none.
    id_column
        The index of the column that was matched. None means that the rows were taken in order.
    ambiguous
        For each observation that several different rows fit equally well, those rows.
    """

    rows: list[int | None]
    ranks: list[Rank | None]
    id_column: int | None
    ambiguous: dict[int, list[int]]

    @property
    def n_matched(self) -> int:
        """The number of observations that have exactly one row."""
        return sum(row is not None for row in self.rows)

    @property
    def respelt(self) -> list[int]:
        """The observations whose rows spell their names with other zeros or capitals."""
        return [row for row, rank in enumerate(self.ranks) if rank and rank[0] == RESPELT]

    def rows_by_observation(self) -> list[list[int]]:
        """Return all the rows that fit each observation. There may be none, or several."""
        return [
            self.ambiguous.get(observation, []) if row is None else [row]
            for observation, row in enumerate(self.rows)
        ]


class _Merit(NamedTuple):
    """How good a column is as the column of ids. The fields are compared in their order."""

    has_labels: bool  # as opposed to the row numbers of R or pandas
    is_literal: bool  # it names most observations, and needs no other zeros to do so
    n_matched: int
    named_like_ids: bool


def match_column(
    names: Names, header: Sequence[str], rows: Sequence[Sequence[str]], id_column: int
) -> RowMatch:
    """Match the observations to a table's rows by the names in one column.

    Columns such as session and run narrow a row to some of a person's scans. Rows that are equal in
    every cell count as one.
    """
    entity_columns = _entity_columns(header, rows, id_column)
    twins = spelt_in_two_ways(cells[id_column] for cells in rows)

    # Each name is looked up once.
    rows_by_name: dict[tuple, list[int]] = defaultdict(list)
    for row, cells in enumerate(rows):
        if cells[id_column]:
            entities = ids.entities_of(entity_columns, cells)
            rows_by_name[cells[id_column], tuple(entities.items())].append(row)

    best_ranks: dict[int, Rank] = {}
    best_rows: dict[int, list[int]] = {}
    for (name, entity_items), named_rows in rows_by_name.items():
        ranks_of_name = names.find(name, dict(entity_items), as_spelt=name in twins)
        distinct_rows = _without_copies(rows, named_rows) if ranks_of_name else []
        for observation, rank in ranks_of_name.items():
            if observation not in best_ranks or rank < best_ranks[observation]:
                best_ranks[observation] = rank
                best_rows[observation] = list(distinct_rows)
            elif rank == best_ranks[observation]:
                best_rows[observation].extend(distinct_rows)

    matched_rows: list[int | None] = [None] * len(names.ids)
    ranks: list[Rank | None] = [None] * len(names.ids)
    ambiguous = {}
    for observation, fitting_rows in best_rows.items():
        ranks[observation] = best_ranks[observation]
        if len(fitting_rows) == 1:
            matched_rows[observation] = fitting_rows[0]
        else:
            ambiguous[observation] = sorted(fitting_rows)
    return RowMatch(rows=matched_rows, ranks=ranks, id_column=id_column, ambiguous=ambiguous)


def _entity_columns(
    header: Sequence[str], rows: Sequence[Sequence[str]], id_column: int
) -> dict[str, int]:
    """Return the columns that narrow a row to some of its person's scans, by their BIDS entity."""
    ids_repeat = len({cells[id_column] for cells in rows}) < len(rows)
    columns = ids.entity_columns(header, visits=ids_repeat)
    return {key: column for key, column in columns.items() if column != id_column}


def _without_copies(rows: Sequence[Sequence[str]], chosen: list[int]) -> list[int]:
    """Return the chosen rows without those that equal an earlier one in every cell."""
    if len(chosen) == 1:
        return chosen
    return sorted({tuple(rows[row]): row for row in reversed(chosen)}.values())


def match_rows(
    names: Names,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    id_column: int | None,
    path: Path,
    flag: str,
) -> RowMatch:
    """Match the observations to a table's rows, by ``id_column`` or else by the best column.

    ``path`` and ``flag`` serve the messages. They are the table's file, and the option by which the
    user names its column of ids.
    """
    if names.n_numbered:
        return _match_numbered(names, header, rows, id_column=id_column, path=path, flag=flag)
    if id_column is not None:
        match = match_column(names, header, rows, id_column)
        if not any(match.ranks):
            _require_same_visits(names, header, rows, id_column, path)
            raise NoMatchError(
                f"{path}: no row matches an observation such as {names.ids[0]}. Check {flag}."
            )
        return match

    candidates = _plausible_matches(names, header, rows)
    if not candidates:
        for column, heading in enumerate(header):
            if column == 0 or ids.named_like_ids(heading):
                _require_same_visits(names, header, rows, column, path)
        raise NoMatchError(
            f"{path}: no column matches an observation such as {names.ids[0]}. "
            + _cure_for_ids(header, rows)
        )

    top_merit = max(merit for merit, _ in candidates)
    best, *ties = (match for merit, match in candidates if merit == top_merit)
    conflicting = [match for match in ties if match.rows != best.rows]
    if conflicting:
        headings = [
            header[match.id_column or 0] or "the unnamed one" for match in (best, *conflicting)
        ]
        raise DataError(
            f"{path}: the columns {listed(headings)} match the observations equally well, but give "
            f"them different rows. Name the right one with {flag}."
        )
    if not top_merit.has_labels and not len(rows) == best.n_matched == len(names.ids):
        raise NoMatchError(
            f"{path}: only its row numbers match the observations, and {best.n_matched} of its "
            f"{len(rows)} rows do so for {len(names.ids)}. Give that column a heading such as id, "
            "if it does hold the ids."
        )
    return best


def _cure_for_ids(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return what to do about a table in which no column names the observations."""
    column = ids.id_position(header)
    if column is None:
        return "Give a participant_id or id column with these ids."
    return f"Its {header[column]} has ids such as {rows[0][column]}. Spell them as the scans' are."


def _require_same_visits(
    names: Names, header: Sequence[str], rows: Sequence[Sequence[str]], id_column: int, path: Path
) -> None:
    """Refuse a table whose people are the observations', but whose sessions or runs are not."""
    entity_columns = _entity_columns(header, rows, id_column)
    if not entity_columns:
        return
    for cells in rows:
        name = cells[id_column]
        for observation in names.closest(name)[:1]:
            for key, value in ids.entities_of(entity_columns, cells).items():
                if names.has_value(observation, name, key, value) is False:
                    column = entity_columns[key]
                    values = list(dict.fromkeys(row[column] for row in rows))
                    raise DataError(
                        f"{path}: its people match the observations, but its column "
                        f"{header[column]} does not. That has {listed(values)}, and the ids are "
                        f"such as {names.ids[observation]}. Write there what the ids have."
                    )


def _plausible_matches(
    names: Names, header: Sequence[str], rows: Sequence[Sequence[str]]
) -> list[tuple[_Merit, RowMatch]]:
    """Return the match of every column that fits the observations by more than chance.

    The columns that are headed like ids go first. No other can beat one of them that fits wholly.
    """
    flawless = _Merit(True, True, n_matched=len(names.ids), named_like_ids=True)
    candidates = []
    for are_named_like_ids in (True, False):
        for column, heading in enumerate(header):
            if ids.named_like_ids(heading) == are_named_like_ids:
                candidates += _match_if_plausible(names, header, rows, column)
        if any(merit == flawless for merit, _ in candidates):
            break
    return candidates


def _match_if_plausible(
    names: Names, header: Sequence[str], rows: Sequence[Sequence[str]], column: int
) -> list[tuple[_Merit, RowMatch]]:
    """Return a list of one column's match and its merit, or [] if it may fit only by chance."""
    cells = [row[column] for row in rows]
    named_like_ids = ids.named_like_ids(header[column])
    counts_rows = ids.counts_rows(header[column], cells)
    if not (named_like_ids or column == 0 or _could_be_ids(cells)):
        return []

    match = match_column(names, header, rows, column)
    n_matched = match.n_matched
    if named_like_ids:  # a true column of ids may well have several rows for each person
        n_matched += len(match.ambiguous)

    n_possible = min(len(rows), len(names.ids))
    is_numeric = all(without_point(cell).isdecimal() or cell.lower() in MISSING for cell in cells)
    if named_like_ids or not is_numeric:
        is_plausible = n_matched > 0
    elif match.respelt and (counts_rows or ids.id_position(header) is not None):
        is_plausible = False  # without their zeros, ids are like any count
    elif column == 0 and not counts_rows:
        is_plausible = n_matched > n_possible / 2
    else:
        is_plausible = n_matched >= _MIN_MATCHED_SHARE * n_possible

    merit = _Merit(
        has_labels=not counts_rows,
        is_literal=n_matched > n_possible / 2 and not (is_numeric and match.respelt),
        n_matched=n_matched,
        named_like_ids=named_like_ids,
    )
    return [(merit, match)] if is_plausible else []


def _could_be_ids(cells: list[str]) -> bool:
    """Return whether a column is worth matching: it is no measurement, and has many values."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    has_fractions = any(map(_DECIMAL_FRACTION.fullmatch, present[:_SAMPLED_CELLS]))
    return not has_fractions and len(set(present)) > len(cells) / _MAX_ROWS_PER_ID


def _match_numbered(
    names: Names,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    id_column: int | None,
    path: Path,
    flag: str,
) -> RowMatch:
    """Match observations that have only their numbers from 0, such as the volumes of a stack.

    Those numbers are nobody's labels, so a column of numbers is used only if it clearly counts the
    observations, from 0 or from 1. Otherwise the table must have one row for each, in their order.
    """
    n_observations = names.n_numbered
    user_chose_column = id_column is not None
    if id_column is None:
        id_column = ids.id_position(header) or 0
    heading = header[id_column]
    labels = {cells[id_column] for cells in rows}

    counts_from_one = labels == set(map(str, range(1, n_observations + 1)))
    if counts_from_one and (user_chose_column or heading.lower() in ("id", "volume", "")):
        from_one = replace(names, ids=[str(int(id_) + 1) for id_ in names.ids])
        return match_column(from_one, header, rows, id_column)

    # A column that repeats 0 and 1 is a covariate, such as sex.
    is_a_count = "0" in labels and len(labels) == len(rows)
    may_count_from_zero = labels <= set(map(str, range(n_observations)))
    if may_count_from_zero and (user_chose_column or is_a_count or heading == "id"):
        return match_column(names, header, rows, id_column)

    if len(rows) != n_observations or user_chose_column:
        ending = f", or leave out {flag}." if user_chose_column else "."
        raise DataError(
            f"{path}: the {n_observations} observations have only their numbers, from 0, and its "
            f"{len(rows)} rows do not. Give one row for each in their order, or an id column "
            f"with those numbers{ending}"
        )
    return RowMatch(
        rows=list(map(int, names.ids)),
        ranks=[RANK_BY_NUMBER] * len(names.ids),
        id_column=None,
        ambiguous={},
    )
