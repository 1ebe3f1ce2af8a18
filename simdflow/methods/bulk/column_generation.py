"""Column generation for linear transport, in bulk: the interior point method runs on a list of fixed length.

Source: Gondzio, González-Brevis and Munari, "New Developments in the Primal-Dual Column Generation Technique". The
list is priced long before it is solved, at prices near its central path, which swing less than a vertex's do.

Invariant: every arc off the list rests at 0, which is its lower bound. So the list's optimum is the problem's once no
arc has a negative reduced cost, and no artificial arc carries flow. Those join each node to a hub. They keep the list
feasible, and each price within `reach` of where it was when the list was made.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.computed import Computed
from simdflow.kernels.layouts import Layout, index_dtype
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, floor, maximum, minimum, scrambled, where
from simdflow.methods.bulk import interior_point
from simdflow.methods.bulk.common import rays
from simdflow.methods.bulk.interior_point import InteriorPoint
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.models.network import Network, without_ranges

PRICE, RELIST, ENDED = range(interior_point.ENDED, interior_point.ENDED + 3)
PICKED, KEPT = 12, 6  # arcs for each node: its cheapest, and the old list's fullest
FALL = 300  # of the gap, between two pricings. Much less, and the same lists may come round again
SHARE = 0.1  # of a node's amount, by which a new list's flows start off their bounds
MOST_LISTS = 100


class State(NamedTuple):
    phase: Array
    inner: interior_point.State
    arcs: Array
    """The list, in order. Its network goes on with the artificial arcs, and then any that stand for ranges."""
    supply: Array
    layout: Layout
    reach: Array
    goal: Array
    """The gap at which the list is next priced."""
    loss: Array
    """What the arcs with a negative reduced cost could save, if each took its nodes' amounts."""
    lists: Array
    is_due: Array


@dataclass(frozen=True)
class ColumnGeneration(BulkMethod):
    """The method for a transport problem whose arcs have no bounds but 0."""

    name: ClassVar[str] = InteriorPoint.name
    block: ClassVar[int] = 1
    takes_any_network: ClassVar[bool] = True
    finds_cycles: ClassVar[bool] = True  # it is not given a problem that may have one

    def start(self, work: Work, hint: Hint) -> State:
        ops, network, zero = work.ops, work.network, work.scalar(0)
        prices = ops.xp.zeros_like(network.supply) if hint.prices is None else hint.prices.astype(zero.dtype)
        prices = where(abs(prices) < np.inf, prices, 0)
        for is_moved, sign in ((work.is_tail, 1), (~work.is_tail, -1)):
            least = _least_reduced(work, prices, 0)
            prices = prices + where(is_moved & (least < np.inf), sign * least, 0)
        none = ops.xp.full(KEPT * prices.shape[0], network.num_arcs, index_dtype(network.num_arcs + 1))
        return _relisted(
            work,
            prices,
            none,
            ops.xp.zeros(none.shape, zero.dtype),
            zero,
            zero + (hint.prices is None),
            work.scalar(0, np.int32),
        )

    def phases(self) -> Sequence[Phase]:
        return [*(functools.partial(_on_the_list, phase) for phase in InteriorPoint().phases()), _price, _relist]

    def estimate(self, work: Work, state: State) -> Estimate:
        return InteriorPoint().estimate(work, state.inner)._replace(is_due=state.is_due)

    def answer(self, work: Work, state: State) -> Answer:
        own, nodes, size = _own(work, state), work.network.supply.shape[0], state.arcs.shape[0]
        flow, prices = state.inner.solution(own.ops)
        is_artificial = (own.network.tail == nodes) | (own.network.head == nodes)
        closed = own.network._replace(upper=where(is_artificial, 0, own.network.upper))
        cut = rays.best_level_set(own._replace(network=closed), state.inner.prices)
        if work.network.most is not None:
            cut, prices = cut != cut[-1], prices - prices[-1]
        flow = work.ops.scattered(work.network.tail, state.arcs, flow[:size])
        return Answer(flow, prices[:nodes], cut[:nodes], work.scalar(0))


def length_for(network: Network) -> int:
    return int((PICKED + KEPT + 1) * network.supply.shape[0])


def _own(work: Work, state: State) -> Work:
    cost, _, lower, upper = state.inner.arcs
    network = Network(*state.layout[-2:], cost, Linear(), lower, upper, state.supply)
    return Work(work.ops.local, work.precision, network, state.layout, None, state.arcs.shape[0])


def _on_the_list(phase: Phase, work: Work, state: State, repeat: Repeat) -> State:
    inner = phase(_own(work, state), state.inner, repeat)
    is_ripe = (inner.figures.gap < state.goal) & (inner.progress.steps > 1) & (state.phase == interior_point.NEWTON)
    inner = inner._replace(is_due=inner.is_due & (state.phase == interior_point.OFFER))
    return state._replace(phase=where(is_ripe | inner.is_due, PRICE, inner.phase), inner=inner, is_due=is_ripe & False)


def _amounts(work: Work) -> Array:
    """By node: about what it ships."""
    low, high = work.network.supply, work.network.high
    forced = abs(clip(0, low, high))
    typical = where(forced.sum() > 0, forced.sum() / forced.shape[0], 1)
    return where(low < high, maximum(forced, minimum(high - low, typical)), forced)


def _prices(work: Work, state: State) -> tuple[Array, Array]:
    """The list's flows, and the prices of the caller's nodes, on the scale on which a range's is 0."""
    flow, prices = state.inner.solution(work.ops.local)
    return flow, (prices if work.network.most is None else prices - prices[-1])[: work.network.supply.shape[0]]


def _price(work: Work, state: State, repeat: Repeat) -> State:
    """Goes on with this list while its own gap is the larger part of the problem's."""
    inner, (flow, prices), size, amounts = state.inner, _prices(work, state), state.arcs.shape[0], _amounts(work)
    is_solved = inner.is_due | (inner.phase == interior_point.ENDED)
    eps = float(np.finfo(prices.dtype).eps)
    rounding = where(inner.sizes.has_whole_costs, 0, work.scalar(64 * eps))
    lack = -minimum(_least_reduced(work, prices, rounding), 0)
    loss, artificial = (lack * amounts).sum() / 2, flow[size : size + prices.shape[0]].sum()
    is_short = artificial > where(is_solved, 16 * eps * amounts.sum(), 10 * inner.figures.gap / state.reach)
    is_stale = is_short | where(is_solved, (lack > 0).any(), loss > inner.figures.gap)
    is_sound = (inner.phase != interior_point.ENDED) | (inner.figures.gap < FALL * state.goal)
    phase = where(
        is_stale, where(is_sound & (state.lists < MOST_LISTS), RELIST, ENDED), where(is_solved, ENDED, inner.phase)
    )
    is_cramped = is_short & ~(loss > artificial * state.reach)  # if that lasts, the prices show a cut
    is_proved = is_solved & ~(is_stale & ((rounding == 0) | (loss > 512 * eps * inner.figures.terms)))
    return state._replace(
        phase=phase.astype(np.int32),
        reach=where(is_cramped, 8 * state.reach, state.reach),
        goal=where(loss > 0, minimum(inner.figures.gap / FALL, loss), inner.figures.gap / FALL**2),
        loss=maximum(loss, where(is_short, artificial * state.reach, 0)),
        is_due=is_proved | is_cramped,
    )


def _relist(work: Work, state: State, repeat: Repeat) -> State:
    ops, (flow, prices), size = work.ops.local, _prices(work, state), state.arcs.shape[0]
    amounts = _amounts(work)
    smaller = minimum(*(ops.gather(amounts, ends[:size]) for ends in state.layout[-2:]))
    fullest = ops.xp.argsort(where(smaller > 0, -flow[:size] / smaller, 0))[: KEPT * prices.shape[0]]
    kept = ops.gather(state.arcs, fullest), ops.gather(flow, fullest)
    return _relisted(work, prices, *kept, state.reach, state.loss, state.lists + 1)


def _relisted(work: Work, prices: Array, kept: Array, flow: Array, reach: Array, loss: Array, lists: Array) -> State:
    """The new list: each node's cheapest arcs beside the kept ones. An id past the last arc stands for none.

    For the first list, `loss` is the share of the flow that the artificial arcs are likely to take.
    """
    ops, xp, network, nodes = work.ops.local, work.ops.xp, work.network, prices.shape[0]
    picked, dearest = _cheapest(work, prices, kept.dtype)
    arcs = xp.concatenate([kept, *picked])
    order = xp.argsort(arcs)
    arcs, flow = ops.gather(arcs, order), ops.gather(xp.concatenate([flow, *[0 * prices] * PICKED]), order)
    is_new = (arcs < network.num_arcs) & (arcs != xp.concatenate([arcs[:1] - 1, arcs[:-1]]))
    part = network.listed(minimum(arcs, network.num_arcs - 1)).astype(prices.dtype)

    amounts = _amounts(work)
    margin = (where(dearest < np.inf, maximum(dearest, 0), 0) * amounts).sum()
    typical = ((abs(prices) * amounts).sum() + margin) / amounts.sum()
    reach = where(reach > 0, reach, floor(typical) + where(typical < 1, typical, 1))
    reach = where(reach > 0, reach, 1)
    is_whole = (floor(part.cost) == part.cost).all()
    ids, toll = xp.arange(nodes, dtype=part.tail.dtype), where(work.is_tail, prices, -prices) + reach
    zeros, none = 0 * prices, xp.zeros(1, prices.dtype)
    joined = Network(
        xp.concatenate([part.tail, where(work.is_tail, ids, nodes)]),
        xp.concatenate([part.head, where(work.is_tail, nodes, ids)]),
        xp.concatenate([where(is_new, part.cost, 0), where(is_whole, floor(toll) + 1, toll)]),
        Linear(),
        xp.concatenate([0 * flow, zeros]),
        xp.concatenate([where(is_new, part.upper, 0), zeros + np.inf]),
        *(None if side is None else xp.concatenate([side, none]) for side in (network.supply, network.most)),
    )
    flow, prices = xp.concatenate([where(is_new, flow, 0), zeros]), xp.concatenate([prices, none])
    if network.most is not None:
        joined = without_ranges(joined, ops)
        shipped = xp.concatenate([clip(where(work.is_tail, amounts, -amounts), network.supply, network.most), none])
        flow, prices = xp.concatenate([flow, shipped]), xp.concatenate([prices, none])
    own = Work(ops, work.precision, joined, joined.layout(ops), None, arcs.shape[0])
    gap = where(lists > 0, 4 * loss, 10 * margin + loss * SHARE * reach * amounts.sum())
    inner = InteriorPoint().start(own, Hint(prices, flow)).aimed(gap, work.scalar(SHARE))
    no = work.scalar(False, bool)
    return State(inner.phase, inner, arcs, joined.supply, own.layout, reach, gap / FALL, loss, lists, no)


def _least_reduced(work: Work, prices: Array, rounding: Operand) -> Array:
    """By node, with this share of each reduced cost's terms forgiven."""
    network = work.network
    return work.ops.to_nodes(_forgiven, work.layout, network.arcs, network.at_ends(prices), rounding, how="min")[0]


def _cheapest(work: Work, prices: Array, dtype: np.dtype) -> tuple[list[Array], Array]:
    """Each node's arcs of least reduced cost, and about the greatest of those costs. A pass finds one for each node."""
    ops, xp, network = work.ops, work.ops.xp, work.network
    nodes, none = xp.arange(prices.shape[0], dtype=dtype), xp.full((), network.num_arcs, dtype)
    if network.is_matrix:
        rows, columns = network.tail.shape
        ids = network.at_ends(where(work.is_tail, nodes * columns, nodes - rows))
    else:
        ids = AtEnds(xp.arange(network.num_arcs, dtype=dtype), 0)
    # A computed cost need not round alike twice, as a compiler may fuse its products in one place and not in another.
    eps, top = float(np.finfo(prices.dtype).eps), maximum(highest(abs(prices)), 1e-6)
    noise = 8 * eps * top * isinstance(network.cost, Computed)
    faint = 64 * noise + eps * eps * top
    keyed = network.arcs, network.at_ends(prices), network.at_ends(scrambled(nodes.astype(prices.dtype)) / 8), faint

    def picked(carried: tuple[Array, ...]) -> tuple[Array, ...]:
        last, _, *found = carried
        operands = keyed, network.at_ends(last), ids, none, noise
        key, arc = ops.to_nodes(_next_and_last, work.layout, *operands, how="min")
        return key, where(key < np.inf, key, carried[1]), *found[1:], minimum(arc, none)

    first = xp.full_like(prices, -np.inf), 0 * prices, *[0 * nodes] * PICKED
    _, dearest, *found = ops.loop(PICKED + 1, picked, first)
    return found, dearest


def _reduced(arcs: Arcs, prices: AtEnds) -> Array:
    return arcs.cost.astype(prices.tail.dtype) - (prices.tail - prices.head)


def _forgiven(arcs: Arcs, prices: AtEnds, rounding: Array) -> tuple[AtEnds]:
    reduced = _reduced(arcs, prices) + rounding * (abs(prices.tail) + abs(prices.head))
    return (AtEnds(reduced, reduced),)


def _next_and_last(keyed: tuple, last: AtEnds, ids: AtEnds, none: Array, noise: Array) -> tuple[AtEnds, AtEnds]:
    """Each node breaks ties in an order of its own, or all would pick the same few arcs."""
    arcs, prices, marks, faint = keyed
    key = (_reduced(arcs, prices) + faint) * (1 + abs(marks.tail - marks.head))
    later = (where(key > own + noise, key, np.inf) for own in last)
    found = (
        where((key <= own + noise) & (key >= own - noise) & (key < np.inf), ids.tail + ids.head, none) for own in last
    )
    return AtEnds(*later), AtEnds(*found)
