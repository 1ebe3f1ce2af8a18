"""Piecewise linear costs in a stochastic flow, as a parallel arc for each piece. A first-stage arc ties each piece."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from simdflow.answers import INFEASIBLE, UNBOUNDED
from simdflow.arrays import Array, namespace, to_host
from simdflow.costs import PiecewiseLinear
from simdflow.kernels.rules import maximum, minimum
from simdflow.options import DEFAULTS, Options
from simdflow.outcome import Outcome
from simdflow.problems import Problem, layers
from simdflow.proof.verdict import Flaw
from simdflow.records import assign
from simdflow.reductions.base import Reduction
from simdflow.reductions.pieces import parts_within


class ScenarioPieces(Reduction):
    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        return getattr(problem, "is_stochastic", False) and isinstance(problem.cost, PiecewiseLinear)  # type: ignore[attr-defined]

    @classmethod
    def lower(cls, problem: Any, options: Options) -> Self:
        xp = namespace(*problem.arrays())
        shape = problem.num_layers, problem.num_arcs
        pieces = problem.cost.slopes.shape[-1]

        def repeated(values: Any, shape: tuple[int, ...] = shape) -> Any:
            return (
                values
                if type(values) in (int, float) and len(shape) > 1
                else xp.tile(xp.broadcast_to(xp.asarray(values), shape), pieces)
            )

        changes = {name: repeated(getattr(problem, name), shape[1:]) for name in ("tail", "head", "first_stage")}
        changes |= {name: repeated(getattr(problem, name)) for name in ("gain", "quadratic")}
        changes |= {
            name: _divide(problem, xp.broadcast_to(xp.asarray(getattr(problem, name)), shape))
            for name in ("lower", "upper")
        }
        slopes = xp.broadcast_to(xp.asarray(problem.cost.slopes), (*shape, pieces))
        lowered = problem.derive(cost=xp.concatenate([slopes[..., k] for k in range(pieces)], axis=-1), **changes)
        assign(lowered, derived_from=problem.derived_from or problem, tol_share=problem.tol_share)
        return cls(problem, lowered, dataclasses.replace(options, start=None))

    def lift(self, outcome: Outcome) -> Outcome:
        problem = self.subject

        def summed(values: Array) -> Array:
            return values.reshape(problem.num_layers, problem.cost.slopes.shape[-1], problem.num_arcs).sum(axis=1)

        flow = minimum(maximum(summed(outcome.flow), problem.lower), problem.upper).astype(outcome.flow.dtype)
        return outcome._replace(flow=flow, direction=summed(outcome.direction))

    @staticmethod
    def lower_claim(problem: Any, claim: Outcome) -> Iterator[tuple[Any, Outcome]]:
        problem = layers.on_host(problem)
        shape = problem.num_layers, problem.num_arcs
        found = {}
        for name in ("flow", "direction")[: (claim.status != INFEASIBLE) + (claim.status == UNBOUNDED)]:
            if np.shape(getattr(claim, name)) != shape:
                raise Flaw(f"the solution needs its {name}, of shape {shape}")
            found[name] = to_host(getattr(claim, name)).astype(float)
        if "direction" in found:  # Far enough along it, all the change is in the first piece or in the last.
            way = found["direction"]
            is_endless = np.isinf(_divide(problem, np.where(way == 0, 0, np.copysign(np.inf, way))))
            found["direction"] = np.where(is_endless, np.tile(way, problem.cost.slopes.shape[-1]), 0)
        if "flow" in found:
            found["flow"] = _divide(problem, found["flow"])
        yield ScenarioPieces.lower(problem, DEFAULTS).lowered, claim._replace(**found)


def _divide(problem: Any, flow: Array) -> Array:
    """Divide amounts by scenario and arc among the pieces."""
    breakpoints = namespace(flow).asarray(problem.cost.breakpoints)
    return parts_within(
        [breakpoints[..., k] for k in range(breakpoints.shape[-1])], flow, namespace(flow).zeros(flow.shape, np.int8)
    )
