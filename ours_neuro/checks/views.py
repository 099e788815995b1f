"""General views of a volume, each of which shows many kinds of fault. None depends on its units."""

import numpy as np

from ours_neuro.checks.grid import Grid, with_neighbours
from ours_neuro.checks.row import TINY, Reference, Row

# Sigmas, in steps of about 4 mm.
_DETAIL_BELOW, _EVEN_OUT_OVER = 1.5, 3.0
_AMPLITUDE_OVER, _AMPLITUDE_DETAIL_BELOW = 0.75, 4.0
_FAINTEST = 0.02  # of the mean amplitude, so that the log of a flat region stays finite


def _high_passed(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """On the coarse grid, with a mean size of 1; and where the row has data."""
    grid, coarse = row.grid, row.grid.coarse
    values = row.values * row.reference.once(_relative_scale) * ~row.gaps
    box, known = coarse.pool(grid.box(values.astype(np.float32, copy=False)), row.known_shares)
    box -= coarse.grid.local_mean(box, known, _DETAIL_BELOW)
    box *= known
    return box / np.float32(np.abs(box).sum(dtype=float) / max(known.sum(), 1) or 1), known


def _relative_scale(reference: Reference) -> np.ndarray:
    return reference.scale / np.median(reference.scale)


def detail(row: Row) -> np.ndarray:
    """The high-passed map, evened out so that no blob outweighs the rest. NaN in gaps."""
    grid, (box, known) = row.grid.coarse.grid, row.once(_high_passed)
    box = box / (grid.local_mean(np.abs(box), known, _EVEN_OUT_OVER) + _FAINTEST)
    return np.where(known, box, np.nan)[grid.inside]


def amplitude(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """A box of the log of the local size of the detail, less its mean; and where it is known."""
    grid, (box, known) = row.grid.coarse.grid, row.once(_high_passed)
    box = np.log(grid.local_mean(np.abs(box), known, _AMPLITUDE_OVER) + _FAINTEST) * known
    return (box - box.sum() / max(known.sum(), 1)) * known, known


def amplitude_detail(row: Row) -> np.ndarray:
    """Vessels and edges are noisy in everyone, so this shows anatomy where the mean is flat."""
    grid, (box, known) = row.grid.coarse.grid, row.once(amplitude)
    box = box - grid.local_mean(box, known, _AMPLITUDE_DETAIL_BELOW)
    return np.where(known, box, np.nan)[grid.inside]


def curvature(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """A box of the z-map's Laplacian at full resolution, and where that is known."""
    return laplacian(row, row.once(bends))


def bends(row: Row) -> dict[int, np.ndarray]:
    return bends_of(row.grid, row.z_box)


def bends_of(grid: Grid, box: np.ndarray) -> dict[int, np.ndarray]:
    """Per axis, a box of second differences. They mean nothing on that axis's two faces."""
    flat, found = box.astype(np.float32, copy=False).ravel(), {}
    twice = 2 * flat
    for axis in grid.axes:
        step, own = grid.inside.strides[axis], np.zeros_like(flat)
        np.add(flat[: -2 * step], flat[2 * step :], out=own[step:-step])
        found[axis] = np.subtract(own, twice, out=own).reshape(box.shape)
    return found


def laplacian(row: Row, bends: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    axes, (first, *others) = row.grid.axes, bends.values()
    box = first.copy()
    for each in others:
        box += each
    known = row.grid.core
    if row.gaps.any():
        known = with_neighbours(row.known_box, axes).astype(np.float32)
    box *= known
    return box, known


def mean_curvature(row: Row) -> float:
    box, known = row.once(curvature)
    return max(float(np.abs(box).sum() / max(known.sum(), 1)), TINY)


def power(row: Row) -> np.ndarray:
    """The Laplacian's power spectrum. Unlike the map's own, it hardly leaks at the brain's edge."""
    return power_of(row.grid, row.once(curvature)[0] / np.float32(row.once(mean_curvature)))


def power_of(grid: Grid, box: np.ndarray) -> np.ndarray:
    from scipy import fft

    spectrum = fft.rfftn(box.astype(np.float32, copy=False), spectrum_shape(grid))
    squares = np.square(spectrum.view(np.float32), out=spectrum.view(np.float32))
    return squares[..., 0::2] + squares[..., 1::2]


def spectrum_shape(grid: Grid) -> list[int]:
    from scipy import fft

    return [fft.next_fast_len(length, real=True) for length in grid.inside.shape]
