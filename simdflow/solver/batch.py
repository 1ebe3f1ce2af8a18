"""Solves a batch of problems on networks: as one JAX program, or else member by member."""

import dataclasses
import math
from typing import Any

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL, UNBOUNDED
from simdflow.arrays import Array, cast, namespace
from simdflow.errors import InfeasibleError, InputError, LimitError
from simdflow.kernels.computed import Computed, MemberPlans, Scattered
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch, has_time
from simdflow.options import Options, Solver
from simdflow.outcome import FIGURES, Failure, Outcome, Solved, Summary, complete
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
    """Solve each member with the `solver`. `first` is what a first stage has made of the whole batch, if one ran."""
    if first is not None and (outcome := _fill_in(problem, options, solver, first, watch)) is not None:
        return outcome
    site = Site.of(problem, options)
    if site.ops.can_trace:
        return _solve_as_program(site, problem, options, solver)
    shape = problem.batch_shape
    members: list[Problem] = []
    found: list[Outcome] = []

    def solve_in_turn() -> Chunks[None]:
        """Check all the members, and then solve them. The first is solved in any case, since it gives the shapes."""
        for index in np.ndindex(shape):
            if members and not (yield UNCOUNTED):
                break
            members.append(problem.member(index))
        for index, member in zip(np.ndindex(shape), members, strict=False):
            if found and not (yield UNCOUNTED):
                break
            found.append(solver(member, options.within(watch.seconds_left, start=_start_of(options, shape, index))))

    drive_serial(solve_in_turn(), watch)
    summary = Summary(
        method="+".join(dict.fromkeys(name for one in found for name in one.summary.method.split("+"))),
        backend=found[0].summary.backend,
        tol=max(one.summary.tol for one in found),
        failure=_first_failure(problem, found)
        or _out_of_time(problem, np.arange(len(found), math.prod(shape)), options),
        parts=tuple(Solved(None, one) for one in found) if problem.tensor_facts.varied else (),
    )
    return _stack(shape, [complete(one) for one in found])._replace(summary=summary)


def _fill_in(problem: Problem, options: Options, solver: Solver, first: Outcome, watch: Watch) -> Outcome | None:
    """Solve the members that a first stage has left, and write them into its arrays.

    Return None if one has no optimum or is exact, because those arrays cannot hold its certificate or its integers.
    """
    method = first.summary.method
    for member in np.argwhere(first.status != OPTIMAL):
        if not drive_serial(has_time(), watch):
            break
        index = tuple(member.tolist())
        found = solver(problem.member(index), options.within(watch.seconds_left, strict=False))
        if found.status == LIMIT and not drive_serial(has_time(), watch):
            break
        if found.status != OPTIMAL or found.summary.tol == 0:
            return None
        for name in ("status", "flow", "prices", *FIGURES):
            getattr(first, name)[index] = getattr(found, name)
        method = max(method, found.summary.method, key=len)
    return first.with_summary(method=method, failure=_out_of_time(problem, np.flatnonzero(first.status), options))


def _first_failure(problem: Problem, found: list[Outcome]) -> Failure | None:
    """Name the first infeasible member, or else the first that has no optimum."""
    failed = {k: one.summary.failure for k, one in enumerate(found) if one.summary.failure is not None}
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
    if np.ndim(options.guess) < 2:
        return options.start
    return options.guess[index] if np.shape(options.guess)[:-1] == shape else None


def _stack(shape: tuple[int, ...], members: list[Outcome]) -> Outcome:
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

        member = problem.derive(**batches.mapped(pick, problem.AXES, fields_of(problem)))
        start = options.start if np.ndim(options.guess) < 2 else guess
        return solver(member, dataclasses.replace(options, start=start)).with_summary(parts=())

    with site.scope(arrays), jax.enable_x64(site.ops.float_type(np.dtype(float), arrays).itemsize == 8):
        batches.mapped(note_if_batched, problem.AXES, fields_of(problem))
        has_guesses = np.shape(options.guess)[:-1] == shape
        guesses = jax.numpy.reshape(options.guess, (math.prod(shape), -1)) if has_guesses else None
        outcome = jax.vmap(solve_member)(batched, guesses)
        outcome = jax.tree.map(lambda array: array.reshape((*shape, *array.shape[1:])), outcome)
        return failures.after_program(site, outcome, options)
