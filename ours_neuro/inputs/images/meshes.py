"""The meshes on which surface maps are drawn. A file of maps has no coordinates of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.errors import DataError, UsageError
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.formats.base import FreeSurferSpace, Space
from ours_neuro.inputs.images.name_words import side_in

# The vertices in a hemisphere of fsaverage5, fsaverage6 and fsaverage. Each of these begins with
# the vertices of the one before, so fsaverage5's mesh serves all three.
_FSAVERAGE_SIZES = (10_242, 40_962, 163_842)


@dataclass(frozen=True)
class Mesh:
    """The mesh of one hemisphere, tied to the locations of a cohort's maps.

    Attributes
    ----------
    side
        "left", "right", or "" if it is unknown.
    points
        The vertices' coordinates, ``(n_vertices, 3)``.
    triangles
        The indices of each triangle's vertices, ``(n_triangles, 3)``.
    locations
        Each vertex's index in a map, or -1 if it has no value, ``(n_vertices,)``.
    """

    side: str
    points: np.ndarray
    triangles: np.ndarray
    locations: np.ndarray


@dataclass(frozen=True)
class MeshFile:
    """A mesh as its file holds it. ``points`` and ``triangles`` are as in ``Mesh``."""

    path: Path
    points: np.ndarray
    triangles: np.ndarray


def read_mesh(path: Path) -> MeshFile:
    """Read a GIFTI or FreeSurfer surface, and check that it can be drawn."""
    require_file(path)
    with reading(path, "a mesh"):
        if ".gii" in path.name.lower():
            image: Any = nib.load(path)
            points, triangles = image.agg_data(("pointset", "triangle"))
        else:
            points, triangles = nib.freesurfer.read_geometry(path)

        # Indexing also fails for a triangle whose vertex does not exist.
        are_finite = np.isfinite(points[triangles]).all()
        if not are_finite or points.shape[1] != 3 or np.ptp(points) == 0:
            raise ValueError("its points are not valid")
    return MeshFile(path, points, triangles)


def meshes_for(space: Space, source: Path, mesh_files: Sequence[MeshFile]) -> list[Mesh]:
    """Return a mesh for each of the space's hemispheres, or none if there is nothing to draw on.

    ``mesh_files`` are the user's meshes, left before right. Without them, fsaverage's is taken if
    the maps seem to be on it. ``source`` is one of the maps' files, whose name may tell the side.
    """
    if not mesh_files:
        return _fsaverage_meshes(space, source)

    surfaces = space.surfaces()
    if len(mesh_files) != len(surfaces):
        raise UsageError(
            f"--mesh takes {len(surfaces)} file(s) for maps on a {space}; got {len(mesh_files)}."
        )
    meshes = []
    for file, (stated_side, locations) in zip(mesh_files, surfaces, strict=True):
        n_unlisted = len(file.points) - len(locations)
        if space.may_be_longer and n_unlisted > 0:
            locations = np.pad(locations, (0, n_unlisted), constant_values=-1)
        elif n_unlisted:
            raise DataError(
                f"{file.path}: {len(file.points)} vertices, but the maps' surface has "
                f"{len(locations)}. Give the mesh that the maps are on."
            )
        side = stated_side or _side_in_name(source) or _side_in_name(file.path)
        meshes.append(Mesh(side, file.points, file.triangles, locations))
    return meshes


def _fsaverage_meshes(space: Space, source: Path) -> list[Mesh]:
    """Return fsaverage5's inflated mesh if the maps are on one known side of an fsaverage."""
    surfaces = space.surfaces()
    may_be_fsaverage = isinstance(space, FreeSurferSpace) or "fsaverage" in str(source)
    if not may_be_fsaverage or len(surfaces) != 1 or space.size not in _FSAVERAGE_SIZES:
        return []
    stated_side, locations = surfaces[0]
    side = stated_side or _side_in_name(source)
    if not side:
        return []

    from nilearn.datasets import load_fsaverage

    mesh = load_fsaverage("fsaverage5")["inflated"].parts[side]  # nilearn ships it: no download
    return [Mesh(side, mesh.coordinates, mesh.faces, locations[: mesh.n_vertices])]


def _side_in_name(path: Path) -> str:
    """Return the side that the name of a file or else of its folder gives, or ""."""
    return side_in(path.name) or side_in(path.parent.name)
