"""Replays each block of a solve as a CUDA graph, so that it costs the host one call however many kernels it has.

A graph holds bare addresses. So the state lies in arrays that are overwritten in place, and `Replays` holds every
array that one of its graphs uses for as long as the graph lives.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from simdflow.arrays import Array
from simdflow.kernels.computed import Computed
from simdflow.kernels.cuda.program import Bound, is_tracing
from simdflow.kernels.cuda.values import as_value, copied
from simdflow.kernels.operands import each_leaf, flatten

if TYPE_CHECKING:
    from simdflow.kernels.cuda.backend import CupyBackend


class Block(NamedTuple):
    calls: list[Callable[[], Any]]
    result: Any
    held: Any


def _distinct(state: Any) -> Any:
    """A state that cannot be traced stays as it is, for no graph will overwrite it."""
    return each_leaf(lambda leaf: copied(as_value(leaf)), state) if is_tracing.get() else state


def _unread(leaf: Any) -> Any:
    return "computed" if isinstance(leaf, Computed) else leaf


class Replays:
    """The graphs of one solve. They run one after another, so they share one pool of temporary arrays."""

    def __init__(self, ops: "CupyBackend") -> None:
        self._ops, self._stream = ops, ops.xp.cuda.Stream(non_blocking=True)
        self._state: Any = None
        self._pool: dict[Any, Array] = {}
        self._blocks: dict[tuple[Any, ...], Block | None] = {}

    def __call__(self, function: Callable[..., Any], static: int, place: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if self._state is None:  # the first state's arrays may be each other's, or the caller's
                self._state = self._ops.compiled(_distinct, 0)(arguments[place])
                arguments = (*arguments[:place], self._state, *arguments[place + 1 :])
            if arguments[place] is self._state:
                key = (function, *(id(one) if isinstance(one, tuple) else one for one in arguments))
                if key not in self._blocks:
                    self._blocks[key] = self._recorded(function, static, place, arguments)
                if block := self._blocks[key]:
                    for launch in block.calls:
                        launch()
                    return block.result
            return self._kept(self._ops.compiled(function, static)(*arguments), arguments[place])

        return call

    def _kept(self, result: Any, before: Any) -> Any:
        """After a block that could not be traced, the state goes back to the graphs' arrays, if there are graphs."""
        if before is not self._state or not any(self._blocks.values()):
            return result
        is_alone, old, new = type(result) is type(before), list[Array](), list[Array]()
        flatten(before, old)
        flatten(result if is_alone else result[0], new)
        pairs = [
            (to, self._ops.asarray(value, to.dtype).copy())
            for to, value in zip(old, new, strict=True)
            if to is not value
        ]
        for to, value in pairs:
            self._ops.xp.copyto(to, value)
        return before if is_alone else (before, *result[1:])

    def _recorded(self, function: Callable[..., Any], static: int, place: int, arguments: Any) -> Block | None:
        """A block that never reads a computed matrix can be traced without it."""
        traced, inputs = self._ops._traced(
            function, static, (*arguments[:static], *each_leaf(_unread, arguments[static:])), place
        )
        if traced is None:
            return None
        steps, outputs = traced.program.bound(inputs, self._pool)
        calls: list[Callable[[], Any]] = []
        for is_launch, group in itertools.groupby(steps, lambda step: step.is_launch):
            run = list(group)
            graph = self._captured(run) if is_launch else None
            calls += [graph.launch] if graph else [functools.partial(step.run, *step.arguments) for step in run]
        result = traced.result(inputs, outputs)
        result = self._state if type(result) is type(self._state) else (self._state, *result[1:])
        return Block(calls, result, (arguments, steps))

    def _captured(self, steps: Sequence[Bound]) -> Any:
        """The steps as a graph, or None if CUDA refuses.

        The default stream cannot be captured, but a graph can be launched on any.
        """
        try:
            with self._stream:
                self._stream.begin_capture()
                try:
                    for step in steps:
                        step.run(*step.arguments)
                finally:
                    graph = self._stream.end_capture()
        except RuntimeError:  # nothing has run, so the kernels can still be launched one by one
            return None
        return graph
