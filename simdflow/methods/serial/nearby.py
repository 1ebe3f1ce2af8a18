"""The exact optimum of transport between point clouds, by a serial method on a changing list of routes.

Invariant: the list holds a feasible plan. Its optimum is the problem's once no route is cheap at its prices. Unused
routes leave only after the cost has fallen, so no list comes round again.
"""

import numpy as np
from scipy.sparse import csr_array

from simdflow.kernels.computed import Scattered
from simdflow.kernels.distances import Distances
from simdflow.methods.protocol import Start
from simdflow.methods.serial.costs import Plan
from simdflow.methods.serial.shortlists import Solver, resumed, staircase
from simdflow.methods.settings import NetworkSimplex
from simdflow.problems.network import Network
from simdflow.solution import Answer

WIDTH = 10  # routes for each point
MANY = 0.5  # cheap routes for each point, past which a fresh rough solve is quicker than pivots


def solve(solver: Solver, network: Network, start: Start, plan: Plan) -> Answer:
    nodes, turned, feasible = network.supply.size, network.cost.transposed(), _feasible(network)
    prices = np.zeros(nodes) if start.prices is None else np.nan_to_num(start.prices, posinf=0, neginf=0)
    listed, value = np.union1d(_best(network.cost, turned, prices)[0], feasible), np.inf
    start, now = Start(start.prices), plan._replace(rough=plan.vertex and not isinstance(plan.settings, NetworkSimplex))
    while True:
        part = network.listed(listed)
        answer = solver(part, start, now)[0]
        if answer.nodes.any() or plan.watch.limit_reached:
            break
        carried, prices = answer.flow.astype(float), answer.prices.astype(float)
        best, is_cheap = _best(network.cost, turned, prices)
        more = np.setdiff1d(best[is_cheap], listed)
        if not (more.size or now.rough):
            break
        used, before, value = listed[carried != 0], value, float(part.cost @ carried)
        has_fallen = value < before * (1 - 1e-6)
        listed = np.union1d(np.r_[used, feasible] if has_fallen else listed, best)
        if plan.vertex and not (has_fallen and more.size > MANY * nodes):
            plan = plan._replace(settings=NetworkSimplex())
            now = plan
        start = resumed(part, carried, prices, used, listed)
    shape, is_used = network.cost.shape, answer.flow != 0
    flow = csr_array((answer.flow[is_used].astype(float), np.divmod(listed[is_used], shape[1])), shape)
    cut = np.full(nodes, answer.nodes.any())  # all routes are open, so only the totals can clash
    return Answer(Scattered(flow), answer.prices, cut, np.zeros(()))


def _best(cost: Distances, turned: Distances, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's routes of least reduced cost, as cells, and whether that is negative by more than rounding."""
    rows, columns = cost.shape
    (by_row, heads), (by_column, tails) = cost.least(prices[rows:], WIDTH), turned.least(-prices[:rows], WIDTH)
    cells = np.r_[
        (np.arange(rows)[:, None] * columns + heads).ravel(), (tails * columns + np.arange(columns)[:, None]).ravel()
    ]
    reduced = np.r_[(by_row - prices[:rows, None]).ravel(), (by_column + prices[rows:, None]).ravel()]
    return cells, reduced < -(2.0**-48) * (abs(prices[cells // columns]) + abs(prices[rows + cells % columns]))


def _feasible(network: Network) -> np.ndarray:
    """The north-west corner's routes, with the points in order along their widest axis, for the least total."""
    cost, rows = network.cost, network.cost.shape[0]
    axis = int(np.ptp(np.r_[cost.x, cost.y], axis=0).argmax()) if cost.x.shape[1] else None
    orders = [np.argsort(points[:, axis] if axis is not None else points.sum(1)) for points in (cost.x, cost.y)]
    ranges = (network.supply[:rows], network.high[:rows]), (-network.high[rows:], -network.supply[rows:])
    total, amounts = max(float(low.clip(0).sum()) for low, _ in ranges), []
    for order, (low, high) in zip(orders, ranges, strict=True):
        room = np.minimum(high - low.clip(0), total)
        amounts.append((low.clip(0) + room * ((total - low.clip(0).sum()) / (room.sum() or 1)))[order])
    down, along = np.divmod(staircase(*amounts), orders[1].size)
    return orders[0][down] * orders[1].size + orders[1][along]
