"""The network simplex method on a small dense transport problem, in floats, from start to end in one compiled call.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.1; with
Cunningham's rule for the leaving arc.

Invariant: the tree carries a feasible plan, and each of its arcs has a reduced cost of 0. An arc with no flow leads
from a row up to a column, so the tree is strongly feasible and no basis repeats. A price is always worked out from its
parent's, so rounding does not build up from pivot to pivot.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine, signed
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import bits, least, lesser, load, lowest_bit, splat

NONE, GAVE_UP = -1, -1
NOISE = 2.0**-48  # of the largest price: a reduced cost that is negative by less does not count
CELLS_A_PIVOT = 1024  # are priced, or more until one offers an arc
MOST_PIVOTS = 200  # for each node


class Tree(NamedTuple):
    """The nodes are the columns, padded to whole vectors, and then the rows. Each holds the arc to its parent."""

    cost: np.ndarray
    """A copy with padded rows. It is infinite in the padding, and in the columns that take nothing."""
    price: np.ndarray
    """An arc's reduced cost is its cost less the prices at both its ends."""
    flow: np.ndarray
    paid: np.ndarray
    parent: np.ndarray
    depth: np.ndarray
    child: np.ndarray
    after: np.ndarray
    before: np.ndarray
    """With `after`, the links between siblings."""


def space_for(rows: int, columns: int) -> int:
    """Return the length of the float64 buffer that `laid_out` needs."""
    width = columns + LANES
    return rows * width + 6 * (rows + width)


@helper
def laid_out(space: np.ndarray, rows: int, columns: int) -> Tree:
    """Cut a tree's arrays from one buffer."""
    width = -(-columns // LANES) * LANES
    nodes = rows + width
    floats = space[: 3 * nodes].reshape(3, nodes)
    ids = space[3 * nodes : 6 * nodes].view(np.int32).reshape(6, nodes)
    cost = space[6 * nodes : 6 * nodes + rows * width].reshape(rows, width)
    return Tree(cost, floats[0], floats[1], floats[2], ids[0], ids[1], ids[2], ids[3], ids[4])


@routine
def solve(
    cost: np.ndarray, supply: np.ndarray, demand: np.ndarray, tree: Tree, plan: np.ndarray, prices: np.ndarray
) -> int:
    """Write the plan, and the prices of the rows and then the columns. Return the pivots, or GAVE_UP.

    The prices that it is given are a guess, which steers the first tree.
    """
    (rows, width), columns = tree.cost.shape, demand.size
    root = _first_tree(cost, supply, demand, prices[rows:], tree)
    if root == GAVE_UP:
        return GAVE_UP
    pivots, row, top = 0, 0, _price_below(tree, root)
    while True:
        best, entering, priced = -NOISE * top, NONE, 0
        while priced < rows and (entering == NONE or priced * width < CELLS_A_PIVOT):
            reduced = _least(tree, row) - tree.price[width + row]
            if reduced < best:
                best, entering = reduced, row
            row, priced = row + 1 if row + 1 < rows else 0, priced + 1
        if entering == NONE:
            break
        if pivots == MOST_PIVOTS * (rows + columns):
            return GAVE_UP
        pivots, top = pivots + 1, max(top, _pivot(tree, entering, _cheapest(tree, entering)))

    plan[:] = 0
    for i in range(rows):
        plan[i, tree.parent[width + i]], prices[i] = (
            tree.flow[width + i],
            _least(tree, i),
        )  # so no noise is left under 0
    for j in range(columns):
        prices[rows + j] = 0 - tree.price[j]
        if tree.parent[j] != NONE:
            plan[tree.parent[j] - width, j] = tree.flow[j]
        elif j != root:  # it takes nothing, and gets the price at which no row gains by it
            prices[rows + j] = -np.inf
            for i in range(rows):
                prices[rows + j] = max(prices[rows + j], prices[i] - cost[i, j])
    return pivots


@helper
def _first_tree(cost: np.ndarray, supply: np.ndarray, demand: np.ndarray, guess: np.ndarray, tree: Tree) -> int:
    """Each row in turn fills its cheapest open columns. The largest column is the root, and takes what is left."""
    (rows, width), columns, root, is_finite = tree.cost.shape, demand.size, 0, True
    for node in range(rows + width):
        tree.parent[node] = tree.child[node] = NONE
    for j in range(columns):
        root = j if demand[j] > demand[root] else root
    for j in range(width):  # for now, a column is closed by its price
        tree.flow[j] = demand[j] if j < columns else 0
        tree.price[j] = -min(max(guess[j], -1e290), 1e290) if tree.flow[j] > 0 and j != root else -np.inf
    for i in range(rows):
        for j in range(columns):
            is_finite &= abs(cost[i, j]) < 1e290
            tree.cost[i, j] = cost[i, j] if demand[j] > 0 else np.inf
        tree.cost[i, columns:] = np.inf
    if not (is_finite and demand[root] > 0):
        return GAVE_UP
    for i in range(rows):
        left = supply[i]
        while True:
            j = _cheapest(tree, i) if _least(tree, i) < np.inf else root
            if j == root or tree.flow[j] > left:
                tree.flow[j] -= left
                _hang(tree, width + i, j, left, cost[i, j])
                break
            left, tree.price[j] = left - tree.flow[j], -np.inf
            _hang(tree, j, width + i, tree.flow[j], cost[i, j])
    for j in range(width):
        if tree.price[j] > -np.inf:  # the supplies have fallen short
            return GAVE_UP
        tree.price[j] = 0
    tree.depth[root] = 0
    return root


@helper
def _least(tree: Tree, row: int) -> float:
    costs, low = tree.cost[row], splat(np.inf)
    for j in range(0, costs.size, LANES):
        low = lesser(load(costs, j) - load(tree.price, j), low)
    return least(low)


@helper
def _cheapest(tree: Tree, row: int) -> int:
    costs, low = tree.cost[row], _least(tree, row)
    for j in range(0, costs.size, LANES):
        found = bits(load(costs, j) - load(tree.price, j) == low)
        if found:
            return j + lowest_bit(found)
    return 0


@helper
def _hang(tree: Tree, node: int, above: int, flow: float, paid: float) -> None:
    first = tree.child[above]
    tree.parent[node], tree.flow[node], tree.paid[node] = above, flow, paid
    tree.after[node], tree.before[node], tree.child[above] = first, NONE, node
    if first != NONE:
        tree.before[first] = node


@helper
def _cut(tree: Tree, node: int) -> None:
    before, after = tree.before[node], tree.after[node]
    if before == NONE:
        tree.child[tree.parent[node]] = after
    else:
        tree.after[before] = after
    if after != NONE:
        tree.before[after] = before


@helper
def _pivot(tree: Tree, row: int, column: int) -> float:
    """Gives the largest price that it sets. On the way up from either end, every other arc loses flow."""
    parent, flow, width = tree.parent, tree.flow, tree.cost.shape[1]
    i, j, amount, leaving, is_on_row_side = width + row, column, np.inf, NONE, False
    while i != j:
        if tree.depth[i] >= tree.depth[j]:
            if i >= width and flow[i] < amount:
                amount, leaving, is_on_row_side = flow[i], i, True
            i = signed(parent[i])
        else:
            if j < width and flow[j] <= amount:
                amount, leaving, is_on_row_side = flow[j], j, False
            j = signed(parent[j])
    for node, change in ((width + row, -amount), (column, amount)):
        while node != i:
            flow[node] += change if node >= width else -change
            node = signed(parent[node])

    start, above = (width + row, column) if is_on_row_side else (column, width + row)
    node, paid = start, tree.cost[row, column]
    while above != leaving:  # the arcs up to the leaving one turn round
        old = signed(parent[node]), flow[node], tree.paid[node]
        _cut(tree, node)
        _hang(tree, node, above, amount, paid)
        above, (node, amount, paid) = node, old
    tree.depth[start], tree.price[start] = tree.depth[parent[start]] + 1, tree.paid[start] - tree.price[parent[start]]
    return max(_price_below(tree, start), abs(tree.price[start]))


@helper
def _price_below(tree: Tree, start: int) -> float:
    """Sets the depths and the prices in a subtree, and gives the largest price."""
    node, top = signed(tree.child[start]), 0.0
    while node != NONE:
        above = tree.parent[node]
        tree.depth[node], tree.price[node] = tree.depth[above] + 1, tree.paid[node] - tree.price[above]
        top, following = max(top, abs(tree.price[node])), signed(tree.child[node])
        while following == NONE and node != start:
            following, node = signed(tree.after[node]), signed(tree.parent[node])
        node = following
    return top
