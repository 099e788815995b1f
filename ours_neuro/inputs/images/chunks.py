"""Hold decoded maps compactly until the mask is known, and then assemble them into a matrix.

The mask depends on all the maps, and decoding every file a second time would be slow. So each map
is *packed* as soon as it is decoded: only its finite, non-zero values are kept, with one bit for
each location to say where they belong.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix, Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.inputs.archive import Arrays, load_arrays
from ours_neuro.inputs.images import decoded
from ours_neuro.inputs.images.discovery import Observation
from ours_neuro.inputs.images.masks import Layout

# The version of the arrays that ``pack_chunk`` gives. Raise it when they change, so that
# chunks which an earlier release left in a work directory are not read.
CHUNK_FORMAT = 3


@dataclass(frozen=True)
class PackedMap:
    """One map without its background.

    Attributes
    ----------
    values
        The values that are finite and not zero, in float32.
    present_bits
        The locations of those values, as ``np.packbits`` gives them.
    non_finite_bits
        The locations of NaN and infinity in the same form, or an empty array if there are none.
    checksum
        A CRC-32 of the map as it was read, by which a later change to the file is noticed.
    """

    values: np.ndarray
    present_bits: np.ndarray
    non_finite_bits: np.ndarray
    checksum: int


@dataclass(frozen=True)
class Chunk:
    """A few packed maps, which become neighbouring rows of the matrix.

    Attributes
    ----------
    observations
        The observation of each map.
    sizes
        At how many locations each map has data, ``(n_maps,)``.
    is_binary
        Whether each map has just one value besides its background, ``(n_maps,)``.
    content
        The arrays that ``pack_chunk`` gave, or the file in the work directory that holds them.
    """

    observations: list[Observation]
    sizes: np.ndarray
    is_binary: np.ndarray
    content: Arrays | Path

    def arrays(self) -> Arrays:
        """Return the packed maps, reading them from their file if they are not in memory."""
        return load_arrays(self.content) if isinstance(self.content, Path) else self.content


def pack_map(values: np.ndarray, checksum: int) -> PackedMap:
    """Return a flat map without its zeros, NaNs and infinities."""
    is_nonzero = values != 0
    data_values = values[is_nonzero].astype(np.float32, copy=False)
    present_bits = np.packbits(is_nonzero)
    non_finite_bits = np.zeros(0, np.uint8)

    # Most maps are finite throughout, and testing only the non-zero values is quicker.
    is_finite = np.isfinite(data_values)
    if not is_finite.all():
        data_values = data_values[is_finite]
        non_finite_bits = np.packbits(~np.isfinite(values))
        present_bits &= ~non_finite_bits
    return PackedMap(data_values, present_bits, non_finite_bits, checksum)


def pack_chunk(maps: list[PackedMap]) -> Arrays:
    """Return packed maps as a few arrays that can be saved together.

    "values" holds the maps' values end to end, and "counts" says how many belong to each.
    "present" and "unknown" have a row of bits for each map, for its data and for its non-finite
    locations. "versions" are the checksums, and "binary" marks the maps of a single value.
    """
    n_bytes = max(len(packed.non_finite_bits) for packed in maps)
    non_finite_bits = np.zeros((len(maps), n_bytes), np.uint8)
    for bits, packed in zip(non_finite_bits, maps, strict=True):
        bits[: len(packed.non_finite_bits)] = packed.non_finite_bits

    return {
        "unknown": non_finite_bits,
        "present": np.array([packed.present_bits for packed in maps]),
        "values": np.concatenate([packed.values for packed in maps]),
        "counts": np.array([len(packed.values) for packed in maps]),
        "versions": np.array([packed.checksum for packed in maps]),
        "binary": np.array([_is_one_value(packed.values) for packed in maps]),
    }


def _is_one_value(values: np.ndarray) -> bool:
    return len(values) > 0 and np.ptp(values) == 0


def unpack_chunk(arrays: Arrays) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each map the locations at which it has data, and its values there."""
    values_by_map = np.split(arrays["values"], np.cumsum(arrays["counts"])[:-1])
    previous_bits = None
    locations = np.zeros(0, int)
    for bits, values in zip(arrays["present"], values_by_map, strict=True):
        # In many cohorts all the maps share one mask, which then is unpacked only once.
        if previous_bits is None or not np.array_equal(bits, previous_bits):
            previous_bits = bits
            locations = _locations_of(bits)
        yield locations, values


def _locations_of(bits: np.ndarray) -> np.ndarray:
    """Return the indices of the set bits."""
    used_bytes = np.flatnonzero(bits != 0)
    if not len(used_bytes):
        return used_bytes
    # Only the stretch that has set bits is unpacked, since a lesion is a small part of its grid.
    start = used_bytes[0]
    stop = used_bytes[-1] + 1
    return np.flatnonzero(np.unpackbits(bits[start:stop]).view(bool)) + 8 * start


def assemble(chunks: list[Chunk], layout: Layout, folder: Path | None, budget: Budget) -> Matrix:
    """Return the chunks' maps within the mask, as ``(n_rows, n_features)`` in float32.

    The matrix is stored in ``folder`` if there is one, and otherwise in memory.
    """
    starts = np.cumsum([0, *(len(chunk.observations) for chunk in chunks)])
    n_features = int(layout.mask.sum())
    if folder:
        layout_key = decoded.digest(np.packbits(layout.mask).tobytes(), layout.zero_is_data)
        store = partial(_store_rows, layout=layout, folder=folder, layout_key=layout_key)
        paths = run_tasks(store, chunks, budget, "Masking")
        return decoded.StoredMatrix(paths, starts, n_features)

    matrix = np.empty((starts[-1], n_features), np.float32)

    def fill(index: int) -> None:
        _fill_rows(matrix[starts[index] : starts[index + 1]], chunks[index].arrays(), layout)

    run_tasks(fill, range(len(chunks)), budget, "Masking")
    return ArrayMatrix(matrix)


def _store_rows(chunk: Chunk, layout: Layout, folder: Path, layout_key: str) -> Path:
    """Write a chunk's masked rows into ``folder``, and return the file.

    The name of a saved chunk stands for its content, so its rows from an earlier run are reused.
    """
    is_saved = isinstance(chunk.content, Path)
    key = decoded.digest(layout_key, chunk.content if is_saved else chunk.observations)
    path = folder / f"{key}.f32"
    if not (is_saved and path.exists()):
        rows = np.empty((len(chunk.observations), len(layout.locations)), np.float32)
        _fill_rows(rows, chunk.arrays(), layout)
        decoded.save_rows(path, rows)
    return path


def _fill_rows(rows: np.ndarray, arrays: Arrays, layout: Layout) -> None:
    """Unpack the maps into ``rows``, ``(n_maps, n_features)``, with NaN for a missing value."""
    # A location outside the mask has the feature -1, so its value lands in a spare last element.
    row = np.empty(rows.shape[1] + 1, np.float32)
    for index, (locations, values) in enumerate(unpack_chunk(arrays)):
        row[:] = 0 if layout.zero_is_data else np.nan
        row[layout.features[locations]] = values
        if layout.zero_is_data:
            non_finite_locations = _locations_of(arrays["unknown"][index])
            row[layout.features[non_finite_locations]] = np.nan
        rows[index] = row[:-1]
