"""How far a min-cost flow problem is from having a flow, and the least that would mend it. Each is a min-cost flow."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from simdflow.arrays import is_traced, to_host, untraced
from simdflow.errors import InputError
from simdflow.kernels import backend
from simdflow.kernels.contents import is_whole
from simdflow.models.network import Network
from simdflow.problems import Between, MinCostFlow, Problem
from simdflow.proof.explain import SHOWN, number, some
from simdflow.reductions.node_terms.arcs import extend
from simdflow.solver import plan_repair

Solve = Callable[[MinCostFlow], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Repair:
    """docs/planning.md describes each attribute."""

    shortfall: Any
    widen: np.ndarray
    widen_nodes: np.ndarray
    unmet: np.ndarray
    problem: Any = dataclasses.field(repr=False)


class Relaxed(NamedTuple):
    """By node, the demand that goes unmet and the supply that is left. By arc, what passes its limit, and whether that
    limit is in the cut. The arcs of the nodes' capacities come last."""

    short: np.ndarray
    left: np.ndarray
    beyond: np.ndarray
    binds: np.ndarray

    @property
    def shortfall(self) -> Any:
        return max(self.short.sum(), self.left.sum()).item()


def can_relax(problem: Problem) -> TypeGuard[MinCostFlow]:
    return isinstance(problem, MinCostFlow) and not (
        problem.batch_shape or is_traced(*problem.arrays()) or problem.has_gains() or problem.periods
    )


def _limits_of(problem: MinCostFlow) -> tuple[Network, np.ndarray]:
    """Gives the problem's network with no costs, and the nodes that have a capacity."""
    low, high = (np.broadcast_to(to_host(end), problem.num_nodes) for end in problem.supply_range())
    high = np.where(to_host(problem.shortage_cost) < np.inf, np.maximum(high, 0), high)
    own = problem.network(backend("numpy"))
    limits: dict[str, Any] = {"lower": own.lower, "upper": own.upper, "node_capacity": to_host(problem.node_capacity)}
    wider = extend(MinCostFlow(own.tail, own.head, 0, Between(low, high), **limits))
    return wider.problem.network(backend("numpy")), wider.split


def _relaxed(network: Network, nodes: int, may_widen: bool, solve: Solve) -> Relaxed:
    """One more node makes up for what the others miss. That costs more than widening all the arcs of any path."""
    tail, head, _, _, lower, upper, low, high = network[:8]
    last = low.size
    ids = np.arange(nodes)
    price = low.size + 1 if may_widen else 1
    limited = np.flatnonzero((upper < np.inf) & may_widen)
    groups = [(tail, head, 0, lower, upper), (tail[limited], head[limited], 1, 0, np.inf)]
    groups += [(last, ids, price, 0, np.maximum(-high[:nodes], 0)), (ids, last, price, 0, np.maximum(low[:nodes], 0))]
    if (lower > 0).any() or (upper < 0).any():  # bounds may force a flow that no node can give or take
        groups += [(last, np.arange(last), 2 * price, 0, np.inf), (np.arange(last), last, 2 * price, 0, np.inf)]
    # A range becomes an arc from the extra node, because small problems with fixed supplies are solved soonest.
    ranged = np.flatnonzero(low < high)
    fixed = np.clip(0, low, high)
    gives, takes = ranged[high[ranged] > fixed[ranged]], ranged[low[ranged] < fixed[ranged]]
    ranges = [(last, gives, 0, 0, high[gives] - fixed[gives]), (takes, last, 0, 0, fixed[takes] - low[takes])]
    parts = [np.broadcast_arrays(*group) for group in groups + ranges]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    fixed = fixed.astype(np.int64 if is_whole(fixed) and abs(fixed).sum(dtype=float) < 2.0**62 else np.float64)
    supply = np.append(fixed, -fixed.sum())
    found = solve(MinCostFlow(columns[0], columns[1], columns[2], supply, lower=columns[3], upper=columns[4]))
    _, more, *missed, _, _ = np.split(found.flow, np.cumsum([part[0].size for part in parts[:-1]]))
    short = missed[0]
    left = missed[1]
    beyond = np.zeros(tail.size, found.flow.dtype)
    for own, forced in zip((short, left), missed[2:], strict=False):
        np.add.at(own, np.r_[ids, head[tail.size - (last - nodes) :]], forced)
    beyond[limited] = more
    return Relaxed(short, left, beyond, found.prices[tail] - found.prices[head] > 0.5)


def repair(problem: Problem, solve: Solve) -> Repair:
    if "shortage_cost" not in problem.FIELDS or problem.batch_shape or is_traced(*problem.arrays()):
        raise InputError(
            "problem: repair takes one min-cost flow problem or one plan, and no batch" + untraced(*problem.arrays())
        )
    if not can_relax(problem):
        return Repair(*plan_repair.mend(problem, solve))
    (network, split) = _limits_of(problem)
    nodes = problem.num_nodes
    arcs = problem.num_arcs
    now, at_best = (_relaxed(network, nodes, may_widen, solve) for may_widen in (False, True))
    widen = at_best.beyond[:arcs]
    widen_nodes = np.zeros(nodes, at_best.beyond.dtype)
    widen_nodes[split] = at_best.beyond[arcs:]
    changes = {"upper": widen, "node_capacity": widen_nodes}
    wider = {
        name: _wider(to_host(getattr(problem, name)), more, network) for name, more in changes.items() if more.any()
    }
    unmet = at_best.short - at_best.left
    if unmet.dtype.kind == "f":
        unmet[abs(unmet) <= 4 * np.finfo(float).eps * abs(network.supply[np.isfinite(network.supply)]).sum()] = 0
    return Repair(now.shortfall, widen, widen_nodes, unmet, problem.replace(**wider))


def _wider(limit: np.ndarray, more: np.ndarray, network: Network) -> np.ndarray:
    """In floats a limit gains the rounding of the sums that gave it, or it could still be too narrow by a hair."""
    if is_whole(more) and is_whole(limit):
        return limit + more
    amounts = np.abs(np.r_[network.supply, network.high, network.lower], dtype=float)
    return limit + np.where(more > 0, more + 4 * np.finfo(float).eps * amounts[amounts < np.inf].sum(), 0)


def explain(problem: MinCostFlow, cut: np.ndarray, proof: str, solve: Solve) -> str:
    """Say how much cannot be delivered, which limits bind, and who goes short.

    `proof` words one cut, which may show only a part of the shortfall. It is kept if it is short.
    """
    (network, split) = _limits_of(problem)
    arcs = problem.num_arcs
    found = _relaxed(network, problem.num_nodes, False, solve)
    names = np.arange(problem.num_nodes) if problem.labels is None else problem.labels
    binding = np.flatnonzero(found.binds)
    if not binding.size and cut.all():
        return proof
    head = np.broadcast_to(to_host(problem.head), arcs).astype(int)
    at_nodes = split[binding[binding >= arcs] - arcs]
    on_arcs = binding[binding < arcs]
    limits = [f"at {some(names[at_nodes], str)}"] * bool(at_nodes.size)
    limits += [f"on {some(on_arcs, lambda arc: f'{names[network.tail[arc]]} -> {names[head[arc]]}')}"] * bool(
        on_arcs.size
    )
    sides = [(np.count_nonzero(side), k) for k, side in enumerate(found[:2]) if side.any()]
    if not sides:
        return proof
    count, side = min(sides)
    amounts = found[side]
    who = some(np.argsort(-amounts, kind="stable")[:count], lambda node: f"{names[node]} ({number(amounts[node])})")
    parts = [f"{number(found.shortfall)} cannot be delivered in all"]
    parts += [f"the limits that bind are {', and '.join(limits)}"] * bool(limits)
    parts += [f"{('demand goes short', 'supply is left')[side]} at {who}"]
    is_short = np.count_nonzero(cut) <= SHOWN or cut.all()
    return f"{proof}; {'; '.join(parts)}" if is_short else f"infeasible: {'; '.join(parts)}"
