import collections
import gc
import importlib.util
import itertools
import os
import re
import sys
import zlib
from pathlib import Path

import optional
import pytest
import virtual_gpu

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers and CuPy share one GPU
# Other processes find the package even where it is not installed.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.getenv("PYTHONPATH")]))

TESTS_RUN = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the full product of methods and cases")
    parser.addoption("--sample", action="store_true", help="run a fixed quarter of the cases of each slow test")
    parser.addoption("--gpu", action="store_true", help="run CuPy on this machine's GPU, and not on the virtual one")
    parser.addoption("--all-packages", action="store_true", help="fail, and do not skip, where a package is missing")


def pytest_configure(config):
    if not config.getoption("--gpu") and importlib.util.find_spec("cupy"):
        os.environ.setdefault("CUPY_ACCELERATORS", "")  # each reduction through CUB takes seconds to compile
        virtual_gpu.install()
    optional.are_required = config.getoption("--all-packages")
    if not config.getoption("--all"):  # most of the quick run's time would go on optimising tiny programs
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    gc.set_threshold(50_000, 20, 100)  # the compilers make many objects, and collecting often takes a tenth of the run


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    listed = re.compile("|".join(line for line in lines if not line.startswith("#")))
    for item in items:
        if listed.search(item.nodeid):
            item.add_marker(pytest.mark.slow)
    if config.getoption("--sample"):
        spared = beyond_the_sample(items)
        config.hook.pytest_deselected(items=list(spared))
        items[:] = [item for item in items if item not in spared]


def beyond_the_sample(items):
    """Spares all but a quarter of the cases of each slow test, since each compiles. The docs' examples all stay."""
    cases = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow") and item.path.parent.name != "project":
            cases[item.nodeid.partition("[")[0]].append(item)
    spared = set()
    for own in cases.values():
        own.sort(key=lambda item: zlib.crc32(item.nodeid.encode()))
        spared.update(own[(len(own) + 3) // 4 :])
    return spared


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        optional.skip_if_absent(error)
        raise


@pytest.fixture(autouse=True)
def _bounded_code():
    """Each XLA program holds memory maps, and past Linux's limit of 65,530 the compiler crashes."""
    yield
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and next(TESTS_RUN) % 8 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture
def everything(request):
    return request.config.getoption("--all")


@pytest.fixture
def vouched(monkeypatch):
    """Lists what each first stage gave: an outcome, or None if it gave up."""
    from simdflow.solver import first_stages

    found, solver_for = [], first_stages.solver_for

    def noting(kind):
        return lambda *given: found.append(solver_for(kind)(*given)) or found[-1]

    monkeypatch.setattr(first_stages, "solver_for", noting)
    return found


@pytest.fixture
def general(monkeypatch):
    """Leaves out the first stages, so that a small problem takes the methods of a large one."""
    from simdflow.solver import plan

    monkeypatch.setattr(plan, "first_stages", lambda problem, options: ())


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Runs the command among these files. In a file's name, `_` stands for a dot."""
    from simdflow.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, **files):
        for name, text in files.items():
            (tmp_path / name.replace("_", ".")).write_bytes(text if isinstance(text, bytes) else text.encode())
        return main(line.split()), *capsys.readouterr()

    return run


@pytest.fixture
def few_stored(monkeypatch):
    """Makes a cloud large past 2,000 pairs, and leaves no budget for storing its costs."""
    from simdflow.kernels.base import Backend
    from simdflow.kernels.cuda.backend import CupyBackend

    for kind in (Backend, CupyBackend):
        monkeypatch.setattr(kind, "most_stored_cells", 2000)
    monkeypatch.setattr("simdflow.thresholds.STORED_CLOUD_CELLS", 2000)
