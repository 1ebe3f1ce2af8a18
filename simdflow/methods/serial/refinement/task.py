"""What the plan asks of a serial method for linear costs."""

from typing import Any, NamedTuple

from simdflow.methods.watch import Watch


class Task(NamedTuple):
    """What the plan asks of a serial method."""

    settings: Any
    finisher: Any
    """The settings of the method that finishes an answer that is not exact, or not a vertex as asked; or None."""
    vertex: bool
    """Whether it must finish even an exact answer."""
    whole: bool
    """Whether the answer is checked in integers, so that the size of the prices does not matter."""
    watch: Watch
    rooted: bool = False
    """Whether the last node's price is to be 0."""
    rough: bool = False
    """Whether a feasible flow near the optimum will do, with no finish."""
    may_give_up: bool = False
    """Whether another stage takes over if this method falls behind."""

    def finishing(self) -> "Task":
        return self._replace(settings=self.finisher or self.settings, finisher=None, rough=False)
