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

# Its attribute ``in_task`` is True while the current thread runs a task.
_thread_state = threading.local()


def worker_count(budget: Budget) -> int:
    """Return the number of workers to plan for: the budget's, or a larger cluster's threads."""
    client = active_client()
    if not client:
        return budget.workers
    return max(budget.workers, sum(client.nthreads().values()))


def run_tasks(
    function: Callable[[Item], Result], items: Sequence[Item], budget: Budget, label: str
) -> list[Result]:
    """Return ``function(item)`` for every item, in order, computed in parallel.

    Tasks that run side by side get one BLAS thread each. If a task itself calls this function,
    those inner tasks run one after another on its thread.

    Parameters
    ----------
    function : callable
        It travels to each of a cluster's workers once, so bind large arguments to it with
        ``partial``. It may run twice for one item, when a worker dies.
    items : sequence
        One argument for each task.
    budget : Budget
        It gives the number of threads, and says whether a progress bar is shown.
    label : str
        The progress bar's caption.
    """
    from tqdm import tqdm

    client = active_client()
    if _is_in_task():
        return [function(item) for item in items]
    if not client and len(items) == 1:
        # A lone task gets all the workers. It is not marked as a task, so its inner tasks do too.
        with _blas_threads(budget.workers):
            return [function(items[0])]

    with tqdm(total=len(items), desc=label, leave=False, disable=not budget.progress) as bar:
        if client:
            return _run_on_cluster(client, function, items, on_done=bar.update)
        return _run_on_threads(function, items, budget.workers, on_done=bar.update)


def run_here(
    function: Callable[[Item], Result], items: Sequence[Item], budget: Budget
) -> list[Result]:
    """Return ``function(item)`` for every item, in order, computed on this process's threads.

    Use it in place of `run_tasks` for work that would take longer to send to a cluster than to do.
    """
    if _is_in_task() or not items:
        return [function(item) for item in items]
    return _run_on_threads(function, items, budget.workers, on_done=lambda: None)


def _is_in_task() -> bool:
    return getattr(_thread_state, "in_task", False)


def _call_as_task(function: Callable, item: Any) -> Any:
    """Return ``function(item)``, with this thread marked as being in a task meanwhile."""
    _thread_state.in_task = True
    try:
        return function(item)
    finally:
        _thread_state.in_task = False


def _blas_threads(n_threads: int) -> Any:
    """Return a context in which BLAS and OpenMP use this many threads."""
    return _threadpool_controller(len(sys.modules)).limit(limits=n_threads)


@lru_cache(maxsize=1)
def _threadpool_controller(n_modules: int) -> ThreadpoolController:
    """Return a controller of the libraries that are loaded.

    Finding them is slow, and only an import brings new ones, so ``n_modules`` is the cache's key.
    """
    return ThreadpoolController()


def _run_on_threads(
    function: Callable, items: Sequence, n_threads: int, on_done: Callable[[], object]
) -> list:
    """Return the tasks' results in order. ``on_done`` is called as each task finishes."""

    def run(index: int) -> Any:
        result = _call_as_task(function, items[index])
        on_done()
        return result

    indices = range(len(items))
    if n_threads == 1:
        with _blas_threads(1):
            return [run(index) for index in indices]

    import dask.threaded

    graph = {("task", index): (partial(run, index),) for index in indices}
    # Dask's default pool lives on, and would hang a process that Nipype forks later.
    pool = ThreadPoolExecutor(n_threads)
    try:
        with _blas_threads(1):
            return list(dask.threaded.get(graph, list(graph), pool=pool))
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(
    client: Any, function: Callable, items: Sequence, on_done: Callable[[], object]
) -> list:
    """Return the tasks' results in order. ``on_done`` is called as each result arrives."""
    from distributed import KilledWorker, as_completed

    # The function is submitted and not scattered, so that the scheduler can make it again if the
    # worker that holds it dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # its advice is to scatter
        function_future = client.submit(_identity, _PickledFunction.of(function), pure=False)
        futures = [
            client.submit(partial(_call_on_worker, item), function_future, pure=False)
            for item in items
        ]
    index_of_key = {future.key: index for index, future in enumerate(futures)}

    # Each result is fetched at once and its future released, so the result outlives its worker.
    completed = as_completed(futures)
    del futures
    results = {}
    try:
        for future in completed:
            results[index_of_key[future.key]] = future.result()
            on_done()
    except KilledWorker:
        raise WorkersLostError(
            "Several workers in a row died at one task. Give them more memory (--worker-mem) or "
            "time (--walltime), or give a smaller --mem."
        ) from None
    return [results[index] for index in range(len(items))]


@dataclass(frozen=True)
class _PickledFunction:
    """A function that is pickled once, before any task uses it.

    Workers pass the function on to each other while their tasks fill its caches. Pickling it at
    that time would fail now and then, and Dask would wait for ever.

    Attributes
    ----------
    pickled : bytes
        The pickle, without the data of the function's arrays.
    buffers : list of array
        That data. The unpickled arrays share its memory, so no worker holds them twice.
    """

    pickled: bytes
    buffers: list[np.ndarray]

    @classmethod
    def of(cls, function: Callable) -> "_PickledFunction":
        """Pickle a function, without copying the arrays that are bound to it."""
        from distributed.protocol.pickle import dumps

        buffers: list[pickle.PickleBuffer] = []
        pickled = dumps(function, buffer_callback=buffers.append)
        return cls(pickled, [np.asarray(buffer.raw()) for buffer in buffers])

    @cached_property
    def function(self) -> Callable:
        return pickle.loads(self.pickled, buffers=self.buffers)

    def __reduce__(self) -> tuple:
        # The cached function is left behind.
        return _PickledFunction, (self.pickled, self.buffers)


def _identity(value: Any) -> Any:
    return value


def _call_on_worker(item: Any, pickled_function: _PickledFunction) -> Any:
    # Unpickling may load another BLAS, so it comes before the threads are limited.
    function = pickled_function.function
    with _blas_threads(1):
        return _call_as_task(function, item)
