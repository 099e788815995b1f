"""The checks of a table, whose columns each have their own units.

Their nulls do not follow a long tail: in tables of quality measures, the poor scans are that tail.
"""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import Arrays, Case, Diagnosis, Field, Finding, Scores
from ours_neuro.checks.distance import OrthogonalDistance
from ours_neuro.checks.focal import Focal
from ours_neuro.checks.integrity import Coverage, ExactDuplicate
from ours_neuro.checks.nulls import Tail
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
    tail, slack, needs_residual = Tail(0.03, follows=False, max_degrees=20), SLACK, False


class OddCell(Focal):
    """A cell can be odd for its column, or given the rest of its row."""

    high, order, needs_residual = "unusual {place}", "always", False
    tail = Tail(0.02, follows=False, max_degrees=10)

    def fields(self, row: Row) -> Arrays:
        return {f"{self.key}/0": row.deviation, f"{self.key}/1": row.residual}

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        sizes = {
            k: np.abs(f.values - f.mean) / np.sqrt(f.variance + SLACK**2) for k, f in fields.items()
        }
        return {key: (float(np.log(1 + z.max())), int(z.argmax())) for key, z in sizes.items()}

    def feature(self, finding: Finding) -> int:
        # The larger statistic, not the smaller p: a wild cell spills into other columns' residuals.
        key = max((f"{self.key}/0", f"{self.key}/1"), key=finding.values.__getitem__)
        return finding.locations[key]

    def diagnose(self, case: Case) -> Diagnosis | None:
        cell = np.arange(len(case.row.raw)) == self.feature(case.findings[self.name])
        if case.notable(self.name, 0.01) and case.cured_by(np.where(cell, np.nan, case.row.raw)):
            return Diagnosis("focal")
        return None
