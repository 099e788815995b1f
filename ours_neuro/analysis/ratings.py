"""Give each unrated row a priority for review, learnt from the ratings that a report exported."""

from dataclasses import replace

import numpy as np

from ours_neuro.detection.priority import (
    MIN_RATINGS,
    MIN_RATINGS_PER_DECISION,
    Priority,
    learn_priority,
    row_features,
)
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.people.decisions import EXCLUDE, UNSURE, Decisions
from ours_neuro.outputs.results import Outcome


def with_priority(outcome: Outcome, decisions: Decisions, is_only_analysis: bool) -> Outcome:
    """Return the outcome with each row's priority, which is NaN for the rated rows.

    Ratings that name none of these observations are refused if this is the only analysis in its
    folder. Otherwise they may be meant for another, and the outcome is returned as it is.
    """
    results = outcome.results
    score = outcome.verdicts.score
    unknown_ids = decisions.unknown
    if unknown_ids and not decisions.by_row():
        if not is_only_analysis:
            return outcome
        raise DataError(
            f"{decisions.path}: none of its ids is in these results, which have ids such as "
            f"{results.ids[0]}. Give the file that this report exported."
        )

    rated_rows, is_excluded = _firm_ratings(decisions, n_rows=len(score))
    features = row_features(results.model, results.rows, score)
    priority = learn_priority(features, score, rated_rows, is_excluded)

    file_name = decisions.path.name
    note = (
        f"{file_name} rates {len(rated_rows)} observations and excludes {is_excluded.sum()}. "
        + _describe_learning(priority)
    )
    warnings = results.warnings + decisions.warnings
    if unknown_ids:
        warnings.append(f"{file_name} rates unknown ids: {listed(unknown_ids)}.")

    is_rated = np.isin(np.arange(len(score)), rated_rows)
    return replace(
        outcome,
        results=replace(results, notes=[*results.notes, note], warnings=warnings),
        priority=np.where(is_rated, np.nan, priority.values),
    )


def _firm_ratings(decisions: Decisions, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the analysed rows that were kept or excluded, and whether each was excluded.

    Rows from ``n_rows`` on are those that ``--exclude`` left out, of which nothing was measured.
    """
    rows = []
    is_excluded = []
    for row, decision in decisions.by_row().items():
        if decision.choice != UNSURE and row < n_rows:
            rows.append(row)
            is_excluded.append(decision.choice == EXCLUDE)
    return np.array(rows, int), np.array(is_excluded, bool)


def _describe_learning(priority: Priority) -> str:
    """Return the sentences that say whether the priority was learnt, and how well it predicts."""
    if priority.auc is None:
        return (
            "That is too few to learn from, so the priority follows the score. Rate at least "
            f"{MIN_RATINGS}, with {MIN_RATINGS_PER_DECISION} or more of each decision."
        )

    conclusion = "was learnt from them" if priority.learnt else "follows the score"
    return (
        f"The cross-validated AUC is {priority.auc:.2f}, and the score's own is "
        f"{priority.auc_of_score:.2f}, so the priority {conclusion}."
    )
