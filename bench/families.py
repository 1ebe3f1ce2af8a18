"""The problem families on which simdflow is compared with its peers.

Each family is a function of (seed, scale) that returns the keyword arguments of one
simdflow call. `scale` multiplies the number of arcs; 1.0 is the size in the docs.
"""

import numpy as np


def _points(rng, n, clusters):
    centres = rng.random((clusters, 2))
    return centres[rng.integers(clusters, size=n)] + 0.15 * rng.standard_normal((n, 2))


def _squared_distances(x, y):
    return ((x[:, None, :] - y[None, :, :]) ** 2).sum(-1)


def _side(base, scale):
    return max(4, round(base * scale**0.5))


# Assignment


def assign_uniform(seed, scale=1.0):
    n = _side(4000, scale)
    return {"cost": np.random.default_rng(seed).random((n, n))}


def assign_geometric(seed, scale=1.0):
    rng, n = np.random.default_rng(seed), _side(3000, scale)
    return {"cost": _squared_distances(_points(rng, n, 4), _points(rng, n, 6))}


def assign_ties(seed, scale=1.0):
    n = _side(3000, scale)
    i = np.arange(n)
    noise = np.random.default_rng(seed).integers(0, 10, (n, n))
    return {"cost": noise + (i[:, None] * i[None, :]) * 100 // n**2}


def assign_sparse(seed, scale=1.0):
    import scipy.sparse

    rng, n, degree = np.random.default_rng(seed), max(20, int(50_000 * scale)), 16
    columns = rng.integers(n, size=(n, degree))
    columns[:, 0] = rng.permutation(n)
    row, column = np.divmod(np.unique(np.arange(n)[:, None] * n + columns), n)
    cost = rng.integers(1, 10**6, row.size)
    return {"cost": scipy.sparse.csr_array((cost, (row, column)), shape=(n, n))}


def assign_batch(seed, scale=1.0):
    rng, batch = np.random.default_rng(seed), max(2, int(1000 * scale))
    x, y = rng.random((2, batch, 128, 4))
    return {"cost": np.abs(x[:, :, None] - y[:, None]).sum(-1)}


# Transportation


def transport_exact(seed, scale=1.0):
    rng, n = np.random.default_rng(seed), _side(3000, scale)
    supply, demand = rng.random((2, n)) + 0.1
    cost = _squared_distances(_points(rng, n, 4), _points(rng, n, 6))
    return {"supply": supply / supply.sum(), "demand": demand / demand.sum(), "cost": cost / cost.max()}


def transport_entropy(seed, scale=1.0):
    return transport_exact(seed, scale * 4 / 9) | {"entropy": 1e-3}


def transport_quadratic(seed, scale=1.0):
    return transport_exact(seed, scale / 9) | {"quadratic": 50.0}


# Networks


def _network(rng, tail, head, n, terminals, units, longest=10_000):
    """Random costs and capacities, on top of which a random routing of the supplies fits."""
    cost = rng.integers(1, longest + 1, tail.size)
    upper = rng.integers(1, 1001, tail.size)
    ends = rng.choice(n, 2 * terminals, replace=False)
    amounts = rng.multinomial(units, np.ones(terminals) / terminals)
    supply = np.zeros(n, np.int64)
    supply[ends[:terminals]], supply[ends[terminals:]] = amounts, -amounts
    return {"tail": tail, "head": head, "cost": cost, "supply": supply, "upper": upper}, ends, amounts


def flow_random(seed, scale=1.0):
    """NETGEN-8 in kind: 8 arcs a node, sqrt(n) sources and sinks, a dear skeleton that keeps it feasible."""
    rng, n = np.random.default_rng(seed), max(64, int(65_536 * scale))
    k = int(n**0.5)
    tail = rng.integers(n, size=7 * n)
    head = (tail + rng.integers(1, n, tail.size)) % n
    net, ends, amounts = _network(rng, tail, head, n, k, 1000 * k)
    inner = np.array_split(rng.permutation(np.setdiff1d(np.arange(n), ends)), k)
    paths = [np.r_[ends[i], inner[i], ends[k + i]] for i in range(k)]
    extra = {
        "tail": np.concatenate([p[:-1] for p in paths]),
        "head": np.concatenate([p[1:] for p in paths]),
        "upper": np.repeat(amounts, [p.size - 1 for p in paths]),
    }
    extra["cost"] = rng.integers(1, 10_001, extra["tail"].size)
    order = np.argsort(np.r_[tail, extra["tail"]], kind="stable")
    return net | {name: np.r_[net[name], extra[name]][order] for name in extra}


def flow_grid(seed, scale=1.0):
    """A two-way grid, as in roads and images: long augmenting paths."""
    rng, side = np.random.default_rng(seed), _side(256, scale)
    node = np.arange(side * side).reshape(side, side)
    a = np.r_[node[:, :-1].ravel(), node[:-1].ravel()]
    b = np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    order = np.argsort(np.r_[a, b], kind="stable")
    net, _, _ = _network(rng, np.r_[a, b][order], np.r_[b, a][order], side * side, side, 200 * side)
    return net | {"upper": net["upper"] + 300}


def flow_bipartite(seed, scale=1.0):
    """Sparse transportation: every node supplies or demands."""
    rng, n, degree = np.random.default_rng(seed), max(20, int(25_000 * scale)), 20
    tail = np.repeat(np.arange(n), degree)
    head = n + rng.integers(n, size=tail.size)
    routed = rng.integers(0, 50, tail.size)
    supply = (np.bincount(tail, routed, 2 * n) - np.bincount(head, routed, 2 * n)).astype(np.int64)
    cost = rng.integers(1, 1001, tail.size)
    return {
        "tail": tail,
        "head": head,
        "cost": cost,
        "supply": supply,
        "upper": routed + rng.integers(1, 400, tail.size),
    }


def maxflow_layers(seed, scale=1.0):
    """GENRMF in kind: wide grids joined by narrow random permutations."""
    rng, side, depth = np.random.default_rng(seed), _side(48, scale), 64
    node = np.arange(depth * side * side).reshape(depth, side, side)
    a = np.r_[node[:, :, :-1].ravel(), node[:, :-1].ravel()]
    b = np.r_[node[:, :, 1:].ravel(), node[:, 1:].ravel()]
    onward = rng.permuted(node[1:].reshape(depth - 1, -1), axis=1).ravel()
    capacity = np.r_[np.full(2 * a.size, 10_000 * side * side), rng.integers(1, 10_001, onward.size)]
    tail, head = np.r_[a, b, node[:-1].ravel()], np.r_[b, a, onward]
    return {"tail": tail, "head": head, "capacity": capacity, "source": 0, "sink": node.size - 1}


def _curved(net, seed, small):
    """Quadratic coefficients in [5, 10]; on half of the arcs `small`, where it is given."""
    rng, m = np.random.default_rng(seed + 1), net["tail"].size
    quadratic = rng.uniform(5, 10, m)
    if small is not None:
        quadratic[rng.random(m) < 0.5] = small
    return net | {"cost": net["cost"] / net["cost"].max() * 100, "quadratic": quadratic}


def quadratic_random(seed, scale=1.0):
    return _curved(flow_random(seed, scale / 16), seed, None)


def quadratic_illconditioned(seed, scale=1.0):
    return _curved(flow_random(seed, scale / 16), seed, 1e-4)


def quadratic_mixed(seed, scale=1.0):
    return _curved(flow_bipartite(seed, scale / 12), seed, 0.0)


def quadratic_grid(seed, scale=1.0):
    return _curved(flow_grid(seed, scale), seed, None)


def gains_linear(seed, scale=1.0):
    net, rng = flow_bipartite(seed, scale / 5), np.random.default_rng(seed + 2)
    gain = rng.uniform(0.5, 1.5, net["tail"].size)
    routed, n = net["upper"] * rng.uniform(0, 0.3, gain.size), net["supply"].size
    supply = np.bincount(net["tail"], routed, n) - np.bincount(net["head"], gain * routed, n)
    return net | {"gain": gain, "supply": supply}


def gains_quadratic(seed, scale=1.0):
    return _curved(gains_linear(seed, scale * 5 / 12), seed, 0.0)


CALLS = {
    "assignment": [assign_uniform, assign_geometric, assign_ties, assign_sparse, assign_batch],
    "transport": [transport_exact, transport_entropy, transport_quadratic],
    "max_flow": [maxflow_layers],
    "min_cost_flow": [
        flow_random,
        flow_grid,
        flow_bipartite,
        quadratic_random,
        quadratic_illconditioned,
        quadratic_mixed,
        quadratic_grid,
        gains_linear,
        gains_quadratic,
    ],
}
FAMILIES = {family.__name__: (call, family) for call, families in CALLS.items() for family in families}


ANSWERS = {"assignment": "columns", "transport": "plan", "min_cost_flow": "flow", "max_flow": "flow"}


def placed(data, ops):
    """A device's user has the arrays there already. A sparse matrix is SciPy's on any back end."""
    return {name: ops.xp.asarray(value) if type(value) is np.ndarray else value for name, value in data.items()}
