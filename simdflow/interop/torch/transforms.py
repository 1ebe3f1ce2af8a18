"""A call under `torch.vmap` and `torch.func`, whose tensors have no memory that can be read.

Each transform hands plain tensors to an autograd function, so the whole call runs inside one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from simdflow.answers import Certificate, Status
from simdflow.arrays import from_tensor, is_wrapped
from simdflow.interop.torch.data import each_tensor
from simdflow.interop.torch.mapping import batched
from simdflow.interop.torch.smooth import Smooth
from simdflow.interop.torch.tensors import ARRAYS
from simdflow.results.solutions import STATIC

SIMPLE = frozenset((np.ndarray, int, float, bool, str, type(None)))
NAMES = (*ARRAYS, "residual", "iterations", "origins")


@torch.compiler.disable
def run_call(solve: Callable[..., Any], kind: Any, arguments: dict[str, Any], options: dict[str, Any]) -> Any:
    """Run a call, inside an autograd function if a transform holds its tensors. `torch.compile` skips this."""
    given: list[Any] = []
    if torch._C._are_functorch_transforms_active():
        each_tensor(given.append, (options, arguments))
    if not (given and is_wrapped(*given)):
        return solve(_problem_of(kind, arguments), options)
    outputs = Smooth.apply(results := _Call(solve, kind, (options, arguments), given), *given)
    last = results.solved[-1]
    unchanging = {name: getattr(last, name) for name in ("history", *STATIC)}
    (code, *certificate) = outputs[len(NAMES) :]
    named = zip(NAMES, outputs, strict=False)
    parts = {name: None if getattr(last, name) is None else one for name, one in named if hasattr(last, name)}
    parts |= {"status": Status(code), "certificate": Certificate(*certificate)}
    parts |= {"plan": parts["flow"]} if hasattr(type(last), "plan") else {}
    return last.restate(**unchanging, **parts, plain=None, converter=None, given=arguments)


def _problem_of(kind: Any, arguments: dict[str, Any]) -> Any:
    """Read any tensors as arrays first, if they stand alone, so that those may be plain."""
    tensors = {}
    for name, value in arguments.items():
        if type(value) not in SIMPLE:
            if not isinstance(value, torch.Tensor):
                return kind.for_solve(arguments)
            tensors[name] = value
    if not tensors:
        return kind.for_solve(arguments)
    problem = kind.for_solve(arguments | {name: from_tensor(name, tensor) for name, tensor in tensors.items()})
    problem.keep_tensors(tensors)
    return problem


@dataclass
class _Call:
    """A call's results, as a function of the tensors among its arguments."""

    solve: Callable[..., Any]
    kind: Any
    template: tuple[dict[str, Any], dict[str, Any]]
    """The options and the arguments."""
    given: Sequence[Any]
    solved: list[Any] = field(default_factory=list)
    """The latest solution, for its parts that are no tensors."""
    marks: Sequence[bool] | None = None
    """The tensors that have the axis of `vmap` first."""
    moving: int = len(ARRAYS)

    def gradients(self, used: Sequence[int], weights: Sequence[Any]) -> None:
        """It has none but through its stand-ins."""

    def mapped(self, count: int, marks: Sequence[bool]) -> tuple["_Call", Sequence[bool]] | None:
        """Of several nested maps, the innermost becomes the batch."""
        shapes = [(count,) * mark + tuple(one.shape) for one, mark in zip(self.given, marks, strict=True)]
        empty = [torch.empty(shape, device="meta") for shape in shapes]
        if self.marks is not None or batched(self.kind, self.template, empty, marks) is None:
            return None
        return replace(self, marks=marks), marks

    def _results(self, tensors: Sequence[Any]) -> list[Any]:
        batch = None if self.marks is None else batched(self.kind, self.template, tensors, self.marks)
        remaining = iter(tensors)
        options, arguments = batch.given if batch else each_tensor(lambda _: next(remaining), self.template)
        solution = self.solve(_problem_of(self.kind, arguments), options)
        self.solved[:] = [solution]
        parts = [getattr(solution, name, None) for name in NAMES]
        parts += [Status.of(solution.status).code, *solution.certificate]
        absent = torch.zeros(solution.objective.shape, dtype=torch.bool)
        found = [absent if part is None else torch.as_tensor(part) for part in parts]
        return list(map(batch.result, found)) if batch else found

    def values(self, *tensors: Any) -> Sequence[Any]:
        return [one.clone() for one in self._results([tensor.detach() for tensor in tensors])]

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        """Solves again, which gives the same answer, now with a graph."""
        found = self._results(tensors)
        return [found[k] for k in wanted]
