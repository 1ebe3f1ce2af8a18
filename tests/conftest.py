import os

import pytest

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers and CuPy share one GPU


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the full product of methods and cases")


@pytest.fixture
def everything(request):
    return request.config.getoption("--all")
