"""Describe a sparse map, such as a lesion mask: its size, and how much lies beyond the others."""

from itertools import product

import numpy as np

from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.base import Description, combine
from ours_neuro.descriptions.places import percent, place
from ours_neuro.descriptions.regions import region_of_peak
from ours_neuro.descriptions.scan import Scan

# The mean of the other maps counts as 0 below this share of its peak, which is rounding error.
_ROUNDING = 1e-4
# The outline of the other maps is a convex shape with a face in each of these 26 directions.
_DIRECTIONS = np.array([step for step in product([-1, 0, 1], repeat=3) if any(step)], np.float32)


def describe_sparse_map(scan: Scan) -> Description:
    """Return what the leading checks saw, with the size and the place of the map's content."""
    return combine(scan, describers={}, largest=_describe_content)


def _describe_content(scan: Scan) -> Description:
    """Return how large the content is, and where it lies or where it leaves the others' outline."""
    is_content = scan.sizes > 0
    if not is_content.any():
        return Description("it is 0 throughout the mask")

    usual = np.abs(scan.expected)
    times = float(scan.sizes.sum(dtype=float) / max(usual.sum(dtype=float), TINY))
    sentence = f"its content is {roughly(times)} times the others' mean size"

    is_covered = usual > _ROUNDING * usual.max()
    is_outside = is_content & ~_within_outline(scan, is_covered)
    share = float(is_outside.sum() / is_content.sum())

    shown = is_outside if is_outside.any() else is_content
    feature = region_of_peak(scan, scan.blur(scan.pool(shown * 1.0), width=1.0)).feature
    if is_outside.any():
        sentence += f", and {percent(share)} of it lies outside the region that the others span"
    else:
        sentence += ", and lies within the region that the others span"
    return Description(
        f"{sentence}, {place(scan, feature)}", feature, {"times": times, "outside": share}
    )


def _within_outline(scan: Scan, is_covered: np.ndarray) -> np.ndarray:
    """Return which features lie within the convex outline of those that the other maps cover.

    No lesion mask shows the brain, so that outline stands in for it. Without a grid, only the
    covered features count.
    """
    if not scan.on_grid or not is_covered.any():
        return is_covered

    is_within = np.ones(len(is_covered), bool)
    for direction in _DIRECTIONS:
        reaches = direction @ scan.grid.positions
        is_within &= reaches <= reaches[is_covered].max() + 1e-3  # allows for rounding
    return is_within
