"""Problems as immutable, validated data, and their normal form."""

from simdflow.problems.assignment import Assignment
from simdflow.problems.inputs import Between
from simdflow.problems.min_cost_flow import MinCostFlow

__all__ = ["Assignment", "Between", "MinCostFlow"]
