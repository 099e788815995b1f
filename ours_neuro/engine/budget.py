"""How many cores a run has, and how its memory is shared out."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from ours_neuro.errors import UsageError
from ours_neuro.options import Resources

MIB = 2**20
_INTERPRETER = 250 * MIB  # Python with the libraries loaded
_SHARES = {"data": 0.2, "model": 0.5, "tasks": 0.3}
_CGROUP_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Budget:
    """Resources with the blanks filled in from the machine."""

    workers: int
    memory: int
    progress: bool = False

    @classmethod
    def of(cls, resources: Resources) -> "Budget":
        from dask.system import cpu_count  # honours affinity and cgroup quotas

        workers = resources.nprocs or cpu_count()
        return cls(workers, resources.memory or _free_memory(), resources.progress)

    def share(self, part: str) -> int:
        """Bytes for the decoded ``data``, the ``model`` being fitted, or all running ``tasks``."""
        return max(0, int((self.memory - _INTERPRETER) * _SHARES[part]))

    @property
    def per_task(self) -> int:
        return self.share("tasks") // self.workers

    def require(self, part: str, n_bytes: int, purpose: str) -> None:
        """Refuse a budget whose share for ``part`` is under ``n_bytes``."""
        if n_bytes > self.share(part):
            needed = math.ceil((n_bytes / _SHARES[part] + _INTERPRETER) / MIB) + 1
            raise UsageError(
                f"{self.memory // MIB}M of memory is too little for {purpose} on "
                f"{self.workers} core(s). Give --mem {needed}M or more."
            )


def _free_memory() -> int:
    free = psutil.virtual_memory().available
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such cgroup, or the limit is "max"
            free = min(free, int(Path("/sys/fs/cgroup", name).read_text()))
    return int(0.8 * free)
