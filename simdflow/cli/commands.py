"""What each command does. Each takes the parsed flags and returns the exit code."""

import contextlib
import json
import math
import platform
import sys
import time
from argparse import Namespace
from typing import Any, TextIO

import simdflow as sf
from simdflow.arrays import to_host
from simdflow.formats.dimacs import write_problem
from simdflow.formats.dimacs_solution import read_solution, write_solution
from simdflow.formats.files import written_whole
from simdflow.kernels import BACKENDS, backend
from simdflow.kernels.threads import thread_count
from simdflow.proof.explain import number

REJECTED, BAD_INPUT = 1, 2
EXIT_CODES = {"optimal": 0, "infeasible": 3, "unbounded": 4, "limit": 5}
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".json")
NETGEN_DEFAULTS = {
    "arcs": "8 a node",
    "sources": "the square root of the nodes",
    "sinks": "as many as sources",
    "supply": "1000 a source",
    "max_cost": 10_000,
    "max_capacity": 1000,
    "seed": 0,
}


def print_json(fields: dict[str, Any], file: TextIO | None = None) -> None:
    finite = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in fields.items()
    }
    print(json.dumps(finite), file=file)


def _print_table(rows: dict[str, Any], file: TextIO | None = None) -> None:
    print("\n".join(f"{key:10} {value}" for key, value in rows.items()), file=file)


def _source(path: str) -> Any:
    return sys.stdin.buffer if path == "-" else path


def _target(path: str | None) -> contextlib.AbstractContextManager[Any]:
    if path is None or path == "-":
        return contextlib.nullcontext(path and sys.stdout)
    if path.lower().removesuffix(".gz").endswith(TABLE_SUFFIXES):
        raise sf.InputError(f"{path}: the output is DIMACS text, so give it a name such as flow.sol")
    return written_whole(path)


def solve(flags: Namespace) -> int:
    options = {name: getattr(flags, name) for name in ("method", "backend", "tol", "time_limit", "max_iterations")}
    with _target(flags.output) as output:  # opened first, so that a bad path costs no solve
        problem = sf.read(_source(flags.file))
        progress = sys.stderr.isatty() and problem.num_arcs > 20_000 if flags.progress is None else flags.progress
        began = time.perf_counter()
        try:
            solution = sf.solve(problem, progress=progress, **options)
            seconds, reason = time.perf_counter() - began, sf.certify(problem, solution).reason
        except sf.SolveError as error:
            solution, seconds = error.solution, time.perf_counter() - began
            reason = str(error).removeprefix(f"{solution.status}: ")
        status = str(solution.status)
        if output is not None and status != "limit":
            write_solution(output, solution)

    objective, bound, residual, iterations = (
        to_host(getattr(solution, name)).item() for name in ("objective", "bound", "residual", "iterations")
    )
    summary = sys.stderr if flags.output == "-" else sys.stdout
    if flags.json:
        answer = {"status": status, "objective": objective, "bound": bound, "residual": residual, "reason": reason}
        run = {"method": solution.method, "backend": solution.backend, "iterations": iterations, "seconds": seconds}
        print_json(answer | run | {"nodes": problem.num_nodes, "arcs": problem.num_arcs}, summary)
    else:
        rows = {"problem": f"{problem.num_nodes:,} nodes, {problem.num_arcs:,} arcs", "status": status}
        if status in ("optimal", "limit"):
            rows |= {"objective": number(objective, 15), "bound": number(bound, 15)}
        rows["reason" if status == "limit" else "proof"] = reason
        rows["method"] = f"{solution.method} on {solution.backend}, {iterations:,} iterations, {seconds:.2f} s"
        _print_table(rows, summary)
    return EXIT_CODES[status]


def check(flags: Namespace) -> int:
    problem = sf.read(_source(flags.problem))
    claim = read_solution(_source(flags.solution), problem)
    if claim.status == "optimal" and claim.prices is None:
        # Optimal prices prove every optimal flow. The checker trusts them no more than the file.
        claim = claim._replace(prices=sf.solve(problem, strict=False).prices)
    report = sf.certify(problem, claim, tol=flags.tol)
    if flags.json:
        status = claim.status if report else "rejected"
        print_json({"ok": report.ok, "status": status, "objective": claim.objective} | vars(report))
    else:
        print(f"proved {claim.status}: {report.reason}" if report else f"rejected: {report.reason}")
    return 0 if report else REJECTED


def generate(flags: Namespace) -> int:
    settings = {name: getattr(flags, name) for name in ("nodes", *NETGEN_DEFAULTS) if getattr(flags, name) is not None}
    given = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())
    with _target(flags.output or "-") as output:
        write_problem(output, sf.generate.netgen(**settings), f"simdflow generate {flags.family} {given}")
    return 0


def info(flags: Namespace) -> int:
    backends = {}
    for name in BACKENDS:
        try:
            backends[name] = backend(name)._describe()
        except sf.InputError as error:
            backends[name] = f"unavailable: {str(error).removeprefix('backend: ')}"
    rows = {"simdflow": sf.__version__, "python": platform.python_version(), "threads": thread_count()}
    if flags.json:
        print_json(rows | {"backends": backends})
    else:
        _print_table(rows | backends)
    return 0
