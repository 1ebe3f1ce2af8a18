"""Derivatives of a solve whose arcs are stored."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Curve, SettledArcs
from simdflow.costs.quadratic import Linear
from simdflow.interop.rises import balancer
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import gathered
from simdflow.kernels.rules import times
from simdflow.methods.bulk.shared.duals import tension
from simdflow.problems.network import Network

Sharpen = Callable[[Network, Array, Array, Array], tuple[Array, Array]] | None
"""Of the network, whether it has an answer, the flow and the prices: a more accurate flow and prices."""


def of_flow(
    ops: Backend, tol: float, sharpen: Sharpen, network: Network, has_answer: Array, objective: Array, flow: Array,
    prices: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The last three with their derivatives. Where there is no answer, see `failed_unless`."""
    flow, prices = (jnp.where(has_answer, values, 0) for values in (flow, prices))
    flow, prices = _implicit(
        ops, tol, None if isinstance(network.curve, Linear) else sharpen, network, has_answer, flow, prices
    )
    return _enveloped(objective, network, has_answer, flow, prices), flow, prices


@jax.custom_jvp
def failed_unless(has_answer: Array, values: Array, data: Any) -> Array:
    """NaN where there is no answer. So is the derivative with respect to all of the data, lest it pass for 0."""
    return jnp.where(has_answer, values, np.nan)


@failed_unless.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    has_answer, values, _ = primals
    rate = jnp.where(has_answer, 0, np.nan).astype(values.dtype)
    changes = [change for change in jax.tree.leaves(tangents[2]) if change.dtype != jax.dtypes.float0]
    return failed_unless(*primals), tangents[1] + rate * jnp.asarray(
        sum(change.sum() for change in changes), values.dtype
    )


@jax.custom_jvp
def with_sensitivities(objective: Array, data: Any, rates: Any) -> Array:
    return objective


@with_sensitivities.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return with_sensitivities(*primals), _dot(primals[2], tangents[1])


def _dot(rates: Any, changes: Any) -> Operand:
    pairs = zip(jax.tree.leaves(rates), jax.tree.leaves(changes), strict=True)
    return sum((rate * change).sum() for rate, change in pairs)


def _tension(network: Network, prices: Array) -> Array:
    (ends,) = gathered(lambda values, index: values[index], (network.at_ends(prices),))
    return tension(ends, network.gain)


def _by_parameter(rule: Any, curve: Curve) -> Any:
    """The derivative of an elementwise rule with respect to each of the curve's parameters; 0 where it has none."""
    leaves, tree = jax.tree.flatten(curve)

    def along(k: int) -> Array:
        def varied(leaf: Array) -> Array:
            return rule(tree.unflatten([*leaves[:k], leaf, *leaves[k + 1 :]]))

        rate = jax.jvp(varied, (leaves[k],), (jnp.ones_like(leaves[k]),))[1]
        return jnp.where(jnp.isfinite(rate), rate, 0)

    return tree.unflatten(map(along, range(len(leaves))))


def _binding(network: Network, flow: Array, prices: Array) -> tuple[SettledArcs, Array, Operand, Operand]:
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
    by_penalty = network.penalty and jax.grad(lambda penalty: penalty.worth(prices).sum())(network.penalty)
    rates = *rates, None if network.gain is None else prices[network.head] * flow, by_penalty
    return _enveloped(*primals), _dot(jax.tree.map(lambda rate: jnp.where(has_answer, rate, 0), rates), tangents[1][2:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _implicit(
    ops: Backend, tol: float, sharpen: Sharpen, network: Network, has_answer: Array, flow: Array, prices: Array
) -> tuple[Array, Array]:
    return flow, prices


@_implicit.defjvp
def _(ops: Backend, tol: float, sharpen: Sharpen, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """Each free arc's slope keeps up with its tension, and the prices move so that the nodes stay in balance.

    With linear costs those are two questions: the free arcs' costs set the prices, and the amounts set their flows.
    """
    network, has_answer, change = primals[0], primals[1], tangents[0]
    found = primals[2:] if sharpen is None else sharpen(*jax.lax.stop_gradient(primals))
    flow, prices = _implicit(ops, tol, None, network, has_answer, *found)
    arc, _, at_lower, at_upper = _binding(network, flow, prices)
    weight, is_linear = jnp.where(has_answer, arc.free_compliance(flow), 0), isinstance(network.curve, Linear)
    # Among curved arcs, a linear one that is free to move leaves this formula with no answer, and it must not seem to.
    spoiled = 1 if is_linear else jnp.where((arc.curve.is_flat() & (weight > 0)).any(), np.nan, 1).astype(flow.dtype)
    weight = (weight > 0).astype(flow.dtype) if is_linear else jnp.where(jnp.isfinite(weight), weight, 0)
    rates = _by_parameter(lambda curve: curve.slope(flow), arc.curve)
    by_costs = -weight * change.cost
    for rate, parameter in zip(jax.tree.leaves(rates), jax.tree.leaves(change.curve), strict=True):
        by_costs = by_costs - jnp.where(weight > 0, weight * rate, 0) * parameter
    shipped = shipped_change(network, prices, change)
    if network.gain is not None:
        by_costs = by_costs - weight * prices[network.head] * change.gain
        shipped = shipped.at[network.head].add(flow * change.gain)
    by_bounds = jnp.zeros_like(flow)
    for holds, bound in ((at_lower, change.lower), (at_upper, change.upper)):
        by_bounds = by_bounds if bound is None else by_bounds + jnp.where(holds & has_answer, bound, 0)

    def balanced(moved: Array, shipped: Array) -> tuple[Array, Array]:
        lack = jnp.where(has_answer, shipped - _outflow(network, moved), 0)
        rise = balancing_rise(
            ops, tol, network, prices, weight, lambda rise: _outflow(network, weight * _tension(network, rise)), lack
        )
        return spoiled * (moved + weight * _tension(network, rise)), spoiled * rise

    results = _implicit(ops, tol, sharpen, *primals)
    if is_linear:
        return results, (balanced(by_bounds, shipped)[0], balanced(by_costs, jnp.zeros_like(prices))[1])
    return results, balanced(by_costs + by_bounds, shipped)


def shipped_change(network: Network, prices: Array, change: Network) -> jax.Array:
    """The change in what each node must ship at these prices, unless it is inside a range."""
    found = change.supply if network.most is None else jnp.where(prices >= 0, change.supply, change.most)
    if network.penalty is None:
        return found
    soft = jax.jvp(lambda penalty: penalty.shipped(prices), (network.penalty,), (change.penalty,))[1]
    return jnp.where(network.penalty.weight > 0, soft, found)


def balancing_rise(
    ops: Backend, tol: float, network: Network, prices: Array, weight: Array, outflow_at: Callable[[Array], Array],
    lack: Array,
) -> Array:  # fmt: skip
    """The rise in prices that ships the `lack`, in a form that JAX can transpose.

    `outflow_at` gives what a rise ships along arcs of this weight.
    """
    is_free, ground, solve = balancer(ops, tol, network, prices, weight)

    def product(rise: Array) -> Array:
        return jnp.where(is_free, outflow_at(jnp.where(is_free, rise, 0)) + ground * rise, 0)

    return jax.lax.custom_linear_solve(
        product, jnp.where(is_free, lack, 0), lambda _, side: solve(side), symmetric=True
    )


def _outflow(network: Network, flow: Array) -> Array:
    """Each node's net outflow, in operations that JAX can transpose."""
    if network.is_matrix:
        return jnp.concatenate([flow.sum(axis=1), -flow.sum(axis=0)])
    return jnp.zeros_like(network.supply).at[network.tail].add(flow).at[network.head].add(-times(flow, network.gain))
