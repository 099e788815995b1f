"""AFNI's BRIK and HEAD pairs, and MINC. nibabel applies their scale factors, which vary by part."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from ours_neuro.files import Unsupported
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.nifti import Nifti

_BRIK_ENDINGS = (".BRIK", ".BRIK.gz", ".BRIK.bz2")


class Afni(ImageFile):
    endings = r"(\+(orig|acpc|tlrc))?\.(head|brik(\.gz|\.bz2)?)"

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return bool(cls.parts_of(path))

    @classmethod
    def parts_of(cls, path: Path) -> list[Path]:
        if path.suffix == ".HEAD":
            briks = [path.with_name(path.stem + ending) for ending in _BRIK_ENDINGS]
            return [next((each for each in briks if each.exists()), briks[0])]
        stem, found, tail = path.name.rpartition(".BRIK")
        return [path.with_name(stem + ".HEAD")] if found + tail in _BRIK_ENDINGS else []

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            return super().open(path)
        except nib.brikhead.AFNIImageError as error:
            raise Unsupported(
                f"this kind of AFNI dataset is not supported ({error}). Convert it with "
                "`3dAFNItoNIFTI -float`."
            ) from None

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        return Nifti.space_of(image)

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        image: Any = nib.brikhead.AFNIImage.from_filename(self.path, keep_file_open=True)
        return (image.dataobj[..., number].astype(np.float32).ravel("F") for number in numbers)

    def labels(self) -> list[str]:
        header: Any = nib.load(self.path).header
        return header.get_volume_labels() or []


class Minc(ImageFile):
    """Time is the first axis."""

    endings = r"\.mnc(\.gz)?"

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return re.search(f"{cls.endings}$", path.name, re.I) is not None

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        if image.ndim not in (3, 4):
            raise Unsupported(
                "MINC is supported with three axes and time. Convert it with mnc2nii."
            )
        return Nifti._space(image, image.shape[-3:]), image.shape[0] if image.ndim == 4 else 1

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        image: Any = nib.load(self.path)
        for number in numbers:
            values = image.dataobj[number] if image.ndim == 4 else image.dataobj
            yield np.asarray(values, np.float32).ravel("F")
