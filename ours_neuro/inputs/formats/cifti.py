"""CIFTI files, read as plain NIfTI-2: nibabel takes a third of a second over each's XML."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from ours_neuro.compute.matrix import spans
from ours_neuro.files import Unsupported
from ours_neuro.inputs.formats.base import ImageFile, OfParcels, Space, coordinates

_INTENTS = range(3000, 3100)
_NO_MAPS = {
    "dconn": "this kind of CIFTI is not supported. Give dscalar, pscalar, dtseries or ptseries "
    "files, as `wb_command -cifti-reduce` or `-cifti-parcellate` makes them.",
    "pconn": "it is a connectivity matrix. Use `ours-neuro connectomes`.",
    "dlabel": "it holds labels, which are not supported. Give maps of a measure.",
}
_BACKGROUND = 1e-12  # of the map's largest value
_VALUES_AT_ONCE = 2**22
_LONGEST_XML = 2**27

_spaces: dict[tuple[int, bytes], Space] = {}  # by size and the XML of the brain models


@dataclass(frozen=True, eq=False)
class CiftiSpace(Space):
    name = "cifti"
    xml: str  # a CIFTI header that holds the brain models

    @cached_property
    def axis(self) -> Any:
        parser = nib.cifti2.parse_cifti2.Cifti2Parser()
        parser.parse(fptr=BytesIO(self.xml.encode()))
        return parser.header.get_axis(1)

    def matches(self, other: Space) -> bool:
        if not isinstance(other, CiftiSpace):
            return False
        return self.xml == other.xml or self.axis == other.axis

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        surfaces = []
        for side in "left", "right":
            name = f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
            if name in self.axis.nvertices:
                places = np.flatnonzero(self.axis.name == name)
                locations = np.full(self.axis.nvertices[name], -1)
                locations[self.axis.vertex[places]] = places
                surfaces.append((side, locations))
        return surfaces

    def volume_around(self, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        places = np.flatnonzero(self.axis.volume_mask)
        if index not in places:
            return None
        volume = np.zeros(self.axis.volume_shape, values.dtype)
        volume[tuple(self.axis.voxel[places].T)] = values[places]
        return volume, self.axis.affine

    def describe(self, index: int) -> str:
        kind, place, structure = self.axis.get_element(index)
        name = structure.removeprefix("CIFTI_STRUCTURE_").replace("_", " ").lower()
        if "SURFACE" in kind:
            return f"{name} vertex {place}"
        return f"{name} {coordinates(self.axis.affine, place)}"

    def record(self) -> dict[str, Any]:
        return super().record() | {"xml": self.xml}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]), record["xml"])


@dataclass(frozen=True, eq=False)
class CiftiParcelSpace(CiftiSpace, OfParcels):
    name = "cifti parcels"

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        surfaces = []
        for side in "left", "right":
            name = f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
            if name in self.axis.nvertices:
                locations = np.full(self.axis.nvertices[name], -1)
                for number, vertices in enumerate(self.axis.vertices):
                    locations[vertices.get(name, [])] = number
                surfaces.append((side, locations))
        return surfaces

    def volume_around(self, index: int, values: np.ndarray) -> None:
        return None

    def describe(self, index: int) -> str:
        return f"parcel {self.axis.name[index]}"

    def __str__(self) -> str:
        return f"{self.size} CIFTI parcels from {self.axis.name[0]}"


class Cifti(ImageFile):
    endings = r"\.[dp](scalar|tseries)\.nii"
    image_type = nib.Cifti2Image
    writes = CiftiSpace, ".dscalar.nii"

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return start[4:7] == b"n+2" and int(_nifti_header(path)["intent_code"]) in _INTENTS

    @classmethod
    def open(cls, path: Path) -> Self:
        """Brain models that an earlier file had are not parsed again."""
        header = _nifti_header(path)
        n_maps, size = header.get_data_shape()[4:]
        with path.open("rb") as file:
            xml = file.read(min(header.get_data_offset(), _LONGEST_XML))
        start = xml.rfind(
            b"<MatrixIndicesMap", 0, max(0, xml.find(b"<BrainModel"), xml.find(b"<Parcel "))
        )
        key = size, xml[start : xml.find(b"</MatrixIndicesMap", start)]
        for ending, cause in _NO_MAPS.items():
            if path.name.lower().endswith(f".{ending}.nii"):
                raise Unsupported(cause)
        if key not in _spaces:
            _spaces[key] = cls.space_of(nib.load(path))[0]
        return cls(path, _spaces[key], n_maps)

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        n_maps, *shape = map(int, image.shape)
        axis = image.header.get_axis(1)
        spaces: dict[type, type[CiftiSpace]] = {
            nib.cifti2.BrainModelAxis: CiftiSpace,
            nib.cifti2.ParcelsAxis: CiftiParcelSpace,
        }
        if type(axis) not in spaces or len(shape) > 1:
            raise Unsupported(_NO_MAPS["dconn"])
        if shape != [len(axis)]:
            raise ValueError("its brain models do not match its data")
        header = nib.Cifti2Header.from_axes((nib.cifti2.ScalarAxis([""]), axis))
        return spaces[type(axis)](tuple(shape), header.to_xml().decode()), n_maps

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        return _without_background(np.asanyarray(image.dataobj).astype(np.float32))

    @classmethod
    def encode(cls, space: CiftiSpace, maps: np.ndarray, several: bool) -> bytes:
        return _file_header(space, len(maps), maps.dtype.name) + maps.tobytes("F")

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """The file is stored location by location, so each batch of maps takes a pass."""
        size, header = self.space.size, _nifti_header(self.path)
        proxy = nib.arrayproxy.ArrayProxy(str(self.path), header, mmap=False)
        proxy = proxy.reshape((self.n_maps, size))
        pieces = spans(size, _VALUES_AT_ONCE // 4 // self.n_maps)
        for batch in spans(len(numbers), _VALUES_AT_ONCE // size):
            blocks = [proxy[:, span][list(numbers[batch])] for span in pieces]
            yield from _without_background(np.hstack(blocks, dtype=np.float32))

    def repetition_time(self) -> float | None:
        image: Any = nib.load(self.path)
        return getattr(image.header.get_axis(0), "step", None)


class ParcelCifti(Cifti):
    """``Cifti`` reads these."""

    writes = CiftiParcelSpace, ".pscalar.nii"


def _nifti_header(path: Path) -> nib.Nifti2Header:
    with path.open("rb") as file:
        return nib.Nifti2Header(file.read(nib.Nifti2Header.sizeof_hdr), check=False)


@lru_cache(maxsize=8)  # a cohort has one space, and its XML is slow to write
def _file_header(space: CiftiSpace, n_maps: int, dtype: str) -> bytes:
    names = nib.cifti2.ScalarAxis([str(number + 1) for number in range(n_maps)])
    blank = np.zeros((n_maps, space.size), dtype)
    image = nib.Cifti2Image(blank, (names, space.axis))
    image.nifti_header.set_intent(
        "ConnParcelScalr" if isinstance(space, OfParcels) else "ConnDenseScalar"
    )
    return image.to_bytes()[: -blank.nbytes]


def _without_background(maps: np.ndarray) -> np.ndarray:
    """Some programs leave tiny values where there is no data."""
    for each in maps:
        largest = np.abs(each[np.isfinite(each)]).max(initial=0)
        each[np.abs(each) < _BACKGROUND * largest] = 0
    return maps
