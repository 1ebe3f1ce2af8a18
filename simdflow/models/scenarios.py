"""A two-stage program as one network, which holds a copy of each node and arc for each scenario."""

from collections import namedtuple
from typing import cast

from simdflow.arrays import Array, namespace
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear
from simdflow.kernels.rules import maximum, where
from simdflow.models.network import Network

LEAST_SHARE = 1e-3  # of an equal one. A method must still move the flows of a scenario that has no probability


class Ties(namedtuple("Ties", "curve is_first probability"), Curve):
    """In a network of scenarios, this stands for the curve. The copies of an arc that `is_first` carry one flow.

    With A arcs and N nodes, scenario s's copy of arc a is s*A + a, and of node i, s*N + i. So a mesh, which cuts the
    arcs into runs, shares out the scenarios. The costs have been multiplied by the probabilities.
    """

    def by_scenario(self, values: Array) -> Array:
        """Return values by arc or by node as a matrix, with a row for each scenario."""
        return values.reshape(self.probability.shape[0], values.shape[0] // self.probability.shape[0])

    def on_arcs(self, values: Array) -> Array:
        """Repeat values by scenario and arc, which may broadcast, for each copy of each arc."""
        shape = self.probability.shape[0], self.is_first.shape[0]
        return namespace(self.probability).broadcast_to(values, shape).reshape(-1)

    @property
    def shares(self) -> Array:
        """The probabilities as a column, with none under `LEAST_SHARE`."""
        shares = maximum(self.probability, LEAST_SHARE / self.probability.shape[0])
        return (shares / shares.sum())[:, None]

    def agreed(self, flow: Array) -> Array:
        """Give each first-stage arc the mean of its copies' flows."""
        rows = self.by_scenario(flow)
        return where(self.is_first, rows[0] + (self.shares * (rows - rows[0])).sum(axis=0), rows).reshape(-1)

    def without_costs(self) -> "Ties":
        return self._replace(curve=Linear())

    def dropped(self, test: Array) -> "Ties":
        return self._replace(curve=self.curve.dropped(test))


def ties_in(network: Network) -> Ties:
    return cast(Ties, network.curve)


def untied(network: Network) -> Network:
    """Return the plain network of all the copies, in which each scenario may have its own first stage."""
    return network._replace(curve=ties_in(network).curve)
