"""Partial transport, as in `ot.partial`."""

from typing import Any

import simdflow as sf
from simdflow.arrays import cast, namespace
from simdflow.compat.pot.arguments import (
    are_known,
    as_problem,
    cost_of,
    is_float,
)
from simdflow.compat.pot.lp import OPTIMAL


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
    a, b, M = as_problem(a, b, M)
    solution = _ship_part(a, b, M, m)
    plan, (u, v) = cast(solution.plan, a.dtype) if is_float(a) else solution.plan, solution.potentials
    record = {"cost": solution.objective, "partial_w_dist": solution.objective, "u": u, "v": v}
    return (plan, record | {"warning": None, "result_code": OPTIMAL}) if log else plan


def partial_wasserstein2(
    a: Any, b: Any, M: Any, m: Any = None, nb_dummies: int = 1, log: bool = False, **kwargs: Any
) -> Any:
    """Find the cost of the plan of `partial_wasserstein`. The log has that plan as "T"."""
    plan, record = partial_wasserstein(a, b, M, m, log=True)
    return (record["cost"], record | {"T": plan}) if log else record["cost"]


def entropic_partial_wasserstein(
    a: Any, b: Any, M: Any, reg: float, m: Any = None, method: str = "sinkhorn", numItermax: int = 1000,
    stopThr: float = 1e-100, verbose: bool = False, log: bool = False,
) -> Any:  # fmt: skip
    """Find the plan that ships the mass `m`, with entropy of the weight `reg`."""
    a, b, M = as_problem(a, b, M)
    solution = _ship_part(a, b, M, m, reg)
    plan = cast(solution.plan, M.dtype) if is_float(M) else solution.plan
    return (plan, {"err": [solution.residual], "partial_w_dist": cost_of(plan, M)}) if log else plan


def _ship_part(a: Any, b: Any, M: Any, m: Any, entropy: float = 0) -> Any:
    most = namespace(a, b).minimum(a.sum(), b.sum())
    if m is not None and are_known(a, b, m) and m < 0:
        raise ValueError("Problem infeasible. Parameter m should be greater than 0.")
    if m is not None and are_known(a, b, m) and m > most:
        raise ValueError("Problem infeasible. Parameter m should lower or equal than min(|a|_1, |b|_1).")
    return sf.transport(sf.Between(0, a), sf.Between(0, b), M, total=most if m is None else m, entropy=entropy)
