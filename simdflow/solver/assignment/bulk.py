"""Runs an assignment plan's bulk methods on a batch of dense matrices, eagerly or as one JAX program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import INFEASIBLE, INVALID, LIMIT, OPTIMAL, MatchingAnswer
from simdflow.arrays import Array, Operand, namespace, to_host
from simdflow.big_m import has_tiers, restore_prices
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Cells
from simdflow.kernels.runtime import Replays
from simdflow.methods.bulk.auction import JacobiAuction
from simdflow.methods.bulk.common.matching import Batch, MatchingMethod, Setting, View, opening, priced
from simdflow.methods.bulk.shortest_path import AugmentingPaths
from simdflow.methods.protocol import Hint, Work
from simdflow.methods.settings import Auction, ShortestPath
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE
from simdflow.outcome import Outcome
from simdflow.problems.assignment.matrices import (
    Matrices,
    Scales,
    as_network,
    by_member,
    dual_bounds,
    is_valid,
    modest,
    network_of,
    scales_of,
)
from simdflow.problems.assignment.problem import Assignment
from simdflow.proof.assignment.judge import is_fine, is_proved
from simdflow.proof.assignment.matrices import is_infeasible, verdict_on
from simdflow.proof.network.checker import Judge
from simdflow.sites import Site
from simdflow.solver import driver, stages
from simdflow.solver.assignment import serial, tail
from simdflow.solver.assignment.small import TO_ROUNDING
from simdflow.solver.big_m.assignments import rematch_swamped
from simdflow.solver.plan import PATHS, Stage

FLOAT, MAX_ITERATIONS = np.dtype(np.float64), 1 << 30


class Frame(NamedTuple):
    """What is known of a batch without reading its data. Compiled code is specialised on this."""

    ops: Backend
    leading: tuple[int, ...]
    """The axes that may lead in some member."""
    is_square: bool
    sign: int
    tol: float
    aim: float
    """An answer within this gap needs no finish."""
    exactly: bool
    """Whether whole numbers are held to a gap of 0."""
    has_singles: bool
    """Whether rows may pay to stay single."""
    has_big_m: bool = True
    """False once the costs are known to have none."""

    def tunable(self) -> tuple[str, ...]:
        return "tol", "aim"

    @classmethod
    def of(cls, ops: Backend, problem: Assignment, tol: float, aim: float, exactly: bool) -> "Frame":
        rows, columns = problem.cost.shape[-2:]
        is_masked = problem.row_mask is not None or problem.col_mask is not None
        has_singles = problem.unmatched_cost is not None
        leading = (0,) if has_singles else (0, 1) if is_masked else (int(rows > columns),)
        is_square = rows == columns and not (is_masked or has_singles)
        return cls(ops, leading, is_square, -1 if problem.maximize else 1, tol, aim, exactly, has_singles)


class Survey(NamedTuple):
    """A batch's network, and what one pass over its costs has found."""

    network: Network
    scales: Scales
    is_long: Array
    """By member: whether only the host's int64 can hold its sums."""


class Progress(NamedTuple):
    """The state of a batch after a stage."""

    results: Outcome
    is_done: Array
    """By member: whether it needs no other stage."""
    view: View


def solve(
    ops: Backend, problem: Assignment, planned: Sequence[Stage], guess: Operand, tol: float, watch: Watch
) -> Outcome:
    """Run the plan eagerly. A matrix goes to the host only if it needs int64 or has several big-Ms."""
    frame = Frame.of(ops, problem, tol, min(tol, TO_ROUNDING), True)
    guess = None if guess is None else by_member(ops, guess, problem.batch_shape, guess.shape[-1], FLOAT)
    with ops.replaying() as replay:
        survey, flags = replay(_survey, 2)(frame, problem.is_integer_typed(), Matrices.of(ops, problem))
        is_invalid, has_big_m = to_host(flags).tolist()
        if is_invalid:
            problem.check_values()
        runner = BatchRunner(frame._replace(has_big_m=has_big_m), replay, survey, guess, not problem.batch_shape)
        stages.run(runner, planned, watch)
        results = replay.kept(runner.results)
        read = runner.read
    results = results._replace(status=read.status, is_exact=read.is_exact != 0)
    may_take_paths = any(isinstance(stage.method, ShortestPath) for stage in planned)
    if read.is_long.any() and may_take_paths and not watch.limit_reached:
        results = results.map(lambda array: np.array(to_host(array)))
        plans: dict[int, Sequence[Stage]] = dict.fromkeys(np.flatnonzero(read.is_long).tolist(), PATHS)
        results = serial.solve_members(ops, problem, results, plans, results.prices.copy(), tol, watch)
        return rematch_swamped(problem, results, watch)
    if problem.is_integer_typed() and ((results.status == OPTIMAL) & results.is_exact).all():
        return serial.as_integers(results)
    return rematch_swamped(problem, results, watch, read.is_swamped != 0)


class Readout(NamedTuple):
    """What the host must know of each member after a stage. It is read from the device as one array."""

    status: Array
    is_exact: Array
    is_done: Array
    is_long: Array
    is_swamped: Array


class BatchRunner(stages.Runner):
    """Runs each stage on all the members that are not done."""

    last: Progress | None
    results: Outcome
    read: Readout
    """On the host: the results of the last stage in their final types, and what has been read of them."""

    def __init__(self, frame: Frame, replay: Replays, survey: Survey, guess: Operand, is_single: bool = False) -> None:
        self.ops = frame.ops
        self.frame = frame
        self.replay = replay
        self.survey = survey
        self.guess = guess
        self.is_single = is_single

    def is_due(self, stage: Stage) -> bool:
        return self.last is None or not (self.read.is_done | self.read.is_long).all()

    def run(self, stage: Stage, limits: driver.Limits) -> None:
        self.last = _run_stage(self.frame, self.replay, stage, self.survey, self.guess, self.last, limits)
        if isinstance(limits, Watch):
            self.results, figures = self.replay(_summarise, 1)(self.frame, self.survey, self.last)
            self.read = Readout(*to_host(figures))
            if self.is_single and self.is_due(stage) and not limits.limit_reached:
                limits.record(self.results.objective[0], self.results.bound[0], self.results.residual[0])

    def run_if_stalled(self, stage: Stage, counter: driver.StepCounter) -> None:
        """The methods skip the members that are done, so the stage needs no loop round it."""
        assert self.last is not None
        taken = self.last.results.iterations
        self.last = self.last._replace(is_done=self.last.is_done | (taken >= counter.limit))
        self.run(stage, driver.StepCounter(counter.limit - taken.max()))


def _survey(frame: Frame, is_integer_typed: bool, matrices: Matrices) -> tuple[Survey, Array]:
    """Build the network and survey its costs. Also flag whether any member is invalid, and whether any has a big-M."""
    network = network_of(frame.ops, FLOAT, frame.sign < 0, matrices)
    scales = scales_of(frame.has_singles, network)
    flags = frame.ops.xp.stack([~scales.is_valid.all(), (scales.big_m < np.inf).any()])
    return Survey(network, scales, scales.is_long | (~scales.is_whole & is_integer_typed)), flags


def _summarise(frame: Frame, survey: Survey, progress: Progress) -> tuple[Outcome, Array]:
    """Return the results in their final types, and the `Readout` as one array."""
    xp = frame.ops.xp
    results = progress.results
    mate = progress.results.columns
    paid = xp.where(mate >= 0, Cells(survey.network.cost).of_pairs(frame.ops, 0, mate), dual_bounds(survey.network)[0])
    is_swamped = (results.status == OPTIMAL) & ~results.is_exact & has_tiers(paid)
    figures = Readout(results.status, results.is_exact, progress.is_done, survey.is_long, is_swamped)
    results = results._replace(
        **{name: getattr(results, name).astype(np.int64) for name in ("columns", "rows", "iterations")}
    )
    return results, xp.stack([figure.astype(np.int32) for figure in figures])


def as_program(
    site: Site,
    problem: Assignment,
    planned: tuple[Stage, ...],
    guess: Operand,
    dtype: np.dtype,
    tol: float,
    limit: int | None,
) -> Outcome:
    """Trace the plan on a batch, as one JAX program."""
    ops = site.ops
    builder = site.builder if problem.cost.size else site.ops
    *batch, rows, columns = problem.cost.shape
    network = as_network(builder, problem, dtype)
    frame = Frame.of(ops, problem, tol, tol, False)
    guess = None if guess is None else by_member(builder, guess, tuple(batch), rows + columns, dtype)
    placed = (
        ops.constant((network, guess)) if builder is ops else (network._replace(cost=ops.placed(network.cost)), guess)
    )
    limit = MAX_ITERATIONS if limit is None else min(limit, MAX_ITERATIONS)
    if not network.cost.size:
        return _without_pairs(frame, placed[0])
    return ops.compiled(_program, 3)(frame, planned, limit, *placed)


def _program(frame: Frame, planned: Sequence[Stage], limit: int, network: Network, guess: Operand) -> Outcome:
    network = network._replace(cost=frame.ops.opened(network.cost))
    scales = scales_of(frame.has_singles, network)
    scales = scales._replace(is_valid=scales.is_valid & (frame.tol == frame.tol))
    replay = Replays(frame.ops)
    survey = Survey(network, scales, frame.ops.xp.zeros_like(scales.is_long))
    return stages.run(BatchRunner(frame, replay, survey, guess), planned, driver.StepCounter(limit)).results


def _run_stage(
    frame: Frame,
    replay: Replays,
    stage: Stage,
    survey: Survey,
    guess: Operand,
    before: Progress | None,
    limits: driver.Limits,
) -> Progress:
    """Run one stage on the members that are not done."""
    ops = frame.ops
    guess = None if stage.start == "cold" else guess
    batch, hint = replay(_open_stage, 1)(frame, survey, guess, None if before is None else before.is_done)
    if stage.on_host:
        assert before is not None and isinstance(limits, Watch)
        limits.begin(stage.method.name + serial.ON_HOST)
        view = tail.finish(ops, survey.network, batch, before.view, hint.skipped, frame.has_singles, frame.tol, limits)
        return replay(_judge_stage, 1)(frame, survey, batch, view, None, hint.skipped, before.results)
    method = method_of(frame, stage)
    state = driver.approach(driver.Setup(ops, DOUBLE, method, Judge(ops)), replay, survey.network, batch, hint, limits)[
        1
    ]
    view, nodes = replay(_conclude_stage, 2)(ops, method, survey.network, batch, state)
    return replay(_judge_stage, 1)(
        frame, survey, batch, view, nodes, hint.skipped, None if before is None else before.results
    )


def method_of(frame: Frame, stage: Stage) -> MatchingMethod:
    """Make the bulk method that a stage names, for the sides that lead in this batch."""
    if not isinstance(stage.method, Auction):
        return AugmentingPaths(leading=frame.leading)
    lead = frame.leading[0]
    axes = (0,) if frame.is_square else (lead, 1 - lead, lead)[: len(frame.leading) + 1]
    return JacobiAuction.of(stage.method, axes, tail.AIM if stage.stragglers else frame.aim / 2, stage.stragglers)


def _open_stage(frame: Frame, survey: Survey, guess: Operand, is_done: Operand) -> tuple[Batch, Hint]:
    """Return the batch as the methods read it, and their start."""
    batch = batch_of(frame, survey.network, survey.scales)
    skipped = ~survey.scales.is_valid if is_done is None else is_done | survey.is_long
    return batch, opening(frame.ops, batch, hints_of(frame, survey.network, guess), skipped)


def _conclude_stage(
    ops: Backend, method: MatchingMethod, network: Network, batch: Batch, state: Any
) -> tuple[View, tuple[Array, Array]]:
    """Return the method's last view, and any Hall violator that it has found."""
    return method.concluded(Work(ops, DOUBLE, network, batch), state)


def batch_of(frame: Frame, network: Network, scales: Scales) -> Batch:
    """Make the batch that the methods read, with a modest cost in place of any big-M."""
    xp = frame.ops.xp
    cost = network.cost
    bounds = dual_bounds(network)
    if frame.has_big_m:
        cost = modest(cost, scales)
        bounds = (-modest(-bounds[0], scales), bounds[1])
    is_tall = (bounds[1] == -np.inf).any(axis=1) & ~(bounds[0] == -np.inf).any(axis=1)
    leads = is_tall.astype(np.int32) if len(frame.leading) > 1 else xp.full(is_tall.shape, frame.leading[0], np.int32)
    return Batch(Cells(cost), bounds, leads, scales.spread, scales.is_whole)


def _judge_stage(
    frame: Frame,
    survey: Survey,
    batch: Batch,
    last: View,
    nodes: tuple[Array, Array] | None,
    skipped: Array,
    before: Outcome | None,
) -> Progress:
    """Have a stage's last view and Hall violator judged. The `skipped` members keep their results from `before`."""
    xp = frame.ops.xp
    (network, scales, _) = survey
    view = last
    dtype = last.price.dtype
    nodes = nodes or (view.mate < -1, view.owner < -1)
    for axis in frame.leading:
        view = _with_given_costs(frame, axis, batch, survey, view.facing(axis)).facing(axis)
    is_exact = scales.is_whole & frame.exactly
    answer = MatchingAnswer((view.mate, view.owner), (view.own_price, view.price), nodes)
    verdict = verdict_on(network, answer, xp.where(is_exact, 0, frame.tol).astype(dtype))
    is_optimal = is_proved(verdict)
    is_close = is_exact | is_fine(verdict, frame.aim)
    status = xp.where(is_optimal, OPTIMAL, xp.where(is_infeasible(network, nodes), INFEASIBLE, LIMIT))
    overflows = (status == LIMIT) & (verdict.size == np.inf)
    status = xp.where(scales.is_valid & ~overflows, status, INVALID).astype(np.int32)
    has_value = (status == OPTIMAL) | (status == LIMIT)
    results = Outcome(
        status=status,
        objective=xp.where(has_value, frame.sign * verdict.objective, np.nan),
        bound=xp.where(has_value, frame.sign * verdict.bound, np.nan),
        residual=verdict.residual.astype(dtype),
        iterations=view.steps,
        prices=xp.concatenate([0 - frame.sign * view.own_price, frame.sign * view.price], axis=1),
        nodes=xp.concatenate(nodes, axis=1) & (status == INFEASIBLE)[:, None],
        is_exact=is_exact,
        columns=view.mate,
        rows=view.owner,
    )
    is_done = skipped | (is_optimal & is_close) | (status == INFEASIBLE)
    return Progress(results if before is None else _merge(skipped, before, results), is_done, last)


def _with_given_costs(frame: Frame, axis: int, batch: Batch, survey: Survey, view: View) -> View:
    """Find finite prices for the caller's own costs, in the members that this axis leads."""
    ops = frame.ops
    xp = frame.ops.xp
    (network, scales, _) = survey
    members = batch.leads == axis
    dual_bound = dual_bounds(network)[axis]
    given = batch._replace(form=Cells(network.cost), dual_bounds=dual_bounds(network))
    if frame.has_big_m:
        paid = xp.where(view.mate >= 0, given.form.of_pairs(ops, axis, view.mate), -dual_bound)
        costly = scales.big_m[:, None]
        modest_m = scales.modest_m[:, None]
        is_paid = members & ((paid == costly) & (costly < np.inf)).any(axis=1)
        lifted = restore_prices(view.price, costly, modest_m)
        view = view._replace(price=xp.where(is_paid[:, None], lifted, view.price))
    own = xp.where(members[:, None], xp.where(dual_bound > -np.inf, dual_bound, 0), view.own_price)
    return priced(Setting(ops, axis), given, view._replace(own_price=own), members)


def _merge(is_done: Array, first: Outcome, second: Outcome) -> Outcome:
    """Take the second results for the members that the first left undone, unless the second did worse."""
    xp = namespace(is_done)
    keep = is_done | ((first.status == OPTIMAL) & (second.status != OPTIMAL))

    def choose(old: Array, new: Array) -> Array:
        return xp.where(keep.reshape(-1, *[1] * (old.ndim - 1)), old, new)

    both = Outcome(**{name: choose(old, getattr(second, name)) for name, old in first.arrays().items()})
    return both._replace(iterations=first.iterations + second.iterations)


def hints_of(frame: Frame, network: Network, guess: Operand) -> tuple[Array, Array]:
    """Convert a guess in the caller's terms, or None, to the methods' prices."""
    xp = frame.ops.xp
    (members, rows, columns) = network.cost.shape
    guess = xp.full((members, rows + columns), np.nan, network.supply.dtype) if guess is None else guess
    return -frame.sign * guess[:, :rows], frame.sign * guess[:, rows:]


def _without_pairs(frame: Frame, network: Network) -> Outcome:
    """Solve a batch with no rows, no columns or no matrices, in which every row stays single if it can."""
    xp = frame.ops.xp
    dual_bound = dual_bounds(network)[0]
    (members, rows, columns) = network.cost.shape
    needed = dual_bound == -np.inf
    is_feasible = ~needed.any(axis=1)
    cost = frame.sign * xp.where(needed, 0, -dual_bound)
    status = xp.where(is_valid(network), xp.where(is_feasible, OPTIMAL, INFEASIBLE), INVALID).astype(np.int32)
    objective = xp.where(status == OPTIMAL, cost.sum(axis=1), np.nan)
    by_column = xp.zeros((members, columns), bool)
    return Outcome(
        status=status,
        objective=objective,
        bound=objective,
        residual=(~is_feasible).astype(dual_bound.dtype),
        iterations=xp.zeros(members, np.int32),
        prices=xp.concatenate([cost, by_column], axis=1),
        nodes=xp.concatenate([needed, by_column], axis=1),
        columns=xp.full((members, rows), -1, np.int32),
        rows=xp.full((members, columns), -1, np.int32),
    )
