"""What `apply` saves of the reference cohort: nothing by which one of its people could be seen."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.outputs.results import Observations, Results


def without_cohort(results: Results) -> Results:
    """Its means and spreads stay, and its p-values and distances without names."""
    model, rows, nothing = results.model, results.rows, np.zeros((len(results.model.support), 0))
    basis = model.basis
    if basis is not None:  # only the directions of the new rows' own predictions
        predictions = np.vstack([rows.centres, rows.fitted])[:, : len(basis)]
        turn = np.linalg.qr(predictions.T)[0]
        basis, (centres, fitted) = (
            (turn.T @ basis).astype(np.float32),
            np.split(predictions @ turn, 2),
        )
        rows = replace(rows, centres=centres, fitted=fitted)
    model = replace(
        model,
        rows=_of_nobody(model),
        basis=basis,
        embedding=replace(
            model.embedding, coordinates=nothing, leftover=nothing.sum(axis=1), row_weights=None
        ),
        preprocessing=replace(model.preprocessing, projector=0 * model.preprocessing.projector),
        levels=np.zeros_like(model.levels),
        groups=None,
        strata=None,
        published=None,
        warnings=[],
    )
    return replace(results, model=model, rows=rows, cohort=_unnamed(results))


def _of_nobody(model: Model) -> RowResults:
    """Each statistic becomes its subgroup's usual value, and the scores keep only their spread."""
    rows, nothing = model.rows, np.zeros((len(model.support), 0))
    usual = {
        key: np.array([model.usual(key, own) for own in rows.subgroups])
        for key in rows.statistics.values
    }
    signs = np.where(np.cumsum(model.support) % 2, 1.0, -1.0)
    return replace(
        rows,
        statistics=CheckStatistics(usual, {}, nothing),
        significance=replace(
            rows.significance,
            t_values={n: 0 * t for n, t in rows.significance.t_values.items()},
            strongest={},
        ),
        scores=np.outer(signs, rows.scores[model.support].std(axis=0)),
        centres=nothing,
        fitted=nothing,
        design=np.zeros_like(rows.design),
        row_spreads=np.ones(len(nothing)),
        gains=np.ones(len(nothing)),
        diagnoses={},
        people=None,
    )


def _unnamed(results: Results) -> Observations:
    """But for the scans that a new one's reason may name, as the original of a copy."""
    rows, cohort = results.rows, results.cohort
    named = {each.other for own in rows.diagnoses.values() for each in own}
    significance = rows.significance
    for row in np.flatnonzero(significance.p_values.get("duplicate", np.ones(1)) < 1):
        named.add(rows.statistics.locations[str(significance.strongest["duplicate"][row])][row])
    ids = [
        id_ if row in named or cohort.numbered else f"number {row} of the cohort"
        for row, id_ in enumerate(cohort.ids)
    ]
    return Observations(ids, [Path()] * len(ids), cohort.numbered)
