"""The BIDS App under Nipype's plugins: it stops when told, and keeps what is finished."""

import os
import shutil
import signal
import subprocess
import sys
import time

import nipype
import numpy as np
import psutil
import pytest

from ours_neuro.cli.main import main
from ours_neuro.errors import InputOutputError
from tests.support import QUICK, mock_commands, save_runs, save_volume, tiny_map

# The third run's frames never finish, so only the signal can end the command.
STUCK = """
import sys, time
from pathlib import Path
from ours_neuro.cli.main import main
from ours_neuro.interfaces import runs

write = runs.write_frame_verdicts

def stuck(bold, *more):
    if bold.name.startswith(Path(sys.argv[2]).with_name("slow").read_text()):
        Path(sys.argv[2]).with_name("stuck").touch()
        time.sleep(1000)
    return write(bold, *more)

runs.write_frame_verdicts = stuck
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("nprocs", "number", "whom", "code"),
    [
        (1, signal.SIGINT, "main", 130),
        (2, signal.SIGTERM, "main", 143),
        (2, signal.SIGINT, "group", 130),
        (2, signal.SIGKILL, "child", 69),
    ],
)
def test_a_signal_inside_a_node(tmp_path, capsys, nprocs, number, whom, code):
    save_runs(tmp_path / "in", 3)
    (tmp_path / "slow").write_text("sub-2")
    words = [tmp_path / "in", tmp_path / "out", "participant", *QUICK, "--nprocs", nprocs]
    command = [sys.executable, "-c", STUCK, *map(str, words)]
    job = psutil.Popen(command, stderr=subprocess.PIPE, start_new_session=True)
    try:
        for _ in range(1200):  # the two others are published while the third still runs
            if (tmp_path / "stuck").exists() and len([*tmp_path.glob("out/s*/*/*.json")]) == 4:
                break
            time.sleep(0.1)
        children = job.children(recursive=True)
        os.kill({"main": job.pid, "group": -job.pid}.get(whom) or children[-1].pid, number)
        said = job.communicate(timeout=100)[1]
    finally:
        if job.poll() is None:
            os.killpg(job.pid, signal.SIGKILL)
    assert job.returncode == code and b"Traceback" not in said
    assert not any(each.is_running() for each in children)
    assert not list(tmp_path.glob("out/*.part"))
    assert main([*words, "--dry-run"]) == 0 and "1 BOLD run(s)" in capsys.readouterr().out


@pytest.fixture
def with_plugin(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    mock_commands(tmp_path, sbatch=f'echo "$@" >>{tmp_path}/jobs; echo 1')
    for n in range(8):
        save_volume(tmp_path / f"in/sub-{n}/func/sub-{n}_statmap.nii", tiny_map(n))

    def run(text, *flags, out="out"):
        (tmp_path / "p.yml").write_text(text)
        words = [tmp_path / "in", tmp_path / out, "group", *QUICK, *flags]
        return main([*words, "--use-plugin", tmp_path / "p.yml"]), "".join(capfd.readouterr())

    return run


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("plugin: Multiproc", "MultiProc"),
        ("- MultiProc", "give YAML"),
        ("plugin: MultiProc\nplugin_args: 4", "mapping"),
        ("plugin: MultiProc\nplugin_args: {n_procs: four}", "n_procs"),
        ("plugin: SLURMGraph", "-w"),
    ],
)
def test_a_bad_plugin_file(with_plugin, text, words):
    code, said = with_plugin(text)
    assert code == 64 and "p.yml" in said and words in said


def test_a_plugins_limits_bound_the_nodes(with_plugin):
    text = "plugin: MultiProc\nplugin_args: {n_procs: 1, memory_gb: 1}"
    assert with_plugin(text, "--nprocs", 2, "--mem", "2G")[0] == 0


def test_a_graph_plugins_scripts_are_kept(with_plugin, tmp_path):
    code, said = with_plugin("plugin: SLURMGraph", "-w", tmp_path / "work")
    scripts = [line.split()[-1] for line in (tmp_path / "jobs").read_text().splitlines()]
    assert code == 0 and "submitted" in said and scripts and all(map(os.path.exists, scripts))


@pytest.mark.parametrize("name", ["SLURM", "SLURMGraph", "PBS", "PBSGraph", "SGEGraph", "LSF"])
def test_a_refusal_is_passed_on_and_earlier_jobs_are_cancelled(with_plugin, tmp_path, name):
    second = f"[ -e {tmp_path}/one ] && echo 'error: invalid partition' >&2 && exit 1"
    first = f"{second}; touch {tmp_path}/one; echo 5" if "Graph" in name else second
    cancel = f"echo $@ >{tmp_path}/cancelled"
    mock_commands(tmp_path, sbatch=first, qsub=first, bsub=first, scancel=cancel, qdel=cancel)
    if "Graph" not in name:
        (tmp_path / "one").touch()
    code, said = with_plugin(f"plugin: {name}", "-w", tmp_path / "work")
    assert code == 64 and "invalid partition" in said and "submitted" not in said
    assert "Graph" not in name or (tmp_path / "cancelled").read_text() == "5\n"


def test_slurm_works_in_a_path_with_a_space_and_asks_seldom(with_plugin, tmp_path):
    start = 'bash "${@: -1}" &>/dev/null </dev/null & echo Welcome to Stampede3; echo $!'
    state = f"date +%s.%N >>{tmp_path}/asked$6; ps -o stat= -p $6 | grep -v Z; true"
    mock_commands(tmp_path, sbatch=start, squeue=state)
    assert with_plugin("plugin: SLURM", "--no-report", out="an out")[0] == 0
    assert list(tmp_path.glob("an out/group/*outliers.tsv"))
    by_job = [np.loadtxt(path, ndmin=1) for path in tmp_path.glob("asked*")]
    assert by_job and all(np.all(np.diff(times) > 1) for times in by_job)
    times = np.concatenate(by_job)
    assert len(times) <= len(by_job) + np.ptp(times) / 2 + 1  # each job's end is confirmed once


def test_a_folder_that_nipypes_jobs_would_misread_is_refused(with_plugin, tmp_path):
    code, said = with_plugin("plugin: SLURM", out="100%")
    assert code == 64 and "-w" in said and not (tmp_path / "jobs").exists()


@pytest.mark.parametrize("reason", ["PartitionTimeLimit", "launch failed requeued held"])
def test_a_job_that_can_never_start_is_cancelled(with_plugin, tmp_path, reason):
    cancel = f"echo $@ >{tmp_path}/cancelled"
    mock_commands(tmp_path, squeue=f"echo 'PENDING ({reason})'", scancel=cancel)
    code, said = with_plugin("plugin: SLURM")
    assert code == 64 and reason in said and (tmp_path / "cancelled").exists()


@pytest.fixture
def rerun(with_plugin, tmp_path, monkeypatch):
    """Analyse the maps with -w, and return a function that runs again. Jobs are soon given up."""
    for module in "plugins", "batch_plugins":
        monkeypatch.setattr(f"ours_neuro.workflows.{module}.QUERY_INTERVAL_SECONDS", 0.01)
    monkeypatch.setitem(nipype.config._config["execution"], "job_finished_timeout", "0.1")
    monkeypatch.setattr("nipype.pipeline.plugins.base.sleep", lambda _: time.sleep(0.01))
    mock_commands(tmp_path, scancel="true", qdel="true")

    def run(text):
        return with_plugin(text, "-w", tmp_path / "work")

    assert run("plugin: Linear")[0] == 0
    return run


def spoil_a_map(folder):
    save_volume(folder / "in/sub-3/func/sub-3_statmap.nii", 100 * tiny_map(3))


def test_an_earlier_result_is_not_taken_for_a_lost_jobs(rerun, tmp_path):
    spoil_a_map(tmp_path)
    (result,) = tmp_path.glob("work/*/stack/result_stack.pklz")
    shutil.copy(result, tmp_path / "earlier")
    unlaunched = "echo 'python: not found' >$5; echo 1"
    overtaken = f"cp {tmp_path}/earlier {result}; echo 1"  # by a job that was left in the queue
    for name, commands, words in [
        ("SLURM", {"squeue": "echo 'CANCELLED (None)'"}, "CANCELLED (None)"),
        ("SLURM", {"sbatch": unlaunched, "squeue": "echo 'FAILED (x)'"}, "python: not found"),
        ("SLURM", {"sbatch": overtaken, "squeue": "true"}, "no longer knows"),
        ("PBS", {"qsub": "echo 1.server", "qstat": "echo job_state = C"}, "Job 1.server"),
        ("Condor", {"condor_qsub": "echo Your job 1 x", "condor_q": "true"}, "Job 1, for stack"),
    ]:
        shutil.copy(tmp_path / "earlier", result)
        mock_commands(tmp_path, **commands)
        code, said = rerun(f"plugin: {name}")
        assert code == 69 and "ended without a result" in said and words in said
        assert "analysed" not in said


def test_results_that_cannot_be_published_are_no_success(rerun, tmp_path, monkeypatch):
    def publish(*_):
        raise InputOutputError("The disk is full.")

    monkeypatch.setattr("ours_neuro.interfaces.group.publish", publish)
    code, said = rerun("plugin: SLURM")
    assert code == 74 and "The disk is full." in said and not (tmp_path / "jobs").exists()


def test_a_graph_submits_what_is_out_of_date_and_leaves_it_no_earlier_result(rerun, tmp_path):
    def submitted():
        (tmp_path / "jobs").write_text("")
        text = "plugin: SLURMGraph\nplugin_args: {dont_resubmit_completed_jobs: true}"
        assert rerun(text)[0] == 0
        return {line.split()[2] for line in (tmp_path / "jobs").read_text().splitlines()}

    assert submitted() == {"write"}
    spoil_a_map(tmp_path)
    assert submitted() == {"stack", "fit", "verdicts", "maps", "folders", "write"}
    assert not list(tmp_path.glob("work/*/*/result_*.pklz"))


@pytest.mark.parametrize(
    ("name", "command"), [("SLURM", "sbatch"), ("PBSGraph", "qsub"), ("LSF", "bsub")]
)
def test_variables_in_the_flags_are_expanded(with_plugin, tmp_path, monkeypatch, name, command):
    monkeypatch.setenv("LOGS", "/logs")
    monkeypatch.setenv("HOME", "/home/me")
    mock_commands(tmp_path, **{command: 'echo "$@"; exit 1'})
    text = f"plugin: {name}\nplugin_args:\n  {command}_args: -o $LOGS/out -e ~/err"
    assert "-o /logs/out -e /home/me/err" in with_plugin(text, "-w", tmp_path / "work")[1]


def test_flags_with_an_open_quote_are_refused(with_plugin):
    code, said = with_plugin("plugin: SLURM\nplugin_args:\n  sbatch_args: -J it's")
    assert code == 64 and "sbatch_args cannot be read" in said


def test_spawned_workers_are_quiet(with_plugin):
    text = "plugin: MultiProc\nplugin_args: {n_procs: 1, mp_context: spawn}"
    code, said = with_plugin(text, "--no-report")
    assert code == 0 and "nipype" not in said
