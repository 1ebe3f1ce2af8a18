"""Small networks with gains, their optima from HiGHS and Clarabel, and an audit that uses none of simdflow's logic."""

import functools

import convex
import networks
import numpy as np
import oracle

import simdflow as sf

DRAWS = {
    "simple": lambda rng, count: rng.choice([0, 0.25, 0.5, 1, 1, 1, 2, 4], count),
    "spread": lambda rng, count: rng.uniform(0.2, 4, count),
    "losses": lambda rng, count: np.minimum(rng.uniform(0.5, 1.5, count), 1),
    "near": lambda rng, count: rng.uniform(0.9, 1.1, count),
}
EXTREMES = {
    "wide": lambda rng, count: 10.0 ** (rng.uniform(-6, 6, count) * (rng.random(count) < 0.5)),
    "nearest": lambda rng, count: 1 + rng.uniform(-1e-6, 1e-6, count),
}


def with_gains(problem, seed, gain):
    """The supplies are made anew, from a flow within the bounds. Some are then spoilt, and some get ranges."""
    rng, nodes, plain = np.random.default_rng([seed, 8]), problem.num_nodes, convex.as_linear(problem)
    gain[0] = 0.5 if (gain == 1).all() else gain[0]
    routed = np.clip(rng.integers(-3, 10, gain.size) * (rng.random(gain.size) < 0.6), plain.lower, plain.upper)
    supply = np.bincount(problem.tail, routed, nodes) - np.bincount(problem.head, gain * routed, nodes)
    supply[rng.integers(nodes)] += rng.integers(-20, 21) * (rng.random() < 0.25)
    if isinstance(problem.supply, sf.Between):
        below, above = rng.choice([0, 0, 0, 2, 7, np.inf], (2, nodes))
        supply = sf.Between(supply - below, supply + above)
    return problem.replace(gain=gain, supply=supply)


def problem_of(family, seed, is_strict=False, **shape):
    rng = np.random.default_rng([seed, 7])
    shape = {"arcs": int(rng.integers(1, 24))} | shape
    pure = networks.whole(seed, **shape) if family == "linear" else convex.problem_of(family, seed, is_strict, **shape)
    gain = list(DRAWS.values())[seed % len(DRAWS)](rng, pure.num_arcs)
    return with_gains(pure, seed, gain)


def extreme(kind, family, seed):
    pure = problem_of(family, seed)
    return with_gains(pure, seed, EXTREMES[kind](np.random.default_rng([seed, 9]), pure.num_arcs))


def in_other_units(problem, seed):
    """Each node counts in its own unit, so that the gains span twelve orders. The optimum is the same."""
    unit = 10.0 ** np.random.default_rng([seed, 10]).integers(-3, 4, problem.num_nodes)
    own, supply = unit[problem.tail], problem.supply
    return problem.replace(
        cost=problem.cost / own,
        quadratic=problem.quadratic / own**2,
        lower=problem.lower * own,
        upper=problem.upper * own,
        gain=problem.gain * (unit[problem.head] / own),
        supply=sf.Between(*(side * unit for side in supply)) if isinstance(supply, sf.Between) else supply * unit,
    )


@functools.cache
def case(family, *arguments, **shape):
    problem = problem_of(family, *arguments, **shape)
    return problem, *(oracle.highs_optimum if family == "linear" else convex.optimum)(problem)


def host(values):
    return np.asarray(values.get() if hasattr(values, "get") else values, float)


def check(case, solution, tol=1e-8):
    problem, status, objective = case
    assert solution.status == status
    report = sf.certify(solution.problem, solution)
    assert report.ok, report.reason
    _, _, lower, upper, balance = oracle.program(convex.as_linear(problem))
    count, columns = problem.num_arcs, balance[:, : problem.num_arcs]
    rounding = 1e-13 if tol < 1e-5 else 1e-5
    if status == "infeasible":
        ray = host(solution.certificate.ray)
        weight = np.where(abs(ray @ balance) > rounding * (abs(ray) @ abs(balance)), ray @ balance, 0)
        assert (weight * np.where(weight > 0, upper, np.where(weight < 0, lower, 0))).sum() < 0
        return
    flow = host(solution.flow)
    shipped = (columns @ flow).clip(lower[count:], upper[count:])
    slack = 2 * tol * (abs(shipped).max() or abs(flow).max()) + rounding * (abs(columns) @ abs(flow) + abs(shipped))
    assert (flow >= lower[:count].astype(solution.flow.dtype)).all() and (
        flow <= upper[:count].astype(solution.flow.dtype)
    ).all()
    assert (abs(columns @ flow - shipped) <= slack).all()
    value = convex.value_of(problem, flow)
    if status == "unbounded":
        way = host(solution.certificate.direction)
        change = np.where(abs(columns @ way) > rounding * (abs(columns) @ abs(way)), columns @ way, 0)
        steps = np.r_[way, change]
        assert (upper[steps > 0] == np.inf).all() and (lower[steps < 0] == -np.inf).all()
        far = 1e9 * (1 + abs(flow).max()) * way / abs(way).max()
        assert convex.value_of(problem, flow + 2 * far) < convex.value_of(problem, flow + far) < value
        return
    for other in (float(solution.objective), value if objective is None else objective):
        assert abs(value - other) <= max(1e-6, 20 * tol) * (abs(value) + 10 * abs(flow).sum() + 1)


def is_vertex(problem, solution):
    """Whether the arcs strictly between two bounds have independent columns."""
    _, _, lower, upper, balance = oracle.program(problem)
    amounts = np.r_[solution.flow, solution.supply]
    columns = balance[:, (np.minimum(amounts - lower, upper - amounts) > 1e-9) & (np.minimum(-lower, upper) < np.inf)]
    return not columns.size or np.linalg.matrix_rank(columns) == columns.shape[1]
