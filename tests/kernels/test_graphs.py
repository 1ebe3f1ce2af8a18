"""A block of steps is one launch of a CUDA graph. The stand-in counts the work, and refuses what a capture refuses."""

import gc
import sys
from pathlib import Path

import convex
import gains
import numpy as np
import pytest
import scipy.sparse
from devices import host, moved, selected
from emulation import driver, standin

import simdflow as sf
from simdflow.kernels import laplacian
from simdflow.kernels.cuda import graphs, program
from simdflow.kernels.rules import same
from simdflow.methods.bulk.row_action import RowAction

sys.path.append(str(Path(__file__).parents[2] / "bench"))
from device_counts import counted
from families import FAMILIES

CURVED = [name for name in FAMILIES if "quadratic" in name or "entropy" in name]
counts = standin.state.counts


def solved(family, scale=0.002, **options):
    call, make = FAMILIES[family]
    return counted(call, make(0, scale), standin.SerialKernel, **options)


@pytest.mark.parametrize("family", CURVED)
def test_a_curved_solve_makes_few_calls_and_a_block_is_a_launch_and_a_read(family):
    rows = []
    solution, found = solved(
        family, progress=lambda row: rows.append([counts[k] for k in ("calls", "launches", "reads")])
    )
    assert len(CURVED) == 7 and found["solved"] and found["host_stages"] == [] and found["calls"] <= 4000
    blocks = np.diff(rows[:-1], axis=0).tolist()  # the last row comes after the final check
    # A block may also be judged, and a sort parts its graph. Otherwise only the first of its phase or method does more.
    others = [block for block in blocks if block not in ([2, 1, 1], [4, 2, 2], [8, 3, 1], [10, 4, 2])]
    assert len(others) <= {"alternating_step": 0, "dual_newton": 4}.get(solution.method, 7) < len(blocks)


def kernels_a_step(solve, method):
    """From two blocks of different lengths."""
    totals = []
    for steps in (3, 5):
        counts.clear()
        assert solve(method=method, max_iterations=steps, strict=False).status == "limit"
        totals.append(counts["kernels"])
    return (totals[1] - totals[0]) / 2


def test_a_step_takes_at_most_twenty_kernels():
    rng = np.random.default_rng(0)
    cost, masses = rng.random((40, 40)), np.ones(40)
    with selected("stand-in", standin.SerialKernel) as ops:
        flow = moved(ops, sf.generate.netgen(64, seed=1).replace(quadratic=3.0))
        assert kernels_a_step(lambda **options: sf.solve(flow, **options), "alternating_step") == 4
        for table in (cost, scipy.sparse.coo_array(cost)):
            for terms in ({"entropy": 1e-2}, {"quadratic": 0.1}, {"entropy": 1e-2, "upper": 0.3}):
                problem = sf.Transport(
                    masses, sf.Between(masses / 2, 2 * masses) if "upper" in terms else masses, table, **terms
                )
                solve = lambda problem=problem, **options: sf.solve(problem, backend="cupy", **options)  # noqa: E731
                assert 4 < kernels_a_step(solve, RowAction()) <= 20


def conjugate_gradients(ops, layout, weights, side):
    system = laplacian.System(layout, same, weights, 0 * side + 9, 0 * side + 1, side == side)
    return ops.solve_laplacian(system, laplacian.Iterate.opened(side, 0 * side + 10, 0.0, side[0] > 0), False)


def test_a_conjugate_gradient_step_takes_few_kernels():
    problem = sf.generate.netgen(64, seed=1)
    with selected("stand-in", standin.SerialKernel) as ops:
        layout = ops.layout(ops.asarray(problem.tail), ops.asarray(problem.head), 64)
        given = ops.asarray(np.ones(problem.num_arcs)), ops.asarray(problem.supply, float)
        counts.clear()
        found = ops.compiled(conjugate_gradients, 1)(ops, layout, *given)
    assert found.steps._data == laplacian.STEPS and counts["kernels"] // laplacian.STEPS <= 7


PROBLEM = sf.generate.netgen(12, seed=1).replace(quadratic=3.0)


def prices():
    with selected("stand-in", standin.SerialKernel) as ops:
        counts.clear()
        return host(sf.solve(moved(ops, PROBLEM)).prices).tolist()


def test_a_planted_read_spoils_the_capture_and_the_kernels_then_run_one_by_one(monkeypatch):
    expected, launches, refusals = prices(), counts["launches"], []
    kernel, flag = program.Module.kernel, standin.asarray([1])

    def with_a_read(module, name):
        def launch(*arguments):
            try:
                flag.get()
            except RuntimeError as error:
                refusals.append(str(error))
                raise
            kernel(module, name)(*arguments)

        return launch

    monkeypatch.setattr(program.Module, "kernel", with_a_read)
    assert prices() == expected and counts["launches"] > 5 * launches
    assert refusals == ["a read is not permitted while the stream is capturing"]


def test_a_planted_use_of_a_freed_buffer_is_caught(monkeypatch):
    recorded = graphs.Replays._recorded

    def forgetful(replays, *arguments):
        block = recorded(replays, *arguments)
        replays._pool.clear()
        block = block._replace(held=None)
        gc.collect()
        return block

    monkeypatch.setattr(graphs.Replays, "_recorded", forgetful)
    with pytest.raises(RuntimeError, match="freed after its capture"):
        prices()


def test_the_stand_in_refuses_what_a_capture_refuses():
    values = standin.asarray([1.0, 2.0])
    with pytest.raises(RuntimeError, match="default stream"):
        driver.Stream(null=True).begin_capture()
    with driver.Stream(non_blocking=True) as stream:
        for call in (values.get, lambda: standin.asarray([1]), lambda: standin.sort(values), stream.synchronize):
            stream.begin_capture()
            with pytest.raises(RuntimeError, match="while the stream is capturing"):
                call()
            with pytest.raises(RuntimeError, match="invalidated"):
                stream.end_capture()


def test_a_replay_leaves_the_callers_arrays_and_earlier_answers_alone():
    with selected("stand-in", standin.SerialKernel) as ops:
        there = moved(ops, PROBLEM)
        rough = sf.solve(there, max_iterations=40, strict=False)
        before = [host(array) for array in (rough.flow, rough.prices, there.cost, there.supply)]
        assert sf.solve(there, start=rough).status == "optimal"
        after = [host(array) for array in (rough.flow, rough.prices, there.cost, there.supply)]
    assert all(map(np.array_equal, before, after))


def test_a_custom_cost_runs_with_no_graph(monkeypatch):
    problem = convex.problem_of("custom", 1, True, nodes=4, arcs=9, ranged=False)
    monkeypatch.setattr(graphs.Replays, "_captured", None)
    with selected("stand-in", standin.SerialKernel):
        solution = sf.solve(problem, backend="cupy")
        assert float(solution.objective) == pytest.approx(sf.solve(problem).objective, rel=1e-6)


def test_with_gains_arcs_go_to_the_host_only_if_a_cost_may_fall_for_ever_and_the_method_says_so(monkeypatch):
    sizes, get = [], standin.ndarray.get
    monkeypatch.setattr(standin.ndarray, "get", lambda self: sizes.append(self.size) or get(self))
    bounded = gains.problem_of("quadratic", 1, True, nodes=4, arcs=9).replace(lower=0, upper=50)
    tempting = sf.MinCostFlow([0, 1], [1, 0], [-1.0, 5], [0, 0], gain=[0.5, 2])
    with selected("stand-in", standin.SerialKernel) as ops:
        assert sf.solve(moved(ops, bounded), method="pmd", strict=False).method == "pmd" and set(sizes) == {6}
        solution = sf.solve(moved(ops, tempting), method="pmd")
        assert (solution.method, solution.objective) == ("network_simplex+pmd", 0)
