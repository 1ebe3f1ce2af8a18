"""The compiled steps of the simplex method on quasi-trees: pivots, and fitting the flows to a basis."""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine, signed, unsigned
from simdflow.methods.serial.gains import quasi_trees
from simdflow.methods.serial.gains.quasi_trees import EPS, NONE, Columns, Forest, Route

STILL, MAY_RISE, MAY_FALL, BETWEEN = 0, 1, -1, 2
OPTIMAL, PAUSED, ENDLESS, MOVED, USELESS = range(5)
EFFORT = 1 << 21  # arcs and nodes visited between looks at the clock
NOISE = 8 * EPS
KEPT = 16  # candidates, from one pivot to the next


class Flows(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    flow: np.ndarray
    state: np.ndarray
    """STILL for a basic arc."""
    direction: np.ndarray
    """Filled if nothing blocks a pivot."""


@helper
def _rest(flows: Flows, arc: int, flow: float) -> None:
    flows.flow[arc], flows.state[arc] = flow, (flow < flows.upper[arc]) - (flow > flows.lower[arc])


@routine
def _pivot(
    columns: Columns, forest: Forest, route: Route, flows: Flows, arc: int, way: float, longest: float, salt: int
) -> tuple[int, float, int]:
    """Returns the outcome, the step and the effort. With a finite `longest` step, it need not lower the cost.

    Among arcs that block together, the one that leaves keeps the way up open for a surplus. A `salt` picks at random.
    """
    (lower, upper, flow, state, _), (count, first) = flows, quasi_trees.traced(columns, forest, route, arc, way)
    step, leaving = upper[arc] - flow[arc] if way > 0 else flow[arc] - lower[arc], NONE
    rate, size = way * columns.cost[arc], abs(columns.cost[arc])
    for k in range(first, first + count):
        node = unsigned(route.nodes[k if k < count else k - count])
        sent, basic = route.sent[node, 0], unsigned(forest.arc[node])
        if sent != 0:
            change, cost = sent * forest.unit[node], sent * forest.toll[node]
            residual_cap = max(((upper[basic] if change > 0 else lower[basic]) - flow[basic]) / change, 0.0)
            wins_ties = sent > 0 if salt == 0 else (salt + node) * 0x9E3779B97F4A7C1 >> 40 & 1 == 1
            if residual_cap < step or (residual_cap == step and wins_ties):
                step, leaving = residual_cap, signed(node)
            rate, size = rate + cost, size + abs(cost)
    sides = route.sides[leaving]
    quasi_trees.forget(route, count)
    if not (step <= longest if longest < np.inf else rate < -NOISE * size):  # the prices showed only rounding
        return USELESS, 0.0, count
    if step == np.inf:
        flows.direction[arc] = way
        for node in route.nodes[:count]:
            flows.direction[forest.arc[node]] = route.sent[node, 0] * forest.unit[node]
        return ENDLESS, step, count

    for k in range(count if step > 0 else 0):
        node = unsigned(route.nodes[k])
        change, basic = step * (route.sent[node, 0] * forest.unit[node]), unsigned(forest.arc[node])
        bound, moved = upper[basic] if change > 0 else lower[basic], flow[basic] + change
        flow[basic] = bound if abs(moved - bound) <= NOISE * abs(change) else moved
    if leaving == NONE:
        _rest(flows, arc, upper[arc] if way > 0 else lower[arc])
        return MOVED, step, count
    flow[arc], state[arc], basic = flow[arc] + way * step, STILL, unsigned(forest.arc[leaving])
    _rest(flows, signed(basic), upper[basic] if route.sent[leaving, 0] * forest.unit[leaving] > 0 else lower[basic])
    if basic >= flow.size - forest.arc.size and flow[basic] == 0:  # an empty artificial loop never comes back
        state[basic] = STILL
    top = signed(columns.head[arc] if (way > 0) == (sides & 1) else columns.tail[arc])
    quasi_trees.hang(columns, forest, top, arc, leaving)
    is_cycle = sides == 3 or columns.tail[arc] == columns.head[arc]
    if is_cycle:
        quasi_trees.turn_to_shrink(columns, forest, top)
    return MOVED, step, count + quasi_trees.reprice(forest, top, is_cycle)


@helper
def _saving(
    columns: Columns, prices: np.ndarray, state: np.ndarray, arc: int, noise: float
) -> tuple[float, float, float]:
    """What a unit saves, the same with its direction's sign, and its rounding."""
    at_tail, at_head = prices[columns.tail[arc]], columns.gain[arc] * prices[columns.head[arc]]
    minus_reduced = at_tail - at_head - columns.cost[arc]
    return (
        abs(minus_reduced) if state[arc] == BETWEEN else state[arc] * minus_reduced,
        minus_reduced,
        noise * (abs(at_tail) + abs(at_head)),
    )


@kernel
def pivots(
    columns: Columns, forest: Forest, route: Route, flows: Flows, kept: np.ndarray, marks: np.ndarray, block: int,
    most: int, longest: float, noise: float,
) -> tuple[int, int, int]:  # fmt: skip
    """Each pivot takes the best of a block of arcs and of the runners-up from earlier ones.

    With a finite `longest`, it instead brings the arcs that rest between their bounds into the basis, or to a bound.
    A saving under `noise` times the prices may be only the rounding of the gains, and is not taken.
    `marks` holds the place in the arcs, and the pivots since flow last moved. Returns the outcome, the pivots and the
    effort.
    """
    state, total, done, effort, held = flows.state, flows.state.size, 0, 0, 0
    place, idle, outcome = marks[0], marks[1], PAUSED
    while done < most and effort < EFFORT and outcome != ENDLESS:
        best, arc, way, count, seen = 0.0, NONE, 0.0, 0, 0
        for k in range(held):
            saving, minus_reduced, rounding = _saving(columns, forest.prices, state, unsigned(kept[k]), noise)
            kept[count], count = kept[k], count + (saving > rounding)
            if saving > best and saving > rounding:
                best, arc, way = saving, kept[k], np.sign(minus_reduced)
        held = count
        while seen < total and (arc == NONE or seen == 0):
            stop = min(place + block, total)
            for other in range(np.uint64(place), np.uint64(stop)):
                saving, minus_reduced, rounding = _saving(columns, forest.prices, state, other, noise)
                if saving > 0.5 * best and saving > rounding:
                    slot = min(held, kept.size - 1) if held < kept.size else signed(other) % kept.size
                    kept[slot], held = other, min(held + 1, kept.size)
                    if saving > best:
                        best, arc, way = saving, signed(other), np.sign(minus_reduced)
                if longest < np.inf and state[other] == BETWEEN and arc == NONE:
                    arc, way = signed(other), -1.0
            seen, place = seen + stop - place, stop % total
        if arc == NONE:
            outcome = OPTIMAL
            break
        for attempt in range(1 + (best == 0)):
            reach, salt = np.inf if best > 0 else longest, idle if idle > forest.arc.size + 50 else 0
            found, step, work = _pivot(columns, forest, route, flows, arc, -way if attempt else way, reach, salt)
            if found != USELESS:
                break
        if found == USELESS:  # until the next fit
            state[arc] = STILL
        outcome, idle = ENDLESS if found == ENDLESS else PAUSED, 0 if step > 0 else idle + 1
        done, effort = done + (found == MOVED), effort + seen + 4 * work
    marks[0], marks[1] = place, idle
    return outcome, done, effort


@helper
def _overshoot(forest: Forest, flows: Flows, node: int, amount: float, size: float) -> float:
    """By how much the amount passes the arc's residual capacity, as a multiple of rounding. Negative if it fits."""
    arc, flow = forest.arc[node], amount * forest.unit[node]
    past = max(flow - flows.upper[arc], flows.lower[arc] - flow)
    return past / (NOISE * size * abs(forest.unit[node])) if past != 0 else 0.0


@routine
def _send(
    columns: Columns, forest: Forest, flows: Flows, sums: np.ndarray, node: int, amount: float, size: float
) -> None:
    """Sends the amount up the node's arc.

    If it does not fit, to the rounding of `size`, the node takes its artificial loop instead.
    """
    arc, parent = signed(forest.arc[node]), signed(forest.parent[node])
    wanted, noise = amount * forest.unit[node], NOISE * size * abs(forest.unit[node])
    flow = flows.lower[arc] if wanted <= flows.lower[arc] + noise else wanted
    flow = flows.flow[arc] = flows.upper[arc] if flow == wanted and wanted >= flows.upper[arc] - noise else flow
    sums[0, node] -= flow * quasi_trees.coefficient(columns, arc, node)
    if parent != node:
        sums[0, parent] -= flow * quasi_trees.coefficient(columns, arc, parent)
        sums[1, parent] += max(sums[1, node], abs(amount)) * forest.ratio[node]
    if _overshoot(forest, flows, node, amount, size) > 1:
        quasi_trees.attach(columns, forest, node, flows.flow.size - forest.arc.size + node)


@routine
def _send_round(columns: Columns, forest: Forest, flows: Flows, sums: np.ndarray, start: int) -> None:
    """On a cycle the arc that fits worst goes first, since the others must follow it."""
    surplus, size = sums[0], sums[1]
    amount, scale = quasi_trees.round_cycle(forest, surplus, start), quasi_trees.round_cycle(forest, size, start)
    node, worst, first, first_amount, first_scale = start, -np.inf, start, amount, scale
    for _ in range(surplus.size):
        past, parent = _overshoot(forest, flows, node, amount, scale), signed(forest.parent[node])
        if past > worst:
            worst, first, first_amount, first_scale = past, node, amount, scale
        amount, scale = amount * forest.ratio[node] + surplus[parent], scale * forest.ratio[node] + size[parent]
        node = parent
        if node == start:
            break
    node = signed(forest.parent[first])
    _send(columns, forest, flows, sums, first, first_amount, first_scale)
    while node != first:
        parent = signed(forest.parent[node])
        _send(columns, forest, flows, sums, node, surplus[node], size[node])
        node = parent


@kernel
def fit(columns: Columns, forest: Forest, flows: Flows, sums: np.ndarray, order: np.ndarray) -> None:
    """Finds the basic flows afresh. An arc that would pass a bound stops there, and an artificial loop takes the rest.

    By node, `sums` holds the supply and its size.
    """
    real, (lower, upper, flow, state, _) = flows.flow.size - forest.arc.size, flows
    surplus, size = sums[0], sums[1]
    for node in range(surplus.size):
        flow[forest.arc[node]] = 0
    for arc in range(flow.size):
        if flow[arc] != 0:
            tail, head, arriving = columns.tail[arc], columns.head[arc], columns.gain[arc] * flow[arc]
            leaving, arriving = (flow[arc] * (1 - columns.gain[arc]), 0.0) if tail == head else (flow[arc], arriving)
            surplus[tail], size[tail] = surplus[tail] - leaving, size[tail] + abs(leaving)
            surplus[head], size[head] = surplus[head] + arriving, size[head] + abs(arriving)
    place = quasi_trees.order_nodes(forest, order)
    for node in order[:place]:
        _send(columns, forest, flows, sums, signed(node), surplus[node], size[node])
    while order[place] != NONE:
        if forest.arc[order[place]] < real:
            _send_round(columns, forest, flows, sums, signed(order[place]))
        place += 1
    for arc in range(flow.size):
        is_between = lower[arc] < flow[arc] < upper[arc]
        state[arc] = BETWEEN if is_between else (flow[arc] < upper[arc]) - (flow[arc] > lower[arc])
    for node in range(surplus.size):
        state[forest.arc[node]] = STILL
        if forest.arc[node] >= real:
            left = flow[real + node] + surplus[node]
            flow[real + node] = left if abs(left) > NOISE * size[node] else 0.0
