"""The segmented layout, and the primitives and sweeps on each back end. See docs/writing-methods.md."""

import functools
import importlib

from simdflow.errors import InputError
from simdflow.kernels.base import Backend, Layout
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import clip, exp, log, maximum, minimum, sqrt, where

__all__ = ["At", "AtEnds", "Backend", "Layout", "backend", "clip", "exp", "log", "maximum", "minimum", "sqrt", "where"]

BACKENDS = ("numba", "numpy", "jax", "cupy")
HOST_BACKENDS = ("numba", "numpy")


def backend(name: str) -> Backend:
    """The back end of this name, imported on first use."""
    if not isinstance(name, str) or name not in BACKENDS:
        raise InputError(f"backend: {name!r} is not one of {', '.join(BACKENDS)}")
    return _load(name)


@functools.cache
def _load(name: str) -> Backend:
    return importlib.import_module(f"simdflow.kernels.{name}_backend").load()
