"""The costs between two point clouds on a CUDA device, in the form of a computed matrix."""

from simdflow.arrays import Array, namespace, to_host
from simdflow.kernels.computed import Computed, Metric, between


class Points(Computed):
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

    def on_host(self) -> Computed:
        from simdflow.kernels.numba.distances import Distances

        return Distances(to_host(self.x), to_host(self.y), self.metric)
