"""How bad each row is, as opposed to how rare. The severity orders the rows of a cohort.

A tail null follows the cohort's own tail, so in a wide or lopsided cohort it finds even a ruined
scan common. Raters do not judge that way. The severity therefore takes a short, fixed list of
effect sizes, each in its bad direction, which always includes what the field already uses:

1. Each effect size becomes a z-score, by a robust centre and a spread that comes mostly from the
   good side. Failures stretch only the bad side, so they cannot widen it.
2. The z-scores are combined by a weighted soft maximum, ``2 ln(sum(w exp(z / 2)))``, whose weights
   sum to 1. It equals their weighted mean where they are alike, and approaches the largest where
   one is far worse. So being good in one respect does not excuse being ruined in another.

Every estimate is a continuous function of the data, so a few scans more or less move no verdict
far. The effects of the covariates that the user named are removed. Those of subgroups that were
only found are not, since a site's scans may truly be worse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, stdtrit

from ours_neuro.calibration.tail_null import Population, with_intercept
from ours_neuro.checks.base import CERTAIN, Arrays, Check, SeverityPart
from ours_neuro.checks.row import TINY
from ours_neuro.engine.columns import MAD_TO_SD

# The softness of the maximum, in SDs. On the rated cohorts 1, 2 and a plain mean rank alike, and
# with 2 a part that has a quarter of the weight flags a scan by itself from about 4.4 SDs.
SOFTNESS = 2.0

# Huber's estimates count a value as if it lay at most this many SDs away. His customary 1.5 makes
# the ordinary long tail of a small cohort look extreme.
_HUBER_CUT = 2.5
# The mean square of a standard normal variable that is clipped at that cut.
_CLIPPED_VARIANCE = 0.9776
# The reweighting has settled by then.
_N_ITERATIONS = 20

# In a cohort of this many rows, the good side's spread and that of both sides count equally. The
# good side alone is too noisy in a small cohort. It is a judgement.
_PRIOR_ROWS = 300

# A spread from few rows is uncertain, so it is widened until a sound row passes the z-score with
# this tail probability no more often than in a large cohort.
_MATCHED_TAIL = 0.01

# A severity above this marks the start of a cohort's tail, and a normal distribution has this
# share of its values there.
_TAIL_FROM = 2.0
_NORMAL_TAIL_SHARE = float(ndtr(-_TAIL_FROM))
# The share in the tail is estimated as if so many normal rows were added to the cohort.
_TAIL_PRIOR_ROWS = 300
# In a cohort with a normal tail, rows are extreme from the severity that has this share of alpha
# as its tail probability: 2.2 by default. That flags 1% to 2% of a Gaussian cohort.
_EXTREME_SHARE_OF_ALPHA = 0.28
# The threshold falls by this much each time that the share in the tail grows e-fold. For a normal
# null, that keeps the odds that a row at the threshold is sound about the same.
_FALL_PER_LOG_SHARE = 0.45


class Severity(NamedTuple):
    """The severity of some rows, and what it is made of. Every array has the shape (n_rows,)."""

    total: np.ndarray
    # Each check's weighted term of the soft maximum, on the scale of the total, by its name.
    by_check: Arrays


@dataclass(frozen=True)
class _Standardiser:
    """Turns one effect size into z-scores.

    ``coefficients`` are the intercept and the covariates' effects, of shape (1 + n_terms,).
    """

    coefficients: np.ndarray
    spread: float

    @classmethod
    def fit(cls, part: SeverityPart, population: Population) -> "_Standardiser | None":
        """Fit it to the rows outside batches, or return None if under three of them have values."""
        usable = population.eligible & np.isfinite(part.effect_sizes)
        if usable.sum() < 3:
            return None
        values = part.effect_sizes[usable]
        predictors = _predictors(population)[usable]
        coefficients, both_sides = _huber_fit(values, predictors)

        residuals = values - predictors @ coefficients
        middle = np.median(residuals)
        shortfalls = np.clip(middle - residuals, 0, _HUBER_CUT * both_sides)
        good_side = np.sqrt(2 * np.mean(shortfalls**2) / _CLIPPED_VARIANCE)

        n_rows = len(values)
        spread = np.average([good_side, both_sides], weights=[n_rows, _PRIOR_ROWS])
        dof = max((n_rows - np.linalg.matrix_rank(predictors)) * population.independence, 2)
        spread *= stdtrit(dof, _MATCHED_TAIL) / ndtri(_MATCHED_TAIL)

        coefficients[0] += middle
        return cls(coefficients, spread=float(np.hypot(spread, part.floor)) + TINY)

    def z_scores(self, effect_sizes: np.ndarray, population: Population) -> np.ndarray:
        """Return each row's z-score. A row that has no value gets 0."""
        expected = _predictors(population) @ self.coefficients
        return np.nan_to_num((effect_sizes - expected) / self.spread)


def _predictors(population: Population) -> np.ndarray:
    """Return an intercept and the terms of the covariates that the user named."""
    return with_intercept(population.design[:, : population.n_covariate_terms])


def _huber_fit(values: np.ndarray, predictors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the coefficients and the residuals' SD, by Huber's simultaneous M-estimates.

    Unlike a median and a MAD, they change smoothly when a row is added or removed.
    """
    coefficients = np.zeros(predictors.shape[1])
    coefficients[0] = np.median(values)
    residuals = values - coefficients[0]
    spread = MAD_TO_SD * float(np.median(np.abs(residuals)))

    projector = np.linalg.pinv(predictors, rcond=1e-9)
    residual_dof = max(len(values) - np.trace(projector @ predictors), 1)
    for _ in range(_N_ITERATIONS):
        clipped = np.clip(residuals, -_HUBER_CUT * spread, _HUBER_CUT * spread)
        coefficients += projector @ clipped
        residuals = values - predictors @ coefficients
        spread = float(np.sqrt(clipped @ clipped / (residual_dof * _CLIPPED_VARIANCE)))
    return coefficients, spread


@dataclass(frozen=True)
class SeverityScale:
    """What one cohort's effect sizes are compared with, by the key of each part."""

    checks: Sequence[Check]
    standardisers: dict[str, _Standardiser]

    @classmethod
    def fit(
        cls, checks: Sequence[Check], values: Arrays, population: Population
    ) -> "SeverityScale":
        """Fit the scale to a cohort's statistics, each of shape (n_rows,)."""
        standardisers = {}
        for check in checks:
            for key, part in check.severity_parts(values).items():
                standardiser = _Standardiser.fit(part, population)
                if standardiser is not None:
                    standardisers[key] = standardiser
        return cls(checks, standardisers)

    def measure(self, values: Arrays, population: Population) -> Severity:
        """Return the severity of the cohort's own rows, or of new ones."""
        # Each term is ln(weight) + z / softness, so that nothing overflows however far a row lies.
        terms_by_check: dict[str, list[np.ndarray]] = {}
        total_weight = 0.0
        for check in self.checks:
            for key, part in check.severity_parts(values).items():
                if key in self.standardisers:
                    z = self.standardisers[key].z_scores(part.effect_sizes, population)
                    term = np.log(part.weight) + z / SOFTNESS
                    terms_by_check.setdefault(check.name, []).append(term)
                    total_weight += part.weight

        total = np.zeros(len(population.design))
        by_check = {
            name: SOFTNESS * (logsumexp(terms, axis=0) - np.log(total_weight))
            for name, terms in terms_by_check.items()
        }
        if by_check:
            total += SOFTNESS * logsumexp(np.array([*by_check.values()]) / SOFTNESS, axis=0)
        for check in self.checks:
            total += check.prior_offsets(values)
        return Severity(total, by_check)


def severity_p_values(severity: np.ndarray) -> np.ndarray:
    """Return the normal tail probability of each severity, which is only a rough p-value."""
    return np.maximum(ndtr(-severity), CERTAIN)


def extreme_threshold(severity: np.ndarray, alpha: float) -> float:
    """Return the severity above which a row is extreme, given those of the rows not outliers.

    The more rows lie in the cohort's bad tail, the likelier it is that one at its start has truly
    failed. So the threshold falls as that tail grows, and it does so smoothly.
    """
    # A row counts in part while it is within a quarter of an SD of the tail's start.
    n_in_tail = np.sum(np.clip(0.5 + 2 * (severity - _TAIL_FROM), 0, 1))
    prior = _NORMAL_TAIL_SHARE * _TAIL_PRIOR_ROWS
    tail_share = (n_in_tail + prior) / (len(severity) + _TAIL_PRIOR_ROWS)

    for_normal_tail = -ndtri(_EXTREME_SHARE_OF_ALPHA * alpha)
    return float(for_normal_tail - _FALL_PER_LOG_SHARE * np.log(tail_share / _NORMAL_TAIL_SHARE))
