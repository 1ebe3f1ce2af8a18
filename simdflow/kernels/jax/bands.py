"""Sweeps over a computed matrix in JAX. A map of one is another; any other sweep loops over bands of rows."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand
from simdflow.kernels import listed
from simdflow.kernels.computed import FEW_AXES, Computed, Metric, between, product
from simdflow.kernels.layouts import FusedUpdate, How, Rule, each_how, each_result, identity
from simdflow.kernels.operands import At, AtEnds, Matrix, each_leaf, flatten, rebuilt, shape_of
from simdflow.kernels.points import Points

STATIC = {"static": True}
CELLS_ON_A_CPU, CELLS_ON_A_GPU = 1 << 18, 1 << 25  # in a band
SLIGHT = {2: 0.0, 4: 2.0**-15, 8: 2.0**-34}  # of the weight, by the floats' size: well under the default tolerances
JOINS: dict[str, Any] = {"sum": jnp.add, "min": jnp.minimum, "max": jnp.maximum}


class Banding(Protocol):
    """What a sweep over bands needs of the JAX back end, which on a mesh shares the bands among its devices."""

    def _along(self, cells: Any, axis: int, matrix: Matrix, how: str) -> Any: ...

    def _over_bands(self, scanned: Callable[[Any], Any], tops: Any, rows: int, hows: tuple[str, ...]) -> Any: ...


class Banded(Computed):
    """A pytree, so that it can pass through loops and out of `jit`."""

    @abstractmethod
    def band(self, start: Operand, height: int) -> Array: ...

    def rows(self, start: int, stop: int) -> Array:
        return self.band(start, stop - start)

    def applied(self, values: Array, transpose: bool) -> Array:
        return applied(self.band, self.shape, values, transpose)


def applied(band: Callable[[Operand, int], Array], shape: tuple[int, int], values: Array, transpose: bool) -> Array:
    """Multiply by the matrix that has these bands. A gradient computes each band again, and so stores none."""
    rows = shape[0]
    height = _height_for(shape)
    tops = jnp.arange(0, rows, height)

    @jax.checkpoint
    def part(top: Array) -> Array:
        start = jnp.minimum(top, rows - height)
        if not transpose:
            return product(band(start, height), values)
        own = jax.lax.dynamic_slice_in_dim(values, start, height, -2)
        is_new = (start + jnp.arange(height) >= top)[:, None]
        return product(band(start, height).swapaxes(-1, -2), jnp.where(is_new, own, 0))

    if transpose:
        return jax.lax.scan(lambda total, top: (total + part(top), None), part(tops[0]), tops[1:])[0]
    parts = jnp.moveaxis(jax.lax.map(part, tops), 0, -3)
    whole = parts.reshape(*parts.shape[:-3], -1, parts.shape[-1])
    kept = (tops.size - 1) * height  # The last band may overlap the one before.
    return jnp.concatenate([whole[..., :kept, :], whole[..., kept - rows :, :]], axis=-2)


def _height_for(shape: tuple[int, ...]) -> int:
    cells = CELLS_ON_A_CPU if jax.default_backend() == "cpu" else CELLS_ON_A_GPU
    return min(max(cells // shape[1], 1), shape[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Distances(Banded):
    x: Array
    y: Array
    metric: Metric = dataclasses.field(metadata=STATIC)
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)
    by_products: Operand = None
    """Whether matrix products are precise enough for these squared distances. If None, that is not in question."""

    @classmethod
    def of(cls, x: Array, y: Array, metric: Metric, entropy: Operand) -> "Distances":
        """In many dimensions, entropic costs come from matrix products if those round little beside the weight."""
        shape = x.shape[0], y.shape[0]
        if metric.power != 2 or x.shape[1] <= FEW_AXES or (type(entropy) in (int, float) and not entropy):
            return cls(x, y, metric, shape)
        centre = jax.lax.stop_gradient(jnp.mean(y, axis=0))
        x, y = x - centre, y - centre
        rounding = jnp.finfo(x.dtype).eps * sum((points * points).sum(axis=1).max() for points in (x, y))
        return cls(x, y, metric, shape, rounding <= SLIGHT[x.dtype.itemsize] * entropy)

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.x.dtype

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Self:
        return dataclasses.replace(self, x=self.x.astype(dtype), y=self.y.astype(dtype))

    def band(self, start: Operand, height: int) -> Array:
        def from_differences(x: Array, y: Array) -> Array:
            return between(x[:, None], y[None], self.metric, jnp)

        def from_products(x: Array, y: Array) -> Array:
            return (x * x).sum(axis=1)[:, None] + (y * y).sum(axis=1) - 2 * product(x, y.T)

        points = jax.lax.dynamic_slice_in_dim(self.x, start, height), self.y
        if self.by_products is None:
            return from_differences(*points)
        return jax.lax.cond(self.by_products, from_products, from_differences, *points)

    at = Points.at
    on_host = Points.on_host


@jax.tree_util.register_pytree_node_class
class Listed(listed.Listed, Banded):
    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[Any, ...]]:
        return (self.cells, self.values), (self.ops, self.shape)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: tuple[Array, ...]) -> Self:
        return cls(static[0], arrays[0], arrays[1], static[1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Mapped(Banded):
    """One of a rule's results."""

    operands: tuple[Any, ...]
    members: Array
    """Zeros, with whatever axes `vmap` has added."""
    rule: Rule = dataclasses.field(metadata=STATIC)
    place: int = dataclasses.field(metadata=STATIC)
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    def band(self, start: Operand, height: int) -> Array:
        if self.members.ndim:
            return jax.vmap(lambda one: one.band(start, height))(self)
        results: list[Array] = []
        flatten(self.rule(*_band(self.operands, start, height)), results)
        return jnp.broadcast_to(results[self.place], (height, self.shape[1])).astype(self.dtype)

    def whole(self) -> Array:
        return self.band(0, self.shape[0])


def _band(operands: tuple[Any, ...], start: Operand, height: int) -> tuple[Any, ...]:
    """Arrays that broadcast together."""

    def cut(value: Any) -> Any:
        if isinstance(value, Banded):
            return value.band(start, height)
        if type(value) is not At:
            return value
        line = value.index.part_of(value.values)
        return line[None] if value.index.axis else jax.lax.dynamic_slice_in_dim(line, start, height)[:, None]

    return each_leaf(cut, operands)


def _by_node(
    ops: Banding, matrix: Matrix, how: How, pairs_of: Callable[[Operand, int], tuple[AtEnds, ...]]
) -> tuple[Array, ...]:
    """Reduces what each cell gives its row and its column. The last band may overlap the one before."""
    rows, columns = matrix.rows, matrix.columns
    height = _height_for((rows, columns))
    samples = jax.eval_shape(lambda: pairs_of(0, height))
    hows = each_how(how, len(samples))

    @jax.checkpoint  # a gradient then computes each band again, and stores none
    def reduced(top: Array) -> list[AtEnds]:
        start, found = jnp.minimum(top, rows - height), []
        is_new = (start + jnp.arange(height) >= top)[:, None]
        for (tail, head), one in zip(pairs_of(start, height), hows, strict=True):
            tail, head = (None if x is None else jnp.where(is_new, x, identity(one, x.dtype)) for x in (tail, head))
            along = functools.partial(ops._along, matrix=Matrix(height, columns), how=one)
            found.append(AtEnds(*(along(_filled(part, height, columns), k) for k, part in enumerate((tail, head)))))
        return found

    def joined(wholes: list[AtEnds], top: Array) -> tuple[list[AtEnds], None]:
        start = jnp.minimum(top, rows - height)

        def with_rows(whole: Array, part: Array, one: str) -> Array:
            before = jax.lax.dynamic_slice_in_dim(whole, start, height)
            return jax.lax.dynamic_update_slice_in_dim(whole, JOINS[one](before, part), start, 0)

        return [
            AtEnds(
                whole.tail if tail is None else with_rows(whole.tail, tail, one),
                whole.head if head is None else JOINS[one](whole.head, head),
            )
            for whole, (tail, head), one in zip(wholes, reduced(top), hows, strict=True)
        ], None

    dtypes = [(pair.head if pair.tail is None else pair.tail).dtype for pair in samples]
    blanks = [
        AtEnds(*(jnp.full(count, identity(one, dtype), dtype) for count in (rows, columns)))
        for one, dtype in zip(hows, dtypes, strict=True)
    ]

    def scanned(tops: Array) -> tuple[Array, ...]:
        return tuple(map(jnp.concatenate, jax.lax.scan(joined, blanks, tops)[0]))

    return ops._over_bands(scanned, jnp.arange(0, rows, height), rows, hows)


def _filled(part: Operand, *shape: int) -> Operand:
    return None if part is None else jnp.broadcast_to(part, shape)


def mapped(ops: Banding, rule: Rule, operands: tuple[Any, ...]) -> Any:
    shape = shape_of(operands)
    samples: list[Any] = []
    structure = flatten(jax.eval_shape(lambda: rule(*_band(operands, 0, 1))), samples)
    given = operands, jnp.zeros((), np.int8), rule
    return rebuilt(structure, (_Mapped(*given, k, (shape[0], shape[1]), one.dtype) for k, one in enumerate(samples)))


def total(ops: Banding, rule: Rule, operands: tuple[Any, ...], how: How) -> Any:
    shape = shape_of(operands)
    structures = []

    def to_rows(start: Array, height: int) -> tuple[AtEnds, ...]:
        results: list[Array] = []
        structures.append(flatten(rule(*_band(operands, start, height)), results))
        return tuple(AtEnds(one, None) for one in results)

    by_row = _by_node(ops, Matrix(shape[0], shape[1]), how, to_rows)
    return each_result(rebuilt(structures[0], iter(by_row)), how, lambda one, how: getattr(one, how)())


def to_nodes(ops: Banding, rule: Rule, layout: Matrix, operands: tuple[Any, ...], how: How) -> Any:
    return _by_node(ops, layout, how, lambda *rows: rule(*_band(operands, *rows)))


def fused_update(
    ops: Banding, rules: FusedUpdate, layout: Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]
) -> Any:
    """It takes one pass, since a band holds all of its rows' cells."""
    counts = []

    def both_ways(start: Array, height: int) -> tuple[AtEnds, ...]:
        cells = _band(operands, start, height)
        value = cells[0] if rules.on_arc is None else rules.on_arc(*cells)
        sums = [_filled(one, height, layout.columns).sum(1, keepdims=True) for one in rules.to_tail(value, *cells)]
        own = _band(each_leaf(lambda one: At(one, layout.tail) if np.ndim(one) else one, by_node), start, height)
        heard = rules.to_head(value, rules.on_tail(*sums, *own), *cells)
        counts.append(len(sums))
        is_first = jnp.arange(layout.columns) == 0  # a row's sum is given once
        return *(AtEnds(jnp.where(is_first, one, 0), None) for one in sums), *(AtEnds(None, one) for one in heard)

    found = _by_node(ops, layout, "sum", both_ways)
    return found[: counts[0]], found[counts[0] :]
