"""Local deviations of a map: in its values, in its amplitude, or in one slice.

A fault in a small region hardly changes a distance that is summed over the whole brain. So most of
these checks turn a feature map into z-scores against the reference rows, and take the highest.
That peak is divided by the spread of the row's z-scores, so that a scan which is noisy everywhere
does not also look focal.
"""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import (
    Arrays,
    Check,
    FeatureMap,
    Finding,
    Score,
    Scores,
    SeverityPart,
    Tail,
    roughly,
)
from ours_neuro.checks.row import TINY, Reference, Row, safe_log
from ours_neuro.engine.columns import MAD_TO_SD, median_of
from ours_neuro.geometry.boxes import neighbours, slice_sums
from ours_neuro.geometry.texture import second_differences

# The prior skew of a peak. The highest of many values has a long tail in any cohort.
PEAK_SKEW = 0.12
# A slice with fewer voxels than this gets no mean size, which would be too noisy.
SLICE_VOXELS = 20
# A map with fewer points cannot tell its spread well, so its z-scores are taken as they are.
_FEWEST_POINTS_FOR_A_SPREAD = 100
# A voxel's weight is its coverage to this power: under a half if a tenth of the cohort lacks it.
_COVERAGE_POWER = 8
# The sigma of a flat or noisy patch, in the grid's steps of about 4 mm. It is a judgement.
_PATCH_SIGMA = 1.25
# That map is kept at every second voxel of the coarse grid, which its smoothness allows.
_PATCH_SPACING = 2
# The sigma of a region, in the same steps: about a gyrus. It is a judgement.
_REGION_SIGMA = 2.5
# The worst region holds this share of the brain, as in the check of the anatomy's agreement.
_REGION_SHARE = 0.02
# This is added to a region's deviation, in typical spreads, so that a quiet region has a ratio.
_LEAST_DEVIATION = 0.1
# The least spread of the ratio in the severity. A smaller difference cannot be seen.
_LEAST_RATIO_SPREAD = 0.25
# The sigma of a slow change in amplitude, in the same steps. It is wide enough to blur anatomy.
_BIAS_SIGMA = 4.0
# That smoother map is kept at every third voxel.
_BIAS_SPACING = 3
# A slice is lost if the share of it that has data is below a tenth of both its neighbours' shares.
_LOST_SLICE_BELOW = 0.1
# The share of the scan's mean size that is added to each slice's, so that an empty slice has a log.
_SLICE_SIZE_FLOOR = 0.02


class Peak(Check):
    """A base class whose statistics are the peaks of its feature maps; see ``peak_score``."""

    needs_residual = True
    centred_maps = True

    def weights(self, reference: Reference) -> Arrays:
        """Return how much each point counts, from 0 to 1, for the maps whose points differ."""
        return {}

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the peak of each map's absolute z-scores."""
        weights = reference.once(self.weights)
        return {
            key: peak_score(np.abs(feature_map.z), weights.get(key, 1))
            for key, feature_map in maps.items()
        }


def peak_score(sizes: np.ndarray, weights: np.ndarray | float = 1) -> Score:
    """Return log(1 + the highest weighted size over the sizes' spread), and its point.

    ``sizes`` are z-scores without their signs, of shape (n_points,).
    """
    spread = 1.0
    if len(sizes) >= _FEWEST_POINTS_FOR_A_SPREAD:
        # Half the mean stands in for the MAD where most of the sizes are 0.
        spread = max(MAD_TO_SD * median_of(sizes), 0.5 * sizes.mean(), TINY)

    weighted = sizes * weights
    return Score(float(np.log(1 + weighted.max() / spread)), location=int(weighted.argmax()))


def interior_weights(reference: Reference) -> np.ndarray:
    """Return a box that is 1 inside the brain, and 0 at its rim, where peaks are ordinary.

    The weight also falls where part of the cohort has no data.
    """
    grid = reference.grid
    assert grid
    return grid.box(reference.coverage.astype(np.float32) ** _COVERAGE_POWER) * grid.interior


def _fade(amounts: np.ndarray) -> np.ndarray:
    """Return weights that are 1 from the median amount on, and fall as a square root below it."""
    return np.sqrt(np.minimum(amounts / max(np.median(amounts), TINY), 1))


def z_second_differences(row: Row) -> dict[int, np.ndarray]:
    """Return a box for each axis, with the second differences of the row's z-scores along it."""
    return second_differences(row.grid, row.z_box)


class Focal(Peak):
    """The peak of the residual, feature by feature, for maps that have no grid."""

    name = "focal"
    label = "Local deviation"
    about = "the strongest local deviation"
    high = "its deviation peaks at {place}, {f.peak_sd} SD from its deviation elsewhere"
    tail = Tail(floor=0.02, skew=PEAK_SKEW)
    severity_weight: float = 1

    def feature_maps(self, row: Row) -> Arrays:
        return {f"{self.key}/0": row.z}

    def feature(self, finding: Finding) -> int | None:
        return finding.location


class SmoothedFocal(Focal):
    """The peak of a volume's residual at three scales.

    Part 0 is smoothed finely, part 1 is that less its surroundings, and part 2 is smoothed
    coarsely.
    """

    def feature_maps(self, row: Row) -> Arrays:
        """Return the residual at each scale, at the points of that scale's smoother."""
        fine, surround, coarse = [smoother(row.z_box) for smoother in row.grid.smoothers]
        return {
            f"{self.key}/0": fine,
            f"{self.key}/1": fine - surround,
            f"{self.key}/2": coarse,
        }

    def weights(self, reference: Reference) -> Arrays:
        """Return weights that fade towards the rim of the brain."""
        assert reference.grid
        interior = reference.once(interior_weights)
        return {
            f"{self.key}/{part}": _fade(smoother(interior))
            for part, smoother in enumerate(reference.grid.smoothers)
        }

    def feature(self, finding: Finding) -> int | None:
        """Return the voxel of the peak, or None at a scale that only earlier releases had."""
        assert finding.grid
        smoothers = finding.grid.smoothers
        if finding.part >= len(smoothers):
            return None
        return int(smoothers[finding.part].features[finding.location])


def _patch_amplitude(row: Row) -> np.ndarray:
    views = row.views
    return views.smoothed_points(views.amplitude, _PATCH_SIGMA, _PATCH_SPACING)


class Patch(Peak):
    """The peak of the local amplitude's z-scores: a region that is flatter or noisier."""

    name = "patch"
    key = "amplitude"
    label = "Flat or noisy region"
    about = "regions that vary far less or more than elsewhere"
    high = "how much it varies near {place} is unusual by {f.peak_sd} SD"
    tail = Tail(floor=0.05, skew=PEAK_SKEW)
    needs_residual = False
    centred_maps = False

    def feature_maps(self, row: Row) -> Arrays:
        """Return the log of the local amplitude, lightly smoothed."""
        return {self.key: row.once(_patch_amplitude)}

    def feature(self, finding: Finding) -> int:
        """Return the voxel of the peak."""
        assert finding.grid
        return finding.grid.feature_at_coarse_point(finding.locations[self.key], _PATCH_SPACING)


class Region(Check):
    """How many times the usual size the map's deviation has, in the region where that is most.

    The other checks here ask how surprising a peak is, for that location and for that scan. This
    one measures its plain size, which is what the eye sees. The statistic is the log of the ratio.
    """

    name = "region"
    label = "Worst region"
    about = "the size of its deviation in its worst region, over the usual size there"
    high = "it deviates about {times} times as much as usual around {place}"
    tail = Tail(floor=0.1, skew=PEAK_SKEW)
    severity_weight: float = 1

    def feature_maps(self, row: Row) -> Arrays:
        """Return the log of the local mean of the absolute deviation, in prepared units."""
        views = row.views_of(np.abs(row.deviation) * row.inflation)
        sizes = views.smoothed_points(views.pooled_box, _REGION_SIGMA, _PATCH_SPACING)
        return {self.key: np.log(sizes + _LEAST_DEVIATION)}

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the mean log ratio over the worst points, and the very worst point."""
        log_ratios = maps[self.key].values - maps[self.key].mean
        n_worst = max(1, int(_REGION_SHARE * len(log_ratios)))
        worst = np.sort(log_ratios)[-n_worst:]
        return {self.key: Score(float(worst.mean()), location=int(log_ratios.argmax()))}

    def severity_parts(self, values: Arrays) -> dict[str, SeverityPart]:
        """Return the ratio itself, since its log would crowd the worst scans together."""
        ratios = np.exp(values[self.key])
        return {self.key: SeverityPart(ratios, self.severity_weight, _LEAST_RATIO_SPREAD)}

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return super().placeholders(finding) | {"times": roughly(np.exp(finding.value))}

    def feature(self, finding: Finding) -> int:
        """Return the voxel at which the ratio is highest."""
        assert finding.grid
        return finding.grid.feature_at_coarse_point(finding.locations[self.key], _PATCH_SPACING)


class Unevenness(Check):
    """The log of the mean absolute z-score of the widely smoothed local amplitude.

    A gain field scales the local amplitude in any kind of map, even one whose mean is 0.
    """

    name = "bias"
    label = "Uneven amplitude"
    about = "slow changes of its amplitude across the brain"
    high = "how much it varies differs between its regions {f.ratio} times as much as usual"
    # Atrophy gives the statistic a long tail, but a gain field goes beyond it.
    tail = Tail(floor=0.3, corrects_skew=False)

    def feature_maps(self, row: Row) -> Arrays:
        """Return the log of the local amplitude, widely smoothed."""
        views = row.views
        return {self.key: views.smoothed_points(views.amplitude, _BIAS_SIGMA, _BIAS_SPACING)}

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        return {self.key: Score(safe_log(np.abs(maps[self.key].z).mean()))}


class Slice(Peak):
    """The slice that stands out most from its two neighbours.

    Parts 0 to 2 compare the slices' mean absolute values, along each axis of the box. Parts 3 to 5
    compare their residuals. The first and the last slice lack a neighbour, so point n of a map is
    slice n + 1.
    """

    name = "slice"
    key = "slices"
    label = "Odd slice"
    about = "single slices against their neighbours"
    high = (
        "the {f.slice_orientation} slice through {place} stands out from its neighbours by "
        "{f.peak_sd} SD"
    )
    tail = Tail(floor=0.05, skew=PEAK_SKEW)
    centred_maps = False

    def feature_maps(self, row: Row) -> Arrays:
        """Return two maps for each axis, each of shape (n_slices - 2,)."""
        grid = row.grid
        sizes = grid.box(row.zero_missing(np.abs(row.raw)))

        maps = {}
        for axis, has_both_neighbours in grid.triples.items():
            before, here, after = neighbours(_log_slice_sizes(row, sizes, axis), 0)
            maps[f"{self.key}/{axis}"] = here - (before + after) / 2

            differences = row.once(z_second_differences)[axis]
            sums = slice_sums(differences * has_both_neighbours, axis)
            maps[f"{self.key}/{3 + axis}"] = sums[1:-1]
        return maps

    def weights(self, reference: Reference) -> Arrays:
        """Return weights under which the small slices at the ends of the brain count less."""
        assert reference.grid
        interior = reference.once(interior_weights)

        weights = {}
        for axis in reference.grid.axes:
            faded = _fade(slice_sums(interior, axis)[1:-1])
            weights[f"{self.key}/{axis}"] = faded**2
            weights[f"{self.key}/{3 + axis}"] = faded
        return weights

    def feature(self, finding: Finding) -> int:
        """Return the voxel in the middle of the slice."""
        assert finding.grid
        return finding.grid.feature_in_slice(finding.part % 3, finding.location + 1)


def _log_slice_sizes(row: Row, sizes: np.ndarray, axis: int) -> np.ndarray:
    """Return the log of each slice's mean size, or NaN for a slice that has too few voxels.

    ``sizes`` is a box of the row's absolute values. A slice that was lost between two others gets
    a mean of 0, unlike the slices of a region that was cut off.
    """
    n_known = slice_sums(row.known_weights, axis)
    sums = slice_sums(sizes, axis)
    means = sums / np.where(n_known >= SLICE_VOXELS, n_known, np.nan)

    if row.missing.any():
        known_shares = n_known / np.maximum(slice_sums(row.grid.ones, axis), 1)
        before, here, after = neighbours(np.pad(known_shares, 1), 0)
        means[here < _LOST_SLICE_BELOW * np.minimum(before, after)] = 0

    floor = _SLICE_SIZE_FLOOR * sums.sum() / max(n_known.sum(), 1)
    return np.log(means + floor)
