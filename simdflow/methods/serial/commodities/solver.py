"""Sets up the paths' linear program from a stacked network, and takes it through its phases."""

import numpy as np

from simdflow.kernels import effort
from simdflow.methods.serial.commodities import searches
from simdflow.methods.serial.commodities.master import NONE, PATH, PATHS, PIVOTS, ROW, SIZE, WORK, Master
from simdflow.methods.serial.commodities.searches import NEEDS_ROOM, NO_ORIGIN, Searches, Space
from simdflow.models.network import Network
from simdflow.models.stacked import totals_in
from simdflow.size import lack_of_memory

PENALISED, FEASIBILITY, FINAL, SOLVED, INFEASIBLE, STALLED = range(6)
"""The phases. An artificial path is first costly, then the only cost if some still carry flow, and at last barred."""
PENALTY = 64  # times the costliest of the shortest paths
LEFT_OVER = 1e-12  # of its demand: less on an artificial path is rounding
CHUNK = 1 << 22  # counted work between looks at the clock
WORK_A_COUNT = 0.25  # for a race. The counts are in products, which run in vectors
IDLE_ROUNDS = 200  # of all searches, in which the cost does not fall


class PathSolver:
    """If the commodities have fewer destinations than origins, it turns every arc round and searches from those."""

    def __init__(self, network: Network) -> None:
        totals = totals_in(network)
        count = totals.amounts.size
        supply = totals.by_commodity(network.supply).T
        tail, head = ((end[::count] // count).astype(np.int64) for end in (network.tail, network.head))
        self.sign = 1 if np.count_nonzero(supply > 0) <= np.count_nonzero(supply < 0) else -1
        upper = totals.by_commodity(network.upper).T
        is_open = (upper > 0) & (totals.arcs.upper > 0)
        cost = np.where(is_open, totals.by_commodity(network.cost).T + totals.arcs.cost, np.inf)
        is_limited = is_open & (upper < np.minimum(totals.arcs.upper, 2 * totals.amounts[:, None]))
        self.search_of, self.commodity, self.searches = _searches_for(
            (tail, head)[:: self.sign], cost, self.sign * supply, np.where(is_limited, upper, np.inf), totals.arcs.upper
        )
        self.master = _first_basis(self.searches)
        heap = tail.size + supply.shape[1] + 1
        self.space = Space(np.empty(heap), np.empty(heap, np.int64), np.empty(supply.shape[1], np.int64))
        self.next, self.typical, self.pivots, self.least, self.idle = 0, 0.0, 0, np.inf, 0
        self.phase = PENALISED
        # While the artificial paths cost nothing, no path enters. So the first round only finds the distances.
        self.is_measuring = True

    @property
    def has_ended(self) -> bool:
        return self.phase >= SOLVED

    @property
    def is_infeasible(self) -> bool:
        return self.phase == INFEASIBLE

    def advance(self, budget: int) -> int:
        """Take up to so many searches, and return their number."""
        typical = 1.0 if self.phase == FEASIBILITY else self.typical
        before = self.master.counts[WORK]
        taken = searches.improve(self.searches, self.master, self.space, self.next, budget, CHUNK, typical)
        effort.spend(WORK_A_COUNT * (self.master.counts[WORK] - before))
        if taken == NEEDS_ROOM:
            self._make_room()
            return 0
        self.next += taken
        if self.next == len(self.searches.cost):
            self.next = 0
            self._end_round()
        return taken

    def _end_round(self) -> None:
        master, amounts = self.master, self.searches.amounts
        has_pivoted, self.pivots = master.counts[PIVOTS] > self.pivots, master.counts[PIVOTS]
        unmet = master.paths["flow"][: amounts.size]
        if self.is_measuring:
            search = np.arange(len(self.searches.cost)).repeat(np.diff(self.searches.first_demand))
            lengths = self.searches.distance[search, self.searches.node]
            self.is_measuring = False
            lengths = np.where(lengths < np.inf, lengths, 0)
            self.typical = float((lengths * amounts).sum() / (amounts.sum() or 1))
            master.pricing[1] = PENALTY * lengths.max(initial=0) or 1
        elif has_pivoted:
            paths = master.paths[: master.counts[PATHS]]
            value = master.pricing[0] * (paths["cost"] * paths["flow"]).sum() + master.pricing[1] * unmet.sum()
            self.least, self.idle = min(value, self.least), 0 if value < self.least * (1 - 1e-13) else self.idle + 1
            self.phase = STALLED if self.idle > IDLE_ROUNDS else self.phase
        elif self.phase == FINAL:
            self.phase = SOLVED
        elif (unmet <= LEFT_OVER * amounts).all():
            self._enter(FINAL, (1, 0, 1))
        elif self.phase == PENALISED:
            self._enter(FEASIBILITY, (0, 1, 0))
        else:
            self.phase = INFEASIBLE

    def _enter(self, phase: int, pricing: tuple[int, int, int]) -> None:
        """The tolls start from 0, since those of the last phase may be far larger, and would leave their rounding."""
        self.phase, self.least, self.idle = phase, np.inf, 0
        self.master.pricing[:] = pricing
        self.master.rows["toll"] = 0

    def _make_room(self) -> None:
        master = self.master
        size = master.others.size
        if master.counts[SIZE] < size:
            is_short = master.counts[PATHS] == master.paths.size
            name = "paths" if is_short else "entries"
            self.master = master._replace(**{name: np.tile(getattr(master, name), 2)})
        elif lack_of_memory(100 * size * size):
            self.phase = STALLED
        else:
            more = (size // 2) | 8  # A power of two would put a column's entries in the same sets of the cache.
            names = ("full_rows", "others", "inverse", "way")
            grown = {name: np.pad(getattr(master, name), (0, more)) for name in names}
            self.master = master._replace(**grown, moved=np.empty(2 * (size + more) + 2, np.int64))

    def flow(self) -> np.ndarray:
        """Return the flows, with a column for each commodity."""
        flow = np.zeros((self.searches.tail.size, self.search_of.size))
        searches.add_flows(self.master, self.commodity, flow)
        return flow

    def prices(self) -> np.ndarray:
        """Return the nodes' prices, with a column for each commodity. A node out of reach counts as the farthest."""
        distance = self.searches.distance
        least = self.master.pricing[1] * (self.phase == INFEASIBLE)
        distance = np.minimum(distance, distance.max(axis=1, where=distance < np.inf, initial=least)[:, None])
        return (self.sign * (distance.min(axis=1)[:, None] - distance))[self.search_of].T

    def tolls(self) -> np.ndarray:
        return self.master.rows["toll"][: self.searches.tail.size].clip(0)


def _searches_for(
    ends: tuple[np.ndarray, ...], cost: np.ndarray, supply: np.ndarray, own_upper: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Searches]:
    """Merge the commodities that can share a search. Also return each one's search, and each demand's commodity."""
    is_origin = supply > 0
    has_origins = is_origin.sum(axis=1) > 1
    is_apart = has_origins | (own_upper < np.inf).any(axis=1)
    known: dict[object, int] = {}
    traits = (k if is_apart[k] else (is_origin[k].tobytes(), cost[k].tobytes()) for k in range(len(supply)))
    search_of = np.array([known.setdefault(trait, len(known)) for trait in traits])
    leaders = np.unique(search_of, return_index=True)[1]

    # The largest origin has room for the rounding of the totals.
    limits = np.where(is_origin & has_origins[:, None], supply, np.inf)
    limits[np.arange(len(supply)), supply.argmax(axis=1)] += 2.0**-50 * abs(supply).sum(axis=1)
    private = np.concatenate([own_upper[leaders], limits[leaders]], axis=1)
    is_row = private < np.inf
    row = np.where(is_row, upper.size - 1 + is_row.cumsum().reshape(is_row.shape), NONE).astype(np.int32)

    order = np.argsort(search_of, kind="stable")
    place, node = np.nonzero(supply[order] < 0)
    commodity = order[place]
    found = Searches(
        first_out=np.append(0, np.bincount(ends[0], minlength=supply.shape[1]).cumsum()),
        out=np.argsort(ends[0], kind="stable"),
        tail=ends[0],
        head=ends[1],
        cost=np.ascontiguousarray(cost[leaders]),
        arc_row=np.array(row[:, : upper.size], order="C"),
        origin_row=np.array(np.where(is_origin[leaders], row[:, upper.size :], NO_ORIGIN), order="C"),
        capacities=np.append(upper, private[is_row]),
        first_demand=np.searchsorted(search_of[commodity], np.arange(leaders.size + 1)),
        node=node.copy(),
        amounts=-supply[commodity, node],
        distance=np.zeros((leaders.size, supply.shape[1])),
    )
    return search_of, commodity, found


def _first_basis(searches: Searches) -> Master:
    """Put each demand on its artificial path."""
    demands, size = searches.amounts.size, 72
    paths = np.zeros(4 * demands + 2, PATH)
    paths["demand"][:demands] = np.arange(demands)
    paths["flow"][:demands] = searches.amounts
    rows = np.zeros(searches.capacities.size, ROW)
    rows["place"] = NONE
    return Master(
        paths=paths,
        entries=np.empty(32 * demands + 4 * searches.first_out.size, np.int32),
        rows=rows,
        keys=np.arange(demands),
        full_rows=np.empty(size, np.int64),
        others=np.empty(size, np.int64),
        inverse=np.empty((size, size)),
        way=np.empty(size),
        moved=np.empty(2 * size + 2, np.int64),
        counts=np.array([0, demands, 0, 0]),
        pricing=np.array([1.0, 0.0, 0.0]),
    )
