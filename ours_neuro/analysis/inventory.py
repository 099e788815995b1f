"""Take stock of a study before its analyses: write each run's motion, and what is missing."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.bids import missing
from ours_neuro.inputs.bids.acquisitions import acquisition_of, person_of
from ours_neuro.inputs.bids.companions import repetition_time
from ours_neuro.inputs.bids.tree import BidsFile
from ours_neuro.inputs.formats import open_image
from ours_neuro.inputs.motion import read_motion
from ours_neuro.inputs.text import read_tsv
from ours_neuro.outputs import names
from ours_neuro.outputs.motion import RunMotion, summarise_motion, write_motion
from ours_neuro.outputs.staging import staging
from ours_neuro.outputs.study import StudyRecord, write_record, write_shortfalls


@dataclass(frozen=True)
class Inventory:
    """What a dataset holds, as far as the filters let it count.

    Attributes
    ----------
    files
        The chosen scans, maps and runs.
    confounds
        The table of motion of each run that has one, by the run's id.
    people
        The labels of all who have any output, whether or not the filters chose it.
    wanted_people
        Those whom `--participant-label` names. It is empty without that flag.
    participants
        The table that lists who took part, if there is one.
    tr
        The repetition time that the user gave, if any.
    """

    files: list[Path]
    confounds: dict[str, Path]
    people: list[str]
    wanted_people: list[str]
    participants: Path | None
    tr: float | None


def take_stock(inventory: Inventory, record: StudyRecord, out_dir: Path) -> None:
    """Write `motion.tsv`, `missing.tsv`, and the study's record.

    A file that cannot be read costs only its own row, and gets a warning in the record.
    """
    runs, trs, warnings = _measure_runs(inventory, record.fd_threshold, out_dir)
    dataset = Path(record.dataset)
    people = inventory.people
    wanted = inventory.wanted_people
    try:
        shortfalls = missing.people_without_output(dataset, inventory.participants, people, wanted)
    except OursNeuroError as problem:
        shortfalls = missing.people_without_output(dataset, None, people, wanted)
        warnings.append(f"Who took part is not known: {problem}")

    files = map(BidsFile.at, [*inventory.files, *inventory.confounds.values()])
    shortfalls += missing.missing_scans(files, people)
    shortfalls += missing.odd_runs({run.id: run.n_frames for run in runs}, trs)
    shortfalls += missing.crash_logs(dataset, wanted)

    motion = names.MOTION.at(out_dir)
    # The index of a whole study leads to its runs' pages by this table, even without confounds.
    has_table = bool(inventory.confounds or (record.is_whole and runs))
    stale = [] if has_table else [motion, names.sidecar_path(motion)]
    with staging(out_dir, prefix=None, only=stale) as folder:
        write_shortfalls(sorted(shortfalls, key=lambda shortfall: shortfall.person), folder)
        write_record(replace(record, warnings=[*record.warnings, *warnings]), folder)
        if has_table:
            table = write_motion(runs, record.fd_threshold, folder)
            # Nipype takes a file with a new time for a changed one, and would repeat its nodes.
            if motion.is_file() and motion.read_bytes() == table.read_bytes():
                table.unlink()


def _measure_runs(
    inventory: Inventory, threshold: float, out_dir: Path
) -> tuple[list[RunMotion], dict[str, float], list[str]]:
    """Return a row for each run, the TRs that are known by the runs' ids, and any warnings."""
    bolds = {
        acquisition_of(path.name): path
        for path in inventory.files
        if BidsFile.at(path).entities["suffix"] == "bold"
    }
    verdict_tables = defaultdict(list)
    for table in out_dir.glob(names.RUN_OUTLIERS.glob):
        verdict_tables[acquisition_of(table.name)].append(table)

    runs = []
    trs = {}
    warnings = []
    for id_ in sorted({*bolds, *inventory.confounds}):
        confounds = inventory.confounds.get(id_)
        tr = inventory.tr or _repetition_time(id_, bolds.get(id_), confounds)
        if tr:
            trs[id_] = tr
        is_outlying = _outlying_frames(verdict_tables[id_])
        run = RunMotion(id_, n_frames=_count_frames(bolds.get(id_)))
        if is_outlying is not None:
            run = run._replace(outlying_frames=int(is_outlying.sum()))

        try:
            if confounds:
                motion = read_motion(confounds)
                fits = is_outlying is not None and len(is_outlying) == len(motion.fd)
                run = summarise_motion(id_, motion, threshold, tr, is_outlying if fits else None)
        except OursNeuroError as problem:
            warnings.append(f"The motion of {id_} is not known: {problem}")
        runs.append(run)
    return runs, trs, warnings


def _repetition_time(id_: str, bold: Path | None, confounds: Path | None) -> float | None:
    """Return a run's TR. If its images are absent, their sidecars may still be there."""
    candidates = [bold] if bold else []
    if confounds and "_task-" in id_:
        beside = sorted(confounds.parent.glob(f"{person_of(id_)}_*_bold.*"))
        candidates += [path for path in beside if acquisition_of(path.name) == id_]
        # A sidecar higher up in the tree also applies to a file that does not exist.
        candidates.append(confounds.with_name(f"{id_}_bold.nii"))
    return next(filter(None, map(repetition_time, candidates)), None)


def _count_frames(bold: Path | None) -> float:
    with suppress(OursNeuroError):  # a bad run is reported where it is processed
        return open_image(bold).n_maps if bold else math.nan
    return math.nan


def _outlying_frames(tables: Sequence[Path]) -> np.ndarray | None:
    """Return which frames are outliers in any of a run's tables, such as each hemisphere's.

    The result has shape ``(n_frames,)``. It is None if there is no table, or their lengths differ.
    """
    verdicts = [[row["category"] == "outlier" for row in read_tsv(table)] for table in tables]
    if len(set(map(len, verdicts))) != 1:
        return None
    return np.sum(verdicts, axis=0) > 0
