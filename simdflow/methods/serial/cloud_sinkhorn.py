"""Sinkhorn's method between two clouds, whose kernel is never stored.

Sources: Feydy, "Geometric Data Analysis, Beyond Convolutions", for the start from coarser clouds; and Solomon and
others, "Convolutional Wasserstein Distances: Efficient Optimal Transportation on Geometric Domains", for lattices.

Invariant: the rows are at their best after each sweep, and the dual does not fall from one accepted point to the next.
As in `row_action`, each sweep starts from Anderson's extrapolation, and a continuation lowers the weight in stages.
A sweep is only as accurate as the present error needs, so most are in float32 and skip many pairs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.arrays import to_host
from simdflow.costs.entropy import SHUT, Entropy
from simdflow.kernels import backend
from simdflow.kernels.computed import PointCosts
from simdflow.methods.bulk.common.anderson import Memory
from simdflow.methods.watch import Chunks, Watch
from simdflow.problems.marginals import Marginal, Marginals

FACTOR, ROUGH = 4, 1e-2  # by which the weight falls, and the share of misplaced flow at which it does
MEMORY, REACH, PATIENCE = 32, 32, 2000
REMEMBERED = 1 << 22  # entries, past which the memory gets shorter
WAIT, OUTLYING = 4, 100  # idle sweeps, and the ratio of the worst error to the mean, at which it changes course
FINER = 1 / 8  # the accuracy of a sweep, as a share of the least error so far
COARSEST = 2e-4

Potentials = tuple[np.ndarray, np.ndarray]


class Begun(NamedTuple):
    """Where the sweeps start."""

    potential: np.ndarray
    """By column."""
    weight: float
    accuracy: float = COARSEST


class Point(NamedTuple):
    """The state after a sweep."""

    u: np.ndarray
    v: np.ndarray
    """Each is minus infinity for a line that ships nothing."""
    row_least: np.ndarray
    column_least: np.ndarray
    """A line ships ``exp((potential - least) / weight)``."""


def best_potential(side: Marginal, least: np.ndarray, weight: float, total: float | None = None) -> np.ndarray:
    """Return the potentials at which the lines ship what they want to."""
    lowest, at_amount, highest = (least + weight * np.log(bound) for bound in side[:3])
    if total is not None:
        return np.clip(_level_for(side, least, weight, total), lowest, highest)
    if side.divergence == "linear":
        return at_amount.clip(-side.weight, side.weight).clip(lowest, highest)
    if side.divergence == "entropy":
        soft = at_amount * (side.weight / (side.weight + weight))
    else:
        shipped = Entropy(np.float64(weight)).proximal_step(side.amount, -least, 2 * side.weight)
        soft = 2 * side.weight * (side.amount - shipped)
    return np.where(side.weight > 0, soft, 0).clip(lowest, highest)


def _level_for(side: Marginal, least: np.ndarray, weight: float, total: float) -> float:
    """Find, by bisection, the potential of the lines inside their ranges at which all ship the total."""
    low, high = least.min() - SHUT * weight, least.max() + weight * np.log(2 * total)
    while low < (middle := (low + high) / 2) < high and high - low > 2.0**-52 * weight:
        is_short = np.exp((middle - least) / weight).clip(side.low, side.high).sum() < total
        low, high = (middle, high) if is_short else (low, middle)
    return float(high)


class Sweeper:
    """Takes the sweeps of one problem."""

    def __init__(self, cost: PointCosts, marginals: Marginals) -> None:
        self.cost = cost
        self.back = cost.transposed()
        self.rows, self.columns, self.total = marginals
        self.is_open = self.columns.high > 0
        self.has_fixed_rows = self.rows.is_fixed
        pairs = (self.rows.low, self.columns.low), (self.rows.high, self.columns.high), (cost.x, cost.y)
        are_same = (np.array_equal(to_host(one), to_host(other)) for one, other in pairs)
        self.is_symmetric = self.has_fixed_rows and all(are_same)
        """Whether a cloud goes to itself. The mean of the two potentials then converges at any weight."""

    def swept(self, potential: np.ndarray, weight: float, accuracy: float) -> Point:
        """Take a sweep from the potentials of the open columns."""
        v = np.full(self.is_open.size, -np.inf)
        v[self.is_open] = potential
        if self.has_fixed_rows:
            leasts = self.cost.both_ways(self.back, -v, weight, accuracy, self.rows.low)
            return Point(best_potential(self.rows, leasts[0], weight), v, *leasts)
        least = self.cost.soft_least(-v, weight, accuracy)
        u = best_potential(self.rows, least, weight, self.total)
        return Point(u, v, least, self.back.soft_least(-u, weight, accuracy))

    def dual(self, point: Point, weight: float) -> tuple[float, float]:
        """Return the dual's value, and the size of its terms."""
        rows, columns = self.rows, self.columns
        u, v = np.where(rows.high > 0, point.u, 0), np.where(self.is_open, point.v, 0)
        sent = np.exp((point.u - point.row_least) / weight)
        wanted = columns.wanted(v, np.exp((point.v - point.column_least) / weight))
        terms = np.r_[rows.paid(sent) + (u - weight) * sent, columns.paid(wanted) + v * wanted]
        return float(terms.sum()), float(abs(terms).sum())

    def gains(self, point: Point, weight: float, accuracy: float) -> np.ndarray:
        """Return by how much each column's plain step falls short, because its rows will follow it.

        That is the diagonal of Newton's matrix. It is large where a column has some rows almost to itself.
        """
        half = self.back.soft_least(-(point.u + point.row_least) / 2, weight / 2, accuracy)
        return 1 / np.fmax(1 - np.exp((point.v + point.column_least - 2 * half) / weight), 16 * accuracy)

    def finite(self, point: Point, weight: float) -> Potentials:
        """Give each shut line a finite potential. With fixed amounts, also share the level evenly."""
        u = np.where(point.u > -np.inf, point.u, point.row_least - SHUT * weight)
        v = (
            point.v
            if self.is_open.all()
            else np.where(self.is_open, point.v, self.back.soft_least(-u, weight, COARSEST) - SHUT * weight)
        )
        if not (self.has_fixed_rows and self.columns.is_fixed):
            return u, v
        centre = np.average(u, weights=self.rows.low)
        return u - centre, v + centre


class _Acceleration:
    """Chooses each trial point, from the steps so far at one weight."""

    def __init__(self, like: np.ndarray) -> None:
        self.memory = Memory.blank(like, min(MEMORY, 8 + REMEMBERED // like.size))
        self.gains = np.ones(like.size)

    def forget(self) -> None:
        self.memory = self.memory.wiped(True)

    def adopt(self, gains: np.ndarray, excess: np.ndarray) -> None:
        """Lengthen each column's steps by these gains, if they differ much from the last where the error lies."""
        if abs(np.log(gains / self.gains)) @ excess > excess.sum() / 2:
            self.gains = gains
            self.forget()

    def leap(self, trial: np.ndarray, step: np.ndarray, importance: np.ndarray) -> np.ndarray:
        """Return what to add to the plain step. All are in units of the weight."""
        further = np.arcsinh((self.gains - 1) * step)  # A flow grows exponentially, so a long step must be cut short.
        longer = step + further
        self.memory, leap = self.memory.extrapolated(backend("numpy"), longer, trial + longer, importance / self.gains)
        leap = leap + further
        return np.nan_to_num(leap * min(1, REACH / abs(leap).max()))


def solve(
    sweeper: Sweeper, weight: float, begun: Begun, tol: float, proves: Callable[[Potentials], bool], watch: Watch,
    patience: int = PATIENCE,
) -> Chunks[Potentials]:  # fmt: skip
    """Find the potentials of the rows and of the columns. It gives up after so many sweeps with little progress.

    The marginals' totals must agree.
    """
    is_open = sweeper.is_open
    columns = sweeper.columns.at(is_open)
    floor, is_fixed = columns.least_potential(), columns.is_fixed
    stage = max(begun.weight, weight)
    trial = safe = np.maximum(begun.potential[is_open], floor)
    acceleration = _Acceleration(trial)
    best, least, idle, accuracy = -np.inf, np.inf, 0, begun.accuracy
    while idle < patience and (yield 1):
        watch.iterations += 1
        idle += 1
        point = sweeper.swept(trial, stage, accuracy)
        dual, size = sweeper.dual(point, stage)
        if not dual >= best:
            trial, best = safe, -np.inf
            acceleration.forget()
            continue
        best = dual - 2.0**-48 * size - accuracy * stage * float(np.exp((point.u - point.row_least) / stage).sum())
        safe = best_potential(columns, point.column_least[is_open], stage)
        shipped, wanted = (np.exp((one - point.column_least[is_open]) / stage) for one in (trial, safe))
        safe = (trial + point.u[is_open]) / 2 if sweeper.is_symmetric else safe
        excess = abs(shipped - wanted)
        error = excess.sum() / wanted.sum() if stage > weight else excess.max() / wanted.max()
        watch.record(dual, dual if stage == weight else -np.inf, error)
        least, idle = (error, 0) if error < least / 2 else (least, idle)
        if stage > weight and error < ROUGH:
            trial, stage, best, least = safe, max(stage / FACTOR, weight), -np.inf, np.inf
            acceleration.forget()
            continue
        if stage == weight and error <= tol and accuracy <= tol:
            last = point if is_fixed else sweeper.swept(safe, stage, accuracy)  # That puts each on its bound or kink.
            if proves(found := sweeper.finite(last, stage)):
                return found

        accuracy = min(accuracy, FINER * error) if stage == weight else accuracy
        if (
            idle % (2 * WAIT) == WAIT - 1
            and stage == weight
            and is_fixed
            and sweeper.has_fixed_rows
            and not sweeper.is_symmetric
        ):
            acceleration.adopt(sweeper.gains(point, stage, accuracy)[is_open], excess)
        if idle == WAIT and excess.max() > OUTLYING * excess.mean():
            # A few outliers hold up the test, and would hardly count in a least-squares fit.
            acceleration.forget()
            wanted = wanted * (1 / OUTLYING + excess / excess.max()) ** 2
        trial = np.maximum(safe + stage * acceleration.leap(trial / stage, (safe - trial) / stage, wanted), floor)
    # After a limit the plan must still be that of the caller's weight.
    return sweeper.finite(sweeper.swept(safe, weight, min(accuracy, FINER * tol)), weight)
