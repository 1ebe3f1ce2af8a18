"""An eager solve of dense matrices by the bulk methods. Only statuses leave the device, unless sums need int64."""

from typing import Any

import numpy as np

from simdflow.arrays import Array, to_host
from simdflow.assign import bulk, host
from simdflow.assign.results import Results, as_integers
from simdflow.kernels.base import Backend
from simdflow.methods.matching.chain import TO_ROUNDING
from simdflow.methods.matching.loops import Eager
from simdflow.methods.settings import Auction, ShortestPath
from simdflow.methods.watch import Watch
from simdflow.problems.assignment import Assignment
from simdflow.problems.matrices import as_matrices, by_member, scales_of
from simdflow.solution import OPTIMAL

FLOAT = np.dtype(np.float64)


def solve(
    ops: Backend, problem: Assignment, settings: Auction | ShortestPath, guess: Array, tol: float, watch: Watch
) -> Results:
    plan, loops = bulk.Plan.of(ops, problem, tol, min(tol, TO_ROUNDING), True), Eager(ops, watch)
    matrices = as_matrices(ops, problem, FLOAT)
    if not matrices.is_valid.all():
        problem._check_values()
    scales = ops._compiled(scales_of, 1)(problem.unmatched_cost is not None, matrices)
    batch = bulk.batch_of(plan, matrices, scales, bool((scales.stand_in < np.inf).any()))
    guess = None if guess is None else by_member(ops, guess, problem.cost.shape[:-2], guess.shape[-1], FLOAT)

    def judged(turn: Any, nodes: Any) -> tuple[Results, Array]:
        results, is_done = ops._compiled(bulk.judged, 1)(plan, batch, matrices, scales, turn, nodes)
        if problem.cost.ndim == 2:
            watch.record(results.objective[0], results.bound[0], results.residual[0])
        return results, is_done

    watch.begin(settings.name)
    hints = bulk.hints(plan, matrices, guess)
    if isinstance(settings, Auction):
        results, is_done = judged(bulk.by_auction(plan, loops, batch, settings, hints, matrices.is_valid), None)
    else:
        results, is_done = judged(*bulk.by_paths(plan, loops, batch, hints, matrices.is_valid))
    is_long = scales.is_long | (~scales.is_whole & problem._is_integer_typed())
    may_finish = isinstance(settings, Auction) or guess is not None
    if may_finish and not watch.limit_reached and (left := ~is_done & ~is_long).any():
        watch.begin(ShortestPath.name)
        finish, _ = judged(*bulk.by_paths(plan, loops, batch, bulk.hints(plan, matrices, None), left))
        results = bulk.merged(~left, results, finish)

    results = results._replace(mates=results.mates.astype(np.int64), iterations=results.iterations.astype(np.int64))
    if is_long.any() and not watch.limit_reached:
        results, undone = Results(*(np.array(to_host(array)) for array in results)), np.flatnonzero(to_host(is_long))
        guesses = results.prices.copy()
        return host.completed(ops, problem, results, undone, to_host(is_long), ShortestPath(), guesses, tol, watch)
    is_integer = problem._is_integer_typed() and ((results.status == OPTIMAL) & results.is_exact).all()
    return as_integers(results) if is_integer else results
