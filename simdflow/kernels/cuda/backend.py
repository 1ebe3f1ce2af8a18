"""The CuPy back end: fuses array programs into CUDA kernels, and launches them on the caller's stream and device.

Inside a compiled function the sweeps only record their work. Outside one, each sweep is a
program of its own. Nothing here reads from the device.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from simdflow.arrays import Array, Operand, library, working_on
from simdflow.errors import InputError
from simdflow.kernels import clock
from simdflow.kernels.base import Backend
from simdflow.kernels.cuda import library as traced_library
from simdflow.kernels.cuda import tracing, values
from simdflow.kernels.cuda.graphs import Graphs
from simdflow.kernels.cuda.hand_written import HandWritten
from simdflow.kernels.cuda.program import is_tracing, traced_loop
from simdflow.kernels.cuda.values import UntraceableError, Value, as_value, broadcast_to, copied, scattered
from simdflow.kernels.fused import is_opaque
from simdflow.kernels.layouts import How, Layout, Rule, each_result
from simdflow.kernels.operands import At, Matrix, each_leaf, flatten, gathered, shape_of
from simdflow.kernels.rules import same, times, where
from simdflow.kernels.runtime import Replays, State, Until

NO_DEVICE = 100  # CUDA's error code


def _sweep(method: Callable[..., Any]) -> Callable[..., Any]:
    """Outside a trace, it traces and runs this one sweep."""

    def with_how(ops: "CupyBackend", rule: Rule, how: How | None, *arguments: Any) -> Any:
        return method(ops, rule, *arguments, **({} if how is None else {"how": how}))

    @functools.wraps(method)
    def sweep(ops: "CupyBackend", rule: Rule, *arguments: Any, how: How | None = None) -> Any:
        if is_tracing.get():
            return with_how(ops, rule, how, *arguments)
        if is_opaque(flatten(arguments, [])):  # CuPy's own operations run the rule, and the sweep passes its results on
            layouts = 0 if method.__name__ in ("_map", "_total") else 1
            operands = arguments[layouts:]
            results = rule(*gathered(lambda values, index: values[index], operands))
            rule, arguments = same, (*arguments[:layouts], ops._filled(results, operands))
        return ops._run(with_how, 3, ops, rule, how, *arguments)

    return sweep


class CupyBackend(Backend):
    name = "cupy"
    most_stored_cells, cells_a_block = 1 << 28, 1 << 25  # only a stored matrix can be swept inside a graph
    inner_steps = 12  # the kernels of a longer block mostly find the solve done, and cost more than another read

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._by_hand = HandWritten(self, cupy)
        self._graphs = Graphs(self, cupy)

    @property
    def xp(self) -> Any:
        return traced_library if is_tracing.get() else self._cupy

    @property
    def _in_parts(self) -> Any:
        if is_tracing.get():
            raise UntraceableError("a computed matrix is swept from the host, a block of rows at a time")
        return super()._in_parts

    @_sweep
    def _map(self, rule: Rule, *operands: Any) -> Any:
        shape = shape_of(operands)
        each_leaf(functools.partial(_check_shape, shape), operands)

        def whole(operand: Any) -> Any:
            return broadcast_to(operand, shape) if np.ndim(operand) else operand

        results = rule(*each_leaf(whole, gathered(values.gather, operands)))
        return each_leaf(lambda result: broadcast_to(as_value(result), shape), results)

    @_sweep
    def _total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        return each_result(self.map(rule, *operands), how, values.reduced)

    @_sweep
    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        reduce = functools.partial(values.segmented, "reduce", layout.first, layout.node)
        return each_result(self.map(rule, *operands), how, reduce)

    @_sweep
    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> Operand:
        return values.segmented("scan", layout.first, layout.node, self.map(rule, *operands), "sum")

    @_sweep
    def _to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        return super()._to_nodes(rule, layout, *operands, how=how)

    def _along(self, cells: Any, axis: int, matrix: Any, how: str) -> Operand:
        return None if cells is None else values.reduced(cells, how, 1 - axis)

    def scatter_min(self, target: Any, index: Any, values: Any) -> Array:
        return self.put(copied(target) if is_tracing.get() else target, index, values, "min")

    def put(self, target: Any, index: Any, values: Any, how: str = "set") -> Operand:
        if not is_tracing.get():
            return self._run(_put, 2, self, how, target, index, values)
        _check_shape(index.shape, values)
        return scattered(target, index, values, how)

    def solve_small(self, matrix: Any, side: Any) -> Operand:
        if not is_tracing.get():
            return self._run(CupyBackend.solve_small, 1, self, matrix, side)
        return Value("solve", (matrix, side.astype(matrix.dtype)), side.shape, matrix.dtype)

    def loop(self, count: int, step: Callable[[State], State], state: State, until: Until | None = None) -> State:
        if is_tracing.get():
            return traced_loop(count, step, state, until)
        return super().loop(count, step, state, until)

    def gather_sum(self, by_group: Any, index: Any, weights: Any, size: int) -> Any:
        if not is_tracing.get():
            return self._run(_gather_sum, 2, self, size, by_group, index, weights)
        return values.lookup("gather_sum", (by_group, index, weights), (size,), by_group.dtype)

    def laplacian_product(self, layout: Layout | Matrix, weights: Array, gain: Operand) -> Callable[[Array], Array]:
        """Each end works out its arc's current. That saves each product a kernel, and one of its random gathers."""
        if isinstance(layout, Matrix):
            return super().laplacian_product(layout, weights, gain)
        by_end = self.map(same, (At(weights, layout.arc), None if gain is None else At(gain, layout.arc)))
        return lambda vector: self.reduce(
            _current_out, layout, layout.sign, *by_end, At(vector, layout.node), At(vector, layout.other)
        )

    def layout(self, tail: Array, head: Array, num_nodes: int) -> Layout:
        return self.compiled(_layout, 2)(self, num_nodes, tail, head)

    def as_state(self, arrays: State) -> State:
        return each_leaf(lambda leaf: copied(as_value(leaf)), arrays) if is_tracing.get() else arrays

    def best_two_in_grid(self, cost: Array, axis: int, chosen: Array, prices: Array) -> tuple[Array, Array, Array]:
        least, place, second = self._by_hand.best_two(cost, axis, chosen, prices)
        return least, place, second

    def hand_written(self, step: str) -> Callable[..., Any]:
        return getattr(self._by_hand, step)

    def _run(self, function: Callable[..., Any], static: int, *arguments: Any) -> Any:
        signature, inputs = tracing.signature(self._cupy, function, static, arguments)
        return tracing.traced(self._cupy, signature).run(inputs)

    def compiled(self, function: Callable[..., Any], static: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if is_tracing.get():
                return function(*arguments)
            traced, inputs = tracing.program_for(self._cupy, function, static, arguments)
            return function(*arguments) if traced is None else traced.run(inputs)

        return call

    def replaying(self) -> contextlib.AbstractContextManager[Replays]:
        return self._graphs.solve()

    def forget_graphs(self) -> None:
        """Frees the graphs and arrays that are kept for later solves."""
        self._graphs.clear()

    def describe(self) -> str:
        runtime = self._cupy.cuda.runtime
        names = [runtime.getDeviceProperties(device)["name"].decode() for device in range(runtime.getDeviceCount())]
        return f"{self._cupy.__version__}, devices: {', '.join(names)}"

    def steps_at_once(self, arcs: int, sample: Array) -> tuple[int, int]:
        return max(2, (1 << 30) // (arcs + 1)), 1 << 30

    @contextlib.contextmanager
    def scope(self, arrays: Sequence[Array]) -> Iterator[None]:
        with working_on(*(array for array in arrays if library(array) == "cupy")), np.errstate(all="ignore"):
            yield

    def _asarray(self, value: Array, dtype: Any) -> Operand:
        if is_tracing.get():
            return as_value(value, dtype)
        if library(value) == "jax" and is_on_one_gpu(value):
            value = self._cupy.from_dlpack(value)
        if library(value) != "cupy":
            return self._cupy.asarray(np.asarray(value, dtype), order="C")
        value = self._cupy.asarray(value, order="C")
        return value if dtype is None or value.dtype == dtype else self.compiled(_cast, 1)(np.dtype(dtype), value)


def is_on_one_gpu(array: Any) -> bool:
    """Whether a JAX array lies whole on one GPU, so that CuPy can read it there."""
    return [device.platform for device in array.devices()] == ["gpu"]


def _cast(dtype: np.dtype, array: Array) -> Array:
    return array.astype(dtype)


def _layout(ops: CupyBackend, num_nodes: int, tail: Array, head: Array) -> Layout:
    return Backend.layout(ops, tail, head, num_nodes)


def _gather_sum(ops: CupyBackend, size: int, by_group: Array, index: Array, weights: Array) -> Array:
    return ops.gather_sum(by_group, index, weights, size)


def _current_out(sign: Array, weight: Array, gain: Operand, own: Array, other: Array) -> Array:
    return where(sign > 0, weight * (own - times(other, gain)), -times(weight * (other - times(own, gain)), gain))


def _put(ops: CupyBackend, how: str, target: Array, index: Array, values: Array) -> Array:
    return ops.put(target, index, values, how)


def _check_shape(shape: tuple[int, ...], operand: Any) -> None:
    """A kernel checks no bounds."""
    if getattr(operand.index if type(operand) is At else operand, "shape", ()) not in (shape, ()):
        raise ValueError("a sweep needs vectors, all of one length, or matrices of one shape")


def forgive_compiling(compiler: Any) -> None:
    """Stops the clock of time limits while CuPy compiles, be it our kernels or its own. It has no hook for that."""
    if hasattr(compiler, "_compile_module_with_cache"):
        compiler._compile_module_with_cache = clock.paused()(compiler._compile_module_with_cache)


def load() -> Backend:
    try:
        import cupy
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"does not load ({' '.join(str(error).split())[:160]})"
        advice = "pip install 'simdflow[cuda12]' or 'simdflow[cuda13]', to match the CUDA version that nvidia-smi shows"
        raise InputError(f"backend: CuPy {cause}; {advice}") from None
    if trouble := _why_unusable(cupy):
        raise InputError(f"backend: CuPy is installed, but {trouble}, or use backend='numba'")
    forgive_compiling(cupy.cuda.compiler)
    return CupyBackend(cupy)


def _why_unusable(cupy: Any) -> str | None:
    runtime = cupy.cuda.runtime
    try:
        if runtime.driverGetVersion() == 0:
            return "there is no NVIDIA driver; install one on a machine with an NVIDIA GPU"
        runtime.getDeviceCount()
    except RuntimeError as error:
        if getattr(error, "status", None) == NO_DEVICE:
            return "the NVIDIA driver finds no GPU; check CUDA_VISIBLE_DEVICES"
        return f"CUDA does not start ({error}); update the driver or install the extra for its CUDA version"
    try:
        cupy.cuda.nvrtc.getVersion()
    except RuntimeError:
        return "CUDA's compiler, NVRTC, is missing; pip install 'simdflow[cuda12]' or 'simdflow[cuda13]'"
    return None
