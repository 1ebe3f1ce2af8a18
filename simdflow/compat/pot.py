"""POT's exact and entropic transport functions, with their arguments, results and exceptions.

Each solves to a proved optimum, so iteration caps and thread counts are taken, and have no effect.
"""

import sys
import warnings
from typing import Any

import numpy as np

import simdflow as sf
from simdflow.arrays import cast, is_tensor, is_traced, is_wrapped, library, namespace, widened
from simdflow.models.precision import UNITS
from simdflow.problems.precision import unit_of
from simdflow.problems.sparse import is_sparse

__all__ = ["emd", "emd2", "partial_wasserstein", "sinkhorn", "sinkhorn2", "sinkhorn_unbalanced"]

INFEASIBLE, OPTIMAL = 0, 1  # POT's result codes
NO_PLAN = "Problem infeasible. Check that a and b are in the simplex"
SINKHORNS = ("sinkhorn", "sinkhorn_log", "greenkhorn", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling")


def _is_known(*arrays: Any) -> bool:
    return not (is_traced(*arrays) or is_wrapped(*arrays))


def _is_float(array: Any) -> bool:
    return _unit(array) > 0 if is_tensor(array) else array.dtype.kind == "f" or _unit(array) > 0


def _arguments(a: Any, b: Any, cost: Any) -> tuple[Any, Any, Any]:
    """An empty histogram is the uniform one."""
    xp = namespace(a, b, cost)
    if is_tensor(cost) and cost.is_sparse:
        cells = cost.coalesce()
        cost = xp.full(cost.shape, np.inf, dtype=cost.dtype, device=cost.device)
        cost = cost.index_put(tuple(cells.indices()), cells.values())
    cost = xp.asarray(cost, dtype=float) if isinstance(cost, list | tuple) else cost
    place = {"device": cost.device} if is_tensor(cost) else {}
    dtype = next(
        (one.dtype for one in (a, b, cost) if hasattr(one, "dtype") and 0 not in one.shape and _is_float(one)), float
    )
    sides = [
        xp.full((count,), 1 / max(count, 1), dtype=dtype, **place)
        if side is None or not len(side)
        else xp.asarray(side, dtype=dtype, **place)
        if isinstance(side, list | tuple)
        else side
        for side, count in zip((a, b), cost.shape, strict=True)
    ]
    return sides[0].reshape(-1) if sides[0].ndim == 2 and sides[0].shape[1] == 1 else sides[0], sides[1], cost


def _unit(array: Any) -> float:
    return unit_of(array.dtype)


def _total(array: Any) -> Any:
    """The sum, in the widest floats that its library will give."""
    if type(array) is np.ndarray:
        return np.add.reduce(array, None, np.float64)
    xp = namespace(array)
    return cast(array, xp.result_type(float) if library(array) == "jax" else xp.float64).sum()


def _have_one_total(a: Any, b: Any, allowed: float) -> bool:
    total = _total(a).item()
    return bool(abs(total - _total(b).item()) < max(allowed, 2 * max(_unit(a), _unit(b)) * abs(total)))


def _matched(a: Any, b: Any) -> Any:
    """`b` with the total of `a`. The factor is a constant to a gradient, as in POT."""
    if not (_is_float(a) or _is_float(b) or not _is_known(a, b)) and a.sum() == b.sum():
        return b
    if _unit(b) > UNITS["float32"]:  # scaled in its own precision, it would round again
        b = cast(b, namespace(b).float32)
    total = _total(b)
    factor = _total(a) / (total + (total == 0))
    return b * (
        factor.detach()
        if is_tensor(factor)
        else sys.modules["jax"].lax.stop_gradient(factor)
        if is_traced(factor)
        else factor
    )


def _with_level_gradient(mass: Any) -> Any:
    """The same values, but a gradient with respect to them has mean 0, as in POT."""
    if is_tensor(mass) and mass.requires_grad:
        return mass + (mass.detach().mean() - mass.mean())
    return mass + (sys.modules["jax"].lax.stop_gradient(mass.mean()) - mass.mean()) if is_traced(mass) else mass


def _exact(a: Any, b: Any, cost: Any, is_centred: bool, is_checked: bool, start: Any) -> tuple[Any, dict[str, Any]]:
    """The plan and POT's log."""
    if (a.shape[0], b.shape[0]) != tuple(cost.shape):
        raise AssertionError("Dimension mismatch, check dimensions of M with a and b")
    is_known, xp = _is_known(a, b, cost), namespace(a, b, cost)
    if is_checked and is_known and not _have_one_total(a, b, 1.5e-6):
        raise AssertionError("a and b vector must have the same sum")
    solution = None
    if not is_known or not ((a < 0).any() or (b < 0).any()):
        start = None if start is None else xp.concatenate([start[0], -start[1]])
        supply, demand = _with_level_gradient(a), _with_level_gradient(_matched(a, b))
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
    if _is_float(a):
        u, v = cast(u, a.dtype), cast(v, a.dtype)
    return solution.plan, {"cost": value, "u": u, "v": v, "warning": None, "result_code": OPTIMAL}


def _typed(plan: Any, like: Any, is_coo: bool) -> Any:
    if is_sparse(plan):
        plan = plan.tocoo(copy=True)
        plan.eliminate_zeros()
    elif not _is_float(like):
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
    is_coo, (a, b, M) = is_tensor(M) and M.is_sparse, _arguments(a, b, M)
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
    is_coo, (a, b, M) = is_tensor(M) and M.is_sparse, _arguments(a, b, M)

    def cost_to(target: Any) -> Any:
        plan, record = _exact(a, target, M, center_dual and (log or return_matrix), check_marginals, potentials_init)
        value = record.pop("cost")
        value = np.float64(value) if isinstance(value, int | float) else value
        value = cast(value, a.dtype) if _is_float(a) and is_tensor(a) == is_tensor(value) else value
        return (
            [value, record | ({"G": _typed(plan, a, is_coo)} if return_matrix else {})]
            if log or return_matrix
            else value
        )

    return cost_to(b) if b.ndim == 1 else [cost_to(target) for target in b.T]


def _cost_of(plan: Any, cost: Any) -> Any:
    """A forbidden route carries nothing, and costs nothing."""
    xp = namespace(cost)
    if type(plan) is type(cost) is np.ndarray:  # This makes no array of the plans' size.
        paid = np.einsum("...ij,ij->...", plan, cost)
        if np.isfinite(paid).all():
            return paid[()]
    return (plan * xp.where(cost < np.inf, cost, 0)).sum((-2, -1))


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
    a, b, M = _arguments(a, b, M)
    xp, is_known = namespace(a, b, M), _is_known(a, b, M)
    is_double = all(_unit(one) in (0, UNITS["float64"]) for one in (a, b, M))
    tol = min(max(stopThr, 1e-12), 1e-8) if is_double else None
    start = None if warmstart is None or b.ndim > 1 else reg * xp.concatenate([warmstart[0], -warmstart[1]])
    targets = [b] if b.ndim == 1 else list(b.T)
    demands = [_matched(a, target) for target in targets]
    # The second axis keeps one target, or targets of one entry, from being taken for a vector.
    demand = demands[0] if b.ndim == 1 else xp.stack(demands)[:, None]
    solution = sf.transport(a, demand, M, entropy=reg, tol=tol, start=start, strict=False)
    plan = solution.plan
    if is_known:
        status = solution.status
        allowed = 1e-5 * _total(a).item()
        if warn and not (np.all(status == "optimal") and all(_have_one_total(a, one, allowed) for one in targets)):
            warnings.warn("Sinkhorn did not converge: no plan has both marginals.", stacklevel=2)
        if np.any(status == "infeasible"):
            plan = plan + 0 * xp.asarray(solution.objective)[..., None, None]  # That is NaN where there is no plan.
    plan = cast(plan, M.dtype) if _is_float(M) else plan
    result = plan if b.ndim == 1 else _cost_of(plan[:, 0], M)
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
    a, b, M = _arguments(a, b, M)
    found = sinkhorn(a, b, M, reg, method, numItermax, stopThr, verbose, log, warn, warmstart)
    found, record = found if log else (found, None)
    value = _cost_of(found, M) if b.ndim == 1 else found
    return (value, record) if log else value


def _product(a: Any, b: Any) -> Any:
    """The outer product, in floats: that of two counts could wrap."""
    a, b = (side if _is_float(side) else 1.0 * widened(side) for side in (a, b))
    return a[:, None] * b


def sinkhorn_unbalanced(
    a: Any, b: Any, M: Any, reg: float, reg_m: Any, method: str = "sinkhorn", reg_type: str = "kl", c: Any = None,
    warmstart: Any = None, numItermax: int = 1000, stopThr: float = 1e-6, verbose: bool = False, log: bool = False,
    **kwargs: Any,
) -> Any:  # fmt: skip
    """Find the unbalanced entropic plan, as `ot.sinkhorn_unbalanced` does.

    Parameters
    ----------
    a, b : array
        The masses of the rows, and of the columns.
    M : matrix
        The costs.
    reg : float
        The weight of the entropy.
    reg_m : float
        The plan's sums pay this times their divergence from `a` and `b`.
    c : matrix, optional
        The entropy is relative to this. By default it is the product of `a` and `b`.
    log : bool
        Whether to return a dict of details too.
    method, reg_type, warmstart, numItermax, stopThr, verbose, **kwargs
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
    >>> ot.sinkhorn_unbalanced(a, a, M, 1, 1).shape
    (2, 2)
    """
    if method.lower() not in (*SINKHORNS, "sinkhorn_translation_invariant", "sinkhorn_reg_scaling"):
        raise ValueError(f"Unknown method '{method}'.")
    if reg_type not in ("kl", "entropy"):
        raise ValueError(f"Unknown reg_type '{reg_type}'. Must be either 'entropy' or 'kl'.")
    a, b, M = _arguments(a, b, M)
    xp, weights, found = namespace(a, b, M), [*reg_m, *reg_m][:2] if np.ndim(reg_m) else [reg_m] * 2, []
    with np.errstate(divide="ignore"):
        prior = None if reg_type == "entropy" or b.ndim > 1 else _product(a, b) if c is None else c
        cost = M if prior is None else xp.where(prior > 0, M - reg * xp.log(xp.where(prior > 0, prior, 1)), np.inf)
    for target in [b] if b.ndim == 1 else b.T:
        found.append(sf.transport(sf.Soft(a, weights[0]), sf.Soft(target, weights[1]), cost, entropy=reg))
    plans = [cast(one.plan, M.dtype) if _is_float(M) else one.plan for one in found]
    result = plans[0] if b.ndim == 1 else xp.stack([_cost_of(plan, M) for plan in plans])
    if not log:
        return result
    logs = [[side / reg for side in one.potentials] for one in found]
    record = {"err": [one.residual for one in found]}
    record |= {
        name: logs[0][k] if b.ndim == 1 else xp.stack([one[k] for one in logs], 1)
        for k, name in enumerate(("logu", "logv"))
    }
    if b.ndim == 1:
        mass = plans[0].shape[0] * plans[0].shape[1] if prior is None else prior.sum()
        record |= {"cost": _cost_of(plans[0], M), "total_cost": found[0].objective + reg * mass}
    return result, record


def partial_wasserstein(
    a: Any, b: Any, M: Any, m: Any = None, nb_dummies: int = 1, log: bool = False, **kwargs: Any
) -> Any:
    """Find the cheapest plan that ships only part of the mass, as `ot.partial.partial_wasserstein` does.

    Parameters
    ----------
    a, b : array
        The masses of the rows, and of the columns.
    M : matrix
        The costs.
    m : float, optional
        The mass to ship. By default that is all of the smaller side.
    log : bool
        Whether to return a dict of details too.
    nb_dummies, **kwargs
        They are accepted as in POT. docs/libraries.md says which have an effect.

    Returns
    -------
    matrix
        The plan, no sum of which passes `a` or `b`.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> a, M = np.array([0.5, 0.5]), np.array([[0.0, 1], [1, 0]])
    >>> float(ot.partial_wasserstein(a, a, M, 0.5).sum())
    0.5
    """
    a, b, M = _arguments(a, b, M)
    most = namespace(a, b).minimum(a.sum(), b.sum())
    if m is not None and _is_known(a, b, m) and m < 0:
        raise ValueError("Problem infeasible. Parameter m should be greater than 0.")
    if m is not None and _is_known(a, b, m) and m > most:
        raise ValueError("Problem infeasible. Parameter m should lower or equal than min(|a|_1, |b|_1).")
    solution = sf.transport(sf.Between(0, a), sf.Between(0, b), M, total=most if m is None else m)
    plan, (u, v) = cast(solution.plan, a.dtype) if _is_float(a) else solution.plan, solution.potentials
    record = {"cost": solution.objective, "partial_w_dist": solution.objective, "u": u, "v": v}
    return (plan, record | {"warning": None, "result_code": OPTIMAL}) if log else plan
