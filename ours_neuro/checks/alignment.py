"""Would a volume fit the cohort's anatomy better if it were mirrored, or moved?"""

from collections.abc import Mapping

import numpy as np
from scipy.special import fdtrc

from ours_neuro.checks import views
from ours_neuro.checks.base import (
    AMOUNTS,
    NOTABLE_BELOW,
    Arrays,
    Case,
    Check,
    Diagnosis,
    Field,
    Scores,
)
from ours_neuro.checks.grid import Grid
from ours_neuro.checks.nulls import Tail
from ours_neuro.checks.row import TINY, Reference, Row

_TEMPLATE_BLUR = 0.7  # steps; the mean of few maps is noisy, and its derivatives more so
_VARIANCE_FLOOR = 0.1
_MAYBE_REVERSED = 0.4  # of the usual agreement
# A moved map is interpolated, which changes its texture. These checks judge its place.
_OF_PLACE = ("shift", "detail", "correlation", "od")
_BLURS, _ITERATIONS = (2.0, _TEMPLATE_BLUR), 6
_VOXELS_TO_REGISTER = 1500  # in a smaller patch, some movement always fits better
_FARTHEST_START = 8  # steps
_LEAST_MOVEMENT = 0.45  # steps, at the brain's typical radius
_CLEARLY_MOVED, _PLAINLY_OFF = 1e-4, 5e-4  # p-values
_LEAST_GAIN, _LARGE_GAIN = 0.03, 0.3  # in the agreement with the typical views, as a share of it


class AnatomyCheck(Check):
    """Compares two views with the cohort's: the map's detail, and that of its local noise."""

    def fields(self, row: Row) -> Arrays:
        return {"detail": row.once(views.detail), "noise_detail": row.once(views.amplitude_detail)}


def _weights(field: Field) -> np.ndarray:
    return field.known / (field.variance + _VARIANCE_FLOOR * field.variance.mean())


def _cosine(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    weighted = first * weights
    return float(weighted @ second / np.sqrt((weighted @ first) * (second**2 @ weights) + TINY))


class Detail(AnatomyCheck):
    name, key, about = "detail", "anatomy", "agreement with the cohort's fine detail"
    label = "Anatomical detail"
    low = "its fine detail agrees poorly with the cohort's"
    tail, given = Tail(0.01, skew=-0.2), AMOUNTS

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        cosines = [_cosine(f.values, f.mean, _weights(f)) for f in fields.values()]
        return {self.key: (float(np.arctanh(0.999 * np.mean(cosines))), 0)}


class Mirror(AnatomyCheck):
    name, key, about = "mirror", "asymmetry", "left-right asymmetry against the cohort's"
    label = "Left and right"
    low = "its left-right asymmetry is unlike the cohort's"
    tail, given, turn = Tail(0.005), AMOUNTS, 5

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        assert reference.grid
        mirror, cosines = reference.grid.coarse.grid.mirror, []
        for field in fields.values():
            weights = (field.known & field.known[mirror]) / (
                field.variance + field.variance[mirror]
            )
            own, usual = (each - each[mirror] for each in (field.values, field.mean))
            cosines.append(_cosine(own, usual, weights))
        return {self.key: (float(np.mean(cosines)), 0)}

    def diagnose(self, case: Case) -> Diagnosis | None:
        """A map that only lacks the asymmetry still lacks it once mirrored."""
        row, finding = case.row, case.findings[self.name]
        if (
            finding.value > _MAYBE_REVERSED * finding.usual
            or case.p_values[self.name] > NOTABLE_BELOW
        ):
            return None
        # About the midline, the mirror image fits better only if the agreement is negative.
        mirrors = row.grid.mirrors()[0 if finding.value < 0 else 1 :]
        if any(case.cured_by(row.raw[mirror], (*_OF_PLACE, self.name)) for mirror in mirrors):
            return Diagnosis("mirrored", "left and right are swapped: it fits once mirrored")
        return None


class Shift(AnatomyCheck):
    """The residual's cosine with the typical view's change under a small shift, turn or zoom."""

    name, key, about = "shift", "movement", "displacement against the typical map"
    label = "Alignment"
    high = low = "it lines up with the typical map less well than the others do"
    tail, turn = Tail(0.002, follows=False), 8

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        assert reference.grid
        grid, cosines = reference.grid.coarse.grid, np.zeros(7)
        for field in fields.values():
            weights, changes = (
                _weights(field),
                _changes(grid, grid.blur(grid.box(field.mean), _TEMPLATE_BLUR)),
            )
            weighted = field.mean * weights
            residual = field.values - field.mean * (
                weighted @ field.values / (weighted @ field.mean + TINY)
            )
            weighted = residual * weights
            cosines += (
                changes @ weighted / np.sqrt((changes**2 @ weights) * (weighted @ residual) + TINY)
            )
        return {f"{self.key}/{number}": (float(each / 2), 0) for number, each in enumerate(cosines)}

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        """A shift or a turn may be about any axis, so each takes its three parts together."""
        kinds = t[:3], t[3:6], t[6:]
        return np.array(
            [fdtrc(len(k), degrees * len(k) ** 0.5, np.mean(k**2, axis=0)) for k in kinds]
        )

    def diagnose(self, case: Case) -> Diagnosis | None:
        # Noise lowers the agreement too, and some movement then always fits a little better.
        clear = case.p_values[self.name] < _CLEARLY_MOVED
        if not (clear or any(case.leads(name, 0.6) for name in (self.name, "detail", "mirror"))):
            return None
        # A movement too large for this check's derivatives leaves no doubt in the others.
        plain = min(case.p_values["detail"], case.p_values["mirror"]) < _PLAINLY_OFF
        if not (plain or case.notable(self.name, 0.02)):
            return None
        row = case.row
        if row.grid.coarse.grid.inside.sum() < _VOXELS_TO_REGISTER:
            return None
        fields = [case.field(key, values) for key, values in self.fields(row).items()]
        movement, gain = _register(row.grid.coarse.grid, fields)
        words = _describe(row.grid, movement)
        if (
            gain > (_LEAST_GAIN if case.notable(self.name, 0.02) else _LARGE_GAIN)
            and words
            and case.cured_by(_moved(row, movement), only=_OF_PLACE)
        ):
            return Diagnosis("misregistered", f"{words}: it fits once moved back")
        return None


def _changes(grid: Grid, box: np.ndarray) -> np.ndarray:
    """The derivatives under three shifts (mm), three turns (radians) and a zoom."""
    changes, flat = np.zeros((7, grid.positions.shape[1]), np.float32), box.ravel()
    for axis, (before, after, weights) in grid.differences.items():
        changes[axis] = (flat.take(after) - flat.take(before)) * weights
    (x, y, z), (dx, dy, dz) = grid.positions, changes[:3]
    changes[3:] = y * dz - z * dy, z * dx - x * dz, x * dy - y * dx, x * dx + y * dy + z * dz
    return changes


def _matrix(movement: np.ndarray) -> np.ndarray:
    """The rotation and zoom of a movement, whose parts are in the order of ``_changes``."""
    from scipy.linalg import expm

    a, b, c = movement[3:6]
    return expm(np.array([[0, -c, b], [c, 0, -a], [-b, a, 0]]) + movement[6] * np.eye(3))


def _sample(grid: Grid, box: np.ndarray, places: np.ndarray, order: int = 1) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    voxels = places / grid.voxel_sizes[:, None] + grid.middle[:, None]
    return map_coordinates(box, voxels, order=order)


def _register(grid: Grid, fields: list[Field]) -> tuple[np.ndarray, float]:
    """The movement of the typical views that fits the row's best, and what it gains.

    Gauss-Newton, first on blurred views. The row at x then shows the typical anatomy at M x + t.
    """
    weights, movement = list(map(_weights, fields)), np.zeros(7)
    movement[:3] = _best_shift(grid, fields, weights)
    for blur in _BLURS:
        templates = [grid.blur(grid.box(field.mean), blur) for field in fields]
        owns = [field.values * field.known for field in fields]
        if blur != _TEMPLATE_BLUR:
            owns = [grid.blur(grid.box(own), blur)[grid.inside] for own in owns]
        views = list(zip(owns, templates, weights, strict=True))
        fit, step = _fit_and_step(grid, views, movement)
        for _ in range(_ITERATIONS):
            better, next_step = _fit_and_step(grid, views, movement + step)
            if better > fit:
                fit, movement, step = better, movement + step, next_step
            else:
                step = step / 3
            if _reaches(grid, step).max() < 0.05 * grid.step:
                break
    return movement, 1 - _fit_and_step(grid, views, np.zeros(7))[0] / max(fit, TINY)


def _best_shift(grid: Grid, fields: list[Field], weights: list[np.ndarray]) -> np.ndarray:
    """In whole voxels, by cross-correlation. It starts the search for a large movement."""
    from scipy import fft

    shape = [fft.next_fast_len(length + _FARTHEST_START) for length in grid.inside.shape]
    spectra = [
        fft.rfftn(grid.box(field.mean), shape) * fft.rfftn(grid.box(field.values * w), shape).conj()
        for field, w in zip(fields, weights, strict=True)
    ]
    reach = [min(_FARTHEST_START, length // 4) for length in grid.inside.shape]
    near = fft.irfftn(sum(spectra), shape)[np.ix_(*(np.arange(-each, each + 1) for each in reach))]
    return (np.array(np.unravel_index(near.argmax(), near.shape)) - reach) * grid.voxel_sizes


def _fit_and_step(grid: Grid, views: list, movement: np.ndarray) -> tuple[float, np.ndarray]:
    places = _matrix(movement) @ grid.positions + movement[:3, None]
    fit, normal, right = 0.0, TINY * np.eye(7), np.zeros(7)
    for own, template, weights in views:
        moved = _sample(grid, template, places)
        changes = _changes(grid, grid.box(moved))
        slope = max(own * weights @ moved / (moved**2 @ weights + TINY), 0)
        residual = own - slope * moved
        precision = 1 / (residual**2 @ weights + TINY)
        normal += slope**2 * precision * (changes * weights) @ changes.T
        right += slope * precision * (changes * weights) @ residual
        fit += _cosine(own, moved, weights)
    # The template's own noise steepens its derivatives, so a plain step falls short.
    return fit, 1.5 * np.linalg.solve(normal + 1e-3 * np.diag(np.diag(normal)), right)


def _reaches(grid: Grid, movement: np.ndarray) -> np.ndarray:
    """How many mm the shift, the turn and the zoom each move a typical voxel."""
    radius = np.sqrt(np.mean(np.sum(grid.positions**2, axis=0)))
    shift, turn = (np.linalg.norm(each) for each in (movement[:3], movement[3:6]))
    return np.array([shift, 0.8 * radius * turn, radius * abs(movement[6])])


def _describe(grid: Grid, movement: np.ndarray) -> str:
    """The parts that matter; "" if none does."""
    reaches, turn = _reaches(grid.coarse.grid, movement), movement[3:6]
    axis = int(np.abs(turn).argmax())
    one_axis = abs(turn[axis]) > 0.85 * np.linalg.norm(turn)
    zoom = np.exp(-movement[6])
    parts = (
        f"shifted about {reaches[0]:.{0 if reaches[0] > 1.5 else 1}f} mm",
        f"rotated about {np.degrees(np.linalg.norm(turn)):.0f}°"
        + (f" about the {grid.axis_name(axis)} axis" if one_axis else ""),
        f"about {abs(zoom - 1):.0%} too {'large' if zoom > 1 else 'small'}",
    )
    least = max(_LEAST_MOVEMENT * grid.step, 0.45 * reaches.max())
    return ", ".join(parts[n] for n in np.argsort(-reaches) if reaches[n] >= least)


def _moved(row: Row, movement: np.ndarray) -> np.ndarray:
    """The row with the movement undone."""
    grid = row.grid
    places = np.linalg.solve(_matrix(movement), grid.positions - movement[:3, None])
    shares = _sample(grid, row.known_box.astype(np.float32), places)
    # Cubic, so that it keeps its detail. The gaps are filled first, or their edges would ring.
    box, known = grid.box(np.nan_to_num(row.raw)), row.known_box.astype(np.float32)
    filled = np.where(known, box, grid.local_mean(box, known, 1.0))
    return np.where(shares > 0.5, _sample(grid, filled, places, order=3), np.nan)
