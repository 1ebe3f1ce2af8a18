"""Runs a test on any back end."""

import contextlib

from simdflow.arrays import to_host as host
from simdflow.kernels import BACKENDS, backend

__all__ = ["BACKENDS", "host", "on"]


@contextlib.contextmanager
def on(name):
    ops = backend(name)
    with ops._scope([]):
        yield ops
