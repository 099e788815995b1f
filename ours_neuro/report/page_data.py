"""Gather the data from which the page's scripts work. `assets/scripts/study.js` reads it.

`history.py` also reads it back from an earlier page, so "rows" must start with the id.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.diagnoses.wording import CAUSES
from ours_neuro.outputs.names import DECISIONS, VIEWER_COHORT, VIEWER_SCAN
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.outputs.tables import (
    OUR_COLUMN_PREFIX,
    covariate_columns,
    describe_columns,
    verdict_columns,
)
from ours_neuro.report.cards import check_labels, related_titles
from ours_neuro.report.phrases import row_noun
from ours_neuro.report.short_ids import short_ids
from ours_neuro.report.viewer.copies import fit_digest
from ours_neuro.report.viewer.plan import ordinary_rows

# The columns that the page's table starts with. study.js relies on the order of the first four.
_FIRST_COLUMNS = ("id", "category", "score", "reasons", "sd", "md", "od")
# The columns that it shows only if they differ between rows.
_COLUMNS_IF_VARIED = ("diagnosis", "subgroup", "priority")
# So many digits are enough to sort by, and keep the page small.
_SORTING_DIGITS = 7
# A check's p-value is only read.
_P_DIGITS = 2


def script_data(outcome: Outcome, copied_rows: Collection[int]) -> dict[str, Any]:
    """Return what the scripts know of each row. `copied_rows` are those that `viewer/` holds."""
    results = outcome.results
    verdicts = outcome.verdicts
    columns = verdict_columns(outcome)
    shown = _shown_columns(outcome, columns)
    descriptions = describe_columns(outcome, columns)
    titles_by_row = {row: related_titles(results, row) for row in range(len(results.ids))}
    return {
        "noun": row_noun(results.model.kind),
        "columns": shown,
        "descriptions": [descriptions[name] for name in shown],
        "rows": list(zip(*(_json_cells(columns[name]) for name in shown), strict=True)),
        "shortIds": _names_in_list(results),
        "files": [str(source) for source in results.observations.sources],
        "ranking": verdicts.ranking.tolist(),
        "subgroups": results.rows.subgroups.tolist(),
        "diagnoses": verdicts.diagnosis,
        "headlines": {cause: CAUSES[cause].headline for cause in sorted(set(verdicts.diagnosis))},
        "motion": _motion(results),
        "checks": _checks(results),
        "notableBelow": NOTABLE_BELOW,
        "ordinary": ordinary_rows(outcome),
        "related": {row: list(titles.items()) for row, titles in titles_by_row.items() if titles},
        "links": outcome.links,
        "viewer": _viewer(results, copied_rows),
        "filed": _loaded_decisions(outcome),
        "export": DECISIONS.at(Path(), results.origin.prefix).name,
    }


def _names_in_list(results: Results) -> list[str]:
    """Return what the list calls each row. A bare position gets a noun, as in "frame 12"."""
    if results.observations.numbered:
        return [f"{row_noun(results.model.kind)} {id_}" for id_ in results.ids]
    return short_ids(results.ids)


def _shown_columns(outcome: Outcome, columns: Mapping[str, Any]) -> list[str]:
    """Return the names of those columns of `outliers.tsv` that the page's table shows."""
    shown = [*_FIRST_COLUMNS, *covariate_columns(outcome, columns)]
    for name, values in columns.items():
        is_optional = name.removeprefix(OUR_COLUMN_PREFIX) in _COLUMNS_IF_VARIED
        if is_optional and name not in shown and len(set(values)) > 1:
            shown.append(name)
    if outcome.by_method:
        shown.append("n_methods")
    return shown


def _json_cells(column: Any, digits: int = _SORTING_DIGITS) -> list[Any]:
    """Return a column as values for JSON, with None for a number that is not finite."""
    cells = []
    for value in np.asarray(column).tolist():
        if isinstance(value, float):
            value = float(f"{value:.{digits}g}") if np.isfinite(value) else None
        cells.append(value)
    return cells


def _motion(results: Results) -> dict[str, Any] | None:
    """Return the "name" and the "values" of the rows' mean framewise displacement, if known."""
    for name, values in results.motion_columns().items():
        return {"name": name, "values": _json_cells(values)}
    return None


def _checks(results: Results) -> list[dict[str, Any]]:
    """Return the "label" of each check that ran, what it is "about", and each row's "p"."""
    about = {check.name: check.about for check in results.model.kind.every_check}
    p_values = results.rows.significance.p_values
    return [
        {"label": label, "about": about.get(name, ""), "p": _json_cells(p_values[name], _P_DIGITS)}
        for name, label in check_labels(results).items()
    ]


def _viewer(results: Results, copied_rows: Collection[int]) -> dict[str, Any] | None:
    """Return where the viewer's files are and which rows they hold, or None if there are none."""
    if not copied_rows:
        return None
    prefix = results.origin.prefix
    return {
        "fit": fit_digest(results),
        "cohort": VIEWER_COHORT.at(Path(), prefix).as_posix(),
        "scan": VIEWER_SCAN.at(Path(), prefix, row="{row}").as_posix(),
        "rows": sorted(copied_rows),
    }


def _loaded_decisions(outcome: Outcome) -> list[list[str]]:
    """Return the decisions from `decisions.tsv`, each as [id, choice, note, rater, diagnosis].

    Decisions about scans that are not in this run are included, since an export must keep them.
    """
    decisions = outcome.decisions
    if not decisions:
        return []

    ids = outcome.results.names_with_excluded().ids
    decision_by_id = {}
    for decision in decisions.entries:
        for row in decision.rows:
            decision_by_id[ids[row]] = decision
        if not decision.rows:
            decision_by_id[decision.name] = decision
    # Where several lines name one scan, `by_row` knows which of them counts.
    for row, decision in decisions.by_row().items():
        decision_by_id[ids[row]] = decision

    return [
        [id_, decision.choice, decision.note, decision.rater, decision.diagnosis]
        for id_, decision in decision_by_id.items()
        if decision.choice or decision.note
    ]
