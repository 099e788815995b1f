"""Measure new rows against a fitted cohort, as if each were held out of every split."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ours_neuro.calibration.significance import Calibration
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import CohortFit
from ours_neuro.checks.measuring import CheckStatistics, Measurer, Residuals
from ours_neuro.checks.people import Identity
from ours_neuro.checks.retired import ALIASES
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.explaining import CauseSearch
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Request, resample
from ours_neuro.engine.solvers import EmbeddedSolver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.identity.identity_check import IdentityCheck, numbered
from ours_neuro.model.fitted import Model, RowResults, reference_of
from ours_neuro.model.kinds import OF_PEOPLE
from ours_neuro.model.sizing import plan_fit
from ours_neuro.preparation.covariates import Study, design_matrix, memberships
from ours_neuro.preparation.preprocessing import PreparedMatrix, prepare_new
from ours_neuro.preparation.subgroups import Membership

_MAX_SPLITS = 200
_ROWS_AT_ONCE = 16

_ROUGH_IDENTITY = (
    "That counts the saved cohort too, and is rough. To check the labels fully, analyse all the "
    "sessions together."
)


def measure_new(
    model: Model, matrix: Matrix, study: Study, repeated: np.ndarray, budget: Budget
) -> RowResults:
    """``study.groups`` and ``study.people`` cover the cohort's rows, then the new ones.

    ``repeated`` marks the cohort's rows that are given again, and so are no duplicates.
    """
    n_old, n_new, checks = (
        len(model.support),
        matrix.shape[0],
        [c for c in model.checks if c not in OF_PEOPLE],
    )
    budget = budget.admit(needs_of_new(model, n_new, budget), f"{n_new} new observations")
    design = design_matrix(model.terms, study.covariates, n_new)
    subgroups = model.subgroups
    membership = subgroups.assign(matrix, design, budget) if subgroups else Membership.of_one(n_new)
    levels = np.hstack([memberships(model.terms, design), membership.design > 0])
    design = np.hstack([design, membership.design])
    prepared = prepare_new(
        matrix, membership.gains, design, model.preprocessing, model.rows.design, budget
    )
    embedding = _extended_embedding(model, prepared, budget)
    support, old, new = np.pad(model.support, (0, n_new)), slice(n_old), slice(n_old, None)
    request = Request(support, model.n_components, 1, fitted=True)
    resampled = resample(EmbeddedSolver(embedding), _splits(model, n_new), request, budget)

    residuals = Residuals(prepared, (resampled.centres + resampled.fitted)[new], model.basis)
    reference = reference_of(model.kind, model.preprocessing, model.moments)
    measurer = Measurer(checks, residuals, reference, len(model.terms), budget)
    both = CheckStatistics.join(
        [model.rows.statistics, measurer.other_rows(model.map_moments, np.arange(n_new))]
    )
    both.sketches[old][repeated] = 0
    facts = model.preprocessing.unit, membership.sizes, membership.relative_sizes
    fit = CohortFit(matrix, embedding, resampled, *facts, budget, study.n_frames, study.cells, True)
    for key, values in CheckStatistics({}, {}, both.sketches).with_fit(checks, fit).values.items():
        # Distances come for the cohort too, from the same splits as the new rows'.
        saved = model.rows.statistics.values[key][: n_old + n_new - len(values)]
        both.values[key] = np.concatenate([saved, values])
    # The cohort's images are not at hand, so its fingerprints stand in for signatures.
    identity_check = IdentityCheck.of_fingerprints(
        both.sketches, study.people, _families(model, study.people)
    )
    both = both.with_comparisons(
        checks, identity_check.corrected(replace(study, covariates={})).groups
    )
    both, claims = identity_check.added_to(both, np.zeros(n_old + n_new)), identity_check.claims()

    calibration = Calibration.fit([*checks, *OF_PEOPLE], both.take(old).values, model.population)[0]
    population = Population(prepared.design, levels, membership.eligible, n_named=len(model.terms))
    significance = calibration.test(both.take(new).values, population)
    centred = embedding.coordinates[new] - embedding.coordinates[support].mean(axis=0)
    scores = centred @ model.axes[: centred.shape[1]]
    rows = RowResults.of(
        both.take(new), significance, resampled, scores, prepared, membership.labels
    )
    rows = replace(
        rows,
        diagnoses={row - n_old: [claim] for row, claim in claims.items() if row >= n_old},
        people=numbered(study.people[n_old:]),
        identity=identity_check.note and f"{identity_check.note} {_ROUGH_IDENTITY}",
    )
    return replace(rows, diagnoses=CauseSearch(model, rows, matrix, budget).diagnoses())


def _families(model: Model, people: Sequence[str]) -> np.ndarray:
    """Each of the cohort's people stays in their saved group. A newcomer has one of their own."""
    saved = {}
    if (groups := model.groups) is not None:
        # Those that a wrong label has joined are no family: the labels are checked anew.
        wrong = model.rows.statistics.values.get(Identity.key, np.zeros(len(groups))) > 0
        rows = np.flatnonzero(~np.isin(groups, groups[wrong])).tolist()
        saved = {people[row]: groups[row] for row in rows}
    labels = [f"group {saved[each]}" if each in saved else f"person {each}" for each in people]
    return np.unique(labels, return_inverse=True)[1]


def checks_left_out(model: Model) -> list[str]:
    """The names of the checks that only the model has, or only this release."""
    newer = [check.name for check in model.kind.checks if check.key not in model.check_keys]
    names = dict.fromkeys([*model.rows.significance.p_values, *newer])
    run = {check.name for check in model.checks}
    return [name for name in names if ALIASES.get(name, name) not in run]


def needs_of_new(model: Model, n_new: int, budget: Budget) -> Needs:
    """No more than a fit of all the rows together, within the saved basis."""
    shape = len(model.support) + n_new, model.embedding.n_features
    solver = "exact" if model.basis is None else "sketch"
    options = replace(model.options, n_splits=_MAX_SPLITS, scale="none", solver=solver)
    return plan_fit(shape, model.kind, options, budget)[1]


def _splits(model: Model, n_new: int) -> np.ndarray:
    """Each split comes twice, so that both its halves predict the new rows."""
    options = model.options
    count = (min(options.n_splits, _MAX_SPLITS) + 1) // 2
    rng = np.random.default_rng(options.seed)
    n_old = len(model.support)
    first = draw_splits(n_old, count, options.split_fraction, rng, model.groups, model.strata)
    first = usable_splits(first, model.support)
    return np.vstack([np.pad(first, ((0, 0), (0, n_new)), constant_values=v) for v in (0, 1)])


def _extended_embedding(model: Model, prepared: PreparedMatrix, budget: Budget) -> Embedding:
    rows = [np.arange(span.start, span.stop) for span in spans(prepared.shape[0], _ROWS_AT_ONCE)]
    parts = run_tasks(partial(_project, prepared, model.basis), rows, budget, "Projecting")
    coordinates, energies = (np.concatenate(each) for each in zip(*parts, strict=True))
    old, rank = model.embedding, coordinates.shape[1]
    leftovers = (
        old.leftover + (old.coordinates[:, rank:] ** 2).sum(axis=1),
        np.maximum(energies - (coordinates**2).sum(axis=1), 0),
    )
    coordinates = np.vstack([old.coordinates[:, :rank], coordinates])
    return Embedding(coordinates, np.concatenate(leftovers), old.basis_sums[:rank], old.n_features)


def _project(
    prepared: PreparedMatrix, basis: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    block = prepared.rows(rows)
    coordinates = block if basis is None else block @ basis.T
    return coordinates.astype(float), np.einsum("ij,ij->i", block, block, dtype=float)
