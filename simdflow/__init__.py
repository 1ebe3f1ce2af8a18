"""Network optimisation with data-parallel methods, and a proof with every answer."""

from simdflow import methods
from simdflow.api import min_cost_flow, solve
from simdflow.errors import InfeasibleError, InputError, LimitError, SolveError, UnboundedError
from simdflow.problems import Between, MinCostFlow
from simdflow.proof.report import Report, certify
from simdflow.solution import Solution

__version__ = "0.1.0"
