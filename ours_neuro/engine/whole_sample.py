"""Fit one PCA to all the rows of the support, and turn its loadings into maps.

A loading's z-map shows where it is reproducible, after NPAIRS (Strother and others, 2002). Each
half of a split estimates the loading. What the two estimates disagree on is noise, and the whole
sample's loading is divided by the size of that noise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ColumnSource
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.products import column_spans
from ours_neuro.engine.solvers import EmbeddedSolver


@dataclass(frozen=True)
class WholeSample:
    """A PCA of the whole support, applied to every row.

    Attributes
    ----------
    axes : array of shape (n_dimensions, n_components)
        The loadings, in the embedding's coordinates.
    scores : array of shape (n_rows, n_components)
        Each row's component scores.
    variance_explained : array of shape (n_components,)
        Each component's share of the support's variance.
    od : array of shape (n_rows,)
        Each row's orthogonal distance from its reconstruction by these components.
    """

    axes: np.ndarray
    scores: np.ndarray
    variance_explained: np.ndarray
    od: np.ndarray


def whole_sample_pca(embedding: Embedding, support: np.ndarray, n_components: int) -> WholeSample:
    """Return a PCA of the rows that the mask ``support`` marks.

    It has ``n_components`` components, or as many as the embedding has dimensions if that is fewer.
    """
    n_fitted = min(n_components, embedding.coordinates.shape[1])
    # The support is fitted as if it were a lone half.
    fit = EmbeddedSolver(embedding).fit(support[None], n_fitted)

    # A component's sign is arbitrary. Fixing it makes reruns and solvers agree.
    signs = np.where(fit.loading_sums[0] < 0, -1, 1)
    scores = fit.scores[0].T * signs

    squared_deviations = fit.squared_deviations[0]
    total_squares = squared_deviations[support].sum()
    if total_squares == 0:  # the rows are identical, and no component explains anything
        total_squares = 1.0
    return WholeSample(
        axes=fit.axes_in(embedding)[0].T * signs,
        scores=scores,
        variance_explained=fit.eigenvalues[0] / total_squares,
        od=np.sqrt(np.maximum(squared_deviations - (scores**2).sum(axis=1), 0)),
    )


def loading_maps(
    matrix: ColumnSource,
    embedding: Embedding,
    in_first_half: np.ndarray,
    support: np.ndarray,
    axes: np.ndarray,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the loadings and their z-maps, each in float32 of shape (n_components, n_features).

    A half's loadings come from regressing its rows on the whole sample's scores, which gives both
    halves the same components in the same order. The noise is half the difference between the
    halves' loadings, as a root mean square over the splits.

    Parameters
    ----------
    matrix, embedding : ColumnSource and Embedding
        The data, and their embedding.
    in_first_half : boolean array of shape (n_splits, n_rows)
        True where a row is in a split's first half.
    support : boolean array of shape (n_rows,)
        The rows that the PCA was fitted to.
    axes : array of shape (n_dimensions, n_components)
        The whole sample's loadings, in the embedding's coordinates.
    """
    if axes.shape[1] == 0:
        no_maps = np.zeros((0, matrix.shape[1]), np.float32)
        return no_maps, no_maps

    scores = embedding.coordinates @ axes
    weights = [_regression_weights(scores, support)]
    for split in in_first_half:
        first_weights = _regression_weights(scores, split & support)
        second_weights = _regression_weights(scores, ~split & support)
        weights.append((first_weights - second_weights) / 2)

    task = partial(_loading_block, np.stack(weights).astype(np.float32), matrix)
    blocks = run_tasks(task, column_spans(matrix.shape, budget), budget, "Loadings")
    loadings, z_maps = np.concatenate(blocks, axis=2)
    return loadings, z_maps


def _regression_weights(scores: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Return weights of shape ``(n_components, n_rows)`` that regress the used rows on the scores.

    The weights times the data are the slopes at each feature. Every other row has a weight of 0.
    """
    predictors = (scores - scores[is_used].mean(axis=0)) * is_used[:, None]
    return np.linalg.pinv(predictors) * is_used


def _loading_block(weights: np.ndarray, matrix: ColumnSource, span: slice) -> np.ndarray:
    """Return the loadings and the z-maps in a span, of shape ``(2, n_components, n_columns)``.

    ``weights`` has shape ``(1 + n_splits, n_components, n_rows)``. Its first item makes the
    loadings, and the others make each split's noise.
    """
    n_sets, n_components, n_rows = weights.shape
    maps = weights.reshape(-1, n_rows) @ matrix.columns(span)
    maps = maps.reshape(n_sets, n_components, -1)

    loadings = maps[0]
    noise = np.sqrt(np.mean(maps[1:] ** 2, axis=0))
    z_maps = np.divide(loadings, noise, out=np.zeros_like(noise), where=noise > 0)
    return np.stack([loadings, z_maps]).astype(np.float32)
