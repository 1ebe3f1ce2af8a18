"""The timed rows of device.py: a family or a DIMACS file, on one back end."""

import contextlib
from pathlib import Path

import judge
import numpy as np
import scipy.sparse
import virtual_gpu
from families import ANSWERS, FAMILIES, placed
from timing import best_of

import simdflow as sf
from simdflow.arrays import to_host

VIOLATION, AGREEMENT = 1.01e-8, 1e-6


@contextlib.contextmanager
def chosen(backend, options):
    """The back end, in the setting in which a solve runs."""
    is_virtual = backend == "cupy" and options.virtual
    if is_virtual:
        virtual_gpu.install(optimises=options.only == "files")
    ops = sf.kernels.backend(backend)
    with virtual_gpu.exact() if is_virtual else contextlib.nullcontext(), ops.scope([]):
        yield ops


def described(backend, options):
    try:
        with chosen(backend, options) as ops:
            return {"verdict": "ok", "details": ops.describe()}
    except sf.InputError as error:
        return {"verdict": "failed", "details": str(error)}


def read(path):
    """A DIMACS file as a call and its arguments. A .qfc file beside it ends with twice each arc's quadratic cost."""
    problem = sf.read(path)
    if isinstance(problem, sf.Assignment):
        return "assignment", {"cost": problem.cost}
    if isinstance(problem, sf.MaxFlow):
        return "max_flow", {name: getattr(problem, name) for name in ("tail", "head", "capacity", "source", "sink")}
    data = {name: getattr(problem, name) for name in ("tail", "head", "cost", "supply", "lower", "upper")}
    if (curvatures := Path(path).with_suffix(".qfc")).exists():
        data["quadratic"] = np.array(curvatures.read_text().split()[-problem.num_arcs :], float) / 2
    return "min_cost_flow", data


def problem_of(name, options):
    if name not in FAMILIES:
        return read(name)
    call, family = FAMILIES[name]
    return call, family(options.seed, options.scale)


def warmed(name, backend, options):
    """Fills the caches of compiled code. Those are on disk, so the timed process finds them."""
    if backend == "cupy" and options.virtual:
        return {"verdict": "ok"}
    call, data = problem_of(name, options)
    with chosen(backend, options) as ops:
        getattr(sf, call)(**placed(data, ops), backend=backend, time_limit=min(options.limit, 3), strict=False)
    return {"verdict": "ok"}


def timed(name, backend, options):
    """The best of up to three calls after the first, from arrays on the device to the answer on the host.

    The virtual device's times would mean nothing, so it solves once.
    """
    call, data = problem_of(name, options)
    with chosen(backend, options) as ops:
        given = placed(data, ops) | {"backend": backend, "time_limit": options.limit}

        def solve():
            solution = getattr(sf, call)(**given)
            answer = getattr(solution, ANSWERS[call])
            return solution.method, answer if scipy.sparse.issparse(answer) else to_host(answer)

        try:
            is_timed = not (backend == "cupy" and options.virtual)
            method, answer = solve()
            seconds, (method, answer) = best_of(3, solve, patience=1) if is_timed else (None, (method, answer))
        except sf.LimitError as error:
            return {"verdict": "too slow", "details": f"over {options.limit:g} s, by {error.solution.method}"}
    objective, violation = getattr(judge, call)(answer, **data)
    verdict = "ok" if violation <= VIOLATION else "wrong"
    return {"verdict": verdict, "seconds": seconds, "method": method, "objective": objective, "violation": violation}


def compared(outcome, on_numba):
    """With its details, and judged against Numba's objective where there is one."""
    if "seconds" not in outcome:
        return outcome
    took = "" if outcome["seconds"] is None else f"{outcome['seconds']:.3g} s "
    details = f"{took}by {outcome['method']}; objective {outcome['objective']:.12g}"
    if outcome["verdict"] == "wrong":
        details += f", but it breaks a constraint by {outcome['violation']:.0e}"
    elif on_numba and on_numba is not outcome and "seconds" in on_numba:
        if not abs(outcome["objective"] - on_numba["objective"]) <= AGREEMENT * abs(on_numba["objective"]):
            return outcome | {"verdict": "wrong", "details": f"{details}, not {on_numba['objective']:.12g}"}
        details += f"; {on_numba['seconds'] / outcome['seconds']:.2g} times Numba's speed" if took else ""
    return outcome | {"details": details}
