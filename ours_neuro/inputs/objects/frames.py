"""Read a pandas data frame as a table of measures, or as a sheet of covariates.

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
from ours_neuro.inputs.delimited import require_few_columns
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.inputs.people.ids import id_position
from ours_neuro.inputs.tables.categories import Category, Coder, normalised_level
from ours_neuro.inputs.tables.cells import FRAME_NAME, Cells, limit_in_place, naming_columns
from ours_neuro.inputs.tables.measures import table_of
from ours_neuro.inputs.tables.reading import with_categories
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.inputs.tables.sheets import Sheet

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


def index_of(frame: Any) -> list[str] | None:
    """Return the index of a frame or a series as ids, or None if it only counts the rows.

    The levels of a MultiIndex are joined by underscores.
    """
    if type(frame.index).__name__ == "RangeIndex":
        return None
    return [
        "_".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in frame.index
    ]


def texts_of(values: Any) -> list[str]:
    """Return the values as the cells of a file would give them: a missing one is "", 3.0 is "3"."""
    import pandas as pd

    texts = []
    for value in values:
        if pd.isna(value) is True:  # for a cell that holds a list, the result is an array
            texts.append("")
        elif isinstance(value, float):
            texts.append(normalised_level(str(value)))
        else:
            texts.append(str(value))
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
    ledger = Ledger.of(row_sources[0] for row_sources in cells.sources)
    return with_categories(replace(table, ledger=ledger), coder)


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
    for column in sorted(text_columns):
        series = frame.iloc[:, column]
        texts[column] = texts_of(series)
        if str(series.dtype) == "category" and column != id_position(header):
            coder.categories.setdefault(header[column], _category_of(series))
            # Levels that are numbers are also needed as such, to find the codes for missing values.
            numbers[:, column] = [value if isinstance(value, Real) else np.nan for value in series]

    rows = list(range(len(frame)))
    return Cells(
        path=IN_MEMORY_PATH,
        header=header,
        line_numbers=rows,
        sources=[[f"row {row}"] for row in rows],
        numbers=limit_in_place(numbers),
        texts=texts,
        first_words={},
        is_text=is_text,
        warnings=[],
    )


def _category_of(series: Any) -> Category:
    """Return the category of a series of dtype category. It is ordinal if the series is ordered."""
    ordered_levels = texts_of(series.cat.categories) if series.cat.ordered else []
    return Category.ordered(ordered_levels) if ordered_levels else Category.unordered()


def _with_index_as_column(frame: Any) -> Any:
    """Return a new frame whose headings are text, with the index as a column of ids if needed.

    The index is not needed if it only counts the rows, or if a column is already headed as the ids.
    """
    header = list(map(str, frame.columns))
    repeated = [name for name, n_uses in Counter(header).items() if n_uses > 1]
    if repeated:
        raise DataError(f"The column {listed(repeated)} appears twice. Rename one.")

    frame = frame.set_axis(header, axis=1)
    ids = index_of(frame)
    if ids and id_position(header) is None:
        frame.insert(0, "id", ids)
    return frame


def sheet_of(frame: Any, ids: Sequence[str] | None = None) -> Sheet:
    """Return a frame of covariates as a sheet of text.

    If ``ids`` are given, the frame's rows belong to those observations in their order, and the ids
    become its column participant_id. Otherwise a column or the index of the frame names its rows.
    """
    if ids is None:
        frame = _with_index_as_column(frame)
    columns = {str(name): texts_of(values) for name, values in frame.items()}
    if ids is not None:
        columns.pop("participant_id", None)
        columns = {"participant_id": list(ids)} | columns

    rows = map(list, zip(*columns.values(), strict=True))
    return Sheet(
        path=Path("covariates"),
        header=list(columns),
        rows=enumerate(rows),
        decimal_comma=False,
        warnings=[],
    )
