"""What the BIDS App says at its end: whom to look at and why, and where the pages are."""

import shlex
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ours_neuro.analysis.overview import read_overview
from ours_neuro.analysis.people import analyses_in
from ours_neuro.cli.summary import (
    print_files,
    print_findings,
    print_next_step,
    print_warnings,
    printable,
)
from ours_neuro.inputs.bids.acquisitions import acquisition_of
from ours_neuro.inputs.text import read_tsv
from ours_neuro.options import Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.results import Outcome
from ours_neuro.outputs.study import Overview, StudyRecord, read_record
from ours_neuro.report.people import AnalysisVerdicts, PersonRow, may_replace_people_files
from ours_neuro.report.phrases import counted

# So many people or runs fit a screen or two. The index has the rest.
_N_WORST = 10
# So many lines are enough for the analyses of a usual study.
_LINES_PER_PERSON = 4


def print_runs(runs: Sequence[Path], out_dir: Path) -> None:
    """Print how many frames of these runs are outliers, and the pages of the worst runs."""
    counts = {}
    for bold in runs:
        table = names.RUN_OUTLIERS.at(out_dir, bold)
        if table.is_file():
            categories = [row["category"] for row in read_tsv(table)]
            counts[bold] = (categories.count("outlier"), len(categories))
    if not counts:
        return

    n_affected = sum(n_outlying > 0 for n_outlying, _ in counts.values())
    lines = ["", f"Of {counted(len(counts), 'run')}, {n_affected:,} had outlying frames."]
    worst = sorted(counts, key=lambda bold: counts[bold][0] / counts[bold][1], reverse=True)
    n_shown = min(max(n_affected, 1), _N_WORST)  # one path at least shows where the pages are
    for bold in worst[:n_shown]:
        page = names.RUN_REPORT.at(out_dir, bold)
        shown = page if page.is_file() else names.RUN_OUTLIERS.at(out_dir, bold)
        lines.append("  {} of {} frames: {}".format(*counts[bold], shown))
    if n_affected > n_shown:
        lines.append(f"  and {n_affected - n_shown:,} more")
    lines += ["", "Next: the group level compares the runs, and gives them one index."]
    print(printable("\n".join(lines)))


def print_results(
    outcomes: Sequence[Outcome], out_dir: Path, settings: Settings, already_said: Collection[str]
) -> None:
    """Print the findings of a study's analyses, its files, and what to do next.

    A whole study is told by person. Otherwise each analysis is told as by the other commands, and
    then only what they leave out.
    """
    record = read_record(out_dir)
    assert record
    table = names.PEOPLE_ACROSS_ANALYSES.at(out_dir)
    has_index = table.is_file() and may_replace_people_files(out_dir)
    is_by_person = has_index and (record.is_whole or not outcomes)

    said = {*already_said}
    if is_by_person:
        print_warnings(_warnings_by_analysis(outcomes, out_dir, {*said, *record.warnings}))
    for outcome in () if is_by_person else outcomes:
        print_findings(outcome, out_dir, settings, already_said)
        said.update(outcome.warnings)

    if has_index:
        _print_people(out_dir, record, said, with_scans=is_by_person)
    else:
        print_warnings(record.warnings, said)
    if outcomes and not is_by_person:
        print_next_step(outcomes, out_dir, settings)


def _warnings_by_analysis(
    outcomes: Sequence[Outcome], out_dir: Path, said: Collection[str]
) -> list[str]:
    """Return each warning once, led by the names of its analyses unless all of them have it."""
    names_by_warning = defaultdict(list)
    headings = {analysis.table: analysis.heading for analysis in analyses_in(out_dir)}
    for outcome in outcomes:
        table = names.OUTLIERS.at(out_dir, outcome.results.origin.prefix)
        for warning in outcome.warnings:
            names_by_warning[warning].append(headings[table])
    return [
        warning if len(having) == len(outcomes) else f"{', '.join(having)}: {warning}"
        for warning, having in names_by_warning.items()
        if warning not in said
    ]


def _print_people(
    out_dir: Path, record: StudyRecord, already_said: Collection[str], with_scans: bool
) -> None:
    """Print who needs a look and why, and the study's files.

    Without ``with_scans``, the analyses' flags are left out, as they have been printed already.
    """
    analyses, rows, overview = read_overview(out_dir, record)
    print_warnings(overview.warnings, already_said)
    findings = {row.person: list(_findings(row, analyses if with_scans else [])) for row in rows}
    findings = {person: lines for person, lines in findings.items() if lines}
    if with_scans or findings:
        print(printable("\n".join(["", *_list_people(findings, len(rows), with_scans)])))

    paths = {
        "Index": names.INDEX.at(out_dir),
        "People": names.PEOPLE_ACROSS_ANALYSES.at(out_dir),
        "Motion": names.MOTION.at(out_dir),
        "Methods": names.METHODS.at(out_dir),
    }
    print()
    print_files({label: path for label, path in paths.items() if path.is_file()})
    if with_scans:
        print(printable(f"\nNext: {_next_step(rows, overview, out_dir)}"))


def _findings(row: PersonRow, analyses: Sequence[AnalysisVerdicts]) -> Iterator[str]:
    """Yield a line for each analysis that flags a person, their motion, and what they lack."""
    flags = []
    for position, analysis in enumerate(analyses):
        scans = row.scans.get(position, [])
        flagged = [scan for scan in scans if scan.is_flagged]
        if flagged:
            worst = max(flagged, key=lambda scan: scan.category == "outlier")
            which = f" {worst.which}" if len(scans) > 1 else ""
            label = f"{analysis.heading}{which}{_and_more(len(flagged))}"
            # The first clause is the main one, and the index has the others.
            flags.append(f"{worst.category}  {label}: {worst.reasons.partition('; ')[0]}")

    restless = [run for run in row.runs if run.category != "regular"]
    if restless:
        run = max(restless, key=lambda run: (run.category == "outlier", run.motion.mean_fd))
        which = run.motion.id.partition("_")[2].replace("_", " ")
        flags.append(f"{run.category}  motion {which}{_and_more(len(restless))}: {run.reasons}")
    yield from sorted(flags, key=lambda line: not line.startswith("outlier"))
    for shortfall in row.shortfalls:
        yield f"{shortfall.details}: {shortfall.file}" if shortfall.file else shortfall.details


def _and_more(n_flagged: int) -> str:
    return f" (and {n_flagged - 1} more)" if n_flagged > 1 else ""


def _list_people(findings: dict[str, list[str]], n_people: int, with_scans: bool) -> list[str]:
    """Return the lines on the worst people, under one that counts them all."""
    if not findings:
        return [f"None of the {n_people:,} people is flagged, and nothing is missing."]

    why = "" if with_scans else " for their motion or for what they lack"
    lines = [f"Look at {len(findings):,} of the {n_people:,} people{why}. The worst come first:"]
    shown = list(findings)[:_N_WORST]
    width = max(map(len, shown))
    for person in shown:
        reasons = findings[person][:_LINES_PER_PERSON]
        n_more = len(findings[person]) - len(reasons)
        first, *later = [*reasons, f"and {n_more} more"] if n_more else reasons
        lines += [f"  {person:{width}}  {first}", *(f"  {'':{width}}  {line}" for line in later)]
    if len(findings) > _N_WORST:
        lines.append(f"  and {len(findings) - _N_WORST:,} more")
    return lines


def _next_step(rows: Sequence[PersonRow], overview: Overview, out_dir: Path) -> str:
    """Return the step that follows from how far the study's review has come."""
    review = f"`ours-neuro review {shlex.quote(str(out_dir))}`"
    flagged = {run.motion.id for run in overview.runs if run.category != "regular"}
    for row in rows:
        flagged.update(acquisition_of(scan.id) for scan in row.all_scans if scan.is_flagged)

    if not names.INDEX.at(out_dir).is_file():
        return f"{review} makes the index and the analyses' reports."
    if flagged - overview.decisions.keys():
        return (
            "open the index, follow its flags and decide. A flag is a reason to look, not to "
            f"exclude.\nThen export your decisions from the index into {out_dir}, and run {review}."
        )
    if not overview.decisions:
        return "look through the index all the same, since a fault that most share is not flagged."
    return "nothing that is flagged is left to decide. Copy the methods into your paper."
