"""The CUDA path, by every means that runs with no GPU. Nothing here may skip on Linux."""

import ast
import functools
import re
import subprocess
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import cases
import convex
import gains
import numpy as np
import optional
import pytest
import scipy.sparse
import tables
import virtual_gpu
from devices import host, moved, on, reads_of, selected, virtual_only
from forms import BULK, title
from test_primitives import every_operation
from virtual_gpu import compiling

import simdflow as sf
from simdflow.interop import derivative
from simdflow.kernels import At, clock, multilevel
from simdflow.kernels.cuda import backend as cupy_backend
from simdflow.kernels.cuda import source as cuda_source
from simdflow.kernels.cuda import tracing
from simdflow.kernels.rules import same
from simdflow.methods.bulk.common import frontier, relaxing
from simdflow.solver import plan

ARCHITECTURES = (75, 80, 90, 100, 120)
cupy = optional.module("cupy")
pytestmark = virtual_only


@pytest.fixture(scope="module")
def sources():
    """Every source that the methods, the checker and the primitives print, in every dtype; and the rules."""
    work = virtual_gpu.Work()
    tracing.traced.cache_clear(), tracing.traced_if_possible.cache_clear()
    rules, sweep = set(), cupy_backend.CupyBackend.map

    def noted(ops, rule, *operands):
        rules.add(rule.__name__)
        return sweep(ops, rule, *operands)

    with selected("cupy") as ops, mock.patch.object(cupy_backend.CupyBackend, "map", noted):
        for status in ("optimal", "infeasible", "unbounded"):
            case = next(case for case in map(cases.whole, range(99)) if case.status == status and case.problem.num_arcs)
            for problem in (
                case.problem,
                *(cases.in_units(case, 0.1, 0.37, dtype).problem for dtype in (np.float32, np.float64)),
            ):
                for form in BULK[:2]:  # the methods that transport does not run below
                    solution = sf.solve(moved(ops, problem), method=form.settings, strict=False)
                    assert sf.certify(solution.problem, solution)
        sf.solve(moved(ops, sf.generate.genrmf(2)), method="epsilon_relaxation")
        sf.solve(moved(ops, sf.MinCostFlow([0, 1], [1, 0], [1.0, 1], [1.0, -1], quadratic=1.0)))
        for family, method in (
            ("quadratic", "dual_relaxation"),
            ("quadratic", "epsilon_relaxation"),
            ("power", "alternating_step"),
            ("power", "dual_newton"),
            ("entropy", "alternating_step"),
        ):
            problem = convex.problem_of(family, 1, True, nodes=4, arcs=9, ranged=False)
            sf.solve(moved(ops, problem), method=method, max_iterations=45, strict=False)
        for family, method in (("linear", "alternating_step"), ("quadratic", "pmd"), ("quadratic", "dual_relaxation")):
            problem = moved(ops, gains.problem_of(family, 1, True, nodes=4, arcs=9))
            sf.solve(problem, method=method, max_iterations=45, strict=False)
        sf.solve(problem, method="interior_point", strict=False)
        with (
            mock.patch.multiple(frontier, CAPACITIES=(16,), DEARER=1 / 4),
            mock.patch.object(multilevel, "FEWEST_NODES", 0),
            mock.patch.object(plan, "_generates_columns", lambda network, request: request.has_free_arcs),
        ):
            sf.solve(moved(ops, sf.generate.netgen(11, seed=1)), method="epsilon_relaxation")
            sf.solve(moved(ops, sf.generate.netgen(11, seed=1).replace(quadratic=1.0)), method="dual_newton")
            sf.transport(1, 1, ops.asarray(np.zeros((7, 7))), method="interior_point")  # ties are rounded bit by bit
        arbitrage = sf.MinCostFlow([0, 0], [0, 0], [-1, 0], [0], gain=[2, 0])
        assert sf.solve(moved(ops, arbitrage), method="alternating_step", strict=False).status == "unbounded"
        layout = ops.layout(ops.asarray([0, 1], np.int32), ops.asarray([1, 0], np.int32), 2)
        wide = type(layout)(*(array.astype(np.int64) for array in layout))
        for dtype in (np.float32, np.float64, np.int64):
            values = ops.asarray(np.ones(4), dtype)
            for ends in (layout, wide):
                for primitive in (ops.segment_sum, ops.segment_scan, ops.best_two, ops.segment_copy):
                    primitive(ends, values)
                ops.scatter_min(values, ends.node, values)
            if dtype != np.int64:
                ops.log_sum_exp(layout, values)
                ops.map(every_operation, values, At(values, layout.node), layout.sign, values[0], 0.7)
        for dtype in (np.float32, np.float64):
            sf.assignment(ops.asarray(np.eye(2), dtype))
        sf.assignment(scipy.sparse.eye_array(2), backend="cupy")
        sf.solve(moved(ops, sf.generate.genrmf(2)))
        for kind, method, features in tables.EVERY_RULE:
            sf.solve(
                moved(ops, tables.problem(1, kind, (3, 4), features, False)),
                method=method,
                max_iterations=60,
                strict=False,
            )
        sf.transport(
            *map(ops.asarray, ([1.0, 1e-30], [1.0, 1e-30], np.eye(2))), quadratic=1.0, max_iterations=4, strict=False
        )
        sf.transport(*map(ops.asarray, ([1, 2], [1, 2], np.eye(2, dtype=int))), method="epsilon_relaxation")
        nearly_linear = sf.Transport([1.0, 2], [2.0, 1], scipy.sparse.coo_array(1 + np.eye(2)), quadratic=1e-6)
        sf.solve(nearly_linear, backend="cupy", start=sf.solve(nearly_linear, backend="cupy"))
        soft = sf.Transport([1.0, 2], sf.Soft([2.0, 2], 1), np.eye(2), entropy=1.0)
        sf.solve(soft, backend="cupy")
        network, prices = nearly_linear.network(ops), ops.asarray(np.ones(4))
        held = derivative.held_at(1e-8, network, prices, prices)
        derivative.response_of(ops, 1e-6, network, held, prices, prices)
        shared = sf.multicommodity_flow([0, 0], [1, 1], [1, 2], [[1, -1], [2, -2]], upper=2, backend="cupy")
        sf.multicommodity_flow([0, 1], [1, 0], [-1, 2], [[1, -1]], backend="cupy")  # its cycle has no limit
        traffic = sf.equilibrium([0, 0], [1, 1], [1, 2], 1, [[0, 3]], b=1, power=1, backend="cupy", tol=1e-6)
        assert shared.objective == pytest.approx(4) and host(traffic.skims)[0] == pytest.approx([0, 10 / 3], rel=1e-4)
    return sorted(module.source for module in work.modules if module.is_ours), rules


def rules_in_the_package():
    """The first argument of every sweep, outside the code that runs only on the host or under JAX."""
    for path in (package := Path(sf.__file__).parent).rglob("*.py"):
        if {"serial", "numba", "jax"} & set(path.relative_to(package).parts) or path.name == "program.py":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            is_sweep = isinstance(node, ast.Call) and re.fullmatch(
                r"(\w+\.)?(ops|self)\.(map|total|reduce|scan|to_nodes)", ast.unparse(node.func)
            )
            if is_sweep and re.fullmatch(r"\w+\.?\w*( if \w+ else \w+)?", name := ast.unparse(node.args[0])):
                yield from (part.rpartition(".")[2] for part in re.split(r" if \w+ else ", name))


def compile_with_nvrtc(source, architecture):
    """The log, which holds what ptxas says of each kernel."""
    options = [*cuda_source.OPTIONS, "-ftz=true", "--ptxas-options=-v", "--no-cache"]
    return compiling.run_nvrtc(source, options, f"sm_{architecture}")[1]


def spills(log):
    counts = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert counts and "error" not in log, log
    return sum(int(count) for pair in counts for count in pair)


def test_nvrtc_compiles_every_kernel_with_every_rule_and_spills_nothing(sources, everything):
    sources, printed = sources
    relays = [
        rule.__name__
        for fused_update in (relaxing.SCALING, relaxing.STORED, relaxing.ADDING)
        for rule in fused_update
        if rule
    ]
    wanted = {*rules_in_the_package(), *relays, "size_below"} - {"rule", "on_arc", "on_tail"}
    assert sum("// grid" in source for source in sources) == 2
    assert len(wanted) > 40 and wanted - printed == set()
    jobs = [(source, architecture) for source in sources for architecture in ARCHITECTURES]
    jobs = jobs if everything else [job for k, job in enumerate(jobs) if k % 5 == k // 5 % 5]
    with ThreadPoolExecutor(2) as pool:
        logs = list(pool.map(lambda job: compile_with_nvrtc(*job), jobs))
    assert [job for job, log in zip(jobs, logs, strict=True) if spills(log)] == []


def test_the_spill_check_can_fail():
    source = """extern "C" __global__ void __launch_bounds__(1024, 2) crowded(volatile double* data) {
        double held[64];
        _Pragma("unroll") for (int k = 0; k < 64; ++k) held[k] = data[k];
        _Pragma("unroll") for (int k = 0; k < 64; ++k) data[63 - k] = held[k];
    }"""
    assert spills(compile_with_nvrtc(source, 90)) > 0


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("values;\n  __syncthreads();\n", "values;\n", "a race"),
        ("values;\n  __syncthreads();\n", "values;\n  if (warp > 0) __syncthreads();\n", "barrier"),
        ("  values = warp_total(values);", "  if (lane < 16) values = warp_total(values);", "part of a warp"),
        ("i < stop; i += BLOCK) sum", "i <= stop; i += BLOCK) sum", "a read out of bounds"),
        ("partial[share] = sum", "partial[share + 1] = sum", "a write out of bounds"),
        ("    __threadfence();\n    is_last", "    is_last", "a race between a write and a later read"),
        ("== gridDim.x - 1", "== 0", "a read of what nothing wrote"),
    ],
    ids=["missing barrier", "divergent barrier", "half a warp", "stray read", "stray write", "no fence", "not last"],
)
def test_the_virtual_device_catches_a_planted_fault(old, new, complaint):
    values = np.random.default_rng(0).integers(1, 10**6, 9000)
    with on("cupy", is_exact=True) as ops:
        assert host(ops.total(same, ops.asarray(values))) == values.sum()
    planted = virtual_gpu.edited(lambda source: source.replace(old, new))
    with pytest.raises(AssertionError, match=complaint), planted, on("cupy", is_exact=True) as ops:
        ops.total(same, ops.asarray(values))


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("form", BULK, ids=title)
def test_a_block_costs_one_read_and_no_upload(form, unit):
    problem, counts, work = sf.generate.netgen(12, seed=1), [], virtual_gpu.Work()
    with selected("cupy") as ops:
        there = moved(ops, problem.replace(cost=problem.cost * unit))
        solution = sf.solve(
            there,
            method=form.settings,
            progress=lambda row: counts.append((work["reads"], work["uploads"])),
        )
    blocks = np.diff(counts[:-1], axis=0).tolist()  # the last row comes after the final check
    if form.name in ("pmd", "interior_point"):  # it has only some of its blocks judged, at a second read
        assert {tuple(block) for block in blocks} == {(1, 0), (2, 0)}
    else:
        assert len(blocks) >= 4 and blocks == [[1, 0]] * len(blocks)
    assert solution.method == form.name


def test_no_vector_leaves_the_device():
    problem = sf.generate.netgen(12, seed=1)
    with selected("cupy") as ops:
        for variant in (problem, problem.replace(upper=1), problem.replace(quadratic=9.0)):
            solution, largest = reads_of(functools.partial(sf.solve, moved(ops, variant), strict=False))
            assert solution.status == sf.solve(variant, strict=False).status and largest == 7 * 8  # the record


def test_a_jax_array_on_a_gpu_reaches_cupy_with_no_copy(monkeypatch):
    """JAX has no GPU here, so a CuPy array plays the part of one of its arrays."""

    class OnGpu:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

        def devices(self):
            return [types.SimpleNamespace(platform="gpu")]

    monkeypatch.setitem(sys.modules, "jax", types.SimpleNamespace(Array=OnGpu))
    with on("cupy") as ops:
        array = ops.asarray(np.arange(4.0))
        assert ops.asarray(OnGpu(array)).data.ptr == array.data.ptr


def test_a_solve_runs_on_the_device_of_its_arrays():
    problem = sf.generate.netgen(6, seed=1)
    with selected("cupy") as ops:
        with cupy.cuda.Device(1):
            there = moved(ops, problem)
        assert sf.solve(there).flow.device.id == 1 and cupy.cuda.Device().id == 0
        with pytest.raises(sf.InputError, match="CUDA devices 0 and 1"):
            there.replace(cost=ops.asarray(problem.cost))


def test_the_launcher_checks_type_length_and_device():
    with on("cupy") as ops:
        values, index = ops.asarray(np.arange(4.0)), ops.asarray(np.arange(4))
        with cupy.cuda.Device(1):
            elsewhere = ops.asarray(np.ones(4))
        for error, message, call in (
            (TypeError, "not a NumPy array", lambda: ops.map(same, np.ones(4))),
            (TypeError, "not int16", lambda: ops.map(same, values.astype(np.int16))),
            (TypeError, "cannot branch", lambda: ops.map(lambda x: x if x > 0 else -x, values)),
            (ValueError, "one length", lambda: ops.scatter_min(values, index, values[:3])),
            (ValueError, "one length", lambda: ops.map(max, values, At(values, index[:1]))),
            (ValueError, "over 8 ends", lambda: ops.segment_sum(ops.layout(index, index, 4), values)),
            (ValueError, "on device 1, not 0", lambda: ops.map(abs, elsewhere)),
        ):
            with pytest.raises(error, match=message):
                call()
        assert host(ops.map(abs, values[::2])).tolist() == [0, 2]


def test_the_clock_of_time_limits_stands_while_cupy_compiles(monkeypatch):
    from cupy.cuda import compiler

    monkeypatch.setattr(compiler, "_compile_module_with_cache", compiler._compile_module_with_cache)
    monkeypatch.setattr(compiler, "_compile_with_cache_cuda", lambda *arguments, **options: time.sleep(0.2))
    cupy_backend.forgive_compiling(compiler)
    behind = time.perf_counter() - clock.now()
    compiler._compile_module_with_cache("")
    assert time.perf_counter() - clock.now() - behind > 0.19


def test_a_missing_package_is_told_from_a_missing_driver(monkeypatch):
    def failing(status):
        def call():
            raise type("CUDARuntimeError", (RuntimeError,), {"status": status})(f"error {status}")

        return call

    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(sf.InputError, match=r"CuPy is not installed; pip install 'simdflow\[cuda12\]'"):
        cupy_backend.load()
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    for part, name, broken, message in (
        (cupy.cuda.nvrtc, "getVersion", failing(None), "NVRTC, is missing"),
        (cupy.cuda.runtime, "getDeviceCount", failing(35), "update the driver"),
        (cupy.cuda.runtime, "getDeviceCount", failing(100), "finds no GPU"),
        (cupy.cuda.runtime, "driverGetVersion", lambda: 0, "there is no NVIDIA driver"),
    ):
        monkeypatch.setattr(part, name, broken)
        with pytest.raises(sf.InputError, match=message):
            cupy_backend.load()


def test_with_no_virtual_device_cupy_solves_or_says_what_is_missing():
    script = "import simdflow as sf; print(sf.min_cost_flow([0], [1], [3], [1, -1], backend='cupy').objective)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "3\n" or "CuPy is installed, but" in done.stderr
