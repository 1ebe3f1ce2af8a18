"""Counts what a default solve on CuPy does, with no GPU: the real CuPy runs it on the tests' virtual device."""

import functools
import json
import sys
from unittest import mock

import numpy as np
import virtual_gpu
from device_times import problem_of
from families import placed
from timing import header, row
from virtual_gpu import compiling

import simdflow as sf
from simdflow.arrays import to_host
from simdflow.methods.watch import Watch

COUNTS = ("calls", "kernels", "rounds", "reads", "bytes")


def counted(call, data, **options):
    """The solution, and the device's work from its arrays to its answer, in a second solve of that shape."""
    on_host, begin = [], Watch.begin

    def noted(watch, method):
        # The driver begins each bulk method, on a device or on the host. A serial method begins itself.
        caller = sys._getframe(1)
        is_driver = caller.f_globals["__name__"] == "simdflow.solver.driver"
        if not (is_driver and caller.f_locals["setup"].ops.name == "cupy") and method not in on_host:
            on_host.append(method)
        begin(watch, method)

    def solve():
        given = placed(data, sf.kernels.backend("cupy"))
        work = virtual_gpu.Work()
        solution = getattr(sf, call)(**given, backend="cupy", strict=False, **options)
        return solution, {name: work[name] for name in COUNTS}, work.modules

    _, first, modules = solve()
    with mock.patch.object(Watch, "begin", noted):
        solution, counts, _ = solve()
    return (
        solution,
        modules,
        {
            "steps": int(np.max(to_host(solution.iterations))),
            **counts,
            "first_calls": first["calls"],
            "host_stages": [name for name in on_host if name in solution.method.split("+")],
            "method": solution.method,
            "solved": bool(np.all(solution.status == "optimal")),
        },
    )


def compile_times(modules):
    """The seconds that NVRTC takes for our kernels, and for CuPy's own, with nothing in any cache."""
    return {
        "nvrtc_ours": round(sum(_seconds(module) for module in modules if module.is_ours), 1),
        "nvrtc_cupy": round(sum(_seconds(module) for module in modules if not module.is_ours), 1),
    }


_seconds = functools.cache(compiling.seconds_in_nvrtc)


def main(options):
    """Exits with 1 if a solve was cut short: its counts are then too low."""
    virtual_gpu.install(optimises=options.scale > 0.1)
    found = {}
    if not options.json:
        titles = "Problem", "Steps", *map(str.capitalize, COUNTS), "On the host"
        header(*titles, *["NVRTC: ours + CuPy's"] * options.nvrtc)
    for name in options.problems:
        _, modules, counts = counted(*problem_of(name, options), time_limit=options.limit)
        found[name] = counts = counts | (compile_times(modules) if options.nvrtc else {})
        if not counts["solved"]:
            print(f"{name}: not solved in {options.limit:g} s, so its counts are too low", file=sys.stderr)
        if not options.json:
            cells = [*(f"{counts[one]:,}" for one in ("steps", *COUNTS[:-1])), f"{counts['bytes'] / 1e9:.3g} GB"]
            cells = [cell if counts["solved"] else f"over {cell}" for cell in cells]
            times = [f"{counts['nvrtc_ours']} + {counts['nvrtc_cupy']} s"] if options.nvrtc else []
            row(name, *cells, ", ".join(counts["host_stages"]), *times)
    if options.json:
        print(json.dumps(found, indent=1))
    return int(not all(counts["solved"] for counts in found.values()))
