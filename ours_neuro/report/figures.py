"""Build the cohort's figures.

The categories have colours from Okabe and Ito's palette, and each also has a different marker. An
argument `category` holds each row's category, with shape `(n_rows,)`. Sizes are in inches.

Matplotlib is imported only when a figure is built, which another process may do: see `drawing.py`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ours_neuro.report.group_summaries import GroupSummary
from ours_neuro.report.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE = "#0072B2"
LIGHT_BLUE = "#8db9d6"
_PALE_BLUE = "#d5e5ef"
_ORANGE = "#E69F00"
VERMILION = "#D55E00"
# The colour and the marker of each category.
_CATEGORY_STYLES = {
    "regular": ("#7f7f7f", "."),
    "extreme": (_ORANGE, "s"),
    "outlier": (VERMILION, "^"),
}
# The style of a saved cohort's rows, which are drawn behind the new rows of `apply`.
_SAVED_COHORT_STYLE: Any = {
    "marker": "o",
    "ls": "",
    "color": "#b9d3e6",
    "ms": 3,
    "label": "saved cohort",
}
_DISTANCE_NAMES = {"sd": "score", "md": "Mahalanobis", "od": "orthogonal"}
# The id of the invisible line that holds every row's position in a plot.
_ROW_LINE_ID = "rows"

# The numbers below are judgements of what reads well.
# The gap between the pictures of loadings, as a share of their height.
_PANEL_GAP = 0.05
# More marks than this are stored as pixels, to keep a PDF small.
_MAX_VECTOR_MARKS = 2000
# An axis is logarithmic if its largest value is this many times its smallest or its median.
_LOG_SCALE_RATIO = 10
# A logarithmic axis whose ends are this far apart keeps its powers of ten.
_POWERS_OF_TEN_RATIO = 1000
# How many covariates' plots stand side by side.
_COVARIATES_PER_ROW = 3
# The labels of a covariate's levels are cut to this many characters.
_MAX_LABEL_LENGTH = 14
# They are slanted if together they have more characters than this.
_MAX_UPRIGHT_LENGTH = 24
# The width of the band over which one level's marks are spread. Levels are 1 apart.
_JITTER_WIDTH = 0.4
# The multiples of the golden ratio's fraction fill that band evenly, without random numbers.
_GOLDEN_FRACTION = 0.618
# The most voxels that the plot of one t-map against another shows.
_MAX_PLOTTED_VOXELS = 20_000


def new_figure(width: float, height: float, **settings: Any) -> Figure:
    """Return an empty figure of this size in inches, without involving pyplot."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), **settings)


def new_plot_row(n_plots: int, width: float = 10, height: float = 3.1) -> tuple[Figure, list]:
    """Return a figure with empty plots side by side, and the list of their axes."""
    figure = new_figure(width, height)
    plots = list(figure.subplots(1, n_plots, squeeze=False)[0])
    figure.subplots_adjust(left=0.08, bottom=0.17, right=0.97, top=0.9, wspace=0.3)
    for axes in plots:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, plots


def plot_categories(axes: Axes, x: np.ndarray, y: np.ndarray, category: np.ndarray) -> None:
    """Plot a mark for each row in its category's style, where `row_positions` can find it."""
    # The visible marks are grouped by category, so an invisible line keeps the rows' order.
    axes.plot(x, y, visible=False, gid=_ROW_LINE_ID)
    for name, (colour, marker) in _CATEGORY_STYLES.items():
        in_category = category == name
        axes.plot(
            x[in_category],
            y[in_category],
            marker,
            color=colour,
            markersize=4,
            label=name,
            rasterized=in_category.sum() > _MAX_VECTOR_MARKS,
        )


def row_positions(figure: Figure) -> list[list[list[int]]]:
    """Return where the rows' marks lie in a drawn figure, so that the page can select them.

    The nested lists have shape `(n_plots, 2, n_rows)`. They hold x and y in thousandths of the
    figure from its bottom left, or -1 for a row that has no mark in it.
    """
    positions = []
    for axes in figure.axes:
        for line in axes.lines:
            if line.get_gid() != _ROW_LINE_ID:
                continue
            data_to_figure = line.get_transform() - figure.transFigure
            fractions = data_to_figure.transform(line.get_xydata())
            is_inside = ((fractions >= 0) & (fractions <= 1)).all(axis=1)
            thousandths = np.where(is_inside, 1000 * fractions.T, -1)
            positions.append(thousandths.round().astype(int).tolist())
    return positions


def _use_decimal_ticks(axes: Axes) -> None:
    """Label logarithmic axes with numbers such as 200 and 500, unless their range is vast."""
    from matplotlib.ticker import LogLocator

    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < _POWERS_OF_TEN_RATIO * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank, with 1 for the smallest."""
    return np.argsort(np.argsort(values)) + 1


def ranked_distances(
    quantiles: Mapping[str, np.ndarray],
    thresholds: Mapping[str, float],
    category: np.ndarray,
    cohort: Mapping[str, np.ndarray],
) -> Figure:
    """Plot each distance against its rank, with its middle half and 95% range over the splits.

    The mappings are keyed by the distance's name. `quantiles` has arrays of shape `(5, n_rows)`.
    `cohort` has a saved cohort's median distances if the rows are new, and is empty otherwise.
    """
    figure, plots = new_plot_row(len(quantiles))
    for axes, (name, distances) in zip(plots, quantiles.items(), strict=True):
        low, lower_quartile, median, upper_quartile, high = distances
        all_medians = np.append(median, cohort.get(name, []))
        ranks, cohort_ranks = np.split(_ranks(all_medians), [len(median)])

        if cohort:
            axes.plot(cohort_ranks, cohort[name], **_SAVED_COHORT_STYLE)
        rasterized = len(ranks) > _MAX_VECTOR_MARKS
        axes.vlines(ranks, low, high, color=_PALE_BLUE, rasterized=rasterized)
        axes.vlines(ranks, lower_quartile, upper_quartile, color=LIGHT_BLUE, rasterized=rasterized)
        plot_categories(axes, ranks, median, category)
        if name in thresholds:
            axes.axhline(thresholds[name], color="black", linestyle="--", linewidth=0.8)

        if high.max() > _LOG_SCALE_RATIO * np.median(all_medians) and low.min() > 0:
            axes.set_yscale("log")
        _use_decimal_ticks(axes)
        axes.locator_params("x", integer=True)
        title = f"{_DISTANCE_NAMES[name].capitalize()} distance ({name.upper()})"
        axes.set(xlabel="Rank", title=title)
    plots[0].legend(frameon=False)
    return figure


def sd_against_od(
    sd: np.ndarray,
    od: np.ndarray,
    od_label: str,
    category: np.ndarray,
    cohort: Mapping[str, np.ndarray],
) -> Figure:
    """Plot each row's OD against its SD.

    `cohort` has a saved cohort's median distances if the rows are new, and is empty otherwise.
    """
    figure, (axes,) = new_plot_row(n_plots=1, width=6, height=4)
    figure.subplots_adjust(left=0.15)
    if cohort:
        axes.plot(cohort["sd"], cohort["od"], **_SAVED_COHORT_STYLE)
    plot_categories(axes, sd, od, category)

    axes.set(
        xlabel="Predicted SD",
        ylabel=od_label,
        xscale=_axis_scale(np.append(sd, cohort.get("sd", []))),
        yscale=_axis_scale(np.append(od, cohort.get("od", []))),
    )
    _use_decimal_ticks(axes)
    axes.legend(frameon=False)
    return figure


def _axis_scale(values: np.ndarray) -> str:
    """Return "log" for positive values that span a wide range, and "linear" otherwise."""
    return "log" if 0 < _LOG_SCALE_RATIO * values.min() < values.max() else "linear"


def loadings_figure(components: Sequence[Sequence[Panel]]) -> Figure:
    """Draw a row of panels for each component, from blue for negative to red for positive."""
    # One axes holds all the panels, since each axes costs time. Its unit is a panel's height.
    width = max(map(_width_of_row, components))
    row_height = 1 + 4 * _PANEL_GAP
    figure = new_figure(2 * width, 2 * row_height * len(components))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.axis("off")

    for component, panels in enumerate(components, start=1):
        limit = max(np.nan_to_num(np.abs(panel.values)).max() for panel in panels)
        left = _PANEL_GAP / 2
        bottom = -component * row_height + _PANEL_GAP
        for panel in panels:
            right = left + panel.ratio
            top = bottom + 1
            axes.imshow(
                panel.values,
                cmap="RdBu_r",
                vmin=-limit,
                vmax=limit,
                extent=(left, right, bottom, top),
                interpolation="none",
            )
            axes.text(left, bottom, panel.sides[0])
            axes.text(right, bottom, panel.sides[1], ha="right")
            axes.text(left, top + _PANEL_GAP, f"Component {component} {panel.label}", fontsize=9)
            left += panel.ratio + _PANEL_GAP

    axes.set(xlim=(0, width), ylim=(-row_height * len(components), 0))
    return figure


def _width_of_row(panels: Sequence[Panel]) -> float:
    return sum(panel.ratio + _PANEL_GAP for panel in panels)


def r2_matrices(score_r2: np.ndarray, loading_r2: np.ndarray, n_kept: int) -> Figure:
    """Draw the R² between the two halves' components, with a box around the kept ones.

    Both matrices have shape `(n_components, n_components)`.
    """
    figure, plots = new_plot_row(n_plots=2, width=8, height=3.4)
    matrices = {"Score R²": score_r2, "Loading R²": loading_r2}
    for axes, (title, matrix) in zip(plots, matrices.items(), strict=True):
        # The cells are centred on the components' numbers, which count from 1.
        end = len(matrix) + 0.5
        image = axes.imshow(matrix, cmap="cividis", vmin=0, vmax=1, extent=(0.5, end, end, 0.5))
        corner = n_kept + 0.5
        axes.plot([0.5, corner, corner], [corner, corner, 0.5], color=_ORANGE, linewidth=2)

        tick_step = 1 + len(matrix) // 11  # gives at most 11 ticks
        ticks = np.arange(1, len(matrix) + 1, tick_step)
        axes.set(title=title, xlabel="Component", xticks=ticks, yticks=ticks)
    figure.colorbar(image, ax=plots)
    return figure


def flag_overlap(flags: Mapping[str, np.ndarray]) -> Figure:
    """Draw a matrix of how many rows each pair of checks or methods both flag.

    `flags` has a boolean array of shape `(n_rows,)` for each label.
    """
    side = 1 + 0.25 * len(flags)
    left_margin = 0.4 + 0.08 * max(map(len, flags))  # room for the longest label
    bottom_margin = 0.75 * left_margin  # the labels there are slanted
    figure = new_figure(side + left_margin + 0.1, side + bottom_margin + 0.1)
    width, height = figure.get_size_inches()
    bounds = (left_margin / width, bottom_margin / height, side / width, side / height)
    axes = figure.add_axes(bounds)

    indicators = np.array(list(flags.values()), int)
    overlaps = indicators @ indicators.T
    # Only the light end of the colour map is used, so that black text stays legible.
    axes.imshow(overlaps, cmap="Blues", vmin=0, vmax=1.8 * overlaps.max())
    for (row, column), n_shared in np.ndenumerate(overlaps):
        axes.text(column, row, n_shared or "", ha="center", va="center")
    axes.set_xticks(range(len(flags)), list(flags), rotation=45, ha="right")
    axes.set_yticks(range(len(flags)), list(flags))
    return figure


def score_by_covariates(
    scores: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    summaries: Mapping[str, Sequence[GroupSummary]],
    category: np.ndarray,
) -> Figure:
    """Plot the scores against each covariate, in a grid of plots.

    The `covariates` get a mark for each row, and the `summaries` only one for each group.
    """
    n_plots = len(covariates) + len(summaries)
    n_across = min(n_plots, _COVARIATES_PER_ROW)
    n_down = math.ceil(n_plots / _COVARIATES_PER_ROW)
    figure = new_figure(min(10, 5 * n_across), 3.1 * n_down)
    figure.subplots_adjust(
        left=0.12 if n_across == 1 else 0.07,
        bottom=0.25 / n_down,
        right=0.98,
        top=1 - 0.1 / n_down,
        wspace=0.25,
        hspace=0.55,
    )

    for index, name in enumerate([*covariates, *summaries]):
        axes = figure.add_subplot(n_down, n_across, index + 1)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_title(name, fontsize=10, parse_math=False)
        if name in covariates:
            _plot_rows_by_covariate(axes, covariates[name], scores, category)
        else:
            _plot_groups(axes, summaries[name])
    return figure


def _plot_rows_by_covariate(
    axes: Axes, values: np.ndarray, scores: np.ndarray, category: np.ndarray
) -> None:
    """Plot each row's score against its value, with the rows of one level spread sideways."""
    x = values
    if values.dtype.kind != "f":
        levels, codes = np.unique(values, return_inverse=True)
        jitter = np.arange(len(codes)) * _GOLDEN_FRACTION % 1 - 0.5
        x = codes + _JITTER_WIDTH * jitter
        _label_levels(axes, levels.tolist())
    plot_categories(axes, x, scores, category)
    axes.set_ylabel("Score")


def _plot_groups(axes: Axes, groups: Sequence[GroupSummary]) -> None:
    """Plot each group's mean percentile with its interval, and write its size above it."""
    axes.axhline(50, color="black", linestyle="--", linewidth=0.8)
    for position, group in enumerate(groups):
        axes.errorbar(position, group.percentile, group.margin, fmt="o", color=BLUE)
        axes.text(position, 100, f"n = {group.size}", ha="center", va="top", fontsize=7)
    axes.set(xlim=(-0.5, len(groups) - 0.5), ylim=(0, 100), ylabel="Percentile of the score")
    _label_levels(axes, [group.label for group in groups])


def _label_levels(axes: Axes, levels: Sequence[str]) -> None:
    """Put a categorical covariate's levels along the x axis, at 0, 1 and so on."""
    labels = [level[:_MAX_LABEL_LENGTH] or "n/a" for level in levels]
    style: dict[str, Any] = {}
    if len("".join(labels)) > _MAX_UPRIGHT_LENGTH:
        style = {"rotation": 60, "ha": "right", "fontsize": 7}
    # A dollar sign in a user's text must not start a formula.
    axes.set_xticks(range(len(levels)), labels, parse_math=False, **style)


def influence_figure(
    ids: Sequence[str],
    values: np.ndarray,
    excluded: np.ndarray,
    t_all: np.ndarray,
    t_kept: np.ndarray,
) -> Figure:
    """Plot the group's two t-maps against each other, and each scan's influence by its rank.

    `values` holds the influences and `excluded` is a mask, both of shape `(n_scans,)`. `t_all` and
    `t_kept` are the t-values with and without the excluded scans, at the same voxels.
    """
    figure, (left, right) = new_plot_row(n_plots=2, width=10, height=4)

    step = math.ceil(len(t_all) / _MAX_PLOTTED_VOXELS)
    left.plot(t_all[::step], t_kept[::step], ".", color=BLUE, markersize=1, rasterized=True)
    left.axline((t_all.mean(), t_all.mean()), slope=1, color="black", linewidth=0.8)
    left.set(xlabel="t with every scan", ylabel="t without the excluded")

    ranks = _ranks(-values)

    def plot_scans(scans: np.ndarray, label: str, style: str) -> None:
        colour, marker = _CATEGORY_STYLES[style]
        right.plot(ranks[scans], values[scans], marker, color=colour, markersize=5, label=label)

    plot_scans(~excluded, label="kept", style="regular")
    plot_scans(excluded, label="excluded", style="outlier")
    right.set(xlabel="Rank", ylabel="Change in t without that scan (RMS)", ylim=(0, None))
    most_influential = ids[int(np.nanargmax(values))]
    right.annotate(f"  {most_influential}", (1, np.nanmax(values)), va="center", parse_math=False)
    right.legend(frameon=False, loc="center right")
    return figure
