import json
import os
import threading
import time

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from ours_neuro import split_half_pca
from ours_neuro.cli.main import main
from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.compute.tasks import run_tasks
from tests.naive import low_rank
from tests.support import QUICK, cohort, outliers, run, save_maps


def loopback_cluster():
    return LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


@pytest.mark.stress
def test_a_cluster_gives_the_threaded_result_even_if_a_worker_dies(tmp_path):
    paths, X = save_maps(cohort(40)[0], tmp_path / "maps"), low_rank(30, 500)
    threaded, od = (
        run("images", *paths, *QUICK, out=tmp_path / "a"),
        split_half_pca(X, 20, n_components=2).od,
    )
    with loopback_cluster() as cluster:
        finished, killed = threading.Event(), threading.Event()

        def kill_once_busy():
            while not finished.wait(0.01):
                if cluster.scheduler.n_tasks > 25 and cluster.scheduler.tasks:
                    cluster.workers[0].process.process._process.kill()
                    return killed.set()
            return None

        threading.Thread(target=kill_once_busy).start()
        try:
            table = run(
                "images",
                *paths,
                *QUICK,
                "--scheduler",
                cluster.scheduler_address,
                out=tmp_path / "b",
            )
        finally:
            finished.set()
        with Client(cluster):
            assert_allclose(split_half_pca(da.from_array(X, (30, 100)), 20, n_components=2).od, od)
    assert killed.is_set()
    assert_allclose(table.score, threaded.score, rtol=1e-3, atol=1e-4)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_workers_read_the_voxels_and_a_scheduler_file_needs_no_sbatch(
    tmp_path, monkeypatch, capsys
):
    def forbidden(*_):
        raise AssertionError("the client read voxels")

    maps = cohort()[0]
    maps[4] *= 20
    paths = save_maps(maps, tmp_path / "maps")
    monkeypatch.setenv("PATH", "")
    assert main(["images", *paths, "-o", tmp_path / "out", "--cluster", "slurm"]) == 64
    assert "--scheduler" in capsys.readouterr().err

    with loopback_cluster() as cluster:  # its workers are processes, which see no patch
        file = tmp_path / "scheduler.json"
        file.write_text(json.dumps({"address": cluster.scheduler_address}))
        monkeypatch.setattr("ours_neuro.inputs.formats.nifti.Nifti._decode", forbidden)
        monkeypatch.setattr("ours_neuro.inputs.images.decoded.StoredMatrix._read", forbidden)
        flags = "--n-splits", 20, "--maps", "all", "--scheduler", file
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "50kB"}):
            assert outliers(run("images", *paths, *flags, out=tmp_path / "out")) == [4]
    assert len(list(tmp_path.glob("out/sub-*/*/*desc-od_statmap.nii.gz"))) == len(maps)
    assert active_client() is None


def test_a_task_may_fill_its_functions_caches_while_another_worker_fetches_it():
    """Pickling an object that is being changed fails now and then, and Dask then waits for ever."""

    class InUse:
        def __init__(self):
            self.home = os.getpid()

        def __getstate__(self):
            assert os.getpid() == self.home
            return vars(self)

        def __call__(self, item):
            time.sleep(0.2)
            return os.getpid()

    with loopback_cluster() as cluster, Client(cluster) as client:
        deadline = threading.Timer(60, client.close)
        deadline.start()
        try:
            assert len(set(run_tasks(InUse(), range(12), Budget(2, 0), "A test"))) == 2
        finally:
            deadline.cancel()
