"""Build the diagnostic plots of the second opinions. `category` is as in `figures.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri, ndtri

from ours_neuro.methods.forward_search import ForwardSearchResult
from ours_neuro.methods.inputs import squared_distances
from ours_neuro.methods.limits import CriticalLimitsResult
from ours_neuro.methods.ogk import OGKResult
from ours_neuro.report.drawing import Drawing
from ours_neuro.report.figures import (
    BLUE,
    LIGHT_BLUE,
    VERMILION,
    new_figure,
    new_plot_row,
    plot_categories,
)
from ours_neuro.verdicts.second_opinions import MethodResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How many columns the scatter matrix shows. More would make its plots too small to read.
_MAX_SCATTER_COLUMNS = 5
# The share of a normal distribution that lies outside an ellipse. The caption gives it as 97.5%.
_OUTSIDE_ELLIPSE = 0.025
# The probabilities of the forward search's envelopes, which its caption also lists.
_ENVELOPE_LEVELS = (0.01, 0.5, 0.99, 0.99999)


def method_drawings(method: str, result: MethodResult) -> Iterator[tuple[str, Drawing]]:
    """Yield the caption and the drawing of each of this method's figures."""
    X = result.variables.values
    fit = result.fit
    category = result.verdicts.category
    match method:
        case "limits":
            caption = "Critical limits. Dashed: extreme. Dotted: outlier."
            yield caption, partial(_limit_plots, X, fit, category)
        case "ogk":
            classical = squared_distances(X, X.mean(axis=0), np.atleast_2d(np.cov(X.T)))
            caption = "OGK against classical distances."
            yield caption, partial(_distance_distance, classical, fit.squared_distances, category)
            caption = "The first columns, with classical (dashed) and OGK 97.5% ellipses."
            yield caption, partial(_scatter_matrix, X, result.variables.names, fit, category)
        case "mcd":
            classical = fit.classical_squared_distances
            caption = "MCD against classical distances."
            yield caption, partial(_distance_distance, classical, fit.squared_distances, category)
        case "forward-search":
            caption = "The forward search, with its 1%, 50%, 99% and 99.999% envelopes."
            yield caption, partial(_forward_search_plots, fit)
        case "tls":
            estimate = ", ".join(f"{coefficient:.4g}" for coefficient in np.ravel(fit.estimate))
            caption = f"Influence on the total least squares estimate ({estimate})."
            yield caption, partial(_index_plot, fit.indices, category)


def _limit_plots(X: np.ndarray, limits: CriticalLimitsResult, category: np.ndarray) -> Figure:
    """Plot the orthogonal distance q against the score distance h, with the two critical limits.

    Each is divided by its scale, q₀ or h₀. The left plot is linear and the right logarithmic.
    """
    figure, plots = new_plot_row(n_plots=2)

    # The last column is for the model with all the components.
    h_extreme, h_outlier, h0, _ = limits.h_limits[:, -1]
    q_extreme, q_outlier, q0, _ = limits.q_limits[:, -1]
    h_by_n_components, q_by_n_components = limits.distances(X)
    h = h_by_n_components[:, -1]
    q = q_by_n_components[:, -1]

    unit_x, unit_y = _unit_boundary(limits)
    boundaries = {  # by the style of their line
        "--": (unit_x * h_extreme / h0, unit_y * q_extreme / q0),
        ":": (unit_x * h_outlier / h0, unit_y * q_outlier / q0),
    }

    transforms: dict[str, Callable] = {"{}": np.asarray, "log(1 + {})": np.log1p}
    for axes, (label, transform) in zip(plots, transforms.items(), strict=True):
        plot_categories(axes, transform(h / h0), transform(q / q0), category)
        for style, (x, y) in boundaries.items():
            axes.plot(transform(x), transform(y), style, color="black", linewidth=0.8)
        axes.set(xlabel=label.format("h / h₀"), ylabel=label.format("q / q₀"))
    plots[0].legend(frameon=False)
    return figure


def _unit_boundary(limits: CriticalLimitsResult) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the accepted region's boundary, if both limits were 1.

    Data-driven limits bound a sum of the two distances, which gives a diagonal. The others bound
    each distance by itself, which gives a corner.
    """
    if limits.kind.startswith("dd"):
        x = np.linspace(0, 1, 200)  # many points, since the line curves on logarithmic axes
        return x, 1 - x
    return np.array([0, 1, 1]), np.array([1, 1, 0])


def _distance_distance(
    classical_squares: np.ndarray, robust_squares: np.ndarray, category: np.ndarray
) -> Figure:
    """Plot each row's robust Mahalanobis distance against its classical one, from their squares."""
    figure, (axes,) = new_plot_row(n_plots=1, width=7)
    plot_categories(axes, np.sqrt(classical_squares), np.sqrt(robust_squares), category)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="Classical distance", ylabel="Robust distance")
    axes.legend(frameon=False)
    return figure


def _scatter_matrix(
    X: np.ndarray, names: Sequence[str], robust: OGKResult, category: np.ndarray
) -> Figure:
    """Plot the first columns in pairs, to compare their classical and their robust covariance.

    The diagonal has histograms. Correlations are above it, and the rows with ellipses below it.
    """
    n_shown = min(X.shape[1], _MAX_SCATTER_COLUMNS)
    figure = new_figure(9, 8, layout="constrained")
    grid = figure.subplots(n_shown, n_shown, squeeze=False)
    mean = X.mean(axis=0)
    covariance = np.cov(X.T)

    for row, column in product(range(n_shown), repeat=2):
        axes = grid[row, column]
        if row == column:
            axes.hist(X[:, row], bins=20, color=LIGHT_BLUE)
            axes.set_title(names[row], fontsize=9, parse_math=False)
            continue

        pair = [column, row]
        classical_block = covariance[np.ix_(pair, pair)]
        robust_block = robust.covariance[np.ix_(pair, pair)]
        if row < column:
            classical_r = _correlation(classical_block)
            robust_r = _correlation(robust_block)
            text = f"r = {classical_r:.2f}\nrobust {robust_r:.2f}"
            axes.text(0.5, 0.5, text, ha="center", va="center")
            axes.axis("off")
        else:
            plot_categories(axes, X[:, column], X[:, row], category)
            x, y = _ellipse(mean[pair], classical_block)
            axes.plot(x, y, "--", color="black")
            x, y = _ellipse(robust.location[pair], robust_block)
            axes.plot(x, y, "-", color=BLUE)
    return figure


def _correlation(covariance: np.ndarray) -> float:
    """Return the correlation that a `(2, 2)` covariance matrix implies."""
    return covariance[0, 1] / np.sqrt(covariance.diagonal().prod())


def _ellipse(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the tolerance ellipse of a bivariate normal distribution, as `(2, n_points)`."""
    angles = np.linspace(0, 2 * np.pi, 80)
    radius = np.sqrt(chdtri(2, _OUTSIDE_ELLIPSE))
    circle = radius * np.array([np.cos(angles), np.sin(angles)])

    variances, directions = np.linalg.eigh(covariance)
    semi_axes = directions * np.sqrt(np.abs(variances))
    return centre[:, None] + semi_axes @ circle


def _forward_search_plots(result: ForwardSearchResult) -> Figure:
    """Plot the minimum distance at each step of the search, as it is and in normal coordinates."""
    figure, (left, right) = new_plot_row(n_plots=2)
    curve = result.curve
    for level in _ENVELOPE_LEVELS:
        left.plot(curve.steps, curve.envelope(level), "--", color="grey", linewidth=0.7)
        right.axhline(ndtri(level), linestyle="--", color="grey", linewidth=0.7)
    left.plot(curve.steps, curve.distances, color=BLUE)
    right.plot(curve.steps, curve.normal_coordinates(), color=BLUE, label=f"n = {curve.n_rows}")

    if result.signal:
        # Draw the curve again as if the sample ended with its first outlier.
        sample_size = curve.n_rows - len(result.outliers) + 1
        right.plot(
            curve.steps[curve.steps < sample_size],
            curve.normal_coordinates(sample_size),
            color=VERMILION,
            label=f"redrawn, n = {sample_size}",
        )

    left.set(xlabel="Subset size", ylabel="Minimum distance")
    right.set(xlabel="Subset size", ylabel="Normal coordinates")
    right.legend(frameon=False)
    return figure


def _index_plot(indices: np.ndarray, category: np.ndarray) -> Figure:
    """Plot each row's identification index, its influence on the total least squares estimate."""
    figure, (axes,) = new_plot_row(n_plots=1)
    rows = np.arange(len(indices))
    axes.vlines(rows, 0, indices, color=LIGHT_BLUE)
    plot_categories(axes, rows, indices, category)
    axes.set(xlabel="Row", ylabel="Identification index")
    axes.legend(frameon=False)
    return figure
