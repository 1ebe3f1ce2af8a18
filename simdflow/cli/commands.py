"""What each command does. Each takes the parsed flags and returns the exit code."""

import contextlib
import inspect
import json
import math
import platform
import sys
import time
from argparse import Namespace
from typing import Any, TextIO

import simdflow as sf
from simdflow.arrays import to_host
from simdflow.formats import dimacs_matching, dimacs_solution
from simdflow.formats.dimacs import write_problem
from simdflow.formats.files import written_whole
from simdflow.kernels import BACKENDS, backend
from simdflow.kernels.threads import thread_count
from simdflow.problems.inputs import require_count
from simdflow.proof.explain import number

REJECTED, BAD_INPUT = 1, 2
EXIT_CODES = {"optimal": 0, "infeasible": 3, "unbounded": 4, "limit": 5}
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".json")
GRIDS = ("gridgen", "gridgraph", "goto", "mesh")
FAMILIES = ("netgen", *GRIDS, "genrmf", "assign_uniform", "assign_geometric", "assign_ties", "assign_sparse")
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


def _with_singles(problem: Any, cost: float | None) -> Any:
    if cost is not None and not isinstance(problem, sf.Assignment):
        raise sf.InputError("--unmatched-cost: only an assignment problem has rows to leave single")
    return (
        problem
        if cost is None
        else problem.replace(unmatched_cost=int(cost) if abs(cost) < 2**53 and cost % 1 == 0 else cost)
    )


def _size(problem: Any) -> tuple[int, int]:
    """Nodes and arcs."""
    is_assignment = isinstance(problem, sf.Assignment)
    return (sum(problem.cost.shape), problem.cost.nnz) if is_assignment else (problem.num_nodes, problem.num_arcs)


def _solution_format(problem: Any) -> Any:
    return dimacs_matching if isinstance(problem, sf.Assignment) else dimacs_solution


def solve(flags: Namespace) -> int:
    options = {name: getattr(flags, name) for name in ("method", "backend", "tol", "time_limit", "max_iterations")}
    with _target(flags.output) as output:  # opened first, so that a bad path costs no solve
        problem = sf.read(_source(flags.file))
        problem = _with_singles(problem, flags.unmatched_cost)
        nodes, arcs = _size(problem)
        progress = sys.stderr.isatty() and arcs > 20_000 if flags.progress is None else flags.progress
        began = time.perf_counter()
        try:
            solution = sf.solve(problem, progress=progress, **options)
            seconds, reason = time.perf_counter() - began, sf.certify(problem, solution).reason
        except sf.SolveError as error:
            solution, seconds = error.solution, time.perf_counter() - began
            reason = (
                str(error)
                .removeprefix(f"{solution.status}: ")
                .replace("an unmatched_cost", "an unmatched_cost (--unmatched-cost)")
            )
        status = str(solution.status)
        if output is not None and status != "limit":
            _solution_format(problem).write_solution(output, solution)

    objective, bound, residual, iterations = (
        to_host(getattr(solution, name)).item() for name in ("objective", "bound", "residual", "iterations")
    )
    summary = sys.stderr if flags.output == "-" else sys.stdout
    if flags.json:
        answer = {"status": status, "objective": objective, "bound": bound, "residual": residual, "reason": reason}
        run = {"method": solution.method, "backend": solution.backend, "iterations": iterations, "seconds": seconds}
        print_json(answer | run | {"nodes": nodes, "arcs": arcs}, summary)
    else:
        rows = {"problem": f"{nodes:,} nodes, {arcs:,} arcs", "status": status}
        if status in ("optimal", "limit"):
            rows |= {"objective": number(objective, 15), "bound": number(bound, 15)}
        rows["reason" if status == "limit" else "proof"] = reason
        rows["method"] = f"{solution.method} on {solution.backend}, {iterations:,} iterations, {seconds:.2f} s"
        _print_table(rows, summary)
    return EXIT_CODES[status]


def check(flags: Namespace) -> int:
    problem = _with_singles(sf.read(_source(flags.problem)), flags.unmatched_cost)
    claim = _solution_format(problem).read_solution(_source(flags.solution), problem)
    # Optimal prices, or a minimum cut, prove every optimal flow. The checker trusts them no more than the file.
    if claim.status == "optimal" and isinstance(problem, sf.MaxFlow):
        if not claim.certificate.nodes.any():
            claim = claim._replace(certificate=sf.solve(problem, strict=False).certificate)
    elif claim.status == "optimal" and claim.prices is None:
        claim = claim._replace(prices=sf.solve(problem, strict=False).prices)
    report = sf.certify(problem, claim, tol=flags.tol)
    if flags.json:
        status = claim.status if report else "rejected"
        print_json({"ok": report.ok, "status": status, "objective": claim.objective} | vars(report))
    else:
        print(f"proved {claim.status}: {report.reason}" if report else f"rejected: {report.reason}")
    return 0 if report else REJECTED


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _generated(family: str, nodes: int, **settings: Any) -> Any:
    generator = getattr(sf.generate, family)
    taken = [name for name in NETGEN_DEFAULTS if name in inspect.signature(generator).parameters]
    if odd := settings.keys() - taken:
        flags = ", ".join(map(_flag, ["nodes", *taken[:-1]]))
        raise sf.InputError(f"{_flag(min(odd))}: {family} takes only {flags} and --seed")
    if family == "netgen":
        return generator(nodes, **settings)
    if family in (*GRIDS, "genrmf"):  # the nearest square or cube
        require_count("--nodes", nodes, 8 if family == "genrmf" else 4, 2**40)
        return generator(round(nodes ** (1 / 3 if family == "genrmf" else 1 / 2)), **settings)
    if nodes < 2 or nodes % 2:
        raise sf.InputError(f"--nodes: half are rows and half are columns, so expected 2, 4, 6, ..., not {nodes}")
    return generator(nodes // 2, **settings)


def generate(flags: Namespace) -> int:
    settings = {name: getattr(flags, name) for name in ("nodes", *NETGEN_DEFAULTS) if getattr(flags, name) is not None}
    given = " ".join(f"{_flag(name)} {value}" for name, value in settings.items())
    with _target(flags.output or "-") as output:
        write_problem(output, _generated(flags.family, **settings), f"simdflow generate {flags.family} {given}")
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
