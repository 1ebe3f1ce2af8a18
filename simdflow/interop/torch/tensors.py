"""A solve on PyTorch tensors. Arrays pass both ways by DLPack, and the results join the caller's graph."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from simdflow.answers import Certificate
from simdflow.interop.torch import results
from simdflow.interop.torch.data import Builder, as_tensor, each_tensor
from simdflow.interop.torch.smooth import Smooth
from simdflow.kernels.computed import Computed, MemberPlans, Scattered, Stored
from simdflow.outcome import Solved
from simdflow.problems import clouds
from simdflow.problems.inputs import tensors_in
from simdflow.problems.snapshots import unchanged
from simdflow.problems.sparse import is_sparse
from simdflow.results.plans import Plan

OF_COMMODITIES = ("marginal_costs", "arc_prices", "times", "origin_flow", "skims")
ARRAYS = (*results.FIGURES, "flow", "prices", "supply", "arrival_prices", "columns", "rows", *OF_COMMODITIES)


def in_tensors(plain: Any) -> Any:
    """Restate a solution in tensors that have the caller's device and floats, and that join the caller's graph."""
    given = [tensor for value in plain.problem.tensors.values() for tensor in tensors_in(value)]
    device, dtype = floats_of(given)
    shared: list[tuple[Any, int]] = []

    def typed(name: str, value: Any) -> Any:
        tensor = as_tensor(value.whole() if isinstance(value, Stored) else value, device)
        if not (torch.is_tensor(tensor) and tensor.is_floating_point()):
            return tensor
        if name in results.FIGURES:  # losses are subtracted from each other, and half precision would leave nothing
            return tensor.to(torch.promote_types(dtype, torch.float32), copy=True)
        if tensor.dtype == dtype:
            shared.append((tensor.detach(), tensor._version))
        return tensor.to(dtype)

    parts = {name: typed(name, getattr(plain, name)) for name in ARRAYS if hasattr(plain, name)}
    if plain.problem.tensor_facts.varied:
        tensors: list[Any] = []
        each_tensor(tensors.append, dict(plain.problem.tensors))
        names = _moving(plain, parts)
        solved = _Solved(plain, Builder(device), names, [parts[name] for name in names], shared)
        parts |= zip(names, Smooth.apply(solved, *tensors), strict=True)
    nodes, ray, direction = plain.certificate
    parts["certificate"] = Certificate(as_tensor(nodes, device), typed("ray", ray), _as_direction(direction, device))
    if isinstance(plain, Plan):
        parts |= _plan_parts(plain, parts["flow"], device, dtype)
    return plain.restate(**parts, plain=plain)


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


def _plan_parts(plain: Plan, flow: Any, device: Any, dtype: Any) -> dict[str, Any]:
    """Choose the `plan` that goes with this flow. A sparse one stays SciPy's, and a computed one is made later."""
    if isinstance(plain.flow, Scattered):
        cells = plain.flow.matrix.tocoo()
        places = as_tensor(np.stack(cells.coords), device)
        amounts = as_tensor(cells.data, device).to(dtype)
        return {"plan": torch.sparse_coo_tensor(places, amounts, cells.shape, check_invariants=False)}
    if isinstance(flow, Computed | MemberPlans):
        return {}
    table = getattr(plain.problem, plain.problem.CELLS[0])
    is_dense = clouds.is_cloud(table) or not is_sparse(getattr(table, "linear", table))
    return {"plan": flow if is_dense else plain.plan, "flow": plain.flow if isinstance(plain.flow, Stored) else flow}


def _moving(plain: Any, parts: dict[str, Any]) -> list[str]:
    """Name the results that change with the tensors that need a derivative. Linear costs alone do not move the flow."""
    problem = plain.problem
    moves_only_costs = all(problem.FIELDS[name].role == "cost" for name in problem.tensor_facts.varied)
    moves_flow = problem.MODEL != "assignment" and (problem.is_curved() or not moves_only_costs)
    names = [*results.FIGURES, *["prices", "arrival_prices"] * (not problem.is_max_flow)]
    names += ["flow", "supply"] * moves_flow + [name for name in OF_COMMODITIES if name in parts]
    return [name for name in names if torch.is_tensor(parts[name]) and parts[name].is_floating_point()]


@dataclass
class _Solved:
    """A solution's results, as a function of the tensors in its problem."""

    plain: Any
    builder: Builder
    names: list[str]
    found: list[Any]
    shared: list[tuple[Any, int]]
    """The results that share the solution's memory, each with PyTorch's count of its changes."""

    @property
    def moving(self) -> int:
        return len(self.names)

    def values(self, *tensors: Any) -> Sequence[Any]:
        found, self.found = self.found, []  # they will hold this, so it must not hold them
        return found

    def mapped(self, count: int, marks: Sequence[bool]) -> None:
        """It holds one solve."""

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        plain = self.plain
        remaining = iter(tensors)
        names = [self.names[k] for k in wanted]
        if any(tensor._version != version for tensor, version in self.shared):
            raise RuntimeError(
                "a result of the solve was changed in place, and its gradient needs it: clone() it first"
            )
        tensors_by_name = each_tensor(lambda _: next(remaining), dict(plain.problem.tensors))
        solved = Solved(unchanged(plain.as_solved, "backward"), plain.outcome)
        found = results.stand_ins(solved, self.builder, tensors_by_name, order, names)
        return [found[name] for name in names]
