"""Small pictures for the page, made without a figure each, since there may be hundreds."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

_BACKGROUND = (29, 51, 69)
_LEAST_Z_RANGE = 5.0
_SHADES = 63  # few enough for a hundred cards to stay under 10 MB
_THINNEST = 4
_CUT_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))


@dataclass(frozen=True)
class Panel:
    """One cut through a volume, one side of a surface, or a connectivity matrix."""

    values: np.ndarray  # as an image: rows from the top
    ratio: float  # width over height
    sides: tuple[str, str]
    label: str = ""
    mark: tuple[float, float] | None = None  # the peak, in percent from the left and the bottom


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def panels_of(preview: Mapping[str, np.ndarray], layer: int) -> list[Panel]:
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
            panels.append(Panel(cut.T[::-1], width / height, sides, mark=(x, y)))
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


def card_views(preview: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """The scan, the typical map, and its OD and SD z-maps."""
    parts = [
        preview[key] for key in preview if key.startswith(("cut", "matrix", "profile", "surface"))
    ]
    layers = np.hstack([part.reshape(len(part), -1) for part in parts])
    layers = np.nan_to_num(layers[:, np.isfinite(layers[1])])
    # One scale for both, so that wrong units show.
    low, high = np.percentile(layers[1], [1, 99])
    own = layers[0].clip(4 * min(low, -abs(high)), 4 * max(abs(low), abs(high)))
    own_low, own_high = np.percentile(own, [2, 98])
    low, high = min(low, own_low), max(high, own_high)
    limit, sd_limit = np.maximum(_LEAST_Z_RANGE, np.abs(layers[2:]).max(axis=1))
    return [
        view(preview, 0, "This scan", low, high, "gray"),
        view(
            preview,
            1,
            "Typical matrix" if "matrix" in preview else "Typical map",
            low,
            high,
            "gray",
        ),
        view(preview, 2, "OD z-map", -limit, limit),
        view(preview, 3, "SD z-map", -sd_limit, sd_limit),
    ]


def view(
    preview: Mapping[str, np.ndarray],
    layer: int,
    title: str,
    low: float,
    high: float,
    colours: str = "RdBu_r",
) -> dict[str, Any]:
    def scaled(values: np.ndarray) -> np.ndarray:
        return ((values - low) / (high - low or 1)).clip(0, 1)

    if "profile" in preview:
        heights = 100 - 100 * scaled(preview["profile"][layer])
        points = " ".join(f"{400 * n / len(heights):.0f},{y:.0f}" for n, y in enumerate(heights))
        return {"title": title, "range": f"{low:.3g} to {high:.3g}, by vertex", "points": points}
    words = ("black", "white") if colours == "gray" else ("blue", "red")
    return {
        "title": title,
        "range": f"{words[0]} {low:.3g} to {words[1]} {high:.3g}",
        "panels": [
            (each, _picture(scaled(each.values), colours)) for each in panels_of(preview, layer)
        ],
    }


def _picture(shares: np.ndarray, colours: str) -> str:
    shades = np.nan_to_num(np.rint(shares * (_SHADES - 1)), nan=_SHADES)
    image = Image.fromarray(shades.astype(np.uint8, order="C"))
    palette = colormaps[colours](np.linspace(0, 1, _SHADES), bytes=True)[:, :3]
    image.putpalette(palette.tobytes() + bytes(_BACKGROUND))
    png = BytesIO()
    image.save(png, "png")
    return data_uri(png.getvalue())
