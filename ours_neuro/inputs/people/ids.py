"""Tell from a table's headings and cells which of its columns name its rows.

The patterns here collect the conventions of BIDS, FreeSurfer, REDCap, R, pandas and some large
studies.
"""

import re
from collections.abc import Sequence

from ours_neuro.inputs.bids.names import subject_of

# The usual headings of a column of ids, in lower case. If a table has several, the earliest wins.
_ID_HEADINGS = (
    *("participant_id", "id", "bids_name", "subject_id", "subject", "subj", "subjid", "sub"),
    *("participant", "eid", "scan_id", "filename"),
)

# Other headings that suggest ids, such as src_subject_id, PTID, path or tractID.
_ID_LIKE_HEADING = re.compile(
    r"(?i:(^|[_ .-])(r|pt|fs|sub|subj|subject|scan|image|patient)?id$|^(subjectkey|path|file)$)"
    r"|[a-z]I[dD]$"
)

# The headings of other numbers that label people or families, such as person or subject_nr.
_LABEL_HEADING = re.compile(
    r"(sub|subj|subject|participant|patient|person|family|fam|pair|animal)"
    r"[-_. ]?(id|no|nr|num|number|code|label)?",
    re.I,
)

# What shows that a heading of ids is about people.
_PERSON_HEADING = re.compile(r"sub|participant|patient|person|record|^(pt|r|e)?id$", re.I)

# The headings that R and pandas give their row numbers. The first alternative is no heading.
_ROW_NUMBER_HEADING = re.compile(r"|X|\.\.\.1|index|Unnamed: \d+(\.\d+)?")

_ENTITIES_BY_HEADING = {
    "session_id": "ses",
    "session": "ses",
    "ses": "ses",
    "task_id": "task",
    "task": "task",
    "acq_id": "acq",
    "acquisition": "acq",
    "acq": "acq",
    "run_id": "run",
    "run": "run",
    "dir": "dir",
    "echo": "echo",
}

# What studies call their column of visits, such as eventname, VISCODE, wave or exam_date.
_VISIT_HEADING = re.compile(
    r"(redcap_)?event(_?name)?|(ses|session|visit)([_ .]?(id|name|label|no|num|number))?|viscode2?"
    r"|time[_ .]?(point)?|tp|wave|instance|(exam|scan|visit|interview)?[_ .]?date",
    re.I,
)

# How a person's label may start, such as subj01 or Patient_A12.
_PERSON_LABEL = re.compile(r"(sub|subj|subject|participant|patient)[-_ ]?[a-z]*\d+", re.I)


def id_position(header: Sequence[str]) -> int | None:
    """Return the index of the column that has one of the usual headings for ids, or None."""
    headings = [heading.lower() for heading in header]
    for heading in _ID_HEADINGS:
        if heading in headings:
            return headings.index(heading)
    return None


def named_like_ids(name: str) -> bool:
    """Return whether a heading suggests ids, be they of people, scans or anything else."""
    return name.lower() in _ID_HEADINGS or _ID_LIKE_HEADING.search(name) is not None


def may_hold_labels(heading: str) -> bool:
    """Return whether the numbers under a heading are likely to be labels, and no quantity."""
    return named_like_ids(heading) or _LABEL_HEADING.fullmatch(heading) is not None


def names_people(heading: str) -> bool:
    """Return whether a heading suggests the ids of people, as tractID and nodeID do not."""
    return named_like_ids(heading) and _PERSON_HEADING.search(heading) is not None


def may_count_rows(heading: str) -> bool:
    """Return whether R or pandas would write their row numbers under this heading."""
    return _ROW_NUMBER_HEADING.fullmatch(heading) is not None


def counts_rows(heading: str, cells: Sequence[str]) -> bool:
    """Return whether a column holds the row numbers that R or pandas wrote.

    Rows may have been dropped since they were numbered, so the numbers may have gaps, and may reach
    twice the number of rows. A number with leading zeros is a label, not a row number.
    """
    if not may_count_rows(heading):
        return False
    if not all(cell.isdecimal() and cell == str(int(cell)) for cell in cells):
        return False
    return len(set(cells)) == len(cells) and max(map(int, cells)) <= 2 * len(cells)


def looks_like_a_person(label: str) -> bool:
    """Return whether a label starts as subj01 does, or holds a BIDS label such as sub-01."""
    return bool(_PERSON_LABEL.match(label) or subject_of(label))


def entity_columns(header: Sequence[str], visits: bool = False) -> dict[str, int]:
    """Return the indices of the columns that tell one person's scans apart, by their BIDS entity.

    With ``visits``, a study's own heading for its sessions counts too, such as eventname. If
    several columns give one entity, a BIDS heading wins, and then the leftmost column.
    """
    candidates = []
    for column, heading in enumerate(header):
        entity = _ENTITIES_BY_HEADING.get(heading.lower())
        if entity:
            candidates.append((entity, column))
    if visits:
        for column, heading in enumerate(header):
            if _VISIT_HEADING.fullmatch(heading):
                candidates.append(("ses", column))
        for column, heading in enumerate(header):
            if heading == "redcap_repeat_instance":
                candidates.append(("run", column))
    return dict(reversed(candidates))


def entities_of(columns: dict[str, int], cells: Sequence[str]) -> dict[str, str]:
    """Return the entities that a row's cells give, without any prefix such as "ses-".

    ``columns`` are as `entity_columns` returns them. A cell that is empty or n/a gives no entity.
    """
    values = {key: cells[column].removeprefix(f"{key}-") for key, column in columns.items()}
    return {key: value for key, value in values.items() if value.lower() not in ("", "n/a")}
