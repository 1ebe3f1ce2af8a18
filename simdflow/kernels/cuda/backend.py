"""The CuPy back end: fuses array programs into CUDA kernels, and launches them on the caller's stream and device.

Inside a compiled function the sweeps only record their work. Outside one, each sweep is a
program of its own. Nothing here reads from the device.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from simdflow.arrays import Array, Operand, library, to_host, working_on
from simdflow.errors import InputError
from simdflow.kernels import clock
from simdflow.kernels.base import Backend, How, Layout, Rule, each_result
from simdflow.kernels.computed import Computed
from simdflow.kernels.cuda import library as traced_library
from simdflow.kernels.cuda import tracing, values
from simdflow.kernels.cuda.graphs import Replays
from simdflow.kernels.cuda.hand_written import HandWritten
from simdflow.kernels.cuda.program import is_tracing, traced_loop
from simdflow.kernels.cuda.values import Value, as_value, broadcast_to, copied, scattered
from simdflow.kernels.fused import is_opaque
from simdflow.kernels.operands import At, Matrix, each_leaf, flatten, gathered, shape_of
from simdflow.kernels.rules import same
from simdflow.kernels.runtime import State, Until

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

    def __init__(self, cupy: Any) -> None:
        self._cupy, self._by_hand = cupy, HandWritten(self, cupy)

    @property
    def xp(self) -> Any:
        return traced_library if is_tracing.get() else self._cupy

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
        return super().loop(count, step, state)  # a look would wait for the device

    def best_two_in_grid(self, cost: Array, axis: int, chosen: Array, prices: Array) -> tuple[Array, Array, Array]:
        least, place, second = self._by_hand.best_two(cost, axis, chosen, prices)
        return least, place, second

    def hand_written(self, step: str) -> Callable[..., Any]:
        return getattr(self._by_hand, step)

    def _run(self, function: Callable[..., Any], static: int, *arguments: Any) -> Any:
        signature, inputs = tracing.signature(self._cupy, function, static, arguments)
        return tracing.traced(self._cupy, signature).run(inputs)

    def _traced(
        self, function: Callable[..., Any], static: int, arguments: Sequence[Any], state: int | None = None
    ) -> tuple[tracing.Traced | None, list[Array]]:
        signature, inputs = tracing.signature(self._cupy, function, static, arguments, state)
        is_eager = is_opaque(signature.structure) or any(isinstance(leaf[1], Computed) for leaf in signature.leaves)
        return None if is_eager else tracing.traced_if_possible(self._cupy, signature), inputs

    def compiled(self, function: Callable[..., Any], static: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            traced, inputs = (None, []) if is_tracing.get() else self._traced(function, static, arguments)
            return function(*arguments) if traced is None else traced.run(inputs)

        return call

    def replaying(self) -> Replays:
        return Replays(self)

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

    def _asarray(self, value: Array, dtype: Any) -> Array:
        if isinstance(value, Value):
            return as_value(value, dtype)
        return self._cupy.asarray(value if library(value) == "cupy" else np.asarray(to_host(value), dtype), dtype, "C")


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
