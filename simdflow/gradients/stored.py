"""Derivatives of a solve whose arcs are stored."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array
from simdflow.costs.quadratic import Linear
from simdflow.gradients.rises import balancing_rise, pressed
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import gathered
from simdflow.kernels.rules import times
from simdflow.methods.bulk.duals import tension
from simdflow.problems.network import Network


def of_flow(
    ops: Backend, tol: float, network: Network, has_answer: Array, objective: Array, flow: Array, prices: Array
) -> tuple[Array, Array, Array]:
    """The last three with their derivatives, which are zero where there is no answer."""
    if not isinstance(network.curve, Linear):
        flow, prices = _implicit(ops, tol, network, has_answer, flow, prices)
    return _enveloped(objective, network, has_answer, flow, prices), flow, prices


@jax.custom_jvp
def with_sensitivities(objective: Array, data: Any, rates: Any) -> Array:
    return objective


@with_sensitivities.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return with_sensitivities(*primals), _dot(primals[2], tangents[1])


def _dot(rates: Any, changes: Any) -> Array:
    pairs = zip(jax.tree.leaves(rates), jax.tree.leaves(changes), strict=True)
    return sum((rate * change).sum() for rate, change in pairs)


def _tension(network: Network, prices: Array) -> Array:
    (ends,) = gathered(lambda values, index: values[index], (network.at_ends(prices),))
    return tension(ends, network.gain)


def _by_parameter(rule: Any, curve: Any) -> Any:
    """The derivative of an elementwise rule with respect to each of the curve's parameters; 0 where it has none."""
    leaves, tree = jax.tree.flatten(curve)

    def along(k: int) -> Array:
        def varied(leaf: Array) -> Array:
            return rule(tree.unflatten([*leaves[:k], leaf, *leaves[k + 1 :]]))

        rate = jax.jvp(varied, (leaves[k],), (jnp.ones_like(leaves[k]),))[1]
        return jnp.where(jnp.isfinite(rate), rate, 0)

    return tree.unflatten(map(along, range(len(leaves))))


def _binding(network: Network, flow: Array, prices: Array) -> tuple[Any, Array, Array, Array]:
    """The settled arcs, their reduced costs, and where the given lower and upper bounds hold the flow."""
    arc = network.arcs.settled(flow.dtype)
    reduced = arc.cost + arc.curve.slope(flow) - _tension(network, prices)
    low, high = arc.curve.domain() or (-np.inf, np.inf)
    is_open = (network.cost < np.inf) & (low < high)
    at_lower, at_upper = (
        False if bound is None else is_open & (flow == bound) & (side * reduced > 0)
        for bound, side in ((network.lower, 1), (network.upper, -1))
    )
    return arc, reduced, at_lower, at_upper


@jax.custom_jvp
def _enveloped(objective: Array, network: Network, has_answer: Array, flow: Array, prices: Array) -> Array:
    return objective


@_enveloped.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """By the envelope theorem: how the optimum moves with the costs, bounds, supplies and gains."""
    _, network, has_answer, flow, prices = primals
    arc, reduced, at_lower, at_upper = _binding(network, flow, prices)
    bounds = [
        None if bound is None else jnp.where(holds, reduced, 0)
        for bound, holds in ((network.lower, at_lower), (network.upper, at_upper))
    ]
    supplies = (prices, None) if network.most is None else (jnp.maximum(prices, 0), jnp.minimum(prices, 0))
    rates = flow, _by_parameter(lambda curve: curve.value(flow), arc.curve), *bounds, *supplies
    rates = *rates, None if network.gain is None else prices[network.head] * flow
    return _enveloped(*primals), _dot(jax.tree.map(lambda rate: jnp.where(has_answer, rate, 0), rates), tangents[1][2:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    ops: Backend, tol: float, network: Network, has_answer: Array, flow: Array, prices: Array
) -> tuple[Array, Array]:
    return flow, prices


@_implicit.defjvp
def _(ops: Backend, tol: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Each free arc's slope keeps up with its tension, and the prices move so that the nodes stay in balance."""
    network, has_answer, change = primals[0], primals[1], tangents[0]
    flow, prices = _implicit(ops, tol, *primals)
    arc, _, at_lower, at_upper = _binding(network, flow, prices)
    weight = jnp.where(has_answer, arc.free_compliance(flow), 0)
    # Where a linear arc is free to move, this formula has no answer, and must not seem to.
    spoiled = jnp.where((arc.curve.is_flat() & (weight > 0)).any(), np.nan, 1).astype(flow.dtype)
    weight = jnp.where(jnp.isfinite(weight), weight, 0)
    rates = _by_parameter(lambda curve: curve.slope(flow), arc.curve)
    moved = -weight * change.cost
    for rate, parameter in zip(jax.tree.leaves(rates), jax.tree.leaves(change.curve), strict=True):
        moved = moved - jnp.where(weight > 0, weight * rate, 0) * parameter
    if network.gain is not None:
        moved = moved - weight * prices[network.head] * change.gain
    for holds, bound in ((at_lower, change.lower), (at_upper, change.upper)):
        moved = moved if bound is None else moved + jnp.where(holds & has_answer, bound, 0)

    is_free, shipped = pressed(network, prices, change)
    if network.gain is not None:
        shipped = shipped.at[network.head].add(flow * change.gain)
    lack = jnp.where(is_free & has_answer, shipped - _outflow(network, moved), 0)
    rise = balancing_rise(
        ops, tol, network, weight, lambda rise: _outflow(network, weight * _tension(network, rise)), is_free, lack
    )
    return (flow, prices), (spoiled * (moved + weight * _tension(network, rise)), spoiled * rise)


def _outflow(network: Network, flow: Array) -> Array:
    """In operations that JAX can transpose."""
    if network.is_matrix:
        return jnp.concatenate([flow.sum(axis=1), -flow.sum(axis=0)])
    return jnp.zeros_like(network.supply).at[network.tail].add(flow).at[network.head].add(-times(flow, network.gain))
