"""Check the input of the second-opinion methods, and compute the distance that they share."""

from typing import Any

import numpy as np

from ours_neuro.errors import DataError

# OGK's time grows with the square of the columns, and the MCD's at least as fast. The limit is a
# judgement.
_MAX_COLUMNS = 1000
# Each of the MCD's hundreds of starts sorts all the rows. This is as many as a cohort may have.
_MAX_MCD_ROWS = 1_000_000
# The forward search's time grows with the square of the cells. This limit is a judgement too.
_MAX_SEARCHED_CELLS = 1_000_000
# An eigenvalue below this share of the largest is taken for rounding error.
_NULL_EIGENVALUE_RATIO = 1e-12


def require_size(method: str, shape: tuple[int, ...]) -> None:
    """Raise a `DataError` if a table of this shape would take the method hours.

    ``method`` is named as it is for ``--method``.
    """
    n_rows, n_columns = shape
    if method in ("ogk", "mcd", "forward-search") and n_columns > _MAX_COLUMNS:
        raise DataError(
            f"{method} takes {_MAX_COLUMNS:,} columns; got {n_columns:,}. Choose fewer."
        )
    if method == "mcd" and n_rows > _MAX_MCD_ROWS:
        raise DataError(f"mcd takes {_MAX_MCD_ROWS:,} rows; got {n_rows:,}. Use ogk.")
    if method == "forward-search" and n_rows * n_columns > _MAX_SEARCHED_CELLS:
        raise DataError(
            f"{method} takes {_MAX_SEARCHED_CELLS:,} cells; got {n_rows:,} x {n_columns:,}. "
            "Choose fewer columns, or use ogk."
        )


def tall_matrix(X: Any, method: str, spare_rows: int = 2) -> np.ndarray:
    """Return X as a 2D array of finite floats, or raise a `DataError` that names ``method``.

    A 1D array becomes one column. There must be ``spare_rows`` more rows than columns, or more.
    """
    values = np.asarray(X, float)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.size or not np.isfinite(values).all():
        raise DataError(f"{method} needs a matrix of finite numbers. Fill or drop missing cells.")

    n_rows, n_columns = values.shape
    if n_rows < n_columns + spare_rows:
        raise DataError(
            f"{method} needs {n_columns + spare_rows} rows for {n_columns} columns; "
            f"got {n_rows}. Choose fewer columns."
        )
    return values


def squared_distances(X: np.ndarray, location: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return each row's squared Mahalanobis distance.

    If the covariance is singular, only the part of a row within its span counts.
    """
    # The correlations are decomposed, so that the columns' units cannot decide the rank.
    variances = np.diag(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))

    is_nonzero = values > _NULL_EIGENVALUE_RATIO * values[-1]
    whitening = vectors[:, is_nonzero] / np.sqrt(values[is_nonzero]) / scale[:, None]
    whitened = (X - location) @ whitening
    return np.einsum("ij,ij->i", whitened, whitened)
