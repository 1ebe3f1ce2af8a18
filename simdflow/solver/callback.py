"""The host's side of a traced JAX program that runs on a CPU: the ordinary solve, with its results as plain arrays."""

import dataclasses
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.options import Options
from simdflow.problems import Assignment, MaxFlow, Transport, batches
from simdflow.solution import HISTORY_COLUMNS, INVALID, Status
from simdflow.solver import plan
from simdflow.solver.driver import HISTORY_ROWS


def _solved(problem: Any, start: Any, options: Options) -> Any:
    """None for bad data. Nothing may raise in a program."""
    from simdflow.solver import pipeline

    try:
        return pipeline.solved(problem.replace(), dataclasses.replace(options, start=start, strict=False))[0]
    except InputError:
        return None


def of_network(options: Options, like: dict[str, Any], given: tuple[Any, Any]) -> dict[str, Any]:
    solution = _solved(*given, options)
    return dict.fromkeys(like, 0) | {"status": INVALID} if solution is None else found_in(solution, like)


def found_in(solution: Any, like: dict[str, Any]) -> dict[str, Any]:
    """In the terms of the problem's network."""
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
    return found | ({"flow": solution.flow} if "flow" in like else {})


def of_networks(options: Options, like: dict[str, Any], given: tuple[Any, Any], marks: tuple[Any, Any]) -> Any:
    """Small entropic problems are quicker as a batch. None for any others."""
    from simdflow.solver import pipeline, small_entropic

    (problem, start), marked = given, dict[str, bool]()
    if not isinstance(problem, Transport) or start is not None:
        return None
    batches.mapped(lambda name, mark, axes: marked.update({name: mark is True}), problem._AXES, vars(marks[0]))

    def padded(name: str, value: Any, axes: int) -> Any:
        return value.reshape(*value.shape, *[1] * (axes + 1 - value.ndim)) if marked[name] else value

    batch = batches.unchecked(problem, batches.mapped(padded, problem._AXES, vars(problem)))
    try:
        is_small = batch._batch and plan.is_small_entropic(batch, options)
        solution = small_entropic.solve_batch(batch, options, pipeline.solved) if is_small else None
    except InputError:
        return None
    return solution and found_in(solution, like)


def of_matrices(options: Options, like: dict[str, Any], given: tuple[Assignment, Any]) -> dict[str, Any]:
    """`Members`, by name. Bad data in one matrix spoil no other."""
    from simdflow.solver import matchings, pipeline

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
