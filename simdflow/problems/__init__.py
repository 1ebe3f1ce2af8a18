"""Problems as immutable, validated data, and their normal form."""

from simdflow.problems.amounts import Soft
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.balance import Balance
from simdflow.problems.base import NetworkProblem, Problem, require_problem
from simdflow.problems.commodities import MulticommodityFlow, SharedNetwork
from simdflow.problems.equilibrium import Equilibrium
from simdflow.problems.inputs import Between
from simdflow.problems.max_flow import MaxFlow
from simdflow.problems.min_cost_flow import MinCostFlow
from simdflow.problems.periods import Periods
from simdflow.problems.stochastic import StochasticFlow
from simdflow.problems.transport import Transport

__all__ = [
    "Assignment",
    "Balance",
    "Between",
    "Equilibrium",
    "MaxFlow",
    "MinCostFlow",
    "MulticommodityFlow",
    "NetworkProblem",
    "Periods",
    "Problem",
    "SharedNetwork",
    "Soft",
    "StochasticFlow",
    "Transport",
    "require_problem",
]
