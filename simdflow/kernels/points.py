"""The costs between two point clouds on a CUDA device, in the form of a computed matrix."""

import functools
from typing import Any

import numpy as np

from simdflow.arrays import Array, namespace, to_host
from simdflow.kernels.computed import Computed, Metric, PointCosts, Swept, between


class Points(PointCosts):
    """The distances between two sets of points on a CUDA device, to a power."""

    def __init__(self, x: Array, y: Array, metric: Metric) -> None:
        self.x = x
        self.y = y
        self.metric = metric
        self.shape = (len(x), len(y))
        self.dtype = x.dtype

    def rows(self, start: int, stop: int) -> Array:
        return between(self.x[start:stop, None], self.y[None], self.metric, namespace(self.x))

    def at(self, cells: Array) -> Array:
        rows = cells // self.shape[1]
        return between(self.x[rows], self.y[cells - rows * self.shape[1]], self.metric, namespace(self.x))

    def transposed(self) -> "Points":
        return Points(self.y, self.x, self.metric)

    def of_rows(self, rows: np.ndarray) -> "Points":
        return Points(self.x[rows], self.y, self.metric)

    @functools.cached_property
    def _gibbs(self) -> tuple[Any, Any]:
        from simdflow.kernels.cuda.gibbs import Gibbs

        return Gibbs(self.x, self.y, self.metric), Gibbs(self.y, self.x, self.metric)

    def sweep(
        self, prices: np.ndarray, weight: float, accuracy: float, masses: np.ndarray | None = None,
        row_prices: np.ndarray | None = None, values: np.ndarray | None = None,
    ) -> Swept:  # fmt: skip
        """The columns' sums take a second pass, which costs a device less than sums across its threads would."""
        found = self._gibbs[0].sweep(prices, weight, accuracy, values)
        with np.errstate(divide="ignore"):
            row_prices = row_prices if masses is None else found.least + weight * np.log(masses)
        if row_prices is None:
            return found
        back = self._gibbs[1].sweep(-row_prices, weight, accuracy, None)
        return found._replace(taken=np.exp(-(prices + back.least) / weight))

    def on_host(self) -> Computed:
        from simdflow.kernels.numba.distances import Distances

        return Distances(to_host(self.x), to_host(self.y), self.metric)
