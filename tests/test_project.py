"""The manual runs, and imports point one way."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ours_neuro
from ours_neuro import interfaces, workflows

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
