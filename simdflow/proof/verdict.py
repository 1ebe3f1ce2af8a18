"""What the checker found."""

import dataclasses
from typing import NamedTuple

from simdflow.arrays import Array, Operand
from simdflow.kernels.rules import where
from simdflow.solution import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED


class Verdict(NamedTuple):
    objective: Operand
    size: Operand
    """The sum of the objective's absolute terms."""
    bound: Operand
    residual: Operand
    """The largest imbalance, as a share of the largest amount shipped."""
    gap: Operand
    """The duality gap, as a share of the objective's absolute terms."""
    error: Operand
    """A finite measure of the distance from a proof."""
    shipped: Operand
    within_bounds: Operand
    balances: Operand
    gap_closed: Operand
    cut_side: Operand
    """1 if the cut's nodes must ship too much, -1 if they must take too much, 0 if it proves nothing."""
    falls_forever: Operand

    @property
    def status(self) -> Array:
        """The code of what is proved: LIMIT for nothing."""
        if_feasible = where(self.falls_forever, UNBOUNDED, where(self.gap_closed, OPTIMAL, LIMIT))
        return where(self.cut_side != 0, INFEASIBLE, where(self.within_bounds & self.balances, if_feasible, LIMIT))


@dataclasses.dataclass(frozen=True)
class Report:
    """True when the solution's status is proved. `residual` and `gap` are relative; `reason` is a sentence."""

    ok: bool
    residual: float
    gap: float
    reason: str

    def __bool__(self) -> bool:
        return self.ok
