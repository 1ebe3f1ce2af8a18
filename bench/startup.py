"""Times what comes before a solve: the import, the first compile, a tiny command, and reading a file."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import best_of, header, row

import simdflow as sf


def main():
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments, cache="warm"):
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{cache}"}
            return subprocess.run(
                [sys.executable, *arguments], env=environment, cwd=folder, capture_output=True, text=True
            )

        def command(line, **settings):
            python("-m", "simdflow", *line.split(), **settings).check_returncode()

        for line in ("--nodes 16 -o tiny.min", "--nodes 65536 -o large.min", "--nodes 65536 -o large.min.gz"):
            command(f"generate {line}")
        Path(folder, "bad.min").write_text("p min 5 1000000000000\n")
        floats = "import simdflow as sf; p = sf.read('large.min'); sf.solve(p.replace(cost=p.cost / 7, upper=1e30))"
        curved = "import simdflow as sf; sf.solve(sf.generate.netgen(4096).replace(quadratic=1))"
        small, large = (f"import simdflow as sf; sf.solve(sf.generate.assign_geometric({n}))" for n in (10, 1000))
        header("Step", "Result")
        for step, count, call in (
            ("`python -c 'import simdflow'`", 5, lambda: python("-c", "import simdflow")),
            ("First `simdflow solve` ever, 128 arcs", 1, lambda: command("solve tiny.min")),
            ("First `simdflow solve` ever, 524,288 arcs", 1, lambda: command("solve large.min", cache="large")),
            ("The same from Python, in floats", 1, lambda: python("-c", floats, cache="floats").check_returncode()),
            (
                "First quadratic solve ever, 32,768 arcs",
                1,
                lambda: python("-c", curved, cache="curved").check_returncode(),
            ),
            ("First assignment ever, 10 x 10", 1, lambda: python("-c", small, cache="small").check_returncode()),
            (
                "The first after it that needs the auction",
                1,
                lambda: python("-c", large, cache="small").check_returncode(),
            ),
            ("Later `simdflow solve`, 128 arcs", 5, lambda: command("solve tiny.min")),
            ("Refusing a header of 10^12 arcs", 5, lambda: python("-m", "simdflow", "solve", "bad.min")),
        ):
            row(step, f"{best_of(count, call)[0]:.2f} s")
        for name in ("large.min", "large.min.gz"):
            seconds, problem = best_of(5, lambda name=name: sf.read(Path(folder, name)))
            row(f"Reading `{name}`", f"{problem.num_arcs / seconds / 1e6:.1f} million arcs a second")


if __name__ == "__main__":
    main()
