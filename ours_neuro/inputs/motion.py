"""Read a run's head motion from the file of fMRIPrep, XCP-D, FSL, SPM or AFNI.

Motion is summed up as framewise displacement (FD; Power and others, 2012): the absolute changes of
the three shifts and the three rotations from one frame to the next, with each rotation as an arc on
a sphere of the head's size. A table with headings says what its columns are. Six bare columns do
not, so their order and their units follow from the file's name or else from their sizes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.inputs.delimited import is_number
from ours_neuro.inputs.tables.sheets import open_sheet
from ours_neuro.inputs.text import read_text

# The radius of the sphere on which rotations become distances, after Power and others.
_HEAD_RADIUS_MM = 50

# The headings of fMRIPrep's table: the present ones, and then those from before version 1.2.
_FD_HEADINGS = ("framewise_displacement", "FramewiseDisplacement")
_PARAMETER_HEADINGS = (
    ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"),
    ("X", "Y", "Z", "RotX", "RotY", "RotZ"),
)
_TISSUE_HEADINGS = ("csf", "white_matter", "CSF", "WhiteMatter")
_START_UP_PREFIXES = ("non_steady_state_outlier", "NonSteadyStateOutlier")

# A head turns by about as many degrees as it shifts by mm, which is 57 times fewer radians. The
# geometric middle of those two ratios tells radians from degrees.
_RADIANS_RATIO = np.sqrt(np.degrees(1))
# The file of `3dvolreg -dfile` has the frame's number before the six columns, and two errors after.
_N_AFNI_DFILE_COLUMNS = 9
_CURE_FOR_A_GUESS = (
    "If that is wrong, give it the headings trans_x, trans_y and trans_z (in mm) and rot_x, rot_y "
    "and rot_z (in radians)."
)


class _Convention(NamedTuple):
    """How one program writes its six columns."""

    program: str
    rotations_first: bool
    in_degrees: bool

    def __str__(self) -> str:
        parts = ["three shifts in mm"]
        rotations = f"three rotations in {'degrees' if self.in_degrees else 'radians'}"
        parts.insert(0 if self.rotations_first else 1, rotations)
        return f"{' and then '.join(parts)}, as {self.program} writes them"


_FSL = _Convention("FSL", rotations_first=True, in_degrees=False)
_SPM = _Convention("SPM", rotations_first=False, in_degrees=False)
_AFNI = _Convention("AFNI", rotations_first=True, in_degrees=True)


@dataclass(frozen=True)
class Motion:
    """The head's motion during one run.

    Attributes
    ----------
    fd : array of shape (n_frames,)
        The framewise displacement in mm. It is NaN where unknown, as it is for the first frame.
    is_start_up : array of bool, of shape (n_frames,)
        Whether the frame was taken before the signal had become steady.
    notes, warnings : sequence of str
        How bare columns were read. It is a warning if that was a guess.
    """

    fd: np.ndarray
    is_start_up: np.ndarray
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def steady_fd(self) -> np.ndarray:
        """The known displacements of the frames after the start-up."""
        return self.fd[np.isfinite(self.fd) & ~self.is_start_up]

    @property
    def mean_fd(self) -> float | None:
        return float(self.steady_fd.mean()) if self.steady_fd.size else None


class _Confounds:
    """A table with headings and a row for each frame, such as fMRIPrep's."""

    def __init__(self, path: Path) -> None:
        self.sheet = open_sheet(path)
        self.rows = [cells for _, cells in self.sheet.rows]

    def columns(self, headings: Sequence[str]) -> np.ndarray:
        """Return those of these columns that the table has, as ``(n_frames, n_columns)``."""
        header = self.sheet.header
        positions = [header.index(heading) for heading in headings if heading in header]
        try:
            numbers = [[self.sheet.number(cells[at]) for at in positions] for cells in self.rows]
        except ValueError as error:
            raise DataError(f"{self.sheet.path}: {error}. Write a number or n/a.") from None
        return np.array(numbers, float)

    def start_up_columns(self) -> np.ndarray:
        return self.columns(
            [heading for heading in self.sheet.header if heading.startswith(_START_UP_PREFIXES)]
        )

    def motion(self) -> Motion:
        """Return the table's own FD, or else that of its six parameters, or else an unknown one."""
        is_start_up = np.nansum(self.start_up_columns(), axis=1) > 0
        stated = self.columns(_FD_HEADINGS)
        if np.isfinite(stated).any():
            return Motion(stated[:, 0], is_start_up)

        for headings in _PARAMETER_HEADINGS:
            if set(headings) <= set(self.sheet.header):
                return Motion(_displacement(self.columns(headings), _SPM), is_start_up)
        return Motion(np.full(len(self.rows), np.nan), is_start_up)


def read_motion(path: Path, n_frames: int | None = None) -> Motion:
    """Return the motion in a file. With ``n_frames``, a file of another length is refused."""
    lines = [line.replace(",", " ").split() for line in read_text(path).splitlines()]
    rows = [cells for cells in lines if cells and not cells[0].startswith("#")]
    if rows and all(map(is_number, rows[0])):
        motion = _motion_of_bare_columns(path, rows)
    else:
        motion = _Confounds(path).motion()
    if n_frames is not None:
        _require_length(path, len(motion.fd), n_frames)
    return motion


def read_confounds(path: Path, n_frames: int) -> tuple[np.ndarray, float | None]:
    """Return the nuisance regressors and the mean framewise displacement from fMRIPrep's table.

    The regressors are ``(n_frames, n_regressors)``, with 0 for a missing value. They are those of
    motion, CSF, white matter and start-up frames that the table has. The displacement is None if
    the table gives none.
    """
    table = _Confounds(path)
    _require_length(path, len(table.rows), n_frames)
    present, earlier = _PARAMETER_HEADINGS
    signals = table.columns([*present, *earlier, *_TISSUE_HEADINGS])
    regressors = np.column_stack([signals, table.start_up_columns()])
    return np.nan_to_num(regressors), table.motion().mean_fd


def _require_length(path: Path, n_rows: int, n_frames: int) -> None:
    if n_rows != n_frames:
        raise DataError(f"{path}: {n_rows} rows for {n_frames} frames. Give the run's own table.")


def _displacement(parameters: np.ndarray, convention: _Convention) -> np.ndarray:
    """Return the FD ``(n_frames,)`` of six parameters ``(n_frames, 6)``. The first one is NaN."""
    first, second = np.split(np.abs(np.diff(parameters, axis=0)), 2, axis=1)
    turns = first if convention.rotations_first else second
    shifts = second if convention.rotations_first else first
    radians = np.radians(turns) if convention.in_degrees else turns
    return np.array([np.nan, *(shifts + _HEAD_RADIUS_MM * radians).sum(axis=1)])


def _motion_of_bare_columns(path: Path, rows: list[list[str]]) -> Motion:
    """Return the motion in a file without headings, with an account of how it was read."""
    try:
        parameters = np.array(rows, float)
    except ValueError:
        raise DataError(
            f"{path}: its lines do not all hold the same count of numbers. Give the motion "
            "parameters as FSL, SPM or AFNI wrote them."
        ) from None

    named = _convention_by_name(path.name)
    n_frames, n_columns = parameters.shape
    if n_columns == _N_AFNI_DFILE_COLUMNS and (parameters[:, 0] == np.arange(n_frames)).all():
        parameters = parameters[:, 1:7]
        named = _AFNI
    elif n_columns != 6:
        raise DataError(
            f"{path}: {n_columns} column(s) without headings. Give the six motion parameters of "
            "FSL, SPM or AFNI, or a table with the heading framewise_displacement."
        )

    by_size = _convention_by_size(parameters)
    convention = named or by_size
    account = f"{path.name} was read as {convention}"
    notes = []
    warnings = []
    if named is None:
        warnings.append(f"{account}. That is a guess from their sizes. {_CURE_FOR_A_GUESS}")
    elif named != by_size:
        warnings.append(
            f"{account}. That goes by its name, but the sizes look like {by_size.program}'s. "
            + _CURE_FOR_A_GUESS
        )
    else:
        notes.append(f"{account}.")
    return Motion(_displacement(parameters, convention), np.zeros(n_frames, bool), notes, warnings)


def _convention_by_name(name: str) -> _Convention | None:
    """Return the convention of the program that gives its files such names, if any does."""
    name = name.lower()
    if name.endswith(".par"):
        return _FSL
    if name.endswith(".1d"):
        return _AFNI
    return _SPM if name.startswith("rp_") else None


def _convention_by_size(parameters: np.ndarray) -> _Convention:
    """Return the convention that the sizes of the changes in ``(n_frames, 6)`` suggest."""
    changes = np.abs(np.diff(parameters, axis=0))
    first = np.nansum(changes[:, :3])
    second = np.nansum(changes[:, 3:])
    if second > _RADIANS_RATIO * first:
        return _FSL
    return _SPM if first > _RADIANS_RATIO * second else _AFNI
