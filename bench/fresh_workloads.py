"""More workloads that are shaped like real ones: schedulers, chips, streets, power, mines, reviewers and circuits.

Each is a function of a seed and of a scale, which multiplies its arcs. It gives the arguments of one call.
"""

import numpy as np
import scipy.sparse as sp
from scipy import ndimage, spatial
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from workloads import _by_name, _embeddings, _field, _neighbours, _network, _scatter, _side, _whole

import simdflow as sf

UNCUT = 10**9  # the capacity of an arc that no cut may cross


def _count(base, scale, least):
    return max(least, int(base * scale))


def _streets(rng, n, loops=0.3):
    """Places in map order, and a connected planar network on them: each street's two ends, and its length."""
    place = _scatter(rng, n)
    place = place[np.lexsort((place[:, 1], (n**0.5 / 4 * place[:, 0]).astype(int)))]
    corners = spatial.Delaunay(place).simplices.astype(np.int64)
    ends = np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]])
    a, b = np.divmod(np.unique(ends[:, 0] * n + ends[:, 1]), n)
    length = np.linalg.norm(place[a] - place[b], axis=1)
    is_laid = (minimum_spanning_tree(sp.csr_array((length, (a, b)), (n, n)))[a, b] > 0) | (rng.random(a.size) < loops)
    return place, a[is_laid], b[is_laid], length[is_laid]


def _columns(*groups):
    """Joins groups of columns that broadcast."""
    columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    return [np.concatenate([part.ravel() for part in parts]) for parts in columns]


def _table(values, row, column, shape):
    """A CSR matrix that keeps the first value of a repeated cell."""
    row, column, values = _columns((row, column, values))
    _, first = np.unique(row * shape[1] + column, return_index=True)
    return sp.csr_array((values[first], (row[first].astype(np.int32), column[first].astype(np.int32))), shape)


# Min-cost flow


def _cluster(seed, scale, is_later):
    """Quincy's graph. Later, a hundredth of the tasks have ended and as many have arrived."""
    rng, racks = np.random.default_rng(seed), _count(160, scale, 2)
    machines, slots = 40 * racks, 12
    tasks = int(0.97 * machines * slots)
    jobs, turnover = max(2, tasks // 80), tasks // 100
    rack, machine, waiting, task = np.split(
        2 + np.arange(racks + machines + jobs + tasks + turnover), np.cumsum([racks, machines, jobs])
    )
    sink, anywhere, share, heat = 0, 1, rng.pareto(1.2, jobs) + 0.05, rng.lognormal(0, 0.7, machines)
    job = rng.choice(jobs, task.size, p=share / share.sum())
    size = (rng.lognormal(6, 0.8, jobs)[job] * rng.uniform(0.5, 1.5, task.size))[:, None]
    holders = rng.choice(machines, (task.size, 5), p=heat / heat.sum())
    near, across = size * rng.uniform(0.1, 0.6, holders.shape), size * rng.uniform(0.6, 0.9, (task.size, 2))
    patience = size[:, 0] * rng.uniform(1.2, 3, task.size)
    is_live = np.arange(task.size) < tasks
    if is_later:
        is_live[rng.choice(tasks, turnover, replace=False)], is_live[tasks:] = False, True
    supply, live = np.zeros(task[-1] + 1, np.int64), task[is_live]
    supply[live], supply[sink] = 1, -live.size
    return _network(
        supply,
        (live[:, None], machine[holders[is_live]], near[is_live], 1),
        (live[:, None], rack[holders[is_live, :2] // 40], across[is_live], 1),
        (live, anywhere, size[is_live, 0], 1),
        (live, waiting[job[is_live]], patience[is_live], 1),
        (anywhere, rack, 0, 40 * slots),
        (rack.repeat(40), machine, 0, slots),
        (machine, sink, 0, slots),
        (waiting, sink, 0, tasks),
    )


def flow_scheduling(seed, scale=1.0):
    """Placing 75,000 tasks near their data on 6,400 machines, as Quincy and Firmament do."""
    return _cluster(seed, scale, is_later=False)


def flow_scheduling_again(seed, scale=1.0):
    """The next round of that scheduler, from the last round's answer. The peers start cold."""
    return _cluster(seed, scale, is_later=True) | {"start": sf.min_cost_flow(**flow_scheduling(seed, scale))}


def flow_legalisation(seed, scale=1.0):
    """Sliding a chip's cells along their rows, as near as may be to where the placer wants them.

    This is the dual: a circulation whose prices are the moves from a legal placement. Some cells span two rows.
    """
    rng, rows, n = np.random.default_rng(seed), _side(200, scale), _count(60_000, scale, 400)
    row, width, is_tall = rng.integers(rows - 1, size=n), rng.integers(2, 14, n), rng.random(n) < 0.1
    left, filled, last, order = np.zeros(n, np.int64), [0] * rows, [n] * rows, []
    for cell in range(n):
        spanned = range(row[cell], row[cell] + 1 + is_tall[cell])
        left[cell] = max(filled[one] for one in spanned)
        for one in spanned:
            order.append((last[one], cell, left[cell] - filled[one]))
            filled[one], last[one] = left[cell] + width[cell], cell
    edge = int(1.05 * max(filled))
    order += [(last[one], n, edge - filled[one]) for one in range(rows)]
    push = 12 * _field(rng, (128, 128), 2, 6)[128 * row // rows, 128 * left // edge]
    wanted, cell = _whole(0.05 * left + push + rng.normal(0, 4, n)), np.arange(n)
    return _network(np.zeros(n + 1, np.int64), (*np.array(order).T, n), (cell, n, wanted, 1), (n, cell, -wanted, 1))


def _deliveries(rng, n):
    """Two-way streets, their times, and supplies: a depot for each 500 junctions, and a customer at each tenth."""
    _, a, b, length = _streets(rng, n)
    supply = -rng.integers(1, 40, n) * (rng.random(n) < 0.1)
    depots = rng.choice(n, max(2, n // 500), replace=False)
    supply[depots] = 0
    supply[depots] = rng.multinomial(-supply.sum(), rng.dirichlet(np.full(depots.size, 8)))
    return np.r_[a, b], np.r_[b, a], np.tile(1 + _whole(300 * n**0.5 * length), 2), supply


def flow_piecewise(seed, scale=1.0):
    """Deliveries on streets whose congestion rises in eight steps."""
    rng = np.random.default_rng(seed)
    tail, head, time, supply = _deliveries(rng, _count(20_000, scale, 100))
    step = rng.choice([10, 25, 80], (tail.size, 1), p=[0.5, 0.3, 0.2])
    cost = sf.costs.PiecewiseLinear(step * np.arange(1, 8), _whole(time[:, None] * (1 + 0.15 * np.arange(8) ** 2)))
    return {"tail": tail, "head": head, "cost": cost, "supply": supply}


def gains_dispatch(seed, scale=1.0):
    """A year of three regions' power, by the hour: wind and sun, three fuels, lossy lines and lossy storage."""
    rng, hours, regions = np.random.default_rng(seed), _count(8760, scale, 48), 3
    (bus, store), fuel = np.arange(2 * hours * regions).reshape(2, hours, regions), 2 * hours * regions
    hour = np.arange(hours)[:, None]
    day, year = np.sin((hour - 6) * np.pi / 12), np.cos(hour * np.pi / 4380)
    weather = ndimage.gaussian_filter1d(rng.standard_normal((2, hours, regions)), 12, axis=1) * 6.5
    load = 1000 * (1 + 0.2 * day + 0.15 * year + 0.05 * weather[0]) * rng.uniform(0.8, 1.2, regions)
    green = 1300 / (1 + np.exp(0.7 - 1.5 * weather[1])) + 700 * day.clip(0) * (1 - 0.4 * year)
    gas = 60 * (1 + 0.2 * year + 0.05 * weather[0]) * rng.uniform(0.9, 1.1, regions)
    tail, head, cost, upper, gain = _columns(
        (fuel, bus, 0.0, green, 1.0),
        (fuel, bus, rng.uniform(20, 30, regions), 300, 1),
        (fuel, bus, gas, 450, 1),
        (fuel, bus, 3 * gas, 2000, 1),
        *((bus, np.roll(bus, way, 1), 0.5, 250, 0.96) for way in (1, -1)),
        (bus, store, 0.1, 250, 0.92),
        (store, bus, 0.1, 250, 0.92),
        (store[:-1], store[1:], 0, np.array([1000, 4000, 40_000]), 0.9998),
    )
    low = np.r_[-load.ravel(), np.zeros(store.size + 1)]
    supply = sf.Between(low, np.r_[low[:-1], np.inf])
    return {"tail": tail, "head": head, "cost": cost, "supply": supply, "upper": upper, "gain": gain}


def gains_dispatch_quadratic(seed, scale=1.0):
    """The same, where each fuel's marginal cost rises by half over its range."""
    net = gains_dispatch(seed, scale)
    return net | {"quadratic": (net["tail"] == net["tail"].max()) * net["cost"] / (4 * net["upper"])}


# Max flow


def _cut_problem(weight, tail, head, capacity):
    """A node with a positive weight is fed by the source, and any other drains to the sink."""
    node, source, sink = np.arange(weight.size), weight.size, weight.size + 1
    tail, head = np.r_[np.where(weight > 0, source, node), tail], np.r_[np.where(weight > 0, node, sink), head]
    return {"tail": tail, "head": head, "capacity": np.r_[abs(weight), capacity], "source": source, "sink": sink}


def maxflow_pit(seed, scale=1.0):
    """An open pit's final outline, as a closure: a block can be mined only after the nine above it."""
    rng, side = np.random.default_rng(seed), _side(90, scale, 3)
    shape = (max(4, 2 * side // 5), side, side)
    depth, north, east = np.indices(shape) / np.reshape(shape, (3, 1, 1, 1))
    body = np.exp(
        -(((depth - 0.55) / 0.35) ** 2) - ((north - 0.5) / 0.22) ** 2 - ((east - 0.35 - 0.3 * depth) / 0.13) ** 2
    )
    grade = body * np.exp(0.6 * _field(rng, shape, 1, side / 20))
    value = _whole((2500 * grade - 400).clip(0) - 100 - 50 * depth)
    block = np.arange(value.size).reshape(shape)
    above = np.lib.stride_tricks.sliding_window_view(
        np.pad(block[:-1], [(0, 0), (1, 1), (1, 1)], constant_values=-1), (3, 3), (1, 2)
    )
    tail, head = _columns((block[1:, :, :, None, None], above))
    return _cut_problem(value.ravel(), tail[head >= 0], head[head >= 0], np.full(np.count_nonzero(head >= 0), UNCUT))


def maxflow_stereo(seed, scale=1.0):
    """Ishikawa's graph for depth from two pictures: a chain of 24 disparities a pixel, tied to its neighbours'."""
    rng, side, labels = np.random.default_rng(seed), _side(160, scale), 24
    shape = (side, side)
    truth = _whole(labels / 2 + 3 * _field(rng, shape, side / 6) + 5 * (_field(rng, shape, side / 12) > 0.5) - 2)
    right = 40 * _field(rng, (side, side + labels), 0.7, 3)
    left = np.take_along_axis(right, np.arange(side) + truth.clip(0, labels - 1), 1) + rng.normal(0, 6, shape)
    mismatch = 1 + _whole(
        abs(left[..., None] - np.lib.stride_tricks.sliding_window_view(right, labels, 1)[:, :side]).clip(0, 40)
    )
    layers = (*shape, labels - 1)
    a, b = _neighbours(layers)
    is_chain = a // layers[2] == b // layers[2]
    forth, back = np.full(a.size, 8), np.where(is_chain, UNCUT, 8)
    forth[is_chain] = mismatch[..., 1:-1].ravel()
    source, sink, node = np.prod(layers), np.prod(layers) + 1, np.arange(np.prod(layers)).reshape(layers)
    tail, head, capacity = _columns(
        (source, node[..., 0], mismatch[..., 0]), (node[..., -1], sink, mismatch[..., -1]), (a, b, forth), (b, a, back)
    )
    return {"tail": tail, "head": head, "capacity": capacity, "source": int(source), "sink": int(sink)}


# Transport


def transport_reviewers(seed, scale=1.0):
    """Each paper gets three of its 100 best reviewers or of ten random ones, and no reviewer gets over five papers."""
    rng, n = np.random.default_rng(seed), _count(8000, scale, 150)
    papers, reviewers = _embeddings(rng, n, 4 * n // 5, dimensions=16)
    best = np.concatenate(
        [np.argpartition(-part @ reviewers.T, 100)[:, :100].copy() for part in np.array_split(papers, n // 100)]
    )
    offered = np.c_[best, rng.integers(len(reviewers), size=(n, 10))]
    cost = 1 + _whole(1000 * (1 - np.einsum("pd,prd->pr", papers, reviewers[offered])))
    cost = _table(cost, np.arange(n)[:, None], offered, (n, len(reviewers)))
    return {"supply": np.full(n, 3), "demand": sf.Between(0, np.full(len(reviewers), 5)), "cost": cost, "upper": 1}


def _blobs(rng, n, dimensions):
    """Points from a mixture of eight Gaussians."""
    centres, widths = rng.random((8, dimensions)), rng.uniform(0.05, 0.2, (8, 1))
    return centres[kind := rng.integers(8, size=n)] + widths[kind] * rng.standard_normal((n, dimensions))


def _scans(rng, n):
    """Uneven masses of total 1 on two sets of points in space, and their squared distances up to 1."""
    supply, demand = rng.uniform(0.5, 1.5, (2, n))
    cost = spatial.distance.cdist(_blobs(rng, n, 3), _blobs(rng, n, 3), "sqeuclidean")
    return supply / supply.sum(), demand / demand.sum(), cost / cost.max()


def transport_partial(seed, scale=1.0):
    """Registering two scans that overlap only in part: seven tenths of the mass must move."""
    supply, demand, cost = _scans(np.random.default_rng(seed), _side(1500, scale))
    return {"supply": sf.Between(0, supply), "demand": sf.Between(0, demand), "cost": cost, "total": 0.7}


def _volumes(seed, side):
    rng, shape = np.random.default_rng(seed), (side, side, side)
    supply, demand = (np.exp(_field(rng, shape, side / 16, side / 6)).ravel() for _ in range(2))
    return {"supply": supply / supply.sum(), "demand": demand / demand.sum(), "cost": sf.costs.Grid(shape)}


def transport_volume_entropy(seed, scale=1.0):
    """Moving one density on 48 x 48 x 48 voxels to another, with a blur of a few voxels."""
    side = _side(48, scale, 3)
    return _volumes(seed, side) | {"entropy": side**2 / 150}


# Balancing


def balance_entropy_commuters(seed, scale=1.0):
    """Furness's method on a sparse table of journeys to work: 40 near zones for each, and three far ones."""
    rng, n = np.random.default_rng(seed), _count(10_000, scale, 100)
    place, (homes, jobs) = _scatter(rng, n), rng.lognormal(0, [[0.5], [1.2]], (2, n))
    zone = np.arange(n)[:, None]
    target = np.c_[spatial.KDTree(place).query(place, 40)[1], rng.choice(n, (n, 3), p=jobs / jobs.sum())]
    trips = homes[zone] * jobs[target] / (1 + n**0.5 * np.linalg.norm(place[zone] - place[target], axis=-1))
    matrix = _table(trips * rng.lognormal(0, 0.5, trips.shape), zone, target, (n, n))
    growth = [np.exp(0.15 * _field(rng, (128, 128), 8))[tuple((128 * place.T).astype(int))] for _ in range(2)]
    later = sp.csr_array(growth[0][:, None] * matrix * growth[1])
    later.data *= rng.lognormal(0, 0.2, later.nnz)
    return {"matrix": matrix, "row_sums": later.sum(1), "col_sums": later.sum(0)}


# Many commodities


def _backbone(rng, n, origins, demand):
    """A planar backbone, with a little more capacity than two sets of roundabout routes would need for the demand."""
    _, a, b, length = _streets(rng, n, loops=0.6)
    tail, head, cost = np.r_[a, b], np.r_[b, a], np.tile(1 + _whole(1000 * length), 2)
    load = np.zeros((n, n))
    for _ in range(2):
        graph = sp.csr_array((cost * rng.lognormal(0, 0.5, cost.size), (tail, head)), (n, n))
        for left, distance, parent in zip(
            demand / 2, *dijkstra(graph, indices=origins, return_predecessors=True), strict=True
        ):
            for node in np.argsort(-distance)[:-1]:
                load[parent[node], node] += left[node]
                left[parent[node]] += left[node]
    supply = -demand
    supply[np.arange(origins.size), origins] += demand.sum(1)
    upper = 1.1 * load[tail, head] + 0.1 * load[tail, head].mean()
    return {"tail": tail, "head": head, "cost": 1.0 * cost, "supply": supply, "upper": upper}


def commodities_pairs(seed, scale=1.0):
    """A backbone of 80 nodes, with 300 circuits that each join two of them."""
    rng, n, count = np.random.default_rng(seed), _side(80, scale, least=12), _side(300, scale)
    origins, demand = rng.integers(n, size=count), np.zeros((count, n))
    demand[np.arange(count), (origins + rng.integers(1, n, count)) % n] = rng.lognormal(0, 1, count)
    return _backbone(rng, n, origins, demand)


def flow_streets(seed, scale=1.0):
    """Deliveries on 300,000 planar arcs. A street has a cheap lane of limited width, or else is unlimited."""
    rng = np.random.default_rng(seed)
    tail, head, time, supply = _deliveries(rng, _count(86_000, scale, 100))
    is_fast = np.tile(rng.random(tail.size // 2) < 0.1, 2)
    lanes = tail[is_fast], head[is_fast], 1 + time[is_fast] // 2, rng.integers(20, 200, is_fast.sum())
    return _network(supply, (tail, head, time, supply.clip(0).sum()), lanes)


# These three were written after the methods were tuned, as a check on the tuning.


def flow_fleet(seed, scale=1.0):
    """Which of 120,000 flights a fleet should fly in a repeating week, between 150 airports. Aircraft may wait."""
    rng, airports, flights = np.random.default_rng(seed), _side(150, scale), _count(120_000, scale, 200)
    slots, size, place = _side(672, scale), rng.pareto(1.1, airports) + 0.2, rng.random((airports, 2))
    origin, target = rng.choice(airports, (2, flights), p=size / size.sum())
    hours = 0.8 + 5 * np.linalg.norm(place[origin] - place[target], axis=1)
    leaves = rng.integers(slots, size=flights)
    lands = leaves + 1 + _whole(hours * slots / 168)
    node = np.arange(airports * slots).reshape(airports, slots)
    profit = _whole(hours * rng.normal(600, 900, flights))
    lease = _whole(500 * 168 / slots)
    return _network(
        np.zeros(node.size, np.int64),
        (node[origin, leaves], node[target, lands % slots], lease * (lands - leaves) - profit, 1),
        (node, np.roll(node, -1, axis=1), lease, flights),
    )


def gains_reservoirs(seed, scale=1.0):
    """Ten years of a river's 16 reservoirs, by the day. Water evaporates, spills, or earns its way through turbines."""
    rng, days, dams = np.random.default_rng(seed), _count(3650, scale, 30), 16
    lake, sea = np.arange(days * dams).reshape(days, dams), days * dams
    below = np.c_[lake, np.full(days, sea)][:, np.minimum(np.arange(dams) + rng.integers(1, 4, dams), dams)]
    season = np.cos(np.arange(days)[:, None] * np.pi / 182.5)
    rain = rng.lognormal(2, 0.8, dams) * np.exp(0.8 * season + 0.7 * _field(rng, (days, dams), 2))
    price = 40 * np.exp(0.3 * _field(rng, (days, dams), 3)[:, :1] - 0.2 * season) * rng.uniform(0.3, 2, dams)
    turbines = rain.mean(0).cumsum() * rng.uniform(0.3, 0.8, dams)
    tail, head, cost, upper, gain = _columns(
        (lake, below, -price, turbines, 0.99),
        (lake, below, -0.7 * price, turbines / 2, 0.99),
        (lake, below, 0.0, 1e5, 0.97),
        (lake[:-1], lake[1:], 0, turbines * rng.uniform(5, 120, dams), 0.999 + 0.0008 * season[1:]),
    )
    supply = sf.Between(np.r_[rain.ravel(), -np.inf], np.r_[rain.ravel(), 0])
    return {"tail": tail, "head": head, "cost": cost, "supply": supply, "upper": upper, "gain": gain}


def transport_schools(seed, scale=1.0):
    """Placing 60,000 pupils in 600 schools with few spare seats. Each may go to the 12 nearest, or to two others."""
    rng, pupils = np.random.default_rng(seed), _count(60_000, scale, 1500)
    homes, schools = np.split(rng.permutation(_scatter(rng, pupils + pupils // 100)), [pupils])
    offered = np.c_[spatial.KDTree(schools).query(homes, 12)[1], rng.integers(len(schools), size=(pupils, 2))]
    cost = 1 + _whole(20_000 * np.linalg.norm(homes[:, None] - schools[offered], axis=-1))
    cost = _table(cost, np.arange(pupils)[:, None], offered, (pupils, len(schools)))
    seats = sf.Between(0, _whole(104 * rng.dirichlet(np.full(len(schools), 30)) * len(schools)))
    return {"supply": np.ones(pupils, np.int64), "demand": seats, "cost": cost, "upper": 1}


FAMILIES = _by_name(
    {
        "min_cost_flow": [
            flow_scheduling,
            flow_scheduling_again,
            flow_legalisation,
            flow_piecewise,
            flow_streets,
            flow_fleet,
            gains_dispatch,
            gains_dispatch_quadratic,
            gains_reservoirs,
        ],
        "max_flow": [maxflow_pit, maxflow_stereo],
        "transport": [transport_reviewers, transport_partial, transport_volume_entropy, transport_schools],
        "balance": [balance_entropy_commuters],
        "multicommodity_flow": [commodities_pairs],
    }
)
