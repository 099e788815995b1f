"""CIFTI files of dense or parcellated maps.

nibabel takes a third of a second to parse the XML of one file, and a cohort's files nearly always
share their geometry. So the XML is parsed once for each geometry, and the values are read as those
of a plain NIfTI-2 file.
"""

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
from ours_neuro.inputs.formats.base import (
    ImageFile,
    OfParcels,
    Space,
    believable_tr,
    describe_voxel,
)

# The NIfTI intent codes that are reserved for CIFTI.
_CIFTI_INTENTS = range(3000, 3100)
# Where a NIfTI-2 header holds its magic string.
_NIFTI2_MAGIC_SPAN = slice(4, 7)
# A value below this share of its map's largest is background. It is far below float32's precision.
_BACKGROUND_SHARE = 1e-12
# How many values a chunk of decoded maps holds, which bounds the memory: 16 MiB in float32.
_VALUES_PER_CHUNK = 2**22
# How many values are read from the file at once while a chunk is gathered.
_VALUES_PER_READ = _VALUES_PER_CHUNK // 4
# The most bytes that are searched for the XML, in case a damaged header gives a huge offset.
_MAX_HEADER_BYTES = 2**27

_CORTEX_STRUCTURES = {
    "left": "CIFTI_STRUCTURE_CORTEX_LEFT",
    "right": "CIFTI_STRUCTURE_CORTEX_RIGHT",
}

# Why each type of CIFTI file that holds no maps is refused.
_REFUSALS = {
    "dconn": "this kind of CIFTI is not supported. Give dscalar, pscalar, dtseries or ptseries "
    "files, as `wb_command -cifti-reduce` or `-cifti-parcellate` makes them.",
    "pconn": "it is a connectivity matrix. Use `ours-neuro connectomes`.",
    "dlabel": "it holds labels, which are not supported. Give maps of a measure.",
}

# The spaces that have been parsed, by their number of locations and the XML of their geometry.
_parsed_spaces: dict[tuple[int, bytes], Space] = {}


@dataclass(frozen=True, eq=False)
class CiftiSpace(Space):
    """The grayordinates of a dense CIFTI file: surface vertices, voxels, or both."""

    name = "cifti"
    # A CIFTI header whose second axis is this geometry.
    xml: str

    @cached_property
    def axis(self) -> Any:
        """The geometry as nibabel's ``BrainModelAxis``, or as its ``ParcelsAxis`` for parcels."""
        parser = nib.cifti2.parse_cifti2.Cifti2Parser()
        parser.parse(fptr=BytesIO(self.xml.encode()))
        return parser.header.get_axis(1)

    def matches(self, other: Space) -> bool:
        """Return whether the geometry is the same. Equal XML spares parsing it."""
        if not isinstance(other, CiftiSpace):
            return False
        return self.xml == other.xml or self.axis == other.axis

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        """Return the side and the vertices' locations of each cortex that the file holds."""
        return [
            (side, self._vertex_locations(structure))
            for side, structure in _CORTEX_STRUCTURES.items()
            if structure in self.axis.nvertices
        ]

    def _vertex_locations(self, structure: str) -> np.ndarray:
        """Return each vertex's index in a map, or -1 if it has none, as in the medial wall."""
        in_structure = np.flatnonzero(self.axis.name == structure)
        locations = np.full(self.axis.nvertices[structure], -1)
        locations[self.axis.vertex[in_structure]] = in_structure
        return locations

    def volume_around(self, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the map's voxels as a 3D array with its affine, or None for a vertex."""
        voxel_locations = np.flatnonzero(self.axis.volume_mask)
        if index not in voxel_locations:
            return None
        volume = np.zeros(self.axis.volume_shape, values.dtype)
        volume[tuple(self.axis.voxel[voxel_locations].T)] = values[voxel_locations]
        return volume, self.axis.affine

    def describe(self, index: int) -> str:
        """Return the location's structure, with its vertex number or its world coordinates."""
        model_type, vertex_or_voxel, structure = self.axis.get_element(index)
        name = structure.removeprefix("CIFTI_STRUCTURE_").replace("_", " ").lower()
        if "SURFACE" in model_type:
            return f"{name} vertex {vertex_or_voxel}"
        return f"{name} {describe_voxel(self.axis.affine, vertex_or_voxel)}"

    def record(self) -> dict[str, Any]:
        return super().record() | {"xml": self.xml}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]), record["xml"])


@dataclass(frozen=True, eq=False)
class CiftiParcelSpace(CiftiSpace, OfParcels):
    """The parcels of a parcellated CIFTI file, which also says which vertices each one covers."""

    name = "cifti parcels"

    def _vertex_locations(self, structure: str) -> np.ndarray:
        """Return the index of each vertex's parcel, or -1 if it lies in none."""
        locations = np.full(self.axis.nvertices[structure], -1)
        for parcel, vertices_by_structure in enumerate(self.axis.vertices):
            locations[vertices_by_structure.get(structure, [])] = parcel
        return locations

    def volume_around(self, index: int, values: np.ndarray) -> None:
        return None

    def describe(self, index: int) -> str:
        return f"parcel {self.axis.name[index]}"

    def __str__(self) -> str:
        return f"{self.size} CIFTI parcels from {self.axis.name[0]}"


class Cifti(ImageFile):
    """A dscalar, dtseries, pscalar or ptseries file."""

    endings = r"\.[dp](scalar|tseries)\.nii"
    image_type = nib.Cifti2Image
    writes = CiftiSpace, ".dscalar.nii"

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        """Return whether the file is NIfTI-2 with a CIFTI intent, whatever its name."""
        is_nifti2 = first_bytes[_NIFTI2_MAGIC_SPAN] == b"n+2"
        return is_nifti2 and int(_read_nifti_header(path)["intent_code"]) in _CIFTI_INTENTS

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the header. The XML is parsed only if no earlier file had the same geometry."""
        header = _read_nifti_header(path)
        n_maps, n_locations = header.get_data_shape()[4:]  # CIFTI leaves four axes unused
        geometry = (n_locations, _geometry_xml(path, header))

        for file_type, refusal in _REFUSALS.items():
            if path.name.lower().endswith(f".{file_type}.nii"):
                raise Unsupported(refusal)

        if geometry not in _parsed_spaces:
            space, _ = cls.space_of(nib.load(path))
            _parsed_spaces[geometry] = space
        return cls(path, _parsed_spaces[geometry], n_maps)

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        """Return the space of the second axis, and the number of maps along the first."""
        n_maps, *shape = map(int, image.shape)
        axis = image.header.get_axis(1)
        space_types: dict[type, type[CiftiSpace]] = {
            nib.cifti2.BrainModelAxis: CiftiSpace,
            nib.cifti2.ParcelsAxis: CiftiParcelSpace,
        }
        if type(axis) not in space_types or len(shape) > 1:
            raise Unsupported(_REFUSALS["dconn"])
        if shape != [len(axis)]:
            raise ValueError("its brain models do not match its data")

        # The maps' axis is replaced by a blank one, so that the XML depends on the geometry alone.
        header = nib.Cifti2Header.from_axes((nib.cifti2.ScalarAxis([""]), axis))
        space = space_types[type(axis)](tuple(shape), header.to_xml().decode())
        return space, n_maps

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        return _zero_tiny_values(np.asanyarray(image.dataobj).astype(np.float32))

    @classmethod
    def encode(cls, space: CiftiSpace, maps: np.ndarray, as_stack: bool) -> bytes:
        return _encode_header(space, len(maps), maps.dtype.name) + maps.tobytes("F")

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the maps in chunks, each of which takes a pass through the whole file.

        CIFTI stores all the values of one location together, so no map can be read by itself.
        """
        n_locations = self.space.size
        header = _read_nifti_header(self.path)
        proxy = nib.arrayproxy.ArrayProxy(str(self.path), header, mmap=False)
        proxy = proxy.reshape((self.n_maps, n_locations))

        location_spans = spans(n_locations, _VALUES_PER_READ // self.n_maps)
        for chunk in spans(len(map_numbers), _VALUES_PER_CHUNK // n_locations):
            chunk_numbers = list(map_numbers[chunk])
            blocks = [proxy[:, span][chunk_numbers] for span in location_spans]
            yield from _zero_tiny_values(np.hstack(blocks, dtype=np.float32))

    def repetition_time(self) -> float | None:
        """Return the TR in seconds, if the file is a series in time with a believable step."""
        image: Any = nib.load(self.path)
        axis = image.header.get_axis(0)
        is_in_time = getattr(axis, "unit", None) == "SECOND"
        return believable_tr(axis.step) if is_in_time else None


class ParcelCifti(Cifti):
    """The writer for values by CIFTI parcel. It opens no file: ``Cifti`` reads these."""

    writes = CiftiParcelSpace, ".pscalar.nii"


def _read_nifti_header(path: Path) -> nib.Nifti2Header:
    """Return the file's NIfTI-2 header, without the extension that holds the XML."""
    with path.open("rb") as file:
        return nib.Nifti2Header(file.read(nib.Nifti2Header.sizeof_hdr), check=False)


def _geometry_xml(path: Path, header: nib.Nifti2Header) -> bytes:
    """Return the XML element that lists the file's brain models or parcels, without parsing it."""
    with path.open("rb") as file:
        xml = file.read(min(header.get_data_offset(), _MAX_HEADER_BYTES))
    first_child = max(0, xml.find(b"<BrainModel"), xml.find(b"<Parcel "))
    start = xml.rfind(b"<MatrixIndicesMap", 0, first_child)
    stop = xml.find(b"</MatrixIndicesMap", start)
    return xml[start:stop]


@lru_cache(maxsize=8)  # a cohort has one space, and its XML is slow to write
def _encode_header(space: CiftiSpace, n_maps: int, dtype: str) -> bytes:
    """Return all the bytes that precede the values in a dscalar or pscalar file."""
    map_names = nib.cifti2.ScalarAxis([str(index + 1) for index in range(n_maps)])
    blank = np.zeros((n_maps, space.size), dtype)
    image = nib.Cifti2Image(blank, (map_names, space.axis))
    intent = "ConnParcelScalr" if isinstance(space, OfParcels) else "ConnDenseScalar"
    image.nifti_header.set_intent(intent)
    return image.to_bytes()[: -blank.nbytes]


def _zero_tiny_values(maps: np.ndarray) -> np.ndarray:
    """Zero the tiny values that some programs leave where there is no data, and return ``maps``.

    ``maps`` is ``(n_maps, n_locations)``, and is changed in place.
    """
    for values in maps:
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        values[np.abs(values) < _BACKGROUND_SHARE * largest] = 0
    return maps
