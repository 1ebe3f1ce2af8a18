"""Solves a linear program as its network, and gives the objective the program's own sign."""

from collections.abc import Iterator
from typing import Any, Self

from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import Problem
from simdflow.reductions.base import Reduction

FIGURES = ("objective", "bound")


class OwnObjective(Reduction):
    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        return problem.program is not None

    @classmethod
    def lower(cls, problem: Any, options: Options) -> Self:
        return cls(problem, problem.as_network(), options)

    def lift(self, outcome: Outcome) -> Outcome:
        return _with_sense(self.subject, outcome)

    @staticmethod
    def lower_claim(problem: Any, claim: Outcome) -> Iterator[tuple[Any, Outcome]]:
        yield problem.as_network(), _with_sense(problem, claim)


def _with_sense(problem: Any, outcome: Outcome) -> Outcome:
    """A program that maximises has a network with negated costs, so its figures are negated too."""
    if problem.program.program.sense > 0:
        return outcome
    changes = {name: 0 - value for name in FIGURES if (value := getattr(outcome, name)) is not None}
    if outcome.history is not None:
        changes["history"] = outcome.history | {name: 0 - outcome.history[name] for name in FIGURES}
    return outcome._replace(**changes)
