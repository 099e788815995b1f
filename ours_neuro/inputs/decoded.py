"""Decode and mask batches of maps, and keep them in memory or in the work directory."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.compute.budget import MIB, Budget
from ours_neuro.compute.matrix import ArrayMatrix, Matrix
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.errors import InputOutputError, OursNeuroError
from ours_neuro.files import atomic_path
from ours_neuro.inputs.archive import Arrays, load_arrays, save_arrays
from ours_neuro.inputs.discovery import Observation
from ours_neuro.inputs.formats import files_of
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.masks import Layout, Tally, divided_by_mean, without_background

BATCH_ROWS = 16
Entry = tuple[Observation, ImageFile]


def compact(maps: list[np.ndarray]) -> Arrays:
    """Keep a batch without its background, until the mask is known."""
    finite = [np.isfinite(values) for values in maps]
    present = [known & (values != 0) for known, values in zip(finite, maps, strict=True)]
    kept = [values[where] for values, where in zip(maps, present, strict=True)]
    return {
        "finite": np.packbits(finite, axis=1),
        "present": np.packbits(present, axis=1),
        "values": np.concatenate(kept),
        "counts": np.array([len(values) for values in kept]),
        "binary": np.array([len(values) > 0 and np.ptp(values) == 0 for values in kept]),
    }


def count_into(tally: Tally, batch: Arrays) -> None:
    for row, values in enumerate(_values_by_row(batch)):
        tally.add(np.unpackbits(batch["present"][row], count=len(tally.counts)).view(bool), values)


def _values_by_row(batch: Arrays) -> list[np.ndarray]:
    return np.split(batch["values"], np.cumsum(batch["counts"])[:-1])


def masked(batch: Arrays, mask: np.ndarray, zero_is_data: bool) -> np.ndarray:
    """The batch's rows within the mask, with NaN for no data."""
    rows = np.empty((len(batch["counts"]), np.count_nonzero(mask)), np.float32)
    for row, values in enumerate(_values_by_row(batch)):
        full = np.full(len(mask), np.nan, np.float32)
        if zero_is_data:
            full[np.unpackbits(batch["finite"][row], count=len(mask)).view(bool)] = 0
        full[np.unpackbits(batch["present"][row], count=len(mask)).view(bool)] = values
        rows[row] = full[mask]
    return rows


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:32]


def state_of(paths: list[Path]) -> list[tuple]:
    """What changes when one of these files changes, comes or goes."""
    stats = [(path.name, path.stat()) for path in paths if path.exists()]
    return [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]


def require_disk(folder: Path, n_bytes: int) -> None:
    free = shutil.disk_usage(next(each for each in folder.parents if each.exists())).free
    if n_bytes > free:
        raise InputOutputError(
            f"{folder.parent}: the decoded data needs {n_bytes // MIB + 1}M of disk and "
            f"{free // MIB}M is free. Give another --work-dir, or more --mem."
        )


def save_rows(path: Path, rows: np.ndarray) -> None:
    """Column after column, so that a run of columns is one read."""
    with atomic_path(path) as partial:
        partial.write_bytes(np.ascontiguousarray(rows.T).data)


@dataclass(frozen=True)
class StoredMatrix:
    """Rows saved by ``save_rows``. Read, not mapped: mapped pages count against a job's memory."""

    paths: list[Path]
    starts: np.ndarray  # each file's first row, then the number of rows
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.starts[-1]), self.n_columns

    def columns(self, span: slice) -> np.ndarray:
        # In the files' own order, which spares a transposition.
        block = np.empty((self.shape[0], span.stop - span.start), np.float32, order="F")
        for number in range(len(self.paths)):
            block[self.starts[number] : self.starts[number + 1]] = self._read(number, span)
        return block

    def rows(self, indices: np.ndarray) -> np.ndarray:
        block = np.empty((len(indices), self.n_columns), np.float32)
        homes = np.searchsorted(self.starts, indices, side="right") - 1
        for number in np.unique(homes):
            batch = self._read(number, slice(0, self.n_columns))
            for position in np.flatnonzero(homes == number):
                block[position] = batch[indices[position] - self.starts[number]]
        return block

    def _read(self, number: int, span: slice) -> np.ndarray:
        raise_if_stopped()
        path, n_rows = self.paths[number], int(self.starts[number + 1] - self.starts[number])
        values = np.empty((span.stop - span.start, n_rows), np.float32)
        try:
            # Bare system calls: a pass over a large cohort makes a hundred thousand reads.
            descriptor = os.open(path, os.O_RDONLY)
            try:
                n_read = os.preadv(descriptor, [values.data], 4 * n_rows * span.start)
            finally:
                os.close(descriptor)
            if n_read != values.nbytes:
                raise OSError("it is too short")
        except OSError as error:
            raise InputOutputError(
                f"{path}: cannot read the decoded data ({error}). Give an empty work directory "
                "that every worker can reach."
            ) from None
        return values.T


@dataclass(frozen=True)
class Part:
    observations: list[Observation]
    sizes: np.ndarray
    binary: np.ndarray
    content: Arrays | Path


@dataclass(frozen=True)
class Decoder:
    space: Space
    mask: np.ndarray | None
    clears_background: bool
    over_mean: bool
    folder: Path | None

    def likely_mask(self, entries: list[Entry]) -> np.ndarray:
        """The given one, or what any of these maps covers."""
        if self.mask is not None:
            return self.mask
        covered = np.zeros(self.space.size, bool)
        for values in self._maps(entries):
            if isinstance(values, np.ndarray):
                covered |= np.isfinite(values) & (values != 0)
        return covered if covered.any() else ~covered

    def require_disk(self, batches: list[list[Entry]], n_bytes: int) -> None:
        if self.folder is None:
            return
        n_bytes = n_bytes * sum(not self._path(each).exists() for each in batches) // len(batches)
        require_disk(self.folder, n_bytes)

    def decode(self, batches: list[list[Entry]]) -> tuple[Tally, list[Part], list[OursNeuroError]]:
        """What the maps hold at each location, the decoded batches, and the bad files."""
        tally = Tally.empty(self.space.size)
        parts, problems = [], []
        paths = [self._path(batch) if self.folder else None for batch in batches]
        done = [path is not None and path.exists() for path in paths]
        maps = self._maps([*chain(*(b for b, skip in zip(batches, done, strict=True) if not skip))])
        for batch, path, reused in zip(batches, paths, done, strict=True):
            good = [observation for observation, _ in batch]
            if path and reused:
                arrays = load_arrays(path)
            else:
                read = list(islice(maps, len(batch)))
                problems += [each for each in read if isinstance(each, OursNeuroError)]
                good = [o for o, m in zip(good, read, strict=True) if isinstance(m, np.ndarray)]
                if not good:
                    continue
                arrays = compact([each for each in read if isinstance(each, np.ndarray)])
                if path:
                    # Under another name, so that a rerun meets the bad files again.
                    path = path if len(good) == len(batch) else path.with_suffix(".some.npz")
                    save_arrays(path, arrays)
            count_into(tally, arrays)
            parts.append(Part(good, arrays["counts"], arrays["binary"], path or arrays))
        return tally, parts, problems

    def _maps(self, entries: list[Entry]) -> Iterator[np.ndarray | OursNeuroError]:
        if entries and entries[0][0].volume is not None:
            file = entries[0][1]
            numbers = [observation.volume or 0 for observation, _ in entries]
            yield from (self._place(values, file) for values in file.read(numbers))
            return
        for observation, file in entries:
            try:
                (values,) = file.read([int(observation.chosen or 0)])
                yield self._place(values, file)
            except OursNeuroError as problem:
                yield problem

    def _place(self, values: np.ndarray, file: ImageFile) -> np.ndarray:
        if self.clears_background:
            values = without_background(values, file.space)
        values = file.space.move(values, self.space)
        values = values if self.mask is None else np.where(self.mask, values, 0)
        return divided_by_mean(values) if self.over_mean else values

    def _path(self, batch: list[Entry]) -> Path:
        """Named after all that the content depends on."""
        assert self.folder
        states = [(each, state_of(files_of(each.path))) for each, _ in batch]
        mask = None if self.mask is None else np.packbits(self.mask).tobytes()
        key = digest(states, self.space, mask, self.clears_background, self.over_mean)
        return self.folder / f"{key}.npz"


def assemble(parts: list[Part], layout: Layout, folder: Path | None, budget: Budget) -> Matrix:
    starts = np.cumsum([0, *(len(part.observations) for part in parts)])
    n_columns = int(layout.mask.sum())
    if folder:
        key = digest(np.packbits(layout.mask).tobytes(), layout.zero_is_data)
        paths = run_tasks(partial(_store, layout, folder, key), parts, budget, "Masking")
        return StoredMatrix(paths, starts, n_columns)
    matrix = np.empty((starts[-1], n_columns), np.float32)

    def fill(number: int) -> None:
        matrix[starts[number] : starts[number + 1]] = _rows_of(parts[number], layout)

    run_tasks(fill, range(len(parts)), budget, "Masking")
    return ArrayMatrix(matrix)


def _store(layout: Layout, folder: Path, key: str, part: Part) -> Path:
    saved = isinstance(part.content, Path)
    path = folder / f"{digest(key, part.content if saved else part.observations)}.f32"
    if not (saved and path.exists()):
        save_rows(path, _rows_of(part, layout))
    return path


def _rows_of(part: Part, layout: Layout) -> np.ndarray:
    content: Any = part.content
    arrays = load_arrays(content) if isinstance(content, Path) else content
    return masked(arrays, layout.mask, layout.zero_is_data)
