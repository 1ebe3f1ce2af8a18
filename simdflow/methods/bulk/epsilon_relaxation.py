"""ε-relaxation in the Jacobi order, for linear costs: every node with a surplus acts at once.

Source: Bertsekas, "Distributed Relaxation Methods for Linear Network Flow Problems", the up iteration; with ε-scaling
and the segmented scan of Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization",
sections 2.1.3 and 2.3.3.

Invariant: every end with residual capacity has a reduced cost, cost + p[other] - p[node], of at least -ε; and those
with a negative one, which take pushes, form no cycle. Prices only rise within a phase, so it ends, or a set of nodes
keeps a surplus that can reach no deficit, and that set is a cut. Integer costs are multiplied by one more than the
number of nodes, so that a feasible flow at ε = 1 is optimal.

Departures: prices also rise globally, by shortest paths to the deficits. An end with a huge residual capacity is not
saturated to start a phase. Prices fall to suit it instead, which also finds an unbounded cycle. After each phase,
shortest paths either give exact prices, which ends the solve, or show a cycle that is still negative. Once few nodes
are active, a step reads only their ends.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, is_integer
from simdflow.kernels.contents import largest
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import At
from simdflow.kernels.rules import clip, maximum, minimum, same, where
from simdflow.methods.bulk.common import bellman_ford, frontier
from simdflow.methods.bulk.common.bellman_ford import UNREACHED, far
from simdflow.methods.bulk.common.scales import largest_size, typical_size
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.models.network import Network

PREPARE, RAISE, PUSH, PROVE, ENDED = range(5)


class State(NamedTuple):
    phase: Array
    flow: Array
    """By end, away from its node. Like `cost`, it is the negative of its mate's."""
    limit: Array
    cost: Array
    prices: Array
    epsilon: Array
    big_m: Array
    """An end with more residual capacity than this is not saturated at the start of a phase."""
    stranded: Array
    """The nodes that can reach no deficit."""
    pushes_left: Array
    """Steps until the next global rise."""
    paths: bellman_ford.Labels
    direction: Array
    tail_end: Array


class Pushing(NamedTuple):
    flow: Array
    prices: Array
    surplus: Array
    left: Array


@dataclass(frozen=True)
class JacobiRelaxation(BulkMethod):
    name: ClassVar[str] = "epsilon_relaxation"
    block: ClassVar[int] = 12
    stops_when_proved: ClassVar[bool] = False
    finds_cycles: ClassVar[bool] = True
    takes_integers: ClassVar[bool] = True
    factor: int = 32
    is_max_flow: bool = False
    """Then a path costs 0 or ±1, so one phase is enough. Its prices count arcs, as push-relabel's labels do."""

    def start(self, work: Work, hint: Hint) -> State:
        ops, xp, network, layout = work.ops, work.ops.xp, work.network, work.layout
        dtype, scale, by_end = network.cost.dtype, _scale(work), functools.partial(ops.gather, index=layout.arc)
        idle = ops.map(clip, work.scalar(0), network.lower, network.upper)
        flow = idle if hint.flow is None else hint.flow
        epsilon = (typical_size(ops, network.cost.astype(work.precision.dtype)) * scale / self.factor).astype(dtype)
        if hint.prices is not None:
            epsilon = _divided(epsilon, self.factor)
        prices = xp.zeros_like(network.supply) if hint.prices is None else hint.prices * scale
        if self.is_max_flow:
            epsilon = work.scalar(1 if is_integer(prices) else 1 / (prices.shape[0] + 1))
        return State(
            phase=work.scalar(PREPARE, np.int32),
            flow=layout.sign * by_end(flow),
            limit=where(layout.sign > 0, by_end(network.upper), -by_end(network.lower)),
            cost=layout.sign * by_end(network.cost) * scale,
            prices=prices,
            epsilon=maximum(where(epsilon > 0, epsilon, 1), _least_epsilon(work, prices)),
            big_m=_divided(abs(network.supply).sum(), 2) + abs(idle).sum(),
            stranded=xp.zeros(network.supply.shape, bool),
            pushes_left=work.scalar(0, np.int32),
            paths=bellman_ford.idle(work),
            direction=xp.zeros_like(flow),
            tail_end=bellman_ford.tail_ends(work),
        )

    def phases(self) -> Sequence[Phase]:
        return _prepare, _raise, _push, self._prove

    def _prove(self, work: Work, state: State, repeat: Repeat) -> State:
        """Shortest paths over all ends with residual capacity: the least prices that prove the flow, if any do."""
        length = work.ops.map(_if_residual, state.flow, state.limit, work.scalar(0), state.cost, far(state.cost))
        paths, settled = bellman_ford.relax_labels(work, length, work.scalar(0), state.paths, repeat)
        refuted = bellman_ford.cycles(work, length, paths).any() & ~settled
        least = _least_epsilon(work, state.prices)
        ended = settled | (refuted & (state.epsilon < 2 * least))
        return state._replace(
            phase=where(ended, ENDED, where(refuted, PREPARE, state.phase)),
            prices=where(settled, paths.label, state.prices),
            epsilon=where(refuted, maximum(_divided(state.epsilon, self.factor), least), state.epsilon),
            paths=paths.forgotten(refuted),
        )

    def answer(self, work: Work, state: State) -> Answer:
        prices = state.prices // _scale(work) if is_integer(state.prices) else state.prices
        return Answer(work.ops.gather(state.flow, state.tail_end), prices, state.stranded, state.direction)


def fits_in_int64(network: Network) -> bool:
    """Whether int64 holds the amounts, and the scaled cost of a path of 4096 of the costliest arcs."""
    nodes, lower = network.supply.shape[0] + 2, network.lower
    upper = maximum(lower, 0) if network.upper is None else network.upper
    supply, forced = clip(0, network.supply, network.high), abs(clip(0, lower, upper).astype(np.float64))
    amounts = float(abs(supply.astype(np.float64)).sum()) + float(forced.sum()) * (
        1 if forced.ndim else network.num_arcs
    )
    cost = network.cost if is_integer(network.cost) else where(network.cost < np.inf, network.cost, 0)
    return largest(cost) * nodes * min(nodes, 4096) < UNREACHED / 4 and amounts < UNREACHED / 16


def _prepare(work: Work, state: State, repeat: Repeat) -> State:
    """Starts a phase with no negative reduced cost. Prices fall to suit the big-M ends, and the rest are saturated."""
    ops, layout, xp = work.ops, work.layout, work.ops.xp
    cost = _padded_cost(work, state)
    length = ops.map(_if_residual, state.flow, state.limit, state.big_m, cost, far(cost))
    paths, settled = bellman_ford.relax_labels(work, length, state.prices, state.paths, repeat)
    on_cycle = bellman_ford.cycles(work, length, paths) & ~settled
    found = on_cycle.any()
    residual_cap = ops.total(_residual_cap_if, on_cycle, state.flow, state.limit, far(cost), how="min")
    most_cap = _nearly_far(cost)
    unbounded = found & (residual_cap > most_cap)

    prices = (At(paths.label, layout.node), At(paths.label, layout.other))
    filled = ops.map(_filled, state.flow, state.limit, state.big_m, cost, *prices, settled)
    return state._replace(
        phase=where(settled, RAISE, state.phase),
        flow=_mirrored(work, state.flow, filled),
        prices=where(unbounded, 0, where(settled, paths.label - ops.total(same, paths.label, how="min"), state.prices)),
        big_m=where(found & ~unbounded, maximum(residual_cap, 16 * minimum(residual_cap, most_cap // 16)), state.big_m),
        stranded=xp.zeros_like(state.stranded),
        paths=paths.forgotten(settled | found),
        # Once the cost is known to fall for ever, any feasible flow completes the proof.
        cost=where(unbounded, 0, state.cost),
        direction=where(unbounded, bellman_ford.direction_of(work, on_cycle, state.tail_end), state.direction),
    )


def _raise(work: Work, state: State, repeat: Repeat) -> State:
    """Raises each price by its distance to a deficit, in whole ε, so that every surplus has a way to go."""
    ops, layout, unreached = work.ops, work.layout, far(state.cost)
    surplus = _surplus(work, state, state.flow, state.prices)[0]
    reduced = ops.map(
        _reduced, _padded_cost(work, state), At(state.prices, layout.node), At(state.prices, layout.other)
    )
    steps = clip(reduced // state.epsilon + 1, 0, _nearly_far(reduced))
    length = ops.map(_if_residual, state.flow, state.limit, work.scalar(0), steps, unreached)
    paths, _ = bellman_ford.relax_labels(
        work, length, where(surplus < 0, work.scalar(0), unreached), state.paths, repeat
    )

    stranded = paths.label >= unreached
    # No price rises by more than the farthest surplus, so labels beyond it need not settle.
    moving = ops.total(same, where(paths.stamp == paths.sweeps, paths.label, unreached), how="min")
    settled = moving >= ops.total(same, where(surplus > 0, paths.label, 0), how="max")
    farthest = maximum(ops.total(same, where((surplus > 0) & ~stranded, paths.label, 0), how="max"), 0)
    prices = where(settled, state.prices + state.epsilon * minimum(paths.label, farthest), state.prices)
    # Among floats a stranded surplus may be only rounding, so the checker decides whether it makes a cut.
    phase = where(((surplus > 0) & ~stranded).any(), work.scalar(PUSH, np.int32), PROVE)
    if is_integer(prices):
        phase = where((stranded & (surplus > 0)).any() | (largest_size(ops, prices) > UNREACHED // 2), ENDED, phase)
    return state._replace(
        phase=where(settled, phase, state.phase),
        prices=prices,
        epsilon=maximum(state.epsilon, _least_epsilon(work, prices)),
        stranded=stranded & (moving >= unreached),
        pushes_left=paths.sweeps // 2,
        paths=paths.forgotten(settled),
    )


def _push(work: Work, state: State, repeat: Repeat) -> State:
    """Each node pushes its surplus along its admissible ends, in order. A node that has none raises its price."""
    ops, layout = work.ops, work.layout
    cost, none = _padded_cost(work, state), state.prices.shape[0]

    def sweep(now: Pushing) -> Pushing:
        prices = At(now.prices, layout.node), At(now.prices, layout.other)
        ends = (now.flow, state.limit, cost, *prices, At(now.surplus, layout.node))
        flow = _mirrored(work, now.flow, ops.map(_pushed, ops.scan(_offer, layout, *ends), *ends))
        return Pushing(flow, *relabelled(flow, now.prices), now.left - 1)

    def relabelled(flow: Array, prices: Array) -> tuple[Array, Array]:
        surplus, cheapest = _surplus(work, state, flow, prices, cost)
        return ops.map(_relabel, prices, surplus, cheapest, state.epsilon, far(cost))

    def step(part: frontier.Part, now: Pushing) -> tuple[Pushing, Array]:
        """The step on only the nodes that may have a surplus.

        It marks those in `surplus`, but leaves out the amounts.
        """
        ids, slot = minimum(part.nodes, none - 1), part.layout.node
        flow, limit, own_cost, mate = ops.map(
            same, tuple(At(one, part.real) for one in (now.flow, state.limit, cost, layout.mate))
        )
        surplus, cheapest = _surveyed(
            work, part.layout, At(work.network.supply, ids), flow, limit, own_cost, At(now.prices, part.other)
        )
        price, surplus = ops.map(
            _relabel, At(now.prices, ids), where(part.nodes < none, surplus, 0), cheapest, state.epsilon, far(cost)
        )
        prices = ops.put(now.prices, ops.after(part.nodes, price, surplus, cheapest), price)
        ends = (flow, limit, own_cost, At(price, slot), At(prices, part.other), At(surplus, slot))
        later = ops.map(_pushed, ops.scan(_offer, part.layout, *ends), *ends)
        moved = ops.xp.concatenate([where(later != flow, end, layout.node.shape[0]) for end in (part.ends, mate)])
        flows = ops.put(now.flow, ops.after(moved, flow), ops.xp.concatenate([later, -later]))
        is_left = (surplus > ops.reduce(_difference, part.layout, later, flow)) & (cheapest < far(cost))
        takers = where((later != flow) & ~ops.gather(is_hub, part.other), part.other, none)
        named = where(now.left > 0, ops.xp.concatenate([where(is_left, part.nodes, none), takers]), none)
        marks = ops.put(ops.put(now.surplus, part.nodes, 0 * surplus), named, (named < none).astype(surplus.dtype))
        return Pushing(flows, prices, marks, now.left - (part.nodes[0] < none).astype(np.int32)), named

    # One push to a hub would make the frontier wide. So its surplus waits for the next block.
    is_hub = frontier.degrees(work) > min(frontier.capacities(work), default=0) // 4
    first = Pushing(state.flow, *relabelled(state.flow, state.prices), state.pushes_left)
    flow, prices, surplus, left = frontier.in_steps(work, repeat, sweep, step, lambda now: now.surplus > 0, first)
    surplus = _surplus(work, state, flow, prices, cost)[0] if frontier.capacities(work) else surplus
    phase = where((surplus > 0).any(), where(left > 0, state.phase, RAISE), PROVE)
    return state._replace(phase=phase, flow=flow, prices=prices, pushes_left=left)


def _scale(work: Work) -> int:
    return work.network.supply.shape[0] + 1 if is_integer(work.network.cost) else 1


def _nearly_far(values: Array) -> Any:
    """The largest finite amount or length."""
    return UNREACHED // 2 if is_integer(values) else float(np.finfo(values.dtype).max)


def _divided(value: Array, divisor: int) -> Array:
    return value // divisor if is_integer(value) else value / divisor


def _least_epsilon(work: Work, prices: Array) -> Array:
    if is_integer(prices):
        return work.scalar(1)
    limits = np.finfo(prices.dtype)
    return maximum(16 * float(limits.eps) * largest_size(work.ops, prices), float(limits.tiny / limits.eps))


def _padded_cost(work: Work, state: State) -> Array:
    """Float costs are raised a little in both directions, so that rounding makes no end or cycle negative."""
    if is_integer(state.cost):
        return state.cost
    return work.ops.map(_padded, state.cost, state.epsilon, 2 * work.precision.cost_rounding)


def _mirrored(work: Work, old: Array, new: Array) -> Array:
    """Takes each changed flow across its arc. Only one end of an arc is ever negative, so only one changes."""
    return work.ops.map(_either_change, old, new, At(new, work.layout.mate))


def _surplus(work: Work, state: State, flow: Array, prices: Array, cost: Array | None = None) -> tuple[Array, Array]:
    """By node: the surplus, 0 where it is only rounding; and the least cost + price over its ends with residual
    capacity.
    """
    layout, cost = work.layout, state.cost if cost is None else cost
    return _surveyed(work, layout, work.network.supply, flow, state.limit, cost, At(prices, layout.other))


def _surveyed(
    work: Work, layout: Layout, supply: Operand, flow: Array, limit: Array, cost: Array, next_price: At
) -> tuple[Array, Array]:
    ends = flow, limit, cost, next_price, far(cost)
    outflow, throughput, cheapest = work.ops.reduce(_survey, layout, *ends, how=("sum", "sum", "min"))
    rounding = 0 if is_integer(flow) else float(np.finfo(flow.dtype).eps)
    return work.ops.map(_beyond_rounding, supply, outflow, throughput, rounding), cheapest


def _difference(new: Array, old: Array) -> Array:
    return new - old


def _padded(cost: Array, epsilon: Array, rounding: Array) -> Array:
    return cost + (epsilon / 4 + rounding * abs(cost))


def _reduced(cost: Array, price: Array, next_price: Array) -> Array:
    return cost + next_price - price


def _if_residual(flow: Array, limit: Array, least: Array, length: Array, far: Array) -> Array:
    return where(limit - flow > least, length, far)


def _residual_cap_if(chosen: Array, flow: Array, limit: Array, far: Array) -> Array:
    return where(chosen, limit - flow, far)


def _filled(flow: Array, limit: Array, big_m: Array, cost: Array, price: Array, next_price: Array, now: Array) -> Array:
    return where(now & (limit - flow <= big_m) & (cost + next_price < price), limit, flow)


def _either_change(old: Array, new: Array, mate: Array) -> Array:
    return where(new != old, new, -mate)


def _offer(flow: Array, limit: Array, cost: Array, price: Array, next_price: Array, surplus: Array) -> Array:
    return where(cost + next_price < price, minimum(limit - flow, surplus), 0)


def _pushed(
    offered_so_far: Array, flow: Array, limit: Array, cost: Array, price: Array, next_price: Array, surplus: Array
) -> Array:
    offer = _offer(flow, limit, cost, price, next_price, surplus)
    push = clip(surplus - (offered_so_far - offer), 0, offer)
    return where(push >= limit - flow, limit, minimum(flow + push, limit))


def _survey(flow: Array, limit: Array, cost: Array, next_price: Array, far: Array) -> tuple[Array, ...]:
    return flow, abs(flow), where(flow < limit, cost + next_price, far)


def _beyond_rounding(supply: Array, outflow: Array, throughput: Array, rounding: Array) -> Array:
    return where(abs(supply - outflow) > rounding * (throughput + abs(supply)), supply - outflow, 0)


def _relabel(price: Array, surplus: Array, cheapest: Array, epsilon: Array, far: Array) -> tuple[Array, Array]:
    rises = (surplus > 0) & (cheapest >= price) & (cheapest < far)
    return where(rises, cheapest + epsilon, price), maximum(surplus, 0)
