"""Robust centre and spread of each column."""

import numpy as np

MAD_TO_SD = 1.482602218505602
_MEAN_DEVIATION_TO_SD = 1.2533141373155
_SAMPLED = 64  # columns


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The median, and the MAD as a standard deviation, of one set of values."""
    centre = float(np.median(values))
    return centre, MAD_TO_SD * float(np.median(np.abs(values - centre)))


def median_of(values: np.ndarray) -> float:
    """Of many values without NaN. NumPy vectorises a partition only if it is at one place."""
    parted, half = np.partition(values, len(values) // 2), len(values) // 2
    return float(parted[half] if len(values) % 2 else parted[:half].max() / 2 + parted[half] / 2)


def column_medians(block: np.ndarray) -> np.ndarray:
    """Medians that ignore NaN, and are 0 where nothing is left."""
    if (
        block.shape[1] > _SAMPLED
        and 2 * np.count_nonzero(block[:, :_SAMPLED]) < block[:, :_SAMPLED].size
    ):
        # In sparse maps, most columns are mostly zero and need no sort.
        medians, mixed = (
            np.zeros(block.shape[1], block.dtype),
            2 * (block != 0).sum(axis=0) >= len(block),
        )
        medians[mixed] = _by_sorting(block[:, mixed])
        return medians
    return _by_sorting(block)


def _by_sorting(block: np.ndarray) -> np.ndarray:
    """NumPy's vectorised sort is many times faster than ``nanmedian``."""
    ordered = np.array(block.T, order="C")
    ordered.sort(axis=1)  # NaN goes last
    counts, gappy = np.full(len(ordered), len(block)), np.isnan(ordered[:, -1])
    counts[gappy] -= np.count_nonzero(np.isnan(ordered[gappy]), axis=1)
    columns = np.arange(len(ordered))
    medians = ordered[columns, (counts - 1) // 2] / 2 + ordered[columns, counts // 2] / 2
    return np.where(counts > 0, medians, 0)


def column_spreads(centred: np.ndarray) -> np.ndarray:
    """The MAD as a standard deviation, ignoring NaN; 0 only for a constant column.

    Where half a column is tied, as in sparse maps, the mean absolute deviation stands in.
    """
    deviations = np.abs(centred)
    spreads = MAD_TO_SD * column_medians(deviations)
    if spreads.all():
        return spreads
    gaps = np.isnan(deviations)
    deviations[gaps] = 0
    counts = np.maximum(len(gaps) - gaps.sum(axis=0) if gaps.any() else len(gaps), 1)
    means = _MEAN_DEVIATION_TO_SD * deviations.sum(axis=0) / counts
    return np.where(spreads == 0, means.astype(spreads.dtype), spreads)
