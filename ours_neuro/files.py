"""Read a file or name what is wrong with it; write a file whole or not at all."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ours_neuro.errors import (
    CannotWriteError,
    DataError,
    InputOutputError,
    MissingInputError,
    OursNeuroError,
)

# These errors mean a full or failing disk, and not a folder that may not be written to.
_DISK_TROUBLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)

_scratch: set[Path] = set()  # the names that scratch_in has given out and not yet cleared


def require_file(path: Path) -> bytes:
    """Return a file's first bytes, or refuse it if it is absent, empty or a placeholder."""
    if path.is_symlink() and not path.exists():
        raise MissingInputError(
            f"{path}: the link leads nowhere. In a DataLad dataset, fetch it with `datalad get`."
        )
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise MissingInputError(f"{path}: {error.strerror}. Check the path.") from None
    if not start:
        raise DataError(f"{path}: the file is empty. Copy or make it again.")
    if start.startswith(b"version https://git-lfs"):
        raise DataError(f"{path}: a Git LFS pointer, not the data. Fetch it with `git lfs pull`.")
    return start


class Unsupported(ValueError):
    """A sound file of a kind that is not read. Its text says which kind, and the cure."""


@contextmanager
def reading(path: Path, kind: str = "an image") -> Iterator[None]:
    """Name the file in any error inside: a damaged one can make its parser raise anything."""
    try:
        yield
    except (OursNeuroError, MemoryError):
        raise
    except Unsupported as error:
        raise DataError(f"{path}: {error}") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise DataError(
            f"{path}: truncated, damaged or not {kind} ({cause}). Copy or make it again."
        ) from None


@contextmanager
def scratch_in(folder: Path, prefix: str = "") -> Iterator[Path]:
    """Yield a hidden name in ``folder``, and afterwards remove the file or folder of that name.

    The name ends in ``.part``, so that what a killed run leaves never looks finished.
    """
    path = folder / f".{prefix}{uuid.uuid4().hex}.part"
    _scratch.add(path)
    try:
        yield path
    finally:
        _remove(path)


def remove_all_scratch() -> None:
    """Remove what a stopped run has left, since a signal can cut short the usual removal."""
    for path in list(_scratch):
        _remove(path)


def _remove(path: Path) -> None:
    """Remove a scratch file or folder, and forget its name once it is gone."""
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()
    if not os.path.lexists(path):
        _scratch.discard(path)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside ``path``, and rename it to ``path`` once it is written."""
    try:
        with scratch_in(path.parent) as partial:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            partial.replace(path)
    except OursNeuroError:
        raise
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno is None or error.errno in _DISK_TROUBLE:
            raise InputOutputError(
                f"{path}: writing failed ({cause}). Free some disk space and run again."
            ) from error
        raise CannotWriteError(
            f"{path}: cannot be written ({cause}). Choose a folder that you may write to."
        ) from error


def write_text(path: Path, text: str) -> Path:
    """Write UTF-8 text whole or not at all, and return the path."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
    return path


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    """Write indented JSON whole or not at all, and return the path."""
    return write_text(path, json.dumps(content, indent=2, ensure_ascii=False, default=str) + "\n")
