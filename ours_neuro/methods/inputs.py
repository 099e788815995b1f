"""What the second-opinion methods ask of their input."""

from typing import Any

import numpy as np

from ours_neuro.errors import DataError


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
