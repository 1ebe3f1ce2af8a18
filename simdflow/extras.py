"""Imports the libraries that only some features need."""

import importlib
from typing import Any

from simdflow.errors import InputError

EXTRAS = {
    "pandas": "tables",
    "pyarrow": "tables",
    "openpyxl": "tables",
    "matplotlib": "plot",
    "networkx": "networkx",
    "highspy": "lp",
}


class MissingExtra(InputError, ImportError):
    """Either kind of handler catches it."""


def needed(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtra(f"{purpose} needs {package}: pip install 'simdflow[{EXTRAS[package]}]'") from None
