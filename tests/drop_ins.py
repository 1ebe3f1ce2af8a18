"""A pytest plugin that puts simdflow's functions in place of SciPy's, turns on its back end for NetworkX, and reports
which functions were called."""

import functools
import importlib

HOMES = {
    "scipy": ("scipy.optimize", "scipy.sparse.csgraph"),
}
called = set()


def counted(library, function):
    @functools.wraps(function)
    def call(*arguments, **keywords):
        called.add(f"{library}.{function.__name__}")
        return function(*arguments, **keywords)

    return call


def pytest_configure():
    import networkx as nx

    from simdflow.compat import networkx as drop_ins

    for name in drop_ins.__all__:
        setattr(drop_ins, name, counted("networkx", getattr(drop_ins, name)))
    backend = importlib.import_module("simdflow.compat.networkx_backend")
    backend.FEW_EDGES = 0
    # NetworkX's tests always name a flow_func, and the back end would decline those calls.
    nx.utils.backends._load_backend("simdflow").can_run = lambda *_: True
    nx.config.backend_priority.algos = ["simdflow"]
    for library, homes in HOMES.items():
        ours = importlib.import_module(f"simdflow.compat.{library}")
        for home in map(importlib.import_module, homes):
            for name in set(ours.__all__) & set(dir(home)) - {"linprog"}:
                setattr(home, name, counted(library, getattr(ours, name)))


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"called {len(called)} drop-in functions")
