"""Try the causes on each suspect row, and on the centre of each subgroup."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ours_neuro.calibration.significance import Calibration, Significance
from ours_neuro.causes.base import COMPOSITE, Diagnosis, Scan
from ours_neuro.causes.centres import failures_among
from ours_neuro.causes.competition import Competition
from ours_neuro.causes.wording import commonest_cause, shared_cause
from ours_neuro.checks.anatomy import precision_weights
from ours_neuro.checks.base import NOTABLE_BELOW, Arrays
from ours_neuro.checks.distance import FULL_RELATIVE_SIZE
from ours_neuro.checks.map_moments import compare_map
from ours_neuro.checks.measuring import CheckStatistics, Measurer, Residuals
from ours_neuro.checks.row import TINY, Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix, Matrix
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.engine.columns import column_medians
from ours_neuro.log import stage
from ours_neuro.model.fitted import Model, RowResults, reference_of
from ours_neuro.model.kinds import PEOPLE_CHECKS, Kind
from ours_neuro.options import VerdictOptions
from ours_neuro.verdicts.calibrated_rule import CalibratedRule
from ours_neuro.verdicts.findings import check_results_of

SUSPECT_BELOW = 0.025  # the combined p-value
_CORE_COUNTS_TO = 1e-4  # a p-value
_SHARED_FROM = 1 / 3  # of a subgroup
_ITS_OWN = "blank", "duplicate"  # causes that need no support from the subgroup
_ORDINARY_SCANS = 5
_ROWS_FOR_A_CENTRE = 15
# These say whom a scan resembles. No repair is measured by them.
_NOT_RETESTED = "duplicate", "level", "combination", "identity", "change"
_IN_A_BATCH = Diagnosis(
    "batch", "it is one of a subgroup of scans that stands apart from the others"
)


@stage("Testing causes")
def with_causes(model: Model, matrix: Matrix, budget: Budget) -> Model:
    model = replace(
        model,
        ordinary_improvements=CauseSearch(
            model, model.rows, matrix, budget
        ).ordinary_improvements(),
    )
    diagnoses = CauseSearch(model, model.rows, matrix, budget).diagnoses()
    return replace(model, rows=replace(model.rows, diagnoses=diagnoses))


def failures_of_subgroups(matrix: Matrix, kind: Kind, labels: np.ndarray) -> list[Diagnosis | None]:
    centres = []
    for label in range(1, labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        maps = matrix.rows(rows[:: -(-len(rows) // _ROWS_FOR_A_CENTRE)])
        maps = maps / np.fmax(np.nansum(np.abs(maps), axis=1, keepdims=True) / maps.shape[1], 1e-30)
        centres.append(np.where(np.isnan(maps).mean(axis=0) > 0.5, np.nan, column_medians(maps)))
    return failures_among(centres, np.bincount(labels)[1:], kind.layout.describe, kind.grid)


@dataclass(frozen=True)
class CauseSearch:
    model: Model
    rows: RowResults  # the model's own, or new ones
    matrix: Matrix  # of those rows
    budget: Budget

    def diagnoses(self) -> dict[int, list[Diagnosis]]:
        """Of the rows that are flagged, or that a somewhat larger alpha would flag."""
        flagged = (
            CalibratedRule(VerdictOptions(), self.model, self.rows).categories()[0] != "regular"
        )
        suspects = np.flatnonzero(flagged | (self.rows.significance.combined() <= SUSPECT_BELOW))
        if not len(suspects):
            return {}
        parts = np.array_split(suspects, min(len(suspects), 4 * worker_count(self.budget)))
        found = run_tasks(self._diagnose, parts, self.budget, "Causes")
        own = {row: diagnoses for part in found for row, diagnoses in part.items()}
        own = {row: each for row in own if (each := self._with_its_subgroup(row, own))}
        # A wrong label comes before any other cause but a copy or an empty scan.
        settled = {row: each for row, each in own.items() if each[0].cause in _ITS_OWN}
        return own | self.rows.diagnoses | settled

    def ordinary_improvements(self) -> dict[str, float]:
        """What each flexible repair finds in scans of the usual score."""
        causes = [cause for cause in self.model.kind.causes if cause.least_improvement]
        if not causes:
            return {}

        def gains(index: int) -> list[float]:
            scan = _Suspect(self, index).scan
            return [
                repair.improvement if (repair := cause.fit(scan)) else np.inf for cause in causes
            ]

        middle = np.argsort(
            np.abs(
                np.argsort(np.argsort(self.rows.significance.ranking_p()))
                - len(self.rows.scores) * 0.6
            )
        )
        found = run_tasks(gains, middle[:_ORDINARY_SCANS].tolist(), self.budget, "Ordinary scans")
        return {c.name: float(g) for c, g in zip(causes, np.median(found, axis=0), strict=True)}

    def repaired(self, index: int) -> np.ndarray | None:
        """The row after the repairs of its diagnoses, less its covariates' effects."""
        if not any(each.repair for each in self.rows.diagnoses.get(index, ())):
            return None
        suspect, causes = (
            _Suspect(self, index),
            {each.name: each for each in self.model.kind.causes},
        )
        mended = None
        for name in (each.repair for each in self.rows.diagnoses[index] if each.repair in causes):
            repair = causes[name].fit(suspect.scan if mended is None else suspect.retest(mended)[0])
            mended = repair.values() if repair and repair.values else mended
        if mended is None:
            return None
        preprocessing, deviation = self.model.preprocessing, suspect.as_row(mended).deviation
        values = (
            preprocessing.centre + deviation * preprocessing.scale * self.rows.row_spreads[index]
        )
        return np.where(np.isnan(mended), np.nan, values)

    def _diagnose(self, rows: np.ndarray) -> dict[int, list[Diagnosis]]:
        found = {}
        for index in map(int, rows):
            suspect = _Suspect(self, index)
            competition = Competition(
                self.model.kind.causes, self.model.ordinary_improvements, suspect.retest
            )
            p_values = suspect.p_values(self.rows.significance, index)
            if "change" in (all_p := self.rows.significance.p_values) and (
                all_p["change"][index] < NOTABLE_BELOW <= min(p_values.values())
            ):  # only its change flagged it, and a repair would explain something else
                p_values = dict.fromkeys(p_values, 1.0)
            found[index] = competition.diagnose(suspect.scan, p_values)
        return found

    def _with_its_subgroup(self, index: int, own: dict[int, list[Diagnosis]]) -> list[Diagnosis]:
        """What sets a small subgroup apart is in all its scans, so many must show that cause."""
        subgroups, labels = self.model.subgroups, self.rows.subgroups
        if subgroups is None or subgroups.relative_sizes[labels[index] - 1] >= FULL_RELATIVE_SIZE:
            return own[index]
        failure = subgroups.failures[labels[index] - 1]
        causes = [
            each[0].cause if each else "" for r, each in own.items() if labels[r] == labels[index]
        ]
        if (found := own[index]) and (
            causes.count(found[0].cause) >= _SHARED_FROM * len(causes)
            or found[0].cause in _ITS_OWN
            or (failure and found[0].cause == failure.cause)
        ):
            return found
        if not failure and (shared := commonest_cause(causes)):
            failure = Diagnosis(shared, f"it is in a subgroup apart. {shared_cause(causes)}")
        return [failure or _IN_A_BATCH]

    @cached_property
    def measurer(self) -> Measurer:
        model, rows = self.model, self.rows
        residuals = Residuals(
            model.prepared(rows, self.matrix), rows.centres + rows.fitted, model.basis
        )
        reference = reference_of(model.kind, model.preprocessing, model.moments)
        return Measurer(model.checks, residuals, reference, len(model.terms), self.budget)

    @cached_property
    def calibration(self) -> Calibration:
        model = self.model
        checks = [check for check in model.checks if check not in PEOPLE_CHECKS]
        return Calibration.fit(
            checks, model.rows.statistics.values, model.population, model.ranks_by_severity
        )[0]


@dataclass(frozen=True)
class _Suspect:
    """One row, which can be measured again with other values."""

    search: CauseSearch
    index: int

    @cached_property
    def _in_reference(self) -> bool:
        return not self.search.rows.are_new and self.index in self.search.model.reference_rows

    @cached_property
    def _row(self) -> Row:
        return next(self.search.measurer.rows(np.array([self.index]), self._in_reference))

    @cached_property
    def _trained(self) -> Arrays | None:
        return self.search.measurer.feature_maps_of(self._row) if self._in_reference else None

    @cached_property
    def scan(self) -> Scan:
        rows = self.search.rows
        return self._scan_of(
            self._row.raw, self._row, rows.statistics, rows.significance, self.index
        )

    def _scan_of(
        self,
        values: np.ndarray,
        row: Row,
        statistics: CheckStatistics,
        significance: Significance,
        at: int,
    ) -> Scan:
        search, model = self.search, self.search.model
        kind, preprocessing, subgroup = (
            model.kind,
            model.preprocessing,
            search.rows.subgroups[self.index],
        )
        effects = np.float32(search.rows.design[self.index]) @ preprocessing.effects
        spread = np.maximum(preprocessing.spread, 1e-3 * preprocessing.scale)
        return Scan(
            values=values,
            expected=row.gain * (row.typical * preprocessing.scale + effects),
            spread=row.gain * spread,
            z=row.z,
            describe=kind.layout.describe,
            on_grid=kind.grid,
            on_network=kind.network,
            templates=self._templates,
            seen=check_results_of(model, statistics, significance, at, subgroup),
            other=partial(_scan_of_other, search),
        )

    @cached_property
    def _templates(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        model, templates = self.search.model, {}
        for key, moments in model.map_moments.items():
            if key.startswith("anatomy."):
                own = self._row.views.anatomy[key] if self._in_reference else None
                field = compare_map(moments[0], moments, model.moments.n_rows, own)
                templates[key] = field.mean, precision_weights(field)
        return templates

    def as_row(self, values: np.ndarray) -> Row:
        """Its prediction is its projection on the loadings."""
        row, loadings = self._row, self.search.model.loadings
        values, gaps = values.astype(row.raw.dtype), np.isnan(values)
        if row.gain != 1:  # in a cohort of mixed units, the gain is the row's own size
            values = values / values.dtype.type(self._growth(values))
        prepared = self.search.measurer.residuals.matrix
        deviation = prepared.prepare(values[None], np.array([self.index]))[0]
        deviation[gaps] = 0
        centred = (deviation - row.others.mean) * ~gaps
        residual = (centred - loadings @ centred @ loadings) * ~gaps
        return replace(row, raw=values, deviation=deviation, residual=residual, missing=gaps)

    def _growth(self, values: np.ndarray) -> float:
        """How much larger the values have become, each for the size that is usual where it is."""
        usual = np.hypot(self.scan.expected, self.scan.spread)
        after, before = (
            np.nansum(np.abs(e), dtype=float) / (usual @ ~np.isnan(e))
            for e in (values, self._row.raw)
        )
        return float(after / before) if after and before else 1.0

    def _md(self, row: Row) -> float:
        """On the components of the whole cohort."""
        model = self.search.model
        scores = model.loadings @ ((row.deviation - row.others.mean) * ~row.missing)
        spreads = model.rows.scores[model.support, : len(scores)].std(axis=0)
        return float(np.linalg.norm(scores / (spreads + TINY))) + TINY

    @cached_property
    def _corrections(self) -> Arrays:
        """That projection is not held out. With these, a repair that does nothing gains nothing."""
        before, row = self.search.rows.statistics.values, self.as_row(self._row.raw)
        checks = (each for each in self.search.model.checks if each.name == "od")
        direct = {key: value for check in checks for key, value in check.measure(row).items()}
        return {key: before[key][[self.index]] - direct[key] for key in direct.keys() & before}

    def retest(self, values: np.ndarray) -> tuple[Scan, dict[str, float]]:
        search, row = self.search, self.as_row(values)
        before, measured = (
            search.rows.statistics.take(np.array([self.index])),
            search.measurer.repaired_row(row, search.model.map_moments, self._trained),
        )
        after = before.values | {k: v for k, v in measured.values.items() if k in before.values}
        after |= {key: after[key] + each for key, each in self._corrections.items()}
        if "size" in after:
            after["size"] = after["size"] + np.log(self._growth(values))
        for check in (each for each in search.model.checks if each.key == "md"):
            md = search.rows.medians["md"][self.index] * self._md(row) / self._md(self._row)
            after["md"] = check.statistic_of_distances(
                np.append(search.model.rows.medians["md"], md), 1
            )[-1:]
        if "standing" in after and (subgroups := search.model.subgroups):
            design = search.rows.design[[self.index], : len(search.model.terms)]
            after["standing"] = subgroups.assign(
                ArrayMatrix(values[None]), design, search.budget
            ).relative_sizes
        statistics = replace(before, values=after, locations=before.locations | measured.locations)
        population = search.model.population_of(search.rows).take([self.index])
        significance = search.calibration.test(after, population)
        scan = self._scan_of(values, row, statistics, significance, 0)
        if row.gain != 1:
            growth = self._growth(values)
            scan = replace(scan, expected=growth * scan.expected, spread=growth * scan.spread)
        return scan, self.p_values(significance, 0)

    def p_values(self, significance: Significance, at: int) -> dict[str, float]:
        found = dict(significance.p_values)
        if (
            significance.composite_p is not None
        ):  # it repeats other checks, so it counts only so far
            found[COMPOSITE] = np.maximum(significance.composite_p, _CORE_COUNTS_TO)
        return {name: float(p[at]) for name, p in found.items() if name not in _NOT_RETESTED}


def _scan_of_other(search: CauseSearch, number: int) -> Scan | None:
    """The images of a saved cohort are not at hand."""
    index = number - len(search.model.support) * search.rows.are_new
    return _Suspect(search, index).scan if index >= 0 else None
