"""Find files in a BIDS derivatives tree by their names alone, so that no index has to be built.

`files_in` lists what could be analysed, and `select` applies the user's filters and the defaults.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ours_neuro.errors import DataError, MissingInputError, NothingMatchedError, UsageError
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.formats import is_image_name, stem_of
from ours_neuro.inputs.text import read_text

# The values that each entity may have. None stands for an absent entity, and "*" for any value.
Filters = Mapping[str, Sequence[str | None]]

# Without --suffix, the first suffix of maps that the dataset has is analysed. Connectomes are the
# last resort, and are also preferred in their order here.
_MAP_SUFFIXES = ("statmap", "boldmap", "bold", "probseg", "dwimap", "cbf")
CONNECTOME_SUFFIXES = ("relmat", "conmat", "timeseries", "connectivity")

# How the names of the files that may be analysed end.
_DATA_ENDINGS = (".nii", ".nii.gz", ".gii", "_connectivity.mat")
_CONNECTOME_TABLE_ENDINGS = tuple(f"_{suffix}.tsv" for suffix in CONNECTOME_SUFFIXES)

# The suffixes of early versions of fMRIPrep, with their present names.
_OLD_SUFFIXES = {"preproc": "bold", "probtissue": "probseg", "brainmask": "mask"}

# The entities whose values are numbers, so that run-01 is run-1.
_NUMERIC_ENTITIES = ("run", "echo", "res")

# The entities that mark several forms of the same data, of which the user has to choose one.
_MUST_AGREE = ("space", "cohort", "res", "desc", "den", "extension")
_ENTITIES_WITH_FLAGS = ("space", "cohort", "res", "desc")

# A filter file may call an entity by its long name, as PyBIDS does.
_KEYS_BY_LONG_NAME = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "tracer": "trc",
    "direction": "dir",
    "reconstruction": "rec",
    "hemisphere": "hemi",
    "segmentation": "seg",
    "resolution": "res",
    "density": "den",
    "description": "desc",
}

# The section of a pipeline's filter file that is about the scans from which each suffix is made.
_SECTIONS_BY_SUFFIX = {"cbf": "asl", "att": "asl", "dwimap": "dwi", "probseg": "t1w", "dseg": "t1w"}


@dataclass(frozen=True)
class BidsFile:
    """A file of a BIDS dataset, with what its name says.

    Attributes
    ----------
    path
        Where the file is.
    entities
        The entities of its name, and also "suffix", "extension" (without any .gz) and "datatype"
        (the name of its folder).
    """

    path: Path
    entities: dict[str, str]

    @classmethod
    def at(cls, path: Path) -> "BidsFile":
        """Parse the file's name, and translate the older and irregular names of some pipelines."""
        name = path.name
        entities, suffix = parse_name(name)
        extension = name[len(stem_of(path)) :].removesuffix(".gz")

        # Anatomical images also had the suffix preproc.
        if suffix != "preproc" or "_bold_" in name:
            suffix = _OLD_SUFFIXES.get(suffix, suffix)
        # Before version 20.1, fMRIPrep's runs on a surface had no suffix.
        if not suffix and "task" in entities and name.endswith((".func.gii", ".dtseries.nii")):
            suffix = "bold"
            if path.suffixes[0] in (".L", ".R"):
                entities["hemi"] = path.suffixes[0].removeprefix(".")
        # XCP-D calls its connectivity matrices in CIFTI a boldmap.
        if extension == ".pconn.nii":
            suffix = "relmat"
        # A label that BIDS does not allow, as in sub-10-b, still names a person.
        if "sub" not in entities and name.startswith("sub-"):
            entities["sub"] = name.partition("_")[0].removeprefix("sub-")

        entities |= {"suffix": suffix, "extension": extension, "datatype": path.parent.name}
        return cls(path, entities)

    def passes(self, filters: Filters) -> bool:
        """Return whether each filtered entity has one of the values that the filters allow."""
        for key, allowed_values in filters.items():
            if not any(self._has_value(key, value) for value in allowed_values):
                return False
        return True

    def _has_value(self, key: str, wanted: str | None) -> bool:
        """Return whether an entity has the wanted value, which is as in `Filters`."""
        value = self.entities.get(key)
        if value is None or wanted is None:
            return value == wanted
        if wanted in ("*", value):
            return True
        return key in _NUMERIC_ENTITIES and value.lstrip("0") == wanted.lstrip("0")

    @property
    def is_connectome(self) -> bool:
        """Whether the file holds a connectivity matrix, or the time series of parcels."""
        return self.entities["suffix"] in CONNECTOME_SUFFIXES


def read_filter_file(path: Path, suffixes: Sequence[str] = ()) -> dict[str, list[str | None]]:
    """Return the filters in a JSON file, as the allowed values of each entity.

    The entities may stand at the top level or, as fMRIPrep has them, in sections such as "bold".
    ``suffixes`` are those that the user asked for, and decide which section applies.
    """
    content = read_json(path)
    sections = {key.lower(): value for key, value in content.items() if isinstance(value, dict)}
    entries = {key: value for key, value in content.items() if not isinstance(value, dict)}
    if sections:
        entries |= sections[_choose_section(path, list(sections), suffixes)]

    filters = {}
    for key, entry in entries.items():
        entity = _KEYS_BY_LONG_NAME.get(key, key)
        values = entry if isinstance(entry, list) else [entry]
        if any(isinstance(value, dict | list) for value in values):
            raise UsageError(f"{path}: {key} is nested too deeply. Give a value or a list of them.")
        if entity == "extension" and entry is None:
            continue  # every file has one, so this can only mean that any will do
        filters[entity] = [_filter_value(entity, value) for value in values]
    return filters


def _choose_section(path: Path, sections: list[str], suffixes: Sequence[str]) -> str:
    """Return the name of the filter file's section that is about the files to analyse."""
    candidates = []
    for suffix in suffixes:
        candidates.append(suffix.lower())
        if suffix in _SECTIONS_BY_SUFFIX:
            candidates.append(_SECTIONS_BY_SUFFIX[suffix])
    if not any(suffix in _SECTIONS_BY_SUFFIX for suffix in suffixes):
        candidates += _MAP_SUFFIXES
    if len(sections) == 1:
        candidates += sections

    for name in candidates:
        if name in sections:
            return name
    raise UsageError(
        f"{path}: none of its sections ({', '.join(sections)}) is clearly about the files "
        "to analyse. Keep only the one that is."
    )


def _filter_value(entity: str, value: Any) -> str | None:
    """Return a value from a filter file in the form that `BidsFile.entities` has."""
    if value is None:
        return None
    text = str(value).removeprefix(f"{entity}-")
    if entity == "extension" and text != "*":
        return "." + text.lstrip(".").removesuffix(".gz")
    return text


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file. Invalid JSON, or any other content, is a DataError."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise DataError(f"{path}: not valid JSON ({error}). Correct it at that place.") from None
    if not isinstance(content, dict):
        raise DataError(
            f"{path}: must hold a JSON object, with entities and their values between braces."
        )
    return content


def files_in(root: Path, subjects: Sequence[str | None] | None = None) -> list[BidsFile]:
    """Return every map, run and connectome in a dataset.

    ``subjects`` are labels without "sub-". If any are given, only their folders are searched.
    """
    if not root.is_dir():
        raise MissingInputError(f"{root}: no such folder. Give a command or a BIDS dataset.")

    # fitlins keeps each level of its model in a folder such as node-runLevel.
    folders_in_nodes = list(root.glob("node-*/sub-*"))
    nodes = {folder.parent for folder in folders_in_nodes}

    files = []
    for folder in sorted([*root.glob("sub-*"), *folders_in_nodes]):
        if subjects and "*" not in subjects and folder.name[len("sub-") :] not in subjects:
            continue
        needs_node = len(nodes) > 1 and folder.parent in nodes
        for file in _files_under(folder):
            if needs_node:
                file.entities.setdefault("node", folder.parent.name[len("node-") :])
            files.append(file)
    return files


def _files_under(folder: Path) -> Iterator[BidsFile]:
    """Yield the files in one person's folder that could be analysed, in a fixed order."""
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        subfolders.sort()  # os.walk enters them in the order in which this leaves them
        for name in sorted(names):
            if not name.startswith("sub-"):
                continue
            if name.endswith(_DATA_ENDINGS):
                yield BidsFile.at(Path(parent, name))
            elif name.endswith(_CONNECTOME_TABLE_ENDINGS):
                file = BidsFile.at(Path(parent, name))
                # A table of confounds also has the suffix timeseries, but it has no atlas.
                if "atlas" in file.entities or "seg" in file.entities:
                    yield file


def select(root: Path, everything: Sequence[BidsFile], filters: Filters) -> list[BidsFile]:
    """Return the files to analyse, out of everything that `files_in` found under ``root``.

    Where the filters leave the suffix or the extension open, a default is chosen. It is an error if
    no file is left, if a person who was asked for has none, or if the files come in several spaces
    or forms, since only the user can choose between those.
    """
    files = [file for file in everything if file.passes(filters)]
    if "extension" not in filters:
        files = [file for file in files if file.is_connectome or is_image_name(file.path)]
        files = _preferring(files, lambda file: file.entities["extension"] != ".pscalar.nii")
    if "suffix" not in filters:
        suffixes = _default_suffixes(files)
        files = [file for file in files if file.entities["suffix"] in suffixes]
    if "extension" not in filters and all(file.is_connectome for file in files):
        files = _preferring(files, lambda file: file.entities["extension"] == ".tsv")

    if not files:
        raise _nothing_matched(root, everything, filters)
    _require_one_form(root, files)
    require_all_subjects(root, files, filters)
    return files


def _preferring(files: list[BidsFile], is_preferred: Callable[[BidsFile], bool]) -> list[BidsFile]:
    """Return the preferred files, and all the files of any suffix that has no preferred one."""
    covered_suffixes = {file.entities["suffix"] for file in files if is_preferred(file)}
    return [
        file
        for file in files
        if is_preferred(file) or file.entities["suffix"] not in covered_suffixes
    ]


def _default_suffixes(files: list[BidsFile]) -> set[str]:
    """Return the suffixes to analyse if the user names none.

    That is the first of the usual suffixes of maps, or else the suffixes of all the CIFTI scalar
    files, or else the first suffix of connectomes.
    """
    present = {file.entities["suffix"] for file in files}
    for suffix in _MAP_SUFFIXES:
        if suffix in present:
            return {suffix}

    scalar_suffixes = {
        file.entities["suffix"] for file in files if "scalar" in file.entities["extension"]
    }
    if scalar_suffixes:
        return scalar_suffixes

    for suffix in CONNECTOME_SUFFIXES:
        if suffix in present:
            return {suffix}
    return set()


def _nothing_matched(
    root: Path, everything: Sequence[BidsFile], filters: Filters
) -> NothingMatchedError:
    """Return the error for filters that leave no file. It lists the suffixes that do exist."""
    message = (
        f"{root}: no BOLD runs or derivative maps match {dict(filters) or 'at all'}. Check "
        "the filters, and that this is a derivatives folder with sub-* in it."
    )
    suffixes = sorted({file.entities["suffix"] for file in everything} - {""})
    if suffixes:
        message += f" --suffix may be one of {', '.join(suffixes)}, or all."
    return NothingMatchedError(message)


def _require_one_form(root: Path, files: list[BidsFile]) -> None:
    """Refuse files in several spaces, resolutions or the like, and name the flag that chooses."""
    for key in _MUST_AGREE:
        choices = sorted({file.entities.get(key, "none") for file in files})
        if len(choices) > 1:
            flag = f"--{key}" if key in _ENTITIES_WITH_FLAGS else "--bids-filter-file"
            raise UsageError(
                f"{root}: several values of {key} match: {', '.join(choices)}. Choose one with "
                f"{flag}, or let --suffix all choose."
            )


def require_all_subjects(root: Path, files: list[BidsFile], filters: Filters) -> None:
    """Refuse filters that name a person who has none of the files."""
    present = {file.entities["sub"] for file in files} | {"*"}
    absent = [str(label) for label in filters.get("sub", ()) if label not in present]
    if absent:
        raise NothingMatchedError(f"{root}: nothing matches for sub-{', sub-'.join(absent)}.")
