"""Runs an assignment plan on the host, one matrix at a time, with the matrices of a batch shared among threads."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.answers import INFEASIBLE, INVALID, LIMIT, OPTIMAL, MatchingAnswer
from simdflow.arrays import Array, to_host
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Ends
from simdflow.kernels.fusing import fused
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
from simdflow.outcome import Outcome
from simdflow.problems.assignment.pairs import Pairs
from simdflow.problems.assignment.problem import Assignment
from simdflow.proof.assignment.judge import is_fine, is_proved
from simdflow.proof.assignment.pairs import verdict_on, violator_axis
from simdflow.proof.network.checker import Judge
from simdflow.proof.verdict import Verdict
from simdflow.solver import stages
from simdflow.solver.assignment import small
from simdflow.solver.assignment.small_kernel import EXACT, FIGURES, SLOW, TO_ROUNDING
from simdflow.solver.big_m.assignments import rematch_swamped
from simdflow.solver.driver import Setup, approach, drive_serial
from simdflow.solver.plan import Stage

ON_HOST = "_on_host"  # This ends the name of a stage to which a device hands over.
UNSOLVED = Outcome(LIMIT, np.nan, np.nan, 1, 0, np.zeros(1), nodes=False, is_exact=False, columns=-1, rows=-1)
Guess = tuple[np.ndarray, np.ndarray] | None


def solve(
    ops: Backend,
    problem: Assignment,
    planned: Sequence[Stage],
    guess: np.ndarray | None,
    tol: float,
    watch: Watch,
    first: small.Buffers | None = None,
) -> Outcome:
    """Run the plan on each matrix.

    Small matrices go to one compiled call, which runs the first stage on them all. `first` is its result, if it has
    run.
    """
    members = math.prod(problem.batch_shape)
    rows = problem.table_shape[0]
    shape = members, problem.num_nodes
    may_give_up = planned[0].goal == "attempt"
    if first is None and small.takes(problem, planned[0]) and not watch.limits_iterations:
        first = drive_serial(small.solve(problem, guess, not may_give_up, tol), watch)
    first = first or small.nothing(*shape)
    ending, objective, bound, scans = first.figures.reshape(members, FIGURES).T.copy()
    if (ending >= SLOW).any() or not members:
        watch.begin(ShortestPath.name)

    is_undone = ending <= SLOW
    mates = first.mates.reshape(shape)
    prices = first.prices.reshape(shape)
    mates[is_undone], prices[is_undone] = -1, 0
    results = Outcome(
        status=np.where(is_undone, LIMIT, OPTIMAL).astype(np.int32),
        objective=objective,
        bound=bound,
        residual=np.zeros(members),
        iterations=scans.astype(np.int64),
        prices=prices,
        nodes=np.zeros(shape, bool),
        is_exact=ending == EXACT,
        columns=mates[:, :rows],
        rows=mates[:, rows:],
    )
    plans = {
        k: planned[1:] if ending[k] == SLOW and may_give_up else planned for k in np.flatnonzero(is_undone).tolist()
    }
    if plans or problem.is_integer_typed():
        guesses = None if guess is None else np.broadcast_to(guess, (*problem.batch_shape, shape[1])).reshape(shape)
        results = solve_members(ops, problem, results, plans, guesses, tol, watch)
    return rematch_swamped(problem, results, watch) if plans else results  # The compiled call has looked for big-Ms.


def solve_members(
    ops: Backend,
    problem: Assignment,
    results: Outcome,
    plans: dict[int, Sequence[Stage]],
    guesses: np.ndarray | None,
    tol: float,
    watch: Watch,
) -> Outcome:
    """Solve each member that has a plan, and write it into the results.

    The numbers become integers if the data's types and every status allow.
    """
    batch = problem.batch_shape
    undone = list(plans)
    solved: dict[int, Outcome] = {}
    watches: dict[int, Watch] = {}

    def solve_some(members: list[int], seconds_left: float, start: int, stop: int) -> None:
        own = watch.for_member(seconds_left)  # Each thread has its own clock.
        try:
            for k in members[start:stop]:
                watches[k] = own.for_member(own.seconds_left) if batch else watch
                pairs = Pairs(problem, np.unravel_index(k, batch))
                solved[k] = _solve_member(
                    ops, pairs, plans[k], None if guesses is None else guesses[k], tol, watches[k]
                )
        except BaseException:  # After Ctrl-C or bad data, the other threads stop too.
            for other in list(watches.values()):
                other.limit_reached = "an error"
            raise

    def solve_in_rounds() -> Chunks[None]:
        for first in range(0, len(undone), at_once := thread_count() if ops.is_host else 1):
            members = undone[first : first + at_once]
            if not first or (yield UNCOUNTED):
                spread(functools.partial(solve_some, members, watch.seconds_left), len(members), 1)
            else:
                solved.update(dict.fromkeys(members, UNSOLVED))

    drive_serial(solve_in_rounds(), watch)
    for _, own in sorted(watches.items()) if batch else ():
        watch.limit_reached = watch.limit_reached or own.limit_reached
        for name in filter(None, own.method.split("+")):
            watch.begin(name)

    results.status[undone] = [solved[k].status for k in undone]
    if problem.is_integer_typed() and (results.status == OPTIMAL).all():
        results = as_integers(results)
    for k, member in solved.items():
        for name, value in member.arrays().items():
            getattr(results, name)[k] = value
        results.is_exact[k] &= (results.prices[k].astype(member.prices.dtype) == member.prices).all()
    return results


def as_integers(results: Outcome) -> Outcome:
    """Convert the objective, the bound and the prices to int64."""
    objective, bound, prices = _in_int64(results.objective, results.bound, results.prices)
    return results._replace(objective=objective, bound=bound, prices=prices)


@fused()
def _in_int64(*arrays: Array) -> tuple[Array, ...]:
    return tuple(array.astype(np.int64) for array in arrays)


def _solve_member(
    ops: Backend, pairs: Pairs, planned: Sequence[Stage], guess: np.ndarray | None, tol: float, watch: Watch
) -> Outcome:
    """Run the plan on one matrix, and restate the answer for all of its rows and columns, masked ones too."""
    rows, columns = pairs.problem.table_shape
    sign, kept = pairs.sign, pairs.kept
    hint = None if guess is None else (-sign * guess[kept[0]], sign * guess[rows + kept[1]])
    runner = MatrixRunner(ops, pairs, planned[0], hint, 0 if pairs.is_exact else tol, watch)
    answer, verdict = stages.run(runner, planned, watch) or runner.judge()
    objective, bound, residual = _figures(sign, verdict)
    status = OPTIMAL if is_proved(verdict) else LIMIT
    if status != OPTIMAL and violator_axis(pairs, answer.nodes) is not None:
        status = INFEASIBLE
        objective = np.nan
        bound = np.nan
    elif status != OPTIMAL and not watch.limit_reached and max(-pairs.survey.low, pairs.survey.top) > 2.0**990:
        status = INVALID

    mates = np.full(rows + columns, -1)
    nodes = np.zeros(rows + columns, bool)
    prices = np.zeros(rows + columns, answer.prices[0].dtype)
    for axis, places in enumerate((kept[0], rows + kept[1])):
        matched = answer.mates[axis] >= 0
        mates[places[matched]] = kept[1 - axis][answer.mates[axis][matched]]
        prices[places] = answer.prices[axis] * (sign if axis else -sign) + 0
        nodes[places] = answer.nodes[axis] & (status == INFEASIBLE)
    outcome = Outcome(status, objective, bound, residual, watch.iterations, prices)
    return outcome._replace(nodes=nodes, is_exact=pairs.is_exact, columns=mates[:rows], rows=mates[rows:])


def _figures(sign: int, verdict: Verdict) -> tuple[Any, Any, float]:
    """Return the objective, the bound and the residual in the caller's sense. With no gap, integers stay integers."""
    bound = verdict.objective if verdict.gap == 0 else verdict.bound
    return sign * verdict.objective + 0, sign * bound + 0, float(verdict.residual)


class MatrixRunner(stages.Runner):
    """Runs the stages on one matrix. They hand on their matching and prices, until one ends within rounding."""

    last: tuple[MatchingAnswer, Verdict] | None

    def __init__(self, ops: Backend, pairs: Pairs, first: Stage, guess: Guess, tol: float, watch: Watch) -> None:
        self.ops = ops
        self.pairs = pairs
        self.guess = guess
        self.tol = tol
        self.watch = watch
        is_auction = isinstance(first.method, Auction) and min(pairs.shape)
        self.state = self._new_state(FLOAT if is_auction else pairs.dtype, guess)
        self.auctioneer: Auctioneer | None = None
        self.is_warm = guess is not None
        """Whether the prices have come from anywhere but shortest paths, so that a cold start could differ."""
        self.is_spent = False
        """Whether the present prices can give no more, so that only a cold start may follow."""
        self.is_done = False

    def is_due(self, stage: Stage) -> bool:
        return not self.is_done and (self.is_warm if stage.start == "cold" else not self.is_spent)

    def run(self, stage: Stage, watch: Watch) -> None:
        is_empty = not min(self.pairs.shape)
        if is_empty or getattr(stage.method, "order", None) != "jacobi":  # The driver begins a bulk method.
            watch.begin(stage.method.name + ON_HOST * (stage.on_host and not is_empty))
        if is_empty:
            if self.pairs.shape[self.state.axis]:
                drive_serial(self.state.find_hall_violator(), watch)
            self.last = self.judge()
            self.is_done = True
            return
        is_due = self._run_auction(stage) if isinstance(stage.method, Auction) else self._run_paths(stage)
        if is_due:
            self.last = _, verdict = self.judge()
            self.is_done = self.state.is_infeasible or bool(is_fine(verdict, min(self.tol, TO_ROUNDING)))

    def _run_auction(self, stage: Stage) -> bool:
        """Run an auction, and tell whether its answer is to be judged."""
        pairs = self.pairs
        if self.state.dtype != FLOAT:
            self.state = self._new_state(FLOAT, self.guess)
        self.is_warm = True
        finisher = None if stage.finisher is None else hungarian.solve
        self.auctioneer = Auctioneer(self.state, stage.method, stage.goal == "warm_start", finisher)
        if stage.method.order == "jacobi":
            self.is_spent = not _jacobi_auction(self.ops, self.state, stage)
            if self.is_spent or (stage.stragglers and not self.watch.limit_reached):
                return False
            return pairs.dtype == FLOAT or self._must_stop()
        may_prove = stage.goal != "warm_start" and pairs.is_exact and pairs.dtype == FLOAT
        drive_serial(self.auctioneer.run(may_prove, self._report), self.watch)
        return may_prove or self._must_stop()

    def _run_paths(self, stage: Stage) -> bool:
        """Run shortest augmenting paths, and tell whether the answer is to be judged."""
        if stage.start == "cold" or self.state.dtype != self.pairs.dtype:
            guess = None if stage.start == "cold" else self.state.answer().prices
            self.state = self._new_state(self.pairs.dtype, guess)
        elif self.auctioneer is not None:
            drive_serial(self.auctioneer.release(), self.watch)
        self.is_spent = drive_serial(self.state.search_paths(is_patient=stage.goal != "attempt"), self.watch)
        return self.is_spent or self._must_stop()

    def _must_stop(self) -> bool:
        return bool(self.watch.limit_reached or self.state.is_infeasible)

    def _new_state(self, dtype: np.dtype, guess: Guess) -> MatchingState:
        state = MatchingState(self.pairs, self.watch, dtype)
        if guess is not None:
            state.start_from(guess[1 - state.axis].astype(FLOAT))
        return state

    def judge(self) -> tuple[MatchingAnswer, Verdict]:
        answer = self.state.answer()
        verdict = verdict_on(self.pairs, answer, self.tol)
        self.watch.record(*_figures(self.pairs.sign, verdict))
        return answer, verdict

    def _report(self) -> None:
        if self.watch.is_reporting:
            self.judge()


def _jacobi_auction(ops: Backend, state: MatchingState, stage: Stage) -> bool:
    """Run the Jacobi auction on a sparse matrix, on the back end, and take its prices. Return False if it gave up."""
    shape = state.pairs.shape
    lists = state.lists(0)
    axis = state.axis
    if not (size := int(lists.stop[-1])):
        return False
    axes = (axis,) if state.is_square else (axis, 1 - axis)
    method = JacobiAuction.of(stage.method, axes, TO_ROUNDING / 2, stage.stragglers)
    rows = np.repeat(np.arange(shape[0]), lists.stop - lists.first)
    columns = lists.other[:size].astype(np.int64)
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
    """Return the rows' view at the auction's end, and what each person along this axis pays."""
    view = method.concluded(Work(ops, DOUBLE, network, batch), state)[0]
    return view, batch.form.of_pairs(ops, axis, view.facing(axis).mate)
