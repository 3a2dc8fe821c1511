"""The residual standard deviation of a normal outcome, relative to that of the pooled fit.

The kernels divide by it, so it cannot reach zero. It is a small floor times a hyperbolic cosine:
like a logarithm well above the floor, and with a point of rest on it, which is reported as zero.
"""

import math

import numpy as np

from ..roles import Parameter, Role

RESIDUAL = Parameter("sd(residual)", Role.SD)
_FLOOR = 3e-4
AT_ZERO = -math.acosh(1 / _FLOOR)
"""The working value at the floor."""


def residual_sd(working: float) -> float:
    return float(_FLOOR * np.cosh(working - AT_ZERO))


def log_residual_slope(working: float) -> float:
    return math.tanh(working - AT_ZERO)
