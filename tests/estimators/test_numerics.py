"""Elementary functions and log-densities against arbitrary precision."""

import mpmath
import numba
import numpy as np
import pytest

from panelcube.estimators.families import FAMILY_CODES, log_probability
from panelcube.estimators.numerics import elementary
from panelcube.estimators.numerics.lanes import LANES, load, store


def lanewise(function, values):
    @numba.njit
    def apply(array):
        for row in range(len(array)):
            store(array, row, function(load(array, row)))
        return array

    return apply(np.array(values, dtype=float).reshape(-1, LANES)).ravel()


def test_exp_is_within_two_ulp():
    x = np.concatenate([np.linspace(-745, 709.7, 40_000), np.linspace(-1, 1, 8_000)])
    np.testing.assert_array_max_ulp(lanewise(elementary.exp, x), np.exp(x), 2)


def test_exp_keeps_limits_and_nan():
    x = [-np.inf, -1e300, -800, 0, 710, 1e300, np.inf, np.nan]
    expected = [0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan]
    np.testing.assert_array_equal(lanewise(elementary.exp, x), expected)


def test_log1p_is_within_two_ulp():
    u = np.concatenate([np.linspace(0, 1, 40_000), np.logspace(-300, 0, 8_000)])
    np.testing.assert_array_max_ulp(lanewise(elementary.log1p_unit, u), np.log1p(u), 2)


LOG_PROBABILITY = {
    ("logit", True): lambda eta: -mpmath.log1p(mpmath.exp(-eta)),
    ("logit", False): lambda eta: -mpmath.log1p(mpmath.exp(eta)),
    ("probit", True): lambda eta: mpmath.log(mpmath.ncdf(eta)),
    ("probit", False): lambda eta: mpmath.log(mpmath.ncdf(-eta)),
    ("cloglog", True): lambda eta: mpmath.log(-mpmath.expm1(-mpmath.exp(eta))),
    ("cloglog", False): lambda eta: -mpmath.exp(eta),
}


@pytest.mark.parametrize(("family", "success"), LOG_PROBABILITY)
@pytest.mark.parametrize("eta", [-700, -40, -8.1, -7.9, -6.95, -6.85, -1, 0, 0.5, 3, 7.9, 8.1, 30])
def test_log_probabilities_and_their_derivatives(family, success, eta):
    with mpmath.workdps(400):
        value, slope, second = mpmath.diffs(LOG_PROBABILITY[family, success], eta, 2)
    found = log_probability(FAMILY_CODES[family], float(success), float(eta))
    np.testing.assert_allclose(found, [float(value), float(slope), -float(second)], 1e-11, 1e-300)
