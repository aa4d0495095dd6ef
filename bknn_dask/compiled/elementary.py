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
    """e^x to a relative 3e-9, for x < 700. Below -700 it gives e^-700, never a denormal."""
    x = maximum(x, -700.0) * (1 / _LN2)
    shifted = x + _ROUNDER
    r = x - (shifted - _ROUNDER)
    r2 = r * r
    # The polynomial through 2^r at Chebyshev's points in [-1/2, 1/2].
    even = ((r2 * 0.000154614447248 + 0.00961805667843) * r2 + 0.240226509223) * r2 + 1.0
    odd = (r2 * 0.00134004281777 + 0.0555032722667) * r2 + 0.693147206703
    return (even + r * odd) * bits_left(shifted, 52)


@step
def _split(x: Lanes) -> tuple[Lanes, Lanes]:
    """e ln 2 and s, such that ln x = e ln 2 + 2 artanh(s) and |s| < 0.172."""
    moved = bits_add(x, _ONE_BITS - _ROOT_HALF_BITS)
    exponent = bits_or(bits_right(moved, 52), _TWO_52_BITS) - (2.0**52 + 1023)
    f = bits_add(bits_and(moved, _MANTISSA), _ROOT_HALF_BITS)
    return exponent * _LN2, (f - 1.0) / (f + 1.0)


@step
def log(x: Lanes) -> Lanes:
    """ln x to an absolute 2e-11, for positive normal x."""
    whole, s = _split(x)
    z = s * s
    return whole + s * (2.0 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * (2 / 11))))))


@step
def exact_log(x: Lanes) -> Lanes:
    """ln x to a relative 2e-15, for where a large number multiplies it."""
    whole, s = _split(x)
    z = s * s
    z2 = z * z
    low = (z * (2 / 3) + 2.0) + z2 * (z * (2 / 7) + 2 / 5)
    high = (z * (2 / 11) + 2 / 9) + z2 * (z * (2 / 15) + 2 / 13 + z2 * (2 / 17))
    return whole + s * (low + z2 * z2 * high)


@step
def log_gamma(x: Lanes) -> Lanes:
    """ln Γ(x) to 1e-10 for 0 < x < 1e50: Stirling's series at x + 6, stepped back down."""
    z = x + 6.0
    r = 1.0 / z
    r2 = r * r
    series = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680))))
    rising = x * (x + 1.0) * (x + 2.0) * (x + 3.0) * (x + 4.0) * (x + 5.0)
    return (z - 0.5) * exact_log(z) - z + 0.5 * math.log(2 * math.pi) + series - log(rising)
