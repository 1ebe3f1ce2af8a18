"""What min-cost flow and max flow share: a list of arcs between numbered nodes."""

import copy
from typing import ClassVar, Self

import numpy as np

from simdflow.arrays import Operand, copy_of
from simdflow.problems import batches
from simdflow.problems.base import NetworkProblem
from simdflow.solution import Solution


class ArcList(NetworkProblem):
    _SOLUTION: ClassVar[type[Solution]] = Solution
    _origins = None
    _may_be_unbounded = True
    tail: Operand
    head: Operand

    @property
    def num_arcs(self) -> int:
        return next((np.shape(ids)[-1] for ids in (self.tail, self.head) if np.ndim(ids)), 1)

    def _snapshot(self) -> Self:
        """The problem with copies of its arrays, from which the solution's tables are made."""
        kept = copy.copy(self)
        vars(kept).update(
            batches.mapped(lambda name, value, axes: copy_of(value), getattr(self, "_AXES", {}), vars(self))
        )
        for name in ("tail", "head"):
            given = vars(self)[name]
            vars(kept)[name] = (
                given.astype(np.int32) if type(given) is np.ndarray else copy_of(given)
            )  # 32 bits hold any id
        return kept
