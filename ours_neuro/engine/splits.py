"""Divide the rows in two at random, keeping groups together and strata in proportion.

A set of splits is a boolean array of shape ``(n_splits, n_rows)``, which is True where a row is
in a split's first half.
"""

import math
from collections.abc import Sequence

import numpy as np

from ours_neuro.compute.matrix import spans
from ours_neuro.errors import DataError, UsageError

# A half is centred on its mean, so it takes two rows to have one component.
MIN_HALF = 2
# Splits are drawn in chunks of about this many values, to bound the memory. Changing it changes
# the order of the random draws, and with that the splits of a given seed.
_DRAWS_AT_ONCE = 2**20


def draw_splits(
    n_rows: int,
    n_splits: int,
    fraction: float,
    rng: np.random.Generator,
    groups: np.ndarray | None = None,
    strata: np.ndarray | None = None,
) -> np.ndarray:
    """Return random splits, as a boolean array of shape ``(n_splits, n_rows)``.

    Parameters
    ----------
    fraction : float
        Each first half gets ``ceil(n_rows * fraction)`` rows, or as near as the groups allow.
    groups : array of shape (n_rows,), or None
        Rows with the same label stay in one half. By default, each row is a group.
    strata : array of shape (n_rows,), or None
        The groups of each stratum are shared out between the halves in proportion. A group counts
        in the stratum of its first row.
    """
    labels = np.arange(n_rows) if groups is None else groups
    _, first_row_of_group, group_of_row, group_sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    n_groups = len(group_sizes)
    group_strata = np.zeros(n_groups) if strata is None else np.asarray(strata)[first_row_of_group]
    groups_by_stratum = [np.flatnonzero(group_strata == label) for label in np.unique(group_strata)]
    # Without the rounding, 100 * 0.07 = 7.000000000000001 would give 8 rows.
    target_size = math.ceil(round(n_rows * fraction, 9))

    in_first_half = np.empty((n_splits, n_rows), bool)
    for chunk in spans(n_splits, _DRAWS_AT_ONCE // n_groups):
        # The groups are lined up, and those whose middle lies before the cut are the first half.
        order = _interleave(groups_by_stratum, n_orders=chunk.stop - chunk.start, rng=rng)
        midpoints = np.cumsum(group_sizes[order], axis=1) - group_sizes[order] / 2
        is_chosen = np.empty(order.shape, bool)
        np.put_along_axis(is_chosen, order, midpoints < target_size, axis=1)
        in_first_half[chunk] = is_chosen[:, group_of_row]
    return in_first_half


def _interleave(
    groups_by_stratum: list[np.ndarray], n_orders: int, rng: np.random.Generator
) -> np.ndarray:
    """Return random orders of the groups, as indices of shape ``(n_orders, n_groups)``.

    Each stratum's groups are shuffled and spaced evenly between 0 and 1, from a random offset. So
    wherever an order is cut, every stratum is divided in about the same proportion.
    """
    n_groups = sum(len(groups) for groups in groups_by_stratum)
    positions = np.empty((n_orders, n_groups))
    for groups in groups_by_stratum:
        ranks = rng.permuted(np.tile(np.arange(len(groups)), (n_orders, 1)), axis=1)
        offsets = rng.random((n_orders, 1))
        positions[:, groups] = (ranks + offsets) / len(groups)
    return np.argsort(positions, axis=1)


def splits_from_indices(first_halves: Sequence[Sequence[int]], n_rows: int) -> np.ndarray:
    """Return the splits whose first halves the user has given as lists of row indices."""
    if len(first_halves) == 0:
        raise UsageError("splits must hold at least one first half.")

    in_first_half = np.zeros((len(first_halves), n_rows), bool)
    for split, indices in enumerate(first_halves):
        rows = np.asarray(indices)
        are_distinct_integers = (
            rows.ndim == 1 and rows.dtype.kind in "iu" and len(np.unique(rows)) == len(rows)
        )
        if not are_distinct_integers or np.any((rows < 0) | (rows >= n_rows)):
            raise UsageError(
                f"splits[{split}] must list distinct row indices from 0 to {n_rows - 1}."
            )
        in_first_half[split, rows] = True
    return in_first_half


def smallest_halves(in_first_half: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return, for each split, how many rows of the support its smaller half has."""
    n_in_first = np.count_nonzero(in_first_half & support, axis=1)
    n_in_second = np.count_nonzero(support) - n_in_first
    return np.minimum(n_in_first, n_in_second)


def usable_splits(in_first_half: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return the splits in which both halves have enough of the support to train on.

    ``in_first_half`` has shape ``(n_splits, n_rows)``, and ``support`` is a mask ``(n_rows,)``.
    If no split is left, a `DataError` is raised.
    """
    usable = in_first_half[smallest_halves(in_first_half, support) >= MIN_HALF]
    if len(usable) == 0:
        raise DataError(
            f"No split leaves {MIN_HALF} of the {len(support)} observations in each half. Give "
            "more observations, from more people, or a split fraction nearer 0.5."
        )
    return usable
