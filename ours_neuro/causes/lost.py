"""Causes that lose what cannot be brought back: missing data, and clipped or rounded values."""

import numpy as np

from ours_neuro.causes.base import AsSeen, Cause, Diagnosis, Repair, Scan
from ours_neuro.checks.focal import SLICE_VOXELS
from ours_neuro.checks.values import tie_shares

_WHOLE_SLICE = 0.9  # of its voxels
_REGULAR = 0.9  # the share of the distinct values that lie on the steps
_TIED_FROM = 0.003  # of the values
_ABRUPT_EDGE = 0.01  # the share of the values that lie just above a threshold
_LEAST_THRESHOLD = 0.03  # of the median size


class Missing(Cause):
    seen_by, explains = ("coverage",), ("coverage", "batch")

    def fit(self, scan: Scan) -> Repair | None:
        if scan.known.all() or _threshold(scan):
            return None
        share, sentence = float(np.mean(~scan.known)), scan.seen["coverage"].sentence
        return Repair(Diagnosis("coverage", sentence, {"share": share}, _deepest_gap(scan)))


class LostSlice(Cause):
    seen_by, explains = ("slice",), ("slice", "coverage")

    def fit(self, scan: Scan) -> Repair | None:
        finding, grid = scan.seen["slice"].finding, scan.grid
        axis = finding.part % 3
        whole, gaps = (np.bincount(grid.slice_numbers[axis], each) for each in (None, ~scan.known))
        lost = np.flatnonzero((whole >= SLICE_VOXELS) & (gaps > _WHOLE_SLICE * whole))
        lost = lost[np.abs(lost - finding.location - 1) <= 1]
        if len(lost) != 1:
            return None
        feature = grid.feature_in_slice(axis, int(lost[0]))
        sentence = (
            f"the {finding.slice_orientation} slice through {scan.describe(feature)} has no data"
        )
        return Repair(
            Diagnosis("coverage", sentence, {"axis": axis, "slice": int(lost[0])}, feature)
        )


def _deepest_gap(scan: Scan) -> int:
    """Of those that hold most of the signal, so that it is not one in the air."""
    depth = ~scan.known * np.hypot(scan.expected, scan.spread)
    if grid := scan.on_grid:
        depth = grid.blur(grid.box(depth.astype(np.float32)), 2)[grid.inside] * ~scan.known
    return int(depth.argmax())


class MissingCells(AsSeen):
    cause, seen_by, explains = "coverage", ("coverage",), ("coverage",)


class Thresholded(Cause):
    seen_by, explains = ("coverage",), ("coverage", "roughness", "spectrum", "patch", "batch")

    def fit(self, scan: Scan) -> Repair | None:
        if not (least := _threshold(scan)):
            return None
        sentence = f"thresholded: no value is nearer to zero than {least:.3g}"
        filled = np.where(scan.known, scan.values, np.clip(scan.expected, -least / 2, least / 2))
        return Repair(Diagnosis("values", sentence, {"threshold": least}), lambda: filled)


def _threshold(scan: Scan) -> float:
    """The least size of a value, if values of about that size are common and none is smaller."""
    if not len(values := scan.values[scan.known]):
        return 0.0
    least = np.abs(values).min()
    # Where zero lies far below the values, as in cortical thickness, their own tail is thin.
    abrupt = np.mean(np.abs(values) < least + 0.1 * values.std()) > _ABRUPT_EDGE
    return float(least) if abrupt and least > _LEAST_THRESHOLD * np.median(np.abs(values)) else 0.0


class Rounded(Cause):
    """What is rounded to zero looks like missing data."""

    seen_by, explains = ("ties",), ("ties", "coverage", "roughness", "batch")

    def fit(self, scan: Scan) -> Repair | None:
        ordered = np.sort(scan.values[scan.known])
        shares, steps = tie_shares(ordered), np.diff(np.unique(ordered))
        if len(steps) < 2 or max(shares[0], shares[-1]) >= 2 * shares[1:-1].max():
            return None
        step = float(np.median(steps))
        on_steps = np.abs(steps / step - np.maximum(np.rint(steps / step), 1)) < 0.02
        if on_steps.mean() < _REGULAR or step < 0.1 * np.median(scan.spread):
            return None  # a step so far below people's differences explains nothing
        sentence = f"rounded to steps of {step:.3g}, which leaves {len(shares):,} distinct values"
        return Repair(Diagnosis("values", sentence, {"step": step}))


class Clipped(Cause):
    seen_by, explains = ("ties",), ("ties", "batch")

    def fit(self, scan: Scan) -> Repair | None:
        ordered = np.sort(scan.values[scan.known])
        shares = tie_shares(ordered)
        least = max(_TIED_FROM, 2 * shares[1:-1].max(initial=0))
        ends = {float(ordered[at]): float(shares[at]) for at in (0, -1) if shares[at] > least}
        if not ends:
            return None
        sentence = " and ".join(f"{s:.1%} of its values are {v:.3g}" for v, s in ends.items())
        diagnosis = Diagnosis("values", f"clipped: {sentence}", {"share": sum(ends.values())})
        return Repair(
            diagnosis, lambda: np.where(np.isin(scan.values, list(ends)), np.nan, scan.values)
        )
