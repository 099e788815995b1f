import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from ours_neuro.cli.main import main
from tests.support import QUICK, cohort, outliers, read_outliers, run, save_maps

pytestmark = pytest.mark.slurm
SCRIPTS = Path(__file__).resolve().parents[2] / "workflows"
SPACE = "space-MNI152NLin2009cAsym"
CLUSTER = "--cluster", "slurm", "--workers", "2", "--worker-mem", "2G", "--queue", "main"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    """Run each test in a folder of its own, and check that it leaves no Dask worker there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    yield
    processes = psutil.process_iter(["cmdline", "cwd"])
    here = [
        process.info["cmdline"] for process in processes if process.info["cwd"] == str(tmp_path)
    ]
    assert not [words for words in here if "distributed.cli.dask_worker" in words]


def wait_until_queue(busy):
    for _ in range(400):
        if bool(subprocess.check_output(["squeue", "-h"])) == busy:
            return
        time.sleep(0.5)
    pytest.fail("the queue did not change")


@pytest.mark.parametrize(
    "command", [["sbatch", SCRIPTS / "one_allocation.sbatch"], [SCRIPTS / "job_array.sh"]]
)
def test_submission_scripts(eight_people, tmp_path, command):
    out = tmp_path / "an out; $x"
    subprocess.run([*command, eight_people, out, *map(str, QUICK)], check=True)
    wait_until_queue(busy=False)
    assert outliers(read_outliers(out, f"task-rest_{SPACE}_stat-tsnr_")) == [5, 10]


def test_workers_are_started_and_removed(tmp_path):
    maps = cohort()[0]
    maps[4] *= 20
    paths = save_maps(maps, tmp_path / "maps")
    assert outliers(run("images", *paths, *QUICK, *CLUSTER, out=tmp_path / "out")) == [4]
    wait_until_queue(busy=False)
    job = subprocess.Popen(
        ["ours-neuro", "images", *paths, *CLUSTER, "-o", "x", "--n-splits", "100000"]
    )
    wait_until_queue(busy=True)
    time.sleep(3)
    job.terminate()
    assert job.wait() == 143
    wait_until_queue(busy=False)


@pytest.mark.parametrize("name", ["SLURM", "SLURMGraph"])
def test_nipypes_slurm_plugins(examples, tmp_path, monkeypatch, capsys, name):
    Path("filter.json").write_text('{"contrast": "houses"}')
    flags = "--use-plugin", "plugin.yml", "--bids-filter-file", "filter.json", "--nprocs", 1
    words = [examples / "statmaps", "an out", "group", *QUICK, *flags, "-w", "the work"]
    Path("plugin.yml").write_text(f"plugin: {name}\nplugin_args: {{sbatch_args: -p none}}")
    assert main(words) == 64 and "invalid partition" in capsys.readouterr().err
    Path("plugin.yml").write_text(f"plugin: {name}")
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_PARTITION", "other")
        assert main(words) == 0
    wait_until_queue(busy=False)
    prefix = f"task-view_{SPACE}_contrast-houses_stat-effect_"
    assert outliers(read_outliers(tmp_path / "an out", prefix)) == [20]


def test_a_job_that_is_cancelled_or_cannot_start_is_no_success(examples, tmp_path, monkeypatch):
    Path("filter.json").write_text('{"contrast": "houses"}')
    words = [examples / "statmaps", "out", "group", *QUICK, "--bids-filter-file", "filter.json"]
    assert main([*words, "-w", "work"]) == 0
    monkeypatch.setenv("LOGS", str(tmp_path / "absent"))
    again = [*words, "-w", "work", "--use-plugin", "plugin.yml", "--seed", 1]
    for flags, state in ("--hold", "CANCELLED"), ("-o $LOGS/job.out", "FAILED"):
        Path("plugin.yml").write_text(f"plugin: SLURM\nplugin_args:\n  sbatch_args: {flags}")
        job = subprocess.Popen(["ours-neuro", *map(str, again)], stderr=subprocess.PIPE, text=True)
        if state == "CANCELLED":
            wait_until_queue(busy=True)
            subprocess.run(["scancel", "--state", "PENDING"], check=True)
        assert f"The queue says of it: {state}" in job.stderr.read() and job.wait() == 69


def test_an_unknown_partition(tmp_path, capsys):
    paths = save_maps(cohort()[0], tmp_path / "maps")
    assert main(["images", *paths, "-o", "out", "--cluster", "slurm", "--queue", "none"]) == 64
    assert "invalid partition" in capsys.readouterr().err


def test_a_worker_that_is_cancelled_part_way_is_replaced(tmp_path):
    maps = cohort()[0]
    maps[4] *= 20
    words = ["images", *save_maps(maps, tmp_path / "maps"), "-o", "out", "--n-splits", "20000"]
    command = ["ours-neuro", *words, "--cluster", "slurm", "--workers", "1", "--no-report", "-v"]
    job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    next(line for line in job.stderr if "Resampling" in line)
    subprocess.run(["scancel", "--name", "dask-worker"], check=True)
    assert "has ended" in job.stderr.read() and job.wait() == 0
    assert outliers(read_outliers(tmp_path / "out")) == [4]
    wait_until_queue(busy=False)
