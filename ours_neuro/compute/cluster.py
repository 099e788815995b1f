"""Start or join a dask.distributed cluster for the length of a run."""

import logging
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ours_neuro.compute.budget import Budget
from ours_neuro.errors import MissingInputError, UsageError
from ours_neuro.options import ClusterOptions, Resources

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
_BATCH_SYSTEMS = {
    "slurm": ("SLURMCluster", "sbatch"),
    "pbs": ("PBSCluster", "qsub"),
    "sge": ("SGECluster", "qsub"),
    "lsf": ("LSFCluster", "bsub"),
}


@contextmanager
def dask_session(options: ClusterOptions, resources: Resources) -> Iterator[None]:
    """Inside, tasks run where the options say. Workers started here are removed on any exit."""
    if options.scheduler == "threads" and not options.cluster:
        yield
        return
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if options.cluster:
            cluster = stack.enter_context(_batch_cluster(options))
            cluster.scale(jobs=options.workers)
            stack.enter_context(Client(cluster)).wait_for_workers(1)
        elif options.scheduler == "processes":
            local = LocalCluster(
                n_workers=Budget.of(resources).workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,  # a worker that is being closed may log a traceback
            )
            stack.enter_context(Client(stack.enter_context(local)))
        else:
            stack.enter_context(_join(options.scheduler))
        yield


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


def _batch_cluster(options: ClusterOptions) -> Any:
    import dask_jobqueue

    name, submit = _BATCH_SYSTEMS[options.cluster or ""]
    if not shutil.which(submit):
        raise UsageError(
            f"--cluster {options.cluster} needs `{submit}`, which is not here. In a container, "
            "start the cluster outside and join it with --scheduler."
        )
    listen = {"interface": options.interface} if options.interface else {"host": _LOOPBACK}
    account = "project" if options.cluster in ("sge", "lsf") else "account"
    return getattr(dask_jobqueue, name)(
        cores=options.worker_cores,
        processes=1,
        memory=f"{options.worker_memory}B",
        queue=options.queue,
        walltime=options.walltime,
        interface=options.interface,
        python=shlex.quote(sys.executable),
        job_extra_directives=list(options.directives),
        worker_extra_args=[] if options.interface else ["--host", _LOOPBACK],
        scheduler_options={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"} | listen,
        **{account: options.account},
    )
