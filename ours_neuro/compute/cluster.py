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

# How long the user's scheduler may take to answer. A wrong address should fail soon.
_CONNECT_SECONDS = 15
# How often that scheduler is asked for its workers. Only a message depends on it.
_POLL_SECONDS = 2


@contextmanager
def dask_session(options: ClusterOptions, resources: Resources) -> Iterator[None]:
    """Make the tasks inside this context run where the options say.

    That is on threads, on a batch system's jobs, on local processes, or on a cluster that the
    user has started. Any workers that are started here are removed on exit.
    """
    if options.scheduler == "threads" and not options.cluster:
        yield
        return
    from distributed import Client

    with ExitStack() as stack:
        if options.cluster:
            system = BATCH_SYSTEMS[options.cluster](options)
            system.require_commands()
            cluster = stack.enter_context(_start_cluster(n_workers=0, interface=options.interface))
            stack.enter_context(Client(cluster))
            stack.enter_context(worker_jobs(system, cluster.scheduler))
        elif options.scheduler == "processes":
            cluster = stack.enter_context(_start_cluster(n_workers=Budget.of(resources).workers))
            stack.enter_context(Client(cluster))
        else:
            client = stack.enter_context(_connect(options.scheduler))
            stack.enter_context(_watch_scheduler(client, options.scheduler))
        yield


def _start_cluster(n_workers: int, interface: str | None = None) -> Any:
    """Return a ``LocalCluster`` that listens on a network interface, or else only on loopback."""
    from distributed import LocalCluster

    if interface:
        interfaces = psutil.net_if_addrs()
        if interface not in interfaces:
            names = ", ".join(sorted(interfaces))
            raise UsageError(f"--interface {interface}: this machine has {names}.")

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


def _connect(scheduler: str) -> Any:
    """Return a ``Client`` of a running scheduler, given its address or its scheduler file."""
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise UsageError(
            f"--scheduler {scheduler}: give threads, processes, an address such as "
            "tcp://node:8786, or a scheduler file that exists."
        )
    try:
        if is_file:
            return Client(scheduler_file=scheduler, timeout=_CONNECT_SECONDS)
        return Client(address=scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise MissingInputError(
            f"--scheduler {scheduler}: no Dask scheduler answers ({error}). Start it first."
        ) from None


@contextmanager
def _watch_scheduler(client: Any, scheduler: str) -> Iterator[None]:
    """Watch the user's scheduler from another thread, and end the run if it goes away.

    Its workers may come late, so a scheduler without any gets a message and is waited for.
    """
    finished = threading.Event()

    def watch() -> None:
        """Poll the scheduler until the context ends or the scheduler has gone."""
        had_workers = True
        while not finished.wait(_POLL_SECONDS):
            if client.status != "running" and not finished.is_set():
                message = f"--scheduler {scheduler}: it has gone. Start it, and run again."
                give_up(WorkersLostError(message))
                return
            with suppress(Exception):  # a scheduler that is gone shows in the status
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    say(f"Waiting for a worker to join the scheduler {scheduler}.")
                had_workers = has_workers

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
