"""How poor a row's quality measures are. The other checks find a far value on the good side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.base import Check, Finding, Tail
from ours_neuro.checks.row import Row

# In spreads. One good measure must not excuse all the bad ones, nor one bad one hide the rest.
_TOO_GOOD, _BEST, _WORST = -8.0, -2.0, 10.0
_NAMED_FROM, _MOST_NAMED = 1.5, 3
NOT_COMPUTED = -1  # as MRIQC writes for a measure that needs a background


@dataclass(frozen=True)
class QualityMeasures:
    """One entry for each measure. They are in their own units: a long tail is the poor scans."""

    features: np.ndarray
    centres: np.ndarray
    steps: np.ndarray  # a spread, signed so that more is worse
    adjusted_centres: np.ndarray  # the same two, once the covariates' effects are removed
    adjusted_steps: np.ndarray
    families: list[str]
    words: list[str]  # what a bad value shows
    has_code: np.ndarray  # whether NOT_COMPUTED is no value
    softens: bool = False  # in models of format 2, whose PCA saw ``without_excellence``

    def without_excellence(self, features: np.ndarray) -> np.ndarray:
        """An excellent value counts as a good one, unless it is so far out as to be a slip."""
        own, result = features[:, self.features], features.copy()
        excess = np.clip(_BEST - (own - self.centres) / self.steps, 0, _BEST - _TOO_GOOD)
        result[:, self.features] += self.steps * excess * ~(self.has_code & (own == NOT_COMPUTED))
        return result


class Quality(Check):
    """The mean over the families of each one's mean z-score. No weights are fitted."""

    name, about = "quality", "the quality measures, each in its bad direction"
    label = "Quality measures"
    high = "{measures}"
    tail, composite_weight = Tail(0.05, skew=0.1), 2

    def __init__(self, measures: QualityMeasures, untransform: Callable) -> None:
        self.measures, self.untransform = measures, untransform
        self.families = np.unique(measures.families, return_inverse=True)[1]

    def measure(self, row: Row) -> dict[str, float]:
        measures = self.measures
        adjusted = row.reference.centre + row.deviation
        both = self.untransform(np.array([adjusted * row.reference.scale, row.raw]))
        values, as_read = both[:, measures.features]
        known = ~np.isnan(as_read) & ~(measures.has_code & np.isclose(as_read, NOT_COMPUTED))
        z = (values - measures.adjusted_centres) / measures.adjusted_steps
        z = z.clip(_BEST, _WORST) * known
        sums, counts = np.bincount(self.families, z), np.bincount(self.families, known)
        mean = np.mean(sums[counts > 0] / counts[counts > 0]) if known.any() else np.nan
        return {self.key: float(mean)} | {f"worse/{n}": each for n, each in enumerate(z.tolist())}

    def z_scores(self, finding: Finding) -> np.ndarray:
        """Of each measure. Higher is worse."""
        return np.array([finding.values[f"worse/{n}"] for n in range(len(self.families))])

    def words(self, finding: Finding) -> dict[str, str]:
        z = self.z_scores(finding)
        worst = np.argsort(-z)[: max(1, np.count_nonzero(z >= _NAMED_FROM))]
        by_family = {self.families[n]: self.measures.words[n] for n in worst[::-1]}
        named = dict.fromkeys(by_family[self.families[n]] for n in worst)
        return {"measures": "; ".join(list(named)[:_MOST_NAMED])}
