"""Fit a PCA to each of many halves at once: the solvers' interface, and the usual solver.

`EmbeddedSolver` works on the embedding alone, and decomposes whichever of a half's two
cross-products is smaller. With few rows, that is the products between the half's rows, which are
cut from one shared Gram matrix. With many rows, it is the scatter matrix of their coordinates.

`ours_neuro.engine.halves` describes how the halves are stacked, and the argument ``training``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ours_neuro.compute.matrix import spans
from ours_neuro.engine.decomposition import decompose_products, principal_axes, reciprocal
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.halves import (
    Halves,
    first_halves,
    loading_weights,
    partners,
    products_between_halves,
    second_halves,
    squared_norms,
)
from ours_neuro.engine.lapack import solve_positive_definite
from ours_neuro.engine.products import FLOAT64_BYTES

# An allowance for the arrays of the size of a half's scatter matrix that exist at once.
_SCATTER_COPIES = 8
# The same allowance for arrays of the size of its scores.
_SCORE_COPIES = 4
# Rows are gathered for a scatter matrix this many at a time, which keeps the copy small.
_ROWS_AT_ONCE = 1024
# At most this many splits share one pass over the rows. Six divide the support into 64 cells,
# and their twelve halves fit the 16-bit codes of `_scatter_matrices`.
_MAX_SPLITS_PER_PASS = 6


class Solver(ABC):
    """A way to compute the PCA of each half. It must be picklable, as workers do the fitting."""

    embedding: Embedding

    @abstractmethod
    def bytes_per_half(self, n_components: int) -> int:
        """Return an estimate of the memory that each half of a chunk takes to fit."""

    @abstractmethod
    def fit(self, training: np.ndarray, n_components: int) -> Halves:
        """Return the first ``n_components`` components of each half."""

    def fit_untruncated(self, training: np.ndarray, n_components: int) -> Halves | None:
        """Return the first components, and also the held-out distances on all the components.

        Return None if this solver could find those distances only by fitting every component.
        """
        return None

    def with_lower_precision(self) -> "Solver":
        """Return a solver that may be faster, for scores that are only summed into float32 maps."""
        return self


class _RowProducts(NamedTuple):
    """The products between rows, centred on each half's mean.

    Smaller halves are padded to the size of the largest with rows of zeros, which change nothing.

    Attributes
    ----------
    within_half : array of shape (n_halves, max_size, max_size)
        The products between a half's rows.
    with_all_rows : array of shape (n_halves, max_size, n_rows)
        The products of a half's rows with every row.
    is_row : boolean array of shape (n_halves, max_size)
        False for the padding.
    squared_deviations : array of shape (n_halves, n_rows)
        Every row's squared distance from the half's mean.
    """

    within_half: np.ndarray
    with_all_rows: np.ndarray
    is_row: np.ndarray
    squared_deviations: np.ndarray


class _Axes(NamedTuple):
    """Each half's principal axes in the embedding.

    Attributes
    ----------
    eigenvalues, axes : array
        As in `Halves`.
    predicted_squares : array of shape (n_halves, n_components), or None
        The sum of squares of a half's rows along each of its partner's axes, if the scatter
        matrices were at hand and precise enough to give it.
    """

    eigenvalues: np.ndarray
    axes: np.ndarray
    predicted_squares: np.ndarray | None = None


@dataclass(frozen=True)
class EmbeddedSolver(Solver):
    """An exact PCA of the embedded rows, which is exact for the data unless they were sketched.

    Attributes
    ----------
    embedding : Embedding
        The rows.
    allow_float32 : bool
        Whether the scores may be computed in float32.
    """

    embedding: Embedding
    allow_float32: bool = False

    def bytes_per_half(self, n_components: int) -> int:
        """Return the bytes of a half's cross-products and scores, with their temporaries."""
        n_rows, n_dimensions = self.embedding.coordinates.shape
        n_products = n_rows**2 if self._is_wide else _SCATTER_COPIES * n_dimensions**2
        n_scores = _SCORE_COPIES * n_components * n_rows
        return FLOAT64_BYTES * (n_products + n_scores)

    def fit(self, training: np.ndarray, n_components: int) -> Halves:
        """Return each half's components, from its rows' products where those are good enough."""
        if self._is_wide and n_components <= training.sum(axis=1).max():
            halves = self._fit_row_products(training, n_components, untruncated=False)
            if halves is not None:
                return halves
        return self._fit_coordinates(training, n_components)

    def fit_untruncated(self, training: np.ndarray, n_components: int) -> Halves | None:
        """Return the untruncated fit, or None if the embedding is tall or ill-conditioned."""
        if not self._is_wide:
            return None
        return self._fit_row_products(training, n_components, untruncated=True)

    def with_lower_precision(self) -> Solver:
        """Return a solver that may compute its scores in float32."""
        if self.allow_float32:
            return self  # a copy would lose the cached arrays
        return replace(self, allow_float32=True)

    @property
    def _is_wide(self) -> bool:
        """Whether half of the rows are no more than the embedding's dimensions."""
        n_rows, n_dimensions = self.embedding.coordinates.shape
        return n_rows <= 2 * n_dimensions

    @property
    def _is_sketch(self) -> bool:
        """Whether the embedding misses part of some row."""
        return bool(self.embedding.leftover.any())

    @cached_property
    def _gram(self) -> np.ndarray:
        return self.embedding.coordinates @ self.embedding.coordinates.T

    @cached_property
    def _float32_coordinates(self) -> np.ndarray:
        return self.embedding.coordinates.astype(np.float32)

    @cached_property
    def _squared_norms(self) -> np.ndarray:
        """Each row's squared length, including the part that the embedding misses."""
        return squared_norms(self.embedding.coordinates) + self.embedding.leftover

    def _fit_row_products(
        self, training: np.ndarray, n_components: int, untruncated: bool
    ) -> Halves | None:
        """Return the PCAs from the products between rows, or None if any is too ill-conditioned."""
        coordinates = self.embedding.coordinates
        sizes = training.sum(axis=1)
        mean_weights = training / sizes[:, None]
        products = self._centre_row_products(training, sizes, mean_weights)

        ranks = np.minimum(sizes - 1, coordinates.shape[1])
        eigenvalues, vectors, n_trusted = decompose_products(
            products.within_half, ranks, n_components
        )
        n_needed = sizes - 1 if untruncated else np.minimum(ranks, n_components)
        if (n_trusted < n_needed).any():
            return None

        # Over its singular value, an eigenvector holds the weights that make a unit loading.
        vectors *= np.sqrt(reciprocal(eigenvalues))[:, :, None]
        scores = vectors @ products.with_all_rows

        # The weights are applied to rows that are not centred, so they must sum to zero.
        weights = loading_weights(scores, eigenvalues, training)
        weights -= weights.sum(axis=2, keepdims=True) * mean_weights[:, None]
        row_sums = coordinates @ self.embedding.basis_sums

        halves = Halves(
            eigenvalues=eigenvalues,
            scores=scores,
            squared_deviations=products.squared_deviations,
            axes=weights,
            axes_are_row_weights=True,
            loading_sums=weights @ row_sums,
            cosines=products_between_halves(weights, scores),
            untruncated_squares=_untruncated_squares(products, training) if untruncated else None,
        )
        return self._correct_for_sketch(halves, training)

    def _centre_row_products(
        self, training: np.ndarray, sizes: np.ndarray, mean_weights: np.ndarray
    ) -> _RowProducts:
        """Return each half's rows of the Gram matrix, centred on that half's mean.

        With m the mean, (x - m)·(y - m) is x·y - m·y + m·m - m·x. ``mean_weights`` has the shape
        of ``training``, and makes each half's mean from the rows.
        """
        mean_dot_rows = mean_weights @ self._gram
        mean_dot_mean = np.einsum("bi,bi->b", mean_dot_rows, mean_weights)[:, None]

        max_size = int(sizes.max())
        members = np.argsort(~training, axis=1, kind="stable")[:, :max_size]
        is_row = np.arange(max_size) < sizes[:, None]

        with_all_rows = self._gram[members]
        with_all_rows -= (mean_dot_rows - mean_dot_mean)[:, None]
        with_all_rows -= np.take_along_axis(mean_dot_rows, members, axis=1)[:, :, None]
        with_all_rows[~is_row] = 0

        within_half = np.empty((len(training), max_size, max_size))
        for half, size in enumerate(sizes):
            # No index needs clipping, but in its default mode ``take`` would buffer the output.
            with_all_rows[half].take(members[half], axis=1, out=within_half[half], mode="clip")
            within_half[half, :, size:] = 0

        squared_deviations = self._squared_norms - 2 * mean_dot_rows + mean_dot_mean
        return _RowProducts(within_half, with_all_rows, is_row, squared_deviations)

    def _fit_coordinates(self, training: np.ndarray, n_components: int) -> Halves:
        """Return the PCAs by finding each half's axes in the embedding, and projecting on them."""
        coordinates = self.embedding.coordinates
        sizes = training.sum(axis=1)
        means = training @ coordinates / sizes[:, None]
        eigenvalues, axes, predicted_squares = self._find_axes(training, sizes, means, n_components)

        # Score R² and the correction for a sketch need precise scores, if they use them at all.
        if self.allow_float32 and predicted_squares is not None and not self._is_sketch:
            coordinates = self._float32_coordinates
        dtype = coordinates.dtype

        # One product scores every row on the axes of all the halves.
        all_axes = axes.reshape(-1, coordinates.shape[1])
        scores = (all_axes.astype(dtype) @ coordinates.T).reshape(len(training), n_components, -1)
        scores -= (axes @ means[:, :, None]).astype(dtype)

        mean_dot_rows = means.astype(dtype) @ coordinates.T
        squared_deviations = self._squared_norms - 2 * mean_dot_rows + squared_norms(means)[:, None]

        cosines = products_between_halves(axes, axes)
        score_r2 = None
        if predicted_squares is not None:
            score_r2 = _score_r2_from_cosines(cosines, eigenvalues, predicted_squares)

        halves = Halves(
            eigenvalues=eigenvalues,
            scores=scores,
            squared_deviations=squared_deviations,
            axes=axes,
            loading_sums=axes @ self.embedding.basis_sums,
            cosines=cosines,
            score_r2=score_r2,
        )
        return self._correct_for_sketch(halves, training)

    def _find_axes(
        self, training: np.ndarray, sizes: np.ndarray, means: np.ndarray, n_components: int
    ) -> _Axes:
        """Return each half's principal axes, given its number of rows and its mean.

        The scatter matrices of a tall embedding are decomposed together. Any half for which that
        is imprecise is then decomposed alone, as is every half of a wide embedding.
        """
        coordinates = self.embedding.coordinates
        n_halves, n_dimensions = means.shape
        predicted_squares = None

        if self._is_wide:
            eigenvalues = np.zeros((n_halves, n_components))
            axes = np.zeros((n_halves, n_components, n_dimensions))
            is_pending = np.ones(n_halves, bool)
        else:
            scatters = _scatter_matrices(coordinates, training)
            scatters -= (sizes[:, None] * means)[:, :, None] * means[:, None]
            ranks = np.minimum(sizes - 1, n_dimensions)
            eigenvalues, axes, n_trusted = decompose_products(scatters, ranks, n_components)
            is_pending = n_trusted < np.minimum(ranks, n_components)
            if n_halves > 1 and not is_pending.any():
                partner_axes = partners(axes)
                predicted_squares = np.vecdot(partner_axes @ scatters, partner_axes)

        for half in np.flatnonzero(is_pending):
            eigenvalues[half], axes[half] = principal_axes(
                coordinates[training[half]] - means[half], n_components
            )
        return _Axes(eigenvalues, axes, predicted_squares)

    def _correct_for_sketch(self, halves: Halves, training: np.ndarray) -> Halves:
        """Return the halves with their cosines and loading sums shrunk for what a sketch misses.

        A true loading also holds its rows' leftovers, which are noise that the other half lacks.
        Without this first-order correction, a sketch would overstate reproducibility.
        """
        if not self._is_sketch:
            return halves

        weights = loading_weights(halves.scores, halves.eigenvalues, training)
        # With s the squared length that the leftovers add to a loading, this is near 1 / √(1 + s).
        shrinkage = np.exp(-(weights**2) @ self.embedding.leftover / 2)
        pair_shrinkage = first_halves(shrinkage)[:, :, None] * second_halves(shrinkage)[:, None]
        return replace(
            halves,
            loading_sums=halves.loading_sums * shrinkage,
            cosines=halves.cosines * pair_shrinkage,
        )


def _scatter_matrices(coordinates: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return each half's uncentred scatter, of shape ``(n_halves, n_dimensions, n_dimensions)``.

    Several splits share one pass over the rows. The rows that are in the same halves of all those
    splits form a *cell*, as in a contingency table, and a half's matrix is the sum of its cells'.
    """
    n_rows, n_dimensions = coordinates.shape
    # Each further split doubles the cells. They are kept to at least n_dimensions / 2 rows on
    # average, since adding up many small cells would cost more than it saves.
    splits_per_pass = int(np.clip(np.log2(2 * n_rows / n_dimensions), 1, _MAX_SPLITS_PER_PASS))

    scatters = np.empty((len(training), n_dimensions * n_dimensions))
    for span in spans(len(training), 2 * splits_per_pass):
        in_half = training[span]
        # Bit h of a row's code says whether the row is in half h. NumPy sorts 16 bits by radix.
        codes = (2 ** np.arange(len(in_half))) @ in_half
        order = np.argsort(codes.astype(np.uint16), kind="stable")
        cells = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)

        cell_scatters = np.zeros((len(cells), n_dimensions, n_dimensions))
        for cell_scatter, rows in zip(cell_scatters, cells, strict=True):
            if codes[rows[0]] == 0:  # these rows are in no half
                continue
            for chunk in spans(len(rows), _ROWS_AT_ONCE):
                block = coordinates.take(rows[chunk], axis=0)
                cell_scatter += block.T @ block

        cell_in_half = in_half[:, [rows[0] for rows in cells]].astype(float)
        np.matmul(cell_in_half, cell_scatters.reshape(len(cells), -1), out=scatters[span])
    return scatters.reshape(-1, n_dimensions, n_dimensions)


def _score_r2_from_cosines(
    cosines: np.ndarray, eigenvalues: np.ndarray, predicted_squares: np.ndarray
) -> np.ndarray:
    """Return each half's score R², of shape ``(n_halves, n_components, n_components)``.

    Over a half's rows, the product of its scores on one component with those predicted on one of
    its partner's is the eigenvalue times the cosine between the two loadings. The two sums of
    squares are the eigenvalue and ``predicted_squares``, so the scores are not needed.
    """
    both_ways = np.stack([cosines, cosines.transpose(0, 2, 1)], axis=1)
    cosines_by_half = both_ways.reshape(-1, *both_ways.shape[2:])
    explained_squares = cosines_by_half**2 * eigenvalues[:, :, None]
    return np.minimum(explained_squares * reciprocal(predicted_squares)[:, None], 1)


def _untruncated_squares(products: _RowProducts, training: np.ndarray) -> np.ndarray:
    """Return the held-out rows' squared SD and MD on all components, as (2, n_halves, n_rows).

    Let K hold the products between a half's rows, and k their products with one other row. Then
    SD² is kᵀ K⁺ k, and MD is the length of K⁺ k. So one linear system gives both, and no
    eigenvector is needed. ``products.within_half`` is overwritten.
    """
    n_halves, n_rows = training.shape
    matrices = products.within_half
    is_row = products.is_row
    sizes = is_row.sum(axis=1)

    # K is singular along the constant vector and in the padding. Every k is zero in those
    # directions, so giving them a typical eigenvalue makes K invertible and changes no solution.
    diagonals = np.einsum("bii->bi", matrices)  # a writable view
    typical = diagonals.sum(axis=1) / sizes
    is_product = is_row[:, :, None] & is_row[:, None]
    is_padding = ~is_row
    matrices += (typical / sizes)[:, None, None] * is_product
    diagonals += typical[:, None] * is_padding

    # A larger half has fewer held-out rows, and its list is filled up with training rows.
    held_out = np.argsort(training, axis=1, kind="stable")[:, : n_rows - sizes.min()]
    half_indices = np.arange(n_halves)[:, None]
    right_sides = products.with_all_rows.transpose(0, 2, 1)[half_indices, held_out]
    solutions = solve_positive_definite(matrices, right_sides)

    squares = np.zeros((2, n_halves, n_rows))
    squares[0, half_indices, held_out] = np.vecdot(solutions, right_sides)
    squares[1, half_indices, held_out] = np.vecdot(solutions, solutions)
    return squares
