"""Transport between points on a line, which is solved by sorting."""

from typing import Any

import numpy as np

import simdflow as sf
from simdflow.arrays import namespace
from simdflow.compat.pot.arguments import (
    are_known,
    have_one_total,
    with_same_total,
)
from simdflow.kernels.computed import Scattered
from simdflow.problems.sparse import is_sparse

POWERS = {"sqeuclidean": 2, "cityblock": 1, "euclidean": 1}


def _solve(x: Any, y: Any, a: Any, b: Any, power: float) -> Any:
    sides: list[Any] = [None if side is None or not len(side) else _as_points(side) for side in (a, b)]
    if sides[0] is not None and sides[1] is not None:
        sides[1] = with_same_total(sides[0], sides[1], by_row=x.ndim > 2)
    return sf.transport(sides[0], sides[1], sf.costs.PointCloud(x, y, power=power))


def _find_cost(x: Any, y: Any, a: Any, b: Any, power: float) -> Any:
    """Return the optimal transport cost. Points of equal mass are sorted first, which is quicker than ranking them."""

    def in_order(points: Any, masses: Any) -> Any:
        if masses is not None or type(points) is not np.ndarray:
            return points
        return np.sort(points) if points.ndim == 1 else np.sort(np.ascontiguousarray(points[..., 0]))[..., None]

    return _solve(in_order(x, a), in_order(y, b), a, b, power).objective


def _as_points(values: Any) -> Any:
    return np.asarray(values, float) if isinstance(values, list | tuple) else values


def emd_1d(
    x_a: Any, x_b: Any, a: Any = None, b: Any = None, metric: str = "sqeuclidean", p: float = 1.0, dense: bool = True,
    log: bool = False, check_marginals: bool = True,
) -> Any:  # fmt: skip
    """Find the optimal plan between points on a line, as `ot.emd_1d` does.

    Parameters
    ----------
    x_a, x_b : array
        The points on the line.
    a, b : array, optional
        Their masses, which are equal by default.
    metric : "sqeuclidean", "minkowski", "cityblock" or "euclidean"
    p : float
        The power of the distance, with "minkowski".
    dense : bool
        If false, the plan of NumPy points is sparse.
    log, check_marginals : bool
        Whether to return a dict with the `cost` too, and whether the totals must agree.

    Returns
    -------
    matrix

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> ot.emd_1d([0, 1], [5, 2]).tolist()
    [[0.0, 0.5], [0.5, 0.0]]
    """
    solution = _solve(*_checked(x_a, x_b, a, b, metric, p, check_marginals))
    is_listed = isinstance(solution.flow, Scattered) and type(solution.prices) is np.ndarray
    plan = solution.flow.cells if is_listed else solution.plan
    if is_sparse(plan):
        plan = plan.toarray() if dense else plan.tocoo()
    return (plan, {"cost": solution.objective}) if log else plan


def _checked(x_a: Any, x_b: Any, a: Any, b: Any, metric: str, p: float, is_checked: bool) -> tuple[Any, ...]:
    """Return the points, their masses and the power."""
    if metric not in (*POWERS, "minkowski"):
        raise ValueError(f"metric: on a line it is {', '.join(POWERS)} or minkowski, not {metric!r}")
    x, y = _as_points(x_a), _as_points(x_b)
    if any(points.ndim > 1 and points.shape[1] != 1 for points in (x, y)):
        raise AssertionError("emd_1d should only be used with monodimensional data")
    totals = [np.ones(1) if side is None or not len(side) else _as_points(side) for side in (a, b)]
    if is_checked and are_known(*totals) and not have_one_total(totals[0], totals[1], 1.5e-6):
        raise AssertionError("a and b vector must have the same sum")
    return x.reshape(-1), y.reshape(-1), a, b, POWERS.get(metric, p)


def emd2_1d(
    x_a: Any, x_b: Any, a: Any = None, b: Any = None, metric: str = "sqeuclidean", p: float = 1.0, dense: bool = True,
    log: bool = False,
) -> Any:  # fmt: skip
    """Find the optimal transport cost between points on a line, as `ot.emd2_1d` does.

    Parameters
    ----------
    x_a, x_b : array
        The points on the line.
    a, b : array, optional
        Their masses, which are equal by default.
    metric : "sqeuclidean", "minkowski", "cityblock" or "euclidean"
    p : float
        The power of the distance, with "minkowski".
    dense, log : bool
        With `log`, a dict with the plan `G` is returned too, as `emd_1d` gives it.

    Returns
    -------
    number

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> float(ot.emd2_1d([0, 1], [5, 2]))
    10.0
    """
    if not log:
        return _find_cost(*_checked(x_a, x_b, a, b, metric, p, True))
    plan, record = emd_1d(x_a, x_b, a, b, metric, p, dense, log=True)
    return record["cost"], {"G": plan}


def wasserstein_1d(
    u_values: Any,
    v_values: Any,
    u_weights: Any = None,
    v_weights: Any = None,
    p: float = 1,
    require_sort: bool = True,
    return_plans: bool = False,
) -> Any:
    """Find the p-th power of the Wasserstein distance on a line, as `ot.wasserstein_1d` does.

    Parameters
    ----------
    u_values, v_values : array
        The points. Each column of a matrix is a problem of its own.
    u_weights, v_weights : array, optional
        Their masses, which are equal by default.
    p : float
    require_sort : bool
        It has no effect.
    return_plans : bool
        It must be false. `emd_1d` gives the plan.

    Returns
    -------
    number
        Or one for each column.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> float(ot.wasserstein_1d([0, 1], [5, 2]))
    3.0
    """
    if return_plans:
        raise NotImplementedError("return_plans: call emd_1d for the plan")
    if p < 1:
        raise AssertionError(f"The OT loss is only valid for p>=1, {p} was given")
    u, v = _as_points(u_values), _as_points(v_values)
    if u.ndim == 1:
        return _find_cost(u, v, u_weights, v_weights, p)
    a, b = (side if side is None or np.ndim(side) == 1 else _points_last(side) for side in (u_weights, v_weights))
    return _find_cost(_points_last(u)[..., None], _points_last(v)[..., None], a, b, p)


def _points_last(values: Any) -> Any:
    """Move the axis of the points behind those of the problems, which keep their order."""
    values = _as_points(values)
    return namespace(values).moveaxis(values, 0, -1)
