"""How far a row lies from the cohort, as a whole.

The orthogonal and the Mahalanobis distance are those of split-half PCA (Beaton and others, 2018):
what the other half's components leave unexplained of a row, and how far the row lies along them.
Two simpler measures stand beside them: the size of the row's subgroup, and its correlation with
the typical map.
"""

from typing import ClassVar

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, Finding, SeverityPart, Tail, roughly
from ours_neuro.checks.row import TINY, Row, correlation_z, rms, safe_log

# The relative size from which a subgroup is an ordinary site; see ``Subgroups``. Beside one other
# subgroup, that is 40% of the scans.
FULL_RELATIVE_SIZE = 1.8
# The prior offset of a subgroup that is only just a site, in SDs of the severity. It is a
# judgement, and is large so that the verdicts change gradually from a batch to a site.
_LARGEST_PRIOR_OFFSET = 4.0
# The p-value of a scan in a batch. It is small enough to make an outlier in any cohort.
_P_IN_A_BATCH = 1e-12
# The least spread of the correlation distance, as a share of its median. It is that of the OD.
_LEAST_DISTANCE_SPREAD = 0.03
# A row counts as at least so complete, so that an empty one is not divided by 0.
_LEAST_PRESENT_SHARE = 0.05


class OrthogonalDistance(Check):
    """The log of the root mean square of the OD map, where the row has data.

    The OD map is the row's residual, averaged over the splits.
    """

    name = "od"
    label = "Overall difference"
    about = "the OD map's root mean square: what the shared patterns leave unexplained"
    high = "it differs from the cohort {ratio} times as much as usual"
    low: ClassVar[str | None] = "it differs from the cohort only {ratio} times as much as usual"
    tail = Tail(floor=0.03)
    distance = "od"
    severity_weight = 1
    screens = True
    needs_residual = True
    # This is added to the size in quadrature, so that a residual far below it hardly counts.
    slack = 0.0

    def measure(self, row: Row) -> dict[str, float]:
        """Return the log size of the residual. Its zeros at missing values do not count."""
        present_share = max(1 - row.missing_share, _LEAST_PRESENT_SHARE)
        size = rms(row.residual) / np.sqrt(present_share)
        return {self.key: safe_log(np.hypot(size, self.slack))}

    def estimate(self, fit: CohortFit) -> Arrays:
        """Return the log of each row's median OD over the splits."""
        distances = np.median(fit.resampled.od, axis=0)
        return {self.key: np.log(np.maximum(distances, TINY))}

    def statistic_of_distances(self, distances: np.ndarray, unit_length: float) -> np.ndarray:
        return np.log(np.hypot(distances / unit_length, self.slack))

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the ratio of the residual's size to the usual size, both without the slack."""
        squares = np.exp([2 * finding.value, 2 * finding.usual]) - self.slack**2
        square, usual_square = np.maximum(squares, TINY**2)
        return {"ratio": roughly(np.sqrt(square / usual_square))}


class MahalanobisDistance(Check):
    """The square root of the predicted MD over the cohort's median.

    The MD follows about a χ distribution, whose square root is close to normal.
    """

    name = "md"
    label = "Far out on shared patterns"
    about = "distance along the shared patterns"
    high = "it lies {ratio} times as far out as usual along the patterns that the cohort shares"
    tail = Tail(floor=0.03)
    distance = "md"
    screens = True
    _transform: np.ufunc = np.sqrt

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Return the statistic of each row's median MD, or nothing if no component was kept."""
        distances = np.median(fit.resampled.md, axis=0)
        if np.median(distances) > 0:
            return {self.key: self.statistic_of_distances(distances, unit_length=1)}
        return {}

    def statistic_of_distances(self, distances: np.ndarray, unit_length: float) -> np.ndarray:
        return self._transform(distances / np.median(distances))

    def ratio_to_usual(self, finding: Finding) -> float:
        """Return the row's distance over the usual one."""
        return (finding.value / max(finding.usual, TINY)) ** 2

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return {"ratio": roughly(self.ratio_to_usual(finding))}


class LongTailedMahalanobisDistance(MahalanobisDistance):
    """The log of 1 plus the predicted MD over the cohort's median.

    It serves tables and sparse maps, whose component scores have far longer tails.
    """

    tail = Tail(floor=0.03, corrects_skew=False, max_dof=20)
    _transform = np.log1p

    def ratio_to_usual(self, finding: Finding) -> float:
        return float(np.expm1(finding.value) / max(np.expm1(finding.usual), TINY))


class Batch(Check):
    """The relative size of the row's subgroup, which is a batch if that is below 1.

    The check needs no null, since the search for subgroups has already confirmed the gap between a
    batch and the other scans.
    """

    name = "batch"
    key = "standing"
    label = "Belonging to a batch"
    about = "the size of its subgroup"
    high = "it is one of a small subgroup"
    tail = None

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {self.key: fit.relative_sizes}

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        return np.where(values < 1, _P_IN_A_BATCH, 1.0)

    def prior_offsets(self, values: Arrays) -> np.ndarray:
        """Return offsets that fall in a straight line, from the smallest site to a full one."""
        return np.interp(values[self.key], [1, FULL_RELATIVE_SIZE], [_LARGEST_PRIOR_OFFSET, 0])


class Correlation(Check):
    """Fisher's z of the row's correlation with the mean of the others, where it has data."""

    name = "correlation"
    label = "Likeness to the typical map"
    about = "correlation with the typical map"
    low = "its correlation with the typical map is {r} (usually {usual})"
    tail = Tail(floor=0.05)
    absolute_threshold = 0.6
    severity_weight = 1
    # The power of 1 - r that enters the severity. Near r = 1, only its root is about normal.
    distance_power = 0.5

    def measure(self, row: Row) -> dict[str, float]:
        """Return Fisher's z over the features at which the row has data."""
        values = row.drop_missing(row.values)
        typical = row.drop_missing(row.typical)
        return {self.key: correlation_z(values, typical)}

    def effect_size(self, values: Arrays) -> np.ndarray:
        """Return minus the correlation itself."""
        return -np.tanh(values[self.key])

    def severity_parts(self, values: Arrays) -> dict[str, SeverityPart]:
        """Return the correlation distance, a power of 1 - r.

        Fisher's z would crowd the scans that are least like the cohort together.
        """
        distances = (1 - np.tanh(values[self.key])) ** self.distance_power
        floor = _LEAST_DISTANCE_SPREAD * float(np.median(distances))
        return {self.key: SeverityPart(distances, self.severity_weight, floor)}

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return {"r": f"{np.tanh(finding.value):.2f}", "usual": f"{np.tanh(finding.usual):.2f}"}
