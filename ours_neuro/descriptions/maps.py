"""Describe a dense map: a volume, a surface, a value for each parcel, or a frame of a run."""

from dataclasses import replace

import numpy as np

from ours_neuro.checks.base import CheckResult, FeatureMap, roughly
from ours_neuro.descriptions.alignment import describe_alignment
from ours_neuro.descriptions.base import Describer, Description, as_checked, combine
from ours_neuro.descriptions.places import percent, place
from ours_neuro.descriptions.regions import (
    Region,
    describe_deviation,
    deviating_region,
    region_of_peak,
)
from ours_neuro.descriptions.scan import Scan
from ours_neuro.descriptions.slices import describe_slice

# The checks of a region's amplitude and agreement keep every second voxel of the coarse grid.
_LATTICE_SPACING = 2
# Where sound maps agree less than this with the typical one, a share of that would mean nothing.
# Identical maps have a little more than 1.
_LEAST_USUAL_AGREEMENT = 0.1
# From this share of its values on one side of the typical map, the eye sees a map as shifted.
_LEANS_FROM = 0.7
# The gaps are blurred by this sigma, in steps, to find the middle of the largest.
_GAP_WIDTH = 2.0


def describe_map(scan: Scan) -> Description:
    """Return what the leading checks saw in a map, at one location."""
    describers: dict[str, Describer] = {
        "batch": lambda scan, result: Description(""),  # the diagnosis of a batch says that
        "coverage": describe_gaps,
        "focal": describe_local_deviation,
        "region": describe_local_deviation,
        "detail": _describe_agreement,
        "patch": _describe_amplitude,
        "shift": describe_alignment,
        "slice": describe_slice,
        "spikes": _describe_spike,
    }
    return combine(scan, describers, largest=_describe_largest_deviation)


def _describe_largest_deviation(scan: Scan) -> Description:
    """Return the region that deviates most, after any lean of the whole map to one side."""
    description = describe_deviation(scan, deviating_region(scan))
    sentence = f"where it deviates most, {description.sentence}"

    share_higher = float(np.mean(scan.deviation[scan.known] > 0))
    share = max(share_higher, 1 - share_higher)
    if share >= _LEANS_FROM:
        side = "higher" if share_higher > 0.5 else "lower"
        sentence = f"{percent(share)} of its values are {side} than usual; {sentence}"
    return replace(description, sentence=sentence)


def describe_local_deviation(scan: Scan, result: CheckResult) -> Description:
    """Return the deviation of the region around the check's location."""
    return describe_deviation(scan, deviating_region(scan, near=result.feature))


def describe_gaps(scan: Scan, result: CheckResult) -> Description:
    """Return how much of the map has no data, and where the largest gap is."""
    if scan.known.all():
        return as_checked(scan, result)

    # Gaps count by the signal that they would hold, so that one in the air does not lead.
    lost_signal = ~scan.known * np.hypot(scan.expected, scan.spread)
    feature = int(lost_signal.argmax())
    if scan.on_grid:
        lost_points = scan.pool(lost_signal)
        is_mostly_lost = lost_points >= lost_points.max() / 4
        depths = scan.blur(lost_points, _GAP_WIDTH) * is_mostly_lost
        feature = scan.grid.feature_at_coarse_point(int(depths.argmax()))

    share = float(np.mean(~scan.known))
    sentence = f"{percent(share)} of {'the mask' if scan.on_grid else 'it'} has no data"
    if "missing" in result.finding.values:
        sentence += f" (usually {percent(result.finding.usual_of('missing'))})"
    if scan.on_grid:
        sentence += f", most of all {place(scan, feature)}"
    else:
        sentence += f", for example at {scan.layout.describe(feature)}"
    return Description(sentence, feature, {"share": share})


def _describe_spike(scan: Scan, result: CheckResult) -> Description:
    """Return the check's sentence with the part of the mask in which the voxel lies."""
    description = as_checked(scan, result)
    if description.feature is None:
        return description
    times = result.finding.peak_sd
    sentence = (
        f"one voxel differs from its neighbours {times} times as much as its other voxels do, "
        f"{place(scan, description.feature)}"
    )
    return replace(description, sentence=sentence)


def _on_coarse_grid(scan: Scan, lattice_map: FeatureMap) -> tuple[np.ndarray, np.ndarray]:
    """Return a feature map's values and their usual ones, interpolated to the scan's points."""
    coarse = scan.grid.coarse.grid
    lattice = (slice(None, None, _LATTICE_SPACING),) * 3
    on_lattice = np.zeros_like(coarse.inside)
    on_lattice[lattice] = coarse.inside[lattice]

    def interpolated(values: np.ndarray) -> np.ndarray:
        box = np.zeros(on_lattice.shape, np.float32)
        box[on_lattice] = values
        return coarse.local_mean(box, on_lattice.astype(np.float32), width=0.7)[coarse.inside]

    return interpolated(lattice_map.values), interpolated(lattice_map.mean)


def _feature_map(scan: Scan, result: CheckResult) -> FeatureMap:
    return scan.feature_maps(result.check.name)[result.check.key]


def _located(scan: Scan, measured: str, region: Region, **numbers: float) -> Description:
    """Return the description that adds the region's extent and place to what was measured."""
    sentence = f"{measured} {region.in_words(scan)}"
    return Description(sentence, region.feature, numbers | {"extent": region.share})


def _describe_amplitude(scan: Scan, result: CheckResult) -> Description:
    """Return how strong the fine detail is in the region that the check saw."""
    lattice_map = _feature_map(scan, result)
    log_amplitudes, usual = _on_coarse_grid(scan, lattice_map)
    log_ratios = log_amplitudes - usual

    side = np.sign(lattice_map.z[result.finding.location])
    region = region_of_peak(scan, side * log_ratios, near=result.feature)
    ratio = float(np.exp(log_ratios[region.points].mean()))
    measured = f"compared with the rest of it, it varies {roughly(ratio)} times as much as usual"
    return _located(scan, measured, region, times=ratio)


def _describe_agreement(scan: Scan, result: CheckResult) -> Description:
    """Return how well the fine structure matches the typical map's, where the check saw least."""
    agreements, usual = _on_coarse_grid(scan, _feature_map(scan, result))
    region = region_of_peak(scan, usual - agreements, near=result.feature)

    usual_agreement = usual[region.points].mean()
    if usual_agreement < _LEAST_USUAL_AGREEMENT:
        return describe_local_deviation(scan, result)

    share = float(agreements[region.points].mean() / usual_agreement)
    if share > 0.005:
        measured = f"its fine structure matches the typical map's only {share:.0%} as well as usual"
    else:
        measured = "its fine structure does not correlate with the typical map's"
    return _located(scan, measured, region, match=share)
