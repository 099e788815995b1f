"""How far a row lies from the cohort, as a whole."""

from typing import ClassVar

import numpy as np

from ours_neuro.checks import views
from ours_neuro.checks.base import AMOUNTS, Arrays, Case, Check, CohortFit, Diagnosis, Finding
from ours_neuro.checks.nulls import Tail
from ours_neuro.checks.row import TINY, Row, fisher_z, rms, safe_log

_NEGATIVE_BELOW = -0.05
_CLEARLY_NEGATED = 0.2  # of the usual agreement


class OrthogonalDistance(Check):
    """The root mean square of the OD map, which is the residual's mean over the splits."""

    name, about = "od", "the OD map's root mean square: what the shared patterns leave unexplained"
    label = "Overall difference"
    high = "differs from the cohort {f.ratio} times as much as usual"
    low: ClassVar[str | None] = "differs from the cohort only {f.ratio} times as much as usual"
    tail, screens, needs_residual = Tail(0.03), True, True
    slack = 0.0  # a residual far below this hardly counts

    def measure(self, row: Row) -> dict[str, float]:
        present = max(1 - row.gaps.mean(), 0.05)
        return {self.key: safe_log(np.hypot(rms(row.residual) / np.sqrt(present), self.slack))}

    def estimate(self, fit: CohortFit) -> Arrays:
        return {self.key: np.log(np.maximum(np.median(fit.resampled.od, axis=0), TINY))}

    def distance_limits(
        self, medians: Arrays, eligible: np.ndarray, unit_length: float
    ) -> dict[str, float]:
        if medians["od"].min() <= 0:
            return {}
        slack = self.slack * unit_length
        limit = np.exp(self.notable_from(np.log(np.hypot(medians["od"], slack)), eligible))
        return {"od": float(np.sqrt(limit**2 - slack**2))}


class MahalanobisDistance(Check):
    """The root of the predicted MD over the cohort's: the root of a χ is close to normal."""

    name, about = "md", "distance along the shared patterns"
    label = "Extreme on shared patterns"
    high = "an extreme case of the patterns that the cohort shares"
    tail, screens = Tail(0.03), True
    _transform: np.ufunc = np.sqrt
    _inverse: np.ufunc = np.square

    def measure_fit(self, fit: CohortFit) -> Arrays:
        md = np.median(fit.resampled.md, axis=0)
        return {self.key: self._transform(md / np.median(md))} if np.median(md) > 0 else {}

    def distance_limits(
        self, medians: Arrays, eligible: np.ndarray, unit_length: float
    ) -> dict[str, float]:
        usual = np.median(medians["md"])
        if usual <= 0:
            return {}
        limit = self.notable_from(self._transform(medians["md"] / usual), eligible)
        return {"md": float(usual * self._inverse(limit))}


class LongTailedMahalanobisDistance(MahalanobisDistance):
    """The scores of tables and sparse maps have far longer tails."""

    tail = Tail(0.03, follows=False, max_degrees=20)
    _transform, _inverse = np.log1p, np.expm1


class Batch(Check):
    name, key, about = "batch", "minority", "what a minority shares"
    label = "Belonging to a batch"
    high = "resembles a batch of scans that the others do not"
    tail, screens, turn = Tail(0.05, follows=False), True, 7

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {f"{self.key}/{number}": each for number, each in enumerate(fit.batches)}

    def diagnose(self, case: Case) -> Diagnosis | None:
        """Held-out scans have confirmed the batch's gap."""
        if case.row.in_batch and self.name in case.p_values:
            return Diagnosis("batch", "one of a batch of scans that stands apart from the others")
        return None


class Correlation(Check):
    name, about = "correlation", "correlation with the typical map"
    label = "Likeness to the typical map"
    low = "correlates poorly with the typical map (r = {r}, usually {usual})"
    tail, turn = Tail(0.05), 4

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: fisher_z(row.known(row.values), row.known(row.typical))}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"r": f"{np.tanh(finding.value):.2f}", "usual": f"{np.tanh(finding.usual):.2f}"}

    def diagnose(self, case: Case) -> Diagnosis | None:
        row = case.row
        r = np.tanh(fisher_z(row.known(row.own), row.known(row.expected)))
        suspected = any(map(case.notable, (self.name, "detail", "od", "md", "batch")))
        if r > _NEGATIVE_BELOW or not suspected or not _detail_is_reversed(case):
            return None
        if not case.cured_by(-row.raw):
            return None
        return Diagnosis("sign", f"its sign is reversed: it fits once negated (r = {r:.2f})")


def _detail_is_reversed(case: Case) -> bool:
    """A noisy map may correlate negatively by chance, but then its fine detail does not."""
    if "detail" not in case.findings or case.row.inflation > 1:
        return True
    field = case.field("detail", case.row.once(views.detail))
    agreement = fisher_z(field.values[field.known], field.mean[field.known])
    return agreement < -_CLEARLY_NEGATED * case.findings["detail"].usual


class Spread(Check):
    """High when the residual lies where the others' is small."""

    name, about = "spread", "variation where the cohort is steady"
    label = "Variation in steady regions"
    high = "varies where the cohort hardly does"
    tail, needs_residual, given = Tail(0.01), True, AMOUNTS

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: safe_log(np.abs(row.z).mean()) - safe_log(np.abs(row.residual).mean())}
