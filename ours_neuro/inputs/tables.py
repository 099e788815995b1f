"""Tables of measures, one observation per row, joined on their ids."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.inputs.sheets import Sheet, open_sheet
from ours_neuro.inputs.text import GUESSED_ENCODING, unguarded

_ID_NAMES = (
    *("participant_id", "id", "bids_name", "subject_id", "subject", "subj", "subjid", "sub"),
    *("participant", "eid", "scan_id", "filename"),
)
_LARGEST = 1e30  # as wild as any larger cell, and its square does not overflow
_LISTED = 8
_SUMMARY_ROWS = ("total", "sum", "mean", "average")
_GROUPED_DIGITS = re.compile(r"[-+]?\d{1,3}([,.'\s]\d{3})+([.,]\d+)?")


@dataclass(frozen=True)
class Table:
    ids: list[str]
    columns: list[str]
    values: np.ndarray  # NaN where a cell is missing
    warnings: list[str]
    numbered: bool = False  # it has no id column


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def id_position(header: list[str]) -> int | None:
    names = [name.lower() for name in header]
    return next((names.index(name) for name in _ID_NAMES if name in names), None)


def read_tables(
    paths: Sequence[Path],
    id_column: str | None = None,
    columns: Sequence[str] = (),
    keep_constant: bool = False,
) -> Table:
    """``columns`` are names or patterns such as ``lh_*``; none means every numeric column."""
    table = _join([_read(path, id_column, columns) for path in paths], paths)
    for pattern in columns:
        if not any(_chosen(name, [pattern]) for name in table.columns):
            raise DataError(f"{paths[0]}: no numeric column matches {pattern!r}. Check the name.")
    return table if keep_constant else without_constant_columns(table, str(paths[0]))


def without_constant_columns(table: Table, name: str) -> Table:
    varies = np.fmax.reduce(table.values, axis=0) > np.fmin.reduce(table.values, axis=0)
    if not varies.any():
        raise DataError(f"{name}: no numeric column varies. Give a table of measures.")
    if varies.all():
        return table
    names = np.array(table.columns)
    warning = f"Constant or empty columns were left out: {listed(names[~varies].tolist())}."
    columns, values = names[varies].tolist(), table.values[:, varies]
    return replace(table, columns=columns, values=values, warnings=[*table.warnings, warning])


def _chosen(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or name in patterns or any(fnmatchcase(name, each) for each in patterns)


def _read(path: Path, id_column: str | None, patterns: Sequence[str]) -> Table:
    sheet = open_sheet(path)
    position = sheet.column(id_column) if id_column else id_position(sheet.header)
    labels, numbers = [], []
    n_words = np.zeros(len(sheet.header), int)
    first_words: dict[int, tuple[int, str]] = {}
    for line, cells in sheet.rows:
        if cells[position or 0].lower() in _SUMMARY_ROWS:
            raise DataError(f"{path}: line {line} is a summary, not an observation. Remove it.")
        labels.append(unguarded(cells[position or 0]))
        values, words = _numbers(sheet, cells)
        numbers.append(values)
        for column in words:
            n_words[column] += 1
            first_words.setdefault(column, (line, cells[column]))
    matrix = np.array(numbers)
    matrix[np.isinf(matrix)] = np.nan
    matrix.clip(-_LARGEST, _LARGEST, out=matrix)
    is_text = n_words > np.count_nonzero(np.isfinite(matrix), axis=0)
    for column, (_, word) in first_words.items():
        is_text[column] &= not _GROUPED_DIGITS.fullmatch(word)  # 1,234.5 is a mistyped number

    # FreeSurfer heads its ids with the measure's name, as in lh.aparc.thickness.
    if position is None and (
        is_text[0]
        or not sheet.header[0]
        or ".aparc" in sheet.header[0]
        or sheet.header[0].startswith("Measure:")
    ):
        position = 0
    warnings = []
    if sheet.encoding == GUESSED_ENCODING:
        warnings.append(
            f"{path.name} is not UTF-8 and was read as {sheet.encoding}. If names look wrong, "
            "save it as UTF-8."
        )
    if position is None:
        labels = [str(row) for row in range(len(labels))]
        warnings.append(f"{path.name} has no id column, so rows are numbered from 0.")
    elif "session_id" in sheet.header and len(set(labels)) < len(labels):
        again = open_sheet(path)
        session = again.column("session_id")
        labels = [
            f"{label}_{row[session]}" for label, (_, row) in zip(labels, again.rows, strict=True)
        ]
    if "" in labels:
        raise DataError(
            f"{path}: data row {labels.index('') + 1} has no id. Add one, or remove it."
        )
    _refuse_repeats(path, labels, "id", "Give each row its own, or name another --id-column.")

    wanted = [
        n
        for n, name in enumerate(sheet.header)
        if n != position and name and _chosen(name, patterns)
    ]
    kept = [column for column in wanted if not is_text[column]]
    if strays := [column for column in kept if n_words[column]]:
        cells = [
            f"line {first_words[c][0]}, column {sheet.header[c]}: {first_words[c][1]!r}"
            for c in strays
        ]
        raise DataError(f"{path}: not a number at {listed(cells)}. Write a plain number or n/a.")
    if text := [sheet.header[column] for column in wanted if is_text[column]]:
        warnings.append(f"Text columns of {path.name} were left out: {listed(text)}.")
    names = [sheet.header[column] for column in kept]
    _refuse_repeats(path, names, "column", "Rename one.")
    return Table(labels, names, matrix[:, kept], warnings, position is None)


def _numbers(sheet: Sheet, cells: list[str]) -> tuple[np.ndarray, list[int]]:
    values, words = [], []
    for column, cell in enumerate(cells):
        try:
            values.append(sheet.number(cell))
        except ValueError:
            values.append(np.nan)
            words.append(column)
    return np.array(values), words


def _refuse_repeats(path: Path, names: list[str], what: str, cure: str) -> None:
    if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"{path}: the {what} {listed(repeated)} stands more than once. {cure}")


def _join(tables: list[Table], paths: Sequence[Path]) -> Table:
    """The rows that every table has. A column that repeats an earlier one is kept once."""
    if len(tables) == 1:
        return tables[0]
    rows = [{id_.removeprefix("sub-"): n for n, id_ in enumerate(table.ids)} for table in tables]
    keys = [key for key in rows[0] if all(key in each for each in rows)]
    if not keys:
        raise DataError(f"{listed(list(map(str, paths)))} have no id in common. Check --id-column.")
    columns: dict[str, np.ndarray] = {}
    warnings, joined = [], set(keys)
    for table, row_of, path in zip(tables, rows, paths, strict=True):
        warnings += table.warnings
        if unmatched := [table.ids[row] for key, row in row_of.items() if key not in joined]:
            warnings.append(f"Left out, as not every table has them: {listed(unmatched)}.")
        for name, values in zip(
            table.columns, table.values[[row_of[k] for k in keys]].T, strict=True
        ):
            if not np.array_equal(columns.setdefault(name, values), values, equal_nan=True):
                columns[f"{path.stem}:{name}"] = values
    ids = [tables[0].ids[rows[0][key]] for key in keys]
    values = np.array(list(columns.values())).reshape(-1, len(ids)).T
    return Table(ids, list(columns), values, warnings, tables[0].numbered)
