"""The first null, by which scans are outliers: the cohort's own tail, however long it is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ours_neuro.checks.base import Tail
from ours_neuro.engine.columns import MAD_TO_SD

_EFFICIENCY = 0.8  # a trimmed spread is as uncertain as a plain one from this share of the rows
_FIRST_CUT = 2.5
_LARGEST_MINORITY = (0.77, 1.2)  # a quantile of the distances, and its value in the normal
_MEMBERSHIP_TAIL = 0.002
_MAX_REFITS = 12
_POOLING_WEIGHT = 12  # a site's own spread counts as much as the cohort's at this many rows
_SKEW_PRIOR_ROWS = 60
_SKEWS = np.linspace(-1.5, 1.5, 31)
_LARGEST_T = 1e12


@dataclass(frozen=True)
class Population:
    """The rows that the statistics are compared with."""

    design: np.ndarray  # (I, p)
    levels: np.ndarray  # (I, q) True where a row belongs to that column's site or other level
    eligible: np.ndarray  # (I,) rows that may be part of the bulk
    independence: float = 1.0  # people per row
    n_named: int = 0  # the first levels are those of --adjust; the others are subgroups

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        levels: np.ndarray,
        eligible: np.ndarray,
        groups: np.ndarray | None,
        n_named: int,
    ) -> "Population":
        people_per_row = 1.0 if groups is None else len(np.unique(groups)) / len(groups)
        return cls(design, levels, eligible, people_per_row, n_named)

    @classmethod
    def without_covariates(cls, eligible: np.ndarray) -> "Population":
        nothing = np.zeros((len(eligible), 0))
        return cls(nothing, nothing > 0, eligible)

    def take(self, rows: np.ndarray | list[int]) -> "Population":
        parts = {name: getattr(self, name)[rows] for name in ("design", "levels", "eligible")}
        return replace(self, **parts)


def with_intercept(design: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(design)), design])


@dataclass(frozen=True)
class _Regression:
    """A least-squares fit to the bulk, with a spread for each site or other level."""

    bulk: np.ndarray
    coefficients: np.ndarray
    inverse: np.ndarray
    total: float  # of the squared residuals
    degrees: float
    level_squares: np.ndarray
    level_counts: np.ndarray
    floor: float

    @classmethod
    def fit(
        cls, values: np.ndarray, population: Population, bulk: np.ndarray, floor: float
    ) -> "_Regression":
        predictors, levels = with_intercept(population.design[bulk]), population.levels[bulk]
        inverse = np.linalg.pinv(predictors.T @ predictors, rcond=1e-9, hermitian=True)
        coefficients = inverse @ (predictors.T @ values[bulk])
        squares = (values[bulk] - predictors @ coefficients) ** 2
        leverages = np.sum(predictors @ inverse * predictors, axis=1)
        degrees = max(2.0, bulk.sum() - leverages.sum())
        by_level = squares / np.maximum(1 - leverages, 1e-6) @ levels
        return cls(
            bulk, coefficients, inverse, squares.sum(), degrees, by_level, levels.sum(0), floor
        )

    def t(self, values: np.ndarray, population: Population, inside: np.ndarray) -> np.ndarray:
        """The rows that are ``inside`` the bulk are judged by a fit to the others."""
        predictors = with_intercept(population.design)
        leverages = np.sum(predictors @ self.inverse * predictors, axis=1)
        residuals = values - predictors @ self.coefficients
        residuals /= np.sqrt(np.where(inside, np.maximum(1 - leverages, 1e-6), 1 + leverages))
        squares = np.where(inside, residuals**2, 0)
        pooled = np.maximum(self.total - squares, 0) / (self.degrees - inside)
        own = self.level_squares - (squares - _POOLING_WEIGHT * pooled)[:, None]
        own /= self.level_counts - inside[:, None] + _POOLING_WEIGHT
        variances = np.maximum(pooled, (own * population.levels).max(axis=1, initial=0))
        return residuals / np.sqrt(variances + self.floor**2 + 1e-300)


@dataclass(frozen=True)
class TailNull:
    """Student's t about a fit to the bulk, with any long tail of the bulk pulled in.

    The bulk starts from the rows near the median and takes in every row that it finds plausible.
    A long tail is thus followed to its end, while rows beyond a gap stay out.
    """

    regression: _Regression
    degrees: float
    skew: float = 0.0
    centre: float = 0.0  # of the bulk's t once it is pulled in, as is the spread
    spread: float = 1.0

    @classmethod
    def fit(cls, values: np.ndarray, population: Population, tail: Tail) -> "TailNull | None":
        """None if too few rows have a value."""
        eligible = population.eligible & np.isfinite(values)
        if eligible.sum() < 3:
            return None
        bulk = _central(values, tail.floor, eligible, population.levels)
        for _ in range(_MAX_REFITS):
            regression = _Regression.fit(values, population, bulk, tail.floor)
            degrees = (regression.degrees - 1) * _EFFICIENCY * population.independence
            null = cls(regression, float(np.clip(degrees, 1, tail.max_degrees)))
            t = regression.t(values, population, bulk)
            if tail.corrects_skew:
                null = null._following(t[bulk], tail.skew)
            limit = -stdtrit(min(regression.degrees - 1, tail.max_degrees), _MEMBERSHIP_TAIL)
            plausible = eligible & (np.abs(null.skew_corrected(t)) < limit)
            if np.array_equal(plausible, bulk) or 2 * plausible.sum() <= eligible.sum():
                break
            bulk = plausible
        return null

    def t(self, values: np.ndarray, population: Population, own: bool) -> np.ndarray:
        """``own`` says that these are the rows that it was fitted to. A missing value gives 0."""
        return self.skew_corrected(self.uncorrected_t(values, population, own))

    def uncorrected_t(self, values: np.ndarray, population: Population, own: bool) -> np.ndarray:
        """With its long tail as it is."""
        inside = self.regression.bulk if own else np.zeros(len(values), bool)
        t = self.regression.t(values, population, inside)
        return np.nan_to_num(np.clip(t, -_LARGEST_T, _LARGEST_T))

    def value_at(self, tail: float) -> float:
        """The high value that has this tail probability, where there are no covariates."""
        probes = np.array([0.0, 1.0])
        zero, one = self.regression.t(probes, Population.without_covariates(probes > 0), probes < 0)
        t = -stdtrit(self.degrees, tail)
        if self.skew > 0:
            t = np.expm1(self.skew * (t * self.spread + self.centre)) / self.skew
        return float((t - zero) / (one - zero))

    def _following(self, t: np.ndarray, prior: float) -> "TailNull":
        """With the shifted logarithm that makes the bulk symmetric."""
        if t.std() < 0.5:  # the floor rules, and the bulk's shape says nothing
            return self
        rows = len(t)
        t = np.quantile(t, np.linspace(0, 1, 500)) if rows > 500 else t
        bent = _bend(t, _SKEWS[:, None])
        bent -= bent.mean(axis=1, keepdims=True)
        skewness = np.mean(bent * bent * bent, axis=1) / np.mean(bent * bent, axis=1) ** 1.5
        own = np.interp(0, np.maximum.accumulate(-skewness), _SKEWS)
        skew = (rows * own + _SKEW_PRIOR_ROWS * prior) / (rows + _SKEW_PRIOR_ROWS)
        bent = _bend(t, skew)
        return replace(self, skew=float(skew), centre=bent.mean(), spread=bent.std() / t.std())

    def skew_corrected(self, t: np.ndarray) -> np.ndarray:
        if not self.skew:
            return t
        bent = (_bend(t, self.skew) - self.centre) / self.spread
        return np.where(t * self.skew > 0, bent, t)


def _bend(t: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    """log(1 + skew t) / skew, which goes on in a straight line before it would end."""
    skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
    product = skew * t
    return (np.log1p(np.maximum(product, -0.5)) + 2 * np.minimum(product + 0.5, 0)) / skew


def _central(
    values: np.ndarray, floor: float, eligible: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The rows near the median. What over a fifth of the cohort shows is never far."""
    residuals = values - np.median(values[eligible])
    for in_level in levels.T:
        if (in_level & eligible).any():
            residuals[in_level] -= np.median(residuals[in_level & eligible])
    distances, (share, in_normal) = np.abs(residuals), _LARGEST_MINORITY
    median, far = np.quantile(distances[eligible], [0.5, share], method="lower")
    spread = np.hypot(max(MAD_TO_SD * median, far / in_normal), floor)
    return eligible & (distances <= _FIRST_CUT * spread)
