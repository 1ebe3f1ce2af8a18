"""Batches of every kind. Each is a call and its arguments, of which those in `varied` have the batch axes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

import simdflow as sf

TAIL, HEAD = np.array([0, 0, 1, 1, 2, 2, 3, 0]), np.array([1, 2, 2, 3, 3, 4, 4, 4])
SUPPLY = np.array([4.0, 1, 0, -2, -3])


class Case(NamedTuple):
    call: Any
    varied: dict
    shared: dict

    def solve(self, convert=np.asarray, **options):
        return self.call(**{name: convert(value) for name, value in self.varied.items()}, **self.shared, **options)

    def member(self, index):
        return self._replace(varied={name: value[index] for name, value in self.varied.items()})


def _flow(**data):
    return sf.min_cost_flow(TAIL, HEAD, **data)


def _ranged(most, **data):
    return _flow(supply=sf.Between(np.minimum(SUPPLY, 0), most), **data)


def _soft(supply, **data):
    return sf.transport(sf.Soft(supply, 0.7), **data)


def _cloud(x, y, **data):
    return sf.transport(cost=sf.costs.PointCloud(x, y), **data)


def _partial(supply, **data):
    return sf.transport(sf.Between(0, supply), sf.Between(0, 1), total=0.6, **data)


def _sparse(**data):
    return sf.transport(cost=csr_array(np.array([[1.0, 2, 3], [2, 0, 1], [5, 1, 2], [1, 4, 2]])), **data)


def _power(linear, coefficient, **data):
    return _flow(cost=sf.costs.Power(linear, coefficient, 2.5), **data)


def _pieces(slopes, **data):
    return _flow(cost=sf.costs.PiecewiseLinear([1.3], slopes), **data)


def _soft_flow(amount, **data):
    return _flow(supply=sf.Soft(amount, 9.0, "quadratic"), **data)


def cases(batch, seed=0):
    """The members' costs differ in size, so that one's allowance would not do for another."""
    rng = np.random.default_rng(seed)
    size = 10.0 ** rng.integers(-2, 3, (*batch, 1))

    def floats(*own):
        return rng.uniform(1, 2, (*batch, *own))

    def masses(count):
        return rng.dirichlet(np.full(count, 5), batch)

    whole = rng.integers(1, 20, (2, *batch, 8))
    table = {"supply": masses(4), "demand": masses(3), "cost": floats(4, 3) * size[..., None]}
    lossy = {
        "cost": floats(8) * size,
        "gain": 1.9 / (1 + floats(8) ** 0.2),
        "most": np.where(SUPPLY > 0, 9 * floats(5), SUPPLY),
    }
    return {
        "whole flow": Case(_flow, {"cost": whole[0], "upper": whole[1] + 2}, {"supply": SUPPLY.astype(int)}),
        "flow": Case(_flow, {"cost": floats(8) * size, "upper": 2 * floats(8)}, {"supply": SUPPLY}),
        "quadratic": Case(
            _flow, {"cost": floats(8) * size, "quadratic": floats(8) * size}, {"supply": SUPPLY, "upper": 2.5}
        ),
        "gains": Case(_ranged, lossy, {"upper": 3.0}),
        "quadratic gains": Case(_ranged, lossy | {"quadratic": floats(8) * size}, {}),
        "nodes": Case(_flow, {"cost": floats(8), "node_cost": floats(5)}, {"supply": SUPPLY, "upper": 2.7}),
        "shortage": Case(
            _flow,
            {"cost": floats(8), "shortage_cost": 2 * floats(5)},
            {"supply": sf.Between(np.minimum(SUPPLY, 0), SUPPLY), "upper": 1.7},
        ),
        "soft flow": Case(_soft_flow, {"cost": floats(8), "amount": SUPPLY * floats(1)}, {"quadratic": 1.0}),
        "power": Case(_power, {"linear": floats(8), "coefficient": floats(8)}, {"supply": SUPPLY}),
        "pieces": Case(_pieces, {"slopes": floats(8, 2).cumsum(-1)}, {"supply": SUPPLY}),
        "sparse": Case(_sparse, {"supply": masses(4), "demand": masses(3)}, {"entropy": 0.5}),
        "whole cut": Case(sf.max_flow, {"capacity": whole[0]}, {"tail": TAIL, "head": HEAD, "source": 0, "sink": 4}),
        "cut": Case(sf.max_flow, {"capacity": floats(8) * size}, {"tail": TAIL, "head": HEAD, "source": 0, "sink": 4}),
        "exact": Case(sf.transport, table, {}),
        "entropy": Case(sf.transport, table | {"entropy": 0.2 * size[..., None]}, {}),
        "squares": Case(sf.transport, table | {"quadratic": 3 * size[..., None]}, {}),
        "unbalanced": Case(_soft, table | {"cost": floats(4, 3)}, {"entropy": 0.3}),
        "partial": Case(_partial, {"supply": masses(4), "cost": floats(4, 3)}, {}),
        "cloud": Case(
            _cloud, {"x": floats(4, 2), "y": floats(3, 2), "supply": masses(4)}, {"demand": 1 / 3, "entropy": 0.1}
        ),
        "balance": Case(sf.balance, {"matrix": floats(4, 3), "row_sums": masses(4), "col_sums": masses(3)}, {}),
        "least squares": Case(
            sf.balance,
            {"matrix": floats(4, 3), "row_sums": 18 * masses(4)},
            {"col_sums": 6.0, "divergence": "quadratic"},
        ),
        "assignment": Case(sf.assignment, {"cost": floats(4, 3)}, {}),
    }


KINDS = list(cases((2,)))
