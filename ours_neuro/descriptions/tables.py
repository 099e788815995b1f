"""Describe a row of a table by its oddest cell, or by its worst quality measures."""

import numpy as np

from ours_neuro.checks.base import CheckResult, roughly
from ours_neuro.checks.cells import WILD_Z
from ours_neuro.checks.quality import Quality, measure_values
from ours_neuro.descriptions.base import Describer, Description, as_checked, combine
from ours_neuro.descriptions.scan import Scan

# A cell that has more weight than this in its own prediction is predicted as if it had this much.
# The rest of the row then says next to nothing about it.
_MOST_LEVERAGE = 0.9


def describe_row(scan: Scan) -> Description:
    """Return what the leading checks saw in a table's row, at one cell."""
    describers: dict[str, Describer] = {"focal": describe_odd_cell, "quality": describe_quality}
    return combine(scan, describers, largest=_describe_furthest_cell)


def cell_z_scores(scan: Scan) -> np.ndarray:
    """Return each cell's z-score in its column, and 0 for the indicators of levels."""
    return scan.z * scan.columns.is_numeric


def describe_odd_cell(scan: Scan, result: CheckResult) -> Description:
    """Return the check's cell, which is odd in its column or only given the rest of its row."""
    feature = result.feature
    assert feature is not None
    is_odd_in_row = result.finding.locations.get("focal/1") == feature and (
        np.expm1(result.finding.values["focal/1"]) >= WILD_Z
    )
    if abs(scan.z[feature]) >= WILD_Z or not is_odd_in_row:
        return _describe_in_column(scan, feature)

    # A cell draws its own prediction towards itself, which this takes back.
    leverages = np.minimum(scan.leverages, _MOST_LEVERAGE)
    given_the_rest = scan.values - scan.residual / (1 - leverages)
    sentence = (
        f"unusual {_cell(scan, feature)}, which is odd only given the rest of its row: that "
        f"suggests about {_rounded(scan, given_the_rest, feature)}"
    )
    expected = scan.columns.untransform(given_the_rest[None])[0, feature]
    return Description(sentence, feature, {"expected": float(expected)})


def _describe_furthest_cell(scan: Scan) -> Description:
    """Return the numeric cell that lies furthest from its column's usual value."""
    if "focal" in scan.checks:
        return describe_odd_cell(scan, scan.checks["focal"])
    return Description("")


def _describe_in_column(scan: Scan, feature: int) -> Description:
    """Return how far a cell lies from its column's usual value, and how many others are odd."""
    subject = f"its furthest cell is {_cell(scan, feature)}"
    if abs(scan.z[feature]) >= WILD_Z:
        subject = f"unusual {_cell(scan, feature)}, which is odd in its column"

    # The sentence is in the table's own units, in which a skewed column has an SD for each side.
    one_sd_away = scan.expected + np.where(scan.z > 0, scan.spread, -scan.spread)
    rows = scan.columns.untransform(np.array([scan.values, scan.expected, one_sd_away]))
    value, usual, at_one_sd = rows[:, feature]
    z = float((value - usual) / abs(at_one_sd - usual))
    sentence = (
        f"{subject}: {roughly(abs(z))} SD {'above' if z > 0 else 'below'} "
        f"the usual {_rounded(scan, scan.expected, feature)}"
    )

    is_wild = np.abs(cell_z_scores(scan)) >= WILD_Z
    is_wild[feature] = False
    n_others = int(is_wild.sum())
    if n_others:
        cells = "1 other cell is" if n_others == 1 else f"{n_others:,} other cells are"
        sentence += f", and {cells} odd"
    return Description(sentence, feature, {"z": z, "others": n_others})


def _cell(scan: Scan, feature: int) -> str:
    """Return words such as "age (412)"."""
    return f"{scan.layout.describe(feature)} ({scan.columns.format_cell(scan.values, feature)})"


def _rounded(scan: Scan, row: np.ndarray, feature: int) -> str:
    """Return one feature of an estimated row in the table's units, to a few digits."""
    columns = scan.columns
    category = columns.categories.get(columns.describe(feature))
    if category and category.n_ordered:
        return category.levels[int(np.clip(round(row[feature]), 0, category.n_ordered - 1))]

    value, nearby = columns.untransform(np.array([row, row + scan.spread]))[:, feature]
    # The last digit is finer than the column's spread, so that 1,002 ± 1 is not given as 1,000.
    digits = 2 + np.floor(np.log10(max(abs(value / (nearby - value)), 1))) if nearby > value else 3
    return roughly(value, digits=int(np.clip(digits, 3, 7)))


def describe_quality(scan: Scan, result: CheckResult) -> Description:
    """Return what the worst quality measures show, each with its value and the usual one."""
    check = result.check
    assert isinstance(check, Quality)
    measures = check.measures
    z = check.z_scores(result.finding)
    if z.max() <= 0:
        return as_checked(scan, result)

    rows = scan.columns.untransform(np.array([scan.values, scan.expected]))
    values, usual_values = measure_values(rows, measures.features, measures.divisors)

    clauses = []
    worst_measures = check.worst_measures(result.finding)
    for index in worst_measures:
        name = scan.layout.describe(measures.features[index])
        if measures.divisors is not None and measures.divisors[index] >= 0:
            name += f" over {scan.layout.describe(measures.divisors[index])}"
        clauses.append(
            f"{measures.phrases[index]} ({name} is {roughly(values[index], 3)}, usually "
            f"{roughly(usual_values[index], 3)})"
        )
    feature = int(measures.features[worst_measures[0]])
    return Description("; ".join(clauses), feature, {"z": float(z.max())})
