"""Decide how many components the halves agree on."""

import numpy as np

REPRODUCIBLE_FROM = 0.25  # a squared cosine: the halves' directions lie within 60 degrees


def count_reproducible(squared_cosines: np.ndarray, n_dimensions: int) -> int:
    """The largest k for which each of one half's first k loadings lies in the other's first k.

    A loading's R² is summed over the other half's k components, so components with close
    eigenvalues may swap or mix. The share that k of ``n_dimensions`` directions would catch by
    chance does not count. 0 if no component is reproducible.
    """
    mean = squared_cosines.mean(axis=0)
    mean = (mean + mean.T) / 2
    for count in range(min(len(mean), n_dimensions - 1), 0, -1):
        weakest = mean[:count, :count].sum(axis=1).min()
        chance = count / n_dimensions
        if (weakest - chance) / (1 - chance) >= REPRODUCIBLE_FROM:
            return count
    return 0
