"""What is left of the checks that earlier releases had.

A saved model holds its cohort's statistics, and new rows must be measured by the same formulas.
The classes here keep those formulas. No new fit uses them.
"""

import numpy as np

from ours_neuro.checks.base import Tail
from ours_neuro.checks.cells import DuplicateRow
from ours_neuro.checks.integrity import Duplicate, ExactDuplicate, Neighbours, unexplained_by
from ours_neuro.checks.row import Row
from ours_neuro.checks.texture import Spectrum, curvature
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.texture import power_spectrum

# A merged check keeps its column, with the p-value of the check that took it over.
ALIASES = {"spread": "od", "histogram": "od", "grain": "roughness", "noise": "roughness"}
# The deviation at which format 1 clipped a table's cells, in spreads.
_CELL_LIMIT = 1.5


class WithoutBackground(Duplicate):
    """What all the duplicate checks of formats 1 to 3 share: they judged the plain correlation."""

    tail = Tail(floor=0.1, skew=0.1)
    absolute_threshold = 0

    def similarity(self, sketches: np.ndarray, neighbours: Neighbours) -> np.ndarray:
        """Return the correlation with the partner, whatever the background."""
        return neighbours.r.copy()


class AbsoluteDuplicate(WithoutBackground):
    """The duplicate check of formats 2 and 3, by which a distant study's scans are all alike."""

    key = "likeness"

    def compared_values(self, row: Row) -> np.ndarray:
        return unexplained_by(row.expected / row.spread, row.with_effects / row.spread)


class AbsoluteExactDuplicate(WithoutBackground, ExactDuplicate):
    """The duplicate check for sparse maps of formats 1 to 3, which ignores the background."""

    key = "duplicate"


class AbsoluteDuplicateRow(WithoutBackground, DuplicateRow):
    """The duplicate check for tables of formats 2 and 3, which ignores the background."""

    key = "copy"


class ResidualDuplicate(WithoutBackground):
    """The duplicate check of format 1, by which any two very faint maps are alike."""

    key = "duplicate"

    def compared_values(self, row: Row) -> np.ndarray:
        return row.z


class ClippedDuplicateRow(AbsoluteExactDuplicate):
    """The duplicate check for tables of format 1, which compares clipped cells.

    Rows that are large in every column would all be alike, so those are compared with none.
    """

    def compared_values(self, row: Row) -> np.ndarray:
        """Return the clipped deviation, or zeros if most of its cells had to be clipped."""
        clipped = np.clip(row.deviation, -_CELL_LIMIT, _CELL_LIMIT)
        is_mostly_clipped = np.mean(np.abs(row.deviation) > _CELL_LIMIT) > 0.5
        if is_mostly_clipped:
            clipped *= 0
        return clipped


class SpectrumAsStored(Spectrum):
    """The spectrum check of format 2, which depends a little on the order of the files' axes."""

    key = "spectrum"

    def power(self, row: Row) -> np.ndarray:
        return power_spectrum(row.once(curvature))

    def box_shape(self, grid: Grid) -> tuple[int, ...]:
        return grid.inside.shape
