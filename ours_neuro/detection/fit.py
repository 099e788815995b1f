"""Fit a cohort: split-half PCA without its suspect rows, then every row's checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit
from ours_neuro.checks.distance import Batch, OrthogonalDistance
from ours_neuro.checks.measuring import (
    CheckStatistics,
    FieldMoments,
    Measurer,
    Residuals,
    Significance,
    sum_moments,
    take_rows,
)
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.row import Moments
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix
from ours_neuro.detection.batches import batch_direction
from ours_neuro.detection.covariates import Study, design_matrix, design_terms, memberships
from ours_neuro.detection.kinds import Kind
from ours_neuro.detection.model import (
    Model,
    PublishedDistances,
    Reproducibility,
    RowResults,
    reference_of,
)
from ours_neuro.detection.preprocessing import PreparedMatrix, prepare_cohort
from ours_neuro.detection.rules import published_distances
from ours_neuro.detection.sizing import (
    MAX_REFERENCE_ROWS,
    MIN_OBSERVATIONS,
    TRIAL_SPLITS,
    basis_rank,
    kept_splits,
    plan_fit,
)
from ours_neuro.engine.planning import build_solver
from ours_neuro.engine.products import combine_rows
from ours_neuro.engine.resampling import Request, Resampled, count_reproducible, resample
from ours_neuro.engine.solvers import Solver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.engine.whole_sample import loading_maps, whole_sample_pca
from ours_neuro.log import stage
from ours_neuro.options import FitOptions

_COMPARED = 20  # components; also the most that are kept unless more are asked for
_FEWEST_COMPARED = 10
_MAX_ROUNDS = 5
_SUSPECT_BELOW = 0.01
_MAX_SUSPECTS = 0.35
_MAX_BATCHES = 3
_PUBLISHED_SPLITS_IF_LARGE = 100
_LOADING_SPLITS = 16


def fit_cohort(
    matrix: Matrix, kind: Kind, study: Study, options: FitOptions, budget: Budget, held: int = 0
) -> Model:
    """``matrix`` has NaN where a row has no data. ``held`` bytes of the budget are taken."""
    n_rows, rng = matrix.shape[0], np.random.default_rng(options.seed)
    solver_name, needs = plan_fit(matrix.shape, kind, options, budget)
    purpose = f"{n_rows} observations of {matrix.shape[1]} values"
    budget = budget.admit(needs + Needs(data=held), purpose)
    terms, warnings = design_terms(study.covariates)
    design = design_matrix(terms, study.covariates, n_rows)
    levels = memberships(terms, design)

    with stage("Preprocessing"):
        prepared = prepare_cohort(matrix, design, options.scale != "none", kind.scaling, budget)
    with stage(f"Embedding with the {solver_name} solver"):
        solver = build_solver(prepared, solver_name, options, budget)
        embedding, basis = solver.embedding, _basis(solver, prepared, budget)
    first = draw_splits(
        n_rows, options.n_splits, options.split_fraction, rng, study.groups, study.strata
    )
    pca = _SplitHalf(prepared, kind, study.groups, levels, solver, basis, first, options, budget)

    with stage("Finding the support"):
        support, n_components, batches = pca.find_support(rng.permutation(n_rows))
    with stage(f"Resampling {options.n_splits} splits"):
        compared = max(_FEWEST_COMPARED, n_components + 3)
        resampled = pca.resample(support, n_components, options.n_splits, compared, fitted=True)
        whole = whole_sample_pca(embedding, support, resampled.loading_r2.shape[1])
        loadings, loading_z = pca.loadings(support, whole.axes[:, :n_components])
    with stage("Checking each observation"):
        reference_rows = np.sort(rng.permutation(np.flatnonzero(support))[:MAX_REFERENCE_ROWS])
        statistics, moments, field_moments = pca.measure(
            kind.checks, resampled, batches, reference_rows, np.arange(n_rows)
        )
        population = Population.of(prepared.design, levels, support, study.groups)
        rows = RowResults.of(prepared, kind.checks, statistics, population, resampled, whole.scores)
    with stage("Resampling for the published rule"):
        published = pca.published(n_components, solver_name == "exact", rng)

    return Model(
        options=options,
        solver=solver_name,
        n_components=n_components,
        kind=kind,
        check_keys=[check.key for check in kind.checks],
        terms=terms,
        preprocessing=prepared.preprocessing,
        embedding=embedding,
        basis=basis,
        axes=whole.axes,
        batches=batches,
        support=support,
        reference_rows=reference_rows,
        levels=levels,
        groups=study.groups,
        moments=moments,
        field_moments=field_moments,
        loadings=loadings,
        loading_z=loading_z,
        reproducibility=Reproducibility.of(resampled, whole.variance_explained),
        rows=rows,
        published=published,
        warnings=warnings,
    )


def _basis(solver: Solver, prepared: PreparedMatrix, budget: Budget) -> np.ndarray | None:
    weights = solver.embedding.row_weights
    if weights is None:
        return None
    return combine_rows(weights[:, : basis_rank(prepared.shape)].T, prepared, budget)


def fit_statistics(checks: Sequence[Check], fit: CohortFit) -> Arrays:
    return {key: values for check in checks for key, values in check.measure_fit(fit).items()}


@dataclass(frozen=True)
class _SplitHalf:
    """The steps of a fit, each on the rows that are trusted so far."""

    prepared: PreparedMatrix
    kind: Kind
    groups: np.ndarray | None
    levels: np.ndarray
    solver: Solver
    basis: np.ndarray | None
    first: np.ndarray
    options: FitOptions
    budget: Budget

    def resample(
        self,
        support: np.ndarray,
        n_components: int | None,
        n_splits: int,
        compared: int = _COMPARED,
        *,
        fitted: bool = False,
    ) -> Resampled:
        first = usable_splits(self.first, support)[:n_splits]
        request = Request(support, n_components, compared, fitted, kept_splits(len(support)))
        return resample(self.solver, first, request, self.budget)

    def find_support(self, order: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
        """Which rows train, how many components are kept, and the directions of any batches.

        Rounds on the distances alone are cheap. One more uses all the checks on a sample.
        """
        checks, everyone = self.kind.screening, np.arange(len(order))
        seeks_batches = any(isinstance(check, Batch) for check in checks)
        support = np.ones(len(order), bool)
        batches = np.zeros((0, self.solver.embedding.coordinates.shape[1]))
        n_components = self.options.n_components or 0
        for number in range(_MAX_ROUNDS):
            trial = self.resample(support, n_components, TRIAL_SPLITS)
            fit, before = self._cohort_fit(trial, batches), (support, n_components, len(batches))
            statistics = fit_statistics(checks, fit) | OrthogonalDistance().estimate(fit)
            support = self._trusted(statistics, support, everyone)
            if self.options.n_components is None:
                n_components = self._count_components(trial)
            if seeks_batches and 0 < number < _MAX_ROUNDS - 1 and len(batches) < _MAX_BATCHES:
                batches, support = self._add_batch(batches, support, n_components)
            same = np.array_equal(support, before[0]) and (n_components, len(batches)) == before[1:]
            if number > 0 and same:
                break

        trial = self.resample(support, n_components, TRIAL_SPLITS, 1, fitted=True)
        sample = np.sort(order[: 3 * MAX_REFERENCE_ROWS // 2])
        measured = self.measure(checks, trial, batches, sample[support[sample]], sample)[0]
        support = self._trusted(measured.values, support, sample)
        if self.options.n_components is None:
            n_components = self._count_components(self.resample(support, 0, TRIAL_SPLITS))
        return support, n_components, batches

    def _cohort_fit(self, resampled: Resampled, batches: np.ndarray) -> CohortFit:
        source, unit = self.prepared.source, self.prepared.preprocessing.unit
        return CohortFit(source, self.solver.embedding, resampled, unit, batches, self.budget)

    def _count_components(self, trial: Resampled) -> int:
        return count_reproducible(trial.squared_cosines, self.prepared.shape[1])

    def _groups_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.groups is None else self.groups[rows]

    def _trusted(self, statistics: Arrays, support: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """``support`` anew for the given rows. A suspect may be cleared."""
        population = Population.of(
            self.prepared.design[rows], self.levels[rows], support[rows], self._groups_of(rows)
        )
        p_values = Significance.of(self.kind.screening, statistics, population).combined()
        most = min(int(_MAX_SUSPECTS * len(rows)), len(rows) - MIN_OBSERVATIONS + 2)
        support = support.copy()
        support[rows] = p_values >= min(_SUSPECT_BELOW, np.sort(p_values)[most])
        return support

    def _add_batch(
        self, batches: np.ndarray, support: np.ndarray, n_components: int
    ) -> tuple[np.ndarray, np.ndarray]:
        embedding = self.solver.embedding
        whole = whole_sample_pca(embedding, support, min(n_components + 3, support.sum() - 1))
        direction = batch_direction(whole.scores[support])
        if direction is None:
            return batches, support
        batches = np.vstack([batches, whole.axes @ direction])
        statistics = {Batch().key: embedding.coordinates @ batches[-1]}
        return batches, support & self._trusted(statistics, support, np.arange(len(support)))

    def measure(
        self,
        checks: Sequence[Check],
        resampled: Resampled,
        batches: np.ndarray,
        reference_rows: np.ndarray,
        rows: np.ndarray,
    ) -> tuple[CheckStatistics, Moments, FieldMoments]:
        if np.median(resampled.od) == 0:  # the residual is all rounding
            checks = [check for check in checks if not check.needs_residual]
        residuals = Residuals(self.prepared, resampled.centres + resampled.fitted, self.basis)
        moments = sum_moments(residuals, reference_rows, self.kind.grid, self.budget)
        reference = reference_of(self.kind, self.prepared.preprocessing, moments)
        measurer = Measurer(checks, residuals, reference, self.budget)
        statistics, field_moments = measurer.cohort(reference_rows, rows)
        of_fit = take_rows(fit_statistics(checks, self._cohort_fit(resampled, batches)), rows)
        statistics = replace(statistics, values=statistics.values | of_fit)
        return statistics.with_comparisons(checks, self._groups_of(rows)), moments, field_moments

    def published(
        self, n_components: int, exact: bool, rng: np.random.Generator
    ) -> PublishedDistances:
        """The published rule trains on everyone, and keeps every component unless told not to."""
        everyone = np.ones(self.prepared.shape[0], bool)
        count, n_splits = self.options.n_components, self.options.n_splits
        if not exact:
            count, n_splits = count or _COMPARED, min(n_splits, _PUBLISHED_SPLITS_IF_LARGE)
        resampled = self.resample(everyone, count, min(n_splits, kept_splits(len(everyone))), 1)
        od = whole_sample_pca(self.solver.embedding, everyone, max(1, n_components)).od
        return published_distances(resampled, od, self.prepared.preprocessing.unit, rng)

    def loadings(self, support: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings, and their z-maps: each over its scatter between the halves."""
        first = usable_splits(self.first, support)[:_LOADING_SPLITS]
        return loading_maps(self.prepared, self.solver.embedding, first, support, axes, self.budget)
