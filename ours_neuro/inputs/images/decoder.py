"""Decode a cohort's files onto one space, a chunk at a time. This is the work of one task."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.archive import Arrays, load_arrays, save_arrays
from ours_neuro.inputs.formats import files_of
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.images.auto_mask import Tally
from ours_neuro.inputs.images.chunks import (
    CHUNK_FORMAT,
    Chunk,
    pack_chunk,
    pack_map,
    unpack_chunk,
)
from ours_neuro.inputs.images.cohort import Entry, Problem
from ours_neuro.inputs.images.decoded import digest, require_disk, state_of
from ours_neuro.inputs.images.discovery import Observation

# A value is a volume's background if at least this share of the outermost voxels have it. It is a
# judgement that lets the head touch much of the border.
_MIN_BACKGROUND_SHARE = 0.3
# A map is divided by its mean only if more than this share of its values are positive. A map that
# has been centred is far below it.
_MIN_POSITIVE_SHARE = 0.9


class DecodedMap(NamedTuple):
    """One flat map on the cohort's space, and a checksum of its values as they were read."""

    values: np.ndarray
    checksum: int


class DecodeResult(NamedTuple):
    """What one task decoded: the tally of its maps, their chunks, and the files that failed."""

    tally: Tally
    chunks: list[Chunk]
    problems: list[Problem]


@dataclass(frozen=True)
class Decoder:
    """The settings with which every map of a cohort is decoded. Workers get a pickled copy.

    Attributes
    ----------
    space
        The space onto which the maps are brought.
    mask
        The flat mask, if it is known in advance. Values outside it are set to zero.
    clears_background
        Whether a volume's constant background is set to zero.
    divides_by_mean
        Whether each map is divided by its mean.
    folder
        Where the packed chunks are saved and looked for, or None to keep them in memory.
    """

    space: Space
    mask: np.ndarray | None
    clears_background: bool
    divides_by_mean: bool
    folder: Path | None = None

    def likely_mask(self, entries: list[Entry]) -> np.ndarray:
        """Return the known mask, or else an estimate: where any of these maps has data.

        If none has any, the estimate is the whole space.
        """
        if self.mask is not None:
            return self.mask
        is_covered = np.zeros(self.space.size, bool)
        for result in self._read_maps(entries):
            if isinstance(result, DecodedMap):
                is_covered |= np.isfinite(result.values) & (result.values != 0)
        return is_covered if is_covered.any() else ~is_covered

    def require_disk(self, entry_chunks: list[list[Entry]], n_bytes: int) -> None:
        """Raise an error unless the chunks that are not saved yet fit on the disk.

        ``n_bytes`` is what all the chunks need together.
        """
        if self.folder is None:
            return
        n_unsaved = sum(not self._path_of(entries).exists() for entries in entry_chunks)
        require_disk(self.folder, n_bytes * n_unsaved // len(entry_chunks))

    def decode(self, entry_chunks: list[list[Entry]]) -> DecodeResult:
        """Decode, pack and tally the maps. A chunk that an earlier run saved is loaded instead."""
        paths = [self._path_of(entries) if self.folder else None for entries in entry_chunks]
        are_saved = [path is not None and path.exists() for path in paths]

        # One lazy reader serves all the chunks, so that a compressed stack is read in one pass.
        unread: list[Entry] = []
        for entries, is_saved in zip(entry_chunks, are_saved, strict=True):
            if not is_saved:
                unread += entries
        maps = self._read_maps(unread)

        result = DecodeResult(Tally.empty(self.space.size), chunks=[], problems=[])
        for entries, path, is_saved in zip(entry_chunks, paths, are_saved, strict=True):
            observations = [observation for observation, _ in entries]
            if path and is_saved:
                arrays = load_arrays(path)
            else:
                packed = _pack_next(observations, maps)
                result.problems.extend(packed.problems)
                if packed.arrays is None:
                    continue
                observations = packed.observations
                arrays = packed.arrays
                if path and packed.problems:
                    # A rerun does not look for this name, and so reports the bad files again.
                    path = path.with_suffix(".some.npz")
                if path:
                    save_arrays(path, arrays)

            for locations, values in unpack_chunk(arrays):
                result.tally.add(locations, values)
            result.chunks.append(_chunk_of(observations, arrays, path))
        return result

    def _read_maps(self, entries: list[Entry]) -> Iterator[DecodedMap | OursNeuroError]:
        """Yield each entry's map, or the error of a bad file. A bad stack raises its error."""
        if not entries:
            return
        first_observation, first_file = entries[0]
        if first_observation.volume is not None:  # the entries are all maps of one stack
            map_numbers = [observation.volume or 0 for observation, _ in entries]
            for values in first_file.read_as_stored(map_numbers):
                yield self._onto_space(values, first_file)
            return

        for observation, file in entries:
            try:
                (values,) = file.read_as_stored([int(observation.chosen_map or 0)])
                yield self._onto_space(values, file)
            except OursNeuroError as error:
                yield error

    def _onto_space(self, values: np.ndarray, file: ImageFile) -> DecodedMap:
        """Return a map of ``file``, reoriented or resampled onto the cohort's space.

        It is also masked and scaled as the settings ask.
        """
        checksum = crc32(np.ascontiguousarray(values).view(np.uint8).data)
        if self.clears_background:
            values = without_background(values, file.space)
        values = file.space.move(values, self.space)
        if self.mask is not None:
            values = np.where(self.mask, values, 0)
        if self.divides_by_mean:
            values = divided_by_mean(values)
        return DecodedMap(values, checksum)

    def _path_of(self, entries: list[Entry]) -> Path:
        """Return the file for one chunk, named after all that its content depends on."""
        assert self.folder
        sources = [
            (observation, file, state_of(files_of(observation.path)))
            for observation, file in entries
        ]
        mask_bytes = None if self.mask is None else np.packbits(self.mask).tobytes()
        settings = (self.space, mask_bytes, self.clears_background, self.divides_by_mean)
        return self.folder / f"{digest(CHUNK_FORMAT, sources, *settings)}.npz"


class _PackedEntries(NamedTuple):
    """A chunk's readable observations, their packed maps if there are any, and its bad files."""

    observations: list[Observation]
    arrays: Arrays | None
    problems: list[Problem]


def _pack_next(
    observations: list[Observation], maps: Iterator[DecodedMap | OursNeuroError]
) -> _PackedEntries:
    """Take one result from ``maps`` for each observation, and pack the maps among them."""
    readable = []
    packed_maps = []
    problems = []
    for observation, result in zip(observations, islice(maps, len(observations)), strict=True):
        if isinstance(result, OursNeuroError):
            problems.append((observation, result))
        else:
            # A map is packed before the next is read, while it is still in the CPU's cache.
            packed_maps.append(pack_map(result.values, result.checksum))
            readable.append(observation)
    arrays = pack_chunk(packed_maps) if packed_maps else None
    return _PackedEntries(readable, arrays, problems)


def _chunk_of(observations: list[Observation], arrays: Arrays, path: Path | None) -> Chunk:
    """Return the chunk, whose observations get their checksums.

    If the arrays were saved to ``path``, the chunk does not keep the maps in memory.
    """
    with_checksums = [
        replace(observation, checksum=int(checksum))
        for observation, checksum in zip(observations, arrays["versions"], strict=True)
    ]
    return Chunk(
        with_checksums, sizes=arrays["counts"], is_binary=arrays["binary"], content=path or arrays
    )


def without_background(values: np.ndarray, space: Space) -> np.ndarray:
    """Return a flat volume with its constant background set to zero. Other maps stay as they are.

    Such a background is a fill value, or what the zero of scaled integers became. It is recognised
    as the commonest value on the faces of the volume.
    """
    if not isinstance(space, VolumeSpace):
        return values
    border = _border_of(space.volume(values))
    if np.mean(border == 0) >= _MIN_BACKGROUND_SHARE:
        return values

    distinct_values, counts = np.unique(border, return_counts=True)
    if counts.max() < _MIN_BACKGROUND_SHARE * len(border):
        return values
    is_background = values == distinct_values[counts.argmax()]
    if not np.nan_to_num(values[~is_background]).any():
        return values  # nothing would be left, as of a binary map that reaches the faces
    return np.where(is_background, 0, values)


def _border_of(volume: np.ndarray) -> np.ndarray:
    """Return the values on a volume's faces, with 0 for those that are not finite.

    An axis of one or two slices has no interior, so its faces do not count.
    """
    faces = []
    for axis in range(3):
        if volume.shape[axis] > 2:
            slices = np.moveaxis(volume, axis, 0)
            faces += [slices[0].ravel("K"), slices[-1].ravel("K")]
    if not faces:
        return np.zeros(1)
    return np.nan_to_num(np.concatenate(faces), posinf=0, neginf=0)


def divided_by_mean(values: np.ndarray) -> np.ndarray:
    """Return the map divided by its mean where it has data, as Zang and others (2007) do for ALFF.

    A map that has already been centred is returned unchanged.
    """
    data_values = values[np.isfinite(values) & (values != 0)]
    if len(data_values) and np.mean(data_values > 0) > _MIN_POSITIVE_SHARE:
        return values / data_values.mean()
    return values
