"""Solves and proves small min-cost flow problems in one compiled call. It vouches only for an optimum."""

import math
from typing import Any

import numpy as np

from simdflow.kernels.numba.compiling import kernel
from simdflow.methods.serial import small_flow, small_newton
from simdflow.methods.watch import Watch
from simdflow.models.listed import ListedArcs
from simdflow.options import Options
from simdflow.outcome import Outcome, Solved
from simdflow.problems import MinCostFlow
from simdflow.problems.families import is_absent
from simdflow.problems.precision import precision_on_host
from simdflow.proof.network import listed
from simdflow.solver.first_stages import members
from simdflow.solver.first_stages.members import (
    BOUND,
    IS_EXACT,
    NOTHING,
    OBJECTIVE,
    RESIDUAL,
    STEPS,
    by_member,
    place_in,
)
from simdflow.thresholds import SIMPLEX_ARCS

# A chunk of pivots takes about 25 ms, which is half of what ε-relaxation needs where the simplex method is slow.
CHUNKS_IN_BATCH = 4  # The later members start warm, and so repay a longer first solve.
PATIENCE = 2  # After so many large members of a run have been given up in a row, the rest are not tried.


def solve(problem: MinCostFlow, options: Options, watch: Watch) -> Outcome | None:
    """Solve one problem, or each member of a batch."""
    batch = problem.batch_shape
    count = math.prod(batch)
    arcs = problem.tail.size
    nodes = problem.supply.shape[-1]
    limits = precision_on_host(problem, options.tol)
    flow = np.empty((count, arcs))
    prices = np.empty((count, nodes))
    shipped = np.empty((count, nodes))
    data = (
        np.array((problem.tail, problem.head), np.int64),
        by_member(problem.cost, batch, arcs),
        by_member(problem.lower, batch, arcs),
        by_member(problem.upper, batch, arcs),
        by_member(problem.supply, batch, nodes),
        members.guess_of(options, batch, nodes),
        (limits.tol, limits.mismatch, limits.largest_whole),
        flow,
        prices,
        shipped,
    )
    own: tuple[np.ndarray, ...]
    if is_linear := is_absent(problem.quadratic):
        solve_members, own = _solve_linear, (_earlier_flow(options.start, batch, arcs),)
    else:
        solve_members, own = (
            _solve_quadratic,
            tuple(by_member(one, batch, arcs) for one in (problem.quadratic, problem.gain)),
        )

    def solve_run(figures: np.ndarray, start: int, stop: int) -> None:
        solve_members(*data, *own, np.empty(small_flow.space_for(nodes, arcs), np.int64), figures, start, stop)

    figures = members.solve_all(solve_run, count, arcs, watch)
    is_integer = members.is_integer(problem.cost) and members.is_integer(problem.supply)
    method = "network_simplex" if is_linear else "dual_newton"
    return members.outcome_of(figures, batch, method, limits.tol, is_integer, flow=flow, prices=prices, supply=shipped)


def _earlier_flow(start: Any, batch: tuple[int, ...], arcs: int) -> np.ndarray:
    flow = start.outcome.flow if isinstance(start, Solved) else None
    is_fit = type(flow) is np.ndarray and flow.shape in ((arcs,), (*batch, arcs))
    return by_member(flow, batch, arcs) if is_fit else NOTHING


@kernel
def _solve_linear(
    ends: np.ndarray, costs: np.ndarray, lowers: np.ndarray, uppers: np.ndarray, supplies: np.ndarray,
    guesses: np.ndarray, limits: tuple[float, float, float], flows: np.ndarray, prices: np.ndarray,
    shipped: np.ndarray, earlier: np.ndarray, space: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`. A warm start that ends with no proof is tried again cold."""
    tol, mismatch, largest_whole = limits
    nodes = prices.shape[1]
    figures[start:stop, OBJECTIVE] = np.nan
    if not (listed.are_nodes(ends[0], nodes) and listed.are_nodes(ends[1], nodes)):
        return
    work = small_flow.laid_out(space, ends, nodes)
    most_chunks = CHUNKS_IN_BATCH if len(flows) > 1 or ends.shape[1] <= SIMPLEX_ARCS else 1
    given_up = 0
    for k in range(start, stop):
        arcs = ListedArcs(
            ends[0], ends[1], costs[place_in(costs, k)], lowers[place_in(lowers, k)], uppers[place_in(uppers, k)]
        )
        is_whole = listed.even_out(arcs, supplies[place_in(supplies, k)], mismatch, largest_whole, work.even)
        is_warm = len(guesses) > 0 or (k > start and given_up == 0)
        if len(guesses):
            small_flow.start_from(
                work,
                arcs,
                guesses[place_in(guesses, k)],
                earlier[place_in(earlier, k)] if len(earlier) else arcs.lower[:0],
            )
        for _ in range(1 + is_warm):
            steps = small_flow.solve(work, arcs, is_whole, is_warm, most_chunks, flows[k], prices[k])
            if steps != small_flow.GAVE_UP:
                proved = listed.of_flow(
                    arcs,
                    None,
                    None,
                    supplies[place_in(supplies, k)],
                    work.even,
                    0.0 if is_whole else tol,
                    flows[k],
                    prices[k],
                    work.sums,
                )
                figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved
                figures[k, STEPS] += steps
                figures[k, IS_EXACT] = is_whole
            if steps == small_flow.GAVE_UP or not np.isnan(figures[k, OBJECTIVE]):
                break
            is_warm = False
        for node in range(nodes):
            shipped[k, node] = supplies[place_in(supplies, k)][node]
        given_up = given_up + 1 if np.isnan(figures[k, OBJECTIVE]) else 0
        if given_up == PATIENCE and ends.shape[1] > SIMPLEX_ARCS:
            return


@kernel
def _solve_quadratic(
    ends: np.ndarray, costs: np.ndarray, lowers: np.ndarray, uppers: np.ndarray, supplies: np.ndarray,
    guesses: np.ndarray, limits: tuple[float, float, float], flows: np.ndarray, prices: np.ndarray,
    shipped: np.ndarray, quadratics: np.ndarray, gains: np.ndarray, space: np.ndarray, figures: np.ndarray,
    start: int, stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`."""
    tol, mismatch, largest_whole = limits
    nodes = prices.shape[1]
    figures[start:stop, OBJECTIVE] = np.nan
    if not (listed.are_nodes(ends[0], nodes) and listed.are_nodes(ends[1], nodes)):
        return
    work = small_newton.laid_out(space.view(np.float64), nodes, ends.shape[1])
    for k in range(start, stop):
        arcs = ListedArcs(
            ends[0], ends[1], costs[place_in(costs, k)], lowers[place_in(lowers, k)], uppers[place_in(uppers, k)]
        )
        quadratic, gain, supply = (
            quadratics[place_in(quadratics, k)],
            gains[place_in(gains, k)],
            supplies[place_in(supplies, k)],
        )
        listed.even_out(arcs, supply, mismatch if listed.are_ones(gain) else np.inf, largest_whole, work.even)
        for node in range(nodes):
            prices[k, node] = guesses[place_in(guesses, k)][node] if len(guesses) else 0.0
            shipped[k, node] = supply[node]
        steps = small_newton.solve(work, arcs, quadratic, gain, len(guesses) > 0, flows[k], prices[k])
        if steps != small_newton.GAVE_UP:
            proved = listed.of_flow(arcs, quadratic, gain, supply, work.even, tol, flows[k], prices[k], work.sums)
            figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved
            figures[k, STEPS] = steps
