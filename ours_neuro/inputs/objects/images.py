"""Open images, surfaces, paths and connectivity arrays from Python as a cohort.

Whatever is held in memory is wrapped as an `ImageFile`, so that all the later steps treat it as
they treat a file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.errors import DataError
from ours_neuro.files import reading
from ours_neuro.inputs.connectomes.cohort import what_rows_are
from ours_neuro.inputs.connectomes.numbers import LabelledBlock, standardised_block
from ours_neuro.inputs.formats import (
    CONNECTOME_FORMATS,
    FORMATS,
    Formats,
    is_image_name,
    maps_in,
    open_image,
)
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.parcels import Connectome
from ours_neuro.inputs.images.cohort import Cohort, cohort_of, n_parcels_of, open_cohort
from ours_neuro.inputs.images.discovery import Discovery, Observation, find_observations
from ours_neuro.inputs.images.masks import Layout, common_space, mask_from
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.inputs.paths import absolute_path, distinct_ids
from ours_neuro.options import InputOptions

# About this many arrays, spread over the cohort, decide whether the rows of time series are frames
# or parcels. The number is a judgement.
_N_SAMPLED_ARRAYS = 12

# What an error says that an array should have been.
_CONNECTIVITY = "a matrix or time series"


@dataclass(frozen=True)
class _InMemory(ImageFile):
    """Maps that are held in memory and stand for a file. The path may be no more than a name.

    Attributes
    ----------
    maps
        The values, of shape (n_maps, n_locations).
    """

    maps: np.ndarray = field(repr=False)

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        return (self.maps[index] for index in map_numbers)


def is_path(item: Any) -> bool:
    return isinstance(item, str | PathLike)


def is_image(item: Any) -> bool:
    """Return whether an object is a nibabel image or a nilearn ``SurfaceImage``."""
    return hasattr(item, "file_map") or is_surface(item)


def is_surface(image: Any) -> bool:
    """Return whether an object is a nilearn ``SurfaceImage``, without importing nilearn."""
    return hasattr(image, "mesh") and hasattr(getattr(image, "data", None), "parts")


def open_items(
    items: Sequence[Any],
    ids: Sequence[str] | None,
    options: InputOptions,
    budget: Budget,
    min_maps: int,
    saved_layout: Layout | None = None,
) -> Cohort:
    """Open the items as a cohort, in their order. An item that is given twice counts twice.

    Parameters
    ----------
    items
        Images, paths, or arrays of connectivity matrices or time series. A lone path may also be a
        folder or a glob.
    ids
        The id of each map. Without them, maps are named after their files, or else numbered.
    options
        How the inputs are to be read.
    budget
        The memory and the workers that opening files may use.
    min_maps
        The fewest observations that the cohort may have.
    saved_layout
        The layout of a fitted cohort, if the items are new maps to be read on it.
    """
    if all(map(is_path, items)):
        formats = _formats_of(Path(items[0]), saved_layout)
        listing = None
        if len(items) == 1 and not ids:
            listing = find_observations(items, formats, options)
        elif formats == CONNECTOME_FORMATS:
            paths = [absolute_path(Path(item)) for item in items]
            listing = _list_observations(paths, [1] * len(items), ids or _ids_from_files(items))
        if listing is not None:
            return open_cohort(
                listing, options, budget, formats, min_maps=min_maps, saved_layout=saved_layout
            )

    warnings: list[str] = []
    if is_path(items[0]) or is_image(items[0]):
        files = [_open_item(item, f"image {index}") for index, item in enumerate(items)]
    else:
        arrays = [_numbers_of(item, f"array {index}") for index, item in enumerate(items)]
        if not options.rows:
            step = max(1, len(arrays) // _N_SAMPLED_ARRAYS)
            rows_are, warnings = what_rows_are(arrays[::step], n_parcels_of(saved_layout))
            options = replace(options, rows=rows_are)
        files = [
            _connectome_of(array, f"array {index}", options) for index, array in enumerate(arrays)
        ]

    listing = _list_observations(
        paths=[file.path for file in files],
        map_counts=[file.n_maps for file in files],
        ids=ids or _ids_from_files(items),
    )
    entries = _pair_with_files(listing.observations, files)
    listing = replace(listing, warnings=warnings)
    return cohort_of(
        listing, entries, problems=[], options=options, min_maps=min_maps, saved_layout=saved_layout
    )


def _formats_of(path: Path, saved_layout: Layout | None) -> Formats:
    """Return the formats of maps, or those of connectomes, whichever the inputs seem to be.

    A fitted cohort's layout decides if there is one. Otherwise a file's ending does, and a folder
    holds maps if any file below it is named as one.
    """
    if saved_layout:
        return CONNECTOME_FORMATS if n_parcels_of(saved_layout) else FORMATS
    if path.is_dir():
        return FORMATS if any(map(is_image_name, path.rglob("*"))) else CONNECTOME_FORMATS
    return CONNECTOME_FORMATS if is_image_name(path, CONNECTOME_FORMATS) else FORMATS


def _ids_from_files(items: Sequence[Any]) -> list[str] | None:
    """Return ids from the names of the items' files, or None unless each has a file of its own."""
    file_names = [_file_name_of(item) for item in items]
    paths = [absolute_path(Path(name)) for name in file_names if name]
    return distinct_ids(paths) if len(set(paths)) == len(items) else None


def _file_name_of(item: Any) -> str | PathLike | None:
    """Return an item that is a path, or the file from which an image was loaded, or else None."""
    if is_path(item):
        return item
    return item.get_filename() if hasattr(item, "get_filename") else None


def _list_observations(
    paths: list[Path], map_counts: list[int], ids: Sequence[str] | None
) -> Discovery:
    """Return an observation for every map of every file, with the ledger of them.

    ``map_counts`` holds the number of maps in each file. Unless there is an id for each map, they
    are all numbered from 0, as the volumes of a stack are.
    """
    n_rows = sum(map_counts)
    observations: list[Observation] = []
    for path, n_maps in zip(paths, map_counts, strict=True):
        for index in range(n_maps):
            row = len(observations)
            chosen_map = str(index) if n_maps > 1 else None
            if ids and len(ids) == n_rows:
                observation = Observation(ids[row], path, chosen_map=chosen_map, source=str(path))
            else:
                observation = Observation(
                    str(row), path, chosen_map=chosen_map, source=f"{path}[{row}]", n_volumes=n_rows
                )
            observations.append(observation)
    return Discovery(observations, Ledger.of(observation.source for observation in observations))


def _pair_with_files(
    observations: list[Observation], files: list[ImageFile]
) -> list[tuple[Observation, ImageFile]]:
    """Return each observation with the file that holds its map, and with its number of frames."""
    file_by_row: list[ImageFile] = []
    for file in files:
        file_by_row += [file] * file.n_maps
    return [
        (replace(observation, n_frames=file.n_frames()), file)
        for observation, file in zip(observations, file_by_row, strict=True)
    ]


def _open_item(item: Any, name: str) -> ImageFile:
    """Return a path, a nibabel image or a surface as an `ImageFile`.

    ``name`` stands for the path of an image that is held in memory.
    """
    if is_path(item):
        file = open_image(absolute_path(Path(item)))
        if file.n_maps == 1:
            return file
        # Each of its maps becomes an observation, so the file is decoded once for all of them.
        maps = np.array(list(file.read(range(file.n_maps))))
        return _InMemory(file.path, file.space, file.n_maps, maps)

    if not is_image(item):
        raise DataError(f"{name} is a {type(item).__name__}. Give a nibabel image or a path.")
    space, maps = maps_in(_as_cifti(item) if is_surface(item) else item)
    return _InMemory(Path(name), space, len(maps), maps)


def _numbers_of(array: Any, name: str) -> LabelledBlock:
    """Return an array or a data frame as a checked block of numbers, with any names of parcels."""
    row_names: list[str] = []
    column_names: list[str] = []
    if hasattr(array, "columns"):
        index = list(map(str, getattr(array, "index", ())))
        column_names = list(map(str, array.columns))
        # Only in a matrix does the index name parcels. In a time series it counts the frames.
        if set(index) == set(column_names):
            row_names = index
    with reading(Path(name), _CONNECTIVITY):
        return standardised_block(LabelledBlock(np.asarray(array), row_names, column_names))


def _connectome_of(block: LabelledBlock, name: str, options: InputOptions) -> ImageFile:
    with reading(Path(name), _CONNECTIVITY):
        return Connectome.of(Path(name), block, options)


def mask_on(space: Space, mask: Any) -> np.ndarray:
    """Return a mask as booleans over the locations of the space, of shape (n_locations,).

    ``mask`` is an image or a path on the same grid, or an array of the images' shape.
    """
    if is_path(mask) or is_image(mask):
        file = _open_item(mask, "mask")
        common_space([file], space, resample=False)  # this refuses a mask on another grid
        values = file.space.move(next(file.read([0])), space)
        return mask_from(values, str(file.path))

    if np.shape(mask) != space.shape:
        raise DataError(f"The mask has the shape {np.shape(mask)}, and the images {space.shape}.")
    return mask_from(np.ravel(mask, order="F").astype(float), "mask")


def _as_cifti(image: Any) -> nib.Cifti2Image:
    """Return a ``SurfaceImage`` as a CIFTI image, with the left hemisphere first.

    CIFTI is the format that holds both hemispheres, and names a vertex together with its side.
    """
    # Each hemisphere's values have the shape (n_vertices, n_maps).
    hemispheres = {
        side: values.reshape(len(values), -1) for side, values in sorted(image.data.parts.items())
    }
    first_axis, *other_axes = (
        nib.cifti2.BrainModelAxis.from_mask(np.ones(len(values)), f"cortex_{side}")
        for side, values in hemispheres.items()
    )
    maps = np.vstack(list(hemispheres.values()), dtype=np.float32).T
    map_axis = nib.cifti2.ScalarAxis([""] * len(maps))
    vertex_axis = sum(other_axes, start=first_axis)
    return nib.Cifti2Image(maps, (map_axis, vertex_axis))


def like_surface(image: Any, values: np.ndarray) -> Any:
    """Return one map as a ``SurfaceImage`` on the mesh of ``image``.

    ``values`` has the shape (n_vertices,), with the left hemisphere first.
    """
    sides = sorted(image.data.parts)
    ends = np.cumsum([len(image.data.parts[side]) for side in sides])
    hemispheres = dict(zip(sides, np.split(values, ends[:-1]), strict=True))
    return type(image)(image.mesh, hemispheres)
