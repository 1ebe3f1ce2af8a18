"""Unbalanced transport, as in `ot.unbalanced`."""

from typing import Any

import numpy as np

import simdflow as sf
from simdflow.arrays import cast, namespace, widened
from simdflow.compat.pot.arguments import (
    as_problem,
    cost_of,
    is_float,
)
from simdflow.compat.pot.bregman import SINKHORNS


def _product(a: Any, b: Any) -> Any:
    """The outer product, in floats: that of two counts could wrap."""
    a, b = (side if is_float(side) else 1.0 * widened(side) for side in (a, b))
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
    a, b, M = as_problem(a, b, M)
    xp, found = namespace(a, b, M), []
    with np.errstate(divide="ignore"):
        prior = None if reg_type == "entropy" or b.ndim > 1 else _product(a, b) if c is None else c
        cost = M if prior is None else xp.where(prior > 0, M - reg * xp.log(xp.where(prior > 0, prior, 1)), np.inf)
    for target in [b] if b.ndim == 1 else b.T:
        found.append(sf.transport(*_soft_sides(a, target, reg_m), cost, entropy=reg))
    plans = [cast(one.plan, M.dtype) if is_float(M) else one.plan for one in found]
    result = plans[0] if b.ndim == 1 else xp.stack([cost_of(plan, M) for plan in plans])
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
        record |= {"cost": cost_of(plans[0], M), "total_cost": found[0].objective + reg * mass}
    return result, record


def sinkhorn_unbalanced2(
    a: Any, b: Any, M: Any, reg: float, reg_m: Any, method: str = "sinkhorn", reg_type: str = "kl", c: Any = None,
    warmstart: Any = None, returnCost: str = "linear", numItermax: int = 1000, stopThr: float = 1e-6,
    verbose: bool = False, log: bool = False, **kwargs: Any,
) -> Any:  # fmt: skip
    """Find the cost of the unbalanced entropic plan, as `ot.sinkhorn_unbalanced2` does.

    Parameters
    ----------
    a, b, M, reg, reg_m, method, reg_type, c, warmstart, numItermax, stopThr, verbose, log, **kwargs
        As in `sinkhorn_unbalanced`.
    returnCost : "linear" or "total"
        Whether the cost leaves out the entropy and the divergences, or has them.

    Returns
    -------
    number
        The cost; or one for each column, if `b` has several.

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> a, M = np.array([0.5, 0.5]), np.array([[0.0, 1], [1, 0]])
    >>> round(float(ot.sinkhorn_unbalanced2(a, a, M, 1, 1)), 2)
    0.24
    """
    if returnCost not in ("linear", "total"):
        raise ValueError(f"Unknown returnCost = {returnCost}")
    found, record = sinkhorn_unbalanced(a, b, M, reg, reg_m, method, reg_type, c, log=True)
    value = record.get("cost" if returnCost == "linear" else "total_cost", found)
    return (value, record) if log else value


def sinkhorn_knopp_unbalanced(
    a: Any, b: Any, M: Any, reg: float, reg_m: Any, reg_type: str = "kl", c: Any = None, warmstart: Any = None,
    numItermax: int = 1000, stopThr: float = 1e-6, verbose: bool = False, log: bool = False, **kwargs: Any,
) -> Any:  # fmt: skip
    """Find the plan of `sinkhorn_unbalanced`, which takes a `method` besides."""
    return sinkhorn_unbalanced(a, b, M, reg, reg_m, reg_type=reg_type, c=c, log=log)


def sinkhorn_stabilized_unbalanced(
    a: Any, b: Any, M: Any, reg: float, reg_m: Any, reg_type: str = "kl", c: Any = None, warmstart: Any = None,
    tau: float = 1e5, numItermax: int = 1000, stopThr: float = 1e-6, verbose: bool = False, log: bool = False,
    **kwargs: Any,
) -> Any:  # fmt: skip
    """Find the same plan. Every solve is stable, so `tau` has no effect."""
    return sinkhorn_unbalanced(a, b, M, reg, reg_m, reg_type=reg_type, c=c, log=log)


def mm_unbalanced(
    a: Any, b: Any, M: Any, reg_m: Any, c: Any = None, reg: float = 0, div: str = "kl", G0: Any = None,
    numItermax: int = 1000, stopThr: float = 1e-15, verbose: bool = False, log: bool = False,
) -> Any:  # fmt: skip
    """Find the unbalanced plan, by default with no entropy. The divergence must be "kl"."""
    if div != "kl":
        raise ValueError(f"div: only 'kl' is supported, not {div!r}")
    if reg:
        return sinkhorn_unbalanced(a, b, M, reg, reg_m, c=c, log=log)
    a, b, M = as_problem(a, b, M)
    found = sf.transport(*_soft_sides(a, b, reg_m), M)
    plan = cast(found.plan, M.dtype) if is_float(M) else found.plan
    return (plan, {"cost": cost_of(plan, M), "total_cost": found.objective}) if log else plan


def _soft_sides(a: Any, b: Any, reg_m: Any) -> tuple[sf.Soft, sf.Soft]:
    weights = [*reg_m, *reg_m][:2] if np.ndim(reg_m) else [reg_m] * 2
    return sf.Soft(a, weights[0]), sf.Soft(b, weights[1])
