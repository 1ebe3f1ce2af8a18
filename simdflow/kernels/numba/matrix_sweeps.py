"""Numba's sweeps over a matrix: one pass, a row at a time, gives every cell's, row's and column's result.

Rows are cut into bands by the shape alone. Each band has its own results by column, and those are joined in
order, so a sum has the same rounding on any number of threads.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from simdflow.kernels.fused import Kinds, unpack
from simdflow.kernels.layouts import FusedUpdate, How, Rule, each_how, identity
from simdflow.kernels.numba.lanes import OVERREAD
from simdflow.kernels.numba.source import JOINS, PYTHON, as_arguments, compiled, nothing, operand_types, vector
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numpy_backend import UFUNCS
from simdflow.kernels.operands import At, Matrix, each_leaf, rebuilt
from simdflow.kernels.tracer import Listing, Symbol

BAND_CELLS, BAND_ROWS, MOST_BANDS = 1 << 17, 64, 64
RUN = 64  # cells between prefetches
ON_ROWS = """
    for band in range(start, stop):
        offset = band * columns
        for row in range(rows * band // bands, rows * (band + 1) // bands):
"""


class Output(NamedTuple):
    """A result by "cell", "row" or "column"; or a row's worth of scratch space, a "tile"."""

    place: str
    how: str
    dtype: np.dtype


class Sweep(NamedTuple):
    run: Any
    outputs: tuple[Output, ...]
    structure: Any


class _Program:
    """The text of the work on one row, built a pass at a time."""

    def __init__(self, kinds: Kinds) -> None:
        self.listing = listing = Listing(kinds, PYTHON)
        varies = [operand.access in ("each", "column") for operand in listing.operands]
        self.text = [line for line, by_cell in zip(listing.lines, varies, strict=True) if not by_cell]
        self._loads = [line for line, by_cell in zip(listing.lines, varies, strict=True) if by_cell]
        self._done = len(listing.lines)
        self.outputs: list[Output] = []

    def _fresh_lines(self) -> list[str]:
        lines, self._done = self.listing.lines[self._done :], len(self.listing.lines)
        return lines

    def _output(self, place: str, how: str, symbol: Symbol) -> str:
        self.outputs.append(Output(place, how, symbol.dtype))
        return f"out{len(self.outputs) - 1}"

    def over_cells(self, results: Sequence[tuple[Symbol, str, str]], looks_ahead: bool = False) -> list[str]:
        """A pass over the row, with the rules traced since the last. Gives where each result can then be read."""
        inside, after, names = ["i = row * columns + j", *self._loads, *self._fresh_lines()], [], []
        for symbol, place, how in results:
            out, value, empty = self._output(place, how, symbol), symbol.name, nothing(how, symbol.dtype)
            names.append(out + {"cell": "[i]", "tile": "[j]", "row": "[row]", "column": "[offset + j]"}[place])
            if place != "row":
                inside.append(f"{names[-1]} = {JOINS[how].format(names[-1], value) if place == 'column' else value}")
            elif how == "sum":
                self.text.append(f"{out}_sum = variable({empty})")
                inside.append(f"{out}_sum[0] = add_in_lanes({out}_sum[0], {value})")
                after.append(f"{names[-1]} = {out}_sum[0]")
            else:
                tile = self._output("tile", how, symbol)
                inside.append(f"{tile}[j] = {value}")
                after.append(f"{names[-1]} = fold_{how}({tile}, 0, columns, {empty})")
        if not looks_ahead:
            self.text += ["for j in range(0, columns):", *(f"    {line}" for line in inside), *after]
            return names
        # A second pass reads only the cache, so that is the time to fetch the next row.
        streams = [(k, one.dtype) for k, one in enumerate(self.listing.operands) if one.access == "each"]
        self.text.append(f"for run in range(0, columns - columns % {RUN}, {RUN}):")
        for k, dtype in streams:
            self.text += [
                f"    prefetch(a{k}, row * columns + columns + run + {j})" for j in range(0, RUN, 128 // dtype.itemsize)
            ]
        self.text += [
            f"    for lane in range(0, {RUN}):",
            "        j = run + lane",
            *(f"        {line}" for line in inside),
        ]
        self.text += [
            f"for j in range(columns - columns % {RUN}, columns):",
            *(f"    {line}" for line in inside),
            *after,
        ]
        return names

    def once(self) -> None:
        """The rules traced since the last pass are for the whole row."""
        self.text += self._fresh_lines()

    def read(self, name: str, like: Symbol) -> Symbol:
        return self.listing.assign(name, like.dtype.type(1), weak=False)

    def finished(self, kind: str, structure: Any) -> Sweep:
        parameters = dict.fromkeys(("start", "stop", "bands", "rows", "columns"), numba.int64)
        parameters |= operand_types(self.listing)
        parameters |= {f"out{k}": vector(output.dtype) for k, output in enumerate(self.outputs)}
        body = ON_ROWS + "".join(f"{' ' * 12}{line}\n" for line in self.text)
        return Sweep(compiled(f"matrix_{kind}", parameters, body), tuple(self.outputs), structure)


@functools.lru_cache(maxsize=1024)
def _compile(kind: str, rule: Rule, how: How, kinds: Kinds) -> Sweep:
    program = _Program(kinds)
    symbols, structure = program.listing.trace(rule, *program.listing.arguments)
    if kind == "nodes":
        pairs = zip(rebuilt(structure, iter(symbols)), each_how(how, len(structure[1])), strict=True)
        sides = [(part, place, one) for pair, one in pairs for part, place in zip(pair, ("row", "column"), strict=True)]
        program.over_cells([side for side in sides if side[0] is not None])
    else:
        hows = zip(symbols, each_how(how, len(symbols)), strict=True)
        program.over_cells([(symbol, "cell" if kind == "map" else "row", one) for symbol, one in hows])
    return program.finished(kind, structure)


@functools.lru_cache(maxsize=1024)
def _compile_fused_update(rules: FusedUpdate, kinds: Kinds) -> Sweep:
    program = _Program(kinds)
    trace, (operands, by_node) = program.listing.trace, program.listing.arguments
    value = operands[0] if rules.on_arc is None else trace(rules.on_arc, *operands)[0][0]
    terms, _ = trace(rules.to_tail, value, *operands)
    tiles = [] if rules.on_arc is None else [(value, "tile", "sum")]  # an operand is read again, from the cache
    sums = program.over_cells([*((term, "row", "sum") for term in terms), *tiles])
    kept = sums.pop() if tiles else None
    (answer,), _ = trace(rules.on_tail, *map(program.read, sums, terms), *by_node)
    program.once()
    heard, _ = trace(rules.to_head, program.read(kept, value) if kept else value, answer, *operands)
    program.over_cells([(term, "column", "sum") for term in heard], looks_ahead=True)
    return program.finished("fused_update", len(terms))


def _run(sweep: Sweep, values: list[Any], rows: int, columns: int) -> list[tuple[Output, np.ndarray]]:
    """Each result but the tiles. Those by column still have a row for each band."""
    bands = max(1, min(rows * columns // BAND_CELLS, rows // BAND_ROWS, MOST_BANDS))
    bands -= bands % 2 if bands > 1 else 0
    shapes = {"cell": (rows, columns), "row": (rows,), "column": (bands, columns), "tile": (0,)}
    results = [np.empty(shapes[output.place], output.dtype) for output in sweep.outputs]
    for output, result in zip(sweep.outputs, results, strict=True):
        if output.place == "column":
            result.fill(identity(output.how, output.dtype))
    arguments = as_arguments(values)

    def run(start: int, stop: int) -> None:
        outs = [
            np.empty(columns + OVERREAD, output.dtype) if output.place == "tile" else result.ravel()
            for output, result in zip(sweep.outputs, results, strict=True)
        ]
        sweep.run((start, stop, bands, rows, columns, *arguments, *outs))

    spread(run, bands, 1)
    return [(output, result) for output, result in zip(sweep.outputs, results, strict=True) if output.place != "tile"]


def _joined(output: Output, parts: np.ndarray) -> Any:
    return UFUNCS[output.how].reduce(parts, axis=0, initial=identity(output.how, output.dtype))


def _by_node(rows: int, columns: int, *sides: tuple[Output, np.ndarray] | None) -> np.ndarray:
    given = [side for side in sides if side is not None]
    found = np.full(rows + columns, identity(given[0][0].how, given[0][0].dtype))
    for output, result in given:
        if output.place == "row":
            found[:rows] = result
        else:
            found[rows:] = _joined(output, result)
    return found


@np.errstate(all="ignore")
def sweep(kind: str, rule: Rule, how: How, kinds: Kinds, values: list[Any], shape: tuple[int, ...]) -> Any:
    """`kind` is "map", "total" or "nodes"."""
    sweep, (rows, columns) = _compile(kind, rule, how, kinds), shape
    results = _run(sweep, values, rows, columns)
    if kind == "nodes":
        return tuple(_by_node(rows, columns, *pair) for pair in rebuilt(sweep.structure, iter(results)))
    return rebuilt(sweep.structure, (result[1] if kind == "map" else _joined(*result) for result in results))


@np.errstate(all="ignore")
def fused_update(rules: FusedUpdate, matrix: Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]) -> Any:
    by_row = each_leaf(lambda value: At(value, matrix.tail) if np.ndim(value) else value, by_node)
    kinds, values, (rows, columns) = unpack((operands, by_row))
    sweep = _compile_fused_update(rules, kinds)
    found, terms = [_by_node(rows, columns, result) for result in _run(sweep, values, rows, columns)], sweep.structure
    return tuple(found[:terms]), tuple(found[terms:])
