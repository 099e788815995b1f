"""Which space and which of its locations a cohort is analysed on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import open_image, space_from_record
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.nifti import VolumeSpace

_SPARSE_BELOW = 0.7
_NAMES_PER_GRID = 5


@dataclass(frozen=True)
class Layout:
    space: Space
    mask: np.ndarray  # flat
    zero_is_data: bool

    def unmask(self, values: np.ndarray) -> np.ndarray:
        full = np.zeros((*values.shape[:-1], self.space.size), values.dtype)
        full[..., self.mask] = values
        return full

    def describe(self, feature: int) -> str:
        return self.space.describe(int(np.flatnonzero(self.mask)[feature]))

    def record(self) -> dict[str, Any]:
        """What the model file stores. The keys are frozen."""
        return {"space": self.space.record(), "mask": self.mask, "zero_is_data": self.zero_is_data}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Layout":
        return cls(space_from_record(record["space"]), record["mask"], record["zero_is_data"])


def common_space(files: Sequence[ImageFile], wanted: Space | None, resample: bool) -> Space:
    """``wanted``, or else the commonest grid in its commonest axis order."""
    stored: dict[str, list[ImageFile]] = {}
    describe = cache(repr)  # CIFTI files share one space, whose description is long
    for file in files:
        stored.setdefault(describe(file.space), []).append(file)
    grids: list[list[ImageFile]] = []
    for alike in sorted(stored.values(), key=len, reverse=True):
        home = next((grid for grid in grids if alike[0].space.matches(grid[0].space)), None)
        if home is None:
            grids.append(alike)
        else:
            home += alike
    grids.sort(key=len, reverse=True)
    space = wanted or grids[0][0].space
    others = [grid[0].space for grid in grids if not grid[0].space.matches(space)]
    volumes = all(isinstance(each, VolumeSpace) for each in (space, *others))
    if others and not (resample and volumes):
        lines = [f"The maps are not all on the grid of {space}:"]
        for grid in grids:
            names = ", ".join(str(file.path) for file in grid[:_NAMES_PER_GRID])
            more = ", ..." if len(grid) > _NAMES_PER_GRID else ""
            lines.append(f"  {len(grid)} on {grid[0].space}: {names}{more}")
        cure = "Bring them to one grid" + (", or add --resample." if volumes else ".")
        raise DataError("\n".join([*lines, cure]))
    return space


def read_mask(path: Path, space: Space) -> np.ndarray:
    file = open_image(path)
    if file.n_maps > 1 or not file.space.matches(space):
        raise DataError(
            f"{path}: the mask is {file.n_maps} map(s) on {file.space}, but the data is on "
            f"{space}. Give one mask on that grid, or add --resample."
        )
    (values,) = file.read([0])
    return mask_from(file.space.move(values, space), str(path))


def mask_from(values: np.ndarray, name: str) -> np.ndarray:
    mask = np.isfinite(values) & (values != 0)
    if not mask.any():
        raise DataError(f"{name}: the mask is empty. Give one with at least 1 voxel, or none.")
    return mask


def choose_layout(
    space: Space, mask: np.ndarray | None, counts: np.ndarray, sizes: np.ndarray, binary: np.ndarray
) -> Layout:
    """From how many maps have data at each location, and each map's extent and binarity.

    Zero is data where most maps are binary, or where a typical map lies largely outside what
    the majority covers, as lesions and thresholded maps do.
    """
    majority = counts > len(sizes) / 2
    shared = counts[majority].sum() / len(sizes)
    sparse = bool(binary.mean() > 0.5 or shared < _SPARSE_BELOW * np.median(sizes))
    if mask is None:
        mask = counts > 0 if sparse else majority
    if not counts[mask].any():
        raise DataError(
            "The mask is empty: in no voxel do most maps have data. Check that the maps are not "
            "blank, and that any --mask lies on the brain."
        )
    return Layout(space, mask, sparse)
