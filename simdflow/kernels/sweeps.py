"""The bulk operations that every back end provides.

A sweep applies a rule, which is elementwise arithmetic, to every arc, end or node, and may reduce the results. A back
end implements six of them. The primitives of the Connection Machine, such as segmented sums and scans, are written
here in terms of those six, and a back end overrides one only where it has a quicker form.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels.computed import is_computed
from simdflow.kernels.layouts import FusedUpdate, Groups, How, Layout, Rule, each_how, identity, index_dtype
from simdflow.kernels.operands import At, AtEnds, Matrix, each_leaf, shape_of
from simdflow.kernels.rules import exp, log, same, times, where
from simdflow.kernels.runtime import Runtime


class Sweeps(Runtime):
    """Array operations on one kind of device.

    A sweep's operands are arrays of one shape, `At` gathers, scalars, or tuples of those. A rule may return a
    tuple. `how` is then one of "sum", "min" and "max" for all its results, or a tuple with one for each.
    """

    _in_parts: Any
    """The module that sweeps a computed matrix, a block of rows at a time."""

    @property
    def local(self) -> Any:
        """The back end for work on the nodes alone. On a mesh, each device repeats all of that work."""
        return self

    def map(self, rule: Rule, *operands: Any) -> Any:
        """Apply the rule at each position."""
        return self._in_parts.mapped(self, rule, operands) if is_computed(operands) else self._map(rule, *operands)

    def total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        """Apply the rule at each position, and reduce its results to scalars."""
        if is_computed(operands):
            return self._in_parts.total(self, rule, operands, how)
        return self._total(rule, *operands, how=how)

    def to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        """Apply the rule at each arc, and reduce its results over each node's arcs.

        The rule returns a tuple of `AtEnds`, each of which says what the arc gives its tail and its head.
        """
        if type(layout) is Matrix and layout.is_computed:
            return self._in_parts.to_nodes(self, rule, layout, operands, how)
        return self._to_nodes(rule, layout, *operands, how=how)

    def fused_update(
        self, rules: FusedUpdate, layout: Layout | Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]
    ) -> Any:
        """Run the three parts of a `FusedUpdate`, and return the sums at the tails and at the heads, by node.

        The network must be bipartite: no node may be both a tail and a head.
        """
        if type(layout) is Matrix and layout.is_computed:
            return self._in_parts.fused_update(self, rules, layout, operands, by_node)
        return self._fused_update(rules, layout, operands, by_node)

    @abstractmethod
    def _map(self, rule: Rule, *operands: Any) -> Any:
        """Implement `map` for stored operands."""

    @abstractmethod
    def _total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        """Implement `total` for stored operands."""

    @abstractmethod
    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        """Apply the rule at each end, and reduce its results over each node's segment."""

    @abstractmethod
    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> Array:
        """Return the running sum of the rule, which includes its own entry and starts afresh in each segment."""

    @abstractmethod
    def scatter_min(self, target: Array, index: Array, values: Array) -> Array:
        """Return a copy of `target` in which entry ``index[i]`` is lowered to at most ``values[i]``."""

    @abstractmethod
    def put(self, target: Array, index: Array, values: Array, how: str = "set") -> Array:
        """Set `target[index]` to the values, or take the "min" or "max" there. An index past the end is ignored.

        The update is in place, so the caller must not use `target` again. In a loop, only gathers may have read it
        before. Values that are set at one place must be equal.
        """

    def _to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        """Implement `to_nodes` for stored operands: by rows and columns on a matrix, and otherwise by segments."""
        pairs = self.map(rule, *operands)
        hows = each_how(how, len(pairs))
        if isinstance(layout, Matrix):
            return tuple(
                self._by_node(layout, one, *(self._along(part, axis, layout, one) for axis, part in enumerate(pair)))
                for pair, one in zip(pairs, hows, strict=True)
            )
        ends = tuple(_by_end(pair, layout, one) for pair, one in zip(pairs, hows, strict=True))
        return self.reduce(_own_ends, layout, layout.sign, ends, how=hows)

    def _fused_update(
        self, rules: FusedUpdate, layout: Layout | Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]
    ) -> Any:
        """Implement `fused_update` as separate sweeps. A back end may do it in one pass."""
        value = operands[0] if rules.on_arc is None else self.map(rules.on_arc, *operands)
        sums = self.to_nodes(_towards(rules.to_tail, 0), layout, value, *operands)
        answers = self.map(rules.on_tail, *sums, *by_node)
        return sums, self.to_nodes(_towards(rules.to_head, 1), layout, value, At(answers, layout.tail), *operands)

    def _along(self, cells: Array, axis: int, matrix: Matrix, how: str) -> Array:
        """Reduce each row (axis 0) or each column (axis 1) of a matrix."""
        if cells is None:
            return None
        cells = self.xp.broadcast_to(cells, matrix.tail.shape)
        return getattr(cells, how)(axis=1 - axis, initial=identity(how, cells.dtype)).astype(cells.dtype)

    def _by_node(self, matrix: Matrix, how: str, by_row: Array, by_column: Array) -> Array:
        """Join the results by row and by column into one vector. A missing side gets the reduction's identity."""
        dtype = (by_column if by_row is None else by_row).dtype
        parts = zip((by_row, by_column), matrix.tail.shape, strict=True)
        return self.xp.concatenate(
            [self.xp.full(count, identity(how, dtype), dtype) if part is None else part for part, count in parts]
        )

    def _filled(self, results: Any, operands: tuple[Any, ...]) -> Any:
        """Broadcast a rule's results to the sweep's shape. A result that read only scalars would lack it."""
        shape = shape_of(operands)
        return each_leaf(lambda part: part if np.shape(part) == shape else self.xp.broadcast_to(part, shape), results)

    def layout(self, tail: Array, head: Array, num_nodes: int) -> Layout:
        """Sort the ends of the arcs ``tail -> head`` by node."""
        xp = self.xp
        arcs = tail.shape[0]
        dtype = index_dtype(2 * arcs, num_nodes + 1)
        owner = xp.concatenate([tail, head]).astype(dtype)
        order, first = (array.astype(dtype) for array in self._sort_by_node(owner, num_nodes))
        place = self.scatter_min(xp.full(2 * arcs, 2 * arcs, dtype), order, xp.arange(2 * arcs, dtype=dtype))
        at_tail = order < arcs
        twin = xp.where(at_tail, order + arcs, order - arcs)
        sign = xp.where(at_tail, 1, -1).astype(np.int8)
        return Layout(
            first=first,
            node=owner[order],
            other=owner[twin],
            arc=xp.minimum(order, twin),
            sign=sign,
            mate=place[twin],
            tail=owner[:arcs],
            head=owner[arcs:],
        )

    def _sort_by_node(self, owner: Array, num_nodes: int) -> tuple[Array, Array]:
        """Return the stable order of the ends by node, and where each node starts in that order."""
        order = self.xp.argsort(owner)
        return order, self.xp.searchsorted(owner[order], self.xp.arange(num_nodes + 1, dtype=owner.dtype))

    def gather(self, values: Array, index: Array) -> Array:
        """Return ``values[index]``."""
        return self.map(same, At(values, index))

    def segment_outflow(self, layout: Layout, flow: Array, share: Array | None = None) -> Array:
        """Return what leaves each node, less what arrives. With gains, `share` is each end's part of its arc's flow."""
        return self.reduce(times, layout, At(flow, layout.arc), layout.sign if share is None else share)

    def segment_copy(self, layout: Layout, values: Array) -> Array:
        """Copy each node's value to each of its ends."""
        return self.gather(values, layout.node)

    def segment_sum(self, layout: Layout, values: Array) -> Array:
        """Return the sum of the values at each node's ends."""
        return self.reduce(same, layout, values)

    def segment_min(self, layout: Layout, values: Array) -> Array:
        """Return the least of the values at each node's ends."""
        return self.reduce(same, layout, values, how="min")

    def segment_max(self, layout: Layout, values: Array) -> Array:
        """Return the greatest of the values at each node's ends."""
        return self.reduce(same, layout, values, how="max")

    def segment_scan(self, layout: Layout, values: Array) -> Array:
        """Return the running sum of the values within each node's segment."""
        return self.scan(same, layout, values)

    def segment_argmin(self, layout: Layout, values: Array) -> tuple[Array, Array]:
        """Return each segment's least value, and the first end that has it. That end is -1 in an empty segment."""
        least = self.segment_min(layout, values)
        none = values.shape[0]
        ends = self.xp.arange(none, dtype=layout.node.dtype)
        place = self.reduce(_place_of, layout, values, At(least, layout.node), ends, none, how="min")
        return least, self.xp.where(place < none, place, -1)

    def best_two(self, layout: Layout, values: Array) -> tuple[Array, Array, Array]:
        """Return what `segment_argmin` does, and the least value at any other end. An auction bids from these."""
        least, place = self.segment_argmin(layout, values)
        ends = self.xp.arange(values.shape[0], dtype=place.dtype)
        top = identity("min", values.dtype)
        return least, place, self.reduce(_unless_at, layout, values, ends, At(place, layout.node), top, how="min")

    def best_two_in_grid(self, cost: Array, axis: int, chosen: Array, prices: Array) -> tuple[Array, Array, Array]:
        """Return `best_two` of cost plus price, in the chosen rows (axis 0) or columns of each matrix in a batch.

        Where the chosen line is -1, the result is arbitrary.
        """
        xp = self.xp
        member = xp.arange(cost.shape[0])[:, None]
        person = xp.maximum(chosen, 0)
        values = (cost[member, :, person] if axis else cost[member, person]) + prices[:, None, :]
        least = values.min(axis=-1)
        places = xp.arange(prices.shape[1], dtype=np.int32)
        place = xp.where(values == least[..., None], places, prices.shape[1] - 1).min(axis=-1)
        return least, place, xp.where(places == place[..., None], np.inf, values).min(axis=-1)

    def log_sum_exp(self, layout: Layout, values: Array) -> Array:
        """Return the logarithm of the sum of exponentials in each segment, without overflow."""
        shift = self.map(_finite_or_zero, self.segment_max(layout, values))
        return self.map(_shifted_log, self.reduce(_shifted_exp, layout, values, At(shift, layout.node)), shift)

    def first_k(self, mask: Array, k: int) -> Array:
        """Return the first k positions at which `mask` holds, padded with the mask's length."""
        xp = self.xp
        size = mask.shape[0]
        dtype = index_dtype(size + 1, k + 1)
        slot = xp.where(mask, xp.minimum(xp.cumsum(mask, dtype=dtype) - 1, k), k)
        return self.scatter_min(xp.full(k + 1, size, dtype), slot, xp.arange(size, dtype=dtype))[:k]

    def spread(self, size: int, index: Array, values: Array) -> Array:
        """Return a vector of zeros, with the greatest value sent to each place. One sent past the end is dropped."""
        places = self.xp.minimum(index, size - 1)
        negated = where(index < size, -values, 0)
        return 0 - self.scatter_min(self.xp.zeros(size, values.dtype), places, negated)

    def groups(self, index: Array) -> Groups:
        """Prepare the partition in which entry i is in the group ``index[i]``, for `sum_groups`."""
        order, first = (part.astype(index.dtype) for part in self._sort_by_node(index, index.shape[0]))
        return Groups(index, order, first, self.gather(index, order))

    def sum_groups(self, groups: Groups, values: Array, scale: Operand = None) -> Array:
        """Return each group's sum of its values, each times its `scale` if that is given."""
        segments = Layout(groups.first, groups.owner, None, None, None, None)
        return self.reduce(
            times, segments, At(values, groups.order), None if scale is None else At(scale, groups.order)
        )

    def gather_sum(self, values: Array, index: Array, weights: Array, size: int) -> Array:
        """Cut ``weights * values[index]`` into rows of this size, and add the rows up."""
        rows = (slice(start, start + size) for start in range(0, index.shape[0], max(size, 1)))
        return sum((weights[row] * self.gather(values, index[row]) for row in rows), self.xp.zeros(size, values.dtype))

    def laplacian_product(self, layout: Layout | Matrix, weights: Array, gain: Operand) -> Callable[[Array], Array]:
        """Return the function that multiplies a vector by the Laplacian of these weights."""

        def product(vector: Array) -> Array:
            ends = At(vector, layout.tail), At(vector, layout.head)
            return self.to_nodes(current, layout, weights, *ends, gain)[0]

        return product

    def products(self, rows: Array, vector: Array, axis: int) -> Array:
        """Return the inner products of a vector with a few rows (axis 0), or with their columns (axis 1)."""
        return (rows * vector[:, None]).sum(axis=0) if axis else (rows * vector[None]).sum(axis=1)

    def solve_small(self, matrix: Array, side: Array) -> Array:
        """Solve a small positive definite system by Gauss-Jordan elimination, so a GPU needs no solver library."""
        xp = self.xp
        places = xp.arange(side.shape[0])

        def eliminate_column(carried: tuple[Array, Array]) -> tuple[Array, Array]:
            table, k = carried
            row = table[k] / table[k, k]
            return where((places == k)[:, None], row[None], table - table[:, k][:, None] * row[None]), k + 1

        table = xp.concatenate([matrix, side[:, None]], axis=1)
        return self.loop(side.shape[0], eliminate_column, (table, xp.zeros((), np.int32)))[0][:, -1]

    def with_row(self, rows: Array, place: Array, row: Array) -> Array:
        """Return the rows with one replaced. The host does that in place, so the caller must not use `rows` again."""
        return where((self.xp.arange(rows.shape[0]) == place)[:, None], row[None], rows)


def _by_end(pair: AtEnds, layout: Layout, how: str) -> AtEnds:
    """Turn what each arc gives its two nodes into gathers by end."""
    nothing = identity(how, (pair.head if pair.tail is None else pair.tail).dtype).item()
    return AtEnds(*(nothing if part is None else At(part, layout.arc) for part in pair))


def _own_ends(sign: Array, pairs: tuple[AtEnds, ...]) -> tuple[Array, ...]:
    return tuple(where(sign > 0, *pair) for pair in pairs)


@functools.cache
def _towards(rule: Rule, axis: int) -> Rule:
    """Wrap a rule so that its results go only to the arc's tail (axis 0), or only to its head (axis 1)."""

    @functools.wraps(rule)
    def send(*values: Any) -> tuple[AtEnds, ...]:
        return tuple(AtEnds(None, term) if axis else AtEnds(term, None) for term in rule(*values))

    return send


def _place_of(value: Array, wanted: Array, end: Array, none: Array) -> Array:
    return where(value == wanted, end, none)


def _unless_at(value: Array, end: Array, skipped: Array, top: Array) -> Array:
    return where(end == skipped, top, value)


def _finite_or_zero(value: Array) -> Array:
    return where(abs(value) < np.inf, value, 0)


def _shifted_exp(value: Array, shift: Array) -> Array:
    return exp(value - shift)


def _shifted_log(value: Array, shift: Array) -> Array:
    return log(value) + shift


def current(weight: Array, at_tail: Array, at_head: Array, gain: Operand) -> tuple[AtEnds]:
    """Return the current that a difference of potentials drives out of an arc's two ends."""
    flow = weight * (at_tail - times(at_head, gain))
    return (AtEnds(flow, -times(flow, gain)),)
