"""A scan that is a copy of another.

The check says only that two rows deviate alike. Two rows with one large artefact do so too, and so
do two faint rows. So the rows themselves are compared here.
"""

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit
from ours_neuro.checks.cells import DuplicateRow
from ours_neuro.checks.integrity import IDENTICAL_FROM, MIN_FEATURES, PROCESSED_R, SMOOTHED
from ours_neuro.checks.row import correlation_z, rms, unit_spread
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis

# These are judgements. Two copies correlate at least this well.
_COPY_FROM = 0.95
# They differ by at most this share of the spread between people.
_COPY_WITHIN = 0.3
# At least this share of the steps from one feature to the next go the same way in both.
_SAME_STEPS = 0.8
# The cells of two copies in a table differ by at most this share of their columns' spreads.
_ROW_COPY_WITHIN = 0.05


class Copy(Cause):
    """The map is nearly identical to another, or was made from it."""

    seen_by = ("duplicate",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        finding = scan.checks["duplicate"].finding
        processed_r = finding.values.get(PROCESSED_R)
        if processed_r:
            return Fit(_processed_copy(processed_r, finding.values[SMOOTHED], finding.location))

        similarity = 1 - np.exp(-finding.value)
        if similarity < _COPY_FROM:
            return None

        other = scan.other(finding.location)
        # The images of a saved cohort are not at hand, so there the check alone must decide.
        is_copy = self.are_copies(scan, other) if other else similarity >= IDENTICAL_FROM
        if not is_copy:
            return None
        return Fit(Diagnosis("duplicate", "nearly identical to {other}", other=finding.location))

    def are_copies(self, scan: Scan, other: Scan) -> bool:
        """Return whether the two rows are the same but for their units."""
        in_both = scan.known & other.known
        if in_both.sum() < MIN_FEATURES:
            return False

        values = scan.values[in_both]
        other_values = unit_spread(other.values[in_both])
        if np.tanh(correlation_z(values, other_values)) < _COPY_FROM:
            return False

        # Two rows with one large artefact still differ as any two people do.
        difference = rms(_without(values, other_values))
        if difference > _COPY_WITHIN * rms(scan.spread[in_both]):
            return False

        # Two faint rows differ little, but in the same directions only by chance.
        typical = unit_spread(scan.expected[in_both])
        rises = np.diff(_without(values, typical)) > 0
        other_rises = np.diff(_without(other_values, typical)) > 0
        return bool(np.mean(rises == other_rises) >= _SAME_STEPS)


class RowCopy(Copy):
    """The row of a table has the numbers of another."""

    def are_copies(self, scan: Scan, other: Scan) -> bool:
        check = scan.checks["duplicate"].check
        assert isinstance(check, DuplicateRow)
        differences = np.arcsinh(scan.z) - np.arcsinh(other.z)
        return rms(differences[check.features]) < _ROW_COPY_WITHIN


def _without(values: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Return the values less their projection on a pattern whose root mean square is 1."""
    return values - pattern * (values @ pattern / len(values))


def _processed_copy(r: float, smoothed: float, other: int) -> Diagnosis:
    """Return the diagnosis of a copy that ``identity`` has confirmed, which gives these numbers."""
    if smoothed > 0:
        sentence = "it is a smoothed copy of {other}"
    elif smoothed < 0:
        sentence = "{other} is a smoothed copy of it"
    elif r >= _COPY_FROM:
        sentence = "nearly identical to {other}"
    else:
        sentence = "it has the traits of {other}"
    return Diagnosis("duplicate", f"{sentence} (r = {r:.2f})", {"r": r}, other=other)
