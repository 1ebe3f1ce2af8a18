"""Runs an assignment plan's bulk methods on a batch of dense matrices, eagerly or as one JAX program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, namespace, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Cells
from simdflow.methods.bulk.auction import JacobiAuction
from simdflow.methods.bulk.shared.matching import Batch, MatchingMethod, Setting, View, opening, priced
from simdflow.methods.bulk.shared.rounding import round_at_widest_gap
from simdflow.methods.bulk.shortest_path import AugmentingPaths
from simdflow.methods.protocol import Work
from simdflow.methods.settings import Auction
from simdflow.methods.watch import Watch
from simdflow.problems.assignment import Assignment
from simdflow.problems.matrices import Scales, as_network, by_member, dual_bounds, is_valid, modest, scales_of
from simdflow.problems.network import DOUBLE, Network
from simdflow.proof.checker import Judge
from simdflow.proof.matrices import is_infeasible, ruling_on
from simdflow.solution import INFEASIBLE, INVALID, LIMIT, OPTIMAL, Matched
from simdflow.solver import driver
from simdflow.solver.assignment import serial
from simdflow.solver.assignment.members import Members
from simdflow.solver.assignment.small import TO_ROUNDING
from simdflow.solver.plan import PATHS, Stage
from simdflow.solver.site import Site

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

    @classmethod
    def of(cls, ops: Backend, problem: Assignment, tol: float, aim: float, exactly: bool) -> "Frame":
        rows, columns = problem.cost.shape[-2:]
        is_masked = problem.row_mask is not None or problem.col_mask is not None
        has_singles = problem.unmatched_cost is not None
        leading = (0,) if has_singles else (0, 1) if is_masked else (int(rows > columns),)
        is_square = rows == columns and not (is_masked or has_singles)
        return cls(ops, leading, is_square, -1 if problem.maximize else 1, tol, aim, exactly)


def solve(
    ops: Backend, problem: Assignment, stages: Sequence[Stage], guess: Operand, tol: float, watch: Watch
) -> Members:
    """Only statuses leave the device, unless a matrix's sums need int64. The host then finishes that one."""
    frame, network = Frame.of(ops, problem, tol, min(tol, TO_ROUNDING), True), as_network(ops, problem, FLOAT)
    scales = ops.compiled(scales_of, 1)(problem.unmatched_cost is not None, network)
    if not scales.is_valid.all():
        problem._check_values()
    batch = _batch_of(frame, network, scales, bool((scales.big_m < np.inf).any()))
    guess = None if guess is None else by_member(ops, guess, problem.cost.shape[:-2], guess.shape[-1], FLOAT)
    is_long = scales.is_long | (~scales.is_whole & problem._is_integer_typed())

    results, is_done = _staged(frame, stages[0], network, batch, scales, guess, None, ~scales.is_valid, watch)
    for stage in stages[1:]:
        if watch.limit_reached or (is_done := is_done | is_long).all():
            break
        if problem.cost.ndim == 2:
            watch.record(results.objective[0], results.bound[0], results.residual[0])
        results, is_done = _staged(frame, stage, network, batch, scales, guess, results, is_done, watch)
    results = results._replace(mates=results.mates.astype(np.int64), iterations=results.iterations.astype(np.int64))
    if is_long.any() and not watch.limit_reached:
        results = Members(*(np.array(to_host(array)) for array in results))
        plans: dict[int, Sequence[Stage]] = dict.fromkeys(np.flatnonzero(to_host(is_long)).tolist(), PATHS)
        return serial.completed(ops, problem, results, plans, results.prices.copy(), tol, watch)
    is_integer = problem._is_integer_typed() and ((results.status == OPTIMAL) & results.is_exact).all()
    return results.as_integers() if is_integer else results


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
    return ops.compiled(_program, 4)(frame, stages, limit, problem.unmatched_cost is not None, *placed)


def _program(
    frame: Frame, stages: Sequence[Stage], limit: int, has_singles: bool, network: Network, guess: Operand
) -> Members:
    network = network._replace(cost=frame.ops.opened(network.cost))
    scales = scales_of(has_singles, network)
    given = network, _batch_of(frame, network, scales, True), scales, guess
    results, is_done = _staged(frame, stages[0], *given, None, ~scales.is_valid, driver.StepCounter(limit))
    for stage in stages[1:]:
        is_done, left = is_done | (results.iterations >= limit), limit - results.iterations.max()
        results, is_done = _staged(frame, stage, *given, results, is_done, driver.StepCounter(left))
    return results


def _staged(
    frame: Frame, stage: Stage, network: Network, batch: Batch, scales: Scales, guess: Operand, before: Members | None,
    skipped: Array, limits: driver.Limits,
) -> tuple[Members, Array]:  # fmt: skip
    """The results after this stage, and the members that need no other."""
    ops, lead = frame.ops, frame.leading[0]
    method: MatchingMethod = AugmentingPaths(leading=frame.leading)
    if isinstance(stage.method, Auction):
        axes = (0,) if frame.is_square else (lead, 1 - lead, lead)[: len(frame.leading) + 1]
        method = JacobiAuction.of(stage.method, axes, frame.aim / 2)
    guess = _hints(frame, network, None if stage.start == "cold" else guess)
    hint = ops.compiled(opening, 1)(ops, batch, guess, skipped)
    _, state = driver.approach(driver.Setup(ops, DOUBLE, method, Judge(ops)), network, batch, hint, limits)
    found, is_done = ops.compiled(_judged, 2)(frame, method, network, batch, scales, state)
    return found if before is None else _merged(skipped, before, found), skipped | is_done


def _batch_of(frame: Frame, network: Network, scales: Scales, has_big_m: bool) -> Batch:
    xp, cost, bounds = frame.ops.xp, network.cost, dual_bounds(network)
    if has_big_m:
        cost, bounds = modest(cost, scales), (-modest(-bounds[0], scales), bounds[1])
    is_tall = (bounds[1] == -np.inf).any(axis=1) & ~(bounds[0] == -np.inf).any(axis=1)
    leads = is_tall.astype(np.int32) if len(frame.leading) > 1 else xp.full(is_tall.shape, frame.leading[0], np.int32)
    return Batch(Cells(cost), bounds, leads, scales.spread, scales.is_whole)


def _judged(
    frame: Frame, method: MatchingMethod, network: Network, batch: Batch, scales: Scales, state: Any
) -> tuple[Members, Array]:
    """The results, and which members need no finish."""
    view, nodes = method.concluded(Work(frame.ops, DOUBLE, network, batch), state)
    xp, dtype = frame.ops.xp, view.price.dtype
    for axis in frame.leading:
        view = _with_given_costs(Setting(frame.ops, axis), batch, network, scales, view.facing(axis)).facing(axis)
    ruling = ruling_on(network, Matched((view.mate, view.owner), (view.own_price, view.price), nodes))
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
    return results, (is_optimal & is_close) | (status == INFEASIBLE) | ~scales.is_valid


def _with_given_costs(setting: Setting, batch: Batch, network: Network, scales: Scales, view: View) -> View:
    """Finite prices for the caller's own costs, in the members that this axis leads."""
    ops, xp, axis = setting.ops, setting.ops.xp, setting.axis
    members, dual_bound = batch.leads == axis, dual_bounds(network)[axis]
    given = batch._replace(form=Cells(network.cost), dual_bounds=dual_bounds(network))
    paid = xp.where(view.mate >= 0, given.form.of_pairs(ops, axis, view.mate), -dual_bound)
    big_m, modest_m = scales.big_m[:, None], scales.modest_m[:, None]
    is_paid = members & ((paid == big_m) & (big_m < np.inf)).any(axis=1)
    # These are the prices of the problem that counts the big-Ms paid, times the rest of their cost.
    lifted = view.price + round_at_widest_gap(view.price / modest_m) * (big_m - modest_m)
    own = xp.where(members[:, None], xp.where(dual_bound > -np.inf, dual_bound, 0), view.own_price)
    view = view._replace(own_price=own, price=xp.where(is_paid[:, None], lifted, view.price))
    return priced(setting, given, view, members)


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
