"""What a command says: first how it read its inputs, and at last who was flagged and why."""

import sys
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ours_neuro.errors import listed
from ours_neuro.options import Settings

if TYPE_CHECKING:
    from ours_neuro.analysis.influence import InfluenceSummary
    from ours_neuro.analysis.steps import Job
    from ours_neuro.outputs.results import Outcome

# So many flagged rows fit on a terminal's screen.
_MOST_LISTED = 25


def printable(text: str) -> str:
    """Return the text with its control characters spelt out, so that no id steers the terminal."""
    characters = []
    for character in text:
        is_safe = character.isprintable() or character == "\n"
        characters.append(character if is_safe else repr(character)[1:-1])
    return "".join(characters)


def print_warnings(warnings: Iterable[str], already_said: Collection[str] = ()) -> None:
    """Print to the standard error those warnings that have not been printed yet."""
    for warning in warnings:
        if warning not in already_said:
            print(printable(f"Warning: {warning}"), file=sys.stderr)


def print_reading(job: "Job", in_full: bool) -> set[str]:
    """Print how a job's inputs are read, and return the warnings and notes that were printed.

    With ``in_full``, the inputs are also listed by what becomes of them.
    """
    print(printable("\n".join([job.reading.sentence(), *job.notes])), flush=True)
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
    """Print an analysis's warnings, its worst flagged rows with their reasons, and its files."""
    from ours_neuro.outputs.names import OUTLIERS, REPORT

    results = outcome.results
    categories = outcome.verdicts.category.tolist()
    print_warnings(outcome.warnings, already_said)
    print(
        f"{len(results.ids)} analysed, {results.model.n_components} component(s) kept: "
        f"{categories.count('outlier')} outlier(s), {categories.count('extreme')} extreme."
    )

    flagged = outcome.verdicts.flagged
    width = max((len(results.ids[row]) for row in flagged[:_MOST_LISTED]), default=0)
    for row in flagged[:_MOST_LISTED]:
        line = f"  {results.ids[row]:{width}}  {categories[row]}  {outcome.verdicts.reasons[row]}"
        print(printable(line))
    if len(flagged) > _MOST_LISTED:
        print(f"  and {len(flagged) - _MOST_LISTED} more")

    for note in results.notes:
        if note not in already_said:
            print(printable(note))
    prefix = results.origin.prefix
    print(f"Table:  {OUTLIERS.at(out_dir, prefix)}")
    if settings.output.report:
        print(f"Report: {REPORT.at(out_dir, prefix)}")


def print_influence(
    summary: "InfluenceSummary", out_dir: Path, settings: Settings, already_said: Collection[str]
) -> None:
    """Print what the exclusions do to the group's t-map, and where the table is."""
    from ours_neuro.outputs.names import INFLUENCE

    print_warnings(summary.warnings, already_said)
    print(printable("\n".join(summary.sentences)))
    print(f"Table: {INFLUENCE.at(out_dir)}")
