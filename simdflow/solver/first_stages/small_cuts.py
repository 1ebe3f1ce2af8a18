"""Solves and proves small max-flow problems in one compiled call. It vouches only for an optimum."""

import math

import numpy as np

from simdflow.kernels.numba.compiling import kernel
from simdflow.methods.serial import small_max_flow
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import MaxFlow
from simdflow.problems.precision import precision_on_host
from simdflow.proof.network import listed
from simdflow.solver.first_stages import members
from simdflow.solver.first_stages.members import BOUND, IS_EXACT, OBJECTIVE, RESIDUAL, STEPS, by_member, place_in


def solve(problem: MaxFlow, options: Options, watch: Watch) -> Outcome | None:
    """Solve one problem, or each member of a batch. A start is not used, since fitting it would take as long."""
    batch = problem.batch_shape
    count = math.prod(batch)
    arcs = problem.tail.size
    nodes = problem.num_nodes
    if (role := _roles(problem)) is None:
        return None
    members.guess_of(options, batch, nodes)  # A start that is no array of numbers must still be refused.
    tol = precision_on_host(problem, options.tol).tol
    ends = np.array((problem.tail, problem.head), np.int64)
    capacities = by_member(problem.capacity, batch, arcs)
    flow = np.empty((count, arcs))
    inside = np.empty((count, nodes), bool)
    shipped = np.empty((count, nodes))

    def solve_run(figures: np.ndarray, start: int, stop: int) -> None:
        space = np.empty(small_max_flow.space_for(nodes, arcs))
        _solve(ends, capacities, role, tol, flow, inside, shipped, space, figures, start, stop)

    figures = members.solve_all(solve_run, count, arcs, watch)
    arrays = {"flow": flow, "prices": inside.astype(float), "supply": shipped, "nodes": inside}
    return members.outcome_of(figures, batch, "shortest_path", tol, members.is_integer(problem.capacity), **arrays)


def _roles(problem: MaxFlow) -> np.ndarray | None:
    """Mark the sources with 1 and the sinks with -1. Return None unless they are distinct nodes, given as integers."""
    role = np.zeros(max(problem.num_nodes, 0), np.int64)
    for ids, mark in ((problem.source, 1), (problem.sink, -1)):
        if type(ids) is int:
            is_valid = 0 <= ids < role.size and not role[ids]
        else:
            is_valid = type(ids) is np.ndarray and ids.dtype.kind == "i" and ids.size > 0
            is_valid = is_valid and ids.min() >= 0 and ids.max() < role.size and not role[ids].any()
        if not is_valid:
            return None
        role[ids] = mark
    return role


@kernel
def _solve(
    ends: np.ndarray, capacities: np.ndarray, role: np.ndarray, tol: float, flows: np.ndarray, inside: np.ndarray,
    shipped: np.ndarray, space: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`."""
    figures[start:stop, OBJECTIVE] = np.nan
    if not (listed.are_nodes(ends[0], role.size) and listed.are_nodes(ends[1], role.size)):
        return
    work = small_max_flow.laid_out(space, ends, role.size)
    for k in range(start, stop):
        capacity = capacities[place_in(capacities, k)]
        paths = small_max_flow.solve(work, capacity, role, flows[k], inside[k])
        if paths != small_max_flow.GAVE_UP:
            is_whole = listed.are_whole(capacity)
            proved = listed.of_cut(
                ends, capacity, role, 0.0 if is_whole else tol, flows[k], inside[k], shipped[k], work.spare
            )
            figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved
            figures[k, STEPS], figures[k, IS_EXACT] = paths, is_whole
