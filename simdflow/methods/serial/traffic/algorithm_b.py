"""Algorithm B, for a traffic equilibrium: each origin keeps its flow on a bush, a set of links with no cycle.

Source: Dial, "A Path-Based User-Equilibrium Traffic Assignment Algorithm That Obviates Path Storage and Enumeration".

Invariant: each origin's trips all arrive, by links of its own bush. A round adds to each bush the links that shorten
its paths, and then shifts flow from each origin's slowest paths to its quickest, which lowers Beckmann's objective.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.traffic import bush, shifts
from simdflow.methods.serial.traffic.bush import Bushes, Links, Scratch
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.models.stacked import Roads

GROUPS, LINKS_A_THREAD, LINKS_A_CHUNK = 4, 20_000, 1 << 22
MOST_SWEEPS, SWEPT_SHARE, SMALL_SAVING = 40, 0.02, 0.05
PATIENCE = 200  # rounds in which the gap must halve
GOLDEN = 0.6180339887498949


def solve(roads: Roads, bushes: Bushes, tol: float, is_proved: Callable[[], bool], watch: Watch) -> Chunks[None]:
    """Run rounds until `is_proved` holds, or the gap stops falling.

    The links must be sorted by head. The bushes may hold a guess at the flows, and at the orders of the nodes.
    """
    links, loads, flow = _links(roads), shifts.Loads.of(roads), bushes.flow
    everyone, count = np.arange(len(flow)), min(max(GROUPS, flow.size // LINKS_A_CHUNK), len(flow))
    groups, trips = [everyone[k::count].copy() for k in range(count)], roads.trips.sum()

    def on_threads(kernel: Callable[..., Any], time: np.ndarray, group: np.ndarray, more: Any) -> None:
        def run(start: int, stop: int) -> None:
            kernel(links, time, bushes, Scratch.of(roads.nodes), group[start:stop], more)

        spread(run, group.size, LINKS_A_THREAD // (time.size + 1) + 1)

    shifts.add(loads, flow, everyone, 1.0)
    for group in groups:
        if not (yield UNCOUNTED):
            return
        time = loads.time.copy()
        shifts.add(loads, flow, group, -1.0)
        on_threads(bush.load, time, group, roads.trips)
        shifts.add(loads, flow, group, 1.0)
    if bushes.excess.any():
        return

    best, improved_at, last = np.inf, 0, np.inf
    for iteration in itertools.count():
        if iteration - improved_at > PATIENCE or not (yield 1):
            return
        for group in groups:
            if not (yield UNCOUNTED):
                return
            on_threads(bush.update, loads.time, group, iteration * GOLDEN % 1)
            shifts.shift(loads, bushes, group, 0.0)
        excess = bushes.excess.sum()
        for _ in range(MOST_SWEEPS):
            if not (yield UNCOUNTED):
                return
            if (
                shifts.shift(loads, bushes, everyone, SMALL_SAVING * SWEPT_SHARE * excess / trips)
                <= SWEPT_SHARE * excess
            ):
                break
        watch.iterations += 1
        objective, gap = roads.beckmann(loads.total), excess / ((loads.total * loads.time).sum() or 1)
        watch.record(objective, objective - excess, 0.0)
        # That gap is from before this round's shifts, which may have gained as much as the last round's.
        if not gap < np.inf or (gap * min(gap / last, 1) <= tol and is_proved()):
            return
        if gap < 1e-9:  # rounding lets the totals drift from the origins' flows
            loads.total[:] = 0
            shifts.add(loads, flow, everyone, 1.0)
        best, improved_at = (gap, iteration) if 0 < gap < best / 2 else (best, improved_at)
        last = gap or np.inf


def _links(roads: Roads) -> Links:
    out, ids = np.argsort(roads.tail, kind="stable"), np.arange(roads.nodes + 1)
    parts = np.searchsorted(roads.head, ids), roads.tail, roads.head, np.searchsorted(roads.tail[out], ids), out
    return Links._make([*(part.astype(np.uint32) for part in parts), roads.first_through])
