"""exp, log and pow for all lanes at once. LLVM would call the C library once per lane."""

import math
from collections.abc import Sequence

from cgn_core.simulation.ir import INT64, Value

# Adding this rounds a double to an integer and leaves that integer in its low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# ln 2 in two parts; the first has few enough digits that its multiples are exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = (math.log(2) - _LN2_HIGH) + 2.3190468138462996e-17


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.kernel.constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def exp(x: Value) -> Value:
    """2^k e^r with |r| <= ln(2)/2. Results below 1e-307 are 0; above 8e307, inf."""
    kernel, builder = x.kernel, x.kernel.builder
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    remainder = x - k * _LN2_HIGH - k * _LN2_LOW
    biased = builder.add(
        builder.bitcast(rounded.raw, kernel.widened(INT64)), kernel.splat(INT64, 1023)
    )
    two_to_k = Value(
        kernel, builder.bitcast(builder.shl(biased, kernel.splat(INT64, 52)), kernel.type)
    )
    result = _polynomial(remainder, [1 / math.factorial(n) for n in range(14)]) * two_to_k
    result = kernel.select(kernel.compare("<", x, -707.0), 0.0, result)
    return kernel.select(kernel.compare(">", x, 709.0), math.inf, result)


def log(x: Value) -> Value:
    """k ln 2 + 2 atanh((m - 1)/(m + 1)), where x = 2^k m and m is within sqrt(2) of 1."""
    kernel, builder = x.kernel, x.kernel.builder
    bits = builder.bitcast(x.raw, kernel.widened(INT64))
    shift = kernel.splat(INT64, 52)
    exponent = builder.ashr(builder.sub(bits, kernel.splat(INT64, _SQRT_HALF_BITS)), shift)
    m = Value(kernel, builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), kernel.type))
    as_double = builder.bitcast(
        builder.add(exponent, kernel.splat(INT64, _ROUNDER_BITS)), kernel.type
    )
    k = Value(kernel, as_double) - _ROUNDER
    s = (m - 1.0) / (m + 1.0)
    series = s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(11)])
    result = k * _LN2_HIGH + (k * _LN2_LOW + series)
    result = kernel.select(kernel.compare("<", x, math.inf), result, x)
    outside = kernel.select(kernel.compare("==", x, 0.0), -math.inf, math.nan)
    return kernel.select(kernel.compare(">", x, 0.0), result, outside)


def power(base: Value, exponent: Value) -> Value:
    kernel = base.kernel
    size = exp(exponent * log(abs(base)))
    whole = kernel.compare("==", kernel.intrinsic("floor", exponent), exponent)
    even = kernel.compare("==", kernel.intrinsic("floor", exponent * 0.5), exponent * 0.5)
    of_negative = kernel.select(even, size, kernel.select(whole, -size, math.nan))
    result = kernel.select(kernel.compare("<", base, 0.0), of_negative, size)
    return kernel.select(kernel.compare("==", exponent, 0.0), 1.0, result)
