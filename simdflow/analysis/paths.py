"""A flow as paths from supplies to demands, and cycles: Ford and Fulkerson's decomposition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simdflow.analysis import is_plan, noise_share, single_optimum
from simdflow.analysis.plans import Plan
from simdflow.analysis.routes import routes
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.kernels.numba.compiling import kernel
from simdflow.problems import MaxFlow, MinCostFlow
from simdflow.size import memory

MOST_STEPS = 1 << 30


class Path(NamedTuple):
    """A cycle ends at the node at which it starts. A sign is -1 where the path goes against an arc."""

    nodes: np.ndarray
    arcs: np.ndarray
    amount: Any
    signs: np.ndarray


class Paths(Sequence[Path]):
    """Each is made as it is read, since there may be as many as there are arcs."""

    def __init__(
        self, ends: np.ndarray, signs: np.ndarray, arcs: np.ndarray, first: np.ndarray, amounts: np.ndarray
    ) -> None:
        self._parts = ends, signs, arcs, first, amounts
        self._order = np.lexsort((-amounts, ends[0, arcs[first[:-1]]] == ends[1, arcs[first[1:] - 1]]))

    def __len__(self) -> int:
        return self._order.size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        (ends, signs, arcs, first, amounts), k = self._parts, self._order[index]
        arcs = arcs[first[k] : first[k + 1]]
        return Path(np.append(ends[0, arcs], ends[1, arcs[-1]]), arcs.copy(), amounts[k].item(), signs[arcs])

    def __repr__(self) -> str:
        return f"<{len(self):,} paths>"


def paths(solution: Any, origin: Any, to: Any) -> Sequence[Any]:
    solution = single_optimum(solution, "paths")
    problem = solution.as_solved
    if not hasattr(problem, "tail"):
        raise InputError("paths: only a flow on a list of arcs falls into paths")
    wanted = _node(problem, problem.num_nodes, "origin", origin), _node(problem, problem.num_nodes, "to", to)
    if is_plan(solution) or problem.has_gains():
        return routes(Plan(solution, "paths"), *wanted)
    flow, excess = (to_host(part) for part in (solution.flow, solution.supply))
    dtype = np.int64 if flow.dtype.kind == excess.dtype.kind == "i" else np.float64
    ends = np.array([np.broadcast_to(to_host(end), flow.shape) for end in (problem.tail, problem.head)], np.int64)
    ends, left = np.where(flow < 0, ends[::-1], ends), abs(flow).astype(dtype)
    round_off = dtype(0 if dtype is np.int64 else 1e-14 * left.max(initial=0))
    excess = _without_noise(solution, excess, ends, left).astype(dtype)
    out = (used := np.flatnonzero(left > round_off))[np.argsort(ends[0, used], kind="stable")]
    starts = np.searchsorted(ends[0, out], np.arange(excess.size + 1))

    def run(arcs: np.ndarray) -> tuple[int, int]:
        scratch = starts[:-1].copy(), np.full(excess.size, -1), np.empty(excess.size + 1, np.int64)
        return _decompose(
            ends, starts, out, left.copy(), excess.copy(), round_off, *wanted, *scratch, arcs, first, amounts
        )

    first, amounts = np.zeros(out.size + excess.size + 1, np.int64), np.empty(out.size + excess.size, dtype)
    count, size = run(np.empty(0, np.int64))
    if count < 0 or size > memory() // 32:
        raise InputError("paths: together they are too long to list")
    run(arcs := np.empty(size, np.int64))
    return Paths(ends, np.where(flow < 0, -1, 1), arcs, first[: count + 1], amounts[:count])


def _without_noise(solution: Any, shipped: np.ndarray, ends: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """What each node ships. One that may ship nothing does so, if it ships only the error in what it passes on."""
    problem = solution.as_solved
    low, high = map(to_host, problem.supply_range()) if isinstance(problem, MinCostFlow) else (0, 0)
    throughput = np.bincount(ends.ravel(), np.tile(amounts, 2), shipped.size)
    is_noise = abs(shipped) <= noise_share(solution) * throughput
    return np.where(is_noise & (low <= 0) & (high >= 0), 0, shipped)


def _node(problem: MinCostFlow | MaxFlow, nodes: int, name: str, given: Any) -> int:
    """By its label, if the problem has labels."""
    names = range(nodes) if problem.labels is None else problem.labels.tolist()
    if given is not None and given not in names:
        raise InputError(f"{name}: there is no node {given!r}")
    return -1 if given is None else names.index(given)


@kernel
def _decompose(
    ends: np.ndarray, starts: np.ndarray, out: np.ndarray, left: np.ndarray, excess: np.ndarray, round_off: Any,
    origin: int, to: int, cursor: np.ndarray, depth_of: np.ndarray, walk: np.ndarray,
    arcs: np.ndarray, first: np.ndarray, amounts: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Walks from each supply to a demand, and then from each node until it meets itself. Each find empties an arc or a
    node. Gives the count of the paths, or -1 after too many steps, and of their arcs, which it notes if it has room."""
    count = size = steps = 0
    for turn in range(2 * excess.size):
        start, is_supplied = turn % excess.size, turn < excess.size
        node, depth, depth_of[start] = start, 0, 0
        while excess[start] > round_off or not is_supplied:
            steps += 1
            if steps > MOST_STEPS:
                return -1, 0
            is_path, back = is_supplied and excess[node] < -round_off, 0
            if not is_path:
                while cursor[node] < starts[node + 1] and left[out[cursor[node]]] <= round_off:
                    cursor[node] += 1
                if cursor[node] == starts[node + 1]:  # only rounding leads here
                    if not depth:
                        break
                    depth, depth_of[node] = depth - 1, -1
                    left[walk[depth]], node = 0, ends[0, walk[depth]]
                    continue
                walk[depth], node, depth = out[cursor[node]], ends[1, out[cursor[node]]], depth + 1
                if depth_of[node] < 0:
                    depth_of[node] = depth
                    continue
                back = depth_of[node]
            amount = min(excess[start], -excess[node]) if is_path else left[walk[back]]
            for at in range(back, depth):
                amount = min(amount, left[walk[at]])
            if is_path:
                excess[start] -= amount
                excess[node] += amount
            if (origin < 0 or (is_path and start == origin)) and (to < 0 or (is_path and node == to)):
                for at in range(depth - back if arcs.size else 0):
                    arcs[size + at] = walk[back + at]
                size += depth - back
                amounts[count], first[count + 1], count = amount, size, count + 1
            for at in range(back, depth):
                left[walk[at]] -= amount
                depth_of[ends[1, walk[at]]] = -1
            node, depth = ends[0, walk[back]], back
            depth_of[node] = depth
        for at in range(depth):
            depth_of[ends[1, walk[at]]] = -1
        depth_of[start] = -1
    return count, size
