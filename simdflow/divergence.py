"""The Sinkhorn divergence, a loss between two weighted point clouds."""

import dataclasses
import sys
from typing import Any

from numpy.typing import ArrayLike

from simdflow.api import Amounts, transport
from simdflow.arrays import is_traced
from simdflow.costs import Grid, PointCloud
from simdflow.errors import InputError
from simdflow.options import Options
from simdflow.problems.labels import is_series


def sinkhorn_divergence(
    supply: Amounts | None, demand: Amounts | None, cloud: PointCloud | Grid, *, entropy: ArrayLike, **options: Any
) -> Any:
    """Find the debiased entropic loss ``W(x, y) - W(x, x)/2 - W(y, y)/2`` between two point clouds.

    W is the objective of `transport` with this entropy weight. The loss is 0 between equal clouds, and it nears the
    exact transport cost as the weight falls. In JAX and PyTorch it has gradients in the points and the masses.

    Parameters
    ----------
    supply, demand : array or None
        The masses of the points `x`, and of the points `y`. None stands for equal masses whose total is 1.
    cloud : `costs.PointCloud` or `costs.Grid`
        The points, which may have leading batch axes.
    entropy : number
        The weight of the entropy.
    **options
        The options of `solve`, but for `start`. Each of the three solves has its own limits.

    Returns
    -------
    number or array
        The loss, in the points' array library and in at least float32. A batch has one for each member.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, LimitError
        If the masses' totals differ, or a solve ends with no proof, unless ``strict=False``.

    Examples
    --------
    >>> import simdflow as sf
    >>> cloud = sf.costs.PointCloud([[0.0], [1.0]], [[3.0], [4.0]])
    >>> round(sf.sinkhorn_divergence(None, None, cloud, entropy=0.5), 6)
    9.0
    """
    if not isinstance(cloud, PointCloud | Grid):
        raise InputError(
            f"cloud: expected a PointCloud or a Grid, which gives each side's own costs, not {type(cloud).__name__}"
        )
    if options.get("start") is not None:
        raise InputError("start: the divergence takes three solves, so it has no one start")

    def loss(first: Any, second: Any, x: Any, y: Any) -> Any:
        own = cloud if isinstance(cloud, Grid) else dataclasses.replace(cloud, x=x, y=y)
        # The dual bound is within the tolerance of the objective, and its error is the square of the imbalance.
        return transport(first, second, own, entropy=entropy, **options).bound

    x, y = (getattr(cloud, name, None) for name in "xy")
    solves = (supply, demand, x, y), (supply, supply, x, x), (demand, demand, y, y)
    if _can_share_a_program(supply, demand, x, y, options):
        jax = sys.modules["jax"]
        between, first, second = jax.lax.map(
            lambda one: loss(*one), jax.tree.map(lambda *parts: jax.numpy.stack(parts), *solves)
        )
    else:
        between, first, second = (loss(*one) for one in solves)
    return between - (first + second) / 2


def _can_share_a_program(supply: Any, demand: Any, x: Any, y: Any, options: dict[str, Any]) -> bool:
    """Tell whether XLA is to compile the three solves, and they have the same shapes. One loop then compiles once."""
    if not is_traced(x, y) or options.get("mesh") is not None:
        return False
    is_named = options.get("backend") is not None or Options.of(options).named_method is not None
    is_compiled = is_named or sys.modules["jax"].default_backend() != "cpu"
    return is_compiled and _are_alike(x, y) and (supply is demand is None or _are_alike(supply, demand))


def _are_alike(first: Any, second: Any) -> bool:
    return all(hasattr(one, "dtype") and not is_series(one) for one in (first, second)) and first.shape == second.shape
