"""Fit a cohort: split-half PCA without its suspect rows, then every row's checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit
from ours_neuro.checks.measuring import (
    Measurer,
    Residuals,
    sum_moments,
)
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.significance import Calibration, discovery_threshold
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix
from ours_neuro.detection.covariates import Study, design_matrix, design_terms, memberships
from ours_neuro.detection.diagnosis import Examiner
from ours_neuro.detection.kinds import Kind
from ours_neuro.detection.model import (
    Model,
    PublishedDistances,
    Reproducibility,
    RowResults,
    distance_quantiles,
    reference_of,
)
from ours_neuro.detection.preprocessing import PreparedMatrix, prepare_cohort
from ours_neuro.detection.published import published_distances
from ours_neuro.detection.sizing import (
    MAX_REFERENCE_ROWS,
    MIN_OBSERVATIONS,
    TRIAL_SPLITS,
    basis_rank,
    kept_splits,
    plan_fit,
)
from ours_neuro.detection.subgroups import Membership, find_subgroups
from ours_neuro.engine.planning import build_solver
from ours_neuro.engine.products import combine_rows
from ours_neuro.engine.resampling import Request, Resampled, count_reproducible, resample
from ours_neuro.engine.solvers import EmbeddedSolver, Solver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.engine.whole_sample import loading_maps, whole_sample_pca
from ours_neuro.log import stage
from ours_neuro.options import FitOptions

_COMPARED = 20  # components; also the most that are kept unless more are asked for
_FEWEST_COMPARED = 10
_MAX_ROUNDS = 5
_SUSPECT_RATE = 0.05  # the false discovery rate at which rows leave the training halves
_MAX_SUSPECTS = 0.35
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
    first = draw_splits(
        n_rows, options.n_splits, options.split_fraction, rng, study.groups, study.strata
    )

    def embed(design: np.ndarray, gains: np.ndarray) -> _SplitHalf:
        with stage(f"Embedding with the {solver_name} solver"):
            scaled = options.scale != "none"
            prepared = prepare_cohort(matrix, gains, design, scaled, kind.scaling, budget)
            solver = build_solver(prepared, solver_name, options, budget)
        return _SplitHalf(prepared, solver, first, options, budget)

    subgroups, membership = None, Membership.of_one(n_rows)
    levels, eligible = memberships(terms, design), np.ones(n_rows, bool)
    if kind.dense:
        with stage("Looking for subgroups"):
            subgroups, membership = find_subgroups(matrix, design, levels, budget)
    pca = embed(design, np.ones(n_rows))
    published = None
    if subgroups and (subgroups.separate or subgroups.mixed_units):
        published = pca.published(None, solver_name, rng)  # that rule knows no subgroups
        own_effects = subgroups.design(membership.labels)
        levels = np.hstack([levels, own_effects > 0])
        del pca
        pca = embed(np.hstack([design, own_effects]), subgroups.gains(membership))
    if subgroups:
        eligible = subgroups.bulk(membership.labels)
    prepared, embedding = pca.prepared, pca.solver.embedding
    population = Population.of(prepared.design, levels, eligible, study.groups)

    with stage("Finding the support"):
        support, n_components = pca.find_support(kind, population, membership)
    with stage(f"Resampling {options.n_splits} splits"):
        compared = max(_FEWEST_COMPARED, n_components + 3)
        resampled = pca.resample(support, n_components, options.n_splits, compared, fitted=True)
        whole = whole_sample_pca(embedding, support, resampled.loading_r2.shape[1])
        loadings, loading_z = pca.loadings(support, whole.axes[:, :n_components])
        if not (published or isinstance(pca.solver, EmbeddedSolver)):  # `review` will lack it
            published = pca.published(n_components, solver_name, rng)
    with stage("Checking each observation"):
        basis = _basis(pca.solver, prepared, budget)
        reference_rows = np.sort(rng.permutation(np.flatnonzero(support))[:MAX_REFERENCE_ROWS])
        residuals = Residuals(prepared, resampled.centres + resampled.fitted, basis)
        moments = sum_moments(residuals, reference_rows, kind.grid, kind.dense, budget)
        # Where the components fit all, the residual is only rounding.
        checks = [c for c in kind.checks if np.median(resampled.od) > 0 or not c.needs_residual]
        reference = reference_of(kind, prepared.preprocessing, moments)
        measurer = Measurer(checks, residuals, reference, ~eligible, budget)
        statistics, field_moments = measurer.cohort(reference_rows)
        together = pca.cohort_fit(resampled, membership)
        together = replace(together, n_frames=study.n_frames, cells=study.cells)
        statistics.values.update(fit_statistics(checks, together))
        statistics = statistics.with_comparisons(checks, study.groups)
        calibration, significance = Calibration.fit(checks, statistics.values, population)

    rows = RowResults(
        statistics=statistics,
        significance=significance,
        distances=distance_quantiles(resampled, prepared.preprocessing.unit),
        scores=whole.scores,
        centres=resampled.centres,
        fitted=resampled.fitted,
        design=prepared.design,
        row_spreads=prepared.row_spreads,
        gains=prepared.gains,
        subgroups=membership.labels,
        diagnoses={},
    )
    model = Model(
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
        subgroups=subgroups,
        support=support,
        eligible=eligible,
        reference_rows=reference_rows,
        levels=levels,
        groups=study.groups,
        strata=study.strata,
        moments=moments,
        field_moments=field_moments,
        loadings=loadings,
        loading_z=loading_z,
        reproducibility=Reproducibility.of(resampled, whole.variance_explained),
        rows=rows,
        published=published,
        warnings=warnings,
    )
    with stage("Testing causes"):
        findings = model.findings(rows)
        examiner = Examiner(
            measurer, field_moments, calibration, population, findings, reference_rows, loadings, 0
        )
        rows.diagnoses.update(examiner.diagnose())
    return model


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
    solver: Solver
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

    def find_support(
        self, kind: Kind, population: Population, membership: Membership
    ) -> tuple[np.ndarray, int]:
        """Which rows the halves train on, and how many components are kept.

        Only clear outliers leave. Were a long tail cut off, its rows would look stranger still.
        """
        checks, n_rows = [c for c in kind.checks if c.screens], len(population.eligible)
        most = min(int(_MAX_SUSPECTS * n_rows), n_rows - MIN_OBSERVATIONS + 2)
        support, n_components = population.eligible, self.options.n_components or 0
        for number in range(_MAX_ROUNDS):
            trial, before = (
                self.resample(support, n_components, TRIAL_SPLITS),
                (support, n_components),
            )
            fit = self.cohort_fit(trial, membership)
            values = {key: each for check in checks for key, each in check.estimate(fit).items()}
            p_values = (
                Calibration.fit(checks, values, population)[1].combined() * population.eligible
            )
            suspect = p_values <= max(
                discovery_threshold(p_values, _SUSPECT_RATE), kind.suspect_below
            )
            support = ~suspect | (p_values >= np.sort(p_values)[most])
            if self.options.n_components is None:
                n_components = count_reproducible(trial.squared_cosines, self.prepared.shape[1])
            if number > 0 and np.array_equal(support, before[0]) and n_components == before[1]:
                break
        return support, n_components

    def cohort_fit(self, resampled: Resampled, membership: Membership) -> CohortFit:
        source, unit = self.prepared.source, self.prepared.preprocessing.unit
        sizes, batches = membership.sizes, membership.batches
        return CohortFit(
            source, self.solver.embedding, resampled, unit, sizes, batches, self.budget
        )

    def published(
        self, n_components: int | None, solver_name: str, rng: np.random.Generator
    ) -> PublishedDistances:
        unit, is_exact = self.prepared.preprocessing.unit, solver_name == "exact"
        return published_distances(
            self.solver, is_exact, self.first, self.options, n_components, unit, rng, self.budget
        )

    def loadings(self, support: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings, and their z-maps: each over its scatter between the halves."""
        first = usable_splits(self.first, support)[:_LOADING_SPLITS]
        return loading_maps(self.prepared, self.solver.embedding, first, support, axes, self.budget)
