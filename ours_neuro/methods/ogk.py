"""The orthogonalised Gnanadesikan-Kettenring estimator (Maronna and Zamar, 2002)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from ours_neuro.engine.columns import MAD_TO_SD, column_medians
from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import require_size, squared_distances, tall_matrix
from ours_neuro.options import OGK_SCALES, MethodOptions, require, require_choice

_C1, _C2 = 4.5, 3.0
_B = _C2 * ndtri(0.75)
_TAU_AT_NORMAL = (
    2 * ((1 - _B**2) * ndtr(_B) - _B * np.exp(-(_B**2) / 2) / np.sqrt(2 * np.pi) + _B**2) - 1
)

Estimator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class OGKResult:
    """What `ogk` returns.

    Attributes
    ----------
    raw_location, raw_covariance, raw_squared_distances : array
        The estimates before reweighting, and each row's squared Mahalanobis distance from them.
    kept : array of bool
        The rows from which the reweighted estimates are made.
    location, covariance, squared_distances : array
        The same after reweighting.
    """

    raw_location: np.ndarray
    raw_covariance: np.ndarray
    raw_squared_distances: np.ndarray
    kept: np.ndarray
    location: np.ndarray
    covariance: np.ndarray
    squared_distances: np.ndarray


def ogk(
    X: Any,
    *,
    n_iter: int = 2,
    scale: str = MethodOptions.ogk_scale,
    cutoff: float = MethodOptions.ogk_cutoff,
) -> OGKResult:
    """Estimate location and scatter robustly, by Maronna and Zamar's OGK.

    Parameters
    ----------
    X : array of shape (n_rows, n_columns)
        Finite numbers, with more rows than columns.
    n_iter : int
        How often the columns are orthogonalised.
    scale : {"tau", "mad"}
        The robust scale of one column.
    cutoff : float
        Reweighting keeps the rows within this point of χ².

    Returns
    -------
    OGKResult
        The raw and reweighted estimates, with each row's squared distance.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> X[7] += 10
    >>> print(ogk(X).squared_distances.argmax())
    7
    """
    require_choice("scale", scale, OGK_SCALES)
    require(0 < cutoff < 1, "cutoff", "in (0, 1)", cutoff)
    require(n_iter >= 1, "n_iter", "1 or more", n_iter)
    X, estimate = tall_matrix(X, "OGK"), _ESTIMATORS[scale]
    require_size("ogk", X.shape)
    n_columns = X.shape[1]
    rotated, back = X, np.eye(n_columns)
    for _ in range(n_iter):
        spreads = _positive(estimate(rotated)[1])
        rotated = rotated / spreads
        vectors = np.linalg.eigh(_pairwise(rotated, estimate))[1]
        rotated, back = rotated @ vectors, back @ (spreads[:, None] * vectors)
    centres, spreads = estimate(rotated)
    raw = (((rotated - centres) / _positive(spreads)) ** 2).sum(axis=1)
    kept = raw <= np.median(raw) * chdtri(n_columns, 1 - cutoff) / chdtri(n_columns, 0.5)
    location, covariance = X[kept].mean(axis=0), np.atleast_2d(np.cov(X[kept].T, ddof=0))
    distances = squared_distances(X, location, covariance)
    return OGKResult(
        back @ centres, (back * spreads**2) @ back.T, raw, kept, location, covariance, distances
    )


def _pairwise(scaled: np.ndarray, estimate: Estimator) -> np.ndarray:
    scaled, result = np.asfortranarray(scaled), np.eye(scaled.shape[1])
    for column in range(1, scaled.shape[1]):
        own, others = scaled[:, column, None], scaled[:, :column]
        covariances = (estimate(own + others)[1] ** 2 - estimate(own - others)[1] ** 2) / 4
        result[column, :column] = result[:column, column] = covariances
    return result


def _mad(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    medians = column_medians(X)
    return medians, MAD_TO_SD * column_medians(np.abs(X - medians))


def _tau(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    medians, mads = _mad(X)
    mads /= MAD_TO_SD
    standard = (X - medians) / np.where(mads > 0, mads, np.inf)
    weights = np.maximum(1 - standard**2 / _C1**2, 0) ** 2
    shift = np.einsum("ij,ij->j", weights, standard) / weights.sum(axis=0)
    clipped = np.minimum((standard - shift) ** 2, _C2**2)
    return medians + mads * shift, mads * np.sqrt(clipped.mean(axis=0) / _TAU_AT_NORMAL)


def _positive(spreads: np.ndarray) -> np.ndarray:
    if not spreads.all():
        raise DataError("OGK needs columns in which most values differ. Leave out the others.")
    return spreads


_ESTIMATORS: dict[str, Estimator] = {"tau": _tau, "mad": _mad}
