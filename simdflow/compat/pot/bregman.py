"""Entropic transport, as in `ot.bregman`."""

import warnings
from typing import Any

import numpy as np

import simdflow as sf
from simdflow.arrays import cast, namespace
from simdflow.compat.pot.arguments import (
    are_known,
    as_problem,
    cost_of,
    have_one_total,
    is_float,
    rounding_unit,
    total_of,
    with_same_total,
)
from simdflow.models.precision import UNITS

SINKHORNS = ("sinkhorn", "sinkhorn_log", "greenkhorn", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling")


def sinkhorn(
    a: Any, b: Any, M: Any, reg: float, method: str = "sinkhorn", numItermax: int = 1000, stopThr: float = 1e-9,
    verbose: bool = False, log: bool = False, warn: bool = True, warmstart: Any = None, **kwargs: Any,
) -> Any:  # fmt: skip
    """Find the entropic transport plan, as `ot.sinkhorn` does.

    Parameters
    ----------
    a, b : array
        The masses of the rows, and of the columns.
    M : matrix
        The costs.
    reg : float
        The weight of the entropy.
    log : bool
        Whether to return a dict of details too.
    method, numItermax, stopThr, verbose, warn, warmstart, **kwargs
        They are accepted as in POT. docs/libraries.md says which have an effect.

    Returns
    -------
    matrix
        The plan; or, if `b` has several columns, the transport cost of each one's plan.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> a, M = np.array([0.5, 0.5]), np.array([[0.0, 1], [1, 0]])
    >>> ot.sinkhorn(a, a, M, 1).round(2).tolist()
    [[0.37, 0.13], [0.13, 0.37]]
    """
    if method.lower() not in SINKHORNS:
        raise ValueError(f"Unknown method '{method}'.")
    a, b, M = as_problem(a, b, M)
    xp, is_known = namespace(a, b, M), are_known(a, b, M)
    is_double = all(rounding_unit(one) in (0, UNITS["float64"]) for one in (a, b, M))
    tol = min(max(stopThr, 1e-12), 1e-8) if is_double else None
    start = None if warmstart is None or b.ndim > 1 else reg * xp.concatenate([warmstart[0], -warmstart[1]])
    targets = [b] if b.ndim == 1 else list(b.T)
    demands = [with_same_total(a, target) for target in targets]
    # The second axis keeps one target, or targets of one entry, from being taken for a vector.
    demand = demands[0] if b.ndim == 1 else xp.stack(demands)[:, None]
    solution = sf.transport(a, demand, M, entropy=reg, tol=tol, start=start, strict=False)
    plan = solution.plan
    if is_known:
        status = solution.status
        allowed = 1e-5 * total_of(a).item()
        if warn and not (np.all(status == "optimal") and all(have_one_total(a, one, allowed) for one in targets)):
            warnings.warn("Sinkhorn did not converge: no plan has both marginals.", stacklevel=2)
        if np.any(status == "infeasible"):
            plan = plan + 0 * xp.asarray(solution.objective)[..., None, None]  # That is NaN where there is no plan.
    plan = cast(plan, M.dtype) if is_float(M) else plan
    result = plan if b.ndim == 1 else cost_of(plan[:, 0], M)
    if not log:
        return result
    u, v = (side if b.ndim == 1 else side[:, 0].T for side in solution.potentials)
    log_u = xp.where((a if b.ndim == 1 else a[:, None]) > 0, u / reg, -np.inf)
    log_v = xp.where(b > 0, v / reg, -np.inf)
    plans = [plan] if b.ndim == 1 else plan[:, 0]
    errors = [xp.linalg.norm(one.sum(0) - target) for one, target in zip(plans, targets, strict=True)]
    steps = (
        solution.iterations
        if b.ndim == 1
        else int(solution.iterations.max())
        if is_known
        else solution.iterations.max()
    )
    with np.errstate(over="ignore"):
        scalings = {"u": xp.exp(log_u), "v": xp.exp(log_v), "log_u": log_u, "log_v": log_v}
    scalings |= {"alpha": reg * log_u, "beta": reg * log_v}
    return result, {"niter": steps, "err": errors} | scalings


def sinkhorn2(
    a: Any, b: Any, M: Any, reg: float, method: str = "sinkhorn", numItermax: int = 1000, stopThr: float = 1e-9,
    verbose: bool = False, log: bool = False, warn: bool = False, warmstart: Any = None, **kwargs: Any,
) -> Any:  # fmt: skip
    """Find the transport cost of the entropic plan, as `ot.sinkhorn2` does.

    Parameters
    ----------
    a, b : array
        The masses of the rows, and of the columns.
    M : matrix
        The costs.
    reg : float
        The weight of the entropy.
    log : bool
        Whether to return a dict of details too.
    method, numItermax, stopThr, verbose, warn, warmstart, **kwargs
        They are accepted as in POT. docs/libraries.md says which have an effect.

    Returns
    -------
    number
        The cost without the entropy term; one for each column, if `b` has several.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> a, M = np.array([0.5, 0.5]), np.array([[0.0, 1], [1, 0]])
    >>> round(float(ot.sinkhorn2(a, a, M, 1)), 2)
    0.27
    """
    a, b, M = as_problem(a, b, M)
    found = sinkhorn(a, b, M, reg, method, numItermax, stopThr, verbose, log, warn, warmstart)
    found, record = found if log else (found, None)
    value = cost_of(found, M) if b.ndim == 1 else found
    return (value, record) if log else value
