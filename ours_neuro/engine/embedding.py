"""Replace the rows of X by their coordinates in an orthonormal basis of few dimensions.

PCA needs only inner products between rows, so the halves are fitted on these coordinates and
never touch the voxels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ours_neuro.errors import DataError

_POWER_ITERATIONS = 3


@dataclass(frozen=True)
class Embedding:
    coordinates: np.ndarray  # (I, r)
    leftover: np.ndarray  # (I,) each row's squared distance from the basis
    basis_sums: np.ndarray  # (r,) each basis vector summed over the features
    n_features: int
    # (I, r): the basis is row_weights.T @ X. None where the basis is the features themselves.
    row_weights: np.ndarray | None = None


def embed_features(values: np.ndarray) -> Embedding:
    """Tall data is its own embedding."""
    n_rows, n_features = values.shape
    coordinates = np.ascontiguousarray(values, np.float64)
    _refuse_non_finite(coordinates)
    return Embedding(coordinates, np.zeros(n_rows), np.ones(n_features), n_features)


def embed_gram(gram: np.ndarray, row_sums: np.ndarray, n_features: int) -> Embedding:
    """The exact embedding, from the Gram matrix."""
    lengths = _lengths(np.diag(gram))
    # Rows of unit length keep their precision beside one that is a million times brighter.
    roots, vectors = _square_root(gram / np.outer(lengths, lengths))
    row_weights = vectors / roots / lengths[:, None]
    coordinates = vectors * roots * lengths[:, None]
    return Embedding(
        coordinates, np.zeros(len(gram)), row_sums @ row_weights, n_features, row_weights
    )


def embed_randomized(
    gram_times: Callable[[np.ndarray], np.ndarray],
    energies: np.ndarray,
    row_sums: np.ndarray,
    n_features: int,
    rank: int,
    rng: np.random.Generator,
) -> Embedding:
    """The leading ``rank`` directions by randomized SVD (Halko, Martinsson and Tropp, 2011).

    Rows count as of unit length, so that a few wild ones cannot take over the basis.
    """
    lengths = _lengths(energies)[:, None]
    image = rng.standard_normal((len(lengths), min(rank, len(lengths))))
    for _ in range(_POWER_ITERATIONS + 1):
        probes = np.linalg.qr(image)[0]
        image = gram_times(probes / lengths) / lengths
    roots, vectors = _square_root(probes.T @ image)
    row_weights = probes @ (vectors / roots) / lengths
    coordinates = image @ (vectors / roots) * lengths
    leftover = np.maximum(energies - np.einsum("ij,ij->i", coordinates, coordinates), 0)
    return Embedding(coordinates, leftover, row_sums @ row_weights, n_features, row_weights)


def _lengths(energies: np.ndarray) -> np.ndarray:
    _refuse_non_finite(energies)
    if not energies.any():
        raise DataError("All observations are identical. Check that the inputs are the right ones.")
    return np.sqrt(np.where(energies > 0, energies, energies.max()))


def _refuse_non_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise DataError("X holds NaN or infinity. Leave out or fill those entries.")


def _square_root(symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Roots of the eigenvalues that stand above rounding, largest first, and their vectors."""
    values, vectors = np.linalg.eigh(symmetric)
    kept = np.flatnonzero(values > len(values) * np.finfo(float).eps * values[-1])[::-1]
    return np.sqrt(values[kept]), vectors[:, kept]
