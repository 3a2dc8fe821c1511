"""Elementary functions and log-densities against arbitrary precision."""

import re

import mpmath
import numba
import numpy as np
import pytest

from panelcube.estimators.densities import ONE_TRIAL, lane_terms, outcome_terms, row_terms
from panelcube.estimators.families import FAMILY_CODES, log_probability
from panelcube.estimators.numerics import elementary, jit, moments
from panelcube.estimators.numerics.lanes import LANES, LANES_TYPE, splat
from panelcube.estimators.numerics.memory import load, store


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


def test_the_bounded_exp_is_the_same_within_its_bounds():
    x = np.linspace(-700, 700, 8_000)
    np.testing.assert_array_equal(lanewise(elementary.bounded_exp, x), lanewise(elementary.exp, x))


def test_log_is_within_two_ulp_and_keeps_its_limits():
    near_one = 1 + np.concatenate([-np.logspace(-16, -1, 4_000), np.logspace(-16, 0, 4_000)])
    x = np.concatenate([np.logspace(-323, 308, 40_000), np.linspace(0.5, 2, 8_000), near_one])
    np.testing.assert_array_max_ulp(lanewise(elementary.log, x), np.log(x), 2)
    edges = [-np.inf, -1, -0.0, 0, 1, np.inf, np.nan, -1e-320]
    expected = [np.nan, np.nan, -np.inf, -np.inf, 0, np.inf, np.nan, np.nan]
    np.testing.assert_array_equal(lanewise(elementary.log, edges), expected)


def test_erfcx_is_within_four_ulp():
    x = np.concatenate([np.linspace(0, 10, 1_600), np.logspace(-20, 8, 400)])
    with mpmath.workdps(60):
        exact = [float(mpmath.erfc(at) * mpmath.exp(mpmath.mpf(at) ** 2)) for at in x]
    np.testing.assert_array_max_ulp(lanewise(elementary.erfcx, x), np.array(exact), 4)


def test_the_densities_compile_to_vector_instructions():
    @numba.njit
    def probe(family, array):
        store(array, 0, lane_terms(family, splat(1), splat(1), load(array, 0)).value)

    probe(0, np.zeros((1, LANES)))
    code = probe.inspect_llvm(probe.signatures[0])
    assert f"fdiv contract <{LANES} x double>" in code
    assert not re.search(r"@(llvm\.)?(exp|log|log1p|erfc)[.(]", code)


@pytest.mark.parametrize("columns", [1, 3, 8, 9, 16, 17])
@pytest.mark.parametrize("rows", [1, 7, 128, 301])
def test_narrow_products_equal_numpy(rows, columns):
    rng = np.random.default_rng(rows)
    x, (weights, slope, curvature) = rng.normal(size=(rows, columns)), rng.random((3, rows))
    score, information = moments.cross_products(x, weights, slope, curvature)
    np.testing.assert_allclose(score, x.T @ (weights * slope), atol=1e-12)
    np.testing.assert_allclose(information, x.T @ np.diag(weights * curvature) @ x, atol=1e-12)
    np.testing.assert_allclose(moments.combine(x, x[0]), x @ x[0], atol=1e-13)


LOG_PROBABILITY = {
    ("logit", True): lambda eta: -mpmath.log1p(mpmath.exp(-eta)),
    ("logit", False): lambda eta: -mpmath.log1p(mpmath.exp(eta)),
    ("probit", True): lambda eta: mpmath.log(mpmath.ncdf(eta)),
    ("probit", False): lambda eta: mpmath.log(mpmath.ncdf(-eta)),
    ("cloglog", True): lambda eta: mpmath.log(-mpmath.expm1(-mpmath.exp(eta))),
    ("cloglog", False): lambda eta: -mpmath.exp(eta),
}


@pytest.mark.parametrize(("family", "success"), LOG_PROBABILITY)
@pytest.mark.parametrize(
    "eta", [-700, -40, -29, -8.1, -7.9, -6.95, -6.85, -1, -0.7, -0.69, 0, 0.5, 3, 7.9, 8.1, 30]
)
def test_log_probabilities_and_their_derivatives(family, success, eta):
    with mpmath.workdps(400):
        value, slope, second, third = map(
            float, mpmath.diffs(LOG_PROBABILITY[family, success], eta, 3)
        )
    code, at = FAMILY_CODES[family], np.array([float(eta)])
    in_lanes = row_terms(code, np.array([float(success)]), ONE_TRIAL, at)[:, 0]
    for found in (log_probability(code, float(success), float(eta)), in_lanes[:3]):
        np.testing.assert_allclose(found, [value, slope, -second], 1e-11, 1e-300)
    # Far out, a probit's third derivative is a small difference of terms the size of the slope.
    np.testing.assert_allclose(in_lanes[3], -third, 1e-10, 1e-11 * abs(slope) + 1e-300)
    table = outcome_terms(code, at)[int(success), :, 0]
    np.testing.assert_allclose(table, [np.exp(value), slope, -second], 1e-11, 1e-300)


def test_the_first_compilation_in_a_fit_is_announced_once(monkeypatch, capsys):
    def compile_afresh():
        numba.njit(elementary.log1p_unit.py_func).compile((LANES_TYPE,))
        return capsys.readouterr().err

    monkeypatch.setattr(jit.ANNOUNCER, "said", False)
    assert compile_afresh() == ""
    with jit.announcing_compilation():
        assert compile_afresh().startswith("Compiling")
        assert compile_afresh() == ""
