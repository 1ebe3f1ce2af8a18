"""A planner's questions. Re-solves hold the ranges, the flow holds the paths, and HiGHS holds the repair."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import simdflow as sf

# Plants 0 and 1, the depot 2, and shops 3 and 4.
CHAIN = sf.MinCostFlow(
    [0, 1, 2, 2, 0, 1], [2, 2, 3, 4, 3, 4], [1, 2, 1, 1, 6, 4], [60, 40, 0, -60, -40], labels=list("PQDXY")
)


def network(seed):
    """Small, and with many ties. Odd seeds have ranges, and a third have limits and fees at the nodes."""
    rng = np.random.default_rng(seed)
    nodes, arcs, unit = 6, 16, 0.25 if seed % 5 == 0 else 1
    (tail, head), flow = rng.integers(0, nodes, (2, arcs)), rng.integers(-(seed % 3 == 1), 4, arcs)
    supply = (np.bincount(tail, flow, nodes) - np.bincount(head, flow, nodes)).astype(int) * unit
    terms = {"node_capacity": (np.bincount(head, flow, nodes) + 1) * unit, "node_cost": rng.integers(0, 3, nodes)}
    return sf.MinCostFlow(
        tail, head, rng.integers(-2, 7, arcs), sf.Between(supply - unit, supply + unit) if seed % 2 else supply,
        lower=np.minimum(flow, 0) * unit, upper=(flow.clip(0) + rng.integers(0, 3, arcs)) * unit,
        **terms if seed % 3 == 0 else {},
    )  # fmt: skip


def test_paths_add_up_to_the_flow():
    for seed in range(60):
        found = sf.solve(problem := network(seed), backend="numpy")
        flow, shipped, paths = np.zeros(16), np.zeros(6), found.paths()
        for path in paths:
            flow[path.arcs] += path.signs * path.amount
            np.add.at(shipped, path.nodes[[0, -1]], [path.amount, -path.amount])
            ends = np.where(
                path.signs > 0, *np.array([[problem.tail, problem.head], [problem.head, problem.tail]])[..., path.arcs]
            )
            assert ends.tolist() == [path.nodes[:-1].tolist(), path.nodes[1:].tolist()]
        assert flow.tolist() == found.flow.tolist() and shipped.tolist() == found.supply.tolist()
        order = [(path.nodes[0] == path.nodes[-1], -path.amount) for path in paths]
        assert order == sorted(order)


def test_paths_are_picked_by_name():
    found = sf.solve(CHAIN)
    assert (
        sum(path.amount for path in found.paths(to="Y")) == 40 == sum(path.amount for path in found.paths(origin="Q"))
    )
    with pytest.raises(sf.InputError, match="to: there is no node 'Z'"):
        found.paths(to="Z")
    curved = sf.solve(CHAIN.replace(quadratic=0.05))
    assert sum(path.amount for path in curved.paths()) == pytest.approx(100)
    assert sf.max_flow([0, 1], [1, 2], [3, 2], 0, 2).paths()[0].nodes.tolist() == [0, 1, 2]


def test_the_flow_stays_optimal_to_the_end_of_each_range_and_no_further():
    for seed in range(12):
        found = sf.solve(problem := network(seed))
        for arc, ends in enumerate(zip(*found.cost_ranges(), strict=True)):
            for side, end in zip((-1, 1), ends, strict=True):
                for cost in (end, end + side / 2) if np.isfinite(end) else (side * 1000,):
                    moved = np.where(np.arange(16) == arc, cost, problem.cost)
                    kept = found.objective + (moved - problem.cost) @ found.flow
                    assert (sf.solve(problem.replace(cost=moved)).objective == kept) == (cost != end + side / 2), (
                        seed,
                        arc,
                    )
    assert [part.tolist() for part in sf.solve(CHAIN).cost_ranges([1, 5])] == [[-np.inf, 3], [3, np.inf]]


def test_reduced_costs_have_the_signs_of_an_optimum():
    for seed in range(12):
        pieces = sf.costs.PiecewiseLinear([1], [-1, 3])
        for problem in (network(seed), network(seed).replace(cost=pieces), network(seed).replace(quadratic=0.5)):
            found = sf.solve(problem, backend="numpy", tol=1e-11)
            assert (found.reduced_costs[found.flow < problem.upper - 1e-4] > -1e-4).all()
            assert (found.reduced_costs[found.flow > problem.lower + 1e-4] < 1e-4).all()
    assert (
        sf.transport([1, 1], [1, 1], [[1, 5], [2, 3]]).reduced_costs.sum()
        == 3
        == sf.assignment([[1, 5], [2, 3]]).reduced_costs.sum()
    )


def least(problem, widening, missing):
    """Widening costs the first for each unit, and missing a node's amount the second."""
    nodes, arcs, eye = problem.num_nodes, np.arange(problem.num_arcs), sp.eye_array
    leaves, enters = (
        sp.csr_array((np.ones(arcs.size), (end, arcs)), (nodes, arcs.size)) for end in (problem.tail, problem.head)
    )
    balance = sp.hstack(
        [leaves - enters, sp.csr_array((nodes, arcs.size + nodes)), sp.diags_array(np.sign(problem.supply) * 1.0)]
    )
    limits = sp.hstack(
        [sp.vstack([eye(arcs.size), enters]), -eye(arcs.size + nodes), sp.csr_array((arcs.size + nodes, nodes))]
    )
    cost = np.repeat([0, widening, missing], [arcs.size, arcs.size + nodes, nodes])
    bounds = np.c_[0 * cost, np.r_[np.full(cost.size - nodes, np.inf), abs(problem.supply)]]
    return linprog(cost, limits, np.r_[problem.upper, problem.node_capacity], balance, problem.supply, bounds).fun


def test_the_repair_is_the_least():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        problem = sf.MinCostFlow(
            *rng.integers(0, 6, (2, 13)),
            1,
            [9, 4, 0, 0, -5, -8],
            upper=rng.integers(0, 6, 13),
            node_capacity=rng.integers(3, 12, 6),
        )
        repair = sf.repair(problem)
        assert 2 * repair.shortfall == pytest.approx(least(problem, 1000, 1))
        assert repair.widen.sum() + repair.widen_nodes.sum() + 1000 * abs(repair.unmet).sum() == pytest.approx(
            least(problem, 1, 1000)
        )
        assert sf.solve(repair.problem.replace(supply=problem.supply + repair.unmet)).status == "optimal"


def test_an_infeasible_plan_names_the_limits_and_the_whole_shortfall():
    """Two of three depots are too small, and each serves 40 shops."""
    shops = np.arange(120)
    labels = ["Plant", "North", "South", "West", *(f"Shop{k}" for k in shops)]
    ends = np.r_[0, 0, 0, 1 + shops % 3], np.r_[1:124]
    limits = np.r_[np.inf, 30, 50, 35, np.full(120, np.inf)]
    problem = sf.MinCostFlow(*ends, 1, np.r_[120, 0, 0, 0, -np.ones(120, int)], node_capacity=limits, labels=labels)
    with pytest.raises(
        sf.InfeasibleError,
        match="15 cannot be delivered in all; the limits that bind are at North, West; supply is left at Plant",
    ):
        sf.solve(problem)


def test_a_demand_may_go_short_but_takes_no_more():
    short = CHAIN.replace(
        supply=sf.Between([0, 0, 0, -60, -40], [60, 10, 0, -60, -40]), shortage_cost=[np.inf, np.inf, 1, 9, 5]
    )
    found = sf.solve(short)
    assert found.objective == 60 * 2 + 10 * 3 + 30 * 5 and found.supply.tolist() == [60, 10, 0, -60, -10]
    assert sf.certify(short, found) and sf.repair(short).shortfall == 0
    assert sf.solve(CHAIN.replace(supply=[70, 40, 0, -60, -40], shortage_cost=1), strict=False).status == "infeasible"


def test_questions_that_have_no_answer():
    for ask, words in (
        (lambda: sf.solve(CHAIN.replace(quadratic=1)).cost_ranges(), "linear costs"),
        (lambda: sf.solve(CHAIN).cost_ranges([6]), "arcs: index 6"),
        (lambda: sf.solve(CHAIN.replace(upper=1), strict=False).paths(), "the status is infeasible"),
        (lambda: sf.repair(sf.Assignment([[1]])), "one min-cost flow problem"),
        (lambda: CHAIN.replace(shortage_cost=-1), "shortage_cost: -1 is negative"),
    ):
        with pytest.raises(sf.InputError, match=words):
            ask()
