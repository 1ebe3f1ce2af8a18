"""What the driver asks of a bulk method. docs/writing-methods.md has an example."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

from simdflow.arrays import Array
from simdflow.kernels.base import Backend, Layout
from simdflow.problems.network import Network, Precision
from simdflow.solution import Answer


class Work(NamedTuple):
    """What stays fixed in a solve. The network has fixed supplies that balance, and one dtype for its numbers."""

    ops: Backend
    precision: Precision
    network: Network
    layout: Layout

    def scalar(self, value: Any, dtype: Any = None) -> Array:
        """A number for the state: on the device, by default of the network's dtype."""
        return self.ops.xp.full((), value, dtype or self.network.cost.dtype)


class Hint(NamedTuple):
    """Where to start: finite prices, and flows within their bounds. Either may be None."""

    prices: Array = None
    flow: Array = None


Repeat: TypeAlias = Callable[[Callable[[Any], Any], Any], Any]
Phase: TypeAlias = Callable[[Work, Any, Repeat], Any]


class BulkMethod(ABC):
    """A method as pure functions on a state of fixed-shape arrays, with no branch on data and no read.

    The state is a NamedTuple with an int32 scalar `phase`. For each block the driver calls that phase, which
    passes its step to `repeat`. A phase past the last means that the method has ended. Instances are
    immutable and hashable: they key compiled code.
    """

    name: ClassVar[str]
    block: ClassVar[int] = 40
    """Steps between two checks."""
    stops_when_proved: ClassVar[bool] = True
    """If false, the method runs on to its own end, for an answer better than the tolerance."""

    @abstractmethod
    def start(self, work: Work, hint: Hint) -> Any: ...

    @abstractmethod
    def phases(self) -> Sequence[Phase]: ...

    @abstractmethod
    def answer(self, work: Work, state: Any) -> Answer: ...

    def fixed_point_error(self, state: Any) -> Array:
        """How far a step moves the state, if the method wants restarts; infinite while it wants none."""
        return None

    def restart(self, work: Work, state: Any, due: Array) -> Any:
        """The restarted state where `due` holds, and otherwise the same state."""
        return state
