"""What is left of the checks that earlier releases had."""

import numpy as np

from ours_neuro.checks.integrity import Duplicate, ExactDuplicate
from ours_neuro.checks.row import Row
from ours_neuro.checks.texture import Spectrum, curvature
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.texture import power_of

# A merged check keeps its column, with the p-value of the check that took it over.
ALIASES = {"spread": "od", "histogram": "od", "grain": "roughness", "noise": "roughness"}
_CELL_LIMIT = 1.5  # spreads


class ResidualDuplicate(Duplicate):
    """As format 1 measured it, by which any two very faint maps are alike."""

    key = "duplicate"

    def traits(self, row: Row) -> np.ndarray:
        return row.z


class ClippedDuplicateRow(ExactDuplicate):
    """As format 1 measured it, by which rows that are large in every column are all alike."""

    def traits(self, row: Row) -> np.ndarray:
        mostly_clipped = np.mean(np.abs(row.deviation) > _CELL_LIMIT) > 0.5
        return np.clip(row.deviation, -_CELL_LIMIT, _CELL_LIMIT) * (not mostly_clipped)


class SpectrumAsStored(Spectrum):
    """As format 2 measured it, which depended a little on the order of the files' axes."""

    key = "spectrum"

    def power(self, row: Row) -> np.ndarray:
        return power_of(row.once(curvature))

    def box_shape(self, grid: Grid) -> tuple[int, ...]:
        return grid.inside.shape
