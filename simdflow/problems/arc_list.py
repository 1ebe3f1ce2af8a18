"""What min-cost flow and max flow share: a list of arcs between numbered nodes."""

from typing import ClassVar

import numpy as np

from simdflow.arrays import Operand
from simdflow.problems.base import NetworkProblem
from simdflow.results.solutions import Solution


class ArcList(NetworkProblem):
    _SOLUTION: ClassVar[type[Solution]] = Solution
    _origins = None
    _may_be_unbounded = True
    tail: Operand
    head: Operand

    @property
    def num_arcs(self) -> int:
        return next((np.shape(ids)[-1] for ids in (self.tail, self.head) if np.ndim(ids)), 1)
