"""Assignment on JAX and CuPy: eagerly, under a trace, and kernel by kernel."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse as sp
import virtual_gpu
from devices import BACKENDS, DEVICES, SLOW_ON_JAX, host, on, reads_of, selected, virtual_only
from matchings import case, check, moved
from scipy.optimize import linear_sum_assignment

import simdflow as sf
from simdflow import thresholds
from simdflow.arrays import library
from simdflow.kernels import backend
from simdflow.solver.assignment import tail

METHODS = ("shortest_path", "auction")
NONE, ALL = (False,) * 3, (True,) * 3


def kinds(everything):
    """Shapes and optional data. JAX compiles for each."""
    more = [((6, 6, 4), NONE), ((6, 4, 6), NONE), ((6, 5, 5), NONE), ((6, 5, 4), ALL), ((1, 1), NONE)]
    return [((6, 5, 5), (False, True, True)), *(more if everything else [])]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("device", DEVICES)
def test_eager_solves_stay_on_the_device(device, method, everything):
    statuses = []
    with selected(device) as ops, jax.enable_x64(True):
        for (shape, extras), seed in (
            (kind, seed) for kind in kinds(everything or device != "jax") for seed in range(4)
        ):
            problem = case(seed, shape=shape, extras=extras, dtype=(np.float64, np.int64)[seed % 2], sparse=False)
            solution = sf.solve(moved(ops, problem), method=method, strict=False)
            statuses += check(problem, solution)
            assert library(solution.columns) == ops.name and sf.certify(problem, solution)
            assert solution.method.startswith(method)
    assert "optimal" in statuses


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.slow
def test_sparse_and_long_integer_costs_on_a_device(device, everything):
    with selected(device) as ops, jax.enable_x64(True):
        for seed in range(6 if device != "jax" else 1 + everything):
            problem = case(seed, 6, sparse=True)
            solution = sf.solve(problem, backend=ops.name, strict=False)
            check(problem, solution)
            assert library(solution.columns) == ops.name and solution.method.startswith("auction")
        cost = 2**56 + np.array([[9, 2], [1, 7]])
        assert int(sf.assignment(ops.asarray(cost)).objective) == 2**57 + 3
        with pytest.raises(sf.InputError, match=r"cost contains NaN \(row 0, column 1\)"):
            sf.assignment(ops.asarray(np.array([[1, np.nan]] * 2)))
        with pytest.raises(sf.InputError, match=r"cannot take sparse assignment problems on .* these can: auction"):
            sf.assignment(sp.eye_array(2), backend=ops.name, method="shortest_path")


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("axis", [0, 1])
def test_best_two_in_grid(name, axis):
    rng = np.random.default_rng(0)
    cost = rng.choice([0, 1, 2, np.inf], (2, 37, 70)).astype(np.float32)
    prices, chosen = rng.integers(3, size=(2, cost.shape[2 - axis])) / 2, rng.integers(37, size=(2, 5), dtype=np.int32)
    values = np.take_along_axis(cost.swapaxes(1, 1 + axis), chosen[..., None], 1) + prices[:, None]
    with on(name) as ops:
        least, place, second = map(
            host, ops.best_two_in_grid(ops.asarray(cost), axis, *map(ops.asarray, (chosen, prices)))
        )
    assert (np.stack([least, second], -1) == np.sort(values)[..., :2]).all() and (place == values.argmin(-1)).all()


def same_steps(first, second):
    for name in ("columns", "rows", "prices", "iterations"):
        np.testing.assert_array_equal(host(getattr(first, name)), host(getattr(second, name)))


def shaped_cases(everything):
    shapes = [(3, 9, 9), (2, 4, 300), (2, 36, 5), *([(2, 40, 40), (3, 7, 9), (3, 9, 7)] if everything else [])]
    return [case(k, shape=shape, dtype=np.float64, extras=NONE if k % 3 else ALL) for k, shape in enumerate(shapes)]


@pytest.mark.parametrize("device", DEVICES[1:])
def test_a_block_for_each_matrix_takes_the_steps_of_the_array_program(device, monkeypatch, everything):
    with selected(device) as ops:
        for problem, limit in itertools.product(shaped_cases(everything), (7, None)):
            solve = functools.partial(
                sf.solve, moved(ops, problem), method="shortest_path", strict=False, max_iterations=limit
            )
            by_hand = solve()
            with monkeypatch.context() as patch:
                patch.setattr(ops, "hand_written", lambda step: None)
                same_steps(by_hand, solve())


def sparse_rows(count, degree, seed=0):
    """A few rows are far longer than a list of candidates."""
    rng = np.random.default_rng(seed)
    allowed = (
        (rng.random((count, count)) < degree / count) | np.eye(count, dtype=bool) | (np.arange(count) < 3)[:, None]
    )
    return scipy.sparse.csr_array(rng.integers(1, 1000, allowed.shape) * allowed)


@pytest.mark.parametrize("name", ["numba", *DEVICES[1:]])
def test_a_kernel_takes_the_rounds_of_the_array_program(name, everything):
    """Past 256 bidders, a team of blocks takes each round."""
    runs = [(problem, 11, limit) for problem in shaped_cases(everything) for limit in (7, None)]
    runs += [(sf.Assignment(sparse_rows(50, 4)), 11, 40), (sf.Assignment(sparse_rows(600, 4)), 600, 4)]
    with selected(name) as ops:
        for problem, width, limit in runs:
            options = {
                "method": sf.methods.Auction(order="jacobi", width=width),
                "max_iterations": limit,
                "strict": False,
            }
            same_steps(sf.solve(problem, backend=ops.name, **options), sf.solve(problem, backend="numpy", **options))


@pytest.mark.parametrize("name", ["numpy", "numba", *SLOW_ON_JAX])
def test_the_auction_narrows_as_few_rows_wait(name):
    rng, jacobi = np.random.default_rng(0), sf.methods.Auction(order="jacobi")
    for cost in (sparse_rows(700, 8), rng.integers(0, 3, (300, 300))):
        dense = np.where(cost.toarray(), cost.toarray(), np.inf) if scipy.sparse.issparse(cost) else cost
        with selected(name) as ops:
            solution = sf.assignment(cost, method=jacobi, backend=ops.name)
        assert solution.method == "auction" and int(solution.objective) == dense[linear_sum_assignment(dense)].sum()


@virtual_only
def test_a_batch_is_a_handful_of_calls_and_no_matrix_leaves_the_device():
    with selected("cupy") as ops:
        costs = [ops.asarray(sf.generate.assign_batch(5, 12, seed=seed).cost) for seed in range(2)]
        first, work = sf.assignment(costs[0]), virtual_gpu.Work()
        second, largest = reads_of(lambda: sf.assignment(costs[1]))
        assert work["calls"] <= 30 and work["captured"] == 0 and largest <= 5 * 5 * 4  # five figures of each
    for cost, solution in zip(costs, (first, second), strict=True):
        assert host(solution.objective) == pytest.approx(sf.assignment(host(cost)).objective, rel=1e-12)


@pytest.mark.parametrize("name", SLOW_ON_JAX)
def test_the_host_finishes_the_tail_of_an_auction(name, monkeypatch, everything):
    monkeypatch.setattr(thresholds, "DEVICE_PATHS_ROWS", 0)
    monkeypatch.setattr(thresholds, "HOSTED_MATRICES", 6)
    monkeypatch.setattr(thresholds, "STRAGGLERS", 2)
    monkeypatch.setattr(tail, "KEPT", 2)
    methods, statuses = set(), []
    with selected(name) as ops:
        for shape, extras in [*kinds(everything), *[((9, 7), NONE), ((7, 9), ALL)] * (name == "cupy")]:
            for seed in range(30 if name == "cupy" else 10):
                problem = case(seed, shape=shape, extras=extras, sparse=None if name == "cupy" else False)
                solution = sf.solve(problem, backend=ops.name, strict=False)
                statuses += check(problem, solution)
                methods.add(solution.method)
        crowded = sf.Assignment(np.where(np.arange(7) < 5, np.arange(49.0).reshape(7, 7) % 11, np.inf))
        statuses += check(crowded, sf.solve(crowded, backend=ops.name, strict=False))
    assert "auction+shortest_path_on_host" in methods and set(statuses) == {"optimal", "infeasible"}


@virtual_only
@pytest.mark.parametrize("family", [sf.generate.assign_geometric, sf.generate.assign_ties])
@pytest.mark.parametrize("shape", [(400, 400), (300, 400), (400, 300)])
def test_only_short_lists_cross_to_the_host(family, shape):
    cost = family(400).cost[: shape[0], : shape[1]].astype(float)
    with selected("cupy") as ops:
        solution, largest = reads_of(lambda: sf.assignment(ops.asarray(cost)))
    assert solution.method == "auction+shortest_path_on_host" and largest <= 400 * 32 * 8
    assert solution.objective == pytest.approx(cost[linear_sum_assignment(cost)].sum(), rel=1e-12)


@functools.partial(jax.jit, static_argnames=("method", "max_iterations"))
def solve(problem, start=None, **options):
    return sf.solve(problem, start=start, **options)


@pytest.mark.parametrize("method", METHODS)
def test_jit_with_every_argument_traced(method, everything):
    statuses = []
    for dtype, tol in [(np.float32, 1e-4), *([(np.float64, 1e-8)] if everything else [])]:
        with jax.enable_x64(dtype == np.float64):
            for shape, extras in kinds(everything):
                for seed in range(60):
                    problem = case(seed, shape=shape, extras=extras, dtype=dtype, sparse=False)
                    if not problem.maximize or (everything and extras == ALL):
                        statuses += check(problem, solve(moved(backend("jax"), problem), method=method), tol)
    assert set(statuses) == {"optimal", "infeasible"}


def test_vmap_and_grad():
    rng = np.random.default_rng(0)
    cost, single = rng.random((5, 4, 3), np.float32), np.float32(0.4) + np.zeros((5, 4), np.float32)
    mask = np.array([True, True, False, True])
    cost[:, 2], cost[3, 0, 0], cost[4, 1], single[4, 1] = np.nan, np.nan, -np.inf, -np.inf

    def best(cost, single):
        solution = sf.assignment(cost, unmatched_cost=single, row_mask=mask, maximize=True)
        return solution.objective, solution

    (value, solution), rates = jax.jit(jax.vmap(jax.value_and_grad(best, (0, 1), has_aux=True)))(cost, single)
    assert str(solution.status) == "['optimal' 'optimal' 'optimal' 'invalid' 'infeasible']"
    for k in range(3):
        eager = sf.assignment(cost[k], unmatched_cost=single[k], row_mask=mask, maximize=True)
        assert value[k] == pytest.approx(eager.objective, rel=1e-6)
        assert (rates[0][k] == (eager.columns[:, None] == np.arange(3))).all()
        assert (rates[1][k] == (mask & (eager.columns < 0))).all()
    assert all(np.isnan(failed).all() for failed in (value[3:], rates[0][3:, mask], rates[1][3:, mask]))


def test_a_traced_start_a_limit_and_no_pairs():
    cost = jnp.asarray(sf.generate.assign_geometric(30).cost)
    cold = solve(sf.Assignment(cost))
    warm = solve(sf.Assignment(cost), cold)
    assert (warm.columns == linear_sum_assignment(cost)[1]).all() and warm.iterations < cold.iterations / 2
    cut = solve(sf.Assignment(cost), max_iterations=9)
    assert cut.status == "limit" and cut.iterations == 9 and cut.bound <= cold.objective
    assert solve(sf.Assignment(cost[:, :0], unmatched_cost=2.0)).objective == 60
    with pytest.raises(sf.InputError, match="time_limit: nothing can read a clock"):
        jax.jit(lambda cost: sf.assignment(cost, time_limit=1))(cost)


@pytest.mark.parametrize("method", METHODS)
def test_a_traced_solve_exports_for_cuda_with_no_callback(method):
    call = jax.jit(lambda cost: sf.assignment(cost, method=method).columns)
    text = jax.export.export(call, platforms=["cuda"])(jax.ShapeDtypeStruct((3, 4, 4), np.float32)).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
