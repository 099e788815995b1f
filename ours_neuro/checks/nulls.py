"""Turn a statistic into a tail probability, against a robust fit to the bulk of the cohort."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from ours_neuro.engine.columns import MAD_TO_SD

_EFFICIENCY = 0.65  # a trimmed spread is as uncertain as a plain one from this share of the rows
_FIRST_CUT = 2.5
_MEMBERSHIP_TAIL = 0.002
_MAX_REFITS = 10
_POOLING_WEIGHT = 12  # a site's own spread counts as much as the cohort's at this many rows
_LARGEST_T = 1e12


@dataclass(frozen=True)
class Population:
    """The rows that the statistics are compared with."""

    design: np.ndarray  # (I, p)
    levels: np.ndarray  # (I, p) True where a row belongs to that column's site or other level
    eligible: np.ndarray  # (I,) rows that may be part of the bulk
    independence: float = 1.0  # people per row

    @classmethod
    def of(
        cls, design: np.ndarray, levels: np.ndarray, support: np.ndarray, groups: np.ndarray | None
    ) -> "Population":
        people_per_row = 1.0 if groups is None else len(np.unique(groups)) / len(groups)
        return cls(design, levels, support, people_per_row)

    @classmethod
    def plain(cls, support: np.ndarray) -> "Population":
        nothing = np.zeros((len(support), 0))
        return cls(nothing, nothing > 0, support)


def with_intercept(design: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(design)), design])


def studentize(
    values: np.ndarray, floor: float, population: Population
) -> tuple[np.ndarray, float]:
    """Each row's distance from a fit to the other bulk rows, as Student's t, and its degrees.

    The bulk starts from the rows near the median and takes in every row that it finds
    plausible, so it loses little efficiency on clean data. ``floor`` is the least spread: a
    difference far below it is of no practical interest. NaN stays NaN.
    """
    eligible = population.eligible & np.isfinite(values)
    predictors = with_intercept(population.design)
    if eligible.sum() < 3:
        return np.full(len(values), np.nan), 1.0
    bulk = _central(values, floor, eligible, population.levels)
    for _ in range(_MAX_REFITS):
        t, degrees = _deleted_residuals(values, floor, predictors, bulk, population.levels)
        plausible = eligible & (np.abs(t) < -stdtrit(degrees, _MEMBERSHIP_TAIL))
        if np.array_equal(plausible, bulk) or 2 * plausible.sum() <= eligible.sum():
            break
        bulk = plausible
    return t, max(1.0, degrees * _EFFICIENCY * population.independence)


def upper_tail(t: np.ndarray, degrees: float) -> np.ndarray:
    """P(T > t). Student's tail falls so slowly that it never underflows."""
    return stdtr(degrees, -np.clip(t, -_LARGEST_T, _LARGEST_T))


def _central(
    values: np.ndarray, floor: float, eligible: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    residuals = values - np.median(values[eligible])
    for in_level in levels.T:
        if (in_level & eligible).any():
            residuals[in_level] -= np.median(residuals[in_level & eligible])
    distances = np.abs(residuals)
    spread = np.hypot(MAD_TO_SD * np.median(distances[eligible]), floor)
    return eligible & (distances <= _FIRST_CUT * spread)


def _deleted_residuals(
    values: np.ndarray, floor: float, predictors: np.ndarray, bulk: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, float]:
    inverse = np.linalg.pinv(predictors[bulk].T @ predictors[bulk], rcond=1e-9, hermitian=True)
    residuals = values - predictors @ (inverse @ (predictors[bulk].T @ values[bulk]))
    leverages = np.einsum("ip,pq,iq->i", predictors, inverse, predictors)
    residuals /= np.sqrt(np.where(bulk, np.maximum(1 - leverages, 1e-6), 1 + leverages))

    squares = np.where(bulk, residuals**2, 0)
    degrees = max(2.0, bulk.sum() - leverages[bulk].sum())
    total = np.sum(squares * (1 - leverages))
    pooled = np.maximum(total - squares, 0) / (degrees - bulk)
    variances = pooled.copy()
    for in_level in levels.T:
        own = squares[in_level].sum() - squares[in_level] + _POOLING_WEIGHT * pooled[in_level]
        own /= np.count_nonzero(bulk & in_level) - bulk[in_level] + _POOLING_WEIGHT
        variances[in_level] = np.maximum(variances[in_level], own)
    return residuals / np.sqrt(variances + floor**2), degrees - 1
