"""Each public name has a NumPy-style docstring, and its example is true."""

import doctest
import importlib
import inspect
import re

import pytest

MODULES = (
    "",
    ".costs",
    ".methods",
    ".generate",
    ".kernels",
    ".plot",
    ".compat.networkx",
    ".compat.ortools",
    ".compat.pot",
    ".compat.scipy",
)


def public_objects(name):
    pytest.importorskip({".plot": "matplotlib", ".compat.networkx": "networkx"}.get(name, "numpy"))
    module = importlib.import_module(f"simdflow{name}")
    found = [getattr(module, public) for public in module.__all__]
    if not name:
        found += [getattr(module.Solution, method) for method in ("paths", "cost_ranges", "save", "to_frame")]
    return list(filter(callable, found))


@pytest.mark.parametrize("name", MODULES)
def test_each_public_name_is_described(name):
    for public in public_objects(name):
        text = inspect.getdoc(public)
        assert text and not text.startswith(f"{public.__name__}("), public
        if inspect.isfunction(public):
            assert "Parameters\n---" in text and "Examples\n---" in text, public
            named = set(re.findall(r"\w+", text)) | {"self", "options"}
            assert set(inspect.signature(public).parameters) <= named, public


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_are_true(name):
    runner = doctest.DocTestRunner()
    for public in public_objects(name):
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, public.__name__, None, None))
    if name == ".plot":
        importlib.import_module("matplotlib.pyplot").close("all")
    assert runner.failures == 0
