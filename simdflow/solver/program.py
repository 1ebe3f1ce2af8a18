"""Runs a plan's stages as one JAX program, in which nothing can raise or read a clock."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array, is_integer, library
from simdflow.costs.family import Arcs
from simdflow.interop import hosting
from simdflow.interop.gradients.clouds import best_flow, of_entropic_plan
from simdflow.interop.gradients.stored import failed_unless, of_flow
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.methods.protocol import BulkMethod, Hint, Start
from simdflow.options import Options
from simdflow.problems import MaxFlow, NetworkKind
from simdflow.problems.network import Granted, Network, Precision
from simdflow.problems.pieces import Expansion
from simdflow.proof.checker import Judge
from simdflow.solution import (
    HISTORY_COLUMNS,
    INFEASIBLE,
    INVALID,
    LIMIT,
    OPTIMAL,
    UNBOUNDED,
    Answer,
    Certificate,
    Solution,
    Status,
)
from simdflow.solver import callback, cuts, driver, plan, result
from simdflow.solver.site import Site
from simdflow.solver.starts import for_network, hint_for

MAX_ITERATIONS = 240_000
SHARP, SHARP_STEPS = 1e-3, 600  # the share of the tolerance that a derivative's flow is taken to, and the most steps


class Program(NamedTuple):
    """What the compiled code is specialised on."""

    setups: tuple[driver.Setup, ...]
    limit: int
    may_be_unbounded: bool
    is_for_host: bool
    """Whether the results leave a mesh for the host."""
    has_least_cut: bool
    """Whether a max flow's prices are to mark only what the sources reach, as the host's do."""
    sharpener: BulkMethod | None


def solve(
    site: Site, problem: NetworkKind, expansion: Expansion, network: Network, precision: Precision,
    request: plan.Request, start: Start, options: Options,
) -> Solution:  # fmt: skip
    """The solution does not yet hold its problem. Data from a builder on the host have been checked already."""
    ops, is_from_host, stages = site.ops, site.builder is not site.ops, plan.for_network(site.ops, network, request)
    is_computed = isinstance(network.cost, Computed)
    is_hosted = plan.may_call_host(problem, options) and not (is_computed and jax.default_backend() != "cpu")
    constants = ops.placed((network, start)) if is_from_host else ops.constant((network, start))
    program = Program(
        tuple(driver.Setup(ops, precision, stage.method, Judge(ops), problem._origins) for stage in stages),
        MAX_ITERATIONS if options.max_iterations is None else min(options.max_iterations, 2**30),
        problem._may_be_unbounded,
        is_from_host,
        is_hosted and isinstance(problem, MaxFlow),
        plan.for_derivative(stages[-1]),
    )
    if is_hosted:
        fields = _fields(program, _hosted(program, problem, expansion, constants[0], options))
    else:
        fields = _solve(
            program, *constants, not is_from_host and _is_invalid(problem), _integer_total(problem, network)
        )
    fields |= {} if is_from_host else _with_derivatives(program, network, fields)
    method = "+".join(stage.method.name for stage in stages)
    solution = problem._SOLUTION(**fields, problem=None, method=method, backend=ops.name, tol=Granted(precision.tol))
    if isinstance(problem, MaxFlow):
        solution = _as_max_flow(ops, is_hosted, constants[0], solution)
    return result.as_hosted(solution) if is_hosted else solution  # type: ignore[no-any-return]


def _is_invalid(problem: NetworkKind) -> Array:
    return jnp.stack([jnp.any(rule.broken) for rule in problem._rules()]).any()


def _hosted(
    program: Program, problem: NetworkKind, expansion: Expansion, network: Network, options: Options
) -> dict[str, Any]:
    """The host takes the problem itself, to use any structure in it. A computed flow follows from the prices."""
    (ops, precision, *_), is_computed = program.setups[0], isinstance(network.cost, Computed)
    shapes: dict[str, Any] = dict.fromkeys(("status", "steps", "objective", "bound", "residual"), ()) | {
        "history": (driver.HISTORY_ROWS, 4)
    }
    shapes |= dict.fromkeys(("prices", "shipped", "ray"), network.supply.shape)
    shapes |= dict.fromkeys(
        () if is_computed else ("flow", "direction")[: 1 + program.may_be_unbounded], expansion.shape
    )
    like = {
        name: jax.ShapeDtypeStruct(shape, np.int32 if name in ("status", "steps") else precision.dtype)
        for name, shape in shapes.items()
    }

    def in_xla(given: tuple[Any, Any]) -> dict[str, Any]:
        pieces, own = Expansion.of(given[0]._network(ops, precision.dtype))
        start = for_network(ops, given[0], own, dataclasses.replace(options, start=given[1]), precision.dtype)
        found = _found(program, own, start, _is_invalid(given[0]), _integer_total(given[0], own))
        by_arc = (name for name in ("flow", "direction") if name in like)
        return found | {name: pieces.summed(found[name]).reshape(pieces.shape) for name in by_arc}  # type: ignore[no-any-return]

    plain = dataclasses.replace(options, start=None)
    start = options.guess if isinstance(getattr(options.start, "flow", None), Computed) else options.start
    start = dataclasses.replace(start, history={}) if isinstance(start, Solution) else start
    on_host, at_once = (functools.partial(one, plain, like) for one in (callback.of_network, callback.of_networks))
    found = hosting.hosted(on_host, in_xla, like, (problem, start), at_once)
    if is_computed:
        return found | {
            "flow": ops.map(best_flow, network.arcs, network.at_ends(found["prices"])),
            "direction": jnp.zeros((), precision.dtype),
        }
    with_pieces = Answer(found["flow"], None, None, found.get("direction", jnp.zeros_like(found["flow"])))
    flow, _, _, direction = expansion._replace(whole=ops.constant(expansion.whole)).unfolded(with_pieces)
    return found | {"flow": flow, "direction": direction}


@functools.partial(jax.jit, static_argnums=0)
def _with_derivatives(program: Program, network: Network, fields: dict[str, Any]) -> dict[str, Any]:
    names, code, setup = ("objective", "flow", "prices"), fields["status"].code, program.setups[-1]
    has_answer = (code == OPTIMAL) | (code == LIMIT)
    results: Any = [fields[name] for name in names]
    if isinstance(network.cost, Computed):
        found = of_entropic_plan(setup.ops, setup.precision.tol, network, has_answer, *results)
    else:
        method = program.sharpener
        sharpen = None if method is None else functools.partial(_sharpened, setup._replace(method=method))
        found = of_flow(setup.ops, setup.precision.tol, sharpen, network, has_answer, *results)
    results = dict(zip(names, found, strict=True)) | {name: fields[name] for name in ("bound", "supply")}
    flow = results.pop("flow")
    flow = (
        setup.ops.map(_nan_unless, has_answer, flow)
        if isinstance(flow, Computed)
        else failed_unless(has_answer, flow, network)
    )
    return {name: failed_unless(has_answer, value, network) for name, value in results.items()} | {"flow": flow}


def _nan_unless(test: Array, values: Array) -> Array:
    return values * jnp.where(test, 1, np.nan).astype(values.dtype)


def _sharpened(
    setup: driver.Setup, network: Network, has_answer: Array, flow: Array, prices: Array
) -> tuple[Array, Array]:
    """A more accurate flow and prices, for a derivative. Newton's method cannot take linear arcs."""
    precision = setup.precision._replace(
        tol=min(setup.precision.tol, max(SHARP * setup.precision.tol, 64 * setup.precision.eps))
    )
    newton = setup._replace(precision=precision)
    skip = ~has_answer | setup.ops.total(_is_linear, flow, network.arcs, how="max").astype(bool)
    found = driver.drive_traced(newton, network, network.layout(setup.ops), Hint(prices), skip, None, SHARP_STEPS)
    is_better = ~skip & (found.verdict.error <= setup.precision.tol)
    return jnp.where(is_better, found.answer.flow, flow), jnp.where(is_better, found.answer.prices, prices)


def _is_linear(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    return jnp.where(arc.curve.is_flat() & (arc.lower < arc.upper), 1, 0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_max_flow(ops: Backend, is_least: bool, network: Network, solution: Solution) -> Solution:
    opened = dataclasses.replace(solution, flow=ops.opened(solution.flow))
    restated = cuts.restated(ops, ops.opened(network), opened, is_least)
    history = solution.history | {name: 0 - solution.history[name] for name in ("objective", "bound")}
    return dataclasses.replace(restated, flow=solution.flow, history=history)


def _integer_total(problem: Any, network: Network) -> Array:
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
        hint = hint._replace(direction=driver.direction_of(setup, full, limit).reshape(shape))
    return driver.drive_traced(setup, network, network.layout(ops), hint, skip, before, limit)


def _in_xla(program: Program, network: Network, start: Start, skip: Array) -> dict[str, Any]:
    (first, *later), limit, may_be_unbounded = program[:3]
    found = _driven(first, limit, may_be_unbounded, network, start, skip, None)
    for setup in later:

        def finished(before: driver.Traced, setup: driver.Setup = setup) -> driver.Traced:
            is_done = skip | (before.verdict.status != LIMIT)  # under vmap, every member comes this way
            return _driven(setup, limit, may_be_unbounded, network, Start(before.answer.prices), is_done, before)

        is_due = ~skip & (found.verdict.status == LIMIT) & (found.steps < limit)
        found = first.ops.while_loop(lambda now: now[0], lambda now: (False, finished(now[1])), (is_due, found))[1]
    answer, verdict, steps, history = found
    dtype, shape = answer.prices.dtype, () if isinstance(answer.flow, Computed) else answer.flow.shape
    return {name: getattr(verdict, name) for name in ("objective", "bound", "residual", "shipped")} | {
        "status": jnp.asarray(verdict.status, np.int32),
        "flow": answer.flow,
        "prices": answer.prices,
        "ray": (verdict.cut_side * answer.nodes).astype(dtype),
        "direction": answer.direction + jnp.zeros(shape, dtype),
        "steps": steps,
        "history": history,
    }


@functools.partial(jax.jit, static_argnums=0)
def _solve(program: Program, network: Network, start: Start, invalid: Array, total: Array) -> dict[str, Any]:
    """In one program, since arcs that do not divide evenly would leave a mesh's first one whole on each device."""
    return _fields(program, _found(program, network, start, invalid, total))  # type: ignore[no-any-return]


def _found(program: Program, network: Network, start: Start, invalid: Array, total: Array) -> dict[str, Any]:
    ops, origins = program.setups[0].ops, program.setups[0].origins
    network, start = ops.opened((network, start))
    if origins is None:
        top = max(network.supply.shape[0] - 1, 0)
        network = network._replace(tail=network.tail.clip(0, top), head=network.head.clip(0, top))
    found = _in_xla(program, network, start, jnp.asarray(invalid | (total != 0)))
    if program.has_least_cut:
        inside = cuts.least_side(ops, network, found["flow"], found["prices"], found["status"] == OPTIMAL)
        found["prices"] = inside.astype(found["prices"].dtype) - (network.most > 0)
    status = jnp.where(invalid, INVALID, jnp.where(total != 0, INFEASIBLE, found["status"]))
    return found | {"status": status, "ray": jnp.where(total != 0, jnp.sign(total), found["ray"])}


@functools.partial(jax.jit, static_argnums=0)
def _fields(program: Program, found: dict[str, Any]) -> dict[str, Any]:
    ops, status, ray = program.setups[0].ops, found["status"], found["ray"]
    overflow = ~jnp.isfinite(found["objective"]) | ~jnp.isfinite(found["prices"]).all()
    status = jnp.where(overflow & ((status == LIMIT) | (status == OPTIMAL)), INVALID, status)
    nodes = (ray != 0) & (status == INFEASIBLE)
    names = (
        "objective",
        "bound",
        "residual",
        "prices",
        "shipped",
        *["flow"] * (not isinstance(found["flow"], Computed)),
    )
    is_stored = program.may_be_unbounded and not isinstance(found["flow"], Computed)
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
