"""What the driver asks of a bulk method. docs/writing-methods.md has an example."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from numpy.typing import DTypeLike

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand
from simdflow.costs.nodes import NodeCost
from simdflow.kernels.base import Backend
from simdflow.kernels.runtime import Until
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.problems.inputs import Range, is_being_traced, take_scalars
from simdflow.problems.trees import joins_jax, register_with_jax
from simdflow.records import attributes_of, fields_of
from simdflow.tunables import Place

FLOATS = (float, float | None, "float", "float | None")
"""The annotations of a setting that is a float."""


class Work(NamedTuple):
    """What a bulk method is given, and what stays fixed in a solve. Fixed supplies balance.

    Attributes
    ----------
    ops : Backend
        The sweeps.
    precision : Precision
        The tolerance, and the rounding of the data.
    network : Network
        Unless the method `takes_any_network`, it has a vector for each number, one dtype and no ranges.
    layout : Layout
        The arcs' ends, sorted by node.
    """

    ops: Backend
    precision: Precision
    network: Network
    layout: Any
    is_tail: Operand = None
    """In a transport problem, by node: whether it is an origin."""
    own_arcs: int | None = None
    """How many of the arcs are the caller's. Any after those stand for ranges."""

    @property
    def nodes(self) -> NodeCost:
        return self.network.nodes

    @property
    def is_bipartite(self) -> bool:
        return self.is_tail is not None

    def scalar(self, value: Any, dtype: DTypeLike | None = None) -> Array:
        """A number for the state: on the device, by default of the network's dtype."""
        return self.ops.xp.full((), value, dtype or self.network.supply.dtype)


class Start(NamedTuple):
    """A caller's guess, of the problem's own shapes, with NaN for unknown. Any part may be None."""

    prices: Operand = None
    flow: Operand = None
    shipped: Operand = None


class Hint(NamedTuple):
    """Where to start: finite prices, and flows within their bounds. Either may be None."""

    prices: Operand = None
    flow: Operand = None
    direction: Operand = None
    """For the driver: one in which the cost falls without end, if that has been found."""
    skipped: Operand = None
    """In a batch, the members that need no solve."""
    is_binding: bool | None = None
    """If true, the method begins at these very prices, however poor they are."""


class Estimate(NamedTuple):
    """A method's own row of the history, and whether its answer is now worth the checker's time."""

    objective: Operand
    bound: Operand
    residual: Operand
    is_due: Operand
    steps: Operand = None
    """That the block took, if it may end early."""


@dataclass(frozen=True)
class Repeat:
    """Runs the steps of one block."""

    count: Array
    loop: Callable[..., Any]

    def __call__(self, step: Callable[[Any], Any], state: Any, until: Until | None = None) -> Any:
        return self.loop(self.count, step, state, until)


Phase: TypeAlias = Callable[[Work, Any, Repeat], Any]


class BulkMethod(ABC):
    """The base class of a bulk method, whose steps are array operations that run on every back end.

    A method is pure functions on a state of fixed-shape arrays, with no branch on the data and no read from the
    device. The state is a NamedTuple with an int32 scalar `phase`. For each block the driver calls that phase, which
    passes its step to `repeat`. A phase past the last means that the method has ended. Instances are immutable and
    hashable, because they key compiled code. docs/writing-methods.md has an example.
    """

    name: ClassVar[str]
    block: ClassVar[int] = 40
    """Steps between two checks."""
    stops_when_proved: ClassVar[bool] = True
    """If false, the method runs on to its own end, for an answer better than the tolerance."""

    finds_cycles: ClassVar[bool] = False
    """Whether it shows an unbounded problem itself. If not, a search for such a cycle runs first."""
    takes_any_network: ClassVar[bool] = False
    """If true, it gets matrices, scalars for every arc and ranges as they are. A guess may then hold NaN."""

    takes_gains: ClassVar[bool] = False
    """If true, `network.gain` may be an array. Its answer then holds a price ray in place of a cut."""

    takes_integers: ClassVar[bool] = False
    """Whether it works in int64 where an exact optimum is due. Otherwise it gets float64, and its answer is rounded."""

    idle_blocks: ClassVar[int] = 0
    """The most blocks in a row that may take no step, if some phases count none."""

    def __init_subclass__(cls) -> None:
        joins_jax(cls, split_settings)

    def __new__(cls, *settings: Any, **named: Any) -> Self:
        register_with_jax()
        return super().__new__(cls)

    def __post_init__(self) -> None:
        take_scalars(self)
        self.check_ranges()

    def tunable(self) -> tuple[str, ...]:
        """Name the settings that are floats or other methods. Under JAX they are the leaves of the method's pytree."""
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        return tuple(
            field.name
            for field in fields
            if field.type in FLOATS or type(field.default) is float or _is_tunable(getattr(self, field.name))
        )

    def ranges(self) -> dict[str, Range]:
        """Say, by name, what values the float settings may take."""
        return {}

    def check_ranges(self) -> Operand:
        """Refuse a setting outside its range. Return whether all the traced ones are inside theirs."""
        is_valid: Operand = True
        for name, allowed in self.ranges().items():
            is_valid = is_valid & allowed.check(name, getattr(self, name))
        for name in self.tunable():
            if isinstance(inner := getattr(self, name), BulkMethod):
                is_valid = is_valid & inner.check_ranges()
        return is_valid

    @abstractmethod
    def start(self, work: Work, hint: Hint) -> Any: ...

    @abstractmethod
    def phases(self) -> Sequence[Phase]: ...

    @abstractmethod
    def answer(self, work: Work, state: Any) -> Answer: ...

    def current(self, work: Work, state: Any) -> Answer:
        """Return the point that `iterate` reports: the answer, before any rounding for the checker."""
        return self.answer(work, state)

    def steps_at_once(self, work: Work) -> tuple[int, int]:
        """The most steps in an eager block, and between looks at the clock. By default each step sweeps all arcs."""
        return work.ops.steps_at_once(work.network.num_arcs, work.network.supply)

    def estimate(self, work: Work, state: Any) -> Estimate | None:
        """The method's own figures. If it has none, the answer is judged after every block."""
        return None

    def at_limit(self, work: Work, state: Any) -> Any:
        """The state whose answer is handed back, when a limit has stopped the method."""
        return state

    def resumed(self, work: Work, state: Any, hint: Hint) -> Any:
        """The state for a network whose costs have changed a little. `hint` is from the last answer."""
        return self.start(work, hint)

    def fixed_point_error(self, state: Any) -> Operand:
        """How far a step moves the state, if the method wants restarts; infinite while it wants none."""
        return None

    def restart(self, work: Work, state: Any, due: Array) -> Any:
        """The restarted state where `due` holds, and otherwise the same state."""
        return state


def _is_tunable(value: Any) -> bool:
    return isinstance(value, float | Place | BulkMethod) or (is_being_traced(value) and value.dtype.kind == "f")


def split_settings(settings: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Divide a method's settings into the leaves of its pytree, and those that are part of the structure."""
    values = fields_of(settings) if dataclasses.is_dataclass(settings) else attributes_of(settings)
    names = settings.tunable() if isinstance(settings, BulkMethod) else ()
    return {name: values.pop(name) for name in names}, values
