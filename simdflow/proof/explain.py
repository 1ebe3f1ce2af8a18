"""Says in the user's terms why an answer is infeasible, unbounded or not proved."""

import functools
from typing import Any

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, as_float, to_host
from simdflow.kernels import backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.rules import times
from simdflow.models.network import Network
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.tables import LABELS, PLACES, Table
from simdflow.proof.network.exact import cut_amounts, python_numbers
from simdflow.proof.network.gains import ray_amounts
from simdflow.proof.verdict import Verdict

SHOWN = 6


def number(value: Any, digits: int = 12) -> str:
    return (
        str(value)
        if isinstance(value, int | np.integer) and abs(int(value)) < 10**30
        else f"{as_float(value):.{digits}g}"
    )


def some(items: np.ndarray, describe: Any) -> str:
    shown = ", ".join(describe(item) for item in items[:SHOWN])
    return shown + (f" and {items.size - SHOWN:,} more" if items.size > SHOWN else "")


def _distinct(a: Any, b: Any) -> int:
    """Enough digits to show that two amounts differ."""
    return 12 if number(a) != number(b) else 17


class Explainer:
    def __init__(self, network: Network, labels: Array) -> None:
        self.network = network.on_host()
        self.labels = labels

    def _name(self, node: int) -> str:
        return str(node if self.labels is None else self.labels[node])

    def _arc(self, arc: int) -> str:
        return f"{self._name(self.network.tail[arc])} -> {self._name(self.network.head[arc])}"

    def cut(self, nodes: Array, side: int) -> str:
        if self.network.gain is not None:
            return self._ray(to_host(nodes).astype(float))
        need, capacity, forced_back = cut_amounts(self.network, nodes, side)
        members = np.flatnonzero(to_host(nodes))
        if members.size == self.network.supply.size:
            amounts = self.network.supply if side > 0 else self.network.high
            supply, demand = python_numbers(amounts[amounts > 0]).sum(), -python_numbers(amounts[amounts < 0]).sum()
            digits = _distinct(supply, demand)
            return f"the nodes supply {number(supply, digits)} in all, but demand {number(demand, digits)}"
        digits, one = _distinct(need + forced_back, capacity), members.size == 1
        verb = {(1, True): "supplies", (1, False): "supply", (-1, True): "demands", (-1, False): "demand"}[side, one]
        text = f"{'node' if one else 'nodes'} {some(members, self._name)} {verb} {number(need, digits)}"
        if forced_back:
            text += f", lower bounds force {number(forced_back, digits)} more {'in' if side > 0 else 'out'}"
        way = f"{'leave' if side > 0 else 'enter'} {'it' if one else 'them'}"
        return f"{text}, and the arcs that {way} carry at most {number(capacity, digits)}"

    def _ray(self, ray: np.ndarray) -> str:
        members, side = np.flatnonzero(ray), 1 if ray.max() >= -ray.min() else -1
        need, capacity, _ = ray_amounts(backend("numpy"), self.network.astype(np.float64), ray / abs(ray).max(), 1e-14)
        digits, one = _distinct(need, capacity), members.size == 1
        text = f"{'node' if one else 'nodes'} {some(members, self._name)} must {'ship' if side > 0 else 'take'}"
        text += f" {number(need, digits)}, and the arcs can {'carry off' if side > 0 else 'deliver'}"
        return f"{text} at most {number(capacity, digits)}" + ("" if one else ", in amounts weighted by the ray")

    def direction(self, direction: Array) -> str:
        step = to_host(direction)
        arcs = np.flatnonzero(step)
        saving = -(python_numbers(self.network.cost[arcs]) * python_numbers(step[arcs])).sum()
        with np.errstate(all="ignore"):
            far = self.network.curve.far_slope(np.sign(step).astype(float))
        if np.ndim(far):
            saving -= (far[arcs] * abs(step[arcs])).sum()
        route = some(arcs, self._arc)
        return f"each further unit along the arcs {route} saves {number(saving)}, and no bound stops it"

    def gap(self, verdict: Verdict) -> str:
        return f"the flow costs {number(verdict.objective)}, but the prices prove only {number(verdict.bound)}"

    def flaw(self, verdict: Verdict, answer: Answer) -> str | None:
        """What makes the flow infeasible, if anything."""
        network, flow = self.network, to_host(answer.flow)
        exact = python_numbers(flow)
        if not verdict.within_bounds:
            lower, upper = python_numbers(network.lower), python_numbers(network.upper)
            arc = int(np.argmin((exact >= lower) & (exact <= upper) & np.isfinite(flow)))
            bounds = f"{number(lower[arc], 17)} to {number(upper[arc], 17)}"
            return f"arc {self._arc(arc)} carries {number(exact[arc], 17)}, outside its bounds {bounds}"
        if not verdict.balances:
            outflow, arriving = np.zeros(network.supply.size, object), times(exact, network.gain)
            np.add.at(outflow, np.concatenate([network.tail, network.head]), np.concatenate([exact, -arriving]))
            wanted = np.minimum(np.maximum(outflow, python_numbers(network.supply)), python_numbers(network.high))
            size = abs(wanted.astype(float))
            scale = np.where(size > 0, np.minimum(size.max(), 1e4 * size), size.max() or 1)
            node = int(np.argmax(abs(outflow - wanted).astype(float) / scale))
            digits = _distinct(outflow[node], wanted[node])
            return f"node {self._name(node)} ships {number(outflow[node], digits)}, not {number(wanted[node], digits)}"
        return None


class MaxFlowExplainer(Explainer):
    def direction(self, direction: Array) -> str:
        return f"the arcs {some(np.flatnonzero(to_host(direction)), self._arc)} join a source to a sink, with no limit"

    def gap(self, verdict: Verdict) -> str:
        return f"the flow carries {number(0 - verdict.objective)}, but the cut has room for {number(0 - verdict.bound)}"


class TableExplainer(Explainer):
    """Explains transport and balancing in terms of rows and columns."""

    def __init__(self, network: Network, problem: Table) -> None:
        self.compact, self.problem = network.on_host(), problem

    @functools.cached_property
    def network(self) -> Network:  # type: ignore[override]
        return self.compact.listed()

    def _name(self, node: int) -> str:
        axis = int(node >= self.problem.num_origins)
        return f"{PLACES[axis]} {self.problem.name_of(axis, node - axis * self.problem.num_origins)}"

    def cut(self, nodes: Array, side: int) -> str:
        network, inside, origins = self.compact, to_host(nodes), self.problem.num_origins
        ends = side * (network.supply if side > 0 else network.high)
        own, other = (slice(origins), slice(origins, None))[::side]
        need, met = python_numbers(ends[own][inside[own]]).sum(), -python_numbers(ends[other][inside[other]]).sum()
        digits, names = _distinct(need, met), self.problem.SIDES[::side]
        if inside.all():
            totals = [f"{names[0]} totals {number(need, digits)}", f"{names[1]} totals {number(met, digits)}"][::side]
            advice = "" if network.most is not None else "; to let one side fall short, give it as sf.Between(0, most)"
            return f"{totals[0]}, but {totals[1]}{advice}"
        crossing = (
            inside[:origins, None] != inside[origins:]
            if network.is_matrix
            else inside[network.tail] != inside[network.head]
        )
        _, capacity, forced_back = cut_amounts(network.listed(np.flatnonzero(crossing)), inside, side)
        sides = [
            _named(PLACES[axis], np.flatnonzero(inside[part]), getattr(self.problem, LABELS[axis]))
            for axis, part in zip((0, 1)[::side], (own, other), strict=True)
        ]
        digits, limit = _distinct(need, met + capacity - forced_back), capacity - forced_back
        if not inside[own].any():
            return f"{sides[1]} must total at most {number(met, digits)}, but the bounds force {number(-limit, digits)}"
        text = f"{sides[0]} must total {number(need, digits)}"
        if not inside[other].any():
            return f"{text}, but the cells there allow at most {number(limit, digits)}"
        if not (capacity or forced_back):
            return f"{text}, but can use only {sides[1]}, which must total at most {number(met, digits)}"
        more = f"the bounds allow only {number(limit, digits)} more"
        return f"{text}, but {sides[1]} must total at most {number(met, digits)}, and {more}"

    def direction(self, direction: Array) -> str:
        return super().direction(direction.reshape(-1))

    def flaw(self, verdict: Verdict, answer: Answer) -> str | None:
        if isinstance(self.compact.cost, Computed):
            return (
                "a row or column misses its total" if verdict.within_bounds else "an amount is negative, or not finite"
            )
        return super().flaw(verdict, answer._replace(flow=answer.flow.reshape(-1)))


def explainer_for(problem: Any, network: Network) -> Explainer:
    if problem.num_origins is not None:
        return TableExplainer(network, problem)
    return (MaxFlowExplainer if problem.is_max_flow else Explainer)(network, problem.labels)


def _named(place: str, members: np.ndarray, labels: Array) -> str:
    names = some(members, lambda k: str(k if labels is None else labels[k]))
    return f"{place} {names}" if members.size == 1 else f"{members.size:,} {place}s ({names})"


def hall_violator(problem: Assignment, nodes: np.ndarray, advise: bool = True) -> str:
    """Names the marked rows or columns that compete for too few of the others."""
    rows = problem.cost.shape[-2]
    sides = [("row", np.flatnonzero(nodes[:rows]), problem.row_labels)]
    sides.append(("column", np.flatnonzero(nodes[rows:]), problem.col_labels))
    many, few = sorted(sides, key=lambda side: -side[1].size)

    if few[1].size:
        cause = f"{_named(*many)} compete for only {_named(*few)}"
    else:
        cause = f"{_named(*many)} {'has' if many[1].size == 1 else 'have'} no allowed {few[0]}"
    advice = "; give an unmatched_cost to let rows stay single" if problem.unmatched_cost is None else ""
    return cause + advice * advise
