"""Repairs the balance of a transport plan's small nodes, whose amounts may be finer than any price can resolve.

A small node with too much flow scales its arcs down. One with too little takes the rest on its cheapest arc to a far
larger node, whose own tolerance covers the change. The checker then judges the plan as it would any other.
"""

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, highest
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, minimum, where
from simdflow.methods.bulk.common.duals import to_both_ends
from simdflow.methods.protocol import Work


def repaired(work: Work, answer: Answer) -> Answer:
    ops = work.ops
    network = work.network
    root = work.precision.tol**0.5
    least, most = where(work.is_tail, network.supply, -network.high), where(work.is_tail, network.high, -network.supply)
    size = clip(0, least, most)
    is_small = (size > 0) & (size < root * highest(size))

    def tightened(prices: Array) -> Array:
        """Bring each small node's price most of the way back to the rest.

        With linear costs, nothing else holds it there.
        """
        for rule, way in ((_least_at_tail, 1), (_least_at_head, -1)):
            (slack,) = ops.to_nodes(rule, work.layout, network.arcs, network.at_ends(prices), how="min")
            prices = prices + where(is_small & (slack > 0) & (slack < np.inf), way * 0.999 * slack, 0)
        return prices

    if isinstance(network.curve, Linear) and not work.nodes.is_elastic:
        answer = answer._replace(prices=ops.loop(1, tightened, answer.prices, lambda _: ~is_small.any()))

    def amounts(flow: Array) -> Array:
        (outflow,) = ops.to_nodes(to_both_ends, work.layout, flow)
        return where(work.is_tail, outflow, -outflow)

    def repair(flow: Array) -> Array:
        held = amounts(flow)
        is_over = is_small & (held > most * (1 + root / 2))
        flow = ops.map(_scaled, flow, network.arcs, network.at_ends(where(is_over, most / held, 1)))
        held = amounts(flow)
        lack = where(is_small & (held < least * (1 - root / 2)), least - held, 0)
        ids = network.at_ends(ops.xp.arange(size.shape[0], dtype=np.int32))
        operands = (
            flow,
            network.arcs,
            network.at_ends(answer.prices),
            network.at_ends(lack),
            network.at_ends(held * root / 16),
        )
        (best,) = ops.to_nodes(_dearness, work.layout, *operands, how="min")
        (choice,) = ops.to_nodes(_if_best, work.layout, operands, network.at_ends(best), ids, how="min")
        return ops.map(_topped_up, flow, network.at_ends(lack), network.at_ends(choice), ids)

    def is_sound(flow: Array) -> Array:
        held = ops.loop(1, lambda _: amounts(flow), size, lambda _: ~is_small.any())
        return ~(is_small & (abs(held - clip(held, least, most)) > size * root / 2)).any()

    return answer._replace(flow=ops.loop(1, repair, answer.flow, is_sound))


def _reduced(arcs: Arcs, prices: AtEnds) -> Array:
    arc = arcs.settled(prices.tail.dtype)
    return where(arc.lower < arc.upper, arc.cost - (prices.tail - prices.head), np.inf)


def _least_at_tail(arcs: Arcs, prices: AtEnds) -> tuple[AtEnds]:
    return (AtEnds(_reduced(arcs, prices), None),)


def _least_at_head(arcs: Arcs, prices: AtEnds) -> tuple[AtEnds]:
    return (AtEnds(None, _reduced(arcs, prices)),)


def _scaled(flow: Array, arcs: Arcs, share: AtEnds) -> Array:
    return clip(flow * minimum(share.tail, share.head), *arcs.settled(flow.dtype)[2:4])


def _dearness(flow: Array, arcs: Arcs, prices: AtEnds, lack: AtEnds, leeway: AtEnds) -> tuple[AtEnds]:
    cost, curve, _, upper, _ = arcs.settled(flow.dtype)
    reduced = cost + curve.slope(flow) - (prices.tail - prices.head)
    fits = flow + lack.tail + lack.head <= upper
    return (
        AtEnds(*(where(fits & (own <= other), reduced, np.inf) for own, other in zip(lack, leeway[::-1], strict=True))),
    )


def _if_best(operands: tuple, best: AtEnds, ids: AtEnds) -> tuple[AtEnds]:
    sides = zip(_dearness(*operands)[0], best, ids[::-1], strict=True)
    return (
        AtEnds(*(where((own <= least) & (own < np.inf), other, np.iinfo(np.int32).max) for own, least, other in sides)),
    )


def _topped_up(flow: Array, lack: AtEnds, choice: AtEnds, ids: AtEnds) -> Array:
    return flow + where(choice.tail == ids.head, lack.tail, 0) + where(choice.head == ids.tail, lack.head, 0)
