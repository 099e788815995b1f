"""Join all that an output folder knows of a study, and write its index and its methods."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ours_neuro.analysis.motion import judge_runs, limits_on_motion
from ours_neuro.analysis.people import analyses_in, group_by_person, remove_index, update_index
from ours_neuro.analysis.study_decisions import read_study_decisions
from ours_neuro.errors import OursNeuroError, listed
from ours_neuro.inputs.bids.acquisitions import acquisition_of, anatomy_of_each
from ours_neuro.inputs.people.covariates import read_covariates
from ours_neuro.inputs.people.decisions import EXCLUDE, KEEP, UNSURE
from ours_neuro.inputs.people.matching import Names
from ours_neuro.options import VerdictOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.motion import read_motion_table
from ours_neuro.outputs.results import Outcome
from ours_neuro.outputs.study import Overview, StudyRecord, read_record, read_shortfalls
from ours_neuro.report.methods_study import describe_study, write_study_methods
from ours_neuro.report.people import (
    AnalysisVerdicts,
    PersonRow,
    may_replace_people_files,
    rows_of_people,
    write_people,
)
from ours_neuro.verdicts.losses import can_be_compared

# The covariates that most likely hold a study's groups. They are offered first.
_GROUP_LIKE = re.compile(r"group|diagnos|dx|patient|status|condition", re.I)


def needs_index(out_dir: Path, n_analyses: int) -> bool:
    """Return whether there is more to show than one analysis's own report does."""
    record = read_record(out_dir)
    has_more = names.MOTION.at(out_dir).is_file() or read_shortfalls(out_dir) or n_analyses > 1
    return bool(has_more or (record and record.is_whole))


def write_overview(out_dir: Path, outcomes: Sequence[Outcome], report: bool) -> None:
    """Write the index, `people.tsv` and the study's methods, for all the folder's ``outcomes``.

    A folder that the BIDS App did not write gets only the first two. A user's own files of those
    names stay.
    """
    record = read_record(out_dir)
    if record is None:
        update_index(out_dir, report)
        return
    if not may_replace_people_files(out_dir):
        return

    # An analysis without entities in its name has its own methods under the study's name.
    has_free_name = all(outcome.results.origin.prefix for outcome in outcomes)
    if not needs_index(out_dir, len(outcomes)):
        if has_free_name and names.PEOPLE_ACROSS_ANALYSES.at(out_dir).exists():
            names.METHODS.at(out_dir).unlink(missing_ok=True)  # it was written with that table
        remove_index(out_dir)
        return

    analyses, rows, overview = read_overview(out_dir, record)
    methods = describe_study(outcomes, overview)
    names.write_bidsignore(out_dir)  # that of an earlier release lacks the newer outputs
    if has_free_name:
        write_study_methods(methods, out_dir)
    write_people(analyses, rows, out_dir, report, overview, methods)


def read_overview(
    out_dir: Path, record: StudyRecord
) -> tuple[list[AnalysisVerdicts], list[PersonRow], Overview]:
    """Return a study's analyses, its people with the worst first, and the rest of its index."""
    analyses = analyses_in(out_dir)
    table = names.MOTION.at(out_dir)
    runs = read_motion_table(table) if table.is_file() else []
    limits = limits_on_motion(VerdictOptions(flag_if=tuple(record.limits)))
    verdicts, limit_warnings = judge_runs(runs, record.fd_threshold, limits)

    ids = {run.id for run in runs}
    ids.update(acquisition_of(scan.id) for analysis in analyses for scan in analysis.scans)
    acquisitions = anatomy_of_each(sorted(ids))
    decided = read_study_decisions(out_dir, record.exclude, acquisitions)

    overview = Overview(
        record=record,
        runs=verdicts,
        shortfalls=read_shortfalls(out_dir),
        groups=_groups_of([run.id for run in runs], record),
        acquisitions=acquisitions,
        decisions=decided.by_id,
        other_decisions=decided.unknown,
        warnings=[*record.warnings, *limit_warnings, *decided.warnings],
    )
    people, _, _ = group_by_person(analyses)
    return analyses, rows_of_people(people, overview), overview


def note_on_study_decisions(out_dir: Path, record: StudyRecord) -> str:
    """Return a note on what has been decided for the whole study, or on where nothing was found."""
    _, _, overview = read_overview(out_dir, record)
    if not overview.decisions and not overview.other_decisions:
        expected = names.DECISIONS.at(out_dir)
        return f"Read no decisions. To have yours counted, export them as {expected}."

    counts = Counter(decision.choice for decision in overview.decisions.values())
    note = (
        f"Read decisions on {counts.total():,} of the {len(overview.acquisitions):,} scans: "
        f"{counts[KEEP]:,} keep, {counts[EXCLUDE]:,} exclude, {counts[UNSURE]:,} unsure."
    )
    unknown = [decision.name for decision in overview.other_decisions]
    if unknown:
        note += f" These ids fit nothing here, and do not count: {listed(unknown)}."
    return note


def _groups_of(run_ids: list[str], record: StudyRecord) -> dict[str, list[str]]:
    """Return the runs' levels in each covariate that sorts people into a few groups."""
    if not record.covariates or not run_ids:
        return {}
    try:
        covariates = read_covariates(
            Path(record.covariates), Names(run_ids), wanted=[], id_column=record.covariates_id
        )
    except OursNeuroError:  # the page then says that no groups are known
        return {}

    # A level must have several people, and not just several runs of one.
    _, first_runs = np.unique(Names(run_ids).people, return_index=True)
    groups = {}
    for name, values in covariates.by_plain_name().items():
        if values.dtype.kind == "f":
            is_coded = _GROUP_LIKE.search(name) or len(set(values[np.isfinite(values)])) == 2
            values = np.array(
                [f"{value:g}" if is_coded and np.isfinite(value) else "" for value in values]
            )
        if can_be_compared(values[first_runs]):
            groups[name] = values.tolist()
    return dict(sorted(groups.items(), key=lambda item: not _GROUP_LIKE.search(item[0])))
