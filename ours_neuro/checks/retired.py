"""What is left of the checks that earlier releases had.

A saved model holds its cohort's statistics, and new rows must be measured by the same formulas.
The classes here keep those formulas. No new fit uses them.
"""

import numpy as np

from ours_neuro.checks.integrity import Duplicate, ExactDuplicate
from ours_neuro.checks.row import Row
from ours_neuro.checks.texture import Spectrum, curvature
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.texture import power_spectrum

# A merged check keeps its column, with the p-value of the check that took it over.
ALIASES = {"spread": "od", "histogram": "od", "grain": "roughness", "noise": "roughness"}
# The deviation at which format 1 clipped a table's cells, in spreads.
_CELL_LIMIT = 1.5


class ResidualDuplicate(Duplicate):
    """The duplicate check of format 1, by which any two very faint maps are alike."""

    key = "duplicate"

    def compared_values(self, row: Row) -> np.ndarray:
        return row.z


class ClippedDuplicateRow(ExactDuplicate):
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
