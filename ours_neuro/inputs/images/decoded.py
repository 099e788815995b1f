"""Keep decoded rows in the work directory, and read them back as a matrix.

The files are named by a digest of all that their content depends on. So a rerun finds them again,
and a changed input gives a new name instead of a stale file.
"""

import hashlib
import io
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ours_neuro.compute.budget import MIB
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.errors import InputOutputError
from ours_neuro.files import atomic_path

# The most rows in one file. It is a compromise: with more, a run of columns takes fewer reads, but
# a single row takes a longer one.
CHUNK_ROWS = 16
# Decoded values are float32.
BYTES_PER_VALUE = 4
# The hexadecimal digits of a digest. These 128 bits rule out a clash, and keep the names short.
_DIGEST_LENGTH = 32


def digest(*parts: object) -> str:
    """Return a hash of the parts' ``repr``.

    NumPy abbreviates the ``repr`` of a long array, so pass an array as bytes.
    """
    text = repr(parts).encode(errors="backslashreplace")
    return hashlib.sha256(text).hexdigest()[:_DIGEST_LENGTH]


def state_of(paths: list[Path]) -> list[tuple]:
    """Return a value to hash, which changes when one of the files changes, appears or vanishes."""
    stats = [(path.name, path.stat()) for path in paths if path.exists()]
    return [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats]


def require_disk(folder: Path, n_bytes: int) -> None:
    """Raise an error unless the disk has room for ``n_bytes``. ``folder`` need not exist yet."""
    existing_parent = next(parent for parent in folder.parents if parent.exists())
    free_bytes = shutil.disk_usage(existing_parent).free
    if n_bytes > free_bytes:
        raise InputOutputError(
            f"{folder.parent}: the decoded data needs {n_bytes // MIB + 1}M of disk and "
            f"{free_bytes // MIB}M is free. Give another --work-dir, or more --mem."
        )


def save_rows(path: Path, rows: np.ndarray) -> None:
    """Write ``(n_rows, n_features)`` float32 values raw, for a ``StoredMatrix`` to read.

    They are written column after column, so that a run of columns is one read.
    """
    with atomic_path(path) as partial:
        partial.write_bytes(np.ascontiguousarray(rows.T).data)


@dataclass(frozen=True)
class StoredMatrix:
    """A ``Matrix`` whose rows lie in files that ``save_rows`` wrote, a chunk in each.

    The files are read rather than mapped, since mapped pages count against a job's memory.

    Attributes
    ----------
    paths
        The files, in the order of their rows.
    starts
        Each file's first row, followed by the total number of rows: ``(n_files + 1,)``.
    n_columns
        The number of features.
    """

    paths: list[Path]
    starts: np.ndarray
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.starts[-1]), self.n_columns

    def columns(self, span: slice) -> np.ndarray:
        """Return all the rows of a run of columns, with one read from each file."""
        # Fortran order is how the files lie, which spares a transposition.
        block = np.empty((self.shape[0], span.stop - span.start), np.float32, order="F")
        for file_index in range(len(self.paths)):
            file_rows = slice(self.starts[file_index], self.starts[file_index + 1])
            block[file_rows] = self._read(file_index, span)
        return block

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """Return all the columns of these rows. Each file that holds any of them is read whole."""
        block = np.empty((len(indices), self.n_columns), np.float32)
        file_indices = np.searchsorted(self.starts, indices, side="right") - 1
        for file_index in np.unique(file_indices):
            chunk = self._read(file_index, slice(0, self.n_columns))
            for position in np.flatnonzero(file_indices == file_index):
                block[position] = chunk[indices[position] - self.starts[file_index]]
        return block

    def _read(self, file_index: int, span: slice) -> np.ndarray:
        """Return a run of one file's columns, as ``(n_rows_in_file, n_columns_in_span)``."""
        raise_if_stopped()
        path = self.paths[file_index]
        n_rows = int(self.starts[file_index + 1] - self.starts[file_index])
        columns = np.empty((span.stop - span.start, n_rows), np.float32)
        try:
            # The file is unbuffered, since a pass over a large cohort makes very many reads.
            with io.FileIO(path) as file:
                file.seek(BYTES_PER_VALUE * n_rows * span.start)
                n_bytes_read = file.readinto(columns.data)
            if n_bytes_read != columns.nbytes:
                raise OSError("it is too short")
        except OSError as error:
            raise InputOutputError(
                f"{path}: cannot read the decoded data ({error}). Give an empty work directory "
                "that every worker can reach."
            ) from None
        return columns.T
