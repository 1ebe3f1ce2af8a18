"""The prices of a spanning tree, kept so that a pivot need not visit the subtree that it moves.

Source: Henzinger and King, "Randomized Fully Dynamic Graph Algorithms with Polylogarithmic Time per Operation", for
the Euler tour. Here it is cut into runs, in place of a balanced tree.

Invariant: the tour is a ring that holds each node once, and each tree arc on the way down and on the way up. So a
subtree is one stretch of it. A node's price is its own part plus the offset of its run, and the runs form a ring too.
"""

import math
from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine, signed

RUNS, STEPS, STAMP = range(3)
SMALL = 48  # A subtree with no more elements moves them one by one, which cuts no run.


class Tour(NamedTuple):
    """Node v is element 4v. A tree arc's two elements are 4k + 2 and 4k + 3. Element 1 marks the ring's start."""

    after: np.ndarray
    before: np.ndarray
    run: np.ndarray
    own: np.ndarray
    """By node."""
    offset: np.ndarray
    next_run: np.ndarray
    last_run: np.ndarray
    counts: np.ndarray
    """The runs in use; the steps taken over them since they were cut; and the stamp of the last search of the tree."""
    run_length: int

    @classmethod
    def empty(cls, nodes: int) -> "Tour":
        length = max(math.isqrt(nodes) // 2, 16)  # This balances the cost of cutting a run with that of the ring.
        runs = 8 * (3 * nodes // length) + 64
        by_element = np.zeros((3, 4 * nodes), np.uint32)
        rings = np.zeros((2, runs), np.uint32)
        return cls._make([*by_element, np.zeros(nodes), np.zeros(runs), *rings, np.zeros(3, np.int64), length])


@helper
def price_of(tour: Tour, node: int) -> float:
    return tour.own[node] + tour.offset[tour.run[np.uint64(4) * node]]


@helper
def _link(tour: Tour, first: int, second: int) -> None:
    tour.after[first] = second
    tour.before[second] = first


@helper
def _link_runs(tour: Tour, first: int, second: int) -> None:
    tour.next_run[first] = second
    tour.last_run[second] = first


@helper
def begin(tour: Tour, root: int) -> None:
    """Start a tour of the root alone."""
    _link(tour, 1, 4 * root)
    _link(tour, 4 * root, 1)
    tour.own[root] = 0


@helper
def add_leaf(tour: Tour, node: int, parent: int, cost: float) -> int:
    """Add a node whose price is its parent's plus the cost. Return the element on the way down to it."""
    tour.own[node] = tour.own[parent] + cost
    _link(tour, 4 * node + 3, tour.after[4 * parent])
    _link(tour, 4 * parent, 4 * node + 2)
    _link(tour, 4 * node + 2, 4 * node)
    _link(tour, 4 * node, 4 * node + 3)
    return 4 * node + 2


@helper
def cut_into_runs(tour: Tour) -> None:
    """Cut a new tour into even runs. The ring's start has one of its own, so that no run is the whole ring."""
    element = tour.after[1]
    run = left = 0
    while element != 1:
        if not left:
            _link_runs(tour, run, run + 1)
            run += 1
            left = tour.run_length
        tour.run[element] = run
        left -= 1
        element = tour.after[element]
    _link_runs(tour, run, 0)
    tour.offset[: run + 1] = 0
    tour.counts[:] = 0
    tour.counts[RUNS] = run + 1


@helper
def is_worn(tour: Tour) -> bool:
    """Tell whether the runs have become so many that a new tour is needed, or would pay."""
    return tour.counts[RUNS] + 4 > tour.offset.size or tour.counts[STEPS] > 4 * tour.run.size


@helper
def _join(tour: Tour, first: int, second: int) -> None:
    """Link the end of one run to the start of another."""
    _link(tour, first, second)
    _link_runs(tour, tour.run[first], tour.run[second])


@routine
def _cut_after(tour: Tour, element: int) -> None:
    """End a run at this element. The shorter part gets the new number."""
    run = tour.run[element]
    back, ahead = np.uint32(element), tour.after[element]
    if tour.run[ahead] != run:
        return
    while tour.run[back] == run and tour.run[ahead] == run:
        back, ahead = tour.before[back], tour.after[ahead]
    fresh = tour.counts[RUNS]
    tour.counts[RUNS] += 1
    tour.offset[fresh] = tour.offset[run]
    if tour.run[back] == run:
        _link_runs(tour, fresh, tour.next_run[run])
        _link_runs(tour, run, fresh)
        first, stop = tour.after[element], ahead
    else:
        _link_runs(tour, tour.last_run[run], fresh)
        _link_runs(tour, fresh, run)
        first, stop = tour.after[back], tour.after[element]
    while first != stop:
        tour.run[first] = fresh
        first = tour.after[first]


@helper
def _shift(tour: Tour, inside: int, outside: int, shift: float) -> None:
    """Raise the prices on one ring of runs. If the other ring is shorter, lower its prices instead."""
    one, other = tour.next_run[inside], tour.next_run[outside]
    steps = 1
    while one != inside and other != outside:
        one, other = tour.next_run[one], tour.next_run[other]
        steps += 1
    run, change = (one, shift) if one == inside else (other, -shift)
    for _ in range(steps):
        tour.offset[run] += change
        run = tour.next_run[run]
    tour.counts[STEPS] += steps


@routine
def move(tour: Tour, down: int, inner: int, outer: int, shift: float) -> None:
    """Take the subtree that the element `down` enters, raise its prices, and hang its node `inner` under `outer`.

    The new arc takes over the old arc's two elements.
    """
    up = down ^ 1
    inner, outer = 4 * inner, 4 * outer
    left, first = signed(tour.before[down]), signed(tour.after[down])
    last, right = signed(tour.before[up]), signed(tour.after[up])
    element, count = first, 0
    while element != up and count < SMALL:
        element = signed(tour.after[element])
        count += 1
    if element == up:
        run = tour.run[outer]
        element = first
        for _ in range(count):
            if not element & 3:
                tour.own[element >> 2] += shift + (tour.offset[tour.run[element]] - tour.offset[run])
            tour.run[element] = run
            element = signed(tour.after[element])
        _link(tour, left, right)
        _link(tour, last, first)
        tour.run[down] = tour.run[up] = run
        end, onward = signed(tour.before[inner]), signed(tour.after[outer])
        _link(tour, outer, down)
        _link(tour, up, onward)
    else:
        _link(tour, left, first)
        _link(tour, last, right)
        for element in (left, last, signed(tour.before[inner]), outer):
            _cut_after(tour, element)
        _join(tour, left, right)
        _join(tour, last, first)
        _shift(tour, tour.run[inner], tour.run[outer], shift)
        end, onward = signed(tour.before[inner]), signed(tour.after[outer])
        tour.run[down] = tour.run[inner]
        tour.run[up] = tour.run[end]
        _join(tour, outer, down)
        _join(tour, up, onward)
    _link(tour, down, inner)
    _link(tour, end, up)
