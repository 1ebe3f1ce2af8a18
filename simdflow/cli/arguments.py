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
EXAMPLES = {
    "solve": (
        ("arcs.csv --nodes nodes.csv -o flow.csv", "a min-cost flow from two tables"),
        ("plan.xlsx -o answer.xlsx --plot plan.png", "a plan from a workbook"),
        ("arcs.csv --source Dam --sink Town", "a max flow and its cut"),
        ("city_net.tntp -o links.csv", "a traffic equilibrium"),
        ("model.mps -o values.csv", "a linear program that is a network"),
    ),
    "assign": (("costs.csv -o pairs.csv", "the cheapest matching"),),
    "transport": (("costs.xlsx -o plan.xlsx", "the cheapest plan"),),
    "balance": (("table.csv --rows r.csv --cols c.csv -o new.csv", "the nearest table with those totals"),),
}
READING, WRITING, SOLVING = "reading the input", "writing the answer", "controlling the solve"
MODEL, TRAFFIC = "stating the problem", "traffic equilibrium"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # a later flag would make an abbreviation ambiguous
        self.groups: dict[str, Any] = {}

    def flag(self, title: str, *names: str, **settings: Any) -> None:
        """Add a flag, which the help lists under this title."""
        if not self.groups:
            self.groups = {one: self.add_argument_group(one) for one in (READING, MODEL, WRITING, TRAFFIC, SOLVING)}
        self.groups[title].add_argument(*names, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="simdflow", description="Network optimisation, with a proof for every answer.")
    top.add_argument("--version", action="version", version=f"simdflow {simdflow.__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str, **settings: Any) -> _Parser:
        settings.setdefault("description", summary)
        own = choices.add_parser(name, help=summary, **settings)
        own.set_defaults(run=run)
        return own

    def solver(name: str, summary: str, file: str) -> _Parser:
        examples = "".join(f"\n  # {what}\n  simdflow {name} {line}" for line, what in EXAMPLES[name])
        page = {"usage": f"simdflow {name} FILE [options]", "description": f"{summary}\n\nexamples:{examples}"}
        own = command(
            name, solving.run, summary, epilog=EXIT_CODES, formatter_class=argparse.RawDescriptionHelpFormatter, **page
        )
        own.set_defaults(load=getattr(problems, f"to_{name}"))
        own.add_argument("file", help=f"{file}; - for standard input")
        return own

    solve = solver(
        "solve",
        "solve a network, and prove the answer",
        "a table of arcs, a workbook, or a DIMACS, TNTP, MPS or LP file",
    )
    solve.flag(TRAFFIC, "--origin", type=int, metavar="ZONE", help="route only this zone's trips, in a TNTP network")
    for column in ("toll", "distance"):
        solve.flag(
            TRAFFIC, f"--{column}-factor", type=float, metavar="TIME", help=f"the time that a unit of {column} is worth"
        )
    solve.flag(TRAFFIC, "--skims", metavar="FILE", help="write the times between zones, at a traffic equilibrium")
    for flag, what in (("paths", "the routes from supplies to demands"), ("ranges", "how far each cost may move")):
        solve.flag(
            WRITING,
            f"--{flag}",
            nargs="?",
            const="",
            metavar="FILE",
            help=f"write {what}; with no file, in the workbook",
        )
    solve.flag(WRITING, "--repair", metavar="FILE", help="if there is no plan, write the least widening that gives one")
    solve.flag(WRITING, "--coordinates", metavar="FILE", help="a table of each node's x and y, for --plot")

    assign = solver(
        "assign", "match rows to columns", "a matrix of costs, in which a blank forbids a pair, or a list of pairs"
    )
    assign.flag(MODEL, "--maximize", action="store_true", help="the cells are scores")

    transport = solver(
        "transport", "ship from rows to columns", "costs, with a column Supply and a row Demand, or a list of routes"
    )
    transport.flag(READING, "--rows", metavar="FILE", help="the supplies, if they are not in the table")
    transport.flag(READING, "--cols", metavar="FILE", help="the demands, if they are not in the table")
    transport.flag(MODEL, "--at-most", choices=("supply", "demand"), help="let this side fall short")
    for term in ("quadratic", "entropy"):
        transport.flag(
            MODEL, f"--{term}", type=float, default=0, metavar="WEIGHT", help=f"the weight of the {term} term"
        )

    balance = solver("balance", "fit a table to new totals", "a matrix, in which a blank is 0")
    balance.flag(READING, "--rows", metavar="FILE", required=True, help="the rows' totals")
    balance.flag(READING, "--cols", metavar="FILE", required=True, help="the columns' totals")
    balance.flag(MODEL, "--scale-to", choices=("rows", "columns"), help="if the totals differ, whose sum to trust")
    balance.flag(MODEL, "--divergence", choices=DIVERGENCES, default="entropy", help="gras takes negative cells")

    for own in (assign, transport, balance):
        own.flag(
            READING,
            "--names",
            choices=(*NAMED, "pairs"),
            help="whether the rows or the columns have names, or each line is a pair, if that is ambiguous",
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
    check.flag(SOLVING, "--tol", type=float, help="allow this error (default: none in whole numbers, else 1e-8)")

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
        own.flag(MODEL, "--unmatched-cost", type=float, metavar="COST", help="let a row of an assignment stay single")
    for own in (solve, assign, transport, balance, check):
        own.flag(
            READING, "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or , if it is ambiguous"
        )
        own.flag(
            READING, "--columns", action="append", metavar="ROLE=NAME,...", help="name columns, as in cost=Distance"
        )
        own.flag(READING, "--sheet", metavar="NAME", help="the sheet to read, if the file is an Excel workbook")
    for own in (solve, assign, transport, balance, check, info):
        own.flag(WRITING, "--json", action="store_true", help="print one JSON object")
    return top


def _add_solving_flags(own: _Parser) -> None:
    own.flag(WRITING, "-o", "--output", metavar="FILE", help="write the answer: .csv, .tsv, .xlsx, .parquet or DIMACS")
    own.flag(WRITING, "--prices", metavar="FILE", help="write a table of the nodes and their prices")
    own.flag(WRITING, "--save", metavar="FILE", help="keep the solution, with its proof, as .npz")
    own.flag(SOLVING, "--start", metavar="FILE", help="begin from a saved solution, or from a table of answers")
    own.flag(WRITING, "--plot", metavar="FILE", help="draw the answer: .png, .svg or .pdf")
    own.flag(
        SOLVING,
        "--method",
        default="auto",
        choices=("auto", *NAMES),
        metavar="NAME",
        help="the algorithm (default: auto)",
    )
    own.flag(SOLVING, "--backend", choices=BACKENDS, help="where to solve (default: numba, on the CPU)")
    own.flag(SOLVING, "--tol", type=float, help="the tolerance of an inexact method (default: 1e-8)")
    own.flag(SOLVING, "--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    own.flag(SOLVING, "--max-iterations", type=int, metavar="COUNT", help="stop after so many iterations")
    own.flag(SOLVING, "--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")


def _add_network_flags(own: _Parser) -> None:
    own.flag(
        READING,
        "--nodes",
        "--trips",
        action="append",
        metavar="FILE",
        help="a table of supplies or demands, or of trips",
    )
    own.flag(READING, "--no-bound", metavar="NUMBER", help="the number that stands for no bound, or none")
    own.flag(MODEL, "--at-most", choices=("supply", "demand"), help="let this side fall short")
    for end in ("source", "sink"):
        own.flag(MODEL, f"--{end}", action="append", metavar="NODE", help=f"a {end}, for a max flow")
