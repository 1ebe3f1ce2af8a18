"""A solve on a network as one JAX program, in which nothing can raise or read a clock."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.answers import (
    HISTORY_COLUMNS,
    INFEASIBLE,
    INVALID,
    LIMIT,
    OPTIMAL,
    UNBOUNDED,
    Answer,
    Certificate,
    Status,
)
from simdflow.arrays import Array, Operand, is_integer, library
from simdflow.costs.family import Arcs
from simdflow.interop.jax.clouds import best_flow, of_entropic_plan
from simdflow.interop.jax.rules import failed_unless
from simdflow.interop.jax.stored import of_flow
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.methods.protocol import BulkMethod, Hint, Start
from simdflow.models.network import Network
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options
from simdflow.problems import MaxFlow, NetworkKind
from simdflow.problems.base import NetworkProblem
from simdflow.proof.network.checker import Checker, Judge
from simdflow.reductions import minimum_cut as cuts
from simdflow.reductions.pieces import Expansion
from simdflow.results.solutions import Solution
from simdflow.sites import Site
from simdflow.solver import bridge as callback
from simdflow.solver import driver, plan
from simdflow.solver import failures as result
from simdflow.solver.bridge import Found
from simdflow.solver.driver import StepCounter
from simdflow.solver.network import runner as stages
from simdflow.solver.starts import for_network

MAX_ITERATIONS = 240_000
SHARP, SHARP_STEPS = 1e-3, 600  # the share of the tolerance that a derivative's flow is taken to, and the most steps


class Program(NamedTuple):
    """What the compiled code is specialised on."""

    ops: Backend
    precision: Precision
    stages: tuple[plan.Stage, ...]
    origins: int | None
    limit: int
    may_be_unbounded: bool
    is_for_host: bool
    """Whether the results leave a mesh for the host."""
    has_least_cut: bool
    """Whether a max flow's prices are to mark only what the sources reach, as the host's do."""


def solve(
    site: Site, problem: NetworkKind, expansion: Expansion, network: Network, precision: Precision,
    request: plan.Request, start: Start, options: Options,
) -> Solution:  # fmt: skip
    """The solution does not yet hold its problem. Data from a builder on the host have been checked already."""
    ops, is_from_host, planned = site.ops, site.builder is not site.ops, plan.for_network(site.ops, network, request)
    is_computed = isinstance(network.cost, Computed)
    is_hosted = plan.may_call_host(problem, options) and not (is_computed and jax.default_backend() != "cpu")
    constants = ops.placed((network, start)) if is_from_host else ops.constant((network, start))
    has_least_cut = is_hosted and isinstance(problem, MaxFlow)
    settings = problem._origins, step_limit(options), problem._may_be_unbounded, is_from_host, has_least_cut
    program = Program(ops, precision, planned, *settings)
    if is_hosted:
        fields = _fields(program, _hosted(program, problem, expansion, constants[0], options))
    else:
        invalid = not is_from_host and is_invalid(problem)
        fields = _solve(program, *constants, invalid, _integer_total(problem, network))
    fields |= {} if is_from_host else _with_derivatives(program, network, fields)
    method = "+".join(stage.method.name for stage in planned)
    solution = problem._SOLUTION(**fields, problem=None, method=method, backend=ops.name, tol=Granted(precision.tol))
    if isinstance(problem, MaxFlow):
        solution = _as_max_flow(ops, is_hosted, constants[0], solution)
    return result.as_hosted(solution) if is_hosted else solution


def step_limit(options: Options) -> int:
    return MAX_ITERATIONS if options.max_iterations is None else min(options.max_iterations, 2**30)


def is_invalid(problem: NetworkProblem) -> Array:
    return jnp.stack([jnp.any(rule.broken) for rule in problem._rules()]).any()


def _hosted(program: Program, problem: NetworkKind, expansion: Expansion, network: Network, options: Options) -> Found:
    """The host takes the problem itself, to use any structure in it. A computed flow follows from the prices."""
    ops, dtype, is_computed = program.ops, program.precision.dtype, isinstance(network.cost, Computed)
    by_arc = () if is_computed else ("flow", "direction") if program.may_be_unbounded else ("flow",)
    shapes = dict.fromkeys(("prices", "shipped", "ray"), network.supply.shape) | dict.fromkeys(by_arc, expansion.shape)

    def in_xla(given: callback.Inputs) -> Found:
        pieces, own = Expansion.of(given[0]._network(ops, dtype))
        start = for_network(ops, given[0], own, dataclasses.replace(options, start=given[1]), dtype)
        found = _found(program, own, start, is_invalid(given[0]), _integer_total(given[0], own))
        return found | {name: pieces.summed(found[name]).reshape(pieces.shape) for name in by_arc}

    if isinstance(getattr(options.start, "flow", None), Computed):
        options = dataclasses.replace(options, start=options.guess)
    found = callback.hosted(problem, options, callback.like(shapes, dtype), in_xla)
    if is_computed:
        return found | {
            "flow": ops.map(best_flow, network.arcs, network.at_ends(found["prices"])),
            "direction": jnp.zeros((), dtype),
        }
    with_pieces = Answer(found["flow"], None, None, found.get("direction", jnp.zeros_like(found["flow"])))
    flow, _, _, direction = expansion._replace(whole=ops.constant(expansion.whole)).unfolded(with_pieces)
    return found | {"flow": flow, "direction": direction}


@functools.partial(jax.jit, static_argnums=0)
def _with_derivatives(program: Program, network: Network, fields: Found) -> Found:
    code, (ops, precision, *_) = fields["status"].code, program
    has_answer = (code == OPTIMAL) | (code == LIMIT)
    if isinstance(network.cost, Computed):
        results = of_entropic_plan(ops, precision.tol, network, has_answer, fields)
    else:
        method = plan.for_derivative(program.stages[-1])
        sharpen = None if method is None else functools.partial(_sharpened, program, method)
        results = of_flow(ops, precision.tol, sharpen, network, has_answer, fields)
    flow = results.pop("flow")
    flow = (
        ops.map(_nan_unless, has_answer, flow)
        if isinstance(flow, Computed)
        else failed_unless(has_answer, flow, network)
    )
    return {name: failed_unless(has_answer, value, network) for name, value in results.items()} | {"flow": flow}


def _nan_unless(test: Array, values: Array) -> Array:
    return values * jnp.where(test, 1, np.nan).astype(values.dtype)


def _sharpened(
    program: Program, method: BulkMethod, network: Network, has_answer: Array, flow: Array, prices: Array
) -> tuple[Array, Array]:
    """A more accurate flow and prices, for a derivative. Newton's method cannot take linear arcs."""
    ops, tol = program.ops, program.precision.tol
    finer = program.precision._replace(tol=min(tol, max(SHARP * tol, 64 * program.precision.eps)))
    skip = ~has_answer | ops.total(_is_linear, flow, network.arcs, how="max").astype(bool)
    setup, counter = driver.Setup(ops, finer, method, Judge(ops), program.origins), StepCounter(SHARP_STEPS, skip)
    answer, verdict = driver.drive(setup, network, network, network.layout(ops), Hint(prices), counter)
    is_better = ~skip & (verdict.error <= tol)
    return jnp.where(is_better, answer.flow, flow), jnp.where(is_better, answer.prices, prices)


def _is_linear(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    return jnp.where(arc.curve.is_flat() & (arc.lower < arc.upper), 1, 0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_max_flow(ops: Backend, is_least: bool, network: Network, solution: Solution) -> Solution:
    opened = dataclasses.replace(solution, flow=ops.opened(solution.flow))
    restated = cuts.restated(ops, ops.opened(network), opened, is_least)
    history = solution.history | {name: 0 - solution.history[name] for name in ("objective", "bound")}
    return dataclasses.replace(restated, flow=solution.flow, history=history)


def _integer_total(problem: Any, network: Network) -> Operand:
    """The exact total of integer supplies, which their floats may round to 0."""
    if network.most is not None or network.gain is not None:
        return 0
    sides = [problem.supply] if problem._origins is None else [getattr(problem, name) for name in problem.SIDES]
    if any(not np.ndim(side) or not is_integer(side) for side in sides):
        return 0
    totals = [jnp.sum(side) if library(side) == "jax" else int(side.sum()) for side in sides]
    if all(type(total) is int for total in totals):
        return int(np.sign(totals[0] - sum(totals[1:])))
    totals = [np.int64(total).astype(jnp.result_type(int)) if type(total) is int else total for total in totals]
    return totals[0] - sum(totals[1:])


@functools.partial(jax.jit, static_argnums=0)
def _solve(program: Program, network: Network, start: Start, invalid: Array, total: Array) -> Found:
    """It is one program. Between two, arcs that do not divide evenly would be whole on each device of a mesh."""
    return _fields(program, _found(program, network, start, invalid, total))


def _found(program: Program, network: Network, start: Start, invalid: Array, total: Array) -> Found:
    ops, counter = program.ops, StepCounter(program.limit, jnp.asarray(invalid | (total != 0)))
    network, start = ops.opened((network, start))
    if program.origins is None:  # a bad id must not lead a sweep astray
        top = max(network.supply.shape[0] - 1, 0)
        network = network._replace(tail=network.tail.clip(0, top), head=network.head.clip(0, top))
    checker = Checker(ops, network, program.precision, program.origins, program.may_be_unbounded)
    answer, verdict = stages.run(ops, program.stages, checker, start, counter)
    flow, prices, dtype = answer.flow, answer.prices, answer.prices.dtype
    if program.has_least_cut:
        inside = cuts.least_side(ops, network, flow, prices, verdict.status == OPTIMAL)
        prices = inside.astype(dtype) - (network.most > 0)
    status = jnp.where(total != 0, INFEASIBLE, jnp.asarray(verdict.status, np.int32))
    return {name: getattr(verdict, name) for name in ("objective", "bound", "residual", "shipped")} | {
        "status": jnp.where(invalid, INVALID, status),
        "flow": flow,
        "prices": prices,
        "ray": jnp.where(total != 0, jnp.sign(total), (verdict.cut_side * answer.nodes).astype(dtype)),
        "direction": answer.direction + jnp.zeros(() if isinstance(flow, Computed) else flow.shape, dtype),
        "steps": counter.iterations,
        "history": counter.history,
    }


@functools.partial(jax.jit, static_argnums=0)
def _fields(program: Program, found: Found) -> Found:
    ops, status, ray = program.ops, found["status"], found["ray"]
    overflow = ~jnp.isfinite(found["objective"]) | ~jnp.isfinite(found["prices"]).all()
    status = jnp.where(overflow & ((status == LIMIT) | (status == OPTIMAL)), INVALID, status)
    nodes = (ray != 0) & (status == INFEASIBLE)
    is_computed = isinstance(found["flow"], Computed)
    names = ("objective", "bound", "residual", "prices", "shipped", *["flow"] * (not is_computed))
    is_stored = program.may_be_unbounded and not is_computed
    feasible = jnp.where(status == UNBOUNDED, found["flow"], 0) if is_stored else None
    found |= {name: _nan_unless((status == OPTIMAL) | (status == LIMIT), found[name]) for name in names}
    direction = jnp.where(status == UNBOUNDED, found["direction"], 0)
    flow, direction, feasible = (ops.closed if program.is_for_host else ops.opened)(
        (found["flow"], direction, feasible)
    )
    return {name: found[name] for name in ("objective", "bound", "residual", "prices")} | {
        "status": Status(status.astype(np.int32)),
        "flow": flow,
        "_feasible_flow": feasible,
        "supply": found["shipped"],
        "certificate": Certificate(nodes, jnp.where(nodes, ray, 0).astype(found["prices"].dtype), direction),
        "iterations": found["steps"],
        "history": dict(zip(HISTORY_COLUMNS, found["history"].T, strict=True)),
    }
