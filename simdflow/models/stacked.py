"""Several commodities as one larger network, which holds a copy of each node and arc for each commodity."""

from collections import namedtuple
from typing import NamedTuple, cast

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs, Curve
from simdflow.costs.general import Delay
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout, index_dtype
from simdflow.kernels.rules import floor, minimum, where
from simdflow.models.network import Network, evened
from simdflow.models.precision import Precision
from simdflow.size import too_large


class Totals(namedtuple("Totals", "arcs first owner amounts"), Curve):
    """In a stacked network, this stands for the curve. Its `arcs` have the cost and the limit of each arc's total.

    With K commodities, commodity k's copy of arc a is a*K + k, and of node i, i*K + k. So an arc's copies are one
    segment, which `first` and `owner` lay out. `amounts` is what each commodity ships in all.
    """

    @property
    def segments(self) -> Layout:
        return Layout(self.first, self.owner, None, None, None, None)

    def by_commodity(self, values: Array) -> Array:
        """The values as a matrix, with a column for each commodity."""
        return values.reshape(values.shape[0] // self.amounts.shape[0], self.amounts.shape[0])

    def without_costs(self) -> "Totals":
        return self._replace(arcs=self.arcs._replace(cost=0 * self.arcs.cost, curve=Linear()))

    def dropped(self, test: Array) -> "Totals":
        cost = where(test, 0, self.arcs.cost)
        curve = self.arcs.curve.dropped(test)
        return self._replace(arcs=self.arcs._replace(cost=cost, curve=curve))


def totals_in(network: Network) -> Totals:
    return cast(Totals, network.curve)


def even_supplies(network: Network, precision: Precision) -> tuple[Array, Array]:
    """The supplies as `balanced` leaves them, with a column for each commodity; and the rounding of each one's sum."""
    supply = totals_in(network).by_commodity(network.supply)
    if network.gain is not None:  # Then the supplies need not add up to 0.
        return supply, 0 * supply[0] + precision.supply_rounding
    sums = (part.sum(axis=0) for part in (supply, abs(supply), supply - floor(supply)))
    return evened(precision, supply, *sums)


def unlimited(network: Network) -> Network:
    """The plain network of the flows that have no limit, at the cost that each has in the end."""
    totals = totals_in(network)
    arcs = totals.arcs
    far = network.cost + (arcs.cost + arcs.curve.far_slope(1 + 0 * arcs.cost))[totals.owner]
    is_free = (minimum(network.upper, arcs.upper[totals.owner]) == np.inf) & (far < np.inf)
    upper = where(is_free, np.inf, network.lower)
    return network._replace(cost=where(is_free, far, 0), curve=Linear(), upper=upper, supply=0 * network.supply)


def stacked(
    ops: Backend, tail: Array, head: Array, shared: Arcs, supply: Array, cost: Array, upper: Array, gain: Operand = None
) -> Network:
    """Make the stacked network. `supply`, and the commodities' own `cost`, `upper` and `gain`, have a row for each."""
    xp = ops.xp
    (count, nodes) = supply.shape
    arcs = tail.shape[0]
    if cause := too_large(count * nodes, count * arcs):
        raise InputError(f"a copy of the network for each of {count:,} commodities is too large: {cause}")
    ids = index_dtype(2 * count * (arcs + nodes) + 2)
    tail, head = ((end.astype(ids)[:, None] * count + xp.arange(count, dtype=ids)).reshape(-1) for end in (tail, head))
    cost, upper = (xp.broadcast_to(own, (count, arcs)).T.flatten() for own in (cost, upper))
    gain = None if gain is None else xp.broadcast_to(gain, (count, arcs)).T.flatten()
    first, owner = xp.arange(arcs + 1, dtype=ids) * count, xp.arange(arcs * count, dtype=ids) // count
    totals = Totals(shared, first, owner, abs(supply).sum(axis=1) / 2)
    return Network(tail, head, cost, totals, xp.zeros_like(cost), upper, supply.T.flatten(), gain=gain)


class Roads(NamedTuple):
    """A link takes `idle_time + delay.slope(flow)`. `trips` has a row for each of the `origins`, by zone."""

    tail: Array
    head: Array
    idle_time: Array
    delay: Delay
    origins: Array
    trips: Array
    nodes: int
    first_through: int

    def times(self, flow: Array) -> Array:
        return self.idle_time + self.delay.slope(flow)

    def beckmann(self, flow: Array) -> Array:
        return (self.idle_time * flow + self.delay.value(flow)).sum()

    def reordered(self, links: np.ndarray) -> "Roads":
        tail, head, idle_time, *delay = (part[links] for part in (*self[:3], *self.delay))
        return self._replace(tail=tail, head=head, idle_time=idle_time, delay=Delay(*delay))

    def network(self, ops: Backend) -> Network:
        """Each origin's trips are a commodity."""
        xp = ops.xp
        dtype = self.trips.dtype
        own = self.origins[:, None]
        ends = xp.concatenate([self.trips, xp.zeros((own.shape[0], self.nodes - self.trips.shape[1]), dtype)], axis=1)
        supply = where(xp.arange(self.nodes) == own, ends.sum(axis=1)[:, None], -ends)
        is_open = (self.head != own) & ((self.tail == own) | (self.tail >= self.first_through))
        zero = xp.zeros_like(self.idle_time)
        shared = Arcs(self.idle_time, self.delay, zero, zero + np.inf)
        return stacked(ops, self.tail, self.head, shared, supply, zero, where(is_open, shared.upper, zero))
