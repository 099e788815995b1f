"""The cohort's figures. Colours are Okabe and Ito's, and each category has its own marker.

Matplotlib is loaded only by drawing, which another process may do: see ``drawing.py``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ours_neuro.report.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STYLES = {"regular": ("#7f7f7f", "."), "extreme": ("#E69F00", "s"), "outlier": ("#D55E00", "^")}
_COHORT: Any = {"marker": "o", "ls": "", "color": "#b9d3e6", "ms": 3, "label": "saved cohort"}
_ROWS = "rows"
_DISTANCES = {"sd": "score", "md": "Mahalanobis", "od": "orthogonal"}
BLUE = "#0072B2"
_GAP = 0.05  # between pictures, in their height
_MOST_VECTORS = 2000  # more marks than this are kept as pixels in a PDF


def new_figure(width: float, height: float, **settings: Any) -> Figure:
    """In inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), **settings)


def panels(count: int, width: float = 10, height: float = 3.1) -> tuple[Figure, list]:
    figure = new_figure(width, height)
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
    from matplotlib.ticker import LogLocator

    for axis in axes.xaxis, axes.yaxis:
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 1000 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")


def ranked_distances(
    quantiles: Mapping[str, np.ndarray],
    thresholds: Mapping[str, float],
    category: np.ndarray,
    cohort: Mapping[str, np.ndarray],
) -> Figure:
    figure, axes = panels(len(quantiles))
    for each, (name, values) in zip(axes, quantiles.items(), strict=True):
        low, first, median, third, high = values
        everyone = np.append(median, cohort.get(name, []))
        ranks, of_cohort = np.split(np.argsort(np.argsort(everyone)) + 1, [len(median)])
        if cohort:
            each.plot(of_cohort, cohort[name], **_COHORT)
        for start, end, colour in (low, high, "#d5e5ef"), (first, third, "#8db9d6"):
            each.vlines(ranks, start, end, color=colour, rasterized=len(ranks) > _MOST_VECTORS)
        plot_categories(each, ranks, median, category)
        if name in thresholds:
            each.axhline(thresholds[name], color="black", linestyle="--", linewidth=0.8)
        if high.max() > 10 * np.median(everyone) and low.min() > 0:
            each.set_yscale("log")
        _plain_ticks(each)
        each.locator_params("x", integer=True)
        each.set(xlabel="Rank", title=f"{_DISTANCES[name].capitalize()} distance ({name.upper()})")
    axes[0].legend(frameon=False)
    return figure


def sd_against_od(
    sd: np.ndarray,
    od: np.ndarray,
    od_label: str,
    category: np.ndarray,
    cohort: Mapping[str, np.ndarray],
) -> Figure:
    """``cohort`` has a saved cohort's distances, if these rows are new."""
    figure, (axes,) = panels(1, 6, 4)
    figure.subplots_adjust(0.15)
    if cohort:
        axes.plot(cohort["sd"], cohort["od"], **_COHORT)
    plot_categories(axes, sd, od, category)
    sd, od = (np.append(own, cohort.get(name, [])) for own, name in ((sd, "sd"), (od, "od")))
    scales = ["log" if 0 < 10 * each.min() < each.max() else "linear" for each in (sd, od)]
    axes.set(xlabel="Predicted SD", ylabel=od_label, xscale=scales[0], yscale=scales[1])
    _plain_ticks(axes)
    axes.legend(frameon=False)
    return figure


def loadings_figure(components: Sequence[Sequence[Panel]]) -> Figure:
    """A row per component, from blue to red."""
    width, pitch = max(sum(each.ratio + _GAP for each in row) for row in components), 1 + 4 * _GAP
    figure = new_figure(2 * width, 2 * pitch * len(components))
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


def r2_matrices(of_scores: np.ndarray, of_loadings: np.ndarray, n_kept: int) -> Figure:
    figure, axes = panels(2, 8, 3.4)
    matrices = {"Score R²": of_scores, "Loading R²": of_loadings}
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
    figure = new_figure(side + margin + 0.1, side + 0.75 * margin + 0.1)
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
    scores: np.ndarray, covariates: Mapping[str, np.ndarray], category: np.ndarray
) -> Figure:
    n_columns, n_rows = min(len(covariates), 3), -(-len(covariates) // 3)
    figure = new_figure(min(10, 5 * n_columns), 3.1 * n_rows)
    figure.subplots_adjust(
        0.12 if n_columns == 1 else 0.07, 0.25 / n_rows, 0.98, 1 - 0.1 / n_rows, 0.15, 0.55
    )
    for number, (name, x) in enumerate(covariates.items()):
        axes = figure.add_subplot(n_rows, n_columns, number + 1)
        axes.spines[["top", "right"]].set_visible(False)
        if x.dtype.kind != "f":
            levels, codes = np.unique(x, return_inverse=True)
            x = codes + 0.4 * (np.arange(len(codes)) * 0.618 % 1 - 0.5)
            labels = [each[:10] or "n/a" for each in levels]
            turn: Any = (
                {"rotation": 60, "ha": "right", "fontsize": 7} if len("".join(labels)) > 24 else {}
            )
            axes.set_xticks(range(len(levels)), labels, parse_math=False, **turn)
        plot_categories(axes, x, scores, category)
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.set_ylabel("Score" * (number % n_columns == 0))
    return figure


def traces(series: Mapping[str, np.ndarray], category: np.ndarray) -> Figure:
    figure = new_figure(10, 1.5 * len(series))
    axes = figure.subplots(len(series), sharex=True)
    volumes = np.arange(len(category))
    for each, (name, values) in zip(axes, series.items(), strict=True):
        each.plot(values, color=BLUE, linewidth=0.8)
        plot_categories(each, volumes, values, category)
        each.set_ylabel(name)
    axes[-1].set_xlabel("Frame")
    axes[0].legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def influence(
    ids: Sequence[str],
    values: np.ndarray,
    excluded: np.ndarray,
    t_all: np.ndarray,
    t_kept: np.ndarray,
) -> Figure:
    """The two t-maps at the same voxels, and each scan's influence."""
    figure, (left, right) = panels(2, 10, 4)
    some = slice(None, None, -(-len(t_all) // 20_000))
    left.plot(t_all[some], t_kept[some], ".", color=BLUE, markersize=1, rasterized=True)
    left.axline((t_all.mean(), t_all.mean()), slope=1, color="black", linewidth=0.8)
    left.set(xlabel="t with every scan", ylabel="t without the excluded")
    ranks = np.argsort(np.argsort(-values)) + 1
    for rows, label, style in (~excluded, "kept", "regular"), (excluded, "excluded", "outlier"):
        colour, marker = STYLES[style]
        right.plot(ranks[rows], values[rows], marker, color=colour, markersize=5, label=label)
    right.set(xlabel="Rank", ylabel="Change in t without that scan (RMS)", ylim=(0, None))
    right.annotate(
        f"  {ids[int(values.argmax())]}", (1, values.max()), va="center", parse_math=False
    )
    right.legend(frameon=False, loc="center right")
    return figure
