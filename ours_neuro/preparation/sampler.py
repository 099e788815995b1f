"""Describe each dense map by a small sample of its values, for the search for subgroups.

A difference between sites or pipelines shows all over the brain, so a few thousand features are
enough to find it. They are taken in pairs of neighbours, which also shows how rough a map is.

A map's *description* starts with three numbers: the log of its size, the log of its roughness and
its share of missing values. The rest is its *pattern*: the sampled values as z-scores, once the map
is divided by its size. A map's *size* is its mean absolute value, relative to the cohort's.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.preparation.preprocessing import take_columns

# How many numbers stand before the pattern in a description.
N_NUMBERS = 3

# The column of a description that holds the log of the size.
LOG_SIZE = 0

# The number of pairs that are sampled over all the rows together, which bounds the memory.
_PAIRS_IN_ALL = 2**21

# Each row gets at least this many pairs, however large the cohort is.
_MIN_PAIRS = 256

# Each row gets at most this many, since more would mostly cost time.
_MAX_PAIRS = 2048

# This share of the mean magnitude is added to each feature's magnitude, so that none is 0.
_MAGNITUDE_FLOOR = 0.01

# A feature's spread is at least this share of the median spread, so that features which hardly vary
# do not dominate the pattern. The value is a judgement.
_SPREAD_FLOOR = 0.3

# The 90% point of the absolute value of a standard normal variable.
_NORMAL_90 = 1.645

# Larger z-scores are clipped, so that their products stay within the range of float32.
_LARGEST_Z = 1e4


@dataclass(frozen=True)
class Sampler:
    """The sampled features, and what is typical of each. All have the shape (2 * n_pairs,).

    Attributes
    ----------
    columns : array
        The indices of the features. The two of a pair follow each other.
    typical_magnitude : array
        The typical absolute value, against which a map's size is measured.
    centre, spread : array
        The median and a robust standard deviation, once each map is divided by its size.
    """

    columns: np.ndarray
    typical_magnitude: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, matrix: Matrix, budget: Budget) -> tuple["Sampler", np.ndarray]:
        """Return the sampler, and the cohort's sampled values, of shape (n_rows, 2 * n_pairs)."""
        columns = _paired_columns(matrix.shape)
        sample = take_columns(matrix, columns, budget)
        typical_magnitude = _typical_magnitudes(sample)

        normalised = sample / _sizes(sample, typical_magnitude)[:, None]
        centre = column_medians(normalised)
        spread = _wide_spreads(normalised - centre, typical_magnitude)
        return cls(columns, typical_magnitude, centre, spread), sample

    def describe(self, sample: np.ndarray) -> np.ndarray:
        """Return each row's description, of shape (n_rows, N_NUMBERS + 2 * n_pairs).

        ``sample`` holds the rows' values at ``columns``, with NaN where they have no data.
        """
        sizes = _sizes(sample, self.typical_magnitude)
        z = np.clip((sample / sizes[:, None] - self.centre) / self.spread, -_LARGEST_Z, _LARGEST_Z)

        # Roughness is the difference between neighbours, relative to the size of the z-scores.
        differences = np.nansum(np.abs(z[:, ::2] - z[:, 1::2]), axis=1)
        magnitudes = np.nansum(np.abs(z), axis=1)
        log_roughness = np.log((differences + 1e-6) / (magnitudes + 1e-6))

        missing_share = np.isnan(sample).mean(axis=1)
        parts = [np.log(sizes), log_roughness, missing_share, np.nan_to_num(z)]
        return np.column_stack(parts).astype(np.float32)


def sampled_pairs(shape: tuple[int, int]) -> int:
    """Return how many pairs of features are sampled from a matrix of this shape."""
    n_rows, n_features = shape
    n_affordable = int(np.clip(_PAIRS_IN_ALL // n_rows, _MIN_PAIRS, _MAX_PAIRS))
    return min(n_features // 2, n_affordable)


def _paired_columns(shape: tuple[int, int]) -> np.ndarray:
    """Return the indices of evenly spaced pairs of adjacent features."""
    n_pairs = sampled_pairs(shape)
    if n_pairs == 0:
        return np.zeros(2, int)  # a single feature is paired with itself
    n_available = shape[1] // 2
    chosen_pairs = np.arange(n_pairs) * n_available // n_pairs
    return np.add.outer(2 * chosen_pairs, [0, 1]).ravel()


def _typical_magnitudes(sample: np.ndarray) -> np.ndarray:
    """Return each feature's typical absolute value, scaled so that the median map has size 1."""
    # The maps may be in different units, so each is first divided by its mean absolute value.
    raw_sizes = _sizes(sample, typical_magnitude=np.ones(sample.shape[1]))
    typical_magnitude = column_medians(np.abs(sample) / raw_sizes[:, None])
    typical_magnitude = (
        typical_magnitude + _MAGNITUDE_FLOOR * typical_magnitude.mean()
    ) * np.median(raw_sizes)
    typical_magnitude *= np.median(_sizes(sample, typical_magnitude))
    return typical_magnitude


def _wide_spreads(centred: np.ndarray, typical_magnitude: np.ndarray) -> np.ndarray:
    """Return a positive spread for each feature, which is wide enough for 90% of the rows.

    At a rim that few heads reach, most rows agree closely and the rest differ greatly. With the
    median absolute deviation alone, such a rim would outweigh the brain.
    """
    by_quantile = np.quantile(np.abs(np.nan_to_num(centred)), 0.9, axis=0) / _NORMAL_90
    spread = np.maximum(column_spreads(centred), by_quantile)

    floor = _SPREAD_FLOOR * np.median(spread)
    if floor == 0:  # most features are constant
        floor = np.mean(typical_magnitude)
    if floor == 0:  # and they are all zero
        floor = 1.0
    return np.maximum(spread, floor)


def _sizes(sample: np.ndarray, typical_magnitude: np.ndarray) -> np.ndarray:
    """Return each row's sum of absolute values over that of ``typical_magnitude``.

    Both sums run over the features at which the row has data. A row that is empty, or all zero,
    gets the size 1.
    """
    sums = np.nansum(np.abs(sample), axis=1, dtype=float)
    has_data = ~np.isnan(sample)
    typical_sums = has_data @ typical_magnitude
    is_defined = (sums > 0) & (typical_sums > 0)
    return np.divide(sums, typical_sums, out=np.ones(len(sums)), where=is_defined)
