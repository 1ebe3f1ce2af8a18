"""The base class of every kind of problem, and the one intake that reads a kind's declared arguments."""

import dataclasses
import functools
import operator
import sys
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_traced, library, needs_derivative, working_on
from simdflow.costs.family import Curve
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.fusing import fused
from simdflow.kernels.operands import flatten
from simdflow.models.network import Network
from simdflow.problems import batches, plain
from simdflow.problems.fields import NUMBERS, Field, declarations_of, declare
from simdflow.problems.inputs import tensors_in
from simdflow.problems.rules import Rule
from simdflow.problems.trees import joins_jax, register_with_jax
from simdflow.records import assemble, assign, fields_of

KINDS: dict[str, Any] = {}
"""Every kind of problem, by the name of its class."""
NOTHING: Mapping[str, Any] = {}
PLAIN = (np.ndarray, int, float)


class TensorFacts(NamedTuple):
    """What a solve must know of the caller's PyTorch tensors, once they have become arrays."""

    varied: frozenset[str] = frozenset()
    """The arguments that need a derivative. They count even at a value that has no effect, such as a cost of 0."""
    dtypes: tuple[tuple[str, Any], ...] = ()
    """The type of each argument that was a tensor. Half precision is widened, but its rounding remains."""


class Problem:
    """A problem's data, validated and frozen.

    A kind of problem is a subclass with the `problem_kind` decorator. It declares each argument with `declare`, and
    says how it lowers to its model. The members here are for the package, and are not part of the public interface.
    """

    TITLE: ClassVar[str]
    """The kind's name in messages, with its article."""
    MODEL: ClassVar[Literal["network", "assignment", "commodities"]] = "network"
    """The solver and the checker that take it."""
    RESULT: ClassVar[str] = "Solution"
    """The name of its solution's class."""
    MEMBER: ClassVar[tuple[str, str]] = "member", "members"
    """What messages call one member of a batch, and several."""
    FIELDS: ClassVar[dict[str, Field]]
    AXES: ClassVar[dict[str, int]]
    """The arguments that may have leading batch axes, each with the number of its own axes."""
    DATA: ClassVar[tuple[str, ...]]
    """The arguments that are arrays, which leaves out labels and settings."""

    tensors: Mapping[str, Any] = NOTHING
    """The arguments that hold PyTorch tensors, as the caller gave them."""
    tensor_facts = TensorFacts()
    derived_from: "Problem | None" = None
    """The caller's own problem, if a reduction made this one from it. Its types say how finely the data are known."""
    tol_share: float = 1
    """The share of the caller's tolerance that it is solved to, if a reduction made it and needs a margin."""
    uncopied: tuple[Any, ...] = ()
    """In a snapshot, the matrices that were too large to copy, each with its checksum."""

    is_unread = False
    """Whether its arguments needed no conversion, so that it was made with no look at their values."""
    is_plain = False
    """Whether, besides, all of its arrays are NumPy's."""

    is_max_flow: ClassVar[bool] = False
    is_classical: Any = False
    """Whether it is the transport problem of the textbooks, for which there are solvers that use its structure."""
    is_textbook_flow: Any = False
    """Whether it is the min-cost flow problem of the textbooks, which compiled code can read as it is."""
    needs_expansion: Any = False
    """Whether it has periods, or terms at its nodes that only the reduction `Expansion` turns into arcs."""
    periods: Any = None
    program: Any = None
    """The linear program that it was recognised in, if it was read from an MPS or LP file."""
    num_nodes: Any

    def __post_init__(self) -> None:
        register_with_jax()
        if "torch" in sys.modules:
            self.keep_tensors()
        if self.batch_shape:
            batches.take(self)
        else:
            self.take_arguments()
            self.check()

    @classmethod
    def for_solve(cls, arguments: dict[str, Any]) -> Self:
        """Make the problem of a call, which takes over the dictionary.

        Plain arguments are left unread, because a first stage proves its answer only for valid data. If none does,
        the pipeline calls `finish_intake`.
        """
        if (kept_in := plain.library_of(cls.FIELDS, arguments)) is None:
            return cls(**arguments)
        arguments["is_unread"] = True
        arguments["is_plain"] = kept_in == "numpy"
        arguments["batch_shape"] = ()
        return assemble(cls, arguments)

    def finish_intake(self) -> None:
        """Validate a problem from `for_solve`."""
        if self.is_unread:
            self.__post_init__()

    def replace(self, **changes: Any) -> Self:
        """Return a problem with some data changed.

        Parameters
        ----------
        **changes
            New values for any of the constructor's arguments.

        Returns
        -------
        Problem
            A new problem of the same kind, which has been validated.
        """
        if unknown := changes.keys() - self.FIELDS.keys():
            raise InputError(f"{min(unknown)}: {self.TITLE} problem has no such data")
        return type(self)(**fields_of(self) | dict(self.tensors) | changes)

    def derive(self, **changes: Any) -> Self:
        """Return a validated problem with some arrays changed, for a reduction. It holds no tensors."""
        problem = type(self)(**fields_of(self) | changes)
        assign(problem, tensor_facts=self.tensor_facts)
        return problem

    def unchecked(self, **changes: Any) -> Self:
        """Return the same kind of problem with these arguments as they are, with no conversion and no check."""
        notes = {"tensor_facts": self.tensor_facts, "derived_from": self.derived_from, "tol_share": self.tol_share}
        return assemble(type(self), fields_of(self) | notes | changes)

    def member(self, index: tuple[int, ...]) -> Self:
        """Return one member of a batch, validated."""
        try:
            return self.as_member(**batches.pick(self.AXES, fields_of(self), index))
        except InputError as error:
            raise InputError(f"{self.name_member(index)}: {error}") from None

    def as_member(self, **own: Any) -> Self:
        """Return the member of a batch that has these arguments of its own."""
        return self.derive(**own)

    @classmethod
    def name_member(cls, index: tuple[Any, ...]) -> str:
        index = tuple(k for k in index if type(k) is not slice)
        return f"{cls.MEMBER[0]} {int(index[0]) if len(index) == 1 else tuple(map(int, index))}"

    @functools.cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return batches.shape_of(self)

    def arrays(self) -> list[Array]:
        """List the arrays and numbers in the data, which tell where the solve runs."""
        found: list[Any] = []
        for name in self.DATA:
            value = getattr(self, name)
            if type(value) in PLAIN:
                found.append(value)
            elif value is not None:
                found += batches.parts_of(name, value).values()
        return found

    def numbers(self, *roles: str) -> list[Operand]:
        """List the arrays of the arguments that have these roles. A point cloud stays whole."""
        found: list[Any] = []
        for name, field in self.FIELDS.items():
            if field.role in roles:
                value = getattr(self, name)
                is_whole = type(value) in PLAIN or hasattr(value, "shape")
                found += [value] if is_whole else batches.parts_of(name, value).values()
        return found

    def keep_tensors(self, kept: dict[str, Any] | None = None) -> None:
        """Note the arguments that hold PyTorch tensors: by default its own, before they become arrays."""
        kept = kept or {name: value for name, value in fields_of(self).items() if tensors_in(value)}
        if kept:
            varied = frozenset(name for name, value in kept.items() if any(map(needs_derivative, tensors_in(value))))
            dtypes = tuple((name, value.dtype) for name, value in kept.items() if hasattr(value, "dtype"))
            assign(self, tensors=kept, tensor_facts=TensorFacts(varied, dtypes))

    def take_arguments(self) -> None:
        """Align the arguments by label, and turn them into arrays."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise an `InputError` for bad data. Under a trace only shapes can be refused, and the rules set a status."""
        if self.batch_shape:
            return
        arrays = self.arrays()
        refuse_mixed_arrays(arrays)
        self.check_shapes()
        if not is_traced(*arrays):
            self.check_values()

    def check_values(self) -> None:
        """Raise an `InputError` for the first rule that the numbers break."""
        arrays = self.arrays()
        with working_on(*arrays), np.errstate(all="ignore"):
            for rule in () if self._passes_on_cuda(arrays) else self.rules():
                rule.enforce(self.describe_place)

    def breaks_a_rule(self) -> Operand:
        """Tell whether the data break any rule, as an array. Under a trace no error can be raised."""
        xp = sys.modules["jax.numpy"]
        return functools.reduce(operator.or_, (xp.any(rule.broken) for rule in self.rules()), xp.asarray(False))

    def check_before_solve(self) -> None:
        """Check a problem that was built earlier. Its arrays are the caller's, who may have changed them."""
        self.check()

    def _passes_on_cuda(self, arrays: list[Array]) -> bool:
        """Tell whether the data are plain CuPy arrays that break no rule. One program and one read test them all."""
        if library(*arrays) != "cupy":
            return False
        data = {name: None if field.role == "labels" else getattr(self, name) for name, field in self.FIELDS.items()}
        flatten(tuple(data.values()), leaves := list[Any]())
        if not all(type(leaf) in (int, float) or library(leaf) == "cupy" for leaf in leaves):
            return False
        return not _breaks_a_rule(type(self), *data.values())

    def check_shapes(self) -> None:
        raise NotImplementedError

    def rules(self) -> Iterator[Rule]:
        """Yield each way in which the numbers may be wrong."""
        raise NotImplementedError

    def describe_place(self, place: str, at: Any) -> str:
        """Name an arc, a node or a cell in a message."""
        return f"{place} {at}"

    def labels_by_side(self) -> list[Any]:
        """List the labels of the nodes; or those of the rows, and those of the columns."""
        return [getattr(self, name) for name in ("labels", "row_labels", "col_labels") if name in self.FIELDS]

    def has_gains(self) -> bool:
        return False

    def is_curved(self) -> bool:
        """Tell whether any cost may be curved. A kind that is always linear can say so, which spares it derivatives."""
        return True


class NetworkProblem(Problem):
    """A problem that lowers to one network: a list of arcs, or a matrix."""

    num_origins: Any = None
    """The number of rows, if the arcs are the cells of a table."""
    may_be_unbounded: Any = True
    has_free_arcs: Any = False
    """Whether it is a transport problem whose routes have no bounds but 0, and whose cost cannot fall without end."""

    def network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        """Build the network on this back end. With no `dtype`, integers stay integers.

        JAX and PyTorch differentiate this method, so it may use only what their arrays share with NumPy's.
        """
        raise NotImplementedError

    def category(self, curve: Curve) -> str:
        """Name the class of problem in the table of methods, such as "linear" or "entropy transport"."""
        raise NotImplementedError


class _OwnAxes:
    """Gives `AXES`. In a problem with periods, an argument by arc or by node has one more axis."""

    def __init__(self, fields: dict[str, Field]) -> None:
        self.plain = {name: len(field.axes) for name, field in fields.items()}
        self.over_time = {
            name: len(field.axes) + (field.axes[-1:] in (("arc",), ("node",))) for name, field in fields.items()
        }

    def __get__(self, problem: Problem | None, kind: type) -> dict[str, int]:
        return self.plain if problem is None or problem.periods is None else self.over_time


Kind = TypeVar("Kind", bound=type)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(declare,))
def problem_kind(kind: Kind) -> Kind:
    """Make a class a kind of problem: a frozen dataclass that can be batched, saved, and passed through JAX."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(kind)
    made.FIELDS = declarations_of(made)
    made.DATA = tuple(name for name, field in made.FIELDS.items() if field.role in ("ids", "mask", "periods", *NUMBERS))
    has_batches = made.MODEL != "assignment"  # An assignment reads its own batch axes.
    made.AXES = _OwnAxes({name: field for name, field in made.FIELDS.items() if has_batches and field.role in NUMBERS})
    KINDS[made.__name__] = made
    return joins_jax(made)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        names = ", ".join(sorted(KINDS))
        raise InputError(f"problem: expected one of {names}, as from simdflow.read, not {type(problem).__name__}")


def refuse_mixed_arrays(arrays: list[Array]) -> None:
    if "cupy" in sys.modules and {"jax", "cupy"} <= {library(array) for array in arrays}:
        raise InputError("the arguments mix JAX and CuPy arrays: use one kind")


@fused(static=1)
def _breaks_a_rule(kind: type[Problem], *values: Any) -> Any:
    problem = assemble(kind, dict(zip(kind.FIELDS, values, strict=True)))
    masks = (rule.broken for rule in problem.rules())
    return functools.reduce(operator.or_, (mask.any() if np.ndim(mask) else mask for mask in masks), False)
