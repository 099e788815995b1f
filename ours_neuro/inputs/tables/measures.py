"""Turn one sheet's cells into a table of measures: name its rows, and choose its columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.people.labels import entities_of_person
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.cells import FRAME_NAME, Cells
from ours_neuro.inputs.tables.long import find_key_columns, widened
from ours_neuro.inputs.tables.rows import Table, is_chosen
from ours_neuro.inputs.tables.sheets import find_column, missing_codes

# The labels of a row that sums up the others, as spreadsheets often have at the bottom.
_SUMMARY_LABELS = ("total", "sum", "mean", "average")


def table_of(
    cells: Cells,
    id_heading: str | None,
    patterns: Sequence[str],
    coder: Coder,
    *,
    keep_every_row: bool = False,
) -> Table:
    """Return the table of measures in the cells. Their levels are coded in place.

    Parameters
    ----------
    cells
        The parsed sheet or data frame.
    id_heading
        The heading of the column of ids. If it is None, that column is detected.
    patterns
        The names or patterns of the columns to analyse. If there are none, all are taken.
    coder
        Knows which columns are categorical or ordinal, and gives their levels codes.
    keep_every_row
        Whether each row is one observation whatever its id, as the rows of a data frame are.
        Otherwise a long table is made wide, and a missing or repeated id is an error.
    """
    level_columns = coder.declare(cells.header)
    if coder.text_is_categorical:
        level_columns += [
            column for column in cells.texts if cells.is_text[column] and cells.repeats(column)
        ]

    id_column = _choose_id_column(cells, id_heading, level_columns, keep_every_row=keep_every_row)
    warnings = list(cells.warnings)
    notes = list(cells.notes)
    naming_columns: list[int] = []
    if id_column is None:
        names = Names([str(row) for row in range(cells.n_rows)], n_numbered=cells.n_rows)
        if not keep_every_row:
            warnings.append(_numbering_warning(cells.path))
    else:
        names, naming_columns = _name_rows(cells, id_column)
        if keep_every_row:
            names = _with_distinct_ids(names)
        wide_cells = _widened_if_long(cells, names, naming_columns)
        if wide_cells:
            return table_of(wide_cells, cells.header[id_column] or None, patterns, coder)
        if not id_heading and id_column not in (0, ids.id_position(cells.header)):
            notes.append(
                f"{cells.path.name}: the ids are those of the column {cells.header[id_column]}."
            )

    if not keep_every_row:
        _require_observations(cells, names, id_column, level_columns)

    # A column such as session is analysed as well if the user declared it categorical.
    only_naming = {
        column for column in naming_columns if column == id_column or column not in level_columns
    }
    table = _with_measures(
        cells,
        names,
        naming_columns=only_naming,
        level_columns=set(level_columns),
        patterns=patterns,
        coder=coder,
    )
    return replace(table, warnings=warnings + table.warnings, notes=notes)


def _numbering_warning(path: Path) -> str:
    return (
        f"{path.name} has no id column, so rows are numbered from 0. If it has one, name it with "
        "--id-column, or it is analysed as a measure."
    )


def with_ids(table: Table, row_ids: list[str], path: Path) -> Table:
    """Return the table of a file with these ids, and without any warning that it has none."""
    warnings = [warning for warning in table.warnings if warning != _numbering_warning(path)]
    return replace(table, names=Names(row_ids), warnings=warnings)


def _choose_id_column(
    cells: Cells, id_heading: str | None, level_columns: list[int], *, keep_every_row: bool
) -> int | None:
    """Return the index of the column of ids, or None if the rows have to be numbered."""
    if id_heading:
        id_column: int | None = find_column(cells.path, cells.header, id_heading)
    else:
        id_column = cells.find_id_column(level_columns)

    # If every row is an observation, a column that repeats itself needs the heading of ids.
    if keep_every_row and id_column is not None and not ids.named_like_ids(cells.header[id_column]):
        is_unique = len(set(cells.text(id_column))) == cells.n_rows
        return id_column if is_unique else None
    return id_column


def _name_rows(cells: Cells, id_column: int) -> tuple[Names, list[int]]:
    """Return the names of the rows, and the indices of the columns from which their ids are made.

    Where a person has several rows, the session, task and run become part of the id.
    """
    labels = cells.text(id_column)
    labels_repeat = len(set(labels)) < len(labels)
    entity_columns = {
        key: column
        for key, column in ids.entity_columns(cells.header, visits=labels_repeat).items()
        if column != id_column
    }
    if not entity_columns:
        return Names(labels), [id_column]

    positions = {key: position for position, key in enumerate(entity_columns)}
    entity_cells = zip(*map(cells.text, entity_columns.values()), strict=True)
    entities = [
        ids.entities_of(positions, row_cells) | entities_of_person(label)
        for label, row_cells in zip(labels, entity_cells, strict=True)
    ]
    if not labels_repeat:
        return Names(labels, entities=entities), [id_column]

    row_ids = list(map(_bids_id, entities))
    session_column = entity_columns.get("ses")
    if session_column is not None and cells.header[session_column].lower() not in (
        "ses",
        "session",
    ):
        # A table with its own word for a session keeps its own labels, as in S01_baseline, unless
        # those tell fewer rows apart.
        sessions = cells.text(session_column)
        study_ids = [f"{label}_{session}" for label, session in zip(labels, sessions, strict=True)]
        if len(set(study_ids)) >= len(set(row_ids)):
            row_ids = study_ids

    # A row without a label must stay without an id, so that it is refused.
    row_ids = [id_ if label else "" for id_, label in zip(row_ids, labels, strict=True)]
    return Names(row_ids, entities=entities), [id_column, *entity_columns.values()]


def _bids_id(entities: dict[str, str]) -> str:
    """Return an id such as sub-01_ses-2, from the entities of a row."""
    bids_entities = {key: value for key, value in entities.items() if key != "person"}
    return build_name(bids_entities, "").removesuffix("_")


def _with_distinct_ids(names: Names) -> Names:
    """Return the names with the row's number added to every id, if any is empty or repeated."""
    if len(set(names.ids) - {""}) == len(names.ids):
        return names
    return Names(
        ids=[f"{id_} (row {row})" for row, id_ in enumerate(names.ids)],
        entities=[{"person": person} for person in names.people],
    )


def _widened_if_long(cells: Cells, names: Names, naming_columns: list[int]) -> Cells | None:
    """Return the cells with one row for each id, or None if the table is not a long one."""
    ids_repeat = 2 * len(set(names.ids)) <= cells.n_rows
    if not ids_repeat:
        return None
    key_columns = find_key_columns(cells, names.ids, naming_columns)
    return widened(cells, names.ids, key_columns) if key_columns else None


def _require_observations(
    cells: Cells, names: Names, id_column: int | None, level_columns: list[int]
) -> None:
    """Refuse a row that is a summary of the others, has no id, or repeats an earlier row's id."""
    path = cells.path
    labels = cells.text(0 if id_column is None else id_column)
    # Without ids, a first column of levels may well have "average" among them.
    may_label_summary = id_column is not None or 0 not in level_columns

    first_lines: dict[str, int] = {}
    for line, id_, label in zip(cells.line_numbers, names.ids, labels, strict=True):
        if may_label_summary and label.lower() in _SUMMARY_LABELS:
            raise DataError(f"{path}: line {line} is a summary, not an observation. Remove it.")
        if not id_:
            raise DataError(f"{path}: line {line} has no id. Add one, or remove the line.")
        if id_ in first_lines:
            raise DataError(
                f"{path}: the id {id_!r} appears twice (lines {first_lines[id_]} and {line}). "
                "Remove one, or name another --id-column. If they are visits, say so in a column "
                "session."
            )
        first_lines[id_] = line


def _with_measures(
    cells: Cells,
    names: Names,
    *,
    naming_columns: set[int],
    level_columns: set[int],
    patterns: Sequence[str],
    coder: Coder,
) -> Table:
    """Return a table of the columns to analyse, with the warnings about the choice of them.

    These are the chosen columns of numbers, and all the columns of levels, whether or not the
    patterns choose those. Codes for missing values are cleared, and levels are coded, in ``cells``.
    """
    header = cells.header
    chosen = {column for column, name in enumerate(header) if name and is_chosen(name, patterns)}
    candidates = sorted(chosen - level_columns - naming_columns)
    numeric_columns, warnings = _numeric_columns(cells, candidates, patterns)
    _require_numbers(cells, numeric_columns)
    code_warnings = _clear_missing_codes(
        {header[column]: cells.numbers[:, column] for column in numeric_columns}
    )

    coded_columns = sorted(level_columns - naming_columns)
    for column in coded_columns:
        codes = coder.codes(header[column], cells.text(column), cells.numbers[:, column])
        cells.numbers[:, column] = codes

    kept = sorted({*numeric_columns, *coded_columns})
    headings = [header[column] for column in kept]
    repeated = [name for name, n_uses in Counter(headings).items() if n_uses > 1]
    if repeated:
        raise DataError(f"{cells.path}: the column {listed(repeated)} appears twice. Rename one.")
    table = Table(
        names=names,
        columns=headings,
        values=cells.numbers[:, kept],
        warnings=warnings,
        categories={header[column]: coder.categories[header[column]] for column in coded_columns},
        sources=cells.sources,
    )
    return table.with_cell_warnings(code_warnings).with_finite_values()


def _numeric_columns(
    cells: Cells, candidates: list[int], patterns: Sequence[str]
) -> tuple[list[int], list[str]]:
    """Return the candidates that hold measures, and warnings about those of text or of labels."""
    header = cells.header
    file_name = cells.path.name
    warnings = []

    text_headings = [header[column] for column in candidates if cells.is_text[column]]
    if text_headings:
        if file_name == FRAME_NAME:
            cure = "give them the dtype category."
        else:
            cure = "name them with --categorical or --ordinal."
        warnings.append(
            f"Text columns of {file_name} were left out: {listed(text_headings)}. To analyse them, "
            f"{cure}"
        )

    numeric = [column for column in candidates if not cells.is_text[column]]
    label_columns = [
        column for column in numeric if cells.holds_ids(column) and header[column] not in patterns
    ]
    if label_columns:
        warnings.append(
            f"Columns of {file_name} that number people, scans or rows were left out, unless "
            f"--columns names them: {listed([header[column] for column in label_columns])}."
        )
    return [column for column in numeric if column not in label_columns], warnings


def _require_numbers(cells: Cells, columns: list[int]) -> None:
    """Refuse a word in any of these columns of numbers, and name the first word of each."""
    faults = []
    for column in columns:
        if column in cells.first_words:
            word = cells.first_words[column]
            # The user's file does not have the KEY: that widening put before the heading.
            heading = cells.header[column].rpartition(":")[2]
            faults.append(f"{word.location}, column {heading}: {word.text!r}")
    if faults:
        raise DataError(
            f"{cells.path}: not a number at {listed(faults)}. Write a plain number or n/a."
        )


def _clear_missing_codes(columns: dict[str, np.ndarray]) -> list[str]:
    """Turn negative codes such as -9999 into NaN in place, and return warnings about all codes.

    A positive code such as 999 stays, since it may be a true slip that the analysis should find.
    """
    cleared = []
    kept = []
    for name, values in columns.items():
        is_code = missing_codes(values)
        for code in np.unique(values[is_code]):
            description = f"{code:g} in {name}"
            if code < 0:
                cleared.append(description)
            else:
                kept.append(description)
        values[is_code & (values < 0)] = np.nan

    warnings = []
    if cleared:
        warnings.append(f"These were taken as codes for a missing value: {listed(cleared)}.")
    if kept:
        warnings.append(
            "These look like codes, but were analysed as numbers: "
            f"{listed(kept)}. If they mean missing, write n/a."
        )
    return warnings
