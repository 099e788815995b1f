"""Give the page what it needs to show where a table's row lies in each column.

`assets/scripts/distributions.js` draws it.
"""

import base64
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.maps import row_maps
from ours_neuro.options import Resources
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.previews import related_rows, rows_with_cards

# The page holds at most so many cells, which take 8 MB. The lowest ranks are left out.
_MAX_CELLS = 850_000
# Of a wider table it holds the columns in which the rows with cards stand out most.
_MAX_COLUMNS = 1000
# The bars of one histogram. It is a judgement of what reads well.
_N_BINS = 32
# A histogram spans these quantiles, so that one wild value does not squeeze the others into a bar.
_SPANNED_QUANTILES = (0.02, 0.98)
# It reaches this share further on each side, which leaves room for the ordinary tails.
_PADDING = 0.3
# The usual values of a saved cohort lie within so many of its spreads of its centre.
_USUAL_SPREADS = 2
# A z-score is stored in tenths, as an int16.
_Z_TENTHS = 10
# So many tenths still fit in one.
_MAX_Z = 3000


def table_content(outcome: Outcome) -> dict[str, Any] | None:
    """Return the columns' distributions and the rows' cells, or None if there are no such cells.

    With `--no-viewer`, only the rows that have a card and their related rows are included.

    Returns
    -------
    dict
        - "columns": the distribution of each column.
        - "rows": the rows whose cells follow.
        - "values", "z", "percentiles": arrays of shape `(len(rows), len(columns))`, in base64.
        - "marked": the position among the "columns" of each row's finding, by row.
    """
    results = outcome.results
    layout = results.model.kind.layout
    cells = results.cells
    if cells is None or not isinstance(layout, Columns):
        return None

    with_cards = rows_with_cards(outcome).tolist()
    wanted = list(with_cards)
    for row in with_cards:
        wanted += related_rows(results, row)
    if outcome.has_viewer:
        wanted += outcome.verdicts.ranking.tolist()
    n_columns = min(len(layout.names), _MAX_COLUMNS)
    rows = np.array(list(dict.fromkeys(wanted))[: _MAX_CELLS // n_columns])

    z = _z_scores(results, layout, cells, rows)
    prominence = np.abs(z[: len(with_cards)]).max(axis=0)
    columns = np.sort(np.argsort(-prominence, kind="stable")[:n_columns]).tolist()
    percentiles = np.zeros((len(rows), n_columns))
    if not results.applied:
        for position, column in enumerate(columns):
            percentiles[:, position] = _percentiles(cells[rows, column], cells[:, column])
    return {
        "columns": _distributions(results, layout, cells, columns),
        "rows": rows.tolist(),
        "values": _in_base64(cells[np.ix_(rows, columns)], "<f4"),
        "z": _in_base64(np.rint(z[:, columns].clip(-_MAX_Z, _MAX_Z) * _Z_TENTHS), "<i2"),
        "percentiles": _in_base64(percentiles, "u1"),
        "marked": _marked_columns(results, layout, columns),
    }


def _in_base64(array: np.ndarray, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(array.astype(dtype).tobytes()).decode()


def _z_scores(results: Results, layout: Columns, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return these rows' z-scores, `(len(rows), n_columns)`. A level has that of its indicator."""
    features = layout.transform(cells)
    budget = Budget.of(Resources())
    maps = row_maps(
        results.model, results.rows, ArrayMatrix(features), rows=rows, budget=budget, exact=False
    )
    z = np.nan_to_num([row.od_z for row in maps]) * (layout.is_numeric | (features[rows] == 1))
    first_features = np.unique(layout.column_of_feature, return_index=True)[1]
    return np.add.reduceat(z, first_features, axis=1)


def _percentiles(values: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the share of a column that lies below each value, in percent.

    Rounding and ties go towards the middle, so that "above 97%" and "below 97%" are always true.
    """
    in_order = np.sort(column[~np.isnan(column)])
    below = np.floor(100 * in_order.searchsorted(values, "left") / len(in_order))
    not_above = np.ceil(100 * in_order.searchsorted(values, "right") / len(in_order))
    return np.where(values > np.median(in_order), below, not_above)


def _marked_columns(results: Results, layout: Columns, columns: list[int]) -> dict[int, int]:
    """Return the position among `columns` of each row's finding, where that has a location."""
    position_of = {column: position for position, column in enumerate(columns)}
    marked = {}
    for row, diagnoses in results.rows.diagnoses.items():
        feature = diagnoses[0].feature if diagnoses else None
        if feature is not None and layout.column_of_feature[feature] in position_of:
            marked[int(row)] = position_of[layout.column_of_feature[feature]]
    return marked


def _distributions(
    results: Results, layout: Columns, cells: np.ndarray, columns: list[int]
) -> list[dict[str, Any]]:
    """Return each column's "name", its "worse" side as 1, -1 or 0, and how it is distributed.

    A column of levels has "levels" and their "counts". One of numbers has its "usual" value, its
    "range" and the "counts" of its bins. The cells of a saved cohort are not at hand, so for new
    rows the "band" of its usual values stands in for the bins.
    """
    worse = np.zeros(len(layout.names), int)
    quality = layout.quality
    if quality:
        # A measure without weight, or one that counts only as a ratio, has no bad side by itself.
        counts_alone = quality.weights > 0
        if quality.divisors is not None:
            counts_alone &= quality.divisors < 0
        sides = np.sign(quality.signed_spreads) * counts_alone
        worse[layout.column_of_feature[quality.features]] = sides

    preprocessing = results.model.preprocessing
    offsets = np.outer([-_USUAL_SPREADS, 0, _USUAL_SPREADS], preprocessing.spread)
    bands = np.nan_to_num(layout.untransform(preprocessing.centre + offsets))
    first_features = np.unique(layout.column_of_feature, return_index=True)[1]

    distributions = []
    for column in columns:
        variable = layout.counts.variables[column] if layout.counts else None
        shape: dict[str, Any]
        if variable and variable.levels:
            shape = {"levels": list(variable.levels), "counts": variable.counts.tolist()}
        elif results.applied:
            low, usual, high = bands[:, first_features[column]].tolist()
            margin = (high - low) / 2 or 1
            shape = {"usual": usual, "band": [low, high], "range": [low - margin, high + margin]}
        else:
            shape = _histogram(cells[:, column])
        distributions.append({"name": layout.names[column], "worse": int(worse[column])} | shape)
    return distributions


def _histogram(values: np.ndarray) -> dict[str, Any]:
    """Return a column's median as "usual", the "range" of its bins, and their "counts"."""
    values = values[np.isfinite(values)].astype(float)
    low, high = np.quantile(values, _SPANNED_QUANTILES)
    margin = _PADDING * (high - low) or np.ptp(values) or 1
    span = [float(low - margin), float(high + margin)]
    counts, _ = np.histogram(values.clip(span[0], span[1]), _N_BINS, (span[0], span[1]))
    return {"usual": float(np.median(values)), "range": span, "counts": counts.tolist()}
