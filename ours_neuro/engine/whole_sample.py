"""One PCA of all the training rows, and its loadings as maps."""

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
    axes: np.ndarray  # (r, k) in the embedding's coordinates
    scores: np.ndarray  # (I, k)
    variance_explained: np.ndarray  # (k,) shares of the training rows' variance
    od: np.ndarray  # (I,) distances to the rank-k reconstruction


def whole_sample_pca(embedding: Embedding, support: np.ndarray, count: int) -> WholeSample:
    count = min(count, embedding.coordinates.shape[1])
    fit = EmbeddedSolver(embedding).fit(support[None], count)
    signs = np.where(fit.loading_sums[0] < 0, -1, 1)  # so that reruns and solvers agree
    scores, energies = fit.scores[0].T * signs, fit.energies[0]
    od = np.sqrt(np.maximum(energies - (scores**2).sum(axis=1), 0))
    total = energies[support].sum() or 1.0
    return WholeSample(fit.axes_in(embedding)[0].T * signs, scores, fit.eigenvalues[0] / total, od)


def loading_maps(
    matrix: ColumnSource,
    embedding: Embedding,
    first: np.ndarray,
    support: np.ndarray,
    axes: np.ndarray,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """Loadings (k, J) and their reproducibility z-maps, after NPAIRS (Strother and others, 2002).

    Each half regresses its rows on the whole sample's scores, which lines the halves' components
    up. Half their difference is the noise by which the loading is divided.
    """
    if axes.shape[1] == 0:
        nothing = np.zeros((0, matrix.shape[1]), np.float32)
        return nothing, nothing
    scores = embedding.coordinates @ axes

    def regression(rows: np.ndarray) -> np.ndarray:
        return np.linalg.pinv((scores - scores[rows].mean(axis=0)) * rows[:, None]) * rows

    differences = [(regression(half & support) - regression(~half & support)) / 2 for half in first]
    task = partial(
        _loading_block, np.stack([regression(support), *differences]).astype(np.float32), matrix
    )
    loadings, z = np.concatenate(
        run_tasks(task, column_spans(matrix.shape, budget), budget, "Loadings"), axis=2
    )
    return loadings, z


def _loading_block(weights: np.ndarray, matrix: ColumnSource, span: slice) -> np.ndarray:
    maps = weights.reshape(-1, matrix.shape[0]) @ matrix.columns(span)
    maps = maps.reshape(*weights.shape[:2], -1)
    noise = np.sqrt(np.mean(maps[1:] ** 2, axis=0))
    z = np.divide(maps[0], noise, out=np.zeros_like(noise), where=noise > 0)
    return np.stack([maps[0], z]).astype(np.float32)
