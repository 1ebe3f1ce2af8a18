"""The CuPy back end: launches the kernels of `cuda/` on the caller's stream and device, and reads nothing back."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, library, to_host, working_on
from simdflow.errors import InputError
from simdflow.kernels import clock, cuda_source
from simdflow.kernels.base import Backend, How, Layout, Rule, State, Until, each_how
from simdflow.kernels.fused import Kinds, is_opaque, unpack
from simdflow.kernels.operands import Matrix, each_leaf, gathered, one_end, rebuilt
from simdflow.kernels.rules import same

BLOCK, WARP, RUN = 256, 32, 256  # as in common.cuh and segments.cu
ROW_CHUNK, COLUMN_CHUNK = 4096, 128  # as in lines.cu
MAP_BLOCKS, TOTAL_BLOCKS = 1 << 14, 1 << 10  # enough to fill the largest devices several times over
NO_DEVICE = 100  # CUDA's error code


class Buffer(NamedTuple):
    """An array argument, with what the kernel will take it for. A length of None is not known."""

    array: Array
    dtype: np.dtype
    length: int | None


class Module:
    """One compiled source. A raw launch checks nothing, so this does."""

    def __init__(self, cupy: Any, program: cuda_source.Program) -> None:
        self.cupy, self.dtypes, self.structure = cupy, program.dtypes, program.structure
        self._module = cupy.RawModule(code=program.source, options=cuda_source.OPTIONS)
        self._kernels: dict[tuple[str, int], Any] = {}

    def launch(self, name: str, blocks: int, *arguments: Buffer | np.generic) -> None:
        device = self.cupy.cuda.runtime.getDevice()
        raw = tuple(self._checked(name, k, argument, device) for k, argument in enumerate(arguments))
        if (name, device) not in self._kernels:
            began = time.perf_counter()
            self._kernels[name, device] = self._module.get_function(name)
            clock.forgive(time.perf_counter() - began)
        self._kernels[name, device]((max(blocks, 1),), (BLOCK,), raw)

    def _checked(self, name: str, k: int, argument: Any, device: int) -> Any:
        if isinstance(argument, np.generic):
            return argument
        array = argument.array if isinstance(argument, Buffer) else None
        if not isinstance(array, self.cupy.ndarray):
            raise TypeError(f"{name}: argument {k} is neither a CuPy array nor a typed number")
        if array.dtype != argument.dtype:
            raise TypeError(f"{name}: argument {k} is {array.dtype}, not {argument.dtype}")
        if array.ndim > 1 or argument.length not in (None, array.size):
            raise ValueError(f"{name}: argument {k} has shape {array.shape}, not {argument.length} entries")
        if not array.flags.c_contiguous:
            raise ValueError(f"{name}: argument {k} is not contiguous")
        if array.size and array.device.id != device:
            raise ValueError(f"{name}: argument {k} is on device {array.device.id}, not {device}")
        return array


def _blocks(count: int, each: int) -> int:
    return -(-count // each)


def _whole(array: Array) -> Buffer:
    return Buffer(array.reshape(-1), array.dtype, None)


class CupyBackend(Backend):
    name = "cupy"

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy

    def map(self, rule: Rule, *operands: Any) -> Any:
        module, arguments, shape = self._prepared("map", rule, "sum", None, operands)
        results = self._outputs(module, size := math.prod(shape))
        module.launch("map", min(_blocks(size, BLOCK), MAP_BLOCKS), np.int64(size), *arguments, *results)
        return each_leaf(lambda array: array.reshape(shape), _unwrapped(module, results))

    def total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        module, arguments, shape = self._prepared("total", rule, how, None, operands)
        size = math.prod(shape)
        blocks, results = min(_blocks(size, 4 * BLOCK), TOTAL_BLOCKS), self._outputs(module, ())
        partials = self._outputs(module, blocks) if blocks > 1 else results
        module.launch("total_blocks", blocks, np.int64(size), *arguments, *partials)
        if blocks > 1:
            module.launch("total_finish", 1, np.int64(blocks), *partials, *results)
        return _unwrapped(module, results)

    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        return self._segmented("reduce", rule, how, layout, operands)

    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> Array:
        return self._segmented("scan", rule, "sum", layout, operands)

    def to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        if not isinstance(layout, Matrix):
            return super().to_nodes(rule, layout, *operands, how=how)
        by_row, by_column = (self._lines(one_end(rule, axis), axis, how, operands) for axis in (0, 1))
        return tuple(map(functools.partial(self._by_node, layout), each_how(how, len(by_row)), by_row, by_column))

    def _lines(self, rule: Rule, axis: int, how: How, operands: tuple[Any, ...]) -> tuple[Array, ...]:
        module, arguments, shape = self._prepared("lines", rule, how, None, operands)
        lines, (chunk, a_block) = shape[axis], (COLUMN_CHUNK, BLOCK) if axis else (ROW_CHUNK, BLOCK // WARP)
        results, chunks = self._outputs(module, lines), max(1, _blocks(shape[1 - axis], chunk))
        if results:
            partials = self._outputs(module, chunks * lines) if chunks > 1 else results
            blocks, sizes = min(_blocks(chunks * lines, a_block), MAP_BLOCKS), (np.int64(shape[0]), np.int64(chunks))
            module.launch("by_columns" if axis else "by_rows", blocks, *sizes, *arguments, *partials)
            if chunks > 1:
                blocks = min(_blocks(lines, BLOCK), MAP_BLOCKS)
                module.launch("join_chunks", blocks, np.int64(lines), sizes[1], *partials, *results)
        return _unwrapped(module, results)

    def scatter_min(self, target: Array, index: Array, values: Array) -> Array:
        result, size = target.copy(), index.size
        arguments = (
            Buffer(index, index.dtype, size),
            Buffer(values, target.dtype, size),
            Buffer(result, target.dtype, None),
        )
        module = self._scatter_module(index.dtype, target.dtype)
        module.launch("scatter_min", min(_blocks(size, BLOCK), MAP_BLOCKS), np.int64(size), *arguments)
        return result

    def best_two_in_grid(self, cost: Array, axis: int, chosen: Array, prices: Array) -> tuple[Array, Array, Array]:
        module, real = self._grid_module(cost.dtype, prices.dtype), prices.dtype
        found = [self.xp.empty(chosen.shape, dtype) for dtype in (real, np.int32, real)]
        given = (self._array(chosen, np.int32), self._array(prices), *found)
        blocks = min(_blocks(chosen.size, BLOCK // WARP), MAP_BLOCKS)
        module.launch("best_two", blocks, *self._grid(cost, axis), np.int64(chosen.shape[1]), *map(_whole, given))
        return found[0], found[1], found[2]

    def loop(self, count: int, step: Callable[[State], State], state: State, until: Until | None = None) -> State:
        return super().loop(count, step, state)  # a look would wait for the device

    def _by_hand(self, step: str) -> Callable[..., Any]:
        def run(cost: Array, axis: int, counts: tuple[int, ...], fixed: tuple[Array, ...], state: Any) -> list[Array]:
            module, changed = self._grid_module(cost.dtype, fixed[0].dtype), [array.copy() for array in state]
            buffers = map(_whole, (*map(self._array, fixed), *changed))
            module.launch(step, cost.shape[0], *self._grid(cost, axis), *map(np.int64, counts), *buffers)
            return changed

        return run

    def _grid(self, cost: Array, axis: int) -> tuple[Any, ...]:
        members, rows, columns = cost.shape
        shape = (members, columns, rows, 1, columns) if axis else (members, rows, columns, columns, 1)
        return _whole(self._array(cost)), *map(np.int64, shape)

    @functools.cache  # noqa: B019
    def _grid_module(self, cost: np.dtype, real: np.dtype) -> Module:
        return Module(self.xp, cuda_source.grid(cost, real))

    def _segmented(self, kind: str, rule: Rule, how: How, layout: Layout, operands: tuple[Any, ...]) -> Any:
        dtype, nodes = layout.node.dtype, layout.first.size - 1
        module, arguments, (size,) = self._prepared(kind, rule, how, dtype, operands)
        shape = (
            np.int64(size),
            np.int64(nodes),
            Buffer(layout.first, dtype, nodes + 1),
            Buffer(layout.node, dtype, size),
        )
        results, partials = (
            self._outputs(module, size if kind == "scan" else nodes),
            self._outputs(module, _blocks(size, RUN)),
        )
        blocks = _blocks(size, RUN * BLOCK // WARP)
        module.launch("scan_runs", blocks, *shape, *arguments, *results, *partials)
        if kind == "reduce":
            module.launch(
                "join_runs", max(blocks, min(_blocks(nodes, BLOCK), TOTAL_BLOCKS)), *shape, *results, *partials
            )
        elif size > RUN:
            module.launch("join_runs", blocks, *shape, *results, *partials)
            module.launch("finish_scan", blocks, *shape, *results, *partials)
        return _unwrapped(module, results)

    def _prepared(
        self, kind: str, rule: Rule, how: How, layout_dtype: np.dtype | None, operands: tuple[Any, ...]
    ) -> tuple[Module, list[Any], tuple[int, ...]]:
        def on_device(value: Any) -> Any:
            return self.xp.full((), value, value.dtype) if isinstance(value, np.generic) else value

        kinds, values, shape = unpack(operands := each_leaf(on_device, operands))
        if is_opaque(kinds.structure):  # CuPy's own operations run the rule, and the sweep only passes its results on
            results = self._filled(rule(*gathered(lambda values, index: values[index], operands)), operands)
            return self._prepared(kind, same, how, layout_dtype, (each_leaf(self._array, results),))
        supplied, arguments, size = iter(values), list[Any]([np.int64(shape[-1])]), math.prod(shape)
        lengths = {"each": size, "scalar": 1, "gather": None, "row": shape[0], "column": shape[-1]}
        for access, dtype, *index in kinds.leaves:
            value = next(supplied)
            value = value.reshape(-1) if access == "each" and value.ndim > 1 else value
            arguments.append(dtype.type(value) if access == "number" else Buffer(value, dtype, lengths[access]))
            arguments += [Buffer(next(supplied), index_dtype, size) for index_dtype in index]
        return self._sweep_module(kind, rule, how, kinds, layout_dtype), arguments, shape

    @functools.lru_cache(maxsize=1024)  # noqa: B019  (there is one instance)
    def _sweep_module(self, kind: str, rule: Rule, how: How, kinds: Kinds, layout_dtype: np.dtype | None) -> Module:
        return Module(self.xp, cuda_source.sweep(kind, rule, how, kinds, layout_dtype))

    @functools.cache  # noqa: B019
    def _scatter_module(self, index: np.dtype, value: np.dtype) -> Module:
        return Module(self.xp, cuda_source.scatter_min(index, value))

    def _outputs(self, module: Module, shape: Any) -> list[Buffer]:
        return [Buffer(self.xp.empty(shape, dtype), dtype, 1 if shape == () else shape) for dtype in module.dtypes]

    def _describe(self) -> str:
        runtime = self.xp.cuda.runtime
        names = [runtime.getDeviceProperties(device)["name"].decode() for device in range(runtime.getDeviceCount())]
        return f"{self.xp.__version__}, devices: {', '.join(names)}"

    def _steps_at_once(self, arcs: int, sample: Array) -> tuple[int, int]:
        return max(2, (1 << 30) // (arcs + 1)), 1 << 30

    @contextlib.contextmanager
    def _scope(self, arrays: Sequence[Array]) -> Iterator[None]:
        with working_on(*(array for array in arrays if library(array) == "cupy")), np.errstate(all="ignore"):
            yield

    def _array(self, value: Array, dtype: Any = None) -> Array:
        return self.xp.asarray(value if library(value) == "cupy" else np.asarray(to_host(value), dtype), dtype, "C")


def _unwrapped(module: Module, results: list[Buffer]) -> Any:
    return rebuilt(module.structure, (result.array for result in results))


def load() -> Backend:
    try:
        import cupy
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"does not load ({' '.join(str(error).split())[:160]})"
        advice = "pip install 'simdflow[cuda12]' or 'simdflow[cuda13]', to match the CUDA version that nvidia-smi shows"
        raise InputError(f"backend: CuPy {cause}; {advice}") from None
    if trouble := _why_unusable(cupy):
        raise InputError(f"backend: CuPy is installed, but {trouble}, or use backend='numba'")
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
