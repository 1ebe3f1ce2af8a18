"""Finishes a device's auction on the host, by column generation on short candidate lists.

An auction's last rounds have a few bids each, and each round waits for the one before. A CPU core is far quicker at
that than a thread block. So the auction leaves its stragglers, the host matches everyone on each row's best few pairs,
and the device prices all pairs. Only lists of the nodes' size cross between the two.

Invariant: the host's matching and prices are optimal on the lists. They are optimal on the matrix once no pair off the
lists has a negative reduced cost. The lists only grow, so that must come.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from simdflow import kernels
from simdflow.answers import OPTIMAL
from simdflow.arrays import Array, distinct, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Cells
from simdflow.kernels.operands import each_leaf
from simdflow.methods.bulk.common.matching import Batch, View
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.problems import Assignment
from simdflow.solver import plan
from simdflow.solver.assignment import serial

AIM = 1e-4  # the relative gap at which the auction hands over. A finer one saves the host nothing
KEPT = 16  # of a row's candidates, in each pricing. With 8, tied costs take ten times the pricings
MOST_PRICINGS = 100


class Lists(NamedTuple):
    """Some pairs of one matrix. Their `cells` count along the rows, and rise."""

    cells: np.ndarray
    costs: np.ndarray

    def with_pairs(self, cells: np.ndarray, costs: np.ndarray) -> "Lists":
        cells = cells[costs < np.inf]
        costs = costs[costs < np.inf]
        joined = distinct(self.cells, cells)
        found = np.empty(joined.size)
        found[np.searchsorted(joined, self.cells)] = self.costs
        found[np.searchsorted(joined, cells)] = costs
        return Lists(joined, found)


def finish(
    ops: Backend,
    network: Network,
    batch: Batch,
    view: View,
    skipped: Array,
    has_singles: bool,
    tol: float,
    watch: Watch,
) -> View:
    """The rows' view, with each member solved. One whose lists hold no matching stays as it was."""
    found = View(*(np.array(to_host(part)) for part in view))
    rows = found.mate.shape[1]
    single = -to_host(batch.dual_bounds[0])
    kept = to_host(network.supply) != 0
    found.steps[:] = 0
    for k in np.flatnonzero(~to_host(skipped) & ~found.stuck).tolist():
        masks = {"row_mask": kept[k, :rows], "col_mask": kept[k, rows:]} if not kept[k].all() else {}
        terms = masks | ({"unmatched_cost": single[k]} if has_singles else {})
        own = View(*(part[k : k + 1] for part in found))
        _finish_matrix(ops, Cells(batch.form.cost[k : k + 1]), own, terms, tol, watch)
    return each_leaf(ops.asarray, found)


def _finish_matrix(ops: Backend, form: Cells, view: View, terms: dict[str, Any], tol: float, watch: Watch) -> None:
    """Writes the optimum into the view of this one matrix, which is on the host."""
    host = kernels.host()
    (rows, columns) = form.cost.shape[1:]
    prices = [np.where(np.isfinite(part[0]), part[0], 0) for part in (view.own_price, view.price)]
    lists = _completed_matching(ops, form, view)
    cells, costs, values = _candidates(ops, form, prices[1])
    lists = lists.with_pairs(cells, costs)
    prices[0] = -values.min(axis=1)
    for _ in range(MOST_PRICINGS):
        matrix = scipy.sparse.csr_array((lists.costs, np.divmod(lists.cells, columns)), (rows, columns))
        problem = Assignment(matrix, **terms)
        guess = np.r_[-prices[0], prices[1]]
        nested = watch.nested()
        # Shortest paths move the prices least, and so leave the fewest pairs to add.
        found = serial.solve(host, problem, plan.PATHS, guess, tol, nested)
        watch.iterations += int(found.iterations[0])
        watch.limit_reached = nested.limit_reached
        if found.status[0] != OPTIMAL:
            return
        prices = [-found.prices[0, :rows], found.prices[0, rows:]]
        view.own_price[0], view.price[0] = prices
        view.mate[0], view.owner[0] = found.columns[0], found.rows[0]
        view.steps[0] += found.iterations[0]

        cells, costs, values = _candidates(ops, form, prices[1])
        is_listed = np.append(lists.cells, -1)[np.searchsorted(lists.cells, cells)] == cells
        is_stale = ((values + prices[0][:, None] < 0) & ~is_listed).any(axis=1)
        if not is_stale.any():
            return
        lists = lists.with_pairs(cells[is_stale], costs[is_stale])


def _completed_matching(ops: Backend, form: Cells, view: View) -> Lists:
    """The auction's pairs, and its free rows paired with its free columns in order, so that the lists are feasible."""
    mate = view.mate[0].copy()
    (rows, columns) = form.cost.shape[1:]
    free_rows, free_columns = np.flatnonzero(mate < 0), np.flatnonzero(view.owner[0] < 0)
    mate[free_rows[: free_columns.size]] = free_columns[: free_rows.size]
    costs = to_host(ops.compiled(_pair_costs, 1)(ops, form, ops.asarray(mate[None])))[0]
    none = Lists(np.zeros(0, np.int64), np.zeros(0))
    return none.with_pairs(np.arange(rows) * columns + mate, np.where(mate < 0, np.inf, costs))


def _pair_costs(ops: Backend, form: Cells, mate: Array) -> Array:
    return form.of_pairs(ops, 0, mate)


def _candidates(ops: Backend, form: Cells, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row, a few cheap pairs and always its cheapest: their cells, costs, and costs plus prices."""
    objects, costs = (to_host(part)[0] for part in ops.compiled(_dealt, 0)(form, ops.asarray(prices[None])))
    values = costs + prices[objects]
    best = np.argpartition(values, min(KEPT, values.shape[1]) - 1, axis=1)[:, :KEPT]
    objects, costs, values = (np.take_along_axis(part, best, 1) for part in (objects, costs, values))
    return np.arange(objects.shape[0])[:, None] * prices.size + objects, costs, values


def _dealt(form: Cells, prices: Array) -> tuple[Array, Array]:
    return form.candidates_of_rows(prices)[:2]
