"""Runs the bulk methods on a batch of dense matrices and judges their answers, eagerly or under a trace."""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, namespace
from simdflow.assign.results import Results
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Cells
from simdflow.methods.bulk import auction, shortest_path
from simdflow.methods.bulk.matching import Batch, Loops, Setting, Turn, opening, priced
from simdflow.methods.bulk.rounding import round_at_widest_gap
from simdflow.methods.settings import Auction
from simdflow.problems.assignment import Assignment
from simdflow.problems.matrices import Matrices, Scales, modest
from simdflow.proof.matrices import is_infeasible, ruling_on
from simdflow.solution import INFEASIBLE, INVALID, LIMIT, OPTIMAL, Matched


class Plan(NamedTuple):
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
    def of(cls, ops: Backend, problem: Assignment, tol: float, aim: float, exactly: bool) -> "Plan":
        rows, columns = problem.cost.shape[-2:]
        is_masked = problem.row_mask is not None or problem.col_mask is not None
        has_singles = problem.unmatched_cost is not None
        leading = (0,) if has_singles else (0, 1) if is_masked else (int(rows > columns),)
        is_square = rows == columns and not (is_masked or has_singles)
        return cls(ops, leading, is_square, -1 if problem.maximize else 1, tol, aim, exactly)


def batch_of(plan: Plan, matrices: Matrices, scales: Scales, has_stand_in: bool) -> Batch:
    xp, cost, floors = plan.ops.xp, matrices.cost, matrices.floors
    if has_stand_in:
        cost, floors = modest(cost, scales), (-modest(-floors[0], scales), floors[1])
    is_tall = (floors[1] == -np.inf).any(axis=1) & ~(floors[0] == -np.inf).any(axis=1)
    leads = is_tall.astype(np.int32) if len(plan.leading) > 1 else xp.full(is_tall.shape, plan.leading[0], np.int32)
    return Batch(Cells(cost), floors, leads, scales.spread, scales.is_whole)


def by_auction(plan: Plan, loops: Loops, batch: Batch, settings: Auction, guess: Any, members: Array) -> Turn:
    setting, lead = Setting(plan.ops, 0, settings.width or auction.WIDTH), plan.leading[0]
    turns = (0,) if plan.is_square else (lead, 1 - lead, lead)[: len(plan.leading) + 1]
    start = loops.once(opening, setting, batch, guess, members)
    return auction.solve(loops, setting, batch, start, turns, settings.factor or auction.FACTOR, plan.aim / 2)


def by_paths(plan: Plan, loops: Loops, batch: Batch, guess: Any, members: Array) -> tuple[Turn, Any]:
    setting = Setting(plan.ops, 0)
    return shortest_path.solve(loops, setting, batch, loops.once(opening, setting, batch, guess, members), plan.leading)


def judged(
    plan: Plan, batch: Batch, matrices: Matrices, scales: Scales, turn: Turn, nodes: Any
) -> tuple[Results, Array]:
    """The results, and which members need no finish."""
    xp, dtype = plan.ops.xp, turn.price.dtype
    for axis in plan.leading:
        turn = _with_given_costs(Setting(plan.ops, axis), batch, matrices, scales, turn.facing(axis)).facing(axis)
    nodes = nodes or (xp.zeros(turn.mate.shape, bool), xp.zeros(turn.owner.shape, bool))
    ruling = ruling_on(matrices, Matched((turn.mate, turn.owner), (turn.own_price, turn.price), nodes))
    is_exact = scales.is_whole & plan.exactly
    is_optimal = xp.where(is_exact, ruling.is_proved(0), ruling.is_proved(plan.tol))
    is_close = is_exact | ruling.is_fine(plan.aim)
    status = xp.where(is_optimal, OPTIMAL, xp.where(is_infeasible(matrices, nodes), INFEASIBLE, LIMIT))
    overflows = (status == LIMIT) & ruling.overflows
    status = xp.where(matrices.is_valid & ~overflows, status, INVALID).astype(np.int32)
    has_value = (status == OPTIMAL) | (status == LIMIT)
    results = Results(
        status,
        xp.where(has_value, plan.sign * ruling.objective, np.nan),
        xp.where(has_value, plan.sign * (ruling.objective - ruling.gap), np.nan),
        (ruling.missing > 0).astype(dtype),
        turn.steps,
        is_exact,
        xp.concatenate([turn.mate, turn.owner], axis=1),
        xp.concatenate([0 - plan.sign * turn.own_price, plan.sign * turn.price], axis=1),
        xp.concatenate(nodes, axis=1) & (status == INFEASIBLE)[:, None],
    )
    return results, (is_optimal & is_close) | (status == INFEASIBLE) | ~matrices.is_valid


def _with_given_costs(setting: Setting, batch: Batch, matrices: Matrices, scales: Scales, turn: Turn) -> Turn:
    """Finite prices for the caller's own costs, in the members that this axis leads."""
    ops, xp, axis = setting.ops, setting.ops.xp, setting.axis
    members, floor = batch.leads == axis, matrices.floors[axis]
    given = batch._replace(form=Cells(matrices.cost), floors=matrices.floors)
    paid = xp.where(turn.mate >= 0, given.form.of_pairs(ops, axis, turn.mate), -floor)
    stand_in, instead = scales.stand_in[:, None], scales.instead[:, None]
    is_paid = members & ((paid == stand_in) & (stand_in < np.inf)).any(axis=1)
    # The prices of the problem that counts stand-ins, at the rest of their cost.
    lifted = turn.price + round_at_widest_gap(turn.price / instead) * (stand_in - instead)
    own = xp.where(members[:, None], xp.where(floor > -np.inf, floor, 0), turn.own_price)
    turn = turn._replace(own_price=own, price=xp.where(is_paid[:, None], lifted, turn.price))
    return priced(setting, given, turn, members)


def merged(is_done: Array, first: Results, second: Results) -> Results:
    """The second's, for members that the first left undone and the second did no worse."""
    xp, keep = namespace(is_done), is_done | ((first.status == OPTIMAL) & (second.status != OPTIMAL))
    pairs = zip(first, second, strict=True)
    both = Results(*(xp.where(keep.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))
    return both._replace(iterations=first.iterations + second.iterations)


def hints(plan: Plan, matrices: Matrices, guess: Array) -> tuple[Array, Array]:
    """A guess in the caller's terms, or None, as the methods' prices."""
    xp, (members, rows, columns) = plan.ops.xp, matrices.cost.shape
    guess = xp.full((members, rows + columns), np.nan, matrices.floors[0].dtype) if guess is None else guess
    return -plan.sign * guess[:, :rows], plan.sign * guess[:, rows:]
