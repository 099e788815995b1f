"""Settings of the whole process, which suit a command but are not a library's to make."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

from ours_neuro.compute.budget import MIB

# The options of mallopt, by their numbers in glibc's malloc.h.
_M_TRIM_THRESHOLD = -1  # so much free memory is kept before any goes back to the system
_M_TOP_PAD = -2  # the heap grows by at least so much
_M_MMAP_THRESHOLD = -3  # a block of this size gets a mapping of its own

# These sizes are a judgement: room for a few temporary copies of a large map.
_MALLOC_SETTINGS = {
    _M_TRIM_THRESHOLD: 48 * MIB,
    _M_TOP_PAD: 16 * MIB,
    _M_MMAP_THRESHOLD: 16 * MIB,
}


def tune_process() -> None:
    """Make the garbage collector and the memory allocator do less needless work."""
    gc.set_threshold(50_000)  # imports and figures make many objects, and hardly any garbage
    atexit.register(gc.freeze)  # spares the last collections a walk over all those objects
    if sys.platform == "linux":
        # Map-sized temporaries would go back to the system each time, and be faulted in anew.
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            for option, n_bytes in _MALLOC_SETTINGS.items():
                mallopt(option, n_bytes)
