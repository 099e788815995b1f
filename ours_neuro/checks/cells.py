"""The checks of a table, whose columns each have their own units."""

import numpy as np

from ours_neuro.checks.base import Arrays, Finding
from ours_neuro.checks.distance import OrthogonalDistance
from ours_neuro.checks.focal import Focal
from ours_neuro.checks.integrity import Coverage, ExactDuplicate
from ours_neuro.checks.row import Reference, Row

SLACK = 0.5  # collinear columns leave next to no residual, and its size then means little
_CELL_LIMIT = 1.5  # so that one wild cell does not make two rows alike


class MissingCells(Coverage):
    counts_from = 0.4


class DuplicateRow(ExactDuplicate):
    def traits(self, row: Row) -> np.ndarray:
        return np.clip(row.deviation, -_CELL_LIMIT, _CELL_LIMIT)


class RowResidual(OrthogonalDistance):
    about = "the root mean square of the row's mean residual over the splits"
    slack, needs_residual = SLACK, False


class OddCell(Focal):
    """A cell can be odd for its column, or given the rest of its row."""

    high, order, needs_residual = "unusual {place}", "always", False

    def fields(self, row: Row) -> Arrays:
        return {f"{self.key}/0": row.deviation, f"{self.key}/1": row.residual}

    def peak(
        self, key: str, deviations: np.ndarray, variances: np.ndarray, reference: Reference
    ) -> tuple[float, int]:
        z = np.abs(deviations) / np.sqrt(variances + SLACK**2)
        return float(np.log(1 + z.max())), int(z.argmax())

    def words(self, finding: Finding) -> dict[str, str]:
        # The larger statistic, not the smaller p: a wild cell spills into other columns' residuals.
        key = max((f"{self.key}/0", f"{self.key}/1"), key=finding.values.__getitem__)
        return {"place": finding.describe(finding.locations[key])}
