"""Elementary functions on lanes, accurate to a few units in the last place.

The C library's take one number at a time, and would dominate the kernels that call them.
"""

import math

from .jit import routine
from .lanes import (
    Lanes,
    exponent,
    if_greater,
    larger,
    mantissa,
    polynomial,
    power_of_two,
    smaller,
)

_LOG2_E = 1 / math.log(2)
# log 2 in two parts. The first has 32 significant bits, so its multiples are exact.
_LOG_2_HIGH = 2977044471 / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds to a whole number
_ROOT_2, _SMALLEST_NORMAL, _LIFT = math.sqrt(2), 2.0**-1022, 2.0**54

# Series without their leading terms, cut where the next is below half a unit in the last place.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(1, 17))
_SHORT_ATANH_SERIES = _ATANH_SERIES[:10]
# (1 + 2x) erfcx(x) in powers of (x - 4) / (x + 4), from mpmath.chebyfit. It is off by 5e-17.
_ERFCX_SERIES = (
    *(1.2329951186255526, -0.1396211168405625, 0.015379652102610162, 0.0680970542546862),
    *(-0.10103906603585294, 0.09373283499865172, -0.06633036582050367, 0.0371675155318432),
    *(-0.01619773397992426, 0.005031970032548695, -7.577737141838885e-04, -1.9925700412184815e-04),
    *(1.506231178516207e-04, -2.439811794207995e-05, -1.1225140354449658e-05),
    *(5.707239573693257e-06, 2.980596055322769e-07, -8.218020654813044e-07, 7.111912428010423e-08),
    *(1.0683442926744586e-07, -1.6357383982124768e-08, -1.2544825403855518e-08),
    *(1.5712153638319064e-09, 9.655408225482863e-10),
)
_ERFCX_LEAD, _ERFCX_REST = _ERFCX_SERIES[0], _ERFCX_SERIES[1:]


@routine
def exp(x: Lanes) -> Lanes:
    """e^x as 2^k e^r with |r| <= log(2) / 2. Overflows to infinity and underflows to zero."""
    k, series = _reduce(smaller(710.0, larger(-746.0, x)))
    half = (k * 0.5 + _ROUNDER) - _ROUNDER  # two factors reach the subnormal numbers
    return series * power_of_two(half) * power_of_two(k - half)


@routine
def bounded_exp(x: Lanes) -> Lanes:
    """The same, sooner, where x is known to lie between -700 and 700."""
    k, series = _reduce(x)
    return series * power_of_two(k)


@routine
def _reduce(x: Lanes) -> tuple[Lanes, Lanes]:
    k = (x * _LOG2_E + _ROUNDER) - _ROUNDER
    r = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    return k, 1.0 + (r + r * r * polynomial(r, _EXP_SERIES))


@routine
def log1p_unit(u: Lanes) -> Lanes:
    """log(1 + u) for u in [0, 1], as 2 atanh(u / (2 + u))."""
    s = u / (2.0 + u)
    # 2s = u - su, which keeps the leading term exact.
    return u - s * (u - s * s * polynomial(s * s, _ATANH_SERIES))


@routine
def log(x: Lanes) -> Lanes:
    """As k log(2) + log(1 + u), with 1 + u between the roots of a half and of two."""
    normal = if_greater(_SMALLEST_NORMAL, x, x * _LIFT, x)
    m, k = mantissa(normal), exponent(normal) - if_greater(_SMALLEST_NORMAL, x, 54.0, 0.0)
    u, k = if_greater(m, _ROOT_2, 0.5 * m, m) - 1.0, if_greater(m, _ROOT_2, k + 1.0, k)
    s = u / (2.0 + u)
    rest = s * (u - s * s * polynomial(s * s, _SHORT_ATANH_SERIES)) - k * _LOG_2_LOW
    value = if_greater(x, 0.0, k * _LOG_2_HIGH + (u - rest), -math.inf)
    return if_greater(0.0, x, math.nan, if_greater(math.inf, x, value, x))


@routine
def erfcx(x: Lanes) -> Lanes:
    """e^(x^2) erfc(x) for finite x >= 0, on the scale of Shepherd and Laframboise (1981)."""
    t = 2.0 * x / (x + 4.0) - 1.0
    return (_ERFCX_LEAD + t * polynomial(t, _ERFCX_REST)) / (1.0 + 2.0 * x)
