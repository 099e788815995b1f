"""Find the block of numbers in a text file that holds a matrix or a time series.

Programs surround the numbers with different things: a header, row names, row numbers, times or
totals. The first few lines show which of these a file has. Then the numbers are parsed in one go.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ours_neuro.files import Unsupported
from ours_neuro.inputs.connectomes.edges import is_directed
from ours_neuro.inputs.connectomes.numbers import MIN_PARCELS, LabelledBlock, clean_name
from ours_neuro.inputs.delimited import Delimited, is_number, number_in, read_delimited

# How many lines are split into cells to learn the layout. A dozen is judged to be enough.
_SAMPLED_LINES = 12
# How many row labels must repeat the column labels to show that both sides name the same parcels.
_COMPARED_LABELS = 3
# A list of edges has two columns for the parcels and at most two for values.
_MAX_EDGE_LIST_COLUMNS = 4
# Fewer rows than this can look like a list of numbered edges by chance. It is a judgement.
_MIN_EDGE_LIST_ROWS = 6

# The headings of columns that are no parcel: none at all, a time or frame, or a program's index.
_LABEL_HEADING = re.compile(
    r"|(time|tr|t|frame|index|volume|onset|duration)"
    r"(s|[ _]?[(\[].*|[ _]?(start|end|mid|duration|s))?"
    r"|file|sub-brick|unnamed: 0",
    re.I,
)
# The headings of the two columns that name an edge's parcels in a list of edges.
_EDGE_END_HEADING = re.compile(r"source|from|target|to|(node|roi|region|parcel)_?[12ab]|[ij]", re.I)


def read_text_file(path: Path) -> LabelledBlock:
    """Return the numbers in a text file, with the names of their rows and columns if it has any."""
    text = read_delimited(path).without_comments().without_title()
    sample = [cells for _, cells in text.rows(stop=_SAMPLED_LINES)]
    if len(sample) < MIN_PARCELS:
        raise Unsupported(f"it has only {len(sample)} line(s). Leave it out.")

    # DSI Studio writes a row of totals above the table, and a column of them to its left.
    margin = 1 if sample[0][:2] == ["data", "data"] else 0
    first_row, *body = _trimmed(sample, margin)
    n_columns = len(body[0])

    if _is_header(first_row, body):
        # R leaves out the heading above the row names.
        header = [""] * (n_columns - len(first_row)) + first_row
        first_data_line = margin + 1
    else:
        header = _header_in_comments(text, n_columns)
        first_data_line = margin
    if len(header) > n_columns:
        raise Unsupported(
            f"its header has {len(header)} names for {n_columns} columns. Give one name for each."
        )

    n_label_columns = _count_label_columns(header, body)
    first_data_column = margin + n_label_columns
    values = text.numbers(first_data_line, range(first_data_column, margin + n_columns))
    if not header and not n_label_columns and _rise_evenly(values[:, 0]):
        values = values[:, 1:]  # times or row numbers without a heading
    _refuse_edge_list(header, values, n_label_columns)
    values = _with_blank_rows_restored(values)

    row_labels: list[str] = []
    if n_label_columns and not _are_times([row[n_label_columns - 1] for row in body]):
        row_labels = [cells[first_data_column - 1] for _, cells in text.rows(first_data_line)]
    # Numbers beside a matrix may be an atlas's labels. Beside a time series they name no parcels.
    is_square = len(values) == values.shape[1]
    row_names = row_labels if is_square or _are_mostly_words(row_labels) else ()
    column_names = [clean_name(cell) for cell in header[n_label_columns:]]
    return LabelledBlock(values, row_names=row_names, column_names=column_names)


def _trimmed(rows: list[list[str]], margin: int) -> list[list[str]]:
    """Return the rows without ``margin`` leading rows and columns, or an empty last column."""
    ends_in_delimiter = not any(row[-1] for row in rows)
    stop = -1 if ends_in_delimiter else None
    return [row[margin:stop] for row in rows[margin:]]


def _is_header(first_row: list[str], body: list[list[str]]) -> bool:
    """Return whether the first row names the columns, with words or with an atlas's numbers."""
    headings = first_row[1:]
    if 2 * sum(map(is_number, headings)) <= len(headings):
        return True
    corner = first_row[0]
    if corner and _LABEL_HEADING.fullmatch(corner):
        return True
    return _is_header_of_numbers(first_row, body)


def _is_header_of_numbers(first_row: list[str], body: list[list[str]]) -> bool:
    """Return whether a first row of numbers holds an atlas's labels, rather than values.

    Labels are whole, distinct and not negative. A row of counts can be all that too, so the labels
    must also ascend, stand above mostly fractional values, or recur down the first column.
    """
    corner = first_row[0]
    has_row_labels = not corner or not is_number(corner) or len(first_row) < len(body[0])
    has_corner_cell = has_row_labels and len(first_row) == len(body[0])
    labels = _numbers_among(first_row[1:] if has_corner_cell else first_row)
    if not (labels == np.rint(labels)).all() or labels.min() < 0 or len(set(labels)) < len(labels):
        return False

    values = np.concatenate([_numbers_among(row[1:]) for row in body])
    values = values[~np.isnan(values)]
    first_column = _numbers_among([row[0] for row in body])
    labels_ascend = (np.diff(labels) > 0).all()
    if labels_ascend or (values != np.rint(values)).mean() > 0.5:
        return True
    return (
        has_row_labels
        and len(first_column) >= _COMPARED_LABELS
        and np.array_equal(first_column[:_COMPARED_LABELS], labels[:_COMPARED_LABELS])
    )


def _header_in_comments(text: Delimited, n_columns: int) -> list[str]:
    """Return the last comment's cells if it has one for each column, as AFNI and C-PAC write it."""
    if not text.comments:
        return []
    cells = text.cells(text.comments[-1].replace("#", ""))
    return cells if len(cells) == n_columns else []


def _count_label_columns(header: list[str], body: list[list[str]]) -> int:
    """Return how many leading columns hold names, row numbers or times instead of values."""
    for column in range(len(body[0])):
        cells = [row[column] for row in body if column < len(row)]
        if not _is_label_column(column, cells, header):
            return column
    raise Unsupported("it is no matrix or time series: it holds no numbers. Leave it out.")


def _is_label_column(column: int, cells: list[str], header: list[str]) -> bool:
    """Return whether a column's heading or its ``cells`` show that it labels the rows."""
    if header and _LABEL_HEADING.fullmatch(header[column]):
        return True
    if _are_mostly_words(cells):  # one stray word among numbers is an error, not a name
        return True
    if column > 0:
        return False
    repeats_header = cells[:_COMPARED_LABELS] == header[1 : 1 + _COMPARED_LABELS]
    return repeats_header or (bool(header) and _are_times(cells))


def _are_mostly_words(cells: Sequence[str]) -> bool:
    """Return whether over half of the cells are neither numbers nor missing."""
    return 2 * sum(map(is_number, cells)) < len(cells)


def _numbers_among(cells: Sequence[str]) -> np.ndarray:
    """Return the cells' numbers, with NaN for a missing value. Words are left out."""
    return np.array([number_in(cell, decimal_comma=True) for cell in cells if is_number(cell)])


def _are_times(cells: Sequence[str]) -> bool:
    """Return whether the cells are all numbers that rise evenly, as times and row numbers do."""
    values = _numbers_among(cells)
    return len(values) == len(cells) and _rise_evenly(values)


def _rise_evenly(values: np.ndarray) -> bool:
    """Return whether at least three values rise in equal steps, which no real signal does."""
    steps = np.diff(values)
    return len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0])


def _refuse_edge_list(header: list[str], values: np.ndarray, n_label_columns: int) -> None:
    """Raise ``Unsupported`` if the table has a row for each pair of parcels.

    Such a list would otherwise pass for a time series of very few parcels.
    """
    n_columns = values.shape[1]
    if n_columns > _MAX_EDGE_LIST_COLUMNS:
        return
    n_end_headings = sum(_EDGE_END_HEADING.fullmatch(name) is not None for name in header[:3])
    has_named_ends = n_label_columns > 1 and n_columns < MIN_PARCELS
    if n_end_headings >= 2 or has_named_ends or _has_numbered_ends(values):
        raise Unsupported(
            "it is a list of edges, with a row for each pair. Give a square matrix, or analyse "
            "these files with `ours-neuro table`."
        )


def _has_numbered_ends(values: np.ndarray) -> bool:
    """Return whether the first two of three or more columns list pairs of parcel numbers.

    The numbers are whole and recur, no pair recurs, and the first column is sorted.
    """
    n_rows, n_columns = values.shape
    if n_columns < 3 or n_rows < _MIN_EDGE_LIST_ROWS:
        return False
    ends = values[:, :2]
    return bool(
        (ends == np.rint(ends)).all()
        and len(np.unique(ends)) < n_rows
        and len(np.unique(ends, axis=0)) == n_rows
        and (np.diff(ends[:, 0]) >= 0).all()
    )


def _with_blank_rows_restored(values: np.ndarray) -> np.ndarray:
    """Return a matrix with rows of NaN for its missing parcels, or any other table unchanged.

    A missing parcel's row may be a line of empty cells, which the reader skips as blank. What
    remains is symmetric once the empty columns are left out too.
    """
    has_values = ~np.isnan(values).all(axis=0)
    if has_values.all() or has_values.sum() != len(values) or is_directed(values[:, has_values]):
        return values
    n_parcels = len(has_values)
    matrix = np.full((n_parcels, n_parcels), np.nan)
    matrix[has_values] = values
    return matrix
