"""These functions compute exp, log and log-gamma on `Lanes` by arithmetic and bit operations.

Base 2 is the cheapest. Each step of `log2` waits for the one before, so it also comes in halves:
two short loops keep the processor busier than one long one.
"""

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

LOG2_E, _LN2 = math.log2(math.e), math.log(2)
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a rounded, biased exponent in the low bits
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_52_BITS = 0x4330000000000000
_MANTISSA = 2**52 - 1


@step
def exp2(x: Lanes) -> Lanes:
    """Return 2^x to a relative 3e-9, for x < 1010. It is at least 2^-1010, so never a denormal."""
    x = maximum(x, -1010.0)
    shifted = x + _ROUNDER
    r = x - (shifted - _ROUNDER)
    # The polynomial through 2^r at Chebyshev's points in [-1/2, 1/2].
    high = ((r * 0.000154614447248 + 0.00134004281777) * r + 0.00961805667843) * r
    near = (((high + 0.0555032722667) * r + 0.240226509223) * r + 0.693147206703) * r + 1.0
    return near * bits_left(shifted, 52)


@step
def exp(x: Lanes) -> Lanes:
    return exp2(x * LOG2_E)


@step
def expm1(x: Lanes) -> Lanes:
    """Return e^x - 1 to a relative 1e-12, for x < 700."""
    x = maximum(x, -700.0)
    shifted = x * LOG2_E + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LN2
    high = (((r * (1 / 3628800) + 1 / 362880) * r + 1 / 40320) * r + 1 / 5040) * r + 1 / 720
    near = (((((high * r + 1 / 120) * r + 1 / 24) * r + 1 / 6) * r + 0.5) * r + 1.0) * r
    power = bits_left(shifted, 52)
    return power * near + (power - 1.0)


@step
def begin_log2(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return e and s such that x = 2^e (1 + s) / (1 - s), and |s| < 0.172."""
    moved = bits_add(x, _ONE_BITS - _ROOT_HALF_BITS)
    exponent = bits_or(bits_right(moved, 52), _TWO_52_BITS) - (2.0**52 + 1023)
    f = bits_add(bits_and(moved, _MANTISSA), _ROOT_HALF_BITS)
    return exponent, (f - 1.0) / (f + 1.0)


@step
def end_log2(exponent: Lanes, s: Lanes) -> Lanes:
    z = s * s
    # The polynomial of this degree whose largest error is least.
    high = (z * 0.3428204032671 + 0.4115342189545) * z + 0.5770866440490
    return exponent + s * ((high * z + 0.9617966483151) * z + 2.8853900818454)


@step
def log2(x: Lanes) -> Lanes:
    """Return log2 x to an absolute 2e-12, for x that is positive and not denormal."""
    return end_log2(*begin_log2(x))


@step
def log(x: Lanes) -> Lanes:
    return log2(x) * _LN2


@step
def exact_log(x: Lanes) -> Lanes:
    """Return ln x to a relative 2e-15, which is needed where a large number multiplies it."""
    exponent, s = begin_log2(x)
    z = s * s
    z2 = z * z
    low = (z * (2 / 3) + 2.0) + z2 * (z * (2 / 7) + 2 / 5)
    high = (z * (2 / 11) + 2 / 9) + z2 * (z * (2 / 15) + 2 / 13 + z2 * (2 / 17))
    return exponent * _LN2 + s * (low + z2 * z2 * high)


@step
def log_gamma(x: Lanes) -> Lanes:
    """Return ln Γ(x) to 1e-10 for 0 < x < 1e50, from Stirling's series at x + 6."""
    z = x + 6.0
    r = 1.0 / z
    r2 = r * r
    series = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680))))
    rising = x * (x + 1.0) * (x + 2.0) * (x + 3.0) * (x + 4.0) * (x + 5.0)
    return (z - 0.5) * exact_log(z) - z + 0.5 * math.log(2 * math.pi) + series - log(rising)
