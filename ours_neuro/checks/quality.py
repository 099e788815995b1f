"""How poor a row's quality measures are.

The other checks of a table ask how unusual a row is, in any direction. For a known quality measure
the bad direction is known too, so this check averages z-scores that are signed to make higher
worse. A far value on a measure's good side is left to the other checks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.base import Arrays, Check, Finding, SeverityPart, Tail
from ours_neuro.checks.row import Row

# The best z-score that counts, so that one good measure does not excuse all the bad ones.
_BEST_Z = -2.0
# The worst z-score that counts, so that one bad measure does not hide the rest.
_WORST_Z = 10.0
# A z-score beyond this is too good to be true, and is more likely a slip.
_TOO_GOOD_Z = -8.0
# The least spread of a family's z-scores in the severity. Most rows of a count may be 0, and its
# few other values must then not lie infinitely far away.
_LEAST_SPREAD = 0.2
# The reason names the worst measure, and any other from this z-score on. A judgement.
_NAMED_FROM_Z = 1.5
# It names no more than so many, to stay readable.
_MOST_NAMED = 3
# What MRIQC writes for a measure that it could not compute, such as one that needs a background.
NOT_COMPUTED = -1


@dataclass(frozen=True)
class QualityMeasures:
    """The quality measures of a table, with an entry for each measure in every array and list.

    They are in their columns' units, with no skew correction, since a long tail is the poor scans.

    Attributes
    ----------
    features : array of int
        The feature that holds each measure.
    centres : array
        Each measure's median.
    signed_spreads : array
        Each measure's spread, which is negative if lower is worse.
    adjusted_centres, adjusted_signed_spreads : arrays
        The same two, once the covariates' effects have been removed.
    families : list of str
        Measures of one thing share a family, which counts once.
    phrases : list of str
        What a bad value shows, such as "low SNR".
    has_code : array of bool
        Whether ``NOT_COMPUTED`` stands for a missing value in this measure.
    softens : bool
        True in models of format 2, whose PCA saw the features ``without_excellence``.
    family_weights : array or None
        The weight of each measure's family. Releases before 0.4 weighed all alike, and have None.
    divisors : array of int or None
        The feature by which each measure is divided, or -1. Releases before 0.4 have None.
    """

    features: np.ndarray
    centres: np.ndarray
    signed_spreads: np.ndarray
    adjusted_centres: np.ndarray
    adjusted_signed_spreads: np.ndarray
    families: list[str]
    phrases: list[str]
    has_code: np.ndarray
    softens: bool = False
    family_weights: np.ndarray | None = None
    divisors: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        """The weight of each measure's family."""
        return np.ones(len(self.features)) if self.family_weights is None else self.family_weights

    def without_excellence(self, features: np.ndarray) -> np.ndarray:
        """Return a copy of the features, in which an excellent value has become a good one.

        ``features`` has the shape (n_rows, n_features). A value is moved only so far, so one that
        is too good to be true still stands out.
        """
        values = features[:, self.features]
        z = (values - self.centres) / self.signed_spreads
        excess = np.clip(_BEST_Z - z, 0, _BEST_Z - _TOO_GOOD_Z)
        was_computed = ~(self.has_code & (values == NOT_COMPUTED))

        softened = features.copy()
        softened[:, self.features] += self.signed_spreads * excess * was_computed
        return softened


def measure_values(
    features: np.ndarray, indices: np.ndarray, divisors: np.ndarray | None
) -> np.ndarray:
    """Return the measures at ``indices`` among features of shape (n_rows, n_features).

    Each is divided by the feature that ``divisors`` names for it, which must be above 0.
    """
    values = features[:, indices]
    if divisors is None:
        return values
    denominators = np.where(divisors >= 0, features[:, divisors], 1)
    return values / np.where(denominators > 0, denominators, np.nan)


class Quality(Check):
    """The mean over the families of each family's mean z-score. Higher is worse.

    Any family that has a weight counts alike here, since a far value in any of them is a fault. The
    weights say how well each orders the ordinary scans, and so act only in the severity.

    Parameters
    ----------
    measures : QualityMeasures
        The table's quality measures.
    untransform : callable
        Undoes the skew correction of features of shape (n_rows, n_features).
    """

    name = "quality"
    label = "Quality measures"
    about = "the quality measures, each in its bad direction"
    high = "{measures}"
    tail = Tail(floor=0.05, skew=0.1)
    severity_weight = 3

    def __init__(self, measures: QualityMeasures, untransform: Callable) -> None:
        self.measures = measures
        self.untransform = untransform
        self.family_codes = np.unique(measures.families, return_inverse=True)[1]
        self.family_weights = np.zeros(self.family_codes.max() + 1)
        self.family_weights[self.family_codes] = measures.weights

    def measure(self, row: Row) -> dict[str, float]:
        """Return the statistic, and the z-score of measure n as ``worse/n``.

        A missing measure has a z-score of 0 and is left out of the mean. The statistic is NaN if
        they are all missing.
        """
        measures = self.measures
        adjusted_and_raw = np.array([row.values * row.reference.scale, row.raw])
        features = self.untransform(adjusted_and_raw)
        adjusted, as_read = measure_values(features, measures.features, measures.divisors)
        is_code = measures.has_code & np.isclose(features[1, measures.features], NOT_COMPUTED)
        known = ~np.isnan(as_read) & ~np.isnan(adjusted) & ~is_code

        z = (adjusted - measures.adjusted_centres) / measures.adjusted_signed_spreads
        z = np.where(known, z.clip(_BEST_Z, _WORST_Z), 0)

        statistics = {self.key: self._mean_over_families(z, known)}
        for index, z_score in enumerate(z.tolist()):
            statistics[f"worse/{index}"] = z_score
        return statistics

    def _mean_over_families(self, z: np.ndarray, known: np.ndarray) -> float:
        """Return the mean of the families' means, over the measures that are known."""
        sums = np.bincount(self.family_codes, weights=z)
        counts = np.bincount(self.family_codes, weights=known)
        weights = (self.family_weights > 0) & (counts > 0)
        if not weights.any():
            return np.nan
        return float(np.average(sums / np.maximum(counts, 1), weights=weights))

    def severity_parts(self, values: Arrays) -> dict[str, SeverityPart]:
        """Return each family's mean z-score. The families share the check's weight."""
        z = np.array([values[f"worse/{index}"] for index in range(len(self.family_codes))])
        parts = {}
        for code in np.flatnonzero(self.family_weights):
            members = np.flatnonzero(self.family_codes == code)
            share = self.family_weights[code] / self.family_weights.sum()
            parts[f"{self.key}: {self.measures.families[members[0]]}"] = SeverityPart(
                z[members].mean(axis=0), weight=share * self.severity_weight, floor=_LEAST_SPREAD
            )
        return parts

    def z_scores(self, finding: Finding) -> np.ndarray:
        """Return the row's z-score in each measure. Higher is worse."""
        n_measures = len(self.family_codes)
        return np.array([finding.values[f"worse/{index}"] for index in range(n_measures)])

    def worst_measures(self, finding: Finding) -> list[int]:
        """Return the indices of the few worst measures, worst first. No two show the same thing."""
        z = self.z_scores(finding)
        n_poor = max(1, np.count_nonzero(z >= _NAMED_FROM_Z))

        worst_of_family: dict[int, int] = {}
        for index in np.argsort(-z)[:n_poor].tolist():
            worst_of_family.setdefault(self.family_codes[index], index)

        worst_of_phrase: dict[str, int] = {}
        for index in worst_of_family.values():
            worst_of_phrase.setdefault(self.measures.phrases[index], index)
        return list(worst_of_phrase.values())[:_MOST_NAMED]

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return what the worst measures show, or else that none is worse than usual."""
        if self.z_scores(finding).max() <= 0:
            return {"measures": "none of its quality measures is worse than usual"}
        phrases = [self.measures.phrases[index] for index in self.worst_measures(finding)]
        return {"measures": "; ".join(phrases)}
