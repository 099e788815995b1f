"""Read a table of covariates, and put its columns in the order of the observations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.delimited import MISSING
from ours_neuro.inputs.people.ids import counts_rows
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.people.row_matching import match_rows
from ours_neuro.inputs.tables.sheets import Sheet, missing_codes, open_sheet

# After a covariate's name, this asks for its values to be taken as levels even if they are numbers.
CATEGORY_SUFFIX = ":category"

# The words of the warning about spare rows. `apply` finds it by them, to take the names out.
UNUSED_ROWS_PHRASE = "has rows that match no observation"

_ID_FLAG = "--covariates-id"

# The names of covariates whose numbers are only codes for levels, such as site or scanner_id.
_CATEGORICAL_NAME = re.compile(
    r"(^|[^a-z])(site|scanner|batch|cent(re|er)|group)(id)?($|[^a-z])", re.I
)


@dataclass(frozen=True)
class Covariates:
    """What a table says about the observations.

    Attributes
    ----------
    columns
        An array of shape (n_rows,) for each covariate. It holds floats, with NaN for a missing
        value, or the levels of a categorical covariate as text, with "" for a missing value.
    warnings, notes
        What the user should know about how the table was read and matched.
    """

    columns: dict[str, np.ndarray]
    warnings: list[str]
    notes: list[str]


def read_covariates(
    path: Path, observations: Names, wanted: Sequence[str], id_column: str | None = None
) -> Covariates:
    """Return the covariates in a file, as `covariates_in` describes them.

    A BIDS participants.tsv is completed by the sessions.tsv files that belong to it.
    """
    sheet = _open_with_sessions(path, wanted)
    return covariates_in(sheet, observations, wanted, id_column)


def covariates_in(
    sheet: Sheet, observations: Names, wanted: Sequence[str], id_column: str | None = None
) -> Covariates:
    """Return the ``wanted`` columns in the observations' order, then the others that can be read.

    A column is categorical if it holds text, is named like a site, or is asked for as
    ``name:category``. A fault in a wanted column is an error, and any other faulty column is left
    out. Without ``id_column``, the column that matches the most observations holds the ids.
    """
    table = _MatchedSheet.match(sheet, observations, id_column)
    warnings, notes = table.describe_match()
    ids = observations.ids

    columns = {}
    for name in wanted:
        heading = name.removesuffix(CATEGORY_SUFFIX)
        cells = table.cells_by_observation(sheet.column(heading))
        columns[name], codes = _parse_column(sheet, name, cells, ids)
        if codes:
            warnings.append(
                f"In {heading}, {listed(codes)} was taken as a code for a missing value."
            )
        # An observation without any row has been named in an earlier warning.
        lacking = [
            id_
            for id_, cell, rows in zip(ids, cells, table.rows_by_observation, strict=True)
            if rows and not cell
        ]
        if lacking:
            warnings.append(f"{heading} is missing for {listed(lacking)}.")

    for column, name in enumerate(sheet.header):
        if name and name not in columns:
            with suppress(DataError):
                cells = table.cells_by_observation(column)
                columns[name], _ = _parse_column(sheet, name, cells, ids)
    return Covariates(columns, sheet.warnings + warnings, notes)


@dataclass(frozen=True)
class _MatchedSheet:
    """A sheet that has been read to its end, and whose rows are matched to the observations.

    Attributes
    ----------
    sheet
        The sheet, for its path and its header.
    line_numbers, rows
        The line in the file, and the cells, of each of its rows.
    observations
        The names of the observations.
    id_column
        The index of the column that was matched, or None if the rows were taken in order.
    rows_by_observation
        The rows that fit each observation. There may be none, or several.
    """

    sheet: Sheet
    line_numbers: Sequence[int]
    rows: Sequence[list[str]]
    observations: Names
    id_column: int | None
    rows_by_observation: list[list[int]]

    @classmethod
    def match(cls, sheet: Sheet, observations: Names, id_heading: str | None) -> "_MatchedSheet":
        """Read the sheet's rows and match them. It is an error if none fits any observation."""
        line_numbers, rows = zip(*sheet.rows, strict=True)
        id_column = sheet.column(id_heading) if id_heading else None
        match = match_rows(
            observations, sheet.header, rows, id_column=id_column, path=sheet.path, flag=_ID_FLAG
        )
        if not match.n_matched and not match.ambiguous:
            raise DataError(
                f"{sheet.path}: no row matches an observation such as {observations.ids[0]}. "
                f"Check {_ID_FLAG}."
            )
        rows_by_observation = [
            match.ambiguous.get(observation, []) if row is None else [row]
            for observation, row in enumerate(match.rows)
        ]
        return cls(
            sheet=sheet,
            line_numbers=line_numbers,
            rows=rows,
            observations=observations,
            id_column=match.id_column,
            rows_by_observation=rows_by_observation,
        )

    def cells_by_observation(self, column: int) -> list[str]:
        """Return each observation's cell in a column, or "" if it has none or that is missing.

        An observation may have several rows, as a person has for their events in REDCap, if the
        cells that are not missing agree.
        """
        cells = []
        for id_, rows in zip(self.observations.ids, self.rows_by_observation, strict=True):
            rows_by_value = {
                self.rows[row][column]: row
                for row in rows
                if self.rows[row][column].lower() not in MISSING
            }
            if len(rows_by_value) > 1:
                first, second, *_ = sorted(self.line_numbers[row] for row in rows_by_value.values())
                raise DataError(
                    f"{self.sheet.path}: {id_} has two rows (lines {first} and {second}) that "
                    f"differ in {self.sheet.header[column]}. Keep one."
                )
            cells.append(next(iter(rows_by_value), ""))
        return cells

    def describe_match(self) -> tuple[list[str], list[str]]:
        """Return the warnings, and then the notes, that tell the user how the rows were matched."""
        file_name = self.sheet.path.name
        by_position = (
            f"{file_name} names no observation, so its {len(self.rows)} rows were matched by their "
            "position. Check that they are in the same order."
        )
        if self.id_column is None:
            return [by_position], []
        heading = self.sheet.header[self.id_column]
        labels = [cells[self.id_column] for cells in self.rows]
        if counts_rows(heading, labels):
            return [by_position], []

        ids = self.observations.ids
        first_rows = {
            id_: rows[0] for id_, rows in zip(ids, self.rows_by_observation, strict=True) if rows
        }
        warnings = []
        unmatched = [id_ for id_ in ids if id_ not in first_rows]
        if unmatched:
            warnings.append(f"{file_name} has no row for {listed(unmatched)}.")
        unused_rows = sorted(set(range(len(self.rows))).difference(*self.rows_by_observation))
        if unused_rows:
            unused_labels = list(dict.fromkeys(labels[row] for row in unused_rows))
            warnings.append(f"{file_name} {UNUSED_ROWS_PHRASE}: {listed(unused_labels)}.")

        note = (
            f"{file_name}: the column {heading or 'without a heading'} matched {len(first_rows)} "
            f"of {len(ids)} observations"
        )
        if self.observations.n_numbered:
            # The example shows whether the table was taken to count from 0 or from 1.
            id_, row = next(iter(first_rows.items()))
            note += f" by their numbers, with {labels[row]} for observation {id_}"
        return warnings, [note + "."]


def _parse_column(
    sheet: Sheet, name: str, cells: list[str], ids: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Return a covariate's values, of shape (n_rows,), and any codes that were taken as missing.

    The values stay text if the name says that the covariate is categorical, or if at least half of
    the filled cells are words. Fewer words than that are taken for slips, and are an error.
    """
    texts = np.array(cells)
    if name.endswith(CATEGORY_SUFFIX) or _CATEGORICAL_NAME.search(name):
        return texts, []

    numbers = np.full(len(cells), np.nan)
    word_rows = []
    for row, cell in enumerate(cells):
        try:
            numbers[row] = sheet.number(cell)
        except ValueError:
            word_rows.append(row)

    n_filled = np.count_nonzero(texts)
    if n_filled > 0 and 2 * len(word_rows) >= n_filled:
        return texts, []
    if word_rows:
        row = word_rows[0]
        raise DataError(
            f"{sheet.path}: {name} of {ids[row]} is {cells[row]!r}, among numbers. "
            f"Write a number or n/a, or ask for {name}{CATEGORY_SUFFIX}."
        )

    is_code = missing_codes(numbers)
    codes = [f"{code:g}" for code in np.unique(numbers[is_code])]
    return np.where(np.isfinite(numbers) & ~is_code, numbers, np.nan), codes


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

    wanted_headings = {name.removesuffix(CATEGORY_SUFFIX) for name in wanted}
    if has_participants and session_headings.isdisjoint(wanted_headings):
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
