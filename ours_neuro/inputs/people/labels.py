"""Read from an id whose scan it is, and of which visit.

BIDS says both in entities, as in ``sub-03_ses-2``. Other studies write ``P03_tp2`` or
``heat_sub_22``. Such words can seldom be judged alone, so a cohort's ids are read together.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from ours_neuro.inputs.bids.names import subject_of

# A run of letters and digits.
WORD = re.compile(r"[^\W_]+")

# What studies call one visit, such as ses-1, tp2, m06, baseline or retest.
_VISIT_LABEL = re.compile(
    r"ses-[a-z\d]+|(ses|session|visit|tp|timepoint|time|wave|year|month|week|run|scan|[tvwym])[-_]?"
    r"\d{1,2}|baseline|bl|follow-?_?up\d*|fu\d*|pre|post|(re)?test",
    re.I,
)
_VISIT_IN_ID = re.compile(rf"(?<![^\W_])(?:{_VISIT_LABEL.pattern})(?![^\W_])", re.I)

# A label that may name a person as well as a visit, such as M01 or scan12.
_VISIT_OR_PERSON = re.compile(r"([a-z]|scan)[-_]?\d+", re.I)

# A study has fewer visits than people, or no more than this. It is a judgement.
_FEW_VISITS = 4

# A word that only says that a person's label follows.
_SUBJECT_PREFIX = r"(?:subject|subj|sub|participant)[-_ ]?"

# A person's label within an id, such as sub_22. Groups often number their people apart, so the name
# of a group before it belongs to it.
_SUBJECT_IN_ID = re.compile(
    rf"(?<![a-z])(?:(?:patient|control|ctrl|case|hc)s?[-_ ])?{_SUBJECT_PREFIX}\d[^\W_]*", re.I
)

# A whole number as a column of floats gives it, such as 7.0.
_WHOLE_FLOAT = re.compile(r"(\d+)\.0")


def looks_like_a_visit(label: str) -> bool:
    """Return whether a label is a usual name for a visit, such as ses-1, tp2 or baseline."""
    return _VISIT_LABEL.fullmatch(label) is not None


def person_in(id_: str) -> str:
    """Return the person to whom an id belongs, as far as that id shows by itself.

    That is the id's sub- label, or the base of FreeSurfer's TIMEPOINT.long.BASE, or else the id
    without its session, whether that is an entity or a folder.
    """
    subject = subject_of(id_)
    if subject:
        return subject
    if ".long." in id_:
        return id_.partition(".long.")[2]
    parts = re.sub(r"_ses-[A-Za-z0-9]+", "", id_).split("/")
    return "/".join(part for part in parts if not looks_like_a_visit(part)) or id_


def people_of(ids: Sequence[str]) -> list[str]:
    """Return the person of each of a cohort's ids.

    Beyond `person_in`, P03_tp1 and P03_tp2 are P03, and heat_sub_22 and warmth_sub_22 are sub_22.
    """
    labels = [person_in(id_) for id_ in ids]
    visits = visits_in(labels)
    return _by_subject_label(list(map(_without_words, labels, visits)))


def entities_of_person(label: str) -> dict[str, str]:
    """Return the entities that keep a row tied to its person once its id also names the visit.

    The row is still found under ``label`` by "sub", and "person" says whose scan it is.
    """
    subject = subject_of(label) or label
    return {"sub": subject.removeprefix("sub-"), "person": person_in(label)}


def visits_in(ids: Sequence[str]) -> list[list[str]]:
    """Return the labels of visits and runs in each of a cohort's ids, such as tp2 in P03_tp2.

    If such labels outnumber the people who would remain, they name people, and none is returned.
    """
    visits = list(map(_possible_visits, ids))
    n_labels = len(set().union(*visits))
    n_people = len(set(map(_without_words, ids, visits)))
    return visits if n_labels <= max(n_people, _FEW_VISITS) else [[] for _ in ids]


def _possible_visits(id_: str) -> list[str]:
    """Return the words of an id that look like visits, if a number remains to name the person."""
    visits = [
        match[0]
        for match in _VISIT_IN_ID.finditer(id_)
        if has_digit(id_[: match.start()]) or not _VISIT_OR_PERSON.fullmatch(match[0])
    ]
    return visits if visits and has_digit(_without_words(id_, visits)) else []


def _without_words(id_: str, words: Iterable[str]) -> str:
    """Return the id without these words, each of which takes one separator with it."""
    for word in map(re.escape, words):
        id_ = re.sub(rf"[\W_]{word}(?![^\W_])|^{word}[\W_]?", "", id_, count=1)
    return id_


def _by_subject_label(ids: list[str]) -> list[str]:
    """Return the ids cut down to labels such as sub_22, if those are what tells the people apart.

    They are not if another number differs between the ids of one label, as in sub_2_0295. A folder
    before the label stays, since it may be a site that numbers its people from 1.
    """
    labels = []
    other_numbers = defaultdict(set)
    for id_ in ids:
        match = _SUBJECT_IN_ID.search(id_)
        if match is None or subject_of(id_):
            labels.append(id_)
            continue
        before = id_[: match.start()]
        label = before[: before.rfind("/") + 1] + match[0]
        labels.append(label)
        other_numbers[label].add(tuple(re.findall(r"\d+", f"{before} {id_[match.end() :]}")))
    return labels if all(len(numbers) == 1 for numbers in other_numbers.values()) else ids


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def without_point(label: str) -> str:
    """Return 7 for 7.0, as pandas and Excel write the numbers in a column that has a gap."""
    match = _WHOLE_FLOAT.fullmatch(label)
    return match[1] if match else label


def without_subject_prefix(label: str) -> str:
    """Return 07 for sub-07, sub_07 or Subject07."""
    return re.sub(rf"(?i:^sub-|^{_SUBJECT_PREFIX}(?=\d))", "", label)


def plain_label(label: str) -> str:
    """Return a label without its leading zeros, capitals, punctuation and any word such as sub.

    So sub-007 and 7 give the same text. Numbers that were apart stay apart: 1_12 is not 112.
    """
    text = without_subject_prefix(without_point(label)).casefold()
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    return "".join(f"<{part.lstrip('0')}>" if part.isdecimal() else part for part in parts)


def spelt_in_two_ways(names: Iterable[str]) -> set[str]:
    """Return the names that differ from another only in zeros or capitals, as 7 does from sub-07.

    Where both occur in one file they are two people, so each must be taken as it is spelt.
    """
    spellings = {name: without_subject_prefix(subject_of(name) or name) for name in set(names)}
    plain = {spelling: plain_label(spelling) for spelling in set(spellings.values())}
    n_spellings = Counter(plain.values())
    return {name for name, spelling in spellings.items() if n_spellings[plain[spelling]] > 1}
