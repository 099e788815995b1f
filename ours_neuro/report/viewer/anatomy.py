"""Find out whether maps are in MNI space, and give the template over which they are then drawn.

SPM and many other programs do not say so in a header or a name, so the grid and the mask count too.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.inputs.bids.names import entities_in
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.outputs.results import Results
from ours_neuro.report.viewer.encoding import packed
from ours_neuro.report.viewer.parts import Part

# The template's terms ask for this in every copy.
TEMPLATE_NOTICE = (
    "The anatomy is the ICBM 152 template (2009a, symmetric), as nilearn ships it. Copyright (C) "
    "1993-2004 Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological Institute, "
    "McGill University."
)
# Where nilearn keeps it. Importing nilearn to ask would take longer than all the rest here.
_TEMPLATE_IN_NILEARN = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
# A backdrop needs only 64 shades, and then compresses to half the size.
_SHADE_BITS = 0b11111100

# NIfTI's code for MNI152 coordinates.
_MNI_CODE = 4
# The lowest and the highest corner, in mm, of the grids on which programs write MNI space.
_MNI_GRIDS = (
    ((-78, -112, -50), (78, 76, 85)),  # SPM up to version 8
    ((-78, -112, -70), (78, 76, 85)),  # SPM12
    ((-90, -126, -72), (90, 90, 108)),  # FSL
    ((-96, -132, -78), (96, 96, 114)),  # the templates of 2009
)
# A mask is in MNI space if its Dice overlap with the template's brain reaches this. Two real
# cohorts have 0.92 and 0.94, and under 0.8 once they are shifted by 2 cm.
_MIN_DICE = 0.85


def anatomy_for(results: Results, voxels: Part) -> dict[str, Any] | None:
    """Return the template as the viewer loads it, or None if it is absent or does not apply.

    Its "fromVoxels" is the affine from the part's voxels to its own.
    """
    template = _load_template()
    if template is None:
        return None

    shades, affine = template
    from_voxels = np.linalg.inv(affine) @ voxels.geometry["affine"]
    if not _is_in_mni_space(results, voxels, shades, from_voxels):
        return None
    return {"shades": _packed_template(), "shape": shades.shape, "fromVoxels": from_voxels.tolist()}


@cache
def _load_template() -> tuple[np.ndarray, np.ndarray] | None:
    """Return the template's shades from 0 to 255 and its affine, or None if nilearn lacks it."""
    nilearn = find_spec("nilearn")
    path = (
        Path(nilearn.origin).parent / _TEMPLATE_IN_NILEARN if nilearn and nilearn.origin else None
    )
    if path is None or not path.is_file():
        return None
    image: Any = nib.load(path)
    shades = np.asarray(image.dataobj.get_unscaled())
    return (shades, image.affine) if shades.dtype == np.uint8 else None


@cache
def _packed_template() -> str:
    template = _load_template()
    assert template
    return packed(template[0].ravel("F") & _SHADE_BITS)


def _is_in_mni_space(
    results: Results, voxels: Part, template: np.ndarray, from_voxels: np.ndarray
) -> bool:
    """Return whether the names, the header, the grid or the mask shows MNI space."""
    layout = results.model.kind.layout
    assert isinstance(layout, Layout)
    space = layout.space
    if not isinstance(space, VolumeSpace):  # CIFTI's standard voxels are in MNI space
        return _share_in_brain(voxels, template, from_voxels) >= _MIN_DICE

    named_space = entities_in(results.observations.sources[0].name).get("space")
    if named_space:
        return named_space.startswith(("MNI152", "MNI305", "MNIColin", "IXI549"))
    if space.code == _MNI_CODE or _is_an_mni_grid(space):
        return True

    mask_volume = np.count_nonzero(voxels.features >= 0) * abs(np.linalg.det(from_voxels))
    shared_volume = mask_volume * _share_in_brain(voxels, template, from_voxels)
    return 2 * shared_volume / (mask_volume + np.count_nonzero(template)) >= _MIN_DICE


def _is_an_mni_grid(space: VolumeSpace) -> bool:
    """Return whether the grid's corners are within a voxel of those of a usual MNI grid."""
    affine = space.affine_in_mm
    ends = nib.affines.apply_affine(affine, [(0, 0, 0), np.subtract(space.shape, 1)])
    corners = np.sort(ends, axis=0)
    tolerance = nib.affines.voxel_sizes(affine).max()
    return any(np.abs(corners - grid).max() <= tolerance for grid in _MNI_GRIDS)


def _share_in_brain(voxels: Part, template: np.ndarray, from_voxels: np.ndarray) -> float:
    """Return the share of the mask's voxels that lie in the template's brain."""
    in_mask = np.argwhere(voxels.features >= 0)
    positions = np.rint(nib.affines.apply_affine(from_voxels, in_mask)).astype(int)
    positions = positions[((positions >= 0) & (positions < template.shape)).all(axis=1)]
    return np.count_nonzero(template[tuple(positions.T)]) / len(in_mask)
