"""A run that is killed, or meets a full disk, leaves every file whole."""

import itertools
import resource
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

from ours_neuro.analysis.steps import work_folder
from ours_neuro.compute.stopping import on_signals
from ours_neuro.files import write_text
from ours_neuro.options import Settings
from ours_neuro.outputs.staging import staging
from tests.support import QUICK, cohort, outliers, run, save_maps

FLAGS = *QUICK, "--nprocs", 2  # the same in every process, since the rounding of sums depends on it

# Every file comes into being by a rename, so signalling at the n-th one reaches every stage.
SIGNAL_AT_RENAME = """
import os, sys
from ours_neuro.cli.main import main

number, countdown, into = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]

def hook(event, arguments):
    global countdown
    if event == "os.rename" and str(arguments[1]).startswith(into):
        countdown -= 1
        if countdown == 0:
            os.kill(os.getpid(), number)

sys.addaudithook(hook)
sys.exit(main(sys.argv[4:]))
"""
SETTLED = (".tsv", ".gz")  # the other files hold the command line


def contents(out):
    files = {path.relative_to(out): path for path in out.rglob("*") if path.is_file()}
    return {name: path.read_bytes() for name, path in files.items() if ".part" not in str(name)}


def settled(out):
    return {name: content for name, content in contents(out).items() if name.suffix in SETTLED}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Maps, an earlier result, and what a run with another seed makes of them."""
    folder, maps = tmp_path_factory.mktemp("study"), cohort(40)[0]
    maps[4] *= 20
    save_maps(maps, folder / "maps")
    for seed, name in enumerate(["old", "new"]):
        run("images", folder / "maps", *FLAGS, "--seed", seed, out=folder / name)
    return folder


def signalled(study, out, number, count, into):
    shutil.copytree(study / "old", out)
    words = [number, count, into, "images", study / "maps", "-o", out, *FLAGS, "--seed", 1]
    return subprocess.run([sys.executable, "-c", SIGNAL_AT_RENAME, *map(str, words)]).returncode


@pytest.mark.parametrize("count", [1, 4, 12, 25])
def test_killed_while_writing_nothing_has_changed(study, tmp_path, count):
    out = tmp_path / "out"
    assert signalled(study, out, signal.SIGKILL, count, f"{out}/.") == -signal.SIGKILL
    assert contents(out) == contents(study / "old")


@pytest.mark.stress
def test_killed_among_the_last_renames_each_file_is_old_or_new(study, tmp_path):
    out = tmp_path / "out"
    assert signalled(study, out, signal.SIGKILL, 9, out / "group") == -signal.SIGKILL
    old, new = settled(study / "old"), settled(study / "new")
    assert all(each in (old.get(name), new.get(name)) for name, each in settled(out).items())
    run("images", study / "maps", *FLAGS, "--seed", 1, out=out)
    assert settled(out) == new


@pytest.mark.stress
def test_a_time_limit_among_the_last_renames_lets_them_finish(study, tmp_path):
    out = tmp_path / "out"
    assert signalled(study, out, signal.SIGTERM, 2, out / "group") == 143
    assert settled(out) == settled(study / "new") and not list(out.glob("*.part"))


@pytest.mark.stress
def test_killed_while_decoding_a_rerun_reuses_the_finished_chunks(study, tmp_path):
    work = tmp_path / "work"
    words = ["images", study / "maps", *QUICK, "-w", work, "--nprocs", 1]
    killer = [
        sys.executable,
        "-c",
        SIGNAL_AT_RENAME,
        signal.SIGKILL,
        3,
        work,
        *words,
        "-o",
        tmp_path,
    ]
    assert subprocess.run(list(map(str, killer))).returncode == -signal.SIGKILL
    finished = {path: path.stat().st_mtime_ns for path in work.glob("decoded/*.npz")}
    assert outliers(run(*words, out=tmp_path / "out")) == [4]
    assert len(finished) == 2 and len(list(work.glob("decoded/*.npz"))) == 3
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


@pytest.mark.stress
def test_a_full_disk_leaves_earlier_results_whole(study, tmp_path):
    out = shutil.copytree(study / "old", tmp_path / "out")
    done = subprocess.run(
        [sys.executable, "-m", "ours_neuro", "images", study / "maps", "-o", out, "--seed", "1"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        capture_output=True,
    )
    assert done.returncode == 74 and b"Traceback" not in done.stderr
    assert contents(out) == contents(study / "old") and not list(out.glob("*.part"))


@pytest.mark.stress
def test_our_cluster_listens_on_loopback_and_goes_with_ctrl_c(study, tmp_path):
    words = ["images", study / "maps", "-o", tmp_path, "--scheduler", "processes"]
    job = psutil.Popen(
        [sys.executable, "-m", "ours_neuro", *words, "--n-splits", "100000"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while not list(tmp_path.glob(".work-*/decoded/*.f32")):
        assert job.poll() is None
        time.sleep(0.1)
    family = [job, *job.children(recursive=True)]
    sockets = [each for process in family for each in process.net_connections()]
    job.send_signal(signal.SIGINT)
    errors = job.communicate(timeout=120)[1]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert job.returncode == 130 and b"Traceback" not in errors
    alive = psutil.wait_procs(family[1:], timeout=30)[1]
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in alive)
    assert not list(tmp_path.iterdir())


def interrupted_at(step, work):
    """Run the work as the command does, with Ctrl-C at its nth step. False if it has fewer."""
    steps = itertools.count()

    def trace(frame, event, argument):
        if next(steps) == step:
            signal.raise_signal(signal.SIGINT)
        watched = ("staging.py", "files.py", "steps.py", "shutil.py", "contextlib.py")
        return trace if frame.f_code.co_filename.endswith(watched) else None

    try:
        with on_signals():
            sys.settrace(trace)
            try:
                work()
            finally:
                sys.settrace(None)
    except KeyboardInterrupt:
        return True
    return False


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.stress
def test_ctrl_c_at_any_step_leaves_one_runs_files_and_nothing_hidden(tmp_path):
    names = ["a.tsv", "maps/b.tsv"]

    def write(text):
        with work_folder(tmp_path, Settings()), staging(tmp_path, None) as folder:
            for name in names:
                write_text(folder / name, text)

    outcomes, last = set(), None
    for step in itertools.count():
        if last != ("old", "old"):
            write("old")
        if not interrupted_at(step, lambda: write("new")):
            break
        assert not list(tmp_path.rglob("*.part")), step
        outcomes.add(last := tuple((tmp_path / name).read_text() for name in names))
    assert outcomes == {("old", "old"), ("new", "new")}
