"""Compute medians and robust spreads, faster than NumPy's general functions do."""

import numpy as np

# The normal distribution's standard deviation over its median absolute deviation: 1 / Φ⁻¹(0.75).
MAD_TO_SD = 1.482602218505602
# Its standard deviation over its mean absolute deviation: √(π / 2).
_MEAN_DEVIATION_TO_SD = 1.2533141373155
# How many columns are looked at to guess whether a block is sparse. A wrong guess only costs time.
_SAMPLED_COLUMNS = 64


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """Return the median of the values, and their MAD scaled to a standard deviation."""
    centre = float(np.median(values))
    return centre, MAD_TO_SD * float(np.median(np.abs(values - centre)))


def median_of(values: np.ndarray) -> float:
    """Return the median of a long 1D array that holds no NaN.

    NumPy vectorises a partition only if it is at one index, and ``np.median`` asks for several.
    """
    middle = len(values) // 2
    partitioned = np.partition(values, middle)
    if len(values) % 2:
        return float(partitioned[middle])
    return float(partitioned[:middle].max() / 2 + partitioned[middle] / 2)


def column_medians(block: np.ndarray) -> np.ndarray:
    """Return the median of each column of a 2D array, ignoring NaN. A column of NaN gets 0."""
    if not _looks_sparse(block):
        return _medians_by_sorting(block)

    # A column that is mostly zero has a median of zero, and needs no sort.
    needs_sort = 2 * (block != 0).sum(axis=0) >= len(block)
    medians = np.zeros(block.shape[1], block.dtype)
    medians[needs_sort] = _medians_by_sorting(block[:, needs_sort])
    return medians


def _looks_sparse(block: np.ndarray) -> bool:
    """Return whether the block is wide, and its first columns are mostly zero."""
    if block.shape[1] <= _SAMPLED_COLUMNS:
        return False
    sample = block[:, :_SAMPLED_COLUMNS]
    return bool(2 * np.count_nonzero(sample) < sample.size)


def _medians_by_sorting(block: np.ndarray) -> np.ndarray:
    """Return the columns' medians by a vectorised sort, many times faster than ``nanmedian``."""
    n_rows, n_columns = block.shape
    ordered = np.array(block.T, order="C")
    ordered.sort(axis=1)  # NaN goes last

    has_missing = np.isnan(ordered[:, -1])
    n_known = np.full(n_columns, n_rows)
    n_known[has_missing] -= np.count_nonzero(np.isnan(ordered[has_missing]), axis=1)

    columns = np.arange(n_columns)
    lower_middle = ordered[columns, (n_known - 1) // 2]
    upper_middle = ordered[columns, n_known // 2]
    return np.where(n_known > 0, lower_middle / 2 + upper_middle / 2, 0)


def column_spreads(centred: np.ndarray) -> np.ndarray:
    """Return each centred column's MAD, scaled to a standard deviation and ignoring NaN.

    Where most of a column is tied, as in sparse maps, the MAD is 0 and the mean absolute deviation
    stands in. So the spread is 0 only for a column that holds nothing but zeros and NaN.
    """
    deviations = np.abs(centred)
    spreads = MAD_TO_SD * column_medians(deviations)
    if spreads.all():
        return spreads

    is_missing = np.isnan(deviations)
    deviations[is_missing] = 0
    n_missing = is_missing.sum(axis=0) if is_missing.any() else 0
    n_known = np.maximum(len(deviations) - n_missing, 1)
    fallback = _MEAN_DEVIATION_TO_SD * deviations.sum(axis=0) / n_known
    return np.where(spreads == 0, fallback.astype(spreads.dtype), spreads)
