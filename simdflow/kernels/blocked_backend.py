"""The Numba back end for `Computed` matrices. A map of one is another, so no sweep ever holds more than a block."""

from typing import Any

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels import laplacian
from simdflow.kernels.base import How, Layout, Relay, Rule, each_how
from simdflow.kernels.computed import Computed, blocks_of
from simdflow.kernels.numba_backend import NumbaBackend
from simdflow.kernels.numpy_backend import UFUNCS
from simdflow.kernels.operands import At, Matrix, Side, each_leaf, flatten, rebuilt, shape_of

PLAIN = NumbaBackend()


def _of_lines(by_node: Array, rows: int, start: int, stop: int) -> Array:
    return np.concatenate([by_node[start:stop], by_node[rows:]]) if np.ndim(by_node) else by_node


def _block(operands: tuple[Any, ...], start: int, stop: int) -> tuple[Any, ...]:
    made: dict[int, np.ndarray] = {}

    def cut(value: Any) -> Any:
        if type(value) is At:
            (rows, columns), axis = value.index.shape, value.index.axis
            return At(_of_lines(value.values, rows, start, stop), Side((stop - start, columns), axis))
        if isinstance(value, Computed):
            return made[id(value)] if id(value) in made else made.setdefault(id(value), value.rows(start, stop))
        return value[start:stop] if np.ndim(value) else value

    return each_leaf(cut, operands)


class _Mapped(Computed):
    """One of a rule's results."""

    def __init__(self, rule: Rule, operands: tuple[Any, ...], place: int, dtype: np.dtype) -> None:
        self.rule, self.operands, self.place, self.dtype = rule, operands, place, dtype
        self.shape = shape_of(operands)  # type: ignore[assignment]

    def rows(self, start: int, stop: int) -> np.ndarray:
        results: list[np.ndarray] = []
        flatten(PLAIN.map(self.rule, *_block(self.operands, start, stop)), results)
        return results[self.place]


def _joined(matrix: Matrix, how: str, whole: np.ndarray | None, part: np.ndarray, start: int) -> np.ndarray:
    """A block's results by node, with those of the blocks before."""
    height = part.size - matrix.columns
    if whole is None:
        return np.concatenate([np.resize(part[:height], matrix.rows), part[height:]])
    whole[start : start + height] = part[:height]
    UFUNCS[how](whole[matrix.rows :], part[height:], out=whole[matrix.rows :])
    return whole


class BlockedBackend(NumbaBackend):
    def map(self, rule: Rule, *operands: Any) -> Any:
        if len(shape_of(operands)) < 2:
            return PLAIN.map(rule, *operands)
        samples: list[np.ndarray] = []
        structure = flatten(PLAIN.map(rule, *_block(operands, 0, 1)), samples)
        return rebuilt(structure, (_Mapped(rule, operands, k, one.dtype) for k, one in enumerate(samples)))

    def total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        if len(shape := shape_of(operands)) < 2:
            return PLAIN.total(rule, *operands, how=how)
        parts = [PLAIN.total(rule, *_block(operands, *rows), how=how) for rows in blocks_of(shape)]
        if not isinstance(parts[0], tuple):
            return UFUNCS[str(how)].reduce(np.array(parts))
        columns = zip(zip(*parts, strict=True), each_how(how, len(parts[0])), strict=True)
        return tuple(UFUNCS[one].reduce(np.array(values)) for values, one in columns)

    def to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        if not isinstance(layout, Matrix):
            return PLAIN.to_nodes(rule, layout, *operands, how=how)
        found: dict[int, np.ndarray] = {}
        for start, stop in blocks_of(layout.tail.shape):
            parts = PLAIN.to_nodes(rule, Matrix(stop - start, layout.columns), *_block(operands, start, stop), how=how)
            for k, (part, one) in enumerate(zip(parts, each_how(how, len(parts)), strict=True)):
                found[k] = _joined(layout, one, found.get(k), part, start)
        return tuple(found.values())

    def relay(self, rules: Relay, layout: Layout | Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]) -> Any:
        if not isinstance(layout, Matrix):
            return PLAIN.relay(rules, layout, operands, by_node)
        sides: tuple[dict[int, np.ndarray], ...] = {}, {}
        for start, stop in blocks_of(layout.tail.shape):
            own = each_leaf(lambda values, rows=(layout.rows, start, stop): _of_lines(values, *rows), by_node)  # type: ignore[misc]
            results = PLAIN.relay(rules, Matrix(stop - start, layout.columns), _block(operands, start, stop), own)
            for found, parts in zip(sides, results, strict=True):
                for k, part in enumerate(parts):
                    found[k] = _joined(layout, "sum", found.get(k), part, start)
        return tuple(tuple(found.values()) for found in sides)

    def solve_laplacian(self, system: laplacian.System, iterate: laplacian.Iterate, may_factor: bool) -> Any:
        return laplacian.iterated(self, system, iterate)

    def _array(self, value: Array, dtype: Any = None) -> Array:
        return value if isinstance(value, Computed) else PLAIN._array(value, dtype)


BLOCKED = BlockedBackend()
