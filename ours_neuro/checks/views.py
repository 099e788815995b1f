"""General views of a volume, each of which shows many kinds of fault. None depends on its units."""

import numpy as np

from ours_neuro.checks.grid import Grid, neighbours, with_neighbours
from ours_neuro.checks.row import TINY, Reference, Row

# Sigmas, in steps of about 4 mm.
_DETAIL_BELOW, _EVEN_OUT_OVER = 1.5, 3.0
_AMPLITUDE_OVER, _AMPLITUDE_DETAIL_BELOW = 0.75, 4.0
_FAINTEST = 0.02  # of the mean amplitude, so that the log of a flat region stays finite


def _high_passed(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """On the coarse grid, with a mean size of 1; and where the row has data."""
    grid, coarse = row.grid, row.grid.coarse
    values = row.values * row.reference.once(_relative_scale) * ~row.gaps
    box, known = coarse.pool(grid.box(values.astype(np.float32)), row.known_box.astype(np.float32))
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
    return laplacian(row, row.z_box)


def laplacian(row: Row, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    axes, z = row.grid.axes, box.astype(np.float32, copy=False)
    box = np.float32(-2 * len(axes)) * z
    for axis in axes:
        before, _, after = neighbours(z, axis)
        inner = neighbours(box, axis)[1]
        inner += before
        inner += after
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

    spectrum = fft.rfftn(box, spectrum_shape(grid))
    return spectrum.real**2 + spectrum.imag**2


def spectrum_shape(grid: Grid) -> list[int]:
    from scipy import fft

    return [fft.next_fast_len(length, real=True) for length in grid.inside.shape]
