"""Check that a cluster's workers see the same files as this process does."""

import time
from collections.abc import Iterable
from pathlib import Path

from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.errors import CannotWriteError, MissingInputError, listed
from ours_neuro.files import scratch_in, write_text

# How long a file is waited for, since a network file system may show a new one late.
_LAG_SECONDS = 5
# How often it is looked for meanwhile.
_POLL_SECONDS = 0.5


def require_seen(paths: Iterable[Path]) -> None:
    """Raise a `MissingInputError` if any worker cannot see one of these inputs.

    An input that this process cannot see either is passed over. It is reported when it is read.
    """
    if not active_client():
        return
    unseen = _missing_on_workers([path.absolute() for path in paths if path.exists()])
    if unseen:
        raise MissingInputError(
            f"The workers cannot see {listed(unseen, 3)}, though this machine can. Put the inputs "
            "on a file system that every node shares, at the same path."
        )


def require_shared(folder: Path, folder_role: str) -> None:
    """Raise a `CannotWriteError` unless the workers see a file that is written to the folder.

    That the folder exists is not enough: one of the same name on a node's local disk would
    swallow the workers' output. ``folder_role`` names the folder in the message, as "output folder"
    does.
    """
    if not active_client():
        return
    with scratch_in(folder.absolute()) as scratch_path:
        probe = write_text(scratch_path, "")
        if _missing_on_workers([probe]):
            raise _not_shared_error(folder, folder_role)


def require_written(paths: list[Path], folder: Path) -> None:
    """Raise a `CannotWriteError` unless the files that workers wrote to the folder are here.

    Some of the workers may have joined after `require_shared` tested the folder.
    """
    if _missing(paths):
        raise _not_shared_error(folder, "output folder")


def _not_shared_error(folder: Path, folder_role: str) -> CannotWriteError:
    return CannotWriteError(
        f"{folder.absolute()}: the workers do not share this folder, so what they write would be "
        f"lost. Put the {folder_role} on a file system that every node shares."
    )


def _missing_on_workers(paths: list[Path]) -> list[str]:
    """Return the sorted paths that some worker cannot see."""
    # ``Client.run`` asks only the workers that are present, whereas a task waits for one to come.
    budget = Budget(workers=1, memory=0)
    (missing_on_first,) = run_tasks(_missing, [paths], budget, "Checking the workers")

    missing = set(missing_on_first)
    if not missing:
        for missing_on_worker in active_client().run(_missing, paths, on_error="ignore").values():
            missing.update(missing_on_worker)
    return sorted(missing)


def _missing(paths: list[Path]) -> list[str]:
    """Return the paths that do not exist here, after giving them a little time to appear."""
    deadline = time.monotonic() + _LAG_SECONDS
    while True:
        paths = [path for path in paths if not path.exists()]
        if not paths or time.monotonic() >= deadline:
            return [str(path) for path in paths]
        time.sleep(_POLL_SECONDS)
