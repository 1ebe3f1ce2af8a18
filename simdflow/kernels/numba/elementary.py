"""`exp`, `log` and sums for Numba's sweeps, in plain arithmetic that vectorises. The C library's do not.

Both functions work in float64, and are right to two units in the last place.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from simdflow.kernels.numba.compiling import declared, helper
from simdflow.kernels.numba.lanes import select

LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # short, so that its product with an exponent is exact
LOG2_LOW = 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the low bits
LEAST, MOST = -707.0, math.log(np.finfo(np.float64).max)
EXP_SERIES = tuple(2 / math.factorial(k) for k in range(1, 14))
ATANH_SERIES = tuple(2 / k for k in range(3, 23, 2))
ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@intrinsic
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(declared(builder, kind, "llvm.fmuladd.f64"), values)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


@intrinsic
def _polynomial(context: Any, coefficients: Any, x: Any) -> Any:
    """The coefficients start at the lowest power. Estrin's scheme spares the CPU a wait for each term."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        fused = declared(builder, kind, "llvm.fmuladd.f64")
        terms, power = [builder.extract_value(values[0], k) for k in range(len(coefficients))], values[1]
        while len(terms) > 1:
            pairs = [
                builder.call(fused, [odd, power, even]) for even, odd in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return numba.float64(coefficients, numba.float64), generate


@intrinsic
def _bits(context: Any, value: Any) -> Any:
    return numba.int64(numba.float64), lambda _, builder, __, values: builder.bitcast(values[0], ir.IntType(64))


@intrinsic
def _from_bits(context: Any, value: Any) -> Any:
    return numba.float64(numba.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@intrinsic
def add_in_lanes(context: Any, total: Any, term: Any) -> Any:
    """An addition that a loop may spread over a vector's lanes. The order is fixed once it is compiled."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_float = isinstance(total, numba.types.Float)
        return builder.fadd(*values, flags=["reassoc"]) if is_float else builder.add(*values)

    return total(total, total), generate


@helper
def exp(x: float) -> float:
    """Results under 1e-307 are 0, since the subnormal numbers are slow."""
    shifted = _fused(x, 1 / math.log(2), ROUNDER)
    twos = shifted - ROUNDER
    rest = _fused(twos, -LOG2_LOW, _fused(twos, -LOG2_HIGH, x))
    half = _from_bits((_bits(shifted) + 1022) << 52)
    return select(x < LEAST, 0.0, select(x > MOST, np.inf, _fused(_polynomial(EXP_SERIES, rest), rest, 2.0) * half))


@helper
def log(x: float) -> float:
    is_tiny = x < 2.0**-1022
    bits = _bits(select(is_tiny, x * 2.0**54, np.float64(x))) + (1023 << 52) - ROOT_HALF_BITS
    twos = _from_bits((bits >> 52) | 0x4330000000000000) - select(is_tiny, 2.0**52 + 1077, 2.0**52 + 1023)
    excess = _from_bits((bits & (1 << 52) - 1) + ROOT_HALF_BITS) - 1
    ratio = excess / (2 + excess)
    lost = ratio * (excess - ratio * ratio * _polynomial(ATANH_SERIES, ratio * ratio))
    value = _fused(twos, LOG2_HIGH, excess - _fused(twos, -LOG2_LOW, lost))
    return select(x > 0, select(x < np.inf, value, np.inf), select(x == 0, -np.inf, np.nan))
