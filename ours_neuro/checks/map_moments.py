"""Compare one row's feature map with the same map of the reference rows.

The reference rows' maps are reduced to a winsorized sum and sum of squares at each point. A saved
model keeps only these moments, and a reference row's part can be subtracted from them again, so
that every row is compared with the others alone.
"""

import numpy as np

from ours_neuro.checks.base import FeatureMap
from ours_neuro.compute.matrix import spans
from ours_neuro.engine.columns import column_medians, column_spreads

# The maps are stacked so many points at a time, so that no second copy of them all is held.
_POINTS_AT_ONCE = 4096
# In robust SDs. Normal values rarely lie further out, so sound rows are hardly changed.
_WINSORIZE_AT = 3.0
# No limit is larger, so that the sums of squares stay within float32.
_LARGEST_LIMIT = 1e15
# Every point is given so many rows' worth of the mean variance, lest a point that is quiet by
# chance give a huge z-score. The number is a judgement.
_VARIANCE_PRIOR_ROWS = 4.0


def winsorized_moments(maps: list[np.ndarray], centred: bool) -> np.ndarray:
    """Return the moments of one feature map over the reference rows.

    The values are clipped, so that a few rows with an artefact at the same location do not excuse
    each other. A missing value counts as the centre.

    Parameters
    ----------
    maps : list of arrays of shape (n_points,)
        The map of each reference row.
    centred : bool
        Whether the centre is known to be 0. Otherwise it is the median.

    Returns
    -------
    array of shape (4, n_points)
        The centre; the distance from it at which values are clipped; and the sum and the sum of
        squares of the clipped differences from the centre.
    """
    n_points = len(maps[0])
    blocks = spans(n_points, _POINTS_AT_ONCE)

    centre = np.zeros(n_points, np.float32)
    if not centred:
        medians = [column_medians(_stack_differences(maps, centre, block)) for block in blocks]
        centre = np.concatenate(medians)

    spreads = np.concatenate(
        [column_spreads(_stack_differences(maps, centre, block)) for block in blocks]
    )
    spreads = np.maximum(spreads, np.median(spreads))
    limits = np.minimum(_WINSORIZE_AT * spreads, _LARGEST_LIMIT)

    sums = []
    squares = []
    for block in blocks:
        clipped = _clip_in_place(_stack_differences(maps, centre, block), limits[block])
        sums.append(clipped.sum(axis=0))
        squares.append((clipped**2).sum(axis=0))

    moments = np.vstack([centre, limits, np.concatenate(sums), np.concatenate(squares)])
    return moments.astype(np.float32)


def compare_map(
    values: np.ndarray, moments: np.ndarray, n_rows: int, is_reference: bool
) -> FeatureMap:
    """Return one row's map beside the mean and the variance of the other reference rows.

    Parameters
    ----------
    values : array of shape (n_points,)
        The row's map, with NaN where it has no data.
    moments : array of shape (4, n_points)
        As ``winsorized_moments`` returns them.
    n_rows : int
        The number of reference rows.
    is_reference : bool
        Whether the row is one of them, so that its own part must be taken out of the moments.
    """
    centre, limits, sums, squares = moments
    if is_reference:
        clipped = _clip_in_place(values - centre, limits)
        sums = sums - clipped
        squares = squares - clipped**2
        n_rows -= 1

    scatter = np.maximum(squares - sums**2 / n_rows, 0)
    prior_scatter = _VARIANCE_PRIOR_ROWS * float(scatter.mean()) / n_rows
    if prior_scatter == 0:  # nothing varies, so any positive variance will do
        prior_scatter = 1.0
    scatter += prior_scatter

    mean = centre + sums / n_rows
    known = ~np.isnan(values)
    if not known.all():
        values = np.where(known, values, mean)
    return FeatureMap(values=values, known=known, mean=mean, variance=scatter / n_rows)


def _stack_differences(maps: list[np.ndarray], centre: np.ndarray, block: slice) -> np.ndarray:
    """Return the maps less the centre in one block of points, of shape (n_rows, block length)."""
    return np.stack([values[block] for values in maps]) - centre[block]


def _clip_in_place(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Clip the values at ±``limits``, replace NaN with 0, and return them."""
    # These two steps are several times faster than np.clip.
    np.minimum(values, limits, out=values)
    np.maximum(values, -limits, out=values)
    np.copyto(values, 0, where=np.isnan(values))
    return values
