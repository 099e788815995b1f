"""A row's predicted SD map (the part that the components fit) and OD map (the rest)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ours_neuro.checks.measuring import in_features
from ours_neuro.checks.row import spread_from, unit_spread
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.engine.products import column_spans, combine_rows
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.preparation.preprocessing import PreparedMatrix

_BYTES_PER_VALUE = 20
_EXACT_UP_TO = 256  # rows; for more, the saved basis stands in, as it does in the checks


@dataclass(frozen=True)
class RowMaps:
    """``sd`` + ``od`` is the row, less its covariates' effects and the mean training centre."""

    values: np.ndarray  # the row less its covariates' effects; NaN in gaps
    sd: np.ndarray
    od: np.ndarray
    sd_z: np.ndarray
    od_z: np.ndarray  # lightly smoothed where there is a grid, so that its peak is no stray voxel


def row_maps(
    model: Model,
    results: RowResults,
    matrix: Matrix,
    rows: np.ndarray,
    budget: Budget,
    exact: bool = True,
) -> Iterator[RowMaps]:
    """Unless ``exact``, the saved basis stands in for a pass over a large cohort."""
    preprocessing, moments, kind = model.preprocessing, model.moments, model.kind
    prepared = model.prepared(results, matrix)
    own = not results.are_new
    variances = model.rows.scores[model.support, : model.n_components].var(axis=0)
    sd_spread = spread_from(variances @ model.loadings**2 * moments.count, moments.count)
    od = np.median(model.rows.medians["od"][model.support])
    usual_size = float(od / preprocessing.unit / np.sqrt(matrix.shape[1])) or 1.0

    weights = model.embedding.row_weights if own and exact else None
    if weights is not None and model.basis is not None and len(model.basis) == weights.shape[1]:
        weights = None  # the basis is complete

    for span in spans(len(rows), _rows_at_once(matrix, budget)):
        chosen = rows[span]
        coordinates = np.vstack([results.centres[chosen], results.fitted[chosen]])
        if weights is not None:
            predicted = combine_rows(coordinates @ weights.T, prepared, budget)
        else:
            predicted = in_features(coordinates.astype(np.float32), model.basis)
        deviations = prepared.prepare(matrix.rows(chosen), chosen)
        for row, deviation, centre, fitted in zip(
            chosen, deviations, *np.split(predicted, 2), strict=True
        ):
            residual = np.nan_to_num(deviation - centre - fitted)
            squares, count = moments.smooth_squares, moments.count
            if own and row in model.reference_rows:
                own_part = kind.smooth_squares(unit_spread(residual))
                squares, count = np.maximum(squares - own_part, 0), count - 1
            spread = usual_size * spread_from(squares, count)
            scale = preprocessing.scale * results.row_spreads[row]
            yield RowMaps(
                values=preprocessing.centre + deviation * scale,
                sd=fitted * scale * results.gains[row],
                od=residual * scale * results.gains[row],
                sd_z=fitted / sd_spread,
                od_z=kind.od_z(np.nan_to_num(deviation), residual, spread),
            )


def row_batches(matrix: Matrix, rows: np.ndarray, budget: Budget) -> list[np.ndarray]:
    """The rows, shared out between tasks that each call ``row_maps``."""
    workers = worker_count(budget)
    at_once = min(_rows_at_once(matrix, budget), -(-len(rows) // workers))
    return [rows[span] for span in spans(len(rows), max(at_once, -(-len(rows) // (2 * workers))))]


def _rows_at_once(matrix: Matrix, budget: Budget) -> int:
    return budget.per_task // 2 // (_BYTES_PER_VALUE * matrix.shape[1])


def cohort_maps(model: Model, matrix: Matrix, budget: Budget) -> dict[str, np.ndarray]:
    """The root mean square of all the rows' SD maps, and of their OD maps."""
    rows, weights, basis = model.rows, model.embedding.row_weights, model.basis
    coordinates = np.vstack([rows.fitted, rows.fitted + rows.centres])
    by_rows = False
    if weights is not None and len(weights) <= _EXACT_UP_TO:
        coordinates, basis, by_rows = coordinates @ weights.T, None, True
    elif basis is not None:
        coordinates = coordinates[:, : len(basis)]
    task = partial(
        _cohort_block,
        model.prepared(rows, matrix),
        coordinates.astype(np.float32),
        basis,
        by_rows,
    )
    sd, od = np.hstack(run_tasks(task, column_spans(matrix.shape, budget), budget, "Cohort maps"))
    return {"sd": sd, "od": od}


def _cohort_block(
    prepared: PreparedMatrix,
    coordinates: np.ndarray,
    basis: np.ndarray | None,
    by_rows: bool,
    span: slice,
) -> np.ndarray:
    """``coordinates`` make each row's SD map, then its whole prediction, from the rows or basis."""
    residuals = prepared.prepare(prepared.source.columns(span), slice(None), span)
    gaps = np.isnan(residuals)
    residuals[gaps] = 0
    if basis is not None:
        both = coordinates @ basis[:, span]
    else:
        both = coordinates @ residuals if by_rows else coordinates[:, span]
    fitted, predicted = np.split(both, 2)
    residuals -= predicted
    residuals[gaps] = 0
    shares = (prepared.row_spreads * prepared.gains) ** 2 / len(gaps)
    squares = np.array([shares @ np.square(each, dtype=float) for each in (fitted, residuals)])
    return (np.sqrt(squares) * prepared.preprocessing.scale[span]).astype(np.float32)
