"""The `check` and `info` commands. Each command takes the parsed flags and returns the exit code."""

import platform
from argparse import Namespace
from types import SimpleNamespace
from typing import Any

import simdflow as sf
from simdflow.cli.outputs import print_json, print_table, solution_format
from simdflow.cli.problems import source_of, to_solve
from simdflow.formats import answer_tables, answers
from simdflow.kernels import BACKENDS, backend
from simdflow.kernels.numba.threads import thread_count
from simdflow.problems import Problem
from simdflow.records import fields_of

REJECTED = 1


def _claim(flags: Namespace, problem: Problem, is_dimacs: bool) -> Any:
    """Optimal prices, or a minimum cut, prove every optimal flow. The checker trusts ours no more than the file's."""
    if flags.solution.lower().endswith(".npz"):
        return sf.load(flags.solution)
    if is_dimacs and answers.suffix_of(flags.solution) is None:
        claim = solution_format(problem).read_solution(source_of(flags.solution), problem)
        if claim.status == "optimal" and isinstance(problem, sf.MaxFlow):
            if not claim.certificate.nodes.any():
                claim = claim._replace(certificate=sf.solve(problem, strict=False).certificate)
        elif claim.status == "optimal" and claim.prices is None:
            claim = claim._replace(prices=sf.solve(problem, strict=False).prices)
        return claim
    if not isinstance(problem, sf.MinCostFlow | sf.MaxFlow) or problem.leading_shape:
        raise sf.InputError(
            f"{flags.solution}: a table proves only the flow of one commodity; check a file from --save"
        )
    flow, own = answer_tables.flow_in(source_of(flags.solution), problem), sf.solve(problem, strict=False)
    proof = {name: getattr(own, name) for name in ("prices", "arrival_prices", "certificate", "tol")}
    claim = SimpleNamespace(status="optimal", flow=flow, objective=None, **proof)
    claim.objective = own.objective if sf.certify(problem, claim, tol=flags.tol) else None
    return claim


def check(flags: Namespace) -> int:
    problem, is_dimacs = to_solve(flags)
    claim = _claim(flags, problem, is_dimacs)
    report = sf.certify(problem, claim, tol=flags.tol)
    if flags.json:
        status = claim.status if report else "rejected"
        print_json({"ok": report.ok, "status": status, "objective": claim.objective} | fields_of(report))
    else:
        print(f"proved {claim.status}: {report.reason}" if report else f"rejected: {report.reason}")
    return 0 if report else REJECTED


def info(flags: Namespace) -> int:
    backends = {}
    for name in BACKENDS:
        try:
            backends[name] = backend(name).describe()
        except sf.InputError as error:
            backends[name] = f"unavailable: {str(error).removeprefix('backend: ')}"
    rows = {"simdflow": sf.__version__, "python": platform.python_version(), "threads": thread_count()}
    if flags.json:
        print_json(rows | {"backends": backends})
    else:
        print_table(rows | backends)
    return 0
