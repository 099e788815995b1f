"""Settings of the whole process, which suit a command but are not a library's to make."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

from ours_neuro.compute.budget import MIB

# By their numbers in glibc's malloc.h.
_KEPT_WHEN_FREE, _GROWN_BY, _MAPPED_FROM = -1, -2, -3


def tune_process() -> None:
    gc.set_threshold(50_000)  # imports and figures make many objects, and hardly any garbage
    atexit.register(gc.freeze)  # spares the last collections a walk over all those objects
    if sys.platform == "linux":
        # Map-sized temporaries would go back to the system each time, and be faulted in anew.
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            for option, mib in (_KEPT_WHEN_FREE, 48), (_GROWN_BY, 16), (_MAPPED_FROM, 16):
                mallopt(option, mib * MIB)
