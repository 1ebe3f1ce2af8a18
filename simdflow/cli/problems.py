"""The problem that each solving command reads. Each function also says whether its file was DIMACS."""

import csv
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

import simdflow as sf
from simdflow.formats import answer_tables, cells, coordinates, headers, matrices, sources, tntp, unused
from simdflow.formats.matrices import Labelled
from simdflow.formats.numbers import number
from simdflow.formats.reading import Account, Reading
from simdflow.problems import Problem
from simdflow.records import assign


def source_of(path: str | None) -> Any:
    return sys.stdin.buffer if path == "-" else path


def with_singles(problem: Problem, cost: float | None) -> Any:
    if cost is None:
        return problem
    if not isinstance(problem, sf.Assignment):
        raise sf.InputError("--unmatched-cost: only an assignment problem has rows to leave single")
    return problem.replace(unmatched_cost=int(cost) if abs(cost) < 2**53 and cost % 1 == 0 else cost)


def _choices(given: list[str] | None) -> dict[str, str] | None:
    """A name with a comma in it goes on to the next role."""
    chosen: dict[str, str] = {}
    for flag in given or ():
        role = None
        for part in next(csv.reader([flag.replace("\n", " ").replace("\r", " ")]), []):
            if "=" in part:
                role, _, name = part.partition("=")
                role = role.strip().lower()
                chosen[role] = f"{chosen[role]},{name}" if role == "ignore" and role in chosen else name
            elif role is None:
                raise sf.InputError(f"--columns: expected ROLE=NAME, such as cost=Distance, not {flag!r}")
            else:
                chosen[role] += f",{part}"
    return chosen or None


def to_solve(flags: Namespace) -> tuple[Any, bool]:
    kind, source = sources.sniffed(source_of(flags.file))
    marker = flags.no_bound and number(flags.no_bound, ".")
    settled = _choices(flags.columns), flags.decimal, flags.no_bound if marker is None else marker, flags.sheet
    if (flags.source is None) != (flags.sink is None) or (flags.source and flags.nodes):
        raise sf.InputError("--source, --sink: a max flow needs both, and no table of nodes")
    more = flags.origin, flags.toll_factor, flags.distance_factor, flags.source and (flags.source, flags.sink)
    flags.account = Account()
    problem = sources.read(source, flags.nodes and list(map(source_of, flags.nodes)), *settled, *more, flags.account)
    if flags.skims is not None and not isinstance(problem, sf.Equilibrium):
        raise sf.InputError("--skims: only a traffic equilibrium has them, which needs the trips of several origins")
    if flags.plot and (path := flags.coordinates or (kind == "tntp" and tntp.beside(flags.file, "node"))):
        flags.positions = coordinates.positions_in(source_of(path), problem, flags.decimal)
    if (
        kind not in ("dimacs", "tntp", "MPS", "LP")
        and flags.nodes is None
        and not np.any(getattr(problem, "supply", 1))
    ):
        warnings.warn("no node supplies or demands anything; --nodes names the table of those", stacklevel=1)
    if flags.at_most:
        return _at_most(problem, flags.at_most), False
    return with_singles(problem, flags.unmatched_cost), kind == "dimacs"


def _at_most(problem: Problem, side: str) -> Any:
    if not isinstance(problem, sf.MinCostFlow) or problem.program:
        raise sf.InputError("--at-most: only a min-cost flow of one commodity has amounts that may fall short")
    low, high = problem.supply_range()
    eased = problem.replace(
        supply=sf.Between(np.minimum(low, 0), high) if side == "supply" else sf.Between(low, np.maximum(high, 0))
    )
    assign(eased, table_columns=problem.table_columns, positions=problem.positions)
    return eased


def start_of(path: str, problem: Problem) -> Any:
    if path.lower().endswith(".npz"):
        return sf.load(path)
    if getattr(problem, "leading_shape", ()) or isinstance(problem, sf.Equilibrium):
        raise sf.InputError("--start: with several commodities, periods or scenarios, give it a file from --save")
    return answer_tables.start_in(source_of(path), problem)


def _matrix(
    flags: Namespace, takes: tuple[str, ...] = (), *sides: tuple[str, ...]
) -> tuple[Labelled, dict[str, Any], list[Any]]:
    """The matrix; a list's other columns, of those that the problem `takes`; and a workbook's sheets for the sides."""
    kind, source = sources.sniffed(source_of(flags.file))
    flags.account = Account()
    reading = Reading(headers.checked_choices(_choices(flags.columns)), flags.decimal, account=flags.account)
    if kind == "Matrix Market" and flags.sheet is None:
        return cells.read_matrix_market(source), {}, [None] * len(sides)
    sheet, *others = sources.sheets_of(kind, source, flags.sheet, *sides, reading=reading)
    if listed := flags.names in (None, "pairs") and cells.as_list(sheet, flags.names == "pairs", reading.columns):
        return *cells.matrices_of(*listed, reading, takes), others
    unused.require_roles(reading, (), "a matrix")
    return matrices.matrix_of(sheet, flags.names, flags.decimal), {}, others


def _vector(path: str | None, flags: Namespace) -> Labelled | None:
    if path is None:
        return None
    return matrices.vector_of(sources.sheets_of(*sources.sniffed(source_of(path)))[0], flags.decimal)


def _built(table: Labelled, labels: Any, build: Callable[..., Any]) -> tuple[Any, bool]:
    """Lines with no names count from 1, as a spreadsheet's do."""
    rows, columns = (
        np.arange(1, count + 1) if own is None else own for own, count in zip(labels, table.values.shape, strict=True)
    )
    try:
        return build(row_labels=rows, col_labels=columns), False
    except sf.InputError as error:
        raise sf.InputError(f"{table.name}: " + str(error).replace('divergence="gras"', "--divergence gras")) from None


def to_assign(flags: Namespace) -> tuple[Any, bool]:
    table, _, limits = matrices.without_margins(_matrix(flags)[0], matrices.CAPACITIES, ())
    data: dict[str, Any] = {"cost": table.filled(-np.inf if flags.maximize else np.inf), "maximize": flags.maximize}
    if limits is not None:
        data["capacity"] = matrices.lined_up(table, 1, limits)[0]
        flags.account.read.append(f"{table.name}: a row of capacities, for {data['capacity'].sum():g} in all")
    problem, _ = _built(table, table.labels, lambda **labels: sf.Assignment(**data, **labels))
    return with_singles(problem, flags.unmatched_cost), False


def to_transport(flags: Namespace) -> tuple[Any, bool]:
    table, by_route, sheets = _matrix(flags, ("lower", "upper", "quadratic"), matrices.SUPPLIES, matrices.DEMANDS)
    table, *margins = matrices.without_margins(table, matrices.DEMANDS, matrices.SUPPLIES)
    sides = []
    for axis, (flag, margin) in enumerate(zip(("rows", "cols"), margins, strict=True)):
        if (vector := _vector(getattr(flags, flag), flags)) is not None and margin is not None:
            raise sf.InputError(f"--{flag}: {table.name} has its own {('Supply column', 'Demand row')[axis]}")
        own = vector or margin or (None if sheets[axis] is None else matrices.vector_of(sheets[axis], flags.decimal))
        sides.append(None if own is None else matrices.lined_up(table, axis, own))
    if sides[0] is None or sides[1] is None:
        missing, flag = ("column named Supply", "rows") if sides[0] is None else ("row named Demand", "cols")
        raise sf.InputError(f"{table.name}: there is no {missing}; add one, or name a file of them with --{flag}")
    amounts: dict[str, Any] = {"supply": sides[0][0], "demand": sides[1][0]}
    if flags.at_most:
        amounts[flags.at_most] = sf.Between(0, amounts[flags.at_most])
    data = amounts | {"cost": table.filled(np.inf), "quadratic": flags.quadratic, "entropy": flags.entropy}
    if flags.quadratic and "quadratic" in by_route:
        raise sf.InputError(f"--quadratic: {table.name} has its own column of those")
    data |= by_route
    return _built(table, (sides[0][1], sides[1][1]), lambda **labels: sf.Transport(**data, **labels))


def to_balance(flags: Namespace) -> tuple[Any, bool]:
    table, vectors = _matrix(flags)[0], filter(None, (_vector(path, flags) for path in (flags.rows, flags.cols)))
    sums, names = zip(*(matrices.lined_up(table, axis, vector) for axis, vector in enumerate(vectors)), strict=True)
    if flags.scale_to:
        totals = [float(np.sum(side, dtype=float)) for side in sums]
        if not totals[0] * totals[1] > 0:
            raise sf.InputError(
                "--scale-to: the rows total {:g} and the columns {:g}, so neither scales to the other".format(*totals)
            )
        trusted = totals[flags.scale_to == "columns"]
        sums = tuple(side * (trusted / total) for side, total in zip(sums, totals, strict=True))
    return _built(table, names, lambda **labels: sf.Balance(table.values, *sums, divergence=flags.divergence, **labels))
