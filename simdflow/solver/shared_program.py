"""A solve for several commodities as one JAX program, with the gradient of its objective."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.arrays import Array
from simdflow.errors import InputError
from simdflow.interop import hosting
from simdflow.interop.gradients.stored import failed_unless
from simdflow.kernels.base import Backend
from simdflow.methods.bulk.shared_step import SharedStep
from simdflow.options import Options
from simdflow.problems import Equilibrium
from simdflow.problems.network import Granted, Precision
from simdflow.solution import HISTORY_COLUMNS, INVALID, LIMIT, OPTIMAL, Certificate, Status
from simdflow.solver import callback, commodities, driver, plan, result
from simdflow.solver.commodities import Fields, Shared
from simdflow.solver.program import MAX_ITERATIONS


def solve(ops: Backend, problem: Shared, precision: Precision, method: SharedStep, options: Options) -> Any:
    limit = MAX_ITERATIONS if options.max_iterations is None else min(options.max_iterations, 2**30)
    is_hosted, dtype = plan.may_call_host(problem, options), precision.dtype
    origins = problem._origins_in_use() if isinstance(problem, Equilibrium) else None
    nodes, arcs = problem.num_nodes, problem.num_arcs

    def in_xla(given: tuple[Any, Any]) -> Fields:
        own = _with_origins(given[0], origins)
        setup, network, hint = commodities.prepared(ops, own, precision, method, given[1], dtype, limit)
        is_invalid, layout = jnp.stack([jnp.any(rule.broken) for rule in own._rules()]).any(), network.layout(ops)
        answer, verdict, steps, history = driver.drive_traced(setup, network, layout, hint, is_invalid, None, limit)
        found = commodities.fields_of(ops, own, network, layout, answer, verdict)
        found |= found.pop("certificate")._asdict() | {"steps": steps, "history": history}
        if origins is not None:
            found["skims"] = commodities.skims(ops, own._roads(ops, dtype), own.trips.shape, found["times"])
        found |= {name: getattr(verdict, name) for name in ("objective", "bound", "residual")}
        return found | {"status": jnp.where(is_invalid, INVALID, verdict.status).astype(np.int32)}

    count = len(problem.supply if origins is None else origins)  # type: ignore[union-attr]
    shapes: dict[str, Any] = dict.fromkeys(("status", "steps", "objective", "bound", "residual"), ())
    shapes |= {"history": (driver.HISTORY_ROWS, 4), "prices": (count, nodes), "ray": (count, nodes)}
    if isinstance(problem, Equilibrium):
        shapes |= dict.fromkeys(("flow", "times", "direction"), (arcs,))
        shapes |= {"origin_flow": (count, arcs), "supply": (nodes,), "skims": problem.trips.shape}
    else:
        shapes |= dict.fromkeys(("flow", "direction"), (count, arcs)) | {"supply": (count, nodes)}
        shapes |= dict.fromkeys(("marginal_costs", "arc_prices"), (arcs,))
    like = {
        name: jax.ShapeDtypeStruct(one, np.int32 if name in ("status", "steps") else dtype)
        for name, one in shapes.items()
    }

    def on_host(given: tuple[Any, Any]) -> Fields:
        try:
            own = _with_origins(given[0].replace(), origins)
            solution = commodities.solve(own, dataclasses.replace(options, start=given[1], strict=False))[0]
        except InputError:  # nothing may raise in a program
            return dict.fromkeys(like, 0) | {"status": INVALID}
        found = callback.found_in(solution, like)
        return {name: found[name] if name in found else getattr(solution, name) for name in like}

    start = options.start and dataclasses.replace(options.start, history={})
    found = (
        hosting.hosted(on_host, in_xla, like, (problem, start)) if is_hosted else in_xla(_constant((problem, start)))
    )
    solution = _solution(
        ops, problem, {name: jnp.asarray(found[name], one.dtype) for name, one in like.items()}, origins
    )
    solution = dataclasses.replace(solution, method=method.name, tol=Granted(precision.tol))
    return result.as_hosted(solution) if is_hosted else solution


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _with_origins(problem: Any, origins: np.ndarray | None) -> Any:
    """The program's shapes were settled before the trips were known."""
    vars(problem)["_given_origins"] = origins
    return problem


def _solution(ops: Backend, problem: Shared, found: Fields, origins: np.ndarray | None) -> Any:
    """By the envelope theorem, the objective changes with the data as the Lagrangian does at the fixed answer."""
    status, dtype, data = found.pop("status"), found["flow"].dtype, problem._arrays()
    has_answer, ray = (status == OPTIMAL) | (status == LIMIT), found.pop("ray")
    fields = {"certificate": Certificate(ray != 0, ray, found.pop("direction")), "iterations": found.pop("steps")}
    fields["history"] = dict(zip(HISTORY_COLUMNS, found.pop("history").T, strict=True))
    if isinstance(problem, Equilibrium):
        roads, fields["origins"] = problem._roads(ops, dtype), jnp.asarray(origins)
        lagrangian = roads.beckmann(found["flow"]) + (roads.trips * _finite(found["skims"][origins])).sum()
    else:
        arcs, flow, prices = problem._shared(ops, dtype), found["flow"], found["prices"]
        tail, head = (
            jnp.broadcast_to(jnp.asarray(end, np.int32), flow.shape[1:]) for end in (problem.tail, problem.head)
        )
        minus_reduced = (
            prices[:, tail] - prices[:, head] - found["marginal_costs"] - jax.lax.stop_gradient(problem.commodity_cost)
        )
        lagrangian = (arcs.cost * flow.sum(axis=0) + arcs.curve.value(flow.sum(axis=0))).sum()
        lagrangian += (problem.commodity_cost * flow).sum() + (problem.supply * prices).sum()
        lagrangian -= (found["arc_prices"] * _finite(arcs.upper)).sum()
        lagrangian -= (jnp.maximum(minus_reduced, 0) * _finite(problem.commodity_upper)).sum()
    objective = found.pop("objective") + (lagrangian - jax.lax.stop_gradient(lagrangian)).astype(dtype)
    fields["objective"] = failed_unless(has_answer, objective, data)
    fields |= {name: _with_no_derivative(value, data) for name, value in found.items()}
    return problem._SOLUTION(**fields, status=Status(status), problem=problem, method="", backend=ops.name, tol=0)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


@jax.custom_jvp
def _with_no_derivative(values: Array, data: Any) -> Array:
    """Its derivative is NaN, lest it pass for 0."""
    return values


@_with_no_derivative.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return primals[0], jax.jvp(lambda *given: failed_unless(False, *given), primals, tangents)[1]
