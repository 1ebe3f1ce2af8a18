import pytest


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the full product of methods and cases")


@pytest.fixture
def everything(request):
    return request.config.getoption("--all")
