"""OR-Tools' `SimpleMinCostFlow` and `SimpleMaxFlow`, with their methods and statuses. The numbers may be floats."""

import enum
from typing import Any

import numpy as np

import simdflow as sf

__all__ = ["SimpleMaxFlow", "SimpleMinCostFlow"]


class _Column:
    """A vector that grows by single values or by arrays, and is joined only when it is read."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = [np.zeros(0, np.int64)]
        self.latest: list[Any] = []

    def extend(self, values: Any) -> None:
        self._arrays += [np.array(part) for part in (self.latest, values) if len(part)]
        self.latest = []

    @property
    def values(self) -> np.ndarray:
        self.extend(())
        if len(self._arrays) > 1:
            filled = [part for part in self._arrays if part.size]
            self._arrays = filled if len(filled) == 1 else [np.concatenate(filled)]
        return self._arrays[0]

    def assign(self, places: Any, values: Any) -> None:
        own = self.values
        self._arrays = [own.astype(np.result_type(own, np.asarray(values), np.int64), copy=False)]
        self._arrays[0][places] = values


class _Network:
    """The arcs that have been added, and the last solve."""

    def __init__(self, columns: int) -> None:
        self._columns = [_Column() for _ in range(columns)]
        self._arcs = self._nodes = 0
        self._flow = np.zeros(0, np.int64)
        self.solution: Any = None
        """simdflow's own result of the last solve, with its prices and its proof."""

    def _add_one(self, *values: Any) -> int:
        for column, value in zip(self._columns, values, strict=True):
            column.latest.append(value)
        self._nodes = max(self._nodes, values[0] + 1, values[1] + 1)
        self._arcs += 1
        return self._arcs - 1

    def _add_many(self, *arrays: Any) -> np.ndarray:
        parts = np.broadcast_arrays(*map(np.atleast_1d, arrays))
        for column, values in zip(self._columns, parts, strict=True):
            column.extend(values)
        self._nodes = max(self._nodes, *(int(ends.max()) + 1 if ends.size else 0 for ends in parts[:2]))
        self._arcs += parts[0].size
        return np.arange(self._arcs - parts[0].size, self._arcs, dtype=np.int32)

    def num_nodes(self) -> int:
        return int(self._nodes)

    def num_arcs(self) -> int:
        return self._arcs

    def tail(self, arc: int) -> int:
        return self._columns[0].values[arc].item()

    def head(self, arc: int) -> int:
        return self._columns[1].values[arc].item()

    def capacity(self, arc: int) -> Any:
        return self._columns[2].values[arc].item()

    def set_arc_capacity(self, arc: Any, capacity: Any) -> None:
        self._columns[2].assign(arc, capacity)

    def flow(self, arc: int) -> Any:
        return self._flow[arc].item()

    def flows(self, arcs: Any) -> np.ndarray:
        return self._flow[np.asarray(arcs, np.intp)]


class SimpleMinCostFlow(_Network):
    """A min-cost flow that is built arc by arc, as in `ortools.graph.python.min_cost_flow`.

    A second solve starts from the first.
    """

    class Status(enum.IntEnum):
        NOT_SOLVED = 0
        OPTIMAL = 1
        FEASIBLE = 2
        INFEASIBLE = 3
        UNBALANCED = 4
        BAD_RESULT = 5
        BAD_COST_RANGE = 6
        BAD_CAPACITY_RANGE = 7

    NOT_SOLVED, OPTIMAL, FEASIBLE, INFEASIBLE, UNBALANCED, BAD_RESULT, BAD_COST_RANGE, BAD_CAPACITY_RANGE = Status

    def __init__(self) -> None:
        super().__init__(4)
        self._supply = _Column()
        self._cost = self._shipped = 0

    def add_arc_with_capacity_and_unit_cost(self, tail: int, head: int, capacity: Any, unit_cost: Any) -> int:
        return self._add_one(tail, head, capacity, unit_cost)

    def add_arcs_with_capacity_and_unit_cost(self, tails: Any, heads: Any, capacities: Any, costs: Any) -> np.ndarray:
        return self._add_many(tails, heads, capacities, costs)

    def set_arc_capacities(self, arcs: Any, capacities: Any) -> None:
        self.set_arc_capacity(arcs, capacities)

    def _supplies(self) -> np.ndarray:
        """Room is doubled, so that supplies can be set one node at a time."""
        if (size := self._supply.values.size) < self._nodes:
            self._supply.extend(np.zeros(max(self._nodes - size, size), np.int64))
        return self._supply.values[: self._nodes]

    def set_node_supply(self, node: Any, supply: Any) -> None:
        if np.size(node):
            if np.min(node) < 0:
                raise ValueError(f"node: {np.min(node)} is negative")
            self._nodes = max(self._nodes, int(np.max(node)) + 1)
            self._supplies()
            self._supply.assign(node, supply)

    def set_nodes_supplies(self, nodes: Any, supplies: Any) -> None:
        self.set_node_supply(np.asarray(nodes), supplies)

    def supply(self, node: int) -> Any:
        return self._supplies()[node].item()

    def unit_cost(self, arc: int) -> Any:
        return self._columns[3].values[arc].item()

    def optimal_cost(self) -> Any:
        return self._cost

    def maximum_flow(self) -> Any:
        return self._shipped

    def solve(self) -> Status:
        """Find the cheapest flow that meets all supplies and demands."""
        return self._solve(self._supplies(), *(column.values for column in self._columns))

    def solve_max_flow_with_min_cost(self) -> Status:
        """Ship as much as the supplies, demands and capacities allow, at the least cost."""
        supply, (tail, head, capacity, cost) = self._supplies(), (column.values for column in self._columns)
        source, sink = supply.size, supply.size + 1
        ends = np.flatnonzero(supply)
        tail = np.r_[tail, np.where(supply[ends] > 0, source, ends)]
        head = np.r_[head, np.where(supply[ends] > 0, ends, sink)]
        capacity = np.r_[capacity, abs(supply[ends])]
        most = sf.max_flow(tail, head, capacity, source, sink, num_nodes=sink + 1).objective
        return self._solve(np.r_[0 * supply, most, -most], tail, head, capacity, np.r_[cost, 0 * ends])

    def _solve(self, supply: np.ndarray, tail: Any, head: Any, capacity: Any, cost: Any) -> Status:
        start, self._cost, self._shipped, self._flow = self.solution, 0, 0, np.zeros(self._arcs, np.int64)
        if not supply.size:
            return self.OPTIMAL
        start = start if start is not None and start.status == "optimal" and start.prices.size == supply.size else None
        found = self.solution = sf.min_cost_flow(tail, head, cost, supply, upper=capacity, start=start, strict=False)
        if found.status == "infeasible":
            return (
                self.INFEASIBLE
                if np.isclose(supply.sum(), 0, atol=1e-8 * (supply.dtype.kind == "f") * abs(supply).sum())
                else self.UNBALANCED
            )
        if found.status != "optimal":
            return self.BAD_RESULT
        self._flow, self._cost, self._shipped = found.flow[: self._arcs], found.objective, supply.clip(0).sum().item()
        return self.OPTIMAL


class SimpleMaxFlow(_Network):
    """A max flow that is built arc by arc, as in `ortools.graph.python.max_flow`."""

    class Status(enum.IntEnum):
        OPTIMAL = 0
        POSSIBLE_OVERFLOW = 1
        BAD_INPUT = 2
        BAD_RESULT = 3

    OPTIMAL, POSSIBLE_OVERFLOW, BAD_INPUT, BAD_RESULT = Status

    def __init__(self) -> None:
        super().__init__(3)

    def add_arc_with_capacity(self, tail: int, head: int, capacity: Any) -> int:
        return self._add_one(tail, head, capacity)

    def add_arcs_with_capacity(self, tails: Any, heads: Any, capacities: Any) -> np.ndarray:
        return self._add_many(tails, heads, capacities)

    def set_arcs_capacity(self, arcs: Any, capacities: Any) -> None:
        self.set_arc_capacity(arcs, capacities)

    def solve(self, source: int, sink: int) -> Status:
        """Find the most that can flow from the source to the sink."""
        self.solution, self._flow = None, np.zeros(self._arcs, np.int64)
        if source == sink or min(source, sink) < 0:
            return self.BAD_INPUT
        if max(source, sink) >= self._nodes:
            return self.OPTIMAL
        tail, head, capacity = (column.values for column in self._columns)
        found = sf.max_flow(tail, head, capacity, source, sink, num_nodes=self._nodes, strict=False)
        if found.status != "optimal":
            return self.POSSIBLE_OVERFLOW if found.status == "unbounded" else self.BAD_RESULT
        self.solution, self._flow, self._terminals = found, found.flow, (source, sink)
        return self.OPTIMAL

    def optimal_flow(self) -> Any:
        return 0 if self.solution is None else self.solution.objective

    def get_source_side_min_cut(self) -> list[int]:
        """List the nodes that the source can still reach."""
        return self._reached(is_backward=False)

    def get_sink_side_min_cut(self) -> list[int]:
        """List the nodes that can still reach the sink."""
        return self._reached(is_backward=True)

    def _reached(self, is_backward: bool) -> list[int]:
        from scipy.sparse import csgraph, csr_array

        if self.solution is None:
            return []
        problem, flow = self.solution.as_solved, self._flow
        noise = self.solution.tol * self.solution.objective
        has_room, is_used = problem.capacity - flow > noise, flow > noise
        ends = (
            np.r_[problem.tail[has_room], problem.head[is_used]],
            np.r_[problem.head[has_room], problem.tail[is_used]],
        )
        residual = csr_array(
            (np.ones(ends[0].size, bool), ends[::-1] if is_backward else ends), (problem.num_nodes,) * 2
        )
        return csgraph.breadth_first_order(residual, self._terminals[is_backward], return_predecessors=False).tolist()
