"""AFNI's BRIK and HEAD pairs, and MINC volumes.

Their scale factors can vary within a file, so nibabel decodes the values.
"""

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
    """An AFNI dataset, named by either its HEAD or its BRIK. Each sub-brick is a map."""

    endings = r"(\+(orig|acpc|tlrc))?\.(head|brik(\.gz|\.bz2)?)"

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        return bool(cls.parts_of(path))

    @classmethod
    def parts_of(cls, path: Path) -> list[Path]:
        """Return the BRIK of a HEAD, the HEAD of a BRIK, or nothing for any other name."""
        if path.suffix == ".HEAD":
            briks = [path.with_name(path.stem + ending) for ending in _BRIK_ENDINGS]
            # If none exists, the uncompressed name is the one to report as missing.
            return [next((brik for brik in briks if brik.exists()), briks[0])]

        stem, ending, compression = path.name.rpartition(".BRIK")
        if ending + compression in _BRIK_ENDINGS:
            return [path.with_name(stem + ".HEAD")]
        return []

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the header. A dataset that nibabel cannot read is unsupported, not damaged."""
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

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        # The file stays open, or else a compressed BRIK is read from its start for every map.
        image: Any = nib.brikhead.AFNIImage.from_filename(self.path, keep_file_open=True)
        return (
            image.dataobj[..., map_number].astype(np.float32).ravel("F")
            for map_number in map_numbers
        )

    def labels(self) -> list[str]:
        header: Any = nib.load(self.path).header
        return header.get_volume_labels() or []


class Minc(ImageFile):
    """A MINC volume. If it has four axes, time is the first."""

    endings = r"\.mnc(\.gz)?"

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        return re.search(f"{cls.endings}$", path.name, re.I) is not None

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        """Return the space of the last three axes, and the number of maps along the first."""
        if image.ndim not in (3, 4):
            raise Unsupported(
                "MINC is supported with three axes and time. Convert it with mnc2nii."
            )
        n_maps = image.shape[0] if image.ndim == 4 else 1
        return Nifti.space_with_shape(image, image.shape[-3:]), n_maps

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        image: Any = nib.load(self.path)
        for map_number in map_numbers:
            volume = image.dataobj[map_number] if image.ndim == 4 else image.dataobj
            yield np.asarray(volume, np.float32).ravel("F")
