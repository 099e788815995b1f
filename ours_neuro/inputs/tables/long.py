"""Long tables, which spread one observation over several rows, such as a row for each region.

The *key* of a row says which part of its observation it is about, such as the region, or the tract
and the node. A long table is made wide by giving every measure a column for each key. Files that
hold one observation each are first put end to end, and then treated as one long table.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.tables.cells import Cells, Word

# The headings under which whole numbers are keys rather than measures, such as nodeID or slice.
_NUMERIC_KEY_HEADING = re.compile(
    r"(node|index|idx|label|roi|region|parcel|seg(ment)?|slice|position|point|bin|vertex|tract)"
    r"[_ .]?(id|index|no|number)?",
    re.I,
)

# The least share of the wide table's cells that must have a value. It is a judgement, which keeps
# a column such as free-text notes from being taken for the key.
_MIN_FILLED_SHARE = 0.5

# The keys must tell more than this share of the rows apart. The rest are then refused as repeats.
_MIN_DISTINCT_SHARE = 0.5

# Files that are put end to end get two columns before their own: one for each file's id, and a
# spare one, in which the rows are numbered if no other column names them.
_ADDED_HEADINGS = ("participant_id", "")
_ID_COLUMN = _ADDED_HEADINGS.index("participant_id")
_POSITION_COLUMN = _ADDED_HEADINGS.index("")


def find_key_columns(
    cells: Cells, row_ids: Sequence[Hashable], naming_columns: Sequence[int]
) -> list[int]:
    """Return the columns that tell each observation's rows apart, or [] if there are none.

    ``row_ids`` holds the id of each row's observation, and ``naming_columns`` are the columns from
    which those ids were made. Columns of text are tried first, and then columns of whole numbers
    with a heading such as node. One is added if it tells more rows apart, and if the observations
    largely share the keys that result.
    """
    has_only_integers = np.all(cells.numbers == np.rint(cells.numbers), axis=0)
    candidates = np.flatnonzero(cells.is_text).tolist()
    candidates += [
        column
        for column in np.flatnonzero(has_only_integers).tolist()
        if _NUMERIC_KEY_HEADING.fullmatch(cells.header[column])
    ]

    n_rows = len(row_ids)
    n_observations = len(set(row_ids))
    key_columns = []
    keys: list[tuple[str, ...]] = [()] * n_rows
    n_distinct_rows = n_observations
    for column in candidates:
        if column in naming_columns:
            continue
        finer_keys = [(*key, cell) for key, cell in zip(keys, cells.text(column), strict=True)]
        n_distinct_with_column = len(set(zip(row_ids, finer_keys, strict=True)))
        is_filled = _MIN_FILLED_SHARE * n_observations * len(set(finer_keys)) <= n_rows
        if n_distinct_with_column > n_distinct_rows and is_filled:
            key_columns.append(column)
            keys = finer_keys
            n_distinct_rows = n_distinct_with_column
    return key_columns if n_distinct_rows > _MIN_DISTINCT_SHARE * n_rows else []


def widened(cells: Cells, row_ids: Sequence[Hashable], key_columns: list[int]) -> Cells:
    """Return the cells with one row for each observation.

    ``row_ids`` holds the id of each row's observation. The columns that are constant within every
    observation, such as its id and age, come first. Then each measure has a column for each key,
    which is named KEY:MEASURE. Other columns of text are left out.
    """
    row_keys = ["_".join(parts) for parts in zip(*map(cells.text, key_columns), strict=True)]
    observation_codes, first_rows = _factorise(row_ids)
    key_codes, first_rows_of_keys = _factorise(row_keys)
    _require_one_row_per_key(cells, observation_codes, row_keys)
    keys = [row_keys[row] for row in first_rows_of_keys]
    n_observations = len(first_rows)

    constant_columns, measure_columns, text_columns = _sort_columns(
        cells, key_columns, first_rows[observation_codes]
    )
    measures = np.full((n_observations, len(measure_columns), len(keys)), np.nan)
    measures[observation_codes, :, key_codes] = cells.numbers[:, measure_columns]
    constants = cells.numbers[first_rows][:, constant_columns]

    # Where each column goes in the wide table. A measure's entry is the first of its columns.
    new_columns = {column: position for position, column in enumerate(constant_columns)}
    header = [cells.header[column] for column in constant_columns]
    for column in measure_columns:
        new_columns[column] = len(header)
        header += [f"{key}:{cells.header[column]}" for key in keys]

    texts = {}
    for column in constant_columns:
        if column in cells.texts:
            texts[new_columns[column]] = [cells.texts[column][row] for row in first_rows]
    first_words = {
        new_columns[column]: word
        for column, word in cells.first_words.items()
        if column in new_columns
    }

    is_rare = 2 * np.bincount(key_codes) <= n_observations
    rare_keys = [key for key, rare in zip(keys, is_rare, strict=True) if rare]
    key_name = " and ".join(cells.header[column] or "row" for column in key_columns)
    return replace(
        cells,
        header=header,
        line_numbers=[cells.line_numbers[row] for row in first_rows],
        sources=_sources_by_observation(cells, observation_codes),
        numbers=np.hstack([constants, measures.reshape(n_observations, -1)]),
        texts=texts,
        first_words=first_words,
        is_text=np.pad(cells.is_text[constant_columns], (0, len(measure_columns) * len(keys))),
        warnings=cells.warnings + _warn_of_widening(cells, text_columns, rare_keys),
        notes=[
            f"Each observation has a row for each {key_name}. These {len(keys)} became columns."
        ],
    )


def _factorise(labels: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct labels in the order in which they appear.

    Returns the code of each row, of shape (n_rows,), and the first row of each code, of shape
    (n_distinct,).
    """
    codes_by_label = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    codes = np.array([codes_by_label[label] for label in labels])
    _, first_rows = np.unique(codes, return_index=True)
    return codes, first_rows


def _require_one_row_per_key(
    cells: Cells, observation_codes: np.ndarray, row_keys: list[str]
) -> None:
    """Refuse two rows that have the same key for the same observation."""
    first_rows: dict[tuple[int, str], int] = {}
    for row, (observation, key) in enumerate(
        zip(observation_codes.tolist(), row_keys, strict=True)
    ):
        first_row = first_rows.setdefault((observation, key), row)
        if first_row != row:
            line = cells.line_numbers[row]
            # The rows may come from many files, and only a row's source knows which.
            file = cells.sources[row][0].removesuffix(f":{line}")
            raise DataError(
                f"{file}: lines {cells.line_numbers[first_row]} and {line} both give {key} of one "
                "observation. Remove one."
            )


class _ColumnRoles(NamedTuple):
    """The indices of a long table's columns, by what becomes of them in the wide table."""

    constant: list[int]  # the same in all the rows of an observation, and kept once
    measures: list[int]  # numbers that vary, and get a column for each key
    texts: list[int]  # text that varies, and is left out


def _sort_columns(cells: Cells, key_columns: list[int], first_rows: np.ndarray) -> _ColumnRoles:
    """Return the role of each column but the keys. Row numbers and other labels that vary get none.

    ``first_rows`` holds, for each row, the first row of the same observation.
    """
    roles = _ColumnRoles(constant=[], measures=[], texts=[])
    for column, heading in enumerate(cells.header):
        if column in key_columns:
            continue
        if _is_constant(cells, column, first_rows):
            roles.constant.append(column)
        elif not heading or cells.holds_ids(column):
            continue
        elif cells.is_text[column]:
            roles.texts.append(column)
        else:
            roles.measures.append(column)
    return roles


def _is_constant(cells: Cells, column: int, first_rows: np.ndarray) -> bool:
    """Return whether every row repeats the cell of its observation's first row in this column."""
    if column in cells.texts:
        texts = cells.texts[column]
        return all(text == texts[row] for text, row in zip(texts, first_rows, strict=True))
    values = cells.numbers[:, column]
    return np.array_equal(values, values[first_rows], equal_nan=True)


def _sources_by_observation(cells: Cells, observation_codes: np.ndarray) -> list[list[str]]:
    """Return the distinct sources of all the rows of each observation."""
    sources: defaultdict[int, list[str]] = defaultdict(list)
    for observation, row_sources in zip(observation_codes.tolist(), cells.sources, strict=True):
        sources[observation] += row_sources
    return [list(dict.fromkeys(repeated)) for repeated in sources.values()]


def _warn_of_widening(cells: Cells, text_columns: list[int], rare_keys: list[str]) -> list[str]:
    """Return warnings about the text that was left out, and keys that few observations have."""
    warnings = []
    if text_columns:
        headings = [cells.header[column] for column in text_columns]
        warnings.append(f"Text columns were left out: {listed(headings)}.")
    if rare_keys:
        warnings.append(f"Few observations have a row for {listed(rare_keys)}. Check the spelling.")
    return warnings


def one_row_per_file(files: Sequence[Cells], ids: Sequence[str]) -> Cells:
    """Return one wide table from files that each hold one observation, with these ids.

    If no column names the rows, they are matched by their position, and so all the files must have
    the same length.
    """
    cells = _end_to_end(files, ids)
    row_ids = cells.texts[_ID_COLUMN]
    key_columns = find_key_columns(cells, row_ids, naming_columns=[_ID_COLUMN])
    if not key_columns:
        if len({file.n_rows for file in files}) > 1:
            raise DataError(
                f"{files[0].path}: this and the other files seem to hold one observation each, but "
                "no column names their rows, and they differ in length. Add a column of names, or "
                "give --observation row."
            )
        positions_in_file = [str(row + 1) for row in range(files[0].n_rows)]
        texts = cells.texts | {_POSITION_COLUMN: positions_in_file * len(files)}
        cells = replace(cells, texts=texts)
        key_columns = [_POSITION_COLUMN]

    wide = widened(cells, row_ids, key_columns)
    return replace(wide, notes=[f"Each of the {len(files)} files is one observation.", *wide.notes])


def _end_to_end(files: Sequence[Cells], ids: Sequence[str]) -> Cells:
    """Return the rows of all the files as one long table, with each file's id before its rows."""
    header, columns_by_file = _merge_headers(files)
    n_rows = sum(file.n_rows for file in files)

    # If any file kept the text of a column, that column needs the text of every file.
    text_columns = {_ID_COLUMN}
    for file, new_columns in zip(files, columns_by_file, strict=True):
        text_columns.update(new_columns[column] for column in file.texts)
    texts = {column: [""] * n_rows for column in sorted(text_columns)}

    numbers = np.full((n_rows, len(header)), np.nan)
    is_text = np.zeros(len(header), bool)
    first_words: dict[int, Word] = {}
    start = 0
    for file, new_columns, id_ in zip(files, columns_by_file, ids, strict=True):
        rows = slice(start, start + file.n_rows)
        start = rows.stop
        numbers[rows, new_columns] = file.numbers
        is_text[new_columns] |= file.is_text
        texts[_ID_COLUMN][rows] = [id_] * file.n_rows
        for column, new_column in enumerate(new_columns):
            if new_column in texts:
                texts[new_column][rows] = file.text(column)
        for column, word in file.first_words.items():
            located_word = Word(f"{word.location} of {file.path}", word.text)
            first_words.setdefault(new_columns[column], located_word)

    # A column that is text in one faulty file, but has numbers in most rows, is still a measure.
    is_text &= np.isfinite(numbers).mean(axis=0) < 0.5
    return Cells(
        path=files[0].path,
        header=header,
        line_numbers=list(chain.from_iterable(file.line_numbers for file in files)),
        sources=list(chain.from_iterable(file.sources for file in files)),
        numbers=numbers,
        texts=texts,
        first_words=first_words,
        is_text=is_text,
        warnings=files[0].warnings,
    )


def _merge_headers(files: Sequence[Cells]) -> tuple[list[str], list[list[int]]]:
    """Return a header with the columns of all the files, and where each file's columns are in it.

    Columns are matched by their headings. If a file repeats a heading, its second use is matched to
    the second use in the other files, and so on.
    """
    header = list(_ADDED_HEADINGS)
    merged_columns: dict[tuple[str, int], int] = {}
    columns_by_file = []
    for file in files:
        new_columns = []
        for column, heading in enumerate(file.header):
            n_earlier_uses = file.header[:column].count(heading)
            if (heading, n_earlier_uses) not in merged_columns:
                merged_columns[heading, n_earlier_uses] = len(header)
                header.append(heading)
            new_columns.append(merged_columns[heading, n_earlier_uses])
        columns_by_file.append(new_columns)
    return header, columns_by_file
