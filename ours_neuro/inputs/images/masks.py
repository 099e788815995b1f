"""The layout of a cohort of maps: the space that they share, and the mask within it.

``auto_mask`` chooses the mask if the user gives none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import open_image, space_from_record
from ours_neuro.inputs.formats.base import ImageFile, OfParcels, Space
from ours_neuro.inputs.formats.nifti import VolumeSpace

# How many files an error names for each grid, which keeps it to a line.
_NAMES_PER_GRID = 5


@dataclass(frozen=True)
class Layout:
    """Which locations of a space are the features, and how a map becomes a row.

    Attributes
    ----------
    space
        The geometry of the maps.
    mask
        Whether each location is a feature, ``(n_locations,)``.
    zero_is_data
        Whether a zero within the mask is a value, as in a lesion map, rather than a missing value.
    clears_background
        Whether a volume's constant background is set to zero; see ``decoder.without_background``.
        Models of format 1 did not do that.
    divides_by_mean
        Whether each map is divided by its mean, as ALFF maps are.
    """

    space: Space
    mask: np.ndarray
    zero_is_data: bool
    clears_background: bool = True
    divides_by_mean: bool = False

    @cached_property
    def locations(self) -> np.ndarray:
        """Each feature's location in the space, ``(n_features,)``."""
        return np.flatnonzero(self.mask)

    @cached_property
    def features(self) -> np.ndarray:
        """Each location's feature, or -1 outside the mask, ``(n_locations,)``."""
        # Unmasking fills in zeros, so the features are counted from 1 for it.
        return self.unmask(np.arange(1, len(self.locations) + 1, dtype=np.int32)) - 1

    def unmask(self, values: np.ndarray) -> np.ndarray:
        """Return one or several rows as flat maps, with zeros outside the mask.

        ``(n_features,)`` gives ``(n_locations,)``, and ``(n_rows, n_features)`` gives
        ``(n_rows, n_locations)``.
        """
        maps = np.zeros((*values.shape[:-1], self.space.size), values.dtype)
        for flat_map, row in zip(np.atleast_2d(maps), np.atleast_2d(values), strict=True):
            flat_map[self.locations] = row
        return maps

    def describe(self, feature: int) -> str:
        """Return the words for a feature's location, such as "(10, -32, 76) mm"."""
        return self.space.describe(int(self.locations[feature]))

    def record(self) -> dict[str, Any]:
        """Return what the model file stores about this layout. The keys must never change."""
        return {
            "space": self.space.record(),
            "mask": np.packbits(self.mask),
            "zero_is_data": self.zero_is_data,
            "clears_background": self.clears_background,
            "over_mean": self.divides_by_mean,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Layout":
        """Return the layout that ``record`` described. Its mask may be booleans or packed bits."""
        space = space_from_record(record["space"])
        mask = record["mask"]
        if mask.dtype != bool:
            mask = np.unpackbits(mask, count=space.size).view(bool)
        return cls(
            space=space,
            mask=mask,
            zero_is_data=record["zero_is_data"],
            clears_background=record["clears_background"],
            divides_by_mean=record.get("over_mean", False),
        )


def common_space(files: Sequence[ImageFile], wanted: Space | None, resample: bool) -> Space:
    """Return ``wanted``, or else the files' commonest grid in its commonest axis order.

    A file on any other grid raises ``DataError``, unless it is a volume and ``resample`` is set.
    """
    grids = _files_by_grid(files)
    grid_spaces = [grid_files[0].space for grid_files in grids]
    space = wanted or grid_spaces[0]

    other_spaces = [other for other in grid_spaces if not other.matches(space)]
    can_resample = all(isinstance(other, VolumeSpace) for other in (space, *other_spaces))
    if other_spaces and not (resample and can_resample):
        raise DataError(_mismatch_message(grids, space, can_resample))
    return space


def _files_by_grid(files: Sequence[ImageFile]) -> list[list[ImageFile]]:
    """Return the files in lists whose spaces match, with the longest list first.

    Each list starts with the files whose exact space is the commonest in it. Spaces that may be
    longer come after the others, and the longest of them first.
    """
    # ``matches`` is slow, so files whose spaces are exactly equal are gathered first.
    cached_repr = cache(repr)  # CIFTI files share one space object, whose repr is long
    by_exact_space: dict[str, list[ImageFile]] = {}
    for file in files:
        by_exact_space.setdefault(cached_repr(file.space), []).append(file)

    def rank(equal_files: list[ImageFile]) -> tuple[bool, int]:
        space = equal_files[0].space
        return (False, space.size) if space.may_be_longer else (True, len(equal_files))

    grids: list[list[ImageFile]] = []
    for equal_files in sorted(by_exact_space.values(), key=rank, reverse=True):
        space = equal_files[0].space
        matching_grid = next((grid for grid in grids if space.matches(grid[0].space)), None)
        if matching_grid is None:
            grids.append(equal_files)
        else:
            matching_grid.extend(equal_files)
    return sorted(grids, key=len, reverse=True)


def _mismatch_message(grids: list[list[ImageFile]], space: Space, can_resample: bool) -> str:
    """Return the error that lists each grid with some of its files, and gives the cure."""
    if isinstance(space, OfParcels):
        heading = f"The maps are not all on the same {space}:"
        cure = (
            "Give files of one atlas. If a time series has a row for each parcel, give --rows "
            "parcels."
        )
    else:
        heading = f"The maps are not all on the grid of {space}:"
        cure = "Bring them to one grid" + (", or add --resample." if can_resample else ".")

    lines = [heading]
    for grid_files in grids:
        names = ", ".join(str(file.path) for file in grid_files[:_NAMES_PER_GRID])
        if len(grid_files) > _NAMES_PER_GRID:
            names += ", ..."
        lines.append(f"  {len(grid_files)} on {grid_files[0].space}: {names}")
    return "\n".join([*lines, cure])


def read_mask(path: Path, space: Space, resample: bool = False) -> np.ndarray:
    """Return the mask in a file as ``(n_locations,)`` booleans on ``space``.

    ``resample`` allows a volume on another grid.
    """
    file = open_image(path)
    are_volumes = isinstance(file.space, VolumeSpace) and isinstance(space, VolumeSpace)
    may_resample = resample and are_volumes
    if file.n_maps > 1 or not (may_resample or file.space.matches(space)):
        raise DataError(
            f"{path}: the mask is {file.n_maps} map(s) on {file.space}, but the data is on "
            f"{space}. Give one mask on that grid, or add --resample."
        )
    (values,) = file.read([0])
    return mask_from(file.space.move(values, space), str(path))


def mask_from(values: np.ndarray, name: str) -> np.ndarray:
    """Return where the values are finite and not zero. An empty mask is refused by ``name``."""
    mask = np.isfinite(values) & (values != 0)
    if not mask.any():
        raise DataError(f"{name}: the mask is empty. Give one with at least 1 voxel, or none.")
    return mask
