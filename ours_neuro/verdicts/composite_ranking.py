"""The extreme rows and the scores of models that releases before 0.4 fitted.

Those models have a composite p-value in place of a severity; see ``calibration/composite.py``.
Their verdicts and scores must stay what they were, so their rule is kept here. No new fit uses it.
"""

from collections.abc import Sequence

import numpy as np

from ours_neuro.calibration.composite import beyond_empirical_null
from ours_neuro.calibration.significance import Significance

# A composite p-value of at most this share of alpha makes a row extreme even without a crowded
# tail.
_COMPOSITE_SHARE_OF_ALPHA = 0.1

# In an outlier's score, -log10 p counts only up to this value. From there on the composite z-score
# decides the order.
_SURE_FROM = 6

# In the score, the identity check's p-value is raised to this power, which puts a wrong label near
# the top.
_IDENTITY_POWER = 4

# The weight of a row's largest t-value in a score that has no composite p-value. It is so small
# that it only orders p-values which are about equal.
_TIE_BREAK_WEIGHT = 1e-3


def extreme_candidates(
    significances: Sequence[Significance], outlier: np.ndarray, alpha: float
) -> np.ndarray:
    """Return the indices of the rows that their composite p-value would flag, the worst first.

    Both ``outlier`` and the result refer to the rows of all the ``significances``, in their order.
    """
    composite_parts = []
    for significance in significances:
        if significance.composite_p is None:
            return np.zeros(0, int)
        composite_parts.append(significance.composite_p)
    composite_p = np.concatenate(composite_parts)

    qualifies = composite_p <= _COMPOSITE_SHARE_OF_ALPHA * alpha
    # A few outliers beyond a gap would make the tail look crowded, and drag sound rows in with
    # them. So the tail must be crowded without them. If it is, they count towards its length.
    if beyond_empirical_null(composite_p[~outlier], alpha).any():
        qualifies |= beyond_empirical_null(composite_p, alpha)

    ranking = np.argsort(np.concatenate([part.ranking_p() for part in significances]))
    return ranking[qualifies[ranking]]


def scores(significance: Significance, outlier_threshold: float) -> np.ndarray:
    """Return each row's score, which is roughly -log10 of a p-value, with the outliers on top."""
    rarity = -np.log10(significance.combined())
    if significance.composite_p is None:
        largest_t = np.abs(list(significance.t_values.values())).max(axis=0)
        return rarity + _TIE_BREAK_WEIGHT * np.log1p(largest_t)

    bar = -np.log10(outlier_threshold)

    # Below the bar, both nulls count. The curve bar * x / hypot(bar, x) is close to x while x is
    # small and never reaches the bar, so no extreme row overtakes an outlier.
    by_both_nulls = -np.log10(significance.ranking_p())
    score_below = np.maximum(rarity, bar * by_both_nulls / np.hypot(bar, by_both_nulls))

    # Above it, a bonus puts the most ruined scans first. The bonus fades in over the first unit
    # beyond the bar, so that the score does not jump there.
    identity_p = significance.p_values.get("identity", 1)
    ruin_p = np.minimum(significance.composite_p, identity_p**_IDENTITY_POWER)
    bonus = np.log1p(-np.log10(ruin_p)) * np.minimum(rarity - bar, 1)
    score_above = np.minimum(rarity, max(bar, _SURE_FROM)) + bonus

    return np.where(rarity > bar, score_above, score_below)
