"""Start or join a dask.distributed cluster for the length of a run."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from ours_neuro.compute.batch_systems import BATCH_SYSTEMS, LOOPBACK
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.jobs import worker_jobs
from ours_neuro.compute.stopping import give_up
from ours_neuro.errors import MissingInputError, UsageError, WorkersLostError
from ours_neuro.log import say
from ours_neuro.options import ClusterOptions, Resources

_CONNECT_SECONDS = 15
_LOOK_SECONDS = 2


@contextmanager
def dask_session(options: ClusterOptions, resources: Resources) -> Iterator[None]:
    """Inside, tasks run where the options say. Workers started here are removed on any exit."""
    if options.scheduler == "threads" and not options.cluster:
        yield
        return
    from distributed import Client

    with ExitStack() as stack:
        if options.cluster:
            system = BATCH_SYSTEMS[options.cluster](options)
            system.require_commands()
            cluster = stack.enter_context(_own_cluster(0, options.interface))
            stack.enter_context(Client(cluster))
            stack.enter_context(worker_jobs(system, cluster.scheduler))
        elif options.scheduler == "processes":
            cluster = stack.enter_context(_own_cluster(Budget.of(resources).workers))
            stack.enter_context(Client(cluster))
        else:
            client = stack.enter_context(_join(options.scheduler))
            stack.enter_context(_watched(client, options.scheduler))
        yield


def _own_cluster(n_workers: int, interface: str | None = None) -> Any:
    from distributed import LocalCluster

    if interface and interface not in (known := psutil.net_if_addrs()):
        raise UsageError(f"--interface {interface}: this machine has {', '.join(sorted(known))}.")
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host=None if interface else LOOPBACK,
        interface=interface,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,  # a worker that is being closed may log a traceback
    )


def _join(scheduler: str) -> Any:
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise UsageError(
            f"--scheduler {scheduler}: give threads, processes, an address such as "
            "tcp://node:8786, or a scheduler file that exists."
        )
    try:
        where = {"scheduler_file" if is_file else "address": scheduler}
        return Client(timeout=_CONNECT_SECONDS, **where)
    except (OSError, ValueError) as error:
        raise MissingInputError(
            f"--scheduler {scheduler}: no Dask scheduler answers ({error}). Start it first."
        ) from None


@contextmanager
def _watched(client: Any, scheduler: str) -> Iterator[None]:
    """Another's cluster may get its workers late, so we wait for them, and say so."""
    finished = threading.Event()

    def watch() -> None:
        had_workers = True
        while not finished.wait(_LOOK_SECONDS):
            if client.status != "running" and not finished.is_set():
                message = f"--scheduler {scheduler}: it has gone. Start it, and run again."
                return give_up(WorkersLostError(message))
            with suppress(Exception):  # a scheduler that is gone shows in the status
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    say(f"Waiting for a worker to join the scheduler {scheduler}.")
                had_workers = has_workers
        return None

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
