"""Split the rows in two. A set of splits is a boolean array, True in each first half."""

import math
from collections.abc import Sequence

import numpy as np

from ours_neuro.compute.matrix import spans
from ours_neuro.errors import DataError, UsageError

MIN_HALF = 2
_DRAWS_AT_ONCE = 2**20


def draw_splits(
    n_rows: int,
    n_splits: int,
    fraction: float,
    rng: np.random.Generator,
    groups: np.ndarray | None = None,
    strata: np.ndarray | None = None,
) -> np.ndarray:
    """Put ceil(``n_rows`` * ``fraction``) rows in each first half, or as near as groups allow.

    Rows of one group stay together. Each stratum is shared out in proportion; a group counts
    in the stratum of its first row.
    """
    labels = np.arange(n_rows) if groups is None else groups
    _, first_rows, group_of, sizes = np.unique(labels, True, True, True)
    stratum_of = np.zeros(len(sizes)) if strata is None else np.asarray(strata)[first_rows]
    units_by_stratum = [np.flatnonzero(stratum_of == stratum) for stratum in np.unique(stratum_of)]
    target = math.ceil(round(n_rows * fraction, 9))

    first = np.empty((n_splits, n_rows), bool)
    for span in spans(n_splits, _DRAWS_AT_ONCE // len(sizes)):
        order = _interleave(units_by_stratum, span.stop - span.start, rng)
        midpoints = np.cumsum(sizes[order], axis=1) - sizes[order] / 2
        chosen = np.empty(order.shape, bool)
        np.put_along_axis(chosen, order, midpoints < target, axis=1)
        first[span] = chosen[:, group_of]
    return first


def _interleave(
    units_by_stratum: list[np.ndarray], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Random orders in which every stratum is spread evenly from start to end."""
    positions = np.empty((count, sum(map(len, units_by_stratum))))
    for units in units_by_stratum:
        ranks = rng.permuted(np.tile(np.arange(len(units)), (count, 1)), axis=1)
        positions[:, units] = (ranks + rng.random((count, 1))) / len(units)
    return np.argsort(positions, axis=1)


def splits_from_indices(first_halves: Sequence[Sequence[int]], n_rows: int) -> np.ndarray:
    if len(first_halves) == 0:
        raise UsageError("splits must hold at least one first half.")
    first = np.zeros((len(first_halves), n_rows), bool)
    for number, half in enumerate(map(np.asarray, first_halves)):
        valid = half.ndim == 1 and half.dtype.kind in "iu" and len(np.unique(half)) == len(half)
        if not valid or np.any((half < 0) | (half >= n_rows)):
            raise UsageError(
                f"splits[{number}] must list distinct row indices from 0 to {n_rows - 1}."
            )
        first[number, half] = True
    return first


def smallest_halves(first: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Per split, how many training rows the smaller half has."""
    in_first = np.count_nonzero(first & support, axis=1)
    return np.minimum(in_first, np.count_nonzero(support) - in_first)


def usable_splits(first: np.ndarray, support: np.ndarray) -> np.ndarray:
    """The splits in which both halves have enough rows to train on."""
    usable = first[smallest_halves(first, support) >= MIN_HALF]
    if len(usable) == 0:
        raise DataError(
            f"No split leaves {MIN_HALF} of the {len(support)} observations in each half. Give "
            "more observations, from more people, or a split fraction nearer 0.5."
        )
    return usable
