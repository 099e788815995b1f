"""The rows of a TSV, CSV or xlsx file, whichever way it was saved."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from ours_neuro.errors import DataError
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.text import text_and_encoding, unguarded

MISSING = frozenset(["", "n/a", "na", "nan", "#n/a", "null", "-", ".", "?"])
_SNIFFED_ROWS = 50
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")

Row = tuple[int, list[str]]  # its line number, and its cells


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: list[str]
    rows: Iterator[Row]
    decimal_comma: bool
    encoding: str  # "" for a workbook

    def number(self, cell: str) -> float:
        """NaN for a missing cell; ValueError for text."""
        if cell.lower() in MISSING:
            return float("nan")
        if "_" in cell:  # Python would read 1_2 as twelve
            raise ValueError(cell)
        return float(
            (cell.replace(",", ".") if self.decimal_comma else cell).replace("\u2212", "-")
        )

    def column(self, name: str) -> int:
        if name not in self.header:
            known = ", ".join(self.header[:30]) + (", ..." if len(self.header) > 30 else "")
            raise DataError(f"{self.path}: no column {name!r}. Choose from: {known}.")
        return self.header.index(name)


def open_sheet(path: Path) -> Sheet:
    """Skips blank rows and a title above the header."""
    delimiter = encoding = ""
    if require_file(path).startswith(b"PK"):
        raw = _workbook_rows(path)
    else:
        text, encoding = text_and_encoding(path)
        delimiter = max("\t;, ", key=lambda each: _usual_width(text, each))
        raw = _text_rows(path, text, delimiter)
    rows = (
        (line, cells)
        for line, row in raw
        if any(cells := [cell.strip() for cell in row]) and not cells[0].startswith("# ")
    )
    first = list(islice(rows, _SNIFFED_ROWS))
    filled = [sum(map(bool, cells)) for _, cells in first]
    usual = sorted(filled)[len(filled) // 2] if first else 0
    start = next(
        (n for n, count in enumerate(filled) if count > usual / 2 or count >= usual - 1 > 0), 0
    )
    if len(first) < start + 2:
        raise DataError(f"{path}: no rows of data under a header. Check the file.")
    header, body = list(map(unguarded, first[start][1])), first[start + 1 :]
    if all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        header = ["", *header]  # R leaves out the row names' heading
    commas = [cell for _, cells in body for cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    decimal_comma = delimiter == ";" or not all(map(_THOUSANDS.fullmatch, commas))
    return Sheet(path, header, _checked(path, header, chain(body, rows)), decimal_comma, encoding)


def _checked(path: Path, header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    width = max(number for number, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[len(header) :]):
            raise DataError(
                f"{path}: line {line} has {len(cells)} cells but the header has {width}. Mend "
                "that line; write n/a for a missing value."
            )
        if cells != header:
            yield line, (cells + [""] * len(header))[: len(header)]


def _usual_width(text: str, delimiter: str) -> tuple[bool, float]:
    """Whether the delimiter cuts the first lines into cells, and how regularly."""
    lines = (match[0] for match in islice(_LINE.finditer(text), _SNIFFED_ROWS) if match[0].strip())
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=delimiter)))
    except csv.Error:
        return False, 0
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return width > 1, count


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines = (match[0] for match in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise DataError(f"{path}: line {reader.line_num}: {error}. Check its quotes.") from None


def _workbook_rows(path: Path) -> Iterator[Row]:
    import openpyxl

    with reading(path, "an xlsx file"), path.open("rb") as file:
        sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
        width = 0
        for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
            width = max(width, len(row))
            cells = ["" if cell is None else str(cell) for cell in row]
            yield line, cells + [""] * (width - len(row))
