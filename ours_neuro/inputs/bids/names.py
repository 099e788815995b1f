"""BIDS file names, which are entities such as ``sub-01`` and then a suffix such as ``bold``."""

import re
from collections.abc import Mapping

# BIDS's order, with the entities of its extensions where their programs put them.
_ENTITY_ORDER = (
    *("sub", "ses", "sample", "task", "tracksys", "acq", "nuc", "voi", "ce", "trc", "stain", "rec"),
    *("dir", "run", "mod", "echo", "flip", "inv", "mt", "part", "proc", "hemi", "space", "cohort"),
    *("split", "recording", "chunk", "atlas", "seg", "scale", "res", "den", "label", "model"),
    *("node", "contrast", "stat", "desc"),
)

# An unknown entity goes after all the known ones but desc, which stays last.
_UNKNOWN_ENTITY_POSITION = len(_ENTITY_ORDER) - 1.5

# The entities in which scans of one and the same quantity differ. Callers rely on "sub" being
# the first.
REPEAT_ENTITIES = ("sub", "ses", "sample", "acq", "dir", "run", "split", "chunk")

_ENTITY = re.compile(r"([a-z]+)-([A-Za-z0-9+]+)")

# This is sought anywhere in a name, since SPM and CAT12 add prefixes, as in smwc1sub-01.
_SUBJECT = re.compile(r"sub-[A-Za-z0-9]+")


def parse_name(name: str) -> tuple[dict[str, str], str]:
    """Return the entities of a file's name, and its suffix, which is "" if it has none."""
    parts = name.partition(".")[0].split("_")
    suffix = "" if "-" in parts[-1] else parts[-1]
    return _entities_among(parts), suffix


def build_name(entities: Mapping[str, str], suffix: str) -> str:
    """Return a name without an extension: the entities in BIDS's order, and then the suffix."""
    parts = [f"{key}-{entities[key]}" for key in sorted(entities, key=_position_in_name)]
    return "_".join([*parts, suffix])


def _position_in_name(key: str) -> float:
    return _ENTITY_ORDER.index(key) if key in _ENTITY_ORDER else _UNKNOWN_ENTITY_POSITION


def subject_of(text: str) -> str | None:
    """Return the first label such as "sub-01" anywhere in the text, or None if there is none."""
    match = _SUBJECT.search(text)
    return match[0] if match else None


def entities_in(text: str) -> dict[str, str]:
    """Return the entities in an id or a path, including those in the names of its folders."""
    entities = _entities_among(re.split(r"[_/.]", text))
    if "sub" not in entities:
        subject = subject_of(text)
        if subject:
            entities["sub"] = subject.removeprefix("sub-")
    return entities


def without_entities(text: str, keep: str = "") -> str:
    """Return the words of an id or a path that are no entities, or are the entity ``keep``."""
    parts = re.split(r"[_/.]", text)
    return "_".join(part for part in parts if _entities_among([part]).keys() <= {keep})


def _entities_among(parts: list[str]) -> dict[str, str]:
    """Return the parts that have the form key-value. If a key repeats, its last value counts."""
    matches = map(_ENTITY.fullmatch, parts)
    return {match[1]: match[2] for match in matches if match}
