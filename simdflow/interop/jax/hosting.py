"""A JAX operation that calls the host where its program runs on a CPU, and is XLA's own code on any other device.

The choice is made as the program is lowered. So a CPU never traces the other form, and a GPU never holds a callback.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


class Task(NamedTuple):
    """Functions of the operands. They give lists of arrays like `results`."""

    on_host: Callable[..., list[Any]]
    in_xla: Callable[..., list[Any]]
    results: tuple[Any, ...]
    at_once: Callable[..., list[Any] | None] | None = None
    """For a batch on the host, with a mask of the operands that have its axis first. It may give None."""


def hosted(
    on_host: Callable[[Any], Any],
    in_xla: Callable[[Any], Any],
    like: Any,
    tree: Any,
    at_once: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """Call one of two functions on the tree, by the device. Each returns a tree with the shapes and types of `like`.

    NumPy arrays stay on the host, at their own width. Under `vmap`, `at_once` gets a tree with a batch axis, and one
    that marks the arrays that have it.
    """
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    kept = [
        None if k in places else leaf.copy() if isinstance(leaf, np.ndarray) else leaf for k, leaf in enumerate(leaves)
    ]

    def rebuilt(operands: Any, rest: list[Any] = kept) -> Any:
        given = dict(zip(places, operands, strict=True))
        return structure.unflatten([given.get(k, leaf) for k, leaf in enumerate(rest)])

    results, result_structure = jax.tree.flatten(like)

    def listed(found: Any) -> Any:
        return None if found is None else result_structure.flatten_up_to(found)

    task = Task(
        lambda *operands: listed(on_host(rebuilt(operands))),
        lambda *operands: listed(in_xla(rebuilt(operands))),
        tuple(jax.core.ShapedArray(one.shape, one.dtype) for one in results),
        at_once and (lambda marks, *operands: listed(at_once(rebuilt(operands), rebuilt(marks, [False] * len(kept))))),
    )
    return result_structure.unflatten(_call.bind(*(jax.lax.stop_gradient(leaves[k]) for k in places), task=task))


def _in_xla(*operands: Any, task: Task) -> list[Any]:
    pairs = zip(task.in_xla(*operands), task.results, strict=True)
    return [jax.numpy.broadcast_to(jax.numpy.asarray(value, one.dtype), one.shape) for value, one in pairs]


def _fill(task: Task, outputs: Any, operands: Any) -> None:
    with np.errstate(all="ignore"):
        for output, value in zip(outputs, task.on_host(*map(np.asarray, operands)), strict=True):
            np.copyto(np.asarray(output), value, "unsafe")


def _by_callback(*operands: Any, task: Task) -> list[Any]:
    results = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in task.results]
    return buffer_callback(lambda _, outputs, *given: _fill(task, outputs, given), results)(*operands)


def _eagerly(*operands: Any, task: Task) -> list[Any]:
    if any(device.platform != "cpu" for one in operands if isinstance(one, jax.Array) for device in one.devices()):
        return _in_xla(*operands, task=task)
    _fill(task, outputs := [np.empty(one.shape, one.dtype) for one in task.results], operands)
    return list(map(jax.numpy.asarray, outputs))


def _batched(operands: Any, axes: Any, task: Task) -> tuple[list[Any], list[int]]:
    marks = [axis is not None for axis in axes]
    operands = [
        one if axis is None else jax.numpy.moveaxis(one, axis, 0) for one, axis in zip(operands, axes, strict=True)
    ]
    count = len(operands[marks.index(True)])

    def on_host(*given: Any) -> list[Any]:
        if task.at_once is not None and count and (found := task.at_once(marks, *given)) is not None:
            return found
        outputs = [np.empty((count, *one.shape), one.dtype) for one in task.results]
        for k in range(count):
            _fill(
                task,
                [one[k, ...] for one in outputs],
                [one[k] if mark else one for one, mark in zip(given, marks, strict=True)],
            )
        return outputs

    in_xla = jax.vmap(functools.partial(_in_xla, task=task), tuple(0 if mark else None for mark in marks))
    results = tuple(jax.core.ShapedArray((count, *one.shape), one.dtype) for one in task.results)
    return _call.bind(*operands, task=Task(on_host, in_xla, results)), [0] * len(results)


_call = Primitive("simdflow_solve")
_call.multiple_results = True
_call.def_impl(_eagerly)
_call.def_abstract_eval(lambda *operands, task: list(task.results))
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(_in_xla, multiple_results=True))
mlir.register_lowering(_call, mlir.lower_fun(_by_callback, multiple_results=True), platform="cpu")
