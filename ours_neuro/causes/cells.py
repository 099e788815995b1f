"""The causes that only a row of a table can have."""

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit, diagnosis_of
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.checks.cells import WILD_Z
from ours_neuro.checks.levels import SLIP
from ours_neuro.checks.quality import Quality
from ours_neuro.descriptions.base import as_checked
from ours_neuro.descriptions.scan import Scan
from ours_neuro.descriptions.tables import cell_z_scores, describe_odd_cell, describe_quality

# These are judgements. A row's worst quality measure is poor from this z-score.
_POOR_FROM = 1.0
# One cell is the cause if at most so many others lie half as far out, or this share of the cells.
# A slip shows in the few columns that were computed from it, such as a total.
_MOST_OTHER_CELLS = 1
_MOST_OTHER_SHARE = 0.01


class MiscodedLevel(Cause):
    """A level looks like a slip in typing a common one. A level that is only rare does not."""

    seen_by = ("level",)

    def fit(self, scan: Scan) -> Fit | None:
        result = scan.checks["level"]
        if result.p >= 2 * SLIP:
            return None
        return Fit(diagnosis_of("values", as_checked(scan, result)))


class Contradiction(Cause):
    """Two values hardly ever occur together. The counts cannot say which of them is wrong."""

    seen_by = ("combination",)

    def fit(self, scan: Scan) -> Fit | None:
        result = scan.checks["combination"]
        if result.p >= NOTABLE_BELOW:
            return None
        return Fit(diagnosis_of("values", as_checked(scan, result)))


class PoorQuality(Cause):
    """The quality measures are worse than usual as a whole, or the row's oddest cell is one."""

    seen_by = ("quality", "focal")
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        result = scan.checks.get("quality")
        if result is None or not isinstance(result.check, Quality):
            return None
        z = result.check.z_scores(result.finding)
        poor_features = result.check.measures.features[z >= _POOR_FROM]
        if not len(poor_features):
            return None

        # A wild cell that is no poor measure is the better reason, whatever the measures show.
        odd_cell = scan.checks["focal"] if "focal" in scan.leading else None
        odd_cell_is_poor = odd_cell is not None and odd_cell.feature in poor_features
        odd_cell_is_stronger = odd_cell is not None and odd_cell.p < result.p
        is_poor_as_a_whole = result.p < self.seen_below or "quality" in scan.leading
        if not odd_cell_is_poor and (odd_cell_is_stronger or not is_poor_as_a_whole):
            return None
        return Fit(diagnosis_of("quality", describe_quality(scan, result)))


class OddCell(Cause):
    """One cell is odd, and next to no other is."""

    seen_by = ("focal",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        result = scan.checks["focal"]
        values = result.finding.values
        height = np.expm1(max(values["focal/0"], values["focal/1"]))
        if height < WILD_Z or result.feature is None:
            return None

        sizes = np.abs(cell_z_scores(scan))
        is_far_out = sizes > max(sizes[result.feature] / 2, WILD_Z)
        is_far_out[result.feature] = False
        if is_far_out.sum() > max(_MOST_OTHER_CELLS, _MOST_OTHER_SHARE * len(sizes)):
            return None
        return Fit(diagnosis_of("focal", describe_odd_cell(scan, result)))
