"""What the users of the fresh workloads would call otherwise.

Each of the first few restates a problem as a min-cost flow in whole numbers, for any of FLOWS to solve.
"""

import numpy as np
import peers
import scipy.sparse as sp
import specialists
from fresh_workloads import _columns
from scipy.sparse.csgraph import dijkstra

FLOWS = {
    "lemon_scaling": peers.lemon_scaling,
    "lemon_simplex": specialists.lemon_turned,
    "ortools": peers.ortools_flow,
}


class Through:
    """A peer that hands its restated problem to one of FLOWS. It is a class so that it pickles."""

    def __init__(self, restate, name):
        self.restate, self.__name__ = restate, name

    def __call__(self, **problem):
        return self.restate(FLOWS[self.__name__], **problem)


def _through(restate, *names):
    return [Through(restate, name) for name in names]


def _cold(solve, start=None, **net):
    return solve(**net)


def _by_pieces(solve, tail, head, cost, supply):
    pieces = cost.slopes.shape[1]
    width = np.diff(cost.breakpoints, prepend=0, append=supply.clip(0).sum() + cost.breakpoints.max())
    return (
        solve(tail.repeat(pieces), head.repeat(pieces), cost.slopes.ravel(), supply, width.ravel())
        .reshape(-1, pieces)
        .sum(1)
    )


def _with_a_sink(solve, cost, supply, capacity, unmatched_cost):
    """The flow on each stored pair. Rows ship `supply`, one unit to a pair; if they may, straight to the sink."""
    (rows, columns), pairs = cost.shape, cost.tocoo()
    sink, single = rows + columns, np.arange(0 if unmatched_cost is None else rows)
    arcs = _columns(
        (pairs.row, rows + pairs.col, pairs.data, 1),
        (rows + np.arange(columns), sink, 0, capacity),
        (single, sink, unmatched_cost or 0, 1),
    )
    return solve(*arcs[:3], np.r_[supply, np.zeros(columns, np.int64), -supply.sum()], arcs[3])[: cost.nnz]


def _as_b_matching(solve, supply, demand, cost, upper):
    """What OpenReview's matcher does, with OR-Tools."""
    return sp.csr_array((_with_a_sink(solve, cost, supply, demand.high, None), cost.indices, cost.indptr), cost.shape)


def pymaxflow(tail, head, capacity, source, sink):
    """Terminal arcs are weights. If the others' second half reverses their first, each pair is one edge."""
    import maxflow

    is_given, is_taken = tail == source, head == sink
    a, b, forth = (part[np.count_nonzero(is_given | is_taken) :] for part in (tail, head, capacity))
    half, back = a.size // 2, np.zeros_like(forth)
    if np.array_equal(a[:half], b[half:]) and np.array_equal(b[:half], a[half:]):
        a, b, forth, back = a[:half], b[:half], forth[:half], forth[half:]
    graph, (given, taken) = maxflow.Graph[int](source, a.size), np.zeros((2, source), np.int64)
    given[head[is_given]], taken[tail[is_taken]] = capacity[is_given], capacity[is_taken]
    nodes = graph.add_nodes(source)
    graph.add_edges(a, b, forth, back)
    graph.add_grid_tedges(nodes, given, taken)
    graph.maxflow()
    return np.r_[~graph.get_grid_segments(nodes), True, False]


def _dispatch_program(tail, head, cost, supply, upper, gain, quadratic=None):
    """The fuel's node is free, so it has no row."""
    hessian, cost, balance, amounts, upper = peers._program(tail, head, cost, supply.low, upper, quadratic, gain)
    return hessian, cost, balance[:-1], amounts[:-1], upper


def highs_dispatch(**net):
    from scipy.optimize import linprog

    _, cost, balance, amounts, upper = _dispatch_program(**net)
    return linprog(cost, A_eq=balance, b_eq=amounts, bounds=np.c_[0 * upper, upper]).x


def _piqp(hessian, cost, balance, amounts, lower, upper):
    import piqp

    solver = piqp.SparseSolver()
    solver.setup(hessian, cost, balance, amounts, x_l=lower, x_u=upper)
    solver.solve()
    return solver.result.x


def piqp_dispatch(**net):
    *program, upper = _dispatch_program(**net)
    return _piqp(*program, 0 * upper, upper)


def pot_partial(supply, demand, cost, total):
    import ot

    return ot.partial.partial_wasserstein(supply.high, demand.high, cost, total, numItermax=10**9)


def _blur(grid, entropy):
    """The product with the kernel of a cube, an axis at a time."""
    side = grid.shape[0]
    kernel = np.exp(-(np.subtract.outer(*2 * [np.arange(side)]) ** 2) / entropy)
    return lambda values: (kernel @ (kernel @ values.reshape(grid.shape) @ kernel).reshape(side, -1)).ravel()


def numpy_convolutions(supply, demand, cost, entropy):
    """Solomon's convolutional Sinkhorn, which POT has only for pictures."""
    blur, weighted = _blur(cost, entropy), np.ones(supply.size)
    while True:
        u = supply / weighted
        v = demand / blur(u)
        weighted = blur(v)
        if not abs(u * weighted - supply).max() > 1e-8 * supply.max():
            return entropy * np.log(u), entropy * np.log(v)


def highs_arcs(tail, head, cost, supply, upper):
    """One variable for each commodity and arc."""
    from scipy.optimize import linprog

    count = len(supply)
    balance = sp.block_diag(count * [peers.incidence(tail, head, supply.shape[1])])
    totals = sp.hstack(count * [sp.eye(tail.size)])
    return linprog(np.tile(cost, count), totals, upper, balance, supply.ravel()).x.reshape(count, -1)


def highs_paths(tail, head, cost, supply, upper):
    """Ford and Fulkerson's column generation, for commodities that each join two nodes."""
    from scipy.optimize import linprog

    (count, n), arcs, origins, targets = supply.shape, tail.size, supply.argmax(1), supply.argmin(1)
    arc_of, paths, owners = np.zeros((n, n), int), [[] for _ in range(count)], list(range(count))
    arc_of[tail, head] = np.arange(arcs)
    prices, tolls, worth = [cost.sum()] * count, np.zeros(arcs), np.full(count, np.inf)  # the empty paths carry nothing
    while True:
        distance, parent = dijkstra(sp.csr_array((cost + tolls, (tail, head)), (n, n)), return_predecessors=True)
        better = np.flatnonzero(distance[origins, targets] < worth * (1 - 1e-9))
        for k in better:
            nodes = [targets[k]]
            while nodes[-1] != origins[k]:
                nodes.append(parent[origins[k], nodes[-1]])
            paths.append(arc_of[nodes[1:], nodes[:-1]])
            owners.append(k)
            prices.append(cost[paths[-1]].sum())
        first = np.cumsum([0, *map(len, paths)])
        uses = sp.csc_array((np.ones(first[-1]), np.concatenate(paths[count:]), first), (arcs, len(paths)))
        serves = sp.csc_array((np.ones(len(paths)), owners, np.arange(len(paths) + 1)))
        if better.size:
            found = linprog(prices, uses, upper, serves, supply.max(1))
            tolls, worth = -found.ineqlin.marginals.clip(None, 0), found.eqlin.marginals
        else:
            return (serves * found.x @ uses.T).toarray()


# Family: (the speed-up that we aim for, its peers with the fastest first).
PEERS = {
    "flow_scheduling": (2, _through(_cold, "ortools", "lemon_scaling", "lemon_simplex")),
    "flow_scheduling_again": (5, _through(_cold, "ortools", "lemon_scaling")),
    "flow_legalisation": (4, _through(_cold, "lemon_simplex", "lemon_scaling", "ortools")),
    "flow_piecewise": (2, _through(_by_pieces, "lemon_simplex", "lemon_scaling")),
    "flow_streets": (2, _through(_cold, "lemon_simplex", "lemon_scaling")),
    "flow_fleet": (2, _through(_cold, "lemon_simplex", "lemon_scaling", "ortools")),
    "gains_dispatch": (2, [piqp_dispatch, highs_dispatch]),
    "gains_dispatch_quadratic": (2, [piqp_dispatch]),
    "gains_reservoirs": (2, [piqp_dispatch, highs_dispatch]),
    "maxflow_pit": (2, [pymaxflow, peers.ortools_maxflow]),
    "maxflow_stereo": (1.5, [pymaxflow, peers.ortools_maxflow]),
    "transport_reviewers": (2, _through(_as_b_matching, "ortools", "lemon_simplex", "lemon_scaling")),
    "transport_partial": (6, [pot_partial]),
    "transport_volume_entropy": (2, [numpy_convolutions]),
    "transport_schools": (2, _through(_as_b_matching, "ortools", "lemon_simplex", "lemon_scaling")),
    "balance_entropy_commuters": (2, [specialists.numpy_ras]),
    "commodities_pairs": (1, [highs_paths, highs_arcs]),
}
