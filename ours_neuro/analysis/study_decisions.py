"""Read a study's decisions, from its one list and from the exports of its analyses' reports.

Decisions are made on acquisitions, so that one list serves all the analyses. A decision on any map
of a run is one on that run. The exclusion of an anatomical scan takes its runs along, since they
were brought into the standard space through it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ours_neuro.errors import OursNeuroError, listed
from ours_neuro.inputs.people.decisions import EXCLUDE, KEEP, UNSURE, Decision, read_decisions
from ours_neuro.inputs.people.matching import Names
from ours_neuro.outputs.names import DECISIONS, decision_files

# Of several decisions on one acquisition, the one that comes last here holds.
_CHOICES_BY_WEIGHT = (KEEP, UNSURE, EXCLUDE)


class StudyDecisions(NamedTuple):
    """The decision on each acquisition that has one, the entries that fit none, and warnings."""

    by_id: dict[str, Decision]
    unknown: list[Decision]
    warnings: list[str]


def read_study_decisions(
    out_dir: Path, exclusion_lists: Sequence[str], anatomy_of: Mapping[str, str]
) -> StudyDecisions:
    """Return the decisions on the acquisitions, which are the keys of ``anatomy_of``.

    The exports of single reports count where the study's own list says nothing. What `--exclude`
    has left out is excluded whatever they say.
    """
    names = Names(list(anatomy_of))
    exports = decision_files(out_dir)
    lists = [path for path in exports if path.name == DECISIONS.at(Path()).name]

    of_reports = _read_files([path for path in exports if path not in lists], names)
    of_study = _read_files(lists, names)
    given = _read_files(list(map(Path, exclusion_lists)), names, default_choice=EXCLUDE)
    left_out = {id_: entry for id_, entry in given.by_id.items() if entry.choice == EXCLUDE}

    by_id = given.by_id | of_reports.by_id | of_study.by_id | left_out
    for id_, anatomy in anatomy_of.items():
        if anatomy in by_id and by_id[anatomy].choice == EXCLUDE:
            by_id[id_] = by_id[anatomy]

    warnings = [*of_reports.warnings, *of_study.warnings, *given.warnings]
    disputed = [
        id_
        for id_, entry in of_reports.by_id.items()
        if of_study.by_id.get(id_, entry).choice != entry.choice
    ]
    if disputed:
        warnings.append(f"{lists[0].name} overrules a report's export on {listed(disputed)}.")
    unknown = {entry.name: entry for entry in given.unknown + of_study.unknown}
    return StudyDecisions(by_id, list(unknown.values()), list(dict.fromkeys(warnings)))


def _read_files(paths: Sequence[Path], names: Names, default_choice: str = "") -> StudyDecisions:
    """Return what these files decide. A file that cannot be read only gets a warning.

    The entry that names the fewest acquisitions holds, and among those the weightiest. Several maps
    of one run may each have an entry, so it is no error if they disagree.
    """
    entries: list[Decision] = []
    warnings = []
    for path in paths if names.ids else ():
        try:
            entries += read_decisions(path, names, default_choice).entries
        except OursNeuroError as problem:
            warnings.append(f"The decisions were not loaded: {problem}")

    entries = [entry for entry in entries if entry.choice]
    entries.sort(key=lambda entry: (-len(entry.rows), _CHOICES_BY_WEIGHT.index(entry.choice)))
    by_id = {names.ids[row]: entry for entry in entries for row in entry.rows}
    return StudyDecisions(by_id, [entry for entry in entries if not entry.rows], warnings)
