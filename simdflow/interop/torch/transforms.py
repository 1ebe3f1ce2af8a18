"""A call under `torch.compile`, `torch.vmap` and `torch.func`, whose tensors have no memory that can be read.

Each transform hands plain tensors to an autograd function, so the whole call runs inside one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from simdflow.answers import Certificate, Status
from simdflow.arrays import is_wrapped
from simdflow.interop.torch.data import each_tensor
from simdflow.interop.torch.smooth import Smooth
from simdflow.interop.torch.tensors import ARRAYS

NAMES = (*ARRAYS, "residual", "iterations", "origins")


@torch.compiler.disable
def run_call(call: Callable[..., Any], options: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """Run a call, inside an autograd function if a transform holds its tensors. `torch.compile` skips this."""
    given: list[Any] = []
    if torch._C._are_functorch_transforms_active():
        each_tensor(given.append, (options, arguments))
    if not any(map(is_wrapped, given)):
        return call(options, **arguments)
    outputs = Smooth.apply(results := _Call(call, options, arguments), *given)
    last = results.last
    (code, *certificate) = outputs[len(NAMES) :]
    named = zip(NAMES, outputs, strict=False)
    parts = {name: None if getattr(last, name) is None else one for name, one in named if hasattr(last, name)}
    parts |= {"status": Status(code), "certificate": Certificate(*certificate)}
    parts |= {"plan": parts["flow"]} if hasattr(type(last), "plan") else {}
    return last.restate(**parts, plain=None)


@dataclass
class _Call:
    """A call's results, as a function of the tensors among its arguments."""

    call: Callable[..., Any]
    options: dict[str, Any]
    arguments: dict[str, Any]
    last: Any = None
    """The latest solution, for its parts that are no tensors."""
    moving: int = len(ARRAYS)

    def _results(self, tensors: Sequence[Any]) -> list[Any]:
        remaining = iter(tensors)
        options, arguments = each_tensor(lambda _: next(remaining), (self.options, self.arguments))
        solution = self.last = self.call(options, **arguments)
        parts = [getattr(solution, name, None) for name in NAMES]
        parts += [Status.of(solution.status).code, *solution.certificate]
        return [torch.zeros((), dtype=torch.bool) if part is None else torch.as_tensor(part) for part in parts]

    def values(self, *tensors: Any) -> Sequence[Any]:
        return [one.clone() for one in self._results([tensor.detach() for tensor in tensors])]

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        """Solves again, which gives the same answer, now with a graph."""
        found = self._results(tensors)
        return [found[k] for k in wanted]
