"""Times reading a table of arcs with named nodes."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv
from timing import best_of, header, row

import simdflow as sf


def written(path, arcs, has_floats):
    """Eight arcs a node."""
    rng = np.random.default_rng(0)
    ends = (pa.array(rng.integers(arcs // 8, size=arcs)).cast(pa.string()) for _ in range(2))
    tail, head = (compute.binary_join_element_wise("site", ids, "-") for ids in ends)
    cost = rng.random(arcs) * 100 if has_floats else rng.integers(1, 10_000, arcs)
    table = pa.table({"from": tail, "to": head, "cost": cost, "capacity": rng.integers(1, 1000, arcs)})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
    return path


def main():
    header("CSV", "1,000,000 arcs", "10,000,000 arcs", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name, has_floats in (("Whole costs", False), ("Costs of 17 digits", True)):
            paths = (written(Path(folder, "arcs.csv"), arcs, has_floats) for arcs in (10**6, 10**7))
            few, many = (best_of(3, lambda path=path: sf.read(path), patience=20)[0] for path in paths)
            row(name, f"{few:.2f} s", f"{many:.1f} s", f"{many / few:.1f}")


if __name__ == "__main__":
    main()
