"""DIMACS solution files. The proof goes in comments, so that other programs can still read the flow."""

import re
from collections import defaultdict
from fractions import Fraction
from typing import Any, NamedTuple, TextIO

import numpy as np

from simdflow.answers import Certificate
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.formats.dimacs_writer import write_rows
from simdflow.formats.files import name_of
from simdflow.formats.lines import Lines, lines_of
from simdflow.problems import MaxFlow, MinCostFlow

VERSION = 1
NOTE = re.compile(rb"(?:^|(?<=\r))c (simdflow solution|status|price|cut|direction) ([^\r\n]*)", re.MULTILINE)


class Claim(NamedTuple):
    """What a solution file says. `prices` is None if it gives none."""

    status: str
    objective: Any
    flow: np.ndarray
    prices: np.ndarray | None
    certificate: Certificate


def _ids(problem: MinCostFlow | MaxFlow) -> np.ndarray:
    return np.arange(problem.num_nodes) if problem.labels is None else problem.labels


def write_solution(file: TextIO, solution: Any) -> None:
    """Writes a proved solution to a problem that was read from a DIMACS file."""
    problem, (nodes, _, direction) = solution.problem, map(to_host, solution.certificate)
    ids = _ids(problem)
    file.write(f"c simdflow solution {VERSION}\nc status {solution.status}\n")
    if solution.status == "infeasible":
        write_rows(file, "c cut", ids[nodes])
        return
    if solution.status == "optimal":
        file.write(f"s {solution.objective}\n")
    write_rows(file, "f", ids[problem.tail], ids[problem.head], to_host(solution.flow))
    if solution.status == "optimal" and isinstance(problem, MaxFlow):
        write_rows(file, "c cut", ids[nodes])
    elif solution.status == "optimal":
        write_rows(file, "c price", ids, to_host(solution.prices))
    else:
        write_rows(file, "c direction", np.flatnonzero(direction) + 1, direction[direction != 0])


def parse(source: Any) -> tuple[str, Any, dict[str, list[list[str]]], list[np.ndarray]]:
    """The status, the objective, our comments, and the flow lines' tails, heads, amounts and line numbers."""
    name, objective = name_of(source), None
    columns: list[list[np.ndarray]] = [[np.empty(0, np.int64)] for _ in range(4)]
    notes: dict[str, list[list[str]]] = defaultdict(list)
    for lines in lines_of(source):
        for key, text in NOTE.findall(lines.text):
            notes[key.decode()].append(text.decode(errors="replace").split())
        for row in np.flatnonzero(lines.letter != ord("f")).tolist():
            words = lines.words(row)
            if lines.letter[row] != ord("s") or len(words) != 2 or objective is not None:
                raise lines.error(
                    row, f"expected one 's OBJECTIVE', and 'f TAIL HEAD FLOW' lines, not {lines.quoted(row)}"
                )
            objective = _number(words[1], f"{name}, line {lines.number[row]}")
        for column, values in zip(columns, _flow_lines(lines), strict=True):
            column.append(values)

    if "simdflow solution" not in notes:  # then its comments are only comments
        notes.clear()
    elif (version := " ".join(notes["simdflow solution"][0])) != str(VERSION):
        raise InputError(f"{name}: its format is version {version[:20]!a}, and this simdflow reads version {VERSION}")
    tail, head, amount, numbers = map(np.concatenate, columns)
    status = " ".join(notes["status"][0]) if notes["status"] else "optimal"
    if objective is None and status == "optimal" and not amount.size:
        raise InputError(f"{name}: there is no 's OBJECTIVE' line and no 'f TAIL HEAD FLOW' line")
    return status, objective, notes, [tail, head, amount, numbers]


def read_solution(source: Any, problem: MinCostFlow | MaxFlow) -> Claim:
    """Reads anyone's solution to a problem that was read from a DIMACS file."""
    name, (status, objective, notes, (tail, head, amount, numbers)) = name_of(source), parse(source)
    first_id, nodes = int(problem.labels is not None), problem.num_nodes
    flow = _by_arc(problem, tail - first_id, head - first_id, amount, numbers, name)
    prices = noted(notes["price"], nodes, first_id, f"{name}, a price") if notes["price"] else None
    cut = noted([[*words, "1"] for words in notes["cut"]], nodes, first_id, f"{name}, the cut") != 0
    direction = noted(notes["direction"], problem.num_arcs, 1, f"{name}, the direction")
    return Claim(status, objective, flow, prices, Certificate(cut, None, direction))


def _number(word: str, place: str) -> int | float:
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    raise InputError(f"{place}: {word[:40]!a} is not a number")


def _flow_lines(lines: Lines) -> list[np.ndarray]:
    rows = lines.rows("f")
    columns = [lines.column(field, rows) for field in range(3)]
    for row in rows[(lines.count[rows] != 3) | ~np.isfinite(columns).all(axis=0)][:1]:
        raise lines.error(row, f"expected three numbers, 'f TAIL HEAD FLOW', not {lines.quoted(row)}")
    return [*columns, lines.number[rows]]


def noted(notes: list[list[str]], size: int, first_id: int, place: str) -> np.ndarray:
    values: list[int | float] = [0] * size
    for words in notes:
        if len(words) != 2 or not words[0].isdecimal() or not 0 <= int(words[0][:18]) - first_id < size:
            raise InputError(f"{place}: {' '.join(words)[:40]!a} does not fit the problem")
        values[int(words[0]) - first_id] = _number(words[1], place)
    return np.array(values, None if values else np.int64)


def _by_arc(
    problem: MinCostFlow | MaxFlow,
    tail: np.ndarray,
    head: np.ndarray,
    amount: np.ndarray,
    numbers: np.ndarray,
    name: str,
) -> np.ndarray:
    """Lines for all arcs in order go by position. Otherwise they add up, and fill parallel arcs cheapest first."""
    if np.array_equal(tail, problem.tail) and np.array_equal(head, problem.head):
        return amount
    pairs = list(zip(problem.tail.tolist(), problem.head.tolist(), strict=True))
    parallel: dict[tuple[int, int], list[int]] = defaultdict(list)
    nothing = np.zeros(len(pairs), int)
    cost, *bounds = (
        (nothing, nothing, problem.capacity)
        if isinstance(problem, MaxFlow)
        else (problem.cost, problem.lower, problem.upper)
    )
    for arc in np.argsort(cost, kind="stable").tolist():
        parallel[pairs[arc]].append(arc)
    totals: dict[tuple[int, int], Any] = defaultdict(int)
    for start, end, value, line in zip(tail.tolist(), head.tolist(), amount.tolist(), numbers.tolist(), strict=True):
        if (start, end) not in parallel:
            raise InputError(f"{name}, line {line}: the problem has no arc between these nodes")
        totals[start, end] += value

    lower, upper = (bound.tolist() for bound in bounds)
    flow: list[int | float] = [0] * len(pairs)
    for pair, arcs in parallel.items():
        if len(arcs) == 1:
            flow[arcs[0]] = totals.get(pair, 0)
            continue
        shares = _fill(Fraction(totals.get(pair, 0)), [(lower[arc], upper[arc]) for arc in arcs])
        for arc, share in zip(arcs, shares, strict=True):
            flow[arc] = int(share) if share.denominator == 1 else float(share)
    return np.array(flow)


def _fill(total: Fraction, bounds: list[tuple[Any, Any]]) -> list[Fraction]:
    """Shares of the total, as much as can be on the earlier arcs. The last takes what fits nowhere."""
    big_m = abs(total) + sum(abs(Fraction(bound)) for pair in bounds for bound in pair if abs(bound) < np.inf)
    shares = [Fraction(max(lower, -big_m)) for lower, _ in bounds]
    left = total - sum(shares)
    for k, (_, upper) in enumerate(bounds):
        more = left if k == len(bounds) - 1 or upper == np.inf else min(left, Fraction(upper) - shares[k])
        more = more if k == len(bounds) - 1 else max(more, Fraction(0))
        shares[k], left = shares[k] + more, left - more
    return shares
