"""What the BIDS App knows of a study beyond its analyses, and the files that keep it.

The index is made from these files and from the analyses' own, so `review` needs no dataset.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import NamedTuple

from ours_neuro.files import reading, write_json
from ours_neuro.inputs.bids.missing import Shortfall
from ours_neuro.inputs.bids.tree import read_json
from ours_neuro.inputs.people.decisions import Decision
from ours_neuro.inputs.text import read_tsv, write_tsv
from ours_neuro.options import MotionOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.motion import RunMotion

_SHORTFALL_COLUMNS = {
    "person": "The person's label.",
    "problem": (
        "no_output, no_scan (a run or the anatomy that most have), no_file (one file of those), "
        "length, tr or crash."
    ),
    "details": "The same in words.",
    "file": "The crash log.",
}


@dataclass(frozen=True)
class StudyRecord:
    """What the last group-level command was given, and what it had to say of the whole study.

    The fields' names are the keys of `group/study.json`.

    Attributes
    ----------
    dataset
        The path of the input dataset.
    is_whole
        Whether the study is reported as a whole, as with `--suffix all`, and not by analysis.
    fd_threshold
        The displacement in mm above which a frame counts as moved.
    limits
        The limits of `--flag-if`, as they were typed.
    participants
        The table that lists who took part, or "".
    covariates, covariates_id
        The table in which groups are looked for, or "", and its column of ids if one was named.
    exclude
        The files of `--exclude`.
    notes, warnings
        What was chosen, and what was left out.
    failures
        The error of each analysis that failed, by its name.
    """

    dataset: str
    is_whole: bool = False
    fd_threshold: float = MotionOptions.fd_threshold
    limits: Sequence[str] = ()
    participants: str = ""
    covariates: str = ""
    covariates_id: str | None = None
    exclude: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    failures: Mapping[str, str] = field(default_factory=dict)


class RunVerdict(NamedTuple):
    """A run's motion, with the category and the reasons that it earns."""

    motion: RunMotion
    category: str
    reasons: str


@dataclass(frozen=True)
class Overview:
    """All that the index shows beside the analyses' verdicts.

    Attributes
    ----------
    record
        The saved record.
    runs
        The verdict on each run's motion. It is empty if there is no `motion.tsv`.
    shortfalls
        What the study lacks.
    groups
        Each run's level, in the order of `runs`, by the name of a categorical covariate.
    acquisitions
        Each run and anatomical scan by its id, with the id of the anatomy whose exclusion takes
        it along, or "".
    decisions
        The raters' decision on each acquisition that has one.
    other_decisions
        The entries of the study's list that fit no acquisition, and which an export must keep.
    warnings
        Those of the record, and those that arose from the limits and the decisions.
    """

    record: StudyRecord
    runs: list[RunVerdict]
    shortfalls: list[Shortfall]
    groups: dict[str, list[str]]
    acquisitions: dict[str, str]
    decisions: dict[str, Decision]
    other_decisions: list[Decision]
    warnings: list[str]


def write_record(record: StudyRecord, folder: Path) -> Path:
    return write_json(names.STUDY.at(folder), asdict(record))


def read_record(folder: Path) -> StudyRecord | None:
    """Return the record in an output folder, or None if the BIDS App has left none there."""
    path = names.STUDY.at(folder)
    if not path.is_file():
        return None
    content = read_json(path)
    with reading(path, "the record of a study"):
        known = [declared.name for declared in fields(StudyRecord) if declared.name in content]
        return StudyRecord(**{name: content[name] for name in known})


def write_shortfalls(shortfalls: Sequence[Shortfall], folder: Path) -> Path:
    """Write `missing.tsv` and its sidecar, and return the table's path."""
    columns = {
        name: [getattr(shortfall, name) for shortfall in shortfalls] for name in _SHORTFALL_COLUMNS
    }
    table = write_tsv(names.MISSING.at(folder), columns)
    column_fields = {name: {"Description": text} for name, text in _SHORTFALL_COLUMNS.items()}
    write_json(
        names.sidecar_path(table), {"Description": names.MISSING.description} | column_fields
    )
    return table


def read_shortfalls(folder: Path) -> list[Shortfall]:
    """Return the rows of an output folder's `missing.tsv`, or none if it has no such file."""
    table = names.MISSING.at(folder)
    with reading(table, "a table of what is missing"):
        return [Shortfall(**cells) for cells in read_tsv(table)] if table.is_file() else []
