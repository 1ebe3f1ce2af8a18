"""The small problems that interfaces.py times, and the peers' calls on them.

A section yields rows: a name, our call, and the peers' calls by name. Each row is timed before the next is made.
"""

import numpy as np
import peers
import specialists


def network(arcs, is_whole=True):
    """A costly ring, which keeps it feasible, and three random arcs a node. A fifth of the nodes ship something."""
    rng, nodes = np.random.default_rng(0), max(4, arcs // 4)
    tail = np.r_[np.arange(nodes), rng.integers(nodes, size=arcs - nodes)]
    step = np.r_[np.ones(nodes, int), rng.integers(2, nodes, arcs - nodes)]
    tail, head = np.divmod(np.unique(tail * nodes + (tail + step) % nodes), nodes)
    on_ring = head == (tail + 1) % nodes
    amounts, supply = rng.integers(10, 100, max(1, nodes // 10)), np.zeros(nodes, np.int64)
    supply[rng.permutation(nodes)[: 2 * amounts.size]] = np.r_[amounts, -amounts]
    cost = rng.integers(1, 1000, tail.size) + 1000 * on_ring
    upper = np.where(on_ring, 2 * amounts.sum(), rng.integers(5, 100, tail.size))
    numbers = {"cost": cost, "supply": supply, "upper": upper}
    return {"tail": tail, "head": head} | (numbers if is_whole else in_decimals(numbers))


def in_decimals(net):
    return net | {"cost": net["cost"] / 100, "supply": net["supply"] / 10, "upper": net["upper"] / 10}


def cut(arcs):
    net = network(arcs)
    return {
        "tail": net["tail"],
        "head": net["head"],
        "capacity": net["cost"],
        "source": 0,
        "sink": net["supply"].size - 1,
    }


def table(size):
    """Uneven masses on two sets of points in space, and their squared distances up to 1."""
    rng = np.random.default_rng(size)
    (supply, demand), (x, y) = rng.dirichlet(np.full(size, 5), 2), rng.random((2, size, 3))
    cost = ((x[:, None] - y) ** 2).sum(axis=2)
    return supply, demand, cost / cost.max()


def objective(call, *arguments, **keywords):
    return lambda: np.sum(call(*arguments, **keywords).objective)


def lemon_flow(tail, head, cost, supply, upper):
    """LEMON takes integers, so its users round floats to thousandths."""
    solve = specialists._imported("pylmcf.pylmcf_cpp", "lmcf")
    if cost.dtype.kind == "i":
        return solve(supply, tail, head, upper, cost)
    supply, upper, cost = (np.rint(1000 * part).astype(np.int64) for part in (supply, upper, cost))
    return solve(supply, tail, head, upper, cost) / 1000


def lemon(**net):
    return net["cost"] @ lemon_flow(**net)


def ortools_cut(tail, head, capacity, source, sink):
    solver = specialists._imported("ortools.graph.python.max_flow", "SimpleMaxFlow")()
    arcs = solver.add_arcs_with_capacity(tail, head, capacity)
    solver.solve(source, sink)
    solver.flows(arcs)
    return solver.optimal_flow()


def pymaxflow_cut(tail, head, capacity, source, sink):
    graph = specialists._imported("maxflow", "Graph")[float](sink + 1, tail.size)
    graph.add_nodes(sink + 1)
    graph.add_edges(tail, head, capacity, np.zeros(tail.size))
    graph.add_tedge(source, 1e12, 0)
    graph.add_tedge(sink, 0, 1e12)
    return graph.maxflow()


def with_gains(net):
    gain = np.random.default_rng(1).uniform(0.9, 1, net["tail"].size)
    balance = peers.incidence(net["tail"], net["head"], net["supply"].size, gain)
    return net | {"gain": gain, "supply": balance @ (net["upper"].clip(0, 10) / 3)}
