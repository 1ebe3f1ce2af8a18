"""What the command prints and writes."""

import contextlib
import functools
import json
import math
import os
import sys
from argparse import Namespace
from typing import Any, BinaryIO, TextIO

import simdflow as sf
from simdflow import frames, plan_frames
from simdflow.analysis import is_plan
from simdflow.extras import needed
from simdflow.formats import answers, dimacs_matching, dimacs_solution, saved
from simdflow.formats.writing import as_text_file, written_whole
from simdflow.problems import Problem
from simdflow.results.solutions import Solution

INPUTS, OUTPUTS = (
    ("file", "rows", "cols", "coordinates"),
    ("output", "prices", "skims", "paths", "ranges", "repair", "save", "plot"),
)
PICTURES = (".png", ".svg", ".pdf")
TABLES = ".csv, .tsv, .xlsx or .parquet"


def print_json(fields: dict[str, Any], file: TextIO | None = None) -> None:
    finite = {
        key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in fields.items()
    }
    print(json.dumps(finite), file=file)


def print_table(rows: dict[str, Any], file: TextIO | None = None) -> None:
    print("\n".join(f"{key:10} {value}" for key, value in rows.items()), file=file)


def solution_format(problem: Problem) -> Any:
    return dimacs_matching if isinstance(problem, sf.Assignment) else dimacs_solution


def opened(path: str) -> contextlib.AbstractContextManager[BinaryIO]:
    return contextlib.nullcontext(sys.stdout.buffer) if path == "-" else written_whole(path)


class Outputs:
    """The files that the flags ask for. They are opened at once, so that a bad path costs no solve."""

    def __init__(self, flags: Namespace, stack: contextlib.ExitStack) -> None:
        self.paths = {name: path for name in OUTPUTS if (path := getattr(flags, name, None)) is not None}
        self.sheets: list[str] = [name for name in ("paths", "ranges") if name in self.paths]
        for name in (name for name in self.sheets if self.paths[name] in ("", flags.output)):
            if not (flags.output or "").lower().endswith(".xlsx"):
                raise sf.InputError(f"--{name}: give it a file of its own, or give --output a workbook")
            del self.paths[name]
        given = [*(getattr(flags, name, None) for name in INPUTS), *(getattr(flags, "nodes", None) or ())]
        taken = {os.path.realpath(path) for path in given if path not in (None, "-")}
        self.suffixes: dict[str, str | None] = {}
        for name, path in self.paths.items():
            if os.path.realpath(path) in taken and (os.path.isfile(path) or not os.path.exists(path)):
                raise sf.InputError(f"--{name}: {path} is in use as another of this command's files")
            taken.add(os.path.realpath(path))
            self.suffixes[name] = _suffix(name, path)
        self.files = {name: stack.enter_context(opened(path)) for name, path in self.paths.items()}

    def expect(self, problem: Problem, is_dimacs: bool) -> None:
        """Refuses what this problem cannot give. Only DIMACS input has a DIMACS solution."""
        asked = {*self.sheets, *self.paths}
        if "ranges" in asked and not (
            isinstance(problem, sf.MinCostFlow) and not (problem.has_gains() or problem.periods)
        ):
            raise sf.InputError("--ranges: it needs a min-cost flow of one commodity, with no gains or periods")
        is_flow = isinstance(problem, sf.MinCostFlow | sf.MulticommodityFlow | sf.StochasticFlow)
        for name in asked & {"paths", "repair"}:
            if not (is_flow or (name == "paths" and isinstance(problem, sf.MaxFlow))):
                raise sf.InputError(f"--{name}: it needs a min-cost flow or a plan")
        if "output" in self.paths and self.suffixes["output"] is None and not is_dimacs:
            if (path := self.paths["output"]) != "-" and (os.path.isfile(path) or not os.path.exists(path)):
                raise sf.InputError(f"--output: give {path} the ending {TABLES}")
            self.suffixes["output"] = ".csv"

    def write(self, solution: Solution, positions: Any) -> list[str]:
        """Returns the paths that are left alone, since the solution has nothing for them."""
        skipped, main = [], "plan" if isinstance(solution.problem, sf.Balance) else "arcs"
        second = "skims" if isinstance(solution.problem, sf.Equilibrium) else "nodes"
        parts = {name: [name] for name in self.files} | {"output": [main, second, *self.sheets], "prices": ["nodes"]}
        has_summary = solution.ROWS == "scenario" or (is_plan(solution) and solution.problem.needs_expansion)
        table = functools.cache(lambda part: frames.columns_of(solution, part))
        for name, file in self.files.items():
            path, suffix = self.paths[name], self.suffixes[name]
            if name == "plot":
                from simdflow import plot

                plot._overview(solution, positions).savefig(file, format=(suffix or "")[1:], dpi=130)
            elif name == "save":
                saved.write(file, solution)
            elif name == "repair" and suffix is not None:
                columns = frames.of_repair(solution.problem, sf.repair(solution.problem))
                answers.write_tables(file, path, suffix, {name: columns})
            elif suffix is None and solution.status != "limit":
                with as_text_file(file) as text:
                    solution_format(solution.problem).write_solution(text, solution)
            elif suffix is not None and solution.status == "optimal":
                wanted = parts[name][: None if suffix == ".xlsx" else 1]
                tables = (
                    plan_frames.workbook(solution) if has_summary and suffix == ".xlsx" and name == "output" else {}
                )
                answers.write_tables(
                    file, path, suffix, tables | {one: table(one) for one in wanted if one not in tables}
                )
            else:
                skipped.append(path)
        return skipped


def _suffix(name: str, path: str) -> str | None:
    suffix = os.path.splitext(path)[1].lower()
    if name == "plot":
        if suffix not in PICTURES:
            raise sf.InputError(f"--plot: give {path} the ending .png, .svg or .pdf")
        needed("matplotlib", "--plot")
        return suffix
    if name == "save":
        if suffix != ".npz":
            raise sf.InputError(f"--save: give {path} the ending .npz")
        return suffix
    table = answers.suffix_of(path)
    is_misleading = (
        path.lower().removesuffix(".gz").endswith((*answers.SUFFIXES, *PICTURES, ".json", ".npz", ".xls", ".ods"))
    )
    if table is None and (is_misleading or (name != "output" and path != "-")):
        raise sf.InputError(f"--{name}: give {path} the ending {TABLES}")
    return table or (".csv" if name != "output" else None)
