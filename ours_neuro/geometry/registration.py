"""Move or warp the cohort's typical views until they fit those of one map.

A *movement* has three shifts in mm, three turns in radians, and the log of a zoom.
"""

from dataclasses import dataclass, field

import numpy as np

from ours_neuro.geometry.grid import Grid

TEMPLATE_BLUR = 0.7  # steps; the mean of few maps is noisy, and its derivatives more so
_MOVE_BLURS = (2.0, TEMPLATE_BLUR)
_WARP_SMOOTHNESS = 3.5  # a sigma, in steps
_ITERATIONS = 6
_FARTHEST_START = 8  # steps
_TINY = 1e-12


@dataclass(frozen=True)
class Pair:
    """A map's views beside the cohort's. Each array is (views, points of a coarse grid)."""

    own: np.ndarray
    typical: np.ndarray
    weights: np.ndarray  # 0 where the map has no data
    _blurred: dict[float, tuple] = field(default_factory=dict, repr=False)

    def blurred(self, grid: Grid, width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The typical views come as boxes."""

        def boxes(views: np.ndarray) -> list[np.ndarray]:
            return [grid.blur(grid.box(each), width) for each in views]

        if width not in self._blurred:
            own = self.own * (self.weights > 0)
            if width != TEMPLATE_BLUR:
                own = np.array([each[grid.inside] for each in boxes(own)])
            self._blurred[width] = own, np.array(boxes(self.typical)), self.weights
        return self._blurred[width]


def cosine(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    weighted = first * weights
    squares = np.vecdot(weighted, first) * np.vecdot(second * second, weights)
    return np.vecdot(weighted, second) / np.sqrt(squares + _TINY)


def agreement(grid: Grid, pair: Pair, places: np.ndarray) -> float:
    """The mean cosine, once each point is given the typical views' values at its place."""
    own, boxes, weights = pair.blurred(grid, TEMPLATE_BLUR)
    return float(cosine(own, sample(grid, boxes, places), weights).mean(dtype=float))


def changes(grid: Grid, values: np.ndarray, parts: int = 7) -> np.ndarray:
    """The derivatives of the values by each part of a movement; with 3, by its shifts alone."""
    found = np.zeros((parts, *values.shape), np.float32)
    for axis, (before, after, weights) in grid.differences.items():
        np.multiply(_at(values, after) - _at(values, before), weights, out=found[axis])
    if parts > 3:
        (x, y, z), (dx, dy, dz) = grid.positions, found[:3]
        found[3], found[4], found[5] = y * dz - z * dy, z * dx - x * dz, x * dy - y * dx
        found[6] = x * dx + y * dy + z * dz
    return found


def _at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return values.take(indices, axis=-1, mode="wrap")  # this mode skips a pass over the indices


def moved(positions: np.ndarray, movement: np.ndarray) -> np.ndarray:
    from scipy.linalg import expm

    a, b, c = movement[3:6]
    matrix = expm(np.array([[0, -c, b], [c, 0, -a], [-b, a, 0]]) + movement[6] * np.eye(3))
    return (matrix @ positions + movement[:3, None]).astype(np.float32)


def sample(grid: Grid, boxes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each box's values at these places, by linear interpolation; beyond it, those at its edge.

    The boxes share their corners and weights, so this is several times faster than SciPy's.
    """
    flat = boxes.reshape(len(boxes), -1)
    first, shares = np.zeros(places.shape[1], np.intp), []
    for at, length, stride in zip(
        _voxels(grid, places), grid.inside.shape, grid.inside.strides, strict=True
    ):
        at = at.clip(0, length - 1)
        low = np.floor(at)
        first += low.astype(np.intp) * stride
        shares += [(at - low, stride)] * (length > 1)

    def between(corner: np.ndarray, rest: list) -> np.ndarray:
        if not rest:
            return _at(flat, corner)
        share, stride = rest[0]
        low, high = between(corner, rest[1:]), between(corner + stride, rest[1:])
        high -= low  # a corner beyond the box has a share of 0
        high *= share
        high += low
        return high

    return between(first, shares)


def _voxels(grid: Grid, places: np.ndarray) -> np.ndarray:
    """Places in mm, as ``grid.positions`` are, as coordinates in the box."""
    sizes, middle = (each.astype(np.float32)[:, None] for each in (grid.voxel_sizes, grid.middle))
    return places / sizes + middle


def reaches(grid: Grid, movement: np.ndarray) -> np.ndarray:
    """How many mm the shift, the turn and the zoom each move a typical voxel."""
    radius = np.sqrt(np.mean(np.sum(grid.positions**2, axis=0)))
    shift, turn = (np.linalg.norm(each) for each in (movement[:3], movement[3:6]))
    return np.array([shift, np.sqrt(2 / 3) * radius * turn, radius * abs(movement[6])])


def fit_movement(grid: Grid, pair: Pair) -> np.ndarray:
    """By Gauss-Newton, first on blurred views. The map shows at x what others do at x moved."""
    movement = np.pad(_best_shift(grid, pair), (0, 4))
    for width in _MOVE_BLURS:
        views = pair.blurred(grid, width)
        fit, step = _fit_and_step(grid, views, movement)
        for _ in range(_ITERATIONS):
            if reaches(grid, step).max() < 0.05 * grid.step:
                break
            better, next_step = _fit_and_step(grid, views, movement + step)
            if better > fit:
                fit, movement, step = better, movement + step, next_step
            else:
                step = step / 3
    return movement


def _best_shift(grid: Grid, pair: Pair) -> np.ndarray:
    """In whole voxels, by cross-correlation. It starts the search for a large movement."""
    from scipy import fft

    reach = [min(_FARTHEST_START, length // 4) for length in grid.inside.shape]
    shape = list(map(fft.next_fast_len, np.add(grid.inside.shape, reach).tolist()))
    spectra = [
        fft.rfftn(grid.box(typical), shape) * fft.rfftn(grid.box(own), shape).conj()
        for typical, own in zip(pair.typical, pair.own * pair.weights, strict=True)
    ]
    near = fft.irfftn(sum(spectra), shape)[np.ix_(*(np.arange(-each, each + 1) for each in reach))]
    return (np.array(np.unravel_index(near.argmax(), near.shape)) - reach) * grid.voxel_sizes


def _linearised(
    grid: Grid, views: tuple, places: np.ndarray, parts: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The summed cosines; and the residuals and their derivatives, in units of their noise."""
    own, boxes, weights = views
    typical = sample(grid, boxes, places)
    weighted = typical * weights
    gains = np.maximum(np.vecdot(own, weighted) / (np.vecdot(typical, weighted) + _TINY), 0)[
        :, None
    ]
    residuals = own - gains * typical
    roots = np.sqrt(weights / (np.vecdot(residuals * residuals, weights)[:, None] + _TINY))
    slopes = changes(grid, typical, parts)
    slopes *= gains * roots
    return float(cosine(own, typical, weights).sum(dtype=float)), residuals * roots, slopes


def _fit_and_step(grid: Grid, views: tuple, movement: np.ndarray) -> tuple[float, np.ndarray]:
    fit, residuals, slopes = _linearised(grid, views, moved(grid.positions, movement), 7)
    design = slopes.reshape(len(slopes), -1)
    normal = np.vecdot(design[:, None], design)  # for so few rows, faster than a matrix product
    normal = normal + np.diag(1e-3 * np.diag(normal) + _TINY)
    # The template's own noise steepens its derivatives, so a plain step falls short.
    return fit, 1.5 * np.linalg.solve(normal, design @ residuals.ravel())


def fit_warp(grid: Grid, pair: Pair, broad: Pair, places: np.ndarray) -> np.ndarray:
    """Better ``places``, by a least-squares shift about each point (Lucas and Kanade, 1981).

    The ``broad`` view leads the first steps, while the others may not yet overlap.
    """

    def smoothed(views: np.ndarray) -> np.ndarray:
        return grid.blur(grid.box(views.sum(axis=0)), _WARP_SMOOTHNESS)[grid.inside]

    best = agreement(grid, pair, places), places
    for chosen, width in (broad, TEMPLATE_BLUR), (pair, 1.5), *[(pair, TEMPLATE_BLUR)] * 2:
        views, places = chosen.blurred(grid, width), best[1].copy()
        for _ in range(_ITERATIONS // 2):
            _, residuals, slopes = _linearised(grid, views, places, 3)
            for axis in grid.axes:
                pull, firmness = smoothed(residuals * slopes[axis]), smoothed(slopes[axis] ** 2)
                places[axis] += pull / (firmness + 0.2 * firmness.mean() + _TINY)
        best = max(best, (agreement(grid, pair, places), places), key=lambda each: each[0])
    return best[1]


def pulled_back(grid: Grid, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A map's values with the move undone. ``places`` has one for each point of the coarse grid."""
    from scipy.ndimage import map_coordinates

    coarse, known = grid.coarse.grid, grid.box((~np.isnan(values)).astype(np.float32))
    offset = grid.coarse_middle[:, None].astype(np.float32)
    moves = np.array(
        [coarse.local_mean(coarse.box(each), None, 1.0) for each in places - coarse.positions]
    )
    sources = grid.positions
    for _ in range(2):  # the inverse, as a fixed point
        sources = grid.positions - sample(coarse, moves, sources - offset)
    # Cubic, so that it keeps its detail. The gaps are filled first, or their edges would ring.
    box = grid.box(np.nan_to_num(values))
    box = np.where(known, box, grid.local_mean(box, known, 1.0))
    pulled = map_coordinates(box, _voxels(grid, sources), mode="nearest")
    return np.where(sample(grid, known[None], sources)[0] > 0.5, pulled, np.nan)
