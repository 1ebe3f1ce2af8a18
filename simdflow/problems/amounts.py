"""What a node ships: a fixed amount, a range, or a soft amount. Its parts, and what may be wrong with them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from simdflow.arrays import Operand
from simdflow.kernels.rules import where
from simdflow.problems.inputs import Between, as_numbers, require
from simdflow.problems.rules import Rule, exceeds, number_rules
from simdflow.problems.trees import joins_jax

DIVERGENCES = ("entropy", "quadratic", "linear")


@joins_jax
@dataclasses.dataclass(frozen=True, eq=False)
class Soft:
    """A soft amount in place of a supply or a demand. A node may miss its amount, and pays for that.

    It ships any x that has the sign of its amount a. An infinite weight fixes the amount, and so does an amount of
    0.

    Parameters
    ----------
    amount : number or array
    weight : number or array
        The node pays this times the divergence between the magnitudes of x and a.
    divergence : str
        "entropy" is ``x*log(x/a) - x + a``, "quadratic" is ``(x - a)**2``, and "linear" is ``abs(x - a)``.
    """

    amount: Operand
    weight: Operand
    divergence: str = "entropy"


def parts(name: str, side: Any) -> dict[str, Any]:
    """Its arrays, by the names that errors use."""
    if isinstance(side, Soft):
        return {name: side.amount, f"{name}.weight": side.weight}
    return {f"{name}.low": side.low, f"{name}.high": side.high} if isinstance(side, Between) else {name: side}


def rebuilt(name: str, side: Any, values: dict[str, Any]) -> Any:
    own = [values[key] for key in parts(name, side)]
    return (
        Soft(own[0], own[1], side.divergence) if isinstance(side, Soft) else Between(*own) if len(own) == 2 else own[0]
    )


def mapped(function: Callable[[Any], Any], side: Any) -> Any:
    return rebuilt("", side, {key: function(value) for key, value in parts("", side).items()})


def as_arrays(name: str, side: Any, place: str) -> Any:
    if isinstance(side, Soft):
        is_known = isinstance(side.divergence, str) and side.divergence in DIVERGENCES
        require(is_known, f"{name}.divergence", side.divergence, '"entropy", "quadratic" or "linear"')
    given = parts(name, side).items()
    return rebuilt(name, side, {key: as_numbers(key, value, place, isinstance(side, Between)) for key, value in given})


def range_of(side: Any) -> Between:
    """The least and the most that it may ship."""
    if not isinstance(side, Soft):
        return side if isinstance(side, Between) else Between(side, side)
    amount = side.amount
    is_fixed = side.weight == np.inf
    far = 0.0 * amount + np.inf
    return Between(
        where(is_fixed, amount, where(amount < 0, -far, 0)), where(is_fixed, amount, where(amount > 0, far, 0))
    )


def rules(name: str, side: Any, place: str, may_be_negative: bool) -> Iterator[Rule]:
    if type(side) is np.ndarray and side.size and side.min() >= 0 and side.max() < np.inf:
        return  # a quick look spares the masks
    if isinstance(side, Between):
        yield from number_rules(f"{name}.low", side.low, place, np.inf)
        yield from number_rules(f"{name}.high", side.high, place, -np.inf)
        yield Rule(exceeds(*side), place, f"{name}: low {{}} is over its high {{}}", side)
    else:
        yield from number_rules(name, parts(name, side)[name], place, np.inf, -np.inf)
    for key, values in parts(name, side).items():
        if key.endswith(".weight"):
            yield from number_rules(key, values, place, -np.inf)
            yield Rule(values < 0, place, f"{key}: {{}} is negative", (values,))
        elif not may_be_negative:
            yield Rule((values < 0) & (values > -np.inf), place, f"{name}: {{}} is negative", (values,))
