"""The derivative of a solve on a network. JAX and PyTorch each wrap these functions, which take either's arrays.

By the envelope theorem, the objective moves with the data as the `lagrangian` does, with the flow and the prices fixed.
Those two move so that the optimality conditions still hold: each free arc's slope keeps up with its tension, each held
arc follows its bound, and every node stays in balance. `residuals` states the conditions, and `corrections` solves
their linear form. The library differentiates the first two in the network's numbers.

In a batch those numbers, the flow and the prices have a first axis for the members, and each total is by member.

Source: Fiacco, "Sensitivity Analysis for Nonlinear Programming Using Penalty Methods".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, highest, is_traced, namespace
from simdflow.costs.quadratic import Linear
from simdflow.interop import rises
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import minimum, where
from simdflow.models.network import Network

ROUNDS = 4  # of refinement, where linear arcs are free among curved ones


class Held(NamedTuple):
    """What holds the optimum in place: by arc, and then by node."""

    at_lower: Array
    at_upper: Array
    is_free: Array
    is_tied: Array
    """An arc on a bound that does not hold it, as the idle arcs of a degenerate basis are."""
    at_low: Array
    at_high: Array
    """A node that is at neither end ships an amount inside its range, and its price stays 0."""


class Residuals(NamedTuple):
    """By how much the optimality conditions fail, or the change in that."""

    tension: Array
    """By free arc, its tension less its marginal cost."""
    room: Array
    """By held arc, its bound less its flow."""
    surplus: Array
    """By node, what it must ship less its outflow."""


class Response(NamedTuple):
    """How the free arcs and the nodes answer to a change of the prices."""

    weight: Array
    """By arc, the flow for a unit of tension. A linear arc has a very large one, which refinement makes infinite."""
    is_flat: Operand
    """The free arcs that are linear, among curved ones. It is None if the kind of curve allows none."""
    is_sound: Operand
    """False if such arcs form a cycle. The optimum is then not unique, so only the objective has a derivative."""
    balancer: rises.Balancer
    with_ties: Any = None
    """For linear costs: the response of the free arcs and the tied ones, which carry what the first cannot."""


def held_at(tol: float, network: Network, flow: Array, prices: Array) -> Held:
    """An iterate ends near its bounds, not on them. One holds if its price is clearer than the room that is left."""
    has_only_entropy = network.curve.scales and network.lower is None and network.upper is None
    if has_only_entropy and not is_traced(flow) and not np.any(network.curve.is_flat()):
        # Entropy alone keeps a flow off 0, so only a route that is shut or has underflowed is not free.
        is_free = abs(flow) > np.finfo(flow.dtype).tiny
        never = is_free & False
        return Held(never, never, is_free, never, *held_nodes(network, network.outflow(flow), prices, tol))
    arc = network.arcs.settled(flow.dtype)
    tension = network.tension(prices)
    flows = _largest(flow, prices, flow)
    price_size = _largest(prices, prices, flow) + abs(arc.cost)

    def is_pressed(bound: Array, way: int) -> Array:
        push = way * (arc.cost + arc.curve.slope(where(abs(bound) < np.inf, bound, flow)) - tension)
        return _holds(way * (flow - bound), push, flows, price_size, tol)

    on_lower, on_upper = is_pressed(arc.lower, 1), is_pressed(arc.upper, -1)
    on_lower, on_upper = on_lower | ((flow == arc.lower) & ~on_upper), on_upper | ((flow == arc.upper) & ~on_lower)
    on_upper = on_upper & ~on_lower
    is_free = (flow > arc.lower) & (flow < arc.upper) & ~on_lower & ~on_upper
    is_tied = ~is_free & (arc.lower < arc.upper) & (abs(arc.cost - tension) <= min(tol, 1e-6) * price_size)
    if isinstance(arc.curve, Linear) and network.gain is not None:  # with gains, too few arcs cannot be solved for
        is_free = is_free | is_tied
        on_lower = on_lower & ~is_tied
        on_upper = on_upper & ~is_tied
    # The edge of a curve's domain, and the bounds of a forbidden arc, do not move with the data.
    low, high = arc.curve.domain() or (-np.inf, np.inf)
    is_open = (network.cost < np.inf) & (low < high)
    at_lower, at_upper = (
        is_on & False if given is None else is_on & is_open & (given == own)
        for is_on, given, own in ((on_lower, network.lower, arc.lower), (on_upper, network.upper, arc.upper))
    )
    return Held(at_lower, at_upper, is_free, is_tied, *held_nodes(network, network.outflow(flow), prices, tol))


def held_nodes(network: Network, outflow: Array, prices: Array, tol: float) -> tuple[Array, Array]:
    """Which nodes ship the low end of their range, and which the high end. A node with a penalty is at neither."""
    sizes = (_largest(outflow, prices, prices), _largest(prices, prices, prices), tol)
    is_fixed = network.supply == network.high
    at_low = where(is_fixed, prices >= 0, _holds(outflow - network.supply, prices, *sizes))
    at_high = where(is_fixed, prices < 0, _holds(network.high - outflow, -prices, *sizes))
    is_plain = True if network.penalty is None else network.penalty.weight == 0
    return at_low & is_plain, at_high & is_plain


def _largest(values: Array, prices: Array, like: Array) -> Array:
    """The largest magnitude. In a batch, which the `prices` show, each member's, in a shape to go with `like`."""
    if prices.ndim == 1:
        return highest(abs(values).reshape(-1))
    return abs(values).reshape(len(prices), -1).max(axis=1).reshape(-1, *[1] * (like.ndim - 1))


def _total(by_arc: Array, prices: Array) -> Array:
    return by_arc.sum() if prices.ndim == 1 else by_arc.reshape(len(prices), -1).sum(-1)


def _holds(room: Array, push: Array, flow_size: Array, price_size: Array, tol: float) -> Array:
    """Whether a bound holds a flow, given the room between them and the price that pushes the flow towards it."""
    return (push > 0) & (room * price_size <= flow_size * minimum(push, tol**0.5 * price_size))


def shipped(network: Network, at_low: Array, at_high: Array, prices: Array) -> Array:
    """What each node must ship at these prices; 0 inside a range."""
    ends = where(at_low, network.supply, where(at_high, network.high, 0))
    return ends if network.penalty is None else where(network.penalty.weight > 0, network.penalty.shipped(prices), ends)


def supplied(network: Network, held: Held, flow: Array, prices: Array) -> Array:
    """What each node ships. Only one inside its range goes by its arcs."""
    is_pressed = rises.is_pressed(network, held.at_low | held.at_high)
    return where(is_pressed, shipped(network, held.at_low, held.at_high, prices), network.outflow(flow))


def worth_of_nodes(network: Network, prices: Array, at_low: Array, at_high: Array) -> Array:
    """The nodes' part of the Lagrangian."""
    worth = (prices * shipped(network._replace(penalty=None), at_low, at_high, prices)).sum(-1)
    return worth if network.penalty is None else worth + network.penalty.worth(prices).sum(-1)


def lagrangian(network: Network, held: Held, flow: Array, prices: Array, with_bounds: bool = True) -> Array:
    minus_reduced = network.tension(prices) - where(network.cost < np.inf, network.cost, 0)
    curve = network.curve.differentiable()
    by_arc = curve.value(flow) - minus_reduced * flow
    if with_bounds:
        is_held = held.at_lower | held.at_upper
        by_arc = by_arc + where(is_held, curve.slope(flow) - minus_reduced, 0) * _room(network, held, flow)
    return _total(by_arc, prices) + worth_of_nodes(network, prices, held.at_low, held.at_high)


def _room(network: Network, held: Held, flow: Array) -> Array:
    room = 0 * flow
    for is_at, bound in ((held.at_lower, network.lower), (held.at_upper, network.upper)):
        room = room if bound is None else room + (where(is_at, bound, flow) - flow)
    return room


def residuals(network: Network, held: Held, flow: Array, prices: Array) -> Residuals:
    marginal = where(held.is_free, network.cost, 0) + network.curve.differentiable().slope(flow)
    surplus = shipped(network, held.at_low, held.at_high, prices) - network.outflow(flow)
    return Residuals(where(held.is_free, network.tension(prices) - marginal, 0), _room(network, held, flow), surplus)


def response_of(ops: Backend, tol: float, network: Network, held: Held, flow: Array, prices: Array) -> Response:
    """It takes a back end's arrays, and no tensors."""
    is_pressed = rises.is_pressed(network, held.at_low | held.at_high)
    curve = network.arcs.settled(flow.dtype).curve
    if isinstance(curve, Linear):

        def of(is_used: Array) -> Response:
            weight = is_used.astype(flow.dtype)
            return Response(weight, None, True, rises.balancer(ops, tol, network, is_pressed, prices, weight))

        return of(held.is_free)._replace(with_ties=of(held.is_free | held.is_tied) if network.gain is None else None)
    is_curved = held.is_free & ~ops.xp.asarray(curve.is_flat())
    weight = where(is_curved, curve.compliance(where(is_curved, flow, 1)), 0)
    weight = where(weight < np.inf, weight, 0)
    is_flat: Operand = None
    is_sound: Operand = True
    if curve.is_flat() is not False and (ops.can_trace or (held.is_free & ~is_curved).any()):
        is_flat = held.is_free & ~is_curved
        total = _total(weight, prices).reshape(*prices.shape[:-1], *[1] * (weight.ndim - prices.ndim + 1))
        stiff = float(np.finfo(flow.dtype).eps) ** -0.2 * where(total > 0, total, 1)
        weight = where(is_flat, stiff, weight)
        is_sound = rises.is_forest(ops, network, is_pressed, is_flat)
    return Response(weight, is_flat, is_sound, rises.balancer(ops, tol, network, is_pressed, prices, weight))


def corrections(
    network: Network,
    response: Response,
    wrong: Residuals,
    rise_for: Callable[[Response, Array], Array],
    repeated: Callable[[Callable[[Any], Any], Any, int], Any],
) -> tuple[Array, Array]:
    """The changes in the flow and in the prices that make up for these residuals. They are linear in them.

    `rise_for` gives the rise in prices by which a response ships a lack. `repeated` applies a step so many times.
    """
    weight = response.weight
    is_flat = response.is_flat
    ground = response.balancer.ground

    def balanced(moved: Array, surplus: Array, by: Response = response) -> tuple[Array, Array]:
        rise = rise_for(by, surplus - network.outflow(moved))
        return moved + by.weight * network.tension(rise), rise

    if isinstance(network.curve, Linear):  # the amounts set the free arcs' flows, and their costs set the prices
        moved = balanced(wrong.room, wrong.surplus)[0]
        moved = moved if response.with_ties is None else balanced(moved, wrong.surplus, response.with_ties)[0]
        return moved, balanced(weight * wrong.tension, 0 * wrong.surplus)[1]
    if is_flat is None:
        return balanced(wrong.room + weight * wrong.tension, wrong.surplus)

    def refined(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A linear arc must be left with no tension, however much it carries. With none, one round is enough."""
        moved, rise, is_first = carried
        left = weight * (wrong.tension + network.tension(rise))
        lack = wrong.surplus - network.outflow(moved) - ground * rise
        more, further = balanced(where(is_flat | is_first, left, 0), where(is_flat.any() | is_first, lack, 0))
        return moved + more, rise + further, is_first & False

    first = wrong.room, namespace(wrong.surplus).zeros_like(wrong.surplus), is_flat.any() | True
    return repeated(refined, first, ROUNDS)[:2]
