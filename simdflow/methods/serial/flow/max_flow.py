"""The maximum flow on the host, whatever the capacities, by search trees or push-relabel on int64 amounts.

Some cut bounds the value, so capacities past that bound are drawn in to it, infinite ones too. The rest are rounded
down to a unit in which the bound fits. Long integers are then finished on the residual network. Floats are solved
again if the cut found is a far lower bound.
"""

from collections.abc import Callable

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import is_integer
from simdflow.kernels.numba.compiling import kernel
from simdflow.methods.serial import reach
from simdflow.methods.serial.flow import highest_label, search_trees
from simdflow.methods.serial.flow.cut_network import SINK, SOURCE, Arcs, CutNetwork
from simdflow.methods.serial.flow.residual import OPEN, unsigned_ids
from simdflow.methods.serial.flow.search_trees import BOTH, FROM_DEFICITS, FROM_SURPLUSES
from simdflow.methods.serial.refinement.fixed_point import FINEST, exponent_for
from simdflow.methods.serial.refinement.task import Task
from simdflow.methods.settings import SearchTrees
from simdflow.methods.watch import Chunks
from simdflow.models.network import Network

NEAR = 256  # a bound within this factor of the value loses no digit of a float


def solve(task: Task, network: Network, guess: np.ndarray | None) -> Chunks[Answer]:
    """Solves the network of a `MaxFlow`."""
    is_source, is_sink = network.high > 0, network.supply < 0
    nothing, nowhere = np.zeros(network.tail.size, np.int64), np.zeros(is_source.size, bool)
    role, ends = is_source.view(np.int8) * SOURCE + is_sink.view(np.int8) * SINK, map(unsigned_ids, network[:2])
    arcs = Arcs(next(ends), next(ends), network.upper, role, 0, 0, int(is_source.argmax()))
    given, taken = _totals(arcs)
    task.watch.begin(task.settings.name)
    if (bound := min(given, taken)) == np.inf:
        endless = np.flatnonzero(network.upper == np.inf)
        parents = reach.parents(is_source, network.tail[endless], network.head[endless])
        if (is_sink & (parents >= 0)).any():
            return Answer(nothing, nowhere.astype(np.int64), nowhere, _path(network, endless, parents, is_sink))
        bound = min(_across(arcs, parents >= 0), float(np.finfo(float).max))
    flow, inside = yield from _flow_and_cut(task, arcs, bound, given, guess)
    return Answer(flow, inside.astype(np.int64) - is_source, nowhere, nothing)


def _flow_and_cut(
    task: Task, arcs: Arcs, bound: float, given: float, guess: np.ndarray | None
) -> Chunks[tuple[np.ndarray, np.ndarray]]:
    """`given` is the capacity of the sources' arcs. Floats spare a few digits so that it too fits."""
    (tail, head, capacity), watch = arcs[:3], task.watch
    size = given if not task.whole and given <= NEAR / 4 * bound < np.inf else bound
    exponent = exponent_for(size, OPEN, task.whole) if bound or task.whole else FINEST
    most = int(np.ldexp(bound, -exponent) * (1 + 1e-9)) + 1
    scaled = arcs._replace(capacity=_in_units(capacity, exponent, most), most=most, heaviest=most)
    if np.ldexp(given, -exponent) > 2 * OPEN:
        scaled = scaled._replace(heaviest=_heaviest(scaled))
    start = None
    if guess is not None:
        start = np.clip(_in_units(guess if is_integer(guess) else np.fmax(guess, 0), exponent, most), 0, scaled[2])
        start = np.minimum(start, most, out=start) if start.sum(dtype=float) < OPEN / 4 else None
    residual = CutNetwork.of(scaled, start)

    def report() -> None:
        value = float(np.ldexp((residual.taken + np.minimum(residual.surplus, 0)).sum(dtype=float), exponent))
        surplus = float(np.ldexp(residual.surplus.max(), exponent))
        watch.record(-value, -bound, surplus / (max(value, surplus) or 1))

    inside = yield from _maximise(task, residual, (lambda: None) if watch.iterations else report)
    units, inside = residual.flow(scaled), inside | (arcs.role == SOURCE)
    if task.whole and not exponent:
        return units, inside
    if is_integer(capacity):
        flow = units << exponent
        if watch.limit_reached:
            return flow, inside
        rest = arcs._replace(tail=np.r_[tail, head], head=np.r_[head, tail], capacity=np.r_[capacity - flow, flow])
        more, inside = yield from _flow_and_cut(task, rest, _across(rest, inside), np.inf, None)
        return flow + (more[: tail.size] - more[tail.size :]), inside
    if (cut := _across(arcs, inside)) < size / NEAR and not watch.limit_reached:
        return (yield from _flow_and_cut(task, arcs, cut, given, guess))
    is_full = (units == scaled.capacity) & (units < most) & ((units > 0) | (inside[tail] & ~inside[head]))
    return np.where(is_full, capacity, np.minimum(np.ldexp(units, exponent), capacity)), inside


def _maximise(task: Task, residual: CutNetwork, report: Callable[[], None]) -> Chunks[np.ndarray]:
    """Leaves a maximum flow, and gives the least cut."""
    watch, surplus, has_trees = task.watch, residual.surplus, isinstance(task.settings, SearchTrees)

    def drain(growing: int, report: Callable[[], None] = lambda: None) -> Chunks[np.ndarray | None]:
        nonlocal has_trees
        if has_trees:
            found = yield from search_trees.drain(residual, watch, task.finisher is None, growing)
            if found is not None or watch.limit_reached:
                return found
            has_trees = False
            watch.begin(task.finisher.name)
        with residual.mirrored(growing == FROM_DEFICITS):
            yield from highest_label.drain(residual, watch, report)
        return None

    inside = yield from drain(BOTH, report)
    inside = residual.reached() if inside is None else inside
    # A node may hold more than the sources gave it, or lack more than the sinks take. That goes back, on its own side.
    for growing, limit in ((FROM_SURPLUSES, residual.given), (FROM_DEFICITS, -residual.taken)):
        if (surplus > limit if growing == FROM_SURPLUSES else surplus < limit).any():
            surplus -= limit
            yield from drain(growing)
            surplus += limit
    return inside


def _heaviest(arcs: Arcs) -> int:
    """The greatest capacity at which a source's arcs may be node weights."""
    given = np.minimum(arcs.capacity[arcs.role[arcs.tail] == SOURCE], arcs.most)
    if given.sum(dtype=float) <= 2 * OPEN:
        return arcs.most
    return arcs.most - 1 if given.sum(dtype=float, where=given < arcs.most) <= OPEN else 0


@kernel
def _totals(arcs: Arcs) -> tuple[float, float]:
    """The capacities of the cuts round the sources, and round the sinks."""
    given = taken = 0.0
    for arc in range(np.uint64(arcs.tail.size)):
        at_tail, at_head = arcs.role[arcs.tail[arc]], arcs.role[arcs.head[arc]]
        if at_tail != at_head:
            given += arcs.capacity[arc] if at_tail == SOURCE else 0
            taken += arcs.capacity[arc] if at_head == SINK else 0
    return given, taken


def _across(arcs: Arcs, inside: np.ndarray) -> float:
    return float(arcs.capacity[inside[arcs.tail] & ~inside[arcs.head]].sum(dtype=float))


def _in_units(amounts: np.ndarray, exponent: int, most: int) -> np.ndarray:
    if is_integer(amounts) and exponent >= 0:
        return amounts >> exponent if exponent else amounts
    return np.minimum(np.minimum(np.ldexp(amounts, -exponent), 2.0 * most).astype(np.int64), most)


def _path(network: Network, arcs: np.ndarray, parents: np.ndarray, is_sink: np.ndarray) -> np.ndarray:
    """One unit along the search's way from a source to a sink."""
    way_in, direction = np.zeros(parents.size, int), np.zeros(network.tail.size, np.int64)
    taken = arcs[parents[network.head[arcs]] == network.tail[arcs]]
    way_in[network.head[taken]] = taken
    nodes, node = [], int((is_sink & (parents >= 0)).argmax())
    while parents[node] < parents.size:
        nodes.append(node)
        node = parents[node]
    direction[way_in[nodes]] = 1
    return direction
