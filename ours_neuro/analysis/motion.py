"""Judge a study's runs by their motion, and let its analyses' limits name that motion.

Motion is not judged by split-half PCA. A run gets the milder flag by a few conventional criteria,
and is an outlier only if it breaks one of the user's limits, since fields differ in what they bear.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.analysis.limits import MOTION_COLUMN
from ours_neuro.analysis.record import with_all_covariates
from ours_neuro.inputs.bids.acquisitions import acquisition_of
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import Limit, VerdictOptions
from ours_neuro.outputs.motion import (
    MAX_FD_MM,
    MAX_RATIO_TO_MEDIAN,
    MAX_SHARE_OVER,
    MOTION_COLUMNS,
    RunMotion,
    read_motion_table,
)
from ours_neuro.outputs.results import Results
from ours_neuro.outputs.study import RunVerdict
from ours_neuro.verdicts.limits import LimitedColumn, with_limits
from ours_neuro.verdicts.row_verdicts import RowVerdicts


def limits_on_motion(options: VerdictOptions) -> list[Limit]:
    return [limit for limit in options.limits if limit.name.lower() in MOTION_COLUMNS]


def without_limits_on_motion(
    options: VerdictOptions, covariates: Collection[str] = ()
) -> VerdictOptions:
    """Return the options for scans that have no motion, such as a study's anatomy.

    A limit stays if it names one of the headings in ``covariates``.
    """
    dropped = MOTION_COLUMNS.keys() - {heading.lower() for heading in covariates}
    kept = [
        text
        for text in options.flag_if
        if text == "none" or Limit.parse(text).name.lower() not in dropped
    ]
    return replace(options, flag_if=tuple(kept))


def with_motion(
    results: Results, options: VerdictOptions, table: Path | None
) -> tuple[Results, VerdictOptions]:
    """Return the results with their runs' motion from a study's `motion.tsv`, and their options.

    They get the mean FD, and any other column that has a limit. If none of the scans is of a run
    in the table, it is the options that change: they lose the limits that cannot apply.
    """
    if table is None or not table.is_file() or results.model.kind.in_time:
        return results, options

    by_id = {run.id: run for run in read_motion_table(table)}
    sources = results.observations.sources
    ids = [acquisition_of(source.name, source.parent.name) for source in sources]
    if by_id.keys().isdisjoint(ids):
        with_covariates, _ = with_all_covariates(results, options)
        known = [*results.extras, *with_covariates.covariate_table.headings]
        return results, without_limits_on_motion(options, known)

    runs = [by_id.get(id_, RunMotion(id_)) for id_ in ids]
    limited = [limit.name.lower() for limit in limits_on_motion(options)]
    adjusted = {term.name for term in results.model.terms}
    extras = dict(results.extras)
    for name in dict.fromkeys([MOTION_COLUMN, *limited]):
        values = np.array([getattr(run, name) for run in runs], float)
        if name not in adjusted and (name in limited or np.isfinite(values).any()):
            # The table lacks the runs that the last command's filters left out.
            extras[name] = np.where(np.isnan(values), extras.get(name, np.nan), values)
    return replace(results, extras=extras), options


def judge_runs(
    runs: Sequence[RunMotion], threshold: float, limits: Sequence[Limit]
) -> tuple[list[RunVerdict], list[str]]:
    """Return the verdict on each run, and warnings of the limits that could not be applied."""
    if not runs:
        return [], []

    medians = _median_fd_of_tasks(runs)
    reasons = [
        "; ".join(_describe_restlessness(run, threshold, medians.get(_task_of(run))))
        for run in runs
    ]
    verdicts = RowVerdicts(
        category=np.array(["extreme" if reason else "regular" for reason in reasons]),
        score=np.zeros(len(runs)),
        reasons=reasons,
        diagnosis=[""] * len(runs),
    )

    columns = [
        LimitedColumn.of(np.array([getattr(run, limit.name.lower()) for run in runs], float))
        for limit in limits
    ]
    verdicts, warnings = with_limits(verdicts, limits, columns, [run.id for run in runs])
    lacks_tr = any(np.isnan(run.minutes_kept) and np.isfinite(run.mean_fd) for run in runs)
    if lacks_tr and any(limit.name.lower() == "minutes_kept" for limit in limits):
        warnings.append("minutes_kept needs the repetition time, which some runs lack. Give --tr.")
    judged = zip(runs, verdicts.category.tolist(), verdicts.reasons, strict=True)
    return [RunVerdict(*fields) for fields in judged], warnings


def _task_of(run: RunMotion) -> str:
    entities, sort = parse_name(run.id)
    return entities.get("task", sort)


def _median_fd_of_tasks(runs: Sequence[RunMotion]) -> dict[str, float]:
    """Return the median of the mean FD, for each task that has enough runs to set a standard."""
    by_task = defaultdict(list)
    for run in runs:
        if run.mean_fd > 0:
            by_task[_task_of(run)].append(run.mean_fd)
    return {
        task: float(np.median(values))
        for task, values in by_task.items()
        if len(values) >= MIN_OBSERVATIONS
    }


def _describe_restlessness(run: RunMotion, threshold: float, median_fd: float | None) -> list[str]:
    """Return a clause for each of the conventional criteria that a run meets."""
    clauses = []
    if median_fd and run.mean_fd > MAX_RATIO_TO_MEDIAN * median_fd:
        ratio = run.mean_fd / median_fd
        clauses.append(f"its mean FD is {run.mean_fd:.2f} mm, {ratio:.1f} times the median run's")
    if run.frames_over > MAX_SHARE_OVER * run.n_frames:
        clauses.append(
            f"{run.frames_over:g} of its {run.n_frames:g} frames moved more than {threshold:g} mm"
        )
    if run.max_fd > MAX_FD_MM:
        clauses.append(f"the head moved {run.max_fd:.1f} mm in one frame")
    return clauses
