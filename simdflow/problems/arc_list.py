"""What min-cost flow and max flow share: a list of arcs between numbered nodes."""

import copy
from typing import ClassVar, Self

import numpy as np

from simdflow.arrays import Array, copy_of
from simdflow.problems.base import NetworkProblem
from simdflow.solution import Solution


class ArcList(NetworkProblem):
    _SOLUTION: ClassVar[type[Solution]] = Solution
    _origins = None
    _may_be_unbounded = True
    tail: Array
    head: Array

    @property
    def num_arcs(self) -> int:
        return next((np.shape(ids)[-1] for ids in (self.tail, self.head) if np.ndim(ids)), 1)

    def _snapshot(self) -> Self:
        """The arcs' ends, and their gains."""
        kept = copy.copy(self)
        for name in vars(self).keys() & {"tail", "head", "gain"}:
            given = vars(self)[name]
            is_long = name != "gain" and type(given) is np.ndarray  # 32 bits hold any id
            vars(kept)[name] = given.astype(np.int32) if is_long else copy_of(given)
        return kept
