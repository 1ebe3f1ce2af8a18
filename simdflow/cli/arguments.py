"""The command's flags."""

import argparse
from typing import Any, NoReturn

import simdflow
from simdflow.cli import commands
from simdflow.errors import InputError
from simdflow.kernels import BACKENDS
from simdflow.methods.table import NAMES

EXIT_CODES = "exit codes: 0 optimal, 2 bad input, 3 infeasible, 4 unbounded, 5 limit"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # a later flag would make an abbreviation ambiguous

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="simdflow", description="Network optimisation, with a proof for every answer.")
    top.add_argument("--version", action="version", version=f"simdflow {simdflow.__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, **settings: Any) -> argparse.ArgumentParser:
        own = choices.add_parser(name, help=summary, description=summary, **settings)
        own.set_defaults(run=getattr(commands, name))
        return own

    solve = command("solve", "solve a flow or assignment problem, and prove the answer", epilog=EXIT_CODES)
    solve.add_argument("file", help="a DIMACS min, max or asn file, plain or gzipped; - for standard input")
    solve.add_argument("-o", "--output", metavar="FILE", help="write a DIMACS solution, with its proof")
    solve.add_argument("--method", default="auto", choices=("auto", *NAMES))
    solve.add_argument("--backend", choices=BACKENDS)
    solve.add_argument("--tol", type=float, help="the tolerance of an inexact method (default: 1e-8)")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS")
    solve.add_argument("--max-iterations", type=int, metavar="COUNT")
    solve.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")

    check = command("check", "verify anyone's solution", epilog="exit codes: 0 proved, 1 rejected, 2 bad input")
    check.add_argument("problem", help="a DIMACS min, max or asn file")
    check.add_argument("solution", help="a DIMACS solution file")
    check.add_argument("--tol", type=float, help="allow this error (default: none in whole numbers, else 1e-8)")

    generate = command("generate", "write a seeded random problem as a DIMACS file")
    generate.add_argument("family", nargs="?", default="netgen", choices=commands.FAMILIES)
    generate.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    generate.add_argument("--nodes", type=int, default=1024, help="default: 1024; a grid takes the nearest square")
    for flag, default in commands.NETGEN_DEFAULTS.items():
        generate.add_argument(f"--{flag.replace('_', '-')}", type=int, help=f"default: {default}")

    info = command("info", "show the back ends, threads and devices found")
    for own in (solve, check):
        own.add_argument("--unmatched-cost", type=float, metavar="COST", help="let a row of an asn file stay single")
    for own in (solve, check, info):
        own.add_argument("--json", action="store_true", help="print one JSON object")
    return top
