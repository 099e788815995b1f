"""Look up what each check measured in one row, beside what is usual in the cohort."""

from functools import partial

from ours_neuro.calibration.significance import Significance
from ours_neuro.checks.base import CheckResult, Finding, key_root
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.model.fitted import Model


def check_results_of(
    model: Model, statistics: CheckStatistics, significance: Significance, row: int, subgroup: int
) -> dict[str, CheckResult]:
    """Return each check's result for one row, by the check's name.

    ``subgroup`` is the label of the row's subgroup, whose medians count as usual. A saved check
    whose statistic this release does not know is left out.
    """
    kind = model.kind
    checks_by_key = {check.key: check for check in kind.every_check}
    row_values = {key: float(values[row]) for key, values in statistics.values.items()}
    row_locations = {key: int(locations[row]) for key, locations in statistics.locations.items()}

    results = {}
    for name, strongest_keys in significance.strongest.items():
        key = str(strongest_keys[row])
        check = checks_by_key.get(key_root(key))
        if check is None:
            continue

        finding = Finding(
            key=key,
            high=bool(significance.t_values[name][row] > 0),
            usual_of=partial(model.usual, subgroup=subgroup),
            values=row_values,
            locations=row_locations,
            describe=kind.layout.describe,
            grid=kind.grid,
            network=kind.network,
        )
        results[name] = CheckResult(check, finding, float(significance.p_values[name][row]))
    return results
