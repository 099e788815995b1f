"""The causes that only a row of a table can have."""

import numpy as np

from ours_neuro.causes.base import COMPOSITE, AsSeen, Cause, Diagnosis, Repair, Scan
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.checks.levels import SLIP
from ours_neuro.checks.quality import Quality

_POOR_FROM = 1.0  # the z-score of the worst measure


class MiscodedLevel(AsSeen):
    cause, seen_by, settles = "values", ("level",), True

    def fit(self, scan: Scan) -> Repair | None:
        """A level that is only rare is no slip."""
        return super().fit(scan) if scan.seen["level"].p < 2 * SLIP else None


class Contradiction(AsSeen):
    """The counts say what is wrong, though not which of the two values is."""

    cause, seen_by, settles = "values", ("combination",), True

    def fit(self, scan: Scan) -> Repair | None:
        return super().fit(scan) if scan.seen["combination"].p < NOTABLE_BELOW else None


class PoorQuality(Cause):
    """The repair leaves out the measures that are worse than usual."""

    seen_by, explains = ("quality", COMPOSITE), ("quality",)

    def fit(self, scan: Scan) -> Repair | None:
        seen = scan.seen.get("quality")
        if not (seen and isinstance(seen.check, Quality) and seen.finding.high):
            return None
        z, features = seen.check.z_scores(seen.finding), seen.check.measures.features
        if z.max() < _POOR_FROM:
            return None
        poor = np.isin(np.arange(len(scan.values)), features[z > 0])
        diagnosis = Diagnosis(
            "quality", seen.sentence, {"z": float(z.max())}, int(features[z.argmax()])
        )
        return Repair(diagnosis, lambda: np.where(poor, np.nan, scan.values))


class OddCell(Cause):
    seen_by, freedom = ("focal",), 0.1

    def fit(self, scan: Scan) -> Repair:
        seen = scan.seen["focal"]
        cell = np.arange(len(scan.values)) == seen.feature
        diagnosis = Diagnosis("focal", seen.sentence, {"z": float(scan.z[cell][0])}, seen.feature)
        return Repair(diagnosis, lambda: np.where(cell, np.nan, scan.values))
