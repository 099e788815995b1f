"""From what the user named (files, folders, globs, lists, a 4D stack) to observations with ids."""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ours_neuro.errors import DataError, MissingInputError, OursNeuroError, UsageError
from ours_neuro.inputs.formats import files_of, is_image_name, open_image, stem_of
from ours_neuro.inputs.text import read_text

_LISTS = (".txt", ".lst", ".list")


@dataclass(frozen=True)
class Observation:
    id: str
    path: Path
    volume: int | None = None  # its number in a stack


def find_observations(inputs: Sequence[str | Path]) -> list[Observation]:
    # Not resolved: a DataLad link's own name is the one that matters.
    named = [Path(os.path.normpath(path.absolute())) for each in inputs for path in _expand(each)]
    firsts: dict[Path, Path] = {}
    for path in named:
        firsts.setdefault(min(files_of(path)), path)
    paths = list(firsts.values())
    if len(paths) == 1 and (n_maps := _count_maps(paths[0])) > 1:
        return [Observation(str(number), paths[0], number) for number in range(n_maps)]
    return [Observation(*pair) for pair in zip(_distinct_ids(paths), paths, strict=True)]


def _count_maps(path: Path) -> int:
    try:
        return open_image(path).n_maps
    except OursNeuroError:
        return 1  # the reader reports it


def _expand(given: str | Path) -> list[Path]:
    path = Path(given).expanduser()
    if path.is_dir():
        found = _images_in(path, "*") or _images_in(path, "**/*")
        if not found:
            raise MissingInputError(f"{path}: no images in this folder. Check the path.")
        return found
    if path.suffix.lower() in _LISTS:
        lines = [line.strip().strip('"') for line in read_text(path).splitlines()]
        listed = [Path(line) for line in lines if line and not line.startswith("#")]
        if not listed:
            raise DataError(f"{path}: the list names no files. Give one path per line.")
        return [
            each if each.exists() and not (path.parent / each).exists() else path.parent / each
            for each in listed
        ]
    if not os.path.lexists(path) and glob.has_magic(str(path)):
        matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not matches:
            raise MissingInputError(f"{path}: no file matches this pattern. Check it.")
        return list(map(Path, matches))
    return [path]


def _images_in(folder: Path, pattern: str) -> list[Path]:
    return sorted(
        path
        for path in folder.glob(pattern)
        if is_image_name(path)
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def _distinct_ids(paths: list[Path]) -> list[str]:
    """File names; where those repeat, led by the folders that differ."""
    ids = [stem_of(path) for path in paths]
    if len(set(ids)) == len(ids):
        return ids
    common = Path(os.path.commonpath([path.parent for path in paths]))
    folders = [path.parent.relative_to(common).parts for path in paths]
    everywhere = set(folders[0]).intersection(*folders)
    for dropped, names in (everywhere, ids), (set(), ids), (set(), [path.name for path in paths]):
        ids = [
            "/".join([*(part for part in parts if part not in dropped), name])
            for parts, name in zip(folders, names, strict=True)
        ]
        if len(set(ids)) == len(ids):
            return ids
    raise UsageError(f"{Counter(ids).most_common(1)[0][0]} is given twice. Name each file once.")


def named_like(found: list[Observation], id_: str, source: Path) -> list[Observation]:
    """With ids from the same folders as ``id_`` is from ``source``, as in sub-01/con_0001.

    A file's id otherwise depends on which others are given with it.
    """
    folders = id_.split("/")[:-1]
    depths = [n for n, parent in enumerate(source.parents) if parent.name in folders]
    if not depths or found[0].volume is not None:
        return found

    def id_of(path: Path) -> str:
        names = [
            parent.name for n, parent in enumerate(path.parents) if n in depths[: len(folders)]
        ]
        return "/".join([*reversed(names), stem_of(path)])

    ids = [id_of(o.path) if stem_of(o.path) == stem_of(source) else o.id for o in found]
    if len(set(ids)) < len(ids):
        return found
    return [replace(each, id=new) for each, new in zip(found, ids, strict=True)]
