"""Matrices that are never stored: a sweep computes them a block of rows at a time."""

import functools
import sys
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, is_tensor, library, namespace, to_host, working_on
from simdflow.kernels.operands import At, Side

FEW_AXES = 8
FAINT = 1 / 16  # of the mean of the columns' sums


class Metric(NamedTuple):
    """A cost is the distance in the norm of this order, to this power."""

    power: float
    order: float = 2.0


class Computed(ABC):
    ndim = 2
    shape: tuple[int, int]
    dtype = np.dtype(np.float64)

    @abstractmethod
    def rows(self, start: int, stop: int) -> Array: ...

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Cells count along the rows. Only a cost needs this."""
        raise NotImplementedError

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Self:
        """As with a stored matrix in a network, rules convert as they read."""
        return self

    def on_host(self) -> "Computed":
        return self

    def whole(self) -> Any:
        matrix = namespace(self.rows(0, 1)).empty(self.shape, self.dtype)
        for start, stop in blocks_of(self.shape):
            matrix[start:stop] = self.rows(start, stop)
        return matrix

    def applied(self, values: Array, transpose: bool) -> Array:
        """Return the product of the matrix, or its transpose, with a matrix of values that lies where its rows do."""
        blocks = blocks_of(self.shape)
        if transpose:
            return sum(product(self.rows(start, stop).T, values[start:stop]) for start, stop in blocks)  # type: ignore[return-value]
        return namespace(values).concatenate([product(self.rows(*block), values) for block in blocks])


def product(matrix: Array, values: Array) -> Array:
    """Multiply two matrices in any library. CuPy goes a column at a time, since its extra has no cuBLAS."""
    if library(matrix) == "jax":
        return namespace(matrix).matmul(matrix, values, precision="highest")
    if library(matrix) != "cupy" or not values.shape[-1]:
        return matrix @ values
    return namespace(matrix).stack([(matrix * values[..., None, :, k]).sum(-1) for k in range(values.shape[-1])], -1)


class Swept(NamedTuple):
    """What one sweep finds of the terms ``exp(-(cost + price) / weight)``, where each column has a price."""

    least: np.ndarray
    """By row, the soft least of cost plus price: ``-weight * log(sum of its terms)``."""
    taken: np.ndarray
    """By column, its sum in the plan whose rows are scaled as was asked. It is empty if they were not."""
    spent: np.ndarray
    """By row, the mean cost under its terms."""
    means: np.ndarray
    """By row, the means of the values under its terms."""


class PointCosts(Computed):
    """The costs between two clouds. Their sweeps take and return vectors on the host, wherever the points lie."""

    x: Array
    y: Array
    metric: Metric

    @abstractmethod
    def transposed(self) -> "PointCosts": ...

    @abstractmethod
    def of_rows(self, rows: np.ndarray) -> "PointCosts":
        """Return the costs from some of the rows."""

    @abstractmethod
    def sweep(
        self, prices: np.ndarray, weight: float, accuracy: float, masses: np.ndarray | None = None,
        row_prices: np.ndarray | None = None, values: np.ndarray | None = None,
    ) -> Swept:  # fmt: skip
        """Sum each row's terms, to this relative accuracy, or else as finely as float64 allows.

        For the columns' sums, each row is scaled to its mass, or by ``exp(row price / weight)``. Those sums are right
        to `accuracy` times `FAINT` of their mean. `values` has a row for each column.
        """

    def soft_least(self, prices: np.ndarray, weight: float, accuracy: float = 0.0) -> np.ndarray:
        """Return the `least` of a sweep."""
        return self.sweep(prices, weight, accuracy).least

    def both_ways(
        self, back: "PointCosts", prices: np.ndarray, weight: float, accuracy: float, masses: np.ndarray | None = None,
        row_prices: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Return each row's soft least; and each column's in the transposed costs, with the rows scaled as in `sweep`.

        One sweep gives both, but for the columns that take too little for it to tell.
        """
        swept = self.sweep(prices, weight, accuracy, masses, row_prices)
        with np.errstate(all="ignore"):
            others = -prices - weight * np.log(swept.taken)
            row_prices = row_prices if masses is None else swept.least + weight * np.log(masses)
        if (faint := np.flatnonzero(~(swept.taken > FAINT * swept.taken.mean()))).size:
            others[faint] = back.of_rows(faint).soft_least(-row_prices, weight, accuracy)  # type: ignore[operator]
        return swept.least, others


class Entropic(Computed):
    """The entropic plan ``exp((u + v - cost) / weight)`` of two vectors of potentials, which lie on the host."""

    def __init__(self, cost: PointCosts, weight: float, u: np.ndarray, v: np.ndarray) -> None:
        self.cost = cost
        self.weight = weight
        self.potentials = u, v
        self.shape = cost.shape
        self.dtype = cost.dtype

    def rows(self, start: int, stop: int) -> Array:
        costs = self.cost.rows(start, stop)
        xp = namespace(costs)
        u, v = map(xp.asarray, (self.potentials[0][start:stop], self.potentials[1]))
        return xp.exp((u[:, None] + v - costs) / self.weight).astype(self.dtype, copy=False)

    def transposed(self) -> "Entropic":
        return Entropic(self.cost.transposed(), self.weight, *self.potentials[::-1])

    def swept(self, values: np.ndarray | None = None) -> tuple[np.ndarray, Swept]:
        """Return each row's mass, and the sweep that found it."""
        u, v = self.potentials
        found = self.cost.sweep(-v, self.weight, 16 * float(np.finfo(self.dtype).eps), values=values)
        return np.exp((u - found.least) / self.weight), found

    @functools.cached_property
    def _back(self) -> "Entropic":
        return self.transposed()

    def applied(self, values: Array, transpose: bool) -> Array:
        masses, found = (self._back if transpose else self).swept(to_host(values))
        return namespace(values).asarray(masses[:, None] * found.means)


def is_computed(operands: tuple[Any, ...]) -> bool | None:
    """Whether a sweep is over a computed matrix. It looks only as far as the first operand that tells."""
    for operand in operands:
        if type(operand) is At:
            found = type(operand.index) is Side and operand.index.is_computed
        elif isinstance(operand, tuple):
            found = is_computed(operand)  # type: ignore[assignment]
        else:
            axes = getattr(operand, "ndim", 0)
            found = False if axes == 1 else (axes == 2 and isinstance(operand, Computed)) or None  # type: ignore[assignment]
        if found is not None:
            return found
    return None


def between(x: Array, y: Array, metric: Metric, xp: Any) -> Array:
    """The costs between points that broadcast, in any array library. Where two coincide, the gradient is 0."""
    if x.shape[-1] <= FEW_AXES:
        total = _summed(x, y, metric.order, xp)
    elif x.shape == y.shape:
        total = _term(x - y, metric.order, xp).sum(-1)
    elif library(x, y) == "jax":
        total = _scanned(x, y, metric.order, xp)
    elif is_tensor(x) and metric.order == 2:
        total = _with_gradient_of_product(x, y, xp)
    else:
        total = _summed(x, y, metric.order, xp)
    return _raised(total, metric.power / metric.order, xp)


def _raised(values: Array, power: float, xp: Any) -> Array:
    return values if power == 1 else xp.where(values == 0, 0, xp.where(values == 0, 1, values) ** power)


def _term(step: Array, order: float, xp: Any) -> Array:
    return step**2 if order == 2 else _raised(abs(step), order, xp)


def _summed(x: Array, y: Array, order: float, xp: Any) -> Array:
    """An axis at a time, so that no array has an entry for each pair and axis."""
    terms = (_term(x[..., axis] - y[..., axis], order, xp) for axis in range(x.shape[-1]))
    return sum(terms, (x[..., :0] - y[..., :0]).sum(-1))


def _scanned(x: Array, y: Array, order: float, xp: Any) -> Array:
    """A loop over groups of axes, so that JAX's program, and what its gradient stores, do not grow with them."""
    jax = sys.modules["jax"]

    def in_groups(points: Array) -> Array:
        padded = xp.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, -points.shape[-1] % FEW_AXES)])
        return xp.moveaxis(padded.reshape(*points.shape[:-1], -1, FEW_AXES), -2, 0)

    def added(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _summed(*group, order, xp), None

    nothing = _summed(x[..., :0], y[..., :0], order, xp) * 1.0
    return jax.lax.scan(jax.checkpoint(added), nothing, (in_groups(x), in_groups(y)))[0]


def _with_gradient_of_product(x: Any, y: Any, torch: Any) -> Any:
    """Squared distances from differences, whose derivatives are those of a matrix product and so store little."""
    centre = y.detach().reshape(-1, y.shape[-1]).mean(0)
    x, y, exact = x - centre, y - centre, _summed(x.detach(), y.detach(), 2, torch)
    expanded = (x * x).sum(-1) + (y * y).sum(-1) - 2 * torch.einsum("...k,...k->...", x, y)
    return exact + (expanded - expanded.detach())


def blocks_of(shape: tuple[int, ...], cells: int = 1 << 20) -> list[tuple[int, int]]:
    """High enough for two threads, unless that would take much memory."""
    width = max(shape[1], 1)
    height = max(min(128, 4 * cells // width), cells // width, 1)
    return [(start, min(start + height, shape[0])) for start in range(0, shape[0], height)]


class Scattered(Computed):
    """A SciPy sparse matrix, with zeros in its other cells."""

    def __init__(self, cells: Any) -> None:
        self.cells, self.shape = cells, cells.shape

    @functools.cached_property
    def matrix(self) -> Any:
        """The cells in CSR format. To sort them takes a quarter of a solve on a line, so it waits for a reader."""
        return self.cells.tocsr()

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Scattered":
        from scipy.sparse import csr_array

        return cls(csr_array(shape))

    def rows(self, start: int, stop: int) -> np.ndarray:
        return self.matrix[start:stop].toarray().astype(np.float64, copy=False)

    def whole(self) -> Any:
        return self.matrix

    def applied(self, values: Array, transpose: bool) -> Array:
        return namespace(values).asarray((self.matrix.T if transpose else self.matrix) @ to_host(values))


class Stored(Computed):
    """An array that stands where a computed matrix is promised."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape = array, array.shape

    def rows(self, start: int, stop: int) -> np.ndarray:
        return self.array[start:stop]

    def whole(self) -> np.ndarray:
        return self.array


class MemberPlans:
    """The computed plans of a batch. An index gives one member's; as an array, it is all of them, formed then."""

    def __init__(self, plans: list[Any], batch: tuple[int, ...]) -> None:
        self.plans, self.batch, self.shape = plans, batch, (*batch, *plans[0].shape)
        self.ndim = len(self.shape)

    def __getitem__(self, index: Any) -> Any:
        places = np.arange(len(self.plans)).reshape(self.batch)[index]
        return MemberPlans([self.plans[k] for k in places.flat], places.shape) if places.ndim else self.plans[places]

    def whole(self) -> Any:
        plans = [plan.rows(0, plan.shape[0]) if isinstance(plan, Computed) else plan for plan in self.plans]
        return namespace(*plans).stack(plans).reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(to_host(self.whole()), dtype)


class Fetched(Computed):
    """Another, whose rows are brought from its device."""

    def __init__(self, matrix: Computed, scope: Array) -> None:
        """`scope` is any array on that device."""
        self.matrix, self.scope, self.shape = matrix, scope, matrix.shape

    def rows(self, start: int, stop: int) -> np.ndarray:
        with working_on(self.scope):
            return to_host(self.matrix.rows(start, stop)).astype(np.float64, copy=False)
