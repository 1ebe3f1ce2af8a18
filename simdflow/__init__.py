"""Network optimisation with data-parallel methods, and a proof with every answer."""

from simdflow import costs, generate, methods
from simdflow.api import assignment, balance, max_flow, min_cost_flow, solve, transport
from simdflow.errors import InfeasibleError, InputError, LimitError, SolveError, UnboundedError
from simdflow.formats import read
from simdflow.problems import Assignment, Balance, Between, MaxFlow, MinCostFlow, Soft, Transport
from simdflow.problems.trees import register_with_jax as _register_with_jax
from simdflow.proof.report import certify
from simdflow.solution import Solution

_register_with_jax()

__version__ = "0.1.0"
__all__ = [
    "Assignment",
    "Balance",
    "Between",
    "InfeasibleError",
    "InputError",
    "LimitError",
    "MaxFlow",
    "MinCostFlow",
    "Soft",
    "Solution",
    "SolveError",
    "Transport",
    "UnboundedError",
    "assignment",
    "balance",
    "certify",
    "costs",
    "generate",
    "max_flow",
    "methods",
    "min_cost_flow",
    "read",
    "solve",
    "transport",
]
