"""PCA of many training halves at once.

Every solver takes ``training``, a boolean (2b, I) array in which rows 2s and 2s + 1 mark the two
halves of split s, and scores all I rows on each half's components.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ours_neuro.engine.decomposition import principal_axes, reciprocal
from ours_neuro.engine.embedding import Embedding

_OVERSAMPLING = 5
_GRAM_PRODUCTS = 2


@dataclass(frozen=True)
class Halves:
    eigenvalues: np.ndarray  # (2b, L) squared singular values; 0 for a null component
    scores: np.ndarray  # (2b, I, L)
    energies: np.ndarray  # (2b, I) squared distances from the half's mean
    axes: np.ndarray  # (2b, r, L) the loadings, in the embedding's coordinates
    loading_sums: np.ndarray  # (2b, L) each unit loading summed over the features
    cosines: np.ndarray  # (b, L, L) between the first half's loadings and the second's


class Solver(Protocol):
    @property
    def embedding(self) -> Embedding: ...

    @property
    def bytes_per_half(self) -> int: ...

    def fit(self, training: np.ndarray, count: int) -> Halves:
        """The first ``count`` components of each half."""


@dataclass(frozen=True)
class EmbeddedSolver:
    """Exact PCA of the embedded rows; exact for X too unless the embedding is a sketch."""

    embedding: Embedding

    @property
    def bytes_per_half(self) -> int:
        return 3 * self.embedding.coordinates.nbytes

    def fit(self, training: np.ndarray, count: int) -> Halves:
        points = self.embedding.coordinates
        sizes = training.sum(axis=1)
        means = training @ points / sizes[:, None]
        # Halves of unequal size are padded with rows of zeros, which change nothing.
        rows = np.argsort(~training, axis=1, kind="stable")[:, : max(sizes.max(), count)]
        centred = points[rows]
        centred -= means[:, None]
        centred[np.arange(rows.shape[1]) >= sizes[:, None]] = 0
        eigenvalues, axes = principal_axes(centred, sizes - 1, count)

        scores = points @ axes
        scores -= means[:, None] @ axes
        energies = _squared_lengths(points) + self.embedding.leftover - 2 * means @ points.T
        energies += _squared_lengths(means)[:, None]
        loadings = axes
        if self.embedding.leftover.any():
            loadings = axes * self._share_in_sketch(scores, eigenvalues, training)[:, None]
        sums = self.embedding.basis_sums @ loadings
        return Halves(eigenvalues, scores, energies, axes, sums, _pair_products(loadings))

    def _share_in_sketch(
        self, scores: np.ndarray, eigenvalues: np.ndarray, training: np.ndarray
    ) -> np.ndarray:
        """A true loading also holds its rows' leftovers, noise that the other half lacks.

        Without this first-order correction, a sketch would overstate reproducibility.
        """
        return np.exp(
            -self.embedding.leftover @ _loading_weights(scores, eigenvalues, training) ** 2 / 2
        )


@dataclass(frozen=True)
class RandomizedSolver:
    """Randomized truncated SVD of each half's block of the Gram matrix.

    The half's components within the randomized embedding are the start of a subspace iteration,
    in which all halves of a batch share one product with the Gram matrix.
    """

    embedding: Embedding
    gram: np.ndarray  # float32 where that is precise enough, see ``planning``
    row_sums: np.ndarray

    @property
    def bytes_per_half(self) -> int:
        return self.embedding.coordinates.nbytes * 3 // 2

    def fit(self, training: np.ndarray, count: int) -> Halves:
        sizes = training.sum(axis=1, keepdims=True)
        shares = training / sizes
        width = min(count + _OVERSAMPLING, self.embedding.coordinates.shape[1])
        image = EmbeddedSolver(self.embedding).fit(training, width).scores
        for _ in range(_GRAM_PRODUCTS):
            probes = _orthonormal(image * training[:, :, None])
            image = self._gram_times(probes)
            image -= shares[:, None] @ image

        values, rotations = np.linalg.eigh(probes.transpose(0, 2, 1) @ image)
        values = values[:, ::-1][:, :count]
        eigenvalues = values * (values > 1e-14 * values[:, :1])
        rotations = rotations[:, :, ::-1][:, :, :count] * np.sqrt(reciprocal(eigenvalues))[:, None]
        weights, scores = probes @ rotations, image @ rotations  # loadings = X.T @ weights

        with_mean = (shares.astype(self.gram.dtype) @ self.gram).astype(float)
        energies = np.diag(self.gram) - 2 * with_mean + (with_mean * shares).sum(1, keepdims=True)
        cosines = weights[0::2].transpose(0, 2, 1) @ scores[1::2]
        axes = self.embedding.coordinates.T @ weights
        return Halves(eigenvalues, scores, energies, axes, self.row_sums @ weights, cosines)

    def _gram_times(self, stack: np.ndarray) -> np.ndarray:
        n_halves, n_rows, width = stack.shape
        probes = stack.transpose(0, 2, 1).astype(self.gram.dtype, order="C")
        product = (probes.reshape(-1, n_rows) @ self.gram).astype(float, copy=False)
        return product.reshape(n_halves, width, n_rows).transpose(0, 2, 1)


@dataclass(frozen=True)
class HalfScaledSolver:
    """Each half is divided by its own standard deviations, so each needs the features."""

    embedding: Embedding
    values: np.ndarray

    @property
    def bytes_per_half(self) -> int:
        return 2 * self.values.nbytes

    def fit(self, training: np.ndarray, count: int) -> Halves:
        fits = zip(*(self._fit_one(train, count) for train in training), strict=True)
        eigenvalues, scores, energies, loadings = map(np.stack, fits)
        axes = self.embedding.coordinates.T @ _loading_weights(scores, eigenvalues, training)
        sums = loadings.sum(axis=1)
        return Halves(eigenvalues, scores, energies, axes, sums, _pair_products(loadings))

    def _fit_one(self, train: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        half = self.values[train]
        scaled = self.values - half.mean(axis=0)
        scaled /= np.where(np.ptp(half, axis=0) > 0, half.std(axis=0, ddof=1), 1)
        half = np.pad(scaled[train], ((0, max(0, count - len(half))), (0, 0)))
        eigenvalues, loadings = principal_axes(half[None], np.array([train.sum() - 1]), count)
        return eigenvalues[0], scaled @ loadings[0], _squared_lengths(scaled), loadings[0]


def _loading_weights(
    scores: np.ndarray, eigenvalues: np.ndarray, training: np.ndarray
) -> np.ndarray:
    """The (2b, I, L) weights that make each half's loadings from the rows of X."""
    return scores * training[:, :, None] * reciprocal(eigenvalues)[:, None]


def _orthonormal(stack: np.ndarray) -> np.ndarray:
    """An orthonormal basis of each matrix's columns, with zeros where they are dependent."""
    stack = stack * np.sqrt(reciprocal(np.einsum("bil,bil->bl", stack, stack)))[:, None]
    values, vectors = np.linalg.eigh(stack.transpose(0, 2, 1) @ stack)
    return stack @ (vectors * np.sqrt(reciprocal(values * (values > 1e-10)))[:, None])


def _pair_products(loadings: np.ndarray) -> np.ndarray:
    return loadings[0::2].transpose(0, 2, 1) @ loadings[1::2]


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
