"""Say why the default rule flagged a row.

A reason has one clause for each of the row's diagnoses, which were written while its image was at
hand. If a later `review` flags a row that has none, one or two checks say what they measured. A
last clause may say whether the same shows in the person's other scans.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ours_neuro.diagnoses.diagnosis import NO_CAUSE, Diagnosis
from ours_neuro.inputs.images.atlases import Atlas
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.verdicts.findings import check_results_of, leading_checks
from ours_neuro.verdicts.recurrence import UNKNOWN_RECURRENCE, recurrence_of


class Explanation(NamedTuple):
    """One flagged row's entries in the columns reasons, diagnosis and recurs."""

    reason: str
    diagnosis: str
    recurs: str


def explain_flag(
    model: Model, rows: RowResults, row: int, ids: Sequence[str], atlas: Atlas | None
) -> Explanation:
    """Return the explanation of one flagged row.

    A reason may name another row, so ``ids`` lists the cohort's rows and then any new ones.
    """
    diagnoses = rows.diagnoses.get(row, [Diagnosis(NO_CAUSE)])
    main_cause = diagnoses[0].cause

    clauses = []
    for diagnosis in diagnoses:
        clause = diagnosis.words(ids)
        if not clause:
            names = [diagnosis.check] if diagnosis.check else leading_checks(model, rows, row)
            clause = _describe_measurements(model, rows, row, check_names=names, ids=ids)
        if atlas and diagnosis.feature is not None:
            clause = _with_region(clause, atlas, diagnosis.feature)
        clauses.append(clause)

    # Being a copy is a fault of the files, so it is neither a trait nor an accident.
    is_copy = main_cause == "duplicate"
    recurrence = UNKNOWN_RECURRENCE if is_copy else recurrence_of(model, rows, row)
    if recurrence.clause:
        clauses.append(recurrence.clause)
    return Explanation(reason="; ".join(clauses), diagnosis=main_cause, recurs=recurrence.label)


def _with_region(clause: str, atlas: Atlas, feature: int) -> str:
    """Return the clause with the name of the feature's region after its coordinates."""
    location = atlas.layout.describe(feature)
    region = atlas.region_at(feature)
    return clause.replace(location, f"{location} ({region})", 1) if region else clause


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
