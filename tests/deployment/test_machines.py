"""What a run takes of the machine: cores, memory, disk, home and network."""

import os
import re
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ours_neuro.cli.main import main
from ours_neuro.compute.budget import MIB, Budget, Needs, cgroup_memory_limits
from ours_neuro.inputs.images import decoded
from tests.support import QUICK, cohort, run, save_maps

ONE_CORE = """
import os, sys, numpy, threadpoolctl
from ours_neuro.cli.main import main
from ours_neuro.detection import fit

threadpoolctl.threadpool_limits(8)  # as BLAS starts on a large node
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
build = fit.build_solver

def spy(matrix, name, options, budget):
    print("used", budget.workers, {each["num_threads"] for each in threadpoolctl.threadpool_info()})
    return build(matrix, name, options, budget)

fit.build_solver = spy
sys.exit(main())
"""
OFFLINE = """
import os, sys
from ours_neuro.cli.main import main

def stop_at_the_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        os._exit(99)

sys.addaudithook(stop_at_the_network)
sys.exit(main())
"""


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    save_maps(cohort()[0], folder)
    return folder


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_one_granted_core_means_one_worker_and_one_blas_thread(maps, tmp_path):
    command = [sys.executable, "-c", ONE_CORE, "images", maps, "-o", tmp_path, *map(str, QUICK)]
    assert "used 1 {1}" in subprocess.check_output(command, text=True)


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_above_our_cgroup_counts(tmp_path, line, folder, name):
    job = tmp_path / "sys/fs/cgroup" / folder / "slurm/job_7"
    for path, text in {
        tmp_path / "proc/self/cgroup": f"5:cpu:/other\n{line}/slurm/job_7/step_0\n",
        job / "step_0" / name: "max",
        job / name: "4096\n",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert cgroup_memory_limits(tmp_path) == [4096]


def test_many_cores_and_little_memory_mean_fewer_workers():
    assert Budget(96, 1250 * MIB).admit(Needs(400 * MIB, 100 * MIB), "a test").workers == 4


@pytest.mark.stress
def test_no_home_and_no_network_are_needed_and_inputs_stay_untouched(examples, tmp_path):
    def state():
        return {path: path.stat().st_mtime_ns for path in examples.rglob("*")}

    (tmp_path / "file").touch()  # not even root can write below a file
    environment, before = {"PATH": "", "HOME": str(tmp_path / "file/home")}, state()
    for source, level, *flags in (
        ("fmriprep", "participant", "--participant-label", "01"),
        ("statmaps", "group"),
    ):
        arguments = [examples / source, tmp_path / source, level, "--n-splits", "20", *flags]
        subprocess.run([sys.executable, "-c", OFFLINE, *arguments], env=environment, check=True)
        assert list((tmp_path / source).rglob("*report.html")) and state() == before


@pytest.mark.parametrize(
    ("command", "n_maps", "solver"),
    [pytest.param("images", 580, "sketch", marks=pytest.mark.large), ("volumes", 400, "auto")],
)
@pytest.mark.stress
def test_the_memory_that_a_refusal_names_is_enough_and_the_rest_spills(
    tmp_path, monkeypatch, capsys, command, n_maps, solver
):
    data = 100 + np.random.default_rng(0).standard_normal((30, 30, 30, n_maps), np.float32)
    nib.Nifti1Image(data, np.eye(4)).to_filename(tmp_path / "a.nii")
    spilled, save = [], decoded.save_rows
    monkeypatch.setattr(decoded, "save_rows", lambda *given: spilled.append(save(*given)))
    words = [command, tmp_path / "a.nii", "--n-splits", 4, "--solver", solver, "--no-report"]
    assert main([*words, "-o", tmp_path / "tight", "--mem", "100M"]) == 64
    needed = re.search(r"--mem (\d+M)", capsys.readouterr().err)[1]
    roomy = run(*words, "--mem", "4G", out=tmp_path / "roomy")
    assert not spilled
    tight = run(*words, "--mem", needed, out=tmp_path / "tight")
    assert spilled
    assert_allclose(tight.score, roomy.score, rtol=1e-3, atol=1e-3)


@pytest.mark.stress
def test_worker_processes_share_the_budget_and_give_the_threaded_result(maps, tmp_path, capsys):
    flags = "--scheduler", "processes", "--nprocs", 2
    threaded = run("images", maps, *QUICK, "--mem", "400M", out=tmp_path)
    assert main(["images", maps, *QUICK, *flags, "--mem", "400M", "-o", tmp_path]) == 64
    needed = re.search(r"--mem (\d+M)", capsys.readouterr().err)[1]
    table = run("images", maps, *QUICK, *flags, "--mem", needed, out=tmp_path)
    assert_allclose(table.score, threaded.score, rtol=1e-3, atol=1e-4)


def test_too_little_disk_is_refused_with_the_amount(maps, tmp_path, monkeypatch, capsys):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    work = tmp_path / "work"
    assert main(["images", maps, "-o", tmp_path, "-w", work]) == 74
    assert "needs 1M of disk" in capsys.readouterr().err and not work.exists()


@pytest.mark.stress
def test_the_address_limit_that_a_refusal_names_is_enough(maps, tmp_path):
    def limited(mib):
        command = f'ulimit -v {1024 * mib}; exec "$@"'
        words = [sys.executable, "-m", "ours_neuro", "images", maps, "-o", tmp_path]
        words += ["--n-splits", "20"]
        return subprocess.run(["bash", "-c", command, "-", *words], capture_output=True, text=True)

    refused = limited(700)
    assert refused.returncode == 64 and "ulimit -v" in refused.stderr
    assert limited(int(re.search(r"to (\d+)M or more", refused.stderr)[1])).returncode == 0
