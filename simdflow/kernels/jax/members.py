"""Operations that look across the members of a `vmap`. Elsewhere they change nothing."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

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


_own = Primitive("simdflow_own_to_each_member")


def own_to_each_member(state: Any) -> Any:
    """Give each member of a `vmap` its own copy of all of a loop's state, if it has its own of any part.

    JAX otherwise maps the loop's body again and again, until it has found which parts come to differ.
    """
    leaves, structure = jax.tree.flatten(state)
    return structure.unflatten(_own.bind(*leaves))


def _copied_for_members(operands: Any, axes: Any) -> tuple[list[jax.Array], list[int]]:
    size = next(one.shape[axis] for one, axis in zip(operands, axes, strict=True) if axis is not None)
    own = [batching.bdim_at_front(one, axis, size) for one, axis in zip(operands, axes, strict=True)]
    return _own.bind(*own), [0] * len(own)


_own.multiple_results = True
_own.def_impl(lambda *values: values)
_own.def_abstract_eval(lambda *values: values)
ad.primitive_jvps[_own] = lambda values, changes: (_own.bind(*values), changes)
batching.primitive_batchers[_own] = _copied_for_members
mlir.register_lowering(_own, lambda context, *values: values)
