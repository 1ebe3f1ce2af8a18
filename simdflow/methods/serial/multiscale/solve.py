"""Exact transport between two clouds as they are given: with equal points, points of no mass, and masses in floats."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from simdflow.kernels.numba.distances import Distances
from simdflow.methods.serial.multiscale import refining
from simdflow.methods.serial.multiscale.levels import MOST, Level, Routes, divided, without_twins
from simdflow.methods.serial.multiscale.units import Units
from simdflow.methods.watch import Chunks, Watch
from simdflow.problems.marginals import Marginals

DUST = 2.0**-44  # of the smaller of its ends' amounts: a route with no more has only the rounding of the masses
FEWEST = 1 << 14  # A line that must ship fewer units would miss the part that was rounded off.
HEAVY = 1e-3  # of the mean amount


class Plan(NamedTuple):
    plan: Any
    """A SciPy CSR array."""
    prices: np.ndarray


def solve(cost: Distances, marginals: Marginals, guess: np.ndarray | None, watch: Watch) -> Chunks[Plan | None]:
    """Find the optimum, or after a limit a feasible plan. Return None if there is nothing to ship.

    The soft amounts must be linear, and the totals must agree but for rounding. `guess` may have the rows' prices.
    """
    if not (sum(side.amount.sum() for side in marginals.sides) if marginals.total is None else marginals.total):
        return None
    units = Units.of(marginals)
    ids, given, merged = [], [], []
    for points, side, bounds in zip((cost.x, cost.y), marginals.sides, units.bounds, strict=True):
        if not (kept := np.flatnonzero(bounds[2])).size:
            return None
        whole = Level(points, bounds, side.weight)
        order, level = without_twins(whole.at(kept))
        ids.append(kept[order])
        given.append(whole.at(ids[-1]))
        merged.append(level)

    start = None if guess is None else guess[ids[0][merged[0].first[:-1]]]
    found = yield from refining.solve(*_perturbed(merged[0], merged[1], cost.metric, units), start, watch)
    flow = (found.routes.flow + units.grain // 2) // units.grain * units.grain
    routes = Routes(*(part[flow > 0] for part in found.routes._replace(flow=flow)))
    routes = divided(routes, merged[0], given[0], merged[1].points)
    routes = divided(routes.transposed(), merged[1], given[1], given[0].points).transposed()

    amounts = routes.shipped(ids[0].size)[routes.rows], routes.transposed().shipped(ids[1].size)[routes.columns]
    is_real = routes.flow > DUST * np.minimum(*amounts)
    cells = ids[0][routes.rows[is_real]], ids[1][routes.columns[is_real]]
    plan = csr_array((units.unit * routes.flow[is_real], cells), cost.shape)
    prices = [np.full(count, np.nan) for count in cost.shape]
    for own, order, level, values in zip(prices, ids, merged, found.prices, strict=True):
        own[order] = values.repeat(np.diff(level.first))
    return _with_light_points(cost, marginals, plan, [prices[0], -prices[1]], FEWEST * units.unit)


def _perturbed(rows: Level, columns: Level, metric: Any, units: Units) -> tuple[Level, Level, Any, Units]:
    """Give each row of whole amounts one unit more, and one column all of those. Then no pivot is degenerate.

    This is Orden's perturbation. The optimal basis is also optimal without it, so its flows need only be rounded.
    """
    if units.grain == 1:
        return rows, columns, metric, units
    count = len(rows.points)
    taken = columns.bounds.copy()
    taken[:, taken[0].argmax()] += count
    sides = rows._replace(bounds=np.minimum(rows.bounds + 1, MOST)), columns._replace(bounds=np.minimum(taken, MOST))
    return *sides, metric, units._replace(total=units.total + count)


def _with_light_points(
    cost: Distances, marginals: Marginals, plan: Any, potentials: list[np.ndarray], light: float
) -> Plan:
    """Price the points that had not one unit, which are NaN, and make up what the `light` ones lost to rounding.

    That goes by the best route to a heavy point, whose own amount the trace does not upset.
    """
    shipped = plan.sum(axis=1), plan.sum(axis=0)
    for side, marginal in enumerate(marginals.sides):
        own = cost.transposed if side else lambda: cost
        prices = np.where(np.isnan(potentials[1 - side]), np.inf, -potentials[1 - side])
        if (unpriced := np.flatnonzero(np.isnan(potentials[side]))).size:
            potentials[side][unpriced] = own().of_rows(unpriced).least(prices, 1)[0][:, 0]
        lack = marginal.low - shipped[side]
        if (short := np.flatnonzero((marginal.low < light) & (lack > 0))).size:
            is_heavy = shipped[1 - side] >= HEAVY * shipped[1 - side].mean()
            partners = own().of_rows(short).least(np.where(is_heavy, prices, np.inf), 1)[1][:, 0]
            plan = plan + csr_array((lack[short], (short, partners)[:: 1 - 2 * side]), cost.shape)
    return Plan(plan, np.r_[potentials[0], 0 - potentials[1]])
