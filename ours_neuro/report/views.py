"""Small views of maps: cuts through a volume, the sides of a mesh, a matrix or a profile."""

from collections.abc import Sequence

import nibabel as nib
import numpy as np

from ours_neuro.compute.matrix import bounding_box
from ours_neuro.inputs.formats.base import OfParcels
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.meshes import Mesh
from ours_neuro.outputs.results import Preview, Results
from ours_neuro.report.panel import Panel

_LONGEST_SIDE = 96
_MIDDLE = (0.42, 0.5, 0.55)  # of a volume: beside the midline, and through the ventricles
_THINNEST = 4  # a panel's length over its width
_CUT_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))
_PROFILE_BINS = 400
_CELLS = 10
_MATRIX_SIDE = 128
_MESH_PIXELS = 110
_MESH_SAMPLES = 400_000  # enough to leave no pixel of the near side empty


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


def view_of(results: Results, maps: np.ndarray, peak: int | None, n_slices: int = 0) -> Preview:
    """Through the feature ``peak``, or else the middle. A volume also gets parallel slices."""
    layout = results.model.kind.layout
    telling = min(2, len(maps) - 1)  # the OD z-map, or the only map
    if not isinstance(layout, Layout) or (
        isinstance(layout.space, OfParcels)
        and not (isinstance(layout.space, EdgeSpace) or results.projections)
    ):
        cells = np.argsort(-np.abs(maps[telling]))[:_CELLS]
        return {"cells": cells, "bars": maps[:, cells]}

    # Pictures of feature numbers serve every map at once. Number 0 is for no data.
    numbers, through = layout.features + 1, None if peak is None else peak + 1
    padded = np.pad(maps.astype(np.float32), ((0, 0), (1, 0)), constant_values=np.nan)
    if isinstance(layout.space, EdgeSpace):
        return _matrix(padded, layout.space.square(numbers, 0), through or 1)
    if part := layout.space.volume_around(int(layout.places[peak or 0]), numbers):
        return _cuts(padded, *part, through, n_slices)
    numbers = np.append(numbers, 0)  # for the pixels that show no vertex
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
    maps: np.ndarray, numbers: np.ndarray, affine: np.ndarray, through: int | None, n_slices: int
) -> Preview:
    """Cropped, and turned so that left is on the left."""
    turn = nib.io_orientation(affine)
    affine = affine @ nib.orientations.inv_ornt_aff(turn, numbers.shape)
    numbers = nib.apply_orientation(numbers, turn)
    box = bounding_box(numbers > 0)
    numbers = numbers[box]
    at = np.multiply(numbers.shape, _MIDDLE).astype(int)
    if through:
        at = np.array(np.unravel_index(np.argmax(numbers == through), numbers.shape))
    step, sizes = -(-max(numbers.shape) // _LONGEST_SIDE), nib.affines.voxel_sizes(affine)

    def cut(axis: int, level: int) -> np.ndarray:
        return maps[:, np.moveaxis(numbers, axis, 0)[level, ::step, ::step]]

    view = {f"cut{axis}": cut(axis, at[axis]) for axis in range(3)}
    view |= {"at": at / step, "voxel_sizes": sizes}
    lengths = sizes * numbers.shape
    axis = int(lengths.argmin()) if _THINNEST * lengths.min() < lengths.max() else 2
    if n_slices and numbers.shape[axis] > 1:
        middles = (np.arange(n_slices) + 0.5) * numbers.shape[axis] / n_slices
        levels = np.union1d(middles.astype(int), at[axis])
        voxels = np.where(np.arange(3) == axis, levels[:, None], at) + [each.start for each in box]
        view["slices"] = np.stack([cut(axis, level) for level in levels], axis=1)
        view["slice_positions"] = nib.affines.apply_affine(affine, voxels)[:, axis]
        view["slice_start"] = np.array([axis, np.searchsorted(levels, at[axis])])
    return view


def panels_of(preview: Preview, layer: int) -> list[Panel]:
    if "matrix" in preview:
        values = preview["matrix"][layer]
        row, column = 100 * (preview["at"] + 0.5) / len(values)
        return [Panel(values, 1.0, ("", ""), mark=(column, 100 - row))]
    panels = []
    for axis, sides in enumerate(_CUT_SIDES if "cut0" in preview else ()):
        cut = preview[f"cut{axis}"][layer]
        if min(cut.shape) > 1:  # not a single slice, seen from its edge
            width, height = np.delete(preview["voxel_sizes"], axis) * cut.shape
            x, y = 100 * (np.delete(preview["at"], axis) + 0.5) / cut.shape
            panels.append(Panel(cut.T[::-1], width / height, sides, mark=(x, y), axis=axis))
    # A thin slab, seen from its edge, would leave no room for its face.
    panels = [each for each in panels if 1 / _THINNEST < each.ratio < _THINNEST] or panels
    for number, key in enumerate(key for key in preview if key.startswith("surface")):
        _, side, viewpoint = key.split("/")
        values = preview[key][layer]
        label = f"{side} {'lateral' if side == viewpoint else 'medial'}"
        x, y = 100 * (preview["at"][1:] + 0.5) / values.shape
        panels.append(
            Panel(
                values.T[::-1],
                values.shape[0] / values.shape[1],
                ("P", "A") if viewpoint == "right" else ("A", "P"),
                label if side else f"from the {viewpoint}",
                (x, y) if number == preview["at"][0] else None,
            )
        )
    return panels
