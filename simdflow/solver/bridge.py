"""The bridge from a JAX program to the host. On a CPU the program calls the ordinary solve, for any kind of problem."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from simdflow import kernels
from simdflow.analysis.skims import find_skims
from simdflow.answers import HISTORY_COLUMNS, INVALID
from simdflow.errors import InputError
from simdflow.interop.jax import hosting
from simdflow.options import Options, Solver
from simdflow.outcome import Outcome, Solved, Summary, flow_of, history_of
from simdflow.problems import Problem, batches
from simdflow.problems.inputs import as_scalar
from simdflow.records import fields_of
from simdflow.solver import plan
from simdflow.solver.driver import HISTORY_ROWS

NOT_FLOATS = {"status": np.int32, "iterations": np.int32, "columns": np.int32, "rows": np.int32, "nodes": bool}


def like(
    dtype: np.dtype, shapes: Mapping[str, tuple[int, ...]], batch: tuple[int, ...] = (), has_history: bool = True
) -> Outcome:
    """Describe the outcome that a program expects: the figures of any solve, and the results of these shapes."""
    shapes = dict.fromkeys(("status", "iterations", "objective", "bound", "residual"), ()) | dict(shapes)
    types = {
        name: jax.ShapeDtypeStruct((*batch, *shape), NOT_FLOATS.get(name, dtype)) for name, shape in shapes.items()
    }
    history = dict.fromkeys(HISTORY_COLUMNS, jax.ShapeDtypeStruct((HISTORY_ROWS,), dtype)) if has_history else None
    return Outcome(**types, history=history)


def hosted(
    problem: Problem,
    options: Options,
    like: Outcome,
    in_xla: Callable[[Any, Any, Any], Outcome],
    solver: Solver,
    validate: Callable[[Any], Problem] = lambda problem: type(problem).for_solve(fields_of(problem)),
) -> Outcome:
    """Return the `solver`'s outcome where the program runs on a CPU, and that of `in_xla` on any other device.

    Both get the problem, its start and the tolerance. On the host, `validate` first makes a problem of the arrays, as
    a call would.
    """
    plain = dataclasses.replace(options, start=None, strict=False, tol=None)

    def solve(problem: Problem, start: Any, tol: Any) -> Outcome:
        problem = validate(problem)
        return _as_arrays(problem, solver(problem, dataclasses.replace(plain, start=start, tol=as_scalar(tol))), like)

    def on_host(problem: Problem, start: Any, tol: Any) -> Outcome:
        """Nothing may raise in a program, and bad data in one member of a batch must spoil no other."""
        try:
            return solve(problem, start, tol)
        except InputError:
            pass
        if not problem.batch_shape:
            blank = {"status": INVALID, "columns": -1, "rows": -1}
            return _only(like, jax.tree.map(lambda _: 0, like)._replace(**blank))
        found = jax.tree.map(lambda one: np.empty(one.shape, one.dtype), like)
        for index in np.ndindex(problem.batch_shape):
            for name, value in on_host(problem.member(index), None, tol).arrays().items():
                getattr(found, name)[index] = value
        return found

    def at_once(given: tuple[Problem, Any, Any], marks: tuple[Problem, Any, Any]) -> Outcome | None:
        """Under `vmap`, solve the members as one batch if a first stage takes that. Otherwise return None."""
        try:
            batch = _as_batch(given[0], marks[0])
            if given[1] is not None or marks[2] or not batch.batch_shape:
                return None
            own = dataclasses.replace(plain, tol=as_scalar(given[2]))
            is_quicker = plan.first_stages(batch, own)
            return _as_arrays(batch, solver(batch, own), like) if is_quicker else None
        except InputError:
            return None

    start = options.start
    if isinstance(start, Solved):  # A summary may hold traced arrays, which JAX would not see there.
        start = start._replace(outcome=start.outcome._replace(summary=None, history=None))
    return hosting.hosted(
        lambda given: on_host(*given),
        lambda given: _only(like, in_xla(*given)),
        like,
        (problem, start, options.tol),
        at_once,
    )


def as_hosted(summary: Summary) -> Summary:
    """Name the host as the back end if the program will run on a CPU. It chooses its methods only when that runs."""
    is_on_cpu = jax.default_backend() == "cpu"
    return dataclasses.replace(summary, method="auto", backend=kernels.host().name) if is_on_cpu else summary


def _only(like: Outcome, outcome: Outcome) -> Outcome:
    """Keep only the results that the program expects. One that the outcome lacks is zero."""
    expected = {name: getattr(outcome, name) for name, one in like._asdict().items() if one is not None}
    return Outcome(**{name: 0 if value is None else value for name, value in expected.items()})


def _as_arrays(problem: Problem, outcome: Outcome, like: Outcome) -> Outcome:
    """Turn the host's outcome into arrays of the fixed shapes that the program expects."""
    outcome = outcome._replace(objective=np.asarray(outcome.objective, float), bound=np.asarray(outcome.bound, float))
    if like.flow is not None:
        outcome = outcome._replace(flow=flow_of(outcome))
    if like.skims is not None:
        outcome = outcome._replace(skims=find_skims(problem, outcome.times, outcome.summary.backend))
    if like.history is not None:
        outcome = outcome._replace(history={name: _padded(rows) for name, rows in history_of(outcome).items()})
    return _only(like, outcome)


def _padded(rows: np.ndarray) -> np.ndarray:
    """Fit a column of the history to a program's length. A shorter one ends in NaN, and a longer keeps its last row."""
    rows = rows if rows.shape[-1] <= HISTORY_ROWS else np.r_[rows[: HISTORY_ROWS - 1], rows[-1:]]
    padded = np.full((*rows.shape[:-1], HISTORY_ROWS), np.nan)
    padded[..., : rows.shape[-1]] = rows
    return padded


def _as_batch(problem: Problem, marks: Problem) -> Problem:
    """Make a batch of a problem whose marked arrays have the axis of `vmap` first."""
    is_mapped: dict[str, bool] = {}
    batches.mapped(lambda name, mark, axes: is_mapped.update({name: mark is True}), problem.AXES, fields_of(marks))
    others = [getattr(marks, name) for name in problem.DATA if name not in problem.AXES]
    if any(mark is True for mark in jax.tree.leaves(others)):
        raise InputError("the members of a batch share their arcs")

    def with_own_axes(name: str, value: Any, axes: int) -> Any:
        return value.reshape(*value.shape, *[1] * (axes + 1 - value.ndim)) if is_mapped[name] else value

    return problem.unchecked(**batches.mapped(with_own_axes, problem.AXES, fields_of(problem)))
