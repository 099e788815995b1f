"""Draw a run: its motion and its other traces above its carpet plot, on one axis of time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ours_neuro.bold.carpet import RANGE_IN_SD, TOP_SHADE
from ours_neuro.outputs.results import FD_COLUMN, Timeline
from ours_neuro.report.figures import BLUE, VERMILION, new_figure, plot_categories

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The traces from the top down, by their columns.
_LABELS = {FD_COLUMN: "FD (mm)", "dvars": "DVARS", "od": "Predicted\nOD", "leverage": "Leverage"}
_GREY = "#56616c"
# These heights, in inches, let four traces and the carpet fit a laptop's screen.
_TRACE_HEIGHT = 0.7
_CARPET_HEIGHT = 1.9
_MARGIN_HEIGHT = 1.0


def run_figure(
    traces: Mapping[str, np.ndarray], category: np.ndarray, timeline: Timeline | None
) -> Figure:
    """Plot the traces, each ``(n_frames,)``, with a band behind every outlying frame.

    The results of releases before 0.4 have no timeline, and so get no carpet.
    """
    shown = [name for name in _LABELS if name in traces]
    heights = [_TRACE_HEIGHT] * len(shown)
    if timeline:
        heights.append(_CARPET_HEIGHT)
    total_height = sum(heights) + _MARGIN_HEIGHT
    figure = new_figure(10, total_height)
    margin = _MARGIN_HEIGHT / total_height
    figure.subplots_adjust(0.085, 0.5 * margin, 0.985, 1 - 0.5 * margin, hspace=0.12)
    plots = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    frames = np.arange(len(category))
    for axes, name in zip(plots, shown, strict=False):
        _shade_frames(axes, category == "outlier", VERMILION)
        if timeline:
            _shade_frames(axes, timeline.is_start_up, _GREY, label="start-up")
        axes.plot(frames, traces[name], color=BLUE, linewidth=0.8)
        plot_categories(axes, frames, traces[name], category)
        axes.set_ylabel(_LABELS[name], fontsize=9)
        axes.tick_params(labelsize=8)

    if timeline:
        if FD_COLUMN in traces:
            _draw_threshold(plots[0], timeline.fd_threshold)
        _draw_carpet(plots[-1], timeline, outlying=frames[category == "outlier"])
    if timeline and timeline.tr:
        _add_seconds(plots[0], timeline.tr)
    plots[-1].set_xlim(-0.5, len(frames) - 0.5)
    plots[-1].set_xlabel("Frame", fontsize=9, loc="left")
    figure.align_ylabels()
    figure.legend(
        *plots[0].get_legend_handles_labels(), frameon=False, ncols=5, loc="lower right", fontsize=9
    )
    return figure


def _shade_frames(axes: Axes, is_shaded: np.ndarray, colour: str, label: str = "") -> None:
    """Put a pale band of the plot's full height behind each of these frames."""
    if is_shaded.any():
        bands = [(frame - 0.5, 1.0) for frame in np.flatnonzero(is_shaded)]
        full_height = axes.get_xaxis_transform()
        axes.broken_barh(
            bands, (0, 1), transform=full_height, color=colour, alpha=0.18, lw=0, label=label
        )


def _draw_threshold(axes: Axes, threshold: float) -> None:
    """Draw the threshold of FD. The axis always reaches it, so that a still run looks still."""
    axes.axhline(threshold, color=_GREY, linewidth=0.8, linestyle="--", label=f"{threshold:g} mm")
    axes.set_ylim(0, 1.1 * max(axes.dataLim.ymax, threshold))


def _draw_carpet(axes: Axes, timeline: Timeline, outlying: np.ndarray) -> None:
    """Draw the carpet with its first line at the bottom, and a mark above each outlying frame."""
    axes.imshow(
        timeline.carpet,
        cmap="gray",
        vmin=-TOP_SHADE,
        vmax=TOP_SHADE,
        aspect="auto",
        origin="lower",
        interpolation="nearest",
    )
    top = np.ones(len(outlying))
    on_edge = axes.get_xaxis_transform()
    axes.plot(outlying, top, "v", color=VERMILION, markersize=5, transform=on_edge, clip_on=False)
    axes.set_yticks([])
    axes.set_ylabel(f"Locations\n(±{RANGE_IN_SD} SD)", fontsize=9)
    axes.tick_params(labelsize=8)


def _add_seconds(axes: Axes, tr: float) -> None:
    """Give the top of a plot a scale in seconds."""
    to_seconds_and_back = (lambda frames: frames * tr, lambda seconds: seconds / tr)
    scale = axes.secondary_xaxis("top", functions=to_seconds_and_back)
    scale.set_xlabel("Seconds", fontsize=9, loc="left")
    scale.tick_params(labelsize=8)
