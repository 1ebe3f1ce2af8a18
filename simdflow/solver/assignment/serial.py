"""Runs an assignment plan on the host, one matrix at a time, with the matrices of a batch shared among threads."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.answers import INFEASIBLE, INVALID, LIMIT, OPTIMAL, MatchingAnswer
from simdflow.arrays import Array, to_host
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Ends
from simdflow.kernels.numba.threads import spread, thread_count
from simdflow.kernels.operands import each_leaf
from simdflow.methods.bulk.auction import JacobiAuction
from simdflow.methods.bulk.common.matching import Batch, View
from simdflow.methods.protocol import Hint, Work
from simdflow.methods.serial.assignment import hungarian
from simdflow.methods.serial.assignment.auction import Auctioneer
from simdflow.methods.serial.assignment.state import FLOAT, MatchingState
from simdflow.methods.settings import Auction, ShortestPath
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE
from simdflow.problems.assignment.pairs import Pairs
from simdflow.problems.assignment.problem import Assignment
from simdflow.proof.assignment.judge import Ruling
from simdflow.proof.assignment.pairs import ruling_on, violator_axis
from simdflow.proof.network.checker import Judge
from simdflow.solver.assignment import big_m, small
from simdflow.solver.assignment.outcomes import Members
from simdflow.solver.assignment.small_kernel import EXACT, FIGURES, SLOW, TO_ROUNDING
from simdflow.solver.driver import Setup, approach, drive_serial
from simdflow.solver.plan import Stage

ON_HOST = "_on_host"  # ends the name of a stage to which a device hands over
Guess = tuple[np.ndarray, np.ndarray] | None


def solve(
    ops: Backend, problem: Assignment, stages: Sequence[Stage], guess: np.ndarray | None, tol: float, watch: Watch,
    found: small.Found | None,
) -> Members:  # fmt: skip
    """Small matrices first go to one compiled call, which runs the first stage on them all. `found` is its result."""
    *batch, rows, columns = problem.cost.shape
    members, shape = math.prod(batch), (math.prod(batch), rows + columns)
    if found is None and small.takes(problem, stages[0]) and not watch.limits_iterations:
        found = drive_serial(small.solve(problem, guess, stages[0].goal != "attempt", tol), watch)
    found = found or small.nothing(*shape)
    outcome, objective, bound, scans = found.figures.reshape(members, FIGURES).T.copy()
    undone = outcome <= SLOW
    if (outcome >= SLOW).any() or not members:
        watch.begin(ShortestPath.name)
    mates, prices = found.mates.reshape(shape), found.prices.reshape(shape)
    mates[undone], prices[undone] = -1, 0
    status, nodes = np.where(undone, LIMIT, OPTIMAL).astype(np.int32), np.zeros(shape, bool)
    first = Members(
        status, objective, bound, np.zeros(members), scans.astype(np.int64), outcome == EXACT, mates, prices, nodes
    )
    guesses = None if guess is None else np.broadcast_to(guess, (*batch, shape[1])).reshape(shape)
    plans = {
        k: stages[1:] if outcome[k] == SLOW and stages[0].goal == "attempt" else stages
        for k in np.flatnonzero(undone).tolist()
    }
    results = (
        completed(ops, problem, first, plans, guesses, tol, watch) if plans or problem._is_integer_typed() else first
    )
    return big_m.refined(problem, results, watch) if plans else results  # the compiled call has looked for big-Ms


def completed(
    ops: Backend, problem: Assignment, results: Members, plans: dict[int, Sequence[Stage]], guesses: np.ndarray | None,
    tol: float, watch: Watch,
) -> Members:  # fmt: skip
    """The results, with each planned member solved. Numbers are integers if the data's types and every status allow."""
    batch, undone, solved = problem.cost.shape[:-2], list(plans), dict[int, tuple[Any, ...]]()
    watches = dict[int, Watch]()

    def run(members: list[int], seconds_left: float, start: int, stop: int) -> None:
        own = watch.for_member(seconds_left)  # on this thread's clock
        try:
            for k in members[start:stop]:
                watches[k] = own.for_member(own.seconds_left) if batch else watch
                pairs, guess = Pairs(problem, np.unravel_index(k, batch)), None if guesses is None else guesses[k]
                solved[k] = _solve_member(ops, pairs, plans[k], guess, tol, watches[k])
        except BaseException:  # after Ctrl-C or bad data, the other threads stop too
            for other in list(watches.values()):
                other.limit_reached = "an error"
            raise

    def rounds() -> Chunks[None]:
        for first in range(0, len(undone), at_once := thread_count() if ops.is_host else 1):
            members = undone[first : first + at_once]
            if not first or (yield UNCOUNTED):
                spread(functools.partial(run, members, watch.seconds_left), len(members), 1)
            else:
                solved.update(dict.fromkeys(members, (LIMIT, np.nan, np.nan, 1, 0, False, -1, np.zeros(1), False)))

    drive_serial(rounds(), watch)
    for _, own in sorted(watches.items()) if batch else ():
        watch.limit_reached = watch.limit_reached or own.limit_reached
        for name in filter(None, own.method.split("+")):
            watch.begin(name)

    results.status[undone] = [solved[k][0] for k in undone]
    if problem._is_integer_typed() and (results.status == OPTIMAL).all():
        results = results.as_integers()
    for k, values in solved.items():
        for array, value in zip(results, values, strict=True):
            array[k] = value
        results.is_exact[k] &= (results.prices[k].astype(values[-2].dtype) == values[-2]).all()
    return results


def _solve_member(
    ops: Backend, pairs: Pairs, stages: Sequence[Stage], guess: np.ndarray | None, tol: float, watch: Watch
) -> tuple[Any, ...]:
    """One row of `Members`."""
    (rows, columns), sign, kept = pairs.problem.cost.shape[-2:], pairs.sign, pairs.kept

    def figures(ruling: Ruling) -> tuple[Any, Any, float]:
        gap = 0 if ruling.gap == 0 else ruling.gap
        return sign * ruling.objective + 0, sign * (ruling.objective - gap) + 0, float(ruling.missing > 0)

    def examine(answer: MatchingAnswer) -> Ruling:
        ruling = ruling_on(pairs, answer)
        watch.record(*figures(ruling))
        return ruling

    hint = None if guess is None else (-sign * guess[kept[0]], sign * guess[rows + kept[1]])
    aim = 0 if pairs.is_exact else min(tol, TO_ROUNDING)
    answer, ruling = drive_serial(_run(ops, pairs, stages, hint, aim, watch, examine), watch)
    objective, bound, residual = figures(ruling)
    status = OPTIMAL if ruling.is_proved(0 if pairs.is_exact else tol) else LIMIT
    mates, nodes = np.full(rows + columns, -1), np.zeros(rows + columns, bool)
    prices = np.zeros(rows + columns, answer.prices[0].dtype)
    if status != OPTIMAL and violator_axis(pairs, answer.nodes) is not None:
        status, objective, bound = INFEASIBLE, np.nan, np.nan
    elif status != OPTIMAL and not watch.limit_reached and max(-pairs.survey.low, pairs.survey.top) > 2.0**990:
        status = INVALID
    for axis, places in enumerate((kept[0], rows + kept[1])):
        matched = answer.mates[axis] >= 0
        mates[places[matched]] = kept[1 - axis][answer.mates[axis][matched]]
        prices[places] = answer.prices[axis] * (sign if axis else -sign) + 0
        nodes[places] = answer.nodes[axis] & (status == INFEASIBLE)
    return status, objective, bound, residual, watch.iterations, pairs.is_exact, mates, prices, nodes


def _run(
    ops: Backend, pairs: Pairs, stages: Sequence[Stage], guess: Guess, aim: float, watch: Watch,
    examine: Callable[[MatchingAnswer], Ruling],
) -> Chunks[tuple[MatchingAnswer, Ruling]]:  # fmt: skip
    """Stages hand on their matching and prices, until one ends with a gap within `aim`."""

    def started(dtype: np.dtype, guess: Guess) -> MatchingState:
        state = MatchingState(pairs, watch, dtype)
        if guess is not None:
            state.start_from(guess[1 - state.axis].astype(FLOAT))
        return state

    def report() -> None:
        if watch.is_reporting:
            examine(state.answer())

    if not min(pairs.shape):
        watch.begin(stages[0].method.name)
        if pairs.shape[(state := started(pairs.dtype, guess)).axis]:
            yield from state.find_hall_violator()
        return (answer := state.answer()), examine(answer)

    state = started(FLOAT if isinstance(stages[0].method, Auction) else pairs.dtype, guess)
    auctioneer, is_warm, is_spent = None, guess is not None, False
    for stage in stages:
        if (is_spent and stage.start != "cold") or (stage.start == "cold" and not is_warm):
            continue
        if getattr(stage.method, "order", None) != "jacobi":  # the driver begins a bulk method
            watch.begin(stage.method.name + ON_HOST * stage.on_host)
        if isinstance(stage.method, Auction):
            state, is_warm = state if state.dtype == FLOAT else started(FLOAT, guess), True
            finisher = None if stage.finisher is None else hungarian.solve
            auctioneer = Auctioneer(state, stage.method, stage.goal == "warm_start", finisher)
            if stage.method.order == "jacobi":
                may_prove, is_spent = pairs.dtype == FLOAT, not _jacobi_auction(ops, state, stage)
                if is_spent or (stage.stragglers and not watch.limit_reached):
                    continue
            else:
                may_prove = stage.goal != "warm_start" and pairs.is_exact and pairs.dtype == FLOAT
                yield from auctioneer.run(may_prove, report)
        else:
            if stage.start == "cold" or state.dtype != pairs.dtype:
                state = started(pairs.dtype, None if stage.start == "cold" else state.answer().prices)
            elif auctioneer is not None:
                yield from auctioneer.release()
            may_prove = is_spent = yield from state.search_paths(is_patient=stage.goal != "attempt")
        if may_prove or watch.limit_reached or state.is_infeasible:
            ruling = examine(answer := state.answer())
            if watch.limit_reached or state.is_infeasible or ruling.is_fine(aim):
                break
    return answer, ruling


def _jacobi_auction(ops: Backend, state: MatchingState, stage: Stage) -> bool:
    """The sparse matrix goes to the back end in the segmented layout, and its prices return. False if it gave up."""
    shape, lists, axis = state.pairs.shape, state.lists(0), state.axis
    if not (size := int(lists.stop[-1])):
        return False
    axes = (axis,) if state.is_square else (axis, 1 - axis)
    method = JacobiAuction.of(stage.method, axes, TO_ROUNDING / 2, stage.stragglers)
    rows, columns = np.repeat(np.arange(shape[0]), lists.stop - lists.first), lists.other[:size].astype(np.int64)
    ends = Ends.of(ops, shape, rows, columns, lists.cost[:size])

    def member(value: Any, dtype: DTypeLike | None = None) -> Any:
        return ops.asarray(np.asarray(value, dtype)[None])

    sides = [(one.dual_bound, one.price[:n], one.mate[:n]) for one, n in zip(state.sides, shape, strict=True)]
    bounds, prices, mates = zip(*(map(member, side, (None, None, np.int32)) for side in sides), strict=True)
    supply, shortage = member(np.repeat([1.0, -1.0], shape)), member(-np.r_[sides[0][0], sides[1][0]])
    network = Network(*ends.layout[-2:], member(lists.cost[:size]), Linear(), None, None, supply, shortage=shortage)
    batch = Batch(ends, bounds, member(axis, np.int32), member(state.spread), member(state.pairs.is_exact))
    hint = Hint(prices, mates, skipped=member(False))
    with ops.replaying() as replay:
        work, last = approach(Setup(ops, DOUBLE, method, Judge(ops)), replay, network, batch, hint, state.watch)
        view, paid = each_leaf(to_host, replay(_last_view, 3)(ops, method, axis, work.network, work.layout, last))
    for own, array in zip((*sides[0][1:], *sides[1][1:]), view, strict=False):
        own[:] = array[0]
    state.sides[axis].paid[:] = paid[0]
    return not view.stuck.any()


def _last_view(
    ops: Backend, method: JacobiAuction, axis: int, network: Network, batch: Batch, state: Any
) -> tuple[View, Array]:
    """The rows' view at the auction's end, and what each person along this axis pays."""
    view = method.concluded(Work(ops, DOUBLE, network, batch), state)[0]
    return view, batch.form.of_pairs(ops, axis, view.facing(axis).mate)
