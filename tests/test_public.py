"""Everything public is in the manual, and has a docstring whose example runs."""

import doctest
import inspect
import re
import shutil
import sys
from pathlib import Path

import pytest

import ours_neuro
from ours_neuro import interfaces, workflows
from tests.support import RELEASED, networks, save_series

PUBLIC = [
    pytest.param(getattr(package, name), id=name)
    for package in (ours_neuro, interfaces, workflows)
    for name in package.__all__
    if name != "__version__"
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the interfaces' examples take as given."""
    folder, inputs = tmp_path_factory.mktemp("examples"), RELEASED / "inputs"
    maps = sorted(map(str, inputs.glob("maps/*")))
    stack = interfaces.StackImages(in_files=maps).run(cwd=str(folder)).outputs.stack
    fit = interfaces.SplitHalfPCA(stack=stack, n_splits=10).run(cwd=str(folder)).outputs
    bold = shutil.copy(inputs / "bold.nii.gz", folder / "sub-01_bold.nii.gz")
    given = {"maps": maps, "stack": stack, "bold": bold, "table": inputs / "table.tsv"}
    given["time_series"] = save_series(networks(8), folder / "series")
    return given | {"model": fit.model, "folder": fit.folder}


@pytest.mark.parametrize("public", PUBLIC)
def test_the_example_runs(public, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = vars(sys.modules[public.__module__]) | files
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("public", PUBLIC)
def test_it_is_in_the_manual_and_its_parameters_are_described(public):
    manual = "".join(page.read_text() for page in Path(__file__).parents[1].glob("docs/*.md"))
    assert re.search(rf"\b{public.__name__}\b", manual)
    if hasattr(public, "input_spec"):
        traits = public.input_spec().traits(transient=None) | public.output_spec().traits(
            transient=None
        )
        assert [name for name, trait in traits.items() if not trait.desc] == []
    else:
        headings = re.findall(r"^    (?:\*\*)?([\w, ]+?)(?: : .*)?$", public.__doc__, re.M)
        assert set(inspect.signature(public).parameters) <= set(", ".join(headings).split(", "))
