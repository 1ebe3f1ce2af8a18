"""The one path of a solve, from a problem to its solution.

1. A first stage may solve a small or structured problem at once.
2. A batch becomes its members.
3. The first reduction that applies makes a plainer problem. That takes this path too, and its outcome is lifted.
4. A problem that needs no reduction goes to the solver of its model, which runs a plan.
5. `build` makes the solution from the outcome.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from simdflow import kernels, tunables
from simdflow.arrays import library, to_host
from simdflow.errors import InfeasibleError, InputError, LimitError
from simdflow.methods.watch import Watch
from simdflow.options import Options, Solver
from simdflow.outcome import Failure, Outcome
from simdflow.problems import MinCostFlow, Problem
from simdflow.problems.trees import register_with_jax
from simdflow.reductions import OF_PROBLEMS, Reduction
from simdflow.results import plans as plans  # Importing it registers its class.
from simdflow.results.solutions import Solution, build
from simdflow.sites import moves_to_host
from simdflow.solver import batch, first_stages, hosted, plan, shortfall
from simdflow.solver.plan import Stage


def solve(problem: Problem, options: Options) -> Solution:
    """Solve a problem. Unless `strict` is off, raise an error that holds the solution if there is no optimum."""
    register_with_jax()
    if options.traced:  # The optimum does not depend on the settings.
        options = tunables.mapped(_constant, options)
    if moves_to_host(problem, options):
        outcome, solution = hosted.solve(problem, options, outcome_of)
    else:
        solution = build(problem, outcome := outcome_of(problem, options))
    if options.tol is not None and library(options.tol) == "jax":
        solution = solution.restate(tol=options.tol)
    if problem.tensors:
        from simdflow.interop.torch.tensors import in_tensors

        solution = in_tensors(solution)
    if (failure := outcome.summary.failure) is None:
        return solution
    if failure.error is InfeasibleError and options.mesh is None and shortfall.can_relax(problem):
        failure = _with_shortfall(problem, outcome, options)
    raise failure.error(failure.message, solution)


def _constant(number: Any) -> Any:
    return kernels.backend("jax").constant(number) if library(number) == "jax" else number


def outcome_of(
    problem: Problem,
    options: Options,
    reductions: Sequence[type[Reduction]] = OF_PROBLEMS,
    tried: tuple[Stage, ...] = (),
) -> Outcome:
    """Solve a problem, with these reductions still open to it. The first stages that were `tried` have given up."""
    is_batch = problem.batch_shape and problem.MODEL != "assignment"  # An assignment's methods take a whole batch.
    if is_batch:
        batch.refuse_if_unfit(problem, options)
    planned = plan.first_stages(problem, options)
    if tried:
        planned = tuple(stage for stage in planned if stage not in tried)
    if planned or is_batch:
        watch = Watch(options.time_limit, None if is_batch else options.max_iterations, None)
        first = first_stages.run(problem, options, planned, watch)
        if is_batch:
            return batch.solve(problem, options, outcome_of, first, watch)
        if first is not None:
            return first

    problem.finish_intake()
    for place, kind in enumerate(reductions):
        if kind.applies(problem, options):
            reduction = kind.lower(problem, options)
            outcome = outcome_of(reduction.lowered, reduction.options, reductions[place + 1 :], tried + planned)
            if (lifted := reduction.lift(outcome)) is not None:
                return lifted
    return _solver_for(problem.MODEL)(problem, options, outcome_of)


@functools.cache
def _solver_for(model: str) -> Callable[[Any, Options, Solver], Outcome]:
    """Import a model's solver on first use, because it loads Numba. A small call would feel a second import."""
    if model == "assignment":
        from simdflow.solver.assignment import solve as matchings

        return matchings.solve
    if model == "commodities":
        from simdflow.solver.commodities import solve as commodities

        return commodities.solve
    from simdflow.solver.network import solve as networks

    return networks.solve


def _with_shortfall(problem: MinCostFlow, outcome: Outcome, options: Options) -> Failure:
    """Add to the message how much cannot be delivered. That takes one more solve, which may fail harmlessly."""
    failure = outcome.summary.failure
    solve_within = functools.partial(solve, options=Options(time_limit=options.time_limit))
    try:
        return failure._replace(
            message=shortfall.explain(problem, to_host(outcome.nodes), failure.message, solve_within)
        )
    except (InputError, LimitError):
        return failure
