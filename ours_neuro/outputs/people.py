"""Summarise the verdicts of one analysis by person, for `group/people.tsv`."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ours_neuro.outputs.results import Outcome, Results

_CATEGORIES = ("regular", "extreme", "outlier")  # from best to worst
# The table's columns in order, each with its description for the sidecar.
PEOPLE_COLUMNS = {
    "person": "The sub- label, or the value of --person.",
    "n_scans": "How many of the person's scans were analysed.",
    "n_outliers": "How many of them are outliers.",
    "n_extreme": "How many of them are extreme, which is the milder flag.",
    "category": "The worst verdict among them: regular, extreme (the milder flag) or outlier.",
    "diagnosis": "The causes of their flags.",
    "recurs": (
        "Of the strangest flag: trait if it shows in all the other scans, accident if in none."
    ),
    "flagged": "The ids of the flagged scans.",
    "own_r": "The lowest correlation between a scan and the closest of the person's others.",
    "best_match": "The other person whose scan is closest to one of these.",
    "best_match_r": "The correlation with that scan.",
}


def worst_category(categories: Iterable[str]) -> str:
    return max(categories, key=_CATEGORIES.index)


def people_columns(outcome: Outcome) -> dict[str, list[Any]]:
    """Return the `PEOPLE_COLUMNS` by name, with an entry for each person in order of label."""
    rows_by_person = defaultdict(list)
    for row in outcome.verdicts.ranking.tolist():
        rows_by_person[outcome.results.observations.persons[row]].append(row)

    columns: dict[str, list[Any]] = {name: [] for name in PEOPLE_COLUMNS}
    for person, rows in sorted(rows_by_person.items()):
        cells = {"person": person}
        cells |= _verdict_cells(outcome, rows)
        cells |= _similarity_cells(outcome.results, rows)
        for name, column in columns.items():
            column.append(cells[name])
    return columns


def _verdict_cells(outcome: Outcome, rows: list[int]) -> dict[str, Any]:
    """Return the cells that summarise the verdicts on one person's rows, given strangest first."""
    verdicts = outcome.verdicts
    categories = verdicts.category[rows].tolist()
    flagged = [row for row in rows if verdicts.category[row] != "regular"]
    return {
        "n_scans": len(rows),
        "n_outliers": categories.count("outlier"),
        "n_extreme": categories.count("extreme"),
        "category": worst_category(categories),
        "diagnosis": ", ".join(dict.fromkeys(verdicts.diagnosis[row] for row in flagged)),
        "recurs": verdicts.recurs[flagged[0]] if flagged and verdicts.recurs else "",
        "flagged": ", ".join(outcome.results.ids[row] for row in flagged),
    }


def _similarity_cells(results: Results, rows: list[int]) -> dict[str, Any]:
    """Return the cells that say how well one person's rows match each other and other people's.

    The correlations are NaN, and the match is empty, if the identity check did not run.
    """
    statistics = results.rows.statistics
    unknown = np.broadcast_to(np.nan, len(results.ids))
    own_r = statistics.values.get("own_r", unknown)
    other_r = statistics.values.get("other_r", unknown)
    closest_row = max(rows, key=lambda row: other_r[row])

    best_match = ""
    if "other_r" in statistics.locations:
        persons = results.observations.persons
        match_row = statistics.locations["other_r"][closest_row] - results.first_row_number
        if 0 <= match_row < len(persons):  # a match in a saved cohort stays unnamed
            best_match = persons[match_row]

    return {
        "own_r": round(float(np.fmin.reduce(own_r[rows])), 3),
        "best_match": best_match,
        "best_match_r": round(float(other_r[closest_row]), 3),
    }
