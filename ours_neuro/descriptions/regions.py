"""Find the region around a peak, and measure a map's deviation in it.

A region is all that is connected to the peak and reaches half of its height, as a full width at
half maximum does. In a volume it is found on the coarse grid. Other maps have no known neighbours,
so there it is simply all that reaches that height.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.base import Description
from ours_neuro.descriptions.places import extent_and_place, percent
from ours_neuro.descriptions.scan import MEAN_SIZE_OF_NOISE, Scan

# The sigmas that follow are in steps of about 4 mm, and are judgements.
# The deviation is blurred this little, so that a small region keeps its size.
_FINE_WIDTH = 0.7
# The largest deviation is sought at this width, so that it is a region and no stray voxel.
_BROAD_WIDTH = 2.0
# The peak of a region may lie so many steps from the location at which a check saw it.
_SEARCH_RADIUS = 3.0
# A region's location is where it is highest after this blur, which is near its middle.
_MIDDLE_WIDTH = 1.5

# This share of the mean spread is added to each point's while a region is sought. Otherwise a
# difference that nobody can see would lead, wherever people hardly differ.
_SPREAD_FLOOR = 1.0
# A region is one of many if so many times its extent is like it elsewhere.
_ONE_OF_MANY_FROM = 1.5
# From this ratio, a region's size is given as a multiple of the usual one, and not in SDs.
_AS_A_MULTIPLE_FROM = 2.0
# A region is simply higher or lower than usual if its mean deviation is this share of its size.
_ONE_SIDED_FROM = 0.8


@dataclass(frozen=True)
class Region:
    """A part of a map.

    Attributes
    ----------
    points : array of bool, shape (n_points,)
        True for each of the scan's points that lies in it; see ``Scan.pool``.
    feature : int
        Its location.
    share_elsewhere : float
        The share of the map that reaches half of its height too, but is not connected to it.
    """

    points: np.ndarray
    feature: int
    share_elsewhere: float = 0.0

    @property
    def share(self) -> float:
        """Return its share of the map."""
        return float(self.points.mean())

    @property
    def is_one_of_many(self) -> bool:
        """Return whether more of the map is like it."""
        return self.share_elsewhere > _ONE_OF_MANY_FROM * self.share

    def in_words(self, scan: Scan) -> str:
        """Return its extent and its place, and how much more there is if it is one of many."""
        words = extent_and_place(scan, self.share, self.feature)
        if self.is_one_of_many:
            words += f", and another {percent(self.share_elsewhere)} shows at least half of that"
        return words

    def mean(self, scan: Scan, values: np.ndarray) -> float:
        """Return the mean of values ``(n_features,)`` over the part in which the scan has data."""
        total = scan.pool(np.where(scan.known, values, 0))[self.points].sum(dtype=float)
        return float(total / max(scan.pool(scan.known)[self.points].sum(dtype=float), TINY))


def _distances_to_points(scan: Scan, feature: int) -> np.ndarray:
    """Return the distance in mm from a volume's feature to each of its points."""
    grid = scan.grid
    position = grid.positions[:, feature] - grid.coarse_middle
    return np.linalg.norm(grid.coarse.grid.positions - position[:, None], axis=0)


def point_at(scan: Scan, feature: int) -> int:
    """Return the scan's point that lies nearest to a feature."""
    return int(_distances_to_points(scan, feature).argmin()) if scan.on_grid else feature


def _reaches_half(heights: np.ndarray, peak: int) -> np.ndarray:
    """Return which points reach half of the peak's height. A peak below 0 counts itself too."""
    return heights >= min(heights[peak] / 2, heights[peak])


def region_of_peak(scan: Scan, heights: np.ndarray, near: int | None = None) -> Region:
    """Return the region around the highest of the heights ``(n_points,)``, which start from 0.

    With ``near``, the peak is sought only close to that feature.
    """
    if not scan.on_grid:
        peak = int(heights.argmax()) if near is None else near
        return Region(_reaches_half(heights, peak), peak)

    from scipy.ndimage import label

    grid = scan.grid
    coarse = grid.coarse.grid
    candidates = heights
    if near is not None:
        distances = _distances_to_points(scan, near)
        is_close = distances <= distances.min() + _SEARCH_RADIUS * coarse.step
        candidates = np.where(is_close, heights, -np.inf)
    peak = int(candidates.argmax())

    is_high = _reaches_half(heights, peak)
    parts = label(coarse.box(is_high))[0][coarse.inside]
    points = parts == parts[peak]

    smooth_heights = scan.blur(heights * points, _MIDDLE_WIDTH)
    middle = int(np.where(points, smooth_heights, -np.inf).argmax())
    return Region(points, grid.feature_at_coarse_point(middle), float(np.mean(is_high & ~points)))


def deviating_region(scan: Scan, near: int | None = None) -> Region:
    """Return the region that deviates most from the typical map, or most ``near`` a feature."""
    sizes = scan.pool(np.abs(scan.deviation))
    if not scan.on_grid:
        # Without neighbours, only a common sign ties the features of a region together.
        peak = int(np.abs(scan.z).argmax()) if near is None else near
        sizes = np.where(scan.deviation * scan.deviation[peak] > 0, sizes, 0)
        near = peak
    spreads = scan.pool((scan.spread + _SPREAD_FLOOR * scan.spread.mean()) * scan.known)

    def heights_at(width: float) -> np.ndarray:
        ratios = scan.blur(sizes, width) / (scan.blur(spreads, width) + TINY) * (spreads > 0)
        return ratios - np.median(ratios)

    if near is None:
        near = scan.grid.feature_at_coarse_point(int(heights_at(_BROAD_WIDTH).argmax()))
    return region_of_peak(scan, heights_at(_FINE_WIDTH), near)


def describe_deviation(scan: Scan, region: Region) -> Description:
    """Return how far the region's values lie from the usual ones, with its extent and place."""
    spread = max(region.mean(scan, scan.spread), TINY)
    deviation = region.mean(scan, np.abs(scan.deviation))
    value = region.mean(scan, scan.values)
    usual = region.mean(scan, scan.expected)
    size = region.mean(scan, scan.sizes)
    usual_size = region.mean(scan, scan.cohort_sizes)

    numbers = {"extent": region.share, "value": value, "usual": usual}
    if size >= _AS_A_MULTIPLE_FROM * usual_size:
        times = size / max(usual_size, TINY)
        sign = ""
        if scan.is_signed and abs(value) >= _ONE_SIDED_FROM * size:
            sign = "positive and " if value > 0 else "negative and "
        measured = (
            f"its values are {sign}{roughly(times)} times the usual size "
            f"({contrast(size, usual_size)})"
        )
    elif abs(value - usual) >= _ONE_SIDED_FROM * deviation:
        side = "above" if value > usual else "below"
        measured = (
            f"its values are {roughly(abs(value - usual) / spread)} SD {side} the usual "
            f"({contrast(value, usual)})"
        )
    else:
        times = deviation / (MEAN_SIZE_OF_NOISE * spread)
        measured = f"its values deviate {roughly(times)} times as much as usual"

    return Description(f"{measured} {region.in_words(scan)}", region.feature, numbers)


def contrast(value: float, usual: float) -> str:
    """Return "12 against 3.4", with as many digits as the difference between the two needs."""
    difference = max(abs(value - usual), TINY)

    def rounded(number: float) -> str:
        digits = 2 + np.floor(np.log10(max(abs(number), TINY) / difference))
        return roughly(number, digits=int(np.clip(digits, 2, 6)))

    return f"{rounded(value)} against {rounded(usual)}"
