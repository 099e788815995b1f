"""Store a record of plain values and arrays in one .npz file that loads without pickle.

The record is JSON in the array ``manifest``, where {"$array": name} stands for another array.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.files import atomic_path

Arrays = dict[str, np.ndarray]
Record = dict[str, Any]


def save_arrays(path: Path, arrays: Arrays) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_arrays(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def save_record(path: Path, record: Record, version: int) -> Path:
    arrays: Arrays = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array_{len(arrays)}"] = value
            return {"$array": name}
        if isinstance(value, Path):
            return str(value)
        return value.item()  # of a NumPy scalar

    manifest = np.frombuffer(json.dumps(record, default=encode).encode(), np.uint8)
    save_arrays(path, {"format_version": np.array(version), "manifest": manifest} | arrays)
    return path


def record_in(arrays: Arrays) -> Record:
    def decode(value: Record) -> Any:
        return arrays[value["$array"]] if isinstance(value.get("$array"), str) else value

    return json.loads(arrays["manifest"].tobytes(), object_hook=decode)
