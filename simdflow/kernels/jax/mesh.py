"""The JAX back end on a mesh of devices. Each sweep is a `shard_map`, so a method sees whole arrays, and is unchanged.

Each device sorts the ends of its own arcs, so an end's arc and its mate are local, and only sums by node are exchanged.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from simdflow.kernels.jax.backend import JaxBackend, take
from simdflow.kernels.jax.sharding import AXIS, CUT, WHOLE, Sharding, padded_to
from simdflow.kernels.layouts import How, Layout, Rule, each_result, identity, index_dtype
from simdflow.kernels.operands import At, each_leaf, flatten, gathered, rebuilt, shape_of
from simdflow.kernels.rules import same, where

ACROSS: dict[str, Any] = {"sum": jax.lax.psum, "min": jax.lax.pmin, "max": jax.lax.pmax}
LOCAL = JaxBackend()


def _places(chunk: int, dtype: DTypeLike = np.int32) -> Array:
    """The positions of this device's entries in the whole array."""
    return jax.lax.axis_index(AXIS).astype(dtype) * chunk + jnp.arange(chunk, dtype=dtype)


def _owned(index: Array, chunk: int, owner: Array) -> tuple[Array, Array]:
    local = index - owner.astype(index.dtype) * chunk
    return (local >= 0) & (local < chunk), local.clip(0, chunk - 1)


@dataclasses.dataclass(frozen=True)
class MeshBackend(Sharding):
    @property
    def local(self) -> JaxBackend:
        return LOCAL

    def _round_the_ring(self, is_local: Array, visit: Callable[[Any, Any, Array], Any], found: Any, sent: Any) -> Any:
        """Visits each device's `sent` in turn; but only our own, if that is enough on all of them."""
        count, me = self.mesh.size, jax.lax.axis_index(AXIS)

        def step(hop: Array, carried: tuple[Any, Any]) -> tuple[Any, Any]:
            sent = jax.lax.ppermute(carried[1], AXIS, [(k, (k + 1) % count) for k in range(count)])
            return visit(carried[0], sent, (me - hop) % count), sent

        def onward(found: Any) -> Any:
            return jax.lax.fori_loop(1, count, step, (found, sent))[0]

        is_enough = jax.lax.pmin(is_local.astype(np.int32), AXIS) > 0
        return jax.lax.cond(is_enough, lambda found: found, onward, visit(found, sent, me))

    def _fetched(self, values: Array, index: Array, is_real: Array) -> Array:
        """`values[index]`, where both are cut."""

        def visit(found: Array, theirs: Array, owner: Array) -> Array:
            is_there, local = _owned(index, values.shape[0], owner)
            return jnp.where(is_there, theirs[local], found)

        is_local = (_owned(index, values.shape[0], jax.lax.axis_index(AXIS))[0] | ~is_real).all()
        return self._round_the_ring(is_local, visit, jnp.zeros(index.shape, values.dtype), values)

    def _picked(self, operand: Any) -> Any:
        """A gather of a few entries from a cut array, done ahead of a sweep that is not cut."""
        if type(operand) is not At or not self._is_cut(operand.values.shape):
            return operand
        values, chunk = operand.values, self._chunk(operand.values.shape[0])

        def local(own: Array, index: Array) -> Array:
            is_there, place = _owned(index, chunk, jax.lax.axis_index(AXIS))
            return jax.lax.psum(jnp.where(is_there, own[place], 0), AXIS).astype(own.dtype)

        return self._run(local, [padded_to(values, chunk * self.mesh.size)], WHOLE, operand.index)

    def _swept(self, rule: Rule, operands: tuple[Any, ...], finish: Any, out: Any, layout: Layout | None = None) -> Any:
        """`finish` gets a device's results of the rule, which of them are real, and its ends' nodes."""
        shape, count = shape_of(operands) if layout is None else layout.node.shape, self.mesh.size
        chunk = self._chunk(shape[0]) if layout is None else 2 * self._chunk(shape[0] // 2)
        leaves: list[Any] = []
        structure = flatten(gathered(take, operands) if len(shape) > 1 else operands, leaves)
        cut: dict[tuple[int, str], Array] = {}
        shared: dict[int, Array] = {}
        for k, leaf in enumerate(leaves):
            array = leaf.index if type(leaf) is At else leaf
            if np.shape(array)[:1] == shape[:1]:
                cut[k, "own"] = padded_to(array, chunk * count)
            if type(leaf) is At and self._is_cut(leaf.values.shape):
                cut[k, "values"] = padded_to(leaf.values, self._chunk(leaf.values.shape[0]) * count)
            elif type(leaf) is At or (isinstance(leaf, jax.Array) and (k, "own") not in cut):
                shared[k] = leaf.values if type(leaf) is At else leaf
        if layout is not None:
            cut[-1, "node"] = padded_to(layout.node, chunk * count, layout.first.shape[0] - 1)

        def local(*arrays: Array) -> Any:
            own, whole = dict(zip(cut, arrays, strict=False)), arrays[-1]
            is_real = _places(chunk, index_dtype(chunk * count)) < shape[0]

            def read(k: int, leaf: Any) -> Any:
                if (k, "values") in own:
                    return self._fetched(own[k, "values"], own[k, "own"], is_real)
                return At(whole[k], own[k, "own"]) if type(leaf) is At else own.get((k, "own"), whole.get(k, leaf))

            results = rule(*gathered(take, rebuilt(structure, map(read, range(len(leaves)), leaves))))
            results = each_leaf(lambda part: jnp.broadcast_to(part, (chunk, *shape[1:])), results)
            return finish(results, is_real.reshape(-1, *[1] * (len(shape) - 1)), own.get((-1, "node")))

        results = self._run(local, list(cut.values()), out, shared)
        return results if out == WHOLE else each_leaf(lambda part: part[: shape[0]], results)

    def _map(self, rule: Rule, *operands: Any) -> Any:
        if not self._is_cut(shape_of(operands)):
            return LOCAL.map(rule, *each_leaf(self._picked, operands))
        return self._swept(rule, operands, lambda results, *_: results, CUT)

    def _total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        def finish(results: Any, is_real: Array, _: None) -> Any:
            def joined(values: Array, how: str) -> Array:
                values = jnp.where(is_real, values, identity(how, values.dtype))
                return ACROSS[how](getattr(values, how)().astype(values.dtype), AXIS)

            return each_result(results, how, joined)

        if not self._is_cut(shape_of(operands)):
            return LOCAL.total(rule, *each_leaf(self._picked, operands), how=how)
        return self._swept(rule, operands, finish, WHOLE)

    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        def finish(results: Any, _: Array, node: Array) -> Any:
            own = _segments(layout, node)
            return each_result(
                results, how, lambda one, how: ACROSS[how](LOCAL.reduce(same, own, one, how=how)[:-1], AXIS)
            )

        if not layout.node.size:
            return LOCAL.reduce(rule, layout, *operands, how=how)
        return self._swept(rule, operands, finish, WHOLE, layout)

    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> Array:
        """A node's ends run through the devices in order."""

        def finish(values: Array, _: Array, node: Array) -> Array:
            own = _segments(layout, node)
            totals = before = LOCAL.reduce(same, own, values)
            earlier = jnp.zeros_like(totals)
            for hop in range((self.mesh.size - 1).bit_length()):
                pairs = [(k, k + 2**hop) for k in range(self.mesh.size - 2**hop)]
                earlier = earlier + jax.lax.ppermute(before, AXIS, pairs)
                before = totals + earlier
            return LOCAL.scan(same, own, values) + earlier[node]

        if not layout.node.size:
            return LOCAL.scan(rule, layout, *operands)
        return self._swept(rule, operands, finish, CUT, layout)

    def scatter_min(self, target: Array, index: Array, values: Array) -> Array:
        if not (self._is_cut(target.shape) and target.ndim == 1 and index.size):
            return LOCAL.scatter_min(target, index, values)
        count, top = self.mesh.size, identity("min", values.dtype)
        chunk, length = self._chunk(target.shape[0]), self._chunk(index.shape[0]) * count

        def visit(found: Array, sent: tuple[Array, Array], _: Array) -> Array:
            is_there, place = _owned(sent[0], chunk, jax.lax.axis_index(AXIS))
            return found.at[place].min(jnp.where(is_there, sent[1], top))

        def local(own: Array, index: Array, values: Array) -> Array:
            is_local = (_owned(index, chunk, jax.lax.axis_index(AXIS))[0] | (values == top)).all()
            return self._round_the_ring(is_local, visit, own, (index, values))

        arrays = [padded_to(target, chunk * count), padded_to(index, length), padded_to(values, length, top)]
        return self._run(local, arrays, CUT)[: target.shape[0]]

    def layout(self, tail: Array, head: Array, num_nodes: int) -> Layout:
        arcs, chunk, count = tail.shape[0], self._chunk(tail.shape[0]), self.mesh.size
        if not arcs:
            return LOCAL.layout(tail, head, num_nodes)
        dtype = index_dtype(2 * chunk * count, num_nodes + 2)

        def local(tail: Array, head: Array) -> tuple[Array, tuple[Array, ...]]:
            own, start = LOCAL.layout(tail, head, num_nodes + 1), _places(chunk, dtype)[0]
            first = jax.lax.psum(own.first[:-1].astype(dtype), AXIS)
            return first, (own.node, own.other, own.arc + start, own.sign, own.mate + 2 * start)

        # The padding joins a node after the last, so its ends come last too.
        ends = [padded_to(ids.astype(dtype), chunk * count, num_nodes) for ids in (tail, head)]
        first, by_end = self._run(local, ends, (WHOLE, CUT))
        return Layout._make([first, *(part[: 2 * arcs] for part in by_end), tail.astype(dtype), head.astype(dtype)])

    def _over_bands(self, scanned: Callable[[Array], Any], tops: Array, rows: int, hows: tuple[str, ...]) -> Any:
        """Each device takes some of the bands. One that starts past the last row adds nothing."""

        def local(own: Array) -> tuple[Array, ...]:
            return tuple(ACROSS[how](one, AXIS) for one, how in zip(scanned(own), hows, strict=True))

        return self._run(local, [padded_to(tops, self._chunk(tops.size) * self.mesh.size, rows)], WHOLE)

    def best_two_in_grid(self, cost: Array, axis: int, chosen: Array, prices: Array) -> tuple[Array, Array, Array]:
        chunk, count = self._chunk(cost.shape[1]), self.mesh.size

        def local(own: Array, chosen: Array, prices: Array) -> tuple[Array, ...]:
            me = jax.lax.axis_index(AXIS)
            if axis:
                mine = jnp.pad(prices, ((0, 0), (0, chunk * count - prices.shape[1])))[:, _places(chunk)]
                least, place, second = LOCAL.best_two_in_grid(own, 1, chosen, mine)
                place, is_there = place + me.astype(place.dtype) * chunk, True
            else:
                is_there, rows = _owned(chosen.clip(0), chunk, me)
                is_many = rows.shape[1] > chunk  # then most are on other devices
                scanned = jnp.broadcast_to(jnp.arange(chunk), (rows.shape[0], chunk)) if is_many else rows
                found = LOCAL.best_two_in_grid(own, 0, scanned, prices)
                least, place, second = (jnp.take_along_axis(one, rows, 1) if is_many else one for one in found)
            best = jax.lax.pmin(jnp.where(is_there, least, np.inf), AXIS)
            first = jax.lax.pmin(jnp.where(is_there & (least == best), place, prices.shape[1] - 1), AXIS)
            return (
                best,
                first,
                jax.lax.pmin(jnp.where(is_there, jnp.where(place == first, second, least), np.inf), AXIS),
            )

        least, place, second = self._run(local, [padded_to(cost, chunk * count, np.inf)], WHOLE, chosen, prices)
        return least, place, second

    def concatenated(self, first: Array, second: Array) -> Array:
        """XLA would put the whole on each device."""
        length, split = first.shape[0] + second.shape[0], first.shape[0]
        if not (self._is_cut((length,)) and first.size and second.size):
            return LOCAL.concatenated(first, second)
        place = jnp.arange(length, dtype=index_dtype(length))
        parts = At(first, jnp.minimum(place, split - 1)), At(second, jnp.maximum(place - split, 0))
        return self.map(where, place < split, *parts)


def _segments(layout: Layout, node: Array) -> Layout:
    """As much of a device's own layout as a reduction reads. It has one more node, for the padding."""
    counts = jnp.bincount(node, length=layout.first.shape[0]).astype(node.dtype)
    return Layout(jnp.concatenate([counts[:1] * 0, counts.cumsum(dtype=node.dtype)]), node, None, None, None, None)
