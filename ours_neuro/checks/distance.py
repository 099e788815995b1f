"""How far a row lies from the cohort, as a whole."""

from typing import ClassVar

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, Finding, Tail, roughly
from ours_neuro.checks.row import TINY, Row, correlation_z, rms, safe_log

FULL_RELATIVE_SIZE = 1.8  # see ``Subgroups``; beside one bulk, it is 40% of the scans
_HEAD_START = 4.0  # in SDs of the core
_IN_A_BATCH = 1e-12  # a p-value


class OrthogonalDistance(Check):
    """The root mean square of the OD map, which is the residual's mean over the splits."""

    name, about = "od", "the OD map's root mean square: what the shared patterns leave unexplained"
    label = "Overall difference"
    high = "it differs from the cohort {ratio} times as much as usual"
    low: ClassVar[str | None] = "it differs from the cohort only {ratio} times as much as usual"
    distance = "od"
    tail, composite_weight, screens, needs_residual = Tail(0.03), 1, True, True
    slack = 0.0  # a residual far below this hardly counts

    def measure(self, row: Row) -> dict[str, float]:
        present = max(1 - row.missing, 0.05)
        return {self.key: safe_log(np.hypot(rms(row.residual) / np.sqrt(present), self.slack))}

    def of_distances(self, distances: np.ndarray, unit_length: float) -> np.ndarray:
        return np.log(np.hypot(distances / unit_length, self.slack))

    def words(self, finding: Finding) -> dict[str, str]:
        own, usual = np.maximum(
            np.exp([2 * finding.value, 2 * finding.usual]) - self.slack**2, TINY**2
        )
        return {"ratio": roughly(np.sqrt(own / usual))}

    def estimate(self, fit: CohortFit) -> Arrays:
        return {self.key: np.log(np.maximum(np.median(fit.resampled.od, axis=0), TINY))}


class MahalanobisDistance(Check):
    """The root of the predicted MD over the cohort's: the root of a χ is close to normal."""

    name, about = "md", "distance along the shared patterns"
    label = "Extreme on shared patterns"
    high = "it is an extreme case of the patterns that the cohort shares"
    distance = "md"
    tail, screens = Tail(0.03), True
    _transform: np.ufunc = np.sqrt

    def of_distances(self, distances: np.ndarray, unit_length: float) -> np.ndarray:
        return self._transform(distances / np.median(distances))

    def measure_fit(self, fit: CohortFit) -> Arrays:
        md = np.median(fit.resampled.md, axis=0)
        return {self.key: self.of_distances(md, 1)} if np.median(md) > 0 else {}


class LongTailedMahalanobisDistance(MahalanobisDistance):
    """The scores of tables and sparse maps have far longer tails."""

    tail = Tail(0.03, corrects_skew=False, max_degrees=20)
    _transform = np.log1p


class Batch(Check):
    """Held-out scans have confirmed the gap between a batch and the others."""

    name, key, about = "batch", "standing", "the size of its subgroup"
    label = "Belonging to a batch"
    high = "it is one of a small subgroup"
    tail = None

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {self.key: fit.relative_sizes}

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        return np.where(values < 1, _IN_A_BATCH, 1.0)

    def prior_offsets(self, values: Arrays) -> np.ndarray:
        return np.interp(values[self.key], [1, FULL_RELATIVE_SIZE], [_HEAD_START, 0])


class Correlation(Check):
    name, about = "correlation", "correlation with the typical map"
    label = "Likeness to the typical map"
    low = "it correlates poorly with the typical map (r = {r}, usually {usual})"
    tail, absolute_threshold = Tail(0.05), 0.6

    def effect_size(self, values: Arrays) -> np.ndarray:
        return -np.tanh(values[self.key])

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: correlation_z(row.known(row.values), row.known(row.typical))}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"r": f"{np.tanh(finding.value):.2f}", "usual": f"{np.tanh(finding.usual):.2f}"}
