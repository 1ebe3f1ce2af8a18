"""DIMACS solution files for `asn` problems: the flow's format, with a line for each matched pair."""

from typing import Any, NamedTuple, TextIO

import numpy as np

from simdflow.answers import Certificate
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.formats.dimacs_solution import VERSION, noted, parse
from simdflow.formats.dimacs_writer import write_rows
from simdflow.formats.files import name_of
from simdflow.problems import Assignment


class Claim(NamedTuple):
    """What a solution file says. `prices` is None if it gives none."""

    status: str
    objective: Any
    columns: np.ndarray
    prices: np.ndarray | None
    certificate: Certificate


def write_solution(file: TextIO, solution: Any) -> None:
    """Writes a proved solution to a problem that was read from a DIMACS file."""
    rows, columns, mates = solution.problem.row_labels, solution.problem.col_labels, to_host(solution.columns)
    ids, matched = np.concatenate([rows, columns]), mates >= 0
    file.write(f"c simdflow solution {VERSION}\nc status {solution.status}\n")
    if solution.status == "infeasible":
        write_rows(file, "c cut", ids[to_host(solution.certificate.nodes)])
        return
    file.write(f"s {solution.objective}\n")
    write_rows(file, "f", rows[matched], columns[mates[matched]], np.ones(matched.sum(), int))
    write_rows(file, "c price", ids, to_host(solution.prices))


def read_solution(source: Any, problem: Assignment) -> Claim:
    """Reads anyone's solution to a problem that was read from a DIMACS file."""
    name, (status, objective, notes, lines) = name_of(source), parse(source)
    rows, columns = (
        {label: k for k, label in enumerate(ids.tolist())} for ids in (problem.row_labels, problem.col_labels)
    )
    mates = np.full(len(rows), -1)
    for tail, head, amount, number in zip(*(column.tolist() for column in lines), strict=True):
        if tail not in rows or head not in columns or amount not in (0, 1):
            raise InputError(f"{name}, line {number}: expected 'f ROW COLUMN 1', or 0 for a pair that is not matched")
        if amount and mates[rows[tail]] >= 0:
            raise InputError(f"{name}, line {number}: row {tail} is matched again")
        if amount:
            mates[rows[tail]] = columns[head]
    ids = np.concatenate([problem.row_labels, problem.col_labels])
    first_id = int(ids.min(initial=1))
    prices = noted(notes["price"], ids.size, first_id, f"{name}, a price")[ids - first_id] if notes["price"] else None
    cut = noted([[*words, "1"] for words in notes["cut"]], ids.size, first_id, f"{name}, the cut")[ids - first_id] != 0
    return Claim(status, objective, mates, prices, Certificate(cut, None, None))
