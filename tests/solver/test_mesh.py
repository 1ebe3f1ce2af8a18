"""Solves on four host devices, and on two processes, with sizes that do not divide evenly."""

import functools
import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simdflow as sf
from simdflow.kernels import At, backend
from simdflow.kernels.jax.mesh import MeshBackend
from simdflow.reductions import minimum_cut
from simdflow.solver.assignment import bulk
from simdflow.solver.network import program

pytestmark = pytest.mark.skipif(jax.device_count() < 4, reason="it needs four devices")
FLOW = sf.generate.convex_netgen(13, 1003, supply=200)
TABLE = sf.generate.transport_clouds(63)
RUNS = {
    "alternating_step": (FLOW, "alternating_step"),
    "dual_newton": (FLOW, "dual_newton"),
    "dual_relaxation": (FLOW, sf.methods.DualRelaxation(order="jacobi")),
    "pmd with gains": (sf.generate.netgeng(13, 1003), "pmd"),
    "epsilon_relaxation": (FLOW.replace(quadratic=0), "epsilon_relaxation"),
    "convex epsilon_relaxation": (FLOW, "epsilon_relaxation"),
    "ranges": (FLOW.replace(supply=sf.Between(FLOW.supply - 1, FLOW.supply + 2)), "alternating_step"),
    "max flow": (sf.MaxFlow(FLOW.tail, FLOW.head, FLOW.upper, 0, 12), "auto"),
    "pieces": (FLOW.replace(quadratic=0, cost=sf.costs.PiecewiseLinear([5], np.c_[FLOW.cost, FLOW.cost + 9])), "auto"),
    "row_action": (TABLE.replace(entropy=0.05), "row_action"),
    "alternating_transport": (TABLE.replace(quadratic=30.0), "alternating_transport"),
    "transport auction": (TABLE, "auction"),
    "auction": (sf.Assignment(TABLE.cost[:, :61]), sf.methods.Auction(width=3)),
    "shortest_path": (sf.Assignment(TABLE.cost[:61]), "shortest_path"),
}


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices()[:4])


@pytest.mark.parametrize("arcs", [2, 41])
def test_the_primitives(mesh, arcs):
    rng, ops, plain = np.random.default_rng(arcs), MeshBackend.of(mesh, 5), backend("numpy")
    (tail, head), values = rng.integers(5, size=(2, arcs), dtype=np.int32), rng.integers(99, size=arcs, dtype=np.int32)
    anywhere = rng.permutation(arcs).astype(np.int32)

    @jax.jit
    def sweeps(tail, head, values):
        layout = ops.layout(tail, head, 5)
        by_end = ops.gather(values, layout.arc)
        return (
            layout,
            ops.segment_scan(layout, by_end),
            (ops.segment_sum(layout, by_end), ops.segment_min(layout, by_end), ops.total(abs, At(values, anywhere))),
            (ops.gather(values, anywhere[:2]), ops.gather(values, anywhere), ops.scatter_min(values, anywhere, tail)),
        )

    layout, running, reduced, moved = jax.tree.map(np.asarray, sweeps(tail, head, values))
    whole = plain.layout(tail, head, 5)
    assert (layout.first == whole.first).all() and (layout.arc[layout.mate] == layout.arc).all()
    assert (layout.node == np.where(layout.sign > 0, tail[layout.arc], head[layout.arc])).all()
    for node in range(5):
        assert (running[layout.node == node] == values[layout.arc][layout.node == node].cumsum()).all()
    wanted = plain.segment_sum(whole, values[whole.arc]), plain.segment_min(whole, values[whole.arc]), values.sum()
    wanted += values[anywhere[:2]], values[anywhere], plain.scatter_min(values, anywhere, tail)
    assert all(map(np.array_equal, (*reduced, *moved), wanted))


def test_an_array_that_is_padded_twice(mesh):
    ops, (tail, head) = MeshBackend.of(mesh, 5), np.random.default_rng(0).integers(5, size=(2, 41), dtype=np.int32)

    @jax.jit
    def both(placed):
        tail, head = ops.opened(placed)
        return ops.concatenated(tail, head[:5]), ops.concatenated(head, tail[:5]), ops.layout(tail, head, 5)

    joined, _, layout = jax.tree.map(np.asarray, both(ops.placed((tail, head))))
    assert (joined == np.r_[tail, head[:5]]).all() and (np.sort(layout.node) == np.sort(np.r_[tail, head])).all()


@pytest.fixture
def longest_arrays(monkeypatch):
    """For each program that a solve runs, the most entries in any array on one device."""
    lengths, programs = [], (bulk._program, minimum_cut._least_side_in_program)

    def measured(function, *arguments):
        text = function.lower(*arguments).compile().as_text()
        shapes = re.findall(r"= (?:pred|[fsu]\d+)\[([\d,]+)\]", text)
        lengths.append(max(math.prod(map(int, shape.split(","))) for shape in shapes))
        return function(*arguments)

    def compiled(ops, function, static, plain=MeshBackend.compiled):
        jitted = jax.jit(function, static_argnums=range(static))
        return functools.partial(measured, jitted) if function in programs else plain(ops, function, static)

    monkeypatch.setattr(program, "_solve", functools.partial(measured, jax.jit(program._solve, static_argnums=0)))
    monkeypatch.setattr(MeshBackend, "compiled", compiled)
    return lengths


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_each_bulk_method_gets_the_one_device_answer_and_no_device_holds_all_arcs(mesh, name, longest_arrays):
    problem, method = RUNS[name]
    solution, alone = sf.solve(problem, method=method, mesh=mesh, tol=1e-6), sf.solve(problem)
    assert float(solution.objective) == pytest.approx(alone.objective, 1e-5) and sf.certify(problem, solution)
    assert solution.prices.sharding.device_set == set(mesh.devices.flat) and not isinstance(solution.flow, jax.Array)
    arcs = problem.num_arcs * (1 + (name == "pieces")) if hasattr(problem, "tail") else problem.cost.size
    assert max(longest_arrays) < 0.6 * arcs  # a quarter of the arcs have half as many ends


@pytest.mark.slow
def test_a_flow_that_divides_stays_shared_out(mesh):
    solution = sf.solve(problem := sf.generate.convex_netgen(13, 1004), mesh=mesh)
    assert [shard.data.size for shard in solution.flow.addressable_shards] == [251] * 4 and sf.certify(
        problem, solution
    )


@pytest.mark.slow
def test_a_gradient_under_jit_and_a_cut(mesh):
    def value(cost):
        return sf.solve(FLOW.replace(cost=cost), mesh=mesh).objective

    flow = sf.solve(FLOW).flow
    assert np.asarray(jax.jit(jax.grad(value))(jnp.asarray(FLOW.cost, float))) == pytest.approx(flow, abs=0.05)
    with pytest.raises(sf.InfeasibleError) as caught:
        sf.solve(narrow := FLOW.replace(upper=FLOW.upper / 1e4), method="alternating_step", mesh=mesh, tol=1e-6)
    assert sf.certify(narrow, caught.value.solution)


def test_bad_options(mesh):
    for options in ({"mesh": 4}, {"mesh": mesh, "time_limit": 0}, {"mesh": mesh, "backend": "numba"}):
        with pytest.raises(sf.InputError, match="mesh"):
            sf.solve(FLOW, **options)


@pytest.mark.slow
def test_two_processes_agree_and_one_ends_when_the_other_dies():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, Path(__file__).with_name("mesh_process.py"), str(port)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([*command, "0"], **pipes) as first, subprocess.Popen([*command, "1"], **pipes) as second:
        try:
            values = [
                next(float(line.split()[1]) for line in one.stdout if line.startswith("objective"))
                for one in (first, second)
            ]
            assert values[0] == values[1] == pytest.approx(sf.solve(FLOW).objective, 1e-7)
            second.kill()
            assert first.wait(timeout=120) != 0
        finally:
            first.kill()
            second.kill()
