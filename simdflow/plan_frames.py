"""A plan as columns: a line for each product or scenario and period, and the sheets that a planner hands on."""

from typing import Any

import numpy as np

from simdflow.analysis.plans import Plan
from simdflow.arrays import to_host

Columns = list[tuple[Any, np.ndarray]]


def names_of(labels: Any, count: int) -> np.ndarray:
    return np.arange(count) if labels is None else labels


def axes_of(plan: Plan) -> Columns:
    """Return the names along the axes before the last, ready to broadcast."""
    problem = plan.problem
    found = [
        (axis, names_of(getattr(problem, f"{axis}_labels"), plan.shape[0])[:, None, None]) for axis in problem.LAYER
    ]
    return found + ([] if problem.periods is None else [("period", period_names(plan)[:, None])])


def period_names(plan: Plan) -> np.ndarray:
    return names_of(plan.layout.periods.labels, plan.shape[1])


def _places(plan: Plan, on_arcs: bool) -> Columns:
    names = names_of(plan.problem.labels, plan.problem.num_nodes)
    return [("tail", names[plan.tail]), ("head", names[plan.head])] if on_arcs else [("node", names)]


def _flat(columns: Columns) -> Columns:
    shape = np.broadcast_shapes(*(cells.shape for _, cells in columns))
    return [(title, np.broadcast_to(cells, shape).ravel()) for title, cells in columns]


def arcs(solution: Any) -> Columns:
    plan = Plan(solution, "to_frame")
    columns = [*axes_of(plan), *_places(plan, True), ("flow", plan.flow)]
    if plan.problem.has_gains():
        columns.append(("delivered", plan.flow * plan.gain))
    if solution.ROWS == "commodity":
        total = (plan.flow * np.reshape(plan.problem.weight, (-1, 1, 1))).sum(axis=0)
        columns += [("arc_total", total), ("arc_price", plan.result("arc_prices"))]
    elif solution.status == "optimal":
        columns.append(("reduced_cost", plan.result("reduced_costs")))
    return _flat(columns)


def nodes(solution: Any) -> Columns:
    plan = Plan(solution, "to_frame")
    columns = [*axes_of(plan), *_places(plan, False), ("supply", plan.supply), ("price", plan.prices)]
    if plan.problem.periods is not None:
        columns.append(("stock", plan.stock))
    if solution.status == "infeasible":
        columns.append(("ray", to_host(solution.certificate.ray).reshape(plan.prices.shape)))
    elif plan.problem.needs_expansion or plan.is_stochastic:
        columns += [("shortage", plan.shortage), ("marginal_cost", plan.marginal_costs())]
    return _flat(columns)


def paths(solution: Any) -> Columns:
    """Return a line for each route, with the period in which it starts."""
    plan, routes = Plan(solution, "to_frame"), solution.paths()
    names = _places(plan, False)[0][1]
    columns = [
        (axis, labels.ravel()[[route.periods[0] if axis == "period" else route.row for route in routes]])
        for axis, labels in axes_of(plan)
    ]
    columns += [(title, names[[one.nodes[k] for one in routes]]) for title, k in (("origin", 0), ("destination", -1))]
    columns += [(title, np.array([getattr(one, title) for one in routes])) for title in ("amount", "delivered")]
    return [*columns, ("route", np.array([" > ".join(map(str, names[one.nodes])) for one in routes], object))]


def summary(solution: Any) -> Columns:
    """Return the cost by kind, and the shortages. With scenarios these are expectations."""
    plan = Plan(solution, "to_frame")
    costs = plan.costs_by_kind()
    lines = {f"{kind} cost": paid for kind, paid in costs.items()} | {"total cost": to_host(solution.objective).item()}
    lines |= {"demand": plan.overall(plan.demand).sum(), "shortage": plan.overall(plan.shortage).sum()}
    names, lacks = _places(plan, False)[0][1], plan.overall(plan.shortage).sum(axis=0)
    for node in np.argsort(-lacks, kind="stable")[: np.count_nonzero(lacks)]:
        lines[f"shortage at {names[node]}"] = lacks[node]
    return [
        ("item", np.array(list(lines), object)),
        ("expected" if plan.is_stochastic else "amount", np.array(list(lines.values()))),
    ]


def workbook(solution: Any) -> dict[str, Columns]:
    """Return a plan's sheets, with the solve's error rounded away."""
    plan = Plan(solution, "to_frame")
    sheets = {"summary": summary(solution), "flows": _by_period(plan, plan.flow, "flow", on_arcs=True)}
    if plan.problem.periods is not None:
        sheets["stock"] = _by_period(plan, plan.stock, "stock")
    sheets["shortages"] = _by_period(plan, plan.shortage, "shortage")
    sheets["marginal costs"] = _by_period(plan, plan.marginal_costs(), "marginal_cost", is_sparse=False)
    if plan.is_stochastic:
        costs = to_host(solution.scenario_costs)
        sheets["scenarios"] = [
            ("scenario", axes_of(plan)[0][1].ravel()),
            ("probability", plan.chances),
            ("cost", costs),
        ]
    sheets |= {"arcs": arcs(solution), "nodes": nodes(solution)}
    return {name: [(title, _rounded(cells)) for title, cells in columns] for name, columns in sheets.items()}


def _by_period(plan: Plan, values: np.ndarray, title: str, on_arcs: bool = False, is_sparse: bool = True) -> Columns:
    """Return a column for each period. Lines with only blanks are left out, and in a sparse table those with only 0."""
    values = _rounded(values).transpose(1, 0, 2)
    is_kept = (abs(values) > 0 if is_sparse else values == values).any(axis=0).ravel()
    names = [(axis, labels[:, 0]) for axis, labels in axes_of(plan) if axis != "period"]
    titles = [title] if plan.problem.periods is None else period_names(plan).tolist()
    columns = _flat([*names, *_places(plan, on_arcs), *zip(titles, values, strict=True)])
    return [(name, cells[is_kept]) for name, cells in columns]


def _rounded(cells: np.ndarray) -> np.ndarray:
    """Keep seven digits of the largest number, and at least four decimals."""
    if cells.dtype.kind != "f":
        return cells
    largest = abs(cells[np.isfinite(cells)]).max(initial=0)
    digits = int(np.ceil(np.log10(largest))) if largest else 0
    return cells.astype(float).round(int(np.clip(7 - digits, 4, 12))) + 0.0
