"""Solves what a first stage has left of a batch: as one JAX program, or else member by member."""

import dataclasses
import math
from typing import Any

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL, UNBOUNDED
from simdflow.arrays import Array, cast, namespace, to_host
from simdflow.errors import InfeasibleError, InputError, LimitError
from simdflow.kernels.computed import Computed, MemberPlans, Scattered
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.options import Options, Solver
from simdflow.outcome import Failure, Outcome, Solved, Summary, complete
from simdflow.problems import Problem, batches
from simdflow.records import fields_of
from simdflow.sites import Site
from simdflow.solver import failures
from simdflow.solver.driver import drive_serial

UNSOLVED = {"status": LIMIT, "objective": np.nan, "bound": -np.inf, "residual": 1.0}
"""The results of a member that the time limit has left out. Its others are 0."""


def refuse_if_unfit(problem: Problem, options: Options) -> None:
    if not math.prod(problem.batch_shape):
        raise InputError(f"the batch has no members: its axes are {problem.batch_shape}")
    if options.mesh is not None:
        raise InputError("mesh: it shares out the arcs of one problem, and takes no batch")


def solve(problem: Problem, options: Options, solver: Solver, first: Outcome | None, watch: Watch) -> Outcome:
    """Solve the members with the `solver`, but for those that a first stage has proved in `first`."""
    shape = problem.batch_shape
    if first is None and (site := Site.of(problem, options)).ops.can_trace:
        return _solve_as_program(site, problem, options, solver)
    if first is not None and not first.status.any():
        return first
    left = np.arange(math.prod(shape)) if first is None else np.flatnonzero(first.status != OPTIMAL)
    found = drive_serial(_solve_in_turn(problem, options, solver, left, watch), watch)
    parts = found if first is None else [first, *found]
    summary = Summary(
        method="+".join(dict.fromkeys(name for one in parts for name in one.summary.method.split("+"))),
        backend=found[0].summary.backend,
        tol=max(one.summary.tol for one in parts),
        failure=_first_failure(problem, dict(zip(left.tolist(), found, strict=False)))
        or _out_of_time(problem, left[len(found) :], options),
        parts=tuple(Solved(None, one) for one in found) if first is None and problem.tensor_facts.varied else (),
    )
    rest = stack_members(shape if first is None else left.shape, [complete(one) for one in found])
    return (rest if first is None else _fill_in(complete(first), np.unravel_index(left, shape), rest))._replace(
        summary=summary
    )


def _solve_in_turn(
    problem: Problem, options: Options, solver: Solver, left: np.ndarray, watch: Watch
) -> Chunks[list[Outcome]]:
    """Check all these members, and then solve them. The first is solved in any case, since it gives the shapes."""
    shape = problem.batch_shape
    places = list(zip(*(axis.tolist() for axis in np.unravel_index(left, shape)), strict=True))
    members: list[Problem] = []
    found: list[Outcome] = []
    for index in places:
        if members and not (yield UNCOUNTED):
            break
        members.append(problem.member(index))
    for index, member in zip(places, members, strict=False):
        if found and not (yield UNCOUNTED):
            break
        found.append(solver(member, options.within(watch.seconds_left, start=_start_of(options, shape, index))))
    return found


def _fill_in(first: Outcome, places: tuple[np.ndarray, ...], rest: Outcome) -> Outcome:
    """Write the results of the members that a first stage has left into its arrays, in types that hold both."""
    filled = {}
    if first.arrival_prices is not None and rest.arrival_prices is None:
        rest = rest._replace(arrival_prices=rest.prices)
    for name, values in rest.arrays().items():
        whole = getattr(first, name)
        if name != "direction" or (rest.status == UNBOUNDED).any():
            values = to_host(values) if type(whole) is np.ndarray else namespace(whole).asarray(values)
            filled[name] = whole.astype(np.result_type(whole.dtype, values.dtype))
            filled[name][places] = values
    return first._replace(**filled, history=None)


def _first_failure(problem: Problem, found: dict[int, Outcome]) -> Failure | None:
    """Name the first infeasible member, or else the first that has no optimum."""
    failed = {k: one.summary.failure for k, one in found.items() if one.summary.failure is not None}
    if not failed:
        return None
    first = min(failed, key=lambda k: failed[k].error is not InfeasibleError)
    name = problem.name_member(np.unravel_index(first, problem.batch_shape))
    others = failures.count_others(len(failed), math.prod(problem.batch_shape))
    return Failure(failed[first].error, f"{name}: {failed[first].message}{others}")


def _out_of_time(problem: Problem, unsolved: np.ndarray, options: Options) -> Failure | None:
    if not (unsolved.size and options.strict):
        return None
    first = problem.name_member(np.unravel_index(unsolved[0], problem.batch_shape))
    return Failure(LimitError, f"{first}: stopped at the time limit, with {unsolved.size:,} of the members unsolved")


def _start_of(options: Options, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    """A batch's prices go to its members, and one problem's start goes to all of them."""
    if (earlier := _member_by_member(options.start)) is not None:
        is_alike = earlier.problem.batch_shape == shape
        return Solved(earlier.problem.member(index), earlier.outcome.member(index, shape)) if is_alike else None
    if np.ndim(options.guess) < 2 or _has_commodities(options.start):
        return options.start
    return options.guess[index] if np.shape(options.guess)[:-1] == shape else None


def _has_commodities(start: Any) -> bool:
    return isinstance(start, Solved) and start.problem.MODEL == "commodities"


def _member_by_member(start: Any) -> Solved | None:
    """Return the start if it is a batch with several commodities, whose methods need more than its prices."""
    return start if _has_commodities(start) and start.problem.batch_shape else None


def stack_members(shape: tuple[int, ...], members: list[Outcome]) -> Outcome:
    """Stack the members' outcomes. Those that a time limit has left out come last, and get what is in `UNSOLVED`."""
    missing = math.prod(shape) - len(members)

    def stack(values: list[Any], blank: Any = 0) -> Any:
        if any(isinstance(one, Computed) for one in values):
            return MemberPlans(values + [Scattered.empty(values[0].shape)] * missing, shape)
        xp = namespace(*values)
        whole = xp.stack([xp.asarray(one) for one in values])
        if missing:
            rest = xp.asarray(blank) if blank else cast(xp.asarray(0), whole.dtype)
            whole = xp.concatenate([whole, xp.broadcast_to(rest, (missing, *whole.shape[1:]))])
        return whole.reshape((*shape, *whole.shape[1:]))

    if any(one.arrival_prices is not None for one in members):  # Without node terms, arrivals pay the node's price.
        members = [one._replace(arrival_prices=one.prices) if one.arrival_prices is None else one for one in members]
    names = [name for name in members[0].arrays() if name not in ("direction", "is_exact")]
    outcome = Outcome(**{name: stack([getattr(one, name) for one in members], UNSOLVED.get(name, 0)) for name in names})
    if (outcome.status == UNBOUNDED).any():
        return outcome._replace(direction=stack([one.direction + 0 * one.flow for one in members]))
    zero = 0 * outcome.ray.reshape(-1)[:1].sum()
    return outcome._replace(direction=namespace(outcome.ray).broadcast_to(zero, tuple(outcome.flow.shape)))


def _solve_as_program(site: Site, problem: Problem, options: Options, solver: Solver) -> Outcome:
    """Trace one member's solve, and map it over the batch."""
    import jax

    shape = problem.batch_shape
    arrays = problem.arrays()
    batched: dict[str, Array] = {}
    if not site.is_traced:
        options.refuse_clock("on JAX a batch is one program")
        for index in np.ndindex(shape):
            problem.member(index)

    def note_if_batched(name: str, value: Any, axes: int) -> None:
        if np.ndim(value) > axes:
            own = np.shape(value)[np.ndim(value) - axes :]
            batched[name] = jax.numpy.broadcast_to(value, (*shape, *own)).reshape(math.prod(shape), *own)

    def solve_member(own: dict[str, Array], guess: Array) -> Outcome:
        def pick(name: str, value: Any, axes: int) -> Any:
            return batches.scalar_if_single(name, own[name]) if name in own else value

        member = problem.as_member(**batches.mapped(pick, problem.AXES, fields_of(problem)))
        start = options.start if np.ndim(options.guess) < 2 else guess
        if _has_commodities(options.start):
            start = None if _member_by_member(options.start) else options.start
        return solver(member, dataclasses.replace(options, start=start)).with_summary(parts=())

    with (
        site.scope(arrays),
        jax.enable_x64(site.ops.float_type(np.dtype(float), arrays + options.traced).itemsize == 8),
    ):
        batches.mapped(note_if_batched, problem.AXES, fields_of(problem))
        has_guesses = np.shape(options.guess)[:-1] == shape
        guesses = jax.numpy.reshape(options.guess, (math.prod(shape), -1)) if has_guesses else None
        outcome = jax.vmap(solve_member)(batched, guesses)
        outcome = jax.tree.map(lambda array: array.reshape((*shape, *array.shape[1:])), outcome)
        return outcome if options.rows else failures.after_program(site, outcome, options)
