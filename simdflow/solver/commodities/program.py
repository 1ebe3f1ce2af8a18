"""A solve for several commodities as one JAX program, with the gradient of its objective."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.answers import HISTORY_COLUMNS, INVALID, LIMIT, OPTIMAL, Certificate, Status
from simdflow.interop import commodities
from simdflow.interop.jax.rules import failed_unless, following, with_no_derivative
from simdflow.kernels.base import Backend
from simdflow.models.network import as_vector
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options
from simdflow.problems import AnyProblem, Commodities, Equilibrium
from simdflow.results.solutions import Solution
from simdflow.solver import bridge as callback
from simdflow.solver import failures as result
from simdflow.solver import plan
from simdflow.solver.bridge import Found
from simdflow.solver.commodities import stacked, traffic
from simdflow.solver.driver import StepCounter
from simdflow.solver.network.program import is_invalid, step_limit
from simdflow.solver.plan import Stage


def solve(
    ops: Backend, problem: Commodities, precision: Precision, stages: Sequence[Stage], options: Options
) -> Solution:
    is_hosted, dtype = plan.may_call_host(problem, options), precision.dtype
    origins = problem._origins_in_use() if isinstance(problem, Equilibrium) else None
    nodes, arcs = problem.num_nodes, problem.num_arcs

    def in_xla(given: callback.Inputs) -> Found:
        own = _with_origins(given[0], origins)
        counter = StepCounter(step_limit(options), invalid := is_invalid(own))
        verdict, found = stacked.solve(ops, own, precision, stages, given[1], counter)
        found |= found.pop("certificate")._asdict() | {"steps": counter.iterations, "history": counter.history}
        if origins is not None:
            found["skims"] = traffic.skims(ops, own._roads(ops, dtype), own.trips.shape, found["times"])
        found |= {name: getattr(verdict, name) for name in ("objective", "bound", "residual")}
        return found | {"status": jnp.where(invalid, INVALID, verdict.status).astype(np.int32)}

    count = len(problem.supply if origins is None else origins)  # type: ignore[union-attr]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("prices", "ray"), (count, nodes))
    if isinstance(problem, Equilibrium):
        shapes |= dict.fromkeys(("flow", "times", "direction"), (arcs,))
        shapes |= {"origin_flow": (count, arcs), "supply": (nodes,), "skims": problem.trips.shape}
    else:
        shapes |= dict.fromkeys(("flow", "direction"), (count, arcs)) | {"supply": (count, nodes)}
        shapes |= dict.fromkeys(("marginal_costs", "arc_prices"), (arcs,))
    like = callback.like(shapes, dtype)
    if is_hosted:
        found = callback.hosted(problem, options, like, in_xla, lambda own: _with_origins(own.replace(), origins))
    else:
        found = in_xla(jax.tree.map(_constant, (problem, options.start)))
    typed = {name: jnp.asarray(found[name], one.dtype) for name, one in like.items()}
    solution = _solution(ops, problem, typed, origins)
    solution = dataclasses.replace(solution, method=stages[0].method.name, tol=Granted(precision.tol))
    return result.as_hosted(solution) if is_hosted else solution


def _constant(leaf: object) -> object:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def _with_origins(problem: AnyProblem, origins: np.ndarray | None) -> Any:
    """The program's shapes were settled before the trips were known."""
    vars(problem)["_given_origins"] = origins
    return problem


def _solution(ops: Backend, problem: Commodities, found: Found, origins: np.ndarray | None) -> Solution:
    """By the envelope theorem, the objective changes with the data as the Lagrangian does at the fixed answer."""
    status, dtype, data = found.pop("status"), found["flow"].dtype, problem._arrays()
    has_answer, ray = (status == OPTIMAL) | (status == LIMIT), found.pop("ray")
    fields = {"certificate": Certificate(ray != 0, ray, found.pop("direction")), "iterations": found.pop("steps")}
    fields["history"] = dict(zip(HISTORY_COLUMNS, found.pop("history").T, strict=True))
    objective = found.pop("objective")
    fields |= {name: with_no_derivative(value, data) for name, value in found.items()}
    numbers = commodities.data_of(ops, problem, dtype)
    if isinstance(problem, Equilibrium):
        fields["origins"] = jnp.asarray(origins)
        objective = following(commodities.of_traffic, objective, numbers, (fields["flow"], fields["skims"]))
    else:
        tail, head = (as_vector(ops, end, problem.num_arcs, np.int32) for end in (problem.tail, problem.head))
        parts = (fields[name] for name in commodities.Products._fields[:4])
        answer = commodities.answer_of_products(tail, head, problem.commodity_cost, *parts)
        objective = following(commodities.of_products, objective, numbers, answer)
    fields["objective"] = failed_unless(has_answer, objective, data)
    return problem._SOLUTION(**fields, status=Status(status), problem=problem, method="", backend=ops.name, tol=0)
