"""The auction for linear transport, in which each origin bids as a whole.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 2.1.3 and
2.2.3. An origin has one price, so all its holdings are bid up together and never against each other. In a round, every
origin with something left offers it to its best destination, and bids ε past its second-best value. If it also holds
another destination, the two are already tied, so its bid rises only by ε. Then every destination that holds too much
raises its price past its lowest bid, and sends that bidder's amount back.

Invariant (ε-complementary slackness): an arc in use has a reduced cost of at most ε. An arc with residual capacity has
one of at least -ε, unless it carries all of its origin's supply. Prices only rise within a phase. The first ε grows for
as long as its phase is slow to end, so no price war lasts.

A node with a range of supply gets an arc from an extra root node, which bids in a turn of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest, round_at_widest_gap
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, floor, maximum, minimum, where
from simdflow.methods.bulk.common import duals, sizing
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work

BID, TIGHTEN, ENDED = range(3)
MOST_RAISE = 1024  # times ε, so that a big-M as the second best does not make a price huge


class Market(NamedTuple):
    flow: Array
    prices: Array
    root_price: Array
    shipped: Array
    surplus: Array


class Limits(NamedTuple):
    big_m: Array
    """No vertex has an amount this large, so it stands for every larger bound."""
    low: Array
    high: Array
    grain: Array
    """A smaller surplus is not worth a bid."""
    is_whole: Array


class State(NamedTuple):
    phase: Array
    market: Market
    limits: Limits
    epsilon: Array
    opening: Array
    """The prices at the start of the phase."""
    blocks: Array
    is_first: Array


class Offer(NamedTuple):
    """The operand of a sweep."""

    arcs: Arcs
    flow: Array
    prices: AtEnds
    big_m: Array

    def read(self) -> tuple[Array, Array, Array]:
        cost, _, lower, upper, _ = self.arcs.settled(self.flow.dtype)
        return cost, maximum(lower, -self.big_m), upper

    def quotes(self) -> AtEnds:
        """The price at which the tail would send more, and at which the head would send some back."""
        cost, lower, upper = self.read()
        onward, back = self.prices.head + cost, self.prices.tail - cost
        return AtEnds(where(self.flow < upper, onward, np.inf), where(self.flow > lower, back, np.inf))


@dataclass(frozen=True)
class TransportAuction(BulkMethod):
    name: ClassVar[str] = "auction"
    block: ClassVar[int] = 16
    takes_any_network: ClassVar[bool] = True
    factor: int = 4

    def start(self, work: Work, hint: Hint) -> State:
        scale, level = sizing.measured(work)
        prices = sizing.guessed(hint, scale, level)
        flow, limits = (
            work.ops.map(sizing.idle_flow, work.network.arcs, work.network.at_ends(prices)),
            _limits(work, scale),
        )
        market = Market(flow, prices, work.scalar(0), clip(0, limits.low, limits.high), prices)
        epsilon, zero = where(scale.spread > 0, scale.spread, 1) / 4, work.scalar(0, np.int32)
        return _reopened(work, State(zero + BID, market, limits, epsilon, prices, zero, zero == 0), epsilon)

    def phases(self) -> Sequence[Phase]:
        return _rounds, self._tightened

    def _tightened(self, work: Work, state: State, repeat: Repeat) -> State:
        epsilon, eps = state.epsilon / self.factor, float(np.finfo(state.epsilon.dtype).eps)
        is_over = ~(epsilon > 2 * eps * maximum(highest(abs(state.market.prices)), 1e-20))
        later = _reopened(work, state._replace(epsilon=epsilon), where(is_over, np.inf, epsilon))
        return later._replace(phase=where(is_over, ENDED, work.scalar(BID, np.int32)), is_first=state.is_first & False)

    def answer(self, work: Work, state: State) -> Answer:
        market = state.market
        prices = _feasible_prices(work, state) - market.root_price
        drift = prices - state.opening
        is_fine = state.limits.is_whole & (state.epsilon * (4 * prices.shape[0] + 8) < 1)
        if work.nodes.is_elastic:
            is_inside = (market.shipped > work.network.supply) & (market.shipped < work.network.high)
            prices = where(is_fine, prices, work.nodes.permitted(where(is_inside, 0, prices)))
        nodes = duals.cut_from(work, drift, 0 * drift, state.blocks)
        return Answer(market.flow, where(is_fine, round_at_widest_gap(prices), prices), nodes, work.scalar(0))


def _limits(work: Work, scale: duals.Scale) -> Limits:
    ops, network, tol = work.ops, work.network, work.precision.tol
    operands = network.arcs, network.at_ends(network.supply)
    fraction, bounds, is_deep = ops.total(_fraction_and_bounds, *operands, how=("max", "sum", "max"))
    sizes = abs(clip(0, network.supply, network.high))
    finite = sum(where(abs(side) < np.inf, abs(side), 0).sum() for side in (network.supply, network.high))
    # Neither side ships more than the other can take.
    total = minimum(where(work.is_tail, network.high, 0).sum(), where(work.is_tail, 0, -network.supply).sum())
    (forced,) = ops.to_nodes(sizing.lower_sizes, work.layout, *operands)
    big_m = 2 * where((total < np.inf) & ~(is_deep > 0), total + forced.sum(), finite + bounds)
    big_m = where(big_m > 0, big_m, 1)
    top, least = maximum(highest(sizes), scale.amount), -highest(where(sizes > 0, -sizes, -np.inf))
    grain = minimum(tol * top, tol**0.5 * abs(least)) / (4 * sizes.shape[0] + 4)
    low = minimum(maximum(network.supply, -big_m), network.high)
    high = maximum(minimum(network.high, big_m), low)
    return Limits(big_m, low, high, maximum(grain, 4 * float(np.finfo(top.dtype).eps) * top), fraction <= 0)


def _offer(work: Work, state: State, market: Market) -> Offer:
    return Offer(work.network.arcs, market.flow, work.network.at_ends(market.prices), state.limits.big_m)


def _feasible_prices(work: Work, state: State) -> Array:
    """The prices, with each origin's lowered until no route with residual capacity is cheap."""
    (best,) = work.ops.to_nodes(_quotes, work.layout, _offer(work, state, state.market), how="min")
    return where(work.is_tail, minimum(best, state.market.prices), state.market.prices)


def _with_flow(work: Work, market: Market, flow: Array) -> Market:
    (outflow,) = work.ops.to_nodes(duals.to_both_ends, work.layout, flow)
    return market._replace(flow=flow, surplus=market.shipped - outflow)


def _reopened(work: Work, state: State, epsilon: Array) -> State:
    """Takes back the holdings that are too costly for a new ε."""
    market = state.market._replace(prices=_feasible_prices(work, state))
    above, (_, low, high, _, _) = market.prices - market.root_price, state.limits
    market = market._replace(shipped=where(above > epsilon, low, where(above < -epsilon, high, market.shipped)))
    market = _with_flow(work, market, work.ops.map(_unless_dear, _offer(work, state, market), epsilon))
    return state._replace(market=market, opening=above, blocks=0 * state.blocks)


def _root_surplus(work: Work, market: Market) -> Operand:
    return -market.shipped.sum() if work.nodes.is_elastic else 0


def _is_open(work: Work, state: State, market: Market) -> Array:
    """Whether both a surplus and a deficit are left."""
    root, grain = _root_surplus(work, market), state.limits.grain
    return (maximum(highest(market.surplus), root) > grain) & (maximum(highest(-market.surplus), -root) > grain)


def _rounds(work: Work, state: State, repeat: Repeat) -> State:
    def one_round(market: Market) -> Market:
        market = _bids(work, state, False, _bids(work, state, True, market))
        return _root_bids(work, state, market) if work.nodes.is_elastic else market

    market = repeat(one_round, state.market)
    is_open, most = _is_open(work, state, market), 1e-6 * float(np.finfo(state.epsilon.dtype).max)
    is_slow = is_open & state.is_first & (state.blocks > 1 + market.prices.shape[0] // 8) & (state.epsilon < most)
    return state._replace(
        phase=where(is_open, state.phase, TIGHTEN),
        market=market,
        epsilon=where(is_slow, 4 * state.epsilon, state.epsilon),
        blocks=state.blocks + 1,
    )


def _bids(work: Work, state: State, are_origins: bool, market: Market) -> Market:
    """Each node of one side that has a surplus sends what it can along its best route."""
    ops, at_ends, (_, prices, root_price, shipped, surplus) = work.ops, work.network.at_ends, market
    offer, ids = _offer(work, state, market), at_ends(ops.xp.arange(prices.shape[0], dtype=np.int32))
    (best,) = ops.to_nodes(_quotes, work.layout, offer, how="min")
    (choice,) = ops.to_nodes(_if_best, work.layout, offer, at_ends(best), ids, how="min")
    is_active = (work.is_tail == are_origins) & (surplus > state.limits.grain) & _is_open(work, state, market)
    keeps = (shipped > state.limits.low) & (root_price < best)
    flow = ops.map(_sent, offer, at_ends(where(is_active & (best < np.inf) & ~keeps, surplus, 0)), at_ends(choice), ids)
    raised = where(keeps, root_price, where(best < np.inf, best, prices + 16 * state.epsilon)) + state.epsilon
    shipped = where(is_active & keeps, maximum(shipped - surplus, state.limits.low), shipped)
    market = _with_flow(work, market._replace(shipped=shipped), flow)
    if are_origins:
        (second,) = ops.to_nodes(_second_best, work.layout, offer, at_ends(choice), ids, how="min")
        second = minimum(
            where(shipped > state.limits.low, minimum(second, root_price), second), best + MOST_RAISE * state.epsilon
        )
        is_all_bid = ~keeps & (best < np.inf) & (market.surplus <= state.limits.grain) & (shipped >= state.limits.high)
        raised = where(is_all_bid, maximum(raised, second + state.epsilon), raised)
    return market._replace(prices=where(is_active, maximum(raised, prices), prices))


def _root_bids(work: Work, state: State, market: Market) -> Market:
    """The root shares its surplus among the cheapest nodes that may ship more."""
    surplus, residual_cap = _root_surplus(work, market), state.limits.high - market.shipped
    is_active, best = (
        (surplus > state.limits.grain) & _is_open(work, state, market),
        -highest(where(residual_cap > 0, -market.prices, -np.inf)),
    )
    raised = maximum(
        where(best < np.inf, best, market.root_price + 16 * state.epsilon) + state.epsilon, market.root_price
    )
    wanted = where(is_active & (market.prices < raised), minimum(residual_cap, surplus), 0)
    given = clip(surplus - (work.ops.xp.cumsum(wanted) - wanted), 0, wanted)
    shipped = where(given >= residual_cap, state.limits.high, market.shipped + given)
    return market._replace(
        root_price=where(is_active, raised, market.root_price), shipped=shipped, surplus=market.surplus + given
    )


def _fraction_and_bounds(arcs: Arcs, ends: AtEnds) -> tuple[Array, ...]:
    cost, _, lower, upper, _ = arcs.settled(ends.tail.dtype)
    finite = where(lower > -np.inf, abs(lower), 0) + where(upper < np.inf, abs(upper), 0)
    return cost - floor(cost), finite, where(lower > -np.inf, 0, 1)


def _quotes(offer: Offer) -> tuple[AtEnds]:
    return (offer.quotes(),)


def _unless_dear(offer: Offer, epsilon: Array) -> Array:
    cost, lower, _ = offer.read()
    return where(cost - (offer.prices.tail - offer.prices.head) > epsilon, lower, offer.flow)


def _if_best(offer: Offer, best: AtEnds, ids: AtEnds) -> tuple[AtEnds]:
    quotes, none = offer.quotes(), np.iinfo(np.int32).max
    return (AtEnds(where(quotes.tail <= best.tail, ids.head, none), where(quotes.head <= best.head, ids.tail, none)),)


def _second_best(offer: Offer, choice: AtEnds, ids: AtEnds) -> tuple[AtEnds]:
    """An origin's best quote besides its choice; -inf if it holds another destination."""
    quote = where(offer.flow > offer.read()[1], -np.inf, offer.quotes().tail)
    return (AtEnds(where(choice.tail == ids.head, np.inf, quote), None),)


def _sent(offer: Offer, amounts: AtEnds, choice: AtEnds, ids: AtEnds) -> Array:
    change = where(choice.tail == ids.head, amounts.tail, 0) - where(choice.head == ids.tail, amounts.head, 0)
    return clip(offer.flow + change, *offer.read()[1:])
