"""Log the stages of a run and their times. ``-v`` shows them."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

LOGGER = logging.getLogger("ours_neuro")


def say(message: str) -> None:
    """Print what the user should see even without ``-v``, such as what is being waited for."""
    print(message, file=sys.stderr, flush=True)


def is_verbose() -> bool:
    """Return whether the stages are being logged, as they are with ``-v``."""
    return LOGGER.isEnabledFor(logging.INFO)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log the start of a stage, and how long it took. It also serves as a decorator."""
    LOGGER.info("%s ...", name)
    start = time.perf_counter()
    yield
    LOGGER.info("%s took %.2f s", name, time.perf_counter() - start)


@contextmanager
def shown(verbose: bool) -> Iterator[None]:
    """Send the log to the standard error within this block, if ``verbose``."""
    earlier_level = LOGGER.level
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    if verbose:
        LOGGER.addHandler(handler)
        LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(earlier_level)
