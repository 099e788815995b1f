"""Noise, blur and spikes: faults in a map's finest detail, judged at its own resolution."""

import numpy as np

from ours_neuro.causes.base import Cause, Fit
from ours_neuro.checks.base import Finding, roughly
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.places import place
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.geometry.boxes import with_neighbours
from ours_neuro.geometry.texture import (
    log_curvature_and_slope,
    second_differences,
    surface_differences,
)

# These are judgements. The finest detail must differ from the usual by at least this factor.
_LEAST_RATIO = 1.05
# Even noise has a median size of 0.85 of its mean. Detail that lies in a few places has far less.
_EVEN_FROM = 0.6
# The axes may differ by this much in the log of the roughness. Stripes differ by more.
_SAME_ON_ALL_AXES = 0.25
# A map is cut into so many parts, of which a flat one has under this share of the usual detail.
_N_PARTS = 20
_FLAT_BELOW = 0.25
# A spike differs from its neighbours at least so many times as much as the median voxel does,
_SPIKE_FROM = 8
# and by at least this share of what the highest spike does.
_SHARE_OF_HIGHEST_SPIKE = 0.4
# The voxels that touch it deviate at most this share as far, on average. In a blob they do more.
_ISOLATED_BELOW = 0.25


def _finest_detail(scan: Scan, values: np.ndarray) -> np.ndarray:
    """Return each value less the mean of its neighbours, or NaN unless they all have data."""
    if not scan.on_grid:
        padded = np.pad(np.where(scan.known, values, np.nan), 1, constant_values=np.nan)
        return values - (padded[:-2] + padded[2:]) / 2

    grid = scan.grid
    by_axis = second_differences(grid, grid.box(values))
    detail = -sum(by_axis.values(), np.float32(0)) / (2 * len(by_axis))
    return np.where(with_neighbours(grid.box(scan.known), grid.axes), detail, np.nan)[grid.inside]


def _detail_ratio(finding: Finding) -> float:
    """Return the finest detail's size over the usual. An earlier model has only the roughness."""
    key = "finest_detail" if "finest_detail" in finding.values else finding.key
    return float(np.exp(finding.excess(key)))


class Noise(Cause):
    """The finest detail is stronger than usual, all over the map and along every axis."""

    seen_by = ("roughness",)
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        finding = scan.checks["roughness"].finding
        ratio = _detail_ratio(finding)
        if not finding.high or ratio < _LEAST_RATIO or not _is_everywhere(scan):
            return None
        sentence = (
            f"noisier than the others: throughout, its finest detail is {roughly(ratio)} times as "
            "strong"
        )
        return Fit(Diagnosis("noise", sentence, {"detail": ratio}))


def _is_everywhere(scan: Scan) -> bool:
    """Return whether the deviation's finest detail is spread over the map, and over its axes."""
    sizes = np.abs(_finest_detail(scan, scan.visible_z))
    sizes = sizes[~np.isnan(sizes)]
    if not len(sizes) or np.median(sizes) <= _EVEN_FROM * sizes.mean():
        return False

    # Noise raises even the smallest steps from one value to the next. Blocks or ripples do not.
    own_step = surface_differences(scan.values[scan.known])[0, 0]
    if own_step <= surface_differences(scan.gain * scan.expected[scan.known])[0, 0]:
        return False
    if not scan.on_grid:
        return True

    grid = scan.grid
    log_curvatures, log_slopes = log_curvature_and_slope(grid, scan.deviation, grid.box(scan.known))
    return bool(np.ptp(log_curvatures - log_slopes) < _SAME_ON_ALL_AXES)


class Blur(Cause):
    """The map is less rough than usual, because its finest detail is weaker."""

    seen_by = ("roughness",)
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        finding = scan.checks["roughness"].finding
        ratio = _detail_ratio(finding)

        # A smooth artefact lowers the roughness too, and a faint map has faint detail.
        faintness = np.exp(np.fmin(finding.excess("size"), 0))
        if finding.high or ratio / faintness > 1 / _LEAST_RATIO or _has_flat_part(scan):
            return None
        sentence = (
            f"smoother than the others: throughout, it has {ratio:.0%} of their finest detail"
        )
        return Fit(Diagnosis("blur", sentence, {"detail": ratio}))


def _has_flat_part(scan: Scan) -> bool:
    """Return whether one part of the map has lost far more of its finest detail than the rest."""
    detail = np.abs(_finest_detail(scan, scan.values))
    has_detail = ~np.isnan(detail)
    if has_detail.sum() < _N_PARTS:
        return False

    def part_means(values: np.ndarray) -> np.ndarray:
        # Features that follow each other lie near each other, in a volume and on most surfaces.
        return np.array([part.mean() for part in np.array_split(values[has_detail], _N_PARTS)])

    typical_detail = np.nan_to_num(np.abs(_finest_detail(scan, scan.expected)))
    ratios = part_means(detail) / np.hypot(part_means(typical_detail), part_means(scan.spread))
    return bool(ratios.min() < _FLAT_BELOW * np.median(ratios))


class Spikes(Cause):
    """Single voxels deviate far, while their neighbours do not."""

    seen_by = ("spikes",)
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        z = scan.visible_z
        heights = np.abs(_finest_detail(scan, z))
        if np.isnan(heights).all():
            return None
        heights /= np.nanmedian(heights) + TINY
        feature = int(np.nanargmax(heights))

        is_spike = heights > max(_SPIKE_FROM, _SHARE_OF_HIGHEST_SPIKE * heights[feature])
        if not is_spike.any() or not _is_isolated(scan, z, feature):
            return None

        n_spikes = int(is_spike.sum())
        times = roughly(heights[feature])
        if n_spikes == 1:
            sentence = (
                f"a single voxel stands out from its neighbours, {times} times as far as usual"
            )
        else:
            sentence = (
                f"about {roughly(n_spikes)} single voxels stand out from their neighbours, the "
                f"worst {times} times as far as usual"
            )
        numbers = {"count": n_spikes, "extent": float(is_spike.mean())}
        return Fit(Diagnosis("focal", f"{sentence}, {place(scan, feature)}", numbers, feature))


def _is_isolated(scan: Scan, z: np.ndarray, feature: int) -> bool:
    """Return whether the voxels that touch this one deviate little, compared with it."""
    voxel = scan.grid.slice_numbers[:, feature]
    cube = tuple(slice(max(index - 1, 0), index + 2) for index in voxel)
    sizes = np.abs(scan.grid.box(z)[cube])[scan.grid.box(scan.known)[cube]]
    size = abs(z[feature])
    return bool(sizes.sum() - size <= _ISOLATED_BELOW * size * (len(sizes) - 1))
