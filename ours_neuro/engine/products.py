"""Compute products with a matrix X that is read one block of columns at a time."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ours_neuro.compute.budget import MIB, Budget
from ours_neuro.compute.matrix import ColumnSource, spans
from ours_neuro.compute.tasks import run_tasks, worker_count

FLOAT64_BYTES = 8  # memory is estimated for this type throughout

# An allowance for a block in float64 and the temporaries that are made from it.
_BLOCK_COPIES = 4
# A block of about this size stays in the processor's cache.
_CACHED_BLOCK_BYTES = 4 * MIB
# The width in columns from which BLAS is judged efficient. It is preferred to fitting the cache.
_EFFICIENT_WIDTH = 768
# No block is narrower than this, however little memory there is.
_MIN_WIDTH = 16
# The Gram matrix is updated this many rows at a time, which keeps the temporaries small.
_GRAM_TILE_ROWS = 512

# A function ``add_block(total, block)`` that adds one block's contribution to a total, in place.
AddBlock = Callable[[np.ndarray, np.ndarray], None]


def column_spans(shape: tuple[int, int], budget: Budget) -> list[slice]:
    """Return the blocks of columns in which a matrix of this shape is read.

    A block fits a task's memory. It also fits the cache, if that leaves it wide enough for BLAS.
    """
    n_rows, n_columns = shape
    column_bytes = FLOAT64_BYTES * n_rows
    cached_width = _CACHED_BLOCK_BYTES // column_bytes
    # Every block updates the whole Gram matrix, so a large cohort does better with fewer blocks.
    large_cohort_width = min(n_rows // 3, 2 * _EFFICIENT_WIDTH)
    best_width = max(cached_width, _EFFICIENT_WIDTH, large_cohort_width)

    affordable_width = budget.per_task // (_BLOCK_COPIES * column_bytes)
    return spans(n_columns, max(_MIN_WIDTH, min(best_width, affordable_width)))


def gram_and_sums(matrix: ColumnSource, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Return X Xᵀ, of shape ``(n_rows, n_rows)``, and the sum of each row of X, in float64."""
    n_rows = matrix.shape[0]
    total = _sum_blocks(matrix, _add_gram, budget, width=n_rows + 1, label="Gram matrix")

    gram = total[:, :n_rows]
    for tile in spans(n_rows, _GRAM_TILE_ROWS):  # mirror the lower triangle
        gram[: tile.start, tile] = gram[tile, : tile.start].T
    return gram, total[:, n_rows].copy()


def _add_gram(total: np.ndarray, block: np.ndarray) -> None:
    """Add a block's products to the total's lower triangle, and its row sums to the last column."""
    block = block.astype(np.float64, copy=False)
    for tile in spans(len(block), _GRAM_TILE_ROWS):
        total[tile, tile] += block[tile] @ block[tile].T
        total[tile, : tile.start] += block[tile] @ block[: tile.start].T
    total[:, -1] += block.sum(axis=1)


def squared_norms_and_sums(matrix: ColumnSource, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's sum of squares and its sum, in float64."""
    total = _sum_blocks(matrix, _add_squares_and_sums, budget, width=2, label="Row lengths")
    return total[:, 0], total[:, 1]


def _add_squares_and_sums(total: np.ndarray, block: np.ndarray) -> None:
    total[:, 0] += np.einsum("ij,ij->i", block, block, dtype=np.float64)
    total[:, 1] += block.sum(axis=1, dtype=np.float64)


def gram_times(matrix: ColumnSource, budget: Budget, vectors: np.ndarray) -> np.ndarray:
    """Return X Xᵀ times ``vectors`` of shape ``(n_rows, n_vectors)``, without forming X Xᵀ."""
    add_block = partial(_add_gram_times, vectors)
    return _sum_blocks(matrix, add_block, budget, width=vectors.shape[1], label="Randomized SVD")


def _add_gram_times(vectors: np.ndarray, total: np.ndarray, block: np.ndarray) -> None:
    block = block.astype(np.float64, copy=False)
    total += block @ (block.T @ vectors)


def combine_rows(weights: np.ndarray, matrix: ColumnSource, budget: Budget) -> np.ndarray:
    """Return ``weights @ X`` in float32, for weights of shape ``(n_maps, n_rows)``.

    The sums are made in float64 if the weights are.
    """
    task = partial(_combine_block, weights, matrix)
    return np.hstack(run_tasks(task, column_spans(matrix.shape, budget), budget, "Maps"))


def _combine_block(weights: np.ndarray, matrix: ColumnSource, span: slice) -> np.ndarray:
    return (weights @ matrix.columns(span)).astype(np.float32)


def _sum_blocks(
    matrix: ColumnSource, add_block: AddBlock, budget: Budget, *, width: int, label: str
) -> np.ndarray:
    """Return the total, of shape ``(n_rows, width)``, of every block's contribution.

    Each task adds many blocks into one subtotal, so memory does not grow with the features.
    """
    blocks = column_spans(matrix.shape, budget)
    # The subtotals take the model's share of the memory, which is still free at this point.
    subtotal_bytes = FLOAT64_BYTES * matrix.shape[0] * width
    affordable_tasks = budget.share("model") // subtotal_bytes - 1
    n_tasks = max(1, min(worker_count(budget), affordable_tasks, len(blocks)))

    blocks_by_task = [blocks[start::n_tasks] for start in range(n_tasks)]
    task = partial(_subtotal, matrix, add_block, width)
    total, *other_subtotals = run_tasks(task, blocks_by_task, budget, label)

    total = np.require(total, requirements="W")  # an array from a cluster may be read-only
    for subtotal in other_subtotals:
        total += subtotal
    return total


def _subtotal(
    matrix: ColumnSource, add_block: AddBlock, width: int, blocks: list[slice]
) -> np.ndarray:
    """Return the sum, of shape ``(n_rows, width)``, of these blocks' contributions."""
    subtotal = np.zeros((matrix.shape[0], width))
    for span in blocks:
        add_block(subtotal, matrix.columns(span))
    return subtotal
