"""One matrix of an assignment problem on the host, as costs to minimise, without its masked rows and columns."""

import functools
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, is_integer, to_host
from simdflow.errors import InputError
from simdflow.kernels.numba.grid import KINDS, Grid, grid_of
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numba.vectors import FAR_INTEGER
from simdflow.problems.assignment import survey
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.inputs import as_array
from simdflow.problems.sparse import is_sparse

CELLS_A_THREAD = 1 << 19


class Segments(NamedTuple):
    """A sparse matrix by rows, or by columns. `other` and `cost` are padded by a vector."""

    first: np.ndarray
    other: np.ndarray
    cost: np.ndarray


def readable(array: Array) -> np.ndarray:
    """Return the array on the host. It is copied only if the kernels cannot read its dtype."""
    array = to_host(array)
    if array.dtype in KINDS:
        return array
    return array.astype(np.int64 if is_integer(array) else np.float32 if array.itemsize <= 4 else np.float64)


def rows_a_thread(width: int) -> int:
    return 1 + CELLS_A_THREAD // max(width, 1)


def in_integers(values: np.ndarray) -> np.ndarray:
    """Whole numbers, with FAR_INTEGER for infinity."""
    return values.clip(-FAR_INTEGER, FAR_INTEGER).astype(np.int64)


class Pairs:
    """Axis 0 is the rows, and axis 1 the columns. `dual_bounds` holds minus the cost of each one's staying single."""

    def __init__(self, problem: Assignment, member: tuple[Any, ...] = ()) -> None:
        self.problem = problem
        self.member = member
        self.sign = -1 if problem.maximize else 1
        *batch, rows, columns = problem.cost.shape

        def own(values: Array, count: int) -> np.ndarray:
            return np.broadcast_to(readable(values), (*batch, count))[member]

        self.kept = [
            np.arange(count) if mask is None else np.flatnonzero(own(mask, count))
            for mask, count in ((problem.row_mask, rows), (problem.col_mask, columns))
        ]
        self.shape = (self.kept[0].size, self.kept[1].size)
        self.is_dense = not is_sparse(problem.cost)
        self.matrix: Any = readable(problem.cost[member]) if self.is_dense else self._canonical(problem.cost)

        self._segments: dict[tuple[int, np.dtype], Segments] = {}
        self._single = None
        dual_bounds = [np.full(count, 0.0 if count > min(self.shape) else -np.inf) for count in self.shape]
        if problem.unmatched_cost is not None:
            self._single = own(problem.unmatched_cost, rows)[self.kept[0]]
            dual_bounds = [self._single.astype(np.float64) * -self.sign, np.zeros(self.shape[1])]
        self._dual_bounds = dual_bounds
        self.arithmetic = survey.FLOATS
        self._survey()

    def _canonical(self, cost: Any) -> Any:
        matrix = cost.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        as_array("cost", matrix.data, "entry")
        return matrix if self.shape == matrix.shape else matrix[self.kept[0]][:, self.kept[1]]

    def _survey(self) -> None:
        def survey_of(grid: Grid, ceiling: float) -> list[survey.Survey]:
            parts = []
            width = grid.entry_at.size

            def run(start: int, stop: int) -> None:
                parts.append(survey.Survey(*survey.of_rows(grid, ceiling, np.empty(width + LANES), start, stop)))

            spread(run, grid.row_at.size, rows_a_thread(width))
            return parts

        def of_vector(values: np.ndarray, ceiling: float) -> list[survey.Survey]:
            grid = grid_of(values[None], np.arange(1), np.arange(values.size), self.sign)
            return survey_of(grid, ceiling)

        ceiling = np.inf if self._single is None else -self._dual_bounds[0].min(initial=np.inf)
        parts = [] if self._single is None else of_vector(self._single, np.inf)
        if self.is_dense:
            parts += survey_of(self.grid(self.axis_along_memory), ceiling)
        else:
            parts += of_vector(readable(self.matrix.data[: self.matrix.nnz]), ceiling)
        self.survey = functools.reduce(survey.merged.py_func, parts)
        if not self.survey.is_valid:
            self.problem.check_values()
        self.arithmetic, self.big_m, self.modest_m = survey.arithmetic_for.py_func(self.survey, *self.shape)
        self.is_exact = self.arithmetic in (survey.WHOLE_FLOATS, survey.INTEGERS)
        self.dtype = np.dtype(np.int64 if self.arithmetic == survey.INTEGERS else np.float64)
        if self.arithmetic == survey.TOO_LONG and self.problem.is_integer_typed():
            raise InputError(
                f"cost: sums of integers as large as {max(-self.survey.low, self.survey.top):.3g} may not fit 64 bits; "
                "pass floats, in which inf forbids a pair"
            )

    @functools.cached_property
    def axis_along_memory(self) -> int:
        return int(self.is_dense and not self.grid(0).is_along_memory)

    def grid(self, axis: int, copy: np.ndarray | None = None) -> Grid:
        """Describe the dense matrix, or a copy of it, for the kernels. It is transposed if `axis` is 1."""
        grid = grid_of(self.matrix if copy is None else copy, self.kept[0], self.kept[1], self.sign)
        if self.arithmetic == survey.INTEGERS and self._single is not None:
            grid = grid._replace(big_m=float(FAR_INTEGER))  # costs above the ceiling may be of any size
        return grid.transposed() if axis else grid

    def segments(self, axis: int, dtype: np.dtype) -> Segments:
        """Return the sparse matrix by rows, or by columns if `axis` is 1."""
        made = self._segments
        if (axis, dtype) not in made:
            matrix = self.matrix.tocsc() if axis else self.matrix
            index, cost = np.zeros(matrix.nnz + LANES, np.uint32), np.zeros(matrix.nnz + LANES, dtype)
            index[:-LANES] = matrix.indices[: matrix.nnz]
            cost[:-LANES] = self._signed(matrix.data[: matrix.nnz], dtype)
            made[axis, dtype] = Segments(matrix.indptr.astype(np.int64), index, cost)
        return made[axis, dtype]

    def dual_bounds(self, dtype: np.dtype) -> list[np.ndarray]:
        if dtype.kind == "f":
            return self._dual_bounds
        dual_bounds = [in_integers(dual_bound) for dual_bound in self._dual_bounds]
        return dual_bounds if self._single is None else [-self._signed(self._single, dtype), dual_bounds[1]]

    def _signed(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if dtype.kind == "i":
            values = in_integers(values.astype(np.int64 if is_integer(values) else np.float64))
        return values if self.sign > 0 and values.dtype != bool else values.astype(dtype) * self.sign
