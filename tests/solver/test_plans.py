"""The plan for every kind of problem on every back end, on both sides of each threshold.

plans.txt holds the plans. After a change that is meant to alter them, run this file as a script to write it again.
"""

import contextlib
import functools
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import simdflow as sf
from simdflow.costs import Custom, Grid, PointCloud, Power
from simdflow.solver import first_stages, plan

RECORD = Path(__file__).with_name("plans.txt")
SITES = ("numba", "numpy", "cupy", "jax", "traced")


def uniform(*shape):
    return np.random.default_rng(0).random(shape) + 0.1


def network(nodes, arcs, terminals=2, amount=50, **changes):
    rng = np.random.default_rng(1)
    supply = np.zeros(nodes, np.int64)
    supply[:terminals], supply[terminals : 2 * terminals] = amount, -amount
    tail, head = rng.integers(nodes, size=(2, arcs))
    data = {"tail": tail, "head": head, "cost": rng.integers(1, 99, arcs), "supply": supply, "upper": 40}
    return sf.MinCostFlow(**data | changes)


def ring(nodes, degree, **changes):
    """A network of great diameter, in which every node has a supply."""
    tail = np.repeat(np.arange(nodes), degree)
    head = (tail + np.tile(np.arange(1, degree + 1), nodes)) % nodes
    return network(nodes, tail.size, nodes // 2, tail=tail, head=head, **changes)


def cut():
    tail, head = np.random.default_rng(2).integers(2, 400, size=(2, 2000))
    tail[:5], head[5:10] = 0, 1
    return sf.MaxFlow(tail, head, 5, 0, 1)


def table(rows, columns, cost=None, **changes):
    supply, demand = uniform(rows), uniform(columns)[::-1]
    cost = uniform(rows, columns) if cost is None else cost
    return sf.Transport(**{"supply": supply / supply.sum(), "demand": demand / demand.sum(), "cost": cost} | changes)


def cloud(points, axes=2):
    return PointCloud(uniform(points, axes), uniform(points, axes)[::-1] ** 2)


def uneven(spread):
    return np.r_[spread, np.ones(599)]


PROBLEMS = {
    "flow, 4096 arcs": lambda: network(512, 4096, 256),
    "flow, 4097 arcs": lambda: network(512, 4097, 256),
    "flow, 4 units": lambda: network(512, 4097, 256, amount=4),
    "flow, 5 units": lambda: network(512, 4097, 256, amount=5),
    "flow, units and 4 arcs a node": lambda: network(2000, 8000, 1000, amount=1),
    "flow, units and over 4 arcs a node": lambda: network(2000, 8001, 1000, amount=1),
    "flow, a map": lambda: ring(1 << 12, 8),
    "flow, units on a map": lambda: ring(1 << 12, 8, amount=1),
    "flow, 2^14 arcs": lambda: network(512, 1 << 14),
    "flow, more arcs": lambda: network(512, (1 << 14) + 1),
    "flow, a batch of 2^15 arcs": lambda: network(512, 1 << 15, cost=uniform(2, 1 << 15)),
    "flow, a batch of more arcs": lambda: network(512, (1 << 15) + 1, cost=uniform(2, (1 << 15) + 1)),
    "gains, a batch of 2048 arcs": lambda: network(512, 2048, gain=uniform(2, 2048)),
    "gains, a batch of 2049 arcs": lambda: network(512, 2049, gain=uniform(2, 2049)),
    "quadratic, 4096 arcs": lambda: network(512, 4096, quadratic=1),
    "quadratic, 4097 arcs": lambda: network(512, 4097, quadratic=1),
    "max flow, 2^14 nodes": lambda: cut().replace(num_nodes=1 << 14),
    "max flow, more nodes": lambda: cut().replace(num_nodes=(1 << 14) + 1),
    "flow, floats": lambda: network(50, 200, cost=uniform(200)),
    "flow, node costs": lambda: network(50, 200, node_cost=1),
    "flow, pieces": lambda: network(50, 200, cost=sf.costs.PiecewiseLinear([3], [1, 2])),
    "quadratic, 500 uneven arcs": lambda: network(50, 500, quadratic=uneven(1e4)[:500]),
    "quadratic, 501 uneven arcs": lambda: network(50, 501, quadratic=uneven(1e4)[:501]),
    "quadratic, a spread of 1000": lambda: network(50, 600, quadratic=uneven(1000)),
    "quadratic, a spread of 1001": lambda: network(50, 600, quadratic=uneven(1001)),
    "quadratic, 1000 sparse nodes": lambda: ring(1000, 2, quadratic=1),
    "quadratic, 1002 sparse nodes": lambda: ring(1002, 2, quadratic=1),
    "power, 500 arcs": lambda: network(50, 500, cost=Power(1, 1, 3)),
    "power, 501 arcs": lambda: network(50, 501, cost=Power(1, 1, 3)),
    "custom": lambda: network(50, 600, cost=Custom(lambda x: x * x, lambda x: 2 * x)),
    "gains, 4096 arcs": lambda: network(512, 4096, gain=0.9),
    "gains, 4097 arcs": lambda: network(512, 4097, gain=0.9),
    "gains, 500 curved arcs": lambda: network(50, 500, gain=0.9, quadratic=1),
    "gains, 501 curved arcs": lambda: network(50, 501, gain=0.9, quadratic=1),
    "transport, 1600 nodes": lambda: table(1500, 100),
    "transport, 1601 nodes": lambda: table(1501, 100),
    "transport, 2000 nodes": lambda: table(1800, 200),
    "transport, 2001 nodes": lambda: table(1801, 200),
    "transport, oblong": lambda: table(3000, 100),
    "transport, bounded": lambda: table(30, 30, upper=0.5),
    "transport, equal masses": lambda: table(30, 30, supply=1, demand=1),
    "transport, a batch of 64 equal masses": lambda: table(64, 64, uniform(2, 64, 64), supply=1, demand=1),
    "transport, a batch of 65 equal masses": lambda: table(65, 65, uniform(2, 65, 65), supply=1, demand=1),
    "transport, a total": lambda: table(9, 9, supply=sf.Between(0, 1), demand=sf.Between(0, 1), total=3),
    "transport, soft and 20,000 cells": lambda: table(100, 200, supply=sf.Soft(1, 1)),
    "transport, soft and more cells": lambda: table(100, 201, supply=sf.Soft(1, 1)),
    "entropy, sparse": lambda: table(30, 30, scipy.sparse.csr_array(uniform(30, 30)), entropy=0.1),
    "transport, quadratic": lambda: table(30, 30, quadratic=1),
    "transport, a power": lambda: table(30, 30, Power(uniform(30, 30), 1, 3)),
    "entropy, 2^18 cells": lambda: table(512, 512, entropy=0.1),
    "entropy, more cells": lambda: table(512, 513, entropy=0.1),
    "entropy, soft": lambda: table(9, 9, supply=sf.Soft(1, 1), entropy=0.1),
    "cloud, a line": lambda: table(30, 30, cloud(30, 1)),
    "cloud, 30 points": lambda: table(30, 30, cloud(30)),
    "cloud, 2^24 pairs": lambda: table(4096, 4096, cloud(4096), entropy=0.1),
    "cloud, more pairs": lambda: table(4097, 4097, cloud(4097), entropy=0.1),
    "cloud, more pairs, exact": lambda: table(4097, 4097, cloud(4097)),
    "grid, 2^20 pairs": lambda: table(1024, 1024, Grid((32, 32)), entropy=1),
    "grid, more pairs": lambda: table(1056, 1056, Grid((32, 33)), entropy=1),
    "grid, more pairs, exact": lambda: table(1056, 1056, Grid((32, 33))),
    "balance": lambda: sf.Balance(uniform(9, 9), 1, 1),
    "balance, quadratic": lambda: sf.Balance(uniform(9, 9), 1, 1, divergence="quadratic"),
    "assignment, 256 rows": lambda: sf.Assignment(uniform(256, 300)),
    "assignment, 257 rows": lambda: sf.Assignment(uniform(257, 300)),
    "assignment, 4 matrices": lambda: sf.Assignment(uniform(4, 257, 257)),
    "assignment, 5 matrices": lambda: sf.Assignment(uniform(5, 257, 257)),
    "assignment, sparse": lambda: sf.Assignment(scipy.sparse.csr_array(uniform(9, 9))),
    "assignment, 2^20 slots": lambda: sf.Assignment(uniform(1024, 8), capacity=128),
    "assignment, more slots": lambda: sf.Assignment(uniform(1024, 8), capacity=129),
    "products": lambda: sf.MulticommodityFlow([0, 1], [1, 2], 1, [[1, 0, -1], [0, 1, -1]]),
    "products, a negative cost": lambda: sf.MulticommodityFlow([0, 1], [1, 2], -1, [[1, 0, -1], [0, 1, -1]]),
    "traffic": lambda: sf.Equilibrium([0, 1], [1, 2], 1, 1, np.eye(3, k=1)),
}


class Planned(Exception):
    pass


def described(stage):
    if isinstance(stage.method, plan.Race):
        return " against ".join(f"({'; '.join(map(described, stages))})" for stages in stage.method.entrants)
    changed = {name: value for name, value in stage._asdict().items() if value != stage._field_defaults.get(name)}
    words = [type(changed.pop("method", None)).__name__, getattr(stage.method, "order", None)]
    words += [f"{name}={getattr(value, 'name', value)}" for name, value in changed.items()]
    return " ".join(filter(None, words))


def stopping(planner):
    def stop(*arguments, **keywords):
        raise Planned("; ".join(map(described, planner(*arguments, **keywords))))

    return stop


def plan_of(name, site):
    """The first stages, as if each gave up, and then the first plan of a solve; or the method that needs none."""
    problem = problem_of(name)
    solve = functools.partial(sf.solve, problem, backend={"numba": None, "traced": "jax"}.get(site, site))
    tried = []

    def give_up(problem, options, planned, watch):
        tried.extend(f"{described(stage)}; " for stage in planned)

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(first_stages, "run", give_up))
        for planner in ("for_network", "for_assignment", "for_commodities"):
            patches.enter_context(mock.patch.object(plan, planner, stopping(getattr(plan, planner))))
        try:
            if site == "traced":
                pytest.importorskip("jax").eval_shape(lambda: solve().objective)
            method = solve().method
            return f"{''.join(tried)}at once, by {method}"
        except Planned as planned:
            return "".join(tried) + str(planned)


@functools.lru_cache(maxsize=1)
def problem_of(name):
    return PROBLEMS[name]()


def lines_of(sites):
    """A cloud's costs are left out where a device would have to store them all."""
    for name in PROBLEMS:
        for site in sites:
            if site == "numba" or not name.startswith(("cloud, 2", "cloud, more")) or site == "traced":
                yield f"{name} | {site} | {plan_of(name, site)}"


@pytest.mark.parametrize("site", [pytest.param(site, marks=[pytest.mark.slow] * (site == "cupy")) for site in SITES])
def test_each_plan_is_the_recorded_one(site):
    pytest.importorskip({"traced": "jax"}.get(site, site))
    assert list(lines_of([site])) == [line for line in RECORD.read_text().splitlines() if f" | {site} | " in line]


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    import virtual_gpu

    virtual_gpu.install()
    RECORD.write_text("".join(f"{line}\n" for line in lines_of(SITES)))
