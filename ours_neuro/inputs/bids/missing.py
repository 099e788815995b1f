"""Find what a study lacks: people without output, runs that most others have, and crashes.

Nothing says which runs were planned, so the majority of the study stands in for its protocol.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ours_neuro.inputs.bids.acquisitions import ANATOMY, acquisition_of, person_of
from ours_neuro.inputs.bids.names import build_name, parse_name
from ours_neuro.inputs.bids.tree import BidsFile
from ours_neuro.inputs.people.ids import id_position
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.sheets import open_sheet

# The values of `Shortfall.problem`, which are written to missing.tsv.
NO_OUTPUT = "no_output"
NO_SCAN = "no_scan"
NO_FILE = "no_file"
LENGTH = "length"
TR = "tr"
CRASH = "crash"

# Headers and sidecars round a repetition time differently, so it is compared to the millisecond.
_TR_DECIMALS = 3


class Shortfall(NamedTuple):
    """One thing that a person lacks, or has unlike the others.

    Attributes
    ----------
    person
        The person's label, with "sub-".
    problem
        One of the constants above.
    details
        A clause for the reader, which follows the person's label.
    file
        The path of a crash log, or "".
    """

    person: str
    problem: str
    details: str
    file: str = ""


def people_without_output(
    dataset: Path, table: Path | None, present: Collection[str], wanted: Collection[str]
) -> list[Shortfall]:
    """Return a shortfall for each person who has a row in ``table`` or a folder, but no output.

    ``present`` are the people who have some. If any people are ``wanted``, only those count.
    """
    folders = {path.name for path in dataset.glob("sub-*") if path.is_dir()}
    known = sorted({*present, *folders})
    expected = dict.fromkeys(folders, "has a folder, but no output in it")
    if table:
        names = Names(known)
        for label in _labels_in(table):
            matches = [known[row] for row in names.closest(label)]
            for person in matches or [f"sub-{label.removeprefix('sub-')}"]:
                expected[person] = f"is in {table.name}, but has no output"
    return [
        Shortfall(person, NO_OUTPUT, details)
        for person, details in sorted(expected.items())
        if person not in present and (not wanted or person in wanted)
    ]


def _labels_in(table: Path) -> list[str]:
    sheet = open_sheet(table)
    column = id_position(sheet.header) or 0
    return [cells[column] for _, cells in sheet.rows if cells[column]]


def missing_scans(files: Iterable[BidsFile], people: Collection[str]) -> Iterator[Shortfall]:
    """Yield the acquisitions, and the files of them, that one of ``people`` lacks and most have."""
    # The suffixes of the files, by person and then by the acquisition's place in the protocol.
    held: dict[str, dict[str, set[str]]] = {person: defaultdict(set) for person in people}
    spelling: dict[str, str] = {}
    for file in files:
        acquisition = acquisition_of(file.path.name, file.path.parent.name)
        place = _place_in_protocol(acquisition)
        held[person_of(acquisition)][place].add(_product_of(file))
        spelling.setdefault(place, ANATOMY if place == ANATOMY else acquisition.partition("_")[2])

    n_having = Counter(place for places in held.values() for place in places)
    usual = sorted(place for place, count in n_having.items() if place and 2 * count > len(people))
    usual_products = {place: _most_held(held.values(), place) for place in usual}
    n_usual_by_series = Counter(map(_series_of, usual))

    for person, places in sorted(held.items()):
        n_by_series = Counter(map(_series_of, places))
        for place in usual:
            if place in places:
                lacking = ", ".join(sorted(usual_products[place] - places[place]))
                if lacking:
                    yield Shortfall(person, NO_FILE, f"has no {lacking} file for {spelling[place]}")
            # A run under another label, such as another site's acq or a repeat, takes its place.
            elif n_by_series[_series_of(place)] < n_usual_by_series[_series_of(place)]:
                others = f"{n_having[place]} of the {len(people)} people"
                yield Shortfall(person, NO_SCAN, f"lacks {spelling[place]}, which {others} have")


def _product_of(file: BidsFile) -> str:
    return "confounds" if "confounds" in file.path.name else file.entities["suffix"]


def _most_held(held: Iterable[Mapping[str, set[str]]], place: str) -> set[str]:
    """Return the suffixes that most of those have who have this acquisition."""
    of_place = [places[place] for places in held if place in places]
    counts = Counter(suffix for suffixes in of_place for suffix in suffixes)
    return {suffix for suffix, count in counts.items() if 2 * count > len(of_place)}


def _place_in_protocol(acquisition: str) -> str:
    """Return an acquisition's id without its person, spelt so that different people's agree.

    A lone run often has no number, and the anatomy may come from any session.
    """
    entities, sort = parse_name(acquisition.partition("_")[2])
    if sort == ANATOMY:
        return sort
    run = entities.pop("run", "1").lstrip("0")
    return build_name(entities if run == "1" else entities | {"run": run}, sort).removesuffix("_")


def _series_of(place: str) -> tuple[str | None, ...]:
    """Return what the runs of one task in one session have in common."""
    entities, sort = parse_name(place)
    return entities.get("ses"), entities.get("task"), sort


def odd_runs(lengths: Mapping[str, float], trs: Mapping[str, float]) -> Iterator[Shortfall]:
    """Yield the runs whose length or TR, which are given by their ids, is not their task's."""
    for run, value, usual in _unlike_the_majority(lengths):
        which = run.partition("_")[2]
        yield Shortfall(
            person_of(run), LENGTH, f"has {value:g} frames in {which}, and most have {usual:g}"
        )
    rounded = {run: round(tr, _TR_DECIMALS) for run, tr in trs.items()}
    for run, value, usual in _unlike_the_majority(rounded):
        which = run.partition("_")[2]
        yield Shortfall(
            person_of(run), TR, f"has a TR of {value:g} s in {which}, and most have {usual:g}"
        )


def _unlike_the_majority(values: Mapping[str, float]) -> Iterator[tuple[str, float, float]]:
    """Yield each run whose value is not that of most of its kind, with its value and theirs.

    Its kind is the runs of its task and acq. It is not odd if most of the runs at its own place in
    the protocol agree with it, as when everybody's second run is shorter.
    """
    known = {run: value for run, value in values.items() if not math.isnan(value)}
    by_kind = defaultdict(list)
    by_place = defaultdict(list)
    for run, value in known.items():
        by_kind[_kind_of(run)].append(value)
        by_place[_place_in_protocol(run)].append(value)

    of_kind = {kind: _majority(shared) for kind, shared in by_kind.items()}
    of_place = {place: _majority(shared) for place, shared in by_place.items()}
    for run, value in known.items():
        usual = of_place[_place_in_protocol(run)] or of_kind[_kind_of(run)]
        if usual and value != usual:
            yield run, value, usual


def _kind_of(run: str) -> tuple[str | None, ...]:
    entities, sort = parse_name(run)
    return entities.get("task"), entities.get("acq"), sort


def _majority(values: Sequence[float]) -> float | None:
    """Return the value that several have, and more than half, or None if there is none."""
    value, count = Counter(values).most_common(1)[0]
    return value if count > 1 and 2 * count > len(values) else None


def crash_logs(dataset: Path, wanted: Collection[str]) -> Iterator[Shortfall]:
    """Yield the crash logs in the people's folders. If any are ``wanted``, only those count.

    The NiPreps pipelines give each attempt a folder whose name starts with its time.
    """
    for folder in sorted(dataset.glob("sub-*/log")):
        person = folder.parent.name
        attempts = sorted(path for path in folder.iterdir() if path.is_dir())
        for log in sorted(folder.glob("*/crash-*")) if not wanted or person in wanted else ():
            attempt = "its last" if log.parent == attempts[-1] else "an earlier"
            yield Shortfall(person, CRASH, f"crashed in {attempt} attempt", str(log))
