"""Profiles, tests, posterior draws, predictions and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2, multivariate_normal, norm
from support.mixed import grouped, same

import panelcube as pc


@pytest.fixture(scope="module")
def data():
    return grouped(21, schools=25, classes=2, pupils=5)


def normal_llf(data, p):
    """For real ~ x + (x|school), written out."""
    covariance = p[2] * p[3] * p[4]
    total = 0
    for _, rows in data.groupby("school"):
        design = np.column_stack([np.ones(len(rows)), rows.x])
        matrix = design @ [[p[2] ** 2, covariance], [covariance, p[3] ** 2]] @ design.T
        total += multivariate_normal.logpdf(
            rows.real, design @ p[:2], matrix + p[5] ** 2 * np.eye(len(rows))
        )
    return total


def test_profile_intervals_end_where_the_likelihood_has_fallen_enough():
    data = grouped(22, schools=12, classes=2, pupils=8)
    result = pc.fit("real ~ x + (x|school)", data, family="gaussian")
    intervals, bounds = (
        result.conf_int(0.2, method="profile").values,
        [(None, None)] * 4 + [(-1, 1), (0.1, None)],
    )
    for j, side in ((1, 0), (2, 0), (3, 1), (4, 1), (5, 0)):
        held = minimize(
            lambda rest, j=j, side=side: -normal_llf(data, np.insert(rest, j, intervals[j, side])),
            np.delete(result.params.values, j),
            bounds=bounds[:j] + bounds[j + 1 :],
        )
        assert 2 * (result.llf + held.fun) == pytest.approx(chi2.ppf(0.8, 1), abs=0.005), j


def test_a_variance_that_may_be_zero(data):
    copies = pd.concat([data.iloc[:40].assign(copy=k) for k in range(6)])
    with pytest.warns(pc.ConvergenceWarning):
        result = pc.fit("y ~ x + (1|copy)", copies, "agq")
    lower, upper = result.conf_int(method="profile").loc["sd(1|copy)"]
    assert lower == 0 and 0.1 < upper < 1
    assert result.lr_test(pc.fit("y ~ x", copies)).pvalue == pytest.approx(1)
    with pytest.raises(pc.InputError, match="at its boundary"):
        result.posterior()


def test_likelihood_ratio_tests_use_the_boundary_mixture(data):
    formulas = ("y ~ x", "y ~ 1 + (1|school)", "y ~ x + (1|school)", "y ~ x + (x|school)")
    pooled, no_slope, intercept, slope = (pc.fit(formula, data) for formula in formulas)
    for full, restricted, freedoms in (
        (intercept, pooled, [0, 1]),
        (slope, intercept, [1, 2]),
        (intercept, no_slope, [1]),
    ):
        test, statistic = full.lr_test(restricted), 2 * (full.llf - restricted.llf)
        assert test.statistic == statistic
        assert test.pvalue == pytest.approx(
            np.mean([chi2.sf(statistic, df) if df else 0 for df in freedoms])
        )
    for restricted, message in [
        (slope, "not nested"),
        (intercept, "same parameters"),
        (pc.fit("y ~ x", data.iloc[1:]), "different rows"),
        (pc.fit("y ~ x", data, family="probit"), "differ in their family"),
        (pc.fit("y ~ x", data.assign(y=data.y.values[::-1])), "different rows"),
        (pc.fit("y ~ 1 + (1|school)", data, "laplace"), r"integrate differently \(agq and laplace"),
        (pc.fit("y ~ x", data, "lpm"), "true likelihood"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            intercept.lr_test(restricted)


def test_a_shared_variance_is_one_parameter(data):
    shared = pc.fit("y ~ x + (1|school) + (1|item)", data, "laplace", shared_variance=True)
    assert shared.lr_test(pc.fit("y ~ x", data)).distribution == "0.5 chi2(0) + 0.5 chi2(1)"


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
@pytest.mark.parametrize("seed", range(6))
def test_profiles_of_tiny_samples_hold_their_estimates(seed):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(10), 4)
    x, (level, slope) = rng.normal(size=40), rng.normal(0, [[0.5], [0.3]], (2, 10))
    table = {"g": group, "x": x, "y": level[group] + x * slope[group] + rng.normal(size=40)}
    result = pc.fit("y ~ x + (x|g)", table, family="gaussian")
    intervals, params = result.conf_int(method="profile"), result.params.fillna(0)
    assert ((intervals[0] <= params) & (params <= intervals[1])).all()


def test_posterior_draws_follow_the_normalised_likelihood():
    data = grouped(23, schools=40, classes=1, pupils=6)
    draws = pc.fit("real ~ 1 + (1|school)", data, family="gaussian").posterior(6000, widening=1.7)
    # On a grid that is even in the mean and in the logs of both standard deviations.
    means = data.groupby("school").real.mean().values
    within = ((data.real - means[data.school]) ** 2).sum()
    axes = np.meshgrid(
        np.linspace(1, 9, 80), np.geomspace(1.5, 9, 90), np.geomspace(3, 8, 70), sparse=True
    )
    centre, between, residual = axes
    spread = np.sqrt(between**2 + residual**2 / 6)
    log_density = sum(norm.logpdf(mean, centre, spread) for mean in means)
    log_density = log_density - 200 * np.log(residual) - within / (2 * residual**2)
    weight = np.exp(log_density - log_density.max())
    for (_, drawn), axis in zip(draws.items(), axes, strict=True):
        mean = (weight * axis).sum() / weight.sum()
        sd = np.sqrt((weight * (axis - mean) ** 2).sum() / weight.sum())
        assert drawn.mean() == pytest.approx(mean, abs=3 * sd / np.sqrt(6000))
        assert drawn.std() == pytest.approx(sd, rel=3 / np.sqrt(12000))


def test_a_random_walks_states_are_the_smoothers(data):
    result = pc.fit("real ~ x + rw(t)", data, family="gaussian")
    p, states = result.params, result.random_effects()
    times = np.sort(data.t.unique())
    steps = np.diff(np.eye(len(times)), axis=0) / np.sqrt(np.diff(times))[:, None] / p["sd(rw)"]
    design = np.equal.outer(data.t.values, times) / p["sd(residual)"]
    covariance = np.linalg.inv(design.T @ design + steps.T @ steps)
    assert states.level.tolist() == times.tolist()
    np.testing.assert_allclose(
        states.estimate, covariance @ design.T @ (data.real - p["x"] * data.x) / p["sd(residual)"]
    )
    np.testing.assert_allclose(states.se**2, covariance.diagonal())
    np.testing.assert_allclose(
        result.predict(), p["x"] * data.x + states.estimate.values[np.searchsorted(times, data.t)]
    )
    shifted = pc.fit("real ~ x + rw(t)", data.assign(x=data.x + 2000), family="gaussian")
    np.testing.assert_allclose(shifted.simulate(), result.simulate(), atol=1e-4)
    with pytest.raises(pc.InputError, match="no stationary distribution"):
        result.predict(effects="average")


def test_conditional_predictions_add_the_modes(data):
    shuffled = data.sample(frac=1, random_state=1)
    result = pc.fit("y ~ x + (1|school/stream) + (1|item)", shuffled, "laplace")
    modes = result.random_effects().set_index(["group", "level"]).estimate.to_dict()
    expected = [
        result.params["Intercept"]
        + result.params["x"] * row.x
        + modes["school", row.school]
        + modes["school:stream", (row.school, row.stream)]
        + modes["item", row.item]
        for row in shuffled.itertuples()
    ]
    np.testing.assert_allclose(result.predict(scale="linear"), expected)
    restored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(
        restored.predict(data.iloc[:9]), result.predict()[data.index[:9]]
    )
    with pytest.warns(pc.DataWarning, match="whose 'item' was not fitted"):
        assert result.predict(data.assign(item=99)).isna().all()


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog", "poisson"])
def test_simulated_outcomes_average_to_the_population_prediction(family):
    data = grouped(24, schools=20, classes=2, pupils=10)
    formula = f"{'count' if family == 'poisson' else 'y'} ~ x + (x|school) + ar1(t)"
    result = pc.fit(formula, data, "laplace", family=family)
    simulated = np.array([result.simulate(seed=seed) for seed in range(1500)])
    errors = (
        (simulated.mean(0) - result.predict(data[["x"]], effects="average"))
        / simulated.std(0)
        * np.sqrt(1500)
    )
    assert abs(errors).max() < 4.5  # the largest of 400


def test_simulated_normal_outcomes_have_the_models_covariance():
    data = grouped(25, schools=6, classes=1, pupils=12)
    result = pc.fit("real ~ x + (1|school)", data, family="gaussian")
    p, simulated = (
        result.params,
        np.cov([result.simulate(seed=seed) for seed in range(4000)], rowvar=False),
    )
    expected = p["sd(1|school)"] ** 2 * same(data.school) + p["sd(residual)"] ** 2 * np.eye(
        len(data)
    )
    np.testing.assert_allclose(simulated, expected, atol=0.1 * expected.max())


def test_partial_effects_move_the_population_mean(data):
    data = data.assign(d=data.w - 1)
    result = pc.fit("y ~ x + d + (x|school)", data, "laplace")

    def mean(**changes):
        return result.predict(data.assign(**changes), effects="average").mean()

    expected = [(mean(x=data.x + 1e-4) - mean(x=data.x - 1e-4)) / 2e-4, mean(d=1) - mean(d=0)]
    np.testing.assert_allclose(result.partial_effects().estimate, expected, rtol=1e-5)


def test_a_probits_partial_effect_and_its_error(data):
    result = pc.fit("y ~ x + (1|school)", data, "agq", family="probit")

    def effect(p):
        shrink = 1 / np.sqrt(1 + p[2] ** 2)
        return np.mean(p[1] * shrink * norm.pdf((p[0] + p[1] * data.x) * shrink))

    p = result.params.values
    slope = np.array([effect(p + h) - effect(p - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    [found] = result.partial_effects().itertuples()
    assert (found.estimate, found.se**2) == pytest.approx(
        (effect(p), slope @ result.cov_params() @ slope), rel=1e-4
    )


def test_only_mixed_models_have_these(data):
    pooled = pc.fit("y ~ x", data)
    for action in (
        pooled.random_effects,
        pooled.posterior,
        lambda: pooled.conf_int(method="profile"),
    ):
        with pytest.raises(pc.InputError, match="for mixed models"):
            action()
    with pytest.raises(pc.InputError, match="Only a fit by 'auto', 'glis'"):
        pooled.simulation_errors()
