"""One assignment problem while the serial methods work on it."""

import functools

import numpy as np

from simdflow.answers import MatchingAnswer
from simdflow.big_m import replace, restore_prices
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.grid import TILE, Grid, grid_of, packed
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import FAR_INTEGER
from simdflow.methods.serial.assignment import hall, paths, sides
from simdflow.methods.serial.assignment.sides import Lists, Side
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.problems.assignment.pairs import Pairs

MOST_PACKED = 1 << 19  # cells: up to here, a strided matrix is worth a copy
MOST_NARROWED = 1 << 24  # cells, of two bytes each
CELLS_A_CHUNK = 1 << 25
FLOAT = np.dtype(np.float64)
_NO_CELLS = np.zeros((1, LANES))
NO_GRID = grid_of(_NO_CELLS, np.arange(1), np.arange(1), 1)
NO_LISTS = Lists(*(np.zeros(0, dtype) for dtype in (np.int64, np.int64, np.uint32, FLOAT, FLOAT)))


@kernel
def _pack(grid: Grid, copy: np.ndarray, row_at: np.ndarray, entry_at: np.ndarray) -> None:
    packed(grid, copy, row_at, entry_at)


class MatchingState:
    """The persons lie along `axis`. They are the rows, unless it is the columns that must all be matched.

    The costs are those of `pairs`, with a modest cost in place of any big-M.
    """

    def __init__(self, pairs: Pairs, watch: Watch, dtype: np.dtype = FLOAT) -> None:
        self.pairs, self.watch, self.dtype = pairs, watch, dtype
        self.far = np.inf if dtype == FLOAT else FAR_INTEGER
        dual_bounds = [-self._modest(-dual_bound) for dual_bound in pairs.dual_bounds(dtype)]
        must = [bool(dual_bound.size and (dual_bound == -self.far).all()) for dual_bound in dual_bounds]
        self.is_square = all(must)
        self.axis = pairs.axis_along_memory if self.is_square else int(must[1] and not must[0])
        self.sides = [self._side(dual_bound, axis == self.axis) for axis, dual_bound in enumerate(dual_bounds)]
        self.nodes = (np.zeros(pairs.shape[0], bool), np.zeros(pairs.shape[1], bool))
        self.is_infeasible = False
        self._copies: dict[int, np.ndarray] = {}
        self._grids: dict[int, Grid] = {}
        self._narrowed: np.ndarray | None = None
        self._whole_lists: dict[int, Lists] = {}

        found = pairs.survey
        self.spread = max(min(found.top, pairs.modest_m) - found.low, 0.0) if found.low <= found.top else 0.0

    def _modest(self, costs: np.ndarray) -> np.ndarray:
        return costs if self.pairs.big_m == np.inf else replace(costs, self.pairs.big_m, self.pairs.modest_m)

    def _side(self, dual_bound: np.ndarray, chooses: bool) -> Side:
        price = np.full(dual_bound.size + LANES, self.far, self.dtype)
        price[: dual_bound.size] = self.far if chooses else 0
        return Side(price, dual_bound, np.full(dual_bound.size + LANES, -1), np.zeros(dual_bound.size, self.dtype))

    def facing(self, axis: int) -> tuple[Side, Side]:
        return self.sides[axis], self.sides[1 - axis]

    def grid(self, axis: int) -> Grid:
        if axis not in self._grids:
            self._grids[axis] = self._new_grid(axis)
        return self._grids[axis]

    def narrow(self) -> None:
        """Makes a 16-bit copy of a matrix of short integers, which is quicker to read again and again."""
        pairs, matrix = self.pairs, self.pairs.matrix
        is_large = pairs.is_dense and MOST_PACKED < matrix.size <= MOST_NARROWED
        if is_large and self._narrowed is None and matrix.dtype.kind == "i" and matrix.itemsize > 2:
            is_surveyed = pairs.problem.unmatched_cost is None  # or costly costs were left out of the survey
            if is_surveyed and max(-pairs.survey.low, pairs.survey.top) < 2**15:
                self._narrowed, self._grids = matrix.astype(np.int16), {}

    def _new_grid(self, axis: int) -> Grid:
        if not self.pairs.is_dense:
            return NO_GRID
        grid = self.pairs.grid(axis, self._narrowed)
        if self.pairs.big_m < np.inf:
            grid = grid._replace(big_m=self.pairs.big_m, modest_m=self.pairs.modest_m)
        persons, entries = grid.row_at.size, grid.entry_at.size
        if grid.is_along_memory or persons * entries > MOST_PACKED:
            return grid
        copy = self._copies[axis] = np.empty((persons, -(-entries // LANES) * LANES), self.dtype)
        _pack(grid, copy.reshape(-1), np.empty(persons, np.int64), np.empty(entries, np.int64))
        return grid_of(copy, np.arange(persons), np.arange(entries), 1)

    def lists(self, axis: int) -> Lists:
        """The whole lists of a sparse problem."""
        if axis not in self._whole_lists:
            first, other, cost = self.pairs.segments(axis, self.dtype)
            bound = np.full(first.size - 1, np.inf)
            self._whole_lists[axis] = Lists(first[:-1], first[1:], other, self._modest(cost), bound)
        return self._whole_lists[axis]

    def start_from(self, guess: np.ndarray) -> None:
        """Prices for the side that is chosen. NaN is unknown, and none may be larger than an optimum needs."""
        known, reach = np.isfinite(guess), self.spread * min(self.pairs.shape)
        if not known.any() or (self.dtype != FLOAT and reach > 2**57):
            return
        with np.errstate(over="ignore"):
            guess = guess - guess[known].min() if self.is_square else guess
        guess = np.where(known, guess.clip(0, reach), 0)
        self.sides[1 - self.axis].price[: guess.size] = guess.round() if self.pairs.is_exact else guess

    def search_paths(self, is_patient: bool = True) -> Chunks[bool]:
        """Augments until the optimum, a limit or proof that there is none. False if it lost patience."""
        for axis in (self.axis, 1 - self.axis):
            kept_patience = yield from self.search_from(
                axis, *((paths.FOREVER, 0) if is_patient else self._allowance(axis))
            )
            waiting = sides.switch_sides(*self.facing(axis))
            if self.is_infeasible or self.watch.limit_reached or not (kept_patience and waiting):
                return kept_patience
        return True

    def _allowance(self, axis: int) -> tuple[int, int]:
        pairs, (persons, objects) = self.pairs, self.pairs.shape[:: -1 if axis else 1]
        is_tight = paths.is_tight.py_func(persons, objects, pairs.problem.unmatched_cost is not None, pairs.survey)
        return paths.allowance.py_func(persons, objects, is_tight or not pairs.is_dense)

    def search_from(self, axis: int, detours: int, earned: int) -> Chunks[bool]:
        """Serves one side's waiting persons. False if it ran out of detours."""
        mine, theirs = self.facing(axis)
        persons, objects, dtype = mine.dual_bound.size, theirs.dual_bound.size, self.dtype
        scratch = [np.empty(objects + LANES, one) for one in (dtype, dtype, np.int64, dtype, dtype)]
        search = paths.Search._make([*scratch, np.empty(TILE * (objects + LANES) * self.pairs.is_dense, dtype)])
        if self.pairs.is_dense:
            chunk, run = CELLS_A_CHUNK // objects, functools.partial(paths.on_grid, self.grid(axis))
        else:
            lists, search.distance[:] = self.lists(axis), self.far
            heap = paths.Heap(np.empty(lists.cost.size, dtype), np.empty(lists.cost.size, np.int64))
            chunk = CELLS_A_CHUNK // 8 * persons // lists.cost.size
            run = functools.partial(paths.on_lists, lists, heap)
        first, chunk = 0, max(chunk, 2 * min(persons, objects) + 2)
        while first < persons and detours >= 0 and (budget := (yield chunk)):
            first, scans, detours = run(mine, theirs, search, first, budget, detours, earned)
            self.watch.iterations += scans
            if first == paths.STUCK:
                yield from self.find_hall_violator()
                break
            if detours < 0 and self.pairs.is_dense and paths.is_end_near.py_func(first, persons, objects):
                detours = paths.FOREVER
        return detours >= 0

    def find_hall_violator(self) -> Chunks[bool]:
        """Whether some persons compete for too few objects; if so, `nodes` marks both."""
        axis = 0 if self.is_square else self.axis
        mine, theirs = self.facing(axis)
        needed, persons, objects = mine.dual_bound == -self.far, mine.dual_bound.size, theirs.dual_bound.size
        mate, owner = np.where(needed, mine.mate[:persons], -1), np.full(objects, -1)
        owner[mate[mate >= 0]] = np.flatnonzero(mate >= 0)
        via, root, queue = (np.empty(count, np.int64) for count in (objects, persons, persons))
        forest = hall.Forest(mate, owner, via, root, queue, np.empty(persons, bool), np.empty(objects + LANES))
        floats = self if self.dtype == FLOAT else MatchingState(self.pairs, self.watch)
        grid, is_dense = floats.grid(axis), self.pairs.is_dense
        lists = NO_LISTS if is_dense else floats.lists(axis)
        while (yield UNCOUNTED):
            gained, reached = hall.grow(grid, lists, is_dense, needed, forest)
            if not gained:
                self.nodes[axis][queue[:reached]], self.nodes[1 - axis][:] = True, via >= 0
                self.is_infeasible = reached > 0
                return self.is_infeasible
        return False

    def answer(self) -> MatchingAnswer:
        """The matching, with prices for the caller's own costs."""
        mine, theirs = self.facing(self.axis)
        persons, objects, dual_bound = (
            mine.dual_bound.size,
            theirs.dual_bound.size,
            self.pairs.dual_bounds(self.dtype)[self.axis],
        )
        mate, price, paid = mine.mate[:persons], theirs.price[:objects].copy(), mine.paid
        if self.pairs.big_m < np.inf:
            big_m, modest_m = self.pairs.big_m, self.pairs.modest_m
            if (np.where(mate >= 0, paid, -mine.dual_bound) == modest_m).any():
                price = restore_prices(price, big_m, modest_m)
                paid = np.where(paid == modest_m, big_m, paid)
        own = np.where(dual_bound > -self.far, dual_bound, 0)
        own[mate >= 0] = -(paid[mate >= 0] + price[mate[mate >= 0]])
        mates, prices = (mate, theirs.mate[:objects]), (own, price)
        return (
            MatchingAnswer(mates[::-1], prices[::-1], self.nodes)
            if self.axis
            else MatchingAnswer(mates, prices, self.nodes)
        )
