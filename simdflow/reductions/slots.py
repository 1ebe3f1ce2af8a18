"""An assignment whose columns take several rows. Each column is repeated, or else it is solved as transport."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from simdflow import thresholds
from simdflow.answers import OPTIMAL
from simdflow.arrays import Array, at, counts, is_traced, library, namespace, to_host
from simdflow.options import Options
from simdflow.outcome import Outcome, supply_with_capacities
from simdflow.problems import Assignment, Between, Problem, Transport, starts
from simdflow.reductions.base import Reduction
from simdflow.sites import Site, may_call_host, scope_of


class RepeatedColumns(Reduction):
    """A column gets one slot for each row that it can take. All of a column's slots have one price."""

    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        """A program that calls the host leaves the choice between the two reductions to it."""
        if not (isinstance(problem, Assignment) and problem.has_capacity):
            return False
        return not (may_call_host(problem, options) and problem.cost.size and Site.of(problem, options).is_program)

    @classmethod
    def lower(cls, problem: Assignment, options: Options) -> Self:
        problem.check_values()  # An error must name the caller's column, and not a slot.
        guess = starts.for_assignment(problem, options.start)
        start = None if guess is None else _by_slot(problem, guess)
        return cls(problem, problem.in_slots(), dataclasses.replace(options, start=start))

    def lift(self, outcome: Outcome) -> Outcome:
        rows, columns = self.subject.table_shape
        owners = self.subject.slot_owners
        has_slot = np.isin(np.arange(columns), owners)
        places = np.r_[:rows, np.where(has_slot, rows + np.searchsorted(owners, np.arange(columns)), -1)]
        with scope_of(outcome):
            xp = namespace(outcome.prices)

            def by_node(values: Array) -> Array:
                return at(values, xp.broadcast_to(xp.asarray(places), (*values.shape[:-1], places.size)))

            ids = outcome.columns.dtype
            mates = xp.asarray(np.append(owners, -1).astype(ids))[outcome.columns]
            outcome = outcome._replace(
                columns=mates,
                rows=_first_rows(mates, columns).astype(ids),
                prices=by_node(outcome.prices),
                nodes=None if outcome.nodes is None else by_node(outcome.nodes),
                ray=None,
                direction=None,
            )
            return outcome._replace(supply=supply_with_capacities(outcome))

    @staticmethod
    def lower_claim(problem: Assignment, claim: Outcome) -> Iterator[tuple[Assignment, Outcome]]:
        """A row past its column's capacity gets no slot of its own, which the checker then refuses."""
        rows, count = problem.table_shape
        owners = problem.slot_owners
        columns = to_host(() if claim.columns is None else claim.columns)
        slots = None
        if columns.shape == (rows,) and np.isin(columns, np.arange(-1, count)).all():
            columns = columns.astype(int)
            order = np.argsort(columns, kind="stable")
            rank = np.empty_like(order)
            rank[order] = np.arange(rows) - np.searchsorted(columns[order], columns[order])
            first = np.searchsorted(owners, np.arange(count + 1))
            slots = first[columns] + rank
            slots = np.where(columns < 0, -1, np.where(slots < first[columns + 1], slots, owners.size))

        def by_slot(values: Any) -> Any:
            return _by_slot(problem, to_host(values)) if np.shape(values) == (rows + count,) else None

        yield (
            problem.in_slots(),
            claim._replace(columns=slots, prices=by_slot(claim.prices), nodes=by_slot(claim.nodes)),
        )


class SlotsAsTransport(Reduction):
    """Where the slots would be too many, each row ships one unit, and each column takes up to its capacity."""

    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        if not (isinstance(problem, Assignment) and problem.has_capacity and type(problem.cost) is np.ndarray):
            return False
        is_plain = problem.unmatched_cost is problem.row_mask is problem.col_mask is None and problem.cost.size > 0
        is_free = options.is_automatic and not is_traced(options.guess, *options.traced)
        rows, columns = problem.table_shape
        slots = problem.slot_owners.size
        return is_plain and is_free and rows * slots > thresholds.SLOT_CELLS and slots > 4 * columns

    @classmethod
    def lower(cls, problem: Assignment, options: Options) -> Self:
        problem.check_values()
        rows, columns = problem.table_shape
        capacity = np.bincount(problem.slot_owners, minlength=columns)
        supply = 1 if rows <= capacity.sum() else Between(0, 1)
        demand = capacity if rows >= capacity.sum() else Between(0, capacity)
        cost = problem.cost
        cost = 0 - cost.astype(np.result_type(cost.dtype, np.int64)) if problem.maximize else cost
        start = None if problem.maximize else starts.for_assignment(problem, options.start)
        return cls(problem, Transport(supply, demand, cost), dataclasses.replace(options, strict=False, start=start))

    def lift(self, outcome: Outcome) -> Outcome | None:
        """It gives up unless every member is optimal, so that a failure is explained in terms of the assignment."""
        if np.any(outcome.status != OPTIMAL):
            return None
        rows, columns = self.subject.table_shape
        slots = self.subject.slot_owners.size
        sign = -1 if self.subject.maximize else 1
        mates = np.where(outcome.flow.any(axis=-1), outcome.flow.argmax(axis=-1), -1)
        # A row or column that is left idle could have any price past 0.
        by_row, by_column = outcome.prices[..., :rows], outcome.prices[..., rows:]
        by_row = np.minimum(by_row, 0) if rows > slots else by_row
        by_column = np.maximum(by_column, 0) if rows < slots else by_column
        matching = Outcome(
            status=outcome.status,
            objective=sign * outcome.objective,
            bound=sign * outcome.bound,
            residual=0.0 * outcome.residual,
            iterations=outcome.iterations,
            prices=sign * np.concatenate([by_row, by_column], axis=-1) + 0,
            columns=mates,
            rows=_first_rows(mates, columns),
            summary=outcome.summary,
        )
        return matching._replace(supply=supply_with_capacities(matching))


def _by_slot(problem: Assignment, by_node: Array) -> Array:
    rows = problem.table_shape[0]
    return by_node[..., np.r_[:rows, rows + problem.slot_owners]]


def _first_rows(mates: Array, columns: int) -> Array:
    """Find the first row that each column takes, or -1."""
    xp = namespace(mates)
    taken = counts(mates, columns)
    # In the order of their columns, the single rows come first.
    first = taken.cumsum(axis=-1) - taken + (mates < 0).sum(axis=-1)[..., None]
    order = xp.argsort(mates, axis=-1) if library(mates) != "numpy" else np.argsort(mates, axis=-1, kind="stable")
    return xp.where(taken > 0, at(order, first), -1)
