"""Join separate analyses by person, from the tables as they now stand."""

import csv
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ours_neuro.analysis.steps import Job
from ours_neuro.errors import DataError, MissingInputError, listed
from ours_neuro.files import reading
from ours_neuro.inputs.ledger import ANALYSED, Input, Reading
from ours_neuro.inputs.paths import differing_folders, tidy
from ours_neuro.inputs.people.ids import person_in
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import unguarded
from ours_neuro.outputs import names
from ours_neuro.report.people import PeopleColumn, PersonScan, is_ours, write_people

_SUFFIX = names.OUTLIERS.pattern.partition("{prefix}")[2]


@dataclass(frozen=True)
class Everyone:
    table: Path
    page: Path | None


def plan_people(folders: Sequence[Path], report: bool) -> Job[Everyone]:
    folders = [*dict.fromkeys(map(tidy, folders))]
    labels = differing_folders(folders) if len(folders) > 1 else [""]
    analyses = [each for pair in zip(folders, labels, strict=True) for each in _analyses_in(*pair)]
    people, warnings = _by_person(analyses)
    inputs = [Input(str(each.table), each.name, ANALYSED) for each in analyses]
    summary = f"{len(analyses)} analyses of {len(people):,} people"

    def run(out_dir: Path) -> Everyone:
        return Everyone(*write_people(analyses, people, out_dir, report))

    return Job(Reading(summary, inputs), warnings, [], run)


def update_index(out_dir: Path, report: bool) -> Path | None:
    """The same within one folder of several analyses. A page that is not made again is removed."""
    if not is_ours(out_dir):
        return None
    if len(_tables_in(out_dir)) < 2:
        for output in names.INDEX, names.EVERYONE:
            output.at(out_dir).unlink(missing_ok=True)
        return None
    names.write_bidsignore(out_dir)  # an earlier release's lacks these files
    return plan_people([out_dir], report).run(out_dir).page


def _tables_in(folder: Path) -> list[Path]:
    return sorted(folder.glob(names.OUTLIERS.pattern.format(prefix="*")))


def _analyses_in(folder: Path, label: str) -> list[PeopleColumn]:
    if not (tables := _tables_in(folder)):
        raise MissingInputError(
            f"{folder}: no group/outliers.tsv here. Give an earlier run's output."
        )
    analyses = []
    for table in tables:
        prefix = table.name.removesuffix(_SUFFIX)
        name = " ".join([label, prefix.replace("_", " ")]).strip() or folder.name
        page = names.REPORT.at(folder, prefix)
        analyses.append(
            PeopleColumn(name, table, page if page.is_file() else None, _scans_in(table))
        )
    return analyses


def _scans_in(table: Path) -> list[PersonScan]:
    with reading(table, "a table of verdicts"), table.open(encoding="utf-8", newline="") as file:
        rows = [
            {k: unguarded(v) * (v != "n/a") for k, v in row.items()}
            for row in csv.DictReader(file, delimiter="\t")
        ]
        if "dvars" in rows[0] and "leverage" in rows[0]:
            raise DataError(f"{table}: these are one run's frames, not people. Leave it out.")
        return [
            PersonScan(
                number,
                row["id"],
                row.get("ours_person") or row.get("person") or person_in(row["id"]),
                row["category"],
                row.get("ours_diagnosis", row.get("diagnosis", "")),
                row["reasons"],
            )
            for number, row in enumerate(rows)
        ]


def _by_person(
    analyses: Sequence[PeopleColumn],
) -> tuple[dict[str, dict[int, list[PersonScan]]], list[str]]:
    """Each person's scans by analysis; and warnings."""
    people: dict[str, dict[int, list[PersonScan]]] = {}
    warnings = []
    for number, analysis in enumerate(analyses):
        labels = [*dict.fromkeys(scan.person for scan in analysis.scans)]
        known = _same_people(labels, list(people))
        if people and not known:
            warnings.append(
                f"Nobody in {analysis.name} ({listed(labels, 3)}) is in the analyses before it "
                f"({listed(list(people), 3)}). Run them with --person, to give people one label."
            )
        for scan in analysis.scans:
            people.setdefault(known.get(scan.person, scan.person), defaultdict(list))[
                number
            ].append(scan)
    return people, warnings


def _same_people(labels: list[str], roster: list[str]) -> dict[str, str]:
    """Where a label fits one person, and that person no other label, as 07 does sub-07."""
    exact = set(labels) & set(roster)
    labels, roster = ([each for each in both if each not in exact] for both in (labels, roster))
    own, others = Names(labels), Names(roster)
    pairs = {(label, roster[row]) for label in labels for row in others.find(label)}
    pairs |= {(labels[row], person) for person in roster for row in own.find(person)}
    counts = Counter(side for pair in pairs for side in enumerate(pair))
    return {name: name for name in exact} | {
        a: b for a, b in pairs if counts[0, a] == counts[1, b] == 1
    }
