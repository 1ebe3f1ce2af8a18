"""Says in the user's terms why an answer is infeasible, unbounded or not proved."""

from typing import Any

import numpy as np

from simdflow.arrays import Array, to_host
from simdflow.problems.assignment import Assignment
from simdflow.problems.network import Network
from simdflow.proof.exact import cut_amounts, python_numbers
from simdflow.proof.verdict import Verdict
from simdflow.solution import Answer

SHOWN = 6


def number(value: Any, digits: int = 12) -> str:
    return (
        str(value) if isinstance(value, int | np.integer) and abs(int(value)) < 10**30 else f"{float(value):.{digits}g}"
    )


def some(items: np.ndarray, describe: Any) -> str:
    shown = ", ".join(describe(item) for item in items[:SHOWN])
    return shown + (f" and {items.size - SHOWN:,} more" if items.size > SHOWN else "")


def _distinct(a: Any, b: Any) -> int:
    """Enough digits to show that two amounts differ."""
    return 12 if number(a) != number(b) else 17


class Explainer:
    def __init__(self, network: Network, labels: Array) -> None:
        self.network = Network(*(None if array is None else to_host(array) for array in network))
        self.labels = labels

    def _name(self, node: int) -> str:
        return str(node if self.labels is None else self.labels[node])

    def _arc(self, arc: int) -> str:
        return f"{self._name(self.network.tail[arc])} -> {self._name(self.network.head[arc])}"

    def cut(self, nodes: Array, side: int) -> str:
        need, room, forced_back = cut_amounts(self.network, nodes, side)
        members = np.flatnonzero(to_host(nodes))
        if members.size == self.network.supply.size:
            amounts = self.network.supply if side > 0 else self.network.high
            supply, demand = python_numbers(amounts[amounts > 0]).sum(), -python_numbers(amounts[amounts < 0]).sum()
            digits = _distinct(supply, demand)
            return f"the nodes supply {number(supply, digits)} in all, but demand {number(demand, digits)}"
        digits, one = _distinct(need + forced_back, room), members.size == 1
        verb = {(1, True): "supplies", (1, False): "supply", (-1, True): "demands", (-1, False): "demand"}[side, one]
        text = f"{'node' if one else 'nodes'} {some(members, self._name)} {verb} {number(need, digits)}"
        if forced_back:
            text += f", lower bounds force {number(forced_back, digits)} more {'in' if side > 0 else 'out'}"
        way = f"{'leave' if side > 0 else 'enter'} {'it' if one else 'them'}"
        return f"{text}, and the arcs that {way} carry at most {number(room, digits)}"

    def direction(self, direction: Array) -> str:
        step = to_host(direction)
        arcs = np.flatnonzero(step)
        saving = -(python_numbers(self.network.cost[arcs]) * python_numbers(step[arcs])).sum()
        route = some(arcs, self._arc)
        return f"each further unit along the arcs {route} saves {number(saving)}, and no bound stops it"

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
            outflow = np.zeros(network.supply.size, object)
            np.add.at(outflow, np.concatenate([network.tail, network.head]), np.concatenate([exact, -exact]))
            wanted = np.minimum(np.maximum(outflow, python_numbers(network.supply)), python_numbers(network.high))
            size = abs(wanted.astype(float))
            scale = np.where(size > 0, np.minimum(size.max(), 1e4 * size), size.max() or 1)
            node = int(np.argmax(abs(outflow - wanted).astype(float) / scale))
            digits = _distinct(outflow[node], wanted[node])
            return f"node {self._name(node)} ships {number(outflow[node], digits)}, not {number(wanted[node], digits)}"
        return None


def crowding(problem: Assignment, nodes: np.ndarray, advise: bool = True) -> str:
    """Names the marked rows or columns that compete for too few of the others."""
    rows = problem.cost.shape[-2]
    sides = [("row", np.flatnonzero(nodes[:rows]), problem.row_labels)]
    sides.append(("column", np.flatnonzero(nodes[rows:]), problem.col_labels))
    many, few = sorted(sides, key=lambda side: -side[1].size)

    def named(place: str, members: np.ndarray, labels: Array) -> str:
        names = some(members, lambda k: str(k if labels is None else labels[k]))
        return f"{place} {names}" if members.size == 1 else f"{members.size:,} {place}s ({names})"

    if few[1].size:
        cause = f"{named(*many)} compete for only {named(*few)}"
    else:
        cause = f"{named(*many)} {'has' if many[1].size == 1 else 'have'} no allowed {few[0]}"
    advice = "; give an unmatched_cost to let rows stay single" if problem.unmatched_cost is None else ""
    return cause + advice * advise
