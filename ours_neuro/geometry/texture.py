"""Measure a map's finest detail, at its own resolution.

Noise raises the differences between neighbouring voxels, and blur lowers them. Both change the
second differences (the curvature) more than the first (the slope), so the ratio of the two
measures roughness whatever the map's units. Spikes and stripes show in the Laplacian and in its
power spectrum.
"""

import numpy as np

from ours_neuro.geometry.boxes import with_neighbours
from ours_neuro.geometry.grid import Grid

# Keeps the logarithms of a constant map finite.
_TINY = 1e-12
# The quantile of the steps from vertex to vertex that stands for a step between true neighbours.
# It is low because some vertices that follow each other in the file lie far apart.
_NEIGHBOUR_STEP_QUANTILE = 0.3


def log_curvature_and_slope(grid: Grid, values: np.ndarray, known: np.ndarray | None) -> np.ndarray:
    """Return the logs of the mean absolute curvature and slope along each axis: ``(2, n_axes)``.

    Both are taken over three voxels in a row, which must all have data. ``known`` is a boolean
    box of the voxels that do, or None if no value is missing.
    """
    flat = grid.box(values).ravel()
    doubled = 2 * flat
    buffer = np.empty_like(flat)

    totals = []
    for axis, triples in grid.triples.items():
        # In the flattened box, a voxel's neighbours are a fixed stride away, so that one long run
        # serves the whole axis. The weights are 0 wherever that run wraps round an edge.
        stride = grid.inside.strides[axis]
        before = slice(-2 * stride)
        here = slice(stride, -stride)
        after = slice(2 * stride, None)

        weights = triples.ravel()[here]
        if known is not None:
            all_known = known.ravel()[before] & known.ravel()[here] & known.ravel()[after]
            weights = weights * all_known

        scratch = buffer[here]
        np.subtract(flat[after], flat[before], out=scratch)
        total_slope = np.abs(scratch, out=scratch) @ weights

        np.add(flat[after], flat[before], out=scratch)
        np.subtract(scratch, doubled[here], out=scratch)
        total_curvature = np.abs(scratch, out=scratch) @ weights

        n_triples = weights @ weights
        totals.append((total_curvature, total_slope, n_triples))

    log_totals = np.log(np.maximum(np.array(totals, float).T, _TINY))
    log_counts = log_totals[2]
    return log_totals[:2] - log_counts


def surface_differences(values: np.ndarray) -> np.ndarray:
    """Return what stands in for ``log_curvature_and_slope`` on a surface, as ``(2, 1)``.

    These are the logs of a small step from one vertex to the next, and of the values' mean absolute
    deviation. Most meshes number neighbours in runs, so the smaller steps are between true
    neighbours.
    """
    if len(values) < 2:
        return np.zeros((2, 1))

    small_step = np.quantile(np.abs(np.diff(values)), _NEIGHBOUR_STEP_QUANTILE)
    spread = np.abs(values - values.mean()).mean()
    return np.log(np.maximum(np.array([small_step, spread], float), _TINY))[:, None]


def second_differences(grid: Grid, box: np.ndarray) -> dict[int, np.ndarray]:
    """Return for each axis a float32 box of the second differences along it.

    The values on that axis's two faces mean nothing, since those voxels lack a neighbour.
    """
    flat = box.astype(np.float32, copy=False).ravel()
    doubled = 2 * flat

    by_axis = {}
    for axis in grid.axes:
        stride = grid.inside.strides[axis]
        curvature = np.zeros_like(flat)
        np.add(flat[: -2 * stride], flat[2 * stride :], out=curvature[stride:-stride])
        curvature -= doubled
        by_axis[axis] = curvature.reshape(box.shape)
    return by_axis


def laplacian(grid: Grid, by_axis: dict[int, np.ndarray], known: np.ndarray | None) -> np.ndarray:
    """Return the sum of the second differences as a box, scaled to a mean absolute value of 1.

    It is 0 wherever a voxel or one of its neighbours has no data, and that mean leaves such
    voxels out. ``by_axis`` comes from ``second_differences``, and ``known`` is as in
    ``log_curvature_and_slope``.
    """
    interior = (
        grid.interior if known is None else with_neighbours(known, grid.axes).astype(np.float32)
    )
    box = sum(by_axis.values()) * interior

    mean_size = np.abs(box).sum() / max(interior.sum(), 1)
    if mean_size == 0:
        return box
    return box / np.float32(mean_size)


def power_spectrum(box: np.ndarray) -> np.ndarray:
    """Return the power spectrum of a box that is padded with zeros to its ``spectrum_shape``.

    The box is real, so only the non-negative frequencies of its last axis are returned.
    """
    from scipy import fft

    spectrum = fft.rfftn(box.astype(np.float32, copy=False), spectrum_shape(box.shape))

    # Seen as floats, the real and imaginary parts alternate, and can be squared in place.
    parts = spectrum.view(np.float32)
    np.square(parts, out=parts)
    return parts[..., 0::2] + parts[..., 1::2]


def spectrum_shape(shape: tuple[int, ...]) -> list[int]:
    """Return the smallest shape that holds this one and for which the real FFT is fast."""
    from scipy import fft

    return [fft.next_fast_len(length, real=True) for length in shape]
