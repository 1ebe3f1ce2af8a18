"""JAX's derivatives of a solve whose arcs are stored."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array
from simdflow.costs.quadratic import Linear
from simdflow.interop import derivative
from simdflow.interop.jax.rules import following
from simdflow.interop.rises import Balancer
from simdflow.kernels.base import Backend
from simdflow.models.network import Network
from simdflow.outcome import Outcome

Sharpen = Callable[[Network, Array, Array, Array], tuple[Array, Array]] | None
"""Of the network, whether it has an answer, the flow and the prices: a more accurate flow and prices."""


def of_flow(ops: Backend, tol: float, sharpen: Sharpen, network: Network, has_answer: Array, found: Outcome) -> Outcome:
    """The objective, bound, flow, prices and supply with their derivatives. With no answer, see `failed_unless`."""
    flow, prices = (jnp.where(has_answer, part, 0) for part in (found.flow, found.prices))
    sharpen = None if isinstance(network.curve, Linear) else sharpen
    flow, prices = _implicit(ops, tol, sharpen, network, has_answer, flow, prices)
    figures = jnp.stack([found.objective, found.bound])
    answer = (network, flow, prices)
    objective, bound = following(functools.partial(_lagrangian, tol), figures, network, answer)
    supply = following(functools.partial(_supplied, tol), found.supply, answer, answer)
    return found._replace(objective=objective, bound=bound, flow=flow, prices=prices, supply=supply)


def _lagrangian(tol: float, network: Network, answer: tuple[Network, Array, Array]) -> Array:
    held = derivative.held_at(tol, *jax.lax.stop_gradient(answer))
    return jnp.full(2, derivative.lagrangian(network, held, *answer[1:]))


def _supplied(tol: float, data: tuple[Network, Array, Array], answer: tuple[Network, Array, Array]) -> Array:
    held = derivative.held_at(tol, *jax.lax.stop_gradient(answer))
    return derivative.supplied(data[0], held, *data[1:])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _implicit(
    ops: Backend, tol: float, sharpen: Sharpen, network: Network, has_answer: Array, flow: Array, prices: Array
) -> tuple[Array, Array]:
    return flow, prices


@_implicit.defjvp
def _(ops: Backend, tol: float, sharpen: Sharpen, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The point at which this is taken has the same rule, which gives the derivatives of higher order."""
    network, has_answer = primals[:2]
    found = primals[2:] if sharpen is None else sharpen(*jax.lax.stop_gradient(primals))
    flow, prices = _implicit(ops, tol, None, network, has_answer, *found)
    held = derivative.held_at(tol, *jax.lax.stop_gradient((network, flow, prices)))
    held = derivative.Held(*(mask & has_answer for mask in held))
    response = derivative.response_of(ops, tol, network, held, flow, prices)
    wrong = jax.jvp(lambda varied: derivative.residuals(varied, held, flow, prices), (network,), (tangents[0],))[1]

    def rise_for(by: derivative.Response, lack: Array) -> Array:
        return balancing_rise(by.balancer, lambda rise: network.outflow(by.weight * network.tension(rise)), lack)

    changes = derivative.corrections(network, response, wrong, rise_for, _repeated)
    soundness = jnp.where(response.is_sound, 1, np.nan).astype(flow.dtype)
    return _implicit(ops, tol, sharpen, *primals), tuple(soundness * change for change in changes)


def _repeated(step: Callable[[Any], Any], state: Any, count: int) -> Any:
    return jax.lax.scan(lambda carried, _: (step(carried), None), state, length=count)[0]


def balancing_rise(balancer: Balancer, outflow_at: Callable[[Array], Array], lack: Array) -> Array:
    """The rise in prices that ships the `lack`, in a form that JAX can transpose. `outflow_at` is what one ships."""
    is_free, ground, solve = balancer

    def product(rise: Array) -> Array:
        return jnp.where(is_free, outflow_at(jnp.where(is_free, rise, 0)) + ground * rise, 0)

    side = jnp.where(is_free, lack, 0)
    return jax.lax.custom_linear_solve(product, side, lambda _, side: solve(side), symmetric=True)
