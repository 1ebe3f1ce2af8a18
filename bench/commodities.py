"""Times traffic equilibrium beside pytraf, and products that share capacity beside HiGHS.

Its arguments are TNTP networks, each with its trips beside it. A generated city comes after them.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import workloads
from scipy.optimize import linprog
from timing import alone, best_of, header, peak, row, timed

import simdflow as sf


def city(side=97, zones=1800):
    """A grid of two-way streets with every eighth a main road. Trips fall off with distance."""
    rng, ids = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    one, other = np.r_[ids[:-1].ravel(), ids[:, :-1].ravel()], np.r_[ids[1:].ravel(), ids[:, 1:].ravel()]
    is_main, homes = np.where(other == one + 1, one // side, one % side) % 8 == 0, rng.choice(ids.size, zones, False)
    time = np.r_[np.where(is_main, 0.3, 0.7) * rng.uniform(0.8, 1.25, one.size), np.full(zones, 0.5)]
    capacity = np.r_[np.where(is_main, 3600, 700) * rng.uniform(0.8, 1.25, one.size), np.full(zones, 1e5)]
    one, other = np.r_[one + zones, np.arange(zones)], np.r_[other, homes] + zones
    place, size = np.stack(np.divmod(homes, side), 1), rng.lognormal(0, 0.6, zones)
    trips = np.outer(size, size) * np.exp(-abs(place[:, None] - place).sum(-1) / 12) * (1 - np.eye(zones))
    links = np.r_[one, other], np.r_[other, one], np.tile(time, 2), np.tile(capacity, 2)
    return sf.Equilibrium(*links, trips * (750 * zones / trips.sum()), first_through=zones)


def roads_of(path):
    return city() if path is None else sf.read(path)


def by_pytraf(roads, gap):
    import pytraf

    nodes, trips, links = roads.num_nodes, sp.coo_array(roads.trips), np.zeros(roads.num_arcs)
    kept = (trips.row != trips.col) & (trips.data > 0)
    times = roads.free_time + links, roads.capacity + links, roads.b + links, np.maximum(roads.power + links, 1)
    network = pytraf.Network(nodes, roads.tail, roads.head, *times, np.arange(nodes) < roads.first_through)
    demand = pytraf.Demand(nodes, *(end[kept].astype(np.int64) for end in trips.coords), trips.data[kept])
    return network.assign(
        pytraf.TrafficClass(demand, extra_link_cost=roads.fixed_time + links), gap=gap, max_iter=10**4
    )


def traffic(path, name, gap):
    """The seconds, and the process's peak in GB."""
    roads = roads_of(path)
    solve = by_pytraf if name == "pytraf" else lambda roads, gap: sf.solve(roads, tol=gap)
    solve(city(8, 9), gap)
    return best_of(3, lambda: solve(roads, gap), 3)[0], peak() / 1e9


def closures(path, gap):
    """Cold over warm, after closing a link: the median for links in use, and for the busiest."""
    roads = roads_of(path)
    before, ratios = sf.solve(roads, tol=gap), []
    order = [
        k
        for k in np.argsort(-before.flow)
        if before.flow[k] > 0
        and min(roads.tail[k], roads.head[k]) >= roads.num_zones * (roads.num_zones < roads.num_nodes)
    ]
    for link in [order[0], *np.random.default_rng(0).choice(order, 5 if path else 1)]:
        by_link = ("tail", "head", "free_time", "capacity", "b", "power", "fixed_time")
        closed = roads.replace(
            **{name: np.delete(part, link) for name in by_link if np.ndim(part := getattr(roads, name))}
        )
        cold, warm = (timed(closed, tol=gap, start=start)[0] for start in (None, before))
        ratios.append(cold / warm)
    return np.median(ratios[1:]), ratios[0]


def products(scale, count=4):
    """A year's supply chain, whose demand is split among products with costs of their own."""
    net, rng = workloads.flow_supply_chain(1, scale), np.random.default_rng(1)
    supply = net["supply"] * rng.dirichlet(np.ones(count), net["supply"].size).T
    supply[:, -1] -= supply.sum(1)
    return sf.MulticommodityFlow(
        **net | {"supply": supply}, commodity_cost=net["cost"] * rng.uniform(0, 0.3, (count, net["cost"].size))
    )


def by_highs(problem):
    count, arcs = len(problem.supply), np.arange(problem.num_arcs)
    ends = np.r_[problem.tail, problem.head], np.r_[arcs, arcs]
    balance = sp.block_diag(count * [sp.csr_array((np.repeat([1.0, -1.0], arcs.size), ends))])
    totals, cost = sp.hstack(count * [sp.eye_array(arcs.size)]), (problem.cost + problem.commodity_cost).ravel()
    return linprog(cost, totals, problem.upper, balance, problem.supply.ravel()).fun


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    header(
        "Network",
        "Links",
        "Zones",
        "pytraf, 1e-6",
        "simdflow, 1e-6",
        "To 1e-12",
        "Peak",
        "Warm: usual link",
        "Busiest link",
    )
    for path in [*parser.parse_args().networks, None]:
        roads = roads_of(path)
        (own, peak), (exact, _) = (alone(traffic, path, "simdflow", gap) for gap in (1e-6, 1e-12))
        sizes = Path(path or "Generated").name.partition("_")[0], f"{roads.num_arcs:,}", f"{roads.num_zones:,}"
        if path:
            peer, warm = alone(traffic, path, "pytraf", 1e-6)[0], alone(closures, path, 1e-6)
            times, ratios = (f"{peer:.3g} s", f"{own:.3g} s, {peer / own:.1f}x"), [f"{one:.1f}x" for one in warm]
        else:  # On the city, pytraf and the warm solves take many minutes.
            times, ratios = ("", f"{own:.3g} s"), ["", ""]
        row(*sizes, *times, f"{exact:.3g} s", f"{peak:.1f} GB", *ratios)
    header("Four products", "HiGHS", "simdflow")
    for scale in (0.005, 0.1):
        problem = products(scale)
        sf.solve(products(0.005))
        (own, solution), began = timed(problem), time.perf_counter()
        assert abs(by_highs(problem) / solution.objective - 1) < 1e-7
        peer = time.perf_counter() - began
        row(f"{problem.num_arcs:,} arcs", f"{peer:.3g} s", f"{own:.3g} s, {peer / own:.1f}x")


if __name__ == "__main__":
    main()
