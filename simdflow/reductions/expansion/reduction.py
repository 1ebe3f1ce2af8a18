"""Restates a plan as the same kind of problem with no periods and no terms at its nodes, and lifts its answer."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from simdflow.answers import INFEASIBLE, UNBOUNDED
from simdflow.arrays import Array, Operand, is_tensor, library, namespace, working_on
from simdflow.kernels.rules import where
from simdflow.models.precision import Granted
from simdflow.options import DEFAULTS, Options
from simdflow.outcome import Outcome, Solved, complete
from simdflow.problems import MinCostFlow, Problem, layers
from simdflow.records import assign
from simdflow.reductions.base import Reduction
from simdflow.reductions.expansion import claims
from simdflow.reductions.expansion.arcs import Layout
from simdflow.reductions.node_terms.arcs import Group, join, may_be_negative
from simdflow.reductions.node_terms.reduction import extended_solve
from simdflow.sites import scope_of

TOL_SHARE = 0.25
"""Of the tolerance, for the methods that end within it and not on a vertex. The caller's answer leaves out the flows on
the added arcs, and those that `certify` puts back have a little more error."""


@dataclasses.dataclass
class Expansion(Reduction):
    layout: Layout
    places: dict[str, slice]
    """Where each group lies among the arcs. The caller's are "own"."""
    weight: Any
    """By product, as a column: the lowered problem counts each in units of the room that it takes. Or 1."""

    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        return problem.needs_expansion

    @classmethod
    def lower(cls, problem: Any, options: Options, like: Layout | None = None) -> Self:
        """Expand the plan. With `like`, it gets the same arcs as that layout of the same data."""
        arrays = problem.arrays()
        is_on_cuda = library(*arrays) == "cupy"
        with np.errstate(all="ignore"), working_on(*arrays) if is_on_cuda else contextlib.nullcontext():
            layout = Layout(problem, {} if like is None else like.owners)
            lower = _lower_products if problem.LAYER == ("commodity",) else _lower_flows
            lowered, groups, weight = lower(problem, layout)
        assign(lowered, derived_from=problem.derived_from or problem, tol_share=TOL_SHARE if lowered.LAYER else 1)
        ends = list(itertools.accumulate((group.count for group in groups.values()), initial=0))
        places = dict(zip(groups, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        return cls(
            problem, lowered, dataclasses.replace(options, start=_start_for(lowered, options)), layout, places, weight
        )

    def by_arc(self, values: Operand) -> Any:
        """Return the caller's arcs' part of values on the lowered arcs."""
        return None if values is None else self.shaped(values[..., self.places["own"]], self.layout.arcs)

    def by_node(self, values: Operand) -> Any:
        return self.shaped(values[..., : self.layout.count * self.layout.nodes], self.layout.nodes)

    def shaped(self, values: Array, width: int) -> Array:
        """Give values that lie period by period the caller's axes."""
        periods = () if self.subject.periods is None else (self.layout.count,)
        return values.reshape(*values.shape[:-1], *periods, width)

    def of_group(self, name: str, values: Array) -> Array:
        """Return a group's part of values on the lowered arcs, by node."""
        spread = self.layout.spread(values[..., self.places[name]], self.layout.owners[name])
        return spread[..., 0, :] if self.subject.periods is None else spread

    def _on_arrival(self, values: Array) -> Array:
        layout = self.layout
        own = values[..., : layout.count * layout.nodes].reshape(*values.shape[:-1], layout.count, layout.nodes)
        found = layout.spread(values[..., layout.count * layout.nodes : layout.outside], layout.owners["ways"], own)
        return found[..., 0, :] if self.subject.periods is None else found

    def lift(self, outcome: Outcome) -> Outcome:
        with scope_of(outcome), np.errstate(all="ignore"):
            lifted = self._lift_rows(outcome) if self.options.rows else self._lift_solve(complete(outcome))
        tol = outcome.summary.tol
        return lifted.with_summary(
            parts=(Solved(self.lowered, outcome),), tol=tol and Granted(tol / self.lowered.tol_share)
        )

    def _lift_rows(self, outcome: Outcome) -> Outcome:
        """Restate what `iterate` has found."""
        flow, prices = self._in_own_units(outcome.flow), self._per_own_unit(outcome.prices)
        return outcome._replace(
            flow=self.by_arc(flow), prices=self.by_node(prices), objective=outcome.objective + self.fixed_cost()
        )

    def _in_own_units(self, amounts: Operand) -> Any:
        return amounts if amounts is None or type(self.weight) is int else amounts / _beside(amounts, self.weight)

    def _per_own_unit(self, prices: Array) -> Array:
        return prices * _beside(prices, self.weight)

    def fixed_cost(self) -> Any:
        """Return the part of the objective that the lowered problem leaves out."""
        paid = self.layout.fixed_cost()
        if type(paid) is int:
            return paid
        problem = self.subject
        if getattr(problem, "is_stochastic", False):
            paid = paid * problem.probabilities(namespace(paid, problem.probability))
        return paid.sum() if library(paid) == "jax" or is_tensor(paid) else paid.sum().item()

    def restate(self, flow: Array, prices: Array) -> dict[str, Array]:
        """Return the caller's results, from a flow and prices on the lowered network. They may be tensors."""
        base = self.layout.base
        base = base if self.subject.periods is not None or np.ndim(base) < 2 else base[..., 0, :]
        made, taken, short = (self.of_group(name, flow) for name in ("made", "taken", "short"))
        found = {"flow": self.by_arc(flow), "prices": self.by_node(prices)}
        found["supply"] = _beside(flow, base) + (made - taken + short)
        if self.layout.owners["ways"].size:
            found["arrival_prices"] = self._on_arrival(prices)
        if self.subject.periods is not None:
            found["stock"] = self.of_group("stock", flow)
        return found

    def _lift_solve(self, outcome: Outcome) -> Outcome:
        problem, layout = self.subject, self.layout
        flow, direction = self._in_own_units(outcome.flow), self._in_own_units(outcome.direction)
        feasible = (
            flow if outcome.feasible_flow is None else where(outcome.status == UNBOUNDED, outcome.feasible_flow, flow)
        )
        ray = self._per_own_unit(outcome.ray)
        own = self.restate(flow, self._per_own_unit(outcome.prices))
        supply = own["supply"]
        has_integers = flow.dtype.kind == "i" and library(supply) != "jax"
        fixed = self.fixed_cost()
        found = own | {
            "objective": outcome.objective + fixed,
            "bound": outcome.bound + fixed,
            "feasible_flow": self.by_arc(outcome.feasible_flow),
            "direction": self.by_arc(direction),
            "supply": supply.astype(flow.dtype) if has_integers or supply.dtype.kind == "f" else supply,
            "nodes": self.by_node(outcome.nodes),
            "ray": self.by_node(ray),
            "history": outcome.history | {name: outcome.history[name] + fixed for name in ("objective", "bound")},
        }
        if layout.owners["ways"].size:  # Where there is no flow, the ray takes the prices' place, as the proof needs.
            found["arrival_prices"] = where(outcome.status == INFEASIBLE, self._on_arrival(ray), own["arrival_prices"])
        if problem.periods is not None:
            found |= {"stock": self.of_group("stock", feasible), "stock_direction": self.of_group("stock", direction)}
        if outcome.arc_prices is not None:
            found |= self._lift_tolls(outcome)
        if outcome.scenario_costs is not None:
            found["scenario_costs"] = outcome.scenario_costs + _beside(flow, layout.fixed_cost())
        return outcome._replace(**found)

    def _lift_tolls(self, outcome: Outcome) -> dict[str, Array]:
        """Restate the prices of the limits that products share."""
        moved = 0 if type(self.weight) is int else self.layout.own_cost(self.subject.cost)
        marginal = outcome.marginal_costs[self.places["own"]] + _beside(outcome.marginal_costs, moved)
        found = {
            "arc_prices": self.by_arc(outcome.arc_prices),
            "marginal_costs": self.shaped(marginal, self.layout.arcs),
        }
        tolls = where(outcome.status == INFEASIBLE, outcome.arc_prices, outcome.marginal_costs)
        for name, group in (("storage_prices", "stock"), ("capacity_prices", "ways")):
            if self.layout.owners[group].size:
                found[name] = self.of_group(group, tolls)
        return found

    @staticmethod
    def lower_claim(problem: Any, claim: Outcome) -> Iterator[tuple[Any, Outcome]]:
        expansion = Expansion.lower(layers.on_host(problem), DEFAULTS)
        assign(expansion.lowered, tol_share=1)
        yield from ((expansion.lowered, one) for one in claims.lower_claims(expansion, claim))


def _beside(result: Array, data: Any) -> Any:
    """Move the caller's NumPy data to a result that is on a GPU."""
    return namespace(result).asarray(data) if library(result) == "cupy" and isinstance(data, np.ndarray) else data


def _lower_flows(problem: Any, layout: Layout) -> tuple[Any, dict[str, Group], int]:
    """Lower one commodity's plan, or that of several scenarios."""
    data = {name: layout.data(name) for name in ("lower", "upper", "quadratic", "gain")}
    groups = {"own": layout.own_arcs(**data)} | layout.node_arcs(may_be_negative(problem))
    used = [group for name, group in groups.items() if group.count or name == "own"]
    arguments = join(layout.own_cost(problem.cost), used, layout.sides(), problem.lower)
    if not layout.layers:
        return MinCostFlow(**arguments, labels=layout.labels()), groups, 1
    stage = layout.flat(layout.by_period(problem.first_stage))
    xp = namespace(stage)
    stages = [
        xp.broadcast_to(xp.asarray(stage) != 0, (used[0].count,)),
        xp.zeros(sum(one.count for one in used[1:]), dtype=bool),
    ]
    arguments["supply"] = namespace(arguments["supply"]).broadcast_to(
        arguments["supply"], (*layout.layers, layout.outside)
    )
    own = {
        "first_stage": xp.concatenate(stages),
        "probability": problem.probability,
        "scenario_labels": problem.scenario_labels,
    }
    return type(problem)(**arguments, **own, labels=layout.labels()), groups, 1


def _lower_products(problem: Any, layout: Layout) -> tuple[Any, dict[str, Group], Any]:
    """Lower several products. They share the limits on the arcs, the ways in and the stores."""
    own = layout.own_arcs(
        0, layout.data("commodity_upper"), cost=layout.data("commodity_cost"), gain=layout.data("gain")
    )
    groups = {"own": own} | layout.node_arcs(False)
    is_shared = {name: name in ("ways", "stock") for name, group in groups.items() if group.count and name != "own"}
    shared = [own._replace(cost=0, upper=layout.flat(layout.data("upper")), gain=1)]
    shared += [
        Group(*groups[name][:3], upper=groups[name].upper if test else np.inf) for name, test in is_shared.items()
    ]
    added = [groups[name]._replace(upper=np.inf) if test else groups[name] for name, test in is_shared.items()]
    cost, own_cost = layout.own_cost(problem.cost), own.cost
    weight: Any = 1
    if not (type(problem.weight) in (int, float) and problem.weight == 1):
        weight = layout.as_array(problem.weight * 1.0).reshape(-1, 1)
        cost, own_cost = 0, own_cost + cost
    totals = join(cost, shared, layout.sides()[1:], 0)
    flows = join(own_cost, [own, *added], layout.sides(), 0)
    supply = namespace(flows["supply"]).broadcast_to(flows["supply"], (*layout.layers, layout.outside))
    is_limited = flows["upper"] < np.inf  # An infinite factor would make the derivative in the weight NaN.
    lowered = type(problem)(
        flows["tail"],
        flows["head"],
        totals["cost"],
        supply * weight,
        upper=totals["upper"],
        commodity_cost=flows["cost"] / weight,
        commodity_upper=where(is_limited, where(is_limited, flows["upper"], 0) * weight, np.inf),
        gain=flows["gain"],
        labels=layout.labels(),
        commodity_labels=problem.commodity_labels,
    )
    return lowered, groups, weight


def _start_for(lowered: Any, options: Options) -> Any:
    """Restate the start: as the lowered solve that it was lifted from, or else as prices, where those will do."""
    start = options.start
    earlier = extended_solve(start.outcome) if isinstance(start, Solved) else None
    if not lowered.LAYER:
        guess = options.guess
        return earlier or (guess.reshape(-1) if getattr(guess, "ndim", 0) > 1 else guess)
    if not isinstance(start, Solved):
        return start
    shape = lowered.num_layers, lowered.num_nodes, lowered.num_arcs
    is_alike = earlier is not None and (*earlier.outcome.prices.shape, earlier.outcome.flow.shape[-1]) == shape
    return earlier if is_alike else None
