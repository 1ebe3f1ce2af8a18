"""When a bulk method restarts.

The rule is that of Lu and Yang, "Restarted Halpern PDHG for Linear Programming": restart when the fixed-point
error has fallen enough, has fallen somewhat and begun to rise, or has had long enough.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels.rules import where
from simdflow.methods.protocol import BulkMethod, Work

SUFFICIENT_FALL, NECESSARY_FALL, LONGEST_SHARE = 0.2, 0.6, 0.25


class Restarts(NamedTuple):
    last_at: Array
    first_error: Array
    last_error: Array

    @classmethod
    def none(cls, work: Work) -> "Restarts":
        return cls(work.scalar(0, np.int32), work.scalar(np.inf), work.scalar(np.inf))


def restarted(
    method: BulkMethod, work: Work, state: Any, past: Restarts, steps: Array, is_asked: Operand = None
) -> tuple[Any, Restarts]:
    """Restart the method if that is due. If `is_asked` is given, nothing changes unless it holds."""
    error = method.fixed_point_error(state)
    if error is None:
        return state, past
    fallen = (error <= SUFFICIENT_FALL * past.first_error) | (
        (error <= NECESSARY_FALL * past.first_error) & (error > past.last_error)
    )
    due = (fallen | (steps - past.last_at >= LONGEST_SHARE * steps)) & (error < np.inf)
    due = due if is_asked is None else due & is_asked
    state = method.restart(work, state, due)
    error = method.fixed_point_error(state)
    error = error if is_asked is None else where(is_asked, error, past.last_error)
    return state, Restarts(where(due, steps, past.last_at), where(due, error, past.first_error), error)
