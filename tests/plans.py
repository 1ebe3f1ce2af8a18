"""Random plans over time, for products and for scenarios; and for each, an independent linear program."""

import numpy as np
from scipy import optimize, sparse

import simdflow as sf

KINDS = {"one": sf.MinCostFlow, "products": sf.MulticommodityFlow, "scenarios": sf.StochasticFlow}


def draw(kind, seed):
    """A small problem with a random mixture of the features. Most have an optimum, and some have no flow."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    nodes, arcs = rng.integers(2, 6), rng.integers(4, 12)
    layers = () if kind == "one" else (int(rng.integers(1, 4)),)
    periods = (int(rng.integers(1, 5)),) if rng.random() < 0.7 else ()
    scale = 1 if rng.random() < 0.4 else 0.73

    def some(chance=0.5):
        return rng.random() < chance

    def numbers(low, high, width, own=True, unit=scale):
        """An array with a random part of its axes."""
        shape = [size if some(0.7) else 1 for size in (*layers * own, *periods)]
        return rng.integers(low, high + 1, (*shape[rng.integers(len(shape) + 1) * some(0.3) :], width)) * unit

    def limits(low, high, width, own=True):
        values = numbers(low, high, width, own)
        return np.where(rng.random(values.shape) < 0.4, np.inf, values)

    demand = rng.integers(-6, 1, (*layers, *periods, nodes)) * scale
    demand[..., 0] = -demand[..., 1:].sum(axis=-1)
    is_source = np.arange(nodes) == 0
    ranged = sf.Between(
        np.where(is_source, 0, demand - some(0.3) * 2), np.where(is_source, rng.choice([25, np.inf]), demand)
    )
    has_gains = some(0.4)
    tail = np.r_[np.zeros(nodes - 1, int), rng.integers(0, nodes, arcs)][:arcs]
    data = {"tail": tail, "head": np.r_[1:nodes, rng.integers(0, nodes, arcs)][:arcs]}
    data["cost"] = numbers(-2 * some(0.15), 9, arcs, kind != "products")
    data["supply"] = ranged if has_gains or some(0.7) else demand
    data["upper"] = limits(2, 20, arcs, kind != "products")
    optional = {
        "gain": (has_gains, lambda: numbers(2, 5, arcs, unit=0.25)),
        "supply_cost": (some(), lambda: numbers(0, 5, nodes)),
        "shortage_cost": (some(0.7), lambda: numbers(8, 40, nodes)),
        "node_capacity": (some(0.3), lambda: limits(4, 20, nodes, kind != "products")),
        "node_cost": (kind != "products" and some(0.3), lambda: numbers(0, 3, nodes)),
        "lower": (kind != "products" and some(0.2), lambda: numbers(-1, 0, arcs)),
        "weight": (kind == "products" and some(), lambda: rng.integers(1, 5, layers) / 2),
        "commodity_cost": (kind == "products" and some(), lambda: numbers(0, 4, arcs)),
        "commodity_upper": (kind == "products" and some(0.3), lambda: limits(0, 12, arcs)),
        "first_stage": (kind == "scenarios", lambda: rng.random(arcs) < 0.35),
        "probability": (kind == "scenarios" and some(), lambda: rng.dirichlet(np.ones(layers))),
    }
    data |= {name: make() for name, (is_drawn, make) in optional.items() if is_drawn}
    if periods:
        is_cyclic = some(0.25)
        data["periods"] = sf.Periods(
            periods[0],
            lead_time=rng.integers(0, 3, arcs) * (rng.random(arcs) < 0.4) if some() else 0,
            storage=limits(0, 8, nodes, kind != "products") if some(0.8) else 0,
            holding_cost=numbers(0, 2, nodes),
            opening_stock=0 if is_cyclic or some() else rng.integers(0, 3, (*layers, nodes)) * scale,
            retention=numbers(2, 4, nodes, unit=0.25) if some(0.3) else 1,
            cyclic=is_cyclic,
        )
    return KINDS[kind](**data)


def optimum(problem):
    """HiGHS's status and objective, with a variable for each flow, stock, supply, demand and shortage."""
    periods = problem.periods or sf.Periods(1)
    kind = next(name for name, one in KINDS.items() if type(problem) is one)
    layers, count = 1 if kind == "one" else problem.leading_shape[0], periods.count
    nodes, arcs = problem.num_nodes, problem.num_arcs

    def full(values, width):
        values = np.asarray(values, float)
        values = values[..., None, :] if problem.periods is None and values.ndim else values
        return np.broadcast_to(values, (layers, count, width))

    def data(name, width, otherwise=0):
        return full(getattr(problem, name, otherwise), width)

    flow = np.arange(layers * count * arcs).reshape(layers, count, arcs)
    stock, supplied, taken, short = flow.size + np.arange(4 * layers * count * nodes).reshape(4, layers, count, nodes)
    cost, lower, upper = np.zeros((3, short.max() + 1))
    low, high = (
        full(end, nodes) for end in (problem.supply if isinstance(problem.supply, sf.Between) else [problem.supply] * 2)
    )
    price = data("shortage_cost", nodes)
    cost[flow] = data("cost", arcs) + data("commodity_cost", arcs)
    cost[stock], cost[supplied] = full(periods.holding_cost, nodes), data("supply_cost", nodes)
    cost[short] = np.where(price < np.inf, price, 0)
    lower[flow], upper[flow] = (
        data("lower", arcs),
        np.minimum(data("commodity_upper", arcs, np.inf), np.inf if kind == "products" else data("upper", arcs)),
    )
    upper[stock] = np.inf if kind == "products" else full(periods.storage, nodes)
    lower[supplied], upper[supplied] = low.clip(0), high.clip(0)
    lower[taken], upper[taken] = (-high).clip(0), (-low).clip(0)
    upper[short] = np.where(price < np.inf, (-high).clip(0), 0)

    balance, arriving = (sparse.lil_array((stock.size, cost.size)) for _ in range(2))
    row = stock - flow.size
    lead = np.broadcast_to(periods.lead_time, arcs)
    for k, t, a in np.ndindex(flow.shape):
        later, gain = t + lead[a], data("gain", arcs)[k, t, a]
        if later >= count and not periods.cyclic:
            lower[flow[k, t, a]] = upper[flow[k, t, a]] = 0
        balance[row[k, t, problem.tail[a]], flow[k, t, a]] += 1
        arriving[row[k, later % count, problem.head[a]], flow[k, t, a]] += gain
    for k, t, i in np.ndindex(stock.shape):
        for variable, sign in ((stock, 1), (supplied, -1), (taken, 1), (short, -1)):
            balance[row[k, t, i], variable[k, t, i]] += sign
        if t + 1 < count or periods.cyclic:
            balance[row[k, (t + 1) % count, i], stock[k, t, i]] -= full(periods.retention, nodes)[k, t, i]
    opening = np.zeros(stock.shape)
    opening[:, 0] = periods.opening_stock
    cost += data("node_cost", nodes).ravel() @ arriving.tocsr()
    rows = [optimize.LinearConstraint(balance - arriving, opening.ravel(), opening.ravel())]

    unit = sparse.eye_array(cost.size, format="csr")
    if kind == "products":
        weight = np.broadcast_to(problem.weight, layers)
        for matrix, ids, most in (
            (unit, flow, data("upper", arcs)),
            (unit, stock, full(periods.storage, nodes)),
            (arriving.tocsr(), row, data("node_capacity", nodes)),
        ):
            rows.append(
                optimize.LinearConstraint(
                    sum(weight[k] * matrix[ids[k].ravel()] for k in range(layers)), ub=most[0].ravel()
                )
            )
    else:
        rows.append(optimize.LinearConstraint(arriving, ub=data("node_capacity", nodes).ravel()))
    if kind == "scenarios":
        chance = np.full(layers, 1 / layers) if problem.probability is None else problem.probability
        for variable in (flow, stock, supplied, short):
            cost[variable] *= chance[:, None, None]
        tied = flow[..., problem.first_stage]
        if tied[1:].size:
            rows.append(optimize.LinearConstraint(unit[tied[1:].ravel()] - unit[tied[:-1].ravel()], 0, 0))
    bounds = optimize.Bounds(lower, upper)
    if optimize.milp(0 * cost, constraints=rows, bounds=bounds).status == 2:
        return "infeasible", None
    found = optimize.milp(cost, constraints=rows, bounds=bounds)
    return ("optimal", found.fun) if found.status == 0 else ("unbounded", None)
