"""Principal axes of a stack of small centred matrices."""

import numpy as np

# Squaring a matrix leaves an eigenvalue this far below the largest with 9 good digits.
_TRUSTED_RATIO = 1e-7
_NULL_SINGULAR_RATIO = 1e-10


def principal_axes(
    centred: np.ndarray, ranks: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Squared singular values (b, count) and right singular vectors (b, r, count).

    ``centred`` is (b, n, r), and ``ranks`` the most that each matrix can have. Null components
    come back as zeros. The smaller of the two cross-products is decomposed; a matrix too
    ill-conditioned for that gets a slower SVD.
    """
    transposed = centred.transpose(0, 2, 1)
    wide = centred.shape[1] <= centred.shape[2]
    values, vectors = np.linalg.eigh(centred @ transposed if wide else transposed @ centred)
    values = values[:, ::-1][:, :count].copy()
    vectors = np.ascontiguousarray(vectors[:, :, ::-1][:, :, :count])

    possible = np.arange(count) < ranks[:, None]
    doubtful = np.count_nonzero(possible & (values <= _TRUSTED_RATIO * values[:, :1]), axis=1) > 0
    values[~possible | doubtful[:, None]] = 0
    if wide:
        vectors *= np.sqrt(reciprocal(values))[:, None]
        axes = transposed @ vectors
    else:
        axes = vectors * (values > 0)[:, None]

    if doubtful.any():
        _, singular, right = np.linalg.svd(centred[doubtful], full_matrices=False)
        real = possible[doubtful] & (singular[:, :count] > _NULL_SINGULAR_RATIO * singular[:, :1])
        values[doubtful] = singular[:, :count] ** 2 * real
        axes[doubtful] = right[:, :count].transpose(0, 2, 1) * real[:, None]
    return values, axes


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, and 0 for what is null."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
