"""The host's side of a JAX program that runs on a CPU: the ordinary solve, with its results as plain arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from simdflow.answers import HISTORY_COLUMNS, INVALID, Status
from simdflow.errors import InputError
from simdflow.interop.jax import hosting
from simdflow.options import Options
from simdflow.problems import AnyProblem, Assignment, MaxFlow, Transport, batches
from simdflow.results.solutions import Solution
from simdflow.solver import pipeline, plan
from simdflow.solver.driver import HISTORY_ROWS

Found: TypeAlias = dict[str, Any]
"""A solve's results by name, as arrays of fixed shapes."""
Inputs: TypeAlias = tuple[Any, Any]
"""A problem and its start."""


def like(shapes: dict[str, tuple[int, ...]], dtype: np.dtype) -> Found:
    """The types of a solve's figures, and of floats of these shapes."""
    shapes = dict.fromkeys(("objective", "bound", "residual"), ()) | {"history": (HISTORY_ROWS, 4)} | shapes
    counts = dict.fromkeys(("status", "steps"), jax.ShapeDtypeStruct((), np.int32))
    return counts | {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}


def hosted(
    problem: AnyProblem, options: Options, like: Found, in_xla: Callable[[Inputs], Found],
    checked: Callable[[Any], AnyProblem] = lambda problem: problem.replace(),
) -> Found:  # fmt: skip
    """The host's results where the program runs on a CPU, and those of `in_xla` on any other device."""
    plain = dataclasses.replace(options, start=None, strict=False)

    def on_host(given: Inputs) -> Found:
        try:
            return found_in(pipeline.solved(checked(given[0]), dataclasses.replace(plain, start=given[1]))[0], like)
        except InputError:  # nothing may raise in a program
            return dict.fromkeys(like, 0) | {"status": INVALID}

    start = dataclasses.replace(options.start, history={}) if isinstance(options.start, Solution) else options.start
    at_once = functools.partial(_of_small_transport, dataclasses.replace(options, start=None), like)
    return hosting.hosted(on_host, in_xla, like, (problem, start), at_once)


def found_in(solution: Solution, like: Found) -> Found:
    """The solution's arrays, in the terms of the problem's network."""
    rows = np.stack([solution.history[name] for name in HISTORY_COLUMNS], -1).astype(float)
    rows = rows if rows.shape[-2] <= HISTORY_ROWS else np.r_[rows[: HISTORY_ROWS - 1], rows[-1:]]
    history = np.full((*rows.shape[:-2], HISTORY_ROWS, len(HISTORY_COLUMNS)), np.nan)
    history[..., : rows.shape[-2], :] = rows
    found = {name: np.asarray(getattr(solution, name), float) for name in ("objective", "bound", "residual", "prices")}
    if isinstance(problem := solution.problem, MaxFlow):
        found |= {name: -found[name] for name in ("objective", "bound")}
        found["prices"][np.asarray(problem.source, int)], history[:, 1:3] = 0, -history[:, 1:3]
    found |= {"status": Status.of(solution.status).code, "steps": solution.iterations, "history": history}
    found |= {"shipped": solution.supply, "ray": solution.certificate.ray, "direction": solution.certificate.direction}
    return {name: found[name] if name in found else getattr(solution, name) for name in like}


def _of_small_transport(options: Options, like: Found, given: Inputs, marks: Inputs) -> Found | None:
    """Small transport problems are quicker as a batch. None for any others."""
    from simdflow.solver.first_stages import small_transport

    (problem, start), marked = given, dict[str, bool]()
    if not isinstance(problem, Transport) or start is not None:
        return None
    batches.mapped(lambda name, mark, axes: marked.update({name: mark is True}), problem._AXES, marks[0].__dict__)

    def padded(name: str, value: Any, axes: int) -> Any:
        return value.reshape(*value.shape, *[1] * (axes + 1 - value.ndim)) if marked[name] else value

    batch = batches.unchecked(problem, batches.mapped(padded, problem._AXES, vars(problem)))
    try:
        is_small = batch._batch and plan.is_small_transport(batch, options)
        solution = small_transport.solve_batch(batch, options, pipeline.solved) if is_small else None
    except InputError:
        return None
    return None if solution is None else found_in(solution, like)


def of_matrices(options: Options, like: Found, given: tuple[Assignment, Any]) -> Found:
    """`Members`, by name. Bad data in one matrix spoil no other."""
    from simdflow.solver.assignment import solve as matchings

    (problem, start), members = given, like["status"].shape[0]
    try:
        own = dataclasses.replace(options, start=start, strict=False)
        solution = matchings.solve(problem, own, pipeline.solved)[0]
    except InputError:
        if problem.cost.ndim == 2:
            return dict.fromkeys(like, 0) | {"status": INVALID, "mates": -1}
        single = {name: np.empty((1, *one.shape[1:])) for name, one in like.items()}
        parts = [
            of_matrices(options, single, (problem._member(index), None))
            for index in np.ndindex(problem.cost.shape[:-2])
        ]
        return {
            name: np.concatenate([np.broadcast_to(part[name], single[name].shape) for part in parts]) for name in like
        }
    found = {name: getattr(solution, name) for name in ("objective", "bound", "residual", "iterations", "prices")}
    found |= {"status": Status.of(solution.status).code, "mates": np.concatenate([solution.columns, solution.rows], -1)}
    found = {name: np.reshape(value, like[name].shape) for name, value in found.items()}
    is_optimal = not found["status"].any()
    return found | {
        "is_exact": False,
        "nodes": False if is_optimal else solution.certificate.nodes.reshape(members, -1),
    }
