"""Moves flow between the two paths of each pair, until they take the same time or the slower is empty."""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial.traffic.bush import Bushes
from simdflow.models.stacked import Roads

MOST_HALVINGS = 60


class Loads(NamedTuple):
    """By link. `slope` is that of the time."""

    total: np.ndarray
    time: np.ndarray
    slope: np.ndarray
    idle_time: np.ndarray
    scale: np.ndarray
    capacity: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, roads: Roads) -> "Loads":
        return cls._make([*np.zeros((3, roads.tail.size)), roads.idle_time, *roads.delay])


@helper
def _load(loads: Loads, link: int, change: float) -> float:
    """Gives the new time."""
    loads.total[link] = total = max(loads.total[link] + change, 0.0)
    per_unit, power = 1 / loads.capacity[link], loads.power[link]
    use = total * per_unit
    if power == 4:  # by far the most usual, and quicker than a general power
        rate = loads.scale[link] * use * use * use
    else:
        rate = loads.scale[link] and loads.scale[link] * max(use, 1e-100) ** (power - 1)
    loads.time[link] = time = loads.idle_time[link] + rate * use
    loads.slope[link] = rate * power * per_unit
    return time


@kernel
def add(loads: Loads, flow: np.ndarray, chosen: np.ndarray, weight: float) -> None:
    """Adds these origins' flows."""
    for k in chosen:
        for link in range(flow.shape[1]):
            loads.total[link] += weight * flow[k, link]
    for link in range(loads.total.size):
        _load(loads, link, 0.0)


@kernel
def shift(loads: Loads, bushes: Bushes, chosen: np.ndarray, least_saving: float) -> float:
    """One Newton step on each pair. Gives the time that was there to save. A pair whose slower path is empty goes."""
    excess = 0.0
    for k in chosen:
        pairs, flow, start, kept = bushes.pairs[k], bushes.flow[k], 0, 0
        while start < bushes.filled[k]:
            middle = start + 2 + pairs[start]
            stop = middle + pairs[start + 1]
            slow, quick, saving = pairs[start + 2 : middle], pairs[middle:stop], 0.0
            for link in slow:
                saving += loads.time[link]
            for link in quick:
                saving -= loads.time[link]
            if saving < 0:
                slow, quick, saving = quick, slow, -saving
            amount = np.inf
            if saving > least_saving:
                for link in slow:
                    amount = min(amount, flow[link])
                if amount > 0:
                    excess += saving * amount
                    _equalise(loads, flow, slow, quick, saving, amount)
            if amount > 0:
                if kept < start:
                    for at in range(stop - start):
                        pairs[kept + at] = pairs[start + at]
                kept += stop - start
            start = stop
        bushes.filled[k] = kept
    return excess


@helper
def _equalise(loads: Loads, flow: np.ndarray, slow: np.ndarray, quick: np.ndarray, saving: float, most: float) -> None:
    """An empty link's slope may be 0 and hide a steep rise, so a step that overshoots by far is halved."""
    slope = 0.0
    for link in slow:
        slope += loads.slope[link]
    for link in quick:
        slope += loads.slope[link]
    step = change = min(most, saving / slope)
    for _ in range(MOST_HALVINGS):
        one = other = 0.0
        for link in slow:
            flow[link] = max(flow[link] - change, 0.0)
            one += _load(loads, link, -change)
        for link in quick:
            flow[link] = max(flow[link] + change, 0.0)
            other += _load(loads, link, change)
        if other - one <= 0.9 * saving + 1e-14 * one:
            return
        step /= 2
        change = -step
