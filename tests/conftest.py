import gc
import os
import runpy
import shutil
import subprocess
import sys
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run side by side; idle threads spin
os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"


@pytest.fixture(scope="session", autouse=True)
def one_core():
    """Tests run side by side. Those that ask for more cores, and new processes, get them."""
    gc.freeze()  # Nipype collects garbage at every poll
    gc.set_threshold(50_000)
    with patch("dask.system.cpu_count", lambda: 1):
        yield


@pytest.fixture(scope="module", autouse=True)
def blank_figures(request):
    """Every figure is built, but only modules marked `figures` wait for Matplotlib to render it."""

    from ours_neuro.report.figures import row_positions

    def build(drawing):
        return {"pdf": b"", "png": b""}, row_positions(drawing())

    is_marked = request.node.get_closest_marker("figures")
    with nullcontext() if is_marked else patch("ours_neuro.report.drawing.draw", build):
        yield


@pytest.fixture
def no_causes():
    """For a test of the verdicts alone. The causes change none, and take a third of a small fit."""
    with patch("ours_neuro.analysis.steps.with_causes", lambda model, *_: model):
        yield


@pytest.fixture(scope="session")
def shared():
    """Other people's data and reference numbers, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "expected").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    script = Path(__file__).resolve().parents[1] / "bids_examples/make_examples.py"
    subprocess.run([sys.executable, script, folder], check=True)
    return folder


@pytest.fixture(scope="session")
def eight_people(examples, tmp_path_factory):
    """The first eight people of the simulated fMRIPrep study, two of whose 16 runs are faulty."""
    folder = tmp_path_factory.mktemp("eight") / "fmriprep"
    others = shutil.ignore_patterns("sub-09*", "sub-[12]*")
    shutil.copytree(examples / "fmriprep", folder, ignore=others)
    table = folder / "participants.tsv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:9]))
    return folder


@pytest.fixture(scope="session")
def cases(shared):
    """Loads one of the files of small studies that lie beside the reference data."""
    return cache(lambda name: runpy.run_path(shared / f"cases/{name}.py"))
