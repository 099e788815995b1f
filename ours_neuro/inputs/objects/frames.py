"""Read a pandas data frame as a table of measures.

Frames are recognised by their attributes, so that pandas is imported only once one has been given.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.delimited import number_in, require_few_columns
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.inputs.people.ids import id_position
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Category, Coder, normalised_level
from ours_neuro.inputs.tables.cells import FRAME_NAME, Cells, Word, naming_columns
from ours_neuro.inputs.tables.measures import table_of
from ours_neuro.inputs.tables.rows import Table

# What stands for the path of data that came from no file.
IN_MEMORY_PATH = Path(FRAME_NAME)

# NumPy's kinds of dtype for booleans, signed and unsigned integers, and floats.
_NUMERIC_KINDS = "biuf"


def is_frame(X: Any) -> bool:
    """Return whether an object is a data frame."""
    return hasattr(X, "columns") and hasattr(X, "dtypes") and hasattr(X, "index")


def has_non_numeric_columns(frame: Any) -> bool:
    """Return whether any column of the frame has a dtype that is not numeric."""
    return not all(map(_is_numeric, frame.dtypes))


def _is_numeric(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in _NUMERIC_KINDS


def with_numeric_dtypes(frame: Any) -> Any:
    """Return the frame with a numeric dtype for each column of objects that are all numbers."""
    import pandas as pd

    number_types = ("integer", "floating", "mixed-integer-float", "decimal")
    converted = frame
    for column in np.flatnonzero(frame.dtypes.to_numpy() == np.dtype(object)).tolist():
        series = frame.iloc[:, column]
        if pd.api.types.infer_dtype(series, skipna=True) in number_types:
            if converted is frame:
                converted = frame.copy(deep=False)
            converted.isetitem(column, pd.to_numeric(series))
    return converted


def has_row_numbers(index: Any) -> bool:
    """Return whether a pandas index may only count the rows: it holds integers, and has no name."""
    return index.dtype.kind in "iu" and index.name is None


def index_of(frame: Any) -> list[str] | None:
    """Return the index of a frame or a series as ids, or None if it only counts the rows.

    The levels of a MultiIndex are joined by underscores.
    """
    if type(frame.index).__name__ == "RangeIndex" and frame.index.name is None:
        return None
    return [
        "_".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in frame.index
    ]


def texts_of(values: Any) -> list[str]:
    """Return the values as the cells of a file would give them: a missing one is "", 3.0 is "3"."""
    import pandas as pd

    # A series would hand out single precision as doubles, in which 0.2 is 0.200000003.
    is_single = getattr(values, "dtype", None) == np.float32
    texts = []
    for value in np.asarray(values) if is_single else values:
        if pd.isna(value) is True:  # for a cell that holds a list, the result is an array
            texts.append("")
        elif isinstance(value, float | np.floating):
            texts.append(normalised_level(str(value)))
        else:
            texts.append(str(value).strip())
    return texts


def table_of_frame(frame: Any, coder: Coder, columns: Sequence[str] = ()) -> Table:
    """Return a frame as a table of measures, with one observation for each of its rows.

    A column of dtype category is categorical, or ordinal if it is ordered. Other text counts as
    categorical only if the frame has nothing else to analyse. ``columns`` are the names or patterns
    of the columns to analyse, and all are taken if there are none.
    """
    require_few_columns(Path(FRAME_NAME), frame.shape[1])
    cells = _cells_of(frame, coder)
    table = table_of(cells, id_heading=None, patterns=columns, coder=coder, keep_every_row=True)
    if not table.columns and not coder.text_is_categorical:
        return table_of_frame(frame, replace(coder, text_is_categorical=True), columns)

    # pandas' row numbers name the rows only if no column does.
    index = index_of(frame)
    if table.names.n_numbered == len(frame) and index and frame.index.is_unique:
        table = replace(table, names=Names(index))
    ledger = Ledger.of(row_sources[0] for row_sources in cells.sources)
    return replace(table, ledger=ledger)


def _cells_of(frame: Any, coder: Coder) -> Cells:
    """Return the cells of a frame, and make its columns of dtype category known to the coder."""
    frame = _with_index_as_column(frame)
    header = list(frame.columns)
    is_text = ~np.array([_is_numeric(dtype) for dtype in frame.dtypes], bool)
    numbers = np.full(frame.shape, np.nan)
    numbers[:, ~is_text] = frame.loc[:, ~is_text].to_numpy(float, na_value=np.nan)

    text_columns = {
        *np.flatnonzero(is_text).tolist(),
        *naming_columns(header),
        *coder.declare(header),
    }
    texts = {}
    first_words = {}
    for column in sorted(text_columns):
        series = frame.iloc[:, column]
        texts[column] = texts_of(series)
        if str(series.dtype) == "category" and column != id_position(header):
            coder.categories.setdefault(header[column], _category_of(series))
            # Levels that are numbers are also needed as such, to find the codes for missing values.
            numbers[:, column] = [value if isinstance(value, Real) else np.nan for value in series]
        elif (
            is_text[column] and series.dtype.kind == "O" and header[column] not in coder.categories
        ):
            # Text that is mostly numbers is read as the cells of a file are.
            parsed, words = _parse_texts(texts[column])
            if len(words) < np.count_nonzero(~np.isnan(parsed)):
                is_text[column] = False
                numbers[:, column] = parsed
                if words:
                    first_words[column] = words[0]

    rows = list(range(len(frame)))
    return Cells(
        path=IN_MEMORY_PATH,
        header=header,
        line_numbers=rows,
        sources=[[f"row {row}"] for row in rows],
        numbers=numbers,
        texts=texts,
        first_words=first_words,
        is_text=is_text,
        warnings=[],
    )


def _parse_texts(texts: list[str]) -> tuple[np.ndarray, list[Word]]:
    """Return the number in each text, with NaN for a word or a missing value, and the words."""
    numbers = np.full(len(texts), np.nan)
    words = []
    for row, text in enumerate(texts):
        try:
            numbers[row] = number_in(text, decimal_comma=False)
        except ValueError:
            words.append(Word(f"row {row}", text))
    return numbers, words


def _category_of(series: Any) -> Category:
    """Return the category of a series of dtype category. It is ordinal if the series is ordered."""
    ordered_levels = texts_of(series.cat.categories) if series.cat.ordered else []
    return Category.ordered(ordered_levels) if ordered_levels else Category.unordered()


def _with_index_as_column(frame: Any) -> Any:
    """Return a new frame whose headings are text, with the index as a column of ids if needed.

    The index is not needed if it may count the rows, or if a column is already headed as the ids.
    """
    header = list(map(str, frame.columns))
    repeated = [name for name, n_uses in Counter(header).items() if n_uses > 1]
    if repeated:
        raise DataError(f"The column {listed(repeated)} appears twice. Rename one.")

    frame = frame.set_axis(header, axis=1)
    ids = index_of(frame)
    if ids and not has_row_numbers(frame.index) and id_position(header) is None:
        frame.insert(0, "id", ids)
    return frame
