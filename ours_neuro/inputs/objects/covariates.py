"""Match the rows of a data frame, a series or a dict of columns to the observations.

Names are matched as those of a file are. Without names, the rows go by their index if ``X`` has one
too, as in pandas, and otherwise by their order. pandas' row numbers are never taken for names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.objects.frames import has_row_numbers, index_of, texts_of
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.people.covariates import (
    MatchedSheet,
    columns_named,
    columns_worth_reading,
    read_covariates,
    with_note_on_width,
)
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.people.row_matching import NoMatchError, RowMatch, match_column

# What messages call an index that holds names.
_INDEX_HEADING = "index id"


def match_columns(
    columns: Any, argument: str, observations: Names, index: Any, asked: Sequence[str]
) -> MatchedSheet:
    """Return a user's columns as a sheet whose rows are matched to the observations.

    Parameters
    ----------
    columns
        Anything of which pandas makes a data frame.
    argument
        What messages call it, such as "covariates".
    observations
        The names of the observations.
    index
        The pandas index of ``X``, with a label for each observation, or None.
    asked
        The names of the columns that are needed.
    """
    import pandas as pd

    frame = pd.DataFrame(columns)
    n_columns = frame.shape[1]
    frame = frame.iloc[:, columns_worth_reading(list(map(str, frame.columns)), asked)]
    sheet = with_note_on_width(_sheet_of(frame, argument), n_columns)

    parts = columns.values() if isinstance(columns, Mapping) else [columns]
    has_index = any(hasattr(part, "iloc") or isinstance(part, Mapping) for part in parts)
    by_index = _rows_by_index(frame.index, index) if has_index else None

    # Rows that have no other name than their number share it with the rows of the same index.
    are_numbers = _are_numbers(observations, index)
    is_named = not observations.n_numbered and not (by_index and are_numbers)
    if is_named:
        named_sheet = _with_index_as_columns(sheet, frame)
        try:
            match = _settled_by(by_index, named_sheet.find_match(observations))
        except NoMatchError:
            holds_ids = ids.id_position(sheet.header) is not None or frame.index.dtype.kind == "O"
            if holds_ids and by_index is None and not are_numbers:
                raise
        else:
            # A covariate such as the order of scanning may fit the ids by chance.
            is_sure = not named_sheet.is_a_guess(match)
            if is_sure and not are_numbers:
                return named_sheet.with_match(match, observations)
            if is_sure and match.n_matched == len(observations.ids):
                return _with_index_as_ids(named_sheet.with_match(match, observations))

    # Two indexes that both count from 0 may have been reset, and so say no more than the order.
    if by_index is not None and not (_counts_from_zero(frame.index) and _counts_from_zero(index)):
        return _matched_by_index(sheet, by_index, observations)
    by_numbers = _rows_by_numbers(frame, observations) if has_index and is_named else None
    if by_numbers is not None:
        warning = f"The index of {argument} was taken for the observations' ids. Check that it is."
        return sheet.matched(by_numbers, warning)
    return _matched_by_order(sheet, observations, is_doubtful=has_index)


def columns_in_order(
    frame: Any, argument: str, asked: Sequence[str], with_others: bool
) -> MatchedSheet:
    """Return the asked columns of a frame that has a row for each observation, in their order."""
    choose = columns_worth_reading if with_others else columns_named
    columns = choose(list(map(str, frame.columns)), asked)
    return _sheet_of(frame.iloc[:, columns], argument).matched([[row] for row in range(len(frame))])


def names_in_frame(frame: Any, observations: Names) -> Names:
    """Return the names to match by: those in a column of people's ids, if the rows have no other.

    A frame of numbers is analysed as it is, so such a column has not become the observations' ids.
    """
    lacks_names = observations.n_numbered or _are_numbers(observations, frame.index)
    if lacks_names and len(frame) == len(observations.ids):
        for heading, series in frame.items():
            if ids.names_people(str(heading)):
                return Names(texts_of(series))
    return observations


def match_file(path: Path, observations: Names, index: Any, asked: Sequence[str]) -> MatchedSheet:
    """Return a file of covariates, matched to observations that may be named by row numbers.

    Those are taken for positions in the file, as they are if the user's frame was read from it.
    """
    are_numbers = _are_numbers(observations, index) and not observations.n_numbered
    are_positions = are_numbers and ids.counts_rows("", observations.ids)
    if are_positions:
        observations = replace(observations, n_numbered=int(index.max()) + 1)
    (sheet,) = read_covariates(path, observations, asked).sheets
    return _with_index_as_ids(sheet) if are_numbers and not are_positions else sheet


def _with_index_as_ids(sheet: MatchedSheet) -> MatchedSheet:
    """Return the sheet with a warning that an index which may only count rows was matched to it."""
    warning = (
        f"The index of X was matched to the ids of {sheet.path.name}. Check that it holds ids and "
        "no row numbers, and give it a name if it does."
    )
    return sheet.matched(sheet.rows_by_observation, warning)


def _are_numbers(observations: Names, index: Any) -> bool:
    """Return whether the observations are named after an index of integers that has no name."""
    is_numeric = index is not None and has_row_numbers(index)
    return is_numeric and list(observations.ids) == list(map(str, index))


def _counts_from_zero(index: Any) -> bool:
    return has_row_numbers(index) and list(index) == list(range(len(index)))


def _sheet_of(frame: Any, argument: str) -> MatchedSheet:
    """Return a frame's columns as text, with the rows numbered from 0."""
    if not len(frame):
        raise DataError(f"{argument} has no rows. Give one for each observation.")
    header = list(map(str, frame.columns))
    rows: list[list[str]] = [[] for _ in range(len(frame))]
    for _, series in frame.items():
        for cells, text in zip(rows, texts_of(series), strict=True):
            cells.append(text)
    return MatchedSheet(
        path=Path(argument),
        header=header,
        decimal_comma=False,
        line_numbers=range(len(frame)),
        rows=rows,
        level_headings={
            heading
            for heading, dtype in zip(header, frame.dtypes, strict=True)
            if str(dtype) == "category"
        },
    )


def _with_index_as_columns(sheet: MatchedSheet, frame: Any) -> MatchedSheet:
    """Return the sheet with its index as further columns, unless that only counts the rows."""
    index = frame.index
    if has_row_numbers(index):
        return sheet

    columns = {}
    if all(index.names):
        for level, name in enumerate(index.names):
            heading = _INDEX_HEADING if str(name) in sheet.header else str(name)
            columns[heading] = texts_of(index.get_level_values(level))
    else:
        columns[_INDEX_HEADING] = index_of(frame) or []

    rows = [[*labels, *cells] for *labels, cells in zip(*columns.values(), sheet.rows, strict=True)]
    return replace(sheet, header=[*columns, *sheet.header], rows=rows)


def _rows_by_index(frame_index: Any, index: Any) -> list[list[int]] | None:
    """Return the frame's row for each label of ``index``, or None if the two are unrelated.

    One index must hold all of the other. If the shorter one just counts its rows from 0, it may
    have been reset after rows were dropped, and so it says nothing.
    """
    if index is None or frame_index.nlevels != index.nlevels:
        return None
    if frame_index.equals(index):
        return [[row] for row in range(len(index))]
    if not (frame_index.is_unique and index.is_unique):
        return None

    rows = frame_index.get_indexer(index).tolist()
    shorter = min(frame_index, index, key=len)
    if sum(row >= 0 for row in rows) < len(shorter):
        return None
    if len(frame_index) != len(index) and _counts_from_zero(shorter):
        return None
    return [[row] if row >= 0 else [] for row in rows]


def _settled_by(by_index: list[list[int]] | None, match: RowMatch) -> RowMatch:
    """Return the match in which the index chooses among the rows that fit an observation alike."""
    if by_index is None:
        return match
    rows = list(match.rows)
    ambiguous = dict(match.ambiguous)
    for observation, fitting_rows in match.ambiguous.items():
        for row in set(by_index[observation]) & set(fitting_rows):
            rows[observation] = row
            del ambiguous[observation]
    return replace(match, rows=rows, ambiguous=ambiguous)


def _matched_by_index(
    sheet: MatchedSheet, by_index: list[list[int]], observations: Names
) -> MatchedSheet:
    """Return the sheet with these rows, and with a warning unless they are in the order of X."""
    account = f"The rows of {sheet.path} were matched to those of X by their index"
    if by_index == [[row] for row in range(len(sheet.rows))]:
        return sheet.matched(by_index).with_note(f"{account}, which is the same.")

    warnings = [f"{account}, and not by their order."]
    unmatched = [id_ for id_, rows in zip(observations.ids, by_index, strict=True) if not rows]
    if unmatched:
        warnings.append(f"{sheet.path} has no row for {listed(unmatched)}.")
    return sheet.matched(by_index, *warnings)


def _rows_by_numbers(frame: Any, observations: Names) -> list[list[int]] | None:
    """Return each observation's row by an index of integers, or None unless those are clearly ids.

    They must name every observation. If they might be row numbers, they must be the very ids.
    """
    labels = list(map(str, frame.index))
    if not has_row_numbers(frame.index) or _counts_from_zero(frame.index):
        return None
    if ids.counts_rows("", labels) and not set(observations.ids) <= set(labels):
        return None
    match = match_column(observations, ["id"], [[label] for label in labels], id_column=0)
    return match.rows_by_observation() if match.n_matched == len(observations.ids) else None


def _matched_by_order(sheet: MatchedSheet, observations: Names, is_doubtful: bool) -> MatchedSheet:
    """Return the sheet with a row for each observation in turn, which ``is_doubtful`` in pandas."""
    n_rows = len(sheet.rows)
    n_observations = len(observations.ids)
    if n_rows != n_observations:
        if observations.n_numbered and ids.id_position(sheet.header) is not None:
            return sheet.with_match(sheet.find_match(observations), observations)
        raise DataError(
            f"{sheet.path} has {n_rows} rows for {n_observations} observations, and no ids or "
            f"index that match them, such as {observations.ids[0]}. Give one row for each, in "
            "their order."
        )

    in_order = [[row] for row in range(n_rows)]
    account = f"The rows of {sheet.path} were matched to the observations by their order."
    if is_doubtful:
        return sheet.matched(in_order, f"{account} Check that they are in the same order.")
    return sheet.matched(in_order).with_note(account)
