"""Tell an odd slice from a lost one, and from the edge of a slab that is too faint or strong."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ours_neuro.checks.base import Case, Diagnosis, Finding, roughly
from ours_neuro.checks.grid import slice_sums
from ours_neuro.checks.row import TINY, Row

PATCH_WIDTHS = (1.25, 3.0)  # sigmas, in steps; the patch check has these fields before its slices
SLICE_VOXELS = 20  # a slice with fewer has no size
_LEAST_STEP = np.log(1.4)  # between the sizes of two neighbouring slices
_WIDEST_HOLE = 3  # slices; more are a large enough share for the check of coverage


def slice_of(finding: Finding) -> tuple[int, int] | None:
    """The axis and number of the slice that a check has found; None if it has found a patch."""
    axis = finding.part - (len(PATCH_WIDTHS) if finding.key.startswith("patch") else 0)
    return (axis, finding.locations[finding.key] + 1) if axis >= 0 else None


def slice_place(finding: Finding, axis: int, number: int) -> str:
    assert finding.grid
    return f"the {finding.grid.slice_name(axis)} slice through {_middle(finding, axis, number)}"


def _middle(finding: Finding, axis: int, number: int) -> str:
    grid = finding.grid
    assert grid
    across = np.arange(3) == axis
    offsets = np.argwhere(grid.inside) - np.where(across, number, grid.middle)
    return finding.describe(int(np.argmin(offsets**2 @ np.where(across, 1e6, 1))))


def lost_slices(present: np.ndarray, inside: np.ndarray, axis: int) -> np.ndarray:
    """Which slices have hardly any data, between slices that have."""
    whole = slice_sums(inside.astype(np.float32), axis)
    shares = slice_sums(present, axis) / np.maximum(whole, 1)
    most = sliding_window_view(np.pad(shares, _WIDEST_HOLE), _WIDEST_HOLE).max(axis=1)
    around = np.minimum(most[: len(shares)], most[-len(shares) :])
    return (whole >= SLICE_VOXELS) & (around > 0.5) & (shares < 0.1 * around)


def is_step(row: Row, axis: int, number: int) -> bool:
    """Whether the map jumps once near that slice. At an odd slice it jumps there and back."""
    known = row.known_shares
    lead = (slice(None),) * axis
    pairs = known[(*lead, slice(1, None))] * known[(*lead, slice(-1))]
    counts = slice_sums(pairs, axis)
    jumps = slice_sums(np.abs(np.diff(row.z_box, axis=axis)) * pairs, axis) / np.maximum(counts, 1)
    usual = np.median(jumps[counts > 0])
    second, first = np.sort(jumps[max(number - 2, 0) : number + 2] - usual)[-2:]
    return bool(first > usual and second < first / 4)


@dataclass(frozen=True)
class Slab:
    axis: int
    first: int
    last: int
    factor: float  # its size over the usual one, given that of the rest of the map

    def diagnose(self, case: Case, finding: Finding) -> Diagnosis | None:
        """The row must fit once the slab is rescaled."""
        row = case.row
        numbers = np.nonzero(row.grid.inside)[self.axis]
        within = (self.first <= numbers) & (numbers <= self.last)
        if not case.cured_by(np.where(within, row.raw / self.factor, row.raw)):
            return None
        start, end = (_middle(finding, self.axis, each) for each in (self.first, self.last))
        slices = (
            f"the {row.grid.slice_name(self.axis)} slices from {start} to {end}, "
            f"{within.mean():.0%} of the map,"
        )
        if self.factor < 1:
            return Diagnosis(
                "signal-loss",
                f"signal loss: {slices} have about {self.factor:.0%} of their usual size",
            )
        return Diagnosis(
            "other", f"{slices} have about {roughly(self.factor)} times their usual size"
        )


def slab_cause(case: Case) -> Diagnosis | None:
    """Of a slab whose edge is what the checks of single slices have found."""
    for name in "patch", "slice":
        finding = case.findings.get(name)
        if finding and case.notable(name, 0.01) and (place := slice_of(finding)):
            slab = slab_beside(case.row, *place)
            if slab and (found := slab.diagnose(case, finding)):
                return found
    return None


def slab_beside(row: Row, axis: int, number: int) -> Slab | None:
    """The slab that begins or ends at that slice, if there is one."""
    own, usual, counts = (slice_sums(box, axis) for box in row.once(_size_boxes))
    sized = (counts >= SLICE_VOXELS) & (own > 0)
    levels = np.log(np.where(sized, own, np.nan) / np.maximum(usual, TINY))
    steps = np.nan_to_num(np.diff(levels))  # steps[n] leads from slice n to the next
    edge = max(number - 2, 0) + int(np.abs(steps[max(number - 2, 0) : number + 2]).argmax())
    if abs(steps[edge]) < _LEAST_STEP:
        return None
    # The slab ends where the size steps back, or else with the map.
    present = np.flatnonzero(counts)
    backs = np.flatnonzero(steps / steps[edge] < -0.5).tolist()
    if edge - 1 in backs or edge + 1 in backs:
        return None  # a single slice
    runs = [(present[0], edge), (edge + 1, present[-1])]
    runs += [(min(edge, back) + 1, max(edge, back)) for back in backs]

    def within(run: tuple[int, int]) -> np.ndarray:
        return np.isin(np.arange(len(own)), np.arange(run[0], run[1] + 1))

    def level(slices: np.ndarray) -> float:
        return float(np.log(own[slices].sum() / usual[slices].sum()))

    def misfit(run: tuple[int, int]) -> float:
        """Of the slices' sizes to two levels, of which the rest's should be the usual one."""
        inner, outer = level(within(run)), level(~within(run))
        left = np.nan_to_num(levels - np.where(within(run), inner, outer))
        return float(np.average(left**2, weights=counts) + 0.1 * outer**2)

    first, last = best = min(runs, key=misfit)
    difference = level(within(best)) - level(~within(best))
    if first == last or not 0.5 < abs(difference / steps[edge]) < 2:
        return None
    return Slab(axis, int(first), int(last), float(np.exp(difference)))


def _size_boxes(row: Row) -> list[np.ndarray]:
    """Each value's size, its usual size, and whether it is known."""
    usual = np.hypot(row.expected, 0.8 * row.spread)  # 0.8 is the mean size of unit noise
    return [row.grid.box(np.abs(row.own)), row.grid.box(usual * ~row.gaps), row.known_shares]
