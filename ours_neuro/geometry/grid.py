"""Filters on a masked volume: smoothing, differences, the mirror image and a coarser grid."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ours_neuro.compute.matrix import bounding_box

# Smoothing widths as shares of the brain's size, about 4 and 8 mm in an adult human.
_SIGMAS = (1 / 30, 1 / 15)
_LEAST_SIGMA = 0.7  # voxels
_SPACING = 1.25  # sigmas between the points at which a smoothed map is kept
_MIDLINE_WITHIN = 0.08
_COARSE_POINTS = 30**3  # so a single slice keeps more of its detail than a volume does


@dataclass(frozen=True)
class Smoother:
    """A separable Gaussian filter, kept at a coarse set of points."""

    kernels: tuple[np.ndarray, ...]
    points: np.ndarray  # flat indices of the points inside the mask
    features: np.ndarray  # the feature at each of those points

    def __call__(self, box: np.ndarray) -> np.ndarray:
        return _filter(box, self.kernels).ravel()[self.points]


@dataclass(frozen=True)
class Grid:
    """Features are the mask's voxels in Fortran order. A *box* is a map in the mask's bounding
    box with its axes reversed, which makes that order NumPy's own."""

    mask: np.ndarray
    affine: np.ndarray
    _blurs: dict[tuple, tuple[np.ndarray, ...]] = field(default_factory=dict)
    _shares: dict[tuple, np.ndarray] = field(default_factory=dict)  # the mask, so blurred

    @cached_property
    def _bounds(self) -> tuple[slice, ...]:
        return bounding_box(self.mask.T)

    @cached_property
    def inside(self) -> np.ndarray:
        return np.ascontiguousarray(self.mask.T[self._bounds])

    @cached_property
    def voxel_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)[::-1]

    @cached_property
    def axes(self) -> list[int]:
        """The axes along which the mask is thick enough to take differences."""
        return [axis for axis in range(3) if self.inside.shape[axis] >= 5]

    @cached_property
    def brain_size(self) -> float:
        volume = self.inside.sum() * self.voxel_sizes[self.axes].prod()
        return float(volume ** (1 / max(1, len(self.axes))))

    @cached_property
    def triples(self) -> dict[int, np.ndarray]:
        """Per axis, a box that is 1 where a voxel and both its neighbours are in the mask."""
        return {axis: with_neighbours(self.inside, [axis]).astype(np.float32) for axis in self.axes}

    def box(self, values: np.ndarray) -> np.ndarray:
        box = np.zeros(self.inside.shape, values.dtype)
        box[self.inside] = values
        return box

    @cached_property
    def _feature_at(self) -> np.ndarray:
        """Each voxel's feature number; -1 outside the mask."""
        return self.box(np.arange(1, self.inside.sum() + 1, dtype=np.int32)) - 1

    @cached_property
    def smoothers(self) -> list[Smoother]:
        """A band-pass pair at the finest points, then the coarser scale."""
        fine, coarse = (share * self.brain_size for share in _SIGMAS)
        pairs = (fine, fine), (2.5 * fine, fine), (coarse, coarse)
        return [self._smoother(sigma, _SPACING * step) for sigma, step in pairs]

    def _smoother(self, sigma: float, spacing: float) -> Smoother:
        centres = [
            np.linspace(0, length - 1, min(length, int(length * size / spacing) + 2))
            for length, size in zip(self.inside.shape, self.voxel_sizes, strict=True)
        ]
        features = self._feature_at[np.ix_(*(np.rint(at).astype(int) for at in centres))].ravel()
        points = np.flatnonzero(features >= 0)
        return Smoother(self._kernels(sigma, centres), points, features[points])

    def _kernels(self, sigma: float, centres: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        kernels = []
        for length, size, at in zip(self.inside.shape, self.voxel_sizes, centres, strict=True):
            distances = np.abs(np.arange(length) - at[:, None]) / max(sigma / size, _LEAST_SIGMA)
            weights = np.exp(-(np.minimum(distances, 4) ** 2) / 2) * (distances < 4)
            weights /= weights.sum(axis=1).max()  # beyond the box lie zeros
            kernels.append(weights.astype(np.float32))
        return tuple(kernels)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """The finest smoothing, at every feature."""
        return _filter(self.box(values), self._full_kernels)[self.inside]

    def smooth_squares(self, values: np.ndarray) -> np.ndarray:
        """The squares of ``smooth``, at a point for each sigma. See ``between_points``."""
        return _filter(self.box(values), self._thinned_kernels[0]) ** 2

    def between_points(self, box: np.ndarray) -> np.ndarray:
        """At every feature, by linear interpolation."""
        return _filter(box.astype(np.float32), self._thinned_kernels[1])[self.inside]

    @cached_property
    def _thinned_kernels(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        sigma, centres, tents = _SIGMAS[0] * self.brain_size, [], []
        for length, size in zip(self.inside.shape, self.voxel_sizes, strict=True):
            step = max(1, int(sigma / size + 0.25))
            centres.append(np.arange(0, length + step - 1, step))
            distances = np.abs(np.arange(length)[:, None] - centres[-1]) / step
            tents.append(np.maximum(1 - distances, 0).astype(np.float32))
        return self._kernels(sigma, centres), tuple(tents)

    @cached_property
    def _full_kernels(self) -> tuple[np.ndarray, ...]:
        centres = [np.arange(length) for length in self.inside.shape]
        return self._kernels(_SIGMAS[0] * self.brain_size, centres)

    def blur(self, box: np.ndarray, width: float, spacing: int = 1) -> np.ndarray:
        """A Gaussian filter whose sigma is ``width`` steps, at voxels ``spacing`` apart.

        Beyond the box lie zeros.
        """
        if (width, spacing) not in self._blurs:
            centres = [np.arange(length) for length in self.inside.shape]
            kernels = self._kernels(width * self.step, centres)
            self._blurs[width, spacing] = tuple(each[::spacing].copy() for each in kernels)
        return _filter(box, self._blurs[width, spacing])

    def local_mean(
        self, box: np.ndarray, known: np.ndarray | None, width: float, spacing: int = 1
    ) -> np.ndarray:
        """The same over the ``known`` voxels only, where the box must be 0 elsewhere.

        None stands for the whole mask.
        """
        if known is not None and not np.array_equal(known, self.inside):
            shares = np.maximum(self.blur(known, width, spacing), 1e-3)
        elif (shares := self._shares.get((width, spacing))) is None:
            shares = np.maximum(self.blur(self.ones, width, spacing), 1e-3)
            self._shares[width, spacing] = shares
        return self.blur(box, width, spacing) / shares

    @cached_property
    def ones(self) -> np.ndarray:
        """``inside`` as numbers."""
        return self.inside.astype(np.float32)

    @cached_property
    def step(self) -> float:
        """The size of the finest detail that the coarse views see: 4 mm in an adult human."""
        across = _COARSE_POINTS ** (1 / max(1, len(self.axes)))
        return max(self.brain_size / across, float(np.median(self.voxel_sizes[self.axes])))

    @cached_property
    def coarse(self) -> "Coarse":
        """About one voxel per step, laid out evenly about the midline."""
        kernels, origin = [], []
        factors = np.maximum(np.rint(self.step / self.voxel_sizes), 1)
        factors = np.minimum(factors, np.maximum(np.array(self.inside.shape) // 5, 1))
        for axis, (length, factor) in enumerate(zip(self.inside.shape, factors, strict=True)):
            first = self._midline % factor if axis == self.across and factor > 1 else 0
            centres = np.arange(first, length, factor)
            tent = np.maximum(1 - np.abs(np.arange(length) - centres[:, None]) / factor, 0)
            kernels.append((tent / factor).astype(np.float32))
            origin.append(first + self._bounds[axis].start)
        inside = _filter(self.ones, tuple(kernels))
        to_fine = np.diag([*factors[::-1], 1.0])
        to_fine[:3, 3] = origin[::-1]
        grid = Grid((inside >= inside.max() / 2).T, self.affine @ to_fine)
        kept = tuple(k[at] for k, at in zip(kernels, grid._bounds, strict=True))
        return Coarse(grid, kept if factors.max() > 1 else (), inside[grid._bounds])

    @cached_property
    def coarse_middle(self) -> np.ndarray:
        """The middle of the coarse grid, as one of this grid's ``positions``."""
        coarse = self.coarse.grid
        voxel = coarse.middle + [each.start for each in coarse._bounds]
        fine = (np.linalg.solve(self.affine, coarse.affine) @ [*voxel[::-1], 1])[2::-1]
        return (fine - [each.start for each in self._bounds] - self.middle) * self.voxel_sizes

    def nearest(self, place: np.ndarray) -> int:
        """The feature nearest to one place, given as ``positions`` are."""
        return int(
            np.sum((self.positions - place.astype(np.float32)[:, None]) ** 2, axis=0).argmin()
        )

    def from_coarse(self, point: int, spacing: int = 1) -> int:
        """The feature at one of the coarse grid's points, of those that lie so far apart."""
        coarse = self.coarse.grid
        voxel = spacing * np.argwhere(coarse.inside[::spacing, ::spacing, ::spacing])[point]
        return self.nearest((voxel - coarse.middle) * coarse.voxel_sizes + self.coarse_middle)

    def in_slice(self, axis: int, number: int) -> int:
        """The feature in the middle of that slice."""
        within = np.flatnonzero(self.slice_numbers[axis] == number)
        if not len(within):
            return self.nearest(np.eye(3)[axis] * (number - self.middle) * self.voxel_sizes)
        return self.nearest(self.positions[:, within].mean(axis=1))

    @cached_property
    def slice_numbers(self) -> np.ndarray:
        """(3, features): each one's slice along each axis of the box."""
        return np.array(np.nonzero(self.inside), np.int16)

    @cached_property
    def core(self) -> np.ndarray:
        """A box that is 1 where a voxel and its neighbours are in the mask."""
        return with_neighbours(self.inside, self.axes).astype(np.float32)

    @cached_property
    def differences(self) -> dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Per axis: the features before and after each, and the factor for a slope."""
        places, core = np.flatnonzero(self.inside), self.core[self.inside]
        found = {}
        for axis in self.axes:
            step = self.inside.strides[axis] * (core > 0)
            before, after = self._feature_at.take([places - step, places + step]).astype(np.intp)
            found[axis] = before, after, core / np.float32(2 * self.voxel_sizes[axis])
        return found

    @cached_property
    def positions(self) -> np.ndarray:
        """Each feature's place along the box's axes, in mm from the middle of the mask."""
        places = self.slice_numbers - self.middle[:, None]
        return (places * self.voxel_sizes[:, None]).astype(np.float32)

    @cached_property
    def middle(self) -> np.ndarray:
        return self.slice_numbers.mean(axis=1)

    @cached_property
    def across(self) -> int:
        """The axis that runs from left to right."""
        return 2 - int(np.argmax(np.abs(self.affine[0, :3])))

    @cached_property
    def _midline(self) -> float:
        axis = self.across
        midline = -self.affine[0, 3] / self.affine[0, 2 - axis] - self._bounds[axis].start
        offset = abs(midline - self.middle[axis]) * self.voxel_sizes[axis]
        in_standard_space = offset <= _MIDLINE_WITHIN * self.brain_size
        return round(2 * (midline if in_standard_space else self.middle[axis])) / 2

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each feature, the one across the midline; itself where that is outside the mask."""
        return self._mirror_about(self._midline)

    def mirrors(self) -> list[np.ndarray]:
        """Also that of a flipped array, where the grid's middle is not the midline."""
        middle = (self.mask.T.shape[self.across] - 1) / 2 - self._bounds[self.across].start
        return [self._mirror_about(each) for each in dict.fromkeys([self._midline, middle])]

    def _mirror_about(self, midline: float) -> np.ndarray:
        axis = self.across
        positions = self.slice_numbers[axis]
        across = round(2 * midline) - np.arange(self.inside.shape[axis])
        partners = np.take(self._feature_at, across, axis=axis, mode="clip")[self.inside]
        beyond = (across < 0) | (across >= len(across))
        return np.where((partners < 0) | beyond[positions], np.arange(len(partners)), partners)

    def upright(self, box: np.ndarray) -> np.ndarray:
        """The box as it would be had the files been stored from left, back and bottom."""
        from nibabel.orientations import apply_orientation

        return apply_orientation(box.T, self._orientation).T

    @cached_property
    def _orientation(self) -> np.ndarray:
        from nibabel.orientations import io_orientation

        return io_orientation(self.affine)

    def slice_name(self, axis: int) -> str:
        return ("sagittal", "coronal", "axial")[self.world_axis(axis)]

    def axis_name(self, axis: int) -> str:
        return ("left-right", "front-back", "vertical")[self.world_axis(axis)]

    def world_axis(self, axis: int) -> int:
        return int(self._orientation[2 - axis, 0])


@dataclass(frozen=True)
class Coarse:
    grid: Grid
    kernels: tuple[np.ndarray, ...]  # none if the fine grid is coarse enough
    shares: np.ndarray  # of each voxel, how much lies in the fine mask

    def pool(
        self, box: np.ndarray, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The mean of a fine box over its ``known`` voxels, and where enough are known.

        None stands for the whole mask.
        """
        if not self.kernels:
            return box, known
        enough, divisors = (
            self._whole if known is None else self._divisors(_filter(known, self.kernels))
        )
        return _filter(box, self.kernels) / divisors, enough

    @cached_property
    def _whole(self) -> tuple[np.ndarray | None, np.ndarray]:
        return self._divisors(self.shares)

    def _divisors(self, shares: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        enough = self.grid.inside & (shares > 0.3)
        is_whole = np.array_equal(enough, self.grid.inside)
        return None if is_whole else enough.astype(np.float32), np.where(enough, shares, np.inf)


def with_neighbours(known: np.ndarray, axes: list[int]) -> np.ndarray:
    """True where a voxel and its neighbours along the axes are all known."""
    whole = known.copy()
    for axis in axes:
        before, _, after = neighbours(known, axis)
        neighbours(whole, axis)[1][...] &= before & after
        whole[(slice(None),) * axis + ([0, -1],)] = False
    return whole


def neighbours(box: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    """Three views: each inner voxel's neighbour before, itself, and its neighbour after."""
    lead = (slice(None),) * axis
    return box[(*lead, slice(-2))], box[(*lead, slice(1, -1))], box[(*lead, slice(2, None))]


def slice_sums(box: np.ndarray, axis: int) -> np.ndarray:
    """Of each slice across that axis. Products with ones are much faster than NumPy's sums."""
    first, second, third = (np.ones(length, box.dtype) for length in box.shape)
    if axis == 0:
        return box.reshape(len(box), -1) @ np.outer(second, third).ravel()
    plane = (first @ box.reshape(len(box), -1)).reshape(box.shape[1:])
    return plane @ third if axis == 1 else second @ plane


def _filter(box: np.ndarray, kernels: tuple[np.ndarray, ...]) -> np.ndarray:
    """Three small matrix products are several times faster than a convolution."""
    first, second, third = kernels
    box = (first @ box.reshape(len(box), -1)).reshape(-1, *box.shape[1:])
    box = second @ box
    return (box.reshape(-1, box.shape[2]) @ third.T).reshape(*box.shape[:2], -1)
