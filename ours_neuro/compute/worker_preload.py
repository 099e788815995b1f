"""What Dask runs in a batch system's worker before any task."""

import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    """Let the signal that cancels the job end the worker at once. Dask calls this by its name.

    A worker holds nothing that must be saved. Dask's own handler can hang for ever if the signal
    comes while the scheduler is closing, which is just when our jobs are cancelled.
    """
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
