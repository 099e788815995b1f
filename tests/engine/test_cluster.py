import threading

import dask.array as da
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from ours_neuro import split_half_pca
from tests.naive import low_rank
from tests.support import QUICK, cohort, run, save_maps


def test_a_cluster_gives_the_threaded_result_even_if_a_worker_dies(tmp_path):
    paths, X = save_maps(cohort(40)[0], tmp_path / "maps"), low_rank(30, 500)
    threaded, od = (
        run("images", *paths, *QUICK, out=tmp_path / "a"),
        split_half_pca(X, 20, n_components=2).od,
    )
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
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
