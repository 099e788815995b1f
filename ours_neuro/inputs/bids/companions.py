"""The files that go with a BIDS file: its mask, its confounds, its motion and its sidecars."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.bids.acquisitions import (
    ACQUISITION_ENTITIES,
    acquisition_of,
    is_anatomy,
    person_of,
)
from ours_neuro.inputs.bids.analyses import joined_runs
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.bids.tree import BidsFile, Filters, read_json
from ours_neuro.inputs.formats import (
    RUN_FORMATS,
    files_of,
    is_image_name,
    open_image,
    sidecar_path_of,
)
from ours_neuro.inputs.motion import read_motion

# The entities that identify the grid on which a run is stored.
_GRID_ENTITIES = ("space", "cohort", "res", "extension")

# The entities in which a companion may differ from its run, since they say what the file is.
_FREE_ENTITIES = ("desc", "label", "variant", "suffix", "extension", "datatype")

# How the names of the companions end, in the present and earlier versions of fMRIPrep.
_MASK_ENDINGS = ("brain_mask.nii.gz", "brain_mask.nii", "brainmask.nii.gz")
_CONFOUNDS_ENDINGS = ("confounds_timeseries.tsv", "confounds_regressors.tsv", "_confounds.tsv")
_XCPD_MOTION_ENDING = "_motion.tsv"

# A file lies at most this many folders deep in its person's folder, as in sub-01/ses-1/func.
_MAX_DEPTH_IN_SUBJECT = 3


def mask_and_confounds(bold: Path) -> tuple[Path | None, Path | None]:
    """Return a run's brain mask and its table of confounds. Either is None if it does not exist."""
    mask = _find_sibling(bold, (*ACQUISITION_ENTITIES, *_GRID_ENTITIES), _MASK_ENDINGS)
    confounds = _find_sibling(bold, ACQUISITION_ENTITIES, _CONFOUNDS_ENDINGS)
    return mask, confounds


def _find_sibling(path: Path, equal_keys: Sequence[str], endings: tuple[str, ...]) -> Path | None:
    """Return the file beside ``path`` that has one of the endings and belongs to it, or None.

    The two files must agree in the entities ``equal_keys``, also in which of them they lack. The
    sibling may lack other entities, but not add or contradict any, apart from the free ones. If
    several siblings fit, the one with the most entities is taken.
    """
    entities = BidsFile.at(path).entities
    filters = {key: [entities.get(key)] for key in equal_keys}

    siblings = sorted(entry for entry in path.parent.iterdir() if entry.name.endswith(endings))
    candidates = [
        sibling
        for sibling in map(BidsFile.at, siblings)
        if sibling.passes(filters) and _adds_no_entity(sibling, entities)
    ]
    if not candidates:
        return None
    return max(candidates, key=lambda sibling: len(sibling.entities)).path


def _adds_no_entity(sibling: BidsFile, entities: dict[str, str]) -> bool:
    """Return whether all the sibling's entities but the free ones are among these, and equal."""
    return all(
        entities.get(key) == value
        for key, value in sibling.entities.items()
        if key not in _FREE_ENTITIES
    )


def confounds_in(root: Path, filters: Filters) -> dict[str, Path]:
    """Return the table of motion of each run that passes the filters, by the run's id.

    Only the filters that choose between runs apply, since a table has no space or suffix to match.
    """
    paths = [*root.glob("sub-*/*/sub-*.tsv"), *root.glob("sub-*/ses-*/*/sub-*.tsv")]
    tables = [
        BidsFile.at(path)
        for path in sorted(paths)
        if path.name.endswith(_CONFOUNDS_ENDINGS)
        or (path.parent.name == "func" and path.name.endswith(_XCPD_MOTION_ENDING))
    ]
    of_runs = {key: filters[key] for key in ACQUISITION_ENTITIES if key in filters}
    joined = joined_runs(tables)
    return {
        acquisition_of(table.path.name, table.path.parent.name): table.path
        for table in reversed(tables)  # so that the first of a run's echoes is kept
        if table.passes(of_runs) and table.path not in joined
    }


def pipeline_reports(root: Path) -> dict[str, list[Path]]:
    """Return the pipeline's own reports, by the label of their person."""
    reports = defaultdict(list)
    for path in sorted(root.glob("sub-*.html")):
        reports[person_of(path.stem)].append(path)
    return dict(reports)


def reports_showing(name: str, reports_by_person: Mapping[str, list[Path]]) -> list[Path]:
    """Return those of the `pipeline_reports` that show the scan of this name.

    fMRIPrep splits the report of a person with many sessions, as into sub-01_anat.html and
    sub-01_ses-1_func.html.
    """
    reports = reports_by_person.get(person_of(name), [])
    session = parse_name(name)[0].get("ses")
    if session is None and not is_anatomy(name):
        return reports
    return [path for path in reports if parse_name(path.name)[0].get("ses") in (None, session)]


def has_other_desc(bold: Path) -> bool:
    """Return whether the same run lies beside it in another form, such as smoothed or denoised."""
    entities = BidsFile.at(bold).entities
    no_desc = {"desc": ""}
    for sibling in bold.parent.glob("*_bold.*"):
        sibling_entities = BidsFile.at(sibling).entities
        if sibling_entities != entities and sibling_entities | no_desc == entities | no_desc:
            return True
    return False


def mean_displacement(path: Path) -> float | None:
    """Return the mean framewise displacement of a result of XCP-D, or None if it is not known."""
    table = _motion_table(path)
    with suppress(OursNeuroError):  # no verdict depends on it, so a bad table is no error
        return read_motion(table).mean_fd if table else None
    return None


def _motion_table(path: Path) -> Path | None:
    """Return the table of motion that XCP-D writes beside its results, or None."""
    may_be_from_xcpd = path.name.startswith("sub-") and path.parent.name == "func" and path.exists()
    if not may_be_from_xcpd:
        return None
    return _find_sibling(path, ACQUISITION_ENTITIES, (_XCPD_MOTION_ENDING,))


def files_read_with(path: Path) -> list[Path]:
    """Return an input, and every file that reading it may look at. Some of them may not exist."""
    if not is_image_name(path, RUN_FORMATS):
        return [path]

    paths = [*files_of(path), sidecar_path_of(path)]
    if "_bold" in path.name and "_boldmap" not in path.name:
        paths += _inherited_sidecars(path)
    motion_table = _motion_table(path)
    if motion_table:
        paths.append(motion_table)
    return paths


def sidecar_of(path: Path) -> dict[str, Any]:
    """Return the content of the JSON file that has this file's name, or {} if there is none."""
    sidecar = sidecar_path_of(path)
    return read_json(sidecar) if sidecar.is_file() else {}


def is_skull_stripped(path: Path) -> bool:
    """Return whether the image's sidecar says that the skull was stripped.

    A sidecar that cannot be read counts as no, since outside BIDS a JSON file of that name may
    hold anything.
    """
    with suppress(OursNeuroError):
        return sidecar_of(path).get("SkullStripped") is True
    return False


def repetition_time(run: Path, given: float | None = None) -> float | None:
    """Return a run's TR in seconds: the given one, its sidecars' or its header's, or else None.

    No verdict depends on it, so a file that cannot be read is no error here.
    """
    with suppress(OursNeuroError):
        stated = given or inherited_sidecar(run).get("RepetitionTime")
        if isinstance(stated, int | float) and stated > 0:
            return float(stated)
    with suppress(OursNeuroError):
        return open_image(run).repetition_time() if is_image_name(run) else None
    return None


def inherited_sidecar(path: Path) -> dict[str, Any]:
    """Return the merged content of every sidecar that applies to a file. The nearest one wins."""
    content: dict[str, Any] = {}
    for sidecar in _inherited_sidecars(path):
        content |= read_json(sidecar)
    return content | sidecar_of(path)


def _inherited_sidecars(path: Path) -> Iterator[Path]:
    """Yield the sidecars that apply by BIDS's inheritance principle, the most general one first.

    A sidecar applies if it has the file's suffix, and only entities that the file has too.
    """
    entities = BidsFile.at(path).entities
    suffix = entities["suffix"]
    for folder in _folders_from_root(path):
        for sidecar in sorted(folder.glob(f"*{suffix}.json"), key=_count_entities):
            sidecar_entities, sidecar_suffix = parse_name(sidecar.name)
            has_bids_name = sidecar.name.count("_") == len(sidecar_entities)
            applies = sidecar_suffix == suffix and sidecar_entities.items() <= entities.items()
            if has_bids_name and applies:
                yield sidecar


def _count_entities(path: Path) -> int:
    entities, _ = parse_name(path.name)
    return len(entities)


def _folders_from_root(path: Path) -> list[Path]:
    """Return the folders from the dataset's root down to the one that holds the file.

    The root is the folder above the person's. Outside a person's folder, only the file's own folder
    is returned.
    """
    n_folders = 1
    for depth, folder in enumerate(path.parents[:_MAX_DEPTH_IN_SUBJECT], start=1):
        if folder.name.startswith("sub-"):
            n_folders = depth + 1
            break
    return list(reversed(path.absolute().parents[:n_folders]))
