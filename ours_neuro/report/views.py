"""Small pictures for the page, made without a figure each, since there may be hundreds."""

import base64
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.image import imsave

_LEAST_Z_RANGE = 5.0
_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))


def data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def card_views(preview: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """The scan, the typical map, and its OD and SD z-maps."""
    parts = [preview[key] for key in preview if key.startswith(("cut", "profile"))]
    layers = np.hstack([part.reshape(len(part), -1) for part in parts])
    # One scale for both, so that wrong units show.
    low, high = np.nanpercentile(layers[1], [1, 99])
    own = np.nan_to_num(layers[0]).clip(4 * min(low, -abs(high)), 4 * max(abs(low), abs(high)))
    own_low, own_high = np.percentile(own, [2, 98])
    low, high = min(low, own_low), max(high, own_high)
    limit, sd_limit = np.maximum(_LEAST_Z_RANGE, np.nanmax(np.abs(layers[2:]), axis=1))
    return [
        view(preview, 0, "This scan", low, high, "gray"),
        view(preview, 1, "Typical map", low, high, "gray"),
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
        return (values - low) / (high - low or 1)

    words = ("black", "white") if colours == "gray" else ("blue", "red")
    if "profile" in preview:
        heights = 100 - 100 * scaled(preview["profile"][layer]).clip(0, 1)
        points = " ".join(f"{400 * n / len(heights):.0f},{y:.0f}" for n, y in enumerate(heights))
        return {"title": title, "range": f"{low:.3g} to {high:.3g}, by vertex", "points": points}
    cuts = []
    for axis, sides in enumerate(_SIDES):
        cut = preview[f"cut{axis}"][layer]
        if min(cut.shape) == 1:  # a single slice, seen from its edge
            continue
        pixels = colormaps[colours].with_extremes(bad="#1d3345")(scaled(cut.T[::-1]), bytes=True)
        png = BytesIO()
        imsave(png, pixels, format="png", metadata={"Software": "ours-neuro"})
        width, height = np.delete(preview["voxel_sizes"], axis) * cut.shape
        x, y = 100 * (np.delete(preview["at"], axis) + 0.5) / cut.shape
        cuts.append(
            {
                "uri": data_uri(png.getvalue()),
                "ratio": width / height,
                "sides": sides,
                "x": x,
                "y": y,
            }
        )
    return {"title": title, "range": f"{words[0]} {low:.3g} to {words[1]} {high:.3g}", "cuts": cuts}
