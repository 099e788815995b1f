"""What a command says: how it read its inputs, the worst rows, what to do next, and its files."""

import shlex
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ours_neuro.errors import listed
from ours_neuro.log import is_verbose
from ours_neuro.options import Settings

if TYPE_CHECKING:
    from ours_neuro.analysis.influence import InfluenceSummary
    from ours_neuro.analysis.steps import Job
    from ours_neuro.outputs.results import Outcome

# So many rows leave room on one screen for the warnings above them and the next step below.
_N_WORST = 10


def printable(text: str) -> str:
    """Return the text with its control characters spelt out, so that no id steers the terminal."""
    characters = []
    for character in text:
        is_safe = character.isprintable() or character == "\n"
        characters.append(character if is_safe else repr(character)[1:-1])
    return "".join(characters)


def print_warnings(warnings: Iterable[str], already_said: Collection[str] = ()) -> None:
    """Print to the standard error those warnings that have not been printed yet."""
    sys.stdout.flush()  # so that a log of both streams keeps their order
    for warning in warnings:
        if warning not in already_said:
            print(printable(f"Warning: {warning}"), file=sys.stderr)


def print_files(paths: Mapping[str, Path | None]) -> None:
    """Print each file beside its label, unless its path is None."""
    for label, path in paths.items():
        if path:
            print(printable(f"{label + ':':8} {path}"))


def print_reading(job: "Job", in_full: bool) -> set[str]:
    """Print how a job's inputs are read, and return the warnings and notes that were printed.

    With ``in_full``, the inputs are also listed by what becomes of them.
    """
    sentence = job.reading.sentence(with_details=in_full or is_verbose())
    print(printable("\n".join([sentence, *job.notes])))
    if in_full:
        names_by_fate = defaultdict(list)
        for entry in job.reading.inputs:
            fate = f"{entry.status} ({entry.reason})" if entry.reason else entry.status
            names_by_fate[fate].append(entry.id or Path(entry.source).name)
        for fate, names in names_by_fate.items():
            print(printable(f"  {len(names):,} {fate}: {listed(names, most=5)}"))
    print_warnings(job.warnings)
    return {*job.warnings, *job.notes}


def print_summary(
    outcome: "Outcome", out_dir: Path, settings: Settings, already_said: Collection[str] = ()
) -> None:
    """Print an analysis's findings and files, and what to do next."""
    print_summaries([outcome], out_dir, settings, already_said)


def print_summaries(
    outcomes: "Sequence[Outcome]", out_dir: Path, settings: Settings, already_said: Collection[str]
) -> None:
    """Print the findings and files of each analysis, and then once what to do next."""
    for outcome in outcomes:
        print_findings(outcome, out_dir, settings, already_said)
    print_next_step(outcomes, out_dir, settings)


def print_findings(
    outcome: "Outcome", out_dir: Path, settings: Settings, already_said: Collection[str] = ()
) -> None:
    """Print an analysis's notes and warnings, its worst rows with their reasons, and its files."""
    from ours_neuro.analysis.record import note_on_decisions
    from ours_neuro.outputs import names

    results = outcome.results
    for note in [*results.notes, *note_on_decisions(outcome)]:
        if note not in already_said:
            print(printable(note))
    if is_verbose():
        print(f"Components kept: {results.model.n_components}.")
    print_warnings(outcome.warnings, already_said)

    print(printable("\n".join(["", _count_flags(outcome), *_list_worst(outcome), ""])))
    prefix = results.origin.prefix
    print_files(
        {
            "Report": names.REPORT.at(out_dir, prefix) if settings.output.report else None,
            "Table": names.OUTLIERS.at(out_dir, prefix),
            "Methods": names.METHODS.at(out_dir, prefix),
        }
    )


def _count_flags(outcome: "Outcome") -> str:
    """Return the line that says how many rows have each flag, and which flag is the milder."""
    from ours_neuro.report.phrases import counted, row_noun

    results = outcome.results
    categories = outcome.verdicts.category.tolist()
    analysis = results.origin.prefix.removesuffix("_")
    line = f"{analysis}: " if analysis else ""
    line += f"{counted(len(categories), row_noun(results.model.kind))} analysed: "
    if not len(outcome.verdicts.flagged):
        return line + "none is flagged."

    line += counted(categories.count("outlier"), "outlier")
    if "extreme" in categories:
        line += f", and {categories.count('extreme'):,} extreme (the milder flag)"
    return line + ". The worst come first:"


def _list_worst(outcome: "Outcome") -> list[str]:
    """Return a line for each of the worst rows that is flagged, and one for the rest of them."""
    from ours_neuro.report.short_ids import short_ids

    ids = short_ids(outcome.results.ids)
    verdicts = outcome.verdicts
    choices = outcome.choices
    flagged = verdicts.flagged[:_N_WORST]

    lines = []
    width = max((len(ids[row]) for row in flagged), default=0)
    for row in flagged:
        decision = f" [rated: {choices[row]}]" if row in choices else ""
        verdict = f"{verdicts.category[row]}  {verdicts.reasons[row]}"
        lines.append(f"  {ids[row]:{width}}  {verdict}{decision}")

    regular = verdicts.ranking[verdicts.category[verdicts.ranking] == "regular"]
    runners_up = [ids[row] for row in regular[: _N_WORST - len(flagged)]]
    if len(verdicts.flagged) > _N_WORST:
        lines.append(f"  and {len(verdicts.flagged) - _N_WORST:,} more flagged")
    elif runners_up:
        lines.append(f"  Not flagged, from the highest score down: {', '.join(runners_up)}")
    return lines


def print_next_step(outcomes: "Sequence[Outcome]", out_dir: Path, settings: Settings) -> None:
    """Print the step that follows from how far the review of these analyses has come."""
    from ours_neuro.inputs.images.masks import Layout
    from ours_neuro.inputs.people.decisions import EXCLUDE, UNSURE
    from ours_neuro.outputs.names import SPIKES

    results = outcomes[0].results
    review = f"`ours-neuro review {shlex.quote(str(out_dir))}`"
    report = "the report" if len(outcomes) == 1 else "each report"
    n_flagged = sum(len(outcome.verdicts.flagged) for outcome in outcomes)
    n_unrated = sum(len(outcome.unrated_flags) for outcome in outcomes)
    n_unsure = sum(list(outcome.choices.values()).count(UNSURE) for outcome in outcomes)
    export = f"Then export your decisions into {out_dir}, and run {review}."

    if not settings.output.report:
        step = f"{review} makes the report, in which to look at the data and decide."
    elif results.model.kind.in_time:
        step = "look at the run's traces in the report."
        if "outlier" in outcomes[0].verdicts.category:
            spikes = SPIKES.at(out_dir, results.origin.prefix)
            step += f" {spikes} has a regressor for each outlier."
    elif n_unrated:
        which = (
            "the flagged" if n_unrated == n_flagged else f"the {n_unrated:,} flagged but unrated"
        )
        step = (
            f"open {report} and rate {which}. A flag is a reason to look, not to exclude.\n{export}"
        )
    elif n_unsure:
        step = (
            f"open {report} and settle the {n_unsure:,} still marked as unsure, "
            f"which the methods count as retained.\n{export}"
        )
    elif any(outcome.choices for outcome in outcomes):
        step = "nothing that is flagged is left to rate. Copy the methods into your paper."
        are_maps = isinstance(results.model.kind.layout, Layout) and not results.model.kind.network
        if are_maps and any(EXCLUDE in outcome.choices.values() for outcome in outcomes):
            step += "\n`ours-neuro influence` shows what the exclusions do to the group's result."
    else:
        step = f"look through {report} all the same, since a fault that most share is not flagged."
    print(printable(f"\nNext: {step}"))


def print_influence(
    summary: "InfluenceSummary", out_dir: Path, settings: Settings, already_said: Collection[str]
) -> None:
    """Print what the exclusions do to the group's t-map, and where the files are."""
    from ours_neuro.outputs import names

    print_warnings(summary.warnings, already_said)
    print(printable("\n".join(["", *summary.sentences, ""])))
    page = names.INFLUENCE_PAGE.at(out_dir) if settings.output.report else None
    print_files({"Page": page, "Table": names.INFLUENCE.at(out_dir)})
