"""Read text in any usual encoding, and write tables that are safe to open in a spreadsheet."""

import codecs
import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.files import atomic_path, require_file

# A text that is not Unicode does not say which code page it is in. This is the code page of
# Windows in Western Europe and the Americas.
GUESSED_ENCODING = "cp1252"

# A spreadsheet may run a cell that starts with one of these characters as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# A tab and a number, with as many digits as `cell_text` gives by default.
_NUMBER_CELL = "\t%.10g"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return the text of a file, whichever of the usual encodings it has."""
    text, _ = text_and_encoding(path)
    return text


def text_and_encoding(path: Path) -> tuple[str, str]:
    """Return the text of a file, and the name of the encoding in which it was read."""
    first_bytes = require_file(path)
    content = path.read_bytes()
    for encoding in _likely_encodings(first_bytes):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text, encoding
    raise DataError(f"{path}: this is not text. Save it as UTF-8.")


def _likely_encodings(first_bytes: bytes) -> list[str]:
    """Return the encodings to try, in order, for a file that starts with these bytes."""
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if first_bytes.startswith(mark)]
    if marked:
        return marked
    # UTF-16 without a mark shows in its zeros, which are every second byte of Latin text.
    if first_bytes.count(0) > len(first_bytes) // 3:
        return ["utf-16-be" if first_bytes[0] == 0 else "utf-16-le"]
    return ["utf-8-sig", GUESSED_ENCODING]


def write_tsv(path: Path, columns: Mapping[str, Iterable[Any]]) -> Path:
    """Write columns of equal length under their headings as a TSV file, and return its path."""
    with _open_for_writing(path) as file:
        header = list(columns)
        rows = zip(*columns.values(), strict=True)
        _write_rows(file, chain([header], rows))
    return path


def read_tsv(path: Path) -> list[dict[str, str]]:
    """Return the rows of a file that `write_tsv` wrote, each by its headings, with "" for n/a."""
    with path.open(encoding="utf-8", newline="") as file:
        return [
            {heading: "" if cell == "n/a" else unguarded(cell) for heading, cell in row.items()}
            for row in csv.DictReader(file, delimiter="\t")
        ]


def write_numbers(
    path: Path, header: Iterable[str], rows: Iterable[tuple[str, np.ndarray]]
) -> Path:
    """Write a TSV file whose rows are a label and many finite numbers, and return its path.

    This is faster than `write_tsv`, since all the numbers of a row are formatted in one call.
    """
    with _open_for_writing(path) as file:
        _write_rows(file, [header])
        for label, numbers in rows:
            template = _NUMBER_CELL * len(numbers)
            file.write(_quoted_cell(label) + template % tuple(numbers.tolist()) + "\n")
    return path


def _quoted_cell(text: str) -> str:
    """Return the text as a cell of a TSV file, with any quotes or apostrophe that it needs."""
    buffer = io.StringIO()
    _write_rows(buffer, [[text]])
    return buffer.getvalue().removesuffix("\n")


def _write_rows(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerows(map(cell_text, row) for row in rows)


@contextmanager
def _open_for_writing(path: Path) -> Iterator[TextIO]:
    """Yield a UTF-8 text file, which gets the name ``path`` once it is complete."""
    with (
        atomic_path(path) as partial_path,
        partial_path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file


def cell_text(value: Any, digits: int = 10) -> str:
    """Return the text of a table's cell for a string, a number or None.

    A number keeps ``digits`` significant digits. None, NaN and the empty string become "n/a". A
    string that a spreadsheet would run as a formula is guarded by a leading apostrophe.
    """
    if isinstance(value, str):
        if value.startswith(_FORMULA_STARTS):
            return "'" + value
        return value or "n/a"
    if value is None or math.isnan(value):
        return "n/a"
    return f"{value:.{digits}g}"


def unguarded(cell: str) -> str:
    """Return the cell without the apostrophe that `cell_text` may have put before it."""
    is_guarded = cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS)
    return cell[1:] if is_guarded else cell
