"""Peaks beside a variance of zero, at the ends of phi's range, and near singular matrices."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support.mixed import marginal_of, same

import panelcube as pc
from panelcube.estimators.mixed.rules import Rule
from panelcube.estimators.mixed.search import ascend, settle
from panelcube.estimators.numerics.quasi_newton import climb

pytestmark = pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")


def profiled_llf(data, relative):
    """Of y ~ x, with errors whose covariance is a multiple of the identity plus ``relative``."""
    size = len(data)
    root = np.linalg.cholesky(np.eye(size) + relative)
    white = np.linalg.solve(root, np.column_stack([np.ones(size), data.x, data.y]))
    squares = np.linalg.lstsq(white[:, :2], white[:, 2])[1][0]
    return -size / 2 * (np.log(2 * np.pi * squares / size) + 1) - np.log(root.diagonal()).sum()


def weak_series(seed):
    rng, time = np.random.default_rng(seed), np.repeat(np.arange(60), 2)
    x = rng.normal(size=120)
    return pd.DataFrame({"t": time, "x": x, "y": x + rng.normal(size=120)})


@pytest.mark.parametrize("seed", [0, 7, 14, 17, 31, 38, 56])
def test_the_highest_peak_in_phi_is_found(seed):
    """In these samples the nearest peak, or a variance of zero, is not the highest."""
    data = weak_series(seed)
    lags = np.abs(np.subtract.outer(data.t.values, data.t.values))

    def loss(at):
        return -profiled_llf(data, at[0] * at[1] ** lags)

    grid = product(np.geomspace(0.004, 0.128, 6), np.tanh(np.arange(-3, 3, 0.3)))
    best = minimize(loss, min(grid, key=loss), bounds=[(0, 1), (-1, 1)], tol=1e-12)
    result = pc.fit("y ~ x + ar1(t)", data, family="gaussian")
    assert result.llf == pytest.approx(-best.fun, abs=1e-5)
    assert result.params["phi(ar1)"] == pytest.approx(best.x[1], abs=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("sign", [1, -1])
def test_at_a_unit_root_a_series_is_one_effect(sign, family):
    rng, (group, time) = np.random.default_rng(3), np.indices((30, 6)).reshape(2, -1)
    turn = float(sign) ** time
    level = turn * rng.normal(size=30)[group]
    # Noise that swings against the states leaves no room for innovations.
    noise = 0.3 * turn * (-1.0) ** time * rng.normal(size=30)[group]
    y = level + noise if family == "gaussian" else np.round(np.exp(1 + level / 2 + noise / 4))
    data = {"g": group, "t": time, "turn": turn, "y": y}
    with pytest.warns(pc.ConvergenceWarning, match=rf"phi\(ar1\) = {sign}\. Each series"):
        result = pc.fit("y ~ ar1(t|g)", data, "laplace", family=family)
    plain = pc.fit("y ~ (0 + turn|g)", data, "laplace", family=family)
    assert result.llf == pytest.approx(plain.llf, abs=1e-4)
    assert result.params[["sd(ar1)", "phi(ar1)"]].tolist() == [0, sign]
    assert result.bse[["sd(ar1)", "phi(ar1)"]].isna().all()
    assert result.bse["Intercept"] == pytest.approx(plain.bse["Intercept"], rel=1e-3)


def test_variances_that_a_boundary_leaves_confounded_have_no_errors():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(20), 4)
    y = rng.normal(size=80)
    data = {"g": group, "row": np.arange(80), "y": y - y.reshape(20, 4).mean(axis=1)[group]}
    result = pc.fit("y ~ (1|g) + (1|row)", data, family="gaussian")
    assert result.status == "boundary" and result.bse.iloc[1:].isna().all()
    assert result.bse["Intercept"] == pytest.approx(data["y"].std() / 80**0.5, rel=1e-4)


def test_a_search_that_stalls_under_a_small_pivot_goes_on_to_the_peak():
    """Each group has a mirror image, so nothing pulls a pivot of zero either way."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(10), 6)
    x = rng.normal(size=60)
    y = rng.normal(0, 0.2, 10)[group] + x * rng.normal(size=10)[group] + rng.normal(size=60)
    data = pd.DataFrame({"g": np.r_[group, group + 10], "x": np.r_[x, -x], "y": np.r_[y, y]})
    design = np.column_stack([np.ones(120), data.x])

    def loss(variances):
        return -profiled_llf(data, same(data.g) * (design * variances @ design.T))

    best = minimize(loss, [0.1, 1], bounds=[(0, 9)] * 2, tol=1e-12)
    assert best.x[0] > 0.005
    marginal = marginal_of("y ~ x + (x|g)", data, family="gaussian")
    start = marginal.start
    start[marginal.spread] = marginal.variances.from_root(np.array([[0.0, 0.0], [0.7, 0.0]]))
    stalled = climb(partial(marginal.evaluate, Rule()), start)
    assert stalled.converged and stalled.llf < -best.fun - 0.01
    peak = settle(marginal, Rule(), stalled)
    assert (peak.status, peak.llf) == ("converged", pytest.approx(-best.fun, abs=1e-6))


def test_a_rule_with_its_own_engine_is_asked_little():
    marginal = marginal_of("y ~ x + ar1(t)", weak_series(7), family="gaussian")
    calls = []

    class Counting:
        def total(self, rule, working, gradient):
            calls.append(working)
            return marginal.general.total(Rule(), working, gradient)

    near = ascend(marginal, Rule())
    peak = settle(marginal, Rule(engine=Counting()), near)
    assert peak.llf == pytest.approx(near.llf, abs=1e-8)
    assert len(calls) < 4 * len(peak.point)


def test_the_profile_of_phi_leaves_a_unit_root():
    rng, (group, time) = np.random.default_rng(1), np.indices((20, 5)).reshape(2, -1)
    x = rng.normal(size=100)
    data = pd.DataFrame({"g": group, "t": time, "x": x, "y": rng.normal(size=20)[group] * 1.5})
    data["y"] += x + rng.normal(size=100) + 0.5 * (-1.0) ** time * rng.normal(size=20)[group]
    result = pc.fit("y ~ x + ar1(t|g)", data, family="gaussian")
    intervals = result.conf_int(method="profile")
    lower, upper = intervals.loc["phi(ar1)"]
    assert result.params["phi(ar1)"] == upper == 1 and intervals.loc["sd(ar1)", 0] == 0
    series = same(data.g) * lower ** np.abs(np.subtract.outer(time, time))
    held = minimize(lambda ratio: -profiled_llf(data, ratio**2 * series), 1.0)
    assert 2 * (result.llf + held.fun) == pytest.approx(3.8415, abs=0.01)
