"""Register the cohort's template to one map, to measure how far that map is out of place.

The template is the cohort's typical *views* (see ``views.py``), so that gain and contrast do not
matter. All the fitting happens on the coarse grid, and maximises the weighted cosine between the
map's views and the template's.

``fit_movement`` finds a rigid movement with a zoom. Cross-correlation gives the shift to start
from, and Gauss-Newton steps refine it, first on blurred views and then on sharp ones. ``fit_warp``
goes on to a smooth warp, by local least squares (Lucas and Kanade, 1981).

A *movement* is a vector of seven parameters: three shifts in mm, a rotation vector in radians, and
the log of a zoom. Any transform can also be given as *positions* ``(3, n_points)``: for each point
of the map, where the template shows the same anatomy, in the coordinates of ``Grid.positions``.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ours_neuro.geometry.grid import Grid

# Where each part lies in a movement.
_SHIFT = slice(0, 3)
_ROTATION = slice(3, 6)
_LOG_ZOOM = 6  # the last parameter
_N_SHIFTS = 3  # a warp is fitted by local shifts alone
_N_PARAMETERS = 7  # of a whole movement

# A sigma, in steps. The template is always blurred at least this much, because the mean of few
# maps is noisy, and its derivatives more so.
TEMPLATE_BLUR = 0.7
# The sigmas of a movement's two passes, in steps. Blurred views still overlap when far apart.
_MOVEMENT_BLURS = (2.0, TEMPLATE_BLUR)
# The sigma of a warp's second pass, in steps, for the same reason.
_WARP_BLUR = 1.5
# The sigma, in steps, of the window in which each local shift is fitted. It keeps the warp smooth.
_WARP_WINDOW = 3.5

# The values from here on are judgements. This is the most Gauss-Newton updates in one pass.
_MOVEMENT_ITERATIONS = 6
# A warp has twice as many passes, with half as many updates in each.
_WARP_ITERATIONS = 3
# A pass ends once an update would move a typical voxel by less than this many steps.
_TOLERANCE = 0.05
# An update that does not improve the fit is divided by this, and tried again.
_BACKTRACKING = 3
# The template's noise steepens its derivatives, so a Gauss-Newton update falls short. It is
# lengthened by this factor.
_OVERSHOOT = 1.5
# The share by which the diagonal of the normal equations is raised, to keep them well posed.
_MOVEMENT_DAMPING = 1e-3
# The same for a warp, as a share of the mean diagonal. It keeps featureless regions from moving.
_WARP_DAMPING = 0.2
# The largest shift that the cross-correlation tries along each axis, in coarse voxels.
_MAX_INITIAL_SHIFT = 8

# Keeps the divisions finite for an empty view.
_TINY = 1e-12


class BlurredViews(NamedTuple):
    """A ``ViewPair`` at one level of blur, in the form in which it is fitted."""

    observed: np.ndarray  # (n_views, n_points)
    template_boxes: np.ndarray  # one box for each view, so that it can be interpolated
    weights: np.ndarray  # (n_views, n_points)


@dataclass(frozen=True)
class ViewPair:
    """One map's views beside the template's. Each array is ``(n_views, n_points)``.

    Attributes
    ----------
    observed : ndarray
        The map's views, at the points of the coarse grid.
    template : ndarray
        The cohort's typical views.
    weights : ndarray
        How much each point counts in the fit. It is 0 where the map has no data.
    """

    observed: np.ndarray
    template: np.ndarray
    weights: np.ndarray
    _by_width: dict[float, BlurredViews] = field(default_factory=dict, repr=False)

    def blurred(self, grid: Grid, width: float) -> BlurredViews:
        """Return the views after blurring with a sigma of ``width`` steps. The result is cached.

        At ``TEMPLATE_BLUR``, the finest level, only the template is blurred.
        """

        def blurred_boxes(views: np.ndarray) -> list[np.ndarray]:
            return [grid.blur(grid.box(view), width) for view in views]

        if width not in self._by_width:
            has_data = self.weights > 0
            observed = self.observed * has_data
            if width != TEMPLATE_BLUR:
                observed = np.array([box[grid.inside] for box in blurred_boxes(observed)])
            template_boxes = np.array(blurred_boxes(self.template))
            self._by_width[width] = BlurredViews(observed, template_boxes, self.weights)
        return self._by_width[width]


def cosine(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted cosine of the angle between two arrays, along their last axis."""
    weighted = first * weights
    squared_norms = np.vecdot(weighted, first) * np.vecdot(second * second, weights)
    return np.vecdot(weighted, second) / np.sqrt(squared_norms + _TINY)


def agreement(grid: Grid, pair: ViewPair, positions: np.ndarray) -> float:
    """Return the mean cosine between the map's views and the template's at these positions."""
    views = pair.blurred(grid, TEMPLATE_BLUR)
    template = interpolate(grid, views.template_boxes, positions)
    return float(cosine(views.observed, template, views.weights).mean(dtype=float))


def movement_derivatives(
    grid: Grid, values: np.ndarray, n_parameters: int = _N_PARAMETERS
) -> np.ndarray:
    """Return the derivatives of a map by each parameter of a movement.

    The last axis of ``values`` is the grid's features, and the result has the shape
    ``(n_parameters, *values.shape)``. ``n_parameters`` is 7, or 3 for the shifts alone. The
    derivatives are 0 at the edge of the mask.
    """
    derivatives = np.zeros((n_parameters, *values.shape), np.float32)
    for axis, (before, after, factor) in grid.central_differences.items():
        np.multiply(_take(values, after) - _take(values, before), factor, out=derivatives[axis])

    if n_parameters > _N_SHIFTS:
        x, y, z = grid.positions
        dx, dy, dz = derivatives[_SHIFT]
        # For a rotation, the cross product of position and gradient. For a zoom, the dot product.
        derivatives[3] = y * dz - z * dy
        derivatives[4] = z * dx - x * dz
        derivatives[5] = x * dy - y * dx
        derivatives[_LOG_ZOOM] = x * dx + y * dy + z * dz
    return derivatives


def _take(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return ``values[..., indices]``. Wrapping saves the pass that would check the indices."""
    return values.take(indices, axis=-1, mode="wrap")


def apply_movement(positions: np.ndarray, movement: np.ndarray) -> np.ndarray:
    """Return the positions ``(3, n_points)``, rotated and zoomed about 0 and then shifted."""
    from scipy.linalg import expm

    x, y, z = movement[_ROTATION]
    cross_product = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix = expm(cross_product + movement[_LOG_ZOOM] * np.eye(3))
    return (matrix @ positions + movement[_SHIFT, None]).astype(np.float32)


def typical_displacements(grid: Grid, movement: np.ndarray) -> np.ndarray:
    """Return how many mm a typical voxel is moved by the shift, the rotation and the zoom."""
    radius = np.sqrt(np.mean(np.sum(grid.positions**2, axis=0)))
    by_shift = np.linalg.norm(movement[_SHIFT])
    # Two of a voxel's three coordinates make up its distance from the axis of rotation.
    by_rotation = np.sqrt(2 / 3) * radius * np.linalg.norm(movement[_ROTATION])
    by_zoom = radius * abs(movement[_LOG_ZOOM])
    return np.array([by_shift, by_rotation, by_zoom])


def interpolate(grid: Grid, boxes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate each box linearly at the positions, and return ``(n_boxes, n_points)``.

    A position beyond the box gets the value at its edge. The boxes share their corners and
    weights, so this is several times faster than SciPy's ``map_coordinates``.
    """
    flat_boxes = boxes.reshape(len(boxes), -1)

    # Find the cell that holds each position: the flat index of its lowest corner, and along each
    # axis the fraction of the way to the next corner and the stride that leads there.
    lowest_corners = np.zeros(positions.shape[1], np.intp)
    cell_axes = []
    for coordinates, length, stride in zip(
        _in_voxels(grid, positions), grid.inside.shape, grid.inside.strides, strict=True
    ):
        coordinates = coordinates.clip(0, length - 1)
        floors = np.floor(coordinates)
        lowest_corners += floors.astype(np.intp) * stride
        if length > 1:
            cell_axes.append((coordinates - floors, stride))

    def blend(corners: np.ndarray, axes: list[tuple[np.ndarray, int]]) -> np.ndarray:
        """Interpolate along the first axis, between two faces that are blended along the rest."""
        if not axes:
            return _take(flat_boxes, corners)

        fraction, stride = axes[0]
        low = blend(corners, axes[1:])
        high = blend(corners + stride, axes[1:])
        # In place, low + fraction * (high - low). A corner beyond the box has a fraction of 0.
        high -= low
        high *= fraction
        high += low
        return high

    return blend(lowest_corners, cell_axes)


def _in_voxels(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """Convert positions in mm from the mask's middle to voxel coordinates in the box."""
    voxel_sizes = grid.voxel_sizes.astype(np.float32)[:, None]
    middle = grid.middle.astype(np.float32)[:, None]
    return positions / voxel_sizes + middle


def fit_movement(grid: Grid, pair: ViewPair) -> np.ndarray:
    """Return the movement ``(7,)`` with which the template fits the map best.

    What the map shows at ``x``, the template shows at ``apply_movement(x, movement)``.
    """
    movement = np.pad(_best_shift(grid, pair), (0, _N_PARAMETERS - _N_SHIFTS))
    for width in _MOVEMENT_BLURS:
        views = pair.blurred(grid, width)
        fit, update = _gauss_newton(grid, views, movement)
        for _ in range(_MOVEMENT_ITERATIONS):
            if typical_displacements(grid, update).max() < _TOLERANCE * grid.step:
                break

            trial = movement + update
            trial_fit, next_update = _gauss_newton(grid, views, trial)
            if trial_fit > fit:
                movement = trial
                fit = trial_fit
                update = next_update
            else:
                update = update / _BACKTRACKING
    return movement


def _best_shift(grid: Grid, pair: ViewPair) -> np.ndarray:
    """Return the shift ``(3,)`` in mm at which the cross-correlation peaks, to the nearest voxel.

    Gauss-Newton steps find only a small movement, so the search starts from this shift.
    """
    from scipy import fft

    max_shifts = [min(_MAX_INITIAL_SHIFT, length // 4) for length in grid.inside.shape]
    # The padding keeps the shifts that are tried from wrapping round the box.
    padded_lengths = np.add(grid.inside.shape, max_shifts).tolist()
    shape = [fft.next_fast_len(length) for length in padded_lengths]

    cross_spectra = [
        fft.rfftn(grid.box(template), shape) * fft.rfftn(grid.box(observed), shape).conj()
        for template, observed in zip(pair.template, pair.observed * pair.weights, strict=True)
    ]
    shifts = [np.arange(-max_shift, max_shift + 1) for max_shift in max_shifts]
    correlations = fft.irfftn(sum(cross_spectra), shape)[np.ix_(*shifts)]

    peak = np.array(np.unravel_index(correlations.argmax(), correlations.shape))
    return (peak - max_shifts) * grid.voxel_sizes


class _Linearised(NamedTuple):
    """The least-squares problem at the present positions, in units of each view's noise."""

    fit: float  # the sum of the views' cosines; higher is better
    residuals: np.ndarray  # (n_views, n_points)
    jacobian: np.ndarray  # (n_parameters, n_views, n_points)


def _linearise(
    grid: Grid, views: BlurredViews, positions: np.ndarray, n_parameters: int
) -> _Linearised:
    """Fit the template at these positions to the map, and differentiate it by a movement."""
    observed, template_boxes, weights = views
    template = interpolate(grid, template_boxes, positions)

    # Each view of the template gets a gain of its own, which may not be negative.
    weighted = template * weights
    gains = np.vecdot(observed, weighted) / (np.vecdot(template, weighted) + _TINY)
    gains = np.maximum(gains, 0)[:, None]
    residuals = observed - gains * template

    # A view that fits poorly counts for less.
    residual_squares = np.vecdot(residuals * residuals, weights)[:, None]
    root_weights = np.sqrt(weights / (residual_squares + _TINY))

    jacobian = movement_derivatives(grid, template, n_parameters)
    jacobian *= gains * root_weights
    fit = float(cosine(observed, template, weights).sum(dtype=float))
    return _Linearised(fit, residuals * root_weights, jacobian)


def _gauss_newton(
    grid: Grid, views: BlurredViews, movement: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return how well a movement fits, and the update ``(7,)`` that should improve it."""
    positions = apply_movement(grid.positions, movement)
    fit, residuals, jacobian = _linearise(grid, views, positions, _N_PARAMETERS)

    design = jacobian.reshape(_N_PARAMETERS, -1)
    normal = np.vecdot(design[:, None], design)  # for so few rows, faster than a matrix product
    normal = normal + np.diag(_MOVEMENT_DAMPING * np.diag(normal) + _TINY)
    return fit, _OVERSHOOT * np.linalg.solve(normal, design @ residuals.ravel())


def fit_warp(grid: Grid, pair: ViewPair, broad_pair: ViewPair, start: np.ndarray) -> np.ndarray:
    """Return the positions ``(3, n_points)`` of a smooth warp that fits no worse than ``start``.

    ``broad_pair`` holds a view of larger structures. It leads the first pass, while the detail in
    ``pair`` may not yet overlap. A pass is kept only if it improves the ``agreement``.
    """
    passes = [
        (broad_pair, TEMPLATE_BLUR),
        (pair, _WARP_BLUR),
        (pair, TEMPLATE_BLUR),
        (pair, TEMPLATE_BLUR),
    ]
    best_positions = start
    best_agreement = agreement(grid, pair, start)
    for pass_pair, width in passes:
        positions = _refine_warp(grid, pass_pair.blurred(grid, width), best_positions)
        new_agreement = agreement(grid, pair, positions)
        if new_agreement > best_agreement:
            best_positions = positions
            best_agreement = new_agreement
    return best_positions


def _refine_warp(grid: Grid, views: BlurredViews, start: np.ndarray) -> np.ndarray:
    """Return new positions, after a few least-squares shifts in a window about each point."""

    def window_sums(products: np.ndarray) -> np.ndarray:
        return grid.blur(grid.box(products.sum(axis=0)), _WARP_WINDOW)[grid.inside]

    positions = start.copy()
    for _ in range(_WARP_ITERATIONS):
        _, residuals, jacobian = _linearise(grid, views, positions, _N_SHIFTS)
        # Each axis is solved by itself, which needs only the diagonal of the normal equations.
        for axis in grid.axes:
            gradient = window_sums(residuals * jacobian[axis])
            diagonal = window_sums(jacobian[axis] ** 2)
            positions[axis] += gradient / (diagonal + _WARP_DAMPING * diagonal.mean() + _TINY)
    return positions


def resample_to_template(grid: Grid, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return a map ``(n_features,)`` with its movement or warp undone.

    Here ``grid`` is the map's own fine grid, while ``positions`` has one for each point of the
    coarse grid. The result is NaN where it would come from beyond the map's data.
    """
    from scipy.ndimage import map_coordinates

    sources = _inverse_positions(grid, positions)

    # Cubic splines keep the map's detail. They would ring at the edge of the data, so the voxels
    # without data are filled first.
    known = grid.box((~np.isnan(values)).astype(np.float32))
    box = grid.box(np.nan_to_num(values))
    box = np.where(known, box, grid.local_mean(box, known, width=1.0))
    resampled = map_coordinates(box, _in_voxels(grid, sources), mode="nearest")

    has_data = interpolate(grid, known[None], sources)[0] > 0.5
    return np.where(has_data, resampled, np.nan)


def _inverse_positions(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """Return where the map shows each feature of the template, as ``(3, n_features)``.

    The arguments are those of ``resample_to_template``.
    """
    coarse = grid.coarse.grid
    coarse_middle = grid.coarse_middle[:, None].astype(np.float32)

    # The local mean also carries the displacements a little beyond the coarse mask.
    displacement_boxes = np.array(
        [
            coarse.local_mean(coarse.box(displacements), known=None, width=1.0)
            for displacements in positions - coarse.positions
        ]
    )

    # Solve source + displacement(source) = target, by fixed-point iteration.
    sources = grid.positions
    for _ in range(2):
        sources = grid.positions - interpolate(coarse, displacement_boxes, sources - coarse_middle)
    return sources
