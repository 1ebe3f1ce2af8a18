"""The Numba back end: each rule is printed into a hand-written loop, which runs on our threads.

Work is cut into shards of a fixed number of entries, whatever the node degrees or the thread count. Partial
results are joined in shard order, so a sum has the same rounding on any number of threads.
"""

import functools
import hashlib
import math
import re
from typing import Any, NamedTuple

import numba
import numpy as np

from simdflow.kernels.base import Backend, How, Layout, Rule, each_how, identity, index_dtype
from simdflow.kernels.compiling import kernel
from simdflow.kernels.fused import unpack
from simdflow.kernels.lanes import FOLDS, OVERREAD, prefetch, select
from simdflow.kernels.numpy_backend import UFUNCS
from simdflow.kernels.threads import spread
from simdflow.kernels.tracer import SHARED_FORMS, Dialect, Listing, Operand

SHARD = 1 << 12
SHARDS_A_THREAD = 24  # below this, waking a thread costs more than it saves

# A line that starts with @ is written once for each result: {k} numbers it, and {value} names it.
LOOPS = {
    "map": """
    for i in range(uint64(start * SHARD), uint64(min(stop * SHARD, size))):
        RULE
        @out{k}[i] = {value}
""",
    "total": """
    for shard in range(start, stop):
        low, high = shard * SHARD, min((shard + 1) * SHARD, size)
        for i in range(uint64(low), uint64(high)):
            RULE
            @tile{k}[i - uint64(low)] = {value}
        @out{k}[shard] = fold_{how}(tile{k}, 0, high - low, {identity})
""",
    # A shard writes the segments that start in it. Its first entries may end an earlier one: they go to `spill`.
    "reduce": """
    for shard in range(start, stop):
        low, high = shard * SHARD, min((shard + 1) * SHARD, size)
        for i in range(uint64(low), uint64(high)):
            RULE
            @tile{k}[i - uint64(low)] = {value}
        segment = int64(node[low - 1]) + 1 if low else 0
        end = min(int64(first[segment]), high) - low
        @spill{k}[shard] = fold_{how}(tile{k}, 0, end, {identity})
        for j in range(uint64(segment), uint64(node[high - 1] + 1 if high < size else first.size - 1)):
            begin, end = end, min(int64(first[j + uint64(1)]), high) - low
            PREFETCH
            @out{k}[j] = fold_{how}(tile{k}, begin, end, {identity})
""",
    "scan": """
    for shard in range(start, stop):
        segment = -1
        @sum{k} = {identity}
        for i in range(uint64(shard * SHARD), uint64(min((shard + 1) * SHARD, size))):
            RULE
            @sum{k} = {value} + select(node[i] == segment, sum{k}, {identity})
            segment = int64(node[i])
            @out{k}[i] = sum{k}
""",
}
WORKSPACES = {"map": ("out",), "total": ("tile", "out"), "reduce": ("tile", "out", "spill"), "scan": ("out",)}


def _type_name(dtype: np.dtype) -> str:
    return "boolean" if dtype.kind == "b" else dtype.name


PYTHON = Dialect(
    SHARED_FORMS
    | {
        "assign": "{0} = {2}({1})",
        "cast": "{1}({0})",
        "gather": "a{0}[uint64(index{0}[i])]",
        "scalar": "a{}",
        "where": "select({}, {}, {})",
        "minimum": "select({0} < {1}, {0}, {1})",
        "maximum": "select({0} > {1}, {0}, {1})",
        "absolute": "abs({})",
        "logical_not": "not {}",
    },
    _type_name,
    lambda value, dtype: f"{_type_name(dtype)}({dtype.type(value).item()!r})",
)


_GLOBALS = {
    name: getattr(numba, name) for name in ("boolean", "int8", "int32", "int64", "uint64", "float32", "float64")
}
_GLOBALS |= {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "inf": math.inf, "nan": math.nan}
_GLOBALS |= FOLDS | {"select": select, "prefetch": prefetch, "SHARD": SHARD, "__name__": __name__}


class Sweep(NamedTuple):
    run: Any
    dtypes: tuple[np.dtype, ...]
    hows: tuple[str, ...]
    several: bool


def _vector(dtype: Any, readonly: bool = True) -> Any:
    return numba.types.Array(numba.from_dtype(dtype), 1, "C", readonly=readonly)


def _fill(loop: str, listing: Listing, hows: tuple[str, ...], streams: list[str]) -> str:
    # Folding reads no memory, so that is the time to fetch the next shard.
    loop = loop.replace("PREFETCH", "; ".join(f"prefetch({name}, high + begin)" for name in streams))
    results = [
        {
            "k": k,
            "value": result.name,
            "identity": PYTHON.constant(identity(how, result.dtype), result.dtype),
            "how": how,
        }
        for k, (result, how) in enumerate(zip(listing.results, hows, strict=True))
    ]
    loop = re.sub(r"( +)@(.*\n)", lambda line: "".join(line[1] + line[2].format(**one) for one in results), loop)
    return re.sub(r"( +)RULE\n", lambda line: "".join(f"{line[1]}{text}\n" for text in listing.lines), loop)


@functools.lru_cache(maxsize=1024)
def _compile(kind: str, rule: Rule, how: How, kinds: tuple[Any, ...], layout_dtype: np.dtype | None) -> Sweep:
    operands = [Operand(*fields) for fields in kinds]
    listing = Listing(rule, operands, PYTHON)
    dtypes = tuple(result.dtype for result in listing.results)
    hows = each_how(how, len(dtypes))

    parameters = dict.fromkeys(("start", "stop", "size"), numba.int64)
    if layout_dtype is not None:
        parameters |= dict.fromkeys(("first", "node"), _vector(layout_dtype))
    for k, (access, dtype, index) in enumerate(operands):
        parameters[f"a{k}"] = _vector(dtype) if access in ("each", "gather") else numba.from_dtype(dtype)
        if access == "gather":
            parameters[f"index{k}"] = _vector(index)
    for name in WORKSPACES[kind]:
        parameters |= {f"{name}{k}": _vector(dtype, readonly=False) for k, dtype in enumerate(dtypes)}

    streams = [
        f"{'index' if access == 'gather' else 'a'}{k}"
        for k, (access, *_) in enumerate(operands)
        if access in ("each", "gather")
    ]
    # The name carries a hash of the source, so that Numba's cache cannot serve an edited rule.
    source = f"({', '.join(parameters)}):{_fill(LOOPS[kind], listing, hows, streams)}"
    name = f"{kind}_{hashlib.sha256(f'{source}{parameters}'.encode()).hexdigest()[:20]}"
    scope = dict(_GLOBALS)
    exec(compile(f"def {name}{source}", __file__, "exec"), scope)
    run = kernel(scope[name])
    run.compile(tuple(parameters.values()))
    run.disable_compile()
    return Sweep(run, dtypes, hows, listing.several)


def _sweep(kind: str, rule: Rule, how: How, layout: Layout | None, operands: tuple[Any, ...]) -> Any:
    kinds, arguments, size = unpack(operands)
    sweep = _compile(kind, rule, how, kinds, None if layout is None else layout.node.dtype)
    shards = max(1, -(-size // SHARD))
    for k, value in enumerate(arguments):
        if type(value) is np.ndarray:
            arguments[k] = np.ascontiguousarray(value) if value.ndim else value[()]
    length = shards if kind == "total" else size
    if layout is not None:
        if size != layout.node.size:
            raise ValueError("a segmented sweep needs one entry for each end")
        arguments = [layout.first, layout.node, *arguments]
        length = layout.first.size - 1 if kind == "reduce" else size
    results = [np.empty(length, dtype) for dtype in sweep.dtypes]
    spills = [np.empty(shards, dtype) for dtype in sweep.dtypes] if kind == "reduce" else []

    def run(start: int, stop: int) -> None:
        tiles = [np.empty(SHARD + OVERREAD, dtype) for dtype in sweep.dtypes] if "tile" in WORKSPACES[kind] else []
        sweep.run(start, stop, size, *arguments, *tiles, *results, *spills)

    spread(run, shards, SHARDS_A_THREAD)

    if shards > 1:
        with np.errstate(all="ignore"):
            for k, one in enumerate(sweep.hows):
                if kind == "total":
                    results[k][0] = UFUNCS[one].reduce(results[k])
                elif kind == "reduce" and layout is not None:
                    UFUNCS[one].at(results[k], layout.node[SHARD - 1 : size - 1 : SHARD], spills[k][1:])
    if kind == "total":
        results = [partial[0] for partial in results]
    return tuple(results) if sweep.several else results[0]


@kernel
def _carry_across_shards(first: np.ndarray, node: np.ndarray, running: np.ndarray) -> None:
    for low in range(SHARD, running.size, SHARD):
        for i in range(low, min(first[node[low - 1] + 1], low + SHARD)):
            running[i] += running[low - 1]


@kernel
def _scatter_min(result: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    for i in range(index.size):
        result[index[i]] = min(result[index[i]], values[i])


@kernel
def _counting_sort(tail: np.ndarray, head: np.ndarray, cursor: np.ndarray, place: np.ndarray, layout: Layout) -> None:
    first, node, other, arc, sign, mate = layout
    for e in range(tail.size):
        cursor[tail[e]] += 1
        cursor[head[e]] += 1
    first[0] = 0
    for i in range(cursor.size):
        first[i + 1] = first[i] + cursor[i]
        cursor[i] = first[i]
        for end in range(first[i], first[i + 1]):
            node[end] = i
    for e in range(tail.size):
        place[e] = cursor[tail[e]]
        cursor[tail[e]] += 1
    for e in range(tail.size):
        out, back = place[e], cursor[head[e]]
        cursor[head[e]] += 1
        other[out], arc[out], sign[out], mate[out] = head[e], e, 1, back
        other[back], arc[back], sign[back], mate[back] = tail[e], e, -1, out


@kernel
def _best_two_in_grid(
    cost: np.ndarray, chosen: np.ndarray, prices: np.ndarray, found: tuple[np.ndarray, ...], start: int, stop: int
) -> None:
    for bid in range(start, stop):
        member, k = divmod(bid, chosen.shape[1])
        least, place, second = np.inf, 0, np.inf
        for j in range(prices.shape[1] if chosen[member, k] >= 0 else 0):
            value = cost[member, chosen[member, k], j] + prices[member, j]
            if value < second:
                least, place, second = min(value, least), j if value < least else place, max(value, least)
        found[0][member, k], found[1][member, k], found[2][member, k] = least, place, second


class NumbaBackend(Backend):
    name = "numba"
    xp = np

    def map(self, rule: Rule, *operands: Any) -> Any:
        return _sweep("map", rule, "sum", None, operands)

    def total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        return _sweep("total", rule, how, None, operands)

    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        return _sweep("reduce", rule, how, layout, operands)

    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> np.ndarray:
        running = _sweep("scan", rule, "sum", layout, operands)
        if running.size > SHARD:
            _carry_across_shards(layout.first, layout.node, running)
        return running

    def scatter_min(self, target: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = target.copy()
        _scatter_min(result, index, values)
        return result

    def best_two_in_grid(self, cost: np.ndarray, axis: int, chosen: np.ndarray, prices: np.ndarray) -> Any:
        found = tuple(np.empty(chosen.shape, dtype) for dtype in (prices.dtype, np.int32, prices.dtype))
        given = cost.swapaxes(1, 2) if axis else cost, np.ascontiguousarray(chosen), np.ascontiguousarray(prices)
        least = 1 + SHARD * SHARDS_A_THREAD // prices.shape[1]
        spread(lambda *run: _best_two_in_grid(*given, found, *run), chosen.size, least)
        return found

    def layout(self, tail: np.ndarray, head: np.ndarray, num_nodes: int) -> Layout:
        dtype = index_dtype(2 * tail.size, num_nodes + 1)
        node, other, arc, mate = np.empty((4, 2 * tail.size), dtype)
        layout = Layout(np.empty(num_nodes + 1, dtype), node, other, arc, np.empty(node.size, np.int8), mate)
        tail, head = self._array(tail, dtype), self._array(head, dtype)
        _counting_sort(tail, head, np.zeros(num_nodes, dtype), np.empty(tail.size, dtype), layout)
        return layout

    def _describe(self) -> str:
        return f"{numba.__version__}, devices: cpu"


def load() -> Backend:
    return NumbaBackend()
