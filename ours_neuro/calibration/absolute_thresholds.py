"""Judge a difference by its size: some are failures in any cohort, however many scans share them.

A null that is fitted to the cohort measures only rarity. If a third of the scans have lost part of
the brain, that loss is no longer rare. So a few checks also state an absolute threshold for their
effect size, which is measured from the edge of the range that the majority has. The result is put
on the scale of a p-value so that it can be combined with the others, but it is not the probability
of anything.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ours_neuro.engine.columns import MAD_TO_SD

# The majority's range reaches this many robust SDs from the median: 95% of a normal distribution.
_RANGE_IN_SDS = 2

# The z-score that is given to an excess at the absolute threshold. Its p-value of 4e-8 makes an
# outlier even among 100,000 scans.
_Z_AT_THRESHOLD = 5.5

# An excess counts for at most this many thresholds, which keeps its p-value from underflowing.
_MAX_THRESHOLDS = 2


@dataclass(frozen=True)
class MajorityRange:
    """The range of an effect size in which most rows lie.

    It is estimated from medians alone, so it holds until nearly half of the rows have failed.

    Attributes
    ----------
    centre : float
        The median of all the rows.
    offsets : array of shape (n_levels,)
        How far the median of each site, or other level, lies from the centre.
    half_width : float
        How far the range reaches on either side.
    """

    centre: float
    offsets: np.ndarray
    half_width: float

    @classmethod
    def fit(cls, effect_sizes: np.ndarray, levels: np.ndarray) -> "MajorityRange":
        """Estimate the range from ``effect_sizes``, of shape (n_rows,).

        ``levels``, of shape (n_rows, n_levels), is True where a row belongs to a level. A row can
        belong to several, such as a site and a sex, so their medians are removed one after another.
        """
        centre = float(np.median(effect_sizes))
        residuals = effect_sizes - centre

        offsets = np.zeros(levels.shape[1])
        for level in np.flatnonzero(levels.any(axis=0)):
            in_level = levels[:, level]
            offsets[level] = np.median(residuals[in_level])
            residuals = residuals - offsets[level] * in_level

        median_deviation = float(np.median(np.abs(residuals)))
        return cls(centre, offsets, half_width=_RANGE_IN_SDS * MAD_TO_SD * median_deviation)

    def excess(self, effect_sizes: np.ndarray, levels: np.ndarray, two_sided: bool) -> np.ndarray:
        """Return how far each row lies above the range, or 0 if it does not.

        With ``two_sided``, the distance below the range counts too.
        """
        residuals = effect_sizes - self.centre - levels @ self.offsets
        if two_sided:
            residuals = np.abs(residuals)
        return np.maximum(residuals - self.half_width, 0)


def absolute_p_values(excess: np.ndarray, absolute_threshold: float) -> np.ndarray:
    """Return each row's excess over the majority's range, on the scale of a p-value.

    The z-score grows with the square of the excess. So half of the threshold means next to nothing
    (p = 0.17), while the whole threshold is decisive.
    """
    in_thresholds = np.minimum(excess / absolute_threshold, _MAX_THRESHOLDS)
    return 2 * ndtr(-_Z_AT_THRESHOLD * in_thresholds**2)
