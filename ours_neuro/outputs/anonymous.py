"""Remove the reference cohort's people from the results that `apply` saves.

The new scans' results may go to someone who must not see the cohort. `review` still needs the
cohort's means and spreads, and its p-values and distances, since new rows are judged together with
the cohort's. So those stay, without names, and everything else about single rows is blanked.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.outputs.results import Observations, Results


def without_cohort(results: Results) -> Results:
    """Return the results of `apply` without the cohort's data.

    The cohort's ids go too, except those that a new scan's reason may name.
    """
    model = results.model
    new_rows = results.rows
    basis = model.basis
    if basis is not None:
        basis, new_rows = _reduce_basis_to_predictions(basis, new_rows)

    n_cohort_rows = len(model.support)
    embedding = replace(
        model.embedding,
        coordinates=np.zeros((n_cohort_rows, 0)),
        leftover=np.zeros(n_cohort_rows),
        row_weights=None,
    )
    anonymous_model = replace(
        model,
        rows=_anonymous_rows(model),
        basis=basis,
        embedding=embedding,
        preprocessing=replace(model.preprocessing, projector=0 * model.preprocessing.projector),
        levels=np.zeros_like(model.levels),
        groups=None,
        strata=None,
        published=None,
        warnings=[],
    )
    return replace(results, model=anonymous_model, rows=new_rows, cohort=_anonymous_cohort(results))


def _reduce_basis_to_predictions(
    basis: np.ndarray, new_rows: RowResults
) -> tuple[np.ndarray, RowResults]:
    """Return a basis that spans only the new rows' predictions, and those rows in that basis.

    The full basis, `(n_dimensions, n_features)`, holds the maps of a small cohort nearly whole.

    A prediction is ``centres + fitted``: the training halves' centre, and the row's projection on
    their components.
    """
    predictions = np.vstack([new_rows.centres, new_rows.fitted])[:, : len(basis)]
    rotation = np.linalg.qr(predictions.T)[0]
    reduced_basis = (rotation.T @ basis).astype(np.float32)
    centres, fitted = np.split(predictions @ rotation, 2)
    return reduced_basis, replace(new_rows, centres=centres, fitted=fitted)


def _anonymous_rows(model: Model) -> RowResults:
    """Return the cohort's rows with their measurements replaced by summaries of the cohort.

    Each statistic becomes its subgroup's usual value, and the component scores keep only their
    spread. The p-values, the distances and the subgroup labels are unchanged.
    """
    rows = model.rows
    n_rows = len(model.support)
    no_columns = np.zeros((n_rows, 0))

    usual_values = {}
    for key in rows.statistics.values:
        usual_values[key] = np.array([model.usual(key, subgroup) for subgroup in rows.subgroups])

    # Alternating signs give the support nearly the same variance as its true scores have.
    signs = np.where(np.cumsum(model.support) % 2, 1.0, -1.0)
    scores = np.outer(signs, rows.scores[model.support].std(axis=0))

    zeroed_t_values = {name: 0 * t for name, t in rows.significance.t_values.items()}
    return replace(
        rows,
        statistics=CheckStatistics(values=usual_values, locations={}, sketches=no_columns),
        significance=replace(rows.significance, t_values=zeroed_t_values, strongest={}),
        scores=scores,
        centres=no_columns,
        fitted=no_columns,
        design=np.zeros_like(rows.design),
        row_spreads=np.ones(n_rows),
        gains=np.ones(n_rows),
        diagnoses={},
        people=None,
    )


def _anonymous_cohort(results: Results) -> Observations:
    """Return the cohort without paths, and without the ids that no reason needs."""
    cohort = results.cohort
    named_rows = _rows_named_in_reasons(results.rows)
    ids = [
        id_ if row in named_rows or cohort.numbered else f"number {row} of the cohort"
        for row, id_ in enumerate(cohort.ids)
    ]
    return Observations(ids=ids, sources=[Path()] * len(ids), numbered=cohort.numbered)


def _rows_named_in_reasons(new_rows: RowResults) -> set[int | None]:
    """Return the rows that a new scan's reason may name, such as the original of a copy.

    The duplicate check's p-value is exactly 1 unless the row is much like another.
    """
    named_rows: set[int | None] = set()
    for diagnoses in new_rows.diagnoses.values():
        named_rows.update(diagnosis.other for diagnosis in diagnoses)

    significance = new_rows.significance
    if "duplicate" in significance.p_values:
        for row in np.flatnonzero(significance.p_values["duplicate"] < 1):
            statistic = str(significance.strongest["duplicate"][row])
            named_rows.add(new_rows.statistics.locations[statistic][row])
    return named_rows
