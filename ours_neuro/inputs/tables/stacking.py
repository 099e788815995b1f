"""Put tables of the same measures one below the other.

Tables with the same columns and different ids are simply stacked. If their ids recur, they may be
sessions or sites, which are stacked too once their ids are told apart. Or they may be other
measures of the same scans, such as the two hemispheres, which are left for `joining`.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.engine.columns import column_medians
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.paths import differing_words
from ours_neuro.inputs.people.labels import entities_of_person, looks_like_a_visit
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.rows import Table

# Two tables have the same measures if both have this share of all their columns. It is a judgement
# that allows for a few columns that one version of a tool lacks.
_MIN_SHARED_COLUMNS = 0.8

# Tables of the same measures are joined only if they share at least this many ids. It is a
# judgement.
_MIN_SHARED_IDS = 3

# Two columns may hold the same quantity if their typical sizes differ by at most this share. It is
# a judgement.
_SIZE_TOLERANCE = 0.3

# What is said of one file may be said of a thousand more, so only this many of the later files'
# warnings are kept.
_MAX_LATER_WARNINGS = 5

_HEMISPHERE = re.compile(r"(?i)(hemi-)?([lr]h?|left|right)")


@dataclass(frozen=True)
class Stacked:
    """One table, with the files that were stacked to make it."""

    paths: list[Path]
    table: Table


@dataclass
class _GrowingStack:
    """Tables of the same measures for different observations, as they are being collected.

    Attributes
    ----------
    tables
        The tables so far, by their files.
    ids
        The ids in any of them.
    columns
        The columns of the widest of them.
    """

    tables: dict[Path, Table] = field(default_factory=dict)
    ids: set[str] = field(default_factory=set)
    columns: list[str] = field(default_factory=list)

    @property
    def first_path(self) -> Path:
        return next(iter(self.tables))

    def has_measures_of(self, path: Path, table: Table, *, is_scan_file: bool) -> bool:
        """Return whether a file's table holds the same measures as this stack."""
        # A scan's file that was cut short has few of the columns, but still has the same name.
        if is_scan_file and path.name == self.first_path.name:
            return True
        return have_same_measures(self.columns, table.columns)

    def add(self, path: Path, table: Table) -> None:
        """Add a table, whose ids must be new to the stack."""
        self.tables[path] = table
        self.ids.update(table.ids)
        self.columns = max(self.columns, table.columns, key=len)


def have_same_measures(columns: Sequence[str], other_columns: Sequence[str]) -> bool:
    """Return whether two tables have nearly the same columns, in any order."""
    first = set(columns)
    second = set(other_columns)
    return len(first & second) >= _MIN_SHARED_COLUMNS * len(first | second)


def stack_tables(
    tables: Mapping[Path, Table], scan_files: Collection[Path], combine: str | None
) -> list[Stacked]:
    """Stack the tables that belong below each other, and return the stacks that are left to join.

    ``scan_files`` are those of the paths that hold one scan's measures. ``combine`` is the user's
    choice of "stack" or "join", or None to let the files decide.
    """
    if combine == "stack":
        return [_stack(_with_distinct_ids(dict(tables)))]

    results = []
    for stacks in _sort_into_stacks(tables, scan_files, combine):
        is_undecided = len(stacks) > 1 and not combine
        if is_undecided and _are_sessions_or_sites(stacks):
            paths = set(chain.from_iterable(stack.tables for stack in stacks))
            in_order = {path: table for path, table in tables.items() if path in paths}
            results.append(_stack(_with_distinct_ids(in_order)))
            continue

        to_join = [_stack(stack.tables) for stack in stacks]
        if is_undecided and stacks[0].first_path not in scan_files:
            to_join[-1] = _warn_if_doubtful(to_join)
        results += to_join
    return results


def _sort_into_stacks(
    tables: Mapping[Path, Table], scan_files: Collection[Path], combine: str | None
) -> list[list[_GrowingStack]]:
    """Return a list of stacks for each set of measures.

    A table goes on the first stack of its measures that has none of its ids. So a set of measures
    has several stacks only if ids recur.
    """
    stacks_by_measures: list[list[_GrowingStack]] = []
    for path, table in tables.items():
        stacks = None
        for candidates in stacks_by_measures:
            if candidates[0].has_measures_of(path, table, is_scan_file=path in scan_files):
                stacks = candidates
                break
        # Even with --combine join, files of one row have to be stacked first.
        if stacks is None or (combine == "join" and table.n_rows > 1):
            stacks = []
            stacks_by_measures.append(stacks)

        stack = next((stack for stack in stacks if stack.ids.isdisjoint(table.ids)), None)
        if stack is None:
            stack = _GrowingStack()
            stacks.append(stack)
        stack.add(path, table)
    return stacks_by_measures


def _are_sessions_or_sites(stacks: list[_GrowingStack]) -> bool:
    """Return whether stacks whose ids recur hold further scans, not further measures of the same.

    They do if they share too few ids to be joined, if their numbered rows do not correspond, or if
    their paths differ by a visit's name or by a number.
    """
    n_shared_ids = len(set.intersection(*(stack.ids for stack in stacks)))
    if n_shared_ids < max(_MIN_SHARED_IDS, len(stacks[0].ids) / 2):
        return True

    tables = chain.from_iterable(stack.tables.values() for stack in stacks)
    if len({table.names.n_numbered for table in tables}) > 1:
        return True

    labels = differing_words([stack.first_path for stack in stacks])
    return all(map(looks_like_a_visit, labels)) or all(map(str.isdecimal, labels))


def _warn_if_doubtful(stacks: list[Stacked]) -> Stacked:
    """Return the last of some stacks to be joined, with a warning if they might be sessions.

    They might if their columns are of about the same size, and their names are not the two sides.
    """
    last = stacks[-1]
    first_sizes = _typical_sizes(stacks[0].table)
    last_sizes = _typical_sizes(last.table)
    is_same_size = [
        np.isclose(first_sizes[name], last_sizes[name], rtol=_SIZE_TOLERANCE)
        for name in first_sizes.keys() & last_sizes.keys()
    ]
    if not is_same_size or np.mean(is_same_size) < 0.5:
        return last

    labels = differing_words([stack.paths[0] for stack in stacks])
    if all(map(_HEMISPHERE.fullmatch, labels)):
        return last
    warning = (
        f"{listed(labels)} have the same ids and columns, and were joined side by "
        "side. If they are sessions or sites, give --combine stack; if not, --combine join."
    )
    return replace(last, table=last.table.with_warning(warning))


def _typical_sizes(table: Table) -> dict[str, float]:
    """Return the median absolute value of each column, by its name."""
    return dict(zip(table.columns, column_medians(np.abs(table.values)), strict=True))


def _with_distinct_ids(tables: dict[Path, Table]) -> dict[Path, Table]:
    """Return the tables with the ids that recur told apart by what differs between their paths.

    If that is the name of a visit, it follows the id and becomes the row's session, so that the
    rows stay one person's. Anything else, such as a site, leads the id as a folder would. If most
    ids recur, or if they are only row numbers, all of them are changed alike.
    """
    id_counts = Counter(chain.from_iterable(table.ids for table in tables.values()))
    if len(tables) == 1 or max(id_counts.values()) == 1:
        return tables
    most_ids_recur = 2 * sum(n_uses > 1 for n_uses in id_counts.values()) > len(id_counts)

    renamed = {}
    for (path, table), label in zip(tables.items(), differing_words(list(tables)), strict=True):
        visit = _visit_in(label)
        changes_all_ids = most_ids_recur or table.names.n_numbered
        ids = []
        entities = []
        for id_, row_entities in zip(table.ids, table.names.entities_by_row(), strict=True):
            if id_counts[id_] == 1 and not changes_all_ids:
                ids.append(id_)
            elif visit:
                ids.append(label if id_ in label else f"{id_}_{label}")
                session = {"ses": visit.removeprefix("ses-")}
                row_entities = entities_of_person(id_) | session | dict(row_entities)
            elif table.n_rows == 1 and len(id_counts) == 1:
                ids.append(label)  # the id is the same in every file, and so says nothing
            else:
                ids.append(f"{label}/{id_}")
            entities.append(row_entities)
        renamed[path] = replace(table, names=Names(ids, entities=entities))
    return renamed


def _visit_in(label: str) -> str:
    """Return the part of a file's label that names a visit, or "". A bare number is one too."""
    for word in re.split("[/_]", label):
        if looks_like_a_visit(word):
            return word
    return label if label.isdecimal() else ""


def _stack(tables_by_path: Mapping[Path, Table]) -> Stacked:
    """Put the tables one below the other. A column that a table lacks is missing in its rows."""
    paths = list(tables_by_path)
    tables = list(tables_by_path.values())
    if len(tables) == 1:
        return Stacked(paths, tables[0])

    n_tables_by_column = Counter(chain.from_iterable(table.columns for table in tables))
    positions = {name: position for position, name in enumerate(n_tables_by_column)}
    blocks = []
    for table in tables:
        block = np.full((table.n_rows, len(positions)), np.nan)
        block[:, [positions[name] for name in table.columns]] = table.values
        blocks.append(block)

    ids = list(chain.from_iterable(table.ids for table in tables))
    repeated = [id_ for id_, n_uses in Counter(ids).items() if n_uses > 1]
    if repeated:
        raise DataError(f"{paths[0]}: several files give {listed(repeated)}. Keep one of each.")
    entities = list(chain.from_iterable(table.names.entities_by_row() for table in tables))

    warnings = _merge_warnings(tables) + _warn_of_gaps(tables_by_path, n_tables_by_column)
    note = f"{len(tables)} files with the measures of {paths[0].name} were stacked."
    stacked_table = Table(
        names=Names(ids, entities=entities),
        columns=list(positions),
        values=np.vstack(blocks),
        warnings=list(dict.fromkeys(warnings)),
        notes=[*tables[0].notes, note],
        categories=dict(chain.from_iterable(table.categories.items() for table in tables)),
        sources=list(chain.from_iterable(table.sources for table in tables)),
    )
    return Stacked(paths, stacked_table)


def _merge_warnings(tables: list[Table]) -> list[str]:
    """Return the first table's warnings, and the first few new ones of the others.

    A warning about a file's own cells is always kept.
    """
    first, *others = tables
    later_warnings = dict.fromkeys(chain.from_iterable(table.warnings for table in others))
    new_warnings = [warning for warning in later_warnings if warning not in first.warnings]
    about_cells = set(chain.from_iterable(table.cell_warnings for table in others))
    return first.warnings + [
        warning
        for position, warning in enumerate(new_warnings)
        if position < _MAX_LATER_WARNINGS or warning in about_cells
    ]


def _warn_of_gaps(tables: Mapping[Path, Table], n_tables_by_column: Counter[str]) -> list[str]:
    """Return warnings about columns that few tables have, and tables that lack a usual column."""
    warnings = []
    rare = [name for name, n_tables in n_tables_by_column.items() if 2 * n_tables <= len(tables)]
    if rare:
        highest_count = max(n_tables_by_column[name] for name in rare)
        warnings.append(
            f"Only {highest_count} or fewer of {len(tables)} files have these columns: "
            f"{listed(rare)}."
        )

    usual = n_tables_by_column.keys() - set(rare)
    incomplete = [
        table.ids[0] if table.n_rows == 1 else path.name
        for path, table in tables.items()
        if not usual <= set(table.columns)
    ]
    if incomplete:
        warnings.append(
            f"These are incomplete, and lack columns that most files have: {listed(incomplete)}."
        )
    return warnings
