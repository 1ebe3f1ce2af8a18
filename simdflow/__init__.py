"""Network optimisation with data-parallel methods, and a proof with every answer."""

import importlib
from typing import TYPE_CHECKING, Any

from simdflow import costs, methods
from simdflow.api import (
    assignment,
    balance,
    equilibrium,
    max_flow,
    min_cost_flow,
    multicommodity_flow,
    repair,
    solve,
    stochastic_flow,
    transport,
)
from simdflow.certification import certify
from simdflow.divergence import sinkhorn_divergence
from simdflow.errors import InfeasibleError, InputError, LimitError, SolveError, UnboundedError
from simdflow.formats import read
from simdflow.iterates import iterate
from simdflow.problems import (
    Assignment,
    Balance,
    Between,
    Equilibrium,
    MaxFlow,
    MinCostFlow,
    MulticommodityFlow,
    Periods,
    Soft,
    StochasticFlow,
    Transport,
)
from simdflow.problems.trees import register_with_jax as _register_with_jax
from simdflow.results.loading import load
from simdflow.results.solutions import Solution

if TYPE_CHECKING:
    from simdflow import generate

_register_with_jax()


def __getattr__(name: str) -> Any:
    """Import the generators on first use, since they load NumPy's random numbers, which a solve may not need."""
    if name != "generate":
        raise AttributeError(f"module 'simdflow' has no attribute {name!r}")
    return importlib.import_module("simdflow.generate")


__version__ = "0.3.0"
__all__ = [
    "Assignment",
    "Balance",
    "Between",
    "Equilibrium",
    "InfeasibleError",
    "InputError",
    "LimitError",
    "MaxFlow",
    "MinCostFlow",
    "MulticommodityFlow",
    "Periods",
    "Soft",
    "Solution",
    "SolveError",
    "StochasticFlow",
    "Transport",
    "UnboundedError",
    "assignment",
    "balance",
    "certify",
    "costs",
    "equilibrium",
    "generate",
    "iterate",
    "load",
    "max_flow",
    "methods",
    "min_cost_flow",
    "multicommodity_flow",
    "read",
    "repair",
    "sinkhorn_divergence",
    "solve",
    "stochastic_flow",
    "transport",
]
