"""Times a year's plan for several products beside HiGHS, on the same expanded linear program."""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.spatial import distance
from timing import best_of

import simdflow as sf


def supply_chain(seed, weeks=52, products=12, plants=5, depots=8, customers=40):
    """Plants make products in one line each, with yields. Trunk lanes take weeks, and depots share their room."""
    rng = np.random.default_rng(seed)
    raw, plant, depot, customer = np.split(
        np.arange(2 * plants + depots + customers), np.cumsum([plants, plants, depots])
    )
    nodes = customer[-1] + 1
    places = [rng.uniform(0, 900, (count, 2)) for count in (plants, depots, customers)]
    trunk, local = distance.cdist(*places[:2]), distance.cdist(places[2], places[1])
    near = local.argsort()[:, :3]
    weight = rng.uniform(0.5, 2, products)
    season = 1 + 0.4 * np.sin(2 * np.pi * (np.arange(weeks) / 52 + rng.uniform(0, 0.3, (products, 1))))
    usual = rng.uniform(2, 20, (products, 1, customers)) * season[..., None]
    demand = np.rint(usual * rng.lognormal(0, 0.2, usual.shape))
    weekly = weight @ demand.sum(axis=(1, 2)) / weeks
    groups = [  # These are the tail, the head, the cost, the capacity and the lead time.
        (raw, plant, rng.uniform(1, 3, plants), 1.2 * weekly / plants, 0),
        (plant[:, None], depot, 0.5 + trunk / 200, 0.6 * weekly / depots, 1 + (trunk > 500)),
        (depot[near], customer[:, None], 1 + np.take_along_axis(local, near, 1) / 80, np.inf, 0),
    ]
    columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    tail, head, cost, upper, lead = (np.concatenate([part.ravel() for part in parts]) for parts in columns)
    gain = np.ones((products, 1, tail.size))
    gain[..., :plants] = rng.uniform(0.85, 0.99, (products, 1, plants))
    low, high = np.zeros((2, products, weeks, nodes))
    low[..., customer] = high[..., customer] = -demand
    high[..., raw] = np.where(rng.random((products, 1, plants)) < 0.7, np.inf, 0)
    storage, opening = np.zeros(nodes), np.zeros((products, nodes))
    storage[depot] = 3 * weekly / depots
    opening[:, depot] = 1.5 * demand.sum(axis=2).mean(axis=1)[:, None] / depots
    return sf.MulticommodityFlow(
        tail, head, cost, sf.Between(low, high), upper=upper, gain=gain, weight=weight, shortage_cost=60,
        supply_cost=rng.uniform(5, 12, (products, 1, nodes)),
        periods=sf.Periods(weeks, lead_time=lead, storage=storage, holding_cost=0.15, opening_stock=opening),
    )  # fmt: skip


def linear_program(plan):
    """Return linprog's arguments. The variables are the flows, the stock, the supplies and the shortages."""
    periods, (low, high) = plan.periods, plan.supply
    weeks = periods.count
    row = np.arange(low.size).reshape(low.shape)
    arrival = np.arange(weeks)[:, None] + periods.lead_time
    leaving, reached = row[..., plan.tail], row[:, arrival % weeks, plan.head]
    kept = (np.arange(weeks) < weeks - 1)[:, None]

    def group(cost, most, *entries):
        """Each entry is the rows that the variables are in, and their factors there."""
        shape = entries[0][0].shape
        is_used = np.broadcast_to(most > 0, shape)
        cost, most = (np.broadcast_to(one, shape)[is_used] for one in (cost, most))
        cells = ((np.broadcast_to(one, shape)[is_used], (ids[is_used], np.arange(cost.size))) for ids, one in entries)
        return cost, most, sum(sp.csc_array(one, (row.size, cost.size)) for one in cells), is_used

    groups = [
        group(plan.cost, np.where(arrival < weeks, np.inf, 0), (leaving, 1.0), (reached, -plan.gain)),
        group(
            periods.holding_cost,
            np.where(periods.storage > 0, np.inf, 0),
            (row, 1.0),
            (np.roll(row, -1, 1), -1.0 * kept),
        ),
        group(plan.supply_cost, high, (row, -1.0)),
        group(plan.shortage_cost, -high, (row, -1.0)),
    ]
    cost, most = (np.concatenate([one[k] for one in groups]) for k in (0, 1))
    totals, limits = [], []
    for (*_, is_used), limit in zip(groups, (plan.upper, periods.storage), strict=False):
        limit = np.broadcast_to(limit, is_used.shape[1:])[is_used[0]]
        totals.append(sp.kron(plan.weight[None], sp.eye_array(limit.size, format="csr")[limit < np.inf]))
        limits.append(limit[limit < np.inf])
    shared = sp.block_diag(totals, format="csr")
    shared.resize(shared.shape[0], cost.size)
    amounts = np.minimum(high, 0)
    amounts[:, 0] += periods.opening_stock
    balances = sp.hstack([one[2] for one in groups])
    return cost, shared, np.concatenate(limits), balances, amounts.ravel(), np.c_[0 * cost, most]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--weeks", type=int, default=52)
    options = parser.parse_args()
    sf.solve(supply_chain(1, 13))
    plan = supply_chain(options.seed, options.weeks)
    ours, found = best_of(1, lambda: sf.solve(plan))
    print(
        f"simdflow   {ours:7.2f} s  {found.objective:.10g}  {found.method}, {found.iterations} iterations", flush=True
    )
    program = linear_program(plan)
    for method in ("highs-ds", "highs-ipm"):
        theirs, peer = best_of(1, lambda method=method: linprog(*program, method=method))
        assert np.isclose(peer.fun, found.objective, rtol=1e-6), peer.fun
        print(f"{method:11}{theirs:7.2f} s  {peer.fun:.10g}  {theirs / ours:.2g} times as long", flush=True)


if __name__ == "__main__":
    main()
