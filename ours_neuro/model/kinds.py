"""The kinds of data, such as volumes, connectomes or the rows of a table.

Everything that depends on the sort of data is gathered in one ``Kind``: which checks run, how a
row is described, which causes are tried, and how the features are scaled. It is chosen once, when
the data are loaded, by ``kind_of_maps`` or ``kind_of_table``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ours_neuro.causes import lists
from ours_neuro.causes.lists import Causes
from ours_neuro.checks import (
    anatomy,
    broad,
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
from ours_neuro.checks import retired as retired_checks
from ours_neuro.checks.base import Arrays, Check
from ours_neuro.descriptions.base import Description
from ours_neuro.descriptions.connectomes import describe_connectome
from ours_neuro.descriptions.lesions import describe_sparse_map
from ours_neuro.descriptions.maps import describe_map
from ours_neuro.descriptions.scan import Scan
from ours_neuro.descriptions.tables import describe_row
from ours_neuro.engine.columns import column_medians
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS, Formats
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

# A table's columns may all be one measure if the large ones are less than this many times the
# size of the small ones. The value is a judgement.
_MAX_COLUMN_SIZE_RATIO = 10

Checks = tuple[Check, ...]

# The checks that any kind gets where people have several scans. The `identity` package measures
# them, since they need the scans side by side.
PEOPLE_CHECKS: Checks = (people.Identity(), people.Change())


@dataclass(frozen=True)
class Kind:
    """A sort of data. Each subclass sets the class attributes, and an instance adds the layout.

    Attributes
    ----------
    name : str
        Identifies the kind in model files, so it must never change.
    checks : tuple of Check
        The checks that a fit runs, in the order of their columns in the outputs.
    retired : tuple of Check
        The checks that are kept only to apply the models of earlier releases.
    merged : tuple of str
        The names of former checks whose columns remain as aliases; see ``ALIASES``.
    causes : tuple of Cause
        The causes that are tried on a suspect row.
    scaling : Scaling
        How the features' spreads are measured.
    dense : bool
        Whether a row is a map with a value nearly everywhere. Only then are subgroups looked for.
    suspect_below : float
        A p-value at or below which a row leaves the support, even if the false discovery rate
        would let it stay.
    formats : Formats
        The formats in which such data are read, unless they are a table.
    in_time : bool
        Whether the rows are the frames of a run, in order.
    flood_advice : str
        The end of the warning that is given when very many rows are flagged.
    layout : Layout or Columns
        Which voxels, vertices, edges or columns the features are.
    """

    name: ClassVar[str]
    checks: ClassVar[Checks]
    retired: ClassVar[Checks] = ()
    merged: ClassVar[tuple[str, ...]] = ()
    causes: ClassVar[Causes] = ()
    scaling: ClassVar[Scaling] = Scaling()
    dense: ClassVar[bool] = False
    suspect_below: ClassVar[float] = 0
    formats: ClassVar[Formats] = FORMATS
    in_time: ClassVar[bool] = False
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
        """Return the voxel grid, or None if the features are not the voxels of a volume."""
        layout = self.layout
        if isinstance(layout, Layout) and isinstance(layout.space, VolumeSpace):
            return Grid(layout.space.volume(layout.mask), layout.space.affine_in_mm)
        return None

    @cached_property
    def network(self) -> Network | None:
        """Return the parcels and their edges, or None if the features are not a connectome's."""
        layout = self.layout
        if isinstance(layout, Layout) and isinstance(layout.space, EdgeSpace):
            return Network(layout.space.parcels, layout.space.ends[:, layout.mask])
        return None

    def independent_units(self, groups: np.ndarray | None) -> np.ndarray | None:
        """Return the groups that the nulls count as one person each, or None if every row counts.

        In a run the groups are blocks of time. They stay together in a split, but each frame
        still tells something about a statistic's spread.
        """
        return None if self.in_time else groups

    def n_graded(self, n_features: int) -> int:
        """Return the number of features, without a table's indicators and yes-or-no columns."""
        if isinstance(self.layout, Columns):
            return int(self.layout.graded.sum())
        return n_features

    @property
    def every_check(self) -> Checks:
        """Return every check that a model may hold: the current, the retired and the people's."""
        return (*self.checks, *self.retired, *PEOPLE_CHECKS)

    def describe(self, scan: Scan) -> Description:
        """Return what was measured in a flagged row, in the words of this kind."""
        return describe_map(scan)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """Return a map lightly smoothed if it lies on a grid, and otherwise as it is."""
        return self.grid.smooth(values) if self.grid else values

    def smooth_squares(self, values: np.ndarray) -> np.ndarray:
        """Return what one row's residual adds to ``Moments.smooth_squares``."""
        if self.grid:
            return self.grid.from_lattice(self.grid.smooth_squares(values))
        return values**2

    def od_z(self, deviation: np.ndarray, residual: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return a row's OD map as z-scores.

        All three arguments are ``(n_features,)``, in prepared units. ``spread`` is the usual spread
        of the smoothed residual.
        """
        return self.smooth(residual) / spread

    def traces(self, statistics: Arrays) -> Arrays:
        """Return the statistics that are written and plotted as they are, beside the p-values."""
        return {}


class SparseMaps(Kind):
    """Maps that are binary or mostly zero, such as lesion masks.

    Every lesion is focal and has a texture of its own, so neither is checked.
    """

    name = "sparse"
    causes = lists.OF_SPARSE_MAPS
    retired = (retired_checks.AbsoluteExactDuplicate(),)
    checks = (
        integrity.Blank(),
        integrity.Coverage(),
        integrity.ExactDuplicate(),
        distance.OrthogonalDistance(),
        distance.LongTailedMahalanobisDistance(),
        distance.Correlation(),
    )

    def describe(self, scan: Scan) -> Description:
        return describe_sparse_map(scan)


# The checks of dense maps that need no geometry.
_DENSE_MAP_CHECKS = (
    integrity.Blank(),
    integrity.MapCoverage(),
    integrity.Duplicate(),
    distance.OrthogonalDistance(),
    distance.MahalanobisDistance(),
    distance.Batch(),
    distance.Correlation(),
    values.Size(),
    values.Ties(),
)


class Surfaces(Kind):
    """Dense maps without a usable grid: on a surface, in an array, or in only a few voxels."""

    name = "surface"
    dense = True
    causes = lists.OF_SURFACES
    merged = ("spread", "histogram", "grain", "noise")
    retired = (
        retired_checks.ResidualDuplicate(),
        retired_checks.AbsoluteDuplicate(),
        integrity.Coverage(),
    )
    checks = (
        *_DENSE_MAP_CHECKS,
        focal.Focal(),
        texture.SurfaceRoughness(),
    )


class Volumes(Kind):
    """Dense maps on a voxel grid, whose anatomy and texture can be checked too."""

    name = "volume"
    dense = True
    causes = lists.OF_VOLUMES
    merged = Surfaces.merged
    retired = (*Surfaces.retired, retired_checks.SpectrumAsStored())
    checks = (
        *_DENSE_MAP_CHECKS,
        focal.SmoothedFocal(),
        texture.Roughness(),
        focal.Slice(),
        anatomy.Mirror(),
        anatomy.Agreement(),
        anatomy.Shift(),
        focal.Patch(),
        focal.Unevenness(),
        focal.Region(),
        texture.Spikes(),
        texture.Spectrum(),
        texture.Ghost(),
        broad.Gradient(),
        broad.AmplitudeProfile(),
    )


class Parcels(Kind):
    """Maps with one value for each region, all in the same units."""

    name = "parcels"
    dense = True
    causes = lists.OF_SURFACES
    merged = ("spread", "histogram")
    retired = (retired_checks.AbsoluteDuplicate(), integrity.Coverage())
    checks = (*_DENSE_MAP_CHECKS, focal.Focal())


class Connectomes(Kind):
    """Matrices of connectivity, whose features are the edges between parcels."""

    name = "connectome"
    dense = True
    formats = CONNECTOME_FORMATS
    causes = lists.OF_CONNECTOMES
    retired = (retired_checks.AbsoluteDuplicate(),)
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

    def describe(self, scan: Scan) -> Description:
        return describe_connectome(scan)


class CountedConnectomes(Connectomes):
    """Connectomes whose edges are counts, such as numbers of streamlines."""

    name = "counts"
    causes = lists.OF_COUNTS


class TableRows(Kind):
    """The rows of a table, whose columns each have their own units and may be categorical."""

    name = "table"
    suspect_below = 0.01
    causes = lists.OF_TABLES
    scaling = ColumnScaling()

    layout: Columns

    @cached_property
    def checks(self) -> Checks:  # type: ignore[override]
        """Return the checks that suit this table's columns."""
        columns = self.layout
        # In a quality table the excellent scans are unusual too, so unusual does not mean bad.
        in_severity = not columns.is_quality_table
        checks: list[Check] = [
            cells.MissingCells(columns.column_of_feature),
            cells.DuplicateRow(np.flatnonzero(columns.continuous)),
        ]
        if columns.graded.all():
            checks += [cells.RowResidual(columns.graded, in_severity), cells.RowDistance()]
        else:
            # A level sets its rows apart however common it is, so the distances leave levels out.
            checks += [
                cells.NumbersResidual(columns.graded, in_severity),
                cells.NumbersDistance(columns.graded),
            ]
        checks.append(cells.OddCell(columns.is_numeric, columns.graded, in_severity))

        if columns.counts:
            checks += [levels.Level(columns.counts), levels.Combination(columns.counts)]
        if columns.quality:
            checks.append(quality.Quality(columns.quality, columns.untransform))
        return tuple(checks)

    @cached_property
    def retired(self) -> Checks:  # type: ignore[override]
        """Return the checks that only earlier releases ran on such a table."""
        columns = self.layout
        duplicates = (
            retired_checks.ClippedDuplicateRow(),
            retired_checks.AbsoluteDuplicateRow(np.flatnonzero(columns.continuous)),
        )
        if columns.graded.all():
            return duplicates
        return (*duplicates, cells.RowResidual(columns.graded), cells.RowDistance())

    def describe(self, scan: Scan) -> Description:
        return describe_row(scan)

    def od_z(self, deviation: np.ndarray, residual: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return each cell's z in its column, or given the rest of its row if that is larger."""
        given_the_row = residual / np.hypot(spread, cells.SLACK)
        return np.where(np.abs(deviation) > np.abs(given_the_row), deviation, given_the_row)


class Frames(Kind):
    """The frames of one BOLD run."""

    name = "frames"
    in_time = True
    causes = lists.OF_FRAMES
    checks = (integrity.Blank(), frames.FrameResidual(), frames.Dvars(), frames.Leverage())
    flood_advice = "the run is not steady as a whole. Look at its traces before you use it."

    def traces(self, statistics: Arrays) -> Arrays:
        """Return DVARS and leverage, which the checks store as logarithms."""
        return {key: np.exp(statistics[key]) for key in ("dvars", "leverage")}


# Each kind by the name under which a model file stores it.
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
    """Return the kind of the images or connectomes that were read with this layout."""
    if isinstance(layout.space, EdgeSpace):
        if layout.space.form == "counts":
            return CountedConnectomes(layout)
        return Connectomes(layout)
    if layout.zero_is_data:
        return SparseMaps(layout)
    if isinstance(layout.space, OfParcels):
        return Parcels(layout)

    # A mask that is too thin along every axis has no use for its grid.
    volumes = Volumes(layout)
    if volumes.grid and volumes.grid.axes:
        return volumes
    return Surfaces(layout)


def kind_of_table(
    table: NamedColumns, options: TableOptions, correct_skew: bool, study: Study | None = None
) -> Kind:
    """Return the kind of a table: ``Surfaces`` for a matrix of vertices, else ``TableRows``.

    With ``correct_skew``, the columns that have a long tail get a skew correction.
    """
    # Any option about the columns shows that the user means a table.
    has_column_options = replace(options, observation=None, combine=None) != TableOptions()
    if not has_column_options and _holds_vertices(table):
        return Surfaces(Columns(table.columns))

    covariates = study.covariates if study else {}
    terms, _ = design_terms(covariates)
    design = design_matrix(terms, covariates, len(table.values))
    columns = Columns.learn(
        names=table.columns,
        values=table.values,
        categories=table.categories,
        options=options,
        correct_skew=correct_skew,
        design=design,
    )
    return TableRows(columns)


def _holds_vertices(table: NamedColumns) -> bool:
    """Return whether the table looks like one measure at many vertices.

    Its columns must be numbers of about the same size, with no names but R's V1, V2 and so on.
    """
    n_columns = len(table.columns)
    if table.categories or n_columns < integrity.MIN_FEATURES:
        return False
    if table.columns != [f"V{column + 1}" for column in range(n_columns)]:
        return False

    small, large = np.quantile(column_medians(np.abs(table.values)), [0.05, 0.95])
    return bool(large < _MAX_COLUMN_SIZE_RATIO * small)
