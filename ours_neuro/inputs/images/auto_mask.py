"""Choose a cohort's mask from its maps, and decide whether zero is a value in them.

Dense maps are masked to where most of them have data. Sparse maps, such as lesions, are masked to
where any has data, and their zeros are values. Volumes that were never masked have data everywhere,
including the noise in the air around the head. That is recognised by a rim that is much fainter
than the head, and is cut away by a threshold.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.compute.matrix import bounding_box
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats.base import Space
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout

# All of these values are judgements.
# Maps are sparse if less than this share of a typical one lies where most maps have data.
_MIN_DENSE_OVERLAP = 0.7
# The maps fill their grid if they cover more than this share of it.
_MIN_FULL_GRID_SHARE = 0.9
# An axis has no rim unless the data spans over this share of the grid's longest axis. The faces of
# a thin slab cut through the head.
_MIN_RIM_EXTENT = 0.25
# The head's amplitude is this quantile of the amplitudes of all the covered voxels.
_HEAD_QUANTILE = 0.9
# A rim is air if its median amplitude is below this share of the head's.
_MAX_AIR_SHARE = 0.2
# A rim is uniform, as pure noise is, if this quantile of its amplitudes is near their median.
_UNIFORM_RIM_QUANTILE = 0.95
# "Near" means within this factor. The threshold is then also at least so far above the median.
_UNIFORM_RIM_FACTOR = 1.5
# A uniform rim is air even up to this share of the head's amplitude.
_MAX_UNIFORM_AIR_SHARE = 0.45
# The threshold between air and head is this many times the rim's median amplitude.
_THRESHOLD_OVER_RIM = 2.5
# That threshold is raised to at least this share of the head's amplitude.
_MIN_THRESHOLD_SHARE = 0.05
# It is also lowered to at most this share, so that it does not cut into dim tissue.
_MAX_THRESHOLD_SHARE = 0.2
# What remains is a head only if it is over this share of the covered voxels.
_MIN_HEAD_SHARE = 0.15


@dataclass(frozen=True)
class Tally:
    """Running sums over the maps at each location. Each array is ``(n_locations,)``.

    Every map is first scaled to a mean absolute value of 1, so that no bright one dominates.

    Attributes
    ----------
    counts
        How many maps have data there.
    sums, squares
        The sum of their scaled values, and of the squares of those.
    """

    counts: np.ndarray
    sums: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, n_locations: int) -> "Tally":
        """Return the tally of no maps."""
        return cls(
            counts=np.zeros(n_locations, np.int32),
            sums=np.zeros(n_locations, np.float32),
            squares=np.zeros(n_locations, np.float32),
        )

    def add(self, locations: np.ndarray, values: np.ndarray) -> None:
        """Add one map, given as the locations at which it has data and its values there."""
        mean_size = np.abs(values).sum(dtype=float) / max(len(values), 1)
        scale = np.float32(mean_size if mean_size else 1)
        scaled = values / scale
        np.add.at(self.counts, locations, np.int32(1))
        np.add.at(self.sums, locations, scaled)
        np.add.at(self.squares, locations, np.square(scaled, out=scaled))

    def join(self, other: "Tally") -> "Tally":
        """Return the sum of two tallies. It overwrites this tally's arrays if they are writable."""
        # Arrays that came from a cluster's worker may be read-only, and are then copied.
        joined = Tally(
            counts=np.require(self.counts, requirements="W"),
            sums=np.require(self.sums, requirements="W"),
            squares=np.require(self.squares, requirements="W"),
        )
        # The other tally's data may cover only a small part of the grid.
        locations = np.flatnonzero(other.counts)
        joined.counts[locations] += other.counts[locations]
        joined.sums[locations] += other.sums[locations]
        joined.squares[locations] += other.squares[locations]
        return joined


def choose_layout(
    space: Space, mask: np.ndarray | None, tally: Tally, sizes: np.ndarray, is_binary: np.ndarray
) -> Layout:
    """Return the cohort's layout, with the user's ``mask`` or else with one that suits the maps.

    ``sizes`` says at how many locations each map has data, and ``is_binary`` whether it has just
    one value there. Both are ``(n_maps,)``.

    The maps are sparse if most are binary, or if a typical one lies largely outside what the
    majority covers, as lesions and thresholded maps do. Zero is data in sparse maps and in edges.
    """
    n_maps = len(sizes)
    in_majority = tally.counts > n_maps / 2
    mean_overlap = tally.counts[in_majority].sum() / n_maps
    is_sparse = bool(is_binary.mean() > 0.5 or mean_overlap < _MIN_DENSE_OVERLAP * np.median(sizes))

    if mask is None:
        mask = tally.counts > 0 if is_sparse else in_majority
        if not is_sparse and isinstance(space, VolumeSpace) and mask.any():
            mask = _without_air(space, mask, tally)
    if not tally.counts[mask].any():
        raise DataError(
            "The mask is empty: no voxel has data in most of the maps. Check that the maps are not "
            "blank, and that any --mask lies on the brain."
        )
    return Layout(space, mask, zero_is_data=is_sparse or isinstance(space, EdgeSpace))


def _without_air(space: VolumeSpace, covered: np.ndarray, tally: Tally) -> np.ndarray:
    """Return the flat mask ``covered`` without any faint surrounding.

    That is the air about a head, or the tails of a smoothed map. A voxel's amplitude is the root
    mean square, over the maps, of its distance from the value that air has.
    """
    on_rim = _rim_of(space.volume(covered)).ravel("F")[covered]
    if not on_rim.any():
        return covered
    means = tally.sums[covered] / tally.counts[covered]
    mean_squares = tally.squares[covered] / tally.counts[covered]

    # Maps that fill their grid may have been shifted, so that their air is not near zero.
    fills_grid = bool(covered.mean() > _MIN_FULL_GRID_SHARE)
    air_values = (0, np.median(means[on_rim])) if fills_grid else (0,)

    for air_value in air_values:
        amplitudes = np.sqrt(np.maximum(mean_squares - 2 * air_value * means + air_value**2, 0))
        threshold = _air_threshold(amplitudes, on_rim, fills_grid)
        if threshold is None:
            continue
        head = np.zeros_like(covered)
        head[covered] = amplitudes > threshold
        head = _with_holes_filled(space.volume(head)).ravel("F") & covered
        if head.sum() > _MIN_HEAD_SHARE * covered.sum():
            return head
    return covered


def _rim_of(inside: np.ndarray) -> np.ndarray:
    """Return the voxels of a 3D mask that border on its outside, except along a thin axis."""
    rim = np.zeros_like(inside)
    for axis, span in enumerate(bounding_box(inside)):
        extent = span.stop - 1 - span.start
        if extent > _MIN_RIM_EXTENT * max(inside.shape):
            # Element i says whether the mask changes between the voxels i - 1 and i.
            changes = np.diff(inside, axis=axis, prepend=False, append=False)
            rim |= inside & (np.delete(changes, 0, axis) | np.delete(changes, -1, axis))
    return rim


def _air_threshold(amplitudes: np.ndarray, on_rim: np.ndarray, fills_grid: bool) -> float | None:
    """Return the amplitude that parts air from head, or None if the rim is too strong to be air.

    ``amplitudes`` and ``on_rim`` have one element for each covered voxel.
    """
    rim_amplitude = np.median(amplitudes[on_rim])
    head_amplitude = np.quantile(amplitudes, _HEAD_QUANTILE)
    is_uniform = fills_grid and (
        np.quantile(amplitudes[on_rim], _UNIFORM_RIM_QUANTILE) < _UNIFORM_RIM_FACTOR * rim_amplitude
    )
    max_air_share = _MAX_UNIFORM_AIR_SHARE if is_uniform else _MAX_AIR_SHARE
    is_air = rim_amplitude < max_air_share * head_amplitude
    if not is_air:
        return None

    threshold = np.clip(
        _THRESHOLD_OVER_RIM * rim_amplitude,
        _MIN_THRESHOLD_SHARE * head_amplitude,
        _MAX_THRESHOLD_SHARE * head_amplitude,
    )
    if is_uniform:
        return max(threshold, _UNIFORM_RIM_FACTOR * rim_amplitude)
    return threshold


def _with_holes_filled(mask: np.ndarray) -> np.ndarray:
    """Return a 3D mask with all that it encloses in any one slice, along any of the axes.

    This restores dim tissue within the head, such as the white matter or the skull.
    """
    from scipy import ndimage

    filled = mask.copy()
    for axis in range(3):
        # Voxels are connected only within a slice, so one call labels all the slices apart.
        within_slice = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(within_slice, axis, 0)[[0, 2]] = False
        # The padding joins all that is outside in a slice, so the corner has the outside's label.
        labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True), within_slice)
        corners = tuple(slice(None) if other == axis else slice(1) for other in range(3))
        filled |= (labels != labels[corners])[1:-1, 1:-1, 1:-1]
    return filled
