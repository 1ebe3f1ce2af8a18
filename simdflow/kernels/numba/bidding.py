"""Jacobi bidding on Numba. At a set width it takes the rounds of `methods/bulk/common/bidding.py`, to the last bit."""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.bipartite import Cells
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.threads import spread

WIDTH, LEAST_EFFORT = 16, 8  # on one thread a wider round gains nothing, and more of its bids collide
GIVES_UP, LISTS = -1, -2


class Persons(NamedTuple):
    """Person i has the costs `cost[first[i] + step * k]`, for `size[i]` objects. Dense ones are not listed."""

    cost: np.ndarray
    first: np.ndarray
    size: np.ndarray
    objects: np.ndarray
    step: int


def bid(form: Any, setting: Any, most: int, terms: Any, queue: np.ndarray, state: Any) -> list[np.ndarray]:
    """It leaves no stragglers, since the host has no quicker place for them."""
    axis = setting.axis
    found = [part if part.ndim == 3 else np.array(part, order="C") for part in state]
    (members, persons), others, width = queue.shape, found[2].shape[1], setting.width or WIDTH
    if isinstance(form, Cells):
        costs, first = form.cost.reshape(members, -1), np.arange(persons) * (1 if axis else others)
        rest = first, np.full(persons, others), np.empty(0, np.int32), persons if axis else 1
    else:
        own, other = form.offsets(axis, others)
        costs, first = form.cost[None], form.layout.first[own : own + persons + 1].astype(np.int64)
        rest = first, np.diff(first), (form.layout.other - other).astype(np.int32), 1

    def run(start: int, stop: int) -> None:
        bids = np.empty(width, np.int32), np.empty(width, np.int32), np.empty(width), np.full(others, -1, np.int32)
        for k in range(start, stop):
            given = (part[k] if part.ndim > 1 else part[k : k + 1] for part in (*found, queue))
            limits = np.array(terms[0][k]), *(float(one[k]) for one in terms[1:]), int(most), int((queue[k] >= 0).sum())
            _rounds(Persons(np.require(costs[k], None, ("C", "W")), *rest), *given, *bids, *limits)

    spread(run, members, 1)
    return found


@helper
def _listed(persons: Persons, person: int, price: np.ndarray, objects: np.ndarray, costs: np.ndarray) -> float:
    """Deals the person's objects out to the places of the list, and gives the bound on those that are not kept."""
    length, size, bound = objects.size, persons.size[person], np.inf
    rounds = (size + length - 1) // length
    start = 0 if persons.objects.size else person // length % rounds
    for place in range(length):
        objects[place], costs[place] = 0, np.inf
    for dealt in range(start, start + rounds):
        low = (dealt if dealt < rounds else dealt - rounds) * length
        for place in range(np.uint64(min(length, size - low))):
            end = np.uint64(persons.first[person] + (low + np.int64(place)) * persons.step)
            other = np.uint32(persons.objects[end] if persons.objects.size else low + np.int64(place))
            value, least = persons.cost[end] + price[other], costs[place] + price[np.uint32(objects[place])]
            bound = min(bound, max(value, least))
            if value < least:
                objects[place], costs[place] = other, persons.cost[end]
    return bound


@kernel
def _rounds(
    persons: Persons, own_price: np.ndarray, mate: np.ndarray, price: np.ndarray, owner: np.ndarray, stuck: np.ndarray,
    steps: np.ndarray, objects: np.ndarray, costs: np.ndarray, bounds: np.ndarray, effort: np.ndarray,
    queue: np.ndarray, bidder: np.ndarray, wanted: np.ndarray, offer: np.ndarray, winner: np.ndarray,
    dual_bound: np.ndarray, epsilon: float, most_raise: float, rounding: float, most: int, back: int,
) -> None:  # fmt: skip
    front, length = 0, objects.shape[1]
    while most > 0 and front < back and effort[0] > 0 and not stuck[0]:
        bids, won = min(back - front, bidder.size), 0
        for k in range(bids):
            i = bidder[k] = queue[front + k]
            best, second, j, start = np.inf, np.inf, 0, i % length
            for rank in range(start, start + length):
                place = np.uint64(rank if rank < length else rank - length)
                value = costs[i, place] + price[np.uint32(objects[i, place])]
                j = objects[i, place] if value < best else j
                best, second = min(best, value), min(second, max(best, value))
            if best > bounds[i]:
                bounds[i], wanted[k] = _listed(persons, i, price, objects[i], costs[i]), LISTS
                continue
            alone, step = -dual_bound[i], max(epsilon, (abs(best) + abs(price[j])) * rounding)
            offer[k] = price[j] + max(min(min(min(second, bounds[i]) - best, most_raise) + step, alone - best), step)
            wanted[k], rival = j if best < np.inf and best + epsilon <= alone else GIVES_UP, winner[j]
            if wanted[k] >= 0 and (rival < 0 or (offer[k], bidder[rival]) > (offer[rival], i)):
                winner[j] = k
        front += bids
        for k in range(bids):
            i, j = bidder[k], wanted[k]
            waits = -1 if j == GIVES_UP else i
            if j == GIVES_UP and dual_bound[i] > -np.inf:
                own_price[i] = dual_bound[i]
            elif j == GIVES_UP:
                stuck[0] = True
            elif j >= 0 and winner[j] == k:
                waits, owner[j], mate[i], price[j], winner[j], won = owner[j], i, j, offer[k], -1, won + 1
                if waits >= 0:
                    mate[waits] = -1
            if waits >= 0:
                front -= 1
                queue[front] = waits
        most, steps[0], effort[0] = most - 1, steps[0] + 1, effort[0] - max(won, LEAST_EFFORT)
