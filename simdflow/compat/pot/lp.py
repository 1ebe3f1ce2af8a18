"""Exact transport, as in `ot.lp`."""

import sys
import warnings
from typing import Any

import numpy as np

import simdflow as sf
from simdflow.arrays import cast, is_tensor, is_traced, namespace
from simdflow.compat.pot.arguments import (
    are_known,
    as_problem,
    have_one_total,
    is_float,
    with_same_total,
)
from simdflow.problems.sparse import is_sparse

INFEASIBLE, OPTIMAL = 0, 1  # POT's result codes
NO_PLAN = "Problem infeasible. Check that a and b are in the simplex"


def _with_level_gradient(mass: Any) -> Any:
    """The same values, but a gradient with respect to them has mean 0, as in POT."""
    if is_tensor(mass) and mass.requires_grad:
        return mass + (mass.detach().mean() - mass.mean())
    return mass + (sys.modules["jax"].lax.stop_gradient(mass.mean()) - mass.mean()) if is_traced(mass) else mass


def _exact(a: Any, b: Any, cost: Any, is_centred: bool, is_checked: bool, start: Any) -> tuple[Any, dict[str, Any]]:
    """The plan and POT's log."""
    if (a.shape[0], b.shape[0]) != tuple(cost.shape):
        raise AssertionError("Dimension mismatch, check dimensions of M with a and b")
    is_known, xp = are_known(a, b, cost), namespace(a, b, cost)
    if is_checked and is_known and not have_one_total(a, b, 1.5e-6):
        raise AssertionError("a and b vector must have the same sum")
    solution = None
    if not is_known or not ((a < 0).any() or (b < 0).any()):
        start = None if start is None else xp.concatenate([start[0], -start[1]])
        supply, demand = _with_level_gradient(a), _with_level_gradient(with_same_total(a, b))
        solution = sf.transport(supply, demand, cost, start=start, strict=False)
    if solution is not None and is_known and solution.status not in ("optimal", "infeasible"):
        raise sf.LimitError(f"the solve ended with the status {solution.status!r}, and no plan is proved", solution)
    if solution is None or (is_known and solution.status != "optimal"):
        warnings.warn(NO_PLAN, stacklevel=3)
        plan, log = cost * 0 if is_sparse(cost) else xp.zeros_like(cost), {"cost": np.nan, "u": 0 * a, "v": 0 * b}
        return plan, log | {"warning": NO_PLAN, "result_code": INFEASIBLE}
    (u, v), value = solution.potentials, solution.objective
    if is_centred:
        shift = ((b * v).sum() - (a * u).sum()) / (a.sum() + b.sum())
        shift = shift.detach() if is_tensor(shift) else shift
        u, v = u + shift, v - shift
    if is_float(a):
        u, v = cast(u, a.dtype), cast(v, a.dtype)
    return solution.plan, {"cost": value, "u": u, "v": v, "warning": None, "result_code": OPTIMAL}


def _typed(plan: Any, like: Any, is_coo: bool) -> Any:
    if is_sparse(plan):
        plan = plan.tocoo(copy=True)
        plan.eliminate_zeros()
    elif not is_float(like):
        warnings.warn(
            "Input histogram consists of integer. The transport plan will be casted accordingly.", stacklevel=3
        )
    return cast(plan, like.dtype).to_sparse() if is_coo else cast(plan, like.dtype)


def emd(
    a: Any, b: Any, M: Any, numItermax: int = 100000, log: bool = False, center_dual: bool = True, numThreads: Any = 1,
    check_marginals: bool = True, potentials_init: Any = None,
) -> Any:  # fmt: skip
    """Find the exact optimal transport plan, as `ot.emd` does.

    Parameters
    ----------
    a, b : array
        The masses of the rows, and of the columns.
    M : matrix
        The costs.
    log : bool
        Whether to return a dict of `cost`, `u`, `v`, `warning` and `result_code` too.
    numItermax, center_dual, numThreads, check_marginals, potentials_init
        They are accepted as in POT. docs/libraries.md says which have an effect.

    Returns
    -------
    matrix
        The plan.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> a, M = np.array([0.5, 0.5]), np.array([[0.0, 1], [1, 0]])
    >>> ot.emd(a, a, M).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    is_coo, (a, b, M) = is_tensor(M) and M.is_sparse, as_problem(a, b, M)
    plan, record = _exact(a, b, M, center_dual and log, check_marginals, potentials_init)
    return (_typed(plan, a, is_coo), record) if log else _typed(plan, a, is_coo)


def emd2(
    a: Any, b: Any, M: Any, processes: int = 1, numItermax: int = 100000, log: bool = False,
    return_matrix: bool = False, center_dual: bool = True, numThreads: Any = 1, check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:  # fmt: skip
    """Find the exact optimal transport cost, as `ot.emd2` does.

    Parameters
    ----------
    a, b : array
        The masses of the rows, and of the columns.
    M : matrix
        The costs.
    log : bool
        Whether to return a dict of details too.
    processes, numItermax, return_matrix, center_dual, numThreads, check_marginals, potentials_init
        They are accepted as in POT. docs/libraries.md says which have an effect.

    Returns
    -------
    number
        The cost, which has a gradient in PyTorch and JAX; or a list of them, if `b` has several columns.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> a, M = np.array([0.5, 0.5]), np.array([[0.0, 1], [1, 0]])
    >>> float(ot.emd2(a, np.array([1.0, 0]), M))
    0.5
    """
    is_coo, (a, b, M) = is_tensor(M) and M.is_sparse, as_problem(a, b, M)

    def cost_to(target: Any) -> Any:
        plan, record = _exact(a, target, M, center_dual and (log or return_matrix), check_marginals, potentials_init)
        value = record.pop("cost")
        value = np.float64(value) if isinstance(value, int | float) else value
        value = cast(value, a.dtype) if is_float(a) and is_tensor(a) == is_tensor(value) else value
        return (
            [value, record | ({"G": _typed(plan, a, is_coo)} if return_matrix else {})]
            if log or return_matrix
            else value
        )

    return cost_to(b) if b.ndim == 1 else [cost_to(target) for target in b.T]
