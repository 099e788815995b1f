"""Find files in a BIDS derivatives tree by their names alone, which takes no index."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ours_neuro.errors import DataError, MissingInputError, NothingMatchedError, UsageError
from ours_neuro.inputs.bids_names import parse_name
from ours_neuro.inputs.formats import stem_of
from ours_neuro.inputs.text import read_text

Filters = Mapping[str, Sequence[str | None]]  # None stands for an absent entity, "*" for any

_BY_PREFERENCE = ("statmap", "boldmap", "bold", "probseg")
_OLD_SUFFIXES = {"preproc": "bold", "probtissue": "probseg", "brainmask": "mask"}
_MUST_AGREE = {"space": "--space", "res": "--res", "desc": "--desc", "den": "", "extension": ""}
_ANALYSIS = ("task", "echo", "hemi", "space", "label", "class", "node", "contrast", "stat")
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "reconstruction": "rec",
    "resolution": "res",
    "density": "den",
}
_OF_THE_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")


@dataclass(frozen=True)
class BidsFile:
    path: Path
    entities: dict[str, str]  # with "suffix", "extension" and "datatype"

    @classmethod
    def at(cls, path: Path) -> "BidsFile":
        entities, suffix = parse_name(path.name)
        if suffix != "preproc" or "_bold_" in path.name:
            suffix = _OLD_SUFFIXES.get(suffix, suffix)
        if "_bold_space-" in path.name and not suffix:  # as in _bold_space-fsaverage5.L.func.gii
            suffix = "bold"
            if path.suffixes[0] in (".L", ".R"):
                entities["hemi"] = path.suffixes[0][1]
        extension = path.name[len(stem_of(path)) :].removesuffix(".gz")
        more = {"suffix": suffix, "extension": extension, "datatype": path.parent.name}
        return cls(path, entities | more)

    def passes(self, filters: Filters) -> bool:
        def same(key: str, wanted: str | None) -> bool:
            value = self.entities.get(key)
            if value is None or wanted is None:
                return value == wanted
            return wanted in ("*", value) or (
                key in ("run", "echo", "res") and value.lstrip("0") == wanted.lstrip("0")
            )

        return all(any(same(key, each) for each in wanted) for key, wanted in filters.items())


def read_filter_file(path: Path) -> dict[str, list[str | None]]:
    """Entities and their values, at the top or, as fMRIPrep has them, under ``bold``."""
    content = read_json(path)
    nested = [content[key] for key in _BY_PREFERENCE if isinstance(content.get(key), dict)]
    filters = {}
    for key, value in (nested[0] if nested else content).items():
        if isinstance(value, dict):
            continue
        values = [
            None if v is None else str(v) for v in (value if isinstance(value, list) else [value])
        ]
        if key == "extension":
            values = ["." + str(each).lstrip(".").removesuffix(".gz") for each in values]
        filters[_LONG_NAMES.get(key, key)] = values
    return filters


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise DataError(f"{path}: not valid JSON ({error}). Mend it.") from None
    if not isinstance(content, dict):
        raise DataError(f"{path}: must hold a JSON object. Mend it.")
    return content


def select(root: Path, filters: Filters) -> list[BidsFile]:
    """The one kind of image that the filters leave; several kinds are the user's to choose from."""
    if not root.is_dir():
        raise MissingInputError(f"{root}: no such folder. Give a command or a BIDS dataset.")
    files = [file for file in _images(root, filters.get("sub")) if file.passes(filters)]
    if "suffix" not in filters:
        suffixes = {file.entities["suffix"] for file in files}
        surfaces = sorted(
            {f.entities["suffix"] for f in files if "dscalar" in f.entities["extension"]}
        )
        best = [suffix for suffix in _BY_PREFERENCE if suffix in suffixes][:1] or surfaces
        files = [file for file in files if file.entities["suffix"] in best]
    if not files:
        raise NothingMatchedError(
            f"{root}: no BOLD runs or derivative maps match {dict(filters) or 'at all'}. Check "
            "the filters, and that this is a derivatives folder with sub-* in it."
        )
    for key, flag in ({"suffix": "--suffix"} | _MUST_AGREE).items():
        choices = sorted({file.entities.get(key, "none") for file in files})
        if len(choices) > 1:
            raise UsageError(
                f"{root}: several values of {key} match: {', '.join(choices)}. Choose one with "
                f"{flag or '--bids-filter-file'}."
            )
    found = {file.entities["sub"] for file in files} | {"*"}
    if absent := [str(label) for label in filters.get("sub", ()) if label not in found]:
        raise NothingMatchedError(f"{root}: nothing matches for sub-{', sub-'.join(absent)}.")
    return files


def _images(root: Path, subjects: Sequence[str | None] | None) -> Iterator[BidsFile]:
    folders = [*root.glob("sub-*"), *root.glob("node-*/sub-*")]
    for folder in sorted(folders):
        if subjects and "*" not in subjects and folder.name[4:] not in subjects:
            continue
        for parent, inner, names in os.walk(folder, followlinks=True):
            inner.sort()
            for name in sorted(names):
                if name.startswith("sub-") and name.endswith((".nii", ".nii.gz", ".gii")):
                    yield BidsFile.at(Path(parent, name))


def by_analysis(files: Sequence[BidsFile]) -> list[tuple[dict[str, str], list[Path]]]:
    """One analysis for each task, contrast and so on: its entities and its files."""
    analyses: dict[tuple, list[Path]] = {}
    for file in files:
        key = tuple((name, file.entities[name]) for name in _ANALYSIS if name in file.entities)
        analyses.setdefault(key, []).append(file.path)
    return [(dict(key), paths) for key, paths in sorted(analyses.items())]


def companions(bold: Path) -> tuple[Path | None, Path | None]:
    """A run's brain mask and its confounds table, where they exist."""
    own = BidsFile.at(bold).entities
    siblings = [BidsFile.at(path) for path in sorted(bold.parent.iterdir())]

    def find(keys: Sequence[str], endings: tuple[str, ...]) -> Path | None:
        same = {key: [own.get(key)] for key in keys}
        return next(
            (f.path for f in siblings if f.path.name.endswith(endings) and f.passes(same)), None
        )

    masks = ("brain_mask.nii.gz", "brain_mask.nii", "brainmask.nii.gz")
    tables = ("confounds_timeseries.tsv", "confounds_regressors.tsv", "_confounds.tsv")
    return find((*_OF_THE_RUN, "space", "res", "extension"), masks), find(_OF_THE_RUN, tables)


def sidecar_of(path: Path) -> dict[str, Any]:
    sidecar = path.with_name(stem_of(path) + ".json")
    return read_json(sidecar) if sidecar.is_file() else {}


def sidecar_tr(bold: Path, dataset: Path | None) -> float | None:
    task = parse_name(bold.name)[0].get("task")
    inherited = sidecar_of(dataset / f"task-{task}_bold.nii") if dataset else {}
    return (inherited | sidecar_of(bold)).get("RepetitionTime")
