"""Plant faults of a known kind and size in a map.

Each fault is a method of ``Faults`` that takes a volume and a strength, and returns the faulty
volume without changing the original. So a caller can choose a fault by its name. The widths and
sizes that are not arguments are judgements.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ours_neuro.simulation.cohorts import FWHM_PER_SIGMA, Brain

# The radius of a region of lost signal, in mm: about twice that of a lesion.
_SIGNAL_LOSS_RADIUS = 25
# How many voxels of the brain get a spike, on average: too few to change the map as a whole.
_N_SPIKES = 20
# A local fault is centred this many voxels or more inside the mask, so that it hits the brain.
_EDGE_MARGIN = 2


@dataclass(frozen=True)
class Faults:
    """The faults that can be planted in one cohort's maps.

    A fault that adds, resamples or smooths values leaves the background (zero or NaN) as it is, so
    that the brain's outline does not give the fault away.

    Attributes
    ----------
    brain : Brain
        The cohort's mask and grid.
    spread : float
        The usual difference between a map and the cohort's mean, as a root mean square. Every
        argument that is called ``strength`` is in these units.
    rng : Generator
        The source of the faults' locations, directions and noise.
    """

    brain: Brain
    spread: float
    rng: np.random.Generator

    @classmethod
    def for_cohort(cls, brain: Brain, maps: np.ndarray, rng: np.random.Generator) -> "Faults":
        """Return the faults with the spread of ``maps``, which is ``(n_maps, nx, ny, nz)``."""
        values = maps[:, brain.mask]
        mean_squares = np.nanmean((values - np.nanmean(values, axis=0)) ** 2, axis=1)
        return cls(brain, spread=float(np.sqrt(np.median(mean_squares))), rng=rng)

    # Faults of the values

    def units(self, volume: np.ndarray, factor: float) -> np.ndarray:
        """Multiply the volume by ``factor``, as if it were in other units."""
        return volume * factor

    def sign_flip(self, volume: np.ndarray, _: float) -> np.ndarray:
        """Negate the volume. The strength is ignored."""
        return -volume

    def bias_field(self, volume: np.ndarray, ratio: float) -> np.ndarray:
        """Apply a smooth gain, whose 95th percentile in the brain is ``ratio`` times its 5th."""
        points = np.moveaxis(np.indices(volume.shape), 0, -1) * self.brain.voxel_sizes
        ramp = points @ self._random_direction() / 40
        pattern = ramp + self.brain.smooth_field(90, self.rng)

        low, median, high = np.quantile(pattern[self.brain.mask], [0.05, 0.5, 0.95])
        gain = ratio ** ((pattern - median) / (high - low))
        return (volume * gain).astype(np.float32)

    def gradient(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Add a ramp in a random direction, whose SD over the brain is ``strength`` spreads."""
        indices = np.moveaxis(np.indices(volume.shape), 0, -1)
        ramp = (indices * self.brain.voxel_sizes) @ self._random_direction()
        inside = ramp[self.brain.mask]
        return self.add(volume, strength * (ramp - inside.mean()) / inside.std())

    def clipping(self, volume: np.ndarray, share: float) -> np.ndarray:
        """Lower the highest ``share`` of the brain's values to one ceiling."""
        ceiling = np.float32(np.nanquantile(volume[self.brain.mask], 1 - share))
        return np.minimum(volume, ceiling)

    def rounding(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Round the values to multiples of ``strength``."""
        step = strength * self.spread
        return (step * np.rint(volume / step)).astype(np.float32)

    def thresholding(self, volume: np.ndarray, share: float) -> np.ndarray:
        """Set to zero the ``share`` of the brain's values that are smallest in magnitude."""
        magnitudes = np.abs(volume)
        threshold = np.nanquantile(magnitudes[self.brain.mask], share)
        return np.where(magnitudes < threshold, 0, volume)

    # Faults of the geometry

    def left_right_flip(self, volume: np.ndarray, _: float) -> np.ndarray:
        """Return a view that is mirrored along the left-right axis. The strength is ignored."""
        axis = int(np.abs(self.brain.affine[0, :3]).argmax())
        return np.flip(volume, axis)

    def misregistration(self, volume: np.ndarray, millimetres: float) -> np.ndarray:
        """Shift the volume in a random direction."""
        shift = millimetres * self._random_direction()
        return self.transform(volume, matrix=np.eye(3), shift=shift)

    def rotation(self, volume: np.ndarray, degrees: float) -> np.ndarray:
        """Turn the volume either way about a random axis of the grid, or a slab in its plane."""
        angle = np.radians(degrees) * self.rng.choice([-1, 1])
        axis = np.eye(3)[self._random_rotation_axis()]
        matrix = Rotation.from_rotvec(angle * axis).as_matrix()
        return self.transform(volume, matrix=matrix, shift=np.zeros(3))

    def zoom(self, volume: np.ndarray, share: float) -> np.ndarray:
        """Enlarge or shrink the volume, at random, by a factor of ``1 + share``."""
        factor = (1 + share) ** self.rng.choice([-1, 1])
        return self.transform(volume, matrix=factor * np.eye(3), shift=np.zeros(3))

    def warp(self, volume: np.ndarray, millimetres: float) -> np.ndarray:
        """Deform the volume smoothly, with no net shift.

        ``millimetres`` is the root mean square of the distances that the brain's voxels move.
        """
        mask = self.brain.mask
        displacements = np.array([self.brain.smooth_field(45, self.rng) for _ in range(3)])
        displacements -= displacements[:, mask].mean(axis=1)[:, None, None, None]
        displacements[~self._thick_axes()] = 0
        displacements *= millimetres / np.sqrt(np.sum(displacements**2, axis=0)[mask].mean())

        voxel_sizes = self.brain.voxel_sizes[:, None, None, None]
        coordinates = np.indices(volume.shape) + displacements / voxel_sizes
        moved = ndimage.map_coordinates(fill_background(volume), coordinates, mode="nearest")
        return np.where(_has_data(volume), moved, volume)

    # Lost signal

    def signal_loss(self, volume: np.ndarray, factor: float) -> np.ndarray:
        """Multiply the values in a random ball, of 25 mm radius, by ``factor``."""
        return np.where(self.ball(_SIGNAL_LOSS_RADIUS), factor * volume, volume)

    def slice_dropout(self, volume: np.ndarray, factor: float) -> np.ndarray:
        """Multiply one random slice by ``factor``."""
        return np.where(self._random_slice(), factor * volume, volume)

    def cut_field_of_view(self, volume: np.ndarray, share: float) -> np.ndarray:
        """Set to zero the fewest top slices that hold at least ``share`` of the brain."""
        mask = self.brain.mask
        cumulative_share = np.cumsum(mask.sum(axis=(0, 1))) / mask.sum()
        is_kept = cumulative_share <= 1 - share
        return volume * is_kept

    def missing_lobe(self, volume: np.ndarray, share: float) -> np.ndarray:
        """Set to zero the ``share`` of the brain that lies lowest and furthest back."""
        _, forwards, upwards = np.indices(volume.shape)
        distance = forwards / volume.shape[1] + upwards / volume.shape[2]
        return volume * (distance > np.quantile(distance[self.brain.mask], share))

    def over_smoothing(self, volume: np.ndarray, fwhm: float) -> np.ndarray:
        """Smooth the volume by a further ``fwhm`` mm."""
        sigmas = fwhm / FWHM_PER_SIGMA / self.brain.voxel_sizes
        smoothed = ndimage.gaussian_filter(fill_background(volume), sigmas)
        return np.where(_has_data(volume), smoothed, volume)

    # Added artefacts

    def noise(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Add white noise, with ``strength`` as its standard deviation."""
        return self.add(volume, strength * self.rng.standard_normal(volume.shape))

    def lesion(
        self, volume: np.ndarray, strength: float, ball: np.ndarray | None = None
    ) -> np.ndarray:
        """Raise the values in the mask ``ball``, which is a random ball by default."""
        if ball is None:
            ball = self.ball()
        return self.add(volume, strength * ball)

    def spikes(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Raise single random voxels, twenty of the brain's on average."""
        is_spike = self.rng.random(volume.shape) < _N_SPIKES / self.brain.mask.sum()
        return self.add(volume, strength * is_spike)

    def odd_slice(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Raise one random slice."""
        return self.add(volume, strength * self._random_slice())

    def stripes(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Raise every fourth slice along the third axis."""
        is_stripe = np.arange(volume.shape[2]) % 4 == 0
        return self.add(volume, strength * is_stripe)

    def ripple(self, volume: np.ndarray, strength: float) -> np.ndarray:
        """Add a plane wave in a random direction, with a wavelength of three to six voxels."""
        wave_vector = self._random_direction() / self.rng.uniform(3, 6)
        cycles = np.moveaxis(np.indices(volume.shape), 0, -1) @ wave_vector + self.rng.random()
        return self.add(volume, strength * np.sin(2 * np.pi * cycles))

    def ghost(self, volume: np.ndarray, share: float) -> np.ndarray:
        """Add ``share`` of a copy, half the field of view away along the grid's longest axis."""
        axis = int(np.argmax(volume.shape))
        copy = np.roll(np.nan_to_num(volume), volume.shape[axis] // 2, axis)
        return volume + np.float32(share) * copy * _has_data(volume)

    def shared_artefact(self, volumes: np.ndarray, strength: float) -> np.ndarray:
        """Add the same smooth pattern to a whole batch, of shape ``(n_maps, nx, ny, nz)``."""
        return self.add(volumes, strength * self.brain.smooth_field(20, self.rng))

    # The parts from which faults are built

    def add(self, volume: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the volume plus ``change``, in units of the spread, wherever it has data."""
        return (volume + self.spread * change * _has_data(volume)).astype(np.float32)

    def transform(self, volume: np.ndarray, matrix: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the volume resampled by an affine transform about the brain's centre.

        The result at ``x`` is the volume at ``matrix @ x - shift``, in mm along the grid's axes.
        So a matrix that enlarges makes the brain smaller.
        """
        voxel_sizes = self.brain.voxel_sizes
        centre = np.argwhere(self.brain.mask).mean(axis=0)
        voxel_matrix = matrix * voxel_sizes / voxel_sizes[:, None]
        offset = centre - voxel_matrix @ centre - shift / voxel_sizes

        filled = fill_background(volume)
        moved = ndimage.affine_transform(filled, voxel_matrix, offset, mode="nearest")
        return np.where(_has_data(volume), moved, volume)

    def ball(self, radius: float = 12) -> np.ndarray:
        """Return the mask of a ball of ``radius`` mm, around a random voxel inside the brain."""
        centre = self._random_inner_voxel()
        offsets = np.moveaxis(np.indices(self.brain.mask.shape), 0, -1) - centre
        return np.linalg.norm(offsets * self.brain.voxel_sizes, axis=-1) <= radius

    def _random_slice(self) -> np.ndarray:
        """Return the mask of one slice through the brain, across a random axis."""
        axis = self.rng.integers(3)
        voxel = self._random_inner_voxel()
        return np.indices(self.brain.mask.shape)[axis] == voxel[axis]

    def _random_inner_voxel(self) -> np.ndarray:
        """Return the three indices of a random voxel that is away from the brain's edge."""
        interior = ndimage.binary_erosion(self.brain.mask, iterations=_EDGE_MARGIN)
        return self.rng.choice(np.argwhere(interior))

    def _random_direction(self) -> np.ndarray:
        """Return a random unit vector. If the brain is a slab, the vector lies in its plane."""
        direction = self.rng.standard_normal(3) * self._thick_axes()
        return direction / np.linalg.norm(direction)

    def _random_rotation_axis(self) -> int:
        """Return a random axis of the grid, or the thin axis if the brain is a slab."""
        is_thick = self._thick_axes()
        if is_thick.all():
            return int(self.rng.integers(3))
        return int(is_thick.argmin())

    def _thick_axes(self) -> np.ndarray:
        """Return for each axis whether the brain spans over a quarter of its longest extent."""
        extents = np.ptp(np.argwhere(self.brain.mask), axis=0) * self.brain.voxel_sizes
        return extents > extents.max() / 4


def fill_background(volume: np.ndarray) -> np.ndarray:
    """Return a copy in which each background voxel has the value of the nearest voxel with data.

    Moving or smoothing that copy draws no zeros into the brain.
    """
    nearest = ndimage.distance_transform_edt(
        ~_has_data(volume), return_distances=False, return_indices=True
    )
    return volume[tuple(nearest)]


def _has_data(volume: np.ndarray) -> np.ndarray:
    return np.isfinite(volume) & (volume != 0)
