"""Runs one stage of a plan on a network, and has the checker judge its answer."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.answers import INFEASIBLE, OPTIMAL, Answer
from simdflow.arrays import Array, is_integer, to_host
from simdflow.costs.entropy import Entropy
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed, Scattered
from simdflow.kernels.contents import is_zero, largest, saturate
from simdflow.kernels.fusing import fused
from simdflow.kernels.listed import Listed
from simdflow.kernels.operands import each_leaf
from simdflow.kernels.rules import clip, where
from simdflow.methods.bulk import row_action
from simdflow.methods.bulk.common.bellman_ford import UNREACHED
from simdflow.methods.bulk.negative_cycle import may_fall_forever
from simdflow.methods.protocol import BulkMethod, Hint, Start, Work
from simdflow.methods.serial.convex.stepped import ActiveSet
from simdflow.methods.serial.refinement.task import Task
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.watch import Chunks, Watch
from simdflow.models.network import Network, round_off_matters
from simdflow.models.precision import Precision
from simdflow.proof.network.checker import Checker, Judge
from simdflow.solver import driver, plan, stages
from simdflow.solver.driver import JudgedAnswer, Limits, StepCounter
from simdflow.solver.network import reordered
from simdflow.solver.network.starts import hint_for, serial_hint
from simdflow.solver.network.units import Units
from simdflow.solver.plan import Request, Stage


def run(ops: Backend, planned: Sequence[Stage], checker: Checker, start: Start, limits: Limits) -> JudgedAnswer:
    """Run a plan on the checker's network. A matrix is first listed as arcs, if some method needs that."""
    if checker.origins is not None and any(stage.needs_list for stage in planned):
        flat = start._replace(flow=each_leaf(lambda flow: flow.reshape(-1), start.flow))
        answer, verdict = run(ops, planned, checker.of_part(checker.network.listed(), ops), flat, limits)
        return JudgedAnswer(answer.shaped(checker.network.tail.shape), verdict)
    return stages.run(NetworkRunner(ops, checker, start), planned, limits)


class NetworkRunner(stages.Runner):
    """A stage that follows a stall starts from the best answer so far. That is also the result, if none is proved."""

    last: JudgedAnswer | None

    def __init__(self, ops: Backend, checker: Checker, start: Start) -> None:
        self.ops = ops
        self.checker = checker
        self.start = start

    def is_due(self, stage: Stage) -> bool:
        if self.last is None or (status := self.last.status) in stage.takes_over:
            return True
        checker = self.checker
        flow = self.last.answer.flow
        if not stage.repairs_round_off or status == INFEASIBLE or isinstance(flow, Computed):
            return False
        return bool(checker.ops.compiled(round_off_matters, 2)(checker.ops, checker.precision, checker.floats, flow))

    def run(self, stage: Stage, limits: Any) -> None:
        ops, checker = self.ops, self.checker
        if isinstance(stage.method, plan.Race):
            # With one checker, an entrant's count would depend on which of them first needs the checker's arrays.
            self.last = stages.race(
                lambda planned, watch: run(ops, planned, copy.copy(checker), self.start, watch), stage.method, limits
            )
        elif stage.goal == "sample":
            self.start = _start_from_sample(checker, limits)
        elif stage.goal == "warm_start":
            self.start = _warm_start(ops, stage, checker, self.start, limits)
        elif stage.goal == "feasibility":
            self._find_feasible_flow(stage, limits)
        else:
            if self.last is not None and stage.start != "kept":
                self.start = _start_from(stage, checker, self.last)
            if checker.network.is_matrix or not isinstance(limits, Watch):
                self.last = None  # A matrix's flow is as large as the costs, and a program compares answers itself.
            run_method = _run_bulk if stage.is_bulk else _run_serial
            self.last = driver.better(self.last, run_method(ops, stage, checker, self.start, limits))

    def _find_feasible_flow(self, stage: Stage, watch: Watch) -> None:
        """Leave a feasible flow as the next start, or else a proof that there is none as the result."""
        last = self.last
        own = watch if last is None else watch.aside()  # A mere probe is no part of the history.
        near = Start() if last is None or self.checker.origins else Start(None, last.answer.flow, last.verdict.shipped)
        found = _run_serial(self.ops, stage, self.checker, near, own)
        if found.status == INFEASIBLE or (last is None and watch.limit_reached):
            watch.begin(own.method)
            self.last = found
            return
        flow, shipped = (to_host(part).astype(np.float64) for part in (found.answer.flow, found.verdict.shipped))
        is_priced = last is None and self.start.prices is not None
        self.start = Start(self.start.prices if is_priced else np.zeros(shipped.size), flow, shipped)


def by_simplex(
    network: Network, precision: Precision, watch: Watch, origins: int | None = None, start: Start | None = None
) -> JudgedAnswer:
    """Find the exact optimum of a linear network on the host, for a solve that needs one as a step of its own."""
    with (host := kernels.host()).scope([]):
        return run(host, plan.SIMPLEX, Checker(host, network, precision, origins), start or Start(), watch)


def judge_answer(checker: Checker, answer: Answer) -> JudgedAnswer:
    """Have an answer judged: in integers if the data and the answer allow it, and otherwise to the tolerance."""
    flow = answer.flow
    is_exact = is_integer(answer.prices) and (
        is_integer(flow) or (checker.origins is not None and not isinstance(flow, Computed) and largest(flow) < 2**53)
    )
    is_exact = checker.whole and (is_exact or not is_zero(answer.nodes))
    return JudgedAnswer(answer, checker.exactly(answer) if is_exact else checker.to_tolerance(answer))


def _start_from(stage: Stage, checker: Checker, judged: JudgedAnswer) -> Start:
    """Take from the last answer what this stage starts from."""
    if stage.start == "flow":
        flow = judged.answer.flow if checker.origins is None else None
        return Start(judged.answer.prices, flow, judged.verdict.shipped)
    return Start() if stage.start == "cold" else Start(judged.answer.prices)


def _setup(ops: Backend, method: BulkMethod, checker: Checker) -> driver.Setup:
    """Bind a bulk method to its checker. One that is seldom judged lets the checker choose its own back end."""
    judge = Judge(checker.ops if method.takes_any_network else ops)
    return driver.Setup(ops, checker.precision, method, judge, checker.origins)


def _run_bulk(ops: Backend, stage: Stage, checker: Checker, start: Start, limits: Limits) -> JudgedAnswer:
    """Run a bulk method. The network first moves to the host if the stage asks, and gains are scaled towards 1."""
    if stage.on_host and not ops.is_host:
        there = checker.of_part(checker.network.on_host(), kernels.host())
        return judge_answer(
            checker, Answer(*map(ops.asarray, _run_bulk(kernels.host(), stage, there, start, limits).answer))
        )
    if isinstance(limits, Watch) and checker.network.gain is not None and (units := Units.of(ops, checker.floats)):
        there = checker.of_part(units.network(checker.floats))
        answer = _drive_bulk(ops, stage, there, units.start(each_leaf(ops.asarray, start)), limits).answer
        return judge_answer(checker, units.answer(answer))
    return _drive_bulk(ops, stage, checker, start, limits)


def _drive_bulk(ops: Backend, stage: Stage, checker: Checker, start: Start, limits: Limits) -> JudgedAnswer:
    """Run a bulk method on the checker's network as it is, in integers if the stage's goal is an exact answer."""
    if stage.goal == "exact" and not stage.method.takes_integers:
        answer = _run_bulk(ops, stage._replace(goal="tolerance"), checker.in_doubles(), start, limits).answer
        return judge_answer(checker, _round_to_integers(checker.network, answer))
    is_exact = stage.goal == "exact"
    is_primal = isinstance(stage.method, ActiveSet)
    method = stage.method
    if is_primal and isinstance(limits, Watch):
        method = dataclasses.replace(method, drive=functools.partial(driver.drive_nested, limits))
    network = checker.network.in_integers(UNREACHED) if is_exact else checker.floats
    setup = _setup(ops, method, checker)
    # A feasible flow must stay as it is, however large gains near 1 have made it.
    safe = serial_hint if is_primal and network.gain is not None else hint_for
    hint = Hint(start.prices) if stage.method.takes_any_network else safe(ops, network, start)
    hint = hint._replace(direction=_unbounded_direction(setup, checker, network, limits))
    order = None if network.is_matrix else ops.arc_order(network.tail, network.head, network.supply.shape[0])
    if order is None:
        answer, verdict = driver.drive(setup, network, checker.floats, checker.layout, hint, limits, stage.steps)
    else:
        answer, verdict = reordered.drive(setup, order, network, checker.floats, hint, limits, stage.steps)
    answer = answer._replace(flow=answer.flow.on_host()) if isinstance(answer.flow, Listed) else answer
    return JudgedAnswer(answer, checker.exactly(answer) if is_exact else verdict)


@fused()
def _round_to_integers(network: Network, answer: Answer) -> Answer:
    flow, prices, direction = (
        saturate(where(abs(part) < np.inf, part, 0).round(), UNREACHED)
        for part in (answer.flow, answer.prices, answer.direction)
    )
    if not network.is_matrix and network.upper is not None:  # a float may have rounded a bound
        flow = clip(flow, saturate(network.lower, UNREACHED), saturate(network.upper, UNREACHED))
    return Answer(flow, prices, answer.nodes, direction)


def _unbounded_direction(setup: driver.Setup, checker: Checker, network: Network, watch: Limits) -> Array | None:
    """Look for a cycle whose cost falls without end, unless the method finds those itself.

    With gains only the host can find one, so a device first sees whether there may be one.
    """
    if network.gain is None:
        if not checker.may_be_unbounded or setup.method.finds_cycles:
            return None
        full = network if checker.origins is None else network.listed().astype(checker.dtype)
        return each_leaf(lambda direction: direction.reshape(network.tail.shape), endless_direction(setup, full, watch))
    return endless_direction(setup, checker.floats, watch)


def endless_direction(setup: driver.Setup, network: Network, watch: Limits) -> Array | None:
    """Look for a way to save without end in a full network of floats. A program finds none with gains."""
    ops = setup.ops
    if isinstance(watch, Watch) and not may_fall_forever(ops, network.arcs):
        return None
    if network.gain is None:
        direction = driver.direction_of(setup, network, watch)
        return direction if isinstance(watch, StepCounter) or not is_zero(direction) else None
    if isinstance(watch, StepCounter):
        return None
    if not ops.is_host:
        watch.begin(NetworkSimplex.name)
    from simdflow.methods.serial.gains import linear

    aside = watch.aside()
    direction = driver.drive_serial(linear.direction_of(network.on_host(), setup.precision, aside), aside)
    if not direction.any():
        return None
    watch.begin(NetworkSimplex.name)
    return ops.asarray(direction, network.supply.dtype)


def _warm_start(ops: Backend, stage: Stage, checker: Checker, start: Start, watch: Watch) -> Start:
    """Run a bulk method to get a start for the next stage. Row action solves the problem with a little entropy."""
    network = checker.floats
    setup = _setup(ops, stage.method, checker)
    if isinstance(stage.method, row_action.RowAction):
        curve = Entropy(ops.xp.zeros((), checker.dtype))
        network = network._replace(curve=curve, lower=None if is_zero(network.lower) else network.lower)
        with ops.replaying() as replay:
            work, state = driver.approach(setup, replay, network, checker.layout, Hint(), watch)
            return Start(replay.kept(replay(_final_prices, 2)(*work, state)))
    hint = hint_for(ops, network, start)
    answer, verdict = driver.drive(setup, network, network, checker.layout, hint, watch, stage.steps)
    return Start(answer.prices, answer.flow, verdict.shipped)


def _final_prices(*work_and_state: Any) -> Array:
    *work, state = work_and_state
    return row_action.final_prices(Work(*work), state)


def _start_from_sample(checker: Checker, watch: Watch) -> Start:
    """Solve the problem on a sample of its rows and columns, and start from those prices."""
    from simdflow.solver.network import samples

    def solve(few: Network) -> Answer | None:
        host = kernels.host()
        planned = plan.for_network(host, few, Request("linear transport", has_free_arcs=True))
        checker_of_few = Checker(host, few, checker.precision, few.cost.shape[0], False)
        judged = run(host, planned, checker_of_few, Start(), watch.aside())
        return judged.answer if judged.status == OPTIMAL else None

    return samples.start_for(checker.network.on_host().astype(np.float64), solve)


def _run_serial(ops: Backend, stage: Stage, checker: Checker, start: Start, watch: Watch) -> JudgedAnswer:
    """Run a serial method on the host. A transport problem is solved by column generation."""
    from simdflow.methods.serial import column_generation
    from simdflow.methods.serial.flow import max_flow
    from simdflow.methods.serial.gains import linear
    from simdflow.methods.serial.refinement import exact

    network = checker.network.on_host()
    host = ops if ops.is_host else kernels.host()
    is_free = stage.goal == "feasibility"
    task = Task(stage.method, stage.finisher, stage.goal != "exact", checker.whole, watch)
    task = task._replace(may_give_up=stage.goal == "attempt")
    if plan.is_for_cuts(stage.method):
        chunks = max_flow.solve(task, network, each_leaf(to_host, start.flow))
        return judge_answer(checker, Answer(*map(ops.asarray, driver.drive_serial(chunks, watch))))
    if network.cost.dtype == np.int8:
        network = network._replace(cost=network.cost.astype(np.int64))
    start = each_leaf(lambda array: to_host(array).astype(np.float64, copy=False), start)

    def solver(part: Network, start: Start, task: Task) -> Chunks[tuple[Answer, Callable[[], int]]]:
        def side_of(cut: Answer) -> int:
            return int(judge_answer(checker.of_part(part, host), cut).verdict.cut_side)

        if isinstance(task.settings, BulkMethod):
            answer, verdict = _run_bulk(host, Stage(task.settings), checker.of_part(part, host), Start(), watch)
            answer = answer._replace(nodes=answer.nodes & (verdict.status == INFEASIBLE), direction=0 * answer.flow)
            return answer, lambda: int(verdict.cut_side)
        if is_free:
            part = part._replace(cost=np.zeros(part.cost.size, np.int64), curve=Linear())
        solve = exact.solve if part.gain is None else linear.solve
        answer = yield from solve(
            task, part, checker.precision, serial_hint(host, part, start), lambda cut: bool(side_of(cut))
        )
        return answer, lambda: side_of(answer)

    if checker.origins is None:
        answer = driver.drive_serial(solver(network, start, task), watch)[0]
    else:
        chunks = column_generation.solve(host, solver, network, checker.origins, start, task, is_free)
        answer = driver.drive_serial(chunks, watch)
    answer = Answer(*map(ops.asarray, answer))
    if ops.is_host or not isinstance(answer.flow, Scattered):
        return judge_answer(checker, answer)
    used = answer.flow.matrix.tocoo()
    cells = used.row.astype(np.int64) * used.shape[1] + used.col
    amounts = used.data.astype(checker.dtype)
    listed = ops.scattered(checker.network.tail, ops.asarray(cells), ops.asarray(amounts))
    return judge_answer(checker, answer._replace(flow=listed))._replace(answer=answer)


def if_proved(checker: Checker, answer: Answer) -> JudgedAnswer | None:
    """Return the answer with its verdict if that proves an optimum, and otherwise None."""
    verdict = checker.to_tolerance(answer)
    return JudgedAnswer(answer, verdict) if int(verdict.status) == OPTIMAL else None
