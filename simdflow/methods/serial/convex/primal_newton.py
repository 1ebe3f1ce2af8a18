"""One step of the active-set truncated Newton method, from a feasible flow.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 3.1.1
and 3.2.1. Invariant: the flow is feasible, and each step is a circulation that lowers its cost.

The basis holds the least curved arcs strictly between their bounds, and the other such arcs are superbasic. They
form independent blocks, each with its own conjugate gradients and line search.
Departure: arcs leave their bounds together, by a linear problem on the gradient, so no degenerate step can cycle.
"""

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import each_leaf
from simdflow.methods.protocol import Hint, Work
from simdflow.methods.serial.convex.cycles import Cycles, GainCycles, join
from simdflow.methods.serial.flow import network_simplex, spanning
from simdflow.methods.serial.flow.residual import Attempt, IntegerNetwork, Residual, movable_arcs
from simdflow.methods.serial.gains.simplex import Simplex
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.watch import Chunks, Nested, Watch

MOST_CG_STEPS, MOST_TRIALS, MOST_PIVOTS = 200, 60, 100_000
ACCURACY = 1e-3


def _slope_and_compliance(flow: Array, arcs: Arcs) -> tuple[Array, Array]:
    return arcs.cost + arcs.curve.slope(flow), arcs.curve.compliance(flow) + 0 * flow


def _gradient(work: Work, flow: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The reduced gradient, the compliances, and the most that a unit on one arc could save."""
    network = work.network
    slope, compliance = work.ops.map(_slope_and_compliance, flow, network.arcs)
    reduced = slope - network.tension(prices)
    saving = np.where(np.where(reduced < 0, flow < network.upper, flow > network.lower), abs(reduced), 0)
    return reduced, compliance, float(saving.max(initial=0))


def released(
    work: Work, flow: np.ndarray, prices: np.ndarray, amount: float, drive: Nested
) -> tuple[np.ndarray, np.ndarray]:
    """A step along the best circulation in a small box, and the prices of that linear problem."""
    network, nodes = work.network, prices.size
    reduced, compliance, saving = _gradient(work, flow, prices)
    if not saving > 0:
        return flow, prices
    widest = np.minimum(saving * compliance, amount)
    is_curved = (compliance < np.inf) & (flow > network.lower) & (flow < network.upper)
    typical = np.median(widest[is_curved]) if is_curved.any() else amount
    widest = widest.clip(typical / 64, 64 * typical)
    residual_caps = [np.minimum(residual_cap, widest) for residual_cap in (flow - network.lower, network.upper - flow)]
    cheapest = _cheapest_in_integers if network.gain is None else _cheapest_with_gains
    way, rise = drive(
        lambda watch: cheapest(work, reduced, saving, residual_caps[0], residual_caps[1], watch), MOST_PIVOTS
    )
    arcs, part, prices = np.flatnonzero(way), np.arange(nodes), prices + rise
    join(network.tail.astype(np.uint32), network.head.astype(np.uint32), arcs, part, np.empty(arcs.size, bool))
    return _searched(work, flow, prices, arcs, way[arcs], part[network.tail[arcs]])[0], prices


def _cheapest_in_integers(
    work: Work, reduced: np.ndarray, saving: float, down: np.ndarray, up: np.ndarray, watch: Watch
) -> Chunks[tuple[np.ndarray, Operand]]:
    network, nodes = work.network, work.network.supply.size
    grain = max(float(down.max()), float(up.max()), 1e-300) * 2.0 ** (down.size.bit_length() - 57)
    unit = saving * 4 * nodes * 2.0**-40 * max(nodes >> 18, 1)
    down, up = (np.floor(residual_cap / grain).astype(np.int64) for residual_cap in (down, up))
    cost = np.rint(reduced.clip(-4 * nodes * saving, 4 * nodes * saving) / unit).astype(np.int64)
    ends = network.tail.astype(np.uint32), network.head.astype(np.uint32)
    linear = IntegerNetwork(*ends, cost, -down, up, np.zeros(nodes, np.int64))
    attempt = Attempt(linear, np.zeros_like(cost), np.zeros(nodes, np.int64), watch, lambda *_: None, 0)
    _, units, duals, _, _ = yield from network_simplex.solve(NetworkSimplex(), attempt)
    if watch.limit_reached:
        return units * grain, 0.0
    residual = Residual.of(linear, units, movable_arcs(linear))
    return units * grain, unit * (duals + spanning.shortest_paths(residual, duals, np.zeros_like(duals)).distance)


def _cheapest_with_gains(
    work: Work, reduced: np.ndarray, saving: float, down: np.ndarray, up: np.ndarray, watch: Watch
) -> Chunks[tuple[np.ndarray, Operand]]:
    linear = work.network._replace(cost=reduced, lower=-down, upper=up, supply=0 * work.network.supply)
    answer = yield from Simplex(linear, work.precision, Hint(), watch).solve(lambda _: False, to_vertex=False)
    return answer.flow, 0.0 if watch.limit_reached else answer.prices


def improved(work: Work, flow: np.ndarray, prices: np.ndarray, amount: float) -> tuple[np.ndarray, bool]:
    """A Newton step on the arcs strictly between their bounds, and whether a bound cut it short."""
    network, nodes = work.network, prices.size
    reduced, compliance, saving = _gradient(work, flow, prices)
    free = np.flatnonzero((flow > network.lower) & (flow < network.upper))
    curvature = (1 / compliance[free]).clip(1e-6 * saving / amount + 1e-200, 1e200)
    by_curvature = np.argsort(curvature, kind="stable")
    free, curvature = free[by_curvature], curvature[by_curvature]
    arcs = network.tail[free], network.head[free], nodes, curvature
    cycles = Cycles(*arcs) if network.gain is None else GainCycles(*arcs, network.gain[free])
    superbasic, block, diagonal = cycles.superbasic, cycles.block, cycles.diagonal
    own = block[superbasic]

    def by_block(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values, free.size)[own]

    gradient = cycles.rates(reduced[free])
    step, residual, direction = 0 * gradient, -gradient, -gradient / diagonal
    size = first = by_block(residual * direction)
    for _ in range(MOST_CG_STEPS):
        if not (is_open := size > ACCURACY**2 * first).any():
            break
        image = cycles.rates(curvature * cycles.circulation(direction))
        length = np.where(is_open, size / by_block(direction * image), 0)
        step, residual = step + length * direction, residual - length * image
        before, size = size, by_block(residual * residual / diagonal)
        direction = residual / diagonal + np.where(is_open, size / before, 0) * direction

    # Superbasic arcs stop at their bounds, so that many can reach them in one step, unless that spoils the descent.
    stopped = np.nan_to_num(step).clip(*((bound - flow)[free[superbasic]] for bound in (network.lower, network.upper)))
    step = np.where(by_block(stopped * gradient) < 0.1 * by_block(step * gradient), stopped, np.nan_to_num(step))
    way = cycles.circulation(step)
    moves = (way != 0) & (np.bincount(own, minlength=free.size)[block] > 0)
    return _searched(work, flow, prices, free[moves], way[moves], block[moves])


def _searched(
    work: Work, flow: np.ndarray, prices: np.ndarray, arcs: np.ndarray, way: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Moves each block along its way, to its least cost. Says too whether any met a bound."""
    if not arcs.size:
        return flow, False
    network, block = work.network, np.unique(block, return_inverse=True)[1]
    part, start = each_leaf(lambda values: values[arcs], network.arcs), flow[arcs]
    tension, bound = network.tension(prices)[arcs], np.where(way > 0, part.upper, part.lower)
    residual_cap, longest = (bound - start) / way, np.full(block.max() + 1, np.inf)
    np.minimum.at(longest, block, residual_cap)

    def moved(length: np.ndarray) -> np.ndarray:
        return np.where(
            length[block] >= residual_cap * (1 - 1e-14),
            bound,
            (start + length[block] * way).clip(part.lower, part.upper),
        )

    def rates(length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, compliance = work.ops.map(_slope_and_compliance, moved(length), part)
        return np.bincount(block, way * (slope - tension)), np.bincount(block, way * way / compliance)

    short, long, first = np.zeros(longest.size), np.full(longest.size, np.inf), rates(np.zeros(longest.size))[0]
    noise = 4 * np.finfo(float).eps * np.bincount(block, abs(way) * (abs(tension) + abs(part.cost)))
    is_open, length = first < -noise, np.where(first < -noise, np.minimum(longest, 1), 0)
    for _ in range(MOST_TRIALS):
        rate, bend = rates(length)
        is_open &= (abs(rate) > np.maximum(-1e-3 * first, noise)) & ~((rate < 0) & (length == longest))
        if not is_open.any():
            break
        short, long = np.where(rate < 0, length, short), np.where(rate < 0, long, length)
        newton, otherwise = length - rate / bend, np.where(long < np.inf, (short + long) / 2, 16 * length)
        length = np.where(
            is_open, np.minimum(np.where((newton > short) & (newton < long), newton, otherwise), longest), length
        )
    length, flow = np.where(is_open, short, length), flow.copy()
    flow[arcs] = moved(length)
    return flow, bool((length == longest).any())
