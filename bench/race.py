"""Times `auto` beside the quickest named method, on every linear workload and at several sizes.

A named method is stopped once it has taken as long as `auto`. With --counts it instead prints each method's seconds
for a billion units of counted work. A race is fair where those are alike.
"""

import argparse
import functools
import time

import families
import fresh_workloads
import workloads
from timing import best_of, header, row

import simdflow as sf
from simdflow.kernels import effort

FLOWS = ("network_simplex", "epsilon_relaxation", "shortest_path", "interior_point")
METHODS = {
    "flow": FLOWS,
    "maxflow": ("search_trees", "epsilon_relaxation"),
    "gains": ("network_simplex", "interior_point"),
    "transport": FLOWS[:2],
    "commodities": ("path_generation", "interior_point"),
}
LEFT_OUT = ("entropy", "quadratic", "histograms", "minibatch", "images")  # These are curved, or have a first stage.
WORKLOADS = {
    name: workload
    for name, workload in (families.FAMILIES | workloads.FAMILIES | fresh_workloads.FAMILIES).items()
    if name.partition("_")[0] in METHODS and not any(word in name for word in LEFT_OUT)
}


class Counter:
    work = 0

    def spend(self, work):
        self.work += work

    def finish(self):
        pass


def compared(solve, methods):
    """Return the cells of one size: the seconds of `auto`, and those over the best method's."""
    seconds, solution = best_of(5, solve, patience=1)
    best = seconds, None
    for method in methods:
        named, other = best_of(5, functools.partial(solve, method=method, time_limit=best[0]), patience=0.3)
        if other.status == "optimal":
            assert abs(other.objective - solution.objective) <= 1e-7 * abs(solution.objective)
            best = min(best, (named, method), key=lambda pair: pair[0])
    return f"{seconds:.3g} s", f"{seconds / best[0]:.1f}x {best[1]}" if best[1] else "under 1"


def rates(solve, methods):
    for method in methods:
        with effort.metered(counter := Counter()):
            began = time.perf_counter()
            is_done = solve(method=method, time_limit=5).status == "optimal"
        yield f"{method} {(time.perf_counter() - began) / counter.work * 1e9:.1f}" if is_done else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", default=[""], help="of the workloads to run")
    parser.add_argument("--scales", nargs="+", type=float, default=[0.1, 1, 3])
    parser.add_argument("--counts", action="store_true")
    options = parser.parse_args()
    header("Workload", *(title for scale in options.scales for title in (f"`auto` at {scale:g}", "Over the best")))
    for name in (name for name in WORKLOADS if name.startswith(tuple(options.prefixes))):
        (call, family), methods, cells = WORKLOADS[name], METHODS[name.partition("_")[0]], []
        for method in methods:  # It compiles, or loads the compiled code.
            getattr(sf, call)(**family(0, 0.02), method=method, time_limit=0.2, strict=False)
        for scale in options.scales:
            solve = functools.partial(getattr(sf, call), **family(0, scale), strict=False)
            if options.counts:
                cells += [", ".join(filter(None, rates(solve, methods))), ""]
            else:
                cells += compared(solve, methods)
        row(name, *cells)


if __name__ == "__main__":
    main()
