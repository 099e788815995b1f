"""Small views of the strangest rows, saved so that a report needs no images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.maps import row_batches, row_maps
from ours_neuro.detection.sizing import row_needs
from ours_neuro.inputs.formats.base import OfParcels
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.masks import Layout
from ours_neuro.inputs.meshes import Mesh
from ours_neuro.outputs.results import Preview, Results

_FEWEST, _MOST = 8, 100
_LIKELY_FLAGGED = 0.05
_LONGEST_SIDE = 96
_PROFILE_BINS = 400
_CELLS = 10
_MATRIX_SIDE = 128
_MESH_PIXELS = 110
_MESH_SAMPLES = 400_000  # enough to leave no pixel of the near side empty


def with_previews(
    results: Results, matrix: Matrix, budget: Budget, flagged: Sequence[int] | np.ndarray = ()
) -> Results:
    """Add previews of the ``flagged`` rows, and of those that another alpha might flag.

    Each has four layers: the row, the typical row, and the row's OD and SD z-maps.
    """
    p_values = results.rows.significance.combined()
    likely = np.argsort(p_values)[: max(_FEWEST, np.count_nonzero(p_values < _LIKELY_FLAGGED))]
    wanted, previews = {*likely[:_MOST], *flagged[:_MOST]}, dict(results.previews)
    rows = np.array(sorted(row for row in wanted if results.ids[row] not in previews), int)
    budget = budget.admit(row_needs(matrix.shape[1]), "the report's pictures")
    task = partial(_previews, results, matrix, budget)
    for made in run_tasks(task, row_batches(matrix, rows, budget), budget, "Pictures"):
        previews |= made
    return replace(results, previews=previews)


def _previews(
    results: Results, matrix: Matrix, budget: Budget, rows: np.ndarray
) -> dict[str, Preview]:
    previews = {}
    made = row_maps(results.model, results.rows, matrix, rows, budget, exact=False)
    for row, maps in zip(rows, made, strict=True):
        layers = np.array([maps.values, results.model.preprocessing.centre, maps.od_z, maps.sd_z])
        peak = int(np.abs(maps.od_z).argmax())
        previews[results.ids[row]] = {"peak": np.array(peak)} | view_of(results, layers, peak)
    return previews


def project_meshes(meshes: Sequence[Mesh]) -> dict[str, np.ndarray]:
    """For ``Results.projections``: each hemisphere's outer side, then its inner one."""
    projections = {}
    for mesh in meshes:
        for viewpoint in ("right", "left") if mesh.side == "right" else ("left", "right"):
            vertices = _seen_from(mesh.points, mesh.triangles, viewpoint == "right")
            projections[f"surface/{mesh.side}/{viewpoint}"] = np.append(mesh.locations, -1)[
                vertices
            ]
    return projections


def _seen_from(points: np.ndarray, triangles: np.ndarray, right: bool) -> np.ndarray:
    """The vertex that each pixel shows, or -1, so that any map is drawn by one look-up.

    The first axis runs rightwards and the second up.
    """
    points = points * ([1, 1, 1] if right else [-1, -1, 1])  # depth, then across, then up
    points = points - points.min(axis=0)
    points *= (_MESH_PIXELS - 1) / points[:, 1:].max()
    corners = np.repeat(triangles, -(-_MESH_SAMPLES // len(triangles)), axis=0)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), len(corners))
    depth, *pixels = np.einsum("sc,scd->ds", weights, points[corners])
    nearest_corner = corners[np.arange(len(corners)), weights.argmax(axis=1)]
    far_to_near = np.argsort(depth)
    across, up = np.rint(pixels).astype(int)[:, far_to_near]
    image = np.full((across.max() + 1, up.max() + 1), -1, np.int32)
    image[across, up] = nearest_corner[far_to_near]
    return image


def view_of(results: Results, maps: np.ndarray, peak: int) -> Preview:
    """Cuts through a volume's peak, the sides of a mesh, a profile, or a table's oddest cells."""
    layout = results.model.kind.places
    telling = min(2, len(maps) - 1)  # the OD z-map, or the only map
    if not isinstance(layout, Layout):
        cells = np.argsort(-np.abs(maps[telling]))[:_CELLS]
        return {"cells": cells, "bars": maps[:, cells]}

    # Pictures of feature numbers serve every map at once. Number 0 is for no data.
    numbers = np.append(layout.unmask(np.arange(1, maps.shape[1] + 1, dtype=np.int32)), 0)
    padded = np.pad(maps.astype(np.float32), ((0, 0), (1, 0)), constant_values=np.nan)
    if isinstance(layout.space, EdgeSpace):
        return _matrix(padded, layout.space.square(numbers[:-1], 0), peak + 1)
    if isinstance(layout.space, OfParcels) and not results.projections:
        cells = np.argsort(-np.abs(maps[telling]))[:_CELLS]
        return {"cells": cells, "bars": maps[:, cells]}
    if part := layout.space.volume_around(int(np.argmax(numbers == peak + 1))):
        return _cuts(padded, numbers[part[0]], part[1], peak + 1)
    if any(numbers[seen].any() for seen in results.projections.values()):
        sides = {name: padded[:, numbers[seen]] for name, seen in results.projections.items()}
        sizes = [np.nan_to_num(np.abs(each[telling])) for each in sides.values()]
        best = int(np.argmax([each.max() for each in sizes]))
        at = np.unravel_index(sizes[best].argmax(), sizes[best].shape)
        return sides | {"at": np.array([best, *at])}
    bins = np.array_split(np.nan_to_num(maps), min(_PROFILE_BINS, maps.shape[1]), axis=1)
    rows = np.arange(len(maps))
    return {"profile": np.array([each[rows, np.abs(each).argmax(axis=1)] for each in bins]).T}


def _matrix(maps: np.ndarray, numbers: np.ndarray, through: int) -> Preview:
    """Thinned if it is large, in steps that keep the peak's two parcels."""
    at, step = np.argwhere(numbers == through)[0], -(-len(numbers) // _MATRIX_SIDE)
    shown = np.union1d(np.arange(0, len(numbers), step), at)
    return {"matrix": maps[:, numbers[np.ix_(shown, shown)]], "at": np.searchsorted(shown, at)}


def _cuts(
    maps: np.ndarray, numbers: np.ndarray, affine: np.ndarray, through: int
) -> dict[str, np.ndarray]:
    """Cropped, and turned so that left is on the left."""
    turn = nib.io_orientation(affine)
    numbers = nib.apply_orientation(numbers, turn)
    spans = [np.flatnonzero(numbers.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    numbers = numbers[tuple(slice(each[0], each[-1] + 1) for each in spans)]
    at = np.argwhere(numbers == through)[0]
    step = -(-max(numbers.shape) // _LONGEST_SIDE)
    sizes = nib.affines.voxel_sizes(affine)[np.argsort(turn[:, 0])]
    cuts = {
        f"cut{axis}": maps[:, numbers.take(at[axis], axis)[::step, ::step]] for axis in range(3)
    }
    return cuts | {"at": at / step, "voxel_sizes": sizes}
