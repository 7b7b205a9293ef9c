"""The exponential and the logarithm as polynomials.

The C library takes one number at a time, which would undo the SIMD lanes. These are accurate to
about two units in the last place, and give the same bits in any lane.
"""

import math
from collections.abc import Sequence

from numpy.polynomial import Chebyshev, Polynomial

from debjax.numerics.llvm.graph import Graph, Number

# Adding this rounds to a whole number, and leaves that number's biased exponent in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
# The logarithm of 2 in two parts. The first is short enough to be multiplied without rounding.
_LOG_2 = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_REST = 1.9082149292705877e-10
_MANTISSA_BITS = 52
# The bit patterns of the doubles sqrt(1/2), 1 and 2^52.
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_ONE = 1023 << 52
_BITS_OF_2_TO_52 = 1075 << 52
# Below this size an exponential and its reciprocal are both normal numbers.
_MODERATE = 700.0
# (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2: Taylor's series, shortened by Chebyshev's.
_EXP_REST: list[float] = (
    Polynomial([1 / math.factorial(n) for n in range(2, 16)])
    .convert([-math.log(2) / 2, math.log(2) / 2], Chebyshev)
    .cutdeg(9)
    .convert(kind=Polynomial)
    .coef.tolist()
)


def exp(g: Graph, x: Number) -> Number:
    """Return `2^k exp(r)`, where `x = k log(2) + r` and `r` is small."""
    size = g.pure("intrinsic", "float", x, detail="fabs")
    moderate = g.usually(g.compare("lt", size, _MODERATE)) is True
    if not moderate:
        x = g.where(g.compare("lt", x, -1000.0), -1000.0, x)
        x = g.where(g.compare("lt", 1000.0, x), 1000.0, x)
    whole = g.add(g.multiply(x, 1 / math.log(2)), _ROUNDER)
    k = g.subtract(whole, _ROUNDER)
    r = g.add(g.add(x, g.multiply(k, -_LOG_2)), g.multiply(k, -_LOG_2_REST))
    square = g.multiply(r, r)
    even, odd = (polynomial(g, square, _EXP_REST[first::2]) for first in (0, 1))

    def expm1(r: Number) -> Number:
        return g.add(r, g.multiply(square, g.add(even, g.multiply(r, odd))))

    if moderate:
        bits = _exponent_bits(g, whole)
        power, inverse_power = (
            g.pure("bitcast", "float", one) for one in (bits, g.subtract(2 * _BITS_OF_ONE, bits))
        )
        result = g.add(g.multiply(expm1(r), power), power)
        # Rates are divided by each logged state, and exp(-x) needs few further operations.
        g.reciprocals[result] = g.add(g.multiply(expm1(g.negate(r)), inverse_power), inverse_power)
        return result
    # The power of 2 comes in two halves, so that only the product can overflow or underflow.
    result, half = g.add(expm1(r), 1.0), g.add(g.multiply(k, 0.5), _ROUNDER)
    for part in (half, g.subtract(whole, g.subtract(half, _ROUNDER))):
        result = g.multiply(result, g.pure("bitcast", "float", _exponent_bits(g, part)))
    return result


def _exponent_bits(g: Graph, rounded: Number) -> Number:
    """Return the bits of `2^k`, given `k + _ROUNDER`."""
    return g.pure("shl", "int", g.pure("bitcast", "int", rounded), _MANTISSA_BITS)


def log(g: Graph, x: Number) -> Number:
    """Return `k log(2) + 2 atanh((m - 1) / (m + 1))`, where `x = 2^k m` and `m` is near 1."""
    tiny = g.compare("lt", x, 2.0**-1000)
    bits = g.pure("bitcast", "int", g.where(tiny, g.multiply(x, 2.0**100), x))
    shifted = g.add(bits, _BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    biased = g.pure("or", "int", g.pure("lshr", "int", shifted, _MANTISSA_BITS), _BITS_OF_2_TO_52)
    k = g.subtract(
        g.pure("bitcast", "float", biased), g.where(tiny, 2.0**52 + 1123, 2.0**52 + 1023)
    )
    mantissa = g.add(g.pure("and", "int", shifted, 2**_MANTISSA_BITS - 1), _BITS_OF_ROOT_HALF)
    f = g.subtract(g.pure("bitcast", "float", mantissa), 1.0)
    s = g.divide(f, g.add(f, 2.0))
    square = g.multiply(s, s)
    rest = g.multiply(square, polynomial(g, square, [2 / n for n in range(3, 23, 2)]))
    # Since 2 s = f - s f, the leading term is the exact f.
    small = g.subtract(g.multiply(k, _LOG_2_REST), g.multiply(s, g.subtract(f, rest)))
    result = g.add(g.multiply(k, _LOG_2), g.add(f, small))
    result = g.where(g.compare("lt", x, math.inf), result, x)
    edge = g.where(g.compare("eq", x, 0.0), -math.inf, math.nan)
    return g.where(g.compare("lt", 0.0, x), result, edge)


def polynomial(g: Graph, x: Number, coefficients: Sequence[Number]) -> Number:
    """Sum the terms, lowest first, by Estrin's scheme, whose pairs do not wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)
    halved = [g.add(low, g.multiply(high, x)) for low, high in pairs]
    return polynomial(g, g.multiply(x, x), halved)
