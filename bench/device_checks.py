"""The checks of device.py. Each gives arrays, and those from a device must be close to those from NumPy."""

import functools
import importlib.util
from typing import Any, NamedTuple
from unittest import mock

import families
import numpy as np
from device_times import chosen
from families import placed

import simdflow as sf
from simdflow.arrays import library, to_host
from simdflow.kernels import At, AtEnds, clip, exp, laplacian, log, sqrt, where
from simdflow.kernels.layouts import FusedUpdate
from simdflow.kernels.operands import Matrix, flatten
from simdflow.kernels.rules import same

NODES, ARCS = 70_000, 400_000  # so that every kernel has many blocks


class Check(NamedTuple):
    run: Any
    """Of a back end."""
    tolerance: float
    """As a share of an array's largest finite entry."""
    backends: tuple = ("cupy", "jax")


def _network(ops, dtype):
    """With a hub and empty segments. The values are few, so that they tie and their sums are exact."""
    rng = np.random.default_rng(0)
    tail, head = 2 * rng.integers(NODES // 2, size=(2, ARCS), dtype=np.int32)
    tail[::3] = 700
    layout = ops.layout(ops.asarray(tail), ops.asarray(head), NODES)
    return layout, *(ops.asarray(rng.integers(-5, 6, size), dtype) for size in (2 * ARCS, NODES))


def _segments(dtype, ops):
    layout, by_end, by_node = _network(ops, dtype)
    reductions = (ops.segment_sum, ops.segment_min, ops.segment_max, ops.segment_scan, ops.segment_argmin, ops.best_two)
    return (
        layout,
        tuple(primitive(layout, by_end) for primitive in reductions),
        ops.total(_thrice, by_end, how=("sum", "min", "max")),
        (
            ops.segment_copy(layout, by_node),
            ops.scatter_min(by_node, layout.other, by_end),
            ops.first_k(by_end > 4, 999),
        ),
    )


def _thrice(value):
    return value, value, value


def _every_function(value, gathered, scalar):
    return where(
        (value < gathered) | ~(value != 2), clip(log(1 + value * value), 0.5, 3), sqrt(exp(-gathered / scalar))
    )


def _functions(dtype, ops):
    layout, by_end, by_node = _network(ops, dtype)
    return ops.map(_every_function, by_end, At(by_node, layout.node), 0.7), ops.log_sum_exp(layout, by_end)


def _to_both_ends(cell, at_tail, at_head):
    return AtEnds(cell + at_head, cell * at_tail), AtEnds(cell, None)


RELAY = FusedUpdate(
    None, lambda cell, _: (cell,), lambda sent, own: sent - own, lambda cell, answer, _: (cell * answer,)
)


def _matrices(ops):
    rng, matrix = np.random.default_rng(1), Matrix(300, 2500)
    cells, by_node = (ops.asarray(rng.integers(-9, 9, size), float) for size in (matrix.tail.shape, 2800))
    operands = cells, At(by_node, matrix.tail), At(by_node, matrix.head)
    lines = ops.asarray(rng.integers(100, size=(3, 40)), np.int32)
    return (
        ops.to_nodes(_to_both_ends, matrix, *operands, how=("sum", "min")),
        ops.fused_update(RELAY, matrix, (cells,), (by_node,)),
        ops.best_two_in_grid(cells.reshape(3, 100, 2500), 0, lines, cells[:3]),
    )


def _small_systems(ops):
    rng = np.random.default_rng(2)
    rows, vector = rng.normal(size=(16, 5000)), rng.normal(size=5000)
    matrix, rows, vector = map(ops.asarray, (rows @ rows.T, rows, vector))
    mix = ops.solve_small(matrix, ops.products(rows, vector, 0))
    return mix, ops.products(rows, mix, 1), ops.with_row(rows, ops.asarray(3), vector)


def _conjugate_gradients(ops, layout, weights, side):
    """One block, which ends early."""
    (diagonal,) = ops.to_nodes(_at_both_ends, layout, weights)
    damping, zero = diagonal + 1, 0 * side.sum()
    system = laplacian.System(layout, same, weights, diagonal, damping, damping > 0)
    found = ops.solve_laplacian(
        system, laplacian.Iterate.opened(side, diagonal + damping, zero + 1e-4, zero > 0), False
    )
    return found.solution, found.steps


def _at_both_ends(weight):
    return (AtEnds(weight, weight),)


def _loop(ops):
    layout, by_end, by_node = _network(ops, np.float64)
    return ops.compiled(_conjugate_gradients, 1)(ops, layout, abs(by_end[:ARCS]), by_node)


def _problem(kind):
    """A small problem of each kind in the table of methods, as a call and its arguments."""
    flow, table = families.flow_bipartite(0, 0), families.transport_exact(0, 2e-5)
    lossy = families.gains_linear(0, 0)
    return {
        "linear": ("min_cost_flow", flow),
        "quadratic": ("min_cost_flow", flow | {"quadratic": 5.0}),
        "convex with gains": ("min_cost_flow", lossy | {"quadratic": 5.0}),
        "max flow": ("max_flow", families.maxflow_layers(0, 0)),
        "linear transport": ("transport", table),
        "quadratic transport": ("transport", table | {"quadratic": 1.0}),
        "entropy transport": ("transport", table | {"entropy": 0.02}),
        "assignment": ("assignment", families.assign_uniform(0, 1e-3)),
        "sparse assignment": ("assignment", families.assign_sparse(0, 1e-3)),
    }[kind]


def _solved(method, kind, ops):
    call, data = _problem(kind)
    method = "auto" if ops.name == "numpy" else method  # an optimum needs no particular method
    solution = getattr(sf, call)(**placed(data, ops), method=method, backend=ops.name)
    assert library(solution.prices) == ops.name and (method == "auto" or "+" not in solution.method), solution.method
    return solution.objective


def _kinds(form):
    """Two of the kinds that it takes: one on a sparse network and one on a matrix, where it takes both."""
    sparse = ("convex with gains", "quadratic", "linear", "sparse assignment")
    dense = ("entropy transport", "quadratic transport", "max flow", "linear transport", "assignment")
    return [found for kinds in (sparse, dense) if (found := next((k for k in kinds if k in form.problems), None))]


def _graphs(ops):
    """Every block is captured, and a replay gives the same bits as single launches: on another stream, and in a later
    solve with other data.
    """
    from simdflow.kernels.cuda.graphs import Graphs

    def prices(data):
        return to_host(sf.min_cost_flow(**placed(data, ops), method="pmd", backend=ops.name).prices)

    data, graphs, captured = _problem("convex with gains")[1], [], Graphs.captured
    if ops.name == "numpy":
        return 0, 0, 0
    with mock.patch.object(Graphs, "captured", lambda *_: None):
        ops.forget_graphs()
        one_by_one = prices(data)
    spy = mock.patch.object(Graphs, "captured", lambda *given: graphs.append(captured(*given)) or graphs[-1])
    with spy, ops.xp.cuda.Stream(non_blocking=True):
        ops.forget_graphs()
        prices(data | {"cost": 1.01 * data["cost"]})
        first = len(graphs)
        replayed = prices(data)
    return (replayed != one_by_one).sum(), graphs.count(None) if graphs else -1, len(graphs) - first


def _tensors(ops):
    """A solve from one PyTorch stream, whose plan is read after CuPy's pool has been written over.

    Where PyTorch has no GPU, the tensors lie on the CPU and CuPy still solves.
    """
    call, data = _problem("entropy transport")
    if ops.name == "numpy":
        plan = getattr(sf, call)(**data, backend="numpy").plan
        return plan, plan
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    with torch.cuda.stream(torch.cuda.Stream() if device == "cuda" else None):
        given = {name: torch.tensor(value, device=device) if np.ndim(value) else value for name, value in data.items()}
        solution = getattr(sf, call)(**given | {"cost": given["cost"].requires_grad_()}, backend=ops.name)
        solution.objective.backward()
        plan = solution.plan
        assert solution.backend == "cupy" and plan.device.type == device
        del solution
        for _ in range(64):
            ops.xp.full(plan.shape, np.nan)
        return plan.detach().cpu().numpy(), given["cost"].grad.cpu().numpy()


def _auction(ops):
    """An auction with wide and narrow rounds, and ties. It gives the same matching each time, and so does its tail."""
    cost = ops.asarray(families.assign_ties(0, 0.012)["cost"])
    if ops.name == "numpy":
        return (sf.assignment(cost).objective, 0) * 2
    found = ()
    for method in (sf.methods.Auction(order="jacobi"), "auto"):
        first, second = (sf.assignment(cost, method=method) for _ in range(2))
        found += first.objective, (to_host(first.columns) != to_host(second.columns)).sum()
    return found


CHECKS = {
    **{f"segments, {name}": Check(functools.partial(_segments, name), 0) for name in ("float64", "float32", "int64")},
    "functions, float64": Check(functools.partial(_functions, np.float64), 1e-13),
    "functions, float32": Check(functools.partial(_functions, np.float32), 1e-4),
    "matrices": Check(_matrices, 0),
    "small systems": Check(_small_systems, 1e-12),
    "conjugate gradients": Check(_loop, 1e-10),
    "graphs": Check(_graphs, 0, ("cupy",)),
    "tensors": Check(_tensors, 1e-6, ("cupy",)),
    "repeated auction": Check(_auction, 0, ("cupy",)),
    **{
        f"{form.name}{f' ({form.order})' if form.order else ''}, {kind}": Check(
            functools.partial(_solved, form.settings, kind), 1e-6
        )
        for form in sf.methods.TABLE
        if "cupy" in form.backends
        for kind in _kinds(form)
    },
}


def checked(name, backend, options):
    check, found, expected = CHECKS[name], [], []
    if check.run is _tensors and not importlib.util.find_spec("torch"):
        return {"verdict": "skipped", "details": "PyTorch is not installed"}
    with chosen("numpy", options) as ops:
        flatten(check.run(ops), expected)
    with chosen(backend, options) as ops:
        flatten(check.run(ops), found)
        found = [to_host(array) for array in found]
    for place, (own, truth) in enumerate(zip(found, map(np.asarray, expected), strict=True)):
        allowed = check.tolerance * abs(truth[np.isfinite(truth)].astype(float)).max(initial=0)
        if own.shape != truth.shape or not np.allclose(own, truth, rtol=0, atol=allowed):
            return {"verdict": "wrong", "details": f"result {place} is {own.ravel()[:4]}, not {truth.ravel()[:4]}"}
    return {"verdict": "ok"}
