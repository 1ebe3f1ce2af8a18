"""The families whose slope is a logarithm."""

from collections import namedtuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import signs_of
from simdflow.kernels.rules import exp, finite_log, log, maximum, minimum, where

SHUT = 800  # A price that lies so many entropy weights under its routes gives them exactly no flow.


def _per(weight: Array) -> Array:
    """One over a weight, and finite if that is 0."""
    return minimum(1 / abs(weight), float(np.finfo(weight.dtype).max))


def _growth(exponent: Array) -> Array:
    return minimum(exp(exponent), float(np.finfo(exponent.dtype).max) ** 0.5)


def _solve_log_and_line(slope: Array, weight: Array, line: Array) -> Array:
    """The x with `weight*log(x) + line*x == slope`, by Wright's function: y + log(y) = z, for y = line*x/weight."""
    z = minimum(maximum(slope * _per(weight) + finite_log(line * _per(weight)), -40), 1e18)
    soft = where(z > 30, z, where(z < -12, exp(z), log(1 + exp(z))))
    y = soft * (1 - log(1 + soft) / (2 + soft))  # Winitzki's estimate, within 2%
    for _ in range(3):
        y = y * ((1 + z - log(y)) / (1 + y))
    return where(
        (y > 1) & (line > 0), where(z < 1e18, y * weight, slope) / line, exp(slope * _per(weight) - y * (line > 0))
    )


class _Positive(Curve):
    __slots__ = ()
    scales, is_signed = True, False

    def domain(self) -> tuple[Operand, Operand]:
        return 0.0, np.inf


class Entropy(namedtuple("Entropy", "weight"), _Positive):
    """`weight * x * (log(x) - 1)`."""

    def value(self, flow: Array) -> Operand:
        return self.weight * flow * (finite_log(flow) - 1)

    def size(self, flow: Array) -> Array:
        return self.weight * flow * (abs(finite_log(flow)) + 1)

    def slope(self, flow: Array) -> Operand:
        return self.weight * finite_log(flow)

    def inverse_slope(self, slope: Array) -> Array:
        return exp(slope * _per(self.weight))

    def compliance(self, flow: Array) -> Operand:
        return flow * _per(self.weight)

    def stiffness(self, flow: Array) -> Operand:
        return self.weight

    def moved(self, flow: Array, rise: Array) -> Array:
        return flow * _growth(rise * _per(self.weight))

    def proximal_step(self, centre: Array, slope: Array, weight: Array) -> Array:
        return _solve_log_and_line(slope + weight * centre, self.weight, weight)

    def conjugate(self, slope: Array, flow: Array) -> Array:
        return self.weight * flow

    def common_stiffness(self) -> Operand:
        return None if self.weight.ndim else self.weight

    def is_flat(self) -> Operand:
        return self.weight == 0

    def regularised(self, epsilon: Array, amount: Array) -> "Entropy":
        return Entropy(maximum(self.weight, epsilon))


class QuadraticEntropy(namedtuple("QuadraticEntropy", "quadratic weight"), _Positive):
    """`quadratic * x**2 + weight * x * (log(x) - 1)`."""

    def value(self, flow: Array) -> Operand:
        return self.quadratic * flow * flow + Entropy(self.weight).value(flow)

    def size(self, flow: Array) -> Array:
        return self.quadratic * flow * flow + Entropy(self.weight).size(flow)

    def slope(self, flow: Array) -> Operand:
        return 2 * self.quadratic * flow + self.weight * finite_log(flow)

    def inverse_slope(self, slope: Array) -> Array:
        return _solve_log_and_line(slope, self.weight, 2 * self.quadratic)

    def compliance(self, flow: Array) -> Operand:
        return flow * _per(self.stiffness(flow))

    def stiffness(self, flow: Array) -> Operand:
        return self.weight + 2 * self.quadratic * flow

    def proximal_step(self, centre: Array, slope: Array, weight: Array) -> Array:
        return _solve_log_and_line(slope + weight * centre, self.weight, 2 * self.quadratic + weight)

    def conjugate(self, slope: Array, flow: Array) -> Array:
        return (self.weight + self.quadratic * flow) * flow

    def is_flat(self) -> Operand:
        return (self.weight == 0) & (self.quadratic == 0)

    def regularised(self, epsilon: Array, amount: Array) -> "QuadraticEntropy":
        return self._replace(weight=maximum(self.weight, epsilon - 2 * self.quadratic * amount))


class EntropicProximal(namedtuple("EntropicProximal", "log_centre weight"), _Positive):
    """`weight * x * (log(x) - log_centre - 1)`: the divergence from a centre that may be too small for a float."""

    def value(self, flow: Array) -> Operand:
        return flow * (self.slope(flow) - self.weight)

    def slope(self, flow: Array) -> Operand:
        return self.weight * (finite_log(flow) - self.log_centre)

    def inverse_slope(self, slope: Array) -> Array:
        return exp(self.log_centre + slope * (1 / self.weight))

    def compliance(self, flow: Array) -> Operand:
        return flow * (1 / self.weight)

    def stiffness(self, flow: Array) -> Operand:
        return self.weight

    def moved(self, flow: Array, rise: Array) -> Array:
        return flow * _growth(rise * _per(self.weight))

    def conjugate(self, slope: Array, flow: Array) -> Array:
        return self.weight * flow

    def regularised(self, epsilon: Array, amount: Array) -> "EntropicProximal":
        return self._replace(weight=maximum(self.weight, epsilon))


class Divergence(namedtuple("Divergence", "prior"), Curve):
    """`|x| * log(x/prior) - |x| + |prior|`, with the prior's sign."""

    scales = True

    def _log_ratio(self, flow: Array) -> Array:
        return finite_log(flow / where(self.prior == 0, 1, self.prior))

    def value(self, flow: Array) -> Operand:
        return abs(flow) * self._log_ratio(flow) + (abs(self.prior) - abs(flow))

    def size(self, flow: Array) -> Array:
        return abs(flow * self._log_ratio(flow)) + abs(self.prior) + abs(flow)

    def slope(self, flow: Array) -> Operand:
        return where(self.prior < 0, -self._log_ratio(flow), where(self.prior > 0, self._log_ratio(flow), 0))

    def inverse_slope(self, slope: Array) -> Array:
        return where(self.prior == 0, 0, self.prior * exp(where(self.prior < 0, -slope, slope)))

    def compliance(self, flow: Array) -> Operand:
        return abs(flow)

    def stiffness(self, flow: Array) -> Operand:
        return 1.0

    def moved(self, flow: Array, rise: Array) -> Array:
        return flow * (where(flow < 0, _growth(-rise), _growth(rise)) if self.is_signed else _growth(rise))

    def conjugate(self, slope: Array, flow: Array) -> Array:
        return abs(flow) - abs(self.prior)

    def domain(self) -> tuple[Operand, Operand]:
        return signs_of(self.prior)

    def resting_flow(self, typical: Array) -> Array:
        return self.prior


class PositiveDivergence(Divergence):
    """The divergence from a prior with no negative entry."""

    is_signed = False

    def common_stiffness(self) -> Operand:
        return 1.0
