"""Draw the group's t-maps with and without the excluded scans, one above the other.

A volume is shown in slices, and a surface from its sides. Values below the threshold fade rather
than vanish, so that a small change in t does not look like a lost cluster (Taylor and others, 2023,
"Highlight results, don't hide them"). Maps that have no picture are drawn as lines.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy.ndimage import center_of_mass, map_coordinates

from ours_neuro.compute.matrix import bounding_box
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.report.figures import BLUE, VERMILION, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The sizes of the drawing are judgements of what reads well.
_WIDTH = 10  # in inches, as the report's figures are
_MAX_ROW_HEIGHT = 2.4  # in inches, so that three rows fit on a screen
_TITLE_HEIGHT = 0.35  # in inches, for a row's title and labels
_N_SLICES = 7  # of a volume, side by side
# Slices have about so many pixels along the volume's longest side, so that the anatomy is sharp.
_SLICE_PIXELS = 180
# The top of a colour scale, so that a few high values do not wash out all the rest.
_TOP_PERCENTILE = 99.9
# The shade, from 0 for black to 1 for white, of a brain that has no anatomy to show.
_PLAIN_SHADE = 0.85
# The anatomy's darkest shade. A lighter one leaves the contrast to the colours.
_DARKEST_SHADE = 0.25
# A volume is a slab, which is sliced along its short side, if another side is this many times that.
_SLAB_RATIO = 4
# The centre of the MNI152 template's brain, in mm.
_MNI_CENTRE = (0, -22, 9)
# A mask is taken to be in MNI space if its centre lies within so many mm of that. Those of four
# real studies lie within 10 mm, although two reach far beyond the brain.
_MAX_MNI_OFFSET = 15
# It must also fill this many mm³, which is half of that brain.
_MIN_MNI_VOLUME = 0.9e6


class TMap(NamedTuple):
    """One row of the figure.

    ``values`` has the shape ``(n_features,)``, with NaN where there is none. From ``threshold`` on
    they are opaque and outlined. A map without a threshold has a colour scale of its own.
    """

    title: str
    values: np.ndarray
    threshold: float | None = None


class Picture(NamedTuple):
    """A slice or a side of the brain, on which any map can be drawn.

    ``features`` has the feature that each pixel shows, or -1. ``shades`` has the background, from 0
    for black to 1 for white. Both are ``(width, height)``, from the bottom left, in square pixels.
    """

    label: str
    features: np.ndarray
    shades: np.ndarray


def pictures_of(layout: Layout, projections: Mapping[str, np.ndarray]) -> tuple[list[Picture], str]:
    """Return the pictures that suit a layout, which may be none, and a sentence on what they show.

    ``projections`` are those of its meshes, as in ``Results``.
    """
    if projections:
        features = np.append(layout.features, -1)  # so that an empty pixel's -1 stays -1
        sides = [
            Picture(_side_label(key), features[locations], _plain_shades(locations >= 0))
            for key, locations in projections.items()
        ]
        return sides, "Only the surface is shown."

    volume = layout.space.volume_around(int(layout.locations[0]), layout.features + 1)
    if volume is None or np.count_nonzero(np.greater(volume[0].shape, 1)) < 2:
        return [], "The values are in the files' order. Give --mesh to see a surface on a brain."
    return _slices_of(*volume)


def _side_label(key: str) -> str:
    """Return the words for a projection's key, which has the form "surface/side/viewpoint"."""
    _, side, viewpoint = key.split("/")
    if not side:
        return f"from the {viewpoint}"
    return f"{side} {'lateral' if side == viewpoint else 'medial'}"


def _plain_shades(is_brain: np.ndarray) -> np.ndarray:
    """Return a background that shows only the brain's shape."""
    return np.where(is_brain, _PLAIN_SHADE, 1.0)


def _slices_of(numbers: np.ndarray, affine: np.ndarray) -> tuple[list[Picture], str]:
    """Return slices of a volume that holds each voxel's feature plus 1, and a sentence on them."""
    orientation = nib.io_orientation(affine)
    affine = affine @ nib.orientations.inv_ornt_aff(orientation, numbers.shape)
    numbers = nib.apply_orientation(numbers, orientation)
    template = _template_that_fits(numbers > 0, affine)

    box = bounding_box(numbers > 0)
    lengths = nib.affines.voxel_sizes(affine) * numbers[box].shape
    axis = int(lengths.argmin()) if _SLAB_RATIO * lengths.min() < lengths.max() else 2
    n_pixels = np.ceil(_SLICE_PIXELS * lengths / lengths.max()).astype(int)
    n_pixels[axis] = _N_SLICES
    # These are the centres of equal steps through the box, in voxels.
    steps = [
        side.start - 0.5 + (np.arange(n_steps) + 0.5) * (side.stop - side.start) / n_steps
        for side, n_steps in zip(box, n_pixels, strict=True)
    ]

    slices = []
    for position in np.unique(np.rint(steps[axis])):
        steps[axis] = position
        voxels = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).squeeze(axis)
        points = nib.affines.apply_affine(affine, voxels)
        features = numbers[tuple(np.rint(np.moveaxis(voxels, -1, 0)).astype(int))] - 1
        shades = _anatomy_at(template, points) if template else _plain_shades(features >= 0)
        label = f"{'xyz'[axis]} = {round(points[..., axis].mean())}"
        slices.append(Picture(label, features, shades))

    about = "The back is on the left." if axis == 0 else "Left is on the left."
    if template:
        return slices, f"{about} The anatomy is the MNI152 template, which the mask seems to fit."
    return (
        slices,
        f"{about} Grey is the mask, which does not seem to be a whole brain in MNI space.",
    )


def _template_that_fits(mask: np.ndarray, affine: np.ndarray) -> Any:
    """Return the image of the MNI152 brain if a 3D mask lies on it, and otherwise None.

    Few headers state their space reliably, so the mask's place and size decide.
    """
    centre = nib.affines.apply_affine(affine, center_of_mass(mask))
    volume = abs(np.linalg.det(affine)) * np.count_nonzero(mask)
    if np.linalg.norm(centre - _MNI_CENTRE) > _MAX_MNI_OFFSET or volume < _MIN_MNI_VOLUME:
        return None

    from nilearn.datasets import load_mni152_template

    return load_mni152_template(resolution=1)  # nilearn ships it: no download


def _anatomy_at(template: Any, points: np.ndarray) -> np.ndarray:
    """Return the template's shades at world coordinates ``(..., 3)``, with white around it."""
    voxels = nib.affines.apply_affine(np.linalg.inv(template.affine), points)
    values = map_coordinates(np.asarray(template.dataobj), np.moveaxis(voxels, -1, 0), order=1)
    return np.where(values > 0, _DARKEST_SHADE + (1 - _DARKEST_SHADE) * values, 1.0)


def t_map_figure(maps: Sequence[TMap], pictures: Sequence[Picture]) -> Figure:
    """Draw each map on every picture. The maps that have a threshold share one colour scale."""
    widths = [picture.features.shape[0] / picture.features.shape[1] for picture in pictures]
    row_height = min(_WIDTH / sum(widths), _MAX_ROW_HEIGHT) + _TITLE_HEIGHT
    figure = new_figure(_WIDTH, len(maps) * row_height, layout="constrained")
    shared_top = max(
        max(_top_of(t_map.values), t_map.threshold) for t_map in maps if t_map.threshold
    )

    for t_map, row in zip(maps, figure.subfigures(len(maps), squeeze=False).flat, strict=True):
        row.suptitle(t_map.title, x=0.01, ha="left")
        plots = row.subplots(1, len(pictures), squeeze=False, width_ratios=widths)[0]
        top = shared_top if t_map.threshold else _top_of(t_map.values)
        for picture, axes in zip(pictures, plots, strict=True):
            colours = _draw_map(axes, t_map, picture, top)
        row.colorbar(colours, ax=list(plots), shrink=0.9, aspect=12, pad=0.01)
    return figure


def _top_of(values: np.ndarray) -> float:
    """Return the positive end of a colour scale for these values."""
    return float(np.nanpercentile(np.abs(values), _TOP_PERCENTILE)) or 1.0


def _draw_map(axes: Axes, t_map: TMap, picture: Picture, top: float) -> Any:
    """Draw a map over a picture's background, and return the image that has the colour scale."""
    values = np.append(np.nan_to_num(t_map.values), 0)[picture.features].T
    magnitudes = np.abs(values)
    opacity = np.minimum(magnitudes / (t_map.threshold or top / 2), 1) ** 2

    axes.imshow(picture.shades.T, cmap="gray", vmin=0, vmax=1, origin="lower")
    colours = axes.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top, alpha=opacity, origin="lower")
    if t_map.threshold and min(values.shape) > 1:
        is_active = magnitudes > t_map.threshold
        if is_active.any() and not is_active.all():
            axes.contour(is_active, levels=[0.5], colors="black", linewidths=0.4)

    axes.set_axis_off()
    axes.text(0.5, 0, picture.label, transform=axes.transAxes, ha="center", va="top", size=8)
    return colours


def t_profile_figure(maps: Sequence[TMap], locations: str) -> Figure:
    """Draw each map as a line over its ``locations``, such as "parcels", in their order."""
    figure = new_figure(_WIDTH, len(maps) * _MAX_ROW_HEIGHT * 0.75, layout="constrained")
    plots = figure.subplots(len(maps), sharex=True, squeeze=False)[:, 0]
    for t_map, axes in zip(maps, plots, strict=True):
        if t_map.threshold:
            axes.sharey(plots[0])

    for t_map, axes in zip(maps, plots, strict=True):
        axes.plot(t_map.values, color=BLUE, linewidth=0.7, rasterized=True)
        axes.set_title(t_map.title, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
        if t_map.threshold:
            for level in -t_map.threshold, t_map.threshold:
                axes.axhline(level, color=VERMILION, linestyle="--", linewidth=0.8)
    plots[-1].set_xlabel(f"The analysed {locations}")
    return figure
