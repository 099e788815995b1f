"""Add to the verdicts what a paper must record: the raters' decisions, and who is lost.

Exclusion is often biased, since patients and children move more. So the flagged scans, and the
excluded ones, are compared with the rest in every covariate.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.analysis.gathering import warn_of_gathered_flags
from ours_neuro.errors import OursNeuroError, listed
from ours_neuro.inputs.people.covariates import Covariates, read_covariates
from ours_neuro.inputs.people.decisions import EXCLUDE, KEEP, UNSURE, Decisions, read_decisions
from ours_neuro.options import VerdictOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.report.phrases import counted
from ours_neuro.verdicts.losses import Comparison, compare_lost_with_rest

# So many of the clearest differences get a warning each. The others share one, to keep it short.
_MAX_FULL_WARNINGS = 3


def with_all_covariates(results: Results, options: VerdictOptions) -> tuple[Results, list[str]]:
    """Return the results with every column of the covariates' file, and any warnings.

    The model holds only the covariates that it used, so the file is read again unless the results
    already have it. ``options`` has the limits, whose columns must be among those that are read.
    """
    if results.covariate_table.sheets or not results.covariates_file:
        return results, []

    try:
        covariates = read_covariates(
            Path(results.covariates_file),
            results.names_with_excluded(),
            wanted=[],
            id_column=results.covariates_id,
            limited=[limit.name for limit in options.limits],
        )
    except OursNeuroError as problem:
        warning = f"Only the covariates that were adjusted for are at hand: {problem}"
        return replace(results, covariate_table=Covariates(problem=str(problem))), [warning]
    return replace(results, covariate_table=covariates), []


def with_decisions_and_losses(
    outcome: Outcome, out_dir: Path | None, ratings: Decisions | None = None
) -> Outcome:
    """Return the outcome with the raters' decisions, and with the comparisons of who is lost.

    The decisions are ``ratings`` if those are given. Otherwise they are looked for in ``out_dir``,
    and then in the files that ``--exclude`` named.
    """
    decisions: Decisions | None
    warnings: list[str] = []
    if ratings:
        decisions = ratings
    else:
        decisions, warnings = find_decisions(outcome.results, out_dir)
    outcome = replace(outcome, decisions=decisions)

    # The frames of one run are no sample of people.
    comparisons = [] if outcome.results.model.kind.in_time else _compare_lost_scans(outcome)
    warnings += _warn_of_differences(comparisons)
    warnings += warn_of_gathered_flags(outcome)
    return replace(
        outcome, comparisons=comparisons, verdict_warnings=[*outcome.verdict_warnings, *warnings]
    )


def find_decisions(results: Results, out_dir: Path | None) -> tuple[Decisions | None, list[str]]:
    """Return the raters' decisions, or None if there are none, and any warnings.

    No verdict depends on them, so a file that cannot be read stops nothing.
    """
    observations = results.names_with_excluded()
    paths = _decision_files(out_dir, results.origin.prefix) if out_dir else []
    for path in paths:
        try:
            if path.is_file():
                decisions = read_decisions(path, observations)
                decisions.by_row()  # raises if two lines contradict each other
                return decisions, []
        except OursNeuroError as problem:
            return None, [f"The decisions were not loaded: {problem}"]

    for exclusion_list in results.reading.choices.get("exclude", "").splitlines():
        with suppress(OursNeuroError):  # a bare list of ids holds no decisions
            return read_decisions(Path(exclusion_list), observations), []
    return None, []


def note_on_decisions(outcome: Outcome) -> list[str]:
    """Return a note on which file of decisions was read and what it says, if there is one."""
    decisions = outcome.decisions
    if not decisions:
        return []

    rated = decisions.by_row()
    counts = Counter(decision.choice for decision in rated.values())
    raters = sorted({decision.rater for decision in rated.values()} - {""})
    by_whom = f" by {listed(raters)}" if raters else ""
    analysis = outcome.results.origin.prefix.removesuffix("_")
    for_what = f" for {analysis}" if analysis else ""
    note = (
        f"Read {counted(len(rated), 'decision')}{by_whom}{for_what} from {decisions.path}: "
        f"{counts[KEEP]:,} keep, {counts[EXCLUDE]:,} exclude, {counts[UNSURE]:,} unsure."
    )

    n_left_out = len(rated) - len(outcome.choices)
    if n_left_out:
        note += f" --exclude had already left out {n_left_out:,} of these."
    if decisions.unknown:
        note += f" These ids fit nothing here, and do not count: {listed(decisions.unknown)}."
    return [note]


def _decision_files(out_dir: Path, prefix: str) -> list[Path]:
    """Return the paths at which a user may have put decisions, this analysis's own first."""
    paths = []
    for file_prefix in [prefix, ""] if prefix else [""]:
        paths.append(names.DECISIONS.at(out_dir, file_prefix))
        paths.append(names.DECISIONS.at(out_dir / "group", file_prefix))
    return paths


def _compare_lost_scans(outcome: Outcome) -> list[Comparison]:
    """Compare the flagged scans with the rest in each covariate, and then the excluded ones."""
    results = outcome.results
    n_rows = len(results.ids)
    people_per_scan = len(set(results.observations.persons)) / n_rows

    # The flagged scans are bound to differ in a covariate that has a limit.
    limited_names = {limit.name.lower() for limit in outcome.rule.options.limits}
    covariates = {
        name: values
        for name, values in results.covariates().items()
        if name.lower() not in limited_names
    }

    is_flagged = outcome.verdicts.category != "regular"
    of_analysed_rows = {name: values[:n_rows] for name, values in covariates.items()}
    comparisons = list(
        compare_lost_with_rest("flagged", is_flagged, of_analysed_rows, people_per_scan)
    )

    # The scans that --exclude left out follow the analysed rows. Not every covariate covers them.
    n_with_excluded = n_rows + len(results.excluded_ids)
    is_excluded = np.arange(n_with_excluded) >= n_rows
    if outcome.decisions:
        is_excluded[list(outcome.decisions.excluded())] = True
    of_all_rows = {
        name: values for name, values in covariates.items() if len(values) == n_with_excluded
    }
    comparisons += compare_lost_with_rest("excluded", is_excluded, of_all_rows, people_per_scan)
    return comparisons


def _warn_of_differences(comparisons: list[Comparison]) -> list[str]:
    """Return warnings of the clear differences, the clearest first."""
    clear = [comparison for comparison in comparisons if comparison.is_clear]
    clear.sort(key=lambda comparison: comparison.p)

    warnings = [comparison.warning for comparison in clear[:_MAX_FULL_WARNINGS]]
    other_names = list(dict.fromkeys(comparison.name for comparison in clear[_MAX_FULL_WARNINGS:]))
    if other_names:
        warnings.append(f"They also differ in {listed(other_names)}.")
    return warnings
