"""Pull in the long tail of skewed columns, so that it does not pass for outliers."""

import numpy as np

_LEVELS = (0.05, 0.5, 0.95)
_SKEWED_FROM = 1.5  # one tail's length over the other's
_MIN_ROWS = 20


def learn_skew(values: np.ndarray) -> np.ndarray:
    """Per column: the side of the long tail (0 for none), where it starts, and a softening width.

    The transform is the shifted logarithm that makes the 5% and 95% points lie equally far from
    the median, mirrored beyond the end of the short tail.
    """
    low, median, high = np.nanquantile(values, _LEVELS, axis=0)
    above, below = high - median, median - low
    side = np.where(above > below, 1.0, -1.0)
    long, short = np.maximum(above, below), np.minimum(above, below)
    skewed = (long > _SKEWED_FROM * short) & (len(values) >= _MIN_ROWS)
    short = np.maximum(short, long / 20)  # as for counts that are mostly zero
    width = np.divide(short**2, long - short, out=np.ones_like(long), where=skewed)
    return np.array([side * skewed, median - side * short, width])


def unskew(values: np.ndarray, skew: np.ndarray) -> np.ndarray:
    result = values.copy()
    for column in np.flatnonzero(skew[0]):
        side, start, width = skew[:, column]
        beyond = side * (values[:, column] - start) / width
        result[:, column] = side * np.sign(beyond) * np.log1p(np.abs(beyond))
    return result
