"""The derivative of an assignment's objective. By the envelope theorem, it moves with the costs that it pays."""

import jax
import jax.numpy as jnp
import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.arrays import Array, at
from simdflow.interop.jax.rules import failed_unless, following, with_no_derivative
from simdflow.models.network import Network
from simdflow.outcome import Outcome
from simdflow.problems.assignment.matrices import dual_bounds


def with_derivatives(results: Outcome, network: Network | None, sign: int) -> Outcome:
    """The results by member, with NaN for each that has no answer. Without a network they are constants."""
    has_answer = (results.status == OPTIMAL) | (results.status == LIMIT)
    data = results.objective
    figures = {name: getattr(results, name) for name in ("objective", "bound", "residual", "prices")}
    if network is not None:
        mate = results.columns
        dual_bound = dual_bounds(network)[0]
        single = jnp.where(dual_bound > -np.inf, -dual_bound, 0)
        paid = sign * jnp.where(mate >= 0, at(network.cost, mate[..., None])[..., 0], single)
        data = network.cost, dual_bound
        for name in ("objective", "bound"):
            figures[name] = following(_total, figures[name], paid, has_answer)
        figures["prices"] = jax.vmap(with_no_derivative)(figures["prices"], data)
    return results._replace(**{name: jax.vmap(failed_unless)(has_answer, one, data) for name, one in figures.items()})


def _total(paid: Array, has_answer: Array) -> Array:
    return jnp.where(has_answer, paid.sum(axis=-1), 0)
