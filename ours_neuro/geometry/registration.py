"""Register the cohort's template to one map, to measure how far that map is out of place.

The template is the cohort's typical *views* (see ``views.py``), so that gain and contrast do not
matter. All the fitting happens on the coarse grid, and maximises the weighted cosine between the
map's views and the template's.

``fit_affine`` starts from the shift that a cross-correlation gives. Gauss-Newton steps refine it,
first as a rigid movement with a zoom on blurred views, and then as any affine transform on sharp
ones. ``fit_warp`` goes on to a smooth warp, by local least squares (Lucas and Kanade, 1981).

Any transform can be given as *positions* ``(3, n_points)``: for each point of the map, where the
template shows the same anatomy, in the coordinates of ``Grid.positions``.
"""

from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ours_neuro.geometry.affine import Affine, rms_displacement
from ours_neuro.geometry.grid import Grid

# A small movement has seven parameters: three shifts in mm, a rotation vector in radians, and the
# log of a zoom.
_N_SHIFTS = 3
_N_PARAMETERS = 7

# A sigma, in steps. The template is always blurred at least this much, because the mean of few
# maps is noisy, and its derivatives more so.
TEMPLATE_BLUR = 0.7
# The sigma of an affine fit's first pass, in steps. Blurred views still overlap when far apart.
_RIGID_BLUR = 2.0
# The sigma of a warp's second pass, in steps, for the same reason.
_WARP_BLUR = 1.5
# The sigma, in steps, of the window in which each local shift is fitted. It keeps the warp smooth.
_WARP_WINDOW = 3.5

# The values from here on are judgements. This is the most Gauss-Newton updates in one pass.
_AFFINE_ITERATIONS = 6
# A warp has twice as many passes, with half as many updates in each.
_WARP_ITERATIONS = 3
# A pass ends once an update would move a typical voxel by less than this many steps.
_TOLERANCE = 0.08
# It also ends once an update raises the sum of the views' cosines by less than this.
_LEAST_PROGRESS = 0.005
# A warp's last pass is left out if the one before it raised the agreement by less than this.
_LEAST_WARP_PROGRESS = 0.02
# An update that does not improve the fit is divided by this, and tried again.
_BACKTRACKING = 3
# The template's noise steepens its derivatives, so a Gauss-Newton update falls short. It is
# lengthened by this factor.
_OVERSHOOT = 1.5
# The share by which the diagonal of the normal equations is raised, to keep them well posed.
_AFFINE_DAMPING = 1e-3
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

    def reoriented(self, grid: Grid, orientation: Affine) -> "ViewPair":
        """Return the pair with the template as it would look in this orientation of the map.

        The weights belong to the template's own points, so they give way to equal ones wherever
        both have data.
        """
        positions = orientation(grid.positions)
        boxes = np.array([grid.box(view) for view in self.template])
        overlaps = grid.contains(positions)
        template = interpolate(grid, boxes, positions) * overlaps
        weights = ((self.weights > 0) & overlaps).astype(np.float32)
        return ViewPair(self.observed, template, weights)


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
        dx, dy, dz = derivatives[:_N_SHIFTS]
        # For a rotation, the cross product of position and gradient. For a zoom, the dot product.
        derivatives[3] = y * dz - z * dy
        derivatives[4] = z * dx - x * dz
        derivatives[5] = x * dy - y * dx
        derivatives[6] = x * dx + y * dy + z * dz
    return derivatives


def _take(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return ``values[..., indices]``. Wrapping saves the pass that would check the indices."""
    return values.take(indices, axis=-1, mode="wrap")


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
        grid.in_voxels(positions), grid.inside.shape, grid.inside.strides, strict=True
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


def fit_affine(grid: Grid, pair: ViewPair, may_stretch: bool) -> Affine:
    """Return the affine transform with which the template fits the map best.

    Without ``may_stretch``, it is a rigid movement with a zoom.
    """
    affine = Affine.of_shift(_best_shift(grid, pair))
    for width, is_rigid in (_RIGID_BLUR, True), (TEMPLATE_BLUR, not may_stretch):
        views = pair.blurred(grid, width)
        changes = _allowed_changes(grid, is_rigid)
        fit, update = _gauss_newton(grid, views, affine, changes)

        for _ in range(_AFFINE_ITERATIONS):
            step = Affine(np.eye(3) + update[:, 1:], shift=update[:, 0])
            if rms_displacement(grid, step(grid.positions)) < _TOLERANCE * grid.step:
                break

            trial = affine.after(step)
            trial_fit, next_update = _gauss_newton(grid, views, trial, changes)
            if trial_fit <= fit:
                update = update / _BACKTRACKING
                continue

            has_settled = trial_fit < fit + _LEAST_PROGRESS
            affine = trial
            fit = trial_fit
            update = next_update
            if has_settled:
                break
    return affine


def _allowed_changes(grid: Grid, is_rigid: bool) -> np.ndarray:
    """Return the changes ``(n_changes, 3, 4)`` of which an update is made.

    Each has a shift in its first column, and a change of the matrix in the others. A thin slab
    shows too little of its thickness to be turned or scaled across it.
    """
    unit = np.eye(3)
    axes = grid.long_axes

    matrices = []
    if is_rigid:
        matrices.append(unit[axes].T @ unit[axes])  # a zoom
        for first, second in combinations(axes, 2):
            shear = np.outer(unit[first], unit[second])
            matrices.append(shear - shear.T)  # a rotation
    else:
        for first, second in product(axes, repeat=2):
            matrices.append(np.outer(unit[first], unit[second]))

    changes = np.zeros((len(grid.axes) + len(matrices), 3, 4))
    changes[: len(grid.axes), :, 0] = unit[grid.axes]
    changes[len(grid.axes) :, :, 1:] = matrices
    return changes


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
    jacobian: np.ndarray  # (3, n_views, n_points), by a shift of each point along each axis


def _linearise(grid: Grid, views: BlurredViews, positions: np.ndarray) -> _Linearised:
    """Fit the template at these positions to the map, and differentiate it by a shift."""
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

    jacobian = movement_derivatives(grid, template, _N_SHIFTS)
    jacobian *= gains * root_weights
    fit = float(cosine(observed, template, weights).sum(dtype=float))
    return _Linearised(fit, residuals * root_weights, jacobian)


def _gauss_newton(
    grid: Grid, views: BlurredViews, affine: Affine, changes: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return how well a transform fits, and a sum ``(3, 4)`` of changes to improve it."""
    fit, residuals, jacobian = _linearise(grid, views, affine(grid.positions))

    # An entry of the matrix shifts each point along one axis, by its position along another.
    coordinates = np.vstack([np.ones_like(grid.positions[:1]), grid.positions])
    design = (jacobian[:, None] * coordinates[:, None]).reshape(changes[0].size, -1)

    basis = changes.reshape(len(changes), -1)
    normal = basis @ (design @ design.T) @ basis.T
    normal = normal + np.diag(_AFFINE_DAMPING * np.diag(normal) + _TINY)
    amounts = np.linalg.solve(normal, basis @ (design @ residuals.ravel()))
    return fit, _OVERSHOOT * np.tensordot(amounts, changes, axes=1)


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
        agreement_before = best_agreement
        positions = _refine_warp(grid, pass_pair.blurred(grid, width), best_positions)
        new_agreement = agreement(grid, pair, positions)
        if new_agreement > best_agreement:
            best_positions = positions
            best_agreement = new_agreement

        is_sharpest = pass_pair is pair and width == TEMPLATE_BLUR
        if is_sharpest and best_agreement < agreement_before + _LEAST_WARP_PROGRESS:
            break
    return best_positions


def _refine_warp(grid: Grid, views: BlurredViews, start: np.ndarray) -> np.ndarray:
    """Return new positions, after a few least-squares shifts in a window about each point."""

    def window_sums(products: np.ndarray) -> np.ndarray:
        return grid.blur(grid.box(products.sum(axis=0)), _WARP_WINDOW)[grid.inside]

    positions = start.copy()
    for _ in range(_WARP_ITERATIONS):
        _, residuals, jacobian = _linearise(grid, views, positions)
        # Each axis is solved by itself, which needs only the diagonal of the normal equations.
        for axis in grid.long_axes:
            gradient = window_sums(residuals * jacobian[axis])
            diagonal = window_sums(jacobian[axis] ** 2)
            positions[axis] += gradient / (diagonal + _WARP_DAMPING * diagonal.mean() + _TINY)
    return positions


def undo_affine(grid: Grid, values: np.ndarray, affine: Affine) -> np.ndarray:
    """Return a map ``(n_features,)`` on its own fine grid, with a coarse grid's transform undone.

    The result is NaN where it would come from beyond the map's data.
    """
    coarse_middle = grid.coarse_middle[:, None].astype(np.float32)
    sources = affine.inverse()(grid.positions - coarse_middle) + coarse_middle
    return _resample(grid, values, sources)


def undo_warp(grid: Grid, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return what ``undo_affine`` does, for a warp with a position for each coarse point."""
    return _resample(grid, values, _inverse_positions(grid, positions))


def _resample(grid: Grid, values: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return the map at the positions ``(3, n_features)``, or NaN where it has no data."""
    from scipy.ndimage import map_coordinates

    # Cubic splines keep the map's detail. They would ring at the edge of the data, so the voxels
    # without data are filled first.
    known = grid.box((~np.isnan(values)).astype(np.float32))
    box = grid.box(np.nan_to_num(values))
    box = np.where(known, box, grid.local_mean(box, known, width=1.0))
    resampled = map_coordinates(box, grid.in_voxels(sources), mode="nearest")

    has_data = interpolate(grid, known[None], sources)[0] > 0.5
    has_data &= grid.contains(sources)
    return np.where(has_data, resampled, np.nan)


def _inverse_positions(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """Return where the map shows each feature of the template, as ``(3, n_features)``.

    The arguments are those of ``undo_warp``.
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
