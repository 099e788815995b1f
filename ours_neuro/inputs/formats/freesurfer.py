"""FreeSurfer's MGH volumes and overlays, and its curvature files such as lh.thickness."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from ours_neuro.inputs.formats.base import FreeSurferSpace, ImageFile, Space
from ours_neuro.inputs.formats.nifti import ALIGNED_CODE, Nifti, OverlaySpace, VolumeSpace

# A curvature file starts with these bytes. The number of vertices follows, as a big-endian int32.
_CURVATURE_MAGIC = b"\xff\xff\xff"
# The measures that are recognised by name in a folder, as in lh.thickness.
_CURVATURE_MEASURES = ("thickness", "curv", "sulc", "area", "volume")


class Mgh(Nifti):
    """An MGH or MGZ file. Its values are laid out as NIfTI's are, so ``Nifti`` decodes them."""

    endings = r"\.mg[hz]"
    image_type = nib.MGHImage
    writes = FreeSurferSpace, ".mgh"  # type: ignore[assignment]

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        return path.suffix.lower() in (".mgh", ".mgz")

    @classmethod
    def space_with_shape(cls, image: Any, shape: tuple[int, ...]) -> Space:
        """Return a surface if the three axes are one column, and otherwise the image's grid."""
        if shape[1:] == (1, 1):
            return FreeSurferSpace(shape[:1])
        return super().space_with_shape(image, shape)

    @classmethod
    def encode(cls, space: Space, maps: np.ndarray, as_stack: bool) -> bytes:
        """Return an overlay of ``(n_vertices, 1, 1)``, with a fourth axis for several maps."""
        data = maps.T[:, None, None] if len(maps) > 1 else maps.T[:, None]
        return nib.MGHImage(data, np.eye(4)).to_bytes()


class NiftiOverlay(Nifti):
    """The writer for overlays that came as NIfTI, so that their outputs are NIfTI too.

    It opens no file: ``Nifti`` reads these.
    """

    writes = OverlaySpace, ".nii.gz"  # type: ignore[assignment]

    @classmethod
    def encode(cls, space: Space, maps: np.ndarray, as_stack: bool) -> bytes:
        column = VolumeSpace((space.size, 1, 1), np.eye(4).tolist(), code=ALIGNED_CODE)
        return super().encode(column, maps, as_stack)


class Curvature(ImageFile):
    """One map in FreeSurfer's "curv" format, which holds thickness and other measures too."""

    # The measure's name must stay in the id, so these are look-behinds that cut nothing off.
    endings = "|".join(rf"(?<=^[lr]h\.{measure})" for measure in _CURVATURE_MEASURES)

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        """Return whether the file starts with the magic bytes, and is no volume by its name.

        Analyze's .img and AFNI's BRIK have no header, so a background of -1 gives the same bytes.
        """
        return (
            first_bytes.startswith(_CURVATURE_MAGIC)
            and not Nifti.recognises(path, first_bytes)
            and path.suffix.lower() != ".brik"
        )

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the number of vertices, and return the opened file."""
        with path.open("rb") as file:
            file.read(len(_CURVATURE_MAGIC))
            n_vertices = int.from_bytes(file.read(4), "big")
        return cls(path, FreeSurferSpace((n_vertices,)), n_maps=1)

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        yield nib.freesurfer.read_morph_data(self.path).reshape(self.space.size).astype(np.float32)
