"""Shortest augmenting paths, in each matrix of a batch.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.2.

Invariant: each matched person holds their cheapest object, prices included.

The matrices are dense, and each has its own search under way. In one step a matrix either scans one person of its
search, or walks one pair back along a finished path, so no matrix waits for another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.arrays import Array, at
from simdflow.kernels.bipartite import least_at, numbered
from simdflow.kernels.operands import flatten, rebuilt
from simdflow.kernels.rules import maximum, where
from simdflow.methods.bulk.common.matching import Batch, MatchingMethod, Setting, View, priced
from simdflow.methods.protocol import Hint, Phase, Repeat, Work


class Search(NamedTuple):
    view: View
    distance: Array
    via: Array
    """The person from which each object is reached."""
    is_open: Array
    person: Array
    """By member, like the rest: the person to scan next, or -1. It was reached through object `entry`."""
    entry: Array
    loner: Array
    """The scanned person that is nearest to staying unmatched, at distance `alone`."""
    end: Array
    """The object from which a finished path is still to be walked, or -1."""
    reached: Array
    alone: Array


class State(NamedTuple):
    phase: Array
    searches: tuple[Search, ...]
    """One for each leading axis. A member takes part only in that of its own lead."""
    taken: Array


@dataclass(frozen=True, kw_only=True)
class AugmentingPaths(MatchingMethod):
    name: ClassVar[str] = "shortest_path"
    step: ClassVar[str] = "search"
    leading: tuple[int, ...]
    """The axes that lead in some member."""

    def start(self, work: Work, hint: Hint) -> State:
        view, batch, zero = View.opened(work, hint), work.layout, work.scalar(0, np.int32)
        views = {axis: view._replace(stuck=view.stuck | (batch.leads != axis)).facing(axis) for axis in self.leading}
        return State(zero, tuple(_greedy(Setting(work.ops, axis), batch, own) for axis, own in views.items()), zero)

    def cells_a_step(self, work: Work) -> int:
        return int(work.network.supply.size)

    def phases(self) -> Sequence[Phase]:
        return (self._searching,)

    def _searching(self, work: Work, state: State, repeat: Repeat) -> State:
        searches, taken, phase = [], work.scalar(0, np.int32), state.phase + 1
        for axis, before in zip(self.leading, state.searches, strict=True):
            bound = work.layout.dual_bounds[axis]
            searches.append(now := _searched(Setting(work.ops, axis), work.layout, bound, before, repeat.count))
            taken = maximum(taken, (now.view.steps - before.view.steps).max())
            phase = where(now.view.waiting(bound).any(), state.phase, phase)
        return State(phase, tuple(searches), taken)

    def concluded(self, work: Work, state: State) -> tuple[View, tuple[Array, Array]]:
        batch, found = work.layout, []
        for axis, last in zip(self.leading, state.searches, strict=True):
            view, nodes = _concluded(Setting(work.ops, axis), batch, last)
            found.append((*view.facing(axis), *nodes[:: -1 if axis else 1]))
        is_first = batch.leads == self.leading[0]
        pairs = zip(found[0], found[-1], strict=True)
        *parts, rows, columns = (where(is_first[:, None] if a.ndim > 1 else is_first, a, b) for a, b in pairs)
        return View(*parts), (rows, columns)


def _one(values: Array, index: Array) -> Array:
    return at(values, index[:, None])[:, 0]


def _searched(setting: Setting, batch: Batch, bound: Array, state: Search, most: Any) -> Search:
    """Takes up to `most` steps, while a person waits."""
    if kernel := setting.ops.hand_written("search"):
        structure = flatten(state, leaves := list[Array]())
        return rebuilt(structure, iter(kernel(batch.form.cost, setting.axis, most, bound, leaves)))

    def goes_on(now: tuple[int, Search]) -> Array:
        return (now[0] < most) & now[1].view.waiting(bound).any()

    def step(now: tuple[int, Search]) -> tuple[int, Search]:
        return now[0] + 1, search(setting, batch, bound, now[1])

    return setting.ops.while_loop(goes_on, step, (0, state), most)[1]


def search(setting: Setting, batch: Batch, dual_bound: Array, state: Search) -> Search:
    xp, view = setting.ops.xp, state.view
    (members, persons), others = view.mate.shape, view.owner.shape[1]
    rows, columns, member = numbered(view.mate), numbered(view.owner), xp.arange(members)

    source = xp.where(view.waiting(dual_bound), rows, persons).min(axis=1)
    begins = (state.person < 0) & (state.end < 0) & (source < persons)
    person, entry = xp.where(begins, source, state.person), xp.where(begins, -1, state.entry)
    scans, is_open = (person >= 0) & ~view.stuck, state.is_open | begins[:, None]
    known, alone = xp.where(begins[:, None], np.inf, state.distance), xp.where(begins, np.inf, state.alone)

    cost, index = batch.form.cost, xp.maximum(person, 0)
    values = (cost[member, :, index] if setting.axis else cost[member, index]) + view.price
    base = xp.where(entry < 0, 0, state.reached - _one(values, entry))
    is_loner = scans & (base - _one(dual_bound, person) < alone)
    alone, loner = xp.where(is_loner, base - _one(dual_bound, person), alone), xp.where(is_loner, person, state.loner)
    is_nearer = scans[:, None] & is_open & (values + base[:, None] < known)
    distance, via = xp.where(is_nearer, values + base[:, None], known), xp.where(is_nearer, person[:, None], state.via)
    nearest = xp.where(is_open, distance, np.inf).min(axis=1)
    free_first = xp.where(view.owner < 0, columns, columns + others)
    rank = xp.where(is_open & (distance == nearest[:, None]), free_first, 2 * others - 1).min(axis=1)
    column, length = xp.where(rank < others, rank, rank - others), xp.minimum(nearest, alone)

    fails = scans & ~(length < np.inf)
    to_free = scans & ~fails & (rank < others) & (nearest <= alone)
    to_single = scans & ~fails & ~to_free & (alone <= nearest)
    ends, goes_on = to_free | to_single, scans & ~(fails | to_free | to_single)
    price = xp.where(ends[:, None] & ~is_open, view.price + xp.maximum(length[:, None] - distance, 0), view.price)
    leaves = to_single[:, None] & (rows == loner[:, None])

    end = xp.where(to_free, column, xp.where(to_single, _one(view.mate, loner), state.end))
    holder = xp.where(end < 0, -1, _one(via, end))
    view = View(
        xp.where(leaves, dual_bound, view.own_price),
        xp.where(rows == holder[:, None], end[:, None], xp.where(leaves, -1, view.mate)),
        price,
        xp.where(columns == end[:, None], holder[:, None], view.owner),
        view.stuck | fails,
        view.steps + (scans | (state.end >= 0)),
    )
    return Search(
        view,
        distance,
        via,
        is_open & ~(goes_on[:, None] & (columns == column[:, None])),
        xp.where(goes_on, _one(state.view.owner, column), xp.where(ends, -1, person)),
        xp.where(goes_on, column, entry),
        loner,
        xp.where(end < 0, -1, _one(state.view.mate, holder)),
        xp.where(goes_on, nearest, state.reached),
        alone,
    )


def _greedy(setting: Setting, batch: Batch, view: View) -> Search:
    """Reduces the objects of a square problem that has no prices, and gives each to the first person that likes it
    best.

    Where objects may stay free, only prices on their dual bounds are a safe start.
    """
    ops, xp, axis = setting.ops, setting.ops.xp, setting.axis
    (members, persons), others, dual_bound = view.mate.shape, view.owner.shape[1], batch.dual_bounds[axis]
    leads = (batch.leads == axis)[:, None] & ~view.stuck[:, None]
    cheapest = batch.form.cost.min(axis=1 + axis)
    reduced = xp.where((view.price == 0).all(axis=1)[:, None] & (cheapest < np.inf), -cheapest, view.price)
    price = xp.where(leads, xp.where(batch.dual_bounds[1 - axis] == -np.inf, reduced, 0), view.price)

    best, place, _ = batch.form.best_two(ops, axis, price)
    wanted = xp.where(leads & (best < np.inf) & (best <= -dual_bound), place, -1)
    winner = least_at(ops, others, wanted, numbered(view.mate), persons)
    view = view._replace(
        own_price=xp.where(leads & (wanted < 0) & (dual_bound > -np.inf), dual_bound, view.own_price),
        mate=xp.where((wanted >= 0) & (at(winner, wanted) == numbered(wanted)), wanted, view.mate),
        price=price,
        owner=xp.where(winner < persons, winner, view.owner),
    )
    none, zero = xp.full(members, -1, np.int32), xp.zeros(members, price.dtype)
    by_column = (xp.zeros_like(price), xp.zeros_like(view.owner), xp.zeros(price.shape, bool))
    return Search(view, *by_column, none, none, none, none, zero, zero)


def _concluded(setting: Setting, batch: Batch, state: Search) -> tuple[View, tuple[Array, Array]]:
    """A search that failed has scanned one more person than the objects that it could reach: a Hall violator."""
    xp, view, members = setting.ops.xp, state.view, batch.leads == setting.axis
    fails, rows = (view.stuck & (state.person >= 0))[:, None], numbered(view.mate)
    source = xp.where((view.mate < 0) & (view.own_price > batch.dual_bounds[setting.axis]), rows, rows.shape[1]).min(
        axis=1
    )
    scanned = (rows == source[:, None]) | at(~state.is_open, view.mate)
    owner = xp.where(at(view.mate, view.owner) == numbered(view.owner), view.owner, -1)  # a limit may cut a walk
    view = priced(setting, batch, view._replace(owner=owner), members)
    return view, (fails & scanned, fails & ~state.is_open)
