"""Join separate analyses by person: the ``people`` command, and the BIDS App's index.

The verdicts are read from each analysis's outliers.tsv, so they are those of its latest review. Its
inputs.tsv adds the scans that were left out.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from ours_neuro.analysis.steps import Job
from ours_neuro.errors import DataError, MissingInputError, listed
from ours_neuro.files import reading
from ours_neuro.inputs.bids.acquisitions import is_anatomy
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.ledger import ANALYSED, SKIPPED, Input, Reading
from ours_neuro.inputs.paths import absolute_path, differing_folders
from ours_neuro.inputs.people.labels import (
    WORD,
    people_of,
    plain_label,
    spelt_in_two_ways,
    without_subject_prefix,
)
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import read_tsv
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.report.people import (
    AnalysisVerdicts,
    PersonScan,
    may_replace_people_files,
    rows_of_people,
    write_people,
)

# What follows the analysis's prefix in the name of a table of verdicts.
_TABLE_SUFFIX = names.OUTLIERS.pattern.partition("{prefix}")[2]
# The entities that say in which form a quantity was saved, and not which it is.
_ENTITIES_OF_FORM = ("space", "res", "den", "desc")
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
    people, warnings, notes = group_by_person(analyses)

    def run(out_dir: Path) -> PeopleFiles:
        """Write the table and the page, and make a new folder a BIDS derivative."""
        table, page = write_people(analyses, rows_of_people(people), out_dir, report)
        if not names.DATASET_DESCRIPTION.at(out_dir).exists():
            names.describe_dataset(out_dir, dataset=None)
        return PeopleFiles(table, page)

    summary = f"{len(analyses)} analyses of {len(people):,} people"
    inputs = [Input(str(analysis.table), analysis.name, ANALYSED) for analysis in analyses]
    return Job(reading=Reading(summary, inputs), warnings=warnings, notes=notes, run=run)


def update_index(out_dir: Path, report: bool) -> Path | None:
    """Join the analyses within one output folder, and return the page if one was written.

    An earlier index that is not made again is removed. A user's own files of those names stay.
    """
    if not may_replace_people_files(out_dir):
        return None
    if len(_tables_in(out_dir)) < 2:
        remove_index(out_dir)
        return None

    # The .bidsignore of an earlier release does not list the index.
    names.write_bidsignore(out_dir)
    return plan_people([out_dir], report).run(out_dir).page


def remove_index(out_dir: Path) -> None:
    for output in (names.INDEX, names.PEOPLE_ACROSS_ANALYSES):
        output.at(out_dir).unlink(missing_ok=True)


def analyses_in(out_dir: Path) -> list[AnalysisVerdicts]:
    """Return the analyses of a study under short headings, with those of the anatomy first."""
    analyses = _read_analyses(out_dir, label="") if _tables_in(out_dir) else []
    headings = [_short_heading(analysis) for analysis in analyses]
    analyses = [
        replace(analysis, heading=heading) if heading and headings.count(heading) == 1 else analysis
        for analysis, heading in zip(analyses, headings, strict=True)
    ]
    return sorted(
        analyses, key=lambda analysis: (not is_anatomy(analysis.scans[0].id), analysis.name)
    )


def _short_heading(analysis: AnalysisVerdicts) -> str:
    """Return a heading such as "rest tsnr" or "GM probseg", which leaves out the space."""
    entities, _ = parse_name(analysis.table.name)
    _, suffix = parse_name(analysis.scans[0].id)
    words = [value for key, value in entities.items() if key not in _ENTITIES_OF_FORM]
    return " ".join(words if "stat" in entities else [*words, suffix]).strip()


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
        scans = _with_people(_read_scans(table), _read_left_out(names.INPUTS.at(folder, prefix)))
        analyses.append(
            AnalysisVerdicts(
                name=name or folder.name,
                heading=name or folder.name,
                table=table,
                page=page if page.is_file() else None,
                scans=scans,
                is_numbered=_is_numbered(scans, names.MODEL.at(folder, prefix)),
            )
        )
    return analyses


def _read_scans(table: Path) -> list[PersonScan]:
    """Return the verdict on each scan in an outliers.tsv."""
    with reading(table, "a table of verdicts"):
        records = read_tsv(table)
        if "dvars" in records[0] and "leverage" in records[0]:
            raise DataError(f"{table}: these are one run's frames, not people. Leave it out.")
        return [_scan_of(row, cells) for row, cells in enumerate(records)]


def _read_left_out(ledger: Path) -> list[PersonScan]:
    """Return the scans that an inputs.tsv has as excluded or skipped. Early releases wrote none."""
    if not ledger.is_file():
        return []
    with reading(ledger, "a table of inputs"):
        scans = {
            cells["id"]: PersonScan(
                row=None,
                id=cells["id"],
                person=cells["id"],
                category=cells["status"],
                diagnosis="",
                reasons=cells["reason"],
            )
            for cells in read_tsv(ledger)
            if cells["id"] and cells["status"] != ANALYSED
        }
    return list(scans.values())


def _with_people(analysed: list[PersonScan], left_out: list[PersonScan]) -> list[PersonScan]:
    """Return all the scans, with the person that the ids show wherever the table names none."""
    analysed_ids = {scan.id for scan in analysed}
    scans = analysed + [scan for scan in left_out if scan.id not in analysed_ids]
    labels = people_of([scan.id for scan in scans])
    if all(scan.person == scan.id for scan in analysed):
        return [replace(scan, person=label) for scan, label in zip(scans, labels, strict=True)]

    # A scan that was left out has no person in the table, but its id may be like one that has.
    person_of_label = {label: scan.person for scan, label in zip(analysed, labels, strict=False)}
    return [
        scan if scan.is_analysed else replace(scan, person=person_of_label.get(label, label))
        for scan, label in zip(scans, labels, strict=True)
    ]


def _is_numbered(scans: list[PersonScan], model: Path) -> bool:
    """Return whether the people are known only by their positions in a stack or a table."""
    if not all(scan.person == scan.id and scan.id.isdecimal() for scan in scans):
        return False
    return model.is_file() and load_model_file(model).observations.numbered


def _scan_of(row: int, cells: dict[str, str]) -> PersonScan:
    """Return the scan that a row of outliers.tsv describes.

    Our columns have the prefix ``ours_`` where one of the user's has taken their name.
    """
    return PersonScan(
        row=row,
        id=cells["id"],
        person=cells.get("ours_person") or cells.get("person") or cells["id"],
        category=cells["category"],
        diagnosis=cells.get("ours_diagnosis", cells.get("diagnosis", "")),
        reasons=cells["reasons"],
    )


def group_by_person(
    analyses: Sequence[AnalysisVerdicts],
) -> tuple[_ScansByPerson, list[str], list[str]]:
    """Return each person's scans, and the warnings and the notes on how they were matched.

    A person keeps the label of the first analysis that has them. Someone whose scans were all
    skipped, as the empty rows of a table are, is left out.
    """
    people: _ScansByPerson = {}
    warnings = []
    notes = []
    are_all_numbered = all(analysis.is_numbered for analysis in analyses)
    if are_all_numbered and len(analyses) > 1:
        warnings.append("No analysis has ids, so they were joined by the position of their rows.")

    # The label in each analysis so far, with the person whom it names.
    earlier: list[dict[str, str]] = []
    for position, analysis in enumerate(analyses):
        labels = list(dict.fromkeys(scan.person for scan in analysis.scans))
        if analysis.is_numbered and not are_all_numbered:
            person_of_label = {label: f"{analysis.name} row {label}" for label in labels}
            warnings.append(
                f"{analysis.name} has only the numbers of its rows, which name nobody. Run it with "
                "--person, to give people one label."
            )
        else:
            matches = _match_people(labels, earlier)
            person_of_label = {label: matches.get(label, label) for label in labels}
            respelt = [f"{label} is {match}" for label, match in matches.items() if label != match]
            if respelt:
                notes.append(f"In {analysis.name}, {listed(respelt, _N_EXAMPLE_LABELS)}.")
            if earlier and not matches:
                warnings.append(
                    f"Nobody in {analysis.name} ({listed(labels, _N_EXAMPLE_LABELS)}) is in the "
                    f"analyses before it ({listed(list(earlier[0]), _N_EXAMPLE_LABELS)}). Run them "
                    "with --person, to give people one label."
                )
            earlier.append(person_of_label)

        for scan in analysis.scans:
            scans_by_analysis = people.setdefault(person_of_label[scan.person], defaultdict(list))
            scans_by_analysis[position].append(scan)

    scanned = {
        person: scans
        for person, scans in people.items()
        if any(scan.category != SKIPPED for scan in chain.from_iterable(scans.values()))
    }
    return scanned, warnings, notes


def _match_people(labels: list[str], earlier: Sequence[dict[str, str]]) -> dict[str, str]:
    """Return the known person whom each label names, for the labels that name one.

    ``earlier`` gives the person of each label, for each earlier analysis. A label need not be spelt
    the same, as 7 fits sub-07. Such a match counts only if the label fits no other person, and the
    person no other label.
    """
    matches: dict[str, str] = {}
    for person_of_label in earlier:
        matches |= {label: person_of_label[label] for label in labels if label in person_of_label}

    pairs: set[tuple[str, str]] = set()
    if len(matches) < len(labels):
        for person_of_label in earlier:
            for label, known_label in _pairs_of_labels(labels, list(person_of_label)):
                pairs.add((label, person_of_label[known_label]))
    taken = set(matches.values())
    pairs = {pair for pair in pairs if pair[0] not in matches and pair[1] not in taken}

    pairs_per_label = Counter(label for label, _ in pairs)
    pairs_per_person = Counter(person for _, person in pairs)
    for label, person in sorted(pairs):
        if pairs_per_label[label] == 1 and pairs_per_person[person] == 1:
            matches[label] = person
    return matches


def _pairs_of_labels(first: list[str], second: list[str]) -> set[tuple[str, str]]:
    """Return the pairs of a label from each analysis that may name one person."""
    # Either side may have the shorter spelling, so the search goes both ways.
    pairs = set(_find_each(first, second))
    pairs.update((label, other) for other, label in _find_each(second, first))
    if pairs:
        return pairs

    by_core = {core: label for label, core in _cores_of(second).items()}
    return {(label, by_core[core]) for label, core in _cores_of(first).items() if core in by_core}


def _find_each(labels: list[str], other_labels: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each label with each of the other labels that it fits."""
    twins = spelt_in_two_ways(labels)
    other_names = Names(other_labels)
    for label in labels:
        for row in other_names.find(label, as_spelt=label in twins):
            yield label, other_labels[row]


def _cores_of(labels: list[str]) -> dict[str, str]:
    """Return each label without the words that all of them have, so that s01_faces is s01_houses.

    The words before a bare number stay, since patient_01 is not control_01.
    """
    words_by_label = {label: WORD.findall(label) for label in labels}
    shared = set.intersection(*map(set, words_by_label.values()))

    cores = {}
    for label, words in words_by_label.items():
        positions = [position for position, word in enumerate(words) if word not in shared]
        if positions:
            start = 0 if without_subject_prefix(words[positions[0]]).isdecimal() else positions[0]
            cores[label] = plain_label("_".join(words[start : positions[-1] + 1]))
    return cores if len(set(cores.values())) == len(labels) else {}
