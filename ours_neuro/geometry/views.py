"""Views of a volume that show its anatomy, whatever its units and its contrast.

Scanners and sites change a map's gain, its broad shading and its contrast, but not where its fine
structure lies. So the map is averaged onto the coarse grid and high-passed, and the result is
parted in two. The *detail* is the pattern with its local amplitude divided out, and the
*amplitude* is how strong that pattern is in each region. The checks of anatomy and the
registration work on these views, and not on the map itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ours_neuro.geometry.grid import Grid, Pooled

# These three are sigmas, in steps of about 4 mm. Their values are judgements.
_DETAIL_WIDTH = 1.5  # the detail is what this smoothing takes away
_AMPLITUDE_WIDTH = 0.75  # the amplitude is the detail's size, averaged this widely
_NOISE_WIDTH = 4.0  # the noise view is what this smoothing takes away from the amplitude

# Added to the local amplitude, whose mean is 1, so that a flat region stays finite.
_AMPLITUDE_FLOOR = 0.02


@dataclass(frozen=True)
class Views:
    """The views of one map, each computed on demand on the coarse grid.

    A view comes either as a box, which is 0 where the map has no data, or as *points*: the vector
    of the coarse voxels in the mask, which is NaN where the map has no data.

    Attributes
    ----------
    fine : Grid
        The grid that the map lies on.
    values : ndarray of shape (n_features,)
        The map, with 0 for a missing value.
    fine_known : ndarray or None
        A box of the fine grid that is 1 where the map has data. None if no value is missing.
    """

    fine: Grid
    values: np.ndarray
    fine_known: np.ndarray | None

    @classmethod
    def of(cls, fine: Grid, values: np.ndarray) -> "Views":
        """Return the views of a map whose missing values are NaN."""
        is_missing = np.isnan(values)
        if not is_missing.any():
            return cls(fine, values, fine_known=None)
        known = fine.box((~is_missing).astype(np.float32))
        return cls(fine, np.nan_to_num(values), fine_known=known)

    @property
    def grid(self) -> Grid:
        """Return the coarse grid, on which the views lie."""
        return self.fine.coarse.grid

    @cached_property
    def _pooled(self) -> Pooled:
        box = self.fine.box(self.values.astype(np.float32, copy=False))
        return self.fine.coarse.pool(box, self.fine_known)

    @property
    def known(self) -> np.ndarray:
        """Return a coarse box that is 1 where the map has data, and 0 elsewhere."""
        return self.grid.ones if self._pooled.known is None else self._pooled.known

    @cached_property
    def _n_known(self) -> np.float32:
        """Return how many coarse voxels have data, but at least 1, since it is a divisor."""
        return max(self.known.sum(), np.float32(1))

    def smoothed(self, box: np.ndarray, width: float) -> np.ndarray:
        """Return a coarse box's local mean over the voxels with data; see ``Grid.local_mean``."""
        return self.grid.local_mean(box, self._pooled.known, width) * self.known

    def points(self, box: np.ndarray, spacing: int = 1) -> np.ndarray:
        """Return a coarse box as points.

        The box holds only every ``spacing``-th voxel along each axis, as those of ``Grid.blur`` do.
        """
        lattice = np.s_[::spacing, ::spacing, ::spacing]
        if self._pooled.known is not None:
            box = np.where(self.known[lattice], box, np.nan)
        return box[self.grid.inside[lattice]]

    def smoothed_points(self, box: np.ndarray, width: float, spacing: int) -> np.ndarray:
        """Return ``smoothed`` as points, computed only at every ``spacing``-th voxel."""
        local_mean = self.grid.local_mean(box, self._pooled.known, width, spacing)
        return self.points(local_mean, spacing)

    @property
    def pooled_box(self) -> np.ndarray:
        """Return the map itself, averaged onto the coarse grid, as a box."""
        return self._pooled.box

    def pooled_points(self) -> np.ndarray:
        """Return the map itself, averaged onto the coarse grid, as points."""
        return self.points(self._pooled.box)

    def high_passed(self, width: float) -> np.ndarray:
        """Return a box of the map less its local mean, scaled to a mean absolute value of 1."""
        box = self._pooled.box - self.smoothed(self._pooled.box, width)
        mean_size = np.abs(box).sum(dtype=float) / self._n_known
        if mean_size == 0:
            return box
        return box / np.float32(mean_size)

    @cached_property
    def _high_passed(self) -> np.ndarray:
        return self.high_passed(_DETAIL_WIDTH)

    @cached_property
    def detail(self) -> np.ndarray:
        """Return a box of the high-passed map over its local size, so that no blob dominates."""
        local_size = self.smoothed(np.abs(self._high_passed), _DETAIL_WIDTH)
        return self._high_passed / (local_size + _AMPLITUDE_FLOOR)

    @cached_property
    def amplitude(self) -> np.ndarray:
        """Return a box of the log of the high-passed map's local size, centred on its mean."""
        local_size = self.smoothed(np.abs(self._high_passed), _AMPLITUDE_WIDTH)
        log_size = np.log(local_size + _AMPLITUDE_FLOOR) * self.known
        return (log_size - log_size.sum() / self._n_known) * self.known

    @cached_property
    def anatomy(self) -> dict[str, np.ndarray]:
        """Return the two views by which anatomy is compared, as points.

        One is the detail. The other shows where the map is noisier than its surroundings. Vessels
        and edges are noisy in everyone, so that shows anatomy even where the mean map is flat.
        """
        noise = self.amplitude - self.smoothed(self.amplitude, _NOISE_WIDTH)
        return {"anatomy.detail": self.points(self.detail), "anatomy.noise": self.points(noise)}
