"""Reduce a run to a carpet plot: a picture with a line for each of many locations.

Motion and breathing change much of the brain at once, so they show as vertical bands.
"""

import numpy as np

from ours_neuro.compute.matrix import ColumnSource, even_spans
from ours_neuro.engine.decomposition import reciprocal

# The carpet's shades reach from so many SDs below a line's median to so many above it.
RANGE_IN_SD = 3
# The shade of those two ends, with either sign. It is the largest that int8 holds.
TOP_SHADE = 127

# A screen shows no more lines than this in the carpet's height.
_MAX_LINES = 300
# A line is the mean of so many neighbouring locations, since noise would hide the weaker bands.
_LOCATIONS_PER_LINE = 8
# The standard deviation of a normal distribution over its median absolute deviation.
_SD_PER_MAD = 1.4826


def carpet_of(series: ColumnSource) -> np.ndarray:
    """Return the shades ``(n_lines, n_frames)``, in int8, of a run ``(n_frames, n_features)``.

    The lines are spread evenly over the features, in their order. Each has its own robust scale,
    so a few bad frames do not flatten the rest.
    """
    courses = []
    for span in even_spans(series.shape[1], _MAX_LINES):
        neighbours = slice(span.start, min(span.stop, span.start + _LOCATIONS_PER_LINE))
        courses.append(series.columns(neighbours).mean(axis=1, dtype=float))

    deviations = courses - np.median(courses, axis=1, keepdims=True)
    spreads = _SD_PER_MAD * np.median(np.abs(deviations), axis=1)
    z_scores = deviations * reciprocal(spreads)[:, None]
    return np.rint(TOP_SHADE * np.clip(z_scores / RANGE_IN_SD, -1, 1)).astype(np.int8)
