"""Fast operations on boxes: the 3D arrays in which a ``Grid`` lays out its maps."""

from dataclasses import dataclass

import numpy as np

# A separable linear filter: for each of a box's three axes, a matrix of shape
# (output length, input length). So a filter can also shrink or enlarge the box.
Kernels = tuple[np.ndarray, ...]


def separable_filter(box: np.ndarray, kernels: Kernels) -> np.ndarray:
    """Return the box after each of its axes has been multiplied by that axis's kernel.

    Three small matrix products are several times faster than a convolution.
    """
    first, second, third = kernels
    box = (first @ box.reshape(len(box), -1)).reshape(-1, *box.shape[1:])
    box = second @ box
    return (box.reshape(-1, box.shape[2]) @ third.T).reshape(*box.shape[:2], -1)


@dataclass(frozen=True)
class Smoother:
    """A Gaussian filter that is evaluated only at a sparse lattice of points.

    Attributes
    ----------
    kernels : tuple of ndarray
        The filter, from the box to the lattice.
    points : ndarray of shape (n_points,)
        The flat indices of the lattice's points that lie inside the mask.
    features : ndarray of shape (n_points,)
        The feature nearest to each of those points.
    """

    kernels: Kernels
    points: np.ndarray
    features: np.ndarray

    def __call__(self, box: np.ndarray) -> np.ndarray:
        """Return the smoothed box at the points inside the mask, as ``(n_points,)``."""
        return separable_filter(box, self.kernels).ravel()[self.points]


def neighbours(box: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    """Return three aligned views of the box: before, at and after each voxel along the axis.

    The voxels on the axis's two faces lack a neighbour, so each view is two slices shorter.
    """
    earlier_axes = (slice(None),) * axis
    before = box[(*earlier_axes, slice(-2))]
    middle = box[(*earlier_axes, slice(1, -1))]
    after = box[(*earlier_axes, slice(2, None))]
    return before, middle, after


def with_neighbours(known: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return a boolean box, True where a voxel and its neighbours along the axes are all known."""
    eroded = known.copy()
    for axis in axes:
        before, _, after = neighbours(known, axis)
        _, middle, _ = neighbours(eroded, axis)
        middle &= before & after  # a view, so this changes `eroded`

        # The voxels on the two faces have a neighbour beyond the box.
        np.moveaxis(eroded, axis, 0)[[0, -1]] = False
    return eroded


def slice_sums(box: np.ndarray, axis: int) -> np.ndarray:
    """Return the sum of each slice across the axis, as ``(box.shape[axis],)``.

    Products with vectors of ones are much faster than NumPy's sums.
    """
    first, second, third = (np.ones(length, box.dtype) for length in box.shape)
    if axis == 0:
        return box.reshape(len(box), -1) @ np.outer(second, third).ravel()

    plane = (first @ box.reshape(len(box), -1)).reshape(box.shape[1:])
    return plane @ third if axis == 1 else second @ plane
