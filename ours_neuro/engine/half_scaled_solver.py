"""Fit each half after dividing the features by that half's standard deviations.

This is ``scale="half"``, the scaling of Beaton and others' reference program. Every half has
different products between the rows, so no embedding can stand in for the features. The data must
be in memory, and each half is decomposed from the start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ours_neuro.engine.decomposition import principal_axes
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.halves import (
    Halves,
    loading_weights,
    products_between_halves,
    squared_norms,
)
from ours_neuro.engine.solvers import Solver


class _ScaledPca(NamedTuple):
    """The PCA of one half, in that half's scaling."""

    eigenvalues: np.ndarray  # (n_components,)
    loadings: np.ndarray  # (n_components, n_features)
    scores: np.ndarray  # (n_components, n_rows)
    squared_deviations: np.ndarray  # (n_rows,)


@dataclass(frozen=True)
class HalfScaledSolver(Solver):
    """An exact PCA of each half's correlation matrix.

    Attributes
    ----------
    embedding : Embedding
        The embedding of the unscaled data, in which the axes are given.
    values : array of shape (n_rows, n_features)
        The data, in float64.
    """

    embedding: Embedding
    values: np.ndarray

    def bytes_per_half(self, n_components: int) -> int:
        return 2 * self.values.nbytes

    def fit(self, training: np.ndarray, n_components: int) -> Halves:
        """Return each half's components, with the scores and distances in that half's scaling."""
        pcas = [self._fit_half(in_half, n_components) for in_half in training]
        eigenvalues = np.stack([pca.eigenvalues for pca in pcas])
        loadings = np.stack([pca.loadings for pca in pcas])
        scores = np.stack([pca.scores for pca in pcas])
        squared_deviations = np.stack([pca.squared_deviations for pca in pcas])
        del pcas

        return Halves(
            eigenvalues=eigenvalues,
            scores=scores,
            squared_deviations=squared_deviations,
            axes=loading_weights(scores, eigenvalues, training) @ self.embedding.coordinates,
            loading_sums=loadings.sum(axis=2),
            cosines=products_between_halves(loadings, loadings),
        )

    def _fit_half(self, in_half: np.ndarray, n_components: int) -> _ScaledPca:
        """Return the PCA of the rows that a mask marks. Features constant in them stay unscaled."""
        half = self.values[in_half]
        scaled = self.values - half.mean(axis=0)
        scaled /= np.where(np.ptp(half, axis=0) > 0, half.std(axis=0, ddof=1), 1)

        eigenvalues, loadings = principal_axes(scaled[in_half], n_components)
        return _ScaledPca(
            eigenvalues=eigenvalues,
            loadings=loadings,
            scores=loadings @ scaled.T,
            squared_deviations=squared_norms(scaled),
        )
