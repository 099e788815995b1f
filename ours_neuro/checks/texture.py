"""Noise, blur, spikes, stripes and ghosts, in a volume or on a surface.

These faults lie in a map's finest detail, so the checks work on differences between neighbours at
the map's full resolution. Most use the *curvature*, which is the discrete Laplacian of the
residual. A spike is a lone peak of the curvature, stripes are a peak of its power spectrum, and a
ghost is a peak of its autocorrelation.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ours_neuro.checks.base import Arrays, Check, FeatureMap, Finding, Score, Scores, Tail, roughly
from ours_neuro.checks.focal import PEAK_SKEW, Peak, interior_weights, z_second_differences
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.engine.columns import median_of
from ours_neuro.geometry.boxes import slice_sums
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.texture import (
    laplacian,
    log_curvature_and_slope,
    power_spectrum,
    spectrum_shape,
    surface_differences,
)

# The spectrum is reduced to about so many blocks at any resolution, to keep its feature map small.
_SPECTRUM_BLOCKS = 3000
# Only voxels with this share of the highest curvature are tried as spikes, which saves time.
_SPIKE_CANDIDATE_SHARE = 0.4
# The shortest lag of a ghost, in the grid's steps of about 4 mm. At shorter lags, the
# autocorrelation shows the map's smoothness.
_SHORTEST_GHOST_STEPS = 5
# The shortest lag in voxels, which matters only along an axis of thick slices.
_SHORTEST_GHOST_VOXELS = 4


class Roughness(Check):
    """The log of the mean second difference over the mean first difference, in absolute values.

    It is high for noise and low for blur, and does not depend on the scan's gain.
    """

    name = "roughness"
    label = "Roughness"
    about = "noise or blur"
    high = "it is {f.percent_change} rougher than usual from one value to the next"
    low = "it is {f.percent_change} less rough than usual from one value to the next"
    tail = Tail(floor=0.005)

    def measure(self, row: Row) -> dict[str, float]:
        """Return the statistic, and for the causes the log size of the finest detail alone."""
        finest, coarser = self.log_detail_sizes(row).mean(axis=1).tolist()
        return {self.key: finest - coarser, "finest_detail": finest}

    def log_detail_sizes(self, row: Row) -> np.ndarray:
        """Return the log sizes of the finest and the next finest detail, as (2, n_axes).

        They are the mean absolute ``x[i-1] - 2x[i] + x[i+1]`` and ``x[i+1] - x[i-1]`` along each
        axis.
        """
        return log_curvature_and_slope(row.grid, row.values, row.known_box_if_incomplete)


class SurfaceRoughness(Roughness):
    """The log of a small step between successive vertices, over the spread of the values."""

    key = "step"

    def log_detail_sizes(self, row: Row) -> np.ndarray:
        """Return the log sizes of the fine detail and of the whole deviation, as (2, 1).

        The first is the 30% point of the absolute steps between successive vertices, and the second
        the mean absolute deviation.
        """
        return surface_differences(row.drop_missing(row.values))


def curvature(row: Row) -> np.ndarray:
    """Return a box with the Laplacian of the row's z-scores, scaled to a mean size of 1.

    It is 0 where a voxel or a neighbour has no data, and the mean leaves those out.
    """
    return laplacian(row.grid, row.once(z_second_differences), row.known_box_if_incomplete)


def _upright_power(row: Row) -> np.ndarray:
    """Return the power spectrum of the zero-padded curvature, in RAS orientation.

    Its axes are (z, y, x), and the last has only the non-negative frequencies.
    """
    return power_spectrum(row.grid.upright(row.once(curvature)))


class Spikes(Check):
    """The log of 1 plus the highest curvature that a voxel does not share with its neighbours.

    The top of a smooth peak is curved too, but so are the voxels around it. The neighbours of a
    spike are curved the other way.
    """

    name = "spikes"
    label = "Spikes"
    about = "single voxels against their neighbours"
    high = "the voxel at {place} differs from its neighbours {f.peak_sd} times as much as others do"
    tail = Tail(floor=0.05, skew=PEAK_SKEW)
    needs_residual = True

    def measure(self, row: Row) -> dict[str, float]:
        """Return the statistic, and the spike's feature as "spikes.feature"."""
        box = row.once(curvature)
        curvatures = box.ravel()
        weights = row.reference.once(interior_weights).ravel()
        sizes = np.abs(curvatures) * weights

        # These are indices into the flat box. The rim has no weight, so all have their neighbours.
        candidates = np.flatnonzero(sizes > _SPIKE_CANDIDATE_SHARE * sizes.max())
        if not len(candidates):
            return {self.key: 0.0, "spikes.feature": 0}

        strides = np.array(box.strides)[row.grid.axes] // box.itemsize
        neighbour_offsets = np.concatenate([strides, -strides])[:, None]

        def heights_of(voxels: np.ndarray) -> np.ndarray:
            """Return each voxel's size, less the mean of its two most like-curved neighbours."""
            around = curvatures[voxels + neighbour_offsets] * np.sign(curvatures[voxels])
            shared = np.sort(around, axis=0)[-2:].mean(axis=0).clip(0)
            return np.maximum(sizes[voxels] - shared * weights[voxels], 0)

        # No voxel's height exceeds its size, so the height of the largest rules out most others.
        largest = candidates[[sizes[candidates].argmax()]]
        candidates = candidates[sizes[candidates] >= heights_of(largest)]
        heights = heights_of(candidates)

        # A voxel's feature is the number of the mask's voxels that come before it.
        spike = candidates[heights.argmax()]
        feature = np.count_nonzero(row.grid.inside.ravel()[:spike])
        return {self.key: float(np.log1p(heights.max())), "spikes.feature": float(feature)}

    def feature(self, finding: Finding) -> int | None:
        """Return the spike's voxel, or None for an earlier model that did not store it."""
        if "spikes.feature" not in finding.values:
            return None
        return int(finding.values["spikes.feature"])


class Spectrum(Check):
    """The highest peak of the log power spectrum, over the cohort's and over its surroundings.

    Stripes at any angle put their power into one frequency. Noise and blur change whole regions of
    the spectrum, and so cancel against the surroundings.
    """

    name = "spectrum"
    key = "wave"
    label = "Regular pattern"
    about = "periodic patterns at any angle"
    high = "one of its spatial frequencies has about {times} times the usual share of the power"
    tail = Tail(floor=0.03, skew=PEAK_SKEW)
    needs_residual = True

    def power(self, row: Row) -> np.ndarray:
        """Return the power spectrum, whose last axis has only the non-negative frequencies."""
        return row.once(_upright_power)

    def box_shape(self, grid: Grid) -> tuple[int, ...]:
        """Return the shape of the box from which ``power`` is computed."""
        return grid.upright(grid.inside).shape

    def feature_maps(self, row: Row) -> Arrays:
        """Return the log of the highest power in each block of frequencies, less its mean."""
        log_maxima = np.log(_block_maxima(self.power(row), _block_width(row.grid)) + TINY)
        return {self.key: (log_maxima - log_maxima.mean()).ravel()}

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the largest excess of log power, with its block."""
        assert reference.grid
        spectrum = maps[self.key]
        excess = (spectrum.values - spectrum.mean).reshape(self._blocks_shape(reference.grid))
        excess -= _local_medians(excess)

        # Blocks that vary more than most count less, but the quiet ones do not count more.
        relative_variance = np.maximum(spectrum.variance / median_of(spectrum.variance), 1)
        excess = excess.ravel() / np.sqrt(relative_variance)
        return {self.key: Score(float(excess.max()), location=int(excess.argmax()))}

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return {"times": roughly(np.exp(finding.value))}

    def _blocks_shape(self, grid: Grid) -> list[int]:
        """Return the number of blocks along each axis of the spectrum."""
        first, second, last = spectrum_shape(self.box_shape(grid))
        width = _block_width(grid)
        return [math.ceil(length / width) for length in (first, second, last // 2 + 1)]


def _local_medians(values: np.ndarray) -> np.ndarray:
    """Return the median of the cube of 27 entries around each entry of a 3D array."""
    # A vectorised sort is several times faster than SciPy's median filter.
    cubes = values.take(_cube_indices(values.shape))
    cubes.sort()
    return cubes[..., 13]


@lru_cache(2)
def _cube_indices(shape: tuple[int, ...]) -> np.ndarray:
    """Return the flat indices of the cube around each entry, of shape (*shape, 27).

    The array's faces are repeated where a cube reaches beyond them.
    """
    indices = np.pad(np.arange(np.prod(shape)).reshape(shape), 1, mode="edge")
    return np.lib.stride_tricks.sliding_window_view(indices, (3, 3, 3)).reshape(*shape, -1)


def _block_width(grid: Grid) -> int:
    """Return how many frequencies a block spans along each axis."""
    n_frequencies = grid.inside.size / 2  # the spectrum of real values is symmetric
    return max(2, round((n_frequencies / _SPECTRUM_BLOCKS) ** (1 / 3)))


def _block_maxima(values: np.ndarray, width: int) -> np.ndarray:
    """Return the maximum of each cube of this width in a 3D array. The last ones may be smaller."""
    for axis in range(3):
        values = np.moveaxis(values, axis, 0)
        maxima = values[::width].copy()
        for offset in range(1, width):
            planes = values[offset::width]
            reached = maxima[: len(planes)]
            np.maximum(reached, planes, out=reached)
        values = np.moveaxis(maxima, 0, axis)
    return values


class Ghost(Peak):
    """The peak of the curvature's autocorrelation along each axis of the box.

    A faint copy of the map, shifted along an axis, raises the autocorrelation at that lag.
    """

    name = "ghost"
    key = "repetition"
    label = "Repetition"
    about = "repetition at a distance"
    high = (
        "its fine detail is related to that {lag} mm further along the {axis} axis, by "
        "{f.peak_sd} SD more than usual"
    )
    tail = Tail(floor=0.05, skew=PEAK_SKEW)
    centred_maps = False

    def feature_maps(self, row: Row) -> Arrays:
        """Return each long axis's autocorrelation, from the shortest lag to half the box."""
        grid = row.grid
        power = row.once(_upright_power)
        padded_shape = spectrum_shape(grid.upright(grid.inside).shape)

        maps = {}
        for axis in grid.axes:
            # The autocovariance is the inverse Fourier transform of the power.
            upright_axis = 2 - grid.world_axis(axis)
            profile = slice_sums(power, upright_axis)
            if upright_axis == 2:  # this axis has only the non-negative frequencies
                autocovariance = np.fft.irfft(profile, padded_shape[2])
            else:
                autocovariance = np.fft.ifft(profile).real

            shortest_lag = _shortest_lag(grid, axis)
            longest_lag = len(autocovariance) // 2
            if longest_lag > shortest_lag:
                at_ghost_lags = autocovariance[shortest_lag : longest_lag + 1]
                maps[f"{self.key}/{axis}"] = at_ghost_lags / (autocovariance[0] + TINY)
        return maps

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the lag in mm, and the name of its axis."""
        grid = finding.grid
        assert grid
        axis = finding.part
        lag = (_shortest_lag(grid, axis) + finding.location) * grid.voxel_sizes[axis]
        return {"lag": roughly(lag), "axis": grid.axis_name(axis)}


def _shortest_lag(grid: Grid, axis: int) -> int:
    """Return the shortest lag, in voxels, at which a repetition is looked for along an axis."""
    lag = round(_SHORTEST_GHOST_STEPS * grid.step / grid.voxel_sizes[axis])
    return max(_SHORTEST_GHOST_VOXELS, lag)
