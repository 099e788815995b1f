"""A brain whose axes are reversed or exchanged, as a wrong header leaves it."""

from functools import partial

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.descriptions.alignment import (
    Alignment,
    alignment_of,
    can_register,
    has_template,
    shows_anatomy,
    usual_agreement,
    view_pair,
)
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.orientation import best_orientation
from ours_neuro.geometry.registration import ViewPair, undo_affine

# These are judgements. Other orientations are tried only if no small movement brings the agreement
# to this share of the usual.
_TRIED_BELOW = 0.6
# The best of 48 orientations must reach this share of it, though the mask cuts much off the brain,
_FITS_FROM = 0.5
# and gain this share of it over the best small movement.
_LEAST_GAIN = 0.3
# A cohort has sides if its scans' asymmetries usually correlate this well with their mean.
_LEAST_USUAL_ASYMMETRY = 0.03
# A mirrored scan shows at least this share of that correlation, with the opposite sign.
_LEAST_SHARE_REVERSED = 0.3
# A brain is nearly symmetric, so its mirror image need gain only this share of the usual agreement.
_LEAST_GAIN_BY_MIRRORING = 0.01


class Reoriented(Cause):
    """The map fits the template far better with its axes reversed or exchanged."""

    seen_by = ("detail", "correlation", "od", "shift", "mirror", "coverage")
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        if not can_register(scan):
            return None
        as_it_lies = scan.once(alignment_of).after
        if as_it_lies >= _TRIED_BELOW * usual_agreement(scan):
            return None

        grid = scan.grid.coarse.grid
        pair = scan.once(view_pair)
        orientation = best_orientation(grid, pair)
        words = _describe_orientation(grid, orientation.matrix)
        if not words:
            return None

        alignment = Alignment.fit(grid, pair.reoriented(grid, orientation), shows_anatomy(scan))
        sentence = (
            f"{words}: its fine structure correlates with the typical map's at {as_it_lies:.2f}, "
            f"and at {alignment.after:.2f} once it is turned back"
        )
        numbers = {"before": as_it_lies, "after": alignment.after}
        affine = orientation.after(alignment.affine)
        repair = partial(undo_affine, scan.grid, scan.values, affine)
        return Fit(Diagnosis("misregistered", sentence, numbers), repair)

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        before = fit.diagnosis.numbers["before"]
        after = fit.diagnosis.numbers["after"]
        usual = usual_agreement(scan)
        return after >= _FITS_FROM * usual and after - before >= _LEAST_GAIN * usual


def _describe_orientation(grid: Grid, matrix: np.ndarray) -> str:
    """Return what an orientation does to the axes, or "" if it at most swaps left and right.

    A brain is nearly symmetric, so after any other change its sides cannot be told with certainty.
    """
    in_world_order = sorted(range(3), key=grid.world_axis)
    exchanged = [grid.axis_name(axis) for axis in in_world_order if matrix[axis, axis] == 0]
    reversed_names = {grid.axis_name(axis) for axis in range(3) if matrix[axis, axis] < 0}

    clauses = []
    if exchanged:
        clauses.append(f"its {', '.join(exchanged[:-1])} and {exchanged[-1]} axes are exchanged")
    if "vertical" in reversed_names:
        clauses.append("it is upside down")
    if "front-back" in reversed_names:
        clauses.append("it is back to front")
    return ", and ".join(clauses)


class Mirrored(Cause):
    """The map fits the template better as its mirror image, in a cohort whose sides differ."""

    seen_by = ("mirror",)
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        if not has_template(scan):
            return None

        # An array is flipped about its own middle, which may not be the midline. So the mirror
        # image gets a movement too, and is held against the best movement without a mirror.
        grid = scan.grid.coarse.grid
        pair = scan.once(view_pair)
        has_data = pair.weights[:, grid.mirror] > 0
        mirrored_pair = ViewPair(
            pair.observed[:, grid.mirror], pair.template, weights=pair.weights * has_data
        )
        mirrored = Alignment.fit(grid, mirrored_pair, shows_anatomy(scan))
        as_it_lies = scan.once(alignment_of).after
        if mirrored.after <= as_it_lies:
            return None

        sentence = (
            "left and right are swapped: its fine structure correlates with the typical map's at "
            f"{as_it_lies:.2f}, and at {mirrored.after:.2f} once it is mirrored"
        )
        diagnosis = Diagnosis("mirrored", sentence, {"before": as_it_lies, "after": mirrored.after})
        return Fit(
            diagnosis,
            repair=lambda: undo_affine(scan.grid, scan.values[scan.grid.mirror], mirrored.affine),
        )

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        """Return whether the mirror image is an ordinary scan, and clearly the better fit."""
        asymmetry = scan.checks["mirror"].finding
        if asymmetry.usual < _LEAST_USUAL_ASYMMETRY:
            return False
        # A mirror about the midline reverses the asymmetry. One about another plane blurs it, but
        # also displaces the brain.
        is_reversed = -asymmetry.value >= _LEAST_SHARE_REVERSED * asymmetry.usual
        is_displaced = "shift" in scan.checks and scan.checks["shift"].p < NOTABLE_BELOW

        before = fit.diagnosis.numbers["before"]
        after = fit.diagnosis.numbers["after"]
        usual = usual_agreement(scan)
        return (
            (is_reversed or is_displaced)
            and after - before >= _LEAST_GAIN_BY_MIRRORING * usual
            and after >= _FITS_FROM * usual
        )
