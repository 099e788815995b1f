"""The kinds of data. Each carries its checks, its scaling and its way of naming a place."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ours_neuro.causes import lists
from ours_neuro.causes.lists import Causes
from ours_neuro.checks import (
    anatomy,
    cells,
    distance,
    focal,
    frames,
    integrity,
    levels,
    network,
    people,
    quality,
    texture,
    values,
)
from ours_neuro.checks import retired as earlier
from ours_neuro.checks.base import Arrays, Check
from ours_neuro.engine.columns import column_medians
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network
from ours_neuro.inputs.formats import FORMATS, OF_CONNECTOMES, Formats
from ours_neuro.inputs.formats.base import OfParcels
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.tables.rows import Table as NamedColumns
from ours_neuro.model.consistency import require_consistent
from ours_neuro.options import TableOptions
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study, design_matrix, design_terms
from ours_neuro.preparation.preprocessing import ColumnScaling, Scaling

_ONE_MEASURE_WITHIN = 10  # times

Checks = tuple[Check, ...]
OF_PEOPLE: Checks = (people.Identity(), people.Change())


@dataclass(frozen=True)
class Kind:
    name: ClassVar[str]  # frozen in the model file
    checks: ClassVar[Checks]  # in the order of their columns
    retired: ClassVar[Checks] = ()  # only for the models that an earlier release fitted
    merged: ClassVar[tuple[str, ...]] = ()  # earlier checks whose columns stay; see ``ALIASES``
    causes: ClassVar[Causes] = ()
    scaling: ClassVar[Scaling] = Scaling()
    dense: ClassVar[bool] = False  # a map with a value everywhere; subgroups are looked for
    suspect_below: ClassVar[float] = 0  # a p-value at which a row always leaves the training halves
    formats: ClassVar[Formats] = FORMATS  # of its files, unless it is a table
    in_time: ClassVar[bool] = False  # whether the rows follow each other
    method_note: ClassVar[str] = ""  # for the methods paragraph
    flood_advice: ClassVar[str] = (
        "this is probably not one cohort. Check that all show the same quantity, in the same "
        "units and from the same pipeline. Analyse unlike sets apart, or give --covariates with "
        "--adjust for what divides them, such as the site."
    )

    layout: Layout | Columns

    def __post_init__(self) -> None:
        require_consistent(self.checks, self.causes)

    @cached_property
    def grid(self) -> Grid | None:
        layout = self.layout
        if isinstance(layout, Layout) and isinstance(layout.space, VolumeSpace):
            return Grid(layout.space.volume(layout.mask), layout.space.affine_in_mm)
        return None

    @cached_property
    def network(self) -> Network | None:
        layout = self.layout
        if isinstance(layout, Layout) and isinstance(layout.space, EdgeSpace):
            return Network(layout.space.parcels, layout.space.ends[:, layout.mask])
        return None

    def people(self, groups: np.ndarray | None) -> np.ndarray | None:
        """Blocks of time are split together, but each frame still tells of a trace's spread."""
        return None if self.in_time else groups

    def n_graded(self, n_features: int) -> int:
        """How many features are no levels."""
        return int(self.layout.graded.sum()) if isinstance(self.layout, Columns) else n_features

    @property
    def every_check(self) -> Checks:
        """Also those that only earlier models have, and those of people with several scans."""
        return *self.checks, *self.retired, *OF_PEOPLE

    def smooth(self, values: np.ndarray) -> np.ndarray:
        return self.grid.smooth(values) if self.grid else values

    def smooth_squares(self, values: np.ndarray) -> np.ndarray:
        """One row's part of the moments' ``smooth_squares``."""
        return (
            self.grid.between_points(self.grid.smooth_squares(values)) if self.grid else values**2
        )

    def od_z(self, deviation: np.ndarray, residual: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The OD map as z-scores. ``spread`` is the usual spread of the smoothed residual."""
        return self.smooth(residual) / spread

    def traces(self, statistics: Arrays) -> Arrays:
        """The statistics that get a column of their own."""
        return {}


class SparseMaps(Kind):
    """Binary or mostly zero. Every lesion is focal and has a texture of its own."""

    name, causes = "sparse", lists.OF_SPARSE_MAPS
    checks = (
        integrity.Blank(),
        integrity.Coverage(),
        integrity.ExactDuplicate(),
        distance.OrthogonalDistance(),
        distance.LongTailedMahalanobisDistance(),
        distance.Correlation(),
    )


_ANY_DENSE_MAP = (
    integrity.Blank(),
    integrity.Coverage(),
    integrity.Duplicate(),
    distance.OrthogonalDistance(),
    distance.MahalanobisDistance(),
    distance.Batch(),
    distance.Correlation(),
    values.Size(),
    values.Ties(),
)


class Surfaces(Kind):
    """Dense maps without a grid: on a surface, in an array, or in a few voxels."""

    name, dense, causes = "surface", True, lists.OF_SURFACES
    merged = "spread", "histogram", "grain", "noise"
    retired = (earlier.ResidualDuplicate(),)
    checks = (
        *_ANY_DENSE_MAP,
        focal.Focal(),
        texture.SurfaceRoughness(),
    )


class Volumes(Kind):
    name, dense, causes = "volume", True, lists.OF_VOLUMES
    retired, merged = (*Surfaces.retired, earlier.SpectrumAsStored()), Surfaces.merged
    checks = (
        *_ANY_DENSE_MAP,
        focal.SmoothedFocal(),
        texture.Roughness(),
        focal.Slice(),
        anatomy.Mirror(),
        anatomy.Agreement(),
        anatomy.Shift(),
        focal.Patch(),
        focal.Unevenness(),
        texture.Spikes(),
        texture.Spectrum(),
        texture.Ghost(),
    )


class Parcels(Kind):
    """One value for each region, in shared units."""

    name, dense, causes = "parcels", True, lists.OF_SURFACES
    merged = "spread", "histogram"
    checks = (*_ANY_DENSE_MAP, focal.Focal())


class Connectomes(Kind):
    name, dense, formats = "connectome", True, OF_CONNECTOMES
    causes = lists.OF_CONNECTOMES
    checks = (
        integrity.Blank(),
        network.DeadParcels(),
        integrity.Duplicate(),
        distance.OrthogonalDistance(),
        distance.MahalanobisDistance(),
        distance.Batch(),
        network.MatrixCorrelation(),
        network.EdgeShift(),
        values.Size(),
        network.OddParcel(),
        network.RunLength(),
    )
    method_note = "The values were the edges between parcels; correlations were made Fisher's z."


class CountedConnectomes(Connectomes):
    """Of streamlines, say."""

    name, causes = "counts", lists.OF_COUNTS
    method_note = "The values were the cube roots of the weights of the edges between parcels."


class TableRows(Kind):
    name, suspect_below, causes = "table", 0.01, lists.OF_TABLES
    scaling = ColumnScaling()

    layout: Columns

    @cached_property
    def checks(self) -> Checks:  # type: ignore[override]  # they depend on the columns
        columns = self.layout
        distances: Checks = cells.RowResidual(columns.graded), cells.RowDistance()
        if not columns.graded.all():
            distances = cells.NumbersResidual(columns.graded), cells.NumbersDistance(columns.graded)
        checks: Checks = (
            cells.MissingCells(columns.owners),
            cells.DuplicateRow(np.flatnonzero(columns.continuous)),
            *distances,
            cells.OddCell(columns.of_numbers, columns.graded),
        )
        if columns.counts:
            checks += levels.Level(columns.counts), levels.Combination(columns.counts)
        if columns.quality:
            checks += (quality.Quality(columns.quality, columns.untransform),)
        return checks

    @cached_property
    def retired(self) -> Checks:  # type: ignore[override]
        if self.layout.graded.all():
            return (earlier.ClippedDuplicateRow(),)
        return (
            earlier.ClippedDuplicateRow(),
            cells.RowResidual(self.layout.graded),
            cells.RowDistance(),
        )

    def od_z(self, deviation: np.ndarray, residual: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """A cell is odd for its column, or for the rest of its row: whichever is more."""
        given_others = residual / np.hypot(spread, cells.SLACK)
        return np.where(np.abs(deviation) > np.abs(given_others), deviation, given_others)


class Frames(Kind):
    name, in_time, causes = "frames", True, lists.OF_FRAMES
    checks = (integrity.Blank(), frames.FrameResidual(), frames.Dvars(), frames.Leverage())
    flood_advice = "the run is not steady as a whole. Look at its traces before you use it."
    method_note = (
        "The frames were detrended and split in blocks of time. DVARS and PCA leverage "
        "(Mejia and others, 2017) were computed beside the predicted distances."
    )

    def traces(self, statistics: Arrays) -> Arrays:
        return {key: np.exp(statistics[key]) for key in ("dvars", "leverage")}


KINDS = {
    kind.name: kind
    for kind in (
        Volumes,
        Surfaces,
        SparseMaps,
        Parcels,
        Connectomes,
        CountedConnectomes,
        TableRows,
        Frames,
    )
}


def kind_of_maps(layout: Layout) -> Kind:
    if isinstance(layout.space, EdgeSpace):
        return (CountedConnectomes if layout.space.form == "counts" else Connectomes)(layout)
    if layout.zero_is_data:
        return SparseMaps(layout)
    if isinstance(layout.space, OfParcels):
        return Parcels(layout)
    volumes = Volumes(layout)
    return volumes if volumes.grid and volumes.grid.axes else Surfaces(layout)


def kind_of_table(
    table: NamedColumns, options: TableOptions, skewed: bool, study: Study | None = None
) -> Kind:
    """With ``skewed``, columns that have a long tail get a transform."""
    if replace(options, observation=None, combine=None) == TableOptions() and _holds_vertices(
        table
    ):
        return Surfaces(Columns(table.columns))
    covariates = study.covariates if study else {}
    design = design_matrix(design_terms(covariates)[0], covariates, len(table.values))
    return TableRows(
        Columns.learn(table.columns, table.values, table.categories, options, skewed, design)
    )


def _holds_vertices(table: NamedColumns) -> bool:
    """A matrix of one measure: its columns have no names but R's V1, V2, and share their size."""
    count = max(len(table.columns), integrity.MIN_FEATURES)
    if table.categories or table.columns != [f"V{n + 1}" for n in range(count)]:
        return False
    small, large = np.quantile(column_medians(np.abs(table.values)), [0.05, 0.95])
    return bool(large < _ONE_MEASURE_WITHIN * small)
