"""Measure new rows against a fitted cohort, as if each were held out of every split.

The cohort's scans are not at hand, but its model holds their embedding. The new rows are prepared
as the cohort was, and projected into that embedding. The halves are then fitted again on the
cohort's support alone, and predict the new rows. The checks compare each new row with the saved
moments, and its p-values come from nulls that are fitted to the cohort only. So a new scan meets
the same bar as a member of the cohort.

Wherever an array here covers both, the cohort's rows come first and the new ones after them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ours_neuro.calibration.significance import Calibration, Significance
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import Check, CohortFit
from ours_neuro.checks.measuring import CheckStatistics, Measurer, Residuals
from ours_neuro.checks.people import Identity
from ours_neuro.checks.retired import ALIASES
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.explaining import CauseSearch
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Request, Resampled, resample
from ours_neuro.engine.solvers import EmbeddedSolver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.identity.identity_check import IdentityCheck, person_numbers
from ours_neuro.model.fitted import Model, RowResults, reference_of
from ours_neuro.model.kinds import PEOPLE_CHECKS
from ours_neuro.model.sizing import plan_fit
from ours_neuro.preparation.covariates import Study, design_matrix, memberships
from ours_neuro.preparation.preprocessing import PreparedMatrix, prepare_new
from ours_neuro.preparation.subgroups import Membership

# The most splits that are run, which keeps `apply` quick. The value is a judgement.
_MAX_SPLITS = 200
# How many new rows one task projects. It bounds that task's memory.
_ROWS_AT_ONCE = 16

_ROUGH_IDENTITY = (
    "That counts the saved cohort too, and is rough. To check the labels fully, analyse all the "
    "sessions together."
)


def measure_new(
    model: Model, matrix: Matrix, study: Study, repeated: np.ndarray, budget: Budget
) -> RowResults:
    """Return the results of the new rows in ``matrix``, with their diagnoses.

    ``study.groups`` and ``study.people`` cover the cohort's rows and then the new ones, while the
    rest of ``study`` covers only the new ones. ``repeated`` is True for each row of the cohort
    that is given again as a new one, and so must not be reported as that row's duplicate.
    """
    n_cohort = len(model.support)
    n_new = matrix.shape[0]
    budget = budget.admit(needs_of_new(model, n_new, budget), f"{n_new} new observations")

    # Prepare the new rows as the cohort was, and predict them from its halves.
    membership, levels, prepared = _prepare(model, matrix, study, budget)
    embedding = _extended_embedding(model, prepared, budget)
    support = np.pad(model.support, (0, n_new))
    request = Request(support, model.n_components, n_compared=1, with_fitted=True)
    resampled = resample(EmbeddedSolver(embedding), _splits(model, n_new), request, budget)

    # Run the checks. The checks of people are measured afterwards, by the identity check.
    checks = [check for check in model.checks if check not in PEOPLE_CHECKS]
    statistics = _measure_rows(model, checks, prepared, resampled=resampled, budget=budget)
    statistics.sketches[:n_cohort][repeated] = 0
    cohort_fit = CohortFit(
        matrix=matrix,
        embedding=embedding,
        resampled=resampled,
        unit=model.preprocessing.unit,
        sizes=membership.sizes,
        relative_sizes=membership.relative_sizes,
        budget=budget,
        n_frames=study.n_frames,
        cells=study.cells,
        of_new_rows=True,
    )
    statistics = _with_fit(model, checks, statistics, cohort_fit)
    statistics, identity_check = _compare_scans(model, checks, statistics, study)

    population = Population(
        prepared.design, levels, membership.eligible, n_covariate_terms=len(model.terms)
    )
    centred = embedding.coordinates[n_cohort:] - embedding.coordinates[support].mean(axis=0)
    rows = RowResults.of(
        statistics=statistics.take(slice(n_cohort, None)),
        significance=_significance(model, checks, statistics, population),
        resampled=resampled,
        scores=centred @ model.axes[: centred.shape[1]],
        prepared=prepared,
        subgroups=membership.labels,
    )

    claims = identity_check.claims()
    rows = replace(
        rows,
        diagnoses={row - n_cohort: [claim] for row, claim in claims.items() if row >= n_cohort},
        people=person_numbers(study.people[n_cohort:]),
        identity=f"{identity_check.note} {_ROUGH_IDENTITY}" if identity_check.note else "",
    )
    return replace(rows, diagnoses=CauseSearch(model, rows, matrix, budget).diagnoses())


def checks_left_out(model: Model) -> list[str]:
    """Return the names of the checks that only the model has, or only this release."""
    in_model = list(model.rows.significance.p_values)
    newer = [check.name for check in model.kind.checks if check.key not in model.check_keys]
    running = {check.name for check in model.checks}

    # A check that was merged into another is not missed while that other one runs.
    names = dict.fromkeys(in_model + newer)
    return [name for name in names if ALIASES.get(name, name) not in running]


def needs_of_new(model: Model, n_new: int, budget: Budget) -> Needs:
    """Return an upper bound on the memory that measuring so many new rows needs.

    That is the memory for a fit of all the rows together, in an embedding of the saved size.
    """
    shape = (len(model.support) + n_new, model.embedding.n_features)
    solver = "exact" if model.basis is None else "sketch"
    options = replace(model.options, n_splits=_MAX_SPLITS, scale="none", solver=solver)
    _, needs = plan_fit(shape, model.kind, options, budget)
    return needs


class _PreparedNew(NamedTuple):
    """The new rows, placed in the cohort's design."""

    membership: Membership  # in the saved subgroups
    levels: np.ndarray  # as `Model.levels`
    prepared: PreparedMatrix


def _prepare(model: Model, matrix: Matrix, study: Study, budget: Budget) -> _PreparedNew:
    """Put the new rows in the saved subgroups, and prepare them as the cohort was."""
    n_new = matrix.shape[0]
    design = design_matrix(model.terms, study.covariates, n_new)
    if model.subgroups:
        membership = model.subgroups.assign(matrix, design, budget)
    else:
        membership = Membership.single_site(n_new)

    levels = np.hstack([memberships(model.terms, design), membership.design > 0])
    prepared = prepare_new(
        matrix,
        gains=membership.gains,
        design=np.hstack([design, membership.design]),
        preprocessing=model.preprocessing,
        cohort_design=model.rows.design,
        budget=budget,
    )
    return _PreparedNew(membership, levels, prepared)


def _extended_embedding(model: Model, prepared: PreparedMatrix, budget: Budget) -> Embedding:
    """Return the embedding of the cohort and the new rows together, within the saved basis."""
    tasks = [np.arange(span.start, span.stop) for span in spans(prepared.shape[0], _ROWS_AT_ONCE)]
    projections = run_tasks(partial(_project, prepared, model.basis), tasks, budget, "Projecting")
    new_coordinates = np.concatenate([coordinates for coordinates, _ in projections])
    squared_norms = np.concatenate([norms for _, norms in projections])
    new_leftover = np.maximum(squared_norms - (new_coordinates**2).sum(axis=1), 0)

    # The saved basis may be shorter than the cohort's embedding. The cohort's further coordinates
    # then count as left over, just as they do for the new rows.
    cohort = model.embedding
    rank = new_coordinates.shape[1]
    cohort_leftover = cohort.leftover + (cohort.coordinates[:, rank:] ** 2).sum(axis=1)
    return Embedding(
        coordinates=np.vstack([cohort.coordinates[:, :rank], new_coordinates]),
        leftover=np.concatenate([cohort_leftover, new_leftover]),
        basis_sums=cohort.basis_sums[:rank],
        n_features=cohort.n_features,
    )


def _project(
    prepared: PreparedMatrix, basis: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return these rows' coordinates in the basis, and their squared norms over all features."""
    block = prepared.rows(rows)
    coordinates = block if basis is None else block @ basis.T
    return coordinates.astype(float), np.einsum("ij,ij->i", block, block, dtype=float)


def _splits(model: Model, n_new: int) -> np.ndarray:
    """Return splits of all the rows, as a boolean array that is True in each first half.

    Each split of the cohort comes twice, with the new rows first on one side and then on the
    other, so that both its halves predict them.
    """
    options = model.options
    n_splits = min(options.n_splits, _MAX_SPLITS)
    cohort_splits = draw_splits(
        len(model.support),
        math.ceil(n_splits / 2),
        options.split_fraction,
        rng=np.random.default_rng(options.seed),
        groups=model.groups,
        strata=model.strata,
    )
    cohort_splits = usable_splits(cohort_splits, model.support)

    padding = ((0, 0), (0, n_new))
    new_in_second = np.pad(cohort_splits, padding, constant_values=False)
    new_in_first = np.pad(cohort_splits, padding, constant_values=True)
    return np.vstack([new_in_second, new_in_first])


def _measure_rows(
    model: Model,
    checks: Sequence[Check],
    prepared: PreparedMatrix,
    resampled: Resampled,
    budget: Budget,
) -> CheckStatistics:
    """Measure each new row against the saved moments, and return the statistics of all the rows.

    Only the statistics that are taken one row at a time are in the result.
    """
    predictions = (resampled.centres + resampled.fitted)[len(model.support) :]
    residuals = Residuals(prepared, predictions, model.basis)
    reference = reference_of(model.kind, model.preprocessing, model.moments)
    measurer = Measurer(
        checks, residuals, reference, n_covariate_terms=len(model.terms), budget=budget
    )
    new_statistics = measurer.measure_other_rows(model.map_moments, np.arange(prepared.shape[0]))
    return CheckStatistics.join([model.rows.statistics, new_statistics])


def _with_fit(
    model: Model, checks: Sequence[Check], statistics: CheckStatistics, cohort_fit: CohortFit
) -> CheckStatistics:
    """Return the statistics with those that come from the PCA.

    A statistic that covers all the rows, such as the MD of maps, replaces the cohort's saved
    values, so that all come from the same splits.
    """
    n_rows = len(statistics.sketches)
    empty = CheckStatistics(values={}, locations={}, sketches=statistics.sketches)

    values = dict(statistics.values)
    for key, measured in empty.with_fit(checks, cohort_fit).values.items():
        saved = model.rows.statistics.values[key][: n_rows - len(measured)]
        values[key] = np.concatenate([saved, measured])
    return replace(statistics, values=values)


def _compare_scans(
    model: Model, checks: Sequence[Check], statistics: CheckStatistics, study: Study
) -> tuple[CheckStatistics, IdentityCheck]:
    """Look for wrong labels and duplicates among all the rows.

    Returns the statistics with those findings added, and the identity check.
    """
    # The cohort's scans are not at hand, so the saved count sketches stand in for fingerprints.
    families = _families(model, study.people)
    identity_check = IdentityCheck.of_fingerprints(statistics.sketches, study.people, families)

    # A mislabelled scan resembles its true person, and must not be called a duplicate for that.
    # Only the groups are corrected, since the covariates do not cover the cohort's rows.
    groups = identity_check.corrected(replace(study, covariates={})).groups
    statistics = statistics.with_comparisons(checks, groups)

    # With p-values of 0, no scan is called mislabelled merely because it matches nobody.
    p_values = np.zeros(len(statistics.sketches))
    return identity_check.added_to(statistics, p_values), identity_check


def _families(model: Model, people: Sequence[str]) -> np.ndarray:
    """Return a number for the family of each row, whose person is given by ``people``.

    Each of the cohort's people stays in their saved group. A newcomer is a family of one.
    """
    saved_group_of = {}
    groups = model.groups
    if groups is not None:
        # People whom a wrong label has joined are no family, since the labels are checked anew.
        is_mislabelled = model.rows.statistics.values.get(Identity.key, np.zeros(len(groups))) > 0
        in_intact_group = ~np.isin(groups, groups[is_mislabelled])
        for row in np.flatnonzero(in_intact_group).tolist():
            saved_group_of[people[row]] = groups[row]

    labels = [
        f"group {saved_group_of[person]}" if person in saved_group_of else f"person {person}"
        for person in people
    ]
    return np.unique(labels, return_inverse=True)[1]


def _significance(
    model: Model, checks: Sequence[Check], statistics: CheckStatistics, population: Population
) -> Significance:
    """Fit the nulls to the cohort's statistics, and return the p-values of the new rows.

    ``statistics`` covers all the rows, and ``population`` describes the new ones.
    """
    n_cohort = len(model.support)
    cohort_values = statistics.take(slice(n_cohort)).values
    new_values = statistics.take(slice(n_cohort, None)).values
    calibration, _ = Calibration.fit(
        [*checks, *PEOPLE_CHECKS],
        cohort_values,
        model.population,
        by_severity=model.ranks_by_severity,
    )
    return calibration.test(new_values, population)
