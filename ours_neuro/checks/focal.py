"""The strongest local deviation of a map: in its values, in its amplitude, or in one slice."""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import Arrays, Check, FeatureMap, Finding, Scores, Tail
from ours_neuro.checks.row import TINY, Reference, Row, safe_log
from ours_neuro.engine.columns import MAD_TO_SD, median_of
from ours_neuro.geometry.boxes import neighbours, slice_sums
from ours_neuro.geometry.texture import bends_of

PEAK_SKEW = 0.12  # the highest of many values has a long tail in any cohort
SLICE_VOXELS = 20  # a slice with fewer has no size
_POINTS_FOR_OWN_SPREAD = 100
_PATCH_WIDTH = 1.25  # a sigma, in steps
_BIAS_WIDTH = 4.0


class Peak(Check):
    """The highest z of a field, over the field's own spread."""

    needs_residual = centred_maps = True

    def weights(self, reference: Reference) -> Arrays:
        """Per field, how far each of its points counts."""
        return {}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        weights = reference.once(self.weights)
        return {key: peak_of(np.abs(f.z), weights.get(key, 1)) for key, f in fields.items()}


def peak_of(sizes: np.ndarray, weights: np.ndarray | float) -> tuple[float, int]:
    own_spread = 1.0
    if len(sizes) >= _POINTS_FOR_OWN_SPREAD:
        own_spread = max(MAD_TO_SD * median_of(sizes), 0.5 * sizes.mean(), TINY)
    sizes = sizes * weights
    return float(np.log(1 + sizes.max() / own_spread)), int(sizes.argmax())


class Focal(Peak):
    """On a surface, vertex by vertex."""

    name, about = "focal", "the strongest local deviation"
    label = "Local deviation"
    high = "it differs from the others most at {place}"
    tail, composite_weight = Tail(0.02, PEAK_SKEW), 2

    def feature_maps(self, row: Row) -> Arrays:
        return {f"{self.key}/0": row.z}

    def feature(self, finding: Finding) -> int:
        return finding.locations[finding.key]


class SmoothedFocal(Focal):
    """In a volume, at three scales."""

    def feature_maps(self, row: Row) -> Arrays:
        fine, surround, coarse = (smoother(row.z_box) for smoother in row.grid.smoothers)
        return {f"{self.key}/{n}": each for n, each in enumerate([fine, fine - surround, coarse])}

    def weights(self, reference: Reference) -> Arrays:
        assert reference.grid
        core, scales = reference.once(solid_core), enumerate(reference.grid.smoothers)
        return {f"{self.key}/{scale}": _fade(smoother(core)) for scale, smoother in scales}

    def feature(self, finding: Finding) -> int | None:  # type: ignore[override]
        assert finding.grid
        if finding.part >= len(finding.grid.smoothers):  # a scale that earlier releases had
            return None
        return int(finding.grid.smoothers[finding.part].features[finding.locations[finding.key]])


def solid_core(reference: Reference) -> np.ndarray:
    """A box that is 1 inside the brain, and 0 at its ragged rim, where peaks are ordinary."""
    grid = reference.grid
    assert grid
    return grid.box(reference.coverage.astype(np.float32) ** 8) * grid.core


def _fade(shares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(shares / max(np.median(shares), TINY), 1))


class Patch(Peak):
    name, key, about = "patch", "amplitude", "regions that vary far less or more than elsewhere"
    label = "Flat or noisy region"
    high = "it is flatter or noisier than the others near {place}"
    tail = Tail(0.05, PEAK_SKEW)
    needs_residual = centred_maps = False

    def feature_maps(self, row: Row) -> Arrays:
        views = row.views
        return {self.key: views.smoothed_points(views.amplitude, _PATCH_WIDTH, 2)}

    def feature(self, finding: Finding) -> int:
        assert finding.grid
        return finding.grid.from_coarse(finding.locations[self.key], 2)


def bends(row: Row) -> dict[int, np.ndarray]:
    return bends_of(row.grid, row.z_box)


class Unevenness(Check):
    """A gain field scales the local amplitude, in any kind of map."""

    name, about = "bias", "slow changes of its amplitude across the brain"
    label = "Uneven brightness"
    high = "it is stronger in some parts of the brain than in others, unlike the other scans"
    tail = Tail(
        0.3, corrects_skew=False
    )  # atrophy gives it a long tail, but a gain field goes beyond

    def feature_maps(self, row: Row) -> Arrays:
        views = row.views
        return {self.key: views.smoothed_points(views.amplitude, _BIAS_WIDTH, 3)}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        return {self.key: (safe_log(np.abs(fields[self.key].z).mean()), 0)}


class Slice(Peak):
    """Each inner slice against its two neighbours: in its size, and in its mean deviation."""

    name, key, about = "slice", "slices", "single slices against their neighbours"
    label = "Odd slice"
    high = "the {f.slices} slice through {place} stands out from its neighbours"
    tail, centred_maps = Tail(0.05, PEAK_SKEW), False

    def feature_maps(self, row: Row) -> Arrays:
        grid, fields = row.grid, {}
        sizes = grid.box(row.without_gaps(np.abs(row.raw)))
        for axis, whole in grid.triples.items():
            counts, sums = slice_sums(row.known_shares, axis), slice_sums(sizes, axis)
            means = sums / np.where(counts >= SLICE_VOXELS, counts, np.nan)
            if row.gaps.any():  # a lost slice has no size, unlike one at the edge of a cut
                shares = np.pad(counts / np.maximum(slice_sums(grid.ones, axis), 1), 1)
                means[shares[1:-1] < 0.1 * np.minimum(shares[:-2], shares[2:])] = 0
            logs = np.log(means + 0.02 * sums.sum() / max(counts.sum(), 1))
            before, here, after = neighbours(logs, 0)
            fields[f"{self.key}/{axis}"] = here - (before + after) / 2
            fields[f"{self.key}/{3 + axis}"] = slice_sums(row.once(bends)[axis] * whole, axis)[1:-1]
        return fields

    def weights(self, reference: Reference) -> Arrays:
        """The small slices at the ends count less."""
        assert reference.grid
        core, weights = reference.once(solid_core), Arrays()
        for axis in reference.grid.axes:
            faded = _fade(slice_sums(core, axis)[1:-1])
            weights |= {f"{self.key}/{axis}": faded**2, f"{self.key}/{3 + axis}": faded}
        return weights

    def feature(self, finding: Finding) -> int:
        assert finding.grid
        return finding.grid.in_slice(finding.part % 3, finding.locations[finding.key] + 1)
