"""Find the principal axes of small centred matrices.

The fast way is the eigendecomposition of a matrix's cross-products. But forming those squares the
condition number, so weak components lose their precision. Where such a component is wanted, the
singular value decomposition of the matrix itself is used instead.

A *null* component is one beyond the matrix's rank. Its eigenvalue and its vector are zeros.
"""

from typing import NamedTuple

import numpy as np

from ours_neuro.engine.lapack import leading_eigenvectors

# In cross-products, an eigenvalue of this share of the largest still has 9 good digits.
_TRUSTED_RATIO = 1e-7
# A singular value below this share of the largest is taken for rounding error.
_NULL_SINGULAR_RATIO = 1e-10


class Eigenpairs(NamedTuple):
    """The leading eigenvalues and eigenvectors of a stack of matrices.

    Attributes
    ----------
    values : array of shape (n_matrices, n_components)
        The eigenvalues, largest first.
    vectors : array of shape (n_matrices, n_components, size)
        The eigenvectors, as rows.
    n_trusted : array of shape (n_matrices,)
        How many of each matrix's eigenvalues are large enough to be precise. It may be more than
        ``n_components``.
    """

    values: np.ndarray
    vectors: np.ndarray
    n_trusted: np.ndarray


def decompose_products(products: np.ndarray, ranks: np.ndarray, n_components: int) -> Eigenpairs:
    """Return the leading eigenpairs of cross-products of shape ``(n_matrices, size, size)``.

    ``ranks`` holds the highest rank that each matrix can have. Components beyond it are zeros, and
    so are those that cannot be trusted. A caller that needs more must use `decompose_rows`.
    """
    values, vectors = leading_eigenvectors(products, n_components)
    n_trusted = np.count_nonzero(values > _TRUSTED_RATIO * values[:, :1], axis=1)

    is_kept = np.arange(n_components) < np.minimum(ranks, n_trusted)[:, None]
    vectors *= is_kept[:, :, None]
    return Eigenpairs(values[:, :n_components] * is_kept, vectors, n_trusted)


def decompose_rows(centred: np.ndarray, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what `principal_axes` does, by a slow but precise singular value decomposition."""
    _, singular_values, right_vectors = np.linalg.svd(centred, full_matrices=False)
    n_above_rounding = np.sum(singular_values > _NULL_SINGULAR_RATIO * singular_values[0])
    rank = min(n_components, len(centred) - 1, n_above_rounding)

    n_null = n_components - rank
    eigenvalues = np.pad(singular_values[:rank] ** 2, (0, n_null))
    axes = np.pad(right_vectors[:rank], ((0, n_null), (0, 0)))
    return eigenvalues, axes


def principal_axes(centred: np.ndarray, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the PCA of one matrix whose columns are centred.

    The smaller of its two cross-products is decomposed, where that is precise enough.

    Returns
    -------
    eigenvalues : array of shape (n_components,)
        The squared singular values.
    axes : array of shape (n_components, n_columns)
        The right singular vectors.
    """
    n_rows, n_columns = centred.shape
    is_wide = n_rows <= n_columns
    products = centred @ centred.T if is_wide else centred.T @ centred
    if n_components > len(products):
        return decompose_rows(centred, n_components)

    rank = min(n_rows - 1, n_columns)
    eigenpairs = decompose_products(products[None], np.array([rank]), n_components)
    if eigenpairs.n_trusted[0] < min(rank, n_components):
        return decompose_rows(centred, n_components)

    eigenvalues = eigenpairs.values[0]
    vectors = eigenpairs.vectors[0]
    if is_wide:  # these are the left singular vectors, from which the right ones follow
        vectors = (np.sqrt(reciprocal(eigenvalues))[:, None] * vectors) @ centred
    return eigenvalues, vectors


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return ``1 / values`` in float64, with 0 wherever a value is not positive."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
