"""A solve on PyTorch tensors. Arrays pass both ways by DLPack, and the results join the caller's graph."""

import copy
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
from simdflow.problems import Assignment, Balance, MaxFlow, clouds
from simdflow.problems.families import is_absent, is_family
from simdflow.problems.inputs import as_given, is_varied, source_of, tensors_in
from simdflow.problems.snapshots import snapshot, unchanged
from simdflow.problems.sparse import is_sparse
from simdflow.results.plans import Plan

OF_COMMODITIES = ("marginal_costs", "arc_prices", "times", "origin_flow", "skims")
ARRAYS = (*results.FIGURES, "flow", "prices", "supply", "arrival_prices", "columns", "rows", *OF_COMMODITIES)


def delivered(plain: Any) -> Any:
    """The solution with tensors for its arrays, on the device of the caller's, and with their floats."""
    given = [tensor for value in as_given(source_of(plain.problem)).values() for tensor in tensors_in(value)]
    device = next((tensor.device for tensor in given if tensor.is_cuda), given[0].device)
    floats = [tensor.dtype for tensor in given if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floats) if floats else torch.float64
    is_varying = any(is_varied(plain.problem, name) for name in as_given(plain.problem))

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
    if is_varying:
        vars(plain)["_snapshot"], tensors = snapshot(plain.problem), list[Any]()
        each_tensor(tensors.append, as_given(plain.problem))
        names = _moving(plain, parts)
        solved = _Solved(plain, Builder(device), names, [parts[name] for name in names], shared)
        parts |= zip(names, Smooth.apply(solved, *tensors), strict=True)
    nodes, ray, direction = plain.certificate
    solution = copy.copy(plain)
    certificate = Certificate(as_tensor(nodes, device), typed("ray", ray), _as_direction(direction, device))
    vars(solution).update(parts, certificate=certificate, _plain=plain)
    if isinstance(plain, Plan):
        _deliver_plan(solution, plain, device, dtype)
    return solution


def _as_direction(direction: Any, device: Any) -> Any:
    """One that is a single 0 for every cell stays so small."""
    if isinstance(direction, np.ndarray) and direction.size and not any(direction.strides):
        return as_tensor(direction.flat[0], device).expand(direction.shape)
    return as_tensor(direction, device)


def _deliver_plan(solution: Any, plain: Plan, device: Any, dtype: Any) -> None:
    """A sparse problem's plan stays SciPy's, and a computed one is made when it is read."""
    if isinstance(plain.flow, Scattered):
        cells = plain.flow.matrix.tocoo()
        places, amounts = as_tensor(np.stack(cells.coords), device), as_tensor(cells.data, device).to(dtype)
        vars(solution)["plan"] = torch.sparse_coo_tensor(places, amounts, cells.shape, check_invariants=False)
    elif not isinstance(solution.flow, Computed | MemberPlans):
        problem = plain.problem
        is_dense = clouds.is_cloud(table := getattr(problem, problem.CELLS[0])) or not is_sparse(
            getattr(table, "linear", table)
        )
        vars(solution)["plan"] = solution.flow if is_dense else plain.plan
        vars(solution)["flow"] = plain.flow if isinstance(plain.flow, Stored) else solution.flow


def _moving(plain: Any, parts: dict[str, Any]) -> list[str]:
    """The results that change with the tensors that need a derivative. Linear costs alone do not move the flow."""
    problem = plain.problem
    varied = {name for name in as_given(problem) if is_varied(problem, name)}
    is_curved = isinstance(problem, Balance) or is_family(getattr(problem, "cost", None)) or hasattr(plain, "_ROWS")
    is_curved = is_curved or not all(is_absent(getattr(problem, name, 0)) for name in ("quadratic", "entropy"))
    moves_flow = not isinstance(problem, Assignment) and (is_curved or bool(varied - {"cost"}))
    names = [*results.FIGURES, *["prices"] * (not isinstance(problem, MaxFlow)), *["flow", "supply"] * moves_flow]
    names += [name for name in OF_COMMODITIES if name in parts]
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

    def stand_ins(self, order: int, wanted: Sequence[int], *tensors: Any) -> Sequence[Any]:
        plain, remaining, names = self.plain, iter(tensors), [self.names[k] for k in wanted]
        if any(tensor._version != version for tensor, version in self.shared):
            raise RuntimeError(
                "a result of the solve was changed in place, and its gradient needs it: clone() it first"
            )
        has_answer = self.builder.asarray(plain.objective, np.float64).isfinite()
        if not has_answer.any():
            return [torch.zeros(()) for _ in names]
        given = each_tensor(lambda _: next(remaining), as_given(plain.problem))
        varied = self.builder.problem(unchanged(plain._as_solved, "backward"), given)
        found = results.stand_ins(plain, self.builder, varied, order, names)
        return [found[name].where(has_answer, 0) if name in results.FIGURES else found[name] for name in names]
