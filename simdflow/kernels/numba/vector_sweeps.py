"""Numba's sweeps over vectors and segments.

Work is cut into shards of a fixed number of entries, whatever the node degrees or the thread count. Partial
results are joined in shard order, so a sum has the same rounding on any number of threads.
"""

import functools
import re
from typing import Any, NamedTuple

import numba
import numpy as np

from simdflow.kernels.fused import Kinds
from simdflow.kernels.layouts import How, Layout, Rule, each_how, identity
from simdflow.kernels.numba.lanes import OVERREAD
from simdflow.kernels.numba.source import JOINS, PYTHON, as_arguments, compiled, nothing, operand_types, vector
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numpy_backend import UFUNCS
from simdflow.kernels.operands import rebuilt
from simdflow.kernels.tracer import Listing, Symbol

SHARD = 1 << 12
SHARDS_A_THREAD = 24  # below this, waking a thread costs more than it saves

# A line that starts with @ is written once for each result: {k} numbers it, and {value} names it.
LOOPS = {
    "map": """
    for i in range(start * SHARD, least(stop * SHARD, size)):
        RULE
        @out{k}[i] = {value}
""",
    "total": """
    for shard in range(start, stop):
        low, high = shard * SHARD, least((shard + 1) * SHARD, size)
        for i in range(low, high):
            RULE
            @tile{k}[i - low] = {value}
        @out{k}[shard] = fold_{how}(tile{k}, 0, high - low, {identity})
""",
    # A shard writes the segments that start in it. Its first entries may end an earlier one: they go to `spill`.
    "reduce": """
    for shard in range(start, stop):
        low, high = shard * SHARD, least((shard + 1) * SHARD, size)
        for i in range(low, high):
            RULE
            @tile{k}[i - low] = {value}
        opening, closing = variable(0), variable(segments)
        with when(low > 0):
            opening[0] = node[low - 1] + 1
        with when(high < size):
            closing[0] = node[high - 1] + 1
        end = variable(least(int64(first[opening[0]]), high) - low)
        @spill{k}[shard] = fold_{how}(tile{k}, 0, end[0], {identity})
        for j in range(opening[0], closing[0]):
            begin, end[0] = end[0], least(int64(first[j + 1]), high) - low
            PREFETCH
            @out{k}[j] = fold_{how}(tile{k}, begin, end[0], {identity})
""",
    "scan": """
    for shard in range(start, stop):
        segment = variable(-1)
        @sum{k} = variable({identity})
        for i in range(shard * SHARD, least((shard + 1) * SHARD, size)):
            RULE
            @sum{k}[0] = {value} + select(node[i] == segment[0], sum{k}[0], {identity})
            segment[0] = node[i]
            @out{k}[i] = sum{k}[0]
""",
}
# The rule runs in vectors, and then each arc adds to its nodes. A band of arcs has its own copy of the results.
TO_NODES = """
    for low in range(start, stop, TILE):
        high = least(low + TILE, stop)
        for i in range(low, high):
            RULE
            @tile{k}[i - low] = {value}
        for i in range(low, high):
            at_tail, at_head = tail[i], head[i]
"""
TILE, MOST_BANDS = 512, 8
WORKSPACES = {"map": ("out",), "total": ("tile", "out"), "reduce": ("tile", "out", "spill"), "scan": ("out",)}


class Sweep(NamedTuple):
    run: Any
    dtypes: tuple[np.dtype, ...]
    hows: tuple[str, ...]
    structure: Any


def _as_ids(layout: Layout, *arrays: np.ndarray) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, layout.node.dtype) for array in arrays]


def _fill(loop: str, listing: Listing, symbols: list[Symbol], hows: tuple[str, ...]) -> str:
    streams = [
        f"{'index' if access == 'gather' else 'a'}{k}"
        for k, (access, *_) in enumerate(listing.operands)
        if access in ("each", "gather")
    ]
    # Folding reads no memory, so that is the time to fetch the next shard.
    loop = loop.replace("PREFETCH", "; ".join(f"prefetch({name}, high + begin)" for name in streams))
    results = [
        {"k": k, "value": symbol.name, "identity": nothing(how, symbol.dtype), "how": how}
        for k, (symbol, how) in enumerate(zip(symbols, hows, strict=True))
    ]
    loop = re.sub(r"( +)@(.*\n)", lambda line: "".join(line[1] + line[2].format(**one) for one in results), loop)
    loop = re.sub(r"( +)RULE\n", lambda line: "".join(f"{line[1]}{text}\n" for text in listing.lines), loop)
    return loop.replace("SHARD", str(SHARD))


@functools.lru_cache(maxsize=1024)
def _compile(kind: str, rule: Rule, how: How, kinds: Kinds, ids: np.dtype | None) -> Sweep:
    listing = Listing(kinds, PYTHON)
    symbols, structure = listing.trace(rule, *listing.arguments)
    dtypes = tuple(symbol.dtype for symbol in symbols)
    hows = each_how(how, len(dtypes))

    parameters = dict.fromkeys(("start", "stop", "size"), numba.int64)
    if ids is not None:
        parameters |= {"segments": numba.int64, "first": vector(ids), "node": vector(ids)}
    parameters |= operand_types(listing)
    for name in WORKSPACES[kind]:
        parameters |= {f"{name}{k}": vector(dtype) for k, dtype in enumerate(dtypes)}
    return Sweep(compiled(kind, parameters, _fill(LOOPS[kind], listing, symbols, hows)), dtypes, hows, structure)


def sweep(kind: str, rule: Rule, how: How, layout: Layout | None, kinds: Kinds, values: list[Any], size: int) -> Any:
    sweep = _compile(kind, rule, how, kinds, None if layout is None else layout.node.dtype)
    shards, arguments = max(1, -(-size // SHARD)), as_arguments(values)
    length = shards if kind == "total" else size
    if layout is not None:
        if size != layout.node.size:
            raise ValueError("a segmented sweep needs one entry for each end")
        arguments = [layout.first.size - 1, *_as_ids(layout, layout.first, layout.node), *arguments]
        length = layout.first.size - 1 if kind == "reduce" else size
    results = [np.empty(length, dtype) for dtype in sweep.dtypes]
    spills = [np.empty(shards, dtype) for dtype in sweep.dtypes] if kind == "reduce" else []

    def run(start: int, stop: int) -> None:
        tiles = [np.empty(SHARD + OVERREAD, dtype) for dtype in sweep.dtypes] if "tile" in WORKSPACES[kind] else []
        sweep.run((start, stop, size, *arguments, *tiles, *results, *spills))

    spread(run, shards, SHARDS_A_THREAD)

    if shards > 1 and kind in ("total", "reduce"):
        with np.errstate(all="ignore"):
            for k, one in enumerate(sweep.hows):
                if kind == "total":
                    results[k][0] = UFUNCS[one].reduce(results[k])
                elif kind == "reduce" and layout is not None:
                    UFUNCS[one].at(results[k], layout.node[SHARD - 1 : size - 1 : SHARD], spills[k][1:])
    if kind == "total":
        results = [partial[0] for partial in results]
    return rebuilt(sweep.structure, iter(results))


@functools.lru_cache(maxsize=1024)
def _compile_to_nodes(rule: Rule, how: How, kinds: Kinds, ids: np.dtype) -> tuple[Sweep, tuple[np.dtype, ...]]:
    listing = Listing(kinds, PYTHON)
    symbols, structure = listing.trace(rule, *listing.arguments)
    pairs = rebuilt(structure, iter(range(len(symbols))))
    hows, dtypes = (
        each_how(how, len(pairs)),
        [symbols[pair.tail if pair.head is None else pair.head].dtype for pair in pairs],
    )
    body = _fill(TO_NODES, listing, symbols, ("sum",) * len(symbols)).replace("TILE", str(TILE))
    for result, (pair, one) in enumerate(zip(pairs, hows, strict=True)):
        for k, end in zip(pair, ("at_tail", "at_head"), strict=True):
            if k is not None:
                place = f"out{result}[{end}]"
                body += f"{' ' * 12}{place} = {JOINS[one].format(place, f'tile{k}[i - low]')}\n"
    parameters = dict.fromkeys(("start", "stop"), numba.int64)
    parameters |= dict.fromkeys(("tail", "head"), vector(ids)) | operand_types(listing)
    parameters |= {f"tile{k}": vector(symbol.dtype) for k, symbol in enumerate(symbols)}
    parameters |= {f"out{k}": vector(dtype) for k, dtype in enumerate(dtypes)}
    return Sweep(compiled("nodes", parameters, body), tuple(dtypes), hows, None), tuple(
        symbol.dtype for symbol in symbols
    )


def to_nodes(rule: Rule, how: How, layout: Layout, kinds: Kinds, values: list[Any]) -> tuple[np.ndarray, ...]:
    sweep, tiles = _compile_to_nodes(rule, how, kinds, layout.node.dtype)
    size, nodes = layout.tail.size, layout.first.size - 1
    given = *_as_ids(layout, layout.tail, layout.head), *as_arguments(values)
    bands = min(size // (SHARD * 8), max(size // (4 * nodes + 1), 2 * (size > nodes)), MOST_BANDS) // 2 * 2 or 1
    parts: dict[int, list[np.ndarray]] = {}

    def run(start: int, stop: int) -> None:
        scratch = [np.empty(TILE, dtype) for dtype in tiles]
        for band in range(start, stop):
            parts[band] = [np.full(nodes, identity(*one)) for one in zip(sweep.hows, sweep.dtypes, strict=True)]
            sweep.run((size * band // bands, size * (band + 1) // bands, *given, *scratch, *parts[band]))

    def join(start: int, stop: int) -> None:
        with np.errstate(all="ignore"):
            for band in range(1, bands):
                for one, whole, part in zip(sweep.hows, parts[0], parts[band], strict=True):
                    UFUNCS[one](whole[start:stop], part[start:stop], out=whole[start:stop])

    spread(run, bands, 1)
    if bands > 1:
        spread(join, nodes, SHARD * SHARDS_A_THREAD)
    return tuple(parts[0])
