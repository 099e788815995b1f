"""Tables about the observations: covariates, and lists of ids to leave out."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.inputs.bids_names import session_of, subject_of
from ours_neuro.inputs.formats import stem_of
from ours_neuro.inputs.sheets import MISSING, Sheet, open_sheet
from ours_neuro.inputs.tables import id_position, listed
from ours_neuro.inputs.text import read_text, unguarded

CATEGORY = ":category"
_CODED = re.compile(r"(^|[^a-z])(site|scanner|batch|cent(re|er)|group)(id)?($|[^a-z])", re.I)


def read_covariates(
    path: Path, ids: Sequence[str], names: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each named column in the order of ``ids``, then the others that can be read; and warnings.

    A column is categorical if it holds text, is named like a site, or is asked for as
    ``name:category``. Missing values are NaN in numbers and "" in text.
    """
    sheet = open_sheet(path)
    rows = [cells for _, cells in sheet.rows]
    matches = _match(sheet, rows, ids)
    if all(match is None for match in matches):
        raise DataError(
            f"{path}: no row matches an observation such as {ids[0]}. Give a participant_id or "
            "id column with these ids."
        )
    warnings = []
    if unmatched := [id_ for id_, match in zip(ids, matches, strict=True) if match is None]:
        warnings.append(f"{path.name} has no row for {listed(unmatched)}.")
    if unused := sorted(set(range(len(rows))) - set(matches)):
        unused_ids = [rows[row][id_position(sheet.header) or 0] for row in unused]
        warnings.append(f"{path.name} has rows that match no observation: {listed(unused_ids)}.")

    columns = {}
    for name in names:
        position = sheet.column(name.removesuffix(CATEGORY))
        cells = ["" if match is None else rows[match][position] for match in matches]
        columns[name] = _typed(sheet, name, cells, ids)
        if absent := [id_ for id_, cell in zip(ids, cells, strict=True) if cell.lower() in MISSING]:
            warnings.append(f"{name.removesuffix(CATEGORY)} is missing for {listed(absent)}.")
    for position, name in enumerate(sheet.header):
        if name and name not in columns:
            with suppress(DataError):
                cells = ["" if match is None else rows[match][position] for match in matches]
                columns[name] = _typed(sheet, name, cells, ids)
    return columns, warnings


def _match(sheet: Sheet, rows: list[list[str]], ids: Sequence[str]) -> list[int | None]:
    position = id_position(sheet.header) or 0
    session = sheet.header.index("session_id") if "session_id" in sheet.header else None
    homes: dict[tuple[str, str], int] = {}
    for number, cells in enumerate(rows):
        name = stem_of(Path(unguarded(cells[position]))).removeprefix("sub-")
        if "/" in cells[position] and cells[position] in ids:
            name = cells[position].removeprefix("sub-")
        key = name, "" if session is None else cells[session].removeprefix("ses-")
        if rows[homes.setdefault(key, number)] != cells:
            raise DataError(f"{sheet.path}: {cells[position]} has two rows. Keep one.")

    def find(id_: str) -> int | None:
        visit = (session_of(id_) or "").removeprefix("ses-")
        names = [
            each.removeprefix("sub-") for each in (id_, subject_of(id_), id_.split("/")[0]) if each
        ]
        keys = [(name, when) for name in names for when in (visit, "")]
        return next((homes[key] for key in keys if key in homes), None)

    return list(map(find, ids))


def _typed(sheet: Sheet, name: str, cells: list[str], ids: Sequence[str]) -> np.ndarray:
    text = np.array(["" if cell.lower() in MISSING else cell for cell in cells])
    if name.endswith(CATEGORY) or _CODED.search(name):
        return text
    numbers, words = np.full(len(cells), np.nan), []
    for row, cell in enumerate(cells):
        try:
            numbers[row] = sheet.number(cell)
        except ValueError:
            words.append(row)
    if 2 * len(words) >= np.count_nonzero(text) > 0:
        return text
    if words:
        raise DataError(
            f"{sheet.path}: {name} of {ids[words[0]]} is {cells[words[0]]!r}, among numbers. "
            f"Write a number or n/a, or ask for {name}{CATEGORY}."
        )
    return np.where(np.isfinite(numbers), numbers, np.nan)


def read_excluded(path: Path) -> set[str]:
    """One id per line, or the report's export, of which the ``exclude`` rows count."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    cells = [re.split("[\t,;]", line.lower().replace('"', "")) for line in lines]
    has_decisions = any({"decision", "keep", "exclude"} & set(each[1:]) for each in cells)
    if not has_decisions:
        return {unguarded(line.split("\t")[0]) for line in lines} - {"id"}
    if len(lines) == 1 and "decision" in cells[0]:
        return set()
    sheet = open_sheet(path)
    name, decision = sheet.column("id"), sheet.column("decision")
    return {unguarded(row[name]) for _, row in sheet.rows if row[decision].lower() == "exclude"}
