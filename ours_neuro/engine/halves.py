"""The PCAs of a chunk of halves, as every solver returns them.

The halves of a chunk are stacked along the first axis of each array. Items ``2 * s`` and
``2 * s + 1`` are the first and the second half of split ``s``, and each is the other's *partner*.
A boolean array ``training``, of shape ``(n_halves, n_rows)``, marks the rows that each half is
fitted to. Every row is then scored on every half's components.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.engine.embedding import Embedding


@dataclass(frozen=True, kw_only=True)
class Halves:
    """A PCA of each half in a chunk, applied to all the rows.

    Attributes
    ----------
    eigenvalues : array of shape (n_halves, n_components)
        The squared singular values. A component beyond a half's rank has 0.
    scores : array of shape (n_halves, n_components, n_rows)
        Every row's component scores, about the half's mean.
    squared_deviations : array of shape (n_halves, n_rows)
        Every row's squared distance from the half's mean.
    axes : array of shape (n_halves, n_components, n_dimensions)
        The loadings, in the embedding's coordinates.
    axes_are_row_weights : bool
        If True, the last axis of ``axes`` has length ``n_rows`` instead, and holds the weights
        that make the loadings from the rows. That saves a product where no loading is needed.
    loading_sums : array of shape (n_halves, n_components)
        Each loading, of unit length, summed over the features.
    cosines : array of shape (n_splits, n_components, n_components)
        The cosines between the first half's loadings (rows) and the second half's (columns).
    score_r2 : array of shape (n_halves, n_components, n_components), or None
        The squared correlations between a half's scores and those that its partner predicts for
        it, if the solver could find them without a pass over the scores.
    untruncated_squares : array of shape (2, n_halves, n_rows), or None
        The squared SD and MD on all of a half's components, if they were asked for. They are
        given only for the rows that the half was not fitted to.
    """

    eigenvalues: np.ndarray
    scores: np.ndarray
    squared_deviations: np.ndarray
    axes: np.ndarray
    axes_are_row_weights: bool = False
    loading_sums: np.ndarray
    cosines: np.ndarray
    score_r2: np.ndarray | None = None
    untruncated_squares: np.ndarray | None = None

    def axes_in(self, embedding: Embedding) -> np.ndarray:
        """Return the loadings in the embedding's coordinates, in whichever way they are stored."""
        if self.axes_are_row_weights:
            return self.axes @ embedding.coordinates
        return self.axes


def first_halves(stack: np.ndarray) -> np.ndarray:
    """Return each split's first half, as a view. A lone half at the end belongs to no split."""
    return stack[0:-1:2]


def second_halves(stack: np.ndarray) -> np.ndarray:
    """Return each split's second half, as a view."""
    return stack[1::2]


def partners(stack: np.ndarray) -> np.ndarray:
    """Return a copy of the stack in which the two halves of each split have changed places."""
    return stack[np.arange(len(stack)) ^ 1]  # 1, 0, 3, 2, ...


def products_between_halves(of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
    """Return each split's inner products between its first half's vectors and its second half's.

    The first half's are taken from ``of_first``, and the second half's from ``of_second``. Both
    have shape ``(n_halves, n_components, length)``, and the result has shape
    ``(n_splits, n_components, n_components)``.
    """
    return first_halves(of_first) @ second_halves(of_second).transpose(0, 2, 1)


def loading_weights(
    scores: np.ndarray, eigenvalues: np.ndarray, training: np.ndarray
) -> np.ndarray:
    """Return the weights, in the shape of ``scores``, that make each half's loadings from the rows.

    A loading is the sum of the half's rows, each times its score, divided by the eigenvalue.
    """
    return scores * training[:, None] * reciprocal(eigenvalues)[:, :, None]


def squared_norms(rows: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each row of a 2D array."""
    return np.einsum("ij,ij->i", rows, rows)
