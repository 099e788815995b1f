"""What the second-opinion methods ask of their input."""

from typing import Any

import numpy as np

from ours_neuro.errors import DataError

# OGK's time grows with the square of the columns, and the search's with the square of the cells.
_MOST_COLUMNS, _MOST_SEARCHED_CELLS = 1000, 1_000_000


def require_size(method: str, shape: tuple[int, ...]) -> None:
    """Refuse what would take hours. ``method`` is named as for --method."""
    if method in ("ogk", "mcd", "forward-search") and shape[1] > _MOST_COLUMNS:
        raise DataError(
            f"{method} takes {_MOST_COLUMNS:,} columns; got {shape[1]:,}. Choose fewer."
        )
    if method == "forward-search" and shape[0] * shape[1] > _MOST_SEARCHED_CELLS:
        raise DataError(
            f"{method} takes {_MOST_SEARCHED_CELLS:,} cells; got {shape[0]:,} x {shape[1]:,}. "
            "Choose fewer columns, or use ogk."
        )


def tall_matrix(X: Any, method: str, spare_rows: int = 2) -> np.ndarray:
    values = np.asarray(X, float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size or not np.isfinite(values).all():
        raise DataError(f"{method} needs a matrix of finite numbers. Fill or drop missing cells.")
    if len(values) < values.shape[1] + spare_rows:
        raise DataError(
            f"{method} needs {values.shape[1] + spare_rows} rows for {values.shape[1]} columns; "
            f"got {len(values)}. Choose fewer columns."
        )
    return values


def squared_distances(X: np.ndarray, location: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Mahalanobis distances, within the span of a singular covariance."""
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    real = values > 1e-12 * values[-1]
    white = (X - location) @ (vectors[:, real] / np.sqrt(values[real]) / scale[:, None])
    return np.einsum("ij,ij->i", white, white)
