"""Make the page's small pictures without Matplotlib, since there may be hundreds of them.

A picture is a PNG with a palette. Its pixels are *shades*: positions on a colour map from 0 to
`_TOP_SHADE`, or else one of the three markers that follow those.
"""

import base64
from collections.abc import Sequence
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np

from ours_neuro.checks.base import roughly
from ours_neuro.outputs.results import Preview
from ours_neuro.report.panel import Panel
from ours_neuro.report.views import panels_of

# What the macro `show` in page.html draws. Beside its "title", it has "panels" and a colour "bar",
# or the "points" of a line, or "bars".
View = dict[str, Any]

# Saved pictures hold these four numbers, so they are frozen.
_TOP_SHADE = 62  # few enough shades to keep the page small
EMPTY = 63  # the background, where there is nothing to show
MISSING = 64  # where a scan lacks data
OUTLINE = 65  # the outline of the typical scan
# The colours of those three markers: dark blue, pink and yellow.
_MARKER_COLOURS = ("1d3345", "e040d0", "ffd400")

# Each colour map's evenly spaced anchors, from low to high.
_COLOUR_MAPS = {
    "grey": ("000000", "ffffff"),
    # ColorBrewer's RdBu, by Cynthia Brewer.
    "signed": (
        "053061",
        "2166ac",
        "4393c3",
        "92c5de",
        "d1e5f0",
        "f7f7f7",
        "fddbc7",
        "f4a582",
        "d6604d",
        "b2182b",
        "67001f",
    ),
    "heat": ("000000", "b2182b", "e69f00", "ffffe0"),
}

# A value is clearly negative beyond this share of the maps' usual size. It is a judgement.
_NEGATIVE_MARGIN = 0.05
# Maps are signed if more than this share of the features is clearly negative; also a judgement.
_MIN_NEGATIVE_SHARE = 0.01

# The width of the viewBox in which page.html draws a profile.
_PROFILE_WIDTH = 400
# The height of that viewBox.
_PROFILE_HEIGHT = 100


class PanelPicture(NamedTuple):
    """A panel with its PNG. The template unpacks the fields in this order."""

    panel: Panel
    uri: str  # of one tall picture that stacks the slices, of which the page shows one at a time
    n_slices: int


class Bar(NamedTuple):
    """One bar of a bar chart. The template unpacks the fields in this order."""

    name: str
    value: float
    length: float  # from -1 to 1


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def to_shades(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Return the values as uint8 shades on a scale from `low` to `high`, with `EMPTY` for NaN.

    The two ends may be arrays that broadcast against the values.
    """
    span = np.where(high > low, high - low, 1)
    fractions = np.clip((values - low) / span, 0, 1)
    return np.where(np.isnan(fractions), EMPTY, np.rint(fractions * _TOP_SHADE)).astype(np.uint8)


def is_signed(centre: np.ndarray, spread: np.ndarray) -> bool:
    """Return whether maps with this centre and spread lie on both sides of 0, as contrasts do."""
    usual_size = np.median(np.abs(centre) + spread)
    is_negative = centre < -_NEGATIVE_MARGIN * usual_size
    return bool(np.mean(is_negative) > _MIN_NEGATIVE_SHARE)


def picture_uri(shades: np.ndarray, colour_map: str) -> str:
    """Return the data URI of a PNG that shows these shades, of shape `(height, width)`."""
    from PIL import Image

    image = Image.fromarray(np.ascontiguousarray(shades))
    image.putpalette(_palette(colour_map))
    png = BytesIO()
    image.save(png, "png", compress_level=3)
    return data_uri(png.getvalue())


def _palette(colour_map: str) -> bytes:
    """Return the red, green and blue bytes of every shade, followed by those of the markers."""
    anchors = np.array([list(bytes.fromhex(colour)) for colour in _COLOUR_MAPS[colour_map]])
    positions = np.linspace(0, len(anchors) - 1, _TOP_SHADE + 1)
    channels = [np.interp(positions, range(len(anchors)), channel) for channel in anchors.T]
    shade_colours = np.column_stack(channels).astype(np.uint8)
    return shade_colours.tobytes() + bytes.fromhex("".join(_MARKER_COLOURS))


def colour_bar(low: float, high: float, colour_map: str) -> dict[str, str]:
    """Return the labels of a colour bar's two ends, and the stops of its CSS gradient."""
    gradient = ", ".join(f"#{colour}" for colour in _COLOUR_MAPS[colour_map])
    return {"low": roughly(low, 3), "high": roughly(high, 3), "gradient": gradient}


def map_view(
    preview: Preview,
    layer: int,
    title: str,
    limits: Sequence[float],
    colour_map: str,
    shades: Sequence[np.ndarray] = (),
) -> View:
    """Return the view of one layer of a preview, on a scale between the two `limits`.

    `shades` may give each panel's pixels, as `(n_slices, height, width)`. They are then shown in
    place of the layer's values.
    """
    low, high = limits
    if "profile" in preview:
        return {
            "title": f"{title}, from {roughly(low, 3)} to {roughly(high, 3)}",
            "points": _polyline_points(to_shades(preview["profile"][layer], low, high)),
        }

    panels = panels_of(preview, layer)
    if not shades:
        shades = [to_shades(panel.values, low, high)[None] for panel in panels]
    pictures = []
    for panel, slices in zip(panels, shades, strict=True):
        uri = picture_uri(np.vstack(list(slices)), colour_map)
        pictures.append(PanelPicture(panel=panel, uri=uri, n_slices=len(slices)))
    return {"title": title, "bar": colour_bar(low, high, colour_map), "panels": pictures}


def _polyline_points(shades: np.ndarray) -> str:
    """Return the points of an SVG line whose height follows the shades. Its y runs downwards."""
    depths = _PROFILE_HEIGHT - _PROFILE_HEIGHT * shades.astype(float) / EMPTY
    return " ".join(
        f"{_PROFILE_WIDTH * index / len(depths):.0f},{depth:.0f}"
        for index, depth in enumerate(depths)
    )


def bar_view(title: str, names: Sequence[str], values: np.ndarray, min_range: float = 0) -> View:
    """Return a bar chart of the values that are not zero.

    A bar of full length stands for the largest magnitude, or for `min_range` if that is more.
    """
    full_length = np.abs(values).max(initial=min_range)
    lengths = values / full_length if full_length else values
    bars = [
        Bar(name, value, length)
        for name, value, length in zip(names, values, lengths, strict=True)
        if value
    ]
    return {"title": title, "bars": bars}
