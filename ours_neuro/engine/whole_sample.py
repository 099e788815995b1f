"""One PCA of all the training rows."""

from dataclasses import dataclass

import numpy as np

from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.solvers import EmbeddedSolver


@dataclass(frozen=True)
class WholeSample:
    axes: np.ndarray  # (r, k) in the embedding's coordinates
    scores: np.ndarray  # (I, k)
    variance_explained: np.ndarray  # (k,) shares of the training rows' variance
    od: np.ndarray  # (I,) distances to the rank-k reconstruction


def whole_sample_pca(embedding: Embedding, trains: np.ndarray, count: int) -> WholeSample:
    count = min(count, embedding.coordinates.shape[1])
    fit = EmbeddedSolver(embedding).fit(trains[None], count)
    signs = np.where(fit.loading_sums[0] < 0, -1, 1)  # so that reruns and solvers agree
    scores, energies = fit.scores[0] * signs, fit.energies[0]
    od = np.sqrt(np.maximum(energies - (scores**2).sum(axis=1), 0))
    total = energies[trains].sum() or 1.0
    return WholeSample(fit.axes[0] * signs, scores, fit.eigenvalues[0] / total, od)
