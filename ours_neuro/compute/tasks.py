"""Run independent tasks with Dask: on the active ``Client`` if there is one, else on threads."""

import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.errors import WorkersLostError

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()  # ``in_task`` while this thread runs a task


def worker_count(budget: Budget) -> int:
    """How many tasks run at once."""
    client = active_client()
    return max(budget.workers, sum(client.nthreads().values())) if client else budget.workers


def run_tasks(
    function: Callable[[Item], Result], items: Sequence[Item], budget: Budget, label: str
) -> list[Result]:
    """``function(item)`` for every item, in order. Tasks side by side get one BLAS thread each.

    ``function`` travels to each worker once, so bind large arguments to it with ``partial``.
    A task may run twice, when a worker dies. The tasks of a task run in turn, where it is.
    """
    from tqdm import tqdm

    client = active_client()
    if getattr(_thread, "in_task", False):
        return list(map(function, items))
    if not client and len(items) == 1:  # a lone task, and any tasks of its own, get every core
        with _blas_threads(budget.workers):
            return [function(items[0])]
    with tqdm(total=len(items), desc=label, leave=False, disable=not budget.progress) as bar:
        if client:
            return _run_on_cluster(client, function, items, bar.update)
        return _run_on_threads(function, items, budget.workers, bar.update)


def run_here(
    function: Callable[[Item], Result], items: Sequence[Item], budget: Budget
) -> list[Result]:
    """As ``run_tasks``, but never on a cluster: for what would take longer to send than to do."""
    if getattr(_thread, "in_task", False) or not items:
        return list(map(function, items))
    return _run_on_threads(function, items, budget.workers, lambda: None)


def _blas_threads(count: int) -> Any:
    return _controller(len(sys.modules)).limit(limits=count)


@lru_cache(1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Finding the loaded libraries is slow, and only an import brings new ones."""
    return ThreadpoolController()


def _run_on_threads(
    function: Callable, items: Sequence, workers: int, tick: Callable[[], object]
) -> list:
    def run(position: int) -> Any:
        result = _as_task(function, items[position])
        tick()
        return result

    if workers == 1:
        with _blas_threads(1):
            return list(map(run, range(len(items))))

    import dask.threaded

    graph = {("task", position): (partial(run, position),) for position in range(len(items))}
    # Dask's own pool lives on, and would hang a process that Nipype forks later.
    pool = ThreadPoolExecutor(workers)
    try:
        with _blas_threads(1):
            return list(dask.threaded.get(graph, list(graph), pool=pool))
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(
    client: Any, function: Callable, items: Sequence, tick: Callable[[], object]
) -> list:
    from distributed import KilledWorker, as_completed

    # Submitted, not scattered: the scheduler can make it again if its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # its advice is to scatter
        shared = client.submit(_identity, _Sealed.of(function), pure=False)
        futures = [client.submit(partial(_call, item), shared, pure=False) for item in items]
    positions, results = {future.key: n for n, future in enumerate(futures)}, {}
    finishing = as_completed(futures)
    del futures  # a result is fetched at once and released, so it outlives its worker
    try:
        for future in finishing:
            results[positions[future.key]] = future.result()
            tick()
    except KilledWorker:
        raise WorkersLostError(
            "Several workers in a row died at one task. Give them more memory (--worker-mem) or "
            "time (--walltime), or give a smaller --mem."
        ) from None
    return [results[position] for position in range(len(items))]


@dataclass(frozen=True)
class _Sealed:
    """A function that is pickled once, before any task uses it.

    Workers pass it on to each other while their tasks fill its caches. Pickling it then would
    fail now and then, and Dask would wait for ever.
    """

    pickled: bytes
    buffers: list[np.ndarray]  # its large arrays' own memory, so that no worker holds them twice

    @classmethod
    def of(cls, function: Callable) -> "_Sealed":
        from distributed.protocol.pickle import dumps

        buffers: list[pickle.PickleBuffer] = []
        pickled = dumps(function, buffer_callback=buffers.append)
        return cls(pickled, [np.asarray(each.raw()) for each in buffers])

    @cached_property
    def function(self) -> Callable:
        return pickle.loads(self.pickled, buffers=self.buffers)

    def __reduce__(self) -> tuple:
        return _Sealed, (self.pickled, self.buffers)


def _identity(value: Any) -> Any:
    return value


def _call(item: Any, sealed: _Sealed) -> Any:
    function = sealed.function
    with _blas_threads(1):
        return _as_task(function, item)


def _as_task(function: Callable, item: Any) -> Any:
    _thread.in_task = True
    try:
        return function(item)
    finally:
        _thread.in_task = False
