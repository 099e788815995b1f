"""Causes that put anatomy in the wrong place: a mirror, a movement or a smooth warp."""

import numpy as np

from ours_neuro.causes.base import COMPOSITE, Cause, Diagnosis, Repair, Scan
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.checks.row import TINY
from ours_neuro.geometry import registration
from ours_neuro.geometry.registration import ViewPair, agreement
from ours_neuro.geometry.views import Views

_BROAD_DETAIL_BELOW = 5.0  # a sigma, in steps; this view still overlaps after a large movement
_POINTS_TO_REGISTER = 1500  # in a smaller patch, some movement always fits better
_RESTORED = 0.4  # of the agreement that it lacks
_FITS_FROM = 0.75  # of the usual agreement
_PLAINLY_DISPLACED = 1e-6  # a p-value that needs no such proof
_LEAST_MOVEMENT = 0.45  # steps, at the brain's typical radius; and of the largest of its parts
# Resampling smooths a map and frays its edge, both when it fails and when it is repaired.
_OF_RESAMPLING = "roughness", "spectrum", "ghost", "spikes", "slice", "ties", "patch", "coverage"


def pair_of(scan: Scan, values: np.ndarray) -> ViewPair:
    """The views of these values, beside the cohort's."""
    views = Views.of(scan.grid, values).anatomy
    own = np.array([views[key] for key in scan.templates])
    typical, weights = map(np.array, zip(*scan.templates.values(), strict=True))
    return ViewPair(np.nan_to_num(own), typical, weights * ~np.isnan(own))


def _pair(scan: Scan) -> ViewPair:
    return pair_of(scan, scan.values)


def _gain(scan: Scan, start: np.ndarray, end: np.ndarray) -> float:
    """In the agreement, as a share of the usual. 0 if it is still far below the usual."""
    grid, pair = scan.grid.coarse.grid, scan.once(_pair)
    own, before, after = (agreement(grid, pair, each) for each in (grid.positions, start, end))
    usual = scan.seen["shift"].finding.usual_of("overall_agreement") if scan.seen else own
    fits = after - own >= _RESTORED * (usual - own) and after >= _FITS_FROM * usual
    displaced = "shift" in scan.seen and scan.seen["shift"].p < _PLAINLY_DISPLACED
    return (after - before) / max(usual, TINY) * (fits or displaced)


def _broad(scan: Scan) -> ViewPair:
    views = (
        Views.of(scan.grid, np.where(scan.known, e, np.nan)) for e in (scan.values, scan.expected)
    )
    own, typical = (
        each.points(np.tanh(each.high_passed(_BROAD_DETAIL_BELOW) / 2))[None] for each in views
    )
    return ViewPair(np.nan_to_num(own), np.nan_to_num(typical), (~np.isnan(own)).astype(np.float32))


def _movement(scan: Scan) -> np.ndarray:
    return registration.fit_movement(scan.grid.coarse.grid, scan.once(_pair))


def _can_register(scan: Scan) -> bool:
    return bool(scan.templates) and scan.grid.coarse.grid.inside.sum() >= _POINTS_TO_REGISTER


class Mirrored(Cause):
    seen_by = ("mirror",)

    def fit(self, scan: Scan) -> Repair | None:
        grid = scan.grid.coarse.grid
        options = [scan.values, *(scan.values[mirror] for mirror in scan.grid.mirrors())]
        fits = [agreement(grid, pair_of(scan, each), grid.positions) for each in options]
        if not (best := int(np.argmax(fits))):
            return None
        diagnosis = Diagnosis("mirrored", "left and right are swapped: it fits once mirrored")
        return Repair(diagnosis, lambda: options[best])


class Moved(Cause):
    # No repair brings back what left the mask, so the worst place stays bad.
    seen_by = explains = "shift", "detail", "mirror", COMPOSITE
    brings = _OF_RESAMPLING
    freedom, least_improvement = 0.1, 0.02

    def fit(self, scan: Scan) -> Repair | None:
        if not _can_register(scan):
            return None
        grid, movement = scan.grid.coarse.grid, scan.once(_movement)
        places = registration.apply_movement(grid.positions, movement)
        reaches, turn = registration.typical_displacements(grid, movement), movement[3:6]
        numbers = {
            "shift": float(reaches[0]),
            "degrees": float(np.degrees(np.linalg.norm(turn))),
            "zoom": float(np.exp(-movement[6])),
        }
        axis = int(np.abs(turn).argmax())
        about = f" about the {grid.axis_name(axis)} axis" * bool(
            abs(turn[axis]) > 0.85 * np.linalg.norm(turn)
        )
        parts = (
            f"shifted about {reaches[0]:.{0 if reaches[0] > 1.5 else 1}f} mm",
            f"rotated about {numbers['degrees']:.0f}°{about}",
            f"about {abs(numbers['zoom'] - 1):.0%} too {'large' if movement[6] < 0 else 'small'}",
        )
        words = ", ".join(
            parts[n] for n in np.argsort(-reaches) if reaches[n] >= _LEAST_MOVEMENT * reaches.max()
        )
        return Repair(
            Diagnosis("misregistered", f"{words}: it fits once moved back", numbers),
            (lambda: registration.resample_to_template(scan.grid, scan.values, places)),
            _gain(scan, grid.positions, places)
            if reaches.max() >= _LEAST_MOVEMENT * grid.step
            else 0,
        )


class Warped(Moved):
    """Its gain is what it adds to the best movement."""

    seen_below, freedom = NOTABLE_BELOW, 0.2

    def fit(self, scan: Scan) -> Repair | None:
        if not _can_register(scan):
            return None
        grid = scan.grid.coarse.grid
        start = registration.apply_movement(grid.positions, scan.once(_movement))
        places = registration.fit_warp(grid, scan.once(_pair), _broad(scan), start)
        lengths = np.linalg.norm(places - grid.positions, axis=0)
        size, feature = (
            float(np.sqrt(np.mean(lengths**2))),
            scan.grid.feature_at_coarse_point(int(lengths.argmax())),
        )
        sentence = (
            f"warped by about {size:.0f} mm, and most near {scan.describe(feature)}: it fits once "
            "warped back"
        )
        return Repair(
            Diagnosis("misregistered", sentence, {"warp": size}, feature),
            lambda: registration.resample_to_template(scan.grid, scan.values, places),
            _gain(scan, start, places),
        )
