"""Faults that leave their mark in the sorted values: thresholding, rounding and clipping."""

import numpy as np
from scipy.special import ndtr

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit
from ours_neuro.checks.values import tie_shares
from ours_neuro.descriptions.places import percent
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis

# These are judgements. A threshold leaves at least this share of the values just above it, which
# is within a tenth of their SD and a fifth of itself.
# Where 0 lies far below the values, their own tail is thinner.
_ABRUPT_EDGE = 0.01
_JUST_ABOVE = 0.1
# A threshold is at least this share of the values' median size.
_LEAST_THRESHOLD = 0.03
# It must account for this share of the missing values.
_LEAST_SHARE_EXPLAINED = 0.3
# After rounding, this share of the gaps between distinct values are whole numbers of steps,
_ON_STEPS = 0.9
# to within this share of a step.
_STEP_TOLERANCE = 0.02
# A step below this share of the spread between people harms nothing.
_LEAST_STEP = 0.1
# Clipping ties at least this share of the values, and twice as many as any value within has.
_LEAST_CLIPPED = 0.003


def _sorted_values(scan: Scan) -> np.ndarray:
    return np.sort(scan.values[scan.known])


class Thresholded(Cause):
    """The values near 0 were set to 0, so that they are missing and the rest begin abruptly."""

    seen_by = ("coverage",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        values = scan.values[scan.known]
        if not len(values):
            return None

        sizes = np.abs(values)
        threshold = float(sizes.min())
        margin = _JUST_ABOVE * min(values.std(), 2 * threshold)
        is_abrupt = np.mean(sizes < threshold + margin) > _ABRUPT_EDGE
        if not is_abrupt or threshold <= _LEAST_THRESHOLD * np.median(sizes):
            return None

        # Sound scans must lose about as much to this threshold, or the gaps have another cause.
        missing_share = float(np.mean(~scan.known))
        highest, lowest = ndtr(
            (np.array([[threshold], [-threshold]]) - scan.expected) / scan.spread
        )
        if np.mean(highest - lowest) < _LEAST_SHARE_EXPLAINED * missing_share:
            return None

        sentence = (
            f"thresholded: no value is nearer to zero than {threshold:.3g}, and "
            f"{percent(missing_share)} of the map has none"
        )
        return Fit(Diagnosis("values", sentence, {"threshold": threshold}))


class Rounded(Cause):
    """The values lie on coarse, regular steps."""

    seen_by = ("ties",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        ordered = scan.once(_sorted_values)
        gaps = np.diff(np.unique(ordered))
        if len(gaps) < 2:
            return None

        step = float(np.median(gaps))
        n_steps = gaps / step
        is_on_steps = np.abs(n_steps - np.maximum(np.rint(n_steps), 1)) < _STEP_TOLERANCE
        if is_on_steps.mean() < _ON_STEPS or step < _LEAST_STEP * np.median(scan.spread):
            return None

        sentence = f"rounded to steps of {step:.3g}, which leaves {len(gaps) + 1:,} distinct values"
        return Fit(Diagnosis("values", sentence, {"step": step}))


class Clipped(Cause):
    """Many values are tied at the lowest or at the highest."""

    seen_by = ("ties",)
    seen_below = FAINTLY_SEEN_BELOW
    can_follow = True

    def fit(self, scan: Scan) -> Fit | None:
        ordered = scan.once(_sorted_values)
        shares = tie_shares(ordered)
        least_share = max(_LEAST_CLIPPED, 2 * shares[1:-1].max(initial=0))
        clipped_ends = [end for end in (0, -1) if len(shares) > 1 and shares[end] > least_share]
        if not clipped_ends:
            return None

        clauses = [
            f"{shares[end]:.1%} of its values are {ordered[end]:.3g}" for end in clipped_ends
        ]
        sentence = f"clipped: {' and '.join(clauses)}"
        return Fit(Diagnosis("values", sentence, {"share": float(shares[clipped_ends].sum())}))
