"""Fit a cohort: split-half PCA without its suspect rows, and then every row's checks.

A scan that takes part in a PCA can pull a component towards itself, and then looks normal. So the
cohort is split in two many times, and each half predicts the other (Beaton and others, 2018). The
checks measure each row and what its prediction leaves unexplained, and nulls that are fitted to the
cohort turn those measurements into p-values. No threshold is applied here; that is left to
``verdicts``. ``measure_cohort`` lists the steps, and docs/method.md gives the reasons for them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ours_neuro.calibration.significance import Calibration
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import Check
from ours_neuro.checks.measuring import (
    CheckStatistics,
    MapMoments,
    Measurer,
    Residuals,
    sum_moments,
)
from ours_neuro.checks.row import Moments
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix
from ours_neuro.detection.cohort_pca import CohortPCA
from ours_neuro.detection.explaining import failures_of_subgroups
from ours_neuro.engine.planning import build_solver
from ours_neuro.engine.resampling import Resampled
from ours_neuro.engine.solvers import EmbeddedSolver
from ours_neuro.engine.splits import draw_splits
from ours_neuro.engine.whole_sample import whole_sample_pca
from ours_neuro.identity.copies import with_processed_copies, with_processed_rows
from ours_neuro.identity.identity_check import IdentityCheck, person_numbers
from ours_neuro.log import stage
from ours_neuro.model.fitted import (
    Model,
    PublishedDistances,
    Reproducibility,
    RowResults,
    reference_of,
)
from ours_neuro.model.kinds import Kind
from ours_neuro.model.sizing import MAX_REFERENCE_ROWS, plan_fit
from ours_neuro.options import FitOptions
from ours_neuro.preparation.covariates import Study, Term, design_matrix, design_terms, memberships
from ours_neuro.preparation.preprocessing import prepare_cohort
from ours_neuro.preparation.subgroups import Membership, Subgroups, find_subgroups
from ours_neuro.verdicts.published import published_distances

# The reproducibility is reported for a few components beyond those that are kept, so that the user
# can see where it ends,
_EXTRA_COMPARED = 3
# and for at least this many, where the cohort's rank allows.
_MIN_COMPARED = 10


def measure_cohort(
    matrix: Matrix, kind: Kind, study: Study, options: FitOptions, budget: Budget, held: int = 0
) -> tuple[Model, Budget]:
    """Fit the cohort, and return its model and the budget that the fit was admitted with.

    ``matrix`` is ``(n_rows, n_features)``, with NaN for a missing value. ``held`` is how many bytes
    of the budget the caller's data already take. The model has no causes yet: ``with_causes`` adds
    them, within the returned budget.
    """
    fit = _Fit.plan(matrix, kind, study, options, budget=budget, held=held)

    # Wrong labels come first, since they change which rows must stay in one half.
    fit, identity_check = fit.check_labels()
    subgroups, membership = fit.find_subgroups()
    pca, published = fit.embed(membership)

    population = fit.population(pca, membership)
    support, n_components = pca.find_support(kind, population, membership)
    model = fit.measure(pca, membership, population, support=support, n_components=n_components)
    model = replace(model, subgroups=subgroups, published=published)

    return fit.compare_scans(model, identity_check), fit.budget


class _CheckedRows(NamedTuple):
    """What the pass of the checks over the rows gives. ``Model`` explains most of the fields."""

    checks: list[Check]  # those that ran
    statistics: CheckStatistics
    basis: np.ndarray | None
    reference_rows: np.ndarray
    moments: Moments
    map_moments: MapMoments


@dataclass(frozen=True)
class _Fit:
    """The inputs that the steps of a fit share. The methods are those steps, in their order.

    Attributes
    ----------
    matrix, kind, study, options
        As ``measure_cohort`` takes them.
    budget : Budget
        The budget, with no more workers than its memory allows.
    solver_name : str
        The solver that suits the matrix and that memory.
    terms : list of Term
        The covariates' columns of the design matrix.
    warnings : list of str
        About the covariates that could not be adjusted for.
    rng : Generator
        Draws the splits, then any bootstrap of the published rule, and then the reference rows.
        The splits come first, so that ``published_of`` can draw them again from the seed.
    """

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
        """Choose the solver and the design's terms, or raise if the cohort cannot be fitted."""
        n_rows, n_features = matrix.shape
        rng = np.random.default_rng(options.seed)
        solver_name, needs = plan_fit(matrix.shape, kind, options, budget)
        purpose = f"{n_rows} observations of {n_features} values"
        budget = budget.admit(needs + Needs(data=held), purpose)
        terms, warnings = design_terms(study.covariates)
        return cls(
            matrix=matrix,
            kind=kind,
            study=study,
            options=options,
            budget=budget,
            solver_name=solver_name,
            terms=terms,
            warnings=warnings,
            rng=rng,
        )

    @property
    def n_rows(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def splits(self) -> np.ndarray:
        """Return a boolean array ``(n_splits, n_rows)`` that is True in each first half."""
        return draw_splits(
            self.n_rows,
            self.options.n_splits,
            self.options.split_fraction,
            rng=self.rng,
            groups=self.study.groups,
            strata=self.study.strata,
        )

    @cached_property
    def design(self) -> np.ndarray:
        """Return the covariates' design matrix ``(n_rows, n_terms)``, without the sites."""
        return design_matrix(self.terms, self.study.covariates, self.n_rows)

    @stage("Checking who is who")
    def check_labels(self) -> tuple["_Fit", IdentityCheck]:
        """Return a fit whose study design allows for any wrong labels, and the identity check."""
        identity_check = IdentityCheck.of_cohort(self.matrix, self.kind, self.study, self.budget)
        return replace(self, study=identity_check.corrected(self.study)), identity_check

    @stage("Looking for subgroups")
    def find_subgroups(self) -> tuple[Subgroups | None, Membership]:
        """Return the subgroups, or None unless the maps are dense, and each row's membership."""
        if not self.kind.dense:
            return None, Membership.single_site(self.n_rows)
        return find_subgroups(
            self.matrix,
            design=self.design,
            levels=memberships(self.terms, self.design),
            people=person_numbers(self.study.people),
            find_failures=partial(failures_of_subgroups, self.matrix, self.kind),
            budget=self.budget,
        )

    @stage("Embedding")
    def embed(self, membership: Membership) -> tuple[CohortPCA, PublishedDistances | None]:
        """Prepare and embed the rows, and return them ready for the PCA.

        The published rule's numbers are returned too if the saved embedding could not give them
        later. Otherwise that work is left until someone asks for the rule.
        """
        if membership.design.size or (membership.gains != 1).any():
            # The published rule knows no subgroups, so it needs an embedding without them. That
            # one is made and dropped first, so that the two are never in memory together.
            published = self._published(self._embedded(Membership.single_site(self.n_rows)))
            return self._embedded(membership), published

        pca = self._embedded(membership)
        if isinstance(pca.solver, EmbeddedSolver):
            return pca, None
        # The other solvers hold more than the embedding, and the model does not save that.
        return pca, self._published(pca)

    def _embedded(self, membership: Membership) -> CohortPCA:
        """Remove the covariates' and the sites' effects, scale the features, and embed the rows."""
        prepared = prepare_cohort(
            self.matrix,
            gains=membership.gains,
            design=np.hstack([self.design, membership.design]),
            scaled=self.options.scale != "none",
            scaling=self.kind.scaling,
            budget=self.budget,
        )
        solver = build_solver(prepared, self.solver_name, self.options, self.budget)
        return CohortPCA(prepared, solver, self.splits, options=self.options, budget=self.budget)

    def _published(self, pca: CohortPCA) -> PublishedDistances:
        """Return the published rule's numbers, from this embedding."""
        return published_distances(
            pca.solver,
            is_exact=self.solver_name == "exact",
            in_first_half=self.splits,
            options=self.options,
            n_components=None,
            unit=pca.prepared.preprocessing.unit,
            rng=self.rng,
            budget=self.budget,
        )

    def population(self, pca: CohortPCA, membership: Membership) -> Population:
        """Return what the nulls need to know of the rows: their design, sites and batches."""
        covariate_levels = memberships(self.terms, self.design)
        sites = membership.design > 0
        return Population.of(
            design=pca.prepared.design,
            levels=np.hstack([covariate_levels, sites]),
            eligible=membership.eligible,
            groups=self.kind.independent_units(self.study.groups),
            n_covariate_terms=len(self.terms),
        )

    def measure(
        self,
        pca: CohortPCA,
        membership: Membership,
        population: Population,
        support: np.ndarray,
        n_components: int,
    ) -> Model:
        """Run all the splits, check every row, and return the model.

        Its ``subgroups`` and ``published`` are left for the caller to fill in.
        """
        embedding = pca.solver.embedding
        with stage(f"Resampling {self.options.n_splits} splits"):
            resampled = pca.resample(
                support,
                n_components,
                n_splits=self.options.n_splits,
                n_compared=max(_MIN_COMPARED, n_components + _EXTRA_COMPARED),
                with_fitted=True,
            )
            # Every half has its own components. Those that are shown come from the whole support.
            n_compared = resampled.loading_r2.shape[1]
            whole = whole_sample_pca(embedding, support, n_compared)
            loadings, loading_z = pca.loadings(support, whole.axes[:, :n_components])

        checked = self._check_rows(pca, resampled, membership, support)
        _, significance = Calibration.fit(checked.checks, checked.statistics.values, population)
        rows = RowResults.of(
            statistics=checked.statistics,
            significance=significance,
            resampled=resampled,
            scores=whole.scores,
            prepared=pca.prepared,
            subgroups=membership.labels,
        )
        return Model(
            options=self.options,
            solver=self.solver_name,
            n_components=n_components,
            kind=self.kind,
            check_keys=[check.key for check in self.kind.checks],
            terms=self.terms,
            preprocessing=pca.prepared.preprocessing,
            embedding=embedding,
            basis=checked.basis,
            axes=whole.axes,
            subgroups=None,
            support=support,
            eligible=population.eligible,
            reference_rows=checked.reference_rows,
            levels=population.levels,
            groups=self.study.groups,
            strata=self.study.strata,
            moments=checked.moments,
            map_moments=checked.map_moments,
            loadings=loadings,
            loading_z=loading_z,
            reproducibility=Reproducibility.of(resampled, whole.variance_explained),
            rows=rows,
            published=None,
            warnings=self.warnings,
        )

    @stage("Checking each observation")
    def _check_rows(
        self, pca: CohortPCA, resampled: Resampled, membership: Membership, support: np.ndarray
    ) -> _CheckedRows:
        """Measure every row and its residual against a random sample of the support."""
        kind = self.kind
        basis = pca.basis()
        predictions = resampled.centres + resampled.fitted
        residuals = Residuals(pca.prepared, predictions, basis)

        shuffled_support = self.rng.permutation(np.flatnonzero(support))
        reference_rows = np.sort(shuffled_support[:MAX_REFERENCE_ROWS])
        moments = sum_moments(
            residuals, reference_rows, kind.grid, clip=kind.dense, budget=self.budget
        )

        # Where the components fit everything, the residual is only rounding error.
        has_residual = np.median(resampled.od) > 0
        checks = [check for check in kind.checks if has_residual or not check.needs_residual]

        reference = reference_of(kind, pca.prepared.preprocessing, moments)
        measurer = Measurer(
            checks, residuals, reference, n_covariate_terms=len(self.terms), budget=self.budget
        )
        statistics, map_moments = measurer.measure_all_rows(reference_rows)

        # Some checks take the PCA's results for all rows at once, and one compares rows in pairs.
        cohort_fit = replace(
            pca.cohort_fit(resampled, membership),
            n_frames=self.study.n_frames,
            cells=self.study.cells,
        )
        statistics = statistics.with_fit(checks, cohort_fit)
        statistics = statistics.with_comparisons(checks, self.study.groups)
        return _CheckedRows(
            checks=checks,
            statistics=statistics,
            basis=basis,
            reference_rows=reference_rows,
            moments=moments,
            map_moments=map_moments,
        )

    def compare_scans(self, model: Model, identity_check: IdentityCheck) -> Model:
        """Return the model with its processed copies, wrong labels and changes within people.

        These come last, because each needs to know which scans are odd in themselves.
        """
        statistics = model.rows.statistics
        if self.kind.dense:
            statistics = with_processed_copies(model, self.matrix, self.budget)
        elif self.study.cells is not None:
            statistics = with_processed_rows(model)

        p_values = model.rows.significance.combined()
        statistics = identity_check.added_to(statistics, p_values)
        statistics_changed = statistics is not model.rows.statistics
        rows = replace(
            model.rows,
            statistics=statistics,
            diagnoses={row: [claim] for row, claim in identity_check.claims(p_values).items()},
            people=person_numbers(self.study.people),
            identity=identity_check.note,
        )
        model = replace(model, rows=rows)
        if not statistics_changed:
            return model

        _, significance = Calibration.fit(model.checks, statistics.values, model.population)
        return replace(model, rows=replace(rows, significance=significance))
