"""Derivatives of transport between point clouds whose costs are never stored."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array, is_traced
from simdflow.costs.family import Arcs, cost_of
from simdflow.interop import derivative, rises
from simdflow.interop.jax.rules import following, with_no_derivative
from simdflow.interop.jax.stored import balancing_rise
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import between
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.sweeps import current
from simdflow.methods.bulk.common.duals import to_both_ends
from simdflow.models.network import Network
from simdflow.outcome import Outcome
from simdflow.problems import Transport
from simdflow.problems.trees import register_with_jax


def without_trace(tree: Any) -> Any:
    """The tree with plain arrays, if their values are known. They are under `grad`, but not under `jit` or `vmap`."""
    register_with_jax()
    leaves, structure = jax.tree.flatten(tree)
    known = [leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    is_known = not is_traced(jnp.zeros(())) and all(leaf is not None for leaf in known)
    return structure.unflatten(known) if is_known else None


def of_exact_plan(problem: Transport, outcome: Outcome, plan: Any) -> Outcome:
    """The objective moves as the cost of this sparse plan does with the points, and as the potentials say.

    The plan has no derivative in the masses, nor the potentials in the points.
    """
    cloud = problem.cost
    cells = plan.tocoo()
    dtype = outcome.objective.dtype
    points = tuple(jnp.asarray(side, dtype) for side in (cloud.x, cloud.y))
    ranges = tuple(tuple(jnp.asarray(end, dtype) for end in problem.supply_range(axis)) for axis in (0, 1))

    def lagrangian(data: Any, answer: tuple[Array, Array]) -> Array:
        ((x, y), ends), (amounts, prices) = data, answer
        value = (between(x[cells.row], y[cells.col], cloud.norm, jnp) * amounts).sum()
        for (low, high), potential in zip(ends, (prices[: len(x)], -prices[len(x) :]), strict=True):
            held = jnp.where(potential > 0, low, high)
            value += (potential * jnp.where(abs(held) < np.inf, held, 0)).sum()
        return value

    amounts = with_no_derivative(jnp.asarray(cells.data, dtype), ranges)
    prices = with_no_derivative(outcome.prices, points)
    figures = {
        name: following(lagrangian, getattr(outcome, name), (points, ranges), (amounts, prices))
        for name in ("objective", "bound")
    }
    return outcome._replace(**figures, prices=prices, supply=with_no_derivative(outcome.supply, ranges))


def of_entropic_plan(ops: Backend, tol: float, network: Network, has_answer: Array, found: Outcome) -> Outcome:
    """As `stored.of_flow`. The flow is the best one at the prices, so its derivative follows from theirs."""
    ends = derivative.held_nodes(jax.lax.stop_gradient(network), found.supply, found.prices, tol)
    prices = _implicit(ops, tol, network, has_answer, found.flow, found.prices, ends)
    flow = ops.map(_following, found.flow, network.arcs, network.at_ends(prices), has_answer)
    figures = jnp.stack([found.objective, found.bound])
    objective, bound = following(
        functools.partial(_lagrangian, ops), figures, network, (has_answer, flow, prices, ends)
    )
    supply = following(functools.partial(_outflow, ops), found.supply, flow, network)
    return found._replace(objective=objective, bound=bound, flow=flow, prices=prices, supply=supply)


def _lagrangian(ops: Backend, network: Network, answer: tuple[Any, ...]) -> Array:
    has_answer, flow, prices, ends = answer
    value = ops.total(cost_of, flow, network.arcs) + derivative.worth_of_nodes(network, prices, *ends)
    return jnp.full(2, jnp.where(has_answer, value, 0))


def _outflow(ops: Backend, flow: Any, network: Network) -> Array:
    return ops.to_nodes(to_both_ends, network.layout(ops), flow)[0]


def best_flow(arcs: Arcs, prices: AtEnds) -> Array:
    arc = arcs.settled(prices.tail.dtype)
    return arc.curve.inverse_slope(prices.tail - prices.head - arc.cost)


def _following(flow: Array, arcs: Arcs, prices: AtEnds, has_answer: Array) -> Array:
    best = jnp.where(has_answer, best_flow(arcs, prices), 0)
    return flow + jnp.where(best < np.inf, best - jax.lax.stop_gradient(best), 0)


def _change_at_ends(flow: Array, arcs: Arcs) -> tuple[AtEnds]:
    """Its derivative in the data is that of the best flow at fixed prices."""
    arc = arcs.settled(flow.dtype)
    weight = jax.lax.stop_gradient(arc.curve.compliance(flow))
    return to_both_ends(-weight * (arc.cost + arc.curve.slope(flow)))


def _weight(flow: Array, arcs: Arcs, has_answer: Array) -> Array:
    return jnp.where(has_answer, arcs.settled(flow.dtype).curve.compliance(flow), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    ops: Backend, tol: float, network: Network, has_answer: Array, flow: Any, prices: Array, ends: Any
) -> Array:
    return prices


@_implicit.defjvp
def _(ops: Backend, tol: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    network, has_answer, flow, _, ends = primals
    prices = _implicit(ops, tol, *primals)
    layout = network.layout(ops)
    flow = ops.map(_following, flow, network.arcs, network.at_ends(prices), has_answer)
    weight = ops.map(_weight, flow, network.arcs, has_answer)
    moved = jax.jvp(
        lambda arcs: ops.to_nodes(_change_at_ends, layout, flow, arcs)[0], (network.arcs,), (tangents[0].arcs,)
    )
    shipped = jax.jvp(lambda varied: derivative.shipped(varied, ends[0], ends[1], prices), (network,), (tangents[0],))[
        1
    ]

    def outflow_at(rise: Array) -> Array:
        return ops.to_nodes(current, layout, weight, *network.at_ends(rise), None)[0]

    lack = jnp.where(has_answer, shipped - moved[1], 0)
    balancer = rises.balancer(ops, tol, network, rises.is_pressed(network, ends[0] | ends[1]), prices, weight)
    return prices, balancing_rise(balancer, outflow_at, lack)
