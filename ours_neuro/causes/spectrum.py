"""Causes that change a map's spectrum: noise, blur or a wave."""

from itertools import accumulate

import numpy as np

from ours_neuro.causes.base import Cause, Diagnosis, Repair, Scan
from ours_neuro.checks.base import Finding, roughly
from ours_neuro.geometry.texture import (
    laplacian,
    log_curvature_and_slope,
    power_spectrum,
    second_differences,
    spectrum_shape,
    surface_differences,
)

_LEAST_RATIO = 1.05  # of the finest detail
_WHOLLY_BLURRED = 0.4  # the loss of roughness at which none of the finest detail is left
_EVEN_FROM = 0.6  # the median size of the finest detail over its mean; 0.85 for even noise
_ROUNDER_WITHIN = 0.25  # the most by which two axes may differ in the log of curvature over slope
_FEWEST_WAVES = 3  # across the brain
_SHARP_PEAK = 12  # times the power beside it, along its own direction
_BESIDE_PEAK = (-4, -3, -2, 2, 3, 4)
_HARMONICS = 3


def smoothed(scan: Scan, values: np.ndarray) -> np.ndarray:
    """Over about one voxel or vertex. The gaps stay."""
    values, known = np.nan_to_num(values) * scan.known, scan.known.astype(np.float32)
    if grid := scan.on_grid:
        means = grid.local_mean(grid.box(values.astype(np.float32)), grid.box(known), 0)[
            grid.inside
        ]
    else:
        means = np.convolve(values, [1, 2, 1], "same") / np.maximum(
            np.convolve(known, [1, 2, 1], "same"), 1
        )
    return np.where(scan.known, means, np.nan)


def _typical(scan: Scan) -> np.ndarray:
    """At the scan's own gain."""
    own, typical = scan.values[scan.known].astype(float), scan.expected[scan.known].astype(float)
    return scan.expected * max(float(own @ typical / (typical @ typical or 1)), 0)


def _finest(scan: Scan) -> np.ndarray:
    return scan.values - smoothed(scan, scan.values)


def _roughness(scan: Scan, values: np.ndarray) -> np.ndarray:
    """Per axis."""
    if grid := scan.on_grid:
        return np.subtract(
            *log_curvature_and_slope(grid, np.nan_to_num(values), grid.box(scan.known))
        )
    return np.subtract(*surface_differences(values[scan.known]))


def _as_rough_as_usual(scan: Scan, amounts: np.ndarray) -> np.ndarray:
    """With as much of its own finest detail added, or taken away, as that needs."""
    finding, finest = scan.seen["roughness"].finding, scan.once(_finest)
    changes = np.array([_roughness(scan, scan.values + each * finest).mean() for each in amounts])
    changes = np.maximum.accumulate(np.abs(changes - changes[0]))
    return scan.values + np.interp(abs(finding.value - finding.usual), changes, amounts) * finest


def _is_everywhere(scan: Scan) -> bool:
    """Whether most of the map holds the fine detail, along every axis, and in its least steps."""
    change = scan.values - scan.expected
    sizes = np.abs(change - smoothed(scan, change))[scan.known]
    own, typical = (surface_differences(e[scan.known])[0, 0] for e in (scan.values, _typical(scan)))
    is_even = np.median(sizes) > _EVEN_FROM * sizes.mean() and own > typical
    return bool(is_even and np.ptp(_roughness(scan, change)) < _ROUNDER_WITHIN)


def _detail_ratio(finding: Finding) -> float:
    """To the usual finest detail. Models of earlier releases have only the roughness."""
    key = "finest_detail" if "finest_detail" in finding.values else finding.key
    return float(np.exp(finding.excess(key)))


class Noise(Cause):
    seen_by = explains = ("roughness",)
    brings, freedom = ("patch",), 0.15

    def fit(self, scan: Scan) -> Repair | None:
        finding = scan.seen["roughness"].finding
        ratio = _detail_ratio(finding)
        if not (finding.high and ratio > _LEAST_RATIO and _is_everywhere(scan)):
            return None
        sentence = f"noisier than the others: its finest detail is {roughly(ratio)} times as strong"
        diagnosis = Diagnosis("noise", sentence, {"detail": ratio})
        # Smoothing takes some of the anatomy too, so the typical map's is given back.
        lost = (typical := _typical(scan)) - smoothed(scan, typical)
        return Repair(diagnosis, lambda: scan.values - scan.once(_finest) + lost)


class Blur(Cause):
    seen_by = explains = ("roughness",)
    brings, freedom = ("spectrum", "ghost", "spikes", "slice", "patch", "size"), 0.15

    def fit(self, scan: Scan) -> Repair | None:
        finding = scan.seen["roughness"].finding
        # A smooth artefact lowers the roughness too, and a faint map has faint detail.
        ratio = _detail_ratio(finding)
        if (
            finding.high
            or not ratio / np.exp(np.fmin(finding.excess("size"), 0)) < 1 / _LEAST_RATIO
        ):
            return None
        sentence = f"smoother than the others: it has {ratio:.0%} of their finest detail"
        share = min(-np.expm1(finding.excess(finding.key)) / _WHOLLY_BLURRED, 1)
        return Repair(
            Diagnosis("blur", sentence, {"detail": ratio}), lambda: _sharpened(scan, share)
        )


def _sharpened(scan: Scan, share: float) -> np.ndarray:
    """This share of the detail that is lost for good is taken from the typical map."""
    typical = _typical(scan)
    values = _as_rough_as_usual(scan, np.array([0, 0.5, 1.5, 4]))
    blurred = list(accumulate(range(8), lambda each, _: smoothed(scan, each), initial=typical))
    details = np.nan_to_num(typical - np.array([blurred[1], blurred[3], blurred[8]]))
    lacking = np.nan_to_num(typical - values)
    return values + share * np.linalg.lstsq(details @ details.T, details @ lacking)[0] @ details


class Wave(Cause):
    """A peak of the spectrum that is sharp along its own direction, as an odd slice's is not."""

    seen_by, freedom = ("spectrum", "ghost", "slice"), 0.05

    def fit(self, scan: Scan) -> Repair | None:
        grid, change = scan.grid, np.nan_to_num(scan.values - scan.expected)
        if (frequency := _strongest_wave(scan, change)) is None:
            return None
        # The peak may be an overtone, as it is of every fourth slice.
        strongest = _fitted_wave(scan, change, frequency[None]).std()
        slower = (frequency / n for n in range(_HARMONICS, 0, -1))
        frequency = next(
            f for f in slower if _fitted_wave(scan, change, f[None]).std() >= 0.7 * strongest
        )
        wave = _fitted_wave(scan, change, np.outer(1 + np.arange(_HARMONICS), frequency))
        axis, length = int(np.abs(frequency).argmax()), float(np.linalg.norm(frequency))
        way = (
            f"across {grid.slice_name(axis)} slices"
            if abs(frequency[axis]) > 0.97 * length
            else "at an angle"
        )
        sentence = f"stripes about {roughly(1 / length)} mm apart, {way}"
        return Repair(
            Diagnosis("stripes", sentence, {"period": 1 / length}), lambda: scan.values - wave
        )


def _strongest_wave(scan: Scan, change: np.ndarray) -> np.ndarray | None:
    """In cycles per mm along each axis."""
    grid, shape = scan.grid, np.array(spectrum_shape(scan.grid.inside.shape))
    power = power_spectrum(
        laplacian(grid, second_differences(grid, grid.box(change)), grid.box(scan.known))
    )
    peak = np.array(np.unravel_index(power.argmax(), power.shape))
    peak[:2] = (peak[:2] + shape[:2] // 2) % shape[:2] - shape[:2] // 2
    if np.abs(peak).max() < _FEWEST_WAVES:
        return None
    along = np.rint(peak + np.outer(_BESIDE_PEAK, peak / np.abs(peak).max())).astype(int) % shape
    along = np.where(along[:, 2:] >= power.shape[2], -along % shape, along)
    if power[tuple(peak)] < _SHARP_PEAK * np.median(power[tuple(along.T)]):
        return None
    from scipy.optimize import minimize

    box = grid.box(np.nan_to_num(scan.once(_finest)))

    def weakness(bins: np.ndarray) -> float:
        first, second, third = (
            np.exp(2j * np.pi * b * np.arange(n) / s)
            for b, n, s in zip(bins, box.shape, shape, strict=True)
        )
        return -abs(first @ (box @ third) @ second)

    start = peak + np.vstack([np.zeros(3), 0.3 * np.eye(3)])
    options = {"initial_simplex": start, "xatol": 0.01, "fatol": np.inf}
    bins = minimize(weakness, peak, method="Nelder-Mead", options=options).x
    return bins * (shape > 1) / shape / grid.voxel_sizes


def _fitted_wave(scan: Scan, change: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    phases = np.float32(2 * np.pi * frequencies) @ scan.grid.positions
    waves = np.vstack([np.cos(phases), np.sin(phases), np.ones_like(phases[:1])]) * scan.known
    return np.linalg.lstsq(waves @ waves.T, waves @ change, rcond=1e-3)[0] @ waves
