"""Sum up each run's motion in a row of `group/motion.tsv`, and write and read that table."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.files import reading, write_json
from ours_neuro.inputs.motion import Motion
from ours_neuro.inputs.text import read_tsv, write_tsv
from ours_neuro.outputs import names

_SECONDS_PER_MINUTE = 60

# A run gets the milder flag beyond any of the next three. This share of moved frames is one at
# which studies commonly exclude a run.
MAX_SHARE_OVER = 0.2
# The largest displacement. It is more than a usual voxel's side.
MAX_FD_MM = 5
# The run's mean FD over its task's median. It is a judgement that few runs of a calm study meet.
MAX_RATIO_TO_MEDIAN = 3


class RunMotion(NamedTuple):
    """One row of the table. A value that is not known is NaN."""

    id: str
    n_frames: float = math.nan
    mean_fd: float = math.nan
    max_fd: float = math.nan
    frames_over: float = math.nan
    minutes_kept: float = math.nan
    outlying_frames: float = math.nan


# The columns that a limit may name, each with its description.
MOTION_COLUMNS = {
    "n_frames": "The run's length in frames. No other column counts its start-up frames.",
    "mean_fd": "The mean framewise displacement (FD), in mm.",
    "max_fd": "The largest FD, in mm.",
    "frames_over": "How many frames have an FD above the threshold.",
    "minutes_kept": "How long the other frames last. n/a if the repetition time is not known.",
    "outlying_frames": "How many frames are outliers. n/a if the frames were not judged.",
}


def summarise_motion(
    id_: str, motion: Motion, threshold: float, tr: float | None, is_outlying: np.ndarray | None
) -> RunMotion:
    """Return a run's row. ``is_outlying`` has shape ``(n_frames,)``, if the frames were judged."""
    is_steady = ~motion.is_start_up
    row = RunMotion(id_, n_frames=len(motion.fd))
    if is_outlying is not None:
        row = row._replace(outlying_frames=int(np.sum(is_outlying & is_steady)))

    fd = motion.steady_fd
    if not fd.size:
        return row
    n_over = int(np.sum(fd > threshold))
    n_kept = int(is_steady.sum()) - n_over
    return row._replace(
        mean_fd=float(fd.mean()),
        max_fd=float(fd.max()),
        frames_over=n_over,
        minutes_kept=n_kept * tr / _SECONDS_PER_MINUTE if tr else math.nan,
    )


def write_motion(runs: Sequence[RunMotion], threshold: float, folder: Path) -> Path:
    """Write the table and its sidecar into an output folder, and return the table's path."""
    columns = dict(zip(RunMotion._fields, zip(*runs, strict=True), strict=True))
    table = write_tsv(names.MOTION.at(folder), columns)

    descriptions = {"id": "The run.", **MOTION_COLUMNS}
    sidecar = {"Description": names.MOTION.description, "FDThreshold": threshold}
    column_fields = {name: {"Description": text} for name, text in descriptions.items()}
    write_json(names.sidecar_path(table), sidecar | column_fields)
    return table


def read_motion_table(table: Path) -> list[RunMotion]:
    """Return the rows of a table that `write_motion` wrote."""
    with reading(table, "a table of motion"):
        return [
            RunMotion(cells["id"], *(float(cells[name] or "nan") for name in MOTION_COLUMNS))
            for cells in read_tsv(table)
        ]
