"""Look up what each check measured in one row, beside what is usual in the cohort."""

from functools import partial

from ours_neuro.calibration.composite import composite_check_names
from ours_neuro.calibration.significance import Significance
from ours_neuro.checks.base import NOTABLE_BELOW, CheckResult, Finding, key_root
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.model.fitted import Model, RowResults

# These compare a row with the mean of the other rows, as a pattern.
_CHECKS_OF_THE_PATTERN = ("correlation", "detail", "mirror", "shift")


def _speaking_checks(model: Model, significance: Significance) -> list[str]:
    """Return the names of the checks whose findings mean something in this cohort.

    Residual maps and tangent connectomes sum to 0, so the mean of the others is just a row's own
    negative. The rows then correlate negatively with it, and there is no pattern to speak of.
    """
    names = list(significance.p_values)
    has_correlation = "correlation" in model.rows.statistics.values
    if not has_correlation or model.usual("correlation", subgroup=1) > 0:
        return names
    meaningless = _CHECKS_OF_THE_PATTERN if model.kind.grid else ("correlation",)
    return [name for name in names if name not in meaningless]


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
    for name in _speaking_checks(model, significance):
        key = str(significance.strongest[name][row])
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


def leading_checks(model: Model, rows: RowResults, row: int) -> list[str]:
    """Return the names of the one or two checks that best show why the row is flagged.

    As a rule they are the check with the smallest p-value, and the next one if that is notable.
    """
    names = _speaking_checks(model, rows.significance)
    p_values = {name: rows.significance.p_values[name][row] for name in names}
    ranked = sorted(p_values, key=lambda name: p_values[name])
    notable = {name for name in ranked if p_values[name] < NOTABLE_BELOW}

    first = ranked[0]
    composite_p = rows.significance.composite_p
    if composite_p is not None and composite_p[row] < p_values[first] and first not in notable:
        # The severity flagged this row, and some unrelated check may have the smallest p-value by
        # chance. So the check that adds most to the severity speaks.
        by_check = rows.significance.severity_by_check
        terms = {name: by_check[name] for name in names if name in by_check}
        if terms:
            first = max(terms, key=lambda name: terms[name][row])
        else:
            parts = composite_check_names(model.checks)
            first = next((name for name in ranked if name in parts), first)

    # In a table, only the focal check names a column, so it is never left out if it is notable.
    if not model.kind.dense and "focal" in notable and first != "focal":
        return [first, "focal"]
    if len(ranked) > 1 and ranked[1] in notable:
        return [first, ranked[1]]
    return [first]
