"""Runs an assignment plan's bulk methods on a batch of dense matrices, eagerly or as one JAX program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import INFEASIBLE, INVALID, LIMIT, OPTIMAL, MatchingAnswer
from simdflow.arrays import Array, Operand, namespace, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Cells
from simdflow.kernels.runtime import Replays
from simdflow.methods.bulk.auction import JacobiAuction
from simdflow.methods.bulk.common.matching import Batch, MatchingMethod, Setting, View, opening, priced
from simdflow.methods.bulk.common.rounding import round_at_widest_gap
from simdflow.methods.bulk.shortest_path import AugmentingPaths
from simdflow.methods.protocol import Hint, Work
from simdflow.methods.settings import Auction
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE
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
from simdflow.proof.assignment.matrices import is_infeasible, ruling_on
from simdflow.proof.network.checker import Judge
from simdflow.sites import Site
from simdflow.solver import driver
from simdflow.solver.assignment import big_m, serial, tail
from simdflow.solver.assignment.outcomes import Members
from simdflow.solver.assignment.small import TO_ROUNDING
from simdflow.solver.plan import PATHS, Stage

FLOAT, MAX_ITERATIONS = np.dtype(np.float64), 1 << 30


class Frame(NamedTuple):
    """What is known without reading the data."""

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

    @classmethod
    def of(cls, ops: Backend, problem: Assignment, tol: float, aim: float, exactly: bool) -> "Frame":
        rows, columns = problem.cost.shape[-2:]
        is_masked = problem.row_mask is not None or problem.col_mask is not None
        has_singles = problem.unmatched_cost is not None
        leading = (0,) if has_singles else (0, 1) if is_masked else (int(rows > columns),)
        is_square = rows == columns and not (is_masked or has_singles)
        return cls(ops, leading, is_square, -1 if problem.maximize else 1, tol, aim, exactly, has_singles)


class Survey(NamedTuple):
    """A batch, and what one pass finds in it."""

    network: Network
    scales: Scales
    is_long: Array
    """By member: whether only the host's int64 can hold its sums."""


class Progress(NamedTuple):
    """A batch after a stage."""

    results: Members
    is_done: Array
    """By member: whether it needs no other stage."""
    view: View


def solve(
    ops: Backend, problem: Assignment, stages: Sequence[Stage], guess: Operand, tol: float, watch: Watch
) -> Members:
    """Gives the statuses on the host. No matrix leaves the device, unless it needs int64 or has several big-Ms."""
    frame = Frame.of(ops, problem, tol, min(tol, TO_ROUNDING), True)
    guess = None if guess is None else by_member(ops, guess, problem.cost.shape[:-2], guess.shape[-1], FLOAT)
    with ops.replaying() as replay:
        survey, flags = replay(_surveyed, 2)(frame, problem._is_integer_typed(), Matrices.of(ops, problem))
        is_invalid, has_big_m = to_host(flags).tolist()
        if is_invalid:
            problem._check_values()
        frame, progress = frame._replace(has_big_m=has_big_m), None
        for stage in stages:
            progress = _staged(frame, replay, stage, survey, guess, progress, watch)
            results, figures = replay(_summary, 1)(frame, survey, progress)
            status, is_exact, is_done, is_long, is_swamped = to_host(figures)
            if watch.limit_reached or (is_done | is_long).all():
                break
            if problem.cost.ndim == 2:
                watch.record(results.objective[0], results.bound[0], results.residual[0])
        results = replay.kept(results._replace(status=status, is_exact=is_exact != 0))
    if is_long.any() and not watch.limit_reached:
        results = Members(*(np.array(to_host(array)) for array in results))
        plans: dict[int, Sequence[Stage]] = dict.fromkeys(np.flatnonzero(is_long).tolist(), PATHS)
        return big_m.refined(
            problem, serial.completed(ops, problem, results, plans, results.prices.copy(), tol, watch), watch
        )
    if problem._is_integer_typed() and ((status == OPTIMAL) & results.is_exact).all():
        return results.as_integers()
    return big_m.refined(problem, results, watch, is_swamped != 0)


def _surveyed(frame: Frame, is_integer_typed: bool, matrices: Matrices) -> tuple[Survey, Array]:
    """Also gives two flags: whether any member is invalid, and whether any has a big-M."""
    network = network_of(frame.ops, FLOAT, frame.sign < 0, matrices)
    scales = scales_of(frame.has_singles, network)
    flags = frame.ops.xp.stack([~scales.is_valid.all(), (scales.big_m < np.inf).any()])
    return Survey(network, scales, scales.is_long | (~scales.is_whole & is_integer_typed)), flags


def _summary(frame: Frame, survey: Survey, progress: Progress) -> tuple[Members, Array]:
    """The results in their final types; and in one array, what the host must know of each member."""
    xp, results, mate = frame.ops.xp, progress.results, progress.results.mates[:, : survey.network.tail.shape[0]]
    paid = xp.where(mate >= 0, Cells(survey.network.cost).of_pairs(frame.ops, 0, mate), dual_bounds(survey.network)[0])
    is_swamped = (results.status == OPTIMAL) & ~results.is_exact & big_m.has_tiers(paid)
    figures = results.status, results.is_exact, progress.is_done, survey.is_long, is_swamped
    results = results._replace(mates=results.mates.astype(np.int64), iterations=results.iterations.astype(np.int64))
    return results, xp.stack([figure.astype(np.int32) for figure in figures])


def as_program(
    site: Site, problem: Assignment, stages: tuple[Stage, ...], guess: Operand, dtype: np.dtype, tol: float,
    limit: int | None,
) -> Members:  # fmt: skip
    ops, builder = site.ops, site.builder if problem.cost.size else site.ops
    *batch, rows, columns = problem.cost.shape
    network, frame = as_network(builder, problem, dtype), Frame.of(ops, problem, tol, tol, False)
    guess = None if guess is None else by_member(builder, guess, tuple(batch), rows + columns, dtype)
    placed = (
        ops.constant((network, guess)) if builder is ops else (network._replace(cost=ops.placed(network.cost)), guess)
    )
    limit = MAX_ITERATIONS if limit is None else min(limit, MAX_ITERATIONS)
    if not network.cost.size:
        return _without_pairs(frame, placed[0])
    return ops.compiled(_program, 3)(frame, stages, limit, *placed)


def _program(frame: Frame, stages: Sequence[Stage], limit: int, network: Network, guess: Operand) -> Members:
    network = network._replace(cost=frame.ops.opened(network.cost))
    scales, replay = scales_of(frame.has_singles, network), Replays(frame.ops)
    survey = Survey(network, scales, frame.ops.xp.zeros_like(scales.is_long))
    progress = _staged(frame, replay, stages[0], survey, guess, None, driver.StepCounter(limit))
    for stage in stages[1:]:
        taken = progress.results.iterations
        progress = progress._replace(is_done=progress.is_done | (taken >= limit))
        progress = _staged(frame, replay, stage, survey, guess, progress, driver.StepCounter(limit - taken.max()))
    return progress.results


def _staged(
    frame: Frame,
    replay: Replays,
    stage: Stage,
    survey: Survey,
    guess: Operand,
    before: Progress | None,
    limits: driver.Limits,
) -> Progress:
    """Runs one stage on the members that are not done."""
    ops, lead, guess = frame.ops, frame.leading[0], None if stage.start == "cold" else guess
    batch, hint = replay(_opened, 1)(frame, survey, guess, None if before is None else before.is_done)
    if stage.on_host:
        assert before is not None and isinstance(limits, Watch)
        limits.begin(stage.method.name + serial.ON_HOST)
        view = tail.finish(ops, survey.network, batch, before.view, hint.skipped, frame.has_singles, frame.tol, limits)
        return replay(_judged, 1)(frame, survey, batch, view, None, hint.skipped, before.results)
    method: MatchingMethod = AugmentingPaths(leading=frame.leading)
    if isinstance(stage.method, Auction):
        axes = (0,) if frame.is_square else (lead, 1 - lead, lead)[: len(frame.leading) + 1]
        method = JacobiAuction.of(stage.method, axes, tail.AIM if stage.stragglers else frame.aim / 2, stage.stragglers)
    state = driver.approach(driver.Setup(ops, DOUBLE, method, Judge(ops)), replay, survey.network, batch, hint, limits)[
        1
    ]
    view, nodes = replay(_concluded, 2)(ops, method, survey.network, batch, state)
    return replay(_judged, 1)(
        frame, survey, batch, view, nodes, hint.skipped, None if before is None else before.results
    )


def _opened(frame: Frame, survey: Survey, guess: Operand, is_done: Operand) -> tuple[Batch, Hint]:
    batch = _batch_of(frame, survey.network, survey.scales)
    skipped = ~survey.scales.is_valid if is_done is None else is_done | survey.is_long
    return batch, opening(frame.ops, batch, _hints(frame, survey.network, guess), skipped)


def _concluded(
    ops: Backend, method: MatchingMethod, network: Network, batch: Batch, state: Any
) -> tuple[View, tuple[Array, Array]]:
    return method.concluded(Work(ops, DOUBLE, network, batch), state)


def _batch_of(frame: Frame, network: Network, scales: Scales) -> Batch:
    xp, cost, bounds = frame.ops.xp, network.cost, dual_bounds(network)
    if frame.has_big_m:
        cost, bounds = modest(cost, scales), (-modest(-bounds[0], scales), bounds[1])
    is_tall = (bounds[1] == -np.inf).any(axis=1) & ~(bounds[0] == -np.inf).any(axis=1)
    leads = is_tall.astype(np.int32) if len(frame.leading) > 1 else xp.full(is_tall.shape, frame.leading[0], np.int32)
    return Batch(Cells(cost), bounds, leads, scales.spread, scales.is_whole)


def _judged(
    frame: Frame,
    survey: Survey,
    batch: Batch,
    last: View,
    nodes: tuple[Array, Array] | None,
    skipped: Array,
    before: Members | None,
) -> Progress:
    """Has a stage's last view and Hall violator judged. The `skipped` members keep their results from `before`."""
    xp, (network, scales, _), view, dtype = frame.ops.xp, survey, last, last.price.dtype
    nodes = nodes or (view.mate < -1, view.owner < -1)
    for axis in frame.leading:
        view = _with_given_costs(frame, axis, batch, survey, view.facing(axis)).facing(axis)
    ruling = ruling_on(network, MatchingAnswer((view.mate, view.owner), (view.own_price, view.price), nodes))
    is_exact = scales.is_whole & frame.exactly
    is_optimal = xp.where(is_exact, ruling.is_proved(0), ruling.is_proved(frame.tol))
    is_close = is_exact | ruling.is_fine(frame.aim)
    status = xp.where(is_optimal, OPTIMAL, xp.where(is_infeasible(network, nodes), INFEASIBLE, LIMIT))
    overflows = (status == LIMIT) & ruling.overflows
    status = xp.where(scales.is_valid & ~overflows, status, INVALID).astype(np.int32)
    has_value = (status == OPTIMAL) | (status == LIMIT)
    results = Members(
        status,
        xp.where(has_value, frame.sign * ruling.objective, np.nan),
        xp.where(has_value, frame.sign * (ruling.objective - ruling.gap), np.nan),
        (ruling.missing > 0).astype(dtype),
        view.steps,
        is_exact,
        xp.concatenate([view.mate, view.owner], axis=1),
        xp.concatenate([0 - frame.sign * view.own_price, frame.sign * view.price], axis=1),
        xp.concatenate(nodes, axis=1) & (status == INFEASIBLE)[:, None],
    )
    is_done = skipped | (is_optimal & is_close) | (status == INFEASIBLE)
    return Progress(results if before is None else _merged(skipped, before, results), is_done, last)


def _with_given_costs(frame: Frame, axis: int, batch: Batch, survey: Survey, view: View) -> View:
    """Finite prices for the caller's own costs, in the members that this axis leads."""
    ops, xp, (network, scales, _) = frame.ops, frame.ops.xp, survey
    members, dual_bound = batch.leads == axis, dual_bounds(network)[axis]
    given = batch._replace(form=Cells(network.cost), dual_bounds=dual_bounds(network))
    if frame.has_big_m:
        paid = xp.where(view.mate >= 0, given.form.of_pairs(ops, axis, view.mate), -dual_bound)
        costly, modest_m = scales.big_m[:, None], scales.modest_m[:, None]
        is_paid = members & ((paid == costly) & (costly < np.inf)).any(axis=1)
        # These are the prices of the problem that counts the big-Ms paid, times the rest of their cost.
        lifted = view.price + round_at_widest_gap(view.price / modest_m) * (costly - modest_m)
        view = view._replace(price=xp.where(is_paid[:, None], lifted, view.price))
    own = xp.where(members[:, None], xp.where(dual_bound > -np.inf, dual_bound, 0), view.own_price)
    return priced(Setting(ops, axis), given, view._replace(own_price=own), members)


def _merged(is_done: Array, first: Members, second: Members) -> Members:
    """The second's, for members that the first left undone and the second did no worse."""
    xp, keep = namespace(is_done), is_done | ((first.status == OPTIMAL) & (second.status != OPTIMAL))
    pairs = zip(first, second, strict=True)
    both = Members(*(xp.where(keep.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))
    return both._replace(iterations=first.iterations + second.iterations)


def _hints(frame: Frame, network: Network, guess: Operand) -> tuple[Array, Array]:
    """A guess in the caller's terms, or None, as the methods' prices."""
    xp, (members, rows, columns) = frame.ops.xp, network.cost.shape
    guess = xp.full((members, rows + columns), np.nan, network.supply.dtype) if guess is None else guess
    return -frame.sign * guess[:, :rows], frame.sign * guess[:, rows:]


def _without_pairs(frame: Frame, network: Network) -> Members:
    """There are no rows, no columns or no matrices, so every row stays single if it can."""
    xp, dual_bound, (members, rows, columns) = frame.ops.xp, dual_bounds(network)[0], network.cost.shape
    needed = dual_bound == -np.inf
    is_feasible, cost = ~needed.any(axis=1), frame.sign * xp.where(needed, 0, -dual_bound)
    status = xp.where(is_valid(network), xp.where(is_feasible, OPTIMAL, INFEASIBLE), INVALID).astype(np.int32)
    objective, by_column = xp.where(status == OPTIMAL, cost.sum(axis=1), np.nan), xp.zeros((members, columns), bool)
    return Members(
        status,
        objective,
        objective,
        (~is_feasible).astype(dual_bound.dtype),
        xp.zeros(members, np.int32),
        is_feasible,
        xp.full((members, rows + columns), -1, np.int32),
        xp.concatenate([cost, by_column], axis=1),
        xp.concatenate([needed, by_column], axis=1),
    )
