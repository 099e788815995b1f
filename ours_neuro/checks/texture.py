"""Noise, blur, spikes and stripes, in a volume or on a surface."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ours_neuro.checks.base import Arrays, Check, FeatureMap, Finding, Scores, Tail
from ours_neuro.checks.focal import PEAK_SKEW, Peak, bends, solid_core
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.engine.columns import median_of
from ours_neuro.geometry.boxes import slice_sums
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.texture import (
    differences,
    laplacian,
    power_of,
    spectrum_shape,
    surface_differences,
)

_SPECTRUM_BLOCKS = 3000
_SPIKE_CANDIDATES = 0.4  # of the highest curvature
_NEAREST_GHOST = 5  # steps


class Roughness(Check):
    """The log of curvature over slope: high for noise, and low for blur."""

    name, about = "roughness", "noise or blur"
    label = "Noise or blur"
    high = "it is rougher than the others"
    low = "it is smoother than the others, for how much it varies"
    tail = Tail(0.005)

    def measure(self, row: Row) -> dict[str, float]:
        finest, coarser = self.differences(row).mean(axis=1).tolist()
        return {self.key: finest - coarser, "finest_detail": finest}

    def differences(self, row: Row) -> np.ndarray:
        return differences(row.grid, row.values, row.known_if_gaps)


class SurfaceRoughness(Roughness):
    key = "step"

    def differences(self, row: Row) -> np.ndarray:
        return surface_differences(row.known(row.values))


def curvature(row: Row) -> np.ndarray:
    return laplacian(row.grid, row.once(bends), row.known_if_gaps)


def _power(row: Row) -> np.ndarray:
    """The curvature's spectrum. Unlike the map's own, it hardly leaks at the brain's edge."""
    return power_of(row.grid.upright(row.once(curvature)))


class Spikes(Check):
    """The highest curvature that the voxel's neighbours do not share, as on a smooth peak."""

    name, about = "spikes", "single voxels against their neighbours"
    label = "Spikes"
    high = "it jumps from one voxel to the next at {place}"
    tail, needs_residual = Tail(0.05, PEAK_SKEW), True

    def measure(self, row: Row) -> dict[str, float]:
        box = row.once(curvature)
        curvatures, weights = box.ravel(), row.reference.once(solid_core).ravel()
        sizes = np.abs(curvatures) * weights
        tops = np.flatnonzero(sizes > _SPIKE_CANDIDATES * sizes.max())
        if not len(tops):
            return {self.key: 0.0, "spikes.feature": 0}
        strides = np.array(box.strides)[row.grid.axes] // box.itemsize
        steps = np.concatenate([strides, -strides])[:, None]

        def heights_of(tops: np.ndarray) -> np.ndarray:
            around = curvatures[tops + steps] * np.sign(curvatures[tops])
            shared = np.sort(around, axis=0)[-2:].mean(axis=0).clip(0)
            return np.maximum(sizes[tops] - shared * weights[tops], 0)

        # No height exceeds its size, so that of the largest rules out most.
        tops = tops[sizes[tops] >= heights_of(tops[[sizes[tops].argmax()]])]
        heights = heights_of(tops)
        feature = np.count_nonzero(row.grid.inside.ravel()[: tops[heights.argmax()]])
        return {self.key: float(np.log1p(heights.max())), "spikes.feature": float(feature)}

    def feature(self, finding: Finding) -> int | None:
        return int(finding.values["spikes.feature"]) if "spikes.feature" in finding.values else None


class Spectrum(Check):
    """The highest peak of the power spectrum, over the cohort's and over its surroundings."""

    name, key, about = "spectrum", "wave", "periodic patterns at any angle"
    label = "Stripes"
    high = "it holds a regular pattern that the others do not"
    tail, needs_residual = Tail(0.03, PEAK_SKEW), True

    def power(self, row: Row) -> np.ndarray:
        return row.once(_power)

    def box_shape(self, grid: Grid) -> tuple[int, ...]:
        return grid.upright(grid.inside).shape

    def feature_maps(self, row: Row) -> Arrays:
        tops = np.log(_block_tops(self.power(row), _block_width(row.grid)) + TINY)
        return {self.key: (tops - tops.mean()).ravel()}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        assert reference.grid
        field, width = fields[self.key], _block_width(reference.grid)
        *shape, last = spectrum_shape(self.box_shape(reference.grid))
        blocks = [-(-length // width) for length in (*shape, last // 2 + 1)]
        excess = (field.values - field.mean).reshape(blocks)
        excess -= _local_medians(excess)
        excess = excess.ravel() / np.sqrt(np.maximum(field.variance / median_of(field.variance), 1))
        return {self.key: (float(excess.max()), int(excess.argmax()))}


def _local_medians(values: np.ndarray) -> np.ndarray:
    """Of each cube of 27. A vectorised sort is several times faster than SciPy's filter."""
    cubes = values.take(_cubes(values.shape))
    cubes.sort()
    return cubes[..., 13]


@lru_cache(2)
def _cubes(shape: tuple[int, ...]) -> np.ndarray:
    numbers = np.pad(np.arange(np.prod(shape)).reshape(shape), 1, "edge")
    return np.lib.stride_tricks.sliding_window_view(numbers, (3, 3, 3)).reshape(*shape, -1)


def _block_width(grid: Grid) -> int:
    return max(2, round((grid.inside.size / 2 / _SPECTRUM_BLOCKS) ** (1 / 3)))


def _block_tops(values: np.ndarray, width: int) -> np.ndarray:
    for axis in range(3):
        values = np.moveaxis(values, axis, 0)
        tops = values[::width].copy()
        for start in range(1, width):
            part = values[start::width]
            np.maximum(tops[: len(part)], part, out=tops[: len(part)])
        values = np.moveaxis(tops, 0, axis)
    return values


class Ghost(Peak):
    """The autocorrelation along each axis, at which a shifted copy of the map shows."""

    name, key, about = "ghost", "repetition", "repetition at a distance"
    label = "Ghosting"
    high = "its fine detail repeats at a distance, as it does in a ghost"
    tail = Tail(0.05, PEAK_SKEW)
    centred_maps = False

    def feature_maps(self, row: Row) -> Arrays:
        grid, fields = row.grid, {}
        power, shape = row.once(_power), spectrum_shape(grid.upright(grid.inside).shape)
        for axis in grid.axes:
            at = 2 - grid.world_axis(axis)  # in the upright box
            profile = slice_sums(power, at)
            lags = np.fft.irfft(profile, shape[2]) if at == 2 else np.fft.ifft(profile).real
            nearest = max(4, round(_NEAREST_GHOST * grid.step / grid.voxel_sizes[axis]))
            if len(lags) // 2 > nearest:
                fields[f"{self.key}/{axis}"] = lags[nearest : len(lags) // 2 + 1] / (lags[0] + TINY)
        return fields
