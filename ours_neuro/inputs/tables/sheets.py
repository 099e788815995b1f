"""A table's header and rows, whichever way it was saved."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.inputs.delimited import MISSING, SNIFFED_ROWS, Row, number_in, read_delimited
from ours_neuro.inputs.people.ids import named_like_ids
from ours_neuro.inputs.text import unguarded

# The numbers that studies write for a missing value, with either sign.
_MISSING_CODES = (99, 666, 777, 888, 997, 998, 999, 7777, 8888, 9997, 9998, 9999, 99999, 999999)

# This one is a code only with its minus sign, since 9 is too common a value.
_NEGATIVE_MISSING_CODE = -9

# A code lies beyond a column's other values by more than this many times their range. It is a
# judgement.
_CODE_DISTANCE = 2

# A first row may be data if it lies beyond the other rows by no more than their range. Where they
# hardly vary, that margin is at least this share of their size. It is a judgement.
_MIN_RELATIVE_MARGIN = 0.1

# The most headings that an error lists, so that the message stays readable.
_MAX_LISTED_HEADINGS = 30

_NUMBER_WITH_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # such as 1,234


@dataclass(frozen=True)
class Sheet:
    """A table as text: its header, and its rows of cells.

    Attributes
    ----------
    path
        The file, which messages name.
    header
        The heading of each column. A heading may be empty.
    rows
        The line number and the cells of each row, which are as many as the headings. This is an
        iterator, so it can be read only once.
    decimal_comma
        Whether a comma in a number is a decimal point.
    warnings
        What the user should know about how the file was read.
    """

    path: Path
    header: list[str]
    rows: Iterator[Row]
    decimal_comma: bool
    warnings: list[str]

    def number(self, cell: str) -> float:
        """Return the number in a cell, or NaN if it is missing. Any other text is a ValueError."""
        return number_in(cell, self.decimal_comma)

    def column(self, name: str) -> int:
        """Return the index of the column with this heading, as `find_column` does."""
        return find_column(self.path, self.header, name)


def heading_among(header: Sequence[str], name: str) -> str | None:
    """Return the heading that a name means, or None. Its case may differ, if only one then fits."""
    if name in header:
        return name
    in_any_case = [heading for heading in header if heading.lower() == name.lower()]
    return in_any_case[0] if len(in_any_case) == 1 else None


def find_column(path: Path, header: list[str], name: str) -> int:
    """Return the index of the column that a name means, or raise an error that lists all."""
    heading = heading_among(header, name)
    if heading is not None:
        return header.index(heading)

    headings = ", ".join(header[:_MAX_LISTED_HEADINGS])
    if len(header) > _MAX_LISTED_HEADINGS:
        headings += ", ..."
    raise DataError(f"{path}: no column {name!r}. Choose from: {headings}.")


def open_sheet(path: Path) -> Sheet:
    """Open a file as a table, skipping its blank rows and any title above its header.

    If the first row is already data, the columns are called column1, column2 and so on.
    """
    text = read_delimited(path).without_title()
    if len(text.lines) < 2:
        raise DataError(f"{path}: no rows of data under a header. Check the file.")

    first_row, *sample = (cells for _, cells in text.rows(stop=SNIFFED_ROWS))
    header = list(map(unguarded, first_row))
    if all(len(cells) == len(header) + 1 and cells[-1] for cells in sample):
        header = ["", *header]  # R leaves out the heading of the row names
    decimal_comma = text.delimiter == ";" or _shows_decimal_comma(sample)

    warnings = list(text.warnings)
    n_header_lines = 1
    if _is_data(header, sample, decimal_comma):
        header = [f"column{column + 1}" for column in range(len(header))]
        n_header_lines = 0
        warnings.append(f"{path.name} has no header, so its columns are called column1 and so on.")

    rows = _checked_rows(path, header, text.rows(n_header_lines))
    return Sheet(
        path=path, header=header, rows=rows, decimal_comma=decimal_comma, warnings=warnings
    )


def _shows_decimal_comma(rows: list[list[str]]) -> bool:
    """Return whether any cell is a number whose comma cannot be a separator of thousands."""
    return any(
        _NUMBER_WITH_COMMA.fullmatch(cell) and not _MAY_BE_THOUSANDS.fullmatch(cell)
        for cell in chain.from_iterable(rows)
    )


def _is_data(first_row: list[str], sample: list[list[str]], decimal_comma: bool) -> bool:
    """Return whether a table's first row is data rather than a header.

    It must have a number above every numeric column of ``sample``, which are the rows below it.
    Headings can be numbers too, such as years or the numbers of regions, but those ascend. So
    ascending numbers are data only if most of them resemble the values below.
    """
    first_values = []
    resembles_column = []
    for first_cell, *cells in zip(first_row, *sample, strict=False):
        parsed = [_number_or_none(cell, decimal_comma) for cell in cells]
        values = [value for value in parsed if value is not None and not math.isnan(value)]
        is_numeric = 2 * len(values) > len(cells)
        if not is_numeric or first_cell.lower() in MISSING:
            continue

        first_value = _number_or_none(first_cell, decimal_comma)
        if first_value is None:
            return False
        margin = max(np.ptp(values), _MIN_RELATIVE_MARGIN * abs(values[0]))
        first_values.append(first_value)
        resembles_column.append(min(values) - margin <= first_value <= max(values) + margin)

    steps = np.diff(first_values)
    counts_up = len(first_values) > 1 and (steps == 1).all()
    if not first_values or counts_up or named_like_ids(first_row[0]):
        return False
    return bool((steps <= 0).any() or np.mean(resembles_column) > 0.5)


def _number_or_none(cell: str, decimal_comma: bool) -> float | None:
    """Return the number in a cell, NaN if the cell is missing, or None if it is a word."""
    try:
        return number_in(cell, decimal_comma)
    except ValueError:
        return None


def _checked_rows(path: Path, header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows with as many cells as the header has, and skip any repeat of the header.

    Empty cells at the end of a line may be present or not. But it is an error if a row stops before
    the last column that has a heading, or has a value beyond the header.
    """
    n_columns = len(header)
    min_width = max(column for column, heading in enumerate(header) if heading) + 1
    for line, cells in rows:
        if len(cells) < min_width or any(cells[n_columns:]):
            raise DataError(
                f"{path}: line {line} has {len(cells)} cells but the header has {min_width}. "
                "Correct that line, and write n/a for a missing value."
            )
        if cells != header:
            padded_cells = cells + [""] * n_columns
            yield line, padded_cells[:n_columns]


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are codes for a missing value, such as -9999.

    ``values`` and the mask have the shape (n_rows,). A number such as 999 counts as a code only if
    it lies far outside the column's other values, or is negative where none of them is.
    """
    may_be_code = np.isin(np.abs(values), _MISSING_CODES) | (values == _NEGATIVE_MISSING_CODE)
    ordinary = values[np.isfinite(values) & ~may_be_code]
    if not may_be_code.any() or not len(ordinary):
        return np.zeros(len(values), bool)

    low = ordinary.min()
    high = ordinary.max()
    margin = _CODE_DISTANCE * (high - low)
    is_far = (values < low - margin) | (values > high + margin)
    has_wrong_sign = (values < 0) & (low >= 0)
    return may_be_code & (is_far | has_wrong_sign)
