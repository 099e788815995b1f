"""Causes that touch a part of a map: a gain field, a region, single voxels or a run of slices."""

from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from ours_neuro.causes.base import COMPOSITE, NO_CAUSE, Cause, Diagnosis, Repair, Scan
from ours_neuro.causes.spectrum import smoothed
from ours_neuro.checks.base import NOTABLE_BELOW, roughly
from ours_neuro.checks.row import TINY
from ours_neuro.geometry.grid import Grid

_FIELD_DEGREE = 3
_FIELD_POINTS = 5000
_FIELD_STEPS = 6
_LOST_BELOW = 0.55  # of the usual size
_LEAST_LOST = 10  # features
_LARGEST_BLOB = 0.1  # of the map
_LARGEST_LOSS = 0.55  # of the map
_SPIKE_FROM = 8  # times the median of the finest detail
_MOST_SPIKES = 0.02  # of the voxels, with their neighbours
_SMALLEST_SLAB = 0.005  # of the map's summed size


class Bias(Cause):
    """A polynomial in the log of the gain, by Poisson regression of the values' sizes."""

    seen_by, freedom, least_improvement = ("bias", "od", "focal", COMPOSITE), 0.1, np.log(1.3)

    def fit(self, scan: Scan) -> Repair | None:
        some = np.flatnonzero(scan.known)
        some = some[:: 1 + len(some) // _FIELD_POINTS]
        (own, usual), terms = (each[some] for each in scan.sizes), _powers(scan.grid, some)
        weights = np.zeros(len(terms))
        for _ in range(_FIELD_STEPS):
            means = usual * _gains(weights, terms)
            weights += np.linalg.lstsq(terms * means @ terms.T, terms @ (own - means), 1e-6)[0]
        gains = _gains(weights, terms)
        low, high = np.quantile(gains, [0.05, 0.95], weights=usual + TINY, method="inverted_cdf")
        ratio, feature = float(high / low), int(some[np.abs(gains - low).argmin()])
        sentence = (
            f"its brightness is uneven: near {scan.describe(feature)} it is {roughly(ratio)} times "
            "darker than at its bright end"
        )

        def evened() -> np.ndarray:
            size = (
                np.exp(scan.seen["size"].finding.excess("size")) * np.sum(own / gains) / own.sum()
            )
            return scan.values / (size * _gains(weights, _powers(scan.grid, slice(None))))

        return Repair(Diagnosis("bias", sentence, {"ratio": ratio}, feature), evened, np.log(ratio))


def _gains(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(weights @ terms, -5, 5))


def _powers(grid: Grid, features: np.ndarray | slice) -> np.ndarray:
    places = grid.positions[grid.axes][:, features] / np.float32(grid.brain_size / 2)
    factors = [np.ones_like(places[0]), *places]
    return np.array(
        [np.prod(each, axis=0) for each in combinations_with_replacement(factors, _FIELD_DEGREE)]
    )


class Blob(Cause):
    """Without a grid, the region is all that deviates half as much as the peak."""

    # Every map has a peak, so it must be a notable one.
    seen_by: ClassVar[tuple[str, ...]] = ("focal",)
    seen_below, freedom = NOTABLE_BELOW, 0.15

    def fit(self, scan: Scan) -> Repair | None:
        sizes = np.abs(scan.z)
        feature = int(sizes.argmax())
        region = sizes >= max(sizes[feature] / 2, 3 * np.median(sizes))
        return _cut_out(scan, feature, region, region)


class SmoothBlob(Blob):
    seen_by = "focal", "spikes", "patch"

    def fit(self, scan: Scan) -> Repair | None:
        grid = scan.grid
        z = grid.blur(grid.box(scan.z), 0.75)[grid.inside]
        peak = int(np.argmax(np.abs(z) * _near_what_was_seen(scan, self.seen_by)))
        core = _connected(grid, z * z[peak] >= z[peak] ** 2 / 2, peak)
        return _cut_out(scan, peak, core, _grown(grid, core, 1))


class FaintRegion(Blob):
    seen_by, freedom = ("focal", "patch", "spikes", "detail", "od"), 0.1

    def fit(self, scan: Scan) -> Repair | None:
        grid = scan.grid
        own, usual = (grid.blur(grid.box(each), 1)[grid.inside] for each in scan.sizes)
        shares = np.where(scan.known, own / np.maximum(usual, TINY), np.inf)
        # Where little is expected, a small share of it is no loss.
        near = _near_what_was_seen(scan, self.seen_by) & (usual > np.median(usual) / 2)
        lowest = int(np.argmin(np.where(near, shares, np.inf)))
        if shares[lowest] >= _LOST_BELOW:
            return None
        core = _connected(grid, shares < (shares[lowest] + 1) / 2, lowest)
        repair = _cut_out(scan, lowest, core, _grown(grid, core, 1))
        return repair if repair and repair.diagnosis.cause == "signal-loss" else None


def _near_what_was_seen(scan: Scan, names: tuple[str, ...]) -> np.ndarray:
    placed = [
        scan.seen[name]
        for name in names
        if name in scan.seen and scan.seen[name].feature is not None
    ]
    feature = min(placed, key=lambda each: each.p).feature if placed else np.abs(scan.z).argmax()
    return _grown(scan.grid, np.arange(len(scan.z)) == feature, 1.5)


def _cut_out(scan: Scan, feature: int, core: np.ndarray, region: np.ndarray) -> Repair | None:
    """Signal loss if the values in its core have shrunk; else a blob."""
    own, usual = (each[core] for each in scan.sizes)
    place, extent = scan.describe(feature), float(core.mean())
    lost = own.sum() < _LOST_BELOW * usual.sum() and core.sum() >= _LEAST_LOST
    if not 0 < extent <= (_LARGEST_LOSS if lost else _LARGEST_BLOB):
        return None
    diagnosis = Diagnosis("focal", f"focal deviation at {place}", {"extent": extent}, feature)
    if lost:
        # Its rim is partly sound, so the deeper half gives the size.
        deep = _depths(scan, core) >= np.median(_depths(scan, core))
        factor = float(own[deep].sum() / usual[deep].sum())
        left = f"has about {factor:.0%} of its usual size"
        sentence = f"signal loss at {place}: {extent:.1%} of the map {left}"
        diagnosis = Diagnosis(
            "signal-loss", sentence, {"extent": extent, "factor": factor}, feature
        )
    return Repair(diagnosis, lambda: np.where(region, np.nan, scan.values))


def _depths(scan: Scan, core: np.ndarray) -> np.ndarray:
    grid = scan.on_grid
    return (
        grid.blur(grid.box(core.astype(np.float32)), 1)[grid.inside][core]
        if grid
        else np.ones(core.sum())
    )


def _connected(grid: Grid, features: np.ndarray, start: int) -> np.ndarray:
    from scipy.ndimage import label

    parts = label(grid.box(features))[0][grid.inside]
    return features & (parts == parts[start])


def _grown(grid: Grid, features: np.ndarray, width: float) -> np.ndarray:
    """By about two sigmas of ``width`` steps."""
    blurred = grid.blur(grid.box(features.astype(np.float32)), width)[grid.inside]
    return features | (blurred > 0.05 * blurred.max())


class SingleVoxels(Cause):
    seen_by, seen_below, freedom = ("spikes",), NOTABLE_BELOW, 0.15

    def fit(self, scan: Scan) -> Repair | None:
        sizes = np.abs(np.nan_to_num(scan.z - smoothed(scan, scan.z)))
        sizes /= np.median(sizes) + TINY
        spikes, feature = sizes > max(sizes.max() / 5, _SPIKE_FROM), int(sizes.argmax())
        if not 0 < spikes.mean() < _MOST_SPIKES:
            return None
        sentence = f"single voxels stand out, most of all at {scan.describe(feature)}"
        diagnosis = Diagnosis("focal", sentence, {"extent": float(spikes.mean())}, feature)
        return Repair(diagnosis, lambda: np.where(spikes, np.nan, scan.values))


class Slab(Cause):
    """The run of slices whose size differs most from that of the rest."""

    seen_by, freedom = ("slice", "patch", "od", "focal"), 0.02

    def fit(self, scan: Scan) -> Repair | None:
        grid = scan.grid
        _, axis, first, last, factor = max(_best_run(scan, axis) for axis in grid.axes)
        if _LOST_BELOW <= factor <= 1 / _LOST_BELOW:
            return None
        within = (first <= grid.slice_numbers[axis]) & (grid.slice_numbers[axis] <= last)
        start, end = (scan.describe(grid.feature_in_slice(axis, each)) for each in (first, last))
        name = grid.slice_name(axis)
        slices = f"the {name} slices from {start} to {end}, {within.mean():.0%} of the map, have"
        slices = f"the {name} slice through {start} has" if first == last else slices
        if factor < 1:
            cause, sentence = (
                "signal-loss",
                f"signal loss: {slices} about {factor:.0%} of the usual size",
            )
        else:
            cause = "stripes" if first == last else NO_CAUSE
            sentence = f"{slices} about {roughly(factor)} times the usual size"
        numbers = {"axis": axis, "first": first, "last": last, "factor": factor}
        diagnosis = Diagnosis(
            cause, sentence, numbers, grid.feature_in_slice(axis, (first + last) // 2)
        )
        return Repair(diagnosis, lambda: np.where(within, scan.values / factor, scan.values))


def _best_run(scan: Scan, axis: int) -> tuple[float, int, int, int, float]:
    """How much it explains, the axis, its first and its last slice, and its factor."""
    own, usual = (np.bincount(scan.grid.slice_numbers[axis], each) for each in scan.sizes)
    totals = (np.append(0, each.cumsum()) for each in (own, usual))
    own_in, usual_in = (each[None, 1:] - each[:-1, None] for each in totals)  # by first and last
    shares = usual_in / usual.sum()
    with np.errstate(all="ignore"):
        logs = np.log(own_in / usual_in * (usual.sum() - usual_in) / (own.sum() - own_in))
        # A slab has sharp edges: the size steps there by about its factor.
        steps = np.pad(np.diff(np.log(own / usual)), 1, constant_values=np.nan)
        sharpness = np.fmin(steps[:-1, None] / logs, -steps[None, 1:] / logs)
        fits = (sharpness > 0.5) & (shares >= _SMALLEST_SLAB) & (shares <= _LARGEST_LOSS)
        merits = np.where(fits & np.isfinite(logs), logs**2 * shares * (1 - shares), 0)
    first, last = map(int, np.unravel_index(merits.argmax(), merits.shape))
    return (
        merits[first, last],
        axis,
        first,
        last,
        float(np.exp(logs[first, last] if merits.any() else 0)),
    )


class OddSlice(Cause):
    """The repair puts the mean of its two neighbours in its place."""

    seen_by, seen_below, freedom = ("slice",), NOTABLE_BELOW, 0.3

    def fit(self, scan: Scan) -> Repair | None:
        seen = scan.seen["slice"]
        # At an odd slice the map jumps there and back. At the edge of a slab it jumps once.
        known = scan.grid.box(scan.known)
        axis, number = seen.finding.part % 3, seen.finding.location + 1
        steps = np.moveaxis(
            np.diff(np.where(known, scan.grid.box(scan.z), np.nan), axis=axis), axis, 0
        )
        jumps = np.nansum(np.abs(steps), axis=(1, 2)) / np.maximum(
            np.sum(~np.isnan(steps), axis=(1, 2)), 1
        )
        both = np.minimum(jumps[:-1], jumps[1:]) - np.median(jumps)
        number = max(number - 1, 1) + int(both[max(number - 2, 0) : number + 1].argmax())
        if both[number - 1] < (jumps[number - 1 : number + 1].max() - np.median(jumps)) / 4:
            return None
        feature = scan.grid.feature_in_slice(axis, number)
        place = f"{seen.finding.slice_orientation} slice through {scan.describe(feature)}"
        sentence = f"the {place} stands out from its neighbours"
        diagnosis = Diagnosis("stripes", sentence, {"axis": axis, "slice": number}, feature)
        box = np.moveaxis(np.where(known, scan.grid.box(scan.values), np.nan), axis, 0)
        box[number] = np.where(
            np.isnan(mean := (box[number - 1] + box[number + 1]) / 2),
            np.moveaxis(scan.grid.box(scan.expected), axis, 0)[number],
            mean,
        )
        return Repair(diagnosis, lambda: np.moveaxis(box, 0, axis)[scan.grid.inside])
