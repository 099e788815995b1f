"""Views of a volume that show its anatomy, whatever its units and its contrast."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ours_neuro.geometry.grid import Grid

# Sigmas, in steps of about 4 mm.
_DETAIL_BELOW = 1.5
_AMPLITUDE_OVER = 0.75
_AMPLITUDE_DETAIL_BELOW = 4.0
_FAINTEST = 0.02  # of the mean amplitude, so that the log of a flat region stays finite


@dataclass(frozen=True)
class Views:
    """Of one map, on the coarse grid. A box is 0 where the map has no data."""

    fine: Grid
    values: np.ndarray  # 0 in gaps
    fine_known: np.ndarray | None  # a box of 0 and 1; None without gaps

    @classmethod
    def of(cls, fine: Grid, values: np.ndarray) -> "Views":
        """From values that are NaN in gaps."""
        if not (gaps := np.isnan(values)).any():
            return cls(fine, values, None)
        return cls(fine, np.nan_to_num(values), fine.box((~gaps).astype(np.float32)))

    @property
    def grid(self) -> Grid:
        return self.fine.coarse.grid

    @cached_property
    def _pooled(self) -> tuple[np.ndarray, np.ndarray | None]:
        box = self.fine.box(self.values.astype(np.float32, copy=False))
        return self.fine.coarse.pool(box, self.fine_known)

    @property
    def known(self) -> np.ndarray:
        return self.grid.ones if self._pooled[1] is None else self._pooled[1]

    @cached_property
    def _n_known(self) -> np.float32:
        return self.known.sum() or np.float32(1)

    def smoothed(self, box: np.ndarray, width: float) -> np.ndarray:
        return self.grid.local_mean(box, self._pooled[1], width) * self.known

    def points(self, box: np.ndarray, spacing: int = 1) -> np.ndarray:
        """The values in the mask, from a box of the voxels that lie so far apart. NaN in gaps."""
        every = (slice(None, None, spacing),) * 3
        box = box if self._pooled[1] is None else np.where(self.known[every], box, np.nan)
        return box[self.grid.inside[every]]

    def smoothed_points(self, box: np.ndarray, width: float, spacing: int) -> np.ndarray:
        return self.points(self.grid.local_mean(box, self._pooled[1], width, spacing), spacing)

    def pooled_points(self) -> np.ndarray:
        return self.points(self._pooled[0])

    def high_passed(self, width: float) -> np.ndarray:
        """With a mean size of 1."""
        box = self._pooled[0] - self.smoothed(self._pooled[0], width)
        return box / np.float32(np.abs(box).sum(dtype=float) / self._n_known or 1)

    @cached_property
    def _finest(self) -> np.ndarray:
        return self.high_passed(_DETAIL_BELOW)

    @cached_property
    def detail(self) -> np.ndarray:
        """The high-passed map over its local amplitude, so that no blob outweighs the rest."""
        return self._finest / (self.smoothed(np.abs(self._finest), _DETAIL_BELOW) + _FAINTEST)

    @cached_property
    def amplitude(self) -> np.ndarray:
        """The log of the local size of the detail, less its mean."""
        box = np.log(self.smoothed(np.abs(self._finest), _AMPLITUDE_OVER) + _FAINTEST) * self.known
        return (box - box.sum() / self._n_known) * self.known

    @cached_property
    def anatomy(self) -> dict[str, np.ndarray]:
        """Two views as points. Vessels and edges are noisy in everyone, so the second shows
        anatomy even where the mean map is flat."""
        noise = self.amplitude - self.smoothed(self.amplitude, _AMPLITUDE_DETAIL_BELOW)
        return {"anatomy.detail": self.points(self.detail), "anatomy.noise": self.points(noise)}
