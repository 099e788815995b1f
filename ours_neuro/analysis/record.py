"""What joins the verdicts on their way to a paper: limits, raters' decisions, and who is lost."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.errors import OursNeuroError, listed
from ours_neuro.inputs.people.covariates import read_covariates
from ours_neuro.inputs.people.decisions import Decisions, read_decisions
from ours_neuro.options import Limit, VerdictOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.outputs.tables import verdict_columns
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.limits import require_known, with_limits
from ours_neuro.verdicts.losses import Comparison, compare

_MOST_WARNED = 3
_OWN_MEASURES = (
    "score",
    "sd",
    "md",
    "od",
    "p",
    "subgroup",
    "mean_fd",
    "dvars",
    "leverage",
    "n_methods",
)


def of_the_inputs(limits: Collection[Limit]) -> list[Limit]:
    """Those that cannot be about our own measures."""
    ours = ("p_", "score_", "category_", "sd_", "md_", "od_")
    return [e for e in limits if e.name not in _OWN_MEASURES and not e.name.startswith(ours)]


def require_limit_columns(options: VerdictOptions, known: Collection[str]) -> None:
    """Before the long work."""
    require_known(of_the_inputs(options.limits), [*known, *_OWN_MEASURES[:5]])


def with_covariates(results: Results) -> tuple[Results, list[str]]:
    """The model does not hold the covariates that it did not use, so their table is read again."""
    path, everyone = results.covariates_file, results.names_with_excluded()
    if results.known or not path:
        return results, []
    try:
        columns = read_covariates(Path(path), everyone, [], results.covariates_id).columns
    except OursNeuroError as problem:
        return results, [f"Only the covariates that were adjusted for are at hand: {problem}"]
    return replace(results, known=columns), []


def limited(outcome: Outcome) -> Outcome:
    limits, results = outcome.rule.options.limits, outcome.results
    if not limits:
        return outcome
    columns = {name: each[: len(results.ids)] for name, each in results.known.items()}
    columns = verdict_columns(outcome) | results.extras | columns | dict(_table_columns(results))
    verdicts, warnings = with_limits(outcome.verdicts, limits, columns, results.ids)
    return replace(outcome, verdicts=verdicts, remarks=[*outcome.remarks, *warnings])


def _table_columns(results: Results) -> Iterator[tuple[str, np.ndarray]]:
    places = results.model.kind.layout
    if results.cells is None or not isinstance(places, Columns):
        return
    for name, values in zip(places.names, results.cells.T, strict=True):
        category = places.categories.get(name)
        if category and category.has_levels:
            values = np.array([*category.levels, ""])[np.nan_to_num(values, nan=-1).astype(int)]
        yield name, values


def with_record(
    outcome: Outcome, out_dir: Path | None, ratings: Decisions | None = None
) -> Outcome:
    """With the decisions that lie in the output folder, unless others are given."""
    decisions, warnings = (ratings, []) if ratings else _decisions_for(outcome.results, out_dir)
    outcome = replace(outcome, decisions=decisions)
    comparisons = [] if outcome.results.model.kind.in_time else list(_comparisons(outcome))
    clear = sorted((each for each in comparisons if each.is_clear), key=lambda each: each.p)
    warnings += [each.warning for each in clear[:_MOST_WARNED]]
    if more := [*dict.fromkeys(each.name for each in clear[_MOST_WARNED:])]:
        warnings.append(f"They also differ in {listed(more)}.")
    return replace(outcome, comparisons=comparisons, remarks=[*outcome.remarks, *warnings])


def decision_files(out_dir: Path, prefix: str) -> list[Path]:
    folders, prefixes = (out_dir, out_dir / "group"), dict.fromkeys([prefix, ""])
    return [names.DECISIONS.at(folder, each) for each in prefixes for folder in folders]


def _decisions_for(results: Results, out_dir: Path | None) -> tuple[Decisions | None, list[str]]:
    """No verdict depends on them, so a file that cannot be read stops nothing."""
    everyone = results.names_with_excluded()
    for path in decision_files(out_dir, results.origin.prefix) if out_dir else ():
        try:
            if path.is_file():
                (decisions := read_decisions(path, everyone)).by_row()
                return decisions, []
        except OursNeuroError as problem:
            return None, [f"The decisions were not loaded: {problem}"]
    with suppress(OursNeuroError, KeyError):  # a plain list of exclusions holds none
        return read_decisions(Path(results.reading.choices["exclude"]), everyone), []
    return None, []


def _comparisons(outcome: Outcome) -> Iterator[Comparison]:
    results, count = outcome.results, len(outcome.results.ids)
    limited_by = {limit.name for limit in outcome.rule.options.limits}
    covariates = {n: v for n, v in results.covariates().items() if n not in limited_by}
    people = results.observations.persons
    independence, flagged = len(set(people)) / count, outcome.verdicts.category != "regular"
    yield from compare(
        "flagged", flagged, {n: v[:count] for n, v in covariates.items()}, independence
    )
    n_gone = len(results.excluded_ids)
    excluded = np.arange(count + n_gone) >= count
    excluded[list(outcome.decisions.excluded() if outcome.decisions else ())] = True
    whole = {name: values for name, values in covariates.items() if len(values) == len(excluded)}
    yield from compare("excluded", excluded, whole, independence)
