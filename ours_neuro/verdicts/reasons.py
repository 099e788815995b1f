"""Say why the default rule flagged a row.

A reason has one clause for each of the row's diagnoses. A cause that was found brings its own
sentence. Otherwise the clause says what one or two checks measured, which claims no cause. A last
clause may say whether the same shows in the person's other scans.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ours_neuro.calibration.composite import composite_check_names
from ours_neuro.causes.base import NO_CAUSE, Diagnosis
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.verdicts.findings import check_results_of
from ours_neuro.verdicts.recurrence import UNKNOWN_RECURRENCE, recurrence_of


class Explanation(NamedTuple):
    """One flagged row's entries in the columns reasons, diagnosis and recurs."""

    reason: str
    diagnosis: str
    recurs: str


def explain_flag(model: Model, rows: RowResults, row: int, ids: Sequence[str]) -> Explanation:
    """Return the explanation of one flagged row.

    A reason may name another row, so ``ids`` lists the cohort's rows and then any new ones.
    """
    diagnoses = rows.diagnoses.get(row, [Diagnosis(NO_CAUSE)])
    main_cause = diagnoses[0].cause

    clauses = []
    for diagnosis in diagnoses:
        clause = diagnosis.words(ids)
        if not clause:
            names = [diagnosis.check] if diagnosis.check else _checks_to_report(model, rows, row)
            clause = _describe_measurements(model, rows, row, check_names=names, ids=ids)
        clauses.append(clause)

    # Being a copy is a fault of the files, so it is neither a trait nor an accident.
    is_copy = main_cause == "duplicate"
    recurrence = UNKNOWN_RECURRENCE if is_copy else recurrence_of(model, rows, row)
    if recurrence.clause:
        clauses.append(recurrence.clause)
    return Explanation(reason="; ".join(clauses), diagnosis=main_cause, recurs=recurrence.label)


def _checks_to_report(model: Model, rows: RowResults, row: int) -> list[str]:
    """Return the names of the one or two checks that best show why the row is flagged.

    As a rule they are the check with the smallest p-value, and the next one if that is notable.
    """
    p_values = {name: p[row] for name, p in rows.significance.p_values.items()}
    ranked = sorted(p_values, key=lambda name: p_values[name])
    notable = {name for name in ranked if p_values[name] < NOTABLE_BELOW}

    first = ranked[0]
    composite_p = rows.significance.composite_p
    if composite_p is not None and composite_p[row] < p_values[first] and first not in notable:
        # The severity flagged this row, and some unrelated check may have the smallest p-value by
        # chance. So the check that adds most to the severity speaks.
        terms = rows.significance.severity_by_check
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


def _describe_measurements(
    model: Model, rows: RowResults, row: int, check_names: list[str], ids: Sequence[str]
) -> str:
    """Return what the named checks measured in this row, as clauses parted by semicolons."""
    results = check_results_of(
        model, rows.statistics, rows.significance, row=row, subgroup=rows.subgroups[row]
    )
    clauses = []
    for name in check_names:
        if name in results:
            clauses.append(results[name].sentence_with_ids(ids))
        else:
            # Another release saved this statistic, and this one has no sentence for it.
            clauses.append(f"it stands out in the {name} check")
    return "; ".join(clauses)
