"""Sinkhorn's method on the factors of the rows and columns, for any kernel that can multiply a vector.

Source: Thibault, Chizat, Dossal and Papadakis, "Overrelaxed Sinkhorn-Knopp Algorithm for Regularized Optimal
Transport".

Invariant: the plan is the kernel with scaled rows and columns. Near the end each step is lengthened by Young's factor,
from the rate seen so far. A sweep is two products and no exponential, which is several times less than one of
`row_action`. But nothing guards against underflow, so it gives up where that or a slow rate shows.
"""

import math
from collections.abc import Callable

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, signed
from simdflow.kernels.numba.elementary import add_in_lanes

WINDOW = 6  # sweeps over which the rate is measured
MOST_FACTOR = 1.95
NEAR_BEST = 0.6  # The factor rises only if the rate is over this power of the best that the factor allows.
TRIAL_SWEEPS, MOST_SWEEPS = 60, 900  # After each so many, it gives up if that pace would not end it by the last.
FARTHEST = 1e120  # A product of two larger factors, or of two smaller ones, could leave the floats' range.

Product = Callable[[np.ndarray], np.ndarray]


@helper
def overrelaxed(ratio: float, factor: float) -> float:
    """Lengthen a step that would scale a line by this ratio. A long step stays as it is, since it could overshoot."""
    return 1 + factor * (ratio - 1) if abs(ratio - 1) < 0.25 else ratio


@kernel
def youngs_factor(factor: float, rate: float, error: float) -> float:
    """Return the best factor, given the rate at which the error has been falling with this one."""
    if not (factor - 1 < rate < 1 and error < 0.25):
        return factor
    plain = min((rate + factor - 1) ** 2 / (rate * factor * factor), 1.0)
    return min(max(factor, 2 / (1 + np.sqrt(1 - plain))), MOST_FACTOR)


class Scalings:
    """The products are those of the kernel with a vector by column, and of its transpose with one by row."""

    def __init__(self, products: tuple[Product, Product], masses: tuple[np.ndarray, np.ndarray], tol: float) -> None:
        self.products = products
        self.masses = masses
        self.tol = tol
        self.factors = tuple(1.0 * (side > 0) for side in masses)
        self.largest = max(float(side.max()) for side in masses)
        self.sweeps = 0
        self.trial_error = self.error = math.inf
        """The worst imbalance, as a share of the largest mass. A small line is held to the root of `tol`."""
        self.overrelaxation = 1.0
        self.since = 0, math.inf
        """The sweeps and the imbalances' norm when the overrelaxation last changed."""
        self.has_failed = False

    @property
    def is_done(self) -> bool:
        return self.error <= self.tol

    def sweep(self) -> None:
        """Scale the rows, and then the columns."""
        limits = self.largest, 1 / math.sqrt(self.tol)
        found = [
            _rescale(
                self.factors[side],
                self.products[side](self.factors[1 - side]),
                self.masses[side],
                self.overrelaxation,
                *limits,
            )
            for side in range(2)
        ]
        self.error = max(worst for worst, _ in found)
        self.sweeps += 1
        self.has_failed = self.error == math.inf
        if self.sweeps % WINDOW == 0 and not (self.has_failed or self.is_done):
            self._adapt(math.sqrt(sum(squares for _, squares in found)))

    def balance_rows(self) -> None:
        """Take the plain step for the rows alone, so that each ships exactly its mass."""
        _rescale(self.factors[0], self.products[0](self.factors[1]), self.masses[0], 1.0, self.largest, 1.0)

    def _adapt(self, norm: float) -> None:
        """Raise the overrelaxation if the error falls more slowly than it allows. Otherwise it may be too high.

        Near the best factor the error oscillates, so the rate is taken over all the sweeps with this factor.
        """
        sweeps, earlier = self.since
        old = self.overrelaxation
        rate = (norm / earlier) ** (1 / (self.sweeps - sweeps))
        higher = min(youngs_factor(old, rate, norm), (old + 2) / 2)
        if earlier == math.inf or (rate > (old - 1) ** NEAR_BEST and higher > old):
            self.overrelaxation, self.since = higher, (self.sweeps, norm)
        elif self.sweeps - sweeps > WINDOW and old > 1.5:
            self.overrelaxation, self.since = 2 - 1.5 * (2 - old), (self.sweeps, norm)
        if self.sweeps % TRIAL_SWEEPS == 0:
            hoped = self.error * min(self.error / self.trial_error, 1) ** ((MOST_SWEEPS - self.sweeps) / TRIAL_SWEEPS)
            self.has_failed, self.trial_error = hoped > self.tol, self.error


@kernel
def _rescale(
    factors: np.ndarray, sums: np.ndarray, masses: np.ndarray, overrelaxation: float, largest: float, leeway: float
) -> tuple[float, float]:
    """Return the worst imbalance before the step, and the mean square of the relative ones.

    The worst is infinite if a factor is out of range.
    """
    worst, squares, total = 0, 0.0, 0.0
    for i in range(np.uint64(factors.size)):
        ratio = masses[i] / (sums[i] * factors[i]) if masses[i] else 1.0
        factors[i] *= overrelaxed(ratio, overrelaxation)
        is_in_range = (factors[i] > 1 / FARTHEST) & (factors[i] < FARTHEST) | (masses[i] == 0)
        error = abs(ratio - 1) * max(masses[i] * (1 / largest), 1 / leeway) if is_in_range else np.inf
        worst = max(worst, signed(np.float64(error).view(np.int64)))  # As integers, the maximum runs in vectors.
        squares, total = add_in_lanes(squares, masses[i] * (1 / ratio - 1) ** 2), add_in_lanes(total, masses[i])
    return np.int64(worst).view(np.float64), squares / total
