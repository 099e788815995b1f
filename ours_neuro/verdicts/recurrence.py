"""Tell a trait from an accident: does what is odd in a scan show in its person's other scans too?

A trait, such as unusual anatomy, is in every scan of that person. An accident, such as motion, is
in one. The check with the scan's smallest p-value is looked up in the person's other scans. There
the oddity may be clearly present, clearly absent, or neither, in which case nothing is claimed.
"""

from typing import NamedTuple

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW, CheckResult
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.verdicts.findings import check_results_of

# These checks compare a scan with other scans, so what they find is no property of the scan alone.
_PAIRWISE_CHECKS = ("identity", "change", "duplicate")

# The thresholds below are judgements. They leave room between present and absent for unclear cases.

# Two t-values are about as large as each other if the smaller is at least this share of the larger.
_AS_LARGE_FROM = 0.6

# For the oddity to be absent from another scan, its t-value must be below this share of the flagged
# scan's.
_ABSENT_BELOW = 0.4

# Its p-value must also be above this, which is far from notable.
_ABSENT_ABOVE_P = 10 * NOTABLE_BELOW

# Two scans deviate from the cohort in the same way if their deviations correlate by more than this.
_ALIKE_FROM = 0.5

# Two findings in a volume share a location if they are closer than this share of the brain's size.
_SAME_LOCATION_WITHIN = 0.2


class Recurrence(NamedTuple):
    """Whether a flag recurs in the person's other scans."""

    # The entry in the column recurs: "trait", "accident" or "mixed".
    label: str
    # The same as a clause for the reason.
    clause: str


UNKNOWN_RECURRENCE = Recurrence(label="", clause="")


def recurrence_of(model: Model, rows: RowResults, row: int) -> Recurrence:
    """Return whether this row's oddity recurs, or ``UNKNOWN_RECURRENCE`` if that cannot be told."""
    others = _other_scans(rows, row)
    if not len(others):
        return UNKNOWN_RECURRENCE
    check_name = _check_to_follow(rows, row)
    if check_name is None:
        return UNKNOWN_RECURRENCE

    present, absent = _look_for_oddity(model, rows, check_name, row=row, others=others)
    scans = "other scan" if len(others) == 1 else f"{len(others)} other scans"
    if present.all():
        return Recurrence("trait", f"the same shows in this person's {scans}")
    if absent.all():
        return Recurrence("accident", f"it does not show in this person's {scans}")
    if present.any():
        return Recurrence("mixed", f"the same shows in {present.sum()} of this person's {scans}")
    return UNKNOWN_RECURRENCE


def _other_scans(rows: RowResults, row: int) -> np.ndarray:
    """Return the indices of the same person's other scans, as far as the labels can be trusted."""
    if rows.people is None:
        return np.zeros(0, int)

    identity_p = rows.significance.p_values.get("identity", np.ones(len(rows.people)))
    mislabelled = identity_p < 1
    if mislabelled[row]:
        return np.zeros(0, int)

    scans = np.flatnonzero((rows.people == rows.people[row]) & ~mislabelled)
    return scans[scans != row]


def _check_to_follow(rows: RowResults, row: int) -> str | None:
    """Return the name of the row's most significant check, among those that are not pairwise.

    Return None if that check is not notable and a pairwise check explains the flag better.
    """
    p_values = {name: p[row] for name, p in rows.significance.p_values.items()}
    single_scan_checks = [name for name in p_values if name not in _PAIRWISE_CHECKS]
    strongest = min(single_scan_checks, key=lambda name: p_values[name])

    pairwise_p = min((p_values[name] for name in _PAIRWISE_CHECKS if name in p_values), default=1)
    if p_values[strongest] > max(NOTABLE_BELOW, pairwise_p):
        return None
    return strongest


def _look_for_oddity(
    model: Model, rows: RowResults, check_name: str, row: int, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return in which ``others`` the row's oddity is clearly present, and in which it is absent."""
    if check_name == "batch":
        in_same_batch = rows.subgroups[others] == rows.subgroups[row]
        return in_same_batch, ~in_same_batch

    p_values = rows.significance.p_values[check_name][others]
    t_values = rows.significance.t_values[check_name]
    # If the row's own t-value is 0, dividing by infinity makes every share 0.
    shares = t_values[others] / (t_values[row] if t_values[row] != 0 else np.inf)
    as_large = (shares >= _AS_LARGE_FROM) & (shares <= 1 / _AS_LARGE_FROM)
    notable_on_same_side = (shares > 0) & (p_values < NOTABLE_BELOW)

    present = (as_large | notable_on_same_side) & _deviate_alike(model, rows, row, others)
    # An oddity such as noise recurs in size but never in pattern, so the size alone is enough. The
    # exception is a distance in a table or a sparse map, which can be large for unrelated reasons.
    if model.kind.dense or check_name not in ("od", "md"):
        present |= as_large
    present &= [
        _in_same_location(model, rows, check_name, row=row, other=other) for other in others
    ]

    absent = (shares < _ABSENT_BELOW) & (p_values > _ABSENT_ABOVE_P)
    return present, absent


def _in_same_location(
    model: Model, rows: RowResults, check_name: str, row: int, other: int
) -> bool:
    """Return whether the check points at one location in both rows. True if it points at none.

    One blob may peak at different vertices or parcels, whose distance is not known. So dense maps
    without a grid count if they deviate alike.
    """
    result = _check_result(model, rows, check_name, row)
    other_result = _check_result(model, rows, check_name, other)
    if result is None or other_result is None:
        return True

    if model.kind.network and check_name == "focal":
        # In a connectome, this check's location is a parcel.
        return result.finding.location == other_result.finding.location

    feature = result.feature
    other_feature = other_result.feature
    if feature is None or other_feature is None:
        return True

    grid = model.kind.grid
    if grid:
        distance = np.linalg.norm(grid.positions[:, feature] - grid.positions[:, other_feature])
        return bool(distance < _SAME_LOCATION_WITHIN * grid.brain_size)

    if feature == other_feature:
        return True
    # One blob on a surface may peak at different vertices, and their distance is not known.
    return model.kind.dense and _deviate_alike(model, rows, row, np.array([other]))[0]


def _check_result(model: Model, rows: RowResults, check_name: str, row: int) -> CheckResult | None:
    """Return one check's result for one row, or None if this release does not know the check."""
    results = check_results_of(
        model, rows.statistics, rows.significance, row=row, subgroup=rows.subgroups[row]
    )
    return results.get(check_name)


def _deviate_alike(model: Model, rows: RowResults, row: int, others: np.ndarray) -> np.ndarray:
    """Return which of the ``others`` deviate from the cohort in the same direction as ``row``.

    The scans themselves are not at hand, so this compares their count sketches. Rows with too few
    features to have a sketch are compared by their component scores.

    The count sketches are compared. A dense map's is of what the typical map leaves unexplained, a
    sparse map's is of its values, and a table's is of its deviations.
    """
    vectors = rows.statistics.sketches
    if not model.kind.dense:
        # A table's sketch ends in a constant, which would make all rows look alike.
        vectors = vectors[:, :-1]
    if vectors.shape[1] == 0:
        vectors = rows.scores

    vector = vectors[row]
    other_vectors = vectors[others]
    # This tests the cosine without dividing, since a vector may be zero.
    least_products = _ALIKE_FROM * np.linalg.norm(vector) * np.linalg.norm(other_vectors, axis=1)
    return other_vectors @ vector > least_products
