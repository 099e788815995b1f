"""The source keeps to those rules of style in docs/contributing.md that a program can check."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
VAGUE_NAMES = ("each", "own")
# A function whose body has no more lines than this may go without a docstring.
FEW_LINES = 3

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


def style_faults(sources):
    """Return a message for each fault in the sources, which are given as text by their paths."""
    trees = {path: ast.parse(source) for path, source in sources.items()}
    classes_by_name = defaultdict(list)
    for tree in trees.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                classes_by_name[node.name].append(node)

    faults = []
    for path, tree in trees.items():
        for node, cure in faults_in(tree, classes_by_name):
            faults.append(f"{path}:{node.lineno}: {cure}")
    return faults


def faults_in(tree, classes_by_name):
    """Yield each node that breaks a rule, with what to do about it."""
    for parent in ast.walk(tree):
        for node in ast.iter_child_nodes(parent):
            if assigns_several_values(node):
                yield node, "assign one value to a line"
            if variable_bound_by(node) in VAGUE_NAMES:
                yield node, "name the variable after what it holds"
            if lacks_docstring(node) and not inherits_docstring(node.name, parent, classes_by_name):
                yield node, "add a docstring"


def assigns_several_values(node):
    """Return whether the node is like ``a, b = x, y``. Unpacking one value is fine."""
    if not isinstance(node, ast.Assign) or not isinstance(node.value, ast.Tuple):
        return False
    return any(isinstance(target, ast.Tuple) for target in node.targets)


def variable_bound_by(node):
    """Return the name of the variable or the parameter that the node binds, or None."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return node.id
    return node.arg if isinstance(node, ast.arg) else None


def lacks_docstring(node):
    """Return whether the node is a public function of more than a few lines with no docstring."""
    if not isinstance(node, FUNCTIONS) or node.name.startswith("_") or ast.get_docstring(node):
        return False
    return node.end_lineno - node.body[0].lineno + 1 > FEW_LINES


def inherits_docstring(method_name, owner, classes_by_name):
    """Return whether ``owner`` is a class with an ancestor that documents this method."""
    if not isinstance(owner, ast.ClassDef):
        return False
    for base in owner.bases:
        base_name = ast.unparse(base).partition("[")[0].rpartition(".")[2]
        for ancestor in classes_by_name[base_name]:
            if ancestor is owner:  # it has the name of its base, which is another package's
                continue
            methods = [node for node in ancestor.body if isinstance(node, FUNCTIONS)]
            if any(node.name == method_name and ast.get_docstring(node) for node in methods):
                return True
            if inherits_docstring(method_name, ancestor, classes_by_name):
                return True
    return False


def test_the_source_follows_the_style():
    paths = [*ROOT.glob("ours_neuro/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]
    sources = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths}
    assert sources
    assert style_faults(sources) == []


LONG_BODY = "\n        x = 1" * (FEW_LINES + 1)
BASES = '''
class Base:
    def documented(self):
        """Return nothing."""
    def undocumented(self): ...
class Middle(Base): ...
'''


@pytest.mark.parametrize(
    ("source", "cure"),
    [
        ("a, b = 1, 2", "assign one value to a line"),
        ("[each for each in rows]", "name the variable after what it holds"),
        ("def f(own): ...", "name the variable after what it holds"),
        (f"def f():{LONG_BODY}", "add a docstring"),
        (f"class A(Middle):\n    def undocumented(self):{LONG_BODY}", "add a docstring"),
        (f"class A:\n    def documented(self):{LONG_BODY}", "add a docstring"),
    ],
)
def test_a_fault_is_noticed(source, cure):
    (fault,) = style_faults({"new.py": source, "bases.py": BASES})
    assert fault.startswith("new.py:")
    assert fault.endswith(cure)


@pytest.mark.parametrize(
    "source",
    [
        "a, b = divmod(7, 2)",
        "def f(): return 1",
        f"def _f():{LONG_BODY}",
        f"class A(bases.Middle):\n    def documented(self):{LONG_BODY}",
    ],
)
def test_what_the_style_allows_passes(source):
    assert style_faults({"new.py": source, "bases.py": BASES}) == []
