"""Turn what the user named (files, folders, globs, lists or a 4D stack) into observations with ids.

``search`` expands each input into files. This module drops the repeats, gives the ids, and opens
the ledger.
"""

import glob
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ours_neuro.errors import OursNeuroError, listed
from ours_neuro.inputs.formats import FORMATS, Formats, files_of, open_image, stem_of
from ours_neuro.inputs.images.search import Search, Selection
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.inputs.paths import absolute_path, distinct_ids
from ours_neuro.inputs.people.matching import Names
from ours_neuro.options import InputOptions

# A folder does not count as skipped if an analysed file lies within so many levels below it. That
# is as deep as a BIDS dataset's sub-X/ses-Y/func/FILE.
_USED_FOLDER_LEVELS = 4


@dataclass(frozen=True)
class Observation:
    """One map or connectome of a cohort, and where it comes from.

    ``save_stack`` stores the fields by their position.

    Attributes
    ----------
    id
        Its name in all the outputs. The maps of a stack are named by their numbers.
    path
        The file that holds it.
    volume
        Its number from 0, if the whole cohort is one stack.
    chosen_map
        The map that the user chose in its file, or None. This is a number from 0 or a label, and
        always a number once the file has been opened.
    n_frames
        The length of the run from which it was computed, once that is known.
    source
        Its name in the ledger.
    n_volumes
        The number of maps in its stack, or 0 if its id is a name rather than a number.
    checksum
        A checksum of its values, once they have been decoded.
    """

    id: str
    path: Path
    volume: int | None = None
    chosen_map: str | None = None
    n_frames: int | None = None
    source: str = ""
    n_volumes: int = 0
    checksum: int = 0


@dataclass(frozen=True)
class Discovery:
    """The observations that the inputs name, the ledger of all the inputs, and any warnings."""

    observations: list[Observation]
    ledger: Ledger
    warnings: list[str] = field(default_factory=list)


def find_observations(
    inputs: Sequence[str | Path],
    formats: Formats = FORMATS,
    options: InputOptions | None = None,
    reserved: Sequence[Path | None] = (),
) -> Discovery:
    """Return the observations that the inputs name, in the order given.

    A single file with several maps, of which none was chosen, is a stack with an observation for
    each map. ``reserved`` are files or folders that serve another purpose, such as the mask, and
    are not taken as scans.
    """
    options = options or InputOptions()
    search = Search(formats, reserved=[absolute_path(path) for path in reserved if path])
    selections = _distinct_selections(inputs, search, default_map=options.volume or None)
    paths = list(dict.fromkeys(selection.path for selection in selections))

    is_one_whole_file = len(selections) == 1 and not selections[0].chosen_map
    n_maps = _count_maps(paths[0], formats, options) if is_one_whole_file else 1
    if n_maps > 1:
        observations = _observations_of_stack(paths[0], n_maps)
    else:
        observations = _observations_of_files(selections, paths)

    # What the search of one folder passed over may have been named by another input.
    used = set(paths)
    for path in paths:
        used.update(path.parents[:_USED_FOLDER_LEVELS])
    skipped = [(path, reason) for path, reason in search.skipped.items() if path not in used]

    ledger = Ledger.of(observation.source for observation in observations)
    return Discovery(observations, ledger + Ledger.of_skipped(skipped))


def _distinct_selections(
    inputs: Sequence[str | Path], search: Search, default_map: str | None
) -> list[Selection]:
    """Expand the inputs, and return each map once, with a tidy path.

    A file that is reserved for another purpose is noted in ``search.skipped`` instead.
    """
    selections: dict[tuple[Path, str | None], Selection] = {}
    for user_input in inputs:
        for selection in search.expand(user_input):
            path = absolute_path(selection.path)
            chosen_map = selection.chosen_map or default_map
            parts = files_of(path)
            if set(parts) & set(search.reserved):
                search.skipped[path] = "it was given for another purpose, such as the mask"
            else:
                # A header and its data file are one image, so both give the same key.
                selections.setdefault((min(parts), chosen_map), Selection(path, chosen_map))
    return list(selections.values())


def _count_maps(path: Path, formats: Formats, options: InputOptions) -> int:
    """Return the number of maps in a file, or 1 for a bad file, which is reported later."""
    try:
        return open_image(path, formats, options).n_maps
    except OursNeuroError:
        return 1


def _observations_of_stack(path: Path, n_maps: int) -> list[Observation]:
    return [
        Observation(str(volume), path, volume=volume, source=f"{path}[{volume}]", n_volumes=n_maps)
        for volume in range(n_maps)
    ]


def _observations_of_files(selections: list[Selection], paths: list[Path]) -> list[Observation]:
    """Return an observation for each selection. ``paths`` are their distinct files.

    If several maps were chosen in one file, each id ends with its choice, as in ``stats[2]``.
    """
    id_of_path = dict(zip(paths, distinct_ids(paths), strict=True))
    n_selections = Counter(selection.path for selection in selections)
    observations = []
    for path, chosen_map in selections:
        suffix = f"[{chosen_map}]" if n_selections[path] > 1 else ""
        observations.append(
            Observation(
                id_of_path[path] + suffix, path, chosen_map=chosen_map, source=f"{path}{suffix}"
            )
        )
    return observations


def files_named_by(user_input: Path, formats: Formats) -> list[Path]:
    """Return the files that one input stands for, without opening any image."""
    return [selection.path for selection in Search(formats).expand(user_input)]


def names_of(observations: Sequence[Observation]) -> Names:
    """Return the names by which covariates and lists of exclusions can find the observations."""
    ids = [observation.id for observation in observations]
    if observations and observations[0].n_volumes:
        return Names(ids, n_numbered=observations[0].n_volumes)
    return Names(ids, [observation.path for observation in observations])


def hint_for_few(
    inputs: Sequence[str | Path], observations: Sequence[Observation], formats: Formats
) -> str:
    """Return the end of the error about too few maps.

    It names the files that were found, and gives a glob for any subfolders that were not searched.
    """
    hint = ""
    if observations:
        file_names = list(dict.fromkeys(observation.path.name for observation in observations))
        hint = f"Found: {listed(file_names)}."

    search = Search(formats)
    folders = [path for path in map(Path, inputs) if path.is_dir()]
    for folder in folders:
        deeper_files = [path for path in search.files_in(folder, "**/*") if path.parent != folder]
        if deeper_files and search.files_in(folder, "*"):
            hint += (
                f" The subfolders of {folder} were not searched, since it holds such files itself."
                f" To take their {len(deeper_files)}, give '{_glob_like(deeper_files[0], folder)}'."
            )
    return hint


def _glob_like(example: Path, folder: Path) -> str:
    """Return a glob for the files that have the depth and the ending of ``example``."""
    wildcards = "/".join("*" for _ in example.relative_to(folder).parts)
    ending = example.name[len(stem_of(example)) :]
    return f"{glob.escape(str(folder))}/{wildcards}{ending}"


def named_like(observations: list[Observation], id_: str, source: Path) -> list[Observation]:
    """Return the observations with ids that are built as a saved cohort's were.

    A file's id otherwise depends on which other files are given with it: ``con_0001`` alone, but
    ``sub-01/con_0001`` among its namesakes. ``id_`` and ``source`` are the id and the path of one
    saved scan. New files of the same name take their ids from the folders at the same depths. If
    that would make two ids equal, nothing changes.
    """
    id_folders = id_.split("/")[:-1]
    depths = [depth for depth, parent in enumerate(source.parents) if parent.name in id_folders]
    if not depths or observations[0].volume is not None:
        return observations
    depths = depths[: len(id_folders)]

    def new_id(observation: Observation) -> str:
        """Return the id with its folders, or the present id if the file has another name."""
        path = observation.path
        if stem_of(path) != stem_of(source):
            return observation.id
        folders = [parent.name for depth, parent in enumerate(path.parents) if depth in depths]
        return "/".join([*reversed(folders), stem_of(path)])

    renamed = [replace(observation, id=new_id(observation)) for observation in observations]
    if len({observation.id for observation in renamed}) < len(renamed):
        return observations
    return renamed
