"""A solve under a JAX trace, where nothing can raise, read a clock or leave the device."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array, is_integer, library
from simdflow.gradients.clouds import of_entropic_plan
from simdflow.gradients.stored import of_flow
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.methods import cuts, driver
from simdflow.methods.hints import hint_for
from simdflow.methods.protocol import Hint, Start
from simdflow.methods.table import bulk_method
from simdflow.options import Options
from simdflow.problems import Between, MaxFlow
from simdflow.problems.network import Network, Precision
from simdflow.problems.pieces import Expansion
from simdflow.proof.checker import Judge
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


def solve(
    ops: Backend, problem: Any, precision: Precision, options: Options, builder: Backend | None = None
) -> Solution:
    """A `builder` on the host makes the network from data that are already checked, for a mesh to share out."""
    builder = builder or ops
    with np.errstate(all="ignore"):
        expansion, network = Expansion.of(problem._network(builder, precision.dtype))
        invalid = builder is ops and jnp.stack([jnp.any(rule.broken) for rule in problem._rules()]).any()
    forms = options.forms_for(ops, problem, network, is_traced=True)
    limit = MAX_ITERATIONS if options.max_iterations is None else min(options.max_iterations, 2**30)
    constants = network, options.start_for(builder, problem, network, precision.dtype)
    constants = jax.lax.stop_gradient(constants) if builder is ops else ops._placed(constants)
    methods = filter(None, map(bulk_method, forms))
    setups = tuple(driver.Setup(ops, precision, method, Judge(ops), problem._origins) for method in methods)
    total = _integer_total(problem) if network.gain is None else 0
    fields = _solve(setups, limit, problem._may_be_unbounded, builder is not ops, *constants, invalid, total)
    fields |= _with_derivatives(ops, precision.tol, network, fields) if builder is ops else {}
    method = "+".join(form.name for form in forms)
    solution = problem._SOLUTION(**fields, problem=None, method=method, backend=ops.name, tol=precision.tol)
    if isinstance(problem, MaxFlow):
        solution = _as_max_flow(ops, constants[0], solution)
    if builder is not ops:  # pieces are then added up on the host
        solution = ops._collected(solution, to_host=expansion.whole is not None)
    return expansion.folded(dataclasses.replace(solution, problem=problem))


def _with_derivatives(ops: Backend, tol: float, network: Network, fields: dict[str, Any]) -> dict[str, Any]:
    names, code = ("objective", "flow", "prices"), fields["status"].code
    attach = of_entropic_plan if isinstance(network.cost, Computed) else of_flow
    found = attach(ops, tol, network, (code == OPTIMAL) | (code == LIMIT), *(fields[name] for name in names))
    return dict(zip(names, found, strict=True))


@functools.partial(jax.jit, static_argnums=0)
def _as_max_flow(ops: Backend, network: Network, solution: Solution) -> Solution:
    restated = cuts.restated(ops, ops._opened(network), dataclasses.replace(solution, flow=ops._opened(solution.flow)))
    history = solution.history | {name: 0 - solution.history[name] for name in ("objective", "bound")}
    return dataclasses.replace(restated, flow=solution.flow, history=history)


def _integer_total(problem: Any) -> Array:
    """The exact total of integer supplies, which their floats may round to 0."""
    if isinstance(problem, MaxFlow):
        return 0
    sides = [problem.supply] if problem._origins is None else [getattr(problem, name) for name in problem.SIDES]
    if any(isinstance(side, Between) or not np.ndim(side) or not is_integer(side) for side in sides):
        return 0
    totals = [jnp.sum(side) if library(side) == "jax" else int(side.sum()) for side in sides]
    if all(type(total) is int for total in totals):
        return int(np.sign(totals[0] - sum(totals[1:])))
    totals = [np.int64(total).astype(jnp.result_type(int)) if type(total) is int else total for total in totals]
    return totals[0] - sum(totals[1:])


def _driven(
    setup: driver.Setup,
    limit: int,
    may_be_unbounded: bool,
    network: Network,
    start: Start,
    skip: Array,
    before: driver.Traced | None,
) -> driver.Traced:
    ops, method, shape = setup.ops, setup.method, network.tail.shape
    if setup.origins is not None and not method.takes_any_network:
        start = start._replace(flow=None if start.flow is None else start.flow.reshape(-1).astype(network.supply.dtype))
        found = _driven(setup._replace(origins=None), limit, may_be_unbounded, network.listed(), start, skip, before)
        return found._replace(answer=found.answer.shaped(shape))
    hint = Hint(start.prices) if method.takes_any_network else hint_for(ops, network, start)
    if may_be_unbounded and not method.finds_cycles and network.gain is None:
        full = network if setup.origins is None else network.listed()
        hint = hint._replace(direction=driver.direction_of(setup, full, None, limit).reshape(shape))
    return driver.drive_traced(setup, network, network.layout(ops), hint, skip, before, limit)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve(
    setups: tuple[driver.Setup, ...],
    limit: int,
    may_be_unbounded: bool,
    is_for_host: bool,
    network: Network,
    start: Start,
    invalid: Array,
    total: Array,
) -> dict[str, Any]:
    network, start = setups[0].ops._opened((network, start))
    if setups[0].origins is None:
        top = max(network.supply.shape[0] - 1, 0)
        network = network._replace(tail=network.tail.clip(0, top), head=network.head.clip(0, top))
    skip = jnp.asarray(invalid | (total != 0))
    found = _driven(setups[0], limit, may_be_unbounded, network, start, skip, None)
    for setup in setups[1:]:

        def finished(before: driver.Traced, setup: driver.Setup = setup) -> driver.Traced:
            is_done = skip | (before.verdict.status != LIMIT)  # under vmap, every member comes this way
            return _driven(setup, limit, may_be_unbounded, network, Start(before.answer.prices), is_done, before)

        is_due = ~skip & (found.verdict.status == LIMIT) & (found.steps < limit)
        found = setups[0].ops._while(lambda now: now[0], lambda now: (False, finished(now[1])), (is_due, found))[1]
    answer, verdict, steps, history = found

    overflow = ~jnp.isfinite(verdict.objective) | ~jnp.isfinite(answer.prices).all()
    status = jnp.where(total != 0, INFEASIBLE, verdict.status)
    status = jnp.where(invalid | (overflow & (status == LIMIT)), INVALID, status).astype(np.int32)
    valued = (status == OPTIMAL) | (status == LIMIT)
    ray = jnp.where(total != 0, jnp.sign(total), verdict.cut_side * answer.nodes)
    nodes = (ray != 0) & (status == INFEASIBLE)
    ray = jnp.where(nodes, ray, 0).astype(answer.flow.dtype)
    shape = () if isinstance(answer.flow, Computed) else answer.flow.shape
    direction = jnp.where(status == UNBOUNDED, answer.direction, jnp.zeros(shape, answer.flow.dtype))
    flow, direction = (setups[0].ops._closed if is_for_host else setups[0].ops._opened)((answer.flow, direction))
    return {
        "status": Status(status),
        "objective": jnp.where(valued, verdict.objective, np.nan),
        "bound": jnp.where(valued, verdict.bound, np.nan),
        "residual": verdict.residual,
        "flow": flow,
        "prices": answer.prices,
        "supply": verdict.shipped,
        "certificate": Certificate(nodes, ray, direction),
        "iterations": steps,
        "history": dict(zip(HISTORY_COLUMNS, history.T, strict=True)),
    }
