"""Write a file whole or not at all."""

import errno
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ours_neuro.errors import CannotWriteError, InputOutputError, OursNeuroError

_DISK_TROUBLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside ``path``, and rename it to ``path`` once it is written.

    The name ends in ``.part``, so that what a killed run leaves never looks finished.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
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
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> Path:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
    return path


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    return write_text(path, json.dumps(content, indent=2, ensure_ascii=False, default=str) + "\n")
