"""Every check has a test that shows what it measures.

The check ``Name`` in ``checks/module.py`` has the class ``TestName`` in ``test_module.py`` here.
"""

import importlib
import importlib.util

import pytest

import ours_neuro.model.kinds  # noqa: F401  (it imports every check that a kind uses)
from ours_neuro.checks.base import Check


def named_subclasses(base):
    """Yield every subclass that has a name, and so is more than a base for other checks."""
    for subclass in base.__subclasses__():
        if hasattr(subclass, "name"):
            yield subclass
        yield from named_subclasses(subclass)


# Other tests define checks of their own, which need no test.
CHECKS = [check for check in named_subclasses(Check) if check.__module__.startswith("ours_neuro.")]


def module_that_tests(check):
    return f"tests.checks.test_{check.__module__.rpartition('.')[2]}"


def has_a_test(check):
    """Return whether the check's test class exists and holds at least one test."""
    module = module_that_tests(check)
    if importlib.util.find_spec(module) is None:
        return False
    test_class = getattr(importlib.import_module(module), f"Test{check.__name__}", None)
    return test_class is not None and any(name.startswith("test_") for name in vars(test_class))


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_the_check_has_a_test(check):
    path = module_that_tests(check).replace(".", "/")
    assert has_a_test(check), f"Add the class Test{check.__name__} to {path}.py."


@pytest.mark.parametrize("module", ["values", "a_new_family"])
def test_a_check_without_a_test_is_noticed(module):
    untested = type("Untested", (), {"__module__": f"ours_neuro.checks.{module}"})
    assert not has_a_test(untested)
