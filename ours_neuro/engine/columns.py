"""Robust centre and spread of each column."""

import numpy as np

MAD_TO_SD = 1.482602218505602
_MEAN_DEVIATION_TO_SD = 1.2533141373155


def column_medians(block: np.ndarray) -> np.ndarray:
    """Medians that ignore NaN, and are 0 where nothing is left.

    NumPy's vectorised sort makes this many times faster than ``nanmedian``.
    """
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
    tied = deviations[:, spreads == 0]
    counts = np.maximum(np.count_nonzero(~np.isnan(tied), axis=0), 1)
    spreads[spreads == 0] = _MEAN_DEVIATION_TO_SD * np.nansum(tied, axis=0) / counts
    return spreads
