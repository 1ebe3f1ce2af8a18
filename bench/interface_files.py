"""The sections of interfaces.py on files: reading and writing them, and whole runs of the command."""

import contextlib
import io
import subprocess
import sys
from functools import partial

import numpy as np
from interface_problems import network
from scipy import optimize

import simdflow as sf
from simdflow import cli, frames
from simdflow.formats import answers

WITH_LEMON = """
import csv, numpy as np
from pylmcf.pylmcf_cpp import lmcf
arcs, nodes = ([*csv.DictReader(open(name))] for name in ("arcs.csv", "nodes.csv"))
ids = {row["node"]: k for k, row in enumerate(nodes)}
tail, head = (np.array([ids[row[end]] for row in arcs]) for end in ("from", "to"))
supply, upper, cost = (
    np.array([round(1000 * float(row[title])) for row in rows])
    for rows, title in ((nodes, "supply"), (arcs, "capacity"), (arcs, "cost"))
)
print(lmcf(supply, tail, head, upper, cost))
"""
WITH_SCIPY = """
import numpy as np, scipy.optimize
print(scipy.optimize.linear_sum_assignment(np.loadtxt("cost.csv", delimiter=",")))
"""


def tables(arcs):
    import pandas as pd

    net = network(arcs, False)
    names = np.array([f"site {node}" for node in range(net["supply"].size)], object)
    ends = {"from": names[net["tail"]], "to": names[net["head"]]}
    return pd.DataFrame(ends | {"cost": net["cost"], "capacity": net["upper"]}), pd.DataFrame(
        {"node": names, "supply": net["supply"]}
    )


def save_matrix(size):
    np.savetxt("cost.csv", np.random.default_rng(0).random((size, size)), "%.5f", ",")


def quietly(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main(arguments) == 0


def write_answer(solution, suffix):
    """As the command does."""
    with open(f"ours{suffix}", "wb") as file:
        answers.write_tables(file, file.name, suffix, {"arcs": frames.columns_of(solution, "arcs")})


def files():
    """A peer's reading ends with arrays of node ids and numbers."""
    import pandas as pd
    import pyarrow as pa
    from pyarrow import compute, csv, parquet

    def by_pandas(read, *sources):
        arcs, nodes = map(read, sources)
        ids = pd.Index(nodes["node"])
        return [
            ids.get_indexer(arcs["from"]),
            ids.get_indexer(arcs["to"]),
            arcs["cost"].to_numpy(),
            arcs["capacity"].to_numpy(),
        ]

    def by_arrow(read, *sources):
        arcs, nodes = map(read, sources)
        ends = [compute.index_in(arcs[end], nodes["node"]) for end in ("from", "to")]
        return [column.to_numpy() for column in (*ends, arcs["cost"], arcs["capacity"])]

    arrow = {".csv": (csv.read_csv, csv.write_csv), ".parquet": (parquet.read_table, parquet.write_table)}
    for count, suffix in ((1000, ".csv"), (200_000, ".csv"), (200_000, ".parquet"), (5000, ".xlsx")):
        given, paths, size = tables(count), (f"arcs{suffix}", f"nodes{suffix}"), f"{suffix[1:]}, {count:,} arcs"
        word = suffix[1:].replace("xlsx", "excel")
        for frame, path in zip(given, paths, strict=True):
            getattr(frame, f"to_{word}")(path, index=False)
        solution = sf.solve(sf.read(*given))
        answer, ours = solution.to_frame(), partial(sf.read, *paths)
        yield f"read {size}, beside pandas", ours, {"pandas": partial(by_pandas, getattr(pd, f"read_{word}"), *paths)}
        writers = {"pandas": partial(getattr(answer, f"to_{word}"), f"theirs{suffix}", index=False)}
        if suffix in arrow:
            read, write = arrow[suffix]
            yield f"read {size}, beside PyArrow", ours, {"PyArrow": partial(by_arrow, read, *paths)}
            writers = {
                "PyArrow": partial(lambda write, frame: write(pa.Table.from_pandas(frame), "theirs"), write, answer)
            }
        yield f"write {size}", partial(write_answer, solution, suffix), writers
        if suffix == ".parquet":
            yield (
                f"read a data frame, {count:,} arcs",
                partial(sf.read, *given),
                {"pandas": partial(by_pandas, pd.DataFrame, *given)},
            )
    quietly("generate", "netgen", "--nodes", "65536", "--output", "net.min")
    with open("net.min") as lines:
        above = next(k for k, line in enumerate(lines) if line.startswith("a"))
    options = csv.ReadOptions(skip_rows=above, autogenerate_column_names=True), csv.ParseOptions(delimiter=" ")
    yield (
        "read DIMACS, 524,288 arcs",
        partial(sf.read, "net.min"),
        {"PyArrow": partial(csv.read_csv, "net.min", *options)},
    )
    save_matrix(1000)
    script = {"NumPy and SciPy": lambda: optimize.linear_sum_assignment(np.loadtxt("cost.csv", delimiter=","))}
    yield "assign cost.csv, 1,000 x 1,000, in this process", partial(quietly, "assign", "cost.csv"), script


def command():
    def python(*arguments):
        return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)

    for frame, path in zip(tables(100), ("arcs.csv", "nodes.csv"), strict=True):
        frame.to_csv(path, index=False)
    save_matrix(10)
    ours = python("-m", "simdflow", "solve", "arcs.csv", "--nodes", "nodes.csv")
    yield "simdflow solve, 100 arcs", ours, {"a script with LEMON": python("-c", WITH_LEMON)}
    yield (
        "simdflow assign, 10 x 10",
        python("-m", "simdflow", "assign", "cost.csv"),
        {"a script with SciPy": python("-c", WITH_SCIPY)},
    )


SECTIONS = {section.__name__: section for section in (files, command)}
