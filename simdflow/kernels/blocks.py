"""Sweeps over a computed matrix, a block of rows at a time, for the back ends that run eagerly.

A map of a computed matrix is another, so no sweep ever holds more than one block.
"""

from typing import Any

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.computed import Computed, blocks_of
from simdflow.kernels.layouts import FusedUpdate, How, Rule
from simdflow.kernels.listed import Listed as Listed
from simdflow.kernels.operands import At, Matrix, Side, each_leaf, flatten, rebuilt, shape_of
from simdflow.kernels.rules import maximum, minimum
from simdflow.kernels.sweeps import Sweeps

JOINS = {"sum": lambda a, b: a + b, "min": minimum, "max": maximum}


class _Mapped(Computed):
    """One of a rule's results."""

    def __init__(self, ops: Sweeps, rule: Rule, operands: tuple[Any, ...], place: int, dtype: np.dtype) -> None:
        self.backend, self.rule, self.operands, self.place, self.dtype = ops, rule, operands, place, dtype
        self.shape = shape_of(operands)  # type: ignore[assignment]

    def rows(self, start: int, stop: int) -> Array:
        results: list[Array] = []
        flatten(self.backend.map(self.rule, *_block(self.backend, self.operands, start, stop)), results)
        return results[self.place]


def mapped(ops: Sweeps, rule: Rule, operands: tuple[Any, ...]) -> Any:
    samples: list[Array] = []
    structure = flatten(ops.map(rule, *_block(ops, operands, 0, 1)), samples)
    return rebuilt(structure, (_Mapped(ops, rule, operands, k, one.dtype) for k, one in enumerate(samples)))


def total(ops: Sweeps, rule: Rule, operands: tuple[Any, ...], how: How) -> Any:
    blocks = blocks_of(shape_of(operands), ops.cells_a_block)
    parts = [ops.total(rule, *_block(ops, operands, *rows), how=how) for rows in blocks]
    if not isinstance(parts[0], tuple):
        return getattr(ops.xp.stack(parts), str(how))()
    columns = enumerate(zip(*parts, strict=True))
    return tuple(getattr(ops.xp.stack(values), _how_of(how, k))() for k, values in columns)


def to_nodes(ops: Sweeps, rule: Rule, matrix: Matrix, operands: tuple[Any, ...], how: How) -> Any:
    sums = _Sums(ops, matrix, how)
    for start, stop in blocks_of(matrix.tail.shape, ops.cells_a_block):
        sums.add(ops.to_nodes(rule, Matrix(stop - start, matrix.columns), *_block(ops, operands, start, stop), how=how))
    return sums.by_node()


def fused_update(
    ops: Sweeps, rules: FusedUpdate, matrix: Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]
) -> Any:
    sides = _Sums(ops, matrix, "sum"), _Sums(ops, matrix, "sum")
    for start, stop in blocks_of(matrix.tail.shape, ops.cells_a_block):
        own = each_leaf(lambda values, rows=(matrix.rows, start, stop): _of_block(ops, values, *rows), by_node)  # type: ignore[misc]
        results = ops.fused_update(rules, Matrix(stop - start, matrix.columns), _block(ops, operands, start, stop), own)
        for sums, parts in zip(sides, results, strict=True):
            sums.add(parts)
    return tuple(sums.by_node() for sums in sides)


class _Sums:
    """Joins the blocks' results by node: each block has its own rows, and a share of every column."""

    def __init__(self, ops: Sweeps, matrix: Matrix, how: How) -> None:
        self.xp, self.width, self.how = ops.xp, matrix.columns, how
        self.rows: dict[int, list[Array]] = {}
        self.columns: dict[int, Array] = {}

    def add(self, parts: tuple[Array, ...]) -> None:
        for k, part in enumerate(parts):
            self.rows.setdefault(k, []).append(part[: -self.width].copy())
            share = part[-self.width :]
            self.columns[k] = JOINS[_how_of(self.how, k)](self.columns[k], share) if k in self.columns else share

    def by_node(self) -> tuple[Array, ...]:
        return tuple(self.xp.concatenate([*rows, self.columns[k]]) for k, rows in self.rows.items())


def _how_of(how: How, place: int) -> str:
    return how if isinstance(how, str) else how[place]


def _of_block(ops: Sweeps, by_node: Array, rows: int, start: int, stop: int) -> Array:
    return ops.xp.concatenate([by_node[start:stop], by_node[rows:]]) if np.ndim(by_node) else by_node


def _block(ops: Sweeps, operands: tuple[Any, ...], start: int, stop: int) -> tuple[Any, ...]:
    made: dict[int, Array] = {}

    def cut(value: Any) -> Any:
        if type(value) is At:
            (rows, columns), axis = value.index.shape, value.index.axis
            return At(_of_block(ops, value.values, rows, start, stop), Side((stop - start, columns), axis))
        if isinstance(value, Computed) and id(value) not in made:
            made[id(value)] = ops.asarray(value.rows(start, stop))
        return made[id(value)] if isinstance(value, Computed) else value[start:stop] if np.ndim(value) else value

    return each_leaf(cut, operands)
