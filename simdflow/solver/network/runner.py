"""Runs a plan's stages on a network. Each stage starts from the last, and the checker judges each answer."""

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
from simdflow.kernels.computed import Computed, Listed, Scattered
from simdflow.kernels.contents import is_zero, largest, saturate
from simdflow.kernels.fusing import fused
from simdflow.kernels.operands import each_leaf
from simdflow.kernels.rules import clip, where
from simdflow.methods.bulk import row_action
from simdflow.methods.bulk.common.bellman_ford import FAR
from simdflow.methods.bulk.negative_cycle import may_fall_forever
from simdflow.methods.protocol import BulkMethod, Hint, Start, Work
from simdflow.methods.serial.convex.stepped import ActiveSet
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.watch import Chunks, Watch
from simdflow.models.network import Network, round_off_matters
from simdflow.models.precision import Precision
from simdflow.proof.network.checker import Checker, Judge
from simdflow.solver import driver, plan
from simdflow.solver.driver import Limits, Outcome, StepCounter
from simdflow.solver.network import reordered
from simdflow.solver.network.units import Units
from simdflow.solver.plan import Request, Stage
from simdflow.solver.starts import hint_for, serial_hint


def run(ops: Backend, stages: Sequence[Stage], checker: Checker, start: Start, limits: Limits) -> Outcome:
    if checker.origins is not None and any(stage.needs_list for stage in stages):
        flat = start._replace(flow=each_leaf(lambda flow: flow.reshape(-1), start.flow))
        answer, verdict = run(ops, stages, checker.of_part(checker.network.listed(), ops), flat, limits)
        return Outcome(answer.shaped(checker.network.tail.shape), verdict)
    if isinstance(limits, Watch):
        return _from_host(ops, stages, checker, start, limits)

    def following(stage: Stage, last: Outcome) -> Outcome:
        return _bulk(ops, stage, checker, _start_from(stage, checker, last), limits)

    outcome = _bulk(ops, stages[0], checker, start, limits)  # a program's plan has only bulk methods
    for stage in stages[1:]:
        outcome = limits.after_stall(ops, outcome, functools.partial(following, stage))
    return outcome


def _from_host(ops: Backend, stages: Sequence[Stage], checker: Checker, start: Start, watch: Watch) -> Outcome:
    """A stage that follows a stall starts from the best answer so far. That is also the result, if none is proved."""
    outcome: Outcome | None = None
    for stage in stages:
        if outcome is not None and (watch.limit_reached or not _takes_over(stage, checker, outcome)):
            continue
        if stage.goal == "sample":
            start = _from_a_sample(checker, watch)
        elif stage.goal == "warm_start":
            start = _warm(ops, stage, checker, start, watch)
        elif stage.goal == "feasibility":
            own = watch if outcome is None else watch.aside()  # a mere probe is no part of the history
            near = (
                Start()
                if outcome is None or checker.origins
                else Start(None, outcome.answer.flow, outcome.verdict.shipped)
            )
            found = _serial(ops, stage, checker, near, own)
            if found.status == INFEASIBLE or (outcome is None and watch.limit_reached):
                watch.begin(own.method)
                return found
            flow, shipped = (to_host(part).astype(np.float64) for part in (found.answer.flow, found.verdict.shipped))
            is_priced = outcome is None and start.prices is not None
            start = Start(start.prices if is_priced else np.zeros(shipped.size), flow, shipped)
        else:
            start = start if outcome is None or stage.start == "kept" else _start_from(stage, checker, outcome)
            outcome = None if checker.network.is_matrix else outcome  # its flow is as large as the costs
            outcome = driver.better(outcome, (_bulk if stage.is_bulk else _serial)(ops, stage, checker, start, watch))
    assert outcome is not None
    return outcome


def by_simplex(
    network: Network, precision: Precision, watch: Watch, origins: int | None = None, start: Start | None = None
) -> Outcome:
    """The exact optimum of a linear network on the host, for a solve that needs one as a step of its own."""
    with (host := kernels.host()).scope([]):
        return run(host, plan.SIMPLEX, Checker(host, network, precision, origins), start or Start(), watch)


def judged(checker: Checker, answer: Answer) -> Outcome:
    """Has the answer judged: in integers, if the data and the answer allow it."""
    flow = answer.flow
    is_exact = is_integer(answer.prices) and (
        is_integer(flow) or (checker.origins is not None and not isinstance(flow, Computed) and largest(flow) < 2**53)
    )
    is_exact = checker.whole and (is_exact or not is_zero(answer.nodes))
    return Outcome(answer, checker.exactly(answer) if is_exact else checker.to_tolerance(answer))


def _takes_over(stage: Stage, checker: Checker, outcome: Outcome) -> bool:
    if (status := outcome.status) in stage.takes_over:
        return True
    ops, flow = checker.ops, outcome.answer.flow
    may_matter = stage.repairs_round_off and status != INFEASIBLE and not isinstance(flow, Computed)
    return may_matter and bool(ops.compiled(round_off_matters, 2)(ops, checker.precision, checker.floats, flow))


def _start_from(stage: Stage, checker: Checker, outcome: Outcome) -> Start:
    if stage.start == "flow":
        flow = outcome.answer.flow if checker.origins is None else None
        return Start(outcome.answer.prices, flow, outcome.verdict.shipped)
    return Start() if stage.start == "cold" else Start(outcome.answer.prices)


def _setup(ops: Backend, method: BulkMethod, checker: Checker) -> driver.Setup:
    """A method that is seldom judged leaves the choice of the back end to the checker."""
    judge = Judge(checker.ops if method.takes_any_network else ops)
    return driver.Setup(ops, checker.precision, method, judge, checker.origins)


def _bulk(ops: Backend, stage: Stage, checker: Checker, start: Start, limits: Limits) -> Outcome:
    if stage.on_host and not ops.is_host:
        there = checker.of_part(checker.network.on_host(), kernels.host())
        return judged(checker, Answer(*map(ops.asarray, _bulk(kernels.host(), stage, there, start, limits).answer)))
    if isinstance(limits, Watch) and checker.network.gain is not None and (units := Units.of(ops, checker.floats)):
        there = checker.of_part(units.network(checker.floats))
        answer = _in_its_units(ops, stage, there, units.start(each_leaf(ops.asarray, start)), limits).answer
        return judged(checker, units.answer(answer))
    return _in_its_units(ops, stage, checker, start, limits)


def _in_its_units(ops: Backend, stage: Stage, checker: Checker, start: Start, limits: Limits) -> Outcome:
    if stage.goal == "exact" and not stage.method.takes_integers:
        answer = _bulk(ops, stage._replace(goal="tolerance"), checker.in_doubles(), start, limits).answer
        return judged(checker, _in_integers(checker.network, answer))
    is_exact, is_primal = stage.goal == "exact", isinstance(stage.method, ActiveSet)
    method = stage.method
    if is_primal and isinstance(limits, Watch):
        method = dataclasses.replace(method, drive=functools.partial(driver.drive_nested, limits))
    network = checker.network.in_integers(FAR) if is_exact else checker.floats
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
    return Outcome(answer, checker.exactly(answer) if is_exact else verdict)


@fused()
def _in_integers(network: Network, answer: Answer) -> Answer:
    flow, prices, direction = (
        saturate(where(abs(part) < np.inf, part, 0).round(), FAR)
        for part in (answer.flow, answer.prices, answer.direction)
    )
    if not network.is_matrix and network.upper is not None:  # a float may have rounded a bound
        flow = clip(flow, saturate(network.lower, FAR), saturate(network.upper, FAR))
    return Answer(flow, prices, answer.nodes, direction)


def _unbounded_direction(setup: driver.Setup, checker: Checker, network: Network, watch: Limits) -> Array | None:
    """With gains only the host can find one, so a device first sees whether there may be one."""
    ops = setup.ops
    if network.gain is None:
        if not checker.may_be_unbounded or setup.method.finds_cycles:
            return None
        full = network if checker.origins is None else network.listed().astype(checker.dtype)
        if isinstance(watch, Watch) and not may_fall_forever(ops, full.arcs):
            return None
        direction = driver.direction_of(setup, full, watch).reshape(network.tail.shape)
        return direction if isinstance(watch, StepCounter) or not is_zero(direction) else None
    if isinstance(watch, StepCounter):
        return None
    if not ops.is_host:
        if not may_fall_forever(ops, checker.floats.arcs):
            return None
        watch.begin(NetworkSimplex.name)
    from simdflow.methods.serial.gains import linear

    aside = watch.aside()
    direction = driver.drive_serial(linear.direction_of(checker.network.on_host(), checker.precision, aside), aside)
    if not direction.any():
        return None
    watch.begin(NetworkSimplex.name)
    return ops.asarray(direction, checker.dtype)


def _warm(ops: Backend, stage: Stage, checker: Checker, start: Start, watch: Watch) -> Start:
    """A start for a serial method on linear costs. Row action solves the same problem with a little entropy."""
    network, setup = checker.floats, _setup(ops, stage.method, checker)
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


def _from_a_sample(checker: Checker, watch: Watch) -> Start:
    from simdflow.solver.network import samples

    def solve(few: Network) -> Answer | None:
        host, stages = (
            kernels.host(),
            plan.for_network(kernels.host(), few, Request("linear transport", has_free_arcs=True)),
        )
        outcome = run(
            host, stages, Checker(host, few, checker.precision, few.cost.shape[0], False), Start(), watch.aside()
        )
        return outcome.answer if outcome.status == OPTIMAL else None

    return samples.start_for(checker.network.on_host().astype(np.float64), solve)


def _serial(ops: Backend, stage: Stage, checker: Checker, start: Start, watch: Watch) -> Outcome:
    from simdflow.methods.serial import column_generation
    from simdflow.methods.serial.flow import max_flow
    from simdflow.methods.serial.gains import linear
    from simdflow.methods.serial.refinement import costs, exact

    network, host = checker.network.on_host(), ops if ops.is_host else kernels.host()
    is_free = stage.goal == "feasibility"
    task = costs.Task(stage.method, stage.finisher, stage.goal != "exact", checker.whole, watch)
    task = task._replace(first=stage.first, patience=stage.patience)
    if plan.is_for_cuts(stage.method):
        chunks = max_flow.solve(task, network, each_leaf(to_host, start.flow))
        return judged(checker, Answer(*map(ops.asarray, driver.drive_serial(chunks, watch))))
    if network.cost.dtype == np.int8:
        network = network._replace(cost=network.cost.astype(np.int64))
    start = each_leaf(lambda array: to_host(array).astype(np.float64, copy=False), start)

    def solver(part: Network, start: Start, task: costs.Task) -> Chunks[tuple[Answer, Callable[[], int]]]:
        def side_of(cut: Answer) -> int:
            return int(judged(checker.of_part(part, host), cut).verdict.cut_side)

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
        return judged(checker, answer)
    used = answer.flow.matrix.tocoo()
    cells, amounts = used.row.astype(np.int64) * used.shape[1] + used.col, used.data.astype(checker.dtype)
    listed = ops.scattered(checker.network.tail, ops.asarray(cells), ops.asarray(amounts))
    return judged(checker, answer._replace(flow=listed))._replace(answer=answer)
