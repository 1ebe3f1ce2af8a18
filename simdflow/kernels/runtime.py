"""What the driver and the pipeline ask of a back end: its traits, its loops, and where its arrays live."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Numbers, to_host
from simdflow.kernels.computed import Computed

Until: TypeAlias = Callable[[Any], Array | np.bool_]
State = TypeVar("State")


class Replays:
    """Runs the compiled functions of one solve. A back end may record each call, to replay it at less cost.

    A result may then lie in the recording's own arrays. It lasts until the function's next call or the solve's end.
    """

    def __init__(self, ops: "Runtime") -> None:
        self._ops = ops

    def __call__(self, function: Callable[..., Any], static: int, state: int | None = None) -> Callable[..., Any]:
        """As `Runtime.compiled`. If an argument is the `state`, the function gives the next one, alone or first."""
        return self._ops.compiled(function, static)

    def kept(self, results: State) -> State:
        """These results, in arrays that outlast the solve."""
        return results


class Runtime(ABC):
    """The defaults are the host's. Code outside `kernels/` reads these traits, and never compares a name."""

    name: str
    xp: Any
    """The array library, for the little that is not a sweep."""
    is_host: ClassVar[bool] = False
    """Whether its arrays are NumPy's, so that a serial method can read them in place."""
    favours_serial: ClassVar[bool] = False
    """Whether a method that has both a serial and a bulk form should take the serial one."""
    can_trace: ClassVar[bool] = False
    """Whether a whole solve can be one traced program, whose results are all arrays."""
    most_stored_cells: ClassVar[int] = 1 << 20
    """A point cloud with more pairs than this is computed as it is read."""
    cells_a_block: ClassVar[int] = 1 << 20
    inner_steps: ClassVar[int] = 24
    """The steps of conjugate gradients in a block of the interior point method."""

    def is_among(self, names: Sequence[str]) -> bool:
        return self.name in names

    def loop(self, count: int, step: Callable[[State], State], state: Any, until: Until | None = None) -> State:
        """A step must change nothing once `until` holds. A back end that can see that cheaply then leaves it out."""

        def goes_on(now: tuple[int, State]) -> Numbers:
            return now[0] < count if until is None else (now[0] < count) & ~until(now[1])

        return self.while_loop(goes_on, lambda now: (now[0] + 1, step(now[1])), (0, state))[1]

    @abstractmethod
    def describe(self) -> str:
        """The library's version, and the devices that it found."""

    def is_on_cpu(self, sample: Array) -> bool:
        return self.is_host

    def arc_order(self, tail: Array, head: Array, num_nodes: int) -> Array | None:
        """An order of the arcs in which sweeps are quicker, or None."""
        return None

    def hand_written(self, step: str) -> Callable[..., Any] | None:
        """A hand-written kernel that repeats this step of an assignment method in each matrix, if there is one."""
        return None

    def block_loop(
        self, most: int, count: int, step: Callable[[State], State], state: State, until: Until | None = None
    ) -> State:
        """`loop`, where `count` may be on the device. It is at most `most`."""
        return self.loop(count, step, state, until)

    def switch(self, index: int, branches: Sequence[Callable[[State], State]], state: State) -> State:
        return branches[int(index)](state)

    def while_loop(
        self, test: Callable[[State], Numbers], step: Callable[[State], State], state: Any, most: int | None = None
    ) -> State:
        """Take steps while the test holds. A derivative through them needs to know the `most` that there can be."""
        while test(state):
            state = step(state)
        return state

    def among_members(self, value: Array) -> Array:
        """Return the least value that an integer has in any member of a `vmap`. Elsewhere that is its own."""
        return value

    def per_member(self, state: State) -> State:
        """Return a loop's first state, with the hint that all of it will differ between the members of a `vmap`."""
        return state

    def rows_of(self, count: int, step: Callable[[State], tuple[State, Any]], state: State) -> tuple[State, Any]:
        """Take steps that each give the next state and a tuple of arrays. Return the last state, and those stacked."""
        rows = []
        for _ in range(count):
            state, row = step(state)
            rows.append([self.xp.array(part) for part in row])  # A later step may overwrite them.
        return state, tuple(self.xp.stack(column) for column in zip(*rows, strict=True))

    def after(self, index: Array, *read: Array) -> Array:
        """The index for a `put` that must wait until these values have been gathered from its target."""
        return index

    def placeholder(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Anything of the types that the function would give."""
        return function(*arguments)

    def compiled(self, function: Callable[..., Any], static: int) -> Callable[..., Any]:
        """The function as one program, where there is such a thing. Its first `static` arguments are settings."""
        return function

    def replaying(self) -> contextlib.AbstractContextManager[Replays]:
        """The setting for the compiled calls of one solve."""
        return contextlib.nullcontext(Replays(self))

    def as_state(self, arrays: State) -> State:
        """In a compiled function, the same values in arrays that later steps may overwrite."""
        return arrays

    def steps_at_once(self, arcs: int, sample: Array) -> tuple[int, int]:
        """The most steps in a block, and between looks at the clock, so that limits and Ctrl-C act promptly."""
        return 1 << 30, max(1, (1 << 19) // (arcs + 1))

    def delivered(self, results: State, arrays: Sequence[Array], is_exact: bool, wide: bool | None = None) -> State:
        """Convert the results of a problem of these arrays to the types that its caller works in."""
        return results

    def fetched(self, tree: Any) -> Any:
        """A problem or a start, with NumPy's arrays."""
        return tree

    def constant(self, tree: Any) -> Any:
        """The same arrays, through which no derivative passes."""
        return tree

    def greatest(self, values: Array) -> int:
        """The greatest value, read on the host. It is the same in every process."""
        return int(values.max())

    def placed(self, tree: Any) -> Any:
        """Host arrays, as the arguments of a compiled program. That must first have them `opened`."""
        return tree

    def opened(self, tree: Any) -> Any:
        """In a compiled program, the arrays on the devices where they belong."""
        return tree

    def closed(self, tree: Any) -> Any:
        """A compiled program's results, on their way to be `collected`."""
        return tree

    def collected(self, tree: Any, to_host: bool) -> Any:
        """Closed results as arrays. With `to_host`, all of those by arc are NumPy's."""
        return tree

    def concatenated(self, first: Array, second: Array) -> Array:
        """One vector after another. Either may be by arc."""
        return self.xp.concatenate([first, second])

    def scope(self, arrays: Sequence[Array]) -> contextlib.AbstractContextManager[Any]:
        """The setting in which a solve on these arrays runs."""
        return np.errstate(all="ignore")

    def float_type(self, coarsest: np.dtype, arrays: Sequence[Array]) -> np.dtype:
        """The precision of a problem, given that of its coarsest float array."""
        return coarsest

    def asarray(self, value: Array, dtype: DTypeLike | None = None) -> Array:
        """The value on this device, contiguous, and not copied without need."""
        return value if isinstance(value, Computed) else self._asarray(value, dtype)

    def _asarray(self, value: Array, dtype: DTypeLike | None) -> Array:
        return np.require(to_host(value), dtype, ("C", "A", "W"))
