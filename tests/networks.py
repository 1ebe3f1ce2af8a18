"""Seeded small networks of the kinds that break solvers."""

import math

import numpy as np

import simdflow as sf


def whole(seed, nodes=None, arcs=None, ranged=None):
    """Integer data with loops, parallel arcs, negative cycles and every kind of bound. Some have no optimum."""
    rng = np.random.default_rng(seed)
    nodes = nodes or int(rng.integers(1, 10))
    arcs = int(rng.integers(0, 24)) if arcs is None else arcs
    tail, head = rng.integers(nodes, size=(2, arcs))
    cost = rng.integers(-rng.choice([0, 1, 4]), rng.choice([2, 10, 1000]), arcs)
    routed = rng.integers(-3, 10, arcs) * (rng.random(arcs) < 0.6)
    lower = np.where(rng.random(arcs) < 0.7, np.minimum(routed, 0), routed - rng.integers(0, 3, arcs)).astype(float)
    upper = (routed + rng.integers(0, 6, arcs)).astype(float)
    upper[rng.random(arcs) < rng.choice([0, 0.3, 1])] = np.inf
    lower[rng.random(arcs) < rng.choice([0, 0, 0.1])] = -np.inf
    supply = np.zeros(nodes, np.int64)
    np.add.at(supply, np.r_[tail, head], np.r_[routed, -routed])
    if rng.random() < 0.25:
        shift = rng.integers(1, 8)
        supply[rng.integers(nodes)] += shift
        supply[rng.integers(nodes)] -= shift * (rng.random() < 0.9)
    if rng.random() < 0.2 if ranged is None else ranged:
        below, above = rng.choice([0, 0, 0, 2, 7, np.inf], (2, nodes))
        supply = sf.Between(supply - below, supply + above)
    return sf.MinCostFlow(tail, head, cost, supply, lower=lower, upper=upper)


def rescaled(problem, price, amount, dtype=np.float64):
    """The same problem in other units. On paper its optimum is price * amount times as large."""

    def scale(values, factor):
        return np.asarray(values * factor, dtype)

    supply = problem.supply
    ranged = isinstance(supply, sf.Between)
    return problem.replace(
        cost=scale(problem.cost, price),
        supply=sf.Between(*(scale(side, amount) for side in supply)) if ranged else scale(supply, amount),
        lower=scale(problem.lower, amount),
        upper=scale(problem.upper, amount),
        quadratic=scale(problem.quadratic, price / amount) if np.ndim(problem.quadratic) else 0,
    )


def units(seed):
    return (10.0 ** np.random.default_rng([seed, 1]).uniform(-9, 12, 2)).tolist()


def with_stand_ins(problem, seed):
    """Huge bounds for infinite ones, and extra arcs that cost a huge amount. An optimum stays one."""
    rng, nodes = np.random.default_rng([seed, 2]), problem.num_nodes
    huge, extra = rng.choice([1e15, 1e20, 1e30, 1e100, np.finfo(float).max]), int(rng.integers(0, 6))
    return problem.replace(
        tail=np.r_[problem.tail, rng.integers(nodes, size=extra)],
        head=np.r_[problem.head, rng.integers(nodes, size=extra)],
        cost=np.r_[problem.cost, np.full(extra, huge)],
        lower=np.r_[np.maximum(problem.lower, -huge), np.zeros(extra)],
        upper=np.r_[np.minimum(problem.upper, huge), np.full(extra, huge)],
        quadratic=np.r_[problem.quadratic, np.zeros(extra)] if np.ndim(problem.quadratic) else 0,
    )


def mixed_scales(seed):
    """Costs and amounts from 1e-9 to 1e12 in one network, which is feasible on paper and bounded."""
    rng = np.random.default_rng(seed)
    nodes, arcs = int(rng.integers(2, 9)), int(rng.integers(1, 20))
    tail, head = rng.integers(nodes, size=(2, arcs))
    cost, routed, spare = 10.0 ** rng.uniform(-9, 12, (3, arcs))
    cost[rng.random(arcs) < 0.2] *= -1
    routed[(rng.random(arcs) < 0.4) | (tail == head)] = 0
    upper = np.where((rng.random(arcs) < 0.3) & (cost.min() > 0), np.inf, routed + spare)
    supply = np.array([math.fsum(np.r_[routed[tail == node], -routed[head == node]]) for node in range(nodes)])
    return sf.MinCostFlow(tail, head, cost, supply, upper=upper)


def huge_integers(seed):
    """Integers that a float64 copy, a scaled cost or a sum of capacities would spoil."""
    rng, problem = np.random.default_rng([seed, 3]), whole(seed, ranged=False)
    price, amount = int(rng.choice([1, 2**30, 2**46])), int(rng.choice([1, 2**31, 2**55]))
    top = np.iinfo(np.int64).max
    lower, upper = (
        np.nan_to_num(bound, posinf=30, neginf=-30).astype(np.int64) * amount
        for bound in (problem.lower, problem.upper)
    )
    upper += rng.integers(0, 3, upper.size)
    return problem.replace(
        cost=problem.cost * price + rng.integers(0, 3, problem.num_arcs),
        supply=problem.supply * amount,
        lower=lower,
        upper=np.where(np.isinf(problem.upper) & (problem.cost.min(initial=0) >= 0), top, upper),
    )


def curved(seed, **shape):
    """Quadratic costs on all arcs or on some."""
    problem, rng = whole(seed, **shape), np.random.default_rng([seed, 4])
    curvature = rng.uniform(0.1, 5, problem.num_arcs) * (rng.random(problem.num_arcs) < rng.choice([0.5, 1]))
    return problem.replace(quadratic=curvature)
