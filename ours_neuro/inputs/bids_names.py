"""BIDS file names: entities, then a suffix."""

import re
from collections.abc import Mapping

_ORDER = (
    *("sub", "ses", "sample", "task", "acq", "ce", "trc", "rec", "dir", "run", "mod", "echo"),
    *("flip", "inv", "mt", "part", "hemi", "space", "cohort", "res", "den", "atlas", "seg"),
    *("label", "model", "node", "contrast", "stat", "desc"),
)
_ENTITY = re.compile(r"([a-z]+)-([A-Za-z0-9+]+)")
_SUBJECT = re.compile(r"(?:^|[_/])(sub-[A-Za-z0-9]+)")
_SESSION = re.compile(r"(?:^|[_/])(ses-[A-Za-z0-9]+)")


def parse_name(name: str) -> tuple[dict[str, str], str]:
    parts = name.partition(".")[0].split("_")
    entities = {match[1]: match[2] for part in parts if (match := _ENTITY.fullmatch(part))}
    return entities, "" if "-" in parts[-1] else parts[-1]


def build_name(entities: Mapping[str, str], suffix: str) -> str:
    def position(key: str) -> float:
        return _ORDER.index(key) if key in _ORDER else len(_ORDER) - 1.5

    return "_".join([*(f"{key}-{entities[key]}" for key in sorted(entities, key=position)), suffix])


def subject_of(text: str) -> str | None:
    match = _SUBJECT.search(text)
    return match[1] if match else None


def session_of(text: str) -> str | None:
    match = _SESSION.search(text)
    return match[1] if match else None
