"""The serial auction for assignment, with ε-scaling. This file runs the phases, and `bids.py` makes the bids.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.3.

Invariant: at the end of a phase, everyone who must be matched is, within ε of their cheapest object. The objects that
are left free above their dual bounds then bid in reverse. The first ε is measured from the candidate lists, and grows
for as long as the first phase is slow to end, which stops a price war.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from simdflow.arrays import round_at_widest_gap
from simdflow.kernels.numba.grid import TILE
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.assignment import bids, candidates, sides
from simdflow.methods.serial.assignment.sides import Lists
from simdflow.methods.serial.assignment.state import CELLS_A_CHUNK, MatchingState
from simdflow.methods.settings import Auction
from simdflow.methods.watch import Chunks
from simdflow.problems.assignment.pairs import rows_a_thread

PATIENCE = 24  # work for each person before the first ε grows
GROWTH = FACTOR = 4
MOST_RAISE = 1024  # times the first ε, so that a person with one good object cannot make its price huge
TIGHTENING = 24  # work for each person, after which the shortest paths take over
FINEST = 2.0**-46

Finisher: TypeAlias = Callable[[MatchingState], Chunks[bool]]
"""Gives whether it has matched everyone at their cheapest. If not, it leaves the state as it was."""


class Auctioneer:
    def __init__(self, state: MatchingState, settings: Auction, may_search: bool, finisher: Finisher | None) -> None:
        """With `may_search`, shortest paths serve a slow phase's last few persons: they move all prices at once.

        The `finisher` is tried once, if the first phase is slow.
        """
        self.state, self.settings, self.watch, self.may_search = state, settings, state.watch, may_search
        self.finisher = finisher
        most = max(state.pairs.shape)
        width = 1 if settings.order == "gauss_seidel" else min(settings.width or 16, most)
        self.market = bids.Market(
            np.empty(1 << most.bit_length(), np.int64),
            np.array([0, 0, settings.seed, 0]),
            np.empty(width, np.int64),
            np.empty(width, np.int64),
            np.empty(width),
            candidates.scratch_for(most),
            np.full(most, -most),
        )
        self._candidates: dict[int, Lists] = {}
        self.epsilon = self.most_raise = 0.0
        self.may_be_infeasible, self._slack = True, np.ones(1, bool)

    def lists(self, axis: int) -> Lists:
        if not self.state.pairs.is_dense:
            return self.state.lists(axis)
        if axis not in self._candidates:
            self._candidates[axis] = candidates.empty_lists(self.state.pairs.shape[axis])
        return self._candidates[axis]

    def _forget(self, axis: int) -> None:
        """Prices fell, so this axis's bounds no longer hold."""
        if axis in self._candidates:
            self._candidates[axis].bound[:] = -np.inf

    def _refresh(self) -> None:
        axis = self.state.axis
        mine, theirs = self.state.facing(axis)
        if self.state.pairs.is_dense:
            grid, lists, objects = self.state.grid(axis), self.lists(axis), theirs.dual_bound.size

            def run(start: int, stop: int) -> None:
                scratch = candidates.scratch_for(objects), np.empty(TILE * (objects + LANES))
                bids.refresh(grid, lists, theirs.price, *scratch, start, stop)

            spread(run, mine.dual_bound.size, rows_a_thread(objects))

    def run(self, to_the_end: bool, record: Callable[[], object]) -> Chunks[None]:
        """Scales ε down until the prices prove the matching. Short of `to_the_end`, tightening may get there first."""
        state, factor = self.state, self.settings.factor or FACTOR
        mine, theirs = state.facing(state.axis)
        self._refresh()
        self.epsilon = self._first_epsilon()
        is_first, before, may_tighten = True, np.inf, not to_the_end
        while (yield from self._phase(is_first)):
            record()
            terms = np.where(mine.mate[: mine.dual_bound.size] >= 0, mine.paid, -mine.dual_bound)
            finest = FINEST * max(abs(theirs.price[: theirs.dual_bound.size]).max(), abs(terms).max())
            is_proof = state.pairs.is_exact and self.epsilon * (min(state.pairs.shape) + 1) < 1
            if is_proof or self.epsilon <= finest or finest == 0:
                break
            if may_tighten and abs(terms.sum() - before) <= FINEST * abs(terms).sum():
                self._normalise()
                if (yield from self._tighten()):
                    return
                may_tighten = not state.pairs.is_exact  # rounding again would undo the finer phases
                self.epsilon = max(self.epsilon, float(state.pairs.is_exact))
            is_first, before, self.epsilon = False, terms.sum(), self.epsilon / factor
        self._normalise()

    def _first_epsilon(self) -> float:
        mine, theirs = self.state.facing(self.state.axis)
        lead = np.empty(min(mine.dual_bound.size, 1024))
        bids.leads(self.lists(self.state.axis), theirs.price, lead)
        lead = lead[(lead > 0) & (lead < np.inf)]
        typical = (
            np.partition(lead, lead.size // 2)[lead.size // 2]
            if lead.size
            else self.state.spread / mine.dual_bound.size
        )
        return math.ldexp(0.5, math.frexp(typical or 1.0)[1])

    def _phase(self, is_first: bool) -> Chunks[bool]:
        state, axis = self.state, self.state.axis
        if not (yield from self._bidding(axis, True, is_first)):
            return False
        self.may_be_infeasible = False
        if sides.switch_sides(*state.facing(axis)):
            self._forget(1 - axis)
            self._forget(axis)
            ended = yield from self._bidding(1 - axis, False, is_first)
            sides.switch_sides(*state.facing(1 - axis))
            if not ended:
                return False
            self._refresh()
        return True

    def _bidding(self, axis: int, reconsider: bool, may_grow: bool) -> Chunks[bool]:
        state, market, order = self.state, self.market, self.settings.order
        mine, theirs = state.facing(axis)
        grid, lists = state.grid(axis), self.lists(axis)
        bids.open_phase(lists, mine, theirs, market, self.epsilon, reconsider)
        persons = mine.dual_bound.size
        patience, spent = PATIENCE * (persons + 16) // (1 if state.pairs.is_dense else 2), 0
        while market.counters[bids.HEAD] < market.counters[bids.TAIL]:
            if not (budget := (yield 1 << 40)):
                return False
            self.most_raise = max(self.most_raise, MOST_RAISE * self.epsilon)
            made, work = bids.bid(
                grid, lists, mine, theirs, market, self.epsilon, self.most_raise, may_grow,
                order in ("gauss_seidel", "hybrid"), order == "asynchronous", budget, min(patience, self._chunk(axis)),
            )  # fmt: skip
            self.watch.iterations += made
            spent += work
            if market.counters[bids.SCANS] > persons:
                state.narrow()
                grid = state.grid(axis)
            is_slow, waiting = spent >= patience, market.counters[bids.TAIL] - market.counters[bids.HEAD]
            if is_slow and may_grow and (finisher := self.finisher):
                self.finisher = None
                if (yield from finisher(state)):
                    self._slack = np.zeros(persons, bool)
                    return False
            if is_slow and self.may_search and 64 * waiting <= persons:
                yield from state.search_from(axis, persons * (1 if state.pairs.is_dense else 4), 0)
                if state.is_infeasible or self.watch.limit_reached:
                    return False
                if not bids.open_phase(lists, mine, theirs, market, self.epsilon, False):
                    break
            is_hopeless = is_slow and (self.epsilon > state.spread or not state.pairs.is_dense)
            if work < 0 or (is_hopeless and self.may_be_infeasible):
                self.may_be_infeasible = False
                if (yield from state.find_hall_violator()) or work < 0:
                    return False
            if is_slow:
                self.epsilon, spent = self.epsilon * (GROWTH if may_grow and self.epsilon <= state.spread else 1), 0
        return True

    def _chunk(self, axis: int) -> int:
        pairs = self.state.pairs
        cells = pairs.shape[1 - axis] if pairs.is_dense else 64 * pairs.matrix.nnz // pairs.shape[axis]
        return 1 + CELLS_A_CHUNK * bids.SCAN_WORK // max(cells, 1024)

    def _normalise(self) -> None:
        """Makes the prices whole where the costs are, and as small as a square problem allows."""
        state = self.state
        theirs = state.sides[1 - state.axis]
        old = theirs.price[: theirs.dual_bound.size]
        new = old - old.min() if state.is_square else old
        new = round_at_widest_gap(new) if state.pairs.is_exact else new
        if state.pairs.is_dense:
            self.lists(state.axis).bound[:] -= (old - new).max()
        old[:] = new

    def _tighten(self) -> Chunks[bool]:
        """Whether the prices now give each person its cheapest pair. Those that may lack it are `self._slack`."""
        state, market = self.state, self.market
        mine, theirs = state.facing(state.axis)
        queued = self._slack = mine.mate[: mine.dual_bound.size] >= 0
        market.queue[: queued.sum()] = np.flatnonzero(queued)
        market.counters[bids.HEAD], market.counters[bids.TAIL] = 0, queued.sum()
        grid, lists, left = state.grid(state.axis), self.lists(state.axis), TIGHTENING * (queued.size + 16)
        while left > 0 and queued.any() and (yield 1):
            left -= bids.tighten(grid, lists, mine, theirs, market, queued, min(left, self._chunk(state.axis)))
        return not queued.any()

    def release(self) -> Chunks[None]:
        """Leaves matched only persons that hold their cheapest pair, which is what the shortest paths need."""
        mine, theirs = self.state.facing(self.state.axis)
        if self._slack.any():
            yield from self._tighten()
        if not self.watch.limit_reached:
            mate = mine.mate[: mine.dual_bound.size]
            dropped = self._slack | ((mate >= 0) & (mine.paid + theirs.price[mate] > -mine.dual_bound))
            theirs.mate[mate[dropped]], mate[dropped] = -1, -1
            mine.price[: mate.size] = np.inf
