"""A BOLD run, streamed from disk and held once: masked and in float32."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.io.images import ImageFile, open_image, read_maps
from ours_neuro.io.layout import Layout, read_mask
from ours_neuro.io.sheets import open_sheet

MIN_FRAMES = 20
_DIMMEST_BRAIN = 0.15  # of the 98th percentile
_SECONDS = {"sec": 1, "msec": 1e-3}
# fMRIPrep's present names, then those from before 1.2.
_NUISANCE = [
    "trans_x",
    "trans_y",
    "trans_z",
    "rot_x",
    "rot_y",
    "rot_z",
    "csf",
    "white_matter",
    "X",
    "Y",
    "Z",
    "RotX",
    "RotY",
    "RotZ",
    "CSF",
    "WhiteMatter",
]
_START_UP = ("non_steady_state_outlier", "NonSteadyStateOutlier")
_DISPLACEMENT = ("framewise_displacement", "FramewiseDisplacement")


@dataclass(frozen=True)
class Run:
    series: np.ndarray  # frames by masked locations
    layout: Layout


def load_run(path: Path, mask_path: Path | None = None) -> Run:
    """Locations that are constant, or not finite in some frame, are left out."""
    file = open_image(path)
    if file.n_maps < MIN_FRAMES:
        raise DataError(f"{path}: {file.n_maps} frame(s). Give a run of at least {MIN_FRAMES}.")
    mask, brightness = _scan(file)
    if mask_path:
        mask &= read_mask(mask_path, file.space)
    elif file.space.kind == "volume" and mask.any():
        mask &= brightness > _DIMMEST_BRAIN * np.percentile(brightness[mask], 98)
    if not mask.any():
        raise DataError(f"{path}: no voxel in the mask varies over time. Check the run and mask.")
    series = np.empty((file.n_maps, mask.sum()), np.float32)
    for frame, values in zip(series, read_maps(file, range(file.n_maps)), strict=True):
        frame[:] = values[mask]
    return Run(series, Layout(file.space, mask, zero_is_data=True))


def _scan(file: ImageFile) -> tuple[np.ndarray, np.ndarray]:
    frames = read_maps(file, range(file.n_maps))
    first = next(frames)
    varies, brightness = np.zeros(len(first), bool), np.abs(first, dtype=float)
    for values in frames:
        varies |= values != first
        brightness += np.abs(values)
    return varies & np.isfinite(brightness), brightness


def header_tr(path: Path) -> float:
    image = nib.load(path)
    if isinstance(image, nib.Cifti2Image):
        return float(image.header.get_axis(0).step)
    if isinstance(image, nib.Nifti1Pair):
        tr = float(image.header.get_zooms()[3]) * _SECONDS.get(image.header.get_xyzt_units()[1], 0)
        if 0 < tr < 30 and set(image.header.get_zooms()) != {1}:  # all ones were never filled in
            return tr
    raise DataError(f"{path}: neither a sidecar nor the header gives a true TR. Give --tr.")


def read_confounds(path: Path, n_frames: int) -> tuple[np.ndarray, float | None]:
    """Motion, CSF, white matter and start-up regressors, and mean framewise displacement."""
    sheet = open_sheet(path)
    rows = [cells for _, cells in sheet.rows]
    if len(rows) != n_frames:
        raise DataError(
            f"{path}: {len(rows)} rows for {n_frames} frames. Give the run's own table."
        )

    def columns(wanted: list[str]) -> np.ndarray:
        positions = list(map(sheet.column, wanted))
        try:
            return np.array([[sheet.number(row[at]) for at in positions] for row in rows])
        except ValueError as error:
            raise DataError(f"{path}: {error}. Write a number or n/a.") from None

    nuisance = columns([n for n in sheet.header if n in _NUISANCE or n.startswith(_START_UP)])
    displacement = columns([name for name in sheet.header if name in _DISPLACEMENT])
    known = displacement[np.isfinite(displacement)]
    return np.nan_to_num(nuisance), float(known.mean()) if known.size else None
