"""The sections of interfaces.py on NumPy's arrays: single calls, batches, warm starts, and questions to a solution."""

import pickle
from functools import partial

import families
import numpy as np
import peers
import specialists
import workloads
from interface_problems import (
    cut,
    in_decimals,
    lemon,
    network,
    objective,
    ortools_cut,
    pymaxflow_cut,
    table,
    with_gains,
)

import simdflow as sf


def calls():
    import ot

    for arcs in (10, 100, 1000, 10_000):
        for kind, net in (("integers", network(arcs)), ("floats", network(arcs, False))):
            yield (
                f"min_cost_flow, {arcs:,} arcs, {kind}",
                objective(sf.min_cost_flow, **net),
                {"LEMON": partial(lemon, **net)},
            )
        whole = cut(arcs)
        yield (
            f"max_flow, {arcs:,} arcs, integers",
            objective(sf.max_flow, **whole),
            {"OR-Tools": partial(ortools_cut, **whole)},
        )
        floats = whole | {"capacity": whole["capacity"] * np.pi}
        yield (
            f"max_flow, {arcs:,} arcs, floats",
            objective(sf.max_flow, **floats),
            {"PyMaxflow": partial(pymaxflow_cut, **floats)},
        )
    for arcs in (10, 100, 1000):
        net = network(arcs, False)
        curved = net | {"quadratic": np.random.default_rng(1).uniform(0.1, 1, net["tail"].size)}
        for kind, data, names in (
            ("beside an LP solver", net, ["HiGHS"]),
            ("quadratic", curved, ["PIQP", "Clarabel"]),
            ("gains", with_gains(net), ["HiGHS", "PIQP"]),
        ):
            solvers = {name: partial(getattr(peers, name.lower()), **data) for name in names}
            yield f"min_cost_flow, {arcs:,} arcs, {kind}", objective(sf.min_cost_flow, **data), solvers
    for size in (3, 10, 32, 100):
        (a, b, cost), rng, name = table(size), np.random.default_rng(0), f"{size} x {size}"
        yield f"transport, {name}, floats", objective(sf.transport, a, b, cost), {"POT": partial(ot.emd2, a, b, cost)}
        amounts = rng.integers(1, 100, size)
        whole = amounts, amounts[::-1].copy(), (1000 * cost).astype(np.int64)
        solvers = {"POT": partial(specialists.pot_whole, *whole), "LEMON": partial(specialists.lemon_transport, *whole)}
        yield f"transport, {name}, integers", objective(sf.transport, *whole), solvers
        yield (
            f"transport, {name}, entropy",
            objective(sf.transport, a, b, cost, entropy=0.05),
            {"POT": partial(ot.sinkhorn, a, b, cost, 0.05)},
        )
        points = a, b, sf.costs.PointCloud(*rng.random((2, size, 3)))
        yield (
            f"transport, {name}, PointCloud",
            objective(sf.transport, *points),
            {"POT": partial(specialists.pot_stored, *points)},
        )
        matrix, later = rng.lognormal(size=(2, size, size))
        data = matrix, later.sum(1), later.sum(0)
        yield f"balance, {name}", objective(sf.balance, *data), {"RAS in NumPy": partial(specialists.numpy_ras, *data)}


def scenarios(count, arcs):
    net = network(arcs)
    return net | {"cost": net["cost"] + np.random.default_rng(0).integers(50, size=(count, net["cost"].size))}


def in_turn(solve, data, name):
    return lambda: sum(solve(**data | {name: one}) for one in data[name])


def batches():
    import ot

    rng = np.random.default_rng(0)
    for count, arcs in ((1000, 200), (50, 20_000)):
        for kind, data in (("integers", scenarios(count, arcs)), ("floats", in_decimals(scenarios(count, arcs)))):
            name = f"min_cost_flow, {count:,} scenarios of {arcs:,} arcs, {kind}"
            yield name, objective(sf.min_cost_flow, **data), {"LEMON in a loop": in_turn(lemon, data, "cost")}
    data = cut(200) | {"capacity": scenarios(1000, 200)["cost"]}
    yield (
        "max_flow, 1,000 scenarios of 200 arcs",
        objective(sf.max_flow, **data),
        {"OR-Tools in a loop": in_turn(ortools_cut, data, "capacity")},
    )
    matrices, later = rng.lognormal(size=(2, 200, 30, 30))
    tables = matrices, later.sum(2), later.sum(1)
    yield (
        "balance, 200 tables of 30 x 30",
        objective(sf.balance, *tables),
        {"RAS in a loop": lambda: list(map(specialists.numpy_ras, *tables))},
    )
    (a, _, cost), demands = table(30), rng.dirichlet(np.full(30, 5), 1000)
    yield (
        "transport, 1,000 demands, 30 x 30",
        objective(sf.transport, a, demands, cost),
        {"POT": lambda: sum(ot.emd2(a, demands.T, cost))},
    )
    (a, _, cost), demands = table(400), rng.dirichlet(np.full(400, 5), 100)
    ours = objective(sf.transport, a, demands, cost, entropy=0.05)
    yield "transport, 100 demands, 400 x 400, entropy", ours, {"POT": partial(ot.sinkhorn2, a, demands.T, cost, 0.05)}


def cupy():
    """Each batch lies on the device, and its peer is the same call on the host."""
    import cupy

    rng = np.random.default_rng(0)
    flows, points = scenarios(1000, 200), rng.random((2, 1024, 64, 3))
    costs, masses = (
        ((points[0][:, :, None] - points[1][:, None]) ** 2).sum(axis=3),
        rng.dirichlet(np.full(64, 5), (2, 1024)),
    )
    tables = {"supply": masses[0], "demand": masses[1], "cost": costs}
    for name, call, data in (
        ("min_cost_flow, 1,000 scenarios of 200 arcs", sf.min_cost_flow, flows),
        ("min_cost_flow, 200 scenarios of 20,000 arcs", sf.min_cost_flow, scenarios(200, 20_000)),
        ("the same, quadratic", sf.min_cost_flow, in_decimals(scenarios(200, 20_000)) | {"quadratic": 0.5}),
        ("transport, 1,024 of 64 x 64", sf.transport, tables),
        ("the same, with entropy", sf.transport, tables | {"entropy": 0.05}),
    ):
        placed = {key: cupy.asarray(value) if np.ndim(value) else value for key, value in data.items()}
        yield name, lambda: objective(call, **placed)().item(), {"[Numba]": objective(call, **data)}  # noqa: B023


def restarts():
    """One entry in a thousand, or at least one, grows by a tenth."""
    rng = np.random.default_rng(0)
    dense = {size: dict(zip(("supply", "demand", "cost"), table(size), strict=True)) for size in (30, 700)}
    cases = [(f"min_cost_flow, {arcs:,} arcs", "min_cost_flow", network(arcs)) for arcs in (1000, 100_000)]
    cases += [("min_cost_flow, 100,000 arcs, floats", "min_cost_flow", network(100_000, False))]
    cases += [(f"transport, {size} x {size}", "transport", data) for size, data in dense.items()]
    cases += [("transport, 700 x 700, entropy", "transport", dense[700] | {"entropy": 0.01})]
    known = families.FAMILIES | workloads.FAMILIES
    for name in (
        "flow_tracking",
        "flow_unwrapping",
        "flow_supply_chain",
        "maxflow_image",
        "gains_linear",
        "gains_quadratic",
        "quadratic_grid",
        "quadratic_mixed",
        "balance_entropy_trade",
    ):
        cases += [(f"{name} at scale 0.1", known[name][0], known[name][1](0, 0.1))]
    for name, call, data in cases:
        solve, part = getattr(sf, call), next(key for key in ("cost", "capacity", "matrix") if key in data)
        changed = data[part].copy()
        picked = rng.choice(changed.size, 1 + changed.size // 1000, replace=False)
        changed.flat[picked] = 1.1 * changed.flat[picked]
        later = data | {part: changed}
        yield (
            f"start=, {name}",
            objective(solve, **later, start=solve(**data)),
            {"[its own cold solve]": objective(solve, **later)},
        )


def ranged_by_highs(tail, head, cost, supply, upper):
    """HiGHS solves and then ranges its basis, through the bindings inside SciPy."""
    from scipy.optimize._highspy import _core

    program, solver, balance = _core.HighsLp(), _core._Highs(), peers.incidence(tail, head, supply.size)
    program.num_row_, program.num_col_ = balance.shape
    program.col_cost_, program.col_lower_, program.col_upper_ = 1.0 * cost, np.zeros(cost.size), 1.0 * upper
    program.row_lower_ = program.row_upper_ = 1.0 * supply
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = balance.indptr, balance.indices, balance.data
    solver.setOptionValue("output_flag", False)
    solver.passModel(program)
    solver.run()
    solver.getRanging()


def is_optimal(solution, tail, head, cost, supply, upper):
    """Complementary slackness, as a user would check it."""
    flow, reduced = solution.flow, cost + solution.prices[head] - solution.prices[tail]
    outflow = np.bincount(tail, flow, supply.size) - np.bincount(head, flow, supply.size)
    is_slack = np.where(reduced > 1e-9, flow > 0, (reduced < -1e-9) & (flow < upper))
    return bool(abs(outflow - supply).max() < 1e-6 and not (is_slack | (flow < 0) | (flow > upper)).any())


def analysis():
    for arcs in (1000, 20_000):
        net = network(arcs)
        ours = partial(lambda net: sf.min_cost_flow(**net).cost_ranges(), net)
        yield f"solve and cost_ranges(), {arcs:,} arcs", ours, {"HiGHS": partial(ranged_by_highs, **net)}
    for arcs in (1000, 200_000):
        net, size = network(arcs), f"{arcs:,} arcs"
        solution, solve = sf.min_cost_flow(**net), {"[its own solve]": partial(sf.min_cost_flow, **net)}
        yield f"paths(), {size}", solution.paths, solve
        yield f"list(paths()), {size}", partial(lambda found: list(found.paths()), solution), solve
        narrow = net | {"upper": net["upper"].clip(0, 20)}
        elastic = {name: np.tile(net[name], 2) for name in ("tail", "head")} | {"supply": net["supply"]}
        elastic["cost"] = np.repeat([0, 1], net["tail"].size)
        elastic["upper"] = np.r_[narrow["upper"], np.full(net["tail"].size, net["upper"].max())]
        ours = partial(lambda net: sf.repair(sf.MinCostFlow(**net)).widen.sum(), narrow)
        yield f"repair, {size}", ours, {"LEMON, with elastic arcs": partial(lemon, **elastic)}
        for kind, data in (("integers", net), ("floats", in_decimals(net))):
            found = sf.min_cost_flow(**data)
            yield (
                f"certify, {size}, {kind}",
                partial(sf.certify, found.problem, found),
                {"[a check in NumPy]": partial(is_optimal, found, **data)},
            )
        arrays = net | {"flow": solution.flow, "prices": solution.prices}
        solution.save("ours.npz")
        np.savez("theirs.npz", **arrays)
        yield (
            f"save, {size}",
            partial(solution.save, "ours.npz"),
            {"np.savez": partial(np.savez, "theirs.npz", **arrays)},
        )
        yield f"load, {size}", partial(sf.load, "ours.npz"), {"np.load": lambda: dict(np.load("theirs.npz"))}
    names = np.array([f"site {node}" for node in range(net["supply"].size)], object)
    named = sf.solve(solution.problem.replace(labels=names), start=solution)
    ours = lambda: (named.save("ours.npz"), sf.load("ours.npz"))  # noqa: E731
    yield f"save and load, {size} with names", ours, {"pickle": lambda: pickle.loads(pickle.dumps(named))}


SECTIONS = {section.__name__: section for section in (calls, batches, restarts, analysis, cupy)}
