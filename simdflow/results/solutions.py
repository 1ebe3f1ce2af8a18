"""The solution classes, and `build`, which makes one. Each attribute is read from the outcome when it is first used."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from simdflow import frames
from simdflow.answers import STATUSES, Certificate, Status
from simdflow.arrays import Array, copy_of, is_traced, library, to_host
from simdflow.kernels.computed import Computed, MemberPlans
from simdflow.outcome import (
    OPTIONAL,
    Outcome,
    Solved,
    Summary,
    certificate_of,
    complete,
    flow_of,
    history_of,
    supply_of,
)
from simdflow.problems.base import NOTHING
from simdflow.problems.snapshots import snapshot
from simdflow.problems.trees import joins_jax
from simdflow.records import assemble, assign, copy_with, fields_of, is_stored
from simdflow.results import applying, members
from simdflow.sites import scope_of

KINDS: dict[str, Any] = {}
"""Every class of solution, by its name."""
STATIC = ("method", "backend", "tol")
"""The attributes that are part of a JAX pytree's structure, unless they were traced."""


class _Result:
    """An attribute that is found from the solution on first use, and then stored. A constructor may also set it."""

    def __init__(self, find: Callable[[Any], Any] | None) -> None:
        self.find = find

    def __set_name__(self, kind: type, name: str) -> None:
        self.name = name

    def __get__(self, solution: Any, kind: type | None = None) -> Any:
        if solution is None:  # This tells the dataclass that the field has no default.
            raise AttributeError(self.name)
        if solution.converter is not None:
            value = solution.converter(self.name)
        else:
            value = getattr(solution.outcome, self.name) if self.find is None else self.find(solution)
        assign(solution, **{self.name: value})
        return value


def result(find: Callable[[Any], Any] | None = None) -> Any:
    """Declare an attribute that this function finds. By default it is the outcome's field of the same name."""
    return _Result(find)


def derived(find: Callable[[Outcome], Any]) -> Any:
    """Declare an attribute that may have to be worked out from the outcome, on the device where that lies."""

    def on_device(solution: Any) -> Any:
        with scope_of(solution.outcome):
            return find(solution.outcome)

    return result(on_device)


def unpacked(name: str) -> Any:
    """Declare an attribute that a tiny assignment makes only if it is needed. Elsewhere its default is None."""

    def unpack(solution: Any) -> Any:
        if solution.packed is None:
            return None
        function, *arguments = solution.packed
        assign(solution, **(parts := function(*arguments)))
        return parts[name]

    return result(unpack)


def _status_of(solution: Any) -> Any:
    """Under JAX a status must be an array, so it is a `Status`. Elsewhere it is text."""
    code = solution.outcome.status
    if library(code) == "jax":
        return Status(code)
    return Status(code).names() if np.ndim(code) else STATUSES[code]


def _split(solution: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a solution for JAX. One from the host holds text and numbers that JAX refuses, so those are converted."""
    values = fields_of(solution)
    fixed = {name: values.pop(name) for name in STATIC if isinstance(values[name], str | float | int)}
    if isinstance(status := values["status"], str) or getattr(status, "dtype", np.dtype(int)).kind == "U":
        values["status"] = Status.of(status)
        values |= {name: np.float64(values[name]) for name in ("objective", "bound") if type(values[name]) is int}
        if isinstance(values["flow"], Computed | MemberPlans):
            values |= {"flow": None, "certificate": values["certificate"]._replace(direction=None)}
    return values, fixed


class _Keeping:
    """What a solution keeps besides its public attributes. A loaded or reconstructed one has none of these."""

    outcome: Any = unpacked("outcome")
    snapshot: Any = unpacked("snapshot")
    """A copy of the problem as it was solved. The caller may go on to change the arrays of `problem`."""
    packed: tuple[Any, ...] | None = None
    """For a tiny assignment: a function, and its arguments, that make the outcome, the problem and the snapshot."""
    plain: Any = None
    """If the results are PyTorch tensors: the same solution in arrays."""
    converter: Any = None
    """If the results are in another library than the solve's: the function that gives one of them by name."""
    given: Mapping[str, Any] = NOTHING
    """If the results are PyTorch tensors: the arguments that hold tensors, as the caller gave them."""
    paid: Any = None
    """What each row of an assignment pays, if its matrix was too large for the snapshot to copy."""

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = joins_jax(cls, _split)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(_Keeping):
    """The answer to a problem, with its proof.

    In a batch, each attribute has the batch axes first. docs/reference.md describes the attributes in full.

    Attributes
    ----------
    status : str
        "optimal", "infeasible", "unbounded" or "limit". Under a JAX trace it may also be "invalid".
    objective, bound : number
        The flow's cost, and the least cost that the prices prove possible.
    residual : float
        The largest imbalance, as a share of the largest amount that a node ships.
    flow : array, by arc
    prices : array, by node
        The dual solution. On an arc strictly between its bounds, the tail's price less the head's is the marginal cost.
    supply : array, by node
        What each node ships.
    certificate : Certificate
        The proof that there is no optimum, as `nodes`, `ray` and `direction`.
    iterations : int
    history : dict of arrays
        The iteration, objective, bound and residual at each check.
    problem : problem
    method, backend : str
        What really ran.
    tol : float
        The tolerance of the proof, or 0 if it was checked in integers.
    arrival_prices : array or None
        Where nodes have a capacity or a cost, the price at which arcs arrive at each node.
    stock : array by period and node, or None
        In a plan over time, what each node holds at the end of each period.
    storage_prices, capacity_prices : array by node, or None
        With several commodities, what one more unit of a node's storage, and of its capacity, would save.
    stock_direction : array or None
        If a plan over time is unbounded, the stock's part of `certificate.direction`.
    """

    ROWS: ClassVar[str | None] = None
    """What the rows of `prices` stand for, if there are several commodities."""

    status: Any = result(_status_of)
    objective: Any = result()
    bound: Any = result()
    residual: Any = result()
    flow: Any = result(lambda solution: flow_of(solution.outcome))
    prices: Any = result()
    supply: Any = derived(supply_of)
    certificate: Certificate = derived(certificate_of)
    iterations: Any = result()
    history: dict[str, Array] = derived(history_of)
    problem: Any = unpacked("problem")
    method: str = result(lambda solution: solution.outcome.summary.method)
    backend: str = result(lambda solution: solution.outcome.summary.backend)
    tol: float = result(lambda solution: solution.outcome.summary.tol)
    arrival_prices: Any = field(default=None, kw_only=True)
    stock: Any = field(default=None, kw_only=True)
    stock_direction: Any = field(default=None, kw_only=True)
    storage_prices: Any = field(default=None, kw_only=True)
    capacity_prices: Any = field(default=None, kw_only=True)
    _feasible_flow: Any = field(default=None, kw_only=True)
    """The outcome's `feasible_flow`, under the name that it has in saved files."""

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status!r}, objective={self.objective}, "
            f"method={self.method!r}, backend={self.backend!r})"
        )

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        """Count the members of a batch, along its first axis."""
        return self._batch()[0]

    def __getitem__(self, key: Any) -> Self:
        """Return a member of a batch, as an ordinary solution with its own problem."""
        index = members.index_of(key, self._batch())
        member: Any = build(*members.member_of(self.on_arrays, index))
        return member if self.plain is None else member.restate(**members.tensors_of(self, index), plain=member)

    def _batch(self) -> tuple[int, ...]:
        if not (shape := tuple(np.shape(self.objective))):
            raise TypeError("this is the solution of one problem, and only a batch has members")
        return shape

    def each_member(self, is_padded: bool = False) -> Iterator["Solution"]:
        """Yield the members of a batch in arrays, in the order of `numpy.ndindex`."""
        for index in np.ndindex(self._batch()):
            yield build(*members.member_of(self.on_arrays, index, is_padded))

    @property
    def reduced_costs(self) -> np.ndarray:
        """By arc, its marginal cost less the difference of prices. That includes its head's fee and toll.

        In a batch, a member with no optimum has NaN.
        """
        from simdflow.analysis.costs import reduced_costs

        return reduced_costs(self)

    def paths(self, *, origin: Any = None, to: Any = None) -> Sequence[Any]:
        """Decompose the flow into paths and cycles.

        Parameters
        ----------
        origin, to : node, optional
            Keep only the paths that start at this node, or that end at this one.

        Returns
        -------
        sequence
            The paths and then the cycles, largest first. Each has `nodes`, `arcs` and `amount`. With gains, periods,
            products or scenarios, it also has what is `delivered`, the `periods` of its arcs, and its `row`.

        Raises
        ------
        InputError
            Unless this is the optimum of one flow on arcs.

        Examples
        --------
        >>> import simdflow as sf
        >>> int(sf.min_cost_flow([0, 1], [1, 2], 1, [5, 0, -5]).paths()[0].amount)
        5
        """
        from simdflow.analysis.paths import paths

        return paths(self, origin, to)

    def cost_ranges(self, arcs: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Find how far each arc's cost may move, with the others fixed, while this flow stays optimal.

        Parameters
        ----------
        arcs : index, optional
            The arcs to ask about, as an index into `flow`. By default it is all of them.

        Returns
        -------
        low, high : array
            The least and the greatest such cost of each arc.

        Raises
        ------
        InputError
            Unless this is the optimum of one problem with linear costs and no gains.

        Examples
        --------
        >>> import simdflow as sf
        >>> low, high = sf.min_cost_flow([0, 0], [1, 1], [1, 4], [5, -5]).cost_ranges()
        >>> float(high[0])
        4.0
        """
        from simdflow.analysis.ranges import cost_ranges

        return cost_ranges(self, arcs)

    def save(self, path: Any) -> None:
        """Write the answer, its proof and its problem as one `.npz` file, which `simdflow.load` reads.

        Parameters
        ----------
        path : str, path or binary file
            A path is written whole or not at all.

        Raises
        ------
        InputError
            Under a JAX trace, with a `Custom` cost, or for a very large cloud's entropic plan from XLA or in a batch.

        Examples
        --------
        >>> import io, simdflow as sf
        >>> sf.min_cost_flow([0], [1], 3, [2, -2]).save(io.BytesIO())
        """
        from simdflow.formats import saved

        saved.save(self.on_arrays, path)

    def to_frame(self, part: str = "arcs") -> Any:
        """Make a pandas frame of the answer, under the problem's own names.

        Parameters
        ----------
        part : str
            "arcs", "nodes", "paths" or "ranges"; for a matrix "arcs", "nodes" or "plan"; for traffic also "skims".

        Returns
        -------
        pandas.DataFrame
            docs/tables.md lists the columns. A batch's frame starts with the column `member`.

        Raises
        ------
        InputError
            For a part that this problem lacks, or under a JAX trace.

        Examples
        --------
        >>> import simdflow as sf
        >>> sf.min_cost_flow([0], [1], 3, [2, -2]).to_frame()["flow"].tolist()
        [2]
        """
        return frames.frame_of(self.on_arrays, part)

    def _repr_html_(self) -> str | None:
        return frames.html_of(self.on_arrays)

    @property
    def on_arrays(self) -> "Solution":
        """The solution with arrays in place of any tensors."""
        return self if self.plain is None else self.plain

    @property
    def as_solved(self) -> Any:
        """The problem as it was when it was solved. Before its numbers are read, see `snapshots.unchanged`."""
        plain = self.on_arrays
        return plain.problem if plain.snapshot is None else plain.snapshot

    def is_pending(self, name: str) -> bool:
        """Tell whether an attribute is still to be found on first use."""
        return not is_stored(self, name) and (self.outcome is None or getattr(self.outcome, name, None) is None)

    def as_start(self) -> Solved:
        """Return what a later solve can start from."""
        plain = self.on_arrays
        outcome = plain.outcome
        if outcome is not None and type(outcome.flow) is np.ndarray and outcome.marginal_costs is outcome.times is None:
            own = Outcome(prices=outcome.prices, flow=outcome.flow, supply=outcome.supply, summary=outcome.summary)
            return Solved(plain.as_solved, own)
        parts = {name: getattr(plain, name, None) for name in ("columns", "marginal_costs", "origins", "origin_flow")}
        if plain.flow is not None and not isinstance(plain.flow, Computed | MemberPlans):
            parts |= {"flow": plain.flow, "supply": plain.supply}
        summary = Summary() if outcome is None else outcome.summary
        return Solved(plain.as_solved, Outcome(prices=plain.prices, summary=summary, **parts))

    def restate(self, **parts: Any) -> Self:
        """Return the same solution with other arrays, such as tensors, for some attributes."""
        return copy_with(self, **parts)


class Coupling:
    """What a transport plan and a matching share: each moves the rows' amounts to the columns."""

    def apply(self, values: Any, *, transpose: bool = False, mean: bool = False) -> Any:
        """Return ``plan @ values``, without storing a plan that is computed. A matching's plan holds ones.

        Parameters
        ----------
        values : vector or matrix
            One entry or one row for each column. In a batch it may have the batch's axes first.
        transpose : bool
            If true, return ``plan.T @ values``, whose values are for the rows.
        mean : bool
            If true, divide each row of the result by its mass. That is the barycentric map. A row of no mass gives 0.

        Returns
        -------
        array
            It is in the caller's array library, and is differentiable in the values and wherever the plan is.

        Raises
        ------
        InputError
            If the values are not finite numbers, or have the wrong length.

        Examples
        --------
        >>> import simdflow as sf
        >>> sf.transport([3, 1], [2, 2], [[1, 2], [4, 3]]).apply([0, 6], mean=True).tolist()
        [2.0, 6.0]
        """
        return applying.apply(self, values, transpose, mean)

    @property
    def transport_cost(self) -> Any:
        """``sum(plan * cost)``: the objective without its entropy, quadratic, `Soft` or unmatched terms."""
        return applying.transport_cost(self)


@dataclass(frozen=True, eq=False, repr=False)
class Matching(Solution, Coupling):
    """The solution of an assignment problem. Its `flow` is None.

    Attributes
    ----------
    columns : array, by row
        Each row's column, or -1 if it stays single.
    rows : array, by column
        Each column's row, or -1.
    """

    columns: Array = result()
    rows: Array = result()

    @property
    def potentials(self) -> tuple[Array, Array]:
        """The dual variables `u, v`. For each matched pair, ``u[i] + v[j]`` is its cost."""
        rows = self.columns.shape[-1]
        return self.prices[..., :rows], 0 - self.prices[..., rows:]


@dataclass(frozen=True, eq=False, repr=False)
class SharedFlow(Solution):
    """The solution of a multicommodity flow. Its `flow`, `prices` and `supply` have a row for each commodity.

    Attributes
    ----------
    arc_prices : array, by arc
        What one more unit of `upper` would save. If infeasible, the weights of the arcs that are too narrow.
    marginal_costs : array, by arc
        What one more unit of the arc's total costs, with that price.
    """

    ROWS = "commodity"
    arc_prices: Array = result()
    marginal_costs: Array = result()


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioFlow(Solution):
    """The solution of a stochastic flow. Its `objective` is the expected cost.

    `flow`, `prices` and `supply` have a row for each scenario. A price is the slope of the expected cost, so it has its
    scenario's probability as a factor.

    Attributes
    ----------
    scenario_costs : array, by scenario
        What the plan costs if that scenario comes true, the first stage included.
    """

    ROWS = "scenario"
    scenario_costs: Array = result()


def _skims_of(solution: Any) -> Array:
    """All pairs of zones may be far more than those with trips, so the skims are found only if they are read."""
    from simdflow.analysis.skims import find_skims

    outcome = solution.outcome
    if outcome.skims is not None:
        return outcome.skims
    return find_skims(solution.as_solved, outcome.times, outcome.summary.backend or None)


@dataclass(frozen=True, eq=False, repr=False)
class Traffic(Solution):
    """A traffic equilibrium.

    Attributes
    ----------
    times : array, by link
        The travel time at the equilibrium.
    skims : array, by origin and destination
        The quickest time between each pair of zones.
    origins : array
        The zones that trips leave. `origin_flow` and `prices` have a row for each.
    origin_flow : array, by origin and link
    """

    ROWS = "origin"
    times: Array = result(lambda solution: copy_of(solution.outcome.times))
    """This is a copy, so that the skims do not depend on what the caller does to it."""
    skims: Array = result(_skims_of)
    origins: Array = result()
    origin_flow: Array = result()


def build(problem: Any, outcome: Outcome) -> Solution:
    """Wrap a problem's outcome in the solution class of its kind. This is the one place where a solve does that."""
    parts = {"problem": problem}
    is_jax = type(outcome.prices) is not np.ndarray and library(outcome.prices) == "jax"
    if is_jax:  # A result that was found on first use could be found inside some later trace, and would leak from it.
        with scope_of(outcome):
            outcome = complete(outcome)
    if not (is_jax and is_traced(outcome.prices)):
        parts["snapshot"] = kept = snapshot(problem)
        if kept.uncopied and outcome.columns is not None and not problem.batch_shape:
            parts["paid"] = problem.costs_paid(to_host(outcome.columns))
    if outcome.arrival_prices is not None or outcome.feasible_flow is not None:
        parts |= {"arrival_prices": outcome.arrival_prices, "_feasible_flow": outcome.feasible_flow}
    if problem.needs_expansion:
        parts |= {name: getattr(outcome, name) for name in OPTIONAL}
    parts["outcome"] = outcome
    return assemble(KINDS[problem.RESULT], parts)


def converting(plain: Solution, converter: Callable[[str], Any], /, **parts: Any) -> Solution:
    """Restate a solution in another array library. Each result but these `parts` is converted when it is first read."""
    parts |= {"converter": converter, "problem": plain.problem, "snapshot": plain.snapshot}
    for name in (*OPTIONAL, "_feasible_flow"):
        if name not in parts and getattr(plain, name) is not None:
            parts[name] = converter(name)
    return assemble(KINDS[type(plain).__name__], parts)
