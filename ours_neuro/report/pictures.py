"""Small pictures for the page, made without a figure each, since there may be hundreds."""

import base64
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np

from ours_neuro.checks.base import roughly
from ours_neuro.outputs.results import Preview
from ours_neuro.report.panel import Panel
from ours_neuro.report.views import panels_of

# Stored pictures hold these numbers, so they are frozen.
_TOP_SHADE = 62  # few enough to keep the page small
EMPTY, MISSING, OUTLINE = 63, 64, 65
_NEGATIVE_SHARE = 0.01
_MARKER_COLOURS = "1d3345", "e040d0", "ffd400"
# From low to high. The diverging one is ColorBrewer's RdBu, by Cynthia Brewer.
COLOURS = {
    "grey": ("000000", "ffffff"),
    "signed": ("053061", "2166ac", "4393c3", "92c5de", "d1e5f0", "f7f7f7")
    + ("fddbc7", "f4a582", "d6604d", "b2182b", "67001f"),
    "heat": ("000000", "b2182b", "e69f00", "ffffe0"),
}


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def to_shades(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    shares = np.clip((values - low) / np.where(high > low, high - low, 1), 0, 1)
    return np.where(np.isnan(shares), EMPTY, np.rint(shares * _TOP_SHADE)).astype(np.uint8)


def is_signed(centre: np.ndarray, spread: np.ndarray) -> bool:
    """Whether such maps lie on both sides of zero, as contrasts do."""
    return bool(np.mean(centre < -0.05 * np.median(np.abs(centre) + spread)) > _NEGATIVE_SHARE)


def picture(shades: np.ndarray, colours: str) -> str:
    from PIL import Image

    anchors = np.array([list(bytes.fromhex(each)) for each in COLOURS[colours]])
    along = np.linspace(0, len(anchors) - 1, _TOP_SHADE + 1)
    palette = np.column_stack([np.interp(along, range(len(anchors)), each) for each in anchors.T])
    image, png = Image.fromarray(np.ascontiguousarray(shades)), BytesIO()
    image.putpalette(palette.astype(np.uint8).tobytes() + bytes.fromhex("".join(_MARKER_COLOURS)))
    image.save(png, "png", compress_level=3)
    return data_uri(png.getvalue())


def colour_bar(low: float, high: float, colours: str) -> dict[str, str]:
    gradient = ", ".join(f"#{each}" for each in COLOURS[colours])
    return {"low": roughly(low, 3), "high": roughly(high, 3), "gradient": gradient}


def view(
    preview: Preview,
    layer: int,
    title: str,
    limits: Sequence[float],
    colours: str,
    shades: Sequence[np.ndarray] = (),
) -> dict[str, Any]:
    """One layer as the template wants it. ``shades``, one per panel, replace the plain ones."""
    low, high = limits
    if "profile" in preview:
        heights = 100 - 100 * to_shades(preview["profile"][layer], low, high).astype(float) / EMPTY
        points = " ".join(f"{400 * n / len(heights):.0f},{y:.0f}" for n, y in enumerate(heights))
        return {"title": f"{title}, from {roughly(low, 3)} to {roughly(high, 3)}", "points": points}
    panels = panels_of(preview, layer)
    shades = shades or [to_shades(each.values, low, high)[None] for each in panels]
    return {
        "title": title,
        "bar": colour_bar(low, high, colours),
        "panels": [_panel(*each, colours) for each in zip(panels, shades, strict=True)],
    }


def _panel(panel: Panel, slices: np.ndarray, colours: str) -> tuple[Panel, str, int]:
    """Its slices make one tall picture, of which the page shows a part."""
    return panel, picture(np.vstack(list(slices)), colours), len(slices)


def bars(title: str, names: Sequence[str], values: np.ndarray, least: float = 0) -> dict[str, Any]:
    """The longest bar stands for ``least`` or more."""
    shares = values / (np.abs(values).max(initial=least) or 1)
    rows = zip(names, values, shares, strict=True)
    return {"title": title, "bars": [row for row in rows if row[1]]}
