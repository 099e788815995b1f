"""One row beside the cohort, as the checks see it.

Several checks need the same derived arrays, so ``Row`` computes each of them only once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network
from ours_neuro.geometry.views import Views

# Keeps divisors and the arguments of logarithms from 0. Prepared values are about 1 in size.
TINY = 1e-12
# Every feature is given so many rows' worth of the mean variance, which steadies a small cohort.
_VARIANCE_PRIOR_ROWS = 1.0
# It also gets this share of the mean variance in a cohort of any size, so that a feature which
# hardly varies cannot give huge z-scores. The share is a judgement.
_VARIANCE_FLOOR = 0.1
# Fisher's z is infinite at ±1, so a correlation is kept this far from both.
_CORRELATION_MARGIN = 1e-7

Value = TypeVar("Value")


@dataclass(frozen=True)
class Moments:
    """Sums over the reference rows, each of shape (n_features,).

    Attributes
    ----------
    n_rows : int
        The number of reference rows.
    deviations : array
        The sum of their deviations.
    squares : array
        The sum of their squared residuals. Each row's residual was first scaled to a root mean
        square of 1, and then clipped at ``limits``.
    smooth_squares : array
        The same sum without the clipping. In a volume, the residuals were smoothed first.
    limits : array or float
        The size at which each feature's residuals were clipped.
    """

    n_rows: int
    deviations: np.ndarray
    squares: np.ndarray
    smooth_squares: np.ndarray
    limits: np.ndarray | float = np.inf


class LeftOutRow(NamedTuple):
    """A reference row whose part is taken out of the moments again."""

    deviation: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True)
class Others:
    """The reference rows with which one row is compared.

    If that row is itself a reference row, it is ``left_out``. No row is then compared with itself,
    so the cohort's rows are measured much as new rows are.
    """

    moments: Moments
    left_out: LeftOutRow | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        """Return the mean of these rows' deviations, of shape (n_features,)."""
        moments = self.moments
        if self.left_out is None:
            return moments.deviations / moments.n_rows
        return (moments.deviations - self.left_out.deviation) / (moments.n_rows - 1)

    @cached_property
    def spread(self) -> np.ndarray:
        """Return the spread of these rows' scaled residuals, of shape (n_features,)."""
        moments = self.moments
        if self.left_out is None:
            return spread_from(moments.squares, moments.n_rows)

        clipped = np.minimum(np.abs(unit_spread(self.left_out.residual)), moments.limits)
        squares = np.maximum(moments.squares - clipped**2, 0)
        return spread_from(squares, moments.n_rows - 1)


def spread_from(squares: np.ndarray, n_rows: int) -> np.ndarray:
    """Return each feature's spread, from its sum of squares over ``n_rows`` rows.

    A little of the mean variance is added to every feature, so that no spread is 0.
    """
    floor = (_VARIANCE_PRIOR_ROWS / n_rows + _VARIANCE_FLOOR) * float(squares.mean())
    if floor == 0:  # nothing varies, so any positive spread will do
        floor = 1.0
    return np.sqrt((squares + floor) / n_rows)


class Memoized:
    """A base class for objects that remember what other modules derive from them."""

    @cached_property
    def _derived(self) -> dict[Callable, Any]:
        return {}

    def once(self, derive: Callable[[Self], Value]) -> Value:
        """Return ``derive(self)``, which is computed only the first time that it is asked for."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        return self._derived[derive]


@dataclass(frozen=True)
class Reference(Memoized):
    """What the cohort is like. All rows share one reference.

    Attributes
    ----------
    centre : array of shape (n_features,)
        Each feature's median, in prepared units.
    coverage : array of shape (n_features,)
        The share of the cohort that has data at each feature.
    moments : Moments
        The sums over the reference rows.
    scale : array of shape (n_features,)
        One prepared unit of each feature, in the units of the data.
    grid, network : Grid or None, Network or None
        The geometry of a volume and of a connectome.
    """

    centre: np.ndarray
    coverage: np.ndarray
    moments: Moments
    scale: np.ndarray
    grid: Grid | None
    network: Network | None = None


@dataclass(frozen=True)
class Row(Memoized):
    """One observation in each of the forms that the checks measure.

    The arrays have the shape (n_features,), except for the boxes, which only a volume has.

    Attributes
    ----------
    raw : array
        The values before they were prepared, with NaN where they are missing.
    deviation : array
        The difference from the cohort's centre in prepared units, without the effects of the
        covariates and the subgroup. It is 0 where values are missing.
    residual : array
        The deviation less its held-out prediction. It is 0 where values are missing.
    missing : array
        True where the row has no data.
    gain : float
        The factor by which the row was divided. It is 1 unless the cohort's units are mixed.
    inflation : float
        The factor that turns ``deviation`` into the difference from a regression on the covariates
        in which this row had no part.
    covariate_effects : array or float
        The effects of the covariates that the user named, in prepared units; 0.0 without any.
    reference : Reference
        What the whole cohort is like.
    others : Others
        The reference rows other than this one.
    """

    raw: np.ndarray
    deviation: np.ndarray
    residual: np.ndarray
    missing: np.ndarray
    gain: float
    inflation: float
    covariate_effects: np.ndarray | float
    reference: Reference
    others: Others

    @property
    def grid(self) -> Grid:
        """Return the voxel grid. Only the checks of volumes may ask for it."""
        assert self.reference.grid
        return self.reference.grid

    @cached_property
    def values(self) -> np.ndarray:
        """Return the row in prepared units, free of the covariates' and the subgroup's effects.

        A missing value is filled with the cohort's centre.
        """
        return self.reference.centre + self.deviation

    @cached_property
    def typical(self) -> np.ndarray:
        """Return the mean of the other reference rows' ``values``."""
        return self.reference.centre + self.others.mean

    @property
    def spread(self) -> np.ndarray:
        """Return how large the other rows' residuals are at each feature. It is about 1."""
        return self.others.spread

    @cached_property
    def z(self) -> np.ndarray:
        """Return the residual, scaled so that quiet and noisy features count alike."""
        return self.residual / self.spread

    @cached_property
    def z_box(self) -> np.ndarray:
        """Return ``z`` as a box, scaled to a root mean square of 1 in the mask."""
        return self.grid.box(unit_spread(self.z))

    @property
    def missing_share(self) -> float:
        """Return the share of the features at which the row has no data."""
        return int(np.count_nonzero(self.missing)) / len(self.missing)

    @cached_property
    def known_box(self) -> np.ndarray:
        """Return a box that is True where the row has data."""
        if self.missing.any():
            return self.grid.box(~self.missing)
        return self.grid.inside

    @property
    def known_box_if_incomplete(self) -> np.ndarray | None:
        """Return ``known_box``, or None if no value is missing, which lets filters skip work."""
        return self.known_box if self.missing.any() else None

    @cached_property
    def known_weights(self) -> np.ndarray:
        """Return a float32 box that is 1 where the row has data, and 0 elsewhere."""
        if self.missing.any():
            return self.known_box.astype(np.float32)
        return self.grid.ones

    def drop_missing(self, values: np.ndarray) -> np.ndarray:
        """Return the entries of ``values`` at the features where the row has data."""
        return values[~self.missing] if self.missing.any() else values

    def zero_missing(self, values: np.ndarray) -> np.ndarray:
        """Set ``values`` to 0 in place where the row has no data, and return them."""
        if self.missing.any():
            values[self.missing] = 0
        return values

    @cached_property
    def with_effects(self) -> np.ndarray:
        """Return the row in prepared units, with the covariates' and the subgroup's effects.

        It is 0 where values are missing.
        """
        return self.zero_missing(self.raw / (self.reference.scale * self.gain))

    @cached_property
    def expected(self) -> np.ndarray:
        """Return what ``with_effects`` would be for a typical row of these covariates and subgroup.

        It is 0 where values are missing.
        """
        return self.zero_missing(self.with_effects - self.inflation * (self.values - self.typical))

    @cached_property
    def views(self) -> Views:
        """Return the coarse views of the row's anatomy.

        The subgroup's effects are left in, because no subgroup excuses misplaced anatomy.
        """
        return self.views_of(self.with_effects - self.covariate_effects)

    def views_of(self, values: np.ndarray) -> Views:
        """Return the coarse views of any map in prepared units, as if it lacked what this row does.

        Any scaling of single features is undone first, since it would distort the anatomy.
        """
        values = self.zero_missing(values * self.reference.once(_relative_scale))
        known = self.known_weights if self.missing.any() else None
        return Views(self.grid, values, known)


def _relative_scale(reference: Reference) -> np.ndarray:
    return reference.scale / np.median(reference.scale)


def unit_spread(values: np.ndarray) -> np.ndarray:
    """Return a copy of the values with a root mean square of 1, unless they are all 0."""
    return values / nonzero_rms(values)


def nonzero_rms(values: np.ndarray) -> float:
    """Return the root mean square as a divisor, which is 1 if the values are all 0."""
    size = rms(values)
    return 1.0 if size == 0 else size


def rms(values: np.ndarray) -> float:
    """Return the root mean square of a vector."""
    with np.errstate(over="ignore"):
        total = float(values @ values)
    if total == np.inf:  # a wild map overflows float32
        total = float(np.einsum("i,i->", values, values, dtype=np.float64))
    return (total / len(values)) ** 0.5


def safe_log(value: float) -> float:
    """Return the logarithm, which stays finite at 0."""
    return float(np.log(max(value, TINY)))


def correlation_z(first: np.ndarray, second: np.ndarray) -> float:
    """Return Fisher's z of the correlation between two vectors, or 0 for under three values."""
    if len(first) < 3:
        return 0.0

    first = unit_spread(first - first.mean())
    second = unit_spread(second - second.mean())
    r = float(first @ second) / len(first)
    return float(np.arctanh(np.clip(r, -1 + _CORRELATION_MARGIN, 1 - _CORRELATION_MARGIN)))
