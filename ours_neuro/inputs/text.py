"""Read text as people's programs save it, and write tables that spreadsheets take as text."""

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

GUESSED_ENCODING = "cp1252"  # nothing in a text that is no Unicode says which code page it is
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    return text_and_encoding(path)[0]


def text_and_encoding(path: Path) -> tuple[str, str]:
    start, content = require_file(path), path.read_bytes()
    encodings = [name for mark, name in _MARKS if start.startswith(mark)]
    if not encodings and start.count(0) > len(start) // 3:
        encodings = ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig", GUESSED_ENCODING]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text, encoding
    raise DataError(f"{path}: this is not text. Save it as UTF-8.")


def write_tsv(path: Path, columns: Mapping[str, Iterable[Any]]) -> Path:
    with _writing(path) as file:
        _write_rows(file, chain([columns], zip(*columns.values(), strict=True)))
    return path


def write_numbers(
    path: Path, header: Iterable[str], rows: Iterable[tuple[str, np.ndarray]]
) -> Path:
    """Rows of a label and many finite numbers, each formatted in one go."""
    with _writing(path) as file:
        _write_rows(file, [header])
        for label, numbers in rows:
            _write_rows(quoted := io.StringIO(), [[label]])
            cells = "\t%.10g" * len(numbers) % tuple(numbers.tolist())
            file.write(f"{quoted.getvalue()[:-1]}{cells}\n")
    return path


def _write_rows(file: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerows(map(cell_text, row) for row in rows)


@contextmanager
def _writing(path: Path) -> Iterator[TextIO]:
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file


def cell_text(value: Any, digits: int = 10) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) else value or "n/a"
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def unguarded(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a cell."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
