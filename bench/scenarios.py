"""Times a two-stage supply chain beside PIQP, which solves the deterministic equivalent far sooner than HiGHS does."""

import argparse

import numpy as np
import peers
import scipy.sparse as sp
from scipy.spatial import distance
from timing import best_of, header, row

import simdflow as sf


def supply_chain(seed, scenarios, weeks=13, plants=5, depots=8, shops=40):
    """Making and shipping to depots are fixed in advance. Stock, deliveries, scrap and lost sales follow the demand."""
    rng, sites = np.random.default_rng(seed), plants + 2 * depots + shops
    node = 1 + np.arange(weeks * sites).reshape(weeks, sites)
    plant, dock, depot, shop = np.split(node, np.cumsum([plants, depots, depots]), axis=1)
    places = np.split(rng.uniform(0, 900, (sites - depots, 2)), [plants, plants + depots])
    usual = rng.uniform(10, 60, shops) * (1 + 0.4 * np.sin(np.arange(weeks) / 4))[:, None]
    market = rng.lognormal(0, 0.2, (scenarios, 1, 1))
    demand = np.rint(usual * market * rng.lognormal(0, 0.25, (scenarios, weeks, shops)))
    weekly, trunk, local = usual.sum() / weeks, distance.cdist(*places[:2]), distance.cdist(places[2], places[1])
    near = local.argsort()[:, :3]
    groups = [  # tail, head, cost, upper, and whether they are of the first stage
        (0, plant, rng.uniform(8, 14, plants), 1.15 * weekly / plants, True),
        (plant[:-1, :, None], dock[1:, None], 0.5 + trunk / 200, 0.7 * weekly / depots, True),
        (dock, depot, 0, 1.9 * weekly / depots, True),
        (depot[:-1], depot[1:], rng.uniform(0.1, 0.3, depots), 4 * weekly / depots, False),
        (depot, 0, 0, 9 * weekly, False),
        (depot[:, near], shop[..., None], 1 + np.take_along_axis(local, near, 1) / 80, 9 * weekly, False),
        (0, shop, 40, 0, False),
    ]
    columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    tail, head, cost, upper, first_stage = (np.concatenate([part.ravel() for part in parts]) for parts in columns)
    supply, upper = np.zeros((scenarios, node.size + 1)), np.tile(upper, (scenarios, 1))
    supply[:, shop], supply[:, 0] = -demand, demand.sum((1, 2))
    upper[:, -shop.size :] = demand.reshape(scenarios, -1)
    return {"tail": tail, "head": head, "cost": cost, "supply": supply, "upper": upper, "first_stage": first_stage}


def piqp(tail, head, cost, supply, upper, first_stage):
    """Node 0's balance follows from the others', and a node with only first-stage arcs needs one row in all."""
    import piqp

    count, balance = len(supply), sp.csr_array(peers.incidence(tail, head, supply.shape[1]))
    first, second = balance[:, first_stage], balance[:, ~first_stage]
    is_early = abs(second).sum(1) == 0
    is_late = ~is_early & (np.arange(is_early.size) > 0)
    blocks = [[first[is_early], None], [sp.vstack(count * [first[is_late]]), sp.block_diag(count * [second[is_late]])]]
    costs = np.r_[cost[first_stage], np.tile(cost[~first_stage], count) / count]
    amounts, most = np.r_[supply[0, is_early], supply[:, is_late].ravel()], upper[:, ~first_stage].ravel()
    solver, hessian = piqp.SparseSolver(), sp.csc_matrix((costs.size, costs.size))
    rows = sp.csc_matrix(sp.block_array(blocks))
    solver.setup(hessian, costs, rows, amounts, x_l=0 * costs, x_u=np.r_[upper[0, first_stage], most])
    solver.solve()
    flow = np.empty(upper.shape)
    flow[:, first_stage] = solver.result.x[: first.shape[1]]
    flow[:, ~first_stage] = solver.result.x[first.shape[1] :].reshape(count, -1)
    return flow


def judge(flow, tail, head, cost, supply, upper, first_stage):
    """The expected cost, and the worst violation as a share of the largest supply."""
    imbalance = abs(flow @ peers.incidence(tail, head, supply.shape[1]).T - supply).max()
    violation = max(imbalance, -flow.min(), (flow - upper).max(), np.ptp(flow[:, first_stage], axis=0).max())
    return (flow @ cost).mean(), violation / supply.max()


def ours(**problem):
    return sf.stochastic_flow(**problem).flow


def measure(solve, count, seed):
    """The seconds and the expected cost, once a small solve has loaded the code."""
    solve(**supply_chain(seed, 3))
    problem = supply_chain(seed, count)
    seconds, flow = best_of(1, lambda: solve(**problem))
    objective, violation = judge(flow, **problem)
    assert violation < 1e-7, violation
    return seconds, objective


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--peer-up-to", type=int, default=100, help="PIQP takes many minutes on 1,000 scenarios")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header("Scenarios", "simdflow", "PIQP", "Speed-up", "PIQP's excess cost")
    for count in options.counts:
        seconds, optimum = measure(ours, count, options.seed)
        beside = ["", "", ""]
        if count <= options.peer_up_to:
            theirs, objective = measure(piqp, count, options.seed)
            beside = [f"{theirs:.3g} s", f"{theirs / seconds:.2g}x", f"{objective / optimum - 1:.0e}"]
        row(f"{count:,}", f"{seconds:.3g} s", *beside)


if __name__ == "__main__":
    main()
