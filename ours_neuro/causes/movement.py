"""A brain that is out of place: shifted, turned, of the wrong size, or warped.

Some movement improves every scan a little. So a movement is named only if its size and what it
gains both lie far beyond those of the same fit on ordinary scans.
"""

from functools import partial

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit, stands_out
from ours_neuro.checks.base import NOTABLE_BELOW, roughly
from ours_neuro.descriptions.alignment import (
    alignment_of,
    can_register,
    shows_anatomy,
    usual_agreement,
    view_pair,
)
from ours_neuro.descriptions.places import place
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.geometry.affine import Affine, rms_displacement
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.registration import ViewPair, agreement, fit_warp, undo_affine, undo_warp
from ours_neuro.geometry.views import Views

# All of these are judgements. A gain in agreement must be so many times the ordinary one,
_TIMES_ORDINARY = 3
# and a displacement so many times. Noise alone displaces a contrast map by a few mm.
_TIMES_ORDINARY_DISPLACEMENT = 1.5
# The least displacement, in steps: about 2 mm in an adult human.
_LEAST_DISPLACEMENT = 0.45
# The largest one that a failed registration leaves, as a share of the brain's size. Beyond it, the
# fit has found some other likeness.
_MOST_DISPLACEMENT = 1 / 3
# The same for a warp, which has far more freedom to do so.
_MOST_WARP = 1 / 6
# The least gain in agreement, as a share of the usual agreement.
_LEAST_GAIN = 0.02
# The fit must reach this share of the usual agreement, or it has not found the anatomy.
_FITS_FROM = 0.6
# From this share, the moved scan is an ordinary one.
_ORDINARY_FROM = 0.85
# A fit explains a scan if it restores this share of the agreement that the scan lacks, beyond what
# it gains in ordinary scans,
_RESTORED_FROM = 0.4
# and if that is this share of the usual agreement. Noise alone takes away and gives back less.
_CLEAR_GAIN = 0.05
# A warp is named in place of an affine movement if it gains at least this share as much again.
_LEAST_SHARE_OF_A_WARP = 0.25

# A part of a movement is mentioned if it moves the brain this share as far as the largest part.
_MENTIONED_FROM = 0.45
# A direction is called by an axis's name if their cosine is at least this, which is about 30°.
_ALONG_AN_AXIS = 0.85
# The words for a shift towards the low and the high end of each world axis.
_DIRECTIONS = (("to the left", "to the right"), ("backwards", "forwards"), ("down", "up"))

# A warp starts from the detail below this sigma, in steps, which overlaps after a large movement.
_BROAD_WIDTH = 5.0


def _restores(scan: Scan, after: float, ordinary_gain: float) -> bool:
    """Return whether a fit that reaches this agreement gives back much of what the scan lacks."""
    usual = usual_agreement(scan)
    before = scan.once(alignment_of).before
    restored = after - before - ordinary_gain
    return restored >= max(_RESTORED_FROM * (usual - before), _CLEAR_GAIN * usual)


class Moved(Cause):
    """An affine transform brings the map much closer to the template."""

    seen_by = ("shift", "detail", "mirror", "correlation", "od", "coverage", "region")
    seen_below = FAINTLY_SEEN_BELOW
    is_flexible = True

    def fit(self, scan: Scan) -> Fit | None:
        if not can_register(scan):
            return None
        grid = scan.grid.coarse.grid
        alignment = scan.once(alignment_of)
        if alignment.displacement > _MOST_DISPLACEMENT * grid.brain_size:
            return None

        words, numbers = _describe_affine(grid, alignment.affine)
        sentence = f"{words}: {_describe_gain(alignment.before, alignment.after, 'moved')}"
        return Fit(
            Diagnosis("misregistered", sentence, numbers),
            repair=partial(undo_affine, scan.grid, scan.values, alignment.affine),
            figures={
                "displacement": alignment.displacement,
                "gain by moving": alignment.after - alignment.before,
                "agreement once moved": alignment.after,
            },
        )

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        usual = usual_agreement(scan)
        least_displacement = _LEAST_DISPLACEMENT * scan.grid.coarse.grid.step
        after = fit.figures["agreement once moved"]

        # The check of shifts is direct evidence of a small movement, even in a scan that has other
        # faults too. A large movement escapes it, and must explain the scan instead.
        is_seen = "shift" in scan.checks and scan.checks["shift"].p < NOTABLE_BELOW
        explains = after >= _ORDINARY_FROM * usual and _restores(
            scan, after, scan.ordinary.get("gain by moving", 0)
        )
        return (
            stands_out(
                scan,
                fit,
                "displacement",
                times=_TIMES_ORDINARY_DISPLACEMENT,
                least=least_displacement,
            )
            and stands_out(
                scan, fit, "gain by moving", times=_TIMES_ORDINARY, least=_LEAST_GAIN * usual
            )
            and after >= _FITS_FROM * usual
            and (is_seen or explains)
        )


def _describe_gain(before: float, after: float, verb: str) -> str:
    return (
        f"its fine structure correlates with the typical map's at {before:.2f}, and at {after:.2f} "
        f"once it is {verb} back"
    )


def _describe_affine(grid: Grid, affine: Affine) -> tuple[str, dict[str, float]]:
    """Return words for the largest parts of a movement, and the size of every part by name."""
    parts = affine.parts(grid.long_axes)
    shift = float(np.linalg.norm(affine.shift))
    angle = float(np.linalg.norm(parts.rotation))
    stretches = np.log(parts.factors / parts.zoom)

    # How far each part moves a typical voxel. Its distance from the middle has one component for
    # each long axis, of which a rotation moves two.
    radius = np.sqrt(np.mean(np.sum(grid.positions[grid.long_axes] ** 2, axis=0)))
    component = radius / np.sqrt(len(grid.long_axes))
    reach_by_words = {
        f"shifted about {roughly(shift)} mm{_direction(grid, -affine.shift)}": shift,
        f"rotated about {np.degrees(angle):.0f}°{_axis(grid, parts.rotation, 'around')}": (
            np.sqrt(2) * component * angle
        ),
    }

    zoom_reach = radius * abs(np.log(parts.zoom))
    stretch_reach = component * float(np.linalg.norm(stretches))
    if stretch_reach < _MENTIONED_FROM * zoom_reach:
        size = "large" if parts.zoom > 1 else "small"
        volume = parts.zoom ** len(grid.long_axes)
        in_volume = f" ({volume:.0%} of the usual volume)" if len(grid.long_axes) == 3 else ""
        reach_by_words[f"about {abs(parts.zoom - 1):.0%} too {size}{in_volume}"] = zoom_reach
    else:
        worst = int(np.abs(np.log(parts.factors)).argmax())
        factor = parts.factors[worst]
        along = _axis(grid, parts.directions[worst], "along") or " in one direction"
        words = f"about {abs(factor - 1):.0%} too {'long' if factor > 1 else 'short'}{along}"
        reach_by_words[words] = np.hypot(zoom_reach, stretch_reach)

    largest_first = sorted(reach_by_words, key=lambda words: -reach_by_words[words])
    least_reach = _MENTIONED_FROM * reach_by_words[largest_first[0]]
    mentioned = [words for words in largest_first if reach_by_words[words] >= least_reach]
    numbers = {"shift": shift, "degrees": float(np.degrees(angle)), "zoom": parts.zoom}
    return ", and ".join(mentioned), numbers


def _nearest_axis(vector: np.ndarray) -> int | None:
    """Return the axis of the box along which a vector lies, or None if it is oblique."""
    axis = int(np.abs(vector).argmax())
    return axis if abs(vector[axis]) > _ALONG_AN_AXIS * np.linalg.norm(vector) else None


def _axis(grid: Grid, vector: np.ndarray, preposition: str) -> str:
    """Return words such as " around the vertical axis", or "" for an oblique vector."""
    axis = _nearest_axis(vector)
    return "" if axis is None else f" {preposition} the {grid.axis_name(axis)} axis"


def _direction(grid: Grid, vector: np.ndarray) -> str:
    """Return words such as " to the left", or "" for an oblique vector."""
    axis = _nearest_axis(vector)
    if axis is None:
        return ""
    towards_low_end, towards_high_end = _DIRECTIONS[grid.world_axis(axis)]
    rises = vector[axis] * grid.world_direction(axis) > 0
    return f" {towards_high_end if rises else towards_low_end}"


class Warped(Cause):
    """A smooth warp brings the map much closer to the template than any affine transform does."""

    seen_by = ("shift", "detail", "correlation", "mirror")
    must_lead = True
    is_flexible = True

    def fit(self, scan: Scan) -> Fit | None:
        if not can_register(scan) or not shows_anatomy(scan):
            return None
        grid = scan.grid.coarse.grid
        alignment = scan.once(alignment_of)
        pair = scan.once(view_pair)
        start = alignment.affine(grid.positions)
        positions = fit_warp(grid, pair, _broad_pair(scan), start)

        size = rms_displacement(grid, positions)
        if size > _MOST_WARP * grid.brain_size:
            return None
        after = agreement(grid, pair, positions)
        lengths = np.linalg.norm(positions - grid.positions, axis=0)
        feature = scan.grid.feature_at_coarse_point(int(lengths.argmax()))

        sentence = (
            f"warped by about {roughly(size)} mm, and most {place(scan, feature)}: "
            f"{_describe_gain(alignment.before, after, 'warped')}"
        )
        return Fit(
            Diagnosis("misregistered", sentence, {"warp": size}, feature),
            repair=partial(undo_warp, scan.grid, scan.values, positions),
            figures={"gain by warping": after - alignment.after, "agreement once warped": after},
        )

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        usual = usual_agreement(scan)
        alignment = scan.once(alignment_of)
        gain_by_moving = alignment.after - alignment.before
        least_gain = max(_LEAST_GAIN * usual, _LEAST_SHARE_OF_A_WARP * gain_by_moving)
        after = fit.figures["agreement once warped"]
        return (
            stands_out(scan, fit, "gain by warping", times=_TIMES_ORDINARY, least=least_gain)
            and after >= _FITS_FROM * usual
            and _restores(scan, after, scan.ordinary.get("gain by warping", 0))
        )


def _broad_pair(scan: Scan) -> ViewPair:
    """Return one view of the large structures in the scan, beside the same of the typical map."""

    def broad_view(values: np.ndarray) -> np.ndarray:
        views = Views.of(scan.grid, np.where(scan.known, values, np.nan))
        # The tanh keeps one bright blob from leading the fit.
        return views.points(np.tanh(views.high_passed(_BROAD_WIDTH) / 2))[None]

    observed = broad_view(scan.values)
    template = broad_view(scan.expected)
    has_data = (~np.isnan(observed)).astype(np.float32)
    return ViewPair(np.nan_to_num(observed), np.nan_to_num(template), weights=has_data)
