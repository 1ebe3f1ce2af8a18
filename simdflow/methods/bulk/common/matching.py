"""What the bulk assignment methods share. Every array has a leading batch axis.

The side that chooses is the persons, and the other is the objects. Either may be the rows. A pair's reduced cost is its
cost plus both prices. No price may end under its dual bound, which is minus the cost of staying unmatched, and the
price of whatever stays unmatched ends on that bound. A person with no mate and a price above the bound is waiting.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, at
from simdflow.kernels.base import Backend
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Work

CELLS_A_BLOCK = 1 << 22


class Batch(NamedTuple):
    """The layout of a batch of assignment problems."""

    form: Any
    """`Cells` or `Ends`."""
    dual_bounds: tuple[Array, Array]
    leads: Array
    """By member: the axis that chooses first. It is the rows, unless only the columns must all be matched."""
    spread: Array
    is_whole: Array
    """Whether the numbers are whole, and small enough for their sums to be exact."""


class View(NamedTuple):
    """The state, with one axis as the persons. `steps` counts the steps in which a member had work."""

    own_price: Array
    mate: Array
    price: Array
    owner: Array
    stuck: Array
    steps: Array

    @classmethod
    def opened(cls, work: Work, hint: Hint) -> "View":
        """Make the first view, with the rows as persons.

        A hint's flow is the mates. It and the prices are each by row, and by column.
        """
        (mate, owner), (own_price, price) = hint.flow, hint.prices
        return cls(own_price, mate, price, owner, hint.skipped, work.ops.xp.zeros(mate.shape[0], np.int32))

    def flipped(self) -> "View":
        return View(self.price, self.owner, self.own_price, self.mate, self.stuck, self.steps)

    def facing(self, axis: int) -> "View":
        """Turn the rows' view into that of `axis`, or back."""
        return self.flipped() if axis else self

    def waiting(self, dual_bound: Array) -> Array:
        return (self.mate < 0) & (self.own_price > dual_bound) & ~self.stuck[:, None]


class Setting(NamedTuple):
    """What keys compiled code."""

    ops: Backend
    axis: int
    width: int = 1
    stragglers: int = 0
    """How many persons an auction may leave waiting in each member."""


@dataclass(frozen=True, kw_only=True)
class MatchingMethod(BulkMethod):
    """Its state has `taken`, the steps of the last block. It is judged only at its end, member by member."""

    block: ClassVar[int] = 1 << 30
    takes_any_network: ClassVar[bool] = True
    step: ClassVar[str]
    """The name of its step, under which a back end may have a hand-written kernel."""

    @abstractmethod
    def cells_a_step(self, work: Work) -> int: ...

    @abstractmethod
    def concluded(self, work: Work, state: Any) -> tuple[View, tuple[Array, Array]]:
        """Return the rows' view with final prices, and the rows and columns of any Hall violator."""

    def view_of(self, work: Work, state: Any) -> View:
        """Return the rows' view as it stands, with no rounding of its prices."""
        return self.concluded(work, state)[0]

    def answer(self, work: Work, state: Any) -> Answer:
        view, nodes = self.concluded(work, state)
        return Answer((view.mate, view.owner), (view.own_price, view.price), nodes, work.scalar(0))

    def estimate(self, work: Work, state: Any) -> Estimate:
        return Estimate(np.nan, np.nan, np.nan, False, state.taken)

    def steps_at_once(self, work: Work) -> tuple[int, int]:
        is_quick = work.ops.hand_written(self.step) is not None
        return max(1, CELLS_A_BLOCK * (64 if is_quick else 1) // (self.cells_a_step(work) + 2048)), self.block


def opening(ops: Backend, batch: Batch, guess: tuple[Array, Array], skipped: Array, is_binding: bool = False) -> Hint:
    """Make the empty matching, in which the leading side waits.

    `guess` may hold anything. Unless it `is_binding`, it is levelled and brought within the costs' spread.
    """
    xp = ops.xp
    reach = batch.spread[:, None] * min(dual_bound.shape[1] for dual_bound in batch.dual_bounds)
    prices, mates = [], []
    for axis, (dual_bound, hint) in enumerate(zip(batch.dual_bounds, guess, strict=True)):
        known = abs(hint) < np.inf
        if is_binding:
            hint = xp.maximum(xp.where(known, hint, 0), dual_bound)
        else:
            lowest = xp.where(known, hint, np.inf).min(axis=1)[:, None]
            hint = xp.clip(xp.where(known, xp.where(dual_bound == -np.inf, hint - lowest, hint), 0), 0, reach)
            hint = xp.where(batch.is_whole[:, None], xp.floor(hint), hint)
        prices.append(xp.where((batch.leads == axis)[:, None], np.inf, hint).astype(dual_bound.dtype))
        mates.append(xp.full(dual_bound.shape, -1, np.int32))
    return Hint(tuple(prices), tuple(mates), skipped=skipped)


def priced(setting: Setting, batch: Batch, view: View, members: Array) -> View:
    """Price the matched persons of these members, so that the other side can choose."""
    ops = setting.ops
    paid = batch.form.of_pairs(ops, setting.axis, view.mate) + at(view.price, view.mate)
    own = ops.xp.maximum(-paid, batch.dual_bounds[setting.axis])  # only rounding takes it lower
    return view._replace(own_price=ops.xp.where((view.mate >= 0) & members[:, None], own, view.own_price))
