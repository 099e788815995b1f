"""Find only the leading components of each half, for cohorts too large for the exact solver.

This is the subspace iteration of Halko, Martinsson and Tropp (2011), on each half's block of the
Gram matrix. It starts from the half's components within the randomized embedding, which are
already close, so very few iterations are needed. All the halves of a chunk share each product
with the Gram matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.halves import Halves, products_between_halves
from ours_neuro.engine.solvers import EmbeddedSolver, Solver

# Extra directions that are iterated and then dropped, so that the last wanted ones converge too.
_OVERSAMPLING = 5
# Each iteration is one product with the Gram matrix, the main cost. The number is a judgement.
_ITERATIONS = 2
# An eigenvalue below this share of the largest is taken for rounding error.
_NULL_EIGENVALUE_RATIO = 1e-14
# Unit vectors are taken to be dependent where their products have an eigenvalue below this.
_DEPENDENT_BELOW = 1e-10


@dataclass(frozen=True)
class RandomizedSolver(Solver):
    """A truncated PCA of each half, by subspace iteration.

    Attributes
    ----------
    embedding : Embedding
        A randomized embedding of the rows, from which the iteration starts.
    gram : array of shape (n_rows, n_rows)
        The products between the rows, in float32 where `planning` finds that precise enough.
    row_sums : array of shape (n_rows,)
        Each row summed over the features.
    """

    embedding: Embedding
    gram: np.ndarray
    row_sums: np.ndarray

    def bytes_per_half(self, n_components: int) -> int:
        return self._starting_solver.bytes_per_half(2 * (n_components + _OVERSAMPLING))

    @cached_property
    def _starting_solver(self) -> EmbeddedSolver:
        """A solver within the embedding. Only its scores are used, so it is told of no leftover."""
        no_leftover = np.zeros_like(self.embedding.leftover)
        return EmbeddedSolver(replace(self.embedding, leftover=no_leftover))

    def fit(self, training: np.ndarray, n_components: int) -> Halves:
        """Return the best ``n_components`` components within each half's iterated subspace."""
        mean_weights = training / training.sum(axis=1, keepdims=True)
        probes, gram_probes = self._iterate(training, mean_weights, n_components)

        # The Rayleigh-Ritz step: decompose each half's Gram matrix within the span of its probes.
        values, rotations = np.linalg.eigh(probes @ gram_probes.transpose(0, 2, 1))
        values = values[:, ::-1][:, :n_components]
        rotations = rotations[:, :, ::-1][:, :, :n_components]
        is_above_rounding = values > _NULL_EIGENVALUE_RATIO * values[:, :1]
        eigenvalues = values * is_above_rounding

        # Over its singular value, an eigenvector holds the weights that make a unit loading.
        rotations = rotations * np.sqrt(reciprocal(eigenvalues))[:, None]
        weights = rotations.transpose(0, 2, 1) @ probes
        scores = rotations.transpose(0, 2, 1) @ gram_probes

        mean_dot_rows = (mean_weights.astype(self.gram.dtype) @ self.gram).astype(float)
        mean_dot_mean = (mean_dot_rows * mean_weights).sum(axis=1, keepdims=True)
        return Halves(
            eigenvalues=eigenvalues,
            scores=scores,
            squared_deviations=np.diag(self.gram) - 2 * mean_dot_rows + mean_dot_mean,
            axes=weights @ self.embedding.coordinates,
            loading_sums=weights @ self.row_sums,
            cosines=products_between_halves(weights, scores),
        )

    def _iterate(
        self, training: np.ndarray, mean_weights: np.ndarray, n_components: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each half's probes, and their products with its centred Gram matrix.

        The probes are orthonormal vectors over the half's rows, which nearly span its leading
        scores. Both arrays have shape ``(n_halves, n_probes, n_rows)``.
        """
        n_rows, n_dimensions = self.embedding.coordinates.shape
        n_probes = min(n_components + _OVERSAMPLING, n_dimensions)

        gram_probes = self._starting_solver.fit(training, n_probes).scores
        for _ in range(_ITERATIONS):
            probes = _orthonormalise(gram_probes * training[:, None])
            product = probes.reshape(-1, n_rows).astype(self.gram.dtype) @ self.gram
            gram_probes = product.astype(float, copy=False).reshape(probes.shape)
            # The probes sum to zero, so only the other side of the product needs centring.
            gram_probes -= gram_probes @ mean_weights[:, :, None]
        return probes, gram_probes


def _orthonormalise(stack: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of each matrix's rows, with rows of zeros beyond its rank."""
    squared_norms = np.einsum("bli,bli->bl", stack, stack)
    stack = stack * np.sqrt(reciprocal(squared_norms))[:, :, None]

    values, vectors = np.linalg.eigh(stack @ stack.transpose(0, 2, 1))
    is_independent = values > _DEPENDENT_BELOW
    vectors *= np.sqrt(reciprocal(values * is_independent))[:, None]
    return vectors.transpose(0, 2, 1) @ stack
