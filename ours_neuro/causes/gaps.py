"""Data that are missing where the other scans have them."""

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit, diagnosis_of
from ours_neuro.descriptions.base import as_checked
from ours_neuro.descriptions.connectomes import describe_dead_parcels
from ours_neuro.descriptions.maps import describe_gaps
from ours_neuro.descriptions.scan import Scan
from ours_neuro.descriptions.slices import known_shares, name_slice
from ours_neuro.diagnoses.diagnosis import Diagnosis

# A slice is lost if less than this share of it has data.
_LOST_BELOW = 0.1


class Missing(Cause):
    """A part of a map has no data. The check's own finding is the evidence."""

    seen_by = ("coverage",)

    def fit(self, scan: Scan) -> Fit | None:
        if scan.known.all():
            return None
        return Fit(diagnosis_of("coverage", describe_gaps(scan, scan.checks["coverage"])))


class LostSlice(Cause):
    """One slice has no data, while its neighbours have."""

    seen_by = ("slice",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        finding = scan.checks["slice"].finding
        axis = finding.part % 3
        is_lost = known_shares(scan, axis) < _LOST_BELOW

        # The check's points start at slice 1, and it may be one slice off.
        lost = np.flatnonzero(is_lost)
        lost = lost[np.abs(lost - (finding.location + 1)) <= 1]
        if len(lost) != 1:
            return None
        number = int(lost[0])
        if number in (0, len(is_lost) - 1) or is_lost[number - 1] or is_lost[number + 1]:
            return None

        words, feature = name_slice(scan, axis, number)
        numbers: dict[str, float] = {"axis": axis, "slice": number}
        return Fit(Diagnosis("coverage", f"{words} has no data", numbers, feature))


class DeadParcels(Cause):
    """A connectome lacks parcels or edges."""

    seen_by = ("coverage",)

    def fit(self, scan: Scan) -> Fit:
        return Fit(diagnosis_of("coverage", describe_dead_parcels(scan, scan.checks["coverage"])))


class MissingCells(Cause):
    """A row of a table lacks many of its cells."""

    seen_by = ("coverage",)

    def fit(self, scan: Scan) -> Fit:
        return Fit(diagnosis_of("coverage", as_checked(scan, scan.checks["coverage"])))
