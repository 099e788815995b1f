"""One row beside the cohort, as the checks see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network
from ours_neuro.geometry.views import Views

TINY = 1e-12
_VARIANCE_PRIOR = 1.0  # rows' worth of the mean variance that every voxel is given
_VARIANCE_FLOOR = 0.1

Value = TypeVar("Value")


@dataclass(frozen=True)
class Moments:
    """Sums over reference rows."""

    count: int
    deviations: np.ndarray  # of the prepared rows
    squares: np.ndarray  # of their residuals, each scaled to unit spread
    smooth_squares: np.ndarray  # of those residuals, smoothed where there is a grid
    limits: np.ndarray | float = np.inf  # at which the residuals were clipped for ``squares``


@dataclass(frozen=True)
class Others:
    """The reference rows, less the row that is compared with them if it is one of them.

    So the cohort's rows and new ones are measured alike.
    """

    moments: Moments
    left_out: tuple[np.ndarray, np.ndarray] | None = None  # that row's deviation and residual

    @cached_property
    def mean(self) -> np.ndarray:
        """Of their deviations."""
        if not self.left_out:
            return self.moments.deviations / self.moments.count
        return (self.moments.deviations - self.left_out[0]) / (self.moments.count - 1)

    @cached_property
    def spread(self) -> np.ndarray:
        """Of their residuals."""
        moments = self.moments
        if not self.left_out:
            return spread_from(moments.squares, moments.count)
        own = np.minimum(np.abs(unit_spread(self.left_out[1])), moments.limits)
        return spread_from(np.maximum(moments.squares - own**2, 0), moments.count - 1)


def spread_from(squares: np.ndarray, count: int) -> np.ndarray:
    """Each feature's spread, kept from zero by a little of the mean variance."""
    floor = (_VARIANCE_PRIOR / count + _VARIANCE_FLOOR) * float(squares.mean())
    return np.sqrt((squares + (floor or 1.0)) / count)


class Memoized:
    @cached_property
    def _derived(self) -> dict[Callable, Any]:
        return {}

    def once(self, derive: Callable[[Self], Value]) -> Value:
        """``derive(self)``, computed once however many checks or rows ask."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        return self._derived[derive]


@dataclass(frozen=True)
class Reference(Memoized):
    """What the cohort is like, in prepared units."""

    centre: np.ndarray
    coverage: np.ndarray
    moments: Moments
    scale: np.ndarray  # of each feature: one prepared unit
    grid: Grid | None
    network: Network | None = None


@dataclass(frozen=True)
class Row(Memoized):
    """``values`` and ``typical`` are free of the covariates' and the subgroup's effects."""

    raw: np.ndarray  # as read; NaN in gaps
    deviation: np.ndarray  # from the centre, in prepared units; 0 in gaps
    residual: np.ndarray  # from the held-out prediction; 0 in gaps
    gaps: np.ndarray
    gain: float  # by which the row was divided, in a cohort of mixed units
    inflation: float  # turns the deviation into one from effects fitted without this row
    covariate_effects: np.ndarray | float  # the effects of the covariates that the user named
    reference: Reference
    others: Others

    @property
    def grid(self) -> Grid:
        assert self.reference.grid
        return self.reference.grid

    @cached_property
    def values(self) -> np.ndarray:
        return self.reference.centre + self.deviation

    @cached_property
    def typical(self) -> np.ndarray:
        return self.reference.centre + self.others.mean

    @property
    def spread(self) -> np.ndarray:
        return self.others.spread

    @cached_property
    def z(self) -> np.ndarray:
        return self.residual / self.spread

    @cached_property
    def z_box(self) -> np.ndarray:
        return self.grid.box(unit_spread(self.z))

    @property
    def missing(self) -> float:
        """The share of its features that are gaps."""
        return int(np.count_nonzero(self.gaps)) / len(self.gaps)

    @cached_property
    def known_box(self) -> np.ndarray:
        return self.grid.box(~self.gaps) if self.gaps.any() else self.grid.inside

    @property
    def known_if_gaps(self) -> np.ndarray | None:
        return self.known_box if self.gaps.any() else None

    @cached_property
    def known_shares(self) -> np.ndarray:
        """The same box as numbers."""
        return self.known_box.astype(np.float32) if self.gaps.any() else self.grid.ones

    def known(self, values: np.ndarray) -> np.ndarray:
        """Those of the features at which the row has data."""
        return values[~self.gaps] if self.gaps.any() else values

    def without_gaps(self, values: np.ndarray) -> np.ndarray:
        """Puts 0 into these values where the row has no data."""
        if self.gaps.any():
            values[self.gaps] = 0
        return values

    @cached_property
    def with_effects(self) -> np.ndarray:
        """The row with its covariates' and its subgroup's effects; 0 in gaps."""
        return self.without_gaps(self.raw / (self.reference.scale * self.gain))

    @cached_property
    def views(self) -> Views:
        """With its subgroup's effects left in: no subgroup excuses misplaced anatomy."""
        return self.views_of(self.with_effects - self.covariate_effects)

    def views_of(self, values: np.ndarray) -> Views:
        """Of a prepared map, with this row's gaps."""
        values = self.without_gaps(values * self.reference.once(_relative_scale))
        return Views(self.grid, values, self.known_shares if self.gaps.any() else None)

    @cached_property
    def expected(self) -> np.ndarray:
        """The typical map with those effects; 0 in gaps."""
        return self.without_gaps(self.with_effects - self.inflation * (self.values - self.typical))


def _relative_scale(reference: Reference) -> np.ndarray:
    return reference.scale / np.median(reference.scale)


def unit_spread(values: np.ndarray) -> np.ndarray:
    return values / (rms(values) or 1.0)


def rms(values: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        total = float(values @ values)
    if total == np.inf:  # a wild map overflows float32
        total = float(np.einsum("i,i->", values, values, dtype=np.float64))
    return (total / len(values)) ** 0.5


def safe_log(value: float) -> float:
    return float(np.log(max(value, TINY)))


def correlation_z(first: np.ndarray, second: np.ndarray) -> float:
    """Fisher's z of the correlation."""
    if len(first) < 3:
        return 0.0
    first, second = unit_spread(first - first.mean()), unit_spread(second - second.mean())
    return float(np.arctanh(np.clip(float(first @ second) / len(first), -1 + 1e-7, 1 - 1e-7)))
