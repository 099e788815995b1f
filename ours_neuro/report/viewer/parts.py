"""Say how the features are laid out for the viewer: as voxels, a mesh, a matrix or a line.

Most data have one such *part*. CIFTI has two, since it holds both vertices and voxels.
"""

from dataclasses import dataclass, field
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.compute.matrix import bounding_box
from ours_neuro.inputs.formats.base import OfParcels
from ours_neuro.inputs.formats.cifti import CiftiSpace
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.outputs.results import Results
from ours_neuro.report.viewer.encoding import OUTSIDE, companded, packed

# A volume is cropped to its mask with this margin in voxels, so that its edge can be seen.
_MARGIN = 2
# No axis is thinned to fewer voxels than this, which would show no anatomy. It is a judgement.
_MIN_THINNED_LENGTH = 16


@dataclass(frozen=True)
class Part:
    """A set of points that the viewer draws in one way.

    Attributes
    ----------
    form : str
        "voxels", "mesh", "matrix" or "line".
    features : array of int
        The feature at each point, or -1. For voxels it is `(nx, ny, nz)`, in RAS order, and
        otherwise `(n_points,)`. The points are numbered in Fortran order.
    geometry : dict
        All else that the form's script needs, ready for JSON.
    """

    form: str
    features: np.ndarray
    geometry: dict[str, Any] = field(default_factory=dict)

    def strides(self, thinning: int) -> list[int]:
        """Return the stride along each axis, if every `thinning`th voxel is to be kept."""
        if self.form != "voxels":
            return [1]
        return [max(min(thinning, n // _MIN_THINNED_LENGTH), 1) for n in self.features.shape]

    def thinned(self, thinning: int) -> np.ndarray:
        """Return the features at the points that are kept, as a view."""
        return self.features[tuple(slice(None, None, stride) for stride in self.strides(thinning))]

    def encode(self, values: np.ndarray, thinning: int = 1) -> dict[str, Any]:
        """Return a map, `(n_features,)`, as the viewer loads it."""
        features = self.thinned(thinning).ravel("F")
        is_inside = features >= 0
        codes = np.full(len(features), OUTSIDE, np.uint8)
        codes[is_inside], scale = companded(values[features[is_inside]])
        return {"codes": packed(codes), "strides": self.strides(thinning), **scale}

    def point_of(self, feature: int) -> int | None:
        """Return the number of the point that shows a feature, or None if none does."""
        is_there = self.features.ravel("F") == feature
        return int(is_there.argmax()) if is_there.any() else None


def parts_of(results: Results) -> list[Part]:
    """Return the parts of these results' maps.

    There are none for a table's rows, or where an earlier release drew on a mesh and saved none.
    """
    kind = results.model.kind
    layout = kind.layout
    if not isinstance(layout, Layout):
        return [_line(np.arange(len(layout.names)), layout.names)] if kind.dense else []
    if results.projections and not results.meshes:
        return []

    space = layout.space
    if isinstance(space, EdgeSpace):
        return [_matrix(layout, space)]
    if isinstance(space, VolumeSpace):
        # The mask of lesions may be a small part of the brain, and the rest shows where they lie.
        margin = max(space.shape) if layout.zero_is_data else _MARGIN
        return [_voxels(space.volume(layout.features), space.affine_in_mm, margin)]
    if isinstance(space, OfParcels) and not results.meshes:
        return [_line(layout.features, [space.describe(index) for index in range(space.size)])]
    if isinstance(space, CiftiSpace) and not isinstance(space, OfParcels):
        return _cifti_parts(results, layout, space)
    return [_mesh(results, layout) if results.meshes else _line(layout.features)]


def _cifti_parts(results: Results, layout: Layout, space: CiftiSpace) -> list[Part]:
    """Return the part that shows the vertices and the one that shows the voxels, if any."""
    is_voxel = space.axis.volume_mask
    parts = []
    if results.meshes:
        parts.append(_mesh(results, layout))
    elif (layout.mask & ~is_voxel).any():
        parts.append(_line(np.where(is_voxel, -1, layout.features), noun="greyordinate"))

    voxel_locations = np.flatnonzero(layout.mask & is_voxel)
    if len(voxel_locations):
        # The volume is filled with zeros, so the features are counted from 1 for it.
        volume = space.volume_around(int(voxel_locations[0]), layout.features + 1)
        assert volume is not None
        parts.append(_voxels(volume[0] - 1, volume[1]))
    return parts


def _voxels(features: np.ndarray, affine: np.ndarray, margin: int = _MARGIN) -> Part:
    """Return a volume's part, in RAS order and cropped to a margin around its mask."""
    orientation = nib.io_orientation(affine)
    affine = affine @ nib.orientations.inv_ornt_aff(orientation, features.shape)
    features = nib.apply_orientation(features, orientation)

    box = tuple(
        slice(max(side.start - margin, 0), side.stop + margin)
        for side in bounding_box(features >= 0)
    )
    features = np.asfortranarray(features[box])
    affine = affine @ nib.affines.from_matvec(np.eye(3), [side.start for side in box])
    return Part("voxels", features, {"shape": features.shape, "affine": affine.tolist()})


def _mesh(results: Results, layout: Layout) -> Part:
    """Return the part whose points are the vertices of each hemisphere in turn."""
    locations = np.concatenate([mesh.locations for mesh in results.meshes])
    hemispheres = [
        {
            "side": mesh.side,
            "points": packed(np.asarray(mesh.points, "<f4")),
            "triangles": packed(np.asarray(mesh.triangles, "<u4")),
        }
        for mesh in results.meshes
    ]
    features = np.where(locations >= 0, layout.features[locations], -1)
    return Part("mesh", features, {"hemispheres": hemispheres})


def _matrix(layout: Layout, space: EdgeSpace) -> Part:
    """Return a connectome's part. Only one triangle is filled, and the viewer mirrors it."""
    n_parcels = len(space.parcels)
    features = np.full((n_parcels, n_parcels), -1)
    features[tuple(space.ends)] = layout.features
    return Part("matrix", features.ravel(), {"names": list(map(str, space.parcels))})


def _line(features: np.ndarray, names: list[str] | None = None, noun: str = "vertex") -> Part:
    """Return the part of values without a geometry. They have `names`, or else are numbered."""
    return Part("line", features, {"size": len(features), "names": names, "noun": noun})
