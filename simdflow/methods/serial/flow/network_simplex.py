"""The primal network simplex method, in rounds, each on the part of the network that matters.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.1; and from
section 2.2.1, the list of candidates that threads price together and one pivots on.

Invariant: the forest, with artificial arcs from its tops to a root, is a strongly feasible basis. A round lowers the
cost, or else lowers some prices and raises none, so no basis repeats. Artificial arcs end at a cost above that of any
path: if one still carries flow then, the network is infeasible. In a warm start they begin cheap, at the guessed
prices, and grow costlier only while they carry flow, for the full cost would at once undo the guess.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED
from simdflow.kernels import effort
from simdflow.kernels.numba.compiling import kernel, signed
from simdflow.methods.serial.flow import basis
from simdflow.methods.serial.flow.candidates import Candidates, Part
from simdflow.methods.serial.flow.pivots import CHUNK, Pricing, pivot
from simdflow.methods.serial.flow.residual import INFINITE, Attempt, IntegerAnswer, IntegerNetwork, surplus_of
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.watch import Chunks

REPORT_EVERY = 8  # rounds
PATIENCE = 1000  # work for each node before a round ends, to list fresh arcs and put the nodes back in preorder
STRIDE = 1 << 19  # arcs priced and nodes visited between looks at the clock
WORK_A_STEP, WORK_AN_ARC, WORK_A_ROUND = 1.8, 26, 2e5  # counted for a race


def cost_limit(nodes: int) -> int:
    """Prices reach twice the cost of the longest path, and reduced costs twice that."""
    return (1 << 60) // (nodes + 1)


def solve(settings: NetworkSimplex, attempt: Attempt) -> Chunks[IntegerAnswer]:
    network, watch = attempt.network, attempt.watch
    if not (yield 1):
        return IntegerAnswer(
            LIMIT, attempt.flow, np.zeros_like(network.supply) if attempt.prices is None else attempt.prices
        )
    whole = Candidates(network, attempt.flow.copy(), attempt.prices)
    part, rounds = whole.first_part(), itertools.count(1)
    top = max(int(network.cost.max(initial=0)), -int(network.cost.min(initial=0)))
    hurry = top // 64  # while the penalty is this slight, no search of the idle nodes is worth its time
    for guess, penalty in _penalties(network.supply.size, top, attempt.prices):
        while True:
            status, direction = yield from _round(settings, attempt, whole, part, guess, penalty)
            if watch.limit_reached or direction is not None:
                return IntegerAnswer(status, *_iterate(whole), direction=direction)
            if status == OPTIMAL and penalty < hurry and whole.surplus.any() and part.nodes.size < whole.prices.size:
                break
            if status == UNBOUNDED or (better := whole.next_part(part, status == OPTIMAL)) is None:
                break
            part = better
            if (done := next(rounds)) % REPORT_EVERY == 0 or done in (2, 4):
                attempt.report(*_iterate(whole))
        if status != UNBOUNDED and not whole.surplus.any():
            return IntegerAnswer(OPTIMAL, *_iterate(whole))
    return IntegerAnswer(INFEASIBLE, *_iterate(whole), nodes=whole.prices > 0)


def on_a_vertex(attempt: Attempt, optimum: IntegerAnswer) -> Chunks[IntegerAnswer]:
    """The arcs strictly between their bounds all have a reduced cost of 0, so any basis among them is optimal too."""
    (tail, head, _, lower, upper, supply), flow = attempt.network, optimum.flow
    free = np.flatnonzero((flow > lower) & (flow < upper))
    if not _has_cycle(tail, head, free, np.arange(supply.size)):
        return optimum
    nodes, ends = np.unique(np.r_[tail[free], head[free]], return_inverse=True)
    (tail, head), amounts = np.split(ends.astype(np.uint32), 2), flow[free]
    part = IntegerNetwork(tail, head, 0 * free, lower[free], upper[free], np.zeros(nodes.size, np.int64))
    part = part._replace(supply=-surplus_of(part, amounts))
    attempt.watch.begin(NetworkSimplex.name)
    basic = yield from solve(
        NetworkSimplex(), Attempt(part, amounts, 0 * part.supply, attempt.watch, lambda *_: None, 0)
    )
    flow[free] = basic.flow if basic.status == OPTIMAL else amounts
    return optimum


@kernel
def _has_cycle(tail: np.ndarray, head: np.ndarray, arcs: np.ndarray, leader: np.ndarray) -> bool:
    for arc in arcs:
        i, j = signed(tail[arc]), signed(head[arc])
        while leader[i] != leader[j]:  # Rem's union, with splicing
            if leader[i] > leader[j]:
                i, j = j, i
            above, leader[i] = leader[i], leader[j]
            if above == i:
                break
            i = above
        else:
            return True
    return False


def _iterate(whole: Candidates) -> tuple[np.ndarray, np.ndarray]:
    return whole.flow, whole.prices - whole.prices.max(initial=-INFINITE)


def _round(
    settings: NetworkSimplex, attempt: Attempt, whole: Candidates, part: Part, guess: np.ndarray, penalty: int
) -> Chunks[tuple[int, np.ndarray | None]]:
    """Pivots to the part's optimum, or for a while. UNBOUNDED has no direction if its cycle has artificial arcs."""
    network, watch, arcs = part.network, attempt.watch, part.arcs.size
    effort.spend(WORK_A_ROUND + WORK_AN_ARC * (whole.flow.size + 4 * whole.prices.size + 4 * (arcs + part.nodes.size)))
    tree = basis.initial_basis(network, part.flow, part.surplus, part.forest)
    basis.set_prices(tree, network.cost, guess[part.nodes], penalty)
    pricing, block = Pricing.of(network, part.flow, tree), min(settings.block_size or max(10, math.isqrt(arcs)), arcs)
    chunks = 1 + part.is_in_preorder * (PATIENCE * (whole.flow.size // 8 + whole.prices.size) // CHUNK)
    status, left = LIMIT, chunks * CHUNK
    while status == LIMIT and left > 0 and (budget := (yield CHUNK)):
        status, steps = pivot(pricing, tree, block, budget, min(left, STRIDE))
        left -= steps
        watch.iterations += int(pricing.cursor[2])
        effort.spend(WORK_A_STEP * effort.slowdown(2 * part.nodes.size) * steps)
    whole.take(part, tree)
    if status != UNBOUNDED or (way := basis.cycle(network, tree, int(pricing.cursor[3]))) is None:
        return status, None
    direction = np.zeros_like(whole.flow)
    direction[part.arcs] = way
    return status, direction


def _penalties(nodes: int, top: int, guess: np.ndarray | None) -> Iterator[tuple[np.ndarray, int]]:
    """Ever costlier costs for the artificial arcs, as a guess at the prices and a penalty for leaving it."""
    dearest, penalty = (nodes + 1) * top + 1, top // 4096 + 1
    while guess is not None and penalty < min(dearest // 8, 16 * top):
        yield guess, penalty
        penalty *= 8
    yield np.zeros(nodes, np.int64), dearest
