"""The errors that simdflow raises."""

from typing import Any


class InputError(ValueError):
    """Bad input. The message names the argument, the place and the cause."""


class SolveError(RuntimeError):
    """A solve that ended without an optimum. `solution` holds what it did find."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class InfeasibleError(SolveError):
    """No flow meets the supplies and bounds. `solution.certificate.nodes` is the cut that proves it."""


class UnboundedError(SolveError):
    """The cost falls without end along `solution.certificate.direction`."""


class LimitError(SolveError):
    """The solve stopped before it had a proof. `solution` is its best iterate."""
