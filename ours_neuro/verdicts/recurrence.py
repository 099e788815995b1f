"""Trait or accident: whether what is odd in a scan shows in its person's other scans too."""

from typing import Any

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.verdicts.findings import check_results_of

TRAIT, ACCIDENT, MIXED = "trait", "accident", "mixed"
_OF_PAIRS = "identity", "change", "duplicate"  # checks that are not about the scan alone
_REPEATS_FROM, _ABSENT_BELOW = 0.6, 0.4  # of the scan's own t
_ALIKE_FROM = 0.5  # the correlation of two scans' deviations
_SAME_PLACE = 0.2  # of the brain's size


def recurrence(model: Model, rows: RowResults, row: int) -> tuple[str, str]:
    """The word for the column, and for the reason a clause. Both are empty if it cannot be told."""
    if rows.people is None:
        return "", ""
    p_values, t_values = rows.significance.p_values, rows.significance.t_values
    mislabelled = p_values.get("identity", np.ones(len(rows.people))) < 1
    others = np.flatnonzero((rows.people == rows.people[row]) & ~mislabelled)
    others = others[others != row]
    name = min((n for n in p_values if n not in _OF_PAIRS), key=lambda each: p_values[each][row])
    of_pairs = min((p_values[n][row] for n in _OF_PAIRS if n in p_values), default=1)
    if not len(others) or mislabelled[row] or p_values[name][row] > max(NOTABLE_BELOW, of_pairs):
        return "", ""
    p, shares = p_values[name][others], t_values[name][others] / (t_values[name][row] or np.inf)
    if name == "batch":
        alike = rows.subgroups[others] == rows.subgroups[row]
        absent = ~alike
    else:
        as_large = (shares >= _REPEATS_FROM) & (shares <= 1 / _REPEATS_FROM)
        in_one_way = _deviate_alike(model, rows, row, others)
        alike = (as_large | ((shares > 0) & (p < NOTABLE_BELOW))) & in_one_way
        alike |= as_large & (model.kind.dense or name not in ("od", "md"))  # as noise is
        alike &= [_in_one_place(model, rows, name, row, other) for other in others]
        absent = (shares < _ABSENT_BELOW) & (p > 10 * NOTABLE_BELOW)
    scans = "other scan" if len(others) == 1 else f"{len(others)} other scans"
    if alike.all():
        return TRAIT, f"the same shows in this person's {scans}"
    if absent.all():
        return ACCIDENT, f"it does not show in this person's {scans}"
    if alike.any():
        return MIXED, f"the same shows in {alike.sum()} of this person's {scans}"
    return "", ""


def _in_one_place(model: Model, rows: RowResults, name: str, row: int, other: int) -> bool:
    both = [
        check_results_of(model, rows.statistics, rows.significance, each, rows.subgroups[each]).get(
            name
        )
        for each in (row, other)
    ]
    if not (both[0] and both[1]):
        return True
    first, second, grid = both[0].feature, both[1].feature, model.kind.grid
    if model.kind.network and name == "focal":
        return both[0].finding.location == both[1].finding.location
    if first is None or second is None:
        return True
    if grid:
        apart = np.linalg.norm(grid.positions[:, first] - grid.positions[:, second])
        return bool(apart < _SAME_PLACE * grid.brain_size)
    # Vertices have no distances here, and one blob may peak at either of two.
    return first == second or (model.kind.dense and _deviate_alike(model, rows, row, [other])[0])


def _deviate_alike(model: Model, rows: RowResults, row: int, others: Any) -> np.ndarray:
    """A table's fingerprint ends in a constant. Without one, the scores stand in."""
    prints = rows.statistics.sketches[:, : None if model.kind.dense else -1]
    prints = prints if prints.shape[1] else rows.scores
    own, theirs = prints[row], prints[others]
    return theirs @ own > _ALIKE_FROM * np.linalg.norm(own) * np.linalg.norm(theirs, axis=1)
