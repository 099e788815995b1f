"""NIfTI and Analyze volumes, and the voxel grid that all volume formats share."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np
from isal import igzip

from ours_neuro.files import Unsupported, require_file
from ours_neuro.inputs.formats.base import (
    FreeSurferSpace,
    ImageFile,
    Space,
    believable_tr,
    describe_voxel,
)

# Affines that agree within this many mm are one grid. It allows for rounding in the headers.
_AFFINE_TOLERANCE = 1e-3
# A resampled voxel has data if at least this share of its interpolation weight had data.
_MIN_DATA_WEIGHT = 0.5
# The most bytes that are read at once only to be thrown away, which bounds the memory for that.
_SKIP_BYTES = 2**20

# Codes and limits of the NIfTI standard.
ALIGNED_CODE = 2  # the coordinate system "aligned", which is assumed where a header names none
_NIFTI1_AXIS_LIMIT = 2**15  # NIfTI-1 stores the length of an axis as an int16
_STATISTIC_INTENTS = range(2, 25)
_SPATIAL_UNIT_BITS = 0b111  # the part of ``xyzt_units`` that gives the unit of length
_UNIT_BY_CODE = {1: "meter", 3: "micron"}  # any other code is taken as mm
_MM_PER_UNIT = {"meter": 1000, "mm": 1, "micron": 0.001}
_SECONDS_PER_UNIT = {"sec": 1, "msec": 1e-3}
_AFNI_EXTENSION_CODE = 4  # marks the header extension that holds AFNI's attributes

_AFNI_LABELS = re.compile(rb'atr_name="BRICK_LABS"\s*>\s*"([^<]*)"')
_GZIP_MAGIC = b"\x1f\x8b"
# For each ending of a two-file image, the ending of the other file.
_PARTNER_ENDINGS = {".hdr": ".img", ".img": ".hdr", ".HDR": ".IMG", ".IMG": ".HDR"}


@dataclass(frozen=True, eq=False)
class VolumeSpace(Space):
    """A 3D grid of voxels.

    Attributes
    ----------
    rows
        The 4 x 4 affine as lists, which compare with ``==`` and can be stored as JSON.
    code
        NIfTI's code for the coordinate system, as in ``sform_code``.
    unit
        The affine's unit of length: "meter", "mm" or "micron".
    """

    name = "volume"
    rows: list[list[float]]
    code: int
    unit: str = "mm"

    @property
    def affine(self) -> np.ndarray:
        """The affine from voxel indices to world coordinates, in the header's unit."""
        return np.array(self.rows)

    @property
    def affine_in_mm(self) -> np.ndarray:
        """The affine from voxel indices to world coordinates in millimetres."""
        scale = _MM_PER_UNIT[self.unit]
        return np.diag([scale, scale, scale, 1]) @ self.affine

    def orientation_to(self, other: "VolumeSpace") -> np.ndarray:
        """Return the swaps and flips that give ``other``'s axes, as nibabel's ``(3, 2)`` array."""
        return nib.orientations.ornt_transform(
            nib.io_orientation(self.affine), nib.io_orientation(other.affine)
        )

    def matches(self, other: Space) -> bool:
        """Return whether ``other`` has the same voxels, even if in another axis order."""
        if not isinstance(other, VolumeSpace):
            return False
        orientation = self.orientation_to(other)
        shape = tuple(np.array(self.shape)[np.argsort(orientation[:, 0])])
        affine = self.affine @ nib.orientations.inv_ornt_aff(orientation, self.shape)
        if shape != other.shape:
            return False
        return np.allclose(affine, other.affine, rtol=0, atol=_AFFINE_TOLERANCE)

    def describe(self, index: int) -> str:
        """Return the voxel's world coordinates as text."""
        voxel = np.unravel_index(index, self.shape, order="F")
        if self.unit == "micron":
            return describe_voxel(self.affine, voxel, unit="µm")
        return describe_voxel(self.affine_in_mm, voxel)

    @property
    def summary(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in nib.affines.voxel_sizes(self.affine_in_mm))
        shape = " x ".join(map(str, self.shape))
        return f"{shape} voxels of {sizes} mm"

    @property
    def details(self) -> str:
        return f"The grid starts at {self.describe(0)}."

    def __str__(self) -> str:
        return f"{self.summary} from {self.describe(0)}"

    def volume(self, values: np.ndarray) -> np.ndarray:
        """Return a flat map as a 3D array."""
        return values.reshape(self.shape, order="F")

    def move(self, values: np.ndarray, target: Space) -> np.ndarray:
        """Return the map on ``target``: reoriented if the voxels are the same, else resampled."""
        assert isinstance(target, VolumeSpace)
        if self.shape == target.shape and self.rows == target.rows:
            return values
        volume = self.volume(values)
        if self.matches(target):
            return nib.apply_orientation(volume, self.orientation_to(target)).ravel(order="F")
        return self._resample(volume.astype(np.float32, copy=False), target)

    def _resample(self, volume: np.ndarray, target: "VolumeSpace") -> np.ndarray:
        """Return a flat map on ``target``, interpolated from the voxels that have data.

        Plain interpolation would blend the background into the brain's edge. So each voxel is
        divided by the share of its weight that came from real data.
        """
        has_data = np.isfinite(volume) & (volume != 0)
        is_binary = has_data.any() and np.ptp(volume[has_data]) == 0
        weights = self._interpolate(has_data.astype(np.float32), target)
        is_covered = weights >= _MIN_DATA_WEIGHT
        if is_binary:  # it stays exactly binary
            return is_covered * volume[has_data][0]

        sums = self._interpolate(np.where(has_data, volume, 0), target)
        return np.divide(sums, weights, out=np.zeros_like(sums), where=is_covered)

    def _interpolate(self, volume: np.ndarray, target: "VolumeSpace") -> np.ndarray:
        """Return a flat map on ``target`` by linear interpolation, with zeros beyond this grid."""
        from scipy.ndimage import affine_transform

        target_to_source = np.linalg.inv(self.affine) @ target.affine
        interpolated = affine_transform(
            volume, target_to_source, output_shape=target.shape, order=1, mode="grid-constant"
        )
        return interpolated.ravel(order="F")

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        return []

    def volume_around(self, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.volume(values), self.affine

    def record(self) -> dict[str, Any]:
        return super().record() | {"affine": self.rows, "code": self.code, "unit": self.unit}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Return the grid that ``record`` described. A record without a unit is in mm."""
        return cls(
            shape=tuple(record["shape"]),
            rows=record["affine"],
            code=record["code"],
            unit=record.get("unit", "mm"),
        )


@dataclass(frozen=True, eq=False)
class OverlaySpace(FreeSurferSpace):
    """A surface that is stored as an N x 1 x 1 NIfTI volume, as FreeSurfer's programs write it."""

    name = "overlay"


@dataclass(frozen=True)
class Nifti(ImageFile):
    """A NIfTI or Analyze file.

    It remembers how the values are stored, so that reading them needs no second parse of the
    header.

    Attributes
    ----------
    data_path
        The file that holds the values: the ``.img`` of a pair, and otherwise ``path``.
    offset
        The byte at which the first map starts, after any decompression.
    dtype
        The type of the stored values, with its byte order.
    slope, intercept
        The scaling from stored values to true values.
    intent
        The statistic that the header names, or "".
    oriented
        Whether the file says how its axes lie in the head.
    """

    endings = r"\.(nii|hdr|img)(\.gz)?"
    image_type = nib.spatialimages.SpatialImage
    writes = VolumeSpace, ".nii.gz"

    data_path: Path
    offset: int
    dtype: np.dtype
    slope: float
    intercept: float
    intent: str
    oriented: bool

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        """Return whether the name has a NIfTI or Analyze ending, with any compression."""
        pattern = rf"({cls.endings}|\.(nii|hdr|img)\.(bz2|zst))$"
        return re.search(pattern, path.name, re.I) is not None

    @classmethod
    def parts_of(cls, path: Path) -> list[Path]:
        """Return the other file of a ``.hdr`` and ``.img`` pair, or nothing for any other name."""
        for ending, partner_ending in _PARTNER_ENDINGS.items():
            stem, has_ending, compression = path.name.rpartition(ending)
            if has_ending and compression.lower() in ("", ".gz"):
                return [path.with_name(stem + partner_ending + compression)]
        return []

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the header, and note where and how the values are stored."""
        image: Any = nib.load(path)
        space, n_maps = cls.space_of(image)
        proxy = image.dataobj
        return cls(
            path=path,
            space=space,
            n_maps=n_maps,
            data_path=Path(proxy.file_like),
            offset=proxy.offset,
            dtype=proxy.dtype,
            slope=proxy.slope,
            intercept=proxy.inter,
            intent=_statistic_of(image),
            oriented=_is_oriented(image, path),
        )

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        """Return the space of the first three axes, and the number of maps along all the others."""
        shape = tuple(int(length) for length in image.shape)
        if image.get_data_dtype().kind not in "biuf":
            raise Unsupported(
                "complex or colour values are not supported. Save one real value per voxel, such "
                "as the magnitude."
            )
        if min(shape, default=0) < 1:
            raise ValueError("it holds no values")

        while len(shape) < 3:
            shape += (1,)
        n_maps = int(np.prod(shape[3:], dtype=object))  # Python's integers cannot overflow
        return cls.space_with_shape(image, shape[:3]), n_maps

    @classmethod
    def space_with_shape(cls, image: Any, shape: tuple[int, ...]) -> Space:
        """Return the image's grid for these three axes, or a surface if they are one column."""
        if shape[1:] == (1, 1):
            return OverlaySpace(shape[:1])

        affine = image.affine
        if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
            raise ValueError("its affine is not valid")
        if not isinstance(image, nib.Nifti1Pair):
            return VolumeSpace(shape, affine.tolist(), code=ALIGNED_CODE)

        header = image.header
        code = int(header["sform_code"]) or int(header["qform_code"]) or ALIGNED_CODE
        unit = _UNIT_BY_CODE.get(int(header["xyzt_units"]) & _SPATIAL_UNIT_BITS, "mm")
        return VolumeSpace(shape, affine.tolist(), code=code, unit=unit)

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        """Return the image's volumes as ``(n_maps, n_locations)`` in float32."""
        values = np.asanyarray(image.dataobj).astype(np.float32)
        space, _ = cls.space_of(image)
        return values.reshape(space.size, -1, order="F").T

    @classmethod
    def encode(cls, space: VolumeSpace, maps: np.ndarray, as_stack: bool) -> bytes:
        """Return a gzipped NIfTI file, which is 4D if ``as_stack`` and otherwise 3D."""
        shape = (*space.shape, -1) if as_stack else space.shape
        data = maps.T.reshape(shape, order="F")
        image_type = nib.Nifti1Image if max(data.shape) < _NIFTI1_AXIS_LIMIT else nib.Nifti2Image
        image = image_type(data, space.affine)
        image.set_sform(space.affine, space.code)
        image.set_qform(space.affine, space.code)
        image.header.set_xyzt_units(space.unit)

        # Without a time stamp, the same maps always give the same bytes.
        compressed = io.BytesIO()
        with igzip.IGzipFile(fileobj=compressed, mode="wb", compresslevel=1, mtime=0) as file:
            image.to_stream(file)
        return compressed.getvalue()

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the scaled maps in one pass through the file.

        Unscaled values of one or two bytes keep their type. All others become float32.
        """
        map_bytes = self.space.size * self.dtype.itemsize
        with self._open_stream() as stream:
            position = 0
            for map_number in map_numbers:
                map_start = self.offset + map_number * map_bytes
                while position < map_start:  # ISA-L's reader cannot seek
                    position += len(_read_exactly(stream, min(map_start - position, _SKIP_BYTES)))

                values = np.frombuffer(_read_exactly(stream, map_bytes), self.dtype)
                position += map_bytes
                if map_number == self.n_maps - 1:
                    stream.read(_SKIP_BYTES)  # reaching the end verifies gzip's checksum

                if (self.slope, self.intercept) != (1, 0):
                    values = values * np.float64(self.slope) + np.float64(self.intercept)
                yield values if values.itemsize <= 2 else values.astype(np.float32, copy=False)

    def _open_stream(self) -> Any:
        """Open the data file for reading. ISA-L takes gzip, since it is twice as fast as zlib."""
        path = self.data_path
        first_bytes = require_file(path)
        if path.suffix.lower() in (".gz", ".mgz") and first_bytes.startswith(_GZIP_MAGIC):
            return igzip.open(path)
        return nib.openers.ImageOpener(str(path))

    def header_fields(self) -> dict[str, str]:
        """Return the header's description, the data type and the grid."""
        header: Any = nib.load(self.path).header
        description = header["descrip"].item().decode("latin-1") if "descrip" in header else ""
        return {"description": description, "data type": self.dtype.name} | super().header_fields()

    def is_cut_short(self) -> bool:
        """Return whether the file is uncompressed and ends before its last map does."""
        is_uncompressed = self.data_path.suffix.lower() in (".nii", ".img", ".mgh")
        data_end = self.offset + self.n_maps * self.space.size * self.dtype.itemsize
        return is_uncompressed and self.data_path.stat().st_size < data_end

    def statistic(self) -> str:
        return self.intent

    def lacks_orientation(self) -> bool:
        return not self.oriented and isinstance(self.space, VolumeSpace)

    def labels(self) -> list[str]:
        """Return the sub-brick labels that AFNI keeps in an extension of the header, if any."""
        extensions = getattr(nib.load(self.path).header, "extensions", [])
        attributes = b"".join(
            extension.get_content()
            for extension in extensions
            if extension.get_code() == _AFNI_EXTENSION_CODE
        )
        match = _AFNI_LABELS.search(attributes)
        if not match:
            return []
        # A long attribute is written as several quoted pieces.
        joined = re.sub(r'"\s*"', "", match[1].decode("latin-1"))
        return joined.split("~")

    def repetition_time(self) -> float | None:
        """Return the TR in seconds, if the header gives a believable one with its unit."""
        image = nib.load(self.path)
        if not isinstance(image, nib.Nifti1Pair):
            return None
        zooms = image.header.get_zooms()
        step = float(zooms[3])
        _, time_unit = image.header.get_xyzt_units()
        tr = step * _SECONDS_PER_UNIT.get(time_unit, 0)
        was_filled_in = set(zooms) != {1}  # a new header has ones throughout
        return believable_tr(tr) if was_filled_in else None


def _statistic_of(image: Any) -> str:
    """Return the statistic that a NIfTI header's intent names, such as "t test", or else ""."""
    if isinstance(image, nib.Nifti1Pair) and image.header["intent_code"] in _STATISTIC_INTENTS:
        return image.header.get_intent()[0]
    return ""


def _is_oriented(image: Any, path: Path) -> bool:
    """Return whether the image's orientation is stored, rather than assumed by nibabel."""
    if isinstance(image, nib.Nifti1Pair):
        return bool(image.header["sform_code"] or image.header["qform_code"])
    if isinstance(image, nib.AnalyzeImage):
        return path.with_suffix(".mat").exists()  # SPM keeps the affine there
    return True


def _read_exactly(stream: Any, n_bytes: int) -> bytes:
    """Return the stream's next ``n_bytes`` bytes, or raise EOFError if it has fewer."""
    content = stream.read(n_bytes)
    if len(content) < n_bytes:
        raise EOFError("the data ends early")
    return content
