"""Estimate location and scatter by OGK, the orthogonalised Gnanadesikan-Kettenring estimator.

The covariance of two variables follows from the variances of their sum and their difference, so a
robust scale of one column gives a robust covariance of each pair. But a matrix of such values need
not be positive definite. Maronna and Zamar (2002) keep only its eigenvectors, and measure the
robust scale again along each. The raw estimates are then reweighted: the ordinary mean and
covariance are taken of the rows that lie near them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from ours_neuro.declaration import require, require_choice
from ours_neuro.engine.columns import MAD_TO_SD, column_medians
from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import require_size, squared_distances, tall_matrix
from ours_neuro.options import OGK_SCALES, MethodOptions

# Maronna and Zamar's c₁: a value this many MADs from the median has no weight in the τ location.
_TAU_LOCATION_CUTOFF = 4.5
# Their c₂: in the τ scale, a deviation counts as at most this many MADs.
_TAU_SCALE_CUTOFF = 3.0

# A function that returns a robust location and scale for each column of a 2D array.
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
    X = tall_matrix(X, "OGK")
    require_size("ogk", X.shape)
    n_columns = X.shape[1]
    estimate = _ESTIMATORS[scale]

    rotated, to_original = _orthogonalise(X, estimate, n_iter)
    centres, spreads = estimate(rotated)
    _require_spread(spreads)
    raw_squared_distances = (((rotated - centres) / spreads) ** 2).sum(axis=1)

    # The cutoff is scaled so that the median distance lies at the median of χ².
    median_distance = np.median(raw_squared_distances)
    limit = median_distance * chdtri(n_columns, 1 - cutoff) / chdtri(n_columns, 0.5)
    kept = raw_squared_distances <= limit
    location = X[kept].mean(axis=0)
    covariance = np.atleast_2d(np.cov(X[kept].T, ddof=0))

    return OGKResult(
        raw_location=to_original @ centres,
        raw_covariance=(to_original * spreads**2) @ to_original.T,
        raw_squared_distances=raw_squared_distances,
        kept=kept,
        location=location,
        covariance=covariance,
        squared_distances=squared_distances(X, location, covariance),
    )


def _orthogonalise(
    X: np.ndarray, estimate: Estimator, n_iter: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows in coordinates that are robustly uncorrelated, and the way back.

    The second array has shape ``(n_columns, n_columns)``, and X is ``rotated @ to_original.T``.
    """
    rotated = X
    to_original = np.eye(X.shape[1])
    for _ in range(n_iter):
        _, spreads = estimate(rotated)
        _require_spread(spreads)
        rotated = rotated / spreads

        _, vectors = np.linalg.eigh(_pairwise_correlations(rotated, estimate))
        rotated = rotated @ vectors
        to_original = to_original @ (spreads[:, None] * vectors)
    return rotated, to_original


def _pairwise_correlations(scaled: np.ndarray, estimate: Estimator) -> np.ndarray:
    """Return the Gnanadesikan-Kettenring covariances of columns whose robust scale is 1."""
    scaled = np.asfortranarray(scaled)  # the estimators work column by column
    n_columns = scaled.shape[1]
    correlations = np.eye(n_columns)
    for index in range(1, n_columns):
        column = scaled[:, index, None]
        earlier_columns = scaled[:, :index]
        _, sum_spreads = estimate(column + earlier_columns)
        _, difference_spreads = estimate(column - earlier_columns)

        covariances = (sum_spreads**2 - difference_spreads**2) / 4
        correlations[index, :index] = covariances
        correlations[:index, index] = covariances
    return correlations


def _require_spread(spreads: np.ndarray) -> None:
    if not spreads.all():
        raise DataError("OGK needs columns in which most values differ. Leave out the others.")


def _median_and_mad(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's median, and its MAD scaled to a standard deviation."""
    medians = column_medians(X)
    return medians, MAD_TO_SD * column_medians(np.abs(X - medians))


def _tau_location_and_scale(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's τ estimates, which are less noisy than the median and the MAD.

    The location is a mean with bisquare weights. The scale is the root mean square of the clipped
    deviations from it, made consistent with the standard deviation of a normal distribution.
    """
    medians, mads = _median_and_mad(X)
    mads /= MAD_TO_SD  # the cutoffs are in unscaled MADs
    standardised = (X - medians) / np.where(mads > 0, mads, np.inf)

    weights = np.maximum(1 - standardised**2 / _TAU_LOCATION_CUTOFF**2, 0) ** 2
    shift = np.einsum("ij,ij->j", weights, standardised) / weights.sum(axis=0)

    clipped_squares = np.minimum((standardised - shift) ** 2, _TAU_SCALE_CUTOFF**2)
    scales = mads * np.sqrt(clipped_squares.mean(axis=0) / _TAU_AT_NORMAL)
    return medians + mads * shift, scales


def _clipped_normal_variance(bound: float) -> float:
    """Return the mean of ``min(z², bound²)`` for a standard normal z."""
    density_term = bound * np.exp(-(bound**2) / 2) / np.sqrt(2 * np.pi)
    return 2 * ((1 - bound**2) * ndtr(bound) - density_term + bound**2) - 1


# The square of the uncorrected τ scale of a standard normal variable, whose MAD is Φ⁻¹(0.75).
_TAU_AT_NORMAL = _clipped_normal_variance(_TAU_SCALE_CUTOFF * ndtri(0.75))

_ESTIMATORS: dict[str, Estimator] = {"tau": _tau_location_and_scale, "mad": _median_and_mad}
