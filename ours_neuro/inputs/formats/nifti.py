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
from ours_neuro.inputs.formats.base import FreeSurferSpace, ImageFile, Space, coordinates

_SAME_WITHIN = 1e-3  # mm
_AFNI_CODE = 4  # of a header extension
_AFNI_LABELS = re.compile(rb'atr_name="BRICK_LABS"\s*>\s*"([^<]*)"')
_GZIP_MAGIC = b"\x1f\x8b"
_MILLIMETRES = {"meter": 1000, "mm": 1, "micron": 0.001}
_UNITS = {1: "meter", 3: "micron"}  # by NIfTI's code
_STATISTICS = range(2, 25)  # NIfTI's intent codes
_SECONDS = {"sec": 1, "msec": 1e-3}


@dataclass(frozen=True, eq=False)
class VolumeSpace(Space):
    name = "volume"
    rows: list[list[float]]  # of the affine
    code: int  # NIfTI's name for the coordinate system
    unit: str = "mm"  # of the affine, by NIfTI's name

    @property
    def affine_in_mm(self) -> np.ndarray:
        return np.diag([_MILLIMETRES[self.unit]] * 3 + [1]) @ self.affine

    @property
    def affine(self) -> np.ndarray:
        return np.array(self.rows)

    def orientation_to(self, other: "VolumeSpace") -> np.ndarray:
        return nib.orientations.ornt_transform(
            nib.io_orientation(self.affine), nib.io_orientation(other.affine)
        )

    def matches(self, other: Space) -> bool:
        """The same voxels, even if stored in another axis order."""
        if not isinstance(other, VolumeSpace):
            return False
        turn = self.orientation_to(other)
        shape = tuple(np.array(self.shape)[np.argsort(turn[:, 0])])
        affine = self.affine @ nib.orientations.inv_ornt_aff(turn, self.shape)
        return shape == other.shape and np.allclose(affine, other.affine, 0, _SAME_WITHIN)

    def describe(self, index: int) -> str:
        voxel = np.unravel_index(index, self.shape, order="F")
        if self.unit == "micron":
            return coordinates(self.affine, voxel, "µm")
        return coordinates(self.affine_in_mm, voxel)

    def __str__(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in nib.affines.voxel_sizes(self.affine_in_mm))
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm from {self.describe(0)}"

    def volume(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.shape, order="F")

    def move(self, values: np.ndarray, target: Space) -> np.ndarray:
        """Reorient a volume without loss, or resample it if its grid is truly different."""
        assert isinstance(target, VolumeSpace)
        if self.shape == target.shape and self.rows == target.rows:
            return values
        volume = self.volume(values)
        if self.matches(target):
            return nib.apply_orientation(volume, self.orientation_to(target)).ravel(order="F")

        from scipy.ndimage import affine_transform

        def resampled(data: np.ndarray) -> np.ndarray:
            mapping = np.linalg.inv(self.affine) @ target.affine
            moved = affine_transform(data, mapping, 0, target.shape, None, 1, "grid-constant")
            return moved.ravel(order="F")

        volume = volume.astype(np.float32, copy=False)
        # Dividing by the share of real data keeps the background out of the brain's edge.
        present = np.isfinite(volume) & (volume != 0)
        if present.any() and np.ptp(volume[present]) == 0:  # a binary map stays binary
            return (resampled(present.astype(np.float32)) >= 0.5) * volume[present][0]
        shares, sums = (
            resampled(present.astype(np.float32)),
            resampled(np.where(present, volume, 0)),
        )
        return np.divide(sums, shares, out=np.zeros_like(sums), where=shares >= 0.5)

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        return []

    def volume_around(self, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.volume(values), self.affine

    def record(self) -> dict[str, Any]:
        return super().record() | {"affine": self.rows, "code": self.code, "unit": self.unit}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(
            tuple(record["shape"]), record["affine"], record["code"], record.get("unit", "mm")
        )


@dataclass(frozen=True, eq=False)
class OverlaySpace(FreeSurferSpace):
    """One column of values in a NIfTI file, as FreeSurfer's programs write a surface."""

    name = "overlay"


@dataclass(frozen=True)
class Nifti(ImageFile):
    """It keeps where and how the values lie, so that the header is parsed only once."""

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
    def recognises(cls, path: Path, start: bytes) -> bool:
        return (
            re.search(f"({cls.endings}|\\.(nii|hdr|img)\\.(bz2|zst))$", path.name, re.I) is not None
        )

    @classmethod
    def parts_of(cls, path: Path) -> list[Path]:
        for one, other in (".hdr", ".img"), (".img", ".hdr"), (".HDR", ".IMG"), (".IMG", ".HDR"):
            head, found, tail = path.name.rpartition(one)
            if found and tail.lower() in ("", ".gz"):
                return [path.with_name(head + other + tail)]
        return []

    @classmethod
    def open(cls, path: Path) -> Self:
        image: Any = nib.load(path)
        (space, n_maps), data = cls.space_of(image), image.dataobj
        storage = Path(data.file_like), data.offset, data.dtype, data.slope, data.inter
        header, intent, oriented = image.header, "", True
        if isinstance(image, nib.Nifti1Pair):
            intent = header.get_intent()[0] if header["intent_code"] in _STATISTICS else ""
            oriented = bool(header["sform_code"] or header["qform_code"])
        elif isinstance(image, nib.AnalyzeImage):
            oriented = path.with_suffix(".mat").exists()
        return cls(path, space, n_maps, *storage, intent, oriented)

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        shape = tuple(int(length) for length in image.shape)
        if image.get_data_dtype().kind not in "biuf":
            raise Unsupported(
                "complex or colour values are not supported. Save one real value per voxel, such "
                "as the magnitude."
            )
        if min(shape, default=0) < 1:
            raise ValueError("it holds no values")
        shape += (1,) * (3 - len(shape))
        return cls._space(image, shape[:3]), int(np.prod(shape[3:], dtype=object))

    @classmethod
    def _space(cls, image: Any, shape: tuple[int, ...]) -> Space:
        if shape[1:] == (1, 1):
            return OverlaySpace(shape[:1])
        affine = image.affine
        if affine is None or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
            raise ValueError("its affine is not valid")
        code, unit = 2, "mm"  # "aligned", where the header does not say
        if isinstance(image, nib.Nifti1Pair):
            code = int(image.header["sform_code"]) or int(image.header["qform_code"]) or code
            unit = _UNITS.get(int(image.header["xyzt_units"]) % 8, unit)
        return VolumeSpace(shape, affine.tolist(), code, unit)

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        values = np.asanyarray(image.dataobj).astype(np.float32)
        return values.reshape(cls.space_of(image)[0].size, -1, order="F").T

    @classmethod
    def encode(cls, space: VolumeSpace, maps: np.ndarray, several: bool) -> bytes:
        data = maps.T.reshape(space.shape + ((-1,) if several else ()), order="F")
        image_type = nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image
        image = image_type(data, space.affine)
        image.set_sform(space.affine, space.code)
        image.set_qform(space.affine, space.code)
        image.header.set_xyzt_units(space.unit)
        packed = io.BytesIO()
        with igzip.IGzipFile(fileobj=packed, mode="wb", compresslevel=1, mtime=0) as file:
            image.to_stream(file)
        return packed.getvalue()

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """One pass through the file, with ISA-L's gzip, which is twice as fast as zlib."""
        path, n_bytes = self.data_path, self.space.size * self.dtype.itemsize
        start = require_file(path)
        zipped = path.suffix.lower() in (".gz", ".mgz") and start.startswith(_GZIP_MAGIC)
        with igzip.open(path) if zipped else nib.openers.ImageOpener(str(path)) as stream:
            position = 0
            for number in numbers:
                first = self.offset + number * n_bytes
                while position < first:  # ISA-L's reader cannot seek
                    position += len(_read_exactly(stream, min(first - position, 2**20)))
                values = np.frombuffer(_read_exactly(stream, n_bytes), self.dtype)
                position += n_bytes
                if number == self.n_maps - 1:
                    stream.read(2**20)  # reaching the end verifies the checksum
                if (self.slope, self.intercept) != (1, 0):
                    values = values * np.float64(self.slope) + np.float64(self.intercept)
                yield values if values.itemsize <= 2 else values.astype(np.float32, copy=False)

    def header_fields(self) -> dict[str, str]:
        header: Any = nib.load(self.path).header
        text = header["descrip"].item().decode("latin-1") if "descrip" in header else ""
        return {"description": text, "data type": self.dtype.name} | super().header_fields()

    def is_cut_short(self) -> bool:
        is_plain = self.data_path.suffix.lower() in (".nii", ".img", ".mgh")
        end = self.offset + self.n_maps * self.space.size * self.dtype.itemsize
        return is_plain and self.data_path.stat().st_size < end

    def statistic(self) -> str:
        return self.intent

    def lacks_orientation(self) -> bool:
        return not self.oriented and isinstance(self.space, VolumeSpace)

    def labels(self) -> list[str]:
        """AFNI keeps its sub-bricks' labels in an extension of the header."""
        extensions = getattr(nib.load(self.path).header, "extensions", [])
        contents = (each.get_content() for each in extensions if each.get_code() == _AFNI_CODE)
        found = _AFNI_LABELS.search(b"".join(contents))
        return re.sub(r'"\s*"', "", found[1].decode("latin-1")).split("~") if found else []

    def repetition_time(self) -> float | None:
        image = nib.load(self.path)
        if not isinstance(image, nib.Nifti1Pair):
            return None
        zooms = image.header.get_zooms()
        tr = float(zooms[3]) * _SECONDS.get(image.header.get_xyzt_units()[1], 0)
        return tr if 0 < tr < 30 and set(zooms) != {1} else None  # all ones were never filled in


def _read_exactly(stream: Any, n_bytes: int) -> bytes:
    content = stream.read(n_bytes)
    if len(content) < n_bytes:
        raise EOFError("the data ends early")
    return content
