"""Launches the entropic sweep between two clouds on a CUDA device."""

import functools
import sys
from typing import Any

import numpy as np

from simdflow.arrays import Array, to_host, working_on
from simdflow.kernels.bits import FAR, Bits, centred, reach_of
from simdflow.kernels.computed import Metric, Swept
from simdflow.kernels.cuda import source
from simdflow.kernels.cuda.program import Module

TILE = 64  # as in gibbs.cu
MOST_AXES = 64  # of a row's coordinates, in a thread's registers
VALUES = 4  # columns of values in one launch
FULL_GRID = 1024  # blocks


class Gibbs:
    """The entropic kernel of two clouds, on the device of their points."""

    def __init__(self, x: Array, y: Array, metric: Metric) -> None:
        self.like = x
        self.metric = metric
        self.near = centred(*(to_host(points).astype(np.float64) for points in (x, y)))
        self.reach = reach_of(*self.near, metric)
        self.kept: tuple[Bits, tuple[Array, ...]] | None = None

    def sweep(self, prices: np.ndarray, weight: float, accuracy: float, values: np.ndarray | None) -> Swept:
        """Sum each row's terms, with no sums by column. See `PointCosts.sweep`."""
        bits, middle, exponents = Bits.of(self.reach, self.metric, prices, weight, accuracy)
        groups = [None] if values is None else np.split(values, range(VALUES, values.shape[1], VALUES), axis=1)
        with working_on(self.like):
            found = [self._launched(bits, exponents, group) for group in groups]
        least, total, spent = found[0][:3]
        means = np.concatenate([one[3:] for one in found])[: 0 if values is None else values.shape[1]] / total
        return Swept(middle + bits.unit * (least - np.log2(total)), np.zeros(0), bits.unit * spent / total, means.T)

    def _launched(self, bits: Bits, exponents: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        """Return, by row, the least exponent, and under it the sums of the terms, the costs and the values."""
        cupy = sys.modules["cupy"]
        x, x_squares, y, y_squares = self._laid_out(bits)
        groups, columns, axes = y.shape
        rows, count = x.shape[1], 0 if values is None else VALUES
        given = np.zeros((2 + count, columns), bits.dtype)
        given[0], given[0, : exponents.size], given[1] = FAR, exponents, y_squares
        if values is not None:
            given[2 : 2 + values.shape[1], : len(values)] = values.T
        blocks = source.blocks_for(rows, source.BLOCK)
        shares = max(min(FULL_GRID // blocks, columns // (8 * TILE)), 1)
        found = cupy.empty((3 + count, shares, rows), bits.dtype)
        kernel = _kernel(np.dtype(bits.dtype), axes, count, bits.by_products, self.metric)
        sizes = map(np.int64, (rows, columns, groups, shares))
        kernel((blocks * shares,), (source.BLOCK,), (x, x_squares, y, cupy.asarray(given), found, *sizes))
        parts = to_host(found).astype(np.float64)
        least = parts[0].min(axis=0)
        return np.r_[least[None], (parts[1:] * np.exp2(least - parts[0])).sum(axis=1)]

    def _laid_out(self, bits: Bits) -> tuple[Array, ...]:
        kept = self.kept
        if kept is None or kept[0] != bits:
            cupy = sys.modules["cupy"]
            x, y = (bits.scaled(side, self.metric).astype(bits.dtype) for side in self.near)
            axes = min(max(1 << (x.shape[1] - 1).bit_length(), 4), MOST_AXES)
            spare = -max(x.shape[1], 1) % axes + (not x.shape[1])
            x, y = np.pad(x, ((0, 0), (0, spare))), np.pad(y, ((0, -len(y) % TILE), (0, spare)))
            by_group = y.reshape(len(y), -1, axes).swapaxes(0, 1)
            on_device = [cupy.asarray(np.ascontiguousarray(one)) for one in (x.T, (x * x).sum(axis=1), by_group)]
            self.kept = kept = bits, (*on_device, (y * y).sum(axis=1))
        return kept[1]


@functools.cache
def _kernel(dtype: np.dtype, axes: int, values: int, by_products: bool, metric: Metric) -> Any:
    text = source.gibbs(dtype, axes, values, by_products, float(metric.order), metric.power / metric.order)
    return Module(sys.modules["cupy"], text).kernel("sweep")
