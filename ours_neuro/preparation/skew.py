"""Correct the skew of a table's columns."""

import numpy as np

_SKEW_LEVELS = (0.05, 0.5, 0.95)
_SKEWED_FROM = 1.5  # one tail's length over the other's
_SKEW_BY_CHANCE = 6  # over the root of the rows: three standard errors of the log of that ratio


def learn_skew(values: np.ndarray) -> np.ndarray:
    """Per column: the side of the long tail (0 for none), where it starts, and a softening width.

    The transform is the shifted logarithm that makes the 5% and 95% points lie equally far from
    the median, mirrored beyond the end of the short tail.
    """
    low, median, high = np.nanquantile(values, _SKEW_LEVELS, axis=0)
    above, below = high - median, median - low
    side = np.where(above > below, 1.0, -1.0)
    long, short = np.maximum(above, below), np.minimum(above, below)
    # A logarithm hides slips, so a column that is skewed only by chance must not get one.
    skewed = long > short * max(_SKEWED_FROM, np.exp(_SKEW_BY_CHANCE / np.sqrt(len(values))))
    short = np.maximum(short, long / 20)  # as for counts that are mostly zero
    width = np.divide(short**2, long - short, out=np.ones_like(long), where=skewed)
    return np.array([side * skewed, median - side * short, width])


def unskew(values: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Pull in the long tails, so that they do not pass for outliers."""
    side, start, width = skew[:, (columns := np.flatnonzero(skew[0]))]
    result, beyond = values.copy(), side * (values[:, columns] - start) / width
    result[:, columns] = side * np.sign(beyond) * np.log1p(np.abs(beyond))
    return result


def reskew(values: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """The inverse of ``unskew``."""
    side, start, width = skew[:, (columns := np.flatnonzero(skew[0]))]
    result, pulled = values.copy(), values[:, columns]
    result[:, columns] = start + width * np.sign(pulled) * np.expm1(np.abs(pulled).clip(max=500))
    return result
