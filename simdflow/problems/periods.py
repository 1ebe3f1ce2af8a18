"""The periods of a plan over time, with its lead times and its stock."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from simdflow.arrays import is_integer, namespace
from simdflow.errors import InputError
from simdflow.kernels.contents import is_zero
from simdflow.problems.inputs import as_static, require, require_count
from simdflow.problems.rules import Rule, number_rules
from simdflow.problems.trees import joins_jax, register_with_jax
from simdflow.records import assign, fields_of

BY_ARC = ("lead_time",)
BY_NODE = ("storage", "holding_cost", "opening_stock", "retention")


@dataclasses.dataclass(frozen=True, eq=False)
class Periods:
    """The periods of a plan over time. The network repeats in each, and nodes carry stock from one to the next.

    A problem's data by arc or by node may then have an axis of periods, just before the last, and so have its results.

    Parameters
    ----------
    count : int
    lead_time : array of whole numbers, by arc
        Flow that leaves in period t arrives in ``t + lead_time``. None may leave that would arrive after the last.
    storage, holding_cost : array, by node
        The most that a node holds at the end of a period, and the cost of each unit of that. Stock may be left at the
        end of the plan.
    opening_stock : array, by node
        What each node holds as the first period begins. It has no axis of periods.
    retention : array, by node
        The share of a period's closing stock that is there in the next.
    cyclic : bool
        If true, flows and stock from the last periods reach the first, and there is no opening stock.
    labels : array, optional
        Names for the periods in messages and files.

    Raises
    ------
    InputError
        If `count` is not a positive whole number, or the labels are not so many.
    """

    count: int
    _: dataclasses.KW_ONLY
    lead_time: Any = 0
    storage: Any = 0
    holding_cost: Any = 0
    opening_stock: Any = 0
    retention: Any = 1
    cyclic: bool = False
    labels: Any = None

    def __post_init__(self) -> None:
        register_with_jax()
        assign(self, count=require_count("periods.count", self.count, 1), cyclic=as_static("cyclic", self.cyclic))
        require(isinstance(self.cyclic, bool), "periods.cyclic", self.cyclic, "True or False")
        if self.labels is not None:
            assign(self, labels=np.asarray(self.labels))
            if self.labels.shape != (self.count,):
                raise InputError(f"periods.labels: there are {self.labels.size}, but {self.count} periods")


def _split(periods: Periods) -> tuple[dict[str, Any], dict[str, Any]]:
    values = fields_of(periods)
    arrays = [name for name in (*BY_ARC, *BY_NODE) if type(values[name]) not in (int, float)]
    return {name: values.pop(name) for name in arrays}, values


joins_jax(Periods, _split)


def parts(periods: Periods | None, names: tuple[str, ...] = (*BY_ARC, *BY_NODE)) -> dict[str, Any]:
    """Return these arrays of the periods, by the names that errors use."""
    return {} if periods is None else {f"periods.{name}": getattr(periods, name) for name in names}


def replaced(periods: Periods, values: dict[str, Any]) -> Periods:
    """Return the periods with new values for the arrays that `parts` names."""
    return dataclasses.replace(periods, **{key.removeprefix("periods."): values[key] for key in parts(periods)})


def rules(periods: Periods) -> Iterator[Rule]:
    """Yield each way in which the periods' numbers may be wrong."""
    for name, values in parts(periods).items():
        place = "arc" if name == "periods.lead_time" else "node"
        yield from number_rules(name, values, place, *(-np.inf, np.inf)[: 1 if name == "periods.storage" else 2])
        if name != "periods.holding_cost":
            yield Rule(values < 0, place, f"{name}: {{}} is negative", (values,))
    lead = periods.lead_time
    if type(lead) is not int and (type(lead) is float or not is_integer(lead)):
        is_broken = namespace(lead).floor(lead) != lead
        yield Rule(is_broken, "arc", "periods.lead_time: {} is not a whole number of periods", (lead,))
    if periods.cyclic and not is_zero(stock := periods.opening_stock):
        yield Rule(stock != 0, "node", "periods.opening_stock: it is {}, but a cyclic plan has none", (stock,))
