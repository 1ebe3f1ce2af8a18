"""A pytest plugin that puts simdflow's functions in place of SciPy's and NetworkX's, and reports which were called."""

import functools
import importlib

HOMES = {
    "scipy": ("scipy.optimize", "scipy.sparse.csgraph"),
    "networkx": ("networkx",),
}
called = set()


def counted(library, function):
    @functools.wraps(function)
    def call(*arguments, **keywords):
        called.add(f"{library}.{function.__name__}")
        return function(*arguments, **keywords)

    return call


def pytest_configure():
    for library, homes in HOMES.items():
        ours = importlib.import_module(f"simdflow.compat.{library}")
        for home in map(importlib.import_module, homes):
            for name in set(ours.__all__) & set(dir(home)):
                setattr(home, name, counted(library, getattr(ours, name)))


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"called {len(called)} drop-in functions")
