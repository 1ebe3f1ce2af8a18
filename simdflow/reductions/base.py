"""The one form of a reduction: how to restate a problem, and how to carry an answer either way between the two."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import NetworkProblem
from simdflow.sites import Site


class FlowModel(NamedTuple):
    """A problem's network, built for the site where it is solved or checked."""

    site: Site
    problem: NetworkProblem
    network: Network
    precision: Precision


@dataclass
class Reduction(ABC):
    """One subject, which is a problem or a `FlowModel`, restated as a plainer one."""

    subject: Any
    lowered: Any
    options: Options
    """The options for the lowered subject, whose start has been restated too."""

    @staticmethod
    @abstractmethod
    def applies(subject: Any, options: Options) -> bool:
        """Tell whether the subject needs this reduction."""

    @classmethod
    @abstractmethod
    def lower(cls, subject: Any, options: Options) -> Self:
        """Restate the subject."""

    @abstractmethod
    def lift(self, outcome: Outcome) -> Outcome | None:
        """Restate the lowered subject's outcome for the subject. None gives up, so that the next reduction is tried."""

    @staticmethod
    def lower_claim(subject: Any, claim: Outcome) -> Iterator[tuple[Any, Outcome]]:
        """Yield a lowered subject with the claim restated for it. The claim holds if any one of these does.

        A reduction that only saves time yields nothing, and the claim is then checked as it stands.
        """
        yield from ()


def lower_all(reductions: Sequence[type[Reduction]], subject: Any, options: Options) -> tuple[Any, list[Reduction]]:
    """Apply each reduction that applies, of those that never give up. Return the last subject, and what was applied."""
    applied = []
    for kind in reductions:
        if kind.applies(subject, options):
            applied.append(kind.lower(subject, options))
            subject = applied[-1].lowered
    return subject, applied


def lift_all(applied: Sequence[Reduction], outcome: Any) -> Outcome:
    """Undo what `lower_all` applied."""
    for reduction in reversed(applied):
        outcome = reduction.lift(outcome)
    return outcome
