"""A scan that holds no map at all."""

from ours_neuro.causes.base import Cause, Fit
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis


class Blank(Cause):
    """The scan is empty, or has one value throughout."""

    seen_by = ("blank",)

    def fit(self, scan: Scan) -> Fit:
        has_outline = scan.on_grid and not scan.known.all() and scan.values[scan.known].any()
        if has_outline:
            return Fit(Diagnosis("blank", "it has one value wherever it has data, as a mask does"))
        return Fit(Diagnosis("blank", "empty or constant"))
