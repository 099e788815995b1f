"""Decide how many cores a run has, and how its memory is shared out.

After an allowance for Python itself, the memory is divided between the decoded data, the model
that is being fitted, and the running tasks. Each step states its `Needs`, and `Budget.admit`
refuses it or limits its workers before any of that memory is taken.
"""

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import psutil

from ours_neuro.errors import UsageError
from ours_neuro.options import Resources

MIB = 2**20  # bytes

# An allowance for Python with the libraries loaded.
_INTERPRETER_BYTES = 250 * MIB
# An allowance for the addresses that libraries reserve without using them. `ulimit -v` counts them.
_RESERVED_BYTES = 350 * MIB
# The same allowance for each thread.
_RESERVED_BYTES_PER_THREAD = 200 * MIB
# The threads may reserve one part in this many of `ulimit -v`, which leaves most for the work.
_ADDRESS_LIMIT_PARTS = 5
# Without --mem, a run takes this share of the free memory and leaves the rest to other programs.
_SHARE_OF_FREE_MEMORY = 0.8
# The division is a judgement. The data get least, because decoded maps can spill to disk.
_SHARES = {"data": 0.2, "model": 0.5, "tasks": 0.3}
# The file that holds a cgroup's limit, by controller. In cgroup v2 the controller has no name.
_CGROUP_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


@dataclass(frozen=True)
class Needs:
    """The least memory with which a step can run.

    Attributes
    ----------
    model : int
        Bytes that are held throughout the step.
    task : int
        Bytes that each running task holds, when the tasks are as small as they can be.
    data : int
        Bytes of input that cannot spill to disk.
    """

    model: int = 0
    task: int = 0
    data: int = 0

    def __add__(self, other: "Needs") -> "Needs":
        """Return the needs of two steps. What they hold adds up, but their tasks take turns."""
        return Needs(
            model=self.model + other.model,
            task=max(self.task, other.task),
            data=self.data + other.data,
        )


@dataclass(frozen=True)
class Budget:
    """The cores and memory of a run: the user's `Resources`, completed from the machine.

    Attributes
    ----------
    workers : int
        How many tasks may run at once on this machine.
    memory : int
        The bytes that each process may use.
    progress : bool
        Whether progress bars are shown.
    processes : int
        How many processes share the memory that the user gave.
    """

    workers: int
    memory: int
    progress: bool = False
    processes: int = 1

    @classmethod
    def of(cls, resources: Resources) -> "Budget":
        """Return the budget that the user's choices and this machine's limits allow."""
        from dask.system import cpu_count  # honours affinity and cgroup quotas

        workers = resources.nprocs or cpu_count()
        memory_ceiling = sys.maxsize
        limit = address_limit()
        if limit:
            most_workers = limit // (_ADDRESS_LIMIT_PARTS * _RESERVED_BYTES_PER_THREAD)
            workers = max(1, min(workers, most_workers))
            memory_ceiling = max(0, limit - _RESERVED_BYTES - workers * _RESERVED_BYTES_PER_THREAD)

        if resources.memory is None:
            processes = 1
            free = min([psutil.virtual_memory().available, *cgroup_memory_limits(Path("/"))])
            memory = int(_SHARE_OF_FREE_MEMORY * free)
        else:
            processes = _count_local_processes()
            memory = resources.memory // processes
        return cls(
            workers=workers,
            memory=min(memory, memory_ceiling),
            progress=resources.progress,
            processes=processes,
        )

    def share(self, part: str) -> int:
        """Return the bytes for the decoded "data", the "model", or all the running "tasks"."""
        return max(0, int((self.memory - _INTERPRETER_BYTES) * _SHARES[part]))

    @property
    def per_task(self) -> int:
        """The bytes that each running task may use."""
        return self.share("tasks") // self.workers

    def admit(self, needs: Needs, purpose: str) -> "Budget":
        """Return this budget with no more workers than the memory holds.

        If it does not hold even one, raise a `UsageError` that says how much memory is needed
        for ``purpose``, a phrase such as "the exact solver".
        """
        # Data and tasks grow to fill their shares, so each counts as at least its share.
        least_memory = _INTERPRETER_BYTES + max(
            needs.model / _SHARES["model"],
            (needs.model + needs.task) / (1 - _SHARES["data"]),
            (needs.model + needs.data) / (1 - _SHARES["tasks"]),
            needs.model + needs.task + needs.data,
        )
        if self.memory < least_memory:
            raise UsageError(self._describe_shortage(least_memory, purpose))

        data_bytes = max(needs.data, self.share("data"))
        bytes_for_tasks = self.memory - _INTERPRETER_BYTES - needs.model - data_bytes
        most_workers = bytes_for_tasks // max(needs.task, 1)
        return replace(self, workers=max(1, min(self.workers, most_workers)))

    def _describe_shortage(self, least_memory: float, purpose: str) -> str:
        """Return the message, with its cure, for when each process needs ``least_memory`` bytes."""
        available_mib = self.processes * self.memory / MIB
        needed_mib = int(self.processes * least_memory / MIB) + 1
        virtual_bytes = least_memory + _RESERVED_BYTES + self.workers * _RESERVED_BYTES_PER_THREAD

        limit = address_limit()
        if limit and limit < virtual_bytes:
            cure = (
                f"`ulimit -v` allows {limit // MIB}M of virtual memory. Raise it (on SGE, h_vmem) "
                f"to {int(virtual_bytes / MIB) + 1}M or more, and any --mem to {needed_mib}M."
            )
        else:
            cure = f"Give --mem {needed_mib}M or more."
        return f"{available_mib:.0f}M of memory is too little for {purpose}. {cure}"


def _count_local_processes() -> int:
    """Return how many processes share --mem: this one, and any Dask workers started beside it.

    Each local worker holds a copy of the model. A batch system's workers bring their memory.
    """
    cluster: Any = getattr(active_client(), "cluster", None)
    if type(cluster).__name__ == "LocalCluster":
        return 1 + len(cluster.workers)
    return 1


def active_client() -> Any:
    """Return the dask.distributed ``Client`` in use, or None, without importing that package."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def address_limit() -> int | None:
    """Return the bytes of virtual memory that ``ulimit -v`` allows, or None if it is not set."""
    if sys.platform == "win32":
        return None
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return None if soft_limit == resource.RLIM_INFINITY else soft_limit


def cgroup_memory_limits(root: Path) -> list[int]:
    """Return the memory limits in bytes of this process's cgroups and of all their ancestors.

    A batch system may set a job's limit on an ancestor. ``root`` is the file system's root.
    """
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controller, cgroup_name = line.split(":", 2)
            if controller not in _CGROUP_LIMIT_FILES:
                continue

            mount = root / "sys/fs/cgroup" / controller
            cgroup = Path(cgroup_name.lstrip("/"))
            for folder in [cgroup, *cgroup.parents]:
                path = mount / folder / _CGROUP_LIMIT_FILES[controller]
                with suppress(OSError, ValueError):  # no such file, or the limit is "max"
                    limits.append(int(path.read_bytes()))
    return limits
