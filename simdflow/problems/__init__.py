"""Problems as immutable, validated data, and their normal form."""

from typing import TypeAlias

from simdflow.errors import InputError
from simdflow.problems.amounts import Soft
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.balance import Balance
from simdflow.problems.commodities import MulticommodityFlow
from simdflow.problems.equilibrium import Equilibrium
from simdflow.problems.inputs import Between
from simdflow.problems.max_flow import MaxFlow
from simdflow.problems.min_cost_flow import MinCostFlow
from simdflow.problems.transport import Transport

__all__ = [
    "Assignment",
    "Balance",
    "Between",
    "Equilibrium",
    "MaxFlow",
    "MinCostFlow",
    "MulticommodityFlow",
    "Soft",
    "Transport",
    "require_problem",
]

NetworkKind: TypeAlias = MinCostFlow | MaxFlow | Transport | Balance
Commodities: TypeAlias = MulticommodityFlow | Equilibrium
AnyProblem: TypeAlias = NetworkKind | Assignment | Commodities
KINDS = (MinCostFlow, MaxFlow, Assignment, Transport, Balance, MulticommodityFlow, Equilibrium)


def require_problem(problem: object) -> None:
    if not isinstance(problem, KINDS):
        names = ", ".join(kind.__name__ for kind in KINDS)
        raise InputError(f"problem: expected one of {names}, as from simdflow.read, not {type(problem).__name__}")
