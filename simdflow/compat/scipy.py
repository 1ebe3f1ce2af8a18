"""SciPy's assignment, max-flow and linear programming functions, with their arguments, results and exceptions."""

import math
import operator
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import simdflow as sf
from simdflow.compat.linprog import linprog
from simdflow.problems.plain import DTYPES
from simdflow.problems.sparse import Pattern

__all__ = ["linear_sum_assignment", "linprog", "maximum_flow", "min_weight_full_bipartite_matching"]
DENSE_CELLS = 1 << 17  # A smaller matrix is matched sooner with all its cells than as a list of pairs.


def _pairs(cost: Any, maximize: Any, if_infeasible: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        columns = sf.assignment(cost, maximize=bool(maximize)).columns
    except sf.InfeasibleError:
        raise ValueError(if_infeasible) from None
    except sf.InputError as error:
        if cost.dtype.kind != "f":  # SciPy rounds integers that are too long to be exact
            return _pairs(cost.astype(np.float64), maximize, if_infeasible)
        if "overflow" in str(error):  # only the pairs are wanted, and a power of two changes no digit
            return _pairs(cost * 2.0**-64, maximize, if_infeasible)
        raise ValueError(f"matrix contains invalid numeric entries: {error}") from None
    if cost.shape[0] <= cost.shape[1]:
        return np.arange(columns.size), columns
    rows = np.flatnonzero(columns >= 0)
    return rows, columns[rows].astype(np.intp, copy=False)


def linear_sum_assignment(cost_matrix: Any, maximize: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Solve an assignment problem, as `scipy.optimize.linear_sum_assignment` does.

    Parameters
    ----------
    cost_matrix : matrix
    maximize : bool

    Returns
    -------
    rows, columns : array
        The matched rows, in order, and their columns.

    Raises
    ------
    ValueError
        If the data are invalid, or there is no full matching.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, simdflow.compat.scipy as ours
    >>> ours.linear_sum_assignment([[4, 1], [2, 3]])[1].tolist()
    [1, 0]
    """
    if type(cost_matrix) is not np.ndarray and np.ma.is_masked(cost_matrix):
        raise ValueError("matrix contains invalid numeric entries: some are masked; fill those with inf to forbid them")
    cost = np.asarray(cost_matrix)
    if cost.dtype not in DTYPES:
        is_listed = not isinstance(cost_matrix, np.ndarray)
        cost = cost.astype(np.float64, casting="unsafe" if is_listed else "safe")
    if cost.ndim != 2:
        raise ValueError(f"expected a matrix (2-D array), got a {cost.ndim} array")
    return _pairs(cost, maximize, "cost matrix is infeasible")


def min_weight_full_bipartite_matching(biadjacency: Any, maximize: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Match a sparse matrix, as the function of this name in `scipy.sparse.csgraph` does.

    Parameters
    ----------
    biadjacency : SciPy sparse
        As in SciPy, and unlike in `simdflow.assignment`, a stored zero is no edge.
    maximize : bool

    Returns
    -------
    rows, columns : array
        The matched rows, in order, and their columns.

    Raises
    ------
    ValueError
        If the data are invalid, or there is no full matching.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, simdflow.compat.scipy as ours
    >>> ours.min_weight_full_bipartite_matching(scipy.sparse.csr_array([[4, 1], [2, 3]]))[1].tolist()
    [1, 0]
    """
    if not scipy.sparse.issparse(biadjacency):
        raise TypeError("graph must be sparse")
    if biadjacency.format not in ("csr", "csc", "coo"):
        raise TypeError("graph must be in CSC, CSR, or COO format.")
    if biadjacency.dtype.kind not in "biuf":
        raise ValueError(f"expected a matrix containing numerical entries, got {biadjacency.dtype}")
    if math.prod(biadjacency.shape) <= DENSE_CELLS and biadjacency.data.all() and biadjacency.has_canonical_format:
        dense = biadjacency.toarray().astype(np.float64, copy=False)
        dense[dense == 0] = -np.inf if maximize else np.inf
        return _pairs(dense, maximize, "no full matching exists")
    cost = scipy.sparse.csr_array(biadjacency, dtype=np.float64, copy=True)
    if not cost.data.all():
        warnings.warn("explicit zero weights are removed before matching", stacklevel=2)
        cost.eliminate_zeros()
    return _pairs(cost, maximize, "no full matching exists")


@dataclass(repr=False)
class MaximumFlowResult:
    flow_value: int
    flow: Any

    def __repr__(self) -> str:
        return f"MaximumFlowResult with value of {self.flow_value}"


def maximum_flow(csgraph: Any, source: int, sink: int, *, method: str = "dinic") -> MaximumFlowResult:
    """Find a maximum flow, as `scipy.sparse.csgraph.maximum_flow` does.

    Parameters
    ----------
    csgraph : SciPy CSR matrix of int
        The capacities.
    source, sink : int
    method : str
        It is checked, and then has no effect.

    Returns
    -------
    result
        It has the `flow_value`, and the `flow` as an antisymmetric matrix.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, simdflow.compat.scipy as ours
    >>> int(ours.maximum_flow(scipy.sparse.csr_array([[0, 5], [0, 0]]), 0, 1).flow_value)
    5
    """
    if not (scipy.sparse.issparse(csgraph) and csgraph.format == "csr"):
        raise TypeError("graph must be in CSR format")
    if csgraph.dtype.kind not in "iu":
        raise ValueError("graph capacities must be integers")
    nodes, source, sink = csgraph.shape[0], operator.index(source), operator.index(sink)
    if source == sink:
        raise ValueError("source and sink vertices must differ")
    if csgraph.shape != (nodes, nodes):
        raise ValueError("graph must be specified as a square matrix.")
    for name, node in (("source", source), ("sink", sink)):
        if not 0 <= node < nodes:
            raise ValueError(f"{name} value ({node}) must be between 0 and {nodes - 1}")
    if method not in ("dinic", "edmonds_karp"):
        raise ValueError(f"{method} method is not supported yet.")
    tail, head, capacity = Pattern.of(csgraph)
    solution = sf.max_flow(tail, head, capacity.clip(0), source, sink, num_nodes=nodes)
    flow = solution.flow.astype(np.int32 if capacity.max(initial=0) < 2**31 else np.int64)
    kind = scipy.sparse.csr_matrix if scipy.sparse.isspmatrix(csgraph) else scipy.sparse.csr_array
    net = kind((np.r_[flow, -flow], (np.r_[tail, head], np.r_[head, tail])), csgraph.shape)
    return MaximumFlowResult(solution.objective, net)
