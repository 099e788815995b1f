"""Measure the rows against an MCD subset: allow for missing cells, and find p-values.

The MCD's subset is chosen to be tight, so every row outside it looks too far away, and χ² holds
only in large tables. The p-values therefore come from a fit to all the *plausible* rows, with each
row left out of the fit that judges it. For continuous columns, such a distance follows Hotelling's
T². For a mixed table there is no such law, and a tail null is fitted to the distances themselves.
"""

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, stdtr

from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import Tail
from ours_neuro.methods.concentration import Concentration, Scatter

# A row is plausible if its p-value is above this, which is also the tail null's bar for inliers.
_PLAUSIBLE_ABOVE = 0.002
# The plausible rows are chosen again until they repeat, but at most this often.
_MAX_REFITS = 10
# The shape of a mixed table's null, for cube roots whose median is about 1. It is a judgement.
_MIXED_TAIL = Tail(floor=0.03, skew=0.1, max_dof=20)
# Leaving a row out divides its distance by one minus its leverage. That divisor is kept above
# this in the generalised MCD, where the only row of a level has a leverage of 1.
_MIN_UNCENTRED_DIVISOR = 0.01
# In the default MCD, the floor only prevents a division by zero.
_MIN_CENTRED_DIVISOR = 1e-9


def consistency_factor(share: float, n_columns: int) -> float:
    """Return the factor by which the covariance of the nearest share of normal rows falls short."""
    if not 0 < share < 1:
        return 1.0
    cutoff = chdtri(n_columns, 1 - share)
    return share / chdtr(n_columns + 2, cutoff)


def fill_missing(X: np.ndarray, is_missing: np.ndarray, scatter: Scatter) -> np.ndarray:
    """Return a copy of X in which each missing cell holds what the rest of its row predicts.

    The Mahalanobis distance of a row that is filled in this way is that of its known cells alone.
    """
    deviations = X - scatter.location
    incomplete_rows = is_missing.any(axis=1)
    # The rows that lack the same columns share one regression.
    for missing_columns in np.unique(is_missing[incomplete_rows], axis=0):
        known_columns = ~missing_columns
        rows = (is_missing == missing_columns).all(axis=1)

        with_known = scatter.covariance[known_columns]
        slopes = np.linalg.lstsq(with_known[:, known_columns], with_known[:, missing_columns])[0]
        deviations[np.ix_(rows, missing_columns)] = deviations[np.ix_(rows, known_columns)] @ slopes
    return deviations + scatter.location


def distance_p_values(
    concentration: Concentration, is_missing: np.ndarray, scatter: Scatter
) -> np.ndarray:
    """Return the p-value of each row's distance from the other plausible rows.

    The plausible rows start as the subset of ``scatter``. The generalised MCD keeps that subset.
    """
    p_values = _p_values_from(concentration, is_missing, scatter)
    if not concentration.centred:
        return p_values

    n_columns = concentration.X.shape[1]
    for _ in range(_MAX_REFITS):
        plausible = np.flatnonzero(p_values > _PLAUSIBLE_ABOVE)
        if np.array_equal(plausible, scatter.subset) or len(plausible) < n_columns + 3:
            break
        scatter = concentration.scatter(plausible)
        p_values = _p_values_from(concentration, is_missing, scatter)
    return p_values


def _p_values_from(
    concentration: Concentration, is_missing: np.ndarray, scatter: Scatter
) -> np.ndarray:
    """Return the p-value of each row's distance from the other rows of one subset."""
    n_rows, n_columns = concentration.X.shape
    in_subset = np.isin(np.arange(n_rows), scatter.subset)
    n_known = np.sum(~is_missing, axis=1)
    squares = scatter.squared_distances(fill_missing(concentration.X, is_missing, scatter))

    if not concentration.centred:
        # About the origin, the squared distance of a row in the subset is its leverage.
        leverages = in_subset * squares
        squares = squares / np.maximum(1 - leverages, _MIN_UNCENTRED_DIVISOR)
        return _tail_null_p_values(squares, n_known)

    size = len(scatter.subset)
    t_squares = _hotelling_t_squares(squares, in_subset, size)
    has_tied_columns = np.any(concentration.floors)
    if has_tied_columns:
        return _tail_null_p_values(t_squares, n_known)

    n_others = np.where(in_subset, size - 1, size)
    n_known = np.maximum(n_known, 1)
    f_values = t_squares * (n_others - n_known) / (n_known * (n_others - 1))
    # Even a normal sample loses its far tail to the choice of plausible rows.
    f_values /= consistency_factor(1 - _PLAUSIBLE_ABOVE, n_columns)
    return fdtrc(n_known, np.maximum(n_others - n_known, 1), f_values)


def _hotelling_t_squares(squares: np.ndarray, in_subset: np.ndarray, size: int) -> np.ndarray:
    """Return each row's T² against the subset's other rows, given its squared distance from all."""
    divisors = np.maximum(1 - size * squares / (size - 1) ** 2, _MIN_CENTRED_DIVISOR)
    if_inside = squares * size * (size - 2) / (size - 1) ** 2 / divisors
    if_outside = squares * size / (size + 1)
    return np.where(in_subset, if_inside, if_outside)


def _tail_null_p_values(squares: np.ndarray, n_known: np.ndarray) -> np.ndarray:
    """Return p-values from a tail null of the squared distances per known column.

    The null is fitted to their cube roots, since the cube root of a χ² variate is nearly normal.
    """
    typical = np.median(squares / n_known.max())
    if typical == 0:
        typical = 1
    roots = np.cbrt(squares / np.maximum(n_known, 1) / typical)

    population = Population.without_covariates(np.ones(len(roots), bool))
    null = TailNull.fit(roots, population, _MIXED_TAIL)
    assert null
    return stdtr(null.dof, -null.t(roots, population, in_sample=True))
