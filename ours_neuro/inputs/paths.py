"""Name files by what differs between their paths, and say what a search of a folder passed over."""

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ours_neuro.errors import UsageError
from ours_neuro.inputs.formats import files_of, sidecar_path_of, stem_of

# How many folders are searched for a dataset's description, from the files' own upwards. This is
# enough for func, ses-1, sub-01 and the root of a BIDS dataset.
_DESCRIPTION_SEARCH_DEPTH = 4


def absolute_path(path: Path) -> Path:
    """Return the absolute path, without any "." or "..".

    Links are not resolved. In a DataLad dataset the link has the name that matters, and its target
    is named by a checksum.
    """
    return Path(os.path.normpath(path.absolute()))


def differing_folders(folders: Sequence[Path]) -> list[str]:
    """Return a label for each folder, made of the parts of its path that not all the folders have.

    So a/sub-01/anat and a/sub-02/anat become "sub-01" and "sub-02". If two different folders would
    get the same label, every label is the whole path below the folders' common parent.
    """
    parent = Path(os.path.commonpath(folders))
    parts_by_folder = [folder.relative_to(parent).parts for folder in folders]
    labels = _without_shared_parts(parts_by_folder, separator="/")
    if len(set(labels)) == len(set(parts_by_folder)):
        return labels
    return ["/".join(parts) for parts in parts_by_folder]


def _without_shared_parts(names: Sequence[Sequence[str]], separator: str) -> list[str]:
    """Join the parts of each name, leaving out the parts that occur in every name."""
    shared = set(names[0]).intersection(*names)
    labels = []
    for parts in names:
        labels.append(separator.join(part for part in parts if part not in shared))
    return labels


def distinct_ids(paths: Sequence[Path]) -> list[str]:
    """Return a different id for each file.

    The ids are the files' names without their endings. If those repeat, they are led by the folders
    that differ, and if they still repeat, they keep their endings too.
    """
    stems = [stem_of(path) for path in paths]
    if len(set(stems)) == len(stems):
        return stems

    folders = differing_folders([path.parent for path in paths])
    whole_names = [path.name for path in paths]
    for names in (stems, whole_names):
        ids = [f"{folder}/{name}".lstrip("/") for folder, name in zip(folders, names, strict=True)]
        if len(set(ids)) == len(ids):
            return ids
    repeated_id, _ = Counter(ids).most_common(1)[0]
    raise UsageError(f"{repeated_id} is given twice. Name each file once.")


def differing_words(paths: Sequence[Path]) -> list[str]:
    """Return a short label for each file, such as "ses-1" and "ses-2", or "lh" and "rh".

    A label holds the folders, and the words of the file's name, that not all the paths have. If
    that leaves a label empty or two labels alike, the labels are those of `distinct_ids`.
    """
    folders = differing_folders([absolute_path(path).parent for path in paths])
    words_by_file = [re.split(r"[_.]", path.stem) for path in paths]
    names = _without_shared_parts(words_by_file, separator="_")
    labels = ["/".join(filter(None, pair)) for pair in zip(folders, names, strict=True)]
    if len(set(labels) - {""}) == len(paths):
        return labels
    return distinct_ids([absolute_path(path) for path in paths])


def passed_over(folder: Path, matches: Sequence[Path]) -> Iterator[Path]:
    """Yield what a search of ``folder`` did not take, such as a person's empty folder.

    ``matches`` are the files that the search took. Only the folder itself, and the subfolders in
    which several entries lead to a match, are listed: the rest of one person's folder is of no
    interest. Hidden entries, and the files that belong to a match, are not yielded either.
    """
    used_children: defaultdict[Path, set[Path]] = defaultdict(set)
    companions: set[Path] = set()
    for path in matches:
        n_folders_between = len(path.parts) - len(folder.parts) - 1
        for child in (path, *path.parents[:n_folders_between]):
            used_children[child.parent].add(child)
        companions.update(files_of(path))
        companions.add(sidecar_path_of(path))

    for parent, children in used_children.items():
        if len(children) > 1 or parent == folder:
            unused = set(parent.iterdir()) - children - companions
            yield from sorted(
                absolute_path(path) for path in unused if not path.name.startswith(".")
            )


def common_location(paths: Sequence[Path]) -> Path:
    """Return the folder that holds all the files, or the file itself if there is only one."""
    try:
        return Path(os.path.commonpath(set(paths)))
    except ValueError:  # the files are on several drives
        return paths[0].parent


def dataset_name(paths: Sequence[Path]) -> str:
    """Return the name of the dataset to which the files belong.

    It is the name in the nearest BIDS dataset_description.json that is not about this program's
    outputs, or else the name of the files' `common_location`. Data that came from Python have no
    absolute paths, and their name is "".
    """
    home = common_location(paths)
    if not home.is_absolute():
        return ""
    for folder in [home, *home.parents][:_DESCRIPTION_SEARCH_DEPTH]:
        # The description may be absent, or not be JSON, or hold something other than an object.
        with suppress(OSError, ValueError, AttributeError):
            description = json.loads((folder / "dataset_description.json").read_bytes())
            name = description.get("Name")
            if isinstance(name, str) and "ours-neuro" not in str(description):
                return name
    return home.name
