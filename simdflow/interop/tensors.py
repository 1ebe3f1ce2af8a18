"""A solve on PyTorch tensors. Arrays pass both ways by DLPack, and the objective has a gradient.

By the envelope theorem that is the gradient of the Lagrangian, with the optimal flow and prices held fixed.
"""

import copy
import dataclasses
import functools
from typing import Any

import numpy as np
import torch

from simdflow import costs
from simdflow.arrays import library, to_host
from simdflow.costs.entropy import Divergence, Entropy
from simdflow.costs.general import Power
from simdflow.costs.quadratic import Quadratic, Squares
from simdflow.errors import InputError
from simdflow.kernels.computed import Computed, Scattered, between, blocks_of
from simdflow.problems import Assignment, Balance, Between, MaxFlow, MinCostFlow
from simdflow.problems.clouds import on_sphere
from simdflow.problems.families import is_absent, is_family
from simdflow.problems.inputs import as_given, tensors_in
from simdflow.problems.plan import Plan
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.solution import Certificate

ARRAYS = ("flow", "prices", "supply", "columns", "rows")
BLOCK = 1 << 22  # coordinates of pairs of points


def _as_tensor(value: Any, device: Any) -> Any:
    if value is None or isinstance(value, Computed) or (type(value) is int and abs(value) >= 2**63):
        return value
    if library(value) == "cupy":
        # CuPy's pool knows nothing of PyTorch's streams, and would reuse the memory while one of them still read it.
        tensor = torch.from_dlpack(value).to(device, copy=True)
        if tensor.is_cuda:
            torch.cuda.current_stream(device).synchronize()
        return tensor
    value = to_host(value)
    if value.dtype == object:
        return value
    value = value if value.flags.writeable and min(value.strides, default=0) >= 0 else value.copy()
    return torch.from_dlpack(value).to(device)


def delivered(plain: Any) -> Any:
    """The solution with tensors for its arrays, on the device of the caller's."""
    given = [tensor for value in as_given(plain.problem).values() for tensor in tensors_in(value)]
    device = next((tensor.device for tensor in given if tensor.is_cuda), given[0].device)
    certificate, solution = Certificate(*(_as_tensor(part, device) for part in plain.certificate)), copy.copy(plain)
    names = [name for name in (*ARRAYS, "objective", "bound") if hasattr(plain, name)]
    parts = {name: _as_tensor(getattr(plain, name), device) for name in names}
    vars(solution).update(parts, certificate=certificate, _plain=plain)
    if torch.is_grad_enabled() and (varied := [tensor for tensor in given if tensor.requires_grad]):
        fixed = copy.copy(solution)
        vars(solution).update({name: _Refused.apply(name, parts[name], *varied) for name in _moving(plain, parts)})
        vars(solution)["objective"] = _Envelope.apply(fixed, *varied)
    if isinstance(plain, Plan) and not isinstance(plain.flow, Computed):
        vars(solution)["plan"] = plain.plan if is_sparse(plain.plan) else solution.flow
    return solution


def _moving(plain: Any, parts: dict[str, Any]) -> list[str]:
    """The results that change with the tensors that need a gradient. Linear costs alone do not move the flow."""
    problem, given = plain.problem, as_given(plain.problem)
    varied = {name for name, value in given.items() if any(tensor.requires_grad for tensor in tensors_in(value))}
    is_curved = isinstance(problem, Balance) or is_family(getattr(problem, "cost", None))
    is_curved = is_curved or not all(is_absent(getattr(problem, name, 0)) for name in ("quadratic", "entropy"))
    moves_flow = not isinstance(problem, Assignment) and (is_curved or bool(varied - {"cost"}))
    names = ["prices", "bound", *["flow", "supply"] * moves_flow]
    return [name for name in names if torch.is_tensor(parts[name]) and parts[name].is_floating_point()]


class _Refused(torch.autograd.Function):
    """A result whose gradient is not known. Taken for a constant, it would give a wrong one in silence."""

    @staticmethod
    def forward(context: Any, name: str, result: Any, *varied: Any) -> Any:
        context.result_name = name
        return result.view_as(result)

    @staticmethod
    def backward(context: Any, weight: Any) -> None:
        name = "flow or plan" if context.result_name == "flow" else context.result_name
        raise NotImplementedError(
            f"in PyTorch, a solution's objective has a gradient, but not its {name}: detach() that"
        )


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, solution: Any, *varied: Any) -> Any:
        context.solution = solution
        context.save_for_backward(*varied)  # so that a change in place is noticed
        context.varied = varied
        return solution.objective.to(torch.float64, copy=True)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weight: Any) -> tuple[Any, ...]:
        solution = context.solution
        leaves = [tensor.detach().requires_grad_() for tensor in context.saved_tensors]
        own = {id(tensor): leaf for tensor, leaf in zip(context.varied, leaves, strict=True)}
        with torch.enable_grad():
            value = _lagrangian(_Data(solution, own), solution)
            value = (value * weight.where(solution.objective.isfinite(), 0)).sum()
        if not value.requires_grad or not solution.objective.isfinite().any():
            return None, *map(torch.zeros_like, leaves)
        return None, *torch.autograd.grad(value, leaves, materialize_grads=True)


class _Data:
    """The problem's arguments as float64 tensors, with leaves of our own for those that need a gradient."""

    def __init__(self, solution: Any, leaves: dict[int, Any]) -> None:
        self.problem, self.device, self.leaves = solution.problem, solution.prices.device, leaves
        table = getattr(self.problem, "_table", None)
        self.pattern = Pattern.of(table) if is_sparse(table) else None

    def __getitem__(self, name: str) -> Any:
        given = as_given(self.problem).get(name, getattr(self.problem, name, None))
        is_vector = hasattr(self.problem, "tail") or name in getattr(self.problem, "SIDES", ())
        tensor = functools.partial(self.tensor, is_vector=is_vector and not isinstance(given, costs.PiecewiseLinear))
        if isinstance(given, Between):
            return Between(*map(tensor, given))
        if isinstance(given, costs.PointCloud):
            x, y = self.points()
            return between(x[:, None], y[None], given._metric, torch)
        if isinstance(given, costs.Custom):
            return dataclasses.replace(given, params=tuple(map(tensor, given.params)))
        if dataclasses.is_dataclass(given):
            return type(given)(*map(tensor, vars(given).values()))  # type: ignore[misc]
        return tensor(given)

    def points(self) -> list[Any]:
        cloud = as_given(self.problem).get("cost", self.problem.cost)
        sides = [self.tensor(points).reshape(len(points), -1) for points in (cloud.x, cloud.y)]
        return list(map(on_sphere, sides)) if cloud.metric == "cosine" else sides

    def tensor(self, value: Any, is_vector: bool = False) -> Any:
        if value is None:
            return None
        if is_sparse(value):
            value = value.toarray() if self.pattern is None else self.pattern.picked(value)
        value = self.leaves.get(id(value), value) if torch.is_tensor(value) else _as_tensor(value, self.device)
        value = value.to(self.device, torch.float64)
        value = value.reshape(-1) if is_vector and value.ndim == 2 else value  # it was given as a row or a column
        if self.pattern is not None and value.ndim == 2:
            return value.expand(self.problem._shape)[self.index(self.pattern.rows), self.index(self.pattern.columns)]
        return value

    def index(self, ids: Any) -> Any:
        return _as_tensor(ids, self.device).long()


def _paid(rate: Any, amount: Any) -> Any:
    """Nothing where the rate is 0, even if the amount is infinite."""
    return rate * torch.where(rate != 0, amount, 0)


def _lagrangian(data: _Data, solution: Any) -> Any:
    problem = solution.problem
    if isinstance(problem, Assignment):
        return _of_matching(data, solution.columns)
    flow, prices = solution.flow, solution.prices.double()
    if isinstance(flow, Computed):
        u, v = prices[: problem._origins], -prices[problem._origins :]
        return _of_cloud(data, flow) + _of_amounts(u, data["supply"]) + _of_amounts(v, data["demand"])
    flow = flow.double()
    if isinstance(problem, MaxFlow):
        tail, head = (solution.certificate.nodes[data.index(ids)] for ids in (problem.tail, problem.head))
        return _paid((tail & ~head).double(), data["capacity"]).sum()
    if isinstance(problem, MinCostFlow):
        at_tail, at_head = (prices[data.index(ids)] for ids in (problem.tail, problem.head))
        tension, by_node = at_tail - data["gain"] * at_head, _of_amounts(prices, data["supply"])
    else:
        u, v = prices[: problem._origins], -prices[problem._origins :]
        tension = (
            u[:, None] + v
            if data.pattern is None
            else sum(p[data.index(k)] for p, k in zip((u, v), data.pattern, strict=False))
        )
        by_node = sum(_of_amounts(side, data[name]) for side, name in zip((u, v), problem.SIDES, strict=True))
    value, bounds = _of_cells(data, flow) - flow * tension, (data["lower"], data["upper"])
    if any(bound is not None and bound.requires_grad for bound in bounds):
        moved = flow.clone().requires_grad_()
        (slope,) = torch.autograd.grad(_of_cells(data, moved).sum(), moved)
        reduced = torch.nan_to_num(slope - tension.detach(), posinf=0, neginf=0)
        for bound, side in zip(bounds, (1, -1), strict=True):
            if bound is not None:
                value = value + _paid(reduced * ((flow == bound) & (side * reduced > 0)), bound)
    return value.sum() + by_node


def _of_cloud(data: _Data, flow: Computed) -> Any:
    """A value with the gradient of the plan's cost. That is summed a block at a time, so no matrix is formed."""
    given, metric = [*data.points(), data["entropy"]], data.problem.cost._metric
    x, y, weight = copies = [tensor.detach().requires_grad_() for tensor in given]
    if isinstance(flow, Scattered):
        cells = flow.matrix.tocoo()
        (
            data.tensor(cells.data) * between(x[data.index(cells.row)], y[data.index(cells.col)], metric, torch)
        ).sum().backward()
    else:
        for start, stop in blocks_of(flow.shape, BLOCK // max(x.shape[1], 4)):
            block = data.tensor(flow.rows(start, stop))
            distances = between(x[start:stop, None], y[None], metric, torch)
            (block * distances + Entropy(weight).value(block)).sum().backward()
    return sum((tensor * own.grad).sum() for tensor, own in zip(given, copies, strict=True) if own.grad is not None)


def _of_amounts(prices: Any, amounts: Any) -> Any:
    if isinstance(amounts, Between):
        return (_paid(prices.clamp(min=0), amounts.low) + _paid(prices.clamp(max=0), amounts.high)).sum()
    return (prices * amounts).sum()


def _of_matching(data: _Data, columns: Any) -> Any:
    is_matched, cost, single = columns >= 0, data.problem.cost, data["unmatched_cost"]
    value = torch.zeros(columns.shape, device=columns.device)
    if not is_sparse(cost) and cost.shape[-1]:
        value = data["cost"].gather(-1, columns.clamp(min=0).long()[..., None])[..., 0].where(is_matched, 0)
    if single is not None:
        is_single = ~is_matched if data["row_mask"] is None else ~is_matched & (data["row_mask"] != 0)
        value = value + torch.where(is_single, single, 0)
    return value.sum(-1)


def _of_cells(data: _Data, flow: Any) -> Any:
    """By the rules of the cost families, which PyTorch differentiates."""
    if isinstance(data.problem, Balance):
        prior, weights = data["matrix"], data["weights"]
        squares = Squares(prior, None if weights is None else weights.where(prior != 0, 1))
        return (squares if data.problem.divergence == "quadratic" else Divergence(prior)).value(flow)
    cost, value = data["cost"], Quadratic(data["quadratic"]).value(flow)
    value = value if data["entropy"] is None else value + Entropy(data["entropy"]).value(flow)
    if isinstance(cost, costs.Power):
        slope = cost.linear + cost.coefficient * ((flow == 0) & (cost.exponent == 1))
        return value + slope * flow + cost.coefficient * Power(flow.new_ones(()), cost.exponent).value(flow)
    if isinstance(cost, costs.Entropy):
        return value + cost.linear * flow + Entropy(cost.weight).value(flow)
    if isinstance(cost, costs.PiecewiseLinear):
        bends = torch.where(cost.breakpoints < np.inf, cost.slopes.diff(), 0)
        past = (flow[..., None] - cost.breakpoints).clamp(min=0) - (-cost.breakpoints).clamp(min=0)
        return value + cost.slopes[..., 0] * flow + (bends * past).sum(-1)
    if isinstance(cost, costs.Custom):
        try:
            return value + cost.value(flow, *cost.params)
        except (TypeError, RuntimeError) as error:
            raise InputError(f"cost.value: for a gradient it must take tensors too ({error})") from None
    return value + cost * flow
