import os
import re
from pathlib import Path

import pytest

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers and CuPy share one GPU


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the full product of methods and cases")


def pytest_configure(config):
    if not config.getoption("--all"):  # most of the quick run's time would go on optimising tiny programs
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    listed = re.compile("|".join(line for line in lines if not line.startswith("#")))
    for item in items:
        if listed.search(item.nodeid):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def everything(request):
    return request.config.getoption("--all")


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
