"""What min-cost flow and max flow share: a list of arcs between numbered nodes."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from simdflow.arrays import Array
from simdflow.errors import InputError
from simdflow.problems.inputs import as_given
from simdflow.solution import Solution


class ArcList:
    """A frozen dataclass."""

    _SOLUTION = Solution
    _TITLE: ClassVar[str]
    _origins = None
    _may_be_unbounded = True
    tail: Array
    head: Array

    def replace(self, **changes: Any) -> Self:
        """A problem with some data changed."""
        problem: Any = self
        if unknown := changes.keys() - {field.name for field in dataclasses.fields(problem)}:
            raise InputError(f"{min(unknown)}: a {self._TITLE} problem has no such data")
        return dataclasses.replace(problem, **(as_given(self) | changes))

    @property
    def num_arcs(self) -> int:
        return next((np.shape(ids)[-1] for ids in (self.tail, self.head) if np.ndim(ids)), 1)
