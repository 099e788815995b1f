"""The cohort's figures. Colours are Okabe and Ito's, and each category has its own marker."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ours_neuro.detection.model import Reproducibility
from ours_neuro.report.views import Panel

STYLES = {"regular": ("#7f7f7f", "."), "extreme": ("#E69F00", "s"), "outlier": ("#D55E00", "^")}
_ROWS = "rows"
_DISTANCES = {"sd": "score", "md": "Mahalanobis", "od": "orthogonal"}
BLUE = "#0072B2"
_GAP = 0.05  # between pictures, in their height
_MOST_VECTORS = 2000  # more marks than this are kept as pixels in a PDF


def panels(count: int, width: float = 10, height: float = 3.1) -> tuple[Figure, list]:
    figure = Figure(figsize=(width, height))
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    figure.subplots_adjust(0.08, 0.17, 0.97, 0.9, wspace=0.3)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_categories(axes: Axes, x: np.ndarray, y: np.ndarray, category: np.ndarray) -> None:
    """One mark per row, in the rows' order, by which ``row_positions`` finds them."""
    axes.plot(x, y, visible=False, gid=_ROWS)
    for name, (colour, marker) in STYLES.items():
        rows = category == name
        axes.plot(
            x[rows],
            y[rows],
            marker,
            color=colour,
            markersize=4,
            label=name,
            rasterized=rows.sum() > _MOST_VECTORS,
        )


def row_positions(figure: Figure) -> list[list[list[int]]]:
    """For each panel of a drawn figure, every row's x and y in thousandths of it; -1 for none."""
    lines = [line for axes in figure.axes for line in axes.lines if line.get_gid() == _ROWS]
    shares = ((e.get_transform() - figure.transFigure).transform(e.get_xydata()) for e in lines)
    inside = (np.where(((each >= 0) & (each <= 1)).all(1), 1000 * each.T, -1) for each in shares)
    return [each.round().astype(int).tolist() for each in inside]


def _plain_ticks(axes: Axes) -> None:
    """200 and 500 read better than powers of ten, unless the range is vast."""
    for axis in axes.xaxis, axes.yaxis:
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 1000 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")


def ranked_distances(
    quantiles: Mapping[str, np.ndarray], thresholds: Mapping[str, float], category: np.ndarray
) -> Figure:
    figure, axes = panels(len(quantiles))
    for each, (name, values) in zip(axes, quantiles.items(), strict=True):
        low, first, median, third, high = values
        ranks = np.argsort(np.argsort(median)) + 1
        for start, end, colour in (low, high, "#d5e5ef"), (first, third, "#8db9d6"):
            each.vlines(ranks, start, end, color=colour, rasterized=len(ranks) > _MOST_VECTORS)
        plot_categories(each, ranks, median, category)
        if name in thresholds:
            each.axhline(thresholds[name], color="black", linestyle="--", linewidth=0.8)
        if high.max() > 10 * np.median(median) and low.min() > 0:
            each.set_yscale("log")
        _plain_ticks(each)
        each.locator_params("x", integer=True)
        each.set(xlabel="Rank", title=f"{_DISTANCES[name].capitalize()} distance ({name.upper()})")
    axes[0].legend(frameon=False)
    return figure


def sd_against_od(sd: np.ndarray, od: np.ndarray, od_label: str, category: np.ndarray) -> Figure:
    figure, (axes,) = panels(1, 6, 4)
    figure.subplots_adjust(0.15)
    plot_categories(axes, sd, od, category)
    scales = ["log" if 0 < 10 * each.min() < each.max() else "linear" for each in (sd, od)]
    axes.set(xlabel="Predicted SD", ylabel=od_label, xscale=scales[0], yscale=scales[1])
    _plain_ticks(axes)
    axes.legend(frameon=False)
    return figure


def loading_maps(components: Sequence[Sequence[Panel]]) -> Figure:
    """A row per component, from blue to red."""
    width, pitch = max(sum(each.ratio + _GAP for each in row) for row in components), 1 + 4 * _GAP
    figure = Figure(figsize=(2 * width, 2 * pitch * len(components)))
    axes = figure.add_axes((0, 0, 1, 1))  # one for all, since each costs time
    axes.axis("off")
    for number, pictures in enumerate(components, start=1):
        limit = max(np.nan_to_num(np.abs(each.values)).max() for each in pictures)
        left, bottom = _GAP / 2, -number * pitch + _GAP
        for each in pictures:
            extent = left, left + each.ratio, bottom, bottom + 1
            axes.imshow(
                each.values, "RdBu_r", vmin=-limit, vmax=limit, extent=extent, interpolation="none"
            )
            axes.text(left, bottom, each.sides[0])
            axes.text(left + each.ratio, bottom, each.sides[1], ha="right")
            axes.text(left, bottom + 1 + _GAP, f"Component {number} {each.label}", fontsize=9)
            left += each.ratio + _GAP
    axes.set(xlim=(0, width), ylim=(-pitch * len(components), 0))
    return figure


def r2_matrices(reproducibility: Reproducibility, n_kept: int) -> Figure:
    figure, axes = panels(2, 8, 3.4)
    matrices = {
        "Score R²": reproducibility.score_r2[1],
        "Loading R²": reproducibility.loading_r2[1],
    }
    for each, (title, matrix) in zip(axes, matrices.items(), strict=True):
        end = len(matrix) + 0.5
        image = each.imshow(matrix, cmap="cividis", vmin=0, vmax=1, extent=(0.5, end, end, 0.5))
        corner = n_kept + 0.5
        each.plot([0.5, corner, corner], [corner, corner, 0.5], color="#E69F00", linewidth=2)
        ticks = np.arange(1, len(matrix) + 1, 1 + len(matrix) // 11)
        each.set(title=title, xlabel="Component", xticks=ticks, yticks=ticks)
    figure.colorbar(image, ax=axes)
    return figure


def flag_overlap(flags: Mapping[str, np.ndarray]) -> Figure:
    side, margin = 1 + 0.25 * len(flags), 0.4 + 0.08 * max(map(len, flags))  # inches
    figure = Figure(figsize=(side + margin + 0.1, side + 0.75 * margin + 0.1))
    width, height = figure.get_size_inches()
    axes = figure.add_axes((margin / width, 0.75 * margin / height, side / width, side / height))
    matrix = np.array(list(flags.values()), int)
    counts = matrix @ matrix.T
    axes.imshow(counts, cmap="Blues", vmin=0, vmax=1.8 * counts.max())
    for (row, column), count in np.ndenumerate(counts):
        axes.text(column, row, count or "", ha="center", va="center")
    axes.set_xticks(range(len(flags)), list(flags), rotation=45, ha="right")
    axes.set_yticks(range(len(flags)), list(flags))
    return figure


def by_covariates(
    values: np.ndarray, extras: Mapping[str, np.ndarray], category: np.ndarray
) -> Figure:
    figure, axes = panels(len(extras), min(10, 5 * len(extras)))
    for each, (name, x) in zip(axes, extras.items(), strict=True):
        if x.dtype.kind != "f":
            levels, codes = np.unique(x, return_inverse=True)
            x = codes + np.linspace(-0.2, 0.2, len(codes))
            each.set_xticks(range(len(levels)), [v or "n/a" for v in levels], parse_math=False)
        plot_categories(each, x, values, category)
        each.set_xlabel(name, parse_math=False)
    axes[0].set_ylabel("Predicted OD")
    return figure


def traces(series: Mapping[str, np.ndarray], category: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 1.5 * len(series)))
    axes = figure.subplots(len(series), sharex=True)
    volumes = np.arange(len(category))
    for each, (name, values) in zip(axes, series.items(), strict=True):
        each.plot(values, color=BLUE, linewidth=0.8)
        plot_categories(each, volumes, values, category)
        each.set_ylabel(name)
    axes[-1].set_xlabel("Frame")
    axes[0].legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
