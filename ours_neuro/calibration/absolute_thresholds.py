"""Size, as well as rarity: some differences are failures in any cohort, however many share them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ours_neuro.engine.columns import MAD_TO_SD

_ORDINARY_WITHIN = 2  # robust SDs
_PLAIN_Z = 5.5  # of a plain failure; it makes an outlier among 100,000 scans


@dataclass(frozen=True)
class MajorityRange:
    """The range of a statistic that the majority has, by medians alone."""

    centre: float
    offsets: np.ndarray  # of each site or other level
    width: float

    @classmethod
    def fit(cls, effect_size: np.ndarray, levels: np.ndarray) -> "MajorityRange":
        centre, offsets = float(np.median(effect_size)), np.zeros(levels.shape[1])
        left = effect_size - centre
        for number in np.flatnonzero(levels.any(axis=0)):
            offsets[number] = np.median(left[levels[:, number]])
            left = left - offsets[number] * levels[:, number]
        return cls(centre, offsets, _ORDINARY_WITHIN * MAD_TO_SD * float(np.median(np.abs(left))))

    def excess(self, effect_size: np.ndarray, levels: np.ndarray, both_sides: bool) -> np.ndarray:
        left = effect_size - self.centre - levels @ self.offsets
        return np.maximum((np.abs(left) if both_sides else left) - self.width, 0)


def absolute_p_values(excess: np.ndarray, absolute_threshold: float) -> np.ndarray:
    """Next to nothing at half the ``absolute_threshold`` size, and decisive at that size."""
    return 2 * ndtr(-_PLAIN_Z * np.minimum(excess / absolute_threshold, 2) ** 2)
