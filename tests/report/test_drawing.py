"""A command's second process draws what the first would, and is never needed or left behind."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pytest

from ours_neuro.inputs.text import write_tsv
from ours_neuro.report import drawing, figures
from tests.naive import low_rank

pytestmark = pytest.mark.figures
SAYS_WHO_DREW = """
import sys
from ours_neuro.cli.main import main

code = main()
print("drawn", "here" if "matplotlib" in sys.modules else "aside")
sys.exit(code)
"""
OVERLAP = partial(figures.flag_overlap, {"a": np.arange(9) > 2, "b": np.arange(9) > 5})


@pytest.fixture
def command(tmp_path):
    X = low_rank(60, 3, strengths=(30,))
    X[6] += [12, -12, 12]
    write_tsv(tmp_path / "t.tsv", {"id": range(60)} | dict(zip("abc", X.T, strict=True)))
    (tmp_path / "pickle.py").write_text("raise SystemExit")  # a user's own, never to be loaded
    return [sys.executable, "-P", "-c", SAYS_WHO_DREW, "table", "t.tsv", "-o", "out"]


def who_drew(command, *flags, cwd):
    return subprocess.check_output([*command, *flags], cwd=cwd, text=True).split()[-1]


def test_every_methods_figures_are_drawn_aside(command, tmp_path):
    names = "ogk", "limits", "forward-search", "mcd", "tls"
    flags = *(f"--method={name}" for name in names), "--response=c", "--n-splits=10", "--nprocs=2"
    assert who_drew(command, *flags, cwd=tmp_path) == "aside"
    for name in "agreement", *(f"{name}-1" for name in names):
        assert (tmp_path / f"out/figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"out/figures/{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("flags", [["--nprocs=1"], ["--nprocs=2", "--mem=4G"]])
def test_a_limit_on_cores_or_memory_allows_no_second_process(command, tmp_path, flags):
    assert who_drew(command, "--n-splits=10", *flags, cwd=tmp_path) == "here"


def helpers_of(process):
    return [each for each in process.children() if drawing.__name__ in each.cmdline()]


@pytest.mark.parametrize("killed", ["never", "before its job", "at its job"])
def test_the_files_are_the_same_whoever_draws_them(monkeypatch, killed):
    draw, drawn_here = drawing.draw, []
    monkeypatch.setattr(drawing, "draw", lambda each: drawn_here.append(each) or draw(each))
    with drawing.second_process():
        (helper,) = drawing._waiting
        if killed == "before its job":
            helper.kill()
            helper.wait()
        finish = drawing.start_drawing([OVERLAP])
        if killed == "at its job":
            helper.kill()
        assert finish() == [draw(OVERLAP)]
    assert bool(drawn_here) == (killed != "never") and helper.poll() is not None


def test_its_warnings_are_passed_on():
    with drawing.second_process(), pytest.warns(UserWarning, match="missing from font"):
        drawing.start_drawing([partial(figures.flag_overlap, {"海馬": np.ones(3)})])()


def test_a_python_that_prints_as_it_starts_stops_nothing(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Loaded module x', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    with drawing.second_process():
        assert drawing.start_drawing([OVERLAP])() == [drawing.draw(OVERLAP)]


def test_it_does_not_outlive_a_killed_command(command, tmp_path):
    job = psutil.Popen([*command, "--n-splits=100000", "--nprocs=2"], cwd=tmp_path)
    while not (helpers := helpers_of(job)):
        assert job.poll() is None
        time.sleep(0.02)
    job.kill()
    job.wait()
    for _ in range(3000):
        try:
            if helpers[0].status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.02)
    pytest.fail("it still runs")
