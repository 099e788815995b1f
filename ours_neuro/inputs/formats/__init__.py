"""Open and write maps. Each format is one class, which recognises, reads and writes its files."""

import gzip
import re
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.files import Unsupported, atomic_path, reading, require_file
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.cifti import Cifti, ParcelCifti
from ours_neuro.inputs.formats.freesurfer import Curvature, Mgh, NiftiOverlay
from ours_neuro.inputs.formats.gifti import Gifti
from ours_neuro.inputs.formats.nifti import Nifti
from ours_neuro.inputs.formats.other_volumes import Afni, Minc
from ours_neuro.inputs.formats.parcels import Connectome, ParcelSeries
from ours_neuro.options import InputOptions

# The formats that one command accepts. The first that recognises a file opens it, so the order
# matters: a CIFTI file, for example, is also a NIfTI file.
Formats = tuple[type[ImageFile], ...]
FORMATS: Formats = (Curvature, Cifti, Gifti, Mgh, Afni, Minc, Nifti)
RUN_FORMATS: Formats = (*FORMATS, ParcelSeries)
CONNECTOME_FORMATS: Formats = (Connectome,)
_ALL_FORMATS: Formats = (*RUN_FORMATS, Connectome, ParcelCifti, NiftiOverlay)

# A damaged header can claim any size, so these limits are checked before memory is allocated.
MAX_LOCATIONS = 2**28  # a whole head at 0.35 mm
MAX_MAPS = 1_000_000  # as many observations as an analysis takes
_MAX_COMPRESSION_RATIO = 1100  # gzip's deflate cannot do better

# Where a NIfTI-1 header holds its magic string.
_NIFTI1_MAGIC_SPAN = slice(344, 348)

# For each type of space, the format and the extension in which its maps are written.
_WRITERS = {
    format_.writes[0]: (format_, format_.writes[1]) for format_ in _ALL_FORMATS if format_.writes
}

# What to do with an unsupported file, by a pattern for the end of its name. The last fits any name.
_CURES = {
    r"\.(dcm|ima|par|rec)": "Convert it with dcm2niix.",
    r"\.mi[fh](\.gz)?": "Convert it with mrconvert.",
    r"\.(nrrd|nhdr|mha|mhd)": "Convert it to NIfTI, as `c3d IN -o OUT.nii.gz` does.",
    r"\.(tsv|csv|xlsx|stats|json)": "For measures use `ours-neuro table`, and for connectivity "
    "`ours-neuro connectomes`.",
    r"\.(1d|npy|mat)": "For connectivity or time series, use `ours-neuro connectomes`.",
    "": "Convert it to NIfTI, GIFTI or CIFTI, with the usual ending.",
}


@cache
def _ending_pattern(formats: Formats) -> re.Pattern:
    """Return a pattern that matches the ending of a file name in any of these formats."""
    alternatives = "|".join(format_.endings for format_ in formats)
    return re.compile(f"({alternatives})$", re.I)


def is_image_name(path: Path, formats: Formats = FORMATS) -> bool:
    """Return whether the file's name has the ending of one of these formats."""
    return _ending_pattern(formats).search(path.name) is not None


def without_ending(name: str) -> str:
    """Return the name without the ending of any known format, such as ``.dscalar.nii``."""
    return _ending_pattern(_ALL_FORMATS).sub("", name)


def stem_of(path: Path) -> str:
    """Return the file's name without its format's ending."""
    return without_ending(path.name)


def sidecar_path_of(path: Path) -> Path:
    """Return the path of the JSON sidecar that has the file's stem. It need not exist."""
    return path.with_name(stem_of(path) + ".json")


def files_of(path: Path) -> list[Path]:
    """Return the path, followed by any other file of the same image, such as its header."""
    parts: list[Path] = []
    for format_ in FORMATS:
        parts += format_.parts_of(path)
    return [path, *dict.fromkeys(parts)]


def open_image(
    path: Path, formats: Formats = FORMATS, options: InputOptions | None = None
) -> ImageFile:
    """Open a file in the first of ``formats`` that recognises it, and check its size.

    Where the format allows it, only the header is read. A file that is missing, unsupported or
    damaged raises an error that names it.
    """
    first_bytes = [require_file(part) for part in files_of(path)][0]
    expected = "a matrix or time series" if formats == CONNECTOME_FORMATS else "an image"
    with reading(path, expected):
        file = _format_of(path, first_bytes, formats).open_as(path, options or InputOptions())
        # Python's integers cannot overflow, whatever shape a damaged header claims.
        n_locations = int(np.prod(file.space.shape, dtype=object))

    if n_locations > MAX_LOCATIONS or file.n_maps > MAX_MAPS:
        raise DataError(
            f"{path}: the header claims {file.n_maps:,} map(s) of {n_locations:,} values; the "
            f"limits are {MAX_MAPS:,} and {MAX_LOCATIONS:,}. If it is not damaged, downsample it."
        )
    if _is_too_small(file, n_values=n_locations * file.n_maps) or file.is_cut_short():
        raise DataError(f"{path}: truncated: too short for its header. Copy or make it again.")
    return file


def _format_of(path: Path, first_bytes: bytes, formats: Formats) -> type[ImageFile]:
    """Return the first format that recognises the file, or raise ``Unsupported``."""
    for format_ in formats:
        if format_.recognises(path, first_bytes):
            return format_
    raise Unsupported(f"this format is not supported here. {_cure_for(path, formats)}")


def _cure_for(path: Path, formats: Formats) -> str:
    """Return a sentence that tells the user what to do with an unsupported file."""
    if formats == CONNECTOME_FORMATS:
        return "Give .tsv, .csv, .txt, .1D, .npy, .mat, .pconn.nii or .ptseries.nii files."
    return next(cure for end, cure in _CURES.items() if re.search(f"{end}$", path.name, re.I))


def _is_too_small(file: ImageFile, n_values: int) -> bool:
    """Return whether the file could not hold so many values, even at gzip's best compression."""
    n_bytes = sum(part.stat().st_size for part in files_of(file.path))
    if isinstance(file, Connectome):  # its edges may be computed from a far smaller time series
        return False
    if file.path.suffix.lower() in (".bz2", ".zst"):  # these compress beyond gzip's limit
        return False
    return n_values > _MAX_COMPRESSION_RATIO * n_bytes


def maps_in(image: Any) -> tuple[Space, np.ndarray]:
    """Return the space of a nibabel image, and its maps as ``(n_maps, n_locations)``."""
    format_ = next(format_ for format_ in FORMATS if isinstance(image, format_.image_type))
    space, _ = format_.space_of(image)
    return space, format_.maps_of(image)


def as_image(space: Space, values: np.ndarray) -> Any:
    """Return one flat map as a nibabel image, or unchanged if its space is written as text."""
    format_, extension = _WRITERS[type(space)]
    if extension == ".tsv":
        return values

    content = format_.encode(space, values[None].astype(np.float32), as_stack=False)
    if extension != ".nii.gz":
        return format_.image_type.from_bytes(content)

    content = gzip.decompress(content)
    image_type = nib.Nifti1Image if b"n+1" in content[_NIFTI1_MAGIC_SPAN] else nib.Nifti2Image
    return image_type.from_bytes(content)


def extension_for(space: Space) -> str:
    """Return the extension with which maps on this space are written."""
    _, extension = _WRITERS[type(space)]
    return extension


def save_maps(space: Space, values: np.ndarray, stem: Path) -> Path:
    """Write maps to ``stem`` plus the space's extension, and return that path.

    ``values`` is one map ``(n_locations,)`` or a stack ``(n_maps, n_locations)``. Booleans are
    written as uint8, and anything else as float32.
    """
    format_, extension = _WRITERS[type(space)]
    dtype = np.uint8 if values.dtype == bool else np.float32
    maps = np.atleast_2d(values).astype(dtype, copy=False)

    path = stem.with_name(stem.name + extension)
    with atomic_path(path) as partial:
        partial.write_bytes(format_.encode(space, maps, as_stack=values.ndim == 2))
    return path


def space_from_record(record: dict[str, Any]) -> Space:
    """Return the space that ``Space.record`` described, as an instance of the right subclass."""
    space_types = {space_type.name: space_type for space_type in _WRITERS}
    return space_types[record["type"]].from_record(record)
