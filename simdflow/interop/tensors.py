"""A solve on PyTorch tensors. Arrays pass both ways by DLPack, and the results join the caller's graph."""

import copy
import functools
from typing import Any

import torch

from simdflow.interop import tensor_gradients
from simdflow.interop.tensor_gradients import Data, as_tensor
from simdflow.kernels.computed import Computed, Stored
from simdflow.problems import Assignment, Balance, MaxFlow
from simdflow.problems.families import is_absent, is_family
from simdflow.problems.inputs import as_given, tensors_in
from simdflow.problems.plan import Plan
from simdflow.problems.sparse import is_sparse
from simdflow.solution import Certificate, Solution

ARRAYS = ("objective", "bound", "flow", "prices", "supply", "arrival_prices", "columns", "rows")


def delivered(plain: Any) -> Any:
    """The solution with tensors for its arrays, on the device of the caller's, and with their floats."""
    given = [tensor for value in as_given(plain.problem).values() for tensor in tensors_in(value)]
    device = next((tensor.device for tensor in given if tensor.is_cuda), given[0].device)
    floats = [tensor.dtype for tensor in given if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floats) if floats else torch.float64

    def typed(value: Any) -> Any:
        return value.to(dtype) if torch.is_tensor(value) and value.is_floating_point() else value

    parts = {name: as_tensor(getattr(plain, name), device) for name in ARRAYS if hasattr(plain, name)}
    parts["flow"] = as_tensor(plain.flow.whole(), device) if isinstance(plain.flow, Stored) else parts["flow"]
    if torch.is_grad_enabled() and (varied := [tensor for tensor in given if tensor.requires_grad]):
        fixed, names = copy.copy(plain), _moving(plain, parts)
        vars(fixed).update(parts, _plain=plain)
        parts |= zip(names, _Derived.apply(fixed, names, *varied), strict=True)
    solution = copy.copy(plain)
    nodes, ray, direction = (as_tensor(part, device) for part in plain.certificate)
    certificate = Certificate(nodes, typed(ray), direction)
    vars(solution).update({name: typed(part) for name, part in parts.items()}, certificate=certificate, _plain=plain)
    if isinstance(plain, Plan) and not isinstance(solution.flow, Computed):
        is_host = not isinstance(plain.flow, Stored) and (is_sparse(plain.plan) or plain.plan.dtype == object)
        vars(solution)["plan"] = plain.plan if is_host else solution.flow
        vars(solution)["flow"] = plain.flow if isinstance(plain.flow, Stored) else solution.flow
    return solution


def _moving(plain: Any, parts: dict[str, Any]) -> list[str]:
    """The results that change with the tensors that need a gradient. Linear costs alone do not move the flow."""
    problem, given = plain.problem, as_given(plain.problem)
    varied = {name for name, value in given.items() if any(tensor.requires_grad for tensor in tensors_in(value))}
    is_curved = isinstance(problem, Balance) or is_family(getattr(problem, "cost", None))
    is_curved = is_curved or not all(is_absent(getattr(problem, name, 0)) for name in ("quadratic", "entropy"))
    moves_flow = not isinstance(problem, Assignment) and (is_curved or bool(varied - {"cost"}))
    names = ["bound", *["prices"] * (not isinstance(problem, MaxFlow)), *["flow", "supply"] * moves_flow]
    return ["objective", *(name for name in names if torch.is_tensor(parts[name]) and parts[name].is_floating_point())]


class _Derived(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, solution: Solution, names: list[str], *varied: Any) -> Any:
        context.solution, context.names, context.varied = solution, names, varied
        context.save_for_backward(*varied)  # so that a change in place is noticed
        context.set_materialize_grads(False)
        return tuple(getattr(solution, name).double().view_as(getattr(solution, name)) for name in names)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *given: Any) -> tuple[Any, ...]:
        solution, weights = (
            context.solution,
            {k: one for k, one in zip(context.names, given, strict=True) if one is not None},
        )
        leaves = [tensor.detach().requires_grad_() for tensor in context.saved_tensors]
        data = Data(solution, {id(tensor): leaf for tensor, leaf in zip(context.varied, leaves, strict=True)})
        has_answer, value = solution.objective.isfinite(), torch.zeros(())
        with torch.enable_grad():
            if has_answer.any() and (
                figures := [weights.pop(name) for name in ("objective", "bound") if name in weights]
            ):
                value = (
                    tensor_gradients.lagrangian(data, solution) * sum(figures[1:], figures[0]).where(has_answer, 0)
                ).sum()
            if has_answer.any() and weights:
                moved = tensor_gradients.changes(data, solution)
                value = value + sum((moved[name] * weight).sum() for name, weight in weights.items())
        if not value.requires_grad:
            return None, None, *map(torch.zeros_like, leaves)
        return None, None, *torch.autograd.grad(value, leaves, materialize_grads=True)
