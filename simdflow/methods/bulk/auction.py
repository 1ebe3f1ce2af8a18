"""The Jacobi auction with ε-scaling, for assignment.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 2.1.3 and
2.2.3.

Invariant (ε-complementary slackness): each matched person's object is within ε of their cheapest, prices included, and
costs no more than staying unmatched. In a round the waiting persons bid at once, and each object goes to its
highest bidder. Objects that are left free at a price above their dual bound then bid in reverse. ε starts small,
and grows while the first phase is slow to end.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, at, round_at_widest_gap
from simdflow.kernels.bipartite import CANDIDATES, Candidates
from simdflow.kernels.rules import where
from simdflow.methods.bulk.common import bidding
from simdflow.methods.bulk.common.matching import Batch, MatchingMethod, Setting, View, priced
from simdflow.methods.protocol import Hint, Phase, Repeat, Work
from simdflow.methods.settings import Auction

FACTOR = 8
PATIENCE = 16  # bids for each person, before the first ε grows
CELLS_A_BLOCK = 1 << 29  # if every bid had to read all its person's costs
GROWTH = 4
HOPELESS = GROWTH**4  # times the spread of the costs; past this ε, the problem is likely to be infeasible
MOST_RAISE = 1024  # times the first ε, so that a person with one good object cannot make its price huge


class Scale(NamedTuple):
    """By member."""

    epsilon: Array
    most_raise: Array
    rounding: Array
    is_first: Array
    is_over: Array


class State(NamedTuple):
    phase: Array
    view: View
    """The rows' view."""
    scale: Scale
    has_bid: Operand
    """By member: whether any person was waiting when this inner iteration began."""
    lists: tuple[Candidates | None, ...]
    """By axis."""
    effort: Array
    """By member: the bids since the inner iteration began, or ε last grew."""
    taken: Array


@dataclass(frozen=True, kw_only=True)
class JacobiAuction(MatchingMethod):
    """At each ε the `axes` bid in order, one in each inner iteration. The last of several bids only in reverse."""

    name: ClassVar[str] = "auction"
    step: ClassVar[str] = "bid"
    idle_blocks: ClassVar[int] = 128  # ε may fall through all the digits of a float with no bid.
    width: int
    """The most persons that bid in a round. With 0 the back end chooses."""
    axes: tuple[int, ...]
    factor: int
    aim: float
    """The relative gap at which it ends, unless the costs are whole."""
    stragglers: int = 0
    """How many persons may be left waiting at each ε, if another method is to finish."""

    @classmethod
    def of(cls, settings: Auction, axes: tuple[int, ...], aim: float, stragglers: int = 0) -> "JacobiAuction":
        return cls(
            width=settings.width or 0, axes=axes, factor=settings.factor or FACTOR, aim=aim, stragglers=stragglers
        )

    @property
    def _leading(self) -> tuple[int, ...]:
        return self.axes[: max(len(self.axes) - 1, 1)]

    def _along(self, work: Work, axis: int) -> Setting:
        return Setting(work.ops, axis, min(self.width, work.layout.dual_bounds[axis].shape[1]), self.stragglers)

    def start(self, work: Work, hint: Hint) -> State:
        xp, batch, view, zero = work.ops.xp, work.layout, View.opened(work, hint), work.scalar(0, np.int32)
        epsilon = xp.ones_like(batch.spread)
        for axis in self._leading:
            epsilon = _measured(self._along(work, axis), batch, view.facing(axis), epsilon)
        rounding = xp.full_like(epsilon, 4 * float(np.finfo(epsilon.dtype).eps))
        scale = Scale(epsilon, MOST_RAISE * epsilon, rounding, ~view.stuck, view.stuck)
        lists = tuple(
            Candidates.blank(xp, bound, min(CANDIDATES, batch.form.longest(axis))) if axis in self.axes else None
            for axis, bound in enumerate(batch.dual_bounds)
        )
        return self._opened(0, work, State(zero, view, scale, view.stuck, lists, view.steps, zero))

    def cells_a_step(self, work: Work) -> int:
        longest = max(map(work.layout.form.longest, self.axes))
        return int(work.layout.leads.shape[0] * max(self.width, 1) * longest)

    def phases(self) -> Sequence[Phase]:
        parts = (self._bidding, self._closed)
        return [functools.partial(part, inner) for inner in range(len(self.axes)) for part in parts]

    def _opened(self, inner: int, work: Work, state: State) -> State:
        axis, batch, zero = self.axes[inner], work.layout, work.scalar(0, np.int32)
        view = state.view.facing(axis)
        if inner < len(self._leading):
            view = _reconsidered(self._along(work, axis), batch, view, state.lists[axis], state.scale)
        has_bid = view.waiting(batch.dual_bounds[axis]).any(axis=1)
        phase = where(state.scale.is_over.all(), 2 * len(self.axes), zero + 2 * inner)
        return State(phase, view.facing(axis), state.scale, has_bid, state.lists, 0 * state.effort, zero)

    def _bidding(self, inner: int, work: Work, state: State, repeat: Repeat) -> State:
        axis, batch = self.axes[inner], work.layout
        setting, bound = self._along(work, axis), batch.dual_bounds[axis]
        patience, most = PATIENCE * (bound.shape[1] + 64), CELLS_A_BLOCK // (batch.form.longest(axis) + 256) + 1
        allowed = work.ops.xp.minimum(where(state.scale.is_first, patience - state.effort, most), most)
        sale = bidding.Sale(state.view.facing(axis), state.lists[axis], allowed)  # type: ignore[arg-type]
        view, lists, left = bidding.rounds(setting, batch, bidding.Terms(bound, *state.scale[:3]), sale, repeat.count)
        effort, taken = state.effort + (allowed - left), (view.steps - state.view.steps).max()
        view, scale = _grown(setting, batch, view, state.scale, effort >= patience)
        phase = where(_is_crowded(setting, batch, view).any(), state.phase, state.phase + 1)
        effort = where(effort >= patience, 0, effort)
        return State(phase, view.facing(axis), scale, state.has_bid, _with(state.lists, axis, lists), effort, taken)

    def _closed(self, inner: int, work: Work, state: State, repeat: Repeat) -> State:
        axis, batch, scale = self.axes[inner], work.layout, state.scale
        members = state.has_bid | (batch.leads == axis)
        view = priced(self._along(work, axis), batch, state.view.facing(axis), members).facing(axis)
        if inner + 1 == len(self.axes):
            scale = _shrunk(self._along(work, 0), batch, view, scale, self.factor, self.aim)
        if (others := state.lists[1 - axis]) is not None:  # the prices that those lists rest on may have fallen
            others = others._replace(bound=where(members[:, None], -np.inf, others.bound))
            state = state._replace(lists=_with(state.lists, 1 - axis, others))
        return self._opened((inner + 1) % len(self.axes), work, state._replace(view=view, scale=scale))

    def view_of(self, work: Work, state: State) -> View:
        return state.view

    def concluded(self, work: Work, state: State) -> tuple[View, tuple[Array, Array]]:
        view = state.view
        for axis in self._leading:
            view = _rounded(self._along(work, axis), work.layout, view.facing(axis)).facing(axis)
        return view, (view.mate < -1, view.owner < -1)


def _with(lists: tuple[Candidates | None, ...], axis: int, own: Candidates) -> tuple[Candidates | None, ...]:
    return (lists[0], own) if axis else (own, lists[1])


def _is_crowded(setting: Setting, batch: Batch, view: View) -> Array:
    """By member: whether more persons wait than may be left."""
    return view.waiting(batch.dual_bounds[setting.axis]).sum(axis=1) > setting.stragglers


def _measured(setting: Setting, batch: Batch, view: View, epsilon: Array) -> Array:
    """The first ε is a power of two near the median gap between a person's best and second-best values."""
    xp = setting.ops.xp
    best, _, second = batch.form.best_two(setting.ops, setting.axis, view.price)
    counts = (second > best) & (second < np.inf)
    median = at(xp.sort(xp.where(counts, second - best, np.inf), axis=1), counts.sum(axis=1)[:, None] // 2)[:, 0]
    typical = xp.where(median < np.inf, median, xp.where(batch.spread > 0, batch.spread / view.mate.shape[1], 1))
    return xp.where(batch.leads == setting.axis, xp.ldexp(xp.full_like(typical, 0.5), xp.frexp(typical)[1]), epsilon)


def _reconsidered(setting: Setting, batch: Batch, view: View, lists: Any, scale: Scale) -> View:
    """In the members that this axis leads, each person who may violate the new ε is unmatched again."""
    ops, xp = setting.ops, setting.ops.xp
    members = ((batch.leads == setting.axis) & ~scale.is_over)[:, None]
    best = xp.minimum(bidding.values_of(lists, view.price).min(axis=1).reshape(view.mate.shape), lists.bound)
    paid = batch.form.of_pairs(ops, setting.axis, view.mate) + at(view.price, view.mate)
    mate = xp.where(members & (paid > best + scale.epsilon[:, None]), -1, view.mate)
    owner = xp.where(at(mate, view.owner) < 0, -1, view.owner)
    return view._replace(own_price=xp.where(members, np.inf, view.own_price), mate=mate, owner=owner)


def _grown(setting: Setting, batch: Batch, view: View, scale: Scale, is_late: Array) -> tuple[View, Scale]:
    xp = setting.ops.xp
    is_slow = _is_crowded(setting, batch, view) & scale.is_first & is_late
    epsilon = xp.where(is_slow, scale.epsilon * GROWTH, scale.epsilon)
    stuck = view.stuck | (is_slow & (epsilon > HOPELESS * xp.where(batch.spread > 0, batch.spread, 1)))
    most_raise = xp.maximum(scale.most_raise, MOST_RAISE * epsilon)
    return view._replace(stuck=stuck), scale._replace(epsilon=epsilon, most_raise=most_raise)


def _shrunk(setting: Setting, batch: Batch, view: View, scale: Scale, factor: int, aim: float) -> Scale:
    """The next phase's ε, unless the gap is now within `aim` of the objective's terms, or under 1."""
    xp, pairs = setting.ops.xp, (view.mate >= 0).sum(axis=1)
    paid = batch.form.of_pairs(setting.ops, 0, view.mate)
    terms = abs(xp.where(view.mate >= 0, paid, batch.dual_bounds[0]))
    terms = xp.where(terms < np.inf, terms, 0) if setting.stragglers else terms
    finest = 4 * scale.rounding * xp.maximum(terms.max(axis=1), abs(view.price).max(axis=1))
    most_gap = scale.epsilon * (pairs + 1).astype(terms.dtype)
    is_enough = xp.where(batch.is_whole, most_gap < 1, most_gap <= aim * terms.sum(axis=1))
    is_over = scale.is_over | view.stuck | is_enough | ~(scale.epsilon > finest) | (finest == 0)
    return scale._replace(epsilon=scale.epsilon / factor, is_first=xp.zeros_like(is_over), is_over=is_over)


def _rounded(setting: Setting, batch: Batch, view: View) -> View:
    """Makes the prices whole where the costs are, and as small as a square problem allows."""
    xp, members = setting.ops.xp, batch.leads == setting.axis
    needed = batch.dual_bounds[1 - setting.axis] == -np.inf
    price = xp.where(needed, view.price - xp.where(needed, view.price, np.inf).min(axis=1)[:, None], view.price)
    price = xp.where(batch.is_whole[:, None], round_at_widest_gap(price), price)
    return priced(setting, batch, view._replace(price=xp.where(members[:, None], price, view.price)), members)
