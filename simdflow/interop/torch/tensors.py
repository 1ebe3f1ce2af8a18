"""A solve on PyTorch tensors. Arrays pass both ways by DLPack, and the results join the caller's graph."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from simdflow.answers import Certificate
from simdflow.arrays import is_integer
from simdflow.interop.torch import results
from simdflow.interop.torch.data import Builder, as_tensor, each_tensor
from simdflow.interop.torch.smooth import smooth
from simdflow.kernels.computed import Computed, MemberPlans, Stored
from simdflow.outcome import Solved
from simdflow.problems import clouds
from simdflow.problems.snapshots import unchanged
from simdflow.problems.sparse import is_sparse
from simdflow.records import assign
from simdflow.results.plans import Plan
from simdflow.results.solutions import converting

OF_COMMODITIES = (
    "marginal_costs",
    "arc_prices",
    "times",
    "origin_flow",
    "skims",
    "scenario_costs",
    "storage_prices",
    "capacity_prices",
)
ARRAYS = (*results.FIGURES, "flow", "prices", "supply", "stock", "arrival_prices", "columns", "rows", *OF_COMMODITIES)


def in_tensors(plain: Any) -> Any:
    """Restate a solution in tensors that have the caller's device and floats, and that join the caller's graph."""
    problem = plain.problem
    tensors: list[Any] = []
    each_tensor(tensors.append, dict(problem.tensors))
    converter = _Converter(*floats_of(tensors), [])
    parts = {"plain": plain, "outcome": plain.outcome, "given": problem.tensors}
    if problem.tensor_facts.varied:
        found = {name: converter.read(plain, name) for name in _moving(plain)}
        found = {name: one for name, one in found.items() if torch.is_tensor(one) and one.is_floating_point()}
        solved = _Solved(plain, converter.device, list(found), list(found.values()), converter.shared)
        parts |= zip(found, smooth(solved, *tensors), strict=True)
    solution = converting(plain, functools.partial(converter.read, plain), **parts)
    if isinstance(plain, Plan):
        assign(solution, **_plan_parts(plain, solution.flow))
    return solution


class _Converter(NamedTuple):
    """Turns a solution's results into tensors, each when it is first read."""

    device: Any
    dtype: Any
    shared: list[tuple[Any, int]]
    """The results that share the solution's memory, each with PyTorch's count of its changes."""

    def read(self, plain: Any, name: str) -> Any:
        return self(name, getattr(plain, name))

    def __call__(self, name: str, value: Any) -> Any:
        if name == "certificate":
            nodes, ray, direction = value
            return Certificate(
                as_tensor(nodes, self.device), self("supply", ray), _as_direction(direction, self.device)
            )
        if name not in ARRAYS or value is None:
            return value
        if name in results.FIGURES and type(value) is not int and (type(value) is float or not is_integer(value)):
            # Losses are subtracted from each other, and half precision would leave nothing of them.
            dtype = self.dtype if self.dtype is torch.float64 else torch.float32
            if type(value) is float:
                return torch.scalar_tensor(value, dtype=dtype, device=self.device)
            return as_tensor(value, self.device).to(dtype, copy=True)
        tensor = as_tensor(value.whole() if isinstance(value, Stored) else value, self.device)
        if not (torch.is_tensor(tensor) and tensor.is_floating_point()):
            return tensor
        if tensor.dtype != self.dtype:
            return tensor.to(self.dtype)
        self.shared.append((tensor.detach(), tensor._version))
        return tensor


def floats_of(given: Sequence[Any]) -> tuple[Any, Any]:
    """Choose the device and the float type of the results, from a call's tensors."""
    device = next((tensor.device for tensor in given if tensor.is_cuda), given[0].device)
    floats = [tensor.dtype for tensor in given if tensor.is_floating_point()]
    return device, functools.reduce(torch.promote_types, floats) if floats else torch.float64


def _as_direction(direction: Any, device: Any) -> Any:
    """One that is a single 0 for every cell stays so small."""
    if isinstance(direction, np.ndarray) and direction.size and not any(direction.strides):
        return as_tensor(direction.flat[0], device).expand(direction.shape)
    return as_tensor(direction, device)


def _plan_parts(plain: Plan, flow: Any) -> dict[str, Any]:
    """Choose the `plan` that goes with this flow. A sparse one stays SciPy's, and a computed one is made later."""
    if isinstance(flow, Computed | MemberPlans):
        return {}
    table = getattr(plain.problem, plain.problem.CELLS[0])
    is_dense = clouds.is_cloud(table) or not is_sparse(getattr(table, "linear", table))
    return {"plan": flow if is_dense else plain.plan, "flow": plain.flow if isinstance(plain.flow, Stored) else flow}


def _moving(plain: Any) -> list[str]:
    """Name the results that change with the tensors that need a derivative. Linear costs alone do not move the flow."""
    problem = plain.problem
    moves_only_costs = all(problem.FIELDS[name].role == "cost" for name in problem.tensor_facts.varied)
    moves_flow = problem.MODEL != "assignment" and (problem.is_curved() or not moves_only_costs)
    names = [*results.FIGURES, *["prices", "arrival_prices"] * (not problem.is_max_flow)]
    names += ["flow", "supply", "stock"] * moves_flow
    return names + [name for name in OF_COMMODITIES if hasattr(plain, name)] if plain.ROWS else names


def _has_squared_distances(cost: Any) -> bool:
    """Whether it is one cloud whose costs are squared distances, between tensors that a matrix product can take."""
    if not (clouds.is_cloud(cost) and cost.power == 2 and cost.metric != "cosine"):
        return False
    is_plain = all(torch.is_tensor(side) and side.ndim == 2 and side.element_size() >= 4 for side in (cost.x, cost.y))
    return is_plain and cost.x.dtype == cost.y.dtype and cost.x.device == cost.y.device


@dataclass
class _Solved:
    """A solution's results, as a function of the tensors in its problem."""

    plain: Any
    device: Any
    names: list[str]
    found: list[Any]
    shared: list[tuple[Any, int]]
    """As in `_Converter`."""

    @property
    def moving(self) -> int:
        return len(self.names)

    def values(self, *tensors: Any) -> Sequence[Any]:
        found, self.found = self.found, []  # they will hold this, so it must not hold them
        return found

    def mapped(self, count: int, marks: Sequence[bool]) -> None:
        """It holds one solve."""

    def gradients(self, used: Sequence[int], weights: Sequence[Any]) -> Sequence[Any] | None:
        """The objective's gradient in the linear costs is the flow. That is what most training asks for."""
        problem = self.plain.problem
        cost = problem.tensors.get("cost")
        if problem.tensor_facts.varied != {"cost"} or self.plain.ROWS:
            return None
        if any(self.names[k] not in results.FIGURES for k in used):
            return None
        self._refuse_if_changed()
        weight, outcome = sum(weights[1:], weights[0]), self.plain.outcome
        if torch.is_tensor(cost):
            gradient = results.gradient_in_cost(outcome, cost, weight)
            return None if gradient is None else [gradient]
        if (
            not _has_squared_distances(cost)
            or outcome.flow is None
            or np.ndim(outcome.objective)
            or not np.isfinite(outcome.objective)
        ):
            return None
        return [pull.mul_(weight) for pull in results.pulls(cost.x, cost.y, outcome.flow) if pull is not None]

    def _refuse_if_changed(self) -> None:
        for tensor, version in self.shared:
            if tensor._version != version:
                raise RuntimeError(
                    "a result of the solve was changed in place, and its gradient needs it: clone() it first"
                )

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        plain = self.plain
        remaining = iter(tensors)
        names = [self.names[k] for k in wanted]
        self._refuse_if_changed()
        tensors_by_name = each_tensor(lambda _: next(remaining), dict(plain.problem.tensors))
        solved = Solved(unchanged(plain.as_solved, "backward"), plain.outcome)
        found = results.stand_ins(solved, Builder(self.device), tensors_by_name, order, names)
        return [found[name] for name in names]
