"""Ways in which a map goes wrong. Each takes a volume and a strength, and returns a new volume."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ours_neuro.simulation.cohorts import Brain


@dataclass(frozen=True)
class Faults:
    """Additive strengths are in units of ``spread``, the usual difference between people."""

    brain: Brain
    spread: float
    rng: np.random.Generator

    @classmethod
    def for_cohort(cls, brain: Brain, maps: np.ndarray, rng: np.random.Generator) -> "Faults":
        values = maps[:, brain.mask]
        distances = np.nanmean((values - np.nanmean(values, axis=0)) ** 2, axis=1)
        return cls(brain, float(np.sqrt(np.median(distances))), rng)

    def noise(self, volume: np.ndarray, strength: float) -> np.ndarray:
        return self._add(volume, strength * self.rng.standard_normal(volume.shape))

    def units(self, volume: np.ndarray, factor: float) -> np.ndarray:
        return volume * factor

    def sign_flip(self, volume: np.ndarray, _: float) -> np.ndarray:
        return -volume

    def left_right_flip(self, volume: np.ndarray, _: float) -> np.ndarray:
        return volume[::-1]

    def misregistration(self, volume: np.ndarray, millimetres: float) -> np.ndarray:
        """A shift in a random direction, masked afterwards so that the edge gives nothing away."""
        direction = self.rng.standard_normal(3)
        shift = millimetres * direction / np.linalg.norm(direction) / self.brain.voxel_sizes
        moved = ndimage.shift(self._extended(volume), shift, order=3, mode="nearest")
        return np.where(_has_data(volume), moved, volume)

    def cut_field_of_view(self, volume: np.ndarray, share: float) -> np.ndarray:
        """The top slices that hold this share of the brain are lost."""
        below = np.cumsum(self.brain.mask.sum(axis=(0, 1))) / self.brain.mask.sum()
        return volume * (below <= 1 - share)

    def ball(self, radius: float = 12) -> np.ndarray:
        """A ball of this many mm, centred somewhere well inside the brain."""
        inside = np.argwhere(ndimage.binary_erosion(self.brain.mask, iterations=2))
        offsets = np.moveaxis(np.indices(self.brain.mask.shape), 0, -1) - self.rng.choice(inside)
        return np.linalg.norm(offsets * self.brain.voxel_sizes, axis=-1) <= radius

    def lesion(
        self, volume: np.ndarray, strength: float, ball: np.ndarray | None = None
    ) -> np.ndarray:
        return self._add(volume, strength * (self.ball() if ball is None else ball))

    def stripes(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Every fourth axial slice is brighter."""
        return self._add(volume, strength * (np.arange(volume.shape[2]) % 4 == 0))

    def over_smoothing(self, volume: np.ndarray, fwhm: float) -> np.ndarray:
        sigma = fwhm / 2.355 / self.brain.voxel_sizes
        smooth = ndimage.gaussian_filter(self._extended(volume), sigma)
        return np.where(_has_data(volume), smooth, volume)

    def shared_artefact(self, volumes: np.ndarray, strength: float) -> np.ndarray:
        """One smooth pattern added to a whole batch."""
        return self._add(volumes, strength * self.brain.smooth_field(20, self.rng))

    def _add(self, volume: np.ndarray, change: np.ndarray) -> np.ndarray:
        return (volume + self.spread * change * _has_data(volume)).astype(np.float32)

    @staticmethod
    def _extended(volume: np.ndarray) -> np.ndarray:
        """The background takes the nearest value that there is."""
        nearest = ndimage.distance_transform_edt(
            ~_has_data(volume), return_distances=False, return_indices=True
        )
        return volume[tuple(nearest)]


def _has_data(volume: np.ndarray) -> np.ndarray:
    return np.isfinite(volume) & (volume != 0)
