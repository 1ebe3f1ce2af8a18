"""What the checker found."""

import dataclasses
from typing import NamedTuple

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED
from simdflow.arrays import Array, Operand
from simdflow.kernels.fusing import fused
from simdflow.kernels.rules import where


class Verdict(NamedTuple):
    """What the checker found in an answer, on any model. In a batch each field has a value for each member."""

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
        return _status(self.cut_side, self.within_bounds, self.balances, self.falls_forever, self.gap_closed)


@fused()
def _status(cut_side: Operand, within_bounds: Operand, balances: Operand, falls: Operand, gap_closed: Operand) -> Array:
    if_feasible = where(falls, UNBOUNDED, where(gap_closed, OPTIMAL, LIMIT))
    return where(cut_side != 0, INFEASIBLE, where(within_bounds & balances, if_feasible, LIMIT))


@dataclasses.dataclass(frozen=True)
class Report:
    """The result of `certify`. It is true if the solution's status is proved.

    Attributes
    ----------
    ok : bool
        Whether the status is proved.
    residual : float
        The largest imbalance, as a share of the largest amount that a node ships.
    gap : float
        The duality gap, as a share of the objective's absolute terms.
    reason : str
        A sentence that gives the proof, or the flaw.
    """

    ok: bool
    residual: float
    gap: float
    reason: str

    def __bool__(self) -> bool:
        return self.ok


class Flaw(Exception):
    """Raised where a claim lacks a part, or has one of the wrong form. `certify` reports it as the reason."""
