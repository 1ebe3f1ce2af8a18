"""Derivatives of transport between point clouds whose costs are never stored."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array, is_traced
from simdflow.costs.family import Arcs, cost_of
from simdflow.interop.gradients.stored import balancing_rise, shipped_change
from simdflow.kernels import laplacian
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import between
from simdflow.kernels.operands import AtEnds
from simdflow.methods.bulk.shared.duals import to_both_ends
from simdflow.problems import Transport
from simdflow.problems.network import Network
from simdflow.problems.trees import register_with_jax


def without_trace(tree: Any) -> Any:
    """The tree with plain arrays, if their values are known. They are under `grad`, but not under `jit` or `vmap`."""
    register_with_jax()
    leaves, structure = jax.tree.flatten(tree)
    known = [leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    is_known = not is_traced(jnp.zeros(())) and all(leaf is not None for leaf in known)
    return structure.unflatten(known) if is_known else None


def of_exact_plan(problem: Transport, objective: Array, plan: Any, potentials: tuple[Array, Array]) -> Array:
    """The objective, moving as the cost of this sparse plan does with the points, and as the potentials say."""
    cloud, cells = problem.cost, plan.tocoo()
    ends = (jnp.asarray(points, objective.dtype)[ids] for points, ids in ((cloud.x, cells.row), (cloud.y, cells.col)))
    value = (between(next(ends), next(ends), cloud._metric, jnp) * cells.data.astype(objective.dtype)).sum()
    value += sum(_worth(price, *problem._range(axis)) for axis, price in enumerate(potentials))
    return objective + (value - jax.lax.stop_gradient(value))


def of_entropic_plan(
    ops: Backend, tol: float, network: Network, has_answer: Array, objective: Array, flow: Any, prices: Array
) -> tuple[Array, Any, Array]:
    """The flow is the best one at the prices, so its derivative follows from theirs."""
    prices = _implicit(ops, tol, network, has_answer, flow, prices)
    flow = ops.map(_following, flow, network.arcs, network.at_ends(prices), has_answer)
    return _enveloped(ops, objective, network, has_answer, flow, prices), flow, prices


def _worth(price: Array, low: Array, high: Array) -> Array:
    held = jnp.where(price > 0, low, high)
    return (price * jnp.where(abs(held) < np.inf, held, 0)).sum()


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _enveloped(ops: Backend, objective: Array, network: Network, has_answer: Array, flow: Any, prices: Array) -> Array:
    return objective


@_enveloped.defjvp
def _(ops: Backend, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, network, has_answer, flow, prices = primals

    def lagrangian(network: Network) -> Array:
        soft = 0 if network.penalty is None else network.penalty.worth(prices).sum()
        return ops.total(cost_of, flow, network.arcs) + _worth(prices, network.supply, network.high) + soft

    return _enveloped(ops, *primals), jnp.where(has_answer, jax.jvp(lagrangian, (network,), (tangents[1],))[1], 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(ops: Backend, tol: float, network: Network, has_answer: Array, flow: Any, prices: Array) -> Array:
    return prices


@_implicit.defjvp
def _(ops: Backend, tol: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    network, has_answer, flow, _ = primals
    prices, layout = _implicit(ops, tol, *primals), network.layout(ops)
    flow = ops.map(_following, flow, network.arcs, network.at_ends(prices), has_answer)
    weight = ops.map(_weight, flow, network.arcs, has_answer)
    moved = jax.jvp(
        lambda arcs: ops.to_nodes(_change_at_ends, layout, flow, arcs)[0], (network.arcs,), (tangents[0].arcs,)
    )
    shipped = shipped_change(network, prices, tangents[0])

    def outflow_at(rise: Array) -> Array:
        return ops.to_nodes(laplacian.current, layout, weight, *network.at_ends(rise), None)[0]

    lack = jnp.where(has_answer, shipped - moved[1], 0)
    return prices, balancing_rise(ops, tol, network, prices, weight, outflow_at, lack)
