"""Before the long work, check that a cluster's workers see the same files as we do."""

import time
from collections.abc import Iterable
from pathlib import Path

from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.errors import CannotWriteError, MissingInputError, listed
from ours_neuro.files import scratch_in, write_text

_LAG_SECONDS = 5  # a network file system may show a new file late


def require_seen(paths: Iterable[Path]) -> None:
    """Inputs. One that we do not see ourselves is named when it is read."""
    if active_client() and (unseen := _unseen([p.absolute() for p in paths if p.exists()])):
        raise MissingInputError(
            f"The workers cannot see {listed(unseen, 3)}, though this machine can. Put the inputs "
            "on a file system that every node shares, at the same path."
        )


def require_shared(folder: Path, what: str) -> None:
    """A folder of the same name on a node's own disk would swallow what is written there."""
    if not active_client():
        return
    with scratch_in(folder.absolute()) as probe:
        if _unseen([write_text(probe, "")]):
            raise _not_shared(folder, what)


def require_written(paths: list[Path], folder: Path) -> None:
    """By workers, of which some may have joined since the first check."""
    if _missing(paths):
        raise _not_shared(folder, "output folder")


def _not_shared(folder: Path, what: str) -> CannotWriteError:
    return CannotWriteError(
        f"{folder.absolute()}: the workers do not share this folder, so what they write would be "
        f"lost. Put the {what} on a file system that every node shares."
    )


def _unseen(paths: list[Path]) -> list[str]:
    """A task waits for a worker; then every worker that is there is asked."""
    (first,) = run_tasks(_missing, [paths], Budget(1, 0), "Checking the workers")
    answers = [first] if first else active_client().run(_missing, paths, on_error="ignore").values()
    return sorted({name for answer in answers for name in answer})


def _missing(paths: list[Path]) -> list[str]:
    deadline = time.monotonic() + _LAG_SECONDS
    while (paths := [each for each in paths if not each.exists()]) and time.monotonic() < deadline:
        time.sleep(0.5)
    return list(map(str, paths))
