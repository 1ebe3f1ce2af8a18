"""A solution as columns under the user's names: for data frames, files and notebooks."""

import html
import math
from typing import Any

import numpy as np

from simdflow import plan_frames
from simdflow.analysis import costs, is_batch, is_plan
from simdflow.analysis import is_single as is_single
from simdflow.arrays import to_host, untraced
from simdflow.errors import InputError
from simdflow.extras import needed
from simdflow.kernels.computed import Scattered
from simdflow.plan_frames import Columns as Columns
from simdflow.plan_frames import names_of as names_of
from simdflow.size import lack_of_memory

SHOWN = 8


def is_table(solution: Any) -> bool:
    return not hasattr(solution.as_solved, "tail")


def is_cheap_to_list(solution: Any) -> bool:
    """The entropic plan of a large point cloud would have to be built."""
    return not hasattr(solution.flow, "whole") or hasattr(solution.flow, "matrix")


def shape_of(solution: Any) -> tuple[int, int]:
    return solution.as_solved.table_shape


def used_cells(solution: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and amounts of a plan's or a matching's cells that are not zero."""
    if solution.flow is None:
        rows = np.flatnonzero(to_host(solution.columns) >= 0)
        return rows, to_host(solution.columns)[rows], np.ones(rows.size, np.int64)
    plan = solution.flow.matrix if isinstance(solution.flow, Scattered) else solution.plan
    if hasattr(plan, "tocsr"):
        cells = plan.tocsr().tocoo()
        return tuple(array[cells.data != 0] for array in (cells.row, cells.col, cells.data))
    rows, columns = np.nonzero(plan := to_host(plan))
    return rows, columns, plan[rows, columns]


def columns_of(solution: Any, part: str) -> Columns:
    if not is_single(solution):
        raise InputError(f"solution: a table needs a single solve{untraced(solution.prices)}")
    parts = {"arcs": _arcs, "nodes": _nodes, "paths": _paths, "ranges": _ranges}
    if is_table(solution):
        parts = {"arcs": _pairs if solution.flow is None else _routes, "nodes": _lines, "plan": _plan}
    elif solution.ROWS == "origin":
        parts = {"arcs": _links, "nodes": _times, "skims": _skims}
    elif solution.as_solved.program is not None and solution.status == "optimal":
        parts |= {"arcs": _variables, "nodes": _constraints}
    elif is_plan(solution):
        parts = {name: getattr(plan_frames, name) for name in ("arcs", "nodes", "paths", "summary")}
    elif solution.as_solved.has_gains():
        parts["paths"] = plan_frames.paths
    if not isinstance(part, str) or part not in parts:
        raise InputError(f"part: expected {' or '.join(map(repr, parts))}, not {part!r}")
    return parts[part](solution)


def _flows(solution: Any) -> Columns:
    problem, flow, prices = solution.as_solved, to_host(solution.flow), to_host(solution.prices)
    tail, head = (np.broadcast_to(to_host(ids), flow.shape).astype(np.int64) for ids in (problem.tail, problem.head))
    names = names_of(problem.labels, prices.size)
    columns = [("tail", names[tail]), ("head", names[head]), ("flow", flow)]
    if problem.has_gains():
        columns.append(("delivered", flow * to_host(problem.gain)))
    if solution.status == "unbounded":
        columns.append(("direction", to_host(solution.certificate.direction)))
    return [*columns, ("tail_price", prices[tail]), ("head_price", prices[head])]


def _arcs(solution: Any) -> Columns:
    """The columns of the problem's own table come last. One whose title is taken says that it is the input."""
    problem, columns = solution.as_solved, _flows(solution)
    if solution.status == "optimal":
        if has_costs := not problem.is_max_flow:
            columns += [
                ("total_cost", costs.total_costs(solution)),
                ("reduced_cost", solution.reduced_costs),
            ]
        slack = (costs.listed(problem, "to_frame")[0].upper if has_costs else to_host(problem.capacity)) - to_host(
            solution.flow
        )
        columns.append(("slack", slack))
    taken = {title for title, _ in columns}
    for title, cells in problem.table_columns:
        while title in taken:
            title = f"{title} (input)"
        taken.add(title)
        columns.append((title, cells))
    return columns


def program_values(solution: Any) -> Any:
    """Return the optimum of the linear program that the network was read from."""
    return solution.as_solved.program.values(to_host(solution.flow), to_host(solution.prices))


def _variables(solution: Any) -> Columns:
    names, found = solution.as_solved.program.program.column_names, program_values(solution)
    return [("variable", np.array(names, object)), ("value", found.x), ("reduced_cost", found.reduced_costs)]


def _constraints(solution: Any) -> Columns:
    names, found = solution.as_solved.program.program.row_names, program_values(solution)
    return [("constraint", np.array(names, object)), ("activity", found.activities), ("dual", found.duals)]


def _paths(solution: Any) -> Columns:
    paths, names = list(solution.paths()), names_of(solution.as_solved.labels, solution.prices.shape[0])
    columns = [(title, names[[path.nodes[k] for path in paths]]) for title, k in (("origin", 0), ("destination", -1))]
    routes = [" > ".join(map(str, names[path.nodes])) for path in paths]
    return [*columns, ("amount", np.array([path.amount for path in paths])), ("route", np.array(routes, object))]


def _ranges(solution: Any) -> Columns:
    (low, high), columns = solution.cost_ranges(), _flows(solution)[:3]
    cost = costs.listed(solution.as_solved, "cost_ranges")[0].cost
    return [*columns, ("cost", cost), ("lowest_cost", low), ("highest_cost", high)]


def of_repair(problem: Any, repair: Any) -> Columns:
    """A line for each arc or node to widen, and for each node that no capacity can help."""
    names, lines = names_of(problem.labels, problem.num_nodes).tolist(), list[tuple[Any, ...]]()
    tail, head = (np.broadcast_to(part, problem.num_arcs) for part in (problem.tail, problem.head))
    axes = {axis: getattr(problem, f"{axis}_labels") for axis in problem.LAYER}
    axes |= {} if problem.periods is None else {"period": problem.periods.labels}
    labels = [names_of(one, size) for one, size in zip(axes.values(), problem.leading_shape, strict=True)]

    def where(index: list[int]) -> list[Any]:
        """Name an entry's product or scenario, and its period. A capacity that products share names no product."""
        lacked = len(axes) - len(index)
        return [None] * lacked + [own.tolist()[k] for own, k in zip(labels[lacked:], index, strict=True)]

    for kind, more, limit in (
        ("arc", repair.widen, problem.upper),
        ("node", repair.widen_nodes, problem.node_capacity),
    ):
        for *index, k in np.argwhere(more):
            places = (names[tail[k]], names[head[k]], None) if kind == "arc" else (None, None, names[k])
            amounts = (np.broadcast_to(part, more.shape)[*index, k].item() for part in (limit, more))
            lines.append((f"{kind} capacity", *where(index), *places, *amounts))
    for *index, k in np.argwhere(repair.unmet):
        unmet = repair.unmet[*index, k].item()
        lines.append(
            ("unmet demand" if unmet > 0 else "unshipped supply", *where(index), None, None, names[k], None, abs(unmet))
        )
    titles = "kind", *axes, "tail", "head", "node", "capacity", "amount"
    return [(title, np.array([line[k] for line in lines], object)) for k, title in enumerate(titles)]


def _ends(solution: Any) -> Columns:
    problem, names = solution.as_solved, names_of(solution.as_solved.labels, solution.prices.shape[1])
    return [
        (end, names[np.broadcast_to(to_host(getattr(problem, end)), problem.num_arcs).astype(int)])
        for end in ("tail", "head")
    ]


def _times(solution: Any) -> Columns:
    """List the travel time from each origin to each node."""
    names, prices = names_of(solution.as_solved.labels, solution.prices.shape[1]), to_host(solution.prices)
    return [
        ("origin", names[to_host(solution.origins)].repeat(names.size)),
        ("node", np.tile(names, len(prices))),
        ("time", np.where(prices > -np.inf, 0 - prices, np.nan).ravel()),
    ]


def _links(solution: Any) -> Columns:
    return [*_ends(solution), ("flow", to_host(solution.flow)), ("time", to_host(solution.times))]


def _skims(solution: Any) -> Columns:
    """A matrix, with a blank where no road leads."""
    skims, names = to_host(solution.skims), names_of(solution.as_solved.labels, solution.prices.shape[1])
    return [("", names[: len(skims)]), *zip(names.tolist(), np.where(skims < np.inf, skims, np.nan).T, strict=False)]


def _ray(solution: Any) -> Columns:
    return [("ray", to_host(solution.certificate.ray))] if solution.status == "infeasible" else []


def _nodes(solution: Any) -> Columns:
    names = names_of(solution.as_solved.labels, solution.prices.shape[0])
    return [("node", names), ("supply", to_host(solution.supply)), ("price", to_host(solution.prices)), *_ray(solution)]


def _sides(solution: Any) -> tuple[np.ndarray, ...]:
    """The names of the rows and of the columns, and their potentials."""
    problem, (rows, columns) = solution.as_solved, shape_of(solution)
    names = names_of(problem.row_labels, rows), names_of(problem.col_labels, columns)
    return *names, *map(to_host, solution.potentials)


def _routes(solution: Any) -> Columns:
    (row_names, column_names, u, v), (rows, columns, amounts) = _sides(solution), used_cells(solution)
    ends = [("row", row_names[rows]), ("column", column_names[columns])]
    return [*ends, ("flow", amounts), ("row_price", u[rows]), ("column_price", v[columns])]


def _pairs(solution: Any) -> Columns:
    """One for each row. A single row has no column."""
    (row_names, column_names, u, v), (rows, columns, _) = _sides(solution), used_cells(solution)
    paid = costs.paid_by_rows(solution)[rows]

    def by_row(values: np.ndarray, blank: Any) -> np.ndarray:
        if rows.size == u.size:
            return values
        whole = np.full(u.size, blank)
        whole[rows] = values
        return whole

    mates = [
        ("row", row_names),
        ("column", by_row(column_names[columns], None)),
        ("cost", by_row(paid, np.nan)),
    ]
    return [*mates, ("row_price", u), ("column_price", by_row(v[columns], np.nan))]


def _lines(solution: Any) -> Columns:
    row_names, column_names, u, v = _sides(solution)
    side, names = np.repeat(["row", "column"], [u.size, v.size]), np.r_[row_names.astype(object), column_names]
    names = names if len(set(map(type, names))) == 1 else np.array(list(map(str, names)))
    total = to_host(solution.supply) * np.where(side == "row", 1, -1)
    return [("side", side), ("name", names), ("total", total + 0), ("price", np.r_[u, v]), *_ray(solution)]


def _plan(solution: Any) -> Columns:
    (row_names, column_names, *_), (rows, columns, amounts) = _sides(solution), used_cells(solution)
    if lack := lack_of_memory(16 * math.prod(shape_of(solution))):
        raise InputError(f'plan: its cells {lack}; the part "arcs" lists only the routes in use')
    plan = np.zeros(shape_of(solution), amounts.dtype)
    plan[rows, columns] = amounts
    return [("", row_names), *zip(column_names.tolist(), plan.T, strict=True)]


def frame_of(solution: Any, part: str) -> Any:
    pandas = needed("pandas", "to_frame")
    if is_batch(solution):
        return _frame_of_batch(pandas, solution, part)
    columns = columns_of(solution, part)
    if part == "plan":
        plan = np.array([cells for _, cells in columns[1:]]).reshape(shape_of(solution)[::-1]).T
        return pandas.DataFrame(plan, *_sides(solution)[:2])
    if part == "skims":
        return pandas.DataFrame(dict(columns[1:]), columns[0][1])
    return pandas.DataFrame(dict(columns))


def _frame_of_batch(pandas: Any, solution: Any, part: str) -> Any:
    """Stack the members' frames. A member's number is a column, or for a plan the first level of the index."""
    shape = solution.objective.shape
    numbers = pandas.Index([index if len(shape) > 1 else index[0] for index in np.ndindex(shape)], tupleize_cols=False)
    own = [frame_of(member, part) for member in solution.each_member()]
    whole = pandas.concat(own, ignore_index=part != "plan")
    members = numbers.repeat([len(frame) for frame in own])
    if part == "plan":
        return whole.set_axis(pandas.MultiIndex.from_arrays([members, whole.index], names=["member", None]))
    whole.insert(0, "member", members)
    return whole


def largest_flows(solution: Any) -> tuple[list[Any], list[list[str]], int]:
    """The titles and the first few rows of a short table, and how many more there are."""
    is_network = not (is_table(solution) or solution.ROWS or is_plan(solution) or solution.as_solved.program)
    columns = dict(_flows(solution) if is_network else columns_of(solution, "arcs"))
    last = next(title for title in ("flow", "value", "cost") if title in columns)
    titles = list(columns)[: list(columns).index(last) + 1]
    size = np.ones(columns["row"].size) if last == "cost" else abs(columns[last])
    count = int(np.count_nonzero(size))
    cells = [columns[title][np.argsort(-size, kind="stable")[: min(count, SHOWN)]].tolist() for title in titles]
    return titles, [list(map(shown, row)) for row in zip(*cells, strict=True)], max(count - SHOWN, 0)


def shown(value: Any) -> str:
    if value is None or value != value:
        return ""
    text = f"{value:.7g}" if isinstance(value, float) else str(value)
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= 32 else text[:29] + "..."


def html_of(solution: Any) -> str | None:
    """The solution as HTML, or None if a notebook should show its plain text."""
    if not is_single(solution):
        return None

    def table(rows: list[list[Any]]) -> str:
        cells = (
            "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"

    figures = [solution.status, shown(to_host(solution.objective).item()), solution.method, solution.iterations]
    summary = table([["status", "objective", "method", "iterations"], figures])
    if solution.status != "optimal" or not is_cheap_to_list(solution):
        return summary
    titles, rows, more = largest_flows(solution)
    return summary + table([titles, *rows]) + f"<p>and {more:,} more</p>" * bool(more)
