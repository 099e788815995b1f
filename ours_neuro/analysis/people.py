"""Join separate analyses by person: the ``people`` command, and the BIDS App's index.

The verdicts are read from each analysis's outliers.tsv, so they are those of its latest review.
"""

import csv
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ours_neuro.analysis.steps import Job
from ours_neuro.errors import DataError, MissingInputError, listed
from ours_neuro.files import reading
from ours_neuro.inputs.ledger import ANALYSED, Input, Reading
from ours_neuro.inputs.paths import absolute_path, differing_folders
from ours_neuro.inputs.people.ids import person_in
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import unguarded
from ours_neuro.outputs import names
from ours_neuro.report.people import (
    AnalysisVerdicts,
    PersonScan,
    may_replace_people_files,
    write_people,
)

# What follows the analysis's prefix in the name of a table of verdicts.
_TABLE_SUFFIX = names.OUTLIERS.pattern.partition("{prefix}")[2]
# A few labels from each side are enough to show how two analyses name people differently.
_N_EXAMPLE_LABELS = 3

# The scans by person, and then by the position of their analysis.
_ScansByPerson = dict[str, dict[int, list[PersonScan]]]


@dataclass(frozen=True)
class PeopleFiles:
    """The files that ``people`` wrote. There is no page if no report was asked for."""

    table: Path
    page: Path | None


def plan_people(folders: Sequence[Path], report: bool) -> Job[PeopleFiles]:
    """Read the analyses in these output folders, and return the job that writes them by person."""
    folders = list(dict.fromkeys(absolute_path(folder) for folder in folders))
    labels = differing_folders(folders) if len(folders) > 1 else [""]
    analyses = []
    for folder, label in zip(folders, labels, strict=True):
        analyses += _read_analyses(folder, label)
    people, warnings = _group_by_person(analyses)

    def run(out_dir: Path) -> PeopleFiles:
        table, page = write_people(analyses, people, out_dir, report)
        return PeopleFiles(table, page)

    summary = f"{len(analyses)} analyses of {len(people):,} people"
    inputs = [Input(str(analysis.table), analysis.name, ANALYSED) for analysis in analyses]
    return Job(reading=Reading(summary, inputs), warnings=warnings, notes=[], run=run)


def update_index(out_dir: Path, report: bool) -> Path | None:
    """Join the analyses within one output folder, and return the page if one was written.

    An earlier index that is not made again is removed. A user's own files of those names stay.
    """
    if not may_replace_people_files(out_dir):
        return None
    if len(_tables_in(out_dir)) < 2:
        for output in (names.INDEX, names.PEOPLE_ACROSS_ANALYSES):
            output.at(out_dir).unlink(missing_ok=True)
        return None

    # The .bidsignore of an earlier release does not list the index.
    names.write_bidsignore(out_dir)
    return plan_people([out_dir], report).run(out_dir).page


def _tables_in(folder: Path) -> list[Path]:
    return sorted(folder.glob(names.OUTLIERS.pattern.format(prefix="*")))


def _read_analyses(folder: Path, label: str) -> list[AnalysisVerdicts]:
    """Return each analysis in an output folder. ``label`` tells that folder from the others."""
    tables = _tables_in(folder)
    if not tables:
        raise MissingInputError(
            f"{folder}: no group/outliers.tsv here. Give an earlier run's output."
        )

    analyses = []
    for table in tables:
        prefix = table.name.removesuffix(_TABLE_SUFFIX)
        name = f"{label} {prefix.replace('_', ' ')}".strip()
        page = names.REPORT.at(folder, prefix)
        analyses.append(
            AnalysisVerdicts(
                name=name or folder.name,
                table=table,
                page=page if page.is_file() else None,
                scans=_read_scans(table),
            )
        )
    return analyses


def _read_scans(table: Path) -> list[PersonScan]:
    """Return the verdict on each scan in an outliers.tsv."""
    with reading(table, "a table of verdicts"), table.open(encoding="utf-8", newline="") as file:
        records = [_decode_cells(record) for record in csv.DictReader(file, delimiter="\t")]
        if "dvars" in records[0] and "leverage" in records[0]:
            raise DataError(f"{table}: these are one run's frames, not people. Leave it out.")
        return [_scan_of(row, cells) for row, cells in enumerate(records)]


def _decode_cells(record: dict[str, str]) -> dict[str, str]:
    """Return a row's cells as they were before they were written, with "" for n/a."""
    return {column: "" if cell == "n/a" else unguarded(cell) for column, cell in record.items()}


def _scan_of(row: int, cells: dict[str, str]) -> PersonScan:
    """Return the scan that a row of outliers.tsv describes.

    Our columns have the prefix ``ours_`` where one of the user's has taken their name.
    """
    return PersonScan(
        row=row,
        id=cells["id"],
        person=cells.get("ours_person") or cells.get("person") or person_in(cells["id"]),
        category=cells["category"],
        diagnosis=cells.get("ours_diagnosis", cells.get("diagnosis", "")),
        reasons=cells["reasons"],
    )


def _group_by_person(analyses: Sequence[AnalysisVerdicts]) -> tuple[_ScansByPerson, list[str]]:
    """Return each person's scans, and a warning for each analysis that shares nobody.

    A person keeps the label of the first analysis that has them.
    """
    people: _ScansByPerson = {}
    warnings = []
    for position, analysis in enumerate(analyses):
        labels = list(dict.fromkeys(scan.person for scan in analysis.scans))
        known_people = list(people)
        person_of_label = _match_people(labels, known_people)
        if known_people and not person_of_label:
            warnings.append(
                f"Nobody in {analysis.name} ({listed(labels, _N_EXAMPLE_LABELS)}) is in the "
                f"analyses before it ({listed(known_people, _N_EXAMPLE_LABELS)}). Run them with "
                "--person, to give people one label."
            )

        for scan in analysis.scans:
            person = person_of_label.get(scan.person, scan.person)
            scans_by_analysis = people.setdefault(person, defaultdict(list))
            scans_by_analysis[position].append(scan)
    return people, warnings


def _match_people(labels: list[str], known_people: list[str]) -> dict[str, str]:
    """Return the known person whom each label names, for the labels that name one.

    A label need not be spelt the same, as 07 fits sub-07. Such a match counts only if the label
    fits no other person, and the person no other label.
    """
    exact = set(labels) & set(known_people)
    labels = [label for label in labels if label not in exact]
    known_people = [person for person in known_people if person not in exact]

    # Either side may have the shorter spelling, so the search goes both ways.
    label_names = Names(labels)
    known_names = Names(known_people)
    pairs: set[tuple[str, str]] = set()
    for label in labels:
        pairs.update((label, known_people[row]) for row in known_names.find(label))
    for person in known_people:
        pairs.update((labels[row], person) for row in label_names.find(person))

    pairs_per_label = Counter(label for label, _ in pairs)
    pairs_per_person = Counter(person for _, person in pairs)
    matches = {label: label for label in exact}
    for label, person in pairs:
        if pairs_per_label[label] == 1 and pairs_per_person[person] == 1:
            matches[label] = person
    return matches
