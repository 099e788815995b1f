"""The one reader of text in cells, for tables, lists and matrices. It also reads workbooks.

`read_delimited` settles the encoding and the delimiter, and sets blank lines and comments aside.
It leaves the other lines as text. They are cut into cells only on demand, so that a large matrix
can go to a fast parser instead.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.text import GUESSED_ENCODING, text_and_encoding

# The ways in which programs and people write a missing value, in lower case.
MISSING = frozenset(["", "n/a", "na", "nan", "#n/a", "#null!", "null", "-", ".", "?"])

# A file's layout is guessed from this many of its first lines. The number is a judgement.
SNIFFED_ROWS = 50

# The most rows that a file may have, which is as many observations as an analysis takes. Parsing
# them takes most of a minute, so a longer file is refused first.
_MAX_ROWS = 1_000_000

# The most columns. Both hemispheres of fsaverage, with 327,684 vertices, are the widest table that
# is known. Each column costs about as much time as five rows do.
_MAX_COLUMNS = 500_000

# A title is sought among fewer rows, since each of them has to be cut into cells.
_TITLE_SEARCH_ROWS = SNIFFED_ROWS // 3

# The delimiters that are tried. If several fit equally well, the earliest wins.
_DELIMITERS = ("\t", ";", ",", " ")

# A blank also parts the words within a cell, so it wins only if it fits at least two lines more
# than any other delimiter does.
_BLANK_PENALTY = 1.5

_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_XLSX_MAGIC = b"PK\x03\x04"  # an xlsx file is a zip archive

# A first line such as "sep=;", which tells Excel the delimiter.
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\t,;]*', re.I)
# A line from its first sign that is neither white space, a delimiter nor a quote.
_FILLED_LINE = re.compile(r'[^\s,;"][^\r\n]*')
_QUOTED = re.compile(r'"[^"]*"')

# The start of a line that is a comment in any file: "# ", "##", or a lone "#".
_CLEAR_COMMENT = re.compile(r"#(#|\s|$)")

# Any line that starts with "#", unless that is a spreadsheet's error, such as #N/A or #DIV/0!.
_POSSIBLE_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")

# A line's number, from 1, and its text. The lines that one quoted cell runs over count as one.
Line = tuple[int, str]

# A line's number, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Delimited:
    """A file of delimited text, whose lines are not yet cut into cells.

    Attributes
    ----------
    path
        The file, which messages name.
    delimiter
        The character between the cells. A blank stands for any run of white space.
    lines
        The lines that are neither blank nor comments.
    comments
        The text of the comments, in which some programs put the headings.
    warnings
        What the user should know about how the file was read.
    """

    path: Path
    delimiter: str
    lines: list[Line]
    comments: list[str]
    warnings: list[str]

    def cells(self, text: str) -> list[str]:
        """Return the cells of one line, without their quotes and the white space around them."""
        if '"' not in text:
            return [cell.strip() for cell in text.split(self._split_at)]
        try:
            return [cell.strip() for cell in next(_csv_reader([text], self.delimiter))]
        except csv.Error as error:
            raise DataError(f"{self.path}: {error}. Check its quotes.") from None

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[Row]:
        """Return an iterator that cuts ``lines[start:stop]`` into cells, one line at a time."""
        return ((line_number, self.cells(text)) for line_number, text in self.lines[start:stop])

    def without_comments(self) -> "Delimited":
        """Return the file with the other lines that start with "#" moved to the comments too.

        This suits a file in which no cell can start with "#", such as a matrix.
        """
        comments = [text for _, text in self.lines if _POSSIBLE_COMMENT.match(text)]
        lines = [
            (line_number, text)
            for line_number, text in self.lines
            if not _POSSIBLE_COMMENT.match(text)
        ]
        return replace(self, lines=lines, comments=self.comments + comments)

    def without_title(self) -> "Delimited":
        """Return the file without the lines of any title above its table.

        A line of a title has words in it, and fills far fewer cells than the rows below it.
        """
        filled_rows = [list(filter(None, cells)) for _, cells in self.rows(stop=_TITLE_SEARCH_ROWS)]
        if not filled_rows:
            return self
        median_width = sorted(map(len, filled_rows))[len(filled_rows) // 2]

        for start, cells in enumerate(filled_rows):
            is_wide = len(cells) > median_width / 2
            # Even the header of a table with two columns may have an empty corner.
            lacks_one_at_most = median_width > 1 and len(cells) >= median_width - 1
            if is_wide or lacks_one_at_most or all(map(is_number, cells)):
                return replace(self, lines=self.lines[start:])
        return self

    def numbers(self, start: int, columns: range) -> np.ndarray:
        """Return the numbers in these columns of ``lines[start:]``, as (n_lines, n_columns).

        Every line must end with these columns. A missing cell is NaN. Three parsers are tried, from
        the fastest to the most tolerant, and only the last one names a faulty line.

        The caller must see to it that every line ends with these columns. Only the slowest parser
        checks that, and the others may return another width.
        """
        texts = [text for _, text in self.lines[start:]]
        delimiter = self._split_at
        is_rectangular = (
            delimiter is not None and len({text.count(delimiter) for text in texts}) == 1
        )
        from_first_column = columns.start == 0

        if is_rectangular and from_first_column:
            with suppress(ValueError):
                return _parse_with_pandas(texts, self.delimiter)[:, : columns.stop]

        if is_rectangular or (delimiter is None and from_first_column):
            with suppress(ValueError):  # NumPy's parser is several times as fast as Python's
                return np.loadtxt(
                    [text.replace("n/a", "nan") for text in texts],
                    comments=None,
                    delimiter=delimiter,
                    usecols=columns if is_rectangular else None,
                    ndmin=2,
                )

        return np.array(
            [
                self._row_of_numbers(line_number, cells, columns)
                for line_number, cells in self.rows(start)
            ]
        )

    @property
    def _split_at(self) -> str | None:
        """The delimiter as `str.split` and `np.loadtxt` take it, with None for white space."""
        return None if self.delimiter == " " else self.delimiter

    def _row_of_numbers(self, line_number: int, cells: list[str], columns: range) -> list[float]:
        """Return the numbers in these columns of one row, or say what is wrong with the row."""
        if len(cells) < columns.stop or any(cells[columns.stop :]):
            raise DataError(
                f"{self.path}: line {line_number} has {len(cells)} cells, where {columns.stop} are "
                "expected. Correct that line, and write n/a for a missing value."
            )
        values = []
        for cell in cells[columns.start : columns.stop]:
            try:
                values.append(number_in(cell, decimal_comma=self.delimiter != ","))
            except ValueError:
                raise DataError(
                    f"{self.path}: line {line_number} has {cell!r} among the numbers. Write a "
                    "number or n/a there, or leave the file out."
                ) from None
        return values


def _parse_with_pandas(texts: list[str], delimiter: str) -> np.ndarray:
    """Return the numbers in lines that have equally many cells, as (n_lines, n_cells).

    The cells are given to pandas as one long column. That is the fastest way to parse them, and it
    lets other threads run meanwhile. A missing cell or a word raises ValueError.
    """
    import pandas as pd

    one_column = "\n".join(texts).replace(delimiter, "\n")
    settings: Any = {"header": None, "dtype": float, "na_filter": False, "sep": "\t"}
    values = pd.read_csv(io.BytesIO(one_column.encode()), **settings).to_numpy(copy=True)
    return values.reshape(len(texts), texts[0].count(delimiter) + 1)


def number_in(cell: str, decimal_comma: bool) -> float:
    """Return the number in a cell, or NaN if the cell is missing. Any other text is a ValueError.

    With ``decimal_comma``, a comma is read as a decimal point.
    """
    if cell.lower() in MISSING:
        return float("nan")
    if "_" in cell:  # Python would read 1_2 as twelve
        raise ValueError(cell)
    if decimal_comma:
        cell = cell.replace(",", ".")
    return float(cell.replace("\N{MINUS SIGN}", "-"))


def is_number(cell: str) -> bool:
    """Return whether the cell is a number or is missing."""
    try:
        number_in(cell, decimal_comma=True)
    except ValueError:
        return False
    return True


def read_delimited(path: Path) -> Delimited:
    """Read a file of delimited text, or the first sheet of an xlsx workbook."""
    text, delimiter, warnings = _read_as_text(path)
    _require_few_rows(path, text)
    lines = list(enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), start=1))

    _, first_line = lines[0]
    stated_delimiter = _SEPARATOR_LINE.fullmatch(first_line)
    if stated_delimiter:
        delimiter = stated_delimiter[1]
        lines = lines[1:]
    if delimiter is None:
        delimiter = _guess_delimiter(lines)
    widths = [_count_cells(line, delimiter) for _, line in lines[:_TITLE_SEARCH_ROWS]]
    require_few_columns(path, max(widths, default=0))

    whole_lines = _join_quoted_lines(path, lines, delimiter) if '"' in text else lines
    data_lines, comments = _separate_comments(whole_lines, delimiter)
    return Delimited(
        path=path, delimiter=delimiter, lines=data_lines, comments=comments, warnings=warnings
    )


def _require_few_rows(path: Path, text: str) -> None:
    """Refuse a text that has too many rows, without cutting it into lines.

    Blank rows do not count, since a spreadsheet may save a million of them below its table.
    """
    max_lines = _MAX_ROWS + SNIFFED_ROWS  # the header and any title are no rows
    if max(text.count("\n"), text.count("\r")) <= max_lines:
        return
    if next(islice(_FILLED_LINE.finditer(text), max_lines, None), None):
        raise DataError(
            f"{path}: it has more than {_MAX_ROWS:,} rows, which is the limit. Keep only the rows "
            "that you need, with one for each observation."
        )


def require_few_columns(path: Path, n_columns: int) -> None:
    """Refuse a table that has too many columns."""
    if n_columns > _MAX_COLUMNS:
        raise DataError(
            f"{path}: it has {n_columns:,} columns, and the limit is {_MAX_COLUMNS:,}. Keep only "
            "the columns that you need. If they are voxels or vertices, give the maps to `images`."
        )


def _read_as_text(path: Path) -> tuple[str, str | None, list[str]]:
    """Return a file's text, its delimiter if the format settles that, and any warnings."""
    first_bytes = require_file(path)
    if first_bytes.startswith(_XLS_MAGIC):
        raise DataError(f"{path}: the old .xls format is not supported. Save it as xlsx or CSV.")
    if first_bytes.startswith(_XLSX_MAGIC):
        text, warnings = _workbook_as_text(path)
        return text, "\t", warnings

    text, encoding = text_and_encoding(path)
    warnings = []
    if encoding == GUESSED_ENCODING:
        warnings.append(
            f"{path.name} is not UTF-8 and was read as {encoding}. If names look wrong, save "
            "it as UTF-8."
        )
    return text, None, warnings


def _separate_comments(lines: Iterable[Line], delimiter: str) -> tuple[list[Line], list[str]]:
    """Return the lines that have anything in their cells, and the text of the comments."""
    data_lines = []
    comments = []
    for line_number, text in lines:
        # A "#" before a tab is the heading of a column that numbers the rows.
        if _CLEAR_COMMENT.match(text) and not text.startswith("#\t"):
            comments.append(text)
        elif text.strip(f' \t"\N{NO-BREAK SPACE}{delimiter}'):
            data_lines.append((line_number, text.strip() if delimiter == " " else text))
    return data_lines, comments


def _guess_delimiter(lines: list[Line]) -> str:
    """Return the delimiter that cuts the most of the first lines into equally many cells."""
    sample = [text for _, text in lines[:SNIFFED_ROWS] if text.strip() and text[0] != "#"]
    return max(_DELIMITERS, key=lambda delimiter: _regularity(sample, delimiter))


def _regularity(texts: list[str], delimiter: str) -> tuple[bool, float]:
    """Return how well a delimiter fits the lines, as a key by which delimiters are compared.

    The key says whether the commonest number of cells is above one, and then how many of the lines
    have that number of cells.
    """
    widths = Counter(_count_cells(text, delimiter) for text in texts)
    commonest_width, n_lines = widths.most_common(1)[0] if widths else (0, 0)
    penalty = _BLANK_PENALTY if delimiter == " " else 0
    return commonest_width > 1, n_lines - penalty


def _count_cells(text: str, delimiter: str) -> int:
    """Return how many cells a line has, without parsing it. Quoted delimiters do not count."""
    if '"' in text:
        text = _QUOTED.sub("_", text)
    if delimiter == " ":
        return len(text.split())
    return text.count(delimiter) + 1


def _csv_reader(texts: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(texts, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict)


def _join_quoted_lines(path: Path, lines: list[Line], delimiter: str) -> Iterator[Line]:
    """Yield the lines, with those that one quoted cell runs over joined into one.

    A stray quote must not swallow rows of the table. So it is an error if a quote is never closed,
    or if each of the lines that it would join is as wide as the first line of the file.
    """
    remaining = iter(lines)
    table_width = 0
    for line_number, text in remaining:
        if not table_width and text.strip():
            table_width = _count_cells(text, delimiter)

        parts = [text]
        try:
            if _ends_inside_quotes(text, delimiter):
                parts = _take_rest_of_row(text, remaining, delimiter)
                widths = {_count_cells(part, delimiter) for part in parts}
                if table_width > 1 and widths == {table_width}:
                    raise csv.Error
        except csv.Error:
            raise DataError(
                f"{path}: line {line_number} opens a quote and does not close it. Remove the "
                "quote, or close it."
            ) from None
        yield line_number, "\n".join(parts)


def _ends_inside_quotes(text: str, delimiter: str) -> bool:
    """Return whether the line's last cell opens a quote that the line does not close."""
    if text.count('"') % 2 == 0 or text[0] == "#":
        return False
    # A quote within a cell, as in 5'11", opens nothing. Only an open cell keeps the line's end.
    cells = next(_csv_reader([text + "\n"], delimiter))
    return "\n" in cells[-1]


def _take_rest_of_row(first_text: str, remaining: Iterator[Line], delimiter: str) -> list[str]:
    """Return the texts of all the lines of a row, taking the later ones from ``remaining``.

    It is the csv module that knows where the row ends, so the lines that it asks for are recorded.
    It raises csv.Error if the quote is not properly closed.
    """
    parts = [first_text]

    def recorded_lines() -> Iterator[str]:
        """Yield the lines with their ends, and add each later one to ``parts``."""
        yield first_text + "\n"
        for _, text in remaining:
            parts.append(text)
            yield text + "\n"

    next(_csv_reader(recorded_lines(), delimiter, strict=True))
    return parts


def _workbook_as_text(path: Path) -> tuple[str, list[str]]:
    """Return a workbook's first sheet as tab-separated text, and a warning if others hold data."""
    import openpyxl

    with reading(path, "an xlsx file"), path.open("rb") as file:
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        first_sheet, *other_sheets = workbook.worksheets
        rows = [
            list(map(_workbook_cell_text, values))
            for values in first_sheet.iter_rows(values_only=True)
        ]
        unread = [sheet.title for sheet in other_sheets if _holds_data(sheet)]

    width = max(map(len, rows), default=0)
    buffer = io.StringIO()
    csv.writer(buffer, delimiter="\t").writerows(row + [""] * (width - len(row)) for row in rows)

    warnings = []
    if unread:
        warnings.append(
            f"Of {path.name}, only the sheet {first_sheet.title} was read, not {', '.join(unread)}."
        )
    return buffer.getvalue(), warnings


def _workbook_cell_text(value: Any) -> str:
    """Return the value of a workbook's cell as one line of text."""
    return "" if value is None else " ".join(str(value).splitlines())


def _holds_data(worksheet: Any) -> bool:
    """Return whether any cell of a workbook's sheet is filled, even if only with 0."""
    for values in worksheet.iter_rows(values_only=True):
        if any(value not in (None, "") for value in values):
            return True
    return False
