"""A solve under a JAX trace, where nothing can raise, read a clock or leave the device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array, is_integer
from simdflow.costs.quadratic import slope
from simdflow.kernels.base import Backend
from simdflow.methods import chain, driver
from simdflow.methods.table import Form
from simdflow.options import Options
from simdflow.problems import Between, MinCostFlow
from simdflow.problems.network import Network, Precision, as_network
from simdflow.proof.tolerance import judge
from simdflow.solution import (
    HISTORY_COLUMNS,
    INFEASIBLE,
    INVALID,
    LIMIT,
    OPTIMAL,
    UNBOUNDED,
    Certificate,
    Solution,
    Status,
)

MAX_ITERATIONS = 240_000


def solve(ops: Backend, problem: MinCostFlow, form: Form, precision: Precision, options: Options) -> Solution:
    method = chain.bulk_method(form)
    assert method is not None
    with np.errstate(all="ignore"):
        network = as_network(ops, problem, precision.dtype)
        invalid = jnp.stack([jnp.any(rule.broken) for rule in problem._rules()]).any()
    limit = MAX_ITERATIONS if options.max_iterations is None else min(options.max_iterations, 2**30)
    start = options.start_for(ops, problem, precision.dtype)
    constants = jax.lax.stop_gradient((network, start))
    setup = driver.Setup(ops, precision, method, judge)
    fields, sensitivities = _solve(setup, limit, *constants, invalid, _integer_total(problem))
    fields["objective"] = with_sensitivities(fields["objective"], network[2:], sensitivities)
    return Solution(**fields, problem=problem, method=form.name, backend=ops.name, tol=precision.tol)


def _integer_total(problem: MinCostFlow) -> Array:
    """The exact total of integer supplies, which their floats may round to 0."""
    supply = problem.supply
    return 0 if isinstance(supply, Between) or not np.ndim(supply) or not is_integer(supply) else supply.sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    setup: driver.Setup, limit: int, network: Network, start: chain.Start, invalid: Array, total: Array
) -> tuple[dict[str, Any], tuple[Array, ...]]:
    ops, top = setup.ops, max(network.supply.shape[0] - 1, 0)
    network = network._replace(tail=network.tail.clip(0, top), head=network.head.clip(0, top))
    hint = chain.hint_for(ops, network, start)
    layout = ops.layout(network.tail, network.head, network.supply.shape[0])
    answer, steps, history = driver.drive_traced(setup, network, layout, hint, limit, invalid | (total != 0))
    verdict = judge(ops, setup.precision, network, layout, answer)

    overflow = ~jnp.isfinite(verdict.objective) | ~jnp.isfinite(answer.prices).all()
    status = jnp.where(total != 0, INFEASIBLE, verdict.status)
    status = jnp.where(invalid | (overflow & (status == LIMIT)), INVALID, status).astype(np.int32)
    valued = (status == OPTIMAL) | (status == LIMIT)
    nodes = (answer.nodes | (total != 0)) & (status == INFEASIBLE)
    ray = jnp.where(nodes, jnp.where(total != 0, jnp.sign(total), verdict.cut_side), 0).astype(answer.flow.dtype)
    fields = {
        "status": Status(status),
        "objective": jnp.where(valued, verdict.objective, np.nan),
        "bound": jnp.where(valued, verdict.bound, np.nan),
        "residual": verdict.residual,
        "flow": answer.flow,
        "prices": answer.prices,
        "supply": verdict.shipped,
        "certificate": Certificate(nodes, ray, jnp.where(status == UNBOUNDED, answer.direction, 0)),
        "iterations": steps,
        "history": dict(zip(HISTORY_COLUMNS, history.T, strict=True)),
    }
    rates = _sensitivities(network, answer.flow, answer.prices)
    return fields, jax.tree.map(lambda rate: jnp.where(valued, rate, 0), rates)


def _sensitivities(network: Network, flow: Array, prices: Array) -> tuple[Array, ...]:
    """By the envelope theorem: how the optimum moves with the cost, curvature, bounds and supplies."""
    reduced = slope(flow, network.cost, network.quadratic) - (prices[network.tail] - prices[network.head])
    lower = jnp.where(flow == network.lower, jnp.maximum(reduced, 0), 0)
    upper = jnp.where(flow == network.upper, jnp.minimum(reduced, 0), 0)
    supplies = (prices, None) if network.most is None else (jnp.maximum(prices, 0), jnp.minimum(prices, 0))
    return flow, flow * flow, lower, upper, *supplies


@jax.custom_jvp
def with_sensitivities(objective: Array, data: tuple[Array, ...], rates: tuple[Array, ...]) -> Array:
    return objective


@with_sensitivities.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    pairs = zip(jax.tree.leaves(primals[2]), jax.tree.leaves(tangents[1]), strict=True)
    return primals[0], sum((rate * change).sum() for rate, change in pairs)
