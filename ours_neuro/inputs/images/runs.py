"""Load one BOLD run as a masked matrix of frames, and read its TR."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.compute.budget import Budget, Needs, active_client
from ours_neuro.compute.matrix import ArrayMatrix, Matrix, spans
from ours_neuro.compute.sharing import require_seen
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import RUN_FORMATS, files_of, open_image
from ours_neuro.inputs.formats.base import ImageFile
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.images import decoded
from ours_neuro.inputs.images.decoded import BYTES_PER_VALUE
from ours_neuro.inputs.images.masks import Layout, read_mask
from ours_neuro.options import InputOptions

# The shortest run that is analysed. It is a judgement.
MIN_FRAMES = 20
# This percentile of the voxels' brightness stands for bright tissue, and ignores a few hot voxels.
_BRIGHT_PERCENTILE = 98
# Without a mask, a voxel is brain if it exceeds this share of that brightness. It is a judgement.
_MIN_BRAIN_BRIGHTNESS = 0.15
# An estimate of the memory that a task takes for each location while it decodes frames.
_BYTES_PER_LOCATION = 48


@dataclass(frozen=True)
class Run:
    """A run's ``(n_frames, n_features)`` series in float32, and the layout of its features."""

    series: Matrix
    layout: Layout


def load_run(
    path: Path,
    options: InputOptions,
    budget: Budget,
    work_dir: Path,
    later_needs: Callable[[int, Layout], Needs],
    spill: bool = False,
) -> Run:
    """Decode and mask a run, and return it.

    Locations that are constant, or not finite in some frame, are left out.

    The series goes into ``work_dir`` if it does not fit the budget, if a cluster does the work, or
    if ``spill`` asks for that. Otherwise it stays in memory.

    ``later_needs(n_frames, layout)`` returns the memory that the caller will need afterwards, so
    that too small a budget is refused here.
    """
    file = open_run(path.absolute(), options)  # a worker may start in another folder
    require_seen([file.path])
    user_mask = read_mask(options.mask, file.space, options.resample) if options.mask else None
    within = read_mask(options.within, file.space, options.resample) if options.within else None

    # A compressed file can only be read from its start, so each pass through it is one task.
    must_spill = spill or active_client() is not None
    first_pass = partial(
        _first_pass,
        user_mask=user_mask,
        within=within,
        max_bytes=0 if must_spill else budget.share("data"),
    )
    layout, series = run_tasks(first_pass, [file], budget, "Masking")[0]

    n_frames = file.n_maps
    n_features = int(layout.mask.sum())
    needs = Needs(task=_BYTES_PER_LOCATION * file.space.size) + later_needs(n_frames, layout)
    budget.admit(needs, f"{n_frames} frames of {n_features} values")

    if must_spill or BYTES_PER_VALUE * n_frames * n_features > budget.share("data"):
        store = partial(_store_series, mask=layout.mask, folder=work_dir / "decoded")
        return Run(run_tasks(store, [file], budget, "Reading")[0], layout)
    if series is None:
        (series,) = _read_chunks(file, layout.mask, [slice(0, n_frames)])
    return Run(ArrayMatrix(series), layout)


def open_run(path: Path, options: InputOptions | None = None) -> ImageFile:
    """Open a run's file, and refuse it if it has too few frames."""
    file = open_image(path, RUN_FORMATS, options)
    if file.n_maps < MIN_FRAMES:
        raise DataError(f"{path}: {file.n_maps} frame(s). Give a run of at least {MIN_FRAMES}.")
    return file


def _first_pass(
    file: ImageFile, user_mask: np.ndarray | None, within: np.ndarray | None, max_bytes: int
) -> tuple[Layout, np.ndarray | None]:
    """Read all the frames, and return the run's layout and, if possible, its masked series.

    The mask is known only at the end. To spare a second pass, the frames are kept meanwhile at the
    likely locations: those of ``user_mask``, or else those that are not zero in the first frame.
    The series is None if that needs more than ``max_bytes``, or if the mask has other locations.

    ``within`` is a further mask, which only narrows the user's or the automatic one.
    """
    frames = file.read(range(file.n_maps))
    first_frame = next(frames)
    likely_locations = np.flatnonzero(user_mask if user_mask is not None else first_frame != 0)

    # There must be room for two copies, since the kept frames are cut to the mask at the end.
    kept_frames = None
    if 2 * BYTES_PER_VALUE * file.n_maps * len(likely_locations) <= max_bytes:
        kept_frames = np.empty((file.n_maps, len(likely_locations)), np.float32)

    varies = np.zeros(len(first_frame), bool)
    brightness = np.zeros(len(first_frame))
    for index, frame in enumerate(chain([first_frame], frames)):
        varies |= frame != first_frame
        brightness += np.abs(frame)
        if kept_frames is not None:
            # In its default mode, ``take`` would write to a buffer first.
            frame.take(likely_locations, out=kept_frames[index], mode="clip")

    mask = varies & np.isfinite(brightness)
    if user_mask is not None:
        mask &= user_mask
    elif isinstance(file.space, VolumeSpace) and mask.any():
        bright_tissue = np.percentile(brightness[mask], _BRIGHT_PERCENTILE)
        mask &= brightness > _MIN_BRAIN_BRIGHTNESS * bright_tissue
    if within is not None:
        mask &= within
    if not mask.any():
        raise DataError(
            f"{file.path}: no voxel in the mask varies over time. Check the run and mask."
        )
    layout = Layout(file.space, mask, zero_is_data=True)

    is_in_mask = mask[likely_locations]
    if kept_frames is None or is_in_mask.sum() < mask.sum():
        return layout, None
    if is_in_mask.all():
        return layout, kept_frames
    return layout, kept_frames.compress(is_in_mask, axis=1)


def _read_chunks(
    file: ImageFile, mask: np.ndarray, frame_spans: list[slice]
) -> Iterator[np.ndarray]:
    """Yield the masked frames of each span. The spans must follow each other from frame 0."""
    frames = file.read(range(file.n_maps))
    for span in frame_spans:
        chunk = np.empty((span.stop - span.start, mask.sum()), np.float32)
        for row in chunk:
            row[:] = next(frames)[mask]
        yield chunk


def _store_series(file: ImageFile, mask: np.ndarray, folder: Path) -> Matrix:
    """Return the masked series as files in ``folder``, reusing those of an earlier run."""
    key = decoded.digest(file, decoded.state_of(files_of(file.path)), np.packbits(mask).tobytes())
    frame_spans = spans(file.n_maps, decoded.CHUNK_ROWS)
    paths = [folder / f"{key}-{span.start}.f32" for span in frame_spans]
    n_features = int(mask.sum())

    if not all(path.exists() for path in paths):
        decoded.require_disk(folder, BYTES_PER_VALUE * file.n_maps * n_features)
        for path, chunk in zip(paths, _read_chunks(file, mask, frame_spans), strict=True):
            decoded.save_rows(path, chunk)

    starts = np.array([0, *(span.stop for span in frame_spans)])
    return decoded.StoredMatrix(paths, starts, n_features)


def header_tr(path: Path) -> float:
    """Return the TR in seconds from a run's header, for a run whose sidecars give none."""
    tr = open_image(path).repetition_time()
    if not tr:
        raise DataError(f"{path}: neither a sidecar nor the header gives a true TR. Give --tr.")
    return tr
