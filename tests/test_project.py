"""The manual runs, imports point one way, and saved models keep opening."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import ours_neuro
from ours_neuro import interfaces, workflows
from ours_neuro.cli.main import main
from tests.support import outliers, read_outliers, run

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("docs/*.md")), ROOT / "bids_examples/README.md"]
SNIPPETS = [
    pytest.param(language, code, id=page.name)
    for page in PAGES
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.S)
]
LAYERS = [
    "_version errors options",
    "engine",
    "detection features simulation",
    "io methods",
    "report",
    "pipeline",
    "interfaces estimator",
    "workflows",
    "cli",
    "__init__ __main__",
]


@pytest.mark.parametrize(("language", "code"), SNIPPETS)
def test_snippets_run(tmp_path, language, code):
    (tmp_path / "bids_examples").symlink_to(ROOT / "bids_examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", "-ec"] if language == "sh" else ["python", "-c"]
    subprocess.run([*command, code], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)


def test_public_names_exist_and_are_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    for package in ours_neuro, interfaces, workflows:
        for name in set(package.__all__) - {"__version__"}:
            assert callable(getattr(package, name)) and name in manual


def test_imports_point_one_way():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "ours_neuro").rglob("*.py"):
        home = path.relative_to(ROOT / "ours_neuro").parts[0].removesuffix(".py")
        for imported in re.findall(r"from ours_neuro(?:\.| import )(\w+)", path.read_text()):
            assert height[imported] <= height[home], f"{path} imports {imported}"


def test_a_model_of_format_1_still_works(tmp_path):
    """Fitted to 20 maps of noise on a 6 x 6 x 6 grid, of which number 3 is ten times too large."""
    (tmp_path / "group").mkdir()
    shutil.copy(ROOT / "tests/data/model_v1.npz", tmp_path / "group/model.npz")
    assert main(["review", tmp_path]) == 0
    assert outliers(read_outliers(tmp_path)) == [3]
    new = np.random.default_rng(1).normal(size=(6, 6, 6, 2)) * [1, 10]
    nib.Nifti1Image(new, np.eye(4)).to_filename(tmp_path / "new.nii")
    assert outliers(run("apply", tmp_path, tmp_path / "new.nii", out=tmp_path / "new")) == [1]
