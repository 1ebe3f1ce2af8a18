"""A call under `torch.compile`, `torch.vmap` and `torch.func.grad`, whose tensors have no memory that can be read.

Each transform hands plain tensors to an autograd function. So the solve runs in one, and its gradient in another.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch

from simdflow.arrays import is_wrapped
from simdflow.problems.inputs import Between
from simdflow.solution import Certificate, Solution, Status, partly

NAMES = ("objective", "flow", "prices", "supply", "bound", "residual", "iterations", "columns", "rows")
MOVING = 4  # the first few have gradients


@torch.compiler.disable
def called(call: Callable[..., Any], options: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """A compiled function runs this as plain Python."""
    given: list[Any] = []
    if torch._C._are_functorch_transforms_active():
        _mapped(given.append, (options, arguments))
    if not any(map(is_wrapped, given)):
        return call(options, **arguments)
    found: list[Any] = []

    def results(*tensors: Any) -> tuple[Any, ...]:
        plain = iter(tensors)
        own_options, own = _mapped(lambda _: next(plain), (options, arguments))
        found[:] = [solution := call(own_options, **own)]
        parts = [getattr(solution, name, None) for name in NAMES]
        parts += [Status.of(solution.status).code, *solution.certificate]
        return tuple(torch.zeros(()) if part is None else torch.as_tensor(part) for part in parts)

    outputs, last = _Solve.apply(results, *given), found[0]
    parts = {
        name: None if getattr(last, name) is None else one
        for name, one in zip(NAMES, outputs, strict=False)
        if hasattr(last, name)
    }
    parts |= {name: getattr(last, name) for name in ("problem", "method", "backend", "tol", "history")}
    parts |= {"status": Status(outputs[len(NAMES)]), "certificate": Certificate(*outputs[len(NAMES) + 1 :])}
    return partly(type(last), parts | ({"plan": parts["flow"]} if hasattr(last, "plan") else {}))


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Each tensor, in any argument. A solution that is a start gives only its prices."""
    if torch.is_tensor(value) or isinstance(value, Solution):
        return _mapped(function, value.prices) if isinstance(value, Solution) else function(value)
    if isinstance(value, dict):
        return {name: _mapped(function, one) for name, one in value.items()}
    if isinstance(value, Between) or type(value) is tuple:
        parts = [_mapped(function, one) for one in value]
        return Between(*parts) if isinstance(value, Between) else tuple(parts)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return partly(type(value), _mapped(function, vars(value)))
    return value


def _each(apply: Callable[..., Any], info: Any, axes: tuple[Any, ...], function: Any, *tensors: Any) -> Any:
    """The rule for `vmap`: one member after another."""
    members = [
        apply(
            function,
            *(one if axis is None else one.select(axis, k) for one, axis in zip(tensors, axes[1:], strict=True)),
        )
        for k in range(info.batch_size)
    ]
    return tuple(map(torch.stack, zip(*members, strict=True))), (0,) * len(members[0])


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(results: Callable[..., Any], *tensors: Any) -> tuple[Any, ...]:
        return tuple(one.clone() for one in results(*tensors))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        context.results = inputs[0]
        context.save_for_backward(*inputs[1:])
        context.set_materialize_grads(False)
        context.mark_non_differentiable(*output[MOVING:])

    @staticmethod
    def backward(context: Any, *weights: Any) -> tuple[Any, ...]:
        used, needs = [k for k in range(MOVING) if weights[k] is not None], context.needs_input_grad[1:]
        pulled = functools.partial(_pulled, context.results, needs, used)
        found = iter(_Pullback.apply(pulled, *context.saved_tensors, *(weights[k] for k in used)))
        return None, *(next(found) if is_needed else None for is_needed in needs)

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _each(_Solve.apply, *arguments)


def _pulled(results: Callable[..., Any], needs: tuple[bool, ...], used: list[int], *tensors: Any) -> tuple[Any, ...]:
    """Solves again, which gives the same answer, now with a graph."""
    leaves = [one.detach().requires_grad_(is_needed) for one, is_needed in zip(tensors, needs, strict=False)]
    varied = [leaf for leaf in leaves if leaf.requires_grad]
    with torch.enable_grad():
        outputs = results(*leaves)
        value = sum((outputs[k] * weight).sum() for k, weight in zip(used, tensors[len(needs) :], strict=True))
    if not getattr(value, "requires_grad", False):
        return tuple(map(torch.zeros_like, varied))
    return torch.autograd.grad(value, varied, materialize_grads=True)


class _Pullback(torch.autograd.Function):
    @staticmethod
    def forward(pulled: Callable[..., Any], *tensors: Any) -> Any:
        return pulled(*tensors)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *weights: Any) -> None:
        raise NotImplementedError("in PyTorch, a solution has first derivatives only")

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _each(_Pullback.apply, *arguments)
