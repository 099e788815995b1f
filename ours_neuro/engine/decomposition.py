"""Principal axes of a stack of small centred matrices."""

import numpy as np

from ours_neuro.engine.lapack import leading_eigenvectors

# Squaring a matrix leaves an eigenvalue this far below the largest with 9 good digits.
_TRUSTED_RATIO = 1e-7
_NULL_SINGULAR_RATIO = 1e-10


def decompose_products(
    products: np.ndarray, ranks: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues (b, count) and eigenvectors (b, count, n) of cross-products, null ones as zeros.

    ``ranks`` are the most that each can have. Also returns how many of each one's eigenvalues can
    be trusted. Where that is fewer than are wanted, ``decompose_rows`` must be used.
    """
    values, vectors = leading_eigenvectors(products, count)
    trusted = np.count_nonzero(values > _TRUSTED_RATIO * values[:, :1], axis=1)
    real = np.arange(count) < np.minimum(ranks, trusted)[:, None]
    vectors *= real[:, :, None]
    return values[:, :count] * real, vectors, trusted


def decompose_rows(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Squared singular values (count,) and right singular vectors (count, r), by a slow SVD."""
    _, singular, right = np.linalg.svd(centred, full_matrices=False)
    rank = min(count, len(centred) - 1, np.sum(singular > _NULL_SINGULAR_RATIO * singular[0]))
    return np.pad(singular[:rank] ** 2, (0, count - rank)), np.pad(
        right[:rank], ((0, count - rank), (0, 0))
    )


def principal_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """As ``decompose_rows``, but from the smaller cross-product where that is precise enough."""
    wide, rank = len(centred) <= centred.shape[1], min(len(centred) - 1, centred.shape[1])
    products = centred @ centred.T if wide else centred.T @ centred
    if count <= len(products):
        (values,), (vectors,), (trusted,) = decompose_products(
            products[None], np.array([rank]), count
        )
        if trusted >= min(rank, count):
            if wide:
                vectors = np.sqrt(reciprocal(values))[:, None] * vectors @ centred
            return values, vectors
    return decompose_rows(centred, count)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, and 0 for what is null."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
