"""Reduce maps to what a reader sees: cuts, the sides of a mesh, a matrix, a profile or bars.

A *preview* is a dict of small arrays that shows a few maps, its *layers*, in the same way. It is
saved in the model file, so its keys are frozen. They depend on the geometry:

Volume
    "cut0", "cut1" and "cut2" are the sagittal, coronal and axial cut, each `(n_layers, width,
    height)`. "at" is the point where they meet, in pixels, and "voxel_sizes" gives their scale.
    There may also be parallel "slices", `(n_layers, n_slices, width, height)`. Then
    "slice_positions" has their world coordinates, and "slice_start" has their axis and the index
    of the slice through "at".
Surface with a mesh
    Each "surface/side/viewpoint" is `(n_layers, width, height)`. "at" has the index of the picture
    that holds the ring, and then the ring's pixel. With "ringed", that is at the marked feature.
    Without it, it is at the largest value in view.
Connectome
    "matrix" is `(n_layers, n_parcels, n_parcels)`, and "at" has the marked edge's two parcels.
Other surfaces
    "profile" is `(n_layers, n_bins)`, over the vertices in their order.
Table, or parcels without a mesh
    "cells" has the features that stand out most, and "bars" their values, `(n_layers, n_cells)`.

`previews.py` adds further keys for a card.
"""

import math
from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np

from ours_neuro.compute.matrix import bounding_box
from ours_neuro.inputs.formats.base import OfParcels
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.meshes import Mesh
from ours_neuro.outputs.results import Preview, Results
from ours_neuro.report.panel import Panel

# The layers of a card's preview. Saved previews have them in this order.
SCAN = 0  # the observation, less its covariates' effects
TYPICAL = 1  # the cohort's centre
OD_Z = 2  # the OD z-map
SD_Z = 3  # the SD z-map
COPY_OR_REPAIR = 4  # the scan's duplicate or the repaired scan, if there is either

# These sizes are judgements that weigh detail against the size of the page and the model file.
_MAX_CUT_PIXELS = 96  # along the longest side of a volume
_MAX_MATRIX_PIXELS = 128  # along a matrix's side, not counting the marked edge's two parcels
_MESH_PIXELS = 110  # along the longer side of a mesh's picture
_MAX_PROFILE_BINS = 400  # one for each unit of the profile's width on the page
_MAX_BARS = 10  # in one bar chart

# The random points on a mesh from which it is drawn: enough to leave no hole in its near side.
_MESH_SAMPLES = 400_000
# Where a volume is cut by default, as a share of each side: beside the midline, and through the
# ventricles.
_DEFAULT_CUTS = (0.42, 0.5, 0.55)
# A volume or a cut counts as thin if one side is this many times another. It is a judgement.
_THIN_RATIO = 4
_AXIAL = 2  # the axis that runs upwards, once a volume is in RAS order
# The letters at the left and right edge of the sagittal, the coronal and the axial cut.
_CUT_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))


def project_meshes(meshes: Sequence[Mesh]) -> dict[str, np.ndarray]:
    """Return the `Results.projections` of each hemisphere's lateral side and then its medial side.

    A projection gives the location that each pixel shows, so any map is drawn by one look-up.
    """
    projections = {}
    for mesh in meshes:
        viewpoints = ("right", "left") if mesh.side == "right" else ("left", "right")
        locations = np.append(mesh.locations, -1)  # so that an empty pixel's -1 stays -1
        for viewpoint in viewpoints:
            vertices = _visible_vertices(mesh, from_right=viewpoint == "right")
            projections[f"surface/{mesh.side}/{viewpoint}"] = locations[vertices]
    return projections


def _visible_vertices(mesh: Mesh, from_right: bool) -> np.ndarray:
    """Return the vertex that each pixel shows from the left or the right, or -1 for none.

    The result has shape `(width, height)`, counted from the bottom left. The triangles are covered
    with random points, which are painted from far to near.
    """
    # The three coordinates become nearness to the viewer, then rightwards, then upwards.
    points = mesh.points * ([1, 1, 1] if from_right else [-1, -1, 1])
    points = points - points.min(axis=0)
    points *= (_MESH_PIXELS - 1) / points[:, 1:].max()

    samples_per_triangle = math.ceil(_MESH_SAMPLES / len(mesh.triangles))
    corners = np.repeat(mesh.triangles, samples_per_triangle, axis=0)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), len(corners))
    samples = np.einsum("sc,scd->ds", weights, points[corners])  # (3, n_samples)
    closest_corner = corners[np.arange(len(corners)), weights.argmax(axis=1)]

    far_to_near = np.argsort(samples[0])
    x, y = np.rint(samples[1:]).astype(int)[:, far_to_near]
    image = np.full((x.max() + 1, y.max() + 1), -1, np.int32)
    image[x, y] = closest_corner[far_to_near]  # the last write to a pixel wins
    return image


def preview_of(
    results: Results,
    maps: np.ndarray,
    through: int | None,
    n_slices: int = 0,
    leading_layer: int = 0,
) -> Preview:
    """Return a preview of the maps, `(n_layers, n_features)`, in the form that suits their space.

    A volume is cut through the feature `through`, or near its middle if that is None, and it also
    gets about `n_slices` parallel slices. A matrix and a mesh mark that feature. Bars follow the
    largest values of the `leading_layer`, and so does the mark on a mesh that lacks the feature.
    """
    layout = results.model.kind.layout
    if not isinstance(layout, Layout) or _is_unplaced_parcels(layout, results):
        features = np.argsort(-np.abs(maps[leading_layer]))[:_MAX_BARS]
        return {"cells": features, "bars": maps[:, features]}

    # A picture of column indices serves every layer at once. Column 0 of the padded maps is NaN,
    # and stands for the locations outside the mask.
    padded_maps = np.pad(maps.astype(np.float32), ((0, 0), (1, 0)), constant_values=np.nan)
    indices = layout.features + 1
    marked_index = None if through is None else through + 1
    if isinstance(layout.space, EdgeSpace):
        return _matrix_preview(padded_maps, layout.space.square(indices, 0), marked_index or 1)

    # CIFTI has both voxels and vertices, so the marked feature decides which are shown.
    volume = layout.space.volume_around(int(layout.locations[through or 0]), indices)
    if volume is not None:
        index_volume, affine = volume
        return _volume_preview(
            padded_maps, index_volume, affine, marked_index=marked_index, n_slices=n_slices
        )

    indices = np.append(indices, 0)  # for the pixels that show no vertex, which hold -1
    index_images = {name: indices[locations] for name, locations in results.projections.items()}
    if any(image.any() for image in index_images.values()):
        pictures = {name: padded_maps[:, image] for name, image in index_images.items()}
        ring = None if through is None else _pixel_at(results, int(layout.locations[through]))
        if ring is None:
            return pictures | {"at": _pixel_of_peak(pictures, leading_layer)}
        return pictures | {"at": ring, "ringed": np.array(True)}
    return _profile_preview(maps)


def _is_unplaced_parcels(layout: Layout, results: Results) -> bool:
    """Return whether the features are parcels that can be drawn neither as a matrix nor a mesh."""
    if not isinstance(layout.space, OfParcels) or isinstance(layout.space, EdgeSpace):
        return False
    return not results.projections


def _matrix_preview(padded_maps: np.ndarray, indices: np.ndarray, marked_index: int) -> Preview:
    """Return the preview of a connectome, from the square matrix of its edges' `indices`.

    A large matrix is thinned, but keeps the marked edge's two parcels.
    """
    marked_parcels = np.argwhere(indices == marked_index)[0]
    step = math.ceil(len(indices) / _MAX_MATRIX_PIXELS)
    parcels = np.union1d(np.arange(0, len(indices), step), marked_parcels)
    return {
        "matrix": padded_maps[:, indices[np.ix_(parcels, parcels)]],
        "at": np.searchsorted(parcels, marked_parcels),
    }


def _volume_preview(
    padded_maps: np.ndarray,
    indices: np.ndarray,
    affine: np.ndarray,
    marked_index: int | None,
    n_slices: int,
) -> Preview:
    """Return the preview of a volume, from the 3D array of its voxels' `indices`.

    The volume is put in RAS order, so that left is on the left, and is cropped to the mask.
    """
    orientation = nib.io_orientation(affine)
    affine = affine @ nib.orientations.inv_ornt_aff(orientation, indices.shape)
    indices = nib.apply_orientation(indices, orientation)
    box = bounding_box(indices > 0)
    indices = indices[box]

    if marked_index:
        voxel = np.array(np.unravel_index(np.argmax(indices == marked_index), indices.shape))
    else:
        voxel = np.multiply(indices.shape, _DEFAULT_CUTS).astype(int)
    step = math.ceil(max(indices.shape) / _MAX_CUT_PIXELS)
    voxel_sizes = nib.affines.voxel_sizes(affine)

    def cut(axis: int, position: int) -> np.ndarray:
        return padded_maps[:, np.moveaxis(indices, axis, 0)[position, ::step, ::step]]

    preview = {f"cut{axis}": cut(axis, voxel[axis]) for axis in range(3)}
    preview |= {"at": voxel / step, "voxel_sizes": voxel_sizes}

    axis = _slicing_axis(voxel_sizes * indices.shape)
    if n_slices and indices.shape[axis] > 1:
        evenly_spaced = (np.arange(n_slices) + 0.5) * indices.shape[axis] / n_slices
        positions = np.union1d(evenly_spaced.astype(int), voxel[axis])
        # The marked voxel, moved into each slice, gives that slice's world coordinate.
        voxels_in_box = np.where(np.arange(3) == axis, positions[:, None], voxel)
        voxels = voxels_in_box + [side.start for side in box]

        preview["slices"] = np.stack([cut(axis, position) for position in positions], axis=1)
        preview["slice_positions"] = nib.affines.apply_affine(affine, voxels)[:, axis]
        preview["slice_start"] = np.array([axis, np.searchsorted(positions, voxel[axis])])
    return preview


def _slicing_axis(side_lengths: np.ndarray) -> int:
    """Return the axis along which the reader steps: a thin slab's short one, or else the axial."""
    if _THIN_RATIO * side_lengths.min() < side_lengths.max():
        return int(side_lengths.argmin())
    return _AXIAL


def _pixel_at(results: Results, location: int) -> np.ndarray | None:
    """Return the index of the picture that shows a location, followed by its pixel there.

    A vertex may be hidden in a fold or be smaller than a pixel, so the nearest one in view stands
    for it. The result is None if no mesh has the location.
    """
    images = list(results.projections.values())
    for mesh in results.meshes:
        vertices = np.flatnonzero(mesh.locations == location)
        in_view = np.isin(mesh.locations, np.concatenate(images, axis=None)) & (mesh.locations >= 0)
        if len(vertices) and in_view.any():
            distances = np.linalg.norm(mesh.points[in_view] - mesh.points[vertices[0]], axis=1)
            location = mesh.locations[in_view][distances.argmin()]

    pixels_by_picture = [np.argwhere(image == location) for image in images]
    picture = int(np.argmax([len(pixels) for pixels in pixels_by_picture]))
    pixels = pixels_by_picture[picture]
    return np.array([picture, *pixels[len(pixels) // 2]]) if len(pixels) else None


def _pixel_of_peak(pictures: Mapping[str, np.ndarray], layer: int) -> np.ndarray:
    """Return the index of the picture with a layer's largest magnitude, followed by its pixel."""
    magnitudes = [np.nan_to_num(np.abs(layers[layer])) for layers in pictures.values()]
    picture = int(np.argmax([image.max() for image in magnitudes]))
    pixel = np.unravel_index(magnitudes[picture].argmax(), magnitudes[picture].shape)
    return np.array([picture, *pixel])


def _profile_preview(maps: np.ndarray) -> Preview:
    """Return the preview of maps without geometry: the value of largest magnitude in each bin."""
    n_layers, n_features = maps.shape
    bins = np.array_split(np.nan_to_num(maps), min(_MAX_PROFILE_BINS, n_features), axis=1)
    layers = np.arange(n_layers)
    peaks = [values[layers, np.abs(values).argmax(axis=1)] for values in bins]
    return {"profile": np.array(peaks).T}


def panels_of(preview: Preview, layer: int) -> list[Panel]:
    """Return the panels that show one layer of a preview. A profile and bars have none."""
    if "matrix" in preview:
        return [_matrix_panel(preview, layer)]
    if "cut0" in preview:
        return _cut_panels(preview, layer)
    return _surface_panels(preview, layer)


def _as_percent(pixel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return where a pixel's centre lies along each axis of a picture, in percent."""
    return 100 * (pixel + 0.5) / shape


def _matrix_panel(preview: Preview, layer: int) -> Panel:
    """Return the panel of a connectivity matrix, with its first parcel at the top left."""
    values = preview["matrix"][layer]
    from_top, from_left = _as_percent(preview["at"], values.shape)
    return Panel(values, ratio=1.0, sides=("", ""), mark=(from_left, 100 - from_top))


def _cut_panels(preview: Preview, layer: int) -> list[Panel]:
    """Return the panels of those cuts through a volume that are worth showing."""
    panels = []
    for axis, sides in enumerate(_CUT_SIDES):
        cut = preview[f"cut{axis}"][layer]
        if min(cut.shape) <= 1:  # a single slice, seen from its edge
            continue
        width, height = np.delete(preview["voxel_sizes"], axis) * cut.shape
        x, y = _as_percent(np.delete(preview["at"], axis), cut.shape)
        panels.append(Panel(cut.T[::-1], ratio=width / height, sides=sides, mark=(x, y), axis=axis))

    # A thin slab, seen from its edge, would leave no room for its face.
    faces = [panel for panel in panels if 1 / _THIN_RATIO < panel.ratio < _THIN_RATIO]
    return faces or panels


def _surface_panels(preview: Preview, layer: int) -> list[Panel]:
    """Return a panel for each side of a mesh. Only the side that holds the ring has a mark."""
    panels = []
    surface_keys = [key for key in preview if key.startswith("surface")]
    for index, key in enumerate(surface_keys):
        _, hemisphere, viewpoint = key.split("/")
        if hemisphere:
            label = f"{hemisphere} {'lateral' if hemisphere == viewpoint else 'medial'}"
        else:
            label = f"from the {viewpoint}"

        values = preview[key][layer]
        width, height = values.shape
        x, y = _as_percent(preview["at"][1:], values.shape)
        panels.append(
            Panel(
                values.T[::-1],
                ratio=width / height,
                sides=("P", "A") if viewpoint == "right" else ("A", "P"),
                label=label,
                mark=(x, y) if index == preview["at"][0] else None,
            )
        )
    return panels
