"""Read an atlas, by whose regions the locations in the reasons are named."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.errors import DataError, UsageError
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.formats import without_ending
from ours_neuro.inputs.formats.base import OfParcels, Space
from ours_neuro.inputs.formats.cifti import CiftiSpace
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.region_names import read_region_names

# A voxel outside every region is "near" one that lies within so many of the maps' voxels. Many
# atlases cover only the grey matter. It is a judgement.
_NEAR_VOXELS = 3
# The atlas must reach this share of the mask, or it lies in another space. A small nucleus does.
_LEAST_COVERED = 0.001
# About so many of the mask's voxels are tried for that.
_N_SAMPLED = 20_000


@dataclass(frozen=True)
class Atlas:
    """The regions of one layout's maps.

    Attributes
    ----------
    layout : Layout
        The maps' space and mask.
    labels : array of int
        A volume on the atlas's own grid, or one label for each location of a surface.
    names : dict
        Each region's name, by its label. The background has none.
    voxel_to_atlas : array of shape (4, 4) or None
        For a volume, the transform from the maps' voxels to the atlas's.
    """

    layout: Layout
    labels: np.ndarray
    names: dict[int, str]
    voxel_to_atlas: np.ndarray | None = None

    def region_at(self, feature: int) -> str:
        """Return "in" or "near" with the name of the feature's region, or "" if none is near."""
        location = self.layout.locations[feature]
        if self.voxel_to_atlas is None:
            name = self.names.get(int(self.labels[location]))
            return f"in {name}" if name else ""

        # The voxel itself comes first, and then those around it by their distance.
        offsets = np.indices([2 * _NEAR_VOXELS + 1] * 3).reshape(3, -1).T - _NEAR_VOXELS
        distances = np.linalg.norm(offsets, axis=1)
        offsets = offsets[np.argsort(distances, kind="stable")][: np.sum(distances <= _NEAR_VOXELS)]

        voxel = np.unravel_index(location, self.layout.space.shape, order="F")
        for rank, label in enumerate(self.labels_at(offsets + voxel).tolist()):
            if label in self.names:
                return f"{'near' if rank else 'in'} {self.names[label]}"
        return ""

    def labels_at(self, voxels: np.ndarray) -> np.ndarray:
        """Return the label at each of the maps' voxels ``(n, 3)``, and 0 beyond the atlas."""
        indices = np.rint(nib.affines.apply_affine(self.voxel_to_atlas, voxels)).astype(int)
        clipped = indices.clip(0, np.array(self.labels.shape) - 1)
        return np.where((clipped == indices).all(axis=1), self.labels[tuple(clipped.T)], 0)


def read_atlas(paths: Sequence[Path], layout: object) -> Atlas:
    """Return the atlas in the first file, with the names in the second if there is one.

    Without a second, they come from the atlas itself or from a .tsv file of the same name. Failing
    both, the regions are called by their numbers.
    """
    path = paths[0]
    if not isinstance(layout, Layout) or isinstance(layout.space, OfParcels):
        raise UsageError(
            f"--atlas {path} names voxels or vertices, but these data have columns or parcels, "
            "which have names of their own. Leave --atlas out."
        )

    require_file(path)
    with reading(path, "an atlas"):
        labels, names, affine = _read_labels(path)
    present = np.unique(labels).tolist()

    beside = path.with_name(f"{without_ending(path.name)}.tsv")
    names_file = paths[1] if len(paths) > 1 else beside
    if len(paths) > 1 or (not names and beside.is_file()):
        names = read_region_names(names_file, present)
    elif not names:
        names = {label: f"region {label}" for label in present if label > 0}

    space = layout.space
    if not isinstance(space, VolumeSpace):
        return Atlas(layout, _on_surface(path, labels, space, is_volume=affine is not None), names)
    if affine is None:
        raise DataError(f"{path} labels a surface, but the maps are volumes. Give a label image.")

    atlas = Atlas(layout, labels, names, np.linalg.solve(affine, space.affine_in_mm))
    locations = layout.locations[:: 1 + len(layout.locations) // _N_SAMPLED]
    voxels = np.transpose(np.unravel_index(locations, space.shape, order="F"))
    if np.mean(atlas.labels_at(voxels) > 0) < _LEAST_COVERED:
        raise DataError(
            f"{path}: its regions lie outside the maps' mask, so it is in another space. Give an "
            "atlas in the space of the maps."
        )
    return atlas


def _read_labels(path: Path) -> tuple[np.ndarray, dict[int, str], np.ndarray | None]:
    """Return a file's labels, any names that it holds, and its affine if it is a volume."""
    if path.suffix == ".annot":
        labels, _, encoded_names = nib.freesurfer.read_annot(path)
        return labels, _named({n: name.decode() for n, name in enumerate(encoded_names)}), None

    image: Any = nib.load(path)
    if isinstance(image, nib.GiftiImage):
        return image.darrays[0].data, _named(image.labeltable.get_labels_as_dict()), None
    if isinstance(image, nib.Cifti2Image):
        table = image.header.get_axis(0).label[0]
        names = _named({label: name for label, (name, _) in table.items()})
        return np.asarray(image.dataobj)[0].astype(int), names, None

    values = np.nan_to_num(np.asanyarray(image.dataobj))
    # Scaled storage leaves whole numbers a little off.
    if values.size != np.prod(values.shape[:3]) or np.abs(values - np.rint(values)).max() > 0.01:
        raise DataError(
            f"{path} is no label image, which is one volume of whole numbers. For a probabilistic "
            "atlas, give its map of the likeliest regions."
        )
    shape = (*values.shape, 1, 1)[:3]
    return np.rint(values).astype(np.int32).reshape(shape), {}, image.affine


def _named(names: dict[int, str]) -> dict[int, str]:
    """Return a surface atlas's names, without those that stand for no region."""
    return {
        int(label): name
        for label, name in names.items()
        if name and name.lower() not in ("???", "unknown", "background")
    }


def _on_surface(path: Path, labels: np.ndarray, space: Space, is_volume: bool) -> np.ndarray:
    """Return the label of each of the space's locations, or raise if the atlas has others."""
    if not is_volume and isinstance(space, CiftiSpace) and path.name.endswith(".nii"):
        return _on_grayordinates(path, labels, space)
    if is_volume or len(labels) != space.size:
        held = "is a volume" if is_volume else f"labels {len(labels):,} vertices"
        raise DataError(
            f"{path} {held}, but the maps have {space.size:,} locations on a surface. Give a "
            ".label.gii, .annot or .dlabel.nii file of the same surface."
        )
    return labels


def _on_grayordinates(path: Path, labels: np.ndarray, space: CiftiSpace) -> np.ndarray:
    """Return a CIFTI atlas's label at each of the maps' grayordinates, or -1 where it has none.

    Many atlases cover only the cortex, or include the medial wall that the maps leave out.
    """

    def elements(axis: Any) -> list[tuple[Any, ...]]:
        return list(zip(axis.name, axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True))

    image: Any = nib.load(path)
    axis = image.header.get_axis(1)
    for structure, n_vertices in axis.nvertices.items():
        if space.axis.nvertices.get(structure, n_vertices) != n_vertices:
            raise DataError(
                f"{path} has surfaces of {n_vertices:,} vertices, and the maps have others. Give "
                "the atlas at the maps' density."
            )
    label_of = dict(zip(elements(axis), labels.tolist(), strict=True))
    return np.array([label_of.get(element, -1) for element in elements(space.axis)])
