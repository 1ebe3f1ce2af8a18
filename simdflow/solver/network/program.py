"""A solve on a network as one JAX program, in which nothing can raise or read a clock."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.answers import (
    INFEASIBLE,
    INVALID,
    LIMIT,
    OPTIMAL,
    UNBOUNDED,
)
from simdflow.arrays import Array, Operand, is_integer, library
from simdflow.costs.family import Arcs
from simdflow.interop.jax.clouds import best_flow, of_entropic_plan
from simdflow.interop.jax.rules import failed_unless
from simdflow.interop.jax.stored import of_flow
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.jax.compiling import jitted
from simdflow.methods.protocol import BulkMethod, Hint, Start
from simdflow.models.network import Network
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options, Solver
from simdflow.outcome import Outcome, Summary
from simdflow.problems import NetworkProblem
from simdflow.problems.precision import precision_of
from simdflow.proof.network.checker import Checker, Judge
from simdflow.reductions import OF_NETWORKS, FlowModel
from simdflow.reductions.base import lift_all, lower_all
from simdflow.sites import may_call_host
from simdflow.solver import bridge, driver, plan
from simdflow.solver.driver import StepCounter
from simdflow.solver.network import runner, starts

SHARP, SHARP_STEPS = 1e-3, 600  # the share of the tolerance that a derivative's flow is taken to, and the most steps


class Program(NamedTuple):
    """What the compiled code is specialised on."""

    ops: Backend
    precision: Precision
    stages: tuple[plan.Stage, ...]
    origins: int | None
    limit: int | None
    may_be_unbounded: bool
    is_for_host: bool
    """Whether the results leave a mesh for the host."""


class Derivatives(NamedTuple):
    """What the rules for the derivatives are specialised on."""

    ops: Backend
    precision: Precision
    method: BulkMethod | None
    """It sharpens an answer, if that is needed."""
    origins: int | None


def solve(
    given: FlowModel, model: FlowModel, request: plan.Request, start: Start, options: Options, solver: Solver
) -> Outcome:
    """Trace the solve of `model`, which is what the reductions have made of the problem's `given` network."""
    site, problem, network, precision = model
    ops = site.ops
    is_from_host = site.builder is not ops  # Then the data have been checked already, and need no derivative.
    planned = plan.for_network(ops, network, request)
    is_computed = isinstance(network.cost, Computed)
    is_hosted = may_call_host(problem, options) and not (is_computed and jax.default_backend() != "cpu")
    limit = options.max_iterations
    program = Program(ops, precision, planned, problem.num_origins, limit, problem.may_be_unbounded, is_from_host)
    if is_hosted:
        outcome = _finish(program, _solve_by_bridge(program, given, options, solver))
    else:
        invalid = jnp.logical_or(
            not is_from_host and problem.breaks_a_rule(), jnp.logical_not(options.are_in_range(precision.tol))
        )
        outcome = _solve(program, *site.as_constant((network, start)), invalid, _integer_total(problem, network))
    if not is_from_host:
        # JAX's rules for a derivative take no traced setting, so they then work to the default tolerance.
        fixed = precision_of(problem, ops, None, options.traced) if library(precision.tol) == "jax" else precision
        settings = Derivatives(ops, fixed, plan.for_derivative(planned[-1]), problem.num_origins)
        outcome = _with_derivatives(settings, network, outcome)
    method = "+".join(stage.method.name for stage in planned)
    summary = Summary(method, ops.name, Granted(precision.tol), has_least_cut=is_hosted)
    return outcome._replace(summary=bridge.as_hosted(summary) if is_hosted else summary)


def _solve_by_bridge(program: Program, given: FlowModel, options: Options, solver: Solver) -> Outcome:
    """Solve on the host where the program runs on a CPU, and in XLA elsewhere.

    The host takes the problem itself, to use any structure in it. Its outcome is then lowered as a claim would be.
    """
    ops = program.ops
    dtype = program.precision.dtype
    model = given._replace(network=ops.constant(given.network))
    network = model.network
    is_computed = isinstance(network.cost, Computed)
    by_arc = () if is_computed else ("flow", "direction") if program.may_be_unbounded else ("flow",)
    shapes = dict.fromkeys(("prices", "supply", "nodes", "ray"), network.supply.shape)
    like = bridge.like(dtype, shapes | dict.fromkeys(by_arc, network.tail.shape))

    def in_xla(problem: NetworkProblem, start: Any, tol: Any) -> Outcome:
        precision = program.precision if library(tol) != "jax" else precision_of(problem, ops, tol, [tol])
        own = given._replace(problem=problem, network=problem.network(ops, dtype), precision=precision)
        own, applied = lower_all(OF_NETWORKS, own, options)
        start = starts.fit(ops, problem, own.network, dataclasses.replace(options, start=start), dtype)
        invalid = problem.breaks_a_rule() | (precision.tol != precision.tol)
        total = _integer_total(problem, own.network)
        found = _run(program._replace(precision=precision), own.network, start, invalid, total)
        return lift_all(applied, found._replace(summary=Summary()))

    outcome = bridge.hosted(given.problem, options, like, in_xla, solver)
    if is_computed:  # A computed flow follows from the prices.
        flow = ops.map(best_flow, network.arcs, network.at_ends(outcome.prices))
        return outcome._replace(flow=flow, direction=jnp.zeros((), dtype))
    if outcome.direction is None:
        outcome = outcome._replace(direction=jnp.zeros_like(outcome.flow))
    for reduction in OF_NETWORKS:
        if reduction.applies(model, options):
            model, outcome = next(reduction.lower_claim(model, outcome))
    return outcome


@functools.partial(jax.jit, static_argnums=0)
def _with_derivatives(program: Derivatives, network: Network, outcome: Outcome) -> Outcome:
    """Give the results their implicit derivatives in the network's numbers."""
    ops = program.ops
    tol = program.precision.tol
    has_answer = (outcome.status == OPTIMAL) | (outcome.status == LIMIT)
    if isinstance(network.cost, Computed):
        outcome = of_entropic_plan(ops, tol, network, has_answer, outcome)
    else:
        sharpen = None if program.method is None else functools.partial(_sharpen, program, program.method)
        outcome = of_flow(ops, tol, sharpen, network, has_answer, outcome)
    names = ["objective", "bound", "prices", "supply"]
    if isinstance(outcome.flow, Computed):
        outcome = outcome._replace(flow=ops.map(_nan_unless, has_answer, outcome.flow))
    else:
        names.append("flow")
    return outcome._replace(**{name: failed_unless(has_answer, getattr(outcome, name), network) for name in names})


def _nan_unless(test: Array, values: Array) -> Array:
    return values * jnp.where(test, 1, np.nan).astype(values.dtype)


def _sharpen(
    program: Derivatives, method: BulkMethod, network: Network, has_answer: Array, flow: Array, prices: Array
) -> tuple[Array, Array]:
    """Find a more accurate flow and prices for a derivative, unless there are linear arcs, which Newton cannot take."""
    ops = program.ops
    tol = program.precision.tol
    finer = program.precision._replace(tol=min(tol, max(SHARP * tol, 64 * program.precision.eps)))
    skip = ~has_answer | ops.total(_is_linear, flow, network.arcs, how="max").astype(bool)
    setup = driver.Setup(ops, finer, method, Judge(ops), program.origins)
    counter = StepCounter(SHARP_STEPS, skip)
    answer, verdict = driver.drive(setup, network, network, network.layout(ops), Hint(prices), counter)
    is_better = ~skip & (verdict.error <= tol)
    return jnp.where(is_better, answer.flow, flow), jnp.where(is_better, answer.prices, prices)


def _is_linear(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    return jnp.where(arc.curve.is_flat() & (arc.lower < arc.upper), 1, 0)


def _integer_total(problem: Any, network: Network) -> Operand:
    """Return the exact total of integer supplies, which their floats may round to 0."""
    if network.most is not None or network.gain is not None:
        return 0
    sides = problem.numbers("supply")
    if not sides or any(not np.ndim(side) or not is_integer(side) for side in sides):
        return 0
    totals = [jnp.sum(side) if library(side) == "jax" else int(side.sum()) for side in sides]
    if all(type(total) is int for total in totals):
        return int(np.sign(totals[0] - sum(totals[1:])))
    totals = [np.int64(total).astype(jnp.result_type(int)) if type(total) is int else total for total in totals]
    return totals[0] - sum(totals[1:])


@functools.partial(jitted, static=1)
def _solve(program: Program, network: Network, start: Start, invalid: Array, total: Array) -> Outcome:
    """Run and finish in one program. Between two, arcs that do not divide evenly would be whole on each device."""
    return _finish(program, _run(program, network, start, invalid, total))


def _run(program: Program, network: Network, start: Start, invalid: Array, total: Array) -> Outcome:
    """Run the plan, unless the data are `invalid` or their supplies have a `total` that is not 0."""
    ops = program.ops
    counter = StepCounter.for_caller(program.limit, jnp.asarray(invalid | (total != 0)))
    network, start = ops.opened((network, start))
    if program.origins is None:  # A bad id must not lead a sweep astray.
        top = max(network.supply.shape[0] - 1, 0)
        network = network._replace(tail=network.tail.clip(0, top), head=network.head.clip(0, top))
    checker = Checker(ops, network, program.precision, program.origins, program.may_be_unbounded)
    answer, verdict = runner.run(ops, program.stages, checker, start, counter)
    dtype = answer.prices.dtype
    status = jnp.where(total != 0, INFEASIBLE, jnp.asarray(verdict.status, np.int32))
    ray = jnp.where(total != 0, jnp.sign(total), (verdict.cut_side * answer.nodes).astype(dtype))
    return Outcome(
        status=jnp.where(invalid, INVALID, status),
        objective=verdict.objective,
        bound=verdict.bound,
        residual=verdict.residual,
        iterations=counter.iterations,
        prices=answer.prices,
        flow=answer.flow,
        supply=verdict.shipped,
        history=counter.columns,
        nodes=ray != 0,
        ray=ray,
        direction=answer.direction + jnp.zeros(() if isinstance(answer.flow, Computed) else answer.flow.shape, dtype),
    )


@functools.partial(jitted, static=1)
def _finish(program: Program, outcome: Outcome) -> Outcome:
    """Settle the status, and blank the results that it does not stand behind: with NaN, or in the certificate 0."""
    status = outcome.status
    overflows = ~jnp.isfinite(outcome.objective) | ~jnp.isfinite(outcome.prices).all()
    status = jnp.where(overflows & ((status == LIMIT) | (status == OPTIMAL)), INVALID, status)
    has_answer = (status == OPTIMAL) | (status == LIMIT)
    is_stored = not isinstance(outcome.flow, Computed)
    feasible = jnp.where(status == UNBOUNDED, outcome.flow, 0) if program.may_be_unbounded and is_stored else None
    names = ("objective", "bound", "residual", "prices", "supply", *["flow"] * is_stored)
    outcome = outcome._replace(**{name: _nan_unless(has_answer, getattr(outcome, name)) for name in names})
    by_arc = outcome.flow, jnp.where(status == UNBOUNDED, outcome.direction, 0), feasible
    flow, direction, feasible = program.ops.closed(by_arc) if program.is_for_host else program.ops.opened(by_arc)
    nodes = (outcome.ray != 0) & (status == INFEASIBLE)
    return outcome._replace(
        status=status.astype(np.int32),
        flow=flow,
        feasible_flow=feasible,
        nodes=nodes,
        ray=jnp.where(nodes, outcome.ray, 0).astype(outcome.prices.dtype),
        direction=direction,
    )
