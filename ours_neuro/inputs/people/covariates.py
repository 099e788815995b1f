"""The one table of what is known about the observations.

Its sources are sheets whose rows are matched to the observations: a file of covariates, a data
frame, or the analysed table itself. The design, the limits and the report all ask it for columns.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.delimited import MISSING
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.people.covariate_values import (
    CATEGORY_SUFFIX,
    CovariateCells,
    missing_signs,
    suggests_levels,
)
from ours_neuro.inputs.people.labels import without_point
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.people.row_matching import RowMatch, match_rows
from ours_neuro.inputs.tables.sheets import Sheet, find_column, heading_among, open_sheet
from ours_neuro.inputs.text import unguarded

# Of a wider table, such as a biobank's, only so many columns are read without being asked for.
# They serve to name subgroups and to say who is lost, and no reader would go through more.
MAX_UNASKED_COLUMNS = 250

_ID_FLAG = "--covariates-id"


@dataclass(frozen=True)
class MatchedSheet:
    """A sheet that has been read to its end, and whose rows are matched to the observations.

    Attributes
    ----------
    path, header, decimal_comma
        As in the `Sheet`.
    line_numbers, rows
        The line in the file, and the cells, of each of its rows.
    rows_by_observation
        The rows that fit each observation. There may be none, or several.
    level_headings
        The headings of the columns that are known to be categorical.
    warnings, notes
        What the user should know about how the sheet was read and matched.
    """

    path: Path
    header: list[str]
    decimal_comma: bool
    line_numbers: Sequence[int]
    rows: Sequence[list[str]]
    rows_by_observation: list[list[int]] = field(default_factory=list)
    level_headings: Collection[str] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    @classmethod
    def read(cls, sheet: Sheet, columns: Sequence[int]) -> "MatchedSheet":
        """Read these columns of a sheet. Its rows are still to be matched."""
        line_numbers = []
        rows = []
        for line, cells in sheet.rows:
            line_numbers.append(line)
            rows.append([cells[column] for column in columns])
        if not rows:
            raise DataError(f"{sheet.path}: no rows of data under a header. Check it.")

        header = [sheet.header[column] for column in columns]
        return cls(
            sheet.path,
            header,
            sheet.decimal_comma,
            line_numbers=line_numbers,
            rows=rows,
            warnings=sheet.warnings,
        )

    def matched(self, rows_by_observation: list[list[int]], *warnings: str) -> "MatchedSheet":
        """Return the sheet with these rows for the observations, and with further warnings."""
        return replace(
            self, rows_by_observation=rows_by_observation, warnings=[*self.warnings, *warnings]
        )

    def with_note(self, note: str) -> "MatchedSheet":
        return replace(self, notes=[*self.notes, note])

    def find_match(self, observations: Names, id_heading: str | None = None) -> RowMatch:
        """Match the rows by their names, in the column ``id_heading`` or else in the best one."""
        id_column = find_column(self.path, self.header, id_heading) if id_heading else None
        return match_rows(
            observations, self.header, self.rows, id_column=id_column, path=self.path, flag=_ID_FLAG
        )

    def is_a_guess(self, match: RowMatch) -> bool:
        """Return whether the matched column may just count the rows, by its heading and cells."""
        if match.id_column is None or ids.may_hold_labels(self.header[match.id_column]):
            return False
        return ids.counts_rows("", self._cells_at(match.id_column))

    def with_match(
        self, match: RowMatch, observations: Names, name_unused_rows: bool = True
    ) -> "MatchedSheet":
        """Return the sheet with these rows for the observations, and with an account of them."""
        file_name = self.path.name
        rows_by_observation = match.rows_by_observation()
        if match.id_column is None:
            return self.matched(
                rows_by_observation,
                f"{file_name} names no observation, so its {len(self.rows)} rows were matched by "
                "their position. Check that they are in the same order.",
            )

        heading = self.header[match.id_column]
        labels = [cells[match.id_column] for cells in self.rows]
        first_rows = {
            id_: rows[0]
            for id_, rows in zip(observations.ids, rows_by_observation, strict=True)
            if rows
        }
        account = (
            f"{file_name}: the column {heading or 'without a heading'} matched {len(first_rows)} "
            f"of {len(observations.ids)} observations"
        )
        # An example shows how numbers were read, such as whether they count from 0 or from 1.
        is_a_guess = self.is_a_guess(match)
        if observations.n_numbered or match.respelt or is_a_guess:
            id_ = observations.ids[match.respelt[0]] if match.respelt else next(iter(first_rows))
            how = " by their numbers" if observations.n_numbered else ""
            account += f"{how}, with {labels[first_rows[id_]]} for observation {id_}"

        warnings = []
        unmatched = [id_ for id_ in observations.ids if id_ not in first_rows]
        if unmatched:
            warnings.append(f"{file_name} has no row for {listed(unmatched)}.")
        unused_rows = sorted(set(range(len(self.rows))).difference(*rows_by_observation))
        if unused_rows:
            unused_labels = list(dict.fromkeys(labels[row] for row in unused_rows))
            named = f": {listed(unused_labels)}" if name_unused_rows else ""
            warnings.append(f"{file_name} has rows that match no observation{named}.")

        if is_a_guess:
            warning = f"{account}. Check that it holds their ids, and does not just count the rows."
            return self.matched(rows_by_observation, warning, *warnings)
        return self.matched(rows_by_observation, *warnings).with_note(f"{account}.")

    def one_cell_each(self, heading: str, observation_ids: Sequence[str]) -> CovariateCells:
        """Return each observation's cell in a column.

        An observation may have several rows, as a person has for their events in REDCap, if the
        cells that are not missing agree.
        """
        cells = []
        for id_, rows_by_cell in zip(observation_ids, self._filled_cells(heading), strict=True):
            if len({without_point(cell) for cell in rows_by_cell}) > 1:
                first, second, *_ = sorted(self.line_numbers[row] for row in rows_by_cell.values())
                raise DataError(
                    f"{self.path}: {id_} has two rows (lines {first} and {second}) that differ in "
                    f"{heading}. Give one row for each scan, or name the session or run of each."
                )
            cells.append(next(iter(rows_by_cell), ""))
        return self.as_cells(heading, cells, observation_ids)

    def every_cell(
        self, heading: str, observation_ids: Sequence[str]
    ) -> tuple[CovariateCells, np.ndarray]:
        """Return a column's cells from all the rows of each observation, and whose each one is.

        An observation that has no value gets one empty cell.
        """
        cells = []
        owners = []
        for observation, rows_by_cell in enumerate(self._filled_cells(heading)):
            for cell in rows_by_cell or [""]:
                cells.append(cell)
                owners.append(observation)
        owner_ids = [observation_ids[owner] for owner in owners]
        return self.as_cells(heading, cells, owner_ids), np.array(owners, int)

    def as_cells(self, heading: str, cells: list[str], owner_ids: Sequence[str]) -> CovariateCells:
        """Return some cells of a column, with the observation or the name that each is about."""
        holds_levels = heading in self.level_headings
        return CovariateCells(
            self.path,
            heading,
            cells,
            owner_ids,
            decimal_comma=self.decimal_comma,
            holds_levels=holds_levels,
        )

    def column(self, heading: str) -> list[str]:
        """Return a column's cell in each row of the sheet, with "" for a missing one."""
        first, *repeats = (
            self._cells_at(column) for column, name in enumerate(self.header) if name == heading
        )
        if any(cells != first for cells in repeats):
            raise DataError(f"{self.path}: the column {heading} appears twice. Rename one.")
        signs = missing_signs(first)
        return ["" if cell.lower() in signs else cell for cell in first]

    def _cells_at(self, column: int) -> list[str]:
        return [unguarded(row[column]) for row in self.rows]

    def _filled_cells(self, heading: str) -> list[dict[str, int]]:
        """Return each observation's cells in a column that are not missing, each with its row."""
        cells = self.column(heading)
        return [
            {cells[row]: row for row in rows if cells[row]} for rows in self.rows_by_observation
        ]


@dataclass(frozen=True)
class Covariates:
    """What is known about the observations, by the name of a column.

    Attributes
    ----------
    ids
        The observations.
    sheets
        The sources. A name means the column of the first sheet that has it, in any letter case.
    wanted
        The columns that the design uses. A fault in one is an error, and a doubt gets a warning.
    problem
        Why a table that nothing depended on could not be read, or "".
    """

    ids: Sequence[str] = ()
    sheets: Sequence[MatchedSheet] = ()
    wanted: Sequence[str] = ()
    problem: str = ""

    @property
    def headings(self) -> list[str]:
        return [heading for sheet in self.sheets for heading in sheet.header if heading]

    @property
    def notes(self) -> list[str]:
        return [note for sheet in self.sheets for note in sheet.notes]

    @cached_property
    def warnings(self) -> list[str]:
        """What the user should know of the match and of the wanted columns. It reads the latter."""
        warnings = [f"Not used: {self.problem}"] if self.problem else []
        for sheet in self.sheets:
            warnings += sheet.warnings
        for name in self.wanted:
            warnings += self._read(name)[1]
        return list(dict.fromkeys(warnings))

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The wanted columns by their names, and then the others that can be read.

        Each has the shape (n_rows,), and is as `CovariateCells.as_covariate` gives it.
        """
        columns = {name: self._read(name)[0] for name in self.wanted}
        used_headings = {self._locate(name)[1] for name in self.wanted}
        for heading in dict.fromkeys(self.headings):
            if heading not in used_headings:
                with suppress(DataError):
                    columns[heading] = self._read(heading)[0]
        return columns

    def by_plain_name(self) -> dict[str, np.ndarray]:
        """Return `columns` without any ``:category`` in their names."""
        return {name.removesuffix(CATEGORY_SUFFIX): values for name, values in self.columns.items()}

    def heading_of(self, name: str) -> str | None:
        """Return the heading that a name means, or None if no sheet has it."""
        return heading_among(list(dict.fromkeys(self.headings)), name.removesuffix(CATEGORY_SUFFIX))

    def every_cell(self, name: str) -> tuple[CovariateCells, np.ndarray]:
        """Return a column as `MatchedSheet.every_cell` does."""
        sheet, heading = self._locate(name)
        return sheet.every_cell(heading, self.ids)

    def take(self, rows: Sequence[int]) -> "Covariates":
        """Return what is known about only these observations."""
        if not self.sheets or list(rows) == list(range(len(self.ids))):
            return self
        sheets = [
            sheet.matched([sheet.rows_by_observation[row] for row in rows]) for sheet in self.sheets
        ]
        return replace(self, ids=[self.ids[row] for row in rows], sheets=sheets)

    def _locate(self, name: str) -> tuple[MatchedSheet, str]:
        """Return the sheet and the heading that a name means, or raise an error that lists all."""
        headings = list(dict.fromkeys(self.headings))
        column = find_column(self.sheets[0].path, headings, name.removesuffix(CATEGORY_SUFFIX))
        heading = headings[column]
        return next(sheet for sheet in self.sheets if heading in sheet.header), heading

    def _read(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Return a covariate's values, of shape (n_rows,), and the warnings about them."""
        sheet, heading = self._locate(name)
        cells = sheet.one_cell_each(heading, self.ids)
        values, warnings = cells.as_covariate(name)
        # An observation without any row has been named in an earlier warning.
        lacking = [
            id_
            for id_, cell, rows in zip(
                self.ids, cells.cells, sheet.rows_by_observation, strict=True
            )
            if rows and not cell
        ]
        if lacking:
            warnings.append(f"{heading} is missing for {listed(lacking)}.")
        return values, warnings


def read_covariates(
    path: Path,
    observations: Names,
    wanted: Sequence[str],
    id_column: str | None = None,
    *,
    limited: Sequence[str] = (),
    name_unused_rows: bool = True,
) -> Covariates:
    """Return what a file says about the observations.

    Parameters
    ----------
    path
        The table. A BIDS participants.tsv is completed by the sessions.tsv files that belong to it.
    observations
        The names to which its rows are matched.
    wanted, limited
        The columns that the design uses, and those that limits name and the table may lack.
    id_column
        The heading of the ids. Without it, the column that matches the most observations has them.
    name_unused_rows
        Whether a warning may give the ids of the rows that match no observation.
    """
    asked = [*wanted, *limited, *filter(None, [id_column])]
    sheet = _open_with_sessions(path, asked)
    table = with_note_on_width(
        MatchedSheet.read(sheet, columns_worth_reading(sheet.header, asked)), len(sheet.header)
    )
    match = table.find_match(observations, id_column)
    return Covariates(
        observations.ids, [table.with_match(match, observations, name_unused_rows)], wanted
    )


def columns_named(header: Sequence[str], names: Iterable[str]) -> list[int]:
    """Return the indices of the columns that any of these names may mean."""
    headings = {name.removesuffix(CATEGORY_SUFFIX).lower() for name in names}
    return [column for column, heading in enumerate(header) if heading.lower() in headings]


def columns_worth_reading(header: Sequence[str], asked: Iterable[str]) -> list[int]:
    """Return the indices of the columns that were asked for, and of the first of the others.

    Among the others, those that may name people, visits or sites go first.
    """
    visit_columns = set(ids.entity_columns(header, visits=True).values())
    by_use = sorted(
        range(len(header)),
        key=lambda column: not (column in visit_columns or suggests_levels(header[column])),
    )
    naming_columns = {0, ids.id_position(header) or 0, *visit_columns} if header else set()
    return sorted({*naming_columns, *by_use[:MAX_UNASKED_COLUMNS], *columns_named(header, asked)})


def with_note_on_width(sheet: MatchedSheet, n_columns: int) -> MatchedSheet:
    """Return the sheet with a note if it holds only some of its table's ``n_columns``."""
    if len(sheet.header) == n_columns:
        return sheet
    return sheet.with_note(
        f"Of the {n_columns:,} columns of {sheet.path.name}, {len(sheet.header)} were read: the "
        "first, and those that were asked for or may name people, visits or sites."
    )


def columns_of_sources(
    paths: Iterable[Path], sources: Sequence[Sequence[str]], names: Collection[str]
) -> list[MatchedSheet]:
    """Return a sheet for each of these names that heads a column of the analysed tables.

    ``sources`` are the ledger's sources of each observation. They give its very lines, so no id is
    matched again.
    """
    sheets = [open_sheet(path) for path in paths] if names else []
    headings = list(dict.fromkeys(chain.from_iterable(sheet.header for sheet in sheets)))
    tables = [
        MatchedSheet.read(sheet, columns_named(sheet.header, names))
        for sheet in sheets
        if columns_named(sheet.header, names)
    ]
    return [
        _column_of_tables(tables, headings[column], sources)
        for column in columns_named(headings, names)
    ]


def _column_of_tables(
    tables: Sequence[MatchedSheet], heading: str, sources: Sequence[Sequence[str]]
) -> MatchedSheet:
    """Return a sheet of one column, with the rows of all the tables that have it."""
    tables = [table for table in tables if heading in table.header]
    line_numbers: list[int] = []
    rows: list[list[str]] = []
    rows_by_source: dict[str, list[int]] = {}
    for table in tables:
        file = str(table.path.absolute())
        for line, cell in zip(table.line_numbers, table.column(heading), strict=True):
            for source in (file, f"{file}:{line}"):
                rows_by_source.setdefault(source, []).append(len(rows))
            line_numbers.append(line)
            rows.append([cell])

    rows_by_observation = [
        list(chain.from_iterable(rows_by_source.get(source, ()) for source in row_sources))
        for row_sources in sources
    ]
    return MatchedSheet(
        path=tables[0].path,
        header=[heading],
        decimal_comma=any(table.decimal_comma for table in tables),
        line_numbers=line_numbers,
        rows=rows,
        rows_by_observation=rows_by_observation,
    )


def session_tables(path: Path) -> list[Path]:
    """Return the sessions.tsv files that go with a participants.tsv, or none for any other file.

    BIDS keeps in them whatever varies between a person's sessions.
    """
    if path.name != "participants.tsv":
        return []
    return sorted(path.parent.glob("sub-*/sub-*_sessions.tsv"))


def _open_with_sessions(path: Path, wanted: Sequence[str]) -> Sheet:
    """Open a table of covariates, and merge BIDS's tables of sessions into it if they are needed.

    They are needed if they hold a wanted column, or if the participants.tsv does not exist. The
    merged sheet has a row for each session, which also holds the person's values.
    """
    session_paths = session_tables(path)
    if not session_paths:
        return open_sheet(path)

    has_participants = path.exists()
    sheet = open_sheet(path if has_participants else session_paths[0])
    sheet_records = [dict(zip(sheet.header, cells, strict=True)) for _, cells in sheet.rows]
    people = {}
    if has_participants:
        people = {record.get("participant_id"): record for record in sheet_records}

    sessions = []
    session_headings: set[str] = set()
    for session_path in session_paths:
        session_sheet = open_sheet(session_path)
        session_headings.update(session_sheet.header)
        person = session_path.parent.name
        for _, cells in session_sheet.rows:
            values = _present_values(session_sheet.header, cells)
            sessions.append(people.get(person, {}) | values | {"participant_id": person})

    if has_participants and not columns_named(sorted(session_headings), wanted):
        return open_sheet(path)  # afresh, since a sheet's rows can be read only once

    # A person who has no table of sessions keeps their row of participants.tsv.
    with_sessions = {record["participant_id"] for record in sessions}
    records = sessions + [record for id_, record in people.items() if id_ not in with_sessions]
    return _with_records(replace(sheet, path=path), records)


def _present_values(header: list[str], cells: list[str]) -> dict[str, str]:
    """Return the cells of a row that are not missing, by their headings."""
    return {
        heading: cell
        for heading, cell in zip(header, cells, strict=True)
        if cell.lower() not in MISSING
    }


def _with_records(sheet: Sheet, records: list[dict[str, str]]) -> Sheet:
    """Return the sheet with these records as its rows, under every heading that any of them has."""
    header = list(dict.fromkeys(chain.from_iterable(records)))
    rows = []
    for record in records:
        rows.append([record.get(heading, "") for heading in header])
    return replace(sheet, header=header, rows=enumerate(rows, start=2))  # line 1 is the header
