"""The manual runs, imports point one way, and the ablation fits the source."""

import ast
import os
import re
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest
import yaml

from ours_neuro import __version__

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("docs/*.md")), ROOT / "bids_examples/README.md"]
# The examples on this page run whole studies, which takes half a minute.
LONG_PAGES = {"command-line.md": pytest.mark.stress}
SNIPPETS = [
    pytest.param(language, code, id=page.name, marks=LONG_PAGES.get(page.name, ()))
    for page in PAGES
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.S)
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text()
    for path in (ROOT / "ours_neuro").rglob("*.py")
}


@pytest.mark.parametrize(("language", "code"), SNIPPETS)
def test_snippets_run(tmp_path, language, code):
    (tmp_path / "bids_examples").symlink_to(ROOT / "bids_examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", "-ec"] if language == "sh" else ["python", "-c"]
    subprocess.run([*command, code], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)


def imports_in(source):
    """The modules of the package that a file imports, wherever in the file it does so."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {name if name in MODULES else node.module for name in names}
    return found & set(MODULES)


def layers_in_the_manual():
    """Return the height of each package in the table of architecture.md, from 0 at the bottom."""
    page = (ROOT / "docs/architecture.md").read_text()
    table = page.partition("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", table, re.M)
    heights = {}
    for height, cell in enumerate(reversed(first_cells)):
        heights |= dict.fromkeys(re.findall(r"`(\w+)`", cell), height)
    return heights


def imports_that_do_not_point_down(modules):
    """Return the pairs of packages in which the first imports one beside it or above it."""
    heights = layers_in_the_manual() | {"__init__": -1, "__main__": 100}
    wrong = set()
    for module, source in modules.items():
        for imported in imports_in(source):
            importer, target = package_of(module), package_of(imported)
            if importer != target and heights[target] >= heights[importer]:
                wrong.add((importer, target))
    return wrong


def package_of(module):
    return (module.split(".") + ["__init__"])[1]


def test_imports_point_down_the_manuals_table():
    assert imports_that_do_not_point_down(MODULES) == set()


@pytest.mark.parametrize("target", ["detection.fit", "identity.similarity"])
def test_an_import_upwards_or_sideways_is_noticed(target):
    modules = {"ours_neuro.verdicts.rules": f"import ours_neuro.{target}"}
    assert imports_that_do_not_point_down(modules) == {("verdicts", target.partition(".")[0])}


def test_no_files_import_each_other_in_a_circle():
    def sort(modules):
        return list(
            TopologicalSorter({m: imports_in(s) for m, s in modules.items()}).static_order()
        )

    assert len(sort(MODULES)) == len(MODULES)
    late = "def f():\n    from ours_neuro.analysis import images\n"
    with pytest.raises(CycleError):
        sort(MODULES | {"ours_neuro.analysis.steps": late})


def run_in_benchmarks(code):
    command = [sys.executable, "-c", f"import ablation; {code}"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        command, cwd=ROOT / "benchmarks", env=environment, capture_output=True, text=True
    )


def test_all_that_the_ablation_changes_exists():
    process = run_in_benchmarks("ablation.require_targets()")
    assert process.returncode == 0, process.stderr


def test_the_ablation_refuses_what_does_not_exist():
    process = run_in_benchmarks(
        "ablation.CHECK_NAMES += ('no_check',);"
        "ablation.CHECK_CHANGES['a'] = lambda check: {'no_attribute': 0};"
        "ablation.CHECK_CHANGES['b'] = ablation._tail_with(no_field=0);"
        "ablation.FIT_PATCHES['c'] = {'checks.focal.no_name': 0, 'no_module.name': 0};"
        "ablation.require_targets()"
    )
    assert process.returncode == 1
    for name in "no_check", "no_attribute", "no_field", "no_name", "no_module":
        assert name in process.stderr


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
