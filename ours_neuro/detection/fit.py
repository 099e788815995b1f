"""Fit a cohort: split-half PCA without its suspect rows, then every row's checks."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ours_neuro.calibration.significance import Calibration, discovery_threshold
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import CohortFit
from ours_neuro.checks.measuring import (
    Measurer,
    Residuals,
    sum_moments,
)
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix
from ours_neuro.detection.explaining import failures_of_subgroups
from ours_neuro.engine.planning import build_solver
from ours_neuro.engine.products import combine_rows
from ours_neuro.engine.resampling import Request, Resampled, count_reproducible, resample
from ours_neuro.engine.solvers import EmbeddedSolver, Solver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.engine.whole_sample import loading_maps, whole_sample_pca
from ours_neuro.identity.copies import with_processed_copies, with_processed_rows
from ours_neuro.identity.identity_check import IdentityCheck, numbered
from ours_neuro.log import stage
from ours_neuro.model.fitted import (
    Model,
    PublishedDistances,
    Reproducibility,
    RowResults,
    reference_of,
)
from ours_neuro.model.kinds import Kind
from ours_neuro.model.sizing import (
    MAX_REFERENCE_ROWS,
    MIN_OBSERVATIONS,
    TRIAL_SPLITS,
    basis_rank,
    kept_splits,
    plan_fit,
)
from ours_neuro.options import FitOptions
from ours_neuro.preparation.covariates import Study, Term, design_matrix, design_terms, memberships
from ours_neuro.preparation.preprocessing import PreparedMatrix, prepare_cohort
from ours_neuro.preparation.subgroups import Membership, Subgroups, find_subgroups
from ours_neuro.verdicts.published import published_distances

_COMPARED = 20  # components; also the most that are kept unless more are asked for
_FEWEST_COMPARED = 10
_MAX_ROUNDS = 5
_SUSPECT_RATE = 0.05  # the false discovery rate at which rows leave the training halves
_MAX_SUSPECTS = 0.35
_LOADING_SPLITS = 16


def measure_cohort(
    matrix: Matrix, kind: Kind, study: Study, options: FitOptions, budget: Budget, held: int = 0
) -> tuple[Model, Budget]:
    """The model without its causes, and the budget in which ``with_causes`` may add them.

    ``matrix`` has NaN where a row has no data. ``held`` bytes of the given budget are taken.
    """
    fit = _Fit.plan(matrix, kind, study, options, budget, held)
    fit, identity_check = fit.check_labels()
    subgroups, membership = fit.find_subgroups()
    pca, published = fit.embed(membership)
    population = fit.population(pca, membership)
    support, n_components = pca.find_support(kind, population, membership)
    model = fit.measure(pca, membership, population, support, n_components)
    model = fit.compare_scans(
        replace(model, subgroups=subgroups, published=published), identity_check
    )
    return model, fit.budget


@dataclass(frozen=True)
class _Fit:
    """The steps of a fit, in their order."""

    matrix: Matrix
    kind: Kind
    study: Study
    options: FitOptions
    budget: Budget
    solver_name: str
    terms: list[Term]
    warnings: list[str]
    rng: np.random.Generator

    @classmethod
    def plan(
        cls,
        matrix: Matrix,
        kind: Kind,
        study: Study,
        options: FitOptions,
        budget: Budget,
        held: int,
    ) -> "_Fit":
        (n_rows, n_features), rng = matrix.shape, np.random.default_rng(options.seed)
        solver_name, needs = plan_fit(matrix.shape, kind, options, budget)
        budget = budget.admit(
            needs + Needs(data=held), f"{n_rows} observations of {n_features} values"
        )
        terms, warnings = design_terms(study.covariates)
        return cls(matrix, kind, study, options, budget, solver_name, terms, warnings, rng)

    @stage("Checking who is who")
    def check_labels(self) -> tuple["_Fit", IdentityCheck]:
        identity_check = IdentityCheck.of_cohort(self.matrix, self.kind, self.study, self.budget)
        return replace(self, study=identity_check.corrected(self.study)), identity_check

    @cached_property
    def first(self) -> np.ndarray:
        """(splits, rows): True for the first half."""
        options, study = self.options, self.study
        return draw_splits(
            self.matrix.shape[0],
            options.n_splits,
            options.split_fraction,
            self.rng,
            study.groups,
            study.strata,
        )

    @cached_property
    def design(self) -> np.ndarray:
        return design_matrix(self.terms, self.study.covariates, self.matrix.shape[0])

    @stage("Looking for subgroups")
    def find_subgroups(self) -> tuple[Subgroups | None, Membership]:
        if not self.kind.dense:
            return None, Membership.of_one(self.matrix.shape[0])
        failures = partial(failures_of_subgroups, self.matrix, self.kind)
        levels = memberships(self.terms, self.design)
        return find_subgroups(
            self.matrix, self.design, levels, numbered(self.study.people), failures, self.budget
        )

    @stage("Embedding")
    def embed(self, membership: Membership) -> tuple["_SplitHalf", PublishedDistances | None]:
        """Also the published rule's numbers, if the saved embedding could not give them later."""
        published = None
        if membership.design.size or (membership.gains != 1).any():  # that rule knows no subgroups
            published = self._published(self._embedded(Membership.of_one(len(self.design))))
        pca = self._embedded(membership)
        if not (published or isinstance(pca.solver, EmbeddedSolver)):
            published = self._published(pca)
        return pca, published

    def _embedded(self, membership: Membership) -> "_SplitHalf":
        design, scaled = np.hstack([self.design, membership.design]), self.options.scale != "none"
        prepared = prepare_cohort(
            self.matrix, membership.gains, design, scaled, self.kind.scaling, self.budget
        )
        solver = build_solver(prepared, self.solver_name, self.options, self.budget)
        return _SplitHalf(prepared, solver, self.first, self.options, self.budget)

    def _published(self, pca: "_SplitHalf") -> PublishedDistances:
        unit, is_exact = pca.prepared.preprocessing.unit, self.solver_name == "exact"
        return published_distances(
            pca.solver, is_exact, self.first, self.options, None, unit, self.rng, self.budget
        )

    def population(self, pca: "_SplitHalf", membership: Membership) -> Population:
        levels = np.hstack([memberships(self.terms, self.design), membership.design > 0])
        people = self.kind.people(self.study.groups)
        return Population.of(
            pca.prepared.design, levels, membership.eligible, people, len(self.terms)
        )

    def measure(
        self,
        pca: "_SplitHalf",
        membership: Membership,
        population: Population,
        support: np.ndarray,
        n_components: int,
    ) -> Model:
        kind, study, budget = self.kind, self.study, self.budget
        prepared, embedding = pca.prepared, pca.solver.embedding
        with stage(f"Resampling {self.options.n_splits} splits"):
            compared = max(_FEWEST_COMPARED, n_components + 3)
            resampled = pca.resample(
                support, n_components, self.options.n_splits, compared, fitted=True
            )
            whole = whole_sample_pca(embedding, support, resampled.loading_r2.shape[1])
            loadings, loading_z = pca.loadings(support, whole.axes[:, :n_components])
        with stage("Checking each observation"):
            basis = _basis(pca.solver, prepared, budget)
            reference_rows = np.sort(
                self.rng.permutation(np.flatnonzero(support))[:MAX_REFERENCE_ROWS]
            )
            residuals = Residuals(prepared, resampled.centres + resampled.fitted, basis)
            moments = sum_moments(residuals, reference_rows, kind.grid, kind.dense, budget)
            # Where the components fit all, the residual is only rounding.
            checks = [c for c in kind.checks if np.median(resampled.od) > 0 or not c.needs_residual]
            reference = reference_of(kind, prepared.preprocessing, moments)
            statistics, map_moments = Measurer(
                checks, residuals, reference, len(self.terms), budget
            ).cohort(reference_rows)
            together = replace(
                pca.cohort_fit(resampled, membership), n_frames=study.n_frames, cells=study.cells
            )
            statistics = statistics.with_fit(checks, together).with_comparisons(
                checks, study.groups
            )
        significance = Calibration.fit(checks, statistics.values, population)[1]
        return Model(
            options=self.options,
            solver=self.solver_name,
            n_components=n_components,
            kind=kind,
            check_keys=[check.key for check in kind.checks],
            terms=self.terms,
            preprocessing=prepared.preprocessing,
            embedding=embedding,
            basis=basis,
            axes=whole.axes,
            subgroups=None,
            support=support,
            eligible=population.eligible,
            reference_rows=reference_rows,
            levels=population.levels,
            groups=study.groups,
            strata=study.strata,
            moments=moments,
            map_moments=map_moments,
            loadings=loadings,
            loading_z=loading_z,
            reproducibility=Reproducibility.of(resampled, whole.variance_explained),
            rows=RowResults.of(
                statistics, significance, resampled, whole.scores, prepared, membership.labels
            ),
            published=None,
            warnings=self.warnings,
        )

    def compare_scans(self, model: Model, identity_check: IdentityCheck) -> Model:
        """With each other, now that it is known which are odd by themselves."""
        rows, statistics = model.rows, model.rows.statistics
        if self.kind.dense:
            statistics = with_processed_copies(model, self.matrix, self.budget)
        elif self.study.cells is not None:
            statistics = with_processed_rows(model)
        p_values = rows.significance.combined()
        rows = replace(
            rows,
            statistics=identity_check.added_to(statistics, p_values),
            diagnoses={row: [claim] for row, claim in identity_check.claims(p_values).items()},
            people=numbered(self.study.people),
            identity=identity_check.note,
        )
        is_the_same, model = rows.statistics is model.rows.statistics, replace(model, rows=rows)
        if is_the_same:
            return model
        significance = Calibration.fit(model.checks, rows.statistics.values, model.population)[1]
        return replace(model, rows=replace(rows, significance=significance))


def _basis(solver: Solver, prepared: PreparedMatrix, budget: Budget) -> np.ndarray | None:
    weights = solver.embedding.row_weights
    if weights is None:
        return None
    return combine_rows(weights[:, : basis_rank(prepared.shape)].T, prepared, budget)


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

    @stage("Finding the support")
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
            own = Calibration.fit(checks, values, population)[1].combined()
            p_values = own * population.eligible
            suspect = p_values <= max(
                discovery_threshold(p_values, _SUSPECT_RATE), kind.suspect_below
            )
            support = ~suspect | (np.argsort(np.lexsort((own, p_values))) >= most)
            if self.options.n_components is None:
                n_components = count_reproducible(trial.squared_cosines, self.prepared.shape[1])
            if number > 0 and np.array_equal(support, before[0]) and n_components == before[1]:
                break
        return support, n_components

    def cohort_fit(self, resampled: Resampled, membership: Membership) -> CohortFit:
        source, unit = self.prepared.source, self.prepared.preprocessing.unit
        facts = membership.sizes, membership.relative_sizes
        return CohortFit(source, self.solver.embedding, resampled, unit, *facts, self.budget)

    def loadings(self, support: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings, and their z-maps: each over its scatter between the halves."""
        first = usable_splits(self.first, support)[:_LOADING_SPLITS]
        return loading_maps(self.prepared, self.solver.embedding, first, support, axes, self.budget)
