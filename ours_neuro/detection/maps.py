"""Turn a row's distances into maps, which show where it differs from the cohort.

A row's difference from the centre of the training halves has two parts. The *SD map* is the part
that their components fit, and the *OD map* is the residual. Both are means over the splits in
which the row was held out. The model holds the predictions only as coordinates in the embedding,
so the maps are made on demand, from the saved basis or from another pass over the cohort.
"""

import math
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

# The memory that each value of a row takes while its maps are made: six copies in float32.
_BYTES_PER_VALUE = 24
# The cohort's maps are exact for up to this many rows. That work grows with the square of the
# rows, so for more the saved basis stands in, as it does in the checks.
_MAX_EXACT_ROWS = 256


@dataclass(frozen=True)
class RowMaps:
    """The maps of one row. Each is ``(n_features,)``.

    Attributes
    ----------
    as_read : ndarray
        The row as the matrix holds it.
    values : ndarray
        The row without the effects of its covariates and its site. NaN for a missing value.
    sd, od : ndarray
        The SD and OD maps, in the row's units. Their sum is the row, less those effects and the
        mean centre of the training halves.
    sd_z : ndarray
        The SD map over its usual spread in the support.
    od_z : ndarray
        The OD map over its usual spread in the reference rows. On a grid it is lightly smoothed
        first, so that its peak is no stray voxel.
    """

    as_read: np.ndarray
    values: np.ndarray
    sd: np.ndarray
    od: np.ndarray
    sd_z: np.ndarray
    od_z: np.ndarray


def row_maps(
    model: Model,
    results: RowResults,
    matrix: Matrix,
    rows: np.ndarray,
    budget: Budget,
    exact: bool = True,
) -> Iterator[RowMaps]:
    """Yield the maps of the given rows of ``matrix``, whose results are ``results``.

    The saved basis of a large cohort is cut short. With ``exact``, the predictions of its rows are
    made from a pass over all the scans instead. New rows always use the basis.
    """
    preprocessing = model.preprocessing
    prepared = model.prepared(results, matrix)
    sd_spread = _sd_spread(model)
    residual_size = _usual_residual_size(model, matrix.shape[1])
    row_weights = _weights_beyond_basis(model) if exact and not results.are_new else None

    for span in spans(len(rows), _rows_at_once(matrix, budget)):
        chunk = rows[span]
        # Both parts of the predictions are stacked, so that one product makes them all.
        coordinates = np.vstack([results.centres[chunk], results.fitted[chunk]])
        if row_weights is None:
            predicted = in_features(coordinates.astype(np.float32), model.basis)
        else:
            predicted = combine_rows(coordinates @ row_weights.T, prepared, budget)
        centres, fitted_parts = np.split(predicted, 2)
        rows_as_read = matrix.rows(chunk)
        deviations = prepared.prepare(rows_as_read, chunk)

        for row, as_read, deviation, centre, fitted in zip(
            chunk, rows_as_read, deviations, centres, fitted_parts, strict=True
        ):
            residual = np.nan_to_num(deviation - centre - fitted)
            is_reference = not results.are_new and row in model.reference_rows
            od_spread = residual_size * _relative_od_spread(model, residual, is_reference)
            scale = preprocessing.scale * results.row_spreads[row]
            yield RowMaps(
                as_read=as_read,
                values=preprocessing.centre + deviation * scale,
                sd=fitted * scale * results.gains[row],
                od=residual * scale * results.gains[row],
                sd_z=fitted / sd_spread,
                od_z=model.kind.od_z(np.nan_to_num(deviation), residual, od_spread),
            )


def _sd_spread(model: Model) -> np.ndarray:
    """Return each feature's spread in the support's SD maps, from the components' variances."""
    score_variances = model.rows.scores[model.support, : model.n_components].var(axis=0)
    feature_variances = score_variances @ model.loadings**2
    n_reference_rows = model.moments.n_rows
    return spread_from(feature_variances * n_reference_rows, n_reference_rows)


def _usual_residual_size(model: Model, n_features: int) -> float:
    """Return the root mean square of a typical row's residual, in prepared units; 1 if it is 0."""
    usual_od = np.median(model.rows.medians["od"][model.support])
    size = float(usual_od / model.preprocessing.unit / np.sqrt(n_features))
    return size if size != 0 else 1.0


def _relative_od_spread(model: Model, residual: np.ndarray, is_reference: bool) -> np.ndarray:
    """Return each feature's spread in the smoothed residuals, were those of unit size.

    A reference row is taken out of the moments first, so that it cannot excuse itself.
    """
    squares = model.moments.smooth_squares
    n_reference_rows = model.moments.n_rows
    if is_reference:
        contribution = model.kind.smooth_squares(unit_spread(residual))
        return spread_from(np.maximum(squares - contribution, 0), n_reference_rows - 1)
    return spread_from(squares, n_reference_rows)


def _weights_beyond_basis(model: Model) -> np.ndarray | None:
    """Return the embedding's ``row_weights``, or None if the saved basis is as good as they are."""
    row_weights = model.embedding.row_weights
    if row_weights is None:
        return None
    basis_is_complete = model.basis is not None and len(model.basis) == row_weights.shape[1]
    return None if basis_is_complete else row_weights


def row_chunks(matrix: Matrix, rows: np.ndarray, budget: Budget) -> list[np.ndarray]:
    """Share the rows out between tasks that each call ``row_maps``.

    Each worker gets one task if its share of the rows fits in memory at once, and otherwise up to
    two.
    """
    n_workers = worker_count(budget)
    whole_share = math.ceil(len(rows) / n_workers)
    half_share = math.ceil(len(rows) / (2 * n_workers))
    chunk_size = max(min(_rows_at_once(matrix, budget), whole_share), half_share)
    return [rows[span] for span in spans(len(rows), chunk_size)]


def _rows_at_once(matrix: Matrix, budget: Budget) -> int:
    """Return how many rows' maps fit in half of a task's memory."""
    return budget.per_task // 2 // (_BYTES_PER_VALUE * matrix.shape[1])


def cohort_maps(model: Model, matrix: Matrix, budget: Budget) -> dict[str, np.ndarray]:
    """Return the root mean square over the cohort of the ``sd`` maps, and of the ``od`` maps."""
    rows = model.rows
    row_weights = model.embedding.row_weights
    basis = model.basis
    coefficients = np.vstack([rows.fitted, rows.fitted + rows.centres])

    from_rows = False
    if row_weights is not None and len(row_weights) <= _MAX_EXACT_ROWS:
        from_rows = True
        coefficients = coefficients @ row_weights.T
        basis = None
    elif basis is not None:
        coefficients = coefficients[:, : len(basis)]

    task = partial(
        _cohort_block,
        prepared=model.prepared(rows, matrix),
        coefficients=coefficients.astype(np.float32),
        basis=basis,
        from_rows=from_rows,
    )
    sd, od = np.hstack(run_tasks(task, column_spans(matrix.shape, budget), budget, "Cohort maps"))
    return {"sd": sd, "od": od}


def _cohort_block(
    span: slice,
    *,
    prepared: PreparedMatrix,
    coefficients: np.ndarray,
    basis: np.ndarray | None,
    from_rows: bool,
) -> np.ndarray:
    """Return the two maps of ``cohort_maps`` for a run of columns, as ``(2, n_columns)``.

    ``coefficients`` has ``2 * n_rows`` rows: those of each SD map, and then those of each whole
    prediction. They weigh the ``basis`` if there is one, or the prepared rows with ``from_rows``.
    Otherwise they are already in the features.
    """
    deviations = prepared.prepare(prepared.source.columns(span), slice(None), span)
    is_missing = np.isnan(deviations)
    deviations[is_missing] = 0

    if basis is not None:
        maps = coefficients @ basis[:, span]
    elif from_rows:
        maps = coefficients @ deviations
    else:
        maps = coefficients[:, span]
    fitted, predicted = np.split(maps, 2)

    residuals = np.subtract(deviations, predicted, out=deviations)
    residuals[is_missing] = 0

    # These weights take the mean over the rows, and give each row its own units back.
    weights = (prepared.row_spreads * prepared.gains) ** 2 / len(residuals)
    mean_squares = np.array(
        [weights @ np.square(fitted, dtype=float), weights @ np.square(residuals, dtype=float)]
    )
    return (np.sqrt(mean_squares) * prepared.preprocessing.scale[span]).astype(np.float32)
