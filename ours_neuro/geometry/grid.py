"""The geometry of a masked volume: smoothing, a coarser grid, positions and the mirror image.

A map comes in two forms. As *values* it is a vector ``(n_features,)`` of the mask's voxels, in
Fortran order. As a *box* it is a 3D array that just holds the mask, with 0 outside the mask. A
box has the image's axes in reverse, which makes Fortran order NumPy's default one, so that
``box[grid.inside]`` gives the values. Every ``axis`` here is an axis of the box.

Widths follow the size of the brain, and are not fixed in mm, so that the same checks suit any
species and any resolution. Most are counted in *steps*; see ``Grid.step``.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ours_neuro.compute.matrix import bounding_box
from ours_neuro.geometry.boxes import Kernels, Smoother, separable_filter, with_neighbours

# The sigmas at which focal faults are looked for, as shares of the brain's size.
_FINE_SIGMA = 1 / 30  # about 4 mm in an adult human
_WIDE_SIGMA = 1 / 15  # about 8 mm
# The band-pass filter subtracts a Gaussian that is this many times as wide as the fine one.
_SURROUND_RATIO = 2.5
# In voxels. A narrower Gaussian would hardly smooth at all.
_MIN_SIGMA = 0.7
# In sigmas. A Gaussian is cut off here, where it has fallen to 0.03% of its peak.
_KERNEL_RADIUS = 4
# In sigmas, between a smoother's points. A smoothed map changes little over this distance.
_POINT_SPACING = 1.25
# The plane x = 0 counts as the midline if it passes within this share of the brain's size from
# the mask's middle: about 1 cm in an adult human. The value is a judgement.
_MAX_MIDLINE_OFFSET = 0.08
# About how many points the coarse grid has at most. The number is the same in two dimensions as
# in three, so a single slice keeps more of its detail than a volume does.
_COARSE_POINTS = 30**3
# In voxels. Along a shorter axis, too few voxels have both neighbours to take differences.
_MIN_THICKNESS = 5
# An axis is long if the mask spans more than this share of its longest extent along it.
_LONG_AXIS_SHARE = 1 / 3
# The least divisor of a local mean, which keeps it finite far from any known voxel.
_MIN_KNOWN_WEIGHT = 1e-3
# A coarse voxel has data only if more than this share of it is known. The value is a judgement.
_MIN_KNOWN_SHARE = 0.3


class CentralDifference(NamedTuple):
    """What gives a map's slope per mm along one axis: ``(map[after] - map[before]) * factor``.

    Each array is ``(n_features,)``. At the edge of the mask, both neighbours are the feature
    itself and the factor is 0.
    """

    before: np.ndarray
    after: np.ndarray
    factor: np.ndarray


class Pooled(NamedTuple):
    """A map on the coarse grid."""

    box: np.ndarray  # 0 where the map has no data
    known: np.ndarray | None  # a box that is 1 where it has data; None for the whole mask


@dataclass(frozen=True)
class Grid:
    """A voxel grid with a mask. Whatever is derived from them is computed once, on demand.

    Attributes
    ----------
    mask : ndarray of bool
        The voxels that are features, in the image's shape and order of axes.
    affine : ndarray of shape (4, 4)
        The image's map from voxel indices to world coordinates in mm.
    """

    mask: np.ndarray
    affine: np.ndarray
    # The caches of `blur` and `local_mean`, by width and spacing.
    _blur_kernels: dict[tuple[float, int], Kernels] = field(default_factory=dict)
    _blurred_masks: dict[tuple[float, int], np.ndarray] = field(default_factory=dict)

    # The box and its sizes

    @cached_property
    def _bounds(self) -> tuple[slice, ...]:
        """Return the part of the transposed image that the box covers, as one slice per axis."""
        return bounding_box(self.mask.T)

    @cached_property
    def inside(self) -> np.ndarray:
        """Return the mask as a boolean box.

        It is contiguous and a boolean takes one byte, so its ``strides`` count voxels.
        """
        return np.ascontiguousarray(self.mask.T[self._bounds])

    @cached_property
    def ones(self) -> np.ndarray:
        """Return the mask as a float32 box of 0 and 1."""
        return self.inside.astype(np.float32)

    def box(self, values: np.ndarray) -> np.ndarray:
        """Return the values ``(n_features,)`` as a box of the same dtype, 0 outside the mask."""
        box = np.zeros(self.inside.shape, values.dtype)
        box[self.inside] = values
        return box

    @cached_property
    def _feature_at(self) -> np.ndarray:
        """Return a box that holds each voxel's feature index, and -1 outside the mask."""
        return self.box(np.arange(1, self.inside.sum() + 1, dtype=np.int32)) - 1

    @cached_property
    def voxel_sizes(self) -> np.ndarray:
        """Return a voxel's length in mm along each axis of the box."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)[::-1]

    @cached_property
    def axes(self) -> list[int]:
        """Return the axes along which the mask is thick enough to take differences."""
        return [axis for axis in range(3) if self.inside.shape[axis] >= _MIN_THICKNESS]

    @cached_property
    def extents(self) -> np.ndarray:
        """Return the box's length in mm along each axis."""
        return self.voxel_sizes * self.inside.shape

    @cached_property
    def long_axes(self) -> list[int]:
        """Return those of ``axes`` along which the mask is more than a thin slab."""
        is_long = self.extents > _LONG_AXIS_SHARE * self.extents[self.axes].max(initial=0)
        return [axis for axis in self.axes if is_long[axis]]

    @cached_property
    def brain_size(self) -> float:
        """Return the side in mm of a cube with the mask's volume; for a slice, of a square."""
        volume = self.inside.sum() * self.voxel_sizes[self.axes].prod()
        return float(volume ** (1 / max(1, len(self.axes))))

    @cached_property
    def step(self) -> float:
        """Return the size in mm of the finest detail that the coarse grid keeps.

        That is about 4 mm in an adult human, and never less than the median side of a voxel.
        """
        points_per_side = _COARSE_POINTS ** (1 / max(1, len(self.axes)))
        voxel_size = float(np.median(self.voxel_sizes[self.axes]))
        return max(self.brain_size / points_per_side, voxel_size)

    # Neighbouring voxels

    @cached_property
    def triples(self) -> dict[int, np.ndarray]:
        """Return for each axis a box, 1 where a voxel and its two neighbours are in the mask."""
        return {axis: with_neighbours(self.inside, [axis]).astype(np.float32) for axis in self.axes}

    @cached_property
    def interior(self) -> np.ndarray:
        """Return the mask's interior: a box, 1 where a voxel and all its neighbours are in it."""
        return with_neighbours(self.inside, self.axes).astype(np.float32)

    @cached_property
    def central_differences(self) -> dict[int, CentralDifference]:
        """Return for each axis what is needed to take a map's slope without making a box."""
        voxels = np.flatnonzero(self.inside)
        interior = self.interior[self.inside]

        differences = {}
        for axis in self.axes:
            stride = np.where(interior > 0, self.inside.strides[axis], 0)
            before, after = self._feature_at.take([voxels - stride, voxels + stride]).astype(
                np.intp
            )
            factor = interior / np.float32(2 * self.voxel_sizes[axis])
            differences[axis] = CentralDifference(before, after, factor)
        return differences

    # Smoothing

    def _gaussian_kernels(self, sigma: float, centres: list[np.ndarray]) -> Kernels:
        """Return a Gaussian filter with this sigma in mm.

        ``centres`` has, for each axis, the voxel coordinates at which the filter is evaluated.
        """
        kernels = []
        for length, voxel_size, axis_centres in zip(
            self.inside.shape, self.voxel_sizes, centres, strict=True
        ):
            sigma_in_voxels = max(sigma / voxel_size, _MIN_SIGMA)
            distances = np.abs(np.arange(length) - axis_centres[:, None]) / sigma_in_voxels
            gaussian = np.exp(-(np.minimum(distances, _KERNEL_RADIUS) ** 2) / 2)
            weights = np.where(distances < _KERNEL_RADIUS, gaussian, 0)

            # One divisor for all the centres, so that what lies beyond the box counts as zero.
            weights /= weights.sum(axis=1).max()
            kernels.append(weights.astype(np.float32))
        return tuple(kernels)

    def _gaussian_at_every_voxel(self, sigma: float) -> Kernels:
        centres = [np.arange(length) for length in self.inside.shape]
        return self._gaussian_kernels(sigma, centres)

    @cached_property
    def smoothers(self) -> list[Smoother]:
        """Return the fine, the surround and the wide smoother, which look for focal faults.

        The first two share their points, so their difference is a band-pass filter.
        """
        fine_sigma = _FINE_SIGMA * self.brain_size
        wide_sigma = _WIDE_SIGMA * self.brain_size
        return [
            self._smoother(fine_sigma, spacing=_POINT_SPACING * fine_sigma),
            self._smoother(_SURROUND_RATIO * fine_sigma, spacing=_POINT_SPACING * fine_sigma),
            self._smoother(wide_sigma, spacing=_POINT_SPACING * wide_sigma),
        ]

    def _smoother(self, sigma: float, spacing: float) -> Smoother:
        """Return a Gaussian smoother whose points lie about ``spacing`` apart. Both are in mm."""
        centres = []
        for length, voxel_size in zip(self.inside.shape, self.voxel_sizes, strict=True):
            n_points = min(length, int(length * voxel_size / spacing) + 2)
            centres.append(np.linspace(0, length - 1, n_points))

        nearest_voxels = [np.rint(axis_centres).astype(int) for axis_centres in centres]
        features = self._feature_at[np.ix_(*nearest_voxels)].ravel()
        points = np.flatnonzero(features >= 0)
        return Smoother(self._gaussian_kernels(sigma, centres), points, features[points])

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """Return the values ``(n_features,)`` after smoothing with the fine sigma."""
        return separable_filter(self.box(values), self._fine_kernels)[self.inside]

    @cached_property
    def _fine_kernels(self) -> Kernels:
        return self._gaussian_at_every_voxel(_FINE_SIGMA * self.brain_size)

    def smooth_squares(self, values: np.ndarray) -> np.ndarray:
        """Return the squares of ``smooth(values)``, on a 3D lattice of points a sigma apart.

        The lattice is small, so it is cheap to sum over many rows. ``from_lattice`` turns the
        sum back into values.
        """
        to_lattice, _ = self._lattice_kernels
        return separable_filter(self.box(values), to_lattice) ** 2

    def from_lattice(self, box: np.ndarray) -> np.ndarray:
        """Interpolate linearly from the lattice of ``smooth_squares`` to ``(n_features,)``."""
        _, kernels = self._lattice_kernels
        return separable_filter(box.astype(np.float32), kernels)[self.inside]

    @cached_property
    def _lattice_kernels(self) -> tuple[Kernels, Kernels]:
        """Return the filter that smooths a box onto the lattice, and the one that leads back."""
        sigma = _FINE_SIGMA * self.brain_size
        centres = []
        interpolators = []
        for length, voxel_size in zip(self.inside.shape, self.voxel_sizes, strict=True):
            # The sigma in whole voxels, rounded down unless it is close to the next one.
            spacing = max(1, int(sigma / voxel_size + 0.25))
            axis_centres = np.arange(0, length + spacing - 1, spacing)
            centres.append(axis_centres)

            distances = np.abs(np.arange(length)[:, None] - axis_centres) / spacing
            interpolators.append(np.maximum(1 - distances, 0).astype(np.float32))
        return self._gaussian_kernels(sigma, centres), tuple(interpolators)

    def blur(self, box: np.ndarray, width: float, spacing: int = 1) -> np.ndarray:
        """Return the box after a Gaussian filter whose sigma is ``width`` steps.

        Only every ``spacing``-th voxel along each axis is computed and returned. Whatever lies
        beyond the box counts as zero.
        """
        key = (width, spacing)
        if key not in self._blur_kernels:
            kernels = self._gaussian_at_every_voxel(width * self.step)
            self._blur_kernels[key] = tuple(kernel[::spacing].copy() for kernel in kernels)
        return separable_filter(box, self._blur_kernels[key])

    def local_mean(
        self, box: np.ndarray, known: np.ndarray | None, width: float, spacing: int = 1
    ) -> np.ndarray:
        """Return a box of Gaussian-weighted means over the known voxels only.

        Unlike ``blur``, this does not fade at the edge of the data. ``known`` is a box of 0 and
        1, or None for the whole mask, and ``box`` must be 0 at every other voxel. ``width`` and
        ``spacing`` are those of ``blur``.
        """
        if known is None or np.array_equal(known, self.inside):
            known_weights = self._blurred_mask(width, spacing)
        else:
            known_weights = np.maximum(self.blur(known, width, spacing), _MIN_KNOWN_WEIGHT)
        return self.blur(box, width, spacing) / known_weights

    def _blurred_mask(self, width: float, spacing: int) -> np.ndarray:
        """Return the divisors of ``local_mean`` for a map without missing values."""
        key = (width, spacing)
        if key not in self._blurred_masks:
            blurred = self.blur(self.ones, width, spacing)
            self._blurred_masks[key] = np.maximum(blurred, _MIN_KNOWN_WEIGHT)
        return self._blurred_masks[key]

    # The coarse grid

    @cached_property
    def coarse(self) -> "Coarse":
        """Return the grid with about one voxel per step, and the means to bring maps onto it."""
        # Each axis shrinks by a whole factor, but stays thick enough to take differences.
        factors = np.maximum(np.rint(self.step / self.voxel_sizes), 1)
        max_factors = np.maximum(np.array(self.inside.shape) // _MIN_THICKNESS, 1)
        factors = np.minimum(factors, max_factors)

        kernels = []
        origin = []
        for axis, (length, factor) in enumerate(zip(self.inside.shape, factors, strict=True)):
            # With a coarse voxel on the midline, the mirror image falls on coarse voxels too.
            start = self._midline % factor if axis == self.left_right_axis and factor > 1 else 0
            centres = np.arange(start, length, factor)
            triangle = np.maximum(1 - np.abs(np.arange(length) - centres[:, None]) / factor, 0)
            kernels.append((triangle / factor).astype(np.float32))
            origin.append(start + self._bounds[axis].start)

        mask_shares = separable_filter(self.ones, tuple(kernels))
        coarse_mask = (mask_shares >= mask_shares.max() / 2).T
        coarse_to_fine = np.diag([*factors[::-1], 1.0])
        coarse_to_fine[:3, 3] = origin[::-1]
        grid = Grid(coarse_mask, self.affine @ coarse_to_fine)

        # The coarse grid has a box of its own, to which the kernels and the shares are cut.
        cut_kernels: Kernels = ()
        if factors.max() > 1:
            cut_kernels = tuple(
                kernel[bounds] for kernel, bounds in zip(kernels, grid._bounds, strict=True)
            )
        return Coarse(grid, cut_kernels, mask_shares[grid._bounds])

    @cached_property
    def coarse_middle(self) -> np.ndarray:
        """Return the middle of the coarse grid, in the coordinates of this grid's ``positions``."""
        coarse = self.coarse.grid
        coarse_voxel = coarse.middle + [bounds.start for bounds in coarse._bounds]

        # The affines take the axes in the image's order, which is the reverse of the box's.
        coarse_to_fine = np.linalg.solve(self.affine, coarse.affine)
        fine_voxel = (coarse_to_fine @ [*coarse_voxel[::-1], 1])[2::-1]
        in_box = fine_voxel - [bounds.start for bounds in self._bounds]
        return (in_box - self.middle) * self.voxel_sizes

    def feature_at_coarse_point(self, point: int, spacing: int = 1) -> int:
        """Return the feature of this grid that lies nearest to a point of the coarse grid.

        ``point`` counts the coarse voxels in the mask, among every ``spacing``-th along each axis.
        """
        coarse = self.coarse.grid
        voxel = spacing * np.argwhere(coarse.inside[::spacing, ::spacing, ::spacing])[point]
        position = (voxel - coarse.middle) * coarse.voxel_sizes + self.coarse_middle
        return self._nearest_feature(position)

    # Where the features lie

    @cached_property
    def slice_numbers(self) -> np.ndarray:
        """Return each feature's index along each axis of the box, as ``(3, n_features)``."""
        return np.array(np.nonzero(self.inside), np.int16)

    @cached_property
    def middle(self) -> np.ndarray:
        """Return the mask's centre of mass, in voxels of the box."""
        return self.slice_numbers.mean(axis=1)

    @cached_property
    def positions(self) -> np.ndarray:
        """Return each feature's position ``(3, n_features)``, in mm from the mask's middle.

        The coordinates run along the axes of the box, and are not world coordinates.
        """
        offsets = self.slice_numbers - self.middle[:, None]
        return (offsets * self.voxel_sizes[:, None]).astype(np.float32)

    def in_voxels(self, positions: np.ndarray) -> np.ndarray:
        """Convert positions ``(3, n)`` in mm from the mask's middle to coordinates in the box."""
        voxel_sizes = self.voxel_sizes.astype(np.float32)[:, None]
        return positions / voxel_sizes + self.middle.astype(np.float32)[:, None]

    def contains(self, positions: np.ndarray) -> np.ndarray:
        """Return whether the voxel nearest to each of the positions ``(3, n)`` is in the mask."""
        voxels = np.rint(self.in_voxels(positions)).astype(int)
        clipped = voxels.clip(0, np.array(self.inside.shape)[:, None] - 1)
        return self.inside[tuple(clipped)] & (clipped == voxels).all(axis=0)

    def _nearest_feature(self, position: np.ndarray) -> int:
        """Return the feature nearest to a point ``(3,)`` in the coordinates of ``positions``."""
        squared_distances = np.sum(
            (self.positions - position.astype(np.float32)[:, None]) ** 2, axis=0
        )
        return int(squared_distances.argmin())

    def feature_in_slice(self, axis: int, number: int) -> int:
        """Return the feature nearest to the middle of the slice with this number on the axis."""
        features = np.flatnonzero(self.slice_numbers[axis] == number)
        if len(features):
            return self._nearest_feature(self.positions[:, features].mean(axis=1))

        # The slice misses the mask, so take the point at which the axis pierces it.
        return self._nearest_feature(np.eye(3)[axis] * (number - self.middle) * self.voxel_sizes)

    # The mirror image

    @cached_property
    def left_right_axis(self) -> int:
        """Return the axis of the box that runs most nearly from side to side."""
        return 2 - int(np.argmax(np.abs(self.affine[0, :3])))

    @cached_property
    def _midline(self) -> float:
        """Return the midline's coordinate along the left-right axis, to the nearest half voxel.

        In a standard space that is the plane x = 0. If that plane is far from the mask's middle,
        the image is taken to be in no standard space, and the mask's middle stands in.
        """
        axis = self.left_right_axis
        zero_plane = -self.affine[0, 3] / self.affine[0, 2 - axis] - self._bounds[axis].start
        offset = abs(zero_plane - self.middle[axis]) * self.voxel_sizes[axis]
        in_standard_space = offset <= _MAX_MIDLINE_OFFSET * self.brain_size
        midline = zero_plane if in_standard_space else self.middle[axis]
        return round(2 * midline) / 2

    @cached_property
    def mirror(self) -> np.ndarray:
        """Return the indices that swap left and right: ``values[mirror]`` is the mirror image."""
        # A feature whose partner is not in the mask is its own partner.
        axis = self.left_right_axis
        length = self.inside.shape[axis]
        opposite_slices = round(2 * self._midline) - np.arange(length)
        partners = np.take(self._feature_at, opposite_slices, axis=axis, mode="clip")[self.inside]

        is_beyond_box = (opposite_slices < 0) | (opposite_slices >= length)
        has_no_partner = (partners < 0) | is_beyond_box[self.slice_numbers[axis]]
        return np.where(has_no_partner, np.arange(len(partners)), partners)

    # Orientation

    @cached_property
    def _orientation(self) -> np.ndarray:
        """Return, for each axis of the image, its nearest world axis and its direction."""
        from nibabel.orientations import io_orientation

        return io_orientation(self.affine)

    def upright(self, box: np.ndarray) -> np.ndarray:
        """Return the box as it would be if the images had been stored in RAS orientation."""
        from nibabel.orientations import apply_orientation

        return apply_orientation(box.T, self._orientation).T

    def world_axis(self, axis: int) -> int:
        """Return the world axis nearest to an axis of the box: 0 for x, 1 for y and 2 for z."""
        return int(self._orientation[2 - axis, 0])

    def world_direction(self, axis: int) -> int:
        """Return 1 if an axis of the box runs to the right, the front or the top, and else -1."""
        return int(self._orientation[2 - axis, 1])

    def slice_name(self, axis: int) -> str:
        """Return the anatomical name of the slices that are stacked along an axis of the box."""
        return ("sagittal", "coronal", "axial")[self.world_axis(axis)]

    def axis_name(self, axis: int) -> str:
        """Return the anatomical direction of an axis of the box."""
        return ("left-right", "front-back", "vertical")[self.world_axis(axis)]


@dataclass(frozen=True)
class Coarse:
    """A coarser grid, with the filter that averages a fine grid's boxes onto it.

    Attributes
    ----------
    grid : Grid
        The coarse grid.
    kernels : tuple of ndarray
        The filter from the fine box to the coarse one. It is empty if the fine grid is already
        coarse enough, and the two boxes are then the same.
    mask_shares : ndarray
        A coarse box: the share of each voxel that lies in the fine mask.
    """

    grid: Grid
    kernels: Kernels
    mask_shares: np.ndarray

    def pool(self, box: np.ndarray, known: np.ndarray | None) -> Pooled:
        """Average a fine box over the known part of each coarse voxel.

        ``known`` is a fine box of 0 and 1, or None for the whole mask. ``box`` must be 0 at
        every other voxel.
        """
        if not self.kernels:
            return Pooled(box, known)

        if known is None:
            coarse_known, divisors = self._coverage_of_mask
        else:
            coarse_known, divisors = self._coverage(separable_filter(known, self.kernels))
        return Pooled(separable_filter(box, self.kernels) / divisors, coarse_known)

    @cached_property
    def _coverage_of_mask(self) -> tuple[np.ndarray | None, np.ndarray]:
        return self._coverage(self.mask_shares)

    def _coverage(self, known_shares: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Return which coarse voxels have data, as ``Pooled.known``, and their means' divisors.

        A voxel without data is divided by infinity, which makes it 0.
        """
        has_data = self.grid.inside & (known_shares > _MIN_KNOWN_SHARE)
        divisors = np.where(has_data, known_shares, np.inf)
        if np.array_equal(has_data, self.grid.inside):
            return None, divisors
        return has_data.astype(np.float32), divisors
