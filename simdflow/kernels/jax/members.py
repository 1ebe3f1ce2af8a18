"""An operation that looks across the members of a `vmap`, so that they can agree on what to run next."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_least = Primitive("simdflow_least_among_members")


def least_among_members(value: jax.Array) -> jax.Array:
    """Return the least value that any member of a `vmap` has, as one value for all. Elsewhere it changes nothing."""
    return _least.bind(value)


def _batched(operands: Any, axes: Any) -> tuple[jax.Array, None]:
    (values,), (axis,) = operands, axes
    return least_among_members(values.min(axis=axis, initial=jax.numpy.iinfo(values.dtype).max)), None


_least.def_impl(lambda value: value)
_least.def_abstract_eval(lambda value: value)
batching.primitive_batchers[_least] = _batched
mlir.register_lowering(_least, lambda context, value: [value])
