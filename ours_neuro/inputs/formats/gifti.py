"""GIFTI files of values on one hemisphere."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from ours_neuro.files import Unsupported
from ours_neuro.inputs.formats.base import ImageFile, Space

# NIfTI's intent codes for the arrays that hold no map.
_POINTS_INTENT = 1008  # a mesh's coordinates
_TRIANGLES_INTENT = 1009  # a mesh's faces
_NODE_INDEX_INTENT = 2002  # the vertices to which the values belong

_STRUCTURE_KEY = "AnatomicalStructurePrimary"


@dataclass(frozen=True, eq=False)
class GiftiSpace(Space):
    """The vertices of the surface in a GIFTI file."""

    name = "gifti"
    # The anatomical structure, such as "CortexLeft", or "" if the file does not say.
    structure: str
    # Whether the file lists its vertices. Its shape then ends with the last one that it lists.
    is_sparse: bool = False

    @property
    def may_be_longer(self) -> bool:
        return self.is_sparse

    def matches(self, other: Space) -> bool:
        """Return whether ``other`` is a GIFTI surface that may have as many vertices."""
        shorter = min(self, other, key=lambda space: space.size)
        return self.name == other.name and (self.size == other.size or shorter.may_be_longer)

    def move(self, values: np.ndarray, target: Space) -> np.ndarray:
        """Return the map at the length of ``target``. Vertices that it lacks are missing."""
        if len(values) >= target.size:
            return values[: target.size]
        return np.pad(values, (0, target.size - len(values)), constant_values=np.nan)

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        """Return the one surface, with the side that the structure's name gives."""
        if self.structure.endswith("Left"):
            side = "left"
        elif self.structure.endswith("Right"):
            side = "right"
        else:
            side = ""
        return [(side, np.arange(self.size))]

    def record(self) -> dict[str, Any]:
        return super().record() | {"structure": self.structure, "is_sparse": self.is_sparse}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]), record["structure"], record.get("is_sparse", False))


class Gifti(ImageFile):
    """A GIFTI file with one or more maps. Any mesh that it also holds is ignored."""

    endings = r"(\.(func|shape))?\.gii"
    image_type = nib.GiftiImage
    writes = GiftiSpace, ".func.gii"

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        return ".gii" in [suffix.lower() for suffix in path.suffixes[-2:]]

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        """Return the surface, and the number of maps in all the data arrays together."""
        blocks = _blocks_of_maps(image)
        structure = _structure_of(image)
        if len({block.shape[1] for block in blocks}) > 1:
            raise ValueError("its arrays differ in length")
        n_maps = sum(len(block) for block in blocks)
        is_sparse = any(array.intent == _NODE_INDEX_INTENT for array in image.darrays)
        return GiftiSpace(blocks[0].shape[1:], structure, is_sparse), n_maps

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        return np.vstack(_blocks_of_maps(image), dtype=np.float32)

    @classmethod
    def encode(cls, space: GiftiSpace, maps: np.ndarray, as_stack: bool) -> bytes:
        """Return a GIFTI file with one data array for each map."""
        metadata = {_STRUCTURE_KEY: space.structure} if space.structure else {}
        arrays = [nib.gifti.GiftiDataArray(values) for values in maps]
        return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(metadata)).to_bytes()


def _structure_of(image: Any) -> str:
    """Return the anatomical structure that the file or else one of its arrays names, or ""."""
    for part in (image, *image.darrays):
        structure = part.meta.get(_STRUCTURE_KEY)
        if structure:
            return structure
    return ""


def _blocks_of_maps(image: Any) -> list[np.ndarray]:
    """Return the image's maps in blocks of ``(n_maps, n_vertices)``.

    Most programs write a data array for each map, but nilearn writes all the maps in one.
    """
    arrays = [
        np.atleast_1d(np.squeeze(array.data))
        for array in image.darrays
        if array.intent not in (_POINTS_INTENT, _TRIANGLES_INTENT, _NODE_INDEX_INTENT)
    ]
    if not arrays:
        raise Unsupported(
            "it is a mesh, with no values on it. Give the maps, such as thickness, and the "
            "mesh with --mesh."
        )
    blocks = [array.reshape(len(array), -1).T for array in arrays]

    node_indices = [array for array in image.darrays if array.intent == _NODE_INDEX_INTENT]
    if not node_indices:
        return blocks

    # AFNI writes values for the listed vertices only. The other vertices are missing.
    vertices = np.ravel(node_indices[0].data)
    n_maps = sum(len(block) for block in blocks)
    maps = np.full((n_maps, int(vertices.max()) + 1), np.nan, np.float32)
    maps[:, vertices.astype(int)] = np.vstack(blocks)
    return [maps]
