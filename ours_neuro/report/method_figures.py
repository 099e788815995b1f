"""Diagnostic plots of the second-opinion methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri, ndtri

from ours_neuro.methods.forward_search import ForwardSearchResult
from ours_neuro.methods.inputs import squared_distances
from ours_neuro.methods.limits import CriticalLimits
from ours_neuro.methods.ogk import OGKResult
from ours_neuro.report.drawing import Drawing
from ours_neuro.report.figures import BLUE, new_figure, panels, plot_categories
from ours_neuro.verdicts.second_opinions import MethodResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PAIRED = 5
_LEVELS = (0.01, 0.5, 0.99, 0.99999)


def figures_of(method: str, result: MethodResult) -> Iterator[tuple[str, Drawing]]:
    """Each with its caption."""
    X, fit, category = result.variables.values, result.fit, result.verdicts.category
    match method:
        case "limits":
            caption = "Critical limits. Dashed: extreme. Dotted: outlier."
            yield caption, partial(_limit_plots, X, fit, category)
        case "ogk":
            classical = squared_distances(X, X.mean(axis=0), np.atleast_2d(np.cov(X.T)))
            drawing = partial(_distance_distance, classical, fit.squared_distances, category)
            yield "OGK against classical distances.", drawing
            caption = "The first columns, with classical (dashed) and OGK 97.5% ellipses."
            yield caption, partial(_pairs, X, result.variables.names, fit, category)
        case "mcd":
            squares = fit.classical_squared_distances, fit.squared_distances
            yield (
                "MCD against classical distances.",
                partial(_distance_distance, *squares, category),
            )
        case "forward-search":
            caption = "The forward search, with its 1%, 50%, 99% and 99.999% envelopes."
            yield caption, partial(_search_plots, fit)
        case "tls":
            estimate = ", ".join(f"{each:.4g}" for each in np.ravel(fit.estimate))
            caption = f"Influence on the total least squares estimate ({estimate})."
            yield caption, partial(_index_plot, fit.indices, category)


def _limit_plots(X: np.ndarray, limits: CriticalLimits, category: np.ndarray) -> Figure:
    figure, axes = panels(2)
    h0, q0 = limits.h_limits[2, -1], limits.q_limits[2, -1]
    h, q = (each[:, -1] for each in limits.distances(X))
    along = np.linspace(0, 1, 200)
    scales: dict[str, Callable] = {"{}": np.asarray, "log(1 + {})": np.log1p}
    for each, (label, shown) in zip(axes, scales.items(), strict=True):
        plot_categories(each, shown(h / h0), shown(q / q0), category)
        for row, style in enumerate(("--", ":")):
            x, y = (
                (along, 1 - along)
                if limits.kind.startswith("dd")
                else np.array([[0, 1, 1], [1, 1, 0]])
            )
            x, y = x * limits.h_limits[row, -1] / h0, y * limits.q_limits[row, -1] / q0
            each.plot(shown(x), shown(y), style, color="black", linewidth=0.8)
        each.set(xlabel=label.format("h / h₀"), ylabel=label.format("q / q₀"))
    axes[0].legend(frameon=False)
    return figure


def _distance_distance(classical: np.ndarray, robust: np.ndarray, category: np.ndarray) -> Figure:
    figure, (axes,) = panels(1, 7)
    plot_categories(axes, np.sqrt(classical), np.sqrt(robust), category)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="Classical distance", ylabel="Robust distance")
    axes.legend(frameon=False)
    return figure


def _pairs(X: np.ndarray, names: Sequence[str], result: OGKResult, category: np.ndarray) -> Figure:
    count = min(X.shape[1], _MAX_PAIRED)
    figure = new_figure(9, 8, layout="constrained")
    grid = figure.subplots(count, count, squeeze=False)
    angles = np.linspace(0, 2 * np.pi, 80)
    circle = np.sqrt(chdtri(2, 0.025)) * np.array([np.cos(angles), np.sin(angles)])
    fits = (
        (X.mean(axis=0), np.cov(X.T), "black", "--"),
        (result.location, result.covariance, BLUE, "-"),
    )
    for row, column in product(range(count), repeat=2):
        axes, pair = grid[row, column], [column, row]
        if row == column:
            axes.hist(X[:, row], 20, color="#8db9d6")
            axes.set_title(names[row], fontsize=9, parse_math=False)
            continue
        blocks = [covariance[np.ix_(pair, pair)] for _, covariance, *_ in fits]
        if row < column:
            r = [block[0, 1] / np.sqrt(block.diagonal().prod()) for block in blocks]
            axes.text(0.5, 0.5, "r = {:.2f}\nrobust {:.2f}".format(*r), ha="center", va="center")
            axes.axis("off")
            continue
        plot_categories(axes, X[:, column], X[:, row], category)
        for (centre, _, colour, style), block in zip(fits, blocks, strict=True):
            values, vectors = np.linalg.eigh(block)
            axes.plot(
                *(centre[pair, None] + vectors * np.sqrt(np.abs(values)) @ circle),
                style,
                color=colour,
            )
    return figure


def _search_plots(result: ForwardSearchResult) -> Figure:
    figure, (left, right) = panels(2)
    curve = result.curve
    for level in _LEVELS:
        left.plot(curve.steps, curve.envelope(level), "--", color="grey", linewidth=0.7)
        right.axhline(ndtri(level), linestyle="--", color="grey", linewidth=0.7)
    left.plot(curve.steps, curve.distances, color=BLUE)
    right.plot(curve.steps, curve.normal_coordinates(), color=BLUE, label=f"n = {curve.n_rows}")
    if result.signal:
        n = curve.n_rows - len(result.outliers) + 1
        right.plot(
            curve.steps[curve.steps < n],
            curve.normal_coordinates(n),
            color="#D55E00",
            label=f"redrawn, n = {n}",
        )
    left.set(xlabel="Subset size", ylabel="Minimum distance")
    right.set(xlabel="Subset size", ylabel="Normal coordinates")
    right.legend(frameon=False)
    return figure


def _index_plot(indices: np.ndarray, category: np.ndarray) -> Figure:
    figure, (axes,) = panels(1)
    axes.vlines(np.arange(len(indices)), 0, indices, color="#8db9d6")
    plot_categories(axes, np.arange(len(indices)), indices, category)
    axes.set(xlabel="Row", ylabel="Identification index")
    axes.legend(frameon=False)
    return figure
