"""Tell from a file's name which acquisition it was made of.

An acquisition is one run or one anatomical scan. A pipeline makes many files of each, such as a
run's reference image, its time series and its confounds.
"""

import re
from collections.abc import Sequence

from ours_neuro.inputs.bids.names import build_name, parse_name

# The entities that tell a study's acquisitions apart.
ACQUISITION_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
# The sort of an anatomical acquisition, whichever contrasts it combines.
ANATOMY = "anat"

# The sort of acquisition that a suffix shows. Early fMRIPrep also put T1w in the middle of a name.
_SORTS = {
    ANATOMY: re.compile(r"_(anat|T1w|T2w|FLAIR|probseg|probtissue|thickness)(_|\.|$)"),
    "dwi": re.compile(r"_(dwi|dwiref|dwimap)(_|\.|$)"),
    "asl": re.compile(r"_(asl|aslref|cbf|att)(_|\.|$)"),
}
# The sorts of the files whose suffix shows none, such as confounds, by their folder's name.
_SORTS_BY_FOLDER = {"anat": ANATOMY, "dwi": "dwi", "perf": "asl"}


def acquisition_of(name: str, folder_name: str = "") -> str:
    """Return the id of a file's acquisition, such as sub-01_task-rest_run-1 or sub-01_anat.

    A task shows what sort of acquisition it is. Without one, the id ends in the sort. A name that
    does not start with a person is its own id.
    """
    if not name.startswith("sub-"):
        return name
    entities, _ = parse_name(name)
    sort = "" if "task" in entities else _sort_of(name) or _SORTS_BY_FOLDER.get(folder_name, "")
    # A pipeline merges all the anatomical scans of a session.
    keys = ("ses",) if sort == ANATOMY else ACQUISITION_ENTITIES
    identifying = {key: entities[key] for key in keys if key in entities}
    identifying["sub"] = person_of(name).removeprefix("sub-")
    return build_name(identifying, sort).removesuffix("_")


def person_of(name: str) -> str:
    """Return the label with which a BIDS name starts, even one such as sub-10-b that it forbids."""
    return re.split(r"[_.]", name, maxsplit=1)[0]


def anatomy_of_each(acquisitions: Sequence[str]) -> dict[str, str]:
    """Return for each run the anatomy of its session or else of its person, among these ids.

    It is "" for a run that has none, and for an anatomical scan itself.
    """
    known = set(acquisitions)
    anatomies = {}
    for id_ in acquisitions:
        session = parse_name(id_)[0].get("ses")
        candidates = [f"{person_of(id_)}_ses-{session}_{ANATOMY}", f"{person_of(id_)}_{ANATOMY}"]
        present = [anatomy for anatomy in candidates if anatomy in known and is_run(id_)]
        anatomies[id_] = present[0] if present else ""
    return anatomies


def _sort_of(name: str) -> str:
    return next((sort for sort, pattern in _SORTS.items() if pattern.search(name)), "")


def is_anatomy(name: str) -> bool:
    """Return whether a BIDS name shows that it is of an anatomical scan."""
    return name.startswith("sub-") and "_task-" not in name and _sort_of(name) == ANATOMY


def is_run(name: str) -> bool:
    """Return whether a BIDS name shows that it is of a functional, diffusion or perfusion run."""
    return name.startswith("sub-") and ("_task-" in name or _sort_of(name) not in ("", ANATOMY))
