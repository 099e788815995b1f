"""Open and write maps. Each format is one class, which recognises, reads and writes its files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.files import atomic_path, reading, require_file
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.cifti import Cifti
from ours_neuro.inputs.formats.freesurfer import Curvature, Mgh
from ours_neuro.inputs.formats.gifti import Gifti
from ours_neuro.inputs.formats.nifti import Nifti

FORMATS: tuple[type[ImageFile], ...] = (Curvature, Cifti, Gifti, Mgh, Nifti)  # tried in this order
MAX_LOCATIONS = 2**28  # a whole head at 0.35 mm
MAX_MAPS = 1_000_000
_MAX_COMPRESSION = 1100  # deflate cannot do better
_ENDING = re.compile(f"({'|'.join(each.endings for each in FORMATS)})$", re.I)
_WRITERS = {each.writes[0]: (each, each.writes[1]) for each in FORMATS if each.writes}


def is_image_name(path: Path) -> bool:
    return _ENDING.search(path.name) is not None


def stem_of(path: Path) -> str:
    return _ENDING.sub("", path.name)


def files_of(path: Path) -> list[Path]:
    """The file itself, and any that belong to it."""
    return [path, *dict.fromkeys(part for each in FORMATS for part in each.parts_of(path))]


def open_image(path: Path) -> ImageFile:
    """Read the header only."""
    start, *_ = map(require_file, files_of(path))
    with reading(path):
        file = next(each for each in FORMATS if each.recognises(path, start)).open(path)
        n_values = int(np.prod(file.space.shape, dtype=object))
    if n_values > MAX_LOCATIONS or file.n_maps > MAX_MAPS:
        raise DataError(
            f"{path}: the header claims {file.n_maps:,} map(s) of {n_values:,} values; the limits "
            f"are {MAX_MAPS:,} and {MAX_LOCATIONS:,}. If it is not damaged, downsample it."
        )
    n_bytes = sum(each.stat().st_size for each in files_of(path))
    if n_values * file.n_maps > _MAX_COMPRESSION * n_bytes:
        raise DataError(f"{path}: far too short for its header. Copy or make it again.")
    return file


def maps_in(image: Any) -> tuple[Space, np.ndarray]:
    """The space and the (n, size) maps of a nibabel image."""
    format_ = next(each for each in FORMATS if isinstance(image, each.image_type))
    return format_.space_of(image)[0], format_.maps_of(image)


def extension_for(space: Space) -> str:
    return _WRITERS[type(space)][1]


def save_maps(space: Space, values: np.ndarray, stem: Path) -> Path:
    """Write one map, or an (n, size) stack, as float32; a mask as uint8."""
    format_, extension = _WRITERS[type(space)]
    maps = np.atleast_2d(values).astype(np.uint8 if values.dtype == bool else np.float32)
    path = stem.with_name(stem.name + extension)
    with atomic_path(path) as partial:
        partial.write_bytes(format_.encode(space, maps, several=values.ndim == 2))
    return path


def space_from_record(record: dict[str, Any]) -> Space:
    return {space.name: space for space in _WRITERS}[record["type"]].from_record(record)
