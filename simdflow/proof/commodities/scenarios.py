"""Judges a two-stage plan, on the network of all its scenarios.

The ties on a first-stage arc have multipliers that add up to 0 over the scenarios. With those as tolls, the copies
are a plain network, whose dual bound holds for the tied one too. The checker chooses the tolls itself, so that each
copy has its share of the arc's whole reduced cost.
"""

from dataclasses import dataclass
from typing import Any

from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import times, where
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.scenarios import ties_in, untied
from simdflow.proof.network import gains, tolerance
from simdflow.proof.verdict import Verdict


@dataclass(frozen=True)
class Judge:
    ops: Backend

    def __call__(self, precision: Precision, network: Network, layout: Any, answer: Answer) -> Verdict:
        ops = self.ops
        ties, plain = ties_in(network), untied(network)
        flow = answer.flow
        saving = plain.tension(answer.prices) - (plain.cost + plain.curve.slope(flow))
        toll = _tolls(network, saving, ties.probability[:, None])
        verdict = tolerance.judge_flow(ops, precision, plain, layout, answer, toll=toll)
        has_direction = answer.direction.ndim > 0
        return verdict._replace(
            within_bounds=verdict.within_bounds & _agrees(network, flow),
            cut_side=_is_ray(ops, precision, network, answer.nodes),
            falls_forever=has_direction
            and _agrees(network, answer.direction)
            & tolerance.falls_forever(ops, precision, plain, layout, answer.direction),
        )


def _agrees(network: Network, flow: Array) -> Array:
    """Tell whether each first-stage arc has the very same flow in every scenario."""
    ties = ties_in(network)
    rows = ties.by_scenario(flow)
    return ((rows == rows[0]) | ~ties.is_first).all()


def _tolls(network: Network, values: Array, shares: Array) -> Array:
    """Return the tolls that leave each copy of a first-stage arc its share of the sum of the copies' values."""
    ties = ties_in(network)
    rows = ties.by_scenario(values)
    return where(ties.is_first, rows - shares * rows.sum(axis=0), 0).reshape(-1)


def _is_ray(ops: Backend, precision: Precision, network: Network, ray: Array) -> Array:
    """A copy's share follows the size of its terms, so that the rounding of the sum stays rounding in each."""
    ties, plain = ties_in(network), untied(network)
    plain = plain if plain.gain is not None else plain._replace(gain=1 + 0 * plain.cost)
    sizes = ties.by_scenario(abs(ray[plain.tail]) + abs(times(ray[plain.head], plain.gain)))
    total = sizes.sum(axis=0)
    toll = _tolls(network, plain.tension(ray), sizes / where(total > 0, total, 1))
    return gains.ray_proves(ops, precision, plain, ray, toll) | (plain.lower > plain.upper).any()
