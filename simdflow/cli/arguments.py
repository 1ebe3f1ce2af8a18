"""The command's flags."""

import argparse
from typing import Any, NoReturn

import simdflow
from simdflow.cli import commands, generating, problems, solving, warming
from simdflow.errors import InputError
from simdflow.formats.matrices import NAMES as NAMED
from simdflow.kernels import BACKENDS
from simdflow.methods.table import NAMES
from simdflow.problems.balance import DIVERGENCES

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

    def command(name: str, run: Any, summary: str, **settings: Any) -> argparse.ArgumentParser:
        own = choices.add_parser(name, help=summary, description=summary, **settings)
        own.set_defaults(run=run)
        return own

    def solver(name: str, summary: str, file: str) -> argparse.ArgumentParser:
        own = command(name, solving.run, summary, epilog=EXIT_CODES)
        own.set_defaults(load=getattr(problems, f"to_{name}"))
        own.add_argument("file", help=f"{file}; - for standard input")
        return own

    solve = solver("solve", "solve a network, and prove the answer", "a table of arcs, or a DIMACS or TNTP file")
    solve.add_argument("--origin", type=int, metavar="ZONE", help="route only this zone's trips, in a TNTP network")
    for column in ("toll", "distance"):
        solve.add_argument(
            f"--{column}-factor", type=float, metavar="TIME", help=f"for a unit of {column} (default: TNTP's tag)"
        )
    solve.add_argument("--skims", metavar="FILE", help="write the times between zones, at a traffic equilibrium")
    for flag, what in (("paths", "the routes from supplies to demands"), ("ranges", "how far each cost may move")):
        solve.add_argument(
            f"--{flag}", nargs="?", const="", metavar="FILE", help=f"write {what}; with no file, in the workbook"
        )
    solve.add_argument("--repair", metavar="FILE", help="if there is no plan, write the least widening that gives one")
    solve.add_argument("--coordinates", metavar="FILE", help="a table of each node's x and y, for --plot")

    assign = solver(
        "assign", "match rows to columns", "a matrix of costs, in which a blank forbids a pair, or a list of pairs"
    )
    assign.add_argument("--maximize", action="store_true", help="the cells are scores")

    transport = solver(
        "transport", "ship from rows to columns", "costs, with a column Supply and a row Demand, or a list of routes"
    )
    transport.add_argument("--rows", metavar="FILE", help="the supplies, if they are not in the table")
    transport.add_argument("--cols", metavar="FILE", help="the demands, likewise")
    transport.add_argument("--at-most", choices=("supply", "demand"), help="let this side fall short")
    for term in ("quadratic", "entropy"):
        transport.add_argument(f"--{term}", type=float, default=0, metavar="WEIGHT", help=f"of the {term} term")

    balance = solver("balance", "fit a table to new totals", "a matrix, in which a blank is 0")
    balance.add_argument("--rows", metavar="FILE", required=True, help="the rows' totals")
    balance.add_argument("--cols", metavar="FILE", required=True, help="the columns' totals")
    balance.add_argument("--scale-to", choices=("rows", "columns"), help="if the totals differ, whose sum to trust")
    balance.add_argument("--divergence", choices=DIVERGENCES, default="entropy", help="gras takes negative cells")

    for own in (assign, transport, balance):
        own.add_argument(
            "--names",
            choices=(*NAMED, "pairs"),
            help="which have names, or that each line is a pair, if that is not plain to see",
        )
    for own in (solve, assign, transport, balance):
        _add_solving_flags(own)

    codes = "exit codes: 0 proved, 1 rejected, 2 bad input"
    check = command("check", commands.check, "verify anyone's solution", epilog=codes)
    check.add_argument("file", metavar="problem", help="a table of arcs, or a DIMACS min, max or asn file")
    check.add_argument("solution", help="a table of flows, a saved solution, or a DIMACS solution file")
    check.set_defaults(**dict.fromkeys(("origin", "toll_factor", "distance_factor", "skims", "plot")))
    for own in (solve, check):
        _add_network_flags(own)
    check.add_argument("--tol", type=float, help="allow this error (default: none in whole numbers, else 1e-8)")

    generate = command("generate", generating.generate, "write a seeded random problem as a DIMACS file")
    generate.add_argument("family", nargs="?", default="netgen", choices=generating.FAMILIES)
    generate.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    generate.add_argument("--nodes", type=int, default=1024, help="default: 1024; a grid takes the nearest square")
    for flag, default in generating.NETGEN_DEFAULTS.items():
        generate.add_argument(f"--{flag.replace('_', '-')}", type=int, help=f"default: {default}")

    warm = command("warm", warming.warm, "compile the common kernels now, so that no later call waits for them")
    warm.add_argument("--jobs", type=int, metavar="COUNT", help="how many processes compile (default: one a core)")

    info = command("info", commands.info, "show the back ends, threads and devices found")
    for own in (solve, assign, check):
        own.add_argument("--unmatched-cost", type=float, metavar="COST", help="let a row of an assignment stay single")
    for own in (solve, assign, transport, balance, check):
        own.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or , if the numbers leave it open")
        own.add_argument("--columns", action="append", metavar="ROLE=NAME,...", help="which column holds what")
        own.add_argument("--sheet", metavar="NAME", help="of an Excel workbook")
    for own in (solve, assign, transport, balance, check, info):
        own.add_argument("--json", action="store_true", help="print one JSON object")
    return top


def _add_solving_flags(own: argparse.ArgumentParser) -> None:
    own.add_argument("-o", "--output", metavar="FILE", help="write the answer: .csv, .tsv, .xlsx, .parquet or DIMACS")
    own.add_argument("--prices", metavar="FILE", help="write a table of the nodes and their prices")
    own.add_argument("--save", metavar="FILE", help="keep the solution, with its proof, as .npz")
    own.add_argument("--start", metavar="FILE", help="begin from a saved solution, or from a table of answers")
    own.add_argument("--plot", metavar="FILE", help="draw the answer: .png, .svg or .pdf")
    own.add_argument("--method", default="auto", choices=("auto", *NAMES), metavar="NAME", help="default: auto")
    own.add_argument("--backend", choices=BACKENDS)
    own.add_argument("--tol", type=float, help="the tolerance of an inexact method (default: 1e-8)")
    own.add_argument("--time-limit", type=float, metavar="SECONDS")
    own.add_argument("--max-iterations", type=int, metavar="COUNT")
    own.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")


def _add_network_flags(own: argparse.ArgumentParser) -> None:
    own.add_argument(
        "--nodes", "--trips", action="append", metavar="FILE", help="a table of supplies or demands, or of trips"
    )
    own.add_argument("--no-bound", metavar="NUMBER", help="the number that stands for no bound, or none")
    own.add_argument("--at-most", choices=("supply", "demand"), help="let this side fall short")
    for end in ("source", "sink"):
        own.add_argument(f"--{end}", action="append", metavar="NODE", help="of a max flow on a table of arcs")
