"""Describe each suspect row and try the causes on it, and on the centre of each subgroup."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ours_neuro.causes.base import diagnosis_of
from ours_neuro.causes.centres import failures_among
from ours_neuro.causes.choosing import CERTAIN_CAUSES, diagnose, ordinary_figures, visible_repair
from ours_neuro.checks.base import FeatureMap
from ours_neuro.checks.distance import FULL_RELATIVE_SIZE
from ours_neuro.checks.map_moments import compare_map
from ours_neuro.checks.measuring import Measurer, Residuals
from ours_neuro.checks.row import Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import NO_CAUSE, Diagnosis
from ours_neuro.diagnoses.wording import commonest_cause, shared_cause
from ours_neuro.engine.columns import column_medians
from ours_neuro.log import stage
from ours_neuro.model.fitted import Model, RowResults, reference_of
from ours_neuro.model.kinds import Kind
from ours_neuro.options import VerdictOptions
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.calibrated_rule import CalibratedRule
from ours_neuro.verdicts.findings import check_results_of, leading_checks

# A row is a suspect if it is flagged, or if its combined p-value is at most this. So a `review`
# with a somewhat larger alpha finds its rows diagnosed, without the images.
SUSPECT_BELOW = 0.025
# The flexible causes are fitted to so many ordinary scans, which lie between these quantiles of the
# severity. Each costs about as much as a suspect, and three are the fewest with a robust median.
_N_ORDINARY_SCANS = 3
_ORDINARY_QUANTILES = (0.4, 0.7)
# Each worker gets so many parts of the suspects, since they differ in how long they take.
_PARTS_PER_WORKER = 4
# The least spread of a feature, as a share of its scale, which keeps its z-scores finite.
_LEAST_SPREAD = 1e-3

# A subgroup's centre is the median of at most so many of its rows.
_ROWS_FOR_A_CENTRE = 15
# A cause explains a small subgroup if at least this share of its rows show it. It is a judgement.
_SHARED_FROM = 1 / 3

Diagnoses = dict[int, list[Diagnosis]]


@stage("Testing causes")
def with_causes(
    model: Model, matrix: Matrix, budget: Budget, alpha: float = VerdictOptions.alpha
) -> Model:
    """Return the model with its suspects' diagnoses, and with its figures of ordinary scans."""
    search = CauseSearch(model, model.rows, matrix, budget)
    model = replace(model, ordinary_figures=search.ordinary_figures())
    diagnoses = replace(search, model=model).diagnoses(alpha)
    return replace(model, rows=replace(model.rows, diagnoses=diagnoses))


def failures_of_subgroups(matrix: Matrix, kind: Kind, labels: np.ndarray) -> list[Diagnosis | None]:
    """Return the failure that each subgroup's centre shows, or None, in the order of the labels."""
    counts = np.bincount(labels)[1:]
    centres = [
        _centre(matrix, np.flatnonzero(labels == label)) for label in range(1, len(counts) + 1)
    ]
    return failures_among(centres, counts, kind.layout, kind.grid)


def _centre(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Return the median of some of these rows, each at one size, or NaN where most lack data."""
    maps = matrix.rows(rows[:: math.ceil(len(rows) / _ROWS_FOR_A_CENTRE)])
    sizes = np.nansum(np.abs(maps), axis=1, keepdims=True) / maps.shape[1]
    maps = maps / np.fmax(sizes, np.finfo(np.float32).tiny)
    return np.where(np.isnan(maps).mean(axis=0) > 0.5, np.nan, column_medians(maps))


@dataclass(frozen=True)
class CauseSearch:
    """Reads rows as ``Scan`` objects, and diagnoses them.

    Attributes
    ----------
    model : Model
        The fitted cohort.
    rows : RowResults
        The model's own rows, or new ones.
    matrix : Matrix
        The values of those rows.
    budget : Budget
        The workers that may be used.
    """

    model: Model
    rows: RowResults
    matrix: Matrix
    budget: Budget

    def ordinary_figures(self) -> dict[str, float]:
        """Return the median of each figure that the flexible causes give for ordinary scans."""
        if not any(cause.is_flexible for cause in self.model.kind.causes):
            return {}

        best_first = np.argsort(-self.rows.significance.ranking_p(), kind="stable")
        ranks = np.linspace(*_ORDINARY_QUANTILES, _N_ORDINARY_SCANS) * len(best_first)
        ordinary_rows = best_first[np.unique(ranks.astype(int))].tolist()
        by_row = run_tasks(self._figures_of, ordinary_rows, self.budget, "Ordinary scans")

        medians = {}
        for name in sorted(set().union(*by_row)):
            values = [figures[name] for figures in by_row if name in figures]
            medians[name] = float(np.median(values))
        return medians

    def _figures_of(self, row: int) -> dict[str, float]:
        return ordinary_figures(self.scan(row), self.model.kind.causes)

    def diagnoses(self, alpha: float = VerdictOptions.alpha) -> Diagnoses:
        """Return the diagnoses of the suspect rows, with those that the rows already have."""
        options = VerdictOptions(alpha=max(alpha, VerdictOptions.alpha))
        categories, _ = CalibratedRule(options, self.model, self.rows).categories()
        has_low_p = self.rows.significance.combined() <= SUSPECT_BELOW
        suspects = np.flatnonzero((categories != "regular") | has_low_p)
        if not len(suspects):
            return {}

        n_parts = min(len(suspects), _PARTS_PER_WORKER * worker_count(self.budget))
        alone: Diagnoses = {}
        for part in run_tasks(
            self._diagnose, np.array_split(suspects, n_parts), self.budget, "Causes"
        ):
            alone |= part

        diagnoses = {row: self._within_subgroup(row, alone) for row in alone}
        # What the rows already have are wrong labels, which come before all but the certain causes.
        for row, wrong_label in self.rows.diagnoses.items():
            if row not in diagnoses or diagnoses[row][0].cause not in CERTAIN_CAUSES:
                diagnoses[row] = wrong_label
        return diagnoses

    def _diagnose(self, rows: np.ndarray) -> Diagnoses:
        kind = self.model.kind
        return {row: diagnose(self.scan(row), kind.causes, kind.describe) for row in rows.tolist()}

    def _within_subgroup(self, row: int, alone: Diagnoses) -> list[Diagnosis]:
        """Return a row's diagnoses in view of the others in its subgroup, if that is a small one.

        What sets a small subgroup apart is in all of its rows, so many of them must show the cause.
        """
        subgroups = self.model.subgroups
        labels = self.rows.subgroups
        if subgroups is None or subgroups.relative_sizes[labels[row] - 1] >= FULL_RELATIVE_SIZE:
            return alone[row]

        cause = alone[row][0].cause
        causes = [alone[other][0].cause for other in alone if labels[other] == labels[row]]
        failure = subgroups.failures[labels[row] - 1]
        is_shared = causes.count(cause) >= _SHARED_FROM * len(causes)
        is_failure = failure is not None and cause == failure.cause
        if cause != NO_CAUSE and (is_shared or is_failure or cause in CERTAIN_CAUSES):
            return alone[row]
        if failure:
            sentence = f"its subgroup's median scan shows this: {failure.sentence}"
            return [replace(failure, sentence=sentence)]

        description = self.model.kind.describe(self.scan(row))
        n_members = subgroups.counts[labels[row] - 1]
        prefix = f"it is one of a subgroup of {n_members} scans that stands apart; "
        common_cause = commonest_cause(causes)
        if common_cause:
            prefix = f"it is in a subgroup apart ({shared_cause(causes).lower()}); "
        return [diagnosis_of(common_cause or "batch", description, prefix)]

    def repaired(self, row: int) -> np.ndarray | None:
        """Return the row with its main fault undone, or None unless that visibly helps.

        The result is without the effects of its covariates and its site, as the report shows rows.
        """
        diagnoses = self.rows.diagnoses.get(row)
        causes = {cause.name: cause for cause in self.model.kind.causes}
        if not diagnoses or diagnoses[0].repair not in causes:
            return None
        values = visible_repair(self.scan(row), causes[diagnoses[0].repair])
        if values is None:
            return None

        preprocessing = self.model.preprocessing
        deviation = self._measurer.residuals.matrix.prepare(values[None], np.array([row]))[0]
        return preprocessing.centre + deviation * preprocessing.scale * self.rows.row_spreads[row]

    def scan(self, index: int) -> Scan:
        """Return one row beside what is expected of it, and with all that the checks saw."""
        model = self.model
        rows = self.rows
        preprocessing = model.preprocessing
        is_reference = not rows.are_new and index in model.reference_rows
        row = next(self._measurer.rows(np.array([index]), is_reference))

        effects = rows.design[index].astype(preprocessing.effects.dtype) @ preprocessing.effects
        # A table's reader knows each column's median, and a map's noisy median is no template.
        typical = row.reference.centre if isinstance(model.kind.layout, Columns) else row.typical
        spread = np.maximum(preprocessing.spread, _LEAST_SPREAD * preprocessing.scale)
        checks = check_results_of(
            model, rows.statistics, rows.significance, index, subgroup=rows.subgroups[index]
        )
        grid = model.kind.grid  # of no use if the mask is too thin along every axis
        return Scan(
            values=row.raw,
            expected=row.gain * (typical * preprocessing.scale + effects),
            spread=row.gain * spread,
            residual=row.gain * row.residual * preprocessing.scale * rows.row_spreads[index],
            layout=model.kind.layout,
            on_grid=grid if grid and grid.axes else None,
            on_network=model.kind.network,
            checks=checks,
            leading=leading_checks(model, rows, index),
            feature_maps=cache(partial(self._feature_maps, row, is_reference)),
            ordinary=model.ordinary_figures,
            other=self._scan_by_number,
            leverages=self._leverages,
        )

    def _scan_by_number(self, number: int) -> Scan | None:
        """Return the row that a statistic refers to, or None if it belongs to a saved cohort."""
        index = number - len(self.model.support) if self.rows.are_new else number
        return self.scan(index) if index >= 0 else None

    def _feature_maps(self, row: Row, is_reference: bool, name: str) -> Mapping[str, FeatureMap]:
        """Return the named check's feature maps of a row, beside those of the other rows."""
        model = self.model
        checks = [check for check in model.checks if check.name == name]
        maps = checks[0].feature_maps(row) if checks else {}
        return {
            key: compare_map(values, model.map_moments[key], model.moments.n_rows, is_reference)
            for key, values in maps.items()
        }

    @cached_property
    def _leverages(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.model.loadings, self.model.loadings)

    @cached_property
    def _measurer(self) -> Measurer:
        model = self.model
        predictions = self.rows.centres + self.rows.fitted
        residuals = Residuals(model.prepared(self.rows, self.matrix), predictions, model.basis)
        reference = reference_of(model.kind, model.preprocessing, model.moments)
        return Measurer(model.checks, residuals, reference, len(model.terms), self.budget)
