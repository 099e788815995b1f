"""Look up what each check measured of a row, beside the cohort's usual."""

from functools import partial

from ours_neuro.calibration.significance import Significance, key_root
from ours_neuro.checks.base import CheckResult, Finding
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.model.fitted import Model


def check_results_of(
    model: Model, statistics: CheckStatistics, significance: Significance, row: int, subgroup: int
) -> dict[str, CheckResult]:
    """By name, for the checks whose statistics this release knows."""
    by_key, kind, seen = {check.key: check for check in model.kind.every_check}, model.kind, {}
    values = {key: float(each[row]) for key, each in statistics.values.items()}
    locations = {key: int(each[row]) for key, each in statistics.locations.items()}
    for name, keys in significance.strongest.items():
        if check := by_key.get(key_root(key := str(keys[row]))):
            high, usual = (
                significance.t_values[name][row] > 0,
                partial(model.usual, subgroup=subgroup),
            )
            places = kind.layout.describe, kind.grid, kind.network
            finding = Finding(key, bool(high), usual, values, locations, *places)
            seen[name] = CheckResult(check, finding, float(significance.p_values[name][row]))
    return seen
