"""Tell from a file's name which acquisition it was made of.

An acquisition is one run or one anatomical scan. A pipeline makes many files of each, such as a
run's reference image, its time series and its confounds.
"""

import re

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

    A task shows what sort of acquisition it is. Without one, the id ends in the sort.
    """
    entities, _ = parse_name(name)
    identifying = {key: entities[key] for key in ACQUISITION_ENTITIES if key in entities}
    if name.startswith("sub-"):  # BIDS does not allow every label that people use
        identifying["sub"] = name.partition("_")[0].removeprefix("sub-")
    sort = "" if "task" in entities else _sort_of(name) or _SORTS_BY_FOLDER.get(folder_name, "")
    return build_name(identifying, sort).removesuffix("_")


def _sort_of(name: str) -> str:
    return next((sort for sort, pattern in _SORTS.items() if pattern.search(name)), "")


def is_anatomy(name: str) -> bool:
    """Return whether a BIDS name shows that it is of an anatomical scan."""
    return name.startswith("sub-") and "_task-" not in name and _sort_of(name) == ANATOMY


def is_run(name: str) -> bool:
    """Return whether a BIDS name shows that it is of a functional, diffusion or perfusion run."""
    return name.startswith("sub-") and ("_task-" in name or _sort_of(name) not in ("", ANATOMY))
