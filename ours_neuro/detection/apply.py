"""Measure new rows against a fitted cohort, as if each were held out of every split."""

from dataclasses import replace
from functools import partial

import numpy as np

from ours_neuro.checks.base import Check, CohortFit
from ours_neuro.checks.measuring import CheckStatistics, Measurer, Residuals, key_root
from ours_neuro.checks.nulls import Population
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.covariates import Study, design_matrix, memberships
from ours_neuro.detection.fit import fit_statistics
from ours_neuro.detection.model import Model, RowResults, reference_of
from ours_neuro.detection.preprocessing import PreparedMatrix, prepare_new
from ours_neuro.detection.sizing import plan_fit
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Request, resample
from ours_neuro.engine.solvers import EmbeddedSolver
from ours_neuro.engine.splits import draw_splits, usable_splits

_MAX_SPLITS = 200
_ROWS_AT_ONCE = 16


def measure_new(
    model: Model, matrix: Matrix, study: Study, repeated: np.ndarray, budget: Budget
) -> RowResults:
    """``study.groups`` covers the cohort's rows, then the new ones.

    ``repeated`` marks the cohort's rows that are given again, and so are no duplicates.
    """
    n_old, n_new, checks = len(model.support), matrix.shape[0], _common_checks(model)
    budget = budget.admit(needs_of_new(model, n_new, budget), f"{n_new} new observations")
    design = design_matrix(model.terms, study.covariates, n_new)
    prepared = prepare_new(matrix, design, model.preprocessing, model.rows.design, budget)
    embedding = _extended_embedding(model, prepared, budget)
    support = np.pad(model.support, (0, n_new))
    request = Request(support, model.n_components, 1, fitted=True)
    resampled = resample(EmbeddedSolver(embedding), _splits(model, n_new), request, budget)

    residuals = Residuals(prepared, (resampled.centres + resampled.fitted)[n_old:], model.basis)
    reference = reference_of(model.kind, model.preprocessing, model.moments)
    measurer = Measurer(checks, residuals, reference, budget)
    new = measurer.other_rows(model.field_moments, np.arange(n_new))
    statistics = CheckStatistics.join([model.rows.statistics, new])
    statistics.fingerprints[:n_old][repeated] = 0
    # The cohort's too, from the same splits as the new rows'.
    fit = CohortFit(matrix, embedding, resampled, model.preprocessing.unit, model.batches, budget)
    statistics.values.update(fit_statistics(checks, fit))
    statistics = statistics.with_comparisons(checks, study.groups)

    population = Population.of(
        np.vstack([model.rows.design, prepared.design]),
        np.vstack([model.levels, memberships(model.terms, design)]),
        support,
        model.groups,
    )
    centred = embedding.coordinates - embedding.coordinates[support].mean(axis=0)
    scores = centred @ model.axes[: centred.shape[1]]
    return RowResults.of(prepared, checks, statistics, population, resampled, scores)


def _common_checks(model: Model) -> list[Check]:
    stored = set(map(key_root, model.rows.statistics.values))
    return [check for check in model.kind.checks if check.key in stored]


def checks_left_out(model: Model) -> list[str]:
    """The names of the checks that only the model has, or only this release."""
    computed = {check.name for check in _common_checks(model)}
    newer = [check.name for check in model.kind.checks if check.key not in model.check_keys]
    older = [name for name in model.rows.significance.p_values if name not in computed]
    return list(dict.fromkeys(older + newer))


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
    first = draw_splits(len(model.support), count, options.split_fraction, rng, model.groups)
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
