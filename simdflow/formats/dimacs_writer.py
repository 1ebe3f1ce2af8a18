"""Writes DIMACS lines and problem files."""

from typing import TextIO

import numpy as np

from simdflow.formats.dimacs import KINDS, ROLES
from simdflow.problems import Assignment, MaxFlow, MinCostFlow
from simdflow.problems.sparse import is_sparse


def write_rows(file: TextIO, prefix: str, *columns: np.ndarray) -> None:
    """One line for each row. Floats keep every digit, and whole ones are written as integers."""
    whole = [
        column.dtype.kind == "f" and (np.abs(column) < 2**53).all() and (column % 1 == 0).all() for column in columns
    ]
    columns = tuple(column.astype(np.int64) if test else column for column, test in zip(columns, whole, strict=True))
    form = prefix + " %s" * len(columns) + "\n"
    for start in range(0, columns[0].size, 1 << 16):
        rows = zip(*(column[start : start + (1 << 16)].tolist() for column in columns), strict=True)
        file.write("".join([form % row for row in rows]))


def write_problem(file: TextIO, problem: MinCostFlow | MaxFlow | Assignment, comment: str) -> None:
    """Writes a max flow, a linear flow with fixed supplies, or a plain assignment of one matrix, with ids from 1."""
    if isinstance(problem, Assignment):
        cost, (rows, columns) = problem.cost, problem.cost.shape
        cells = cost.tocoo() if is_sparse(cost) else None
        row, column, cost = (
            (*np.indices(cost.shape).reshape(2, -1), cost.ravel()) if cells is None else (*cells.coords, cells.data)
        )
        file.write(f"c {comment}\np asn {rows + columns} {cost.size}\n")
        write_rows(file, "n", np.arange(rows) + 1)
        write_rows(file, "a", row + 1, column + rows + 1, cost)
        return
    if isinstance(problem, MaxFlow):
        file.write(f"c {comment}\np max {problem.num_nodes} {problem.num_arcs}\n")
        for letter, ids in zip(ROLES, (problem.source, problem.sink), strict=True):
            file.writelines(f"n {node + 1} {letter}\n" for node in np.unique(ids).tolist())
        write_rows(file, "a", *np.broadcast_arrays(problem.tail + 1, problem.head + 1, problem.capacity))
        return
    tail, head, lower, upper, cost = (
        np.broadcast_to(getattr(problem, field), problem.num_arcs) for field in KINDS["min"]["a"]
    )
    file.write(f"c {comment}\np min {problem.num_nodes} {problem.num_arcs}\n")
    write_rows(file, "n", np.flatnonzero(problem.supply) + 1, problem.supply[problem.supply != 0])
    write_rows(file, "a", tail + 1, head + 1, lower, upper, cost)
