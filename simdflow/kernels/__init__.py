"""The segmented layout, and the primitives and sweeps on each back end. See docs/writing-methods.md."""

import functools
from collections.abc import Sequence

from simdflow.arrays import Array, is_traced, library
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import clip, exp, log, maximum, minimum, sqrt, where

__all__ = ["At", "AtEnds", "Backend", "Layout", "backend", "clip", "exp", "log", "maximum", "minimum", "sqrt", "where"]

BACKENDS = ("numba", "numpy", "jax", "cupy")
HOST_BACKENDS = ("numba", "numpy")


def backend(name: str) -> Backend:
    """Return a back end by its name, and import it on first use.

    Parameters
    ----------
    name : str
        "numba", "numpy", "jax" or "cupy".

    Returns
    -------
    Backend

    Raises
    ------
    InputError
        If there is no such back end, or its library or device is missing.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.kernels.backend("numpy").name
    'numpy'
    """
    if not isinstance(name, str) or name not in BACKENDS:
        raise InputError(f"backend: {name!r} is not one of {', '.join(BACKENDS)}")
    return _load(name)


def host() -> Backend:
    """The back end of work that a solve hands to the CPU."""
    return _load("numba")


def backend_for(name: str | None, arrays: Sequence[Array], *in_options: Array | None) -> Backend:
    """Return the back end that is named, or else the quickest for the arrays where they lie."""
    inferred = "jax" if is_traced(*in_options) else "numba" if library(*arrays) == "numpy" else library(*arrays)
    return backend(inferred if name is None else name)


def on_mesh(mesh: object, name: str | None, arrays: Sequence[Array], nodes: int) -> Backend:
    if name not in (None, "jax") or library(*arrays) == "cupy":
        raise InputError("mesh: it needs the 'jax' back end, and NumPy or JAX arrays")
    from simdflow.kernels.jax.mesh import MeshBackend

    return MeshBackend.of(mesh, nodes)


@functools.cache
def _load(name: str) -> Backend:
    """Import a back end on first use, because each of their libraries is slow to load or may be missing."""
    if name == "numpy":
        from simdflow.kernels.numpy_backend import load
    elif name == "numba":
        from simdflow.kernels.numba.backend import load
    elif name == "jax":
        from simdflow.kernels.jax.backend import load
    else:
        from simdflow.kernels.cuda.backend import load
    return load()
