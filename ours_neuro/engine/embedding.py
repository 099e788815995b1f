"""Replace the rows of the matrix X by their coordinates in an orthonormal basis of few dimensions.

PCA needs only the inner products between rows, so the halves are fitted on these coordinates and
never touch the voxels. The exact embedding is a square root of the Gram matrix X Xᵀ. For a large
cohort, the leading directions are found by the randomized SVD of Halko, Martinsson and Tropp
(2011), and only the size of what they miss is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ours_neuro.errors import DataError

# Each iteration sharpens the randomized basis and costs one more product with the Gram matrix.
# The number is a judgement.
_POWER_ITERATIONS = 3


@dataclass(frozen=True)
class Embedding:
    """The rows of a matrix X in an orthonormal basis.

    Attributes
    ----------
    coordinates : array of shape (n_rows, n_dimensions)
        Each row in that basis.
    leftover : array of shape (n_rows,)
        Each row's squared distance from the span of the basis. It is 0 in an exact embedding.
    basis_sums : array of shape (n_dimensions,)
        Each basis vector summed over the features. A correlation between loadings needs their
        means, and these sums give them.
    n_features : int
        The number of columns of X.
    row_weights : array of shape (n_rows, n_dimensions), or None
        The basis vectors are the rows of ``row_weights.T @ X``. It is None if the basis is the
        features themselves.
    """

    coordinates: np.ndarray
    leftover: np.ndarray
    basis_sums: np.ndarray
    n_features: int
    row_weights: np.ndarray | None = None


def embed_features(values: np.ndarray) -> Embedding:
    """Return the embedding of a tall matrix, whose coordinates are simply its features."""
    n_rows, n_features = values.shape
    coordinates = np.ascontiguousarray(values, np.float64)
    _require_finite(coordinates)
    return Embedding(
        coordinates=coordinates,
        leftover=np.zeros(n_rows),
        basis_sums=np.ones(n_features),
        n_features=n_features,
    )


def embed_gram(gram: np.ndarray, row_sums: np.ndarray, n_features: int) -> Embedding:
    """Return the exact embedding of X, given X Xᵀ and each row's sum over the features."""
    norms = _row_norms(np.diag(gram))
    # Rows of unit length keep their precision beside one that is a million times brighter.
    roots, vectors = _eigen_roots(gram / np.outer(norms, norms))
    row_weights = vectors / roots / norms[:, None]
    return Embedding(
        coordinates=vectors * roots * norms[:, None],
        leftover=np.zeros(len(gram)),
        basis_sums=row_sums @ row_weights,
        n_features=n_features,
        row_weights=row_weights,
    )


def embed_randomized(
    gram_times: Callable[[np.ndarray], np.ndarray],
    squared_norms: np.ndarray,
    row_sums: np.ndarray,
    *,
    n_features: int,
    rank: int,
    rng: np.random.Generator,
) -> Embedding:
    """Return an embedding of X in at most ``rank`` leading directions, by a randomized SVD.

    The rows are scaled to unit length for the search, so that a few wild ones cannot take over
    the basis.

    Parameters
    ----------
    gram_times : callable
        It takes an array with ``n_rows`` rows, and returns X Xᵀ times that array.
    squared_norms, row_sums : array of shape (n_rows,)
        Each row's sum of squares, and its sum.
    """
    n_rows = len(squared_norms)
    norms = _row_norms(squared_norms)[:, None]

    gram_probes = rng.standard_normal((n_rows, min(rank, n_rows)))
    for _ in range(_POWER_ITERATIONS + 1):
        probes = np.linalg.qr(gram_probes).Q
        gram_probes = gram_times(probes / norms) / norms

    # Each probe combines the rows into one direction. This makes those directions orthonormal.
    roots, vectors = _eigen_roots(probes.T @ gram_probes)
    whitening = vectors / roots
    row_weights = probes @ whitening / norms
    coordinates = gram_probes @ whitening * norms

    captured_squares = np.einsum("ij,ij->i", coordinates, coordinates)
    return Embedding(
        coordinates=coordinates,
        leftover=np.maximum(squared_norms - captured_squares, 0),
        basis_sums=row_sums @ row_weights,
        n_features=n_features,
        row_weights=row_weights,
    )


def _row_norms(squared_norms: np.ndarray) -> np.ndarray:
    """Return lengths by which the rows can be divided. A row of zeros gets the largest length."""
    _require_finite(squared_norms)
    if not squared_norms.any():
        raise DataError("All observations are identical. Check that the inputs are the right ones.")
    return np.sqrt(np.where(squared_norms > 0, squared_norms, squared_norms.max()))


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise DataError("X holds NaN or infinity. Leave out or fill those entries.")


def _eigen_roots(symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the square roots of the eigenvalues, largest first, and the eigenvectors as columns.

    Eigenvalues that are no more than rounding error are left out.
    """
    values, vectors = np.linalg.eigh(symmetric)
    rounding_error = len(values) * np.finfo(float).eps * values[-1]
    kept = np.flatnonzero(values > rounding_error)[::-1]
    return np.sqrt(values[kept]), vectors[:, kept]
