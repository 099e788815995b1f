"""Matrix products that stream over blocks of columns."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ours_neuro.compute.budget import MIB, Budget
from ours_neuro.compute.matrix import ColumnSource, spans
from ours_neuro.compute.tasks import run_tasks, worker_count

_BLOCK_COPIES = 4  # a block, in float64, and the temporaries made from it
_CACHED_BLOCK = 4 * MIB
_MIN_WIDTH, _GOOD_WIDTH = 16, 768
_GRAM_TILE = 512

Accumulate = Callable[[np.ndarray, np.ndarray], None]


def column_spans(shape: tuple[int, int], budget: Budget) -> list[slice]:
    """Blocks that stay in cache where that leaves them wide enough for BLAS."""
    n_rows, n_columns = shape
    column_bytes = 8 * n_rows
    wanted = max(_CACHED_BLOCK // column_bytes, _GOOD_WIDTH, min(n_rows // 3, 2 * _GOOD_WIDTH))
    affordable = budget.per_task // (_BLOCK_COPIES * column_bytes)
    return spans(n_columns, max(_MIN_WIDTH, min(wanted, affordable)))


def gram_and_sums(matrix: ColumnSource, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """X Xᵀ and the row sums of X, in float64."""
    n_rows = matrix.shape[0]
    total = _sum_blocks(matrix, _add_gram, n_rows + 1, budget, "Gram matrix")
    gram = total[:, :n_rows]
    for tile in spans(n_rows, _GRAM_TILE):
        gram[: tile.start, tile] = gram[tile, : tile.start].T
    return gram, total[:, n_rows].copy()


def _add_gram(total: np.ndarray, block: np.ndarray) -> None:
    block = block.astype(np.float64, copy=False)
    for tile in spans(len(block), _GRAM_TILE):  # the lower triangle, with small temporaries
        total[tile, tile] += block[tile] @ block[tile].T
        total[tile, : tile.start] += block[tile] @ block[: tile.start].T
    total[:, -1] += block.sum(axis=1)


def energies_and_sums(matrix: ColumnSource, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sum of squares and its sum."""
    total = _sum_blocks(matrix, _add_energies, 2, budget, "Row lengths")
    return total[:, 0], total[:, 1]


def _add_energies(total: np.ndarray, block: np.ndarray) -> None:
    total[:, 0] += np.einsum("ij,ij->i", block, block, dtype=np.float64)
    total[:, 1] += block.sum(axis=1, dtype=np.float64)


def gram_times(matrix: ColumnSource, budget: Budget, vectors: np.ndarray) -> np.ndarray:
    """X Xᵀ ``vectors``, without forming X Xᵀ."""
    add = partial(_add_gram_times, vectors)
    return _sum_blocks(matrix, add, vectors.shape[1], budget, "Randomized SVD")


def _add_gram_times(vectors: np.ndarray, total: np.ndarray, block: np.ndarray) -> None:
    block = block.astype(np.float64, copy=False)
    total += block @ (block.T @ vectors)


def combine_rows(weights: np.ndarray, matrix: ColumnSource, budget: Budget) -> np.ndarray:
    """``weights`` X, summed in float64 and kept in float32."""
    combine = partial(_combine_block, weights, matrix)
    return np.hstack(run_tasks(combine, column_spans(matrix.shape, budget), budget, "Maps"))


def _combine_block(weights: np.ndarray, matrix: ColumnSource, span: slice) -> np.ndarray:
    return (weights @ matrix.columns(span)).astype(np.float32)


def _sum_blocks(
    matrix: ColumnSource, add: Accumulate, width: int, budget: Budget, label: str
) -> np.ndarray:
    """Each lane adds its blocks into one array of its own, so memory does not grow with J."""
    blocks = column_spans(matrix.shape, budget)
    # The model's share is still free at this point.
    affordable = budget.share("model") // (8 * matrix.shape[0] * width) - 1
    n_lanes = max(1, min(worker_count(budget), affordable, len(blocks)))
    lanes = [blocks[lane::n_lanes] for lane in range(n_lanes)]
    total, *others = run_tasks(partial(_sum_lane, matrix, add, width), lanes, budget, label)
    total = np.require(total, requirements="W")
    for other in others:
        total += other
    return total


def _sum_lane(matrix: ColumnSource, add: Accumulate, width: int, blocks: list[slice]) -> np.ndarray:
    total = np.zeros((matrix.shape[0], width))
    for span in blocks:
        add(total, matrix.columns(span))
    return total
