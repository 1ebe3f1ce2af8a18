"""Solves an assignment problem a matrix at a time, with its data on the host."""

import functools
import math
from typing import Any

import numpy as np

from simdflow.assign import small
from simdflow.assign.results import Results, as_integers
from simdflow.assign.small_kernel import EXACT, FIGURES, SLOW
from simdflow.kernels import HOST_BACKENDS
from simdflow.kernels.base import Backend
from simdflow.kernels.threads import spread, thread_count
from simdflow.methods.matching import chain
from simdflow.methods.settings import ShortestPath
from simdflow.methods.watch import Watch
from simdflow.problems.assignment import Assignment
from simdflow.problems.pairs import Pairs
from simdflow.problems.sparse import is_sparse
from simdflow.proof.matching import Ruling
from simdflow.proof.pairs import crowded_axis, ruling_on
from simdflow.solution import INFEASIBLE, INVALID, LIMIT, OPTIMAL, Matched


def takes_small(problem: Assignment, settings: Any) -> bool:
    """`settings` is None for the automatic rule."""
    rows, columns = problem.cost.shape[-2:]
    if settings is None:
        return rows * columns <= small.MOST_CELLS and not is_sparse(problem.cost)
    is_quick = rows * columns * min(rows, columns) <= small.CELLS_A_CHUNK
    return isinstance(settings, ShortestPath) and is_quick and not is_sparse(problem.cost)


def solve(
    ops: Backend, problem: Assignment, settings: Any, guess: Any, tol: float, watch: Watch, found: small.Found | None
) -> Results:
    """`found` is what the small solve gave, if it has been tried."""
    *batch, rows, columns = problem.cost.shape
    members, shape = math.prod(batch), (math.prod(batch), rows + columns)
    if found is None and takes_small(problem, settings) and not watch.limits_iterations:
        found = small.solve(problem, guess, settings is not None, tol, watch)
    found = found or small.nothing(*shape)
    outcome, objective, bound, scans = found.figures.reshape(members, FIGURES).T.copy()
    undone = outcome <= SLOW
    if not undone.all() or not members:
        watch.begin(ShortestPath.name)
    mates, prices = found.mates.reshape(shape), found.prices.reshape(shape)
    mates[undone], prices[undone] = -1, 0
    results = Results(
        np.where(undone, LIMIT, OPTIMAL).astype(np.int32),
        objective,
        bound,
        np.zeros(members),
        scans.astype(np.int64),
        outcome == EXACT,
        mates,
        prices,
        np.zeros(shape, bool),
    )
    guesses = None if guess is None else np.broadcast_to(guess, (*batch, shape[1])).reshape(shape)
    return completed(ops, problem, results, np.flatnonzero(undone), outcome == SLOW, settings, guesses, tol, watch)


def completed(
    ops: Backend,
    problem: Assignment,
    results: Results,
    undone: np.ndarray,
    is_slow: np.ndarray,
    settings: Any,
    guesses: np.ndarray | None,
    tol: float,
    watch: Watch,
) -> Results:
    """The results, with these members solved. Numbers are integers if the data's types and every status allow."""
    batch, solved = problem.cost.shape[:-2], dict[int, tuple[Any, ...]]()
    watches = dict[int, Watch]()

    def run(members: list[int], seconds_left: float, start: int, stop: int) -> None:
        own = watch.for_member(seconds_left)  # on this thread's clock
        try:
            for k in members[start:stop]:
                watches[k] = own.for_member(own.seconds_left) if batch else watch
                pairs, guess = Pairs(problem, np.unravel_index(k, batch)), None if guesses is None else guesses[k]
                solved[k] = _solve_member(ops, pairs, settings, guess, tol, watches[k], is_slow[k])
        except BaseException:  # Ctrl-C, or bad data: the other threads stop too
            for other in list(watches.values()):
                other.limit_reached = "an error"
            raise

    for first in range(0, undone.size, at_once := thread_count() if ops.name in HOST_BACKENDS else 1):
        members = undone[first : first + at_once].tolist()
        if first and watch.seconds_left <= 0:
            watch.limit_reached = "the time limit"
            solved |= dict.fromkeys(members, (LIMIT, np.nan, np.nan, 1, 0, False, -1, np.zeros(1), False))
        else:
            spread(functools.partial(run, members, watch.seconds_left), len(members), 1)
    for _, own in sorted(watches.items()) if batch else ():
        watch.limit_reached = watch.limit_reached or own.limit_reached
        for name in filter(None, own.method.split("+")):
            watch.begin(name)

    results.status[undone] = [solved[k][0] for k in undone]
    if problem._is_integer_typed() and (results.status == OPTIMAL).all():
        results = as_integers(results)
    for k, values in solved.items():
        for array, value in zip(results, values, strict=True):
            array[k] = value
        results.is_exact[k] &= (results.prices[k].astype(values[-2].dtype) == values[-2]).all()
    return results


def _solve_member(
    ops: Backend, pairs: Pairs, settings: Any, guess: Any, tol: float, watch: Watch, is_slow: bool
) -> tuple[Any, ...]:
    """One row of `Results`."""
    (rows, columns), sign, kept = pairs.problem.cost.shape[-2:], pairs.sign, pairs.kept

    def figures(ruling: Ruling) -> tuple[Any, Any, float]:
        gap = 0 if ruling.gap == 0 else ruling.gap
        return sign * ruling.objective + 0, sign * (ruling.objective - gap) + 0, float(ruling.missing > 0)

    def examine(answer: Matched) -> Ruling:
        ruling = ruling_on(pairs, answer)
        watch.record(*figures(ruling))
        return ruling

    hint = None if guess is None else (-sign * guess[kept[0]], sign * guess[rows + kept[1]])
    answer, ruling = chain.run(ops, pairs, settings, hint, tol, watch, examine, is_slow)
    objective, bound, residual = figures(ruling)
    status = OPTIMAL if ruling.is_proved(0 if pairs.is_exact else tol) else LIMIT
    mates, nodes = np.full(rows + columns, -1), np.zeros(rows + columns, bool)
    prices = np.zeros(rows + columns, answer.prices[0].dtype)
    if status != OPTIMAL and crowded_axis(pairs, answer.nodes) is not None:
        status, objective, bound = INFEASIBLE, np.nan, np.nan
    elif status != OPTIMAL and not watch.limit_reached and max(-pairs.survey.low, pairs.survey.top) > 2.0**990:
        status = INVALID
    for axis, places in enumerate((kept[0], rows + kept[1])):
        matched = answer.mates[axis] >= 0
        mates[places[matched]] = kept[1 - axis][answer.mates[axis][matched]]
        prices[places] = answer.prices[axis] * (sign if axis else -sign) + 0
        nodes[places] = answer.nodes[axis] & (status == INFEASIBLE)
    return status, objective, bound, residual, watch.iterations, pairs.is_exact, mates, prices, nodes
