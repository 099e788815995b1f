"""One scan beside what was expected of it, as the descriptions and the causes see it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ours_neuro.checks.base import CheckResult, FeatureMap
from ours_neuro.checks.row import TINY, Memoized
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.preparation.columns import Columns

# The mean absolute value of a standard normal variable.
MEAN_SIZE_OF_NOISE = float(np.sqrt(2 / np.pi))

# A map is signed if more than this share of its values lie clearly below 0: by more than the same
# share of its mean size. Interpolation leaves fewer and smaller ones in an anatomical map.
_NEGATIVE_SHARE = 0.05


@dataclass(frozen=True)
class Scan(Memoized):
    """A suspect row, an ordinary one, or the centre of a subgroup.

    The arrays have the shape (n_features,), and are in the units in which the row was read.

    Attributes
    ----------
    values : array
        The row, with NaN where it has no data.
    expected : array
        The mean of the other rows, or a table's median, with the effects of this row's covariates
        and site.
    spread : array
        The robust SD between people. It is above 0.
    residual : array
        The row less its held-out prediction, and 0 where it has no data.
    layout : Layout or Columns
        Which voxels, vertices, edges or columns the features are.
    on_grid, on_network : Grid or None, Network or None
        The geometry of a volume and of a connectome.
    checks : mapping
        What each check saw, by its name.
    leading : sequence of str
        The names of the one or two checks that best show why the row is flagged.
    feature_maps : callable
        Takes a check's name, and returns its feature maps beside the cohort's. There are none if
        the model lacks that check.
    ordinary : mapping
        The figures that the causes' fits give for an ordinary scan of the cohort, by name. A model
        of an earlier release lacks them.
    other : callable
        Takes a row's number and returns that row, or None if it belongs to a saved cohort.
    leverages : array or float
        Each feature's weight in its own prediction.
    """

    values: np.ndarray
    expected: np.ndarray
    spread: np.ndarray
    residual: np.ndarray
    layout: Layout | Columns
    on_grid: Grid | None = None
    on_network: Network | None = None
    checks: Mapping[str, CheckResult] = field(default_factory=dict)
    leading: Sequence[str] = ()
    feature_maps: Callable[[str], Mapping[str, FeatureMap]] = lambda name: {}
    ordinary: Mapping[str, float] = field(default_factory=dict)
    other: Callable[[int], "Scan | None"] = lambda row: None
    leverages: np.ndarray | float = 0.0

    @property
    def grid(self) -> Grid:
        """Return the voxel grid. Only what is written for volumes may ask for it."""
        assert self.on_grid
        return self.on_grid

    @property
    def network(self) -> Network:
        """Return the parcels and edges. Only what is written for connectomes may ask for them."""
        assert self.on_network
        return self.on_network

    @property
    def columns(self) -> Columns:
        """Return the table's columns. Only what is written for tables may ask for them."""
        assert isinstance(self.layout, Columns)
        return self.layout

    @cached_property
    def known(self) -> np.ndarray:
        """Return True for each feature at which the row has data."""
        return ~np.isnan(self.values)

    @cached_property
    def deviation(self) -> np.ndarray:
        """Return the values less the expected ones, and 0 where the row has no data."""
        return np.where(self.known, self.values - self.expected, 0)

    @cached_property
    def z(self) -> np.ndarray:
        """Return the deviation in SDs between people."""
        return self.deviation / self.spread

    @cached_property
    def visible_z(self) -> np.ndarray:
        """Return the deviation over a spread that is nowhere below the map's mean spread.

        Where people hardly differ, as in the air, a difference that nobody can see has a huge z.
        """
        return self.deviation / np.maximum(self.spread, self.spread.mean())

    @cached_property
    def sizes(self) -> np.ndarray:
        """Return the absolute values, and 0 where the row has no data."""
        return np.where(self.known, np.abs(self.values), 0)

    @cached_property
    def cohort_sizes(self) -> np.ndarray:
        """Return about the cohort's mean absolute value, and 0 where the row has no data."""
        return np.hypot(self.expected, MEAN_SIZE_OF_NOISE * self.spread) * self.known

    @cached_property
    def gain(self) -> float:
        """Return the row's median size over the usual one. No local fault changes that much."""
        usual = max(float(np.median(self.cohort_sizes[self.known])), TINY)
        return float(np.median(self.sizes[self.known])) / usual

    @cached_property
    def usual_sizes(self) -> np.ndarray:
        """Return about what ``sizes`` would be if the row were sound, at the row's own gain."""
        return self.cohort_sizes * self.gain if self.gain > 0 else self.cohort_sizes

    @cached_property
    def is_signed(self) -> bool:
        """Return whether the values lie on both sides of 0, as those of a contrast map do."""
        values = self.values[self.known]
        is_negative = values < -_NEGATIVE_SHARE * np.abs(values).mean()
        return bool(is_negative.mean() > _NEGATIVE_SHARE)

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Return values ``(n_features,)`` at the *points*, on which regions are found.

        The points of a volume are the voxels of its coarse grid. Otherwise they are the features.
        """
        if not self.on_grid:
            return values
        coarse = self.grid.coarse
        box = self.grid.box(values.astype(np.float32, copy=False))
        return coarse.pool(box, known=None).box[coarse.grid.inside]

    def blur(self, points: np.ndarray, width: float) -> np.ndarray:
        """Return a volume's points blurred by a sigma of ``width`` steps. Others stay as is."""
        if not self.on_grid:
            return points
        coarse = self.grid.coarse.grid
        return coarse.blur(coarse.box(points.astype(np.float32, copy=False)), width)[coarse.inside]
