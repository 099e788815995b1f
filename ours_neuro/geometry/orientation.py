"""Find the flips and exchanges of axes with which a map best fits the template.

A wrong header leaves a brain upside down, or with two axes exchanged. There are 48 such
orientations, and each may come with a large shift, because an array is flipped about its own middle
and not about the brain's. So both maps are put on a small cube, on which an orientation is only a
reordering of the array, and a cross-correlation tries all the shifts at once.
"""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from ours_neuro.geometry.affine import Affine
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.registration import ViewPair, interpolate

# The cube's side, in points. It is odd, so that a flip keeps the middle point where it is.
_CUBE_SIDE = 27
# The mask's longest side spans so many of them. The rest keeps the shifts from wrapping round.
_POINTS_ACROSS = 21
# The views are blurred by this sigma, in steps, because the cube's points lie about two apart.
_BLUR = 0.8


def best_orientation(grid: Grid, pair: ViewPair) -> Affine:
    """Return the orientation of the grid's long axes, with a shift, at which the views fit best.

    It may be the identity. The shift is only as exact as the cube, which is about 8 mm in a human.
    """
    from scipy import fft

    spacing = grid.extents.max() / _POINTS_ACROSS
    observed = _on_cube(grid, pair.observed * (pair.weights > 0), spacing)
    template = _on_cube(grid, pair.template, spacing)
    spatial_axes = (1, 2, 3)
    template_spectra = fft.rfftn(template, axes=spatial_axes)

    candidates = []
    for order, signs in _orientations(grid.long_axes):
        reoriented = np.flip(
            observed.transpose(0, *np.add(order, 1)), axis=tuple(np.flatnonzero(signs < 0) + 1)
        )
        spectra = fft.rfftn(reoriented, axes=spatial_axes)
        correlations = fft.irfftn((template_spectra * spectra.conj()).sum(axis=0), [_CUBE_SIDE] * 3)

        peak = np.unravel_index(correlations.argmax(), correlations.shape)
        shift = spacing * fft.fftfreq(_CUBE_SIDE, 1 / _CUBE_SIDE)[list(peak)]
        matrix = signs[:, None] * np.eye(3)[order]
        candidates.append((correlations.max(), Affine(matrix, shift)))

    _, orientation = max(candidates, key=lambda candidate: candidate[0])
    return orientation


def _orientations(axes: list[int]) -> Iterator[tuple[list[int], np.ndarray]]:
    """Yield each order of the three axes, with their signs, in which only ``axes`` change."""
    for reordered, axis_signs in product(permutations(axes), product([1, -1], repeat=len(axes))):
        order = np.arange(3)
        order[axes] = reordered
        signs = np.ones(3)
        signs[axes] = axis_signs
        yield order.tolist(), signs


def _on_cube(grid: Grid, views: np.ndarray, spacing: float) -> np.ndarray:
    """Return views ``(n_views, n_points)`` on a cube about the mask's middle, 0 beyond the mask."""
    shape = (_CUBE_SIDE,) * 3
    positions = np.float32(spacing) * (np.indices(shape, np.float32).reshape(3, -1) - shape[0] // 2)
    boxes = np.array([grid.blur(grid.box(view), _BLUR) for view in views])

    # The mask of a slab may lie between two planes of the cube, but its middle is on one.
    values = interpolate(grid, boxes, positions) * grid.contains(positions)
    return values.reshape(len(views), *shape)
