"""Store a record of plain values and arrays in one .npz file that loads without pickle.

The record is kept as JSON in the array ``manifest``. Each array of the record is stored beside
the manifest, where ``{"$array": name}`` stands for it.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.files import atomic_path

Arrays = dict[str, np.ndarray]  # the content of an .npz file, by name
Record = dict[str, Any]  # whatever JSON can hold, and also arrays, NumPy scalars and paths


def save_arrays(path: Path, arrays: Arrays) -> None:
    """Write the arrays to an .npz file, which appears either whole or not at all."""
    with atomic_path(path) as partial_path, partial_path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_arrays(path: Path) -> Arrays:
    """Read every array of an .npz file into memory, and refuse any that is pickled."""
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def save_record(path: Path, record: Record, version: int) -> Path:
    """Write the record to an .npz file, and return the file's path.

    ``version`` is stored as the array ``format_version``, so that a reader can check it before it
    decodes the record.
    """
    arrays: Arrays = {}

    def encode(value: Any) -> Any:
        """Return what JSON stores for an array, a path or a NumPy scalar."""
        if isinstance(value, np.ndarray):
            name = f"array_{len(arrays)}"
            arrays[name] = value
            return {"$array": name}
        if isinstance(value, Path):
            return str(value)
        return value.item()

    manifest = np.frombuffer(json.dumps(record, default=encode).encode(), np.uint8)
    save_arrays(path, {"format_version": np.array(version), "manifest": manifest} | arrays)
    return path


def record_in(arrays: Arrays) -> Record:
    """Return the record that `save_record` stored in these arrays. Paths come back as text."""

    def decode(value: Record) -> Any:
        array_name = value.get("$array")
        return arrays[array_name] if isinstance(array_name, str) else value

    return json.loads(arrays["manifest"].tobytes(), object_hook=decode)
