"""A sheet or a data frame as numbers, with the text of the columns that may name rows or levels.

A table may have thousands of columns, so the text of the others is dropped as the rows are read.
"""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.inputs.delimited import require_few_columns
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.sheets import Sheet, open_sheet
from ours_neuro.inputs.text import unguarded

# What stands for a file's name if the table is a data frame.
FRAME_NAME = "<data>"

# A table with fewer headings than this beside its first is never transposed unasked. It is a
# judgement of how many make a pattern.
_MIN_PEOPLE_IN_HEADER = 3

# A table is transposed if this share of those headings look like people's labels. It is a judgement
# that allows for a few other columns, such as a unit.
_MIN_SHARE_OF_PEOPLE = 0.8

# A number whose digits are grouped, such as 1,234.5 or 1 234,5.
_GROUPED_DIGITS = re.compile(r"[-+]?\d{1,3}([,.'\s]\d{3})+([.,]\d+)?")


class Word(NamedTuple):
    """A cell that is neither a number nor missing, with its location as a message gives it."""

    location: str
    text: str


@dataclass(frozen=True)
class Cells:
    """A table that has been parsed, before its ids and its measures are chosen.

    Attributes
    ----------
    path
        The file, which messages name.
    header
        The heading of each column.
    line_numbers
        The line of the file on which each row stands.
    sources
        The ledger's sources that feed each row.
    numbers
        The cells as floats, of shape (n_rows, n_columns). A word or a missing cell is NaN.
    texts
        The cells as text, by column, for those columns that may name rows or levels.
    first_words
        The first word of each column that has any, for the error if it should hold numbers.
    is_text
        Whether each column holds mostly words, of shape (n_columns,).
    warnings, notes
        What the user should know about how the table was read.
    """

    path: Path
    header: list[str]
    line_numbers: list[int]
    sources: list[list[str]]
    numbers: np.ndarray
    texts: dict[int, list[str]]
    first_words: dict[int, Word]
    is_text: np.ndarray
    warnings: list[str]
    notes: Sequence[str] = ()

    @classmethod
    def read(cls, sheet: Sheet, as_text: Iterable[int]) -> "Cells":
        """Parse the rows of a sheet.

        The text is kept for the columns ``as_text``, for those that `naming_columns` gives, and for
        those whose first cell that is not missing is a word.
        """
        header = sheet.header
        texts: dict[int, list[str]] = {column: [] for column in {*naming_columns(header), *as_text}}
        line_numbers: list[int] = []
        parsed_rows = []
        n_words = np.zeros(len(header), int)
        first_words: dict[int, Word] = {}
        # The cells of each other column, for as long as all of them are missing.
        undecided: dict[int, list[str]] = {
            column: [] for column in range(len(header)) if column not in texts
        }

        for line, cells in sheet.rows:
            values, word_columns = _parse_row(sheet, cells)
            texts |= {column: undecided[column] for column in word_columns if column in undecided}
            undecided = {
                column: missing_cells
                for column, missing_cells in undecided.items()
                if column not in texts and math.isnan(values[column])
            }
            line_numbers.append(line)
            parsed_rows.append(values)
            for column, column_texts in (texts | undecided).items():
                column_texts.append(unguarded(cells[column]))
            for column in word_columns:
                n_words[column] += 1
                if column not in first_words:
                    first_words[column] = Word(f"line {line}", cells[column])

        numbers = np.reshape(parsed_rows, (len(parsed_rows), len(header)))
        is_text = n_words > np.count_nonzero(np.isfinite(numbers), axis=0)
        for column, word in first_words.items():
            # A column of cells such as 1,234.5 is meant as numbers. It must get the error that
            # asks for plain ones, rather than be left out as text.
            if _GROUPED_DIGITS.fullmatch(word.text):
                is_text[column] = False

        absolute_path = str(sheet.path.absolute())
        return cls(
            path=sheet.path,
            header=header,
            line_numbers=line_numbers,
            sources=[[f"{absolute_path}:{line}"] for line in line_numbers],
            numbers=numbers,
            texts=dict(sorted(texts.items())),
            first_words=first_words,
            is_text=is_text,
            warnings=sheet.warnings,
        )

    @property
    def n_rows(self) -> int:
        return len(self.line_numbers)

    def as_one_source(self) -> "Cells":
        """Return the cells with the whole file, rather than each line, as the ledger's source."""
        return replace(self, sources=[[str(self.path.absolute())]] * self.n_rows)

    def text(self, column: int) -> list[str]:
        """Return a column's cells as text. If that was not kept, it is made from the numbers."""
        kept_text = self.texts.get(column)
        if kept_text:
            return kept_text
        values = self.numbers[:, column].tolist()
        return ["" if math.isnan(value) else f"{value:.15g}" for value in values]

    def counts_rows(self, column: int) -> bool:
        """Return whether a column holds the row numbers that R or pandas wrote."""
        return column in self.texts and ids.counts_rows(self.header[column], self.texts[column])

    def holds_ids(self, column: int) -> bool:
        """Return whether a column of numbers is no measure, but labels the person, scan or row."""
        if column not in self.texts:
            return False
        has_only_integers = all(cell.isdecimal() for cell in self.texts[column] if cell)
        is_headed_as_label = (
            ids.named_like_ids(self.header[column])
            or column in ids.entity_columns(self.header).values()
        )
        return self.counts_rows(column) or (is_headed_as_label and has_only_integers)

    def repeats(self, column: int) -> bool:
        """Return whether a column whose text was kept has each value twice or more, on average."""
        return 2 * len(set(self.texts[column])) <= self.n_rows

    def find_id_column(self, level_columns: Collection[int] = ()) -> int | None:
        """Return the index of the column that most likely holds the ids, or None if none does.

        ``level_columns`` are the columns that are known to be categorical or ordinal.
        """
        usual_column = ids.id_position(self.header)
        if usual_column is not None:
            return usual_column

        person_columns = [
            column
            for column in self.texts
            if ids.names_people(self.header[column]) and self._holds_labels(column)
        ]
        # A table with several rows for each person goes by its people, unless its first column
        # names each row.
        has_rows_per_person = bool(person_columns) and self.repeats(person_columns[0])
        if has_rows_per_person and (self.repeats(0) or not self.is_text[0]):
            return person_columns[0]

        if self._first_column_names_rows(level_columns):
            return 0

        unique_columns = [
            column for column, cells in self.texts.items() if len(set(cells) - {""}) == len(cells)
        ]
        candidates = [
            column
            for column in unique_columns
            if ids.named_like_ids(self.header[column]) and self._holds_labels(column)
        ]
        candidates += person_columns[:1]
        candidates += [column for column in unique_columns if self.is_text[column]]
        if not self.header[0]:
            candidates.append(0)  # row numbers are the last resort
        return candidates[0] if candidates else None

    def _holds_labels(self, column: int) -> bool:
        return self.is_text[column] or self.holds_ids(column)

    def _first_column_names_rows(self, level_columns: Collection[int]) -> bool:
        """Return whether the first column holds the ids, although its heading does not say so."""
        heading = self.header[0]
        holds_levels = (0 in level_columns or self.is_text.all()) and self.repeats(0)
        if self.is_text[0] and not holds_levels:
            return True
        # FreeSurfer heads its ids with the measure's name, as in lh.aparc.thickness.
        if ".aparc" in heading or heading.startswith("Measure:"):
            return True
        return not heading and not self.counts_rows(0)


def read_cells(path: Path, id_heading: str | None, coder: Coder) -> Cells:
    """Parse a table's file. One that has a column for each person is transposed first.

    ``id_heading`` names the column of ids, if the user chose one.
    """
    sheet = open_sheet(path)
    observation = coder.options.observation
    is_transposed = observation == "column" or (
        not observation and not id_heading and _has_people_as_columns(sheet)
    )
    if is_transposed:
        sheet = _transposed(sheet)

    text_columns = coder.declare(sheet.header)
    if id_heading:
        text_columns.append(sheet.column(id_heading))
    if coder.text_is_categorical:
        text_columns = list(range(len(sheet.header)))
    cells = Cells.read(sheet, as_text=text_columns)

    if is_transposed:
        sources = [[f"{path.absolute()}:column {column}"] for column in cells.line_numbers]
        return replace(cells, sources=sources)
    return cells.as_one_source() if cells.n_rows == 1 else cells


def _has_people_as_columns(sheet: Sheet) -> bool:
    """Return whether the headings after the first one look like the labels of people."""
    headings = sheet.header[1:]
    if len(headings) < _MIN_PEOPLE_IN_HEADER:
        return False
    share_of_people = np.mean([ids.looks_like_a_person(heading) for heading in headings])
    return bool(share_of_people >= _MIN_SHARE_OF_PEOPLE)


def _transposed(sheet: Sheet) -> Sheet:
    """Return the sheet with its columns as rows. A row's line number is its column's, from 1."""
    lines = [sheet.header, *(cells for _, cells in sheet.rows)]
    require_few_columns(sheet.path, len(lines))
    header, *rows = map(list, zip(*lines, strict=True))
    warning = f"{sheet.path.name} has a column for each person, so it was transposed."
    return replace(
        sheet,
        header=["id", *header[1:]],
        rows=enumerate(rows, start=2),
        warnings=[*sheet.warnings, warning],
    )


def naming_columns(header: Sequence[str]) -> set[int]:
    """Return the indices of the columns that may name the rows.

    Their text is kept even if they hold numbers, since the id 007 is not 7.
    """
    headed_like_ids = (
        column
        for column, heading in enumerate(header)
        if ids.named_like_ids(heading) or ids.may_count_rows(heading)
    )
    return {0, *headed_like_ids, *ids.entity_columns(header, visits=True).values()}


def _parse_row(sheet: Sheet, cells: list[str]) -> tuple[np.ndarray, list[int]]:
    """Return a row's numbers, of shape (n_columns,), and the columns in which it has words."""
    # Most rows are a label and then plain numbers, which are converted faster all at once.
    later_values: list[float] = []
    if "_" not in "".join(cells[1:]):  # float() would read 1_2 as twelve
        with suppress(ValueError):
            later_values = list(map(float, cells[1:]))

    values = []
    word_columns = []
    unparsed_cells = cells[:1] if later_values else cells
    for column, cell in enumerate(unparsed_cells):
        try:
            values.append(sheet.number(cell))
        except ValueError:
            values.append(np.nan)
            word_columns.append(column)
    return np.array(values + later_values), word_columns
