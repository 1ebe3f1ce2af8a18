"""Times reading a table of arcs with named nodes."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv
from timing import alone, best_of, header, peak, row

import simdflow as sf


def written(path, arcs):
    """Eight arcs a node."""
    rng = np.random.default_rng(0)
    ends = (pa.array(rng.integers(arcs // 8, size=arcs)).cast(pa.string()) for _ in range(2))
    tail, head = (compute.binary_join_element_wise("site", ids, "-") for ids in ends)
    cost = rng.integers(1, 10_000, arcs)
    table = pa.table({"from": tail, "to": head, "cost": cost, "capacity": rng.integers(1, 1000, arcs)})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
    return path


def measured(path):
    """The seconds, and the process's peak in GB."""
    seconds = best_of(2, lambda: sf.read(path).num_arcs, patience=20)[0]
    return seconds, peak() / 1e9


def main():
    header("CSV with whole costs", "1,000,000 arcs", "10,000,000 arcs", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        runs = [alone(measured, written(Path(folder, "arcs.csv"), arcs)) for arcs in (10**6, 10**7)]
    for name, unit, few, many in zip(("Time", "The process's peak memory"), ("s", "GB"), *runs, strict=True):
        row(name, f"{few:.2g} {unit}", f"{many:.2g} {unit}", f"{many / few:.1f}")


if __name__ == "__main__":
    main()
