"""How far a row lies from the cohort, as a whole."""

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, Finding
from ours_neuro.checks.row import TINY, Row, fisher_z, rms, safe_log


class OrthogonalDistance(Check):
    """The root mean square of the OD map, which is the residual's mean over the splits."""

    name, about = "od", "the OD map's root mean square: what the shared patterns leave unexplained"
    high = "differs from the cohort {ratio} times as much as usual"
    low = "differs from the cohort only {ratio} times as much as usual"
    floor, needs_residual = 0.03, True
    slack = 0.0  # a residual far below this hardly counts

    def measure(self, row: Row) -> dict[str, float]:
        present = max(1 - row.gaps.mean(), 0.05)
        return {self.key: safe_log(np.hypot(rms(row.residual) / np.sqrt(present), self.slack))}

    def estimate(self, fit: CohortFit) -> Arrays:
        """Nearly the same from the predicted OD, without a pass over the data."""
        return {self.key: np.log(np.maximum(np.median(fit.resampled.od, axis=0), TINY))}

    def distance_limits(
        self, medians: Arrays, support: np.ndarray, unit_length: float
    ) -> dict[str, float]:
        if medians["od"].min() <= 0:
            return {}
        slack = self.slack * unit_length
        limit = np.exp(self.notable_from(np.log(np.hypot(medians["od"], slack)), support))
        return {"od": float(np.sqrt(limit**2 - slack**2))}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"ratio": f"{np.exp(finding.value - finding.usual):.3g}"}


class MahalanobisDistance(Check):
    """The root of the predicted MD over the cohort's: the root of a χ is close to normal."""

    name, about = "md", "distance along the shared patterns"
    high = "an extreme case of the patterns that the cohort shares"
    floor = 0.03
    _transform: np.ufunc = np.sqrt
    _inverse: np.ufunc = np.square

    def measure_fit(self, fit: CohortFit) -> Arrays:
        md = np.median(fit.resampled.md, axis=0)
        return {self.key: self._transform(md / np.median(md))} if np.median(md) > 0 else {}

    def distance_limits(
        self, medians: Arrays, support: np.ndarray, unit_length: float
    ) -> dict[str, float]:
        usual = np.median(medians["md"])
        if usual <= 0:
            return {}
        limit = self.notable_from(self._transform(medians["md"] / usual), support)
        return {"md": float(usual * self._inverse(limit))}


class LongTailedMahalanobisDistance(MahalanobisDistance):
    """The scores of tables and sparse maps have far longer tails."""

    _transform, _inverse = np.log1p, np.expm1


class Batch(Check):
    name, about = "batch", "a pattern that a minority shares"
    high = "one of a batch that shares a pattern which the others lack"
    floor = 0.1

    def measure_fit(self, fit: CohortFit) -> Arrays:
        points = fit.embedding.coordinates
        directions = fit.batches[:, : points.shape[1]]
        return {f"{self.key}/{number}": points @ each for number, each in enumerate(directions)}


class Correlation(Check):
    name, about = "correlation", "correlation with the typical map"
    low = "correlates poorly with the typical map (r = {r}, usually {usual})"
    floor = 0.08

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: fisher_z(row.values[~row.gaps], row.typical[~row.gaps])}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"r": f"{np.tanh(finding.value):.2f}", "usual": f"{np.tanh(finding.usual):.2f}"}


class Spread(Check):
    """High when the residual lies where the others' is small."""

    name, about = "spread", "variation where the cohort is steady"
    high = "varies where the cohort hardly does"
    floor, needs_residual = 0.01, True

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: safe_log(np.abs(row.z).mean()) - safe_log(np.abs(row.residual).mean())}
