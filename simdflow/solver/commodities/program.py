"""A solve for several commodities as one JAX program, with the gradient of its objective."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.analysis.skims import skims_on
from simdflow.answers import INVALID, LIMIT, OPTIMAL
from simdflow.interop import commodities
from simdflow.interop.jax.rules import failed_unless, following, with_no_derivative
from simdflow.kernels.base import Backend
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options, Solver
from simdflow.outcome import Outcome, Summary
from simdflow.problems.precision import precision_of
from simdflow.records import copy_with
from simdflow.sites import may_call_host
from simdflow.solver import bridge
from simdflow.solver.commodities import scenarios, stacked
from simdflow.solver.driver import StepCounter
from simdflow.solver.plan import Stage

CONSTANT = ("status", "iterations", "objective", "nodes", "ray", "direction")
"""The results that are not marked as having no derivative."""


def solve(
    ops: Backend, problem: Any, precision: Precision, planned: Sequence[Stage], options: Options, solver: Solver
) -> Outcome:
    """Trace the solve. Its shapes are settled now, so traced trips get a row for every zone."""
    dtype = precision.dtype
    origins = problem.origins_in_use() if problem.is_traffic else None
    like = bridge.like(dtype, _shapes_of(problem, origins))

    def in_xla(problem: Any, start: Any, tol: Any) -> Outcome:
        problem = copy_with(problem, fixed_origins=origins)
        own = precision_of(problem, ops, tol, [tol]) if isinstance(tol, jax.Array) else precision
        invalid = problem.breaks_a_rule() | (own.tol != own.tol)
        counter = StepCounter.for_caller(options.max_iterations, invalid)
        verdict, outcome = (scenarios if problem.is_stochastic else stacked).solve(
            ops, problem, own, planned, start, counter
        )
        if problem.is_traffic:
            outcome = outcome._replace(
                skims=skims_on(ops, problem.roads(ops, dtype), problem.trips.shape, outcome.times)
            )
        return outcome._replace(
            status=jnp.where(invalid, INVALID, verdict.status),
            objective=verdict.objective,
            bound=verdict.bound,
            residual=verdict.residual,
            iterations=counter.iterations,
            history=counter.columns,
        )

    def validate(problem: Any) -> Any:
        return copy_with(problem.derive(), fixed_origins=origins)

    summary = Summary(planned[0].method.name, ops.name, Granted(precision.tol))
    if may_call_host(problem, options):
        outcome = bridge.hosted(problem, options, like, in_xla, solver, validate)
        summary = bridge.as_hosted(summary)
    else:
        given = jax.tree.map(_constant, (problem, options.start, options.tol))
        outcome = in_xla(*given) if options.mesh is None else jax.jit(lambda: in_xla(*given))()
    typed = {name: jnp.asarray(getattr(outcome, name), one.dtype) for name, one in like.arrays().items()}
    outcome = _with_derivatives(ops, problem, Outcome(**typed, history=outcome.history))
    return outcome._replace(origins=None if origins is None else jnp.asarray(origins), summary=summary)


def _shapes_of(problem: Any, origins: np.ndarray | None) -> dict[str, tuple[int, ...]]:
    nodes, arcs = problem.num_nodes, problem.num_arcs
    count = problem.num_layers if origins is None else len(origins)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("prices", "nodes", "ray"), (count, nodes))
    if problem.is_traffic:
        shapes |= dict.fromkeys(("flow", "times", "direction"), (arcs,))
        return shapes | {"origin_flow": (count, arcs), "supply": (nodes,), "skims": problem.trips.shape}
    shapes |= dict.fromkeys(("flow", "direction"), (count, arcs)) | {"supply": (count, nodes)}
    if problem.is_stochastic:
        return shapes | {"scenario_costs": (count,)}
    return shapes | dict.fromkeys(("marginal_costs", "arc_prices"), (arcs,))


def _constant(leaf: object) -> object:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def _with_derivatives(ops: Backend, problem: Any, outcome: Outcome) -> Outcome:
    """By the envelope theorem, the objective changes with the data as the Lagrangian does at the fixed answer."""
    data = [array for array in problem.arrays() if isinstance(array, jax.Array)]
    marked = {name: with_no_derivative(value, data) for name, value in outcome.arrays().items() if name not in CONSTANT}
    outcome = outcome._replace(**marked)
    numbers = commodities.data_of(ops, problem, outcome.flow.dtype)
    if problem.is_stochastic:
        objective = following(
            commodities.of_scenarios, outcome.objective, numbers, (numbers, outcome.flow, outcome.prices)
        )
    elif problem.is_traffic:
        objective = following(commodities.of_traffic, outcome.objective, numbers, (outcome.flow, outcome.skims))
    else:
        parts = (getattr(outcome, name) for name in commodities.Products._fields[:4])
        answer = commodities.answer_of_products(*problem.ends(ops), numbers, *parts)
        objective = following(commodities.of_products, outcome.objective, numbers, answer)
    has_answer = (outcome.status == OPTIMAL) | (outcome.status == LIMIT)
    return outcome._replace(objective=failed_unless(has_answer, objective, data))
