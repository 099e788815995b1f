"""An affine transform of positions, and its parts as people name them."""

from typing import NamedTuple

import numpy as np

from ours_neuro.geometry.grid import Grid


class AffineParts(NamedTuple):
    """A small transform as a rotation and a scaling, which is a zoom if it is the same all round.

    The scaling is that of the map against the template, so a brain that is too small has factors
    below 1.
    """

    rotation: np.ndarray  # a rotation vector (3,), in radians
    factors: np.ndarray  # the scaling along each of the directions, from the lowest to the highest
    directions: np.ndarray  # unit vectors (n_directions, 3)

    @property
    def zoom(self) -> float:
        """Return the geometric mean of the factors."""
        return float(np.exp(np.log(self.factors).mean()))


class Affine(NamedTuple):
    """The transform ``matrix @ x + shift``, in the coordinates of ``Grid.positions``.

    What a map shows at ``x``, the template shows at the transformed position.
    """

    matrix: np.ndarray  # (3, 3)
    shift: np.ndarray  # (3,), in mm

    @classmethod
    def of_shift(cls, shift: np.ndarray) -> "Affine":
        """Return the transform that only shifts."""
        return cls(np.eye(3), shift)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return the transformed positions ``(3, n_points)``."""
        return self.matrix.astype(np.float32) @ positions + self.shift.astype(np.float32)[:, None]

    def after(self, first: "Affine") -> "Affine":
        """Return the transform that applies ``first``, and then this one."""
        return Affine(self.matrix @ first.matrix, self.matrix @ first.shift + self.shift)

    def inverse(self) -> "Affine":
        """Return the transform that undoes this one."""
        matrix = np.linalg.inv(self.matrix)
        return Affine(matrix, -matrix @ self.shift)

    def parts(self, axes: list[int]) -> AffineParts:
        """Return the rotation and the scaling within these axes, by polar decomposition."""
        from scipy.spatial.transform import Rotation

        within_axes = np.ix_(axes, axes)
        left, singular_values, right = np.linalg.svd(self.matrix[within_axes])

        rotation = np.eye(3)
        rotation[within_axes] = left @ right
        directions = np.zeros((len(axes), 3))
        directions[:, axes] = right
        return AffineParts(
            rotation=Rotation.from_matrix(rotation).as_rotvec(),
            factors=1 / singular_values,
            directions=directions,
        )


def rms_displacement(grid: Grid, positions: np.ndarray) -> float:
    """Return the root mean square distance in mm from the grid's own positions to these."""
    squares = np.sum((positions - grid.positions) ** 2, axis=0)
    return float(np.sqrt(squares.mean()))
