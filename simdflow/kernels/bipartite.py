"""Rows and columns with costs between them, in the grid form and the segmented form, behind one interface.

Every array has a leading batch axis. `axis` says who the persons are: 0 for the rows, 1 for the columns.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, at, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout, index_dtype
from simdflow.kernels.operands import At
from simdflow.kernels.rules import where

CANDIDATES = 32  # one for each lane of a warp


class Candidates(NamedTuple):
    """By person. Their objects are dealt out to the places of a list in turn, and each place keeps its cheapest."""

    objects: Array
    cost: Array
    bound: Array
    """No object off the list had a lower cost plus price. That stays true while prices only rise."""

    @classmethod
    def blank(cls, xp: Any, prices: Array, length: int) -> "Candidates":
        shape = (*prices.shape, length)
        return cls(xp.zeros(shape, np.int32), xp.full(shape, np.inf, prices.dtype), xp.full_like(prices, -np.inf))


class Cells(NamedTuple):
    """The grid form: rows and columns are segments with no index arrays. `inf` forbids."""

    cost: Array

    def longest(self, axis: int) -> int:
        """The most objects that a person has."""
        return int(self.cost.shape[2 - axis])

    def best_two(self, ops: Backend, axis: int, prices: Array) -> tuple[Array, Array, Array]:
        """By person: the least cost plus price, its object, and the next least."""
        everyone = numbered(ops.xp.zeros((self.cost.shape[0], self.cost.shape[1 + axis]), np.int32))
        return ops.best_two_in_grid(self.cost, axis, everyone, prices)

    def candidates(self, ops: Backend, axis: int, chosen: Array, prices: Array) -> Candidates:
        member = ops.xp.arange(chosen.shape[0])[:, None]
        return _listed(self.cost[member, :, chosen] if axis else self.cost[member, chosen], chosen, prices)

    def candidates_of_rows(self, prices: Array) -> Candidates:
        return _listed(self.cost, numbered(self.cost[:, :, 0]), prices)

    def of_pairs(self, ops: Backend, axis: int, mates: Array) -> Array:
        """Each person's cost with its mate; anything where it has none."""
        (members, rows, width), xp = self.cost.shape, ops.xp
        # A mesh would bring the whole of a reshaped matrix to each device, and 32 bits may not number its cells.
        if ops.local is not ops or rows * width >= 2**31:
            return at(self.cost.swapaxes(1, 2) if axis else self.cost, mates[..., None])[..., 0]
        persons = xp.arange(mates.shape[1], dtype=np.int32)
        cells = xp.maximum(mates, 0).astype(persons.dtype) * (width if axis else 1) + persons * (1 if axis else width)
        return at(self.cost.reshape(members, -1), cells)


class Ends(NamedTuple):
    """The segmented form, for a batch of one. The layout's nodes are the rows, and then the columns."""

    layout: Layout
    cost: Array
    """By end."""
    places: tuple[Array, Array]
    """For each axis, 0, 1, 2, ... up to the most ends that one of its persons has."""

    @classmethod
    def of(cls, ops: Backend, shape: tuple[int, int], rows: Any, columns: Any, cost: Any) -> "Ends":
        """Builds the layout from arrays on the host."""
        layout = ops.layout(ops.asarray(rows), ops.asarray(columns + shape[0]), sum(shape))
        places = [ops.xp.arange(int(np.bincount(persons).max()), dtype=np.int32) for persons in (rows, columns)]
        return cls(layout, ops.gather(ops.asarray(cost), layout.arc), (places[0], places[1]))

    def longest(self, axis: int) -> int:
        return int(self.places[axis].shape[0])

    def offsets(self, axis: int, others: int) -> tuple[int, int]:
        """The first nodes of the persons, and of the objects."""
        return (others, 0) if axis else (0, self.layout.first.shape[0] - 1 - others)

    def best_two(self, ops: Backend, axis: int, prices: Array) -> tuple[Array, Array, Array]:
        (own, other), layout = self.offsets(axis, prices.shape[1]), self.layout
        persons, objects = slice(own, own + layout.first.shape[0] - 1 - prices.shape[1]), layout.other - other
        least, end, second = (one[None, persons] for one in ops.best_two(layout, self.cost + at(prices[0], objects)))
        return least, at(objects[None], end), second

    def candidates(self, ops: Backend, axis: int, chosen: Array, prices: Array) -> Candidates:
        """It deals a round at a time, so that a few persons with many objects cost the others nothing."""
        xp, (own, other), places = ops.xp, self.offsets(axis, prices.shape[1]), self.places[axis][:CANDIDATES]
        start, stop = (self.layout.first[chosen + own + k][..., None] for k in (0, 1))

        def dealt(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            end, least, kept = carried
            real = xp.minimum(end, self.cost.shape[0] - 1)
            objects = xp.where(end < stop, self.layout.other[real] - other, 0).astype(np.int32)
            cost = xp.where(end < stop, self.cost[real], np.inf)
            value = cost + prices[0][objects]
            bound, wins = xp.minimum(kept.bound, xp.maximum(value, least).min(axis=2)), value < least
            kept = Candidates(xp.where(wins, objects, kept.objects), xp.where(wins, cost, kept.cost), bound)
            return end + places.shape[0], xp.minimum(value, least), kept

        none = Candidates.blank(xp, xp.zeros(chosen.shape, prices.dtype), places.shape[0])
        first = start + places, none.cost, none._replace(bound=-none.bound)
        return ops.while_loop(lambda now: (now[0] < stop).any(), dealt, first)[2]

    def of_pairs(self, ops: Backend, axis: int, mates: Array) -> Array:
        persons, layout = mates.shape[1], self.layout
        own, other = self.offsets(axis, layout.first.shape[0] - 1 - persons)
        wanted = at(mates[0], ops.xp.arange(layout.first.shape[0] - 1, dtype=np.int32) - own) + other
        found = ops.reduce(_if_equal, layout, At(wanted, layout.node), layout.other, self.cost, how="min")
        return found[None, own : own + persons]


def _if_equal(one: Array, other: Array, cost: Array) -> Array:
    return where(one == other, cost, np.inf)


def _listed(cost: Array, chosen: Array, prices: Array) -> Candidates:
    """The candidates of the chosen persons, whose costs these are."""
    xp, cost = namespace(cost), cost.astype(prices.dtype)
    place, bound = _dealt(cost + prices[:, None], chosen)
    objects = xp.minimum(place, cost.shape[2] - 1)
    return Candidates(objects, xp.where(place > objects, np.inf, at(cost, objects)), bound)


def _dealt(values: Array, chosen: Array) -> tuple[Array, Array]:
    """Where each place's least value lies, which may be past the end; and the least of the rest."""
    xp, length = namespace(values), min(CANDIDATES, values.shape[2])
    spare = xp.full((*chosen.shape, -values.shape[2] % length), np.inf, values.dtype)
    values = xp.concatenate([values, spare], axis=2).reshape(*chosen.shape, -1, length)
    dealt, _, second = least_from(values, (chosen // length)[..., None], 2)
    return dealt * length + xp.arange(length, dtype=np.int32), second.min(axis=2)


def least_from(values: Array, start: Array, axis: int) -> tuple[Array, Array, Array]:
    """Along an axis: the place of the least value, that value, and the next least.

    Of equal values it takes the first from `start` on, counted round. Otherwise all persons would crowd on a few.
    """
    xp, count = namespace(values), values.shape[axis]
    places = xp.arange(count, dtype=np.int32).reshape(count, *[1] * (values.ndim - 1 - axis))
    least, ranks = values.min(axis=axis), xp.where(places < xp.expand_dims(start % count, axis), places + count, places)
    place = xp.where(values == xp.expand_dims(least, axis), ranks, 2 * count - 1).min(axis=axis)
    place = xp.where(place < count, place, place - count)
    return place, least, xp.where(places == xp.expand_dims(place, axis), np.inf, values).min(axis=axis)


def numbered(like: Array) -> Array:
    """0, 1, 2, ... along the last axis."""
    xp = namespace(like)
    return xp.zeros(like.shape, np.int32) + xp.arange(like.shape[-1], dtype=np.int32)


def least_at(ops: Backend, count: int, index: Array, values: Array, nothing: Any) -> Array:
    """In each member, the least value sent to each of `count` places. A negative index sends nothing."""
    xp, members = ops.xp, index.shape[0]
    dtype = index_dtype(members * (count + 1))
    flat = xp.where(index < 0, count, index) + xp.arange(members, dtype=dtype)[:, None] * (count + 1)
    found = ops.scatter_min(xp.full(members * (count + 1), nothing, values.dtype), flat.reshape(-1), values.reshape(-1))
    return found.reshape(members, count + 1)[:, :count]


def put_in_each(ops: Backend, target: Array, index: Array, values: Array, how: str = "set") -> Array:
    """`put` in each member, of single entries or of whole lists. A negative index sends nothing."""
    xp, (members, count) = ops.xp, target.shape[:2]
    dtype = index_dtype(2 * target.size)
    flat = xp.where(index < 0, members * count, index + xp.arange(members, dtype=dtype)[:, None] * count)
    flat = flat if target.ndim == 2 else flat[..., None] * target.shape[2] + xp.arange(target.shape[2], dtype=dtype)
    return ops.local.put(target.reshape(-1), flat.reshape(-1), values.reshape(-1), how).reshape(target.shape)


def first_in_each(ops: Backend, mask: Array, k: int) -> Array:
    """`first_k` in each member, padded with -1."""
    xp, size = ops.xp, mask.shape[1]
    rank = xp.cumsum(mask, axis=1, dtype=np.int32) - 1
    found = least_at(ops, k, xp.where(mask & (rank < k), rank, -1), numbered(mask), size)
    return xp.where(found < size, found, -1)
