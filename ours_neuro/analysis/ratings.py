"""Give each unrated row a priority for review, learnt from a report's export or other ratings."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.detection.priority import (
    MIN_RATINGS,
    MIN_RATINGS_PER_DECISION,
    Priority,
    learn_priority,
    row_features,
)
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.people.covariates import MatchedSheet
from ours_neuro.inputs.people.decisions import (
    EXCLUDE,
    KEEP,
    UNSURE,
    Decision,
    Decisions,
    read_decisions,
    read_named_rows,
)
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.sheets import find_column
from ours_neuro.options import Limit
from ours_neuro.outputs.results import Outcome
from ours_neuro.verdicts.limits import LimitedColumn, breaches, is_missing, warn_of_limit

# The entity in which the echoes of one run differ.
_ECHO = re.compile(r"_echo-[A-Za-z0-9]+")


def read_ratings(path: Path, observations: Names, poor_if: Sequence[Limit]) -> Decisions:
    """Return the decisions in a file. With ``poor_if``, they are made from its columns of ratings.

    A scan is then excluded if its ratings meet any of those limits, and is otherwise kept.
    """
    if not poor_if:
        return read_decisions(path, observations)

    unread_sheet, named_rows = read_named_rows(path, observations)
    columns = [find_column(path, unread_sheet.header, limit.name) for limit in poor_if]
    sheet = MatchedSheet.read(unread_sheet, columns)
    warnings = list(sheet.warnings)

    choices = defaultdict(set)
    first_rows: dict[int, int] = {}
    rated_rows: set[int] = set()
    for limit, heading in zip(poor_if, sheet.header, strict=True):
        cells = sheet.as_cells(heading, sheet.column(heading), [entry.name for entry in named_rows])
        ratings, cell_warnings = cells.as_limited(needs_numbers=limit.is_ordering)
        breaches(limit, ratings, "--poor-if")  # refuses ratings that cannot be compared
        rows = np.flatnonzero(~is_missing(ratings)).tolist()
        rated_rows.update(rows)
        warnings += cell_warnings + warn_of_limit(limit, LimitedColumn.of(ratings[rows]), ids=())

        for observation, own_rows in _rows_by_observation(named_rows, rows, observations).items():
            choices[observation].add(_choice_from(ratings[own_rows], limit))
            first_rows.setdefault(observation, own_rows[0])

    entries = [
        replace(
            named_rows[row],
            rows=[observation],
            choice=min(choices[observation], key=[EXCLUDE, UNSURE, KEEP].index),
        )
        for observation, row in first_rows.items()
    ]
    unknown = [named_rows[row] for row in sorted(rated_rows) if not named_rows[row].rows]
    entries += [replace(entry, choice=UNSURE) for entry in unknown]
    return Decisions(path, entries, warnings, poor_if=" or ".join(map(str, poor_if)))


def _rows_by_observation(
    named_rows: Sequence[Decision], rows: list[int], observations: Names
) -> dict[int, list[int]]:
    """Return, for each rated observation, which of these rows of the file rate it.

    Only the rows that name the fewest observations count. The rating of one echo also serves the
    unrated echoes of its run, since MRIQC shows them on one page and names that after the first.
    """
    rows_by_observation: dict[int, list[int]] = {}
    for row in sorted(rows, key=lambda row: len(named_rows[row].rows)):
        named = named_rows[row].rows
        for observation in named:
            own_rows = rows_by_observation.setdefault(observation, [])
            if not own_rows or len(named_rows[own_rows[0]].rows) == len(named):
                own_rows.append(row)

    runs = [_ECHO.sub("", id_) for id_ in observations.ids]
    rows_by_run: dict[str, list[int]] = defaultdict(list)
    for observation, own_rows in rows_by_observation.items():
        rows_by_run[runs[observation]] += own_rows
    return {
        observation: rows_by_observation.get(observation) or rows_by_run[run]
        for observation, run in enumerate(runs)
        if run in rows_by_run
    }


def _choice_from(ratings: np.ndarray, limit: Limit) -> str:
    """Return the choice that one scan's ratings make: by their mean, or by a vote for == and !=."""
    if limit.is_ordering and ratings.dtype.kind == "f":
        # Rounding keeps the mean of 2.4 and 2.6 on the limit 2.5.
        ratings = np.round(ratings.mean(keepdims=True), 10)
    share_poor = breaches(limit, ratings).mean()
    if share_poor == 0.5:
        return UNSURE
    return EXCLUDE if share_poor > 0.5 else KEEP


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
            f"{results.ids[0]}. Give ratings of these scans."
        )

    rated_rows, is_excluded = _firm_ratings(decisions, n_rows=len(score))
    features = row_features(results.model, results.rows, score)
    priority = learn_priority(features, score, rated_rows, is_excluded)

    file_name = decisions.path.name
    poor = f"excludes {is_excluded.sum()}"
    if decisions.poor_if:
        poor = f"{is_excluded.sum()} of them meet {decisions.poor_if}"
    note = f"{file_name} rates {len(rated_rows)} observations and {poor}. "
    note += _describe_learning(priority)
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
