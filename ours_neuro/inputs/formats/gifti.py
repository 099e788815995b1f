"""GIFTI files of values on one hemisphere."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from ours_neuro.inputs.formats.base import ImageFile, Space


@dataclass(frozen=True, eq=False)
class GiftiSpace(Space):
    name = "gifti"
    structure: str  # such as CortexLeft; "" if the file does not say

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        sides = [side.lower() for side in ("Left", "Right") if self.structure.endswith(side)]
        return [("".join(sides), np.arange(self.size))]

    def record(self) -> dict[str, Any]:
        return super().record() | {"structure": self.structure}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]), record["structure"])


class Gifti(ImageFile):
    endings = r"(\.(func|shape))?\.gii"
    image_type = nib.GiftiImage
    writes = GiftiSpace, ".func.gii"

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return ".gii" in [suffix.lower() for suffix in path.suffixes[-2:]]

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        if not image.darrays or any(np.squeeze(each.data).ndim != 1 for each in image.darrays):
            raise ValueError("it is a mesh, not values on a surface")
        structure = image.meta.get("AnatomicalStructurePrimary", "")
        return GiftiSpace((image.darrays[0].data.size,), structure), len(image.darrays)

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        return np.array([each.data.ravel() for each in image.darrays], np.float32)

    @classmethod
    def encode(cls, space: GiftiSpace, maps: np.ndarray, several: bool) -> bytes:
        meta = {"AnatomicalStructurePrimary": space.structure} if space.structure else {}
        arrays = [nib.gifti.GiftiDataArray(values) for values in maps]
        return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(meta)).to_bytes()
