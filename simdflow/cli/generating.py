"""The `generate` command."""

import inspect
from argparse import Namespace
from typing import Any

import simdflow as sf
from simdflow.cli.outputs import opened
from simdflow.formats import answers
from simdflow.formats.dimacs_writer import write_problem
from simdflow.formats.writing import as_text_file
from simdflow.problems.inputs import require_count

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
    if (flags.output or "").lower().removesuffix(".gz").endswith((*answers.SUFFIXES, ".json")):
        raise sf.InputError(f"{flags.output}: the output is DIMACS text, so give it a name such as network.min")
    with opened(flags.output or "-") as file, as_text_file(file) as output:
        write_problem(output, _generated(flags.family, **settings), f"simdflow generate {flags.family} {given}")
    return 0
