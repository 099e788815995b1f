"""The composite z-score and its empirical null, for models that releases before 0.4 fitted.

The severity has taken their place. They are kept so that `apply` judges new scans against such a
model as its own release did.

The composite z-score is a weighted mean of a few checks' t-values. Failures make it higher and
never lower, so the empirical null takes its spread from the lower half. The rows of the upper tail
are extreme if there are far more of them than that spread would give.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from ours_neuro.checks.base import CERTAIN, Arrays, Check
from ours_neuro.checks.cells import OddCell
from ours_neuro.checks.network import OddParcel
from ours_neuro.checks.row import TINY

# Each check's weight in the composite z-score, by its name.
_WEIGHTS = {"detail": 3, "focal": 2, "quality": 2, "od": 1}

# The skew of the composite z-score in a clean cohort of maps.
_SKEW = 0.06

# In a table, the skew is this over the number of graded columns.
_SKEW_OF_ONE_COLUMN = 1.5

# The quantile whose distance from the median gives the spread. It is a compromise: a lower one is
# noisier, and a higher one says little about the tails.
_LOWER_QUANTILE = 0.1

# In a cohort of this many rows, the lower side's spread and the standard deviation count equally.
_PRIOR_ROWS = 100

# The share of the extreme rows that the null alone may explain, in multiples of alpha. That is 40%
# by default. It can be so lenient because an extreme scan only costs somebody a look.
_CHANCE_SHARE_IN_ALPHAS = 8

# However large alpha is, the null may explain no more than this share of the extreme rows.
_MAX_CHANCE_SHARE = 0.5

# This many rows are added to the number that the null explains, so that a few scans make no tail.
_SPARE_ROWS = 2


def composite_z_scores(
    checks: Sequence[Check], uncorrected_t: Mapping[str, Arrays], values: Arrays
) -> np.ndarray | None:
    """Return each row's composite z-score, or None if no check has a weight in it.

    ``uncorrected_t`` has the t-values before the skew correction, by check and then by statistic.
    """
    total_weight = sum(_weight_of(check) for check in checks)
    if not total_weight:
        return None

    weighted_sum = np.zeros(len(next(iter(values.values()))))
    for check in checks:
        n_statistics = len(check.statistic_keys(values))
        for t in uncorrected_t[check.name].values():
            how_much_worse = t if check.high else -t
            weighted_sum += _weight_of(check) / n_statistics * how_much_worse
    return weighted_sum / total_weight


def _weight_of(check: Check) -> float:
    return 1 if isinstance(check, OddCell | OddParcel) else _WEIGHTS.get(check.name, 0)


def composite_check_names(checks: Sequence[Check]) -> set[str]:
    """Return the names of those checks that have a part in the composite z-score."""
    return {check.name for check in checks if _weight_of(check)}


def expected_skew(checks: Sequence[Check]) -> float:
    """Return the skew that the composite z-score of these checks has in a clean cohort."""
    for check in checks:
        if isinstance(check, OddCell):
            return _SKEW_OF_ONE_COLUMN / max(int(check.graded.sum()), 2)
    return _SKEW


@dataclass(frozen=True)
class EmpiricalNull:
    """The distribution of the composite z-score among sound rows: Student's t, a little skewed.

    Attributes
    ----------
    centre, spread : float
        Its location and scale.
    dof : float
        Its degrees of freedom. They are half the number of rows, since the spread comes mostly
        from the lower half.
    skew : float
        The strength of the skew correction. It is what a clean cohort needs, and is not estimated:
        an estimate would take the tail of failures for skew.
    """

    centre: float
    spread: float
    dof: float
    skew: float

    @classmethod
    def fit(cls, composite_z: np.ndarray, skew: float = _SKEW) -> "EmpiricalNull":
        """Estimate the null from the composite z-scores of the rows that are not outliers.

        Failures stretch only the upper tail, so the spread comes from the lower one. That estimate
        is noisy in a small cohort, so it is shrunk towards the standard deviation.
        """
        n_rows = len(composite_z)
        lower_end, centre = np.quantile(composite_z, [_LOWER_QUANTILE, 0.5])
        lower_spread = (lower_end - centre) / ndtri(_LOWER_QUANTILE)

        spread = np.average([lower_spread, composite_z.std()], weights=[n_rows, _PRIOR_ROWS])
        return cls(
            centre=centre, spread=float(max(spread, TINY)), dof=max(n_rows / 2, 1), skew=skew
        )

    def p_values(self, composite_z: np.ndarray, prior_offsets: np.ndarray) -> np.ndarray:
        """Return the probability that a sound row has so high a composite z-score, for each row.

        ``prior_offsets`` are in units of the spread. They move the rows of a small subgroup
        towards being extreme, and are 0 for the other rows.
        """
        t = (composite_z - self.centre) / self.spread
        # The logarithm shortens the upper tail, and the minimum leaves negative values as they are.
        corrected_t = np.minimum(t, np.log1p(self.skew * t.clip(0)) / self.skew)
        return np.maximum(stdtr(self.dof, -(corrected_t + prior_offsets)), CERTAIN)


def beyond_empirical_null(p_values: np.ndarray, alpha: float) -> np.ndarray:
    """Return which rows lie in a crowded tail: one with far more rows than the null would give.

    This is the step-up procedure of Benjamini and Hochberg (1995) at a lenient rate, with a margin
    of ``_SPARE_ROWS``. Of n sound rows, n * p are expected at or below any p-value p. The tail
    ends at the largest p-value at which that number is a small enough share of the rows observed.
    """
    ordered = np.sort(p_values)
    n_observed = np.arange(1, len(ordered) + 1)
    n_expected = ordered * len(ordered)

    chance_share = min(_CHANCE_SHARE_IN_ALPHAS * alpha, _MAX_CHANCE_SHARE)
    is_crowded = n_expected + _SPARE_ROWS <= chance_share * n_observed
    return p_values <= ordered[is_crowded].max(initial=-1)
