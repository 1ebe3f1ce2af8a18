"""One suite for every back end's layout, sweeps and primitives. Plain loops are the truth."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pytest
from devices import BACKENDS, host, on

from simdflow.kernels import At, AtEnds, backend, clip, exp, log, maximum, sqrt, where
from simdflow.kernels.layouts import FusedUpdate, Layout, identity, index_dtype
from simdflow.kernels.numba.vector_sweeps import SHARD
from simdflow.kernels.operands import Matrix


@functools.cache
def graph(shape):
    rng = np.random.default_rng(0)
    if shape == "no arcs":
        return np.zeros(0, np.int32), np.zeros(0, np.int32), 3
    if shape == "empty segments":
        return *(3 * rng.integers(1, 30, (2, 150))).astype(np.int32), 100
    if shape == "on shard edges":
        return *(np.repeat(np.array(pair, np.int32), SHARD) for pair in ([1], [4])), 70_000
    tail, head = rng.integers(2000, size=(2, SHARD + 2345)).astype(np.int32)
    tail[::2], head[1::4] = 700, 700  # one segment with half of all arcs, and more
    return tail, head, 2003


SHAPES = ("no arcs", "empty segments", "on shard edges", "hub")


@pytest.fixture(params=BACKENDS)
def ops(request):
    with on(request.param) as ops:
        yield ops


def laid_out(ops, shape):
    tail, head, nodes = graph(shape)
    layout = ops.layout(ops.asarray(tail), ops.asarray(head), nodes)
    first = host(layout.first).tolist()
    return layout, [slice(start, stop) for start, stop in itertools.pairwise(first)]


def tied_values(size, dtype):
    """Few distinct values, all exact in sums; among floats, some infinite."""
    rng = np.random.default_rng(1)
    values = rng.integers(-5, 6, size).astype(dtype)
    if values.dtype.kind == "f":
        values[rng.random(size) < 0.01] = np.inf
    return values


@pytest.mark.parametrize("shape", SHAPES)
def test_layout(ops, shape):
    tail, head, nodes = graph(shape)
    layout = Layout(*map(host, laid_out(ops, shape)[0]))
    ends = sorted(
        [(t, 0, arc, h) for arc, (t, h) in enumerate(zip(tail, head, strict=True))]
        + [(h, 1, arc, t) for arc, (t, h) in enumerate(zip(tail, head, strict=True))]
    )
    assert list(zip(layout.node, (layout.sign < 0).tolist(), layout.arc, layout.other, strict=True)) == ends
    assert np.diff(layout.first).tolist() == np.bincount(np.r_[tail, head], minlength=nodes).tolist()
    assert (layout.arc[layout.mate] == layout.arc).all() and (layout.sign[layout.mate] == -layout.sign).all()
    assert {array.dtype for array in layout} == {np.dtype(np.int32), np.dtype(np.int8)}


def test_indices_widen_when_they_must():
    assert (index_dtype(2**31 - 1, 5), index_dtype(5, 2**31)) == (np.int32, np.int64)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("shape", SHAPES)
def test_segmented_primitives(ops, shape, dtype):
    layout, segments = laid_out(ops, shape)
    values = tied_values(layout.node.shape[0], dtype)
    there, parts = ops.asarray(values), [values[segment].tolist() for segment in segments]
    top, bottom = identity("min", values.dtype), identity("max", values.dtype)

    results = [primitive(layout, there) for primitive in (ops.segment_sum, ops.segment_min, ops.segment_max)]
    assert [host(result).tolist() for result in results] == [
        [sum(part) for part in parts],
        [min(part, default=top) for part in parts],
        [max(part, default=bottom) for part in parts],
    ]
    running = ops.segment_scan(layout, there)
    assert host(running).tolist() == [total for part in parts if part for total in np.cumsum(part).tolist()]
    assert {result.dtype for result in (*results, running)} == {values.dtype}

    least, place, second = (host(array).tolist() for array in ops.best_two(layout, there))
    assert least == [min(part, default=top) for part in parts]
    assert place == [s.start + part.index(min(part)) if part else -1 for s, part in zip(segments, parts, strict=True)]
    assert second == [sorted(part)[1] if len(part) > 1 else top for part in parts]

    by_node = np.arange(len(parts)).astype(dtype)
    copied = host(ops.segment_copy(layout, ops.asarray(by_node))).tolist()
    assert copied == [node for node, part in enumerate(parts) for _ in part]


def test_a_huge_entry_stays_in_its_segment(ops):
    layout = ops.layout(ops.asarray([0, 1, 2], np.int32), ops.asarray([1, 3, 3], np.int32), 4)
    values = ops.asarray([1e16, 1, 1, np.inf, 2, 3])
    assert host(ops.segment_sum(layout, values)).tolist() == [1e16, 2, np.inf, 5]
    assert host(ops.segment_scan(layout, values)).tolist() == [1e16, 1, 2, np.inf, 2, 5]


@pytest.mark.parametrize("shape", ["empty segments", "hub"])
def test_log_sum_exp(ops, shape):
    layout, segments = laid_out(ops, shape)
    values = 1000 * tied_values(layout.node.shape[0], np.float64)
    values[::7] = -np.inf
    expected = [np.logaddexp.reduce(values[segment], initial=-np.inf) for segment in segments]
    np.testing.assert_allclose(host(ops.log_sum_exp(layout, ops.asarray(values))), expected, rtol=1e-13)


def thrice(value):
    return value, value, value


@pytest.mark.parametrize("size", [0, 1, 1000, 2 * SHARD + 1])
def test_total(ops, size):
    values = tied_values(size, np.int64)
    totals = ops.total(thrice, ops.asarray(values), how=("sum", "min", "max"))
    limits = np.iinfo(np.int64)
    assert [int(host(total)) for total in totals] == [
        values.sum(),
        values.min(initial=limits.max),
        values.max(initial=limits.min),
    ]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int32])
def test_scatter_min(ops, dtype):
    index, values = np.random.default_rng(2).integers(50, size=300).astype(np.int32), tied_values(300, dtype)
    target = ops.asarray(np.full(60, -2, dtype))
    result = ops.scatter_min(target, ops.asarray(index), ops.asarray(values))
    assert host(result).tolist() == [values[index == slot].min(initial=-2) for slot in range(60)]
    assert (host(target) == -2).all()


@pytest.mark.parametrize(("k", "expected"), [(2, [1, 2]), (3, [1, 2, 5]), (5, [1, 2, 5, 7, 7])])
def test_first_k(ops, k, expected):
    assert host(ops.first_k(ops.asarray([0, 1, 1, 0, 0, 1, 0], bool), k)).tolist() == expected


def test_loop(ops):
    assert host(ops.loop(5, lambda values: 2 * values, ops.asarray([1.0, 3.0]))).tolist() == [32, 96]


def every_operation(x, gathered, sign, scalar, number):
    test = ((x < gathered) & ~(x == 0)) | (x >= 2) | ((x != scalar) & (x <= -1.5) & (1 > x))  # noqa: SIM300
    value = clip(-x * sign + number / (1 + abs(gathered)), -np.inf, 2) - sqrt(exp(log(1 + x * x))) * scalar
    return where(test, value, 0.1 - number * 2), test, where(test, 1, 0) * 3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_rule_means_the_same_everywhere(ops, dtype):
    rng = np.random.default_rng(3)
    x, index, sign = rng.normal(size=500).astype(dtype), rng.integers(500, size=500), rng.choice(np.int8([-1, 1]), 500)
    expected = every_operation(x, x[index], sign, dtype(0.3), 0.7)
    x, index, sign, scalar = map(ops.asarray, (x, index, sign, dtype(0.3)))
    for result, truth in zip(ops.map(every_operation, x, At(x, index), sign, scalar, 0.7), expected, strict=True):
        assert result.dtype == truth.dtype
        np.testing.assert_allclose(host(result), truth, atol=20 * np.finfo(dtype).eps)


def test_a_rule_cannot_branch_and_lengths_must_agree():
    ops = backend("numba")
    with pytest.raises(TypeError, match="cannot branch"):
        ops.map(lambda x: x if x > 0 else -x, np.ones(3))
    with pytest.raises(ValueError, match="one length"):
        ops.map(lambda x, y: x + y, np.ones(3), np.ones(4))
    with pytest.raises(ValueError, match="each arc"):
        ops.to_nodes(lambda x: (AtEnds(x, x),), laid_out(ops, "hub")[0], np.ones(3))
    with pytest.raises(ValueError, match="not from a scalar"):
        ops.map(abs, At(np.float64(1), np.zeros(3, int)))


@pytest.mark.parametrize("dtypes", ["? ?", "i1 f4", "i2 i4", "u1 u1", "u8 u8", "f8 ?"])
def test_numba_reads_any_dtype_and_strides_as_numpy_does(dtypes):
    def rule(a, b, scalar):
        return a + b, a * b, a / b, maximum(a, scalar), abs(a), ~(a > b), where(a == b, a, b), a.astype(np.dtype(bool))

    rng = np.random.default_rng(0)
    a, b = ((rng.integers(-200, 200, 600) * rng.integers(2, size=600)).astype(one)[::-2] for one in dtypes.split())
    operands = a, At(b, rng.integers(256, size=600).astype(np.uint8)[::2]), np.array(a[0])
    found, truths = (backend(name).map(rule, *operands) for name in ("numba", "numpy"))
    for result, truth in zip(found, truths, strict=True):
        np.testing.assert_array_equal(result, truth, strict=True)


def test_sums_round_alike_on_any_number_of_threads(monkeypatch):
    ops, rng = backend("numba"), np.random.default_rng(4)
    tail, head = rng.integers(5000, size=(2, 20 * SHARD))
    tail[::2] = 7
    layout, values = ops.layout(tail, head, 5000), rng.normal(size=40 * SHARD)
    results = []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("SIMDFLOW_THREADS", threads)
        results.append(np.r_[ops.segment_sum(layout, values), ops.segment_scan(layout, values), ops.total(abs, values)])
    assert all((result == results[0]).all() for result in results)
    np.testing.assert_allclose(results[0][:5000], np.bincount(layout.node, values), atol=1e-9)
    assert results[0][-1] == pytest.approx(math.fsum(abs(values)), rel=1e-13)


class Limits(NamedTuple):
    low: Any
    high: Any

    def hold(self, value):
        return maximum(value, self.low) if self.high is None else clip(value, self.low, self.high)


def with_both_ends(value, prices, limits):
    held = limits.hold(value + prices[0] - prices[1])
    return AtEnds(held, -held), AtEnds(None, held), AtEnds(prices[0], None)


def held_and_its_tail(value, prices, limits):
    return limits.hold(value + prices[0] - prices[1]), prices[0]


SCALING = FusedUpdate(
    lambda value, head: value + head,
    lambda kept, value, head: (kept, value),
    lambda first, second, wanted, number: wanted - first * number + second,
    lambda kept, answer, value, head: (kept * answer + value,),
)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (7, 33), (2, 4200), (300, 900)], ids=str)
@pytest.mark.parametrize("is_grid", [True, False], ids=["grid", "segments"])
def test_both_layouts_give_the_same_sweeps(ops, shape, is_grid):
    rng, nodes, matrix = np.random.default_rng(5), sum(shape), Matrix(*shape)
    if ops.name == "cupy" and shape == (300, 900):  # emulation is slow, and needs only two chunks of rows
        shape, nodes, matrix = (130, 9), 139, Matrix(130, 9)
    cells, prices = rng.integers(-9, 9, shape).astype(float), rng.integers(-3, 3, nodes).astype(float)
    rows, columns = np.indices(shape, np.int32)
    if is_grid:
        layout, tail, head, value = matrix, matrix.tail, matrix.head, ops.asarray(cells)
    else:
        tail, head, value = (ops.asarray(array.ravel()) for array in (rows, columns + shape[0], cells))
        layout = ops.layout(tail, head, nodes)
    there, own, other = ops.asarray(prices), prices[rows], prices[columns + shape[0]]
    operands, held = (
        (value, (At(there, tail), At(there, head)), Limits(-2.0, None)),
        np.maximum(cells + own - other, -2),
    )

    assert [host(part).ravel().tolist() for part in ops.map(held_and_its_tail, *operands)] == [
        held.ravel().tolist(),
        own.ravel().tolist(),
    ]
    totals = ops.total(held_and_its_tail, *operands, how=("max", "sum"))
    assert [host(total) for total in totals] == [held.max(initial=-np.inf), own.sum()]
    found = ops.to_nodes(with_both_ends, layout, *operands, how=("sum", "min", "max"))
    assert [host(part).tolist() for part in found] == [
        [*held.sum(1), *-held.sum(0)],
        [np.inf] * shape[0] + [*held.min(0, initial=np.inf)],
        [*own.max(1, initial=-np.inf)] + [-np.inf] * shape[1],
    ]

    sums, (heard,) = ops.fused_update(SCALING, layout, (value, At(there, head)), (there, 2.0))
    expected = prices[: shape[0]] - 2 * (cells + other).sum(1) + cells.sum(1)
    assert host(sums[0]).tolist() == [*(cells + other).sum(1)] + [0] * shape[1]
    assert host(heard).tolist() == [0] * shape[0] + [*((cells + other) * expected[:, None] + cells).sum(0)]


def test_matrix_sums_round_alike_on_any_number_of_threads(monkeypatch):
    ops, matrix, rng = backend("numba"), Matrix(900, 1100), np.random.default_rng(4)
    prices, results = rng.normal(size=2000), []
    operands = rng.normal(size=(900, 1100)), (At(prices, matrix.tail), At(prices, matrix.head)), Limits(-2.0, None)
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("SIMDFLOW_THREADS", threads)
        results.append(ops.to_nodes(with_both_ends, matrix, *operands, how=("sum", "min", "max"))[0])
    assert all((result == results[0]).all() for result in results)


def test_numbas_own_exp_and_log_are_right_to_the_last_places():
    ops, rng = backend("numba"), np.random.default_rng(6)
    edges = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 2e-308, 1.7e308, 709.78, 709.79, -1e300]
    x = np.r_[
        edges, rng.uniform(-706, 709, 10**5), 1 + rng.normal(size=10**5) / 9, np.exp(rng.uniform(-740, 709, 10**5))
    ]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ops.map(exp, x), np.exp(x), rtol=4.5e-16, atol=0)
        np.testing.assert_allclose(ops.map(log, x), np.log(x), rtol=4.5e-16, atol=0)
    assert ops.map(exp, np.array([-708.0, -745, -746])).tolist() == [0, 0, 0]
