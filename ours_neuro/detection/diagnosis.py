"""Find what is wrong with each suspect row. A cause is named only once it has passed its test."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ours_neuro.checks.base import Case
from ours_neuro.checks.measuring import FieldMoments, Measurer, compare_field
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.row import Row
from ours_neuro.checks.significance import Calibration, Findings
from ours_neuro.compute.tasks import run_tasks, worker_count

SUSPECT_BELOW = 0.025  # the combined p-value; no single check is notable above it
_SIZE_KEY = "size"

# By row: the cause, the name of the check that found it, and its sentence or "".
Diagnoses = dict[int, tuple[str, str, str]]


@dataclass(frozen=True)
class Examiner:
    measurer: Measurer
    field_moments: FieldMoments
    calibration: Calibration
    population: Population  # of the measurer's rows
    findings: Findings
    reference_rows: np.ndarray  # of the measurer's
    loadings: np.ndarray
    first_row: int  # the number by which statistics refer to the measurer's first row

    def diagnose(self) -> Diagnoses:
        suspects = np.flatnonzero(self.findings.significance.combined() <= SUSPECT_BELOW)
        budget = self.measurer.budget
        parts = np.array_split(suspects, max(1, min(len(suspects), 4 * worker_count(budget))))
        found = run_tasks(self._diagnose_rows, parts, budget, "Causes") if len(suspects) else []
        return {row: diagnosis for part in found for row, diagnosis in part.items()}

    def _diagnose_rows(self, rows: np.ndarray) -> Diagnoses:
        diagnoses = {}
        checks = sorted((c for c in self.measurer.checks if c.turn), key=lambda each: each.turn)
        for index in map(int, rows):
            case = self._case(index)
            # Among causes of one turn, that of the stronger check is tried first.
            tested = [check for check in checks if check.name in case.p_values]
            for check in sorted(tested, key=lambda each: (each.turn, case.p_values[each.name])):
                if found := check.diagnose(case):
                    diagnoses[index] = found.cause, check.name, found.sentence
                    break
        return diagnoses

    def _row(self, index: int) -> Row:
        return next(self.measurer.rows(np.array([index]), index in self.reference_rows))

    def _case(self, index: int) -> Case:
        row, count = self._row(index), self.measurer.reference.moments.count
        p_values = {
            name: float(p[index]) for name, p in self.findings.significance.p_values.items()
        }
        return Case(
            row,
            p_values,
            {name: self.findings.of(name, index) for name in p_values},
            lambda key, own: compare_field(own, self.field_moments[key], count, row.is_reference),
            partial(self._retest, index, row),
            lambda other: self._row(other - self.first_row) if other >= self.first_row else None,
        )

    def _retest(self, index: int, row: Row, raw: np.ndarray) -> dict[str, float]:
        """As a new row, whose prediction is its projection on the loadings."""
        gaps, raw = np.isnan(raw), raw.astype(row.raw.dtype)
        if gaps.all():
            return dict.fromkeys(self.findings.significance.p_values, 0.0)
        kept = ~gaps & ~row.gaps
        growth = np.abs(raw[kept]).sum(dtype=float) / np.abs(row.raw[kept]).sum(dtype=float)
        follows = row.gain != 1  # in a cohort of mixed units, the gain is the row's own size
        scaled = raw / raw.dtype.type(growth) if follows else raw
        deviation = self.measurer.residuals.matrix.prepare(scaled[None], np.array([index]))[0]
        deviation[gaps] = 0
        moments = row.reference.moments
        centred = (deviation - moments.deviations / moments.count) * ~gaps
        residual = (centred - self.loadings @ centred @ self.loadings) * ~gaps
        repaired = replace(
            row, raw=scaled, deviation=deviation, residual=residual, gaps=gaps, is_reference=False
        )
        values = self.measurer.one_row(repaired, self.field_moments).values
        if _SIZE_KEY in self.findings.statistics.values:
            values[_SIZE_KEY] = self.findings.statistics.values[_SIZE_KEY][[index]] + np.log(growth)
        if "od" in values:  # this projection is not held out, so it fits better than it should
            values["od"] = np.maximum(values["od"], self.findings.of("od", index).usual)
        significance = self.calibration.test(values, self.population.take([index]))
        return {name: float(p[0]) for name, p in significance.p_values.items()}
