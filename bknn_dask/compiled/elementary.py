"""exp, log and log-gamma on `Lanes`, from arithmetic and bit operations alone."""

import math

from bknn_dask.compiled.jit import step
from bknn_dask.compiled.lanes import (
    Lanes,
    bits_add,
    bits_and,
    bits_left,
    bits_or,
    bits_right,
    maximum,
)

_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a rounded, biased exponent in the low bits
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_52_BITS = 0x4330000000000000
_MANTISSA = 2**52 - 1


@step
def exp(x: Lanes) -> Lanes:
    """e^x to a relative 3e-10, for x < 700. Below -700 it gives e^-700, never a denormal."""
    x = maximum(x, -700.0)
    shifted = x * (1 / _LN2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LN2
    r2 = r * r
    low = (r + 1.0) + r2 * (r * (1 / 6) + 1 / 2)
    high = (r * (1 / 120) + 1 / 24) + r2 * (r * (1 / 5040) + 1 / 720 + r2 * (1 / 40320))
    return (low + r2 * r2 * high) * bits_left(shifted, 52)


@step
def log(x: Lanes) -> Lanes:
    """ln x to 1e-15, for positive normal x = 2^e f: e ln 2 + 2 artanh((f - 1) / (f + 1))."""
    moved = bits_add(x, _ONE_BITS - _ROOT_HALF_BITS)  # so that f lies within a root of 2 of 1
    exponent = bits_or(bits_right(moved, 52), _TWO_52_BITS) - (2.0**52 + 1023)
    f = bits_add(bits_and(moved, _MANTISSA), _ROOT_HALF_BITS)
    s = (f - 1.0) / (f + 1.0)
    z = s * s
    z2 = z * z
    low = (z * (2 / 3) + 2.0) + z2 * (z * (2 / 7) + 2 / 5)
    high = (z * (2 / 11) + 2 / 9) + z2 * (z * (2 / 15) + 2 / 13 + z2 * (2 / 17))
    return exponent * _LN2 + s * (low + z2 * z2 * high)


@step
def log_gamma(x: Lanes) -> Lanes:
    """ln Γ(x) to 1e-10 for 0 < x < 1e50: Stirling's series at x + 6, stepped back down."""
    z = x + 6.0
    r = 1.0 / z
    r2 = r * r
    series = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680))))
    rising = x * (x + 1.0) * (x + 2.0) * (x + 3.0) * (x + 4.0) * (x + 5.0)
    return (z - 0.5) * log(z) - z + 0.5 * math.log(2 * math.pi) + series - log(rising)
