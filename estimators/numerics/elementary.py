"""Elementary functions on lanes, accurate to a few units in the last place.

The C library's take one number at a time, and would dominate the kernels that call them.
"""

import math

from .jit import kernel
from .lanes import Lanes, if_greater, power_of_two, splat

_LOG2_E = 1 / math.log(2)
# log 2 in two parts. The first has 32 significant bits, so its multiples are exact.
_LOG_2_HIGH = 2977044471 / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds to a whole number

# Series, highest power first, cut where the next term is below half a unit in the last place.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(16, 0, -1))


@kernel
def exp(x: Lanes) -> Lanes:
    """e^x as 2^k e^r with |r| <= log(2) / 2. Overflows to infinity and underflows to zero."""
    x = if_greater(x, 710.0, 710.0, if_greater(-746.0, x, -746.0, x))
    k = (x * _LOG2_E + _ROUNDER) - _ROUNDER
    r = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    series = splat(0.0)
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    half = (k * 0.5 + _ROUNDER) - _ROUNDER  # two factors reach the subnormal numbers
    return series * power_of_two(half) * power_of_two(k - half)


@kernel
def log1p_unit(u: Lanes) -> Lanes:
    """log(1 + u) for u in [0, 1], as 2 atanh(u / (2 + u))."""
    s = u / (2.0 + u)
    square = s * s
    series = splat(0.0)
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * square
    return u - s * (u - 2.0 * series)  # 2s = u - su, which keeps the leading term exact
