"""SciPy's `linprog`, for linear programs that are networks."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

import simdflow as sf
from simdflow.problems.linear_program import CrossedBounds, Program, Values, recognise

CODES = {"optimal": 0, "limit": 1, "infeasible": 2, "unbounded": 3}
MESSAGES = (
    "Optimization terminated successfully.",
    "A limit was reached.",
    "The problem is infeasible.",
    "The problem is unbounded.",
)


def linprog(
    c: Any, A_ub: Any = None, b_ub: Any = None, A_eq: Any = None, b_eq: Any = None, bounds: Any = (0, None),
    method: str = "highs", callback: Any = None, options: Any = None, x0: Any = None, integrality: Any = None,
) -> OptimizeResult:  # fmt: skip
    """Solve a linear program that is a network, with or without gains, as `scipy.optimize.linprog` does.

    Parameters
    ----------
    c, A_ub, b_ub, A_eq, b_eq, bounds
        Minimise ``c @ x``, with ``A_ub @ x <= b_ub``, ``A_eq @ x == b_eq`` and `x` within its bounds.
    integrality : array, optional
        1 marks an integer variable. That needs a network whose optimum is sure to be whole.
    method, callback, options, x0
        Only the option `time_limit` has an effect.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `status` and the marginals, as from HiGHS.

    Raises
    ------
    ValueError
        If the data are invalid, or are no network. The message then names the first column that breaks the pattern.

    Examples
    --------
    >>> from simdflow.compat.scipy import linprog
    >>> linprog([1, 2], A_eq=[[1, 1]], b_eq=[5], bounds=(0, 3)).x.tolist()
    [3.0, 2.0]
    """
    cost = _vector("c", c)
    (inequalities, most), (equations, wanted) = _rows("ub", A_ub, b_ub, cost.size), _rows("eq", A_eq, b_eq, cost.size)
    limits = np.array((0, None) if bounds is None or not np.size(bounds) else bounds, float)
    if limits.shape not in ((2,), (1, 2), (cost.size, 2)):
        raise ValueError(f"bounds: expected one pair, or one for each of the {cost.size} variables")
    lower, upper = np.broadcast_to(np.where(np.isnan(limits), [-np.inf, np.inf], limits), (cost.size, 2)).T
    kinds = np.broadcast_to(0 if integrality is None else integrality, cost.size)
    if not np.isin(kinds, (0, 1)).all():
        raise ValueError("integrality: only 0 and 1 are supported")
    low, high = np.r_[np.full(most.size, -np.inf), wanted], np.r_[most, wanted]
    program = Program(cost, sparse.vstack([inequalities, equations]), low, high, lower, upper, kinds == 1)
    try:
        problem, recognised = recognise(program)
    except CrossedBounds:
        return _result("infeasible", 0, program, most.size, None)
    found = sf.solve(problem, time_limit=(options or {}).get("time_limit"), strict=False)
    values = recognised.values(found.flow, found.prices) if found.status == "optimal" else None
    return _result(str(found.status), found.iterations, program, most.size, values)


def _vector(name: str, values: Any) -> np.ndarray:
    vector = np.atleast_1d(np.array(() if values is None else values, float).squeeze())
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise ValueError(f"{name}: expected a vector of finite numbers")
    return vector


def _rows(kind: str, matrix: Any, side: Any, columns: int) -> tuple[Any, np.ndarray]:
    side = _vector(f"b_{kind}", side)
    matrix = sparse.csr_array(
        (0, columns) if matrix is None else matrix if sparse.issparse(matrix) else np.array(matrix, float)
    )
    if matrix.shape != (side.size, columns) or not np.isfinite(matrix.data).all():
        raise ValueError(
            f"A_{kind}: expected finite numbers, with a row for each entry of b_{kind} and a column for each of c"
        )
    return matrix, side


def _result(status: str, steps: int, program: Program, inequalities: int, values: Values | None) -> OptimizeResult:
    parts: dict[str, Any] = dict.fromkeys(("ineqlin", "eqlin", "lower", "upper"), (None, None))
    if values is not None:
        spare, duals = (np.split(one, [inequalities]) for one in (program.high - values.activities, values.duals))
        parts = {"ineqlin": (spare[0], duals[0]), "eqlin": (spare[1], duals[1])}
        parts["lower"] = values.x - program.lower, np.maximum(values.reduced_costs, 0)
        parts["upper"] = program.upper - values.x, np.minimum(values.reduced_costs, 0)
    return OptimizeResult(
        x=values and values.x,
        fun=values and values.objective,
        slack=parts["ineqlin"][0],
        con=parts["eqlin"][0],
        success=values is not None,
        status=CODES[status],
        message=MESSAGES[CODES[status]],
        nit=steps,
        **{
            name: OptimizeResult(residual=residual, marginals=marginals)
            for name, (residual, marginals) in parts.items()
        },
    )
