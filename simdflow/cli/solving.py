"""What `solve`, `assign`, `transport` and `balance` do with their problem."""

import contextlib
import math
import sys
import time
from argparse import Namespace
from typing import Any, TextIO

import simdflow as sf
from simdflow import frames
from simdflow.arrays import to_host
from simdflow.cli import shortfalls
from simdflow.cli.outputs import Outputs, print_json, print_table
from simdflow.cli.problems import start_of
from simdflow.problems import Problem
from simdflow.problems.sparse import is_sparse
from simdflow.proof.explain import number
from simdflow.records import fields_of
from simdflow.results.solutions import Solution
from simdflow.solver.progress import reporter

EXIT_CODES = {"optimal": 0, "infeasible": 3, "unbounded": 4, "limit": 5}
OPTIONS = ("method", "backend", "tol", "time_limit", "max_iterations")
IN_FLAGS = {
    "an unmatched_cost": "an unmatched_cost (--unmatched-cost)",
    "give it as sf.Between(0, most)": "give --at-most supply or --at-most demand",
}


def run(flags: Namespace) -> int:
    with contextlib.ExitStack() as stack:
        outputs = Outputs(flags, stack)
        problem, is_dimacs = flags.load(flags)
        outputs.expect(problem, is_dimacs)
        solution, reason, seconds = _solved(problem, flags)
        skipped = outputs.write(solution, getattr(flags, "positions", None))

    status, (size, nodes, arcs) = str(solution.status), _size(problem)
    objective, bound, residual, iterations = (
        to_host(getattr(solution, name)).item() for name in ("objective", "bound", "residual", "iterations")
    )
    missed = shortfalls.of(solution) if status == "optimal" and problem.program is None else {}
    summary = sys.stderr if "-" in outputs.paths.values() else sys.stdout
    if flags.json:
        answer = {"status": status, "objective": objective, "bound": bound, "residual": residual, "reason": reason}
        effort = {"method": solution.method, "backend": solution.backend, "iterations": iterations, "seconds": seconds}
        account = fields_of(flags.account) | {title: dict(pairs) for title, pairs in missed.items()}
        print_json(answer | effort | {"nodes": nodes, "arcs": arcs} | account, summary)
        return EXIT_CODES[status]
    rows = {title: f"\n{'':11}".join(lines) for title, lines in fields_of(flags.account).items() if lines}
    rows |= {"problem": size, "status": status}
    if status in ("optimal", "limit"):
        rows |= {"objective": number(objective, 12), "bound": number(bound, 12)}
    rows |= {title: shortfalls.in_words(pairs) for title, pairs in missed.items()}
    rows["reason" if status == "limit" else "proof"] = reason
    rows["method"] = f"{solution.method} on {solution.backend}, {iterations:,} iterations, {seconds:.2f} s"
    print_table(rows | ({"unwritten": ", ".join(skipped)} if skipped else {}), summary)
    if status == "optimal" and flags.output is None:
        _print_largest(solution, summary)
    return EXIT_CODES[status]


def _solved(problem: Problem, flags: Namespace) -> tuple[Any, str, float]:
    """The solution, why it has its status, and the seconds taken."""
    options, is_shy = {name: getattr(flags, name) for name in OPTIONS}, flags.progress is None
    options["start"] = flags.start and start_of(flags.start, problem)
    tol = flags.tol if flags.tol and 0 < flags.tol < 1 else 1e-8
    began = time.perf_counter()
    try:
        with reporter(sys.stderr.isatty() if is_shy else flags.progress, tol, is_shy) as show:
            solution = sf.solve(problem, progress=show, **options)
    except sf.SolveError as error:
        reason = str(error).removeprefix(f"{error.solution.status}: ")
        if isinstance(problem, sf.Balance):
            reason, differ, _ = reason.partition("; to let one side")
            reason += "; --scale-to rows or --scale-to columns reconciles them" * bool(differ)
        for in_python, in_flags in IN_FLAGS.items():
            reason = reason.replace(in_python, in_flags)
        return error.solution, reason, time.perf_counter() - began
    seconds = time.perf_counter() - began
    return solution, sf.certify(problem, solution).reason, seconds


def _size(problem: Any) -> tuple[str, int, int]:
    """The problem's size in words, in nodes and in arcs."""
    if hasattr(problem, "tail"):
        return f"{problem.num_nodes:,} nodes, {problem.num_arcs:,} arcs", problem.num_nodes, problem.num_arcs
    table = problem.cost if isinstance(problem, sf.Assignment) else problem.table
    cells = table.nnz if is_sparse(table) else math.prod(table.shape)
    return "{:,} rows, {:,} columns".format(*table.shape), sum(table.shape), cells


def _print_largest(solution: Solution, file: TextIO) -> None:
    titles, rows, more = frames.largest_flows(solution)
    if rows:
        widths = [max(map(len, cells)) for cells in zip(titles, *rows, strict=True)]
        lines = [
            "  ".join([*map(str.ljust, names, widths), amount.rjust(widths[-1])]) for *names, amount in (titles, *rows)
        ]
        print(
            "", *map(str.rstrip, lines), *[f"and {more:,} more: --output writes all"] * bool(more), sep="\n", file=file
        )
