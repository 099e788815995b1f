"""Correct the skew of a table's columns, so that a long tail does not pass for outliers.

A skewed column gets a shifted logarithm, chosen so that its 5% and 95% points lie equally far from
its median. The logarithm starts at whichever of those points ends the short tail. Beyond that point
it is mirrored, so the transform is defined for every value and can be inverted.
"""

import numpy as np

# The quantiles that are made symmetric. The rest of each tail may hold outliers, and is ignored.
_QUANTILES = (0.05, 0.5, 0.95)

# A column is skewed only if one tail is over this many times as long as the other. A judgement.
_SKEWED_FROM = 1.5

# Divided by the root of the number of rows, this is three standard errors of that ratio's log.
_LOG_RATIO_BY_CHANCE = 6

# The ratio counts as at most this. Counts that are mostly zero have no short tail at all.
_MAX_RATIO = 20

# The largest exponent when the transform is undone, which keeps the result finite in float64.
_MAX_EXPONENT = 500


def learn_skew(values: np.ndarray) -> np.ndarray:
    """Return the transform of each column of ``values``, as an array of shape (3, n_columns).

    Its rows are:

    0. the side of the long tail: 1 for the upper, -1 for the lower, or 0 for no transform;
    1. the value at which the logarithm starts;
    2. the width over which it is still nearly linear.
    """
    low, median, high = np.nanquantile(values, _QUANTILES, axis=0)
    upper_tail = high - median
    lower_tail = median - low
    side = np.where(upper_tail > lower_tail, 1.0, -1.0)
    long_tail = np.maximum(upper_tail, lower_tail)
    short_tail = np.minimum(upper_tail, lower_tail)

    # A logarithm hides typing errors, so a column that is skewed only by chance must not get one.
    ratio_by_chance = np.exp(_LOG_RATIO_BY_CHANCE / np.sqrt(len(values)))
    is_skewed = long_tail > short_tail * max(_SKEWED_FROM, ratio_by_chance)

    # This width solves log1p((short + long) / width) = 2 * log1p(short / width), which puts the
    # median halfway between the two quantiles.
    short_tail = np.maximum(short_tail, long_tail / _MAX_RATIO)
    width = np.divide(
        short_tail**2, long_tail - short_tail, out=np.ones_like(long_tail), where=is_skewed
    )
    start = median - side * short_tail
    return np.array([side * is_skewed, start, width])


def unskew(values: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Return a copy of ``values``, of shape (n_rows, n_columns), with the skew corrected.

    ``skew`` comes from ``learn_skew``. The transform keeps the order of each column's values.
    """
    columns = np.flatnonzero(skew[0])
    side, start, width = skew[:, columns]
    into_tail = side * (values[:, columns] - start) / width

    result = values.copy()
    result[:, columns] = side * np.sign(into_tail) * np.log1p(np.abs(into_tail))
    return result


def reskew(values: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """Return a copy of ``values`` in the table's own units. This is the inverse of ``unskew``."""
    columns = np.flatnonzero(skew[0])
    _, start, width = skew[:, columns]
    logarithms = values[:, columns]
    in_widths = np.expm1(np.abs(logarithms).clip(max=_MAX_EXPONENT))

    result = values.copy()
    result[:, columns] = start + width * np.sign(logarithms) * in_widths
    return result
