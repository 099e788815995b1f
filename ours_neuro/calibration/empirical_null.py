"""The second null, by which scans are extreme: the cohort's tight core, without its long tail."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from ours_neuro.checks.base import CERTAIN, Check
from ours_neuro.checks.row import TINY

MOST_FLAGGED = 0.15  # of a cohort: more than this is no list that a person would go through
_GOOD_END = 0.1  # a quantile
_PRIOR_ROWS = 100  # with so many rows, the good side's own spread counts as much as both sides'
_CHANCE_SHARE = 8  # times alpha: the share of the list that the core alone would give
_SPARE_ROWS = 2  # expected beyond that share, so that a few scans make no tail


@dataclass(frozen=True)
class EmpiricalNull:
    """Failures lengthen only the bad side of the misfit, so the good side gives its spread."""

    centre: float
    spread: float
    degrees: float
    skew: float  # that the misfit has in a plain cohort

    @classmethod
    def fit(cls, composite_z: np.ndarray, skew: float = Check.composite_skew) -> "EmpiricalNull":
        """To those of the rows that are no outliers."""
        good_end, centre = np.quantile(composite_z, [_GOOD_END, 0.5])
        spreads = (good_end - centre) / ndtri(_GOOD_END), composite_z.std()
        spread = np.average(spreads, weights=[len(composite_z), _PRIOR_ROWS])
        return cls(centre, float(max(spread, TINY)), max(len(composite_z) / 2, 1), skew)

    def p_values(self, composite_z: np.ndarray, prior_offsets: np.ndarray) -> np.ndarray:
        t = (composite_z - self.centre) / self.spread
        t = np.minimum(t, np.log1p(self.skew * t.clip(0)) / self.skew) + prior_offsets
        return np.maximum(stdtr(self.degrees, -t), CERTAIN)


def beyond_empirical_null(p_values: np.ndarray, alpha: float) -> np.ndarray:
    """The rows of a tail that holds far more scans than the core would put there."""
    ordered, ranks = np.sort(p_values), np.arange(1, len(p_values) + 1)
    crowded = ordered * len(ordered) + _SPARE_ROWS <= min(_CHANCE_SHARE * alpha, 0.5) * ranks
    return p_values <= ordered[crowded].max(initial=-1)
