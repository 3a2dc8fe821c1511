"""Partial effects where each unit's effect is poorly estimated."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from support.panels import fit, jacobian, random_panel

import panelcube as pc
from panelcube.estimators.fitted.contrasts import contrasts
from panelcube.estimators.fitted.posterior import PosteriorAverages

BIASED = "ignore:.*artial effects are biased"


def draw(seed, units, periods, gamma, intercept, spread=1.0):
    """A logit panel with a dummy that is common where the effect is high, and its true effects."""
    rng = np.random.default_rng(seed)
    effect = spread * rng.normal(size=(units, 1))
    x = rng.normal(size=(units, periods + 1)) + effect / 2
    z = rng.random(x.shape) < expit(effect)
    y = np.zeros_like(x)
    index = intercept + effect + x + z
    for t in range(periods + 1):
        y[:, t] = rng.random(units) < expit(index[:, t] + gamma * y[:, t - 1])
    whole = (index + gamma * np.roll(y, 1, axis=1))[:, 1:]
    truth = {
        "x": (expit(whole) * expit(-whole)).mean(),
        "z": (expit(whole + 1 - z[:, 1:]) - expit(whole - z[:, 1:])).mean(),
        "lag(y)": (expit(index + gamma) - expit(index))[:, 1:].mean(),
    }
    unit, time = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": time, "x": x.ravel(), "z": z.ravel(), "y": y.ravel()})
    return data if gamma else data[time > 0], pd.Series(truth)


def effects_of(data, method, gamma):
    return fit(data, method, "y ~ x + z" + " + lag(y)" * bool(gamma)).partial_effects()


@pytest.mark.parametrize(
    ("periods", "gamma", "intercept", "spread"),
    [(6, 2.0, -1.2, 1.0), (6, 0.0, -4.5, 1.0), (2, 0.0, 0.0, 1.0), (4, 0.0, 0.0, 0.0)],
)
@pytest.mark.filterwarnings(BIASED)
def test_a_conditional_logits_effects_are_the_true_ones(periods, gamma, intercept, spread):
    data, truth = draw(1, 48_000 // periods, periods, gamma, intercept, spread)
    effects = effects_of(data, "pcml" if gamma else "cml", gamma)
    assert (effects.se < 0.08 * effects.estimate).all()
    np.testing.assert_allclose((effects.estimate - truth[effects.index]) / effects.se, 0, atol=2.5)


def test_the_posterior_average_equals_one_by_quadrature():
    """Every unit has the same regressors, so the levels have one normal distribution."""
    rng, x = np.random.default_rng(2), np.linspace(-1, 1, 5)
    y = rng.random((400, 5)) < expit(rng.normal(-0.5, 1.2, (400, 1)) + x)
    data = {"id": np.arange(400).repeat(5), "x": np.tile(x, 400), "y": y.ravel()}
    result = pc.fit("y ~ x", data, "cml", unit="id")
    slope = result.params["x"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def joint(point):
        p = expit(point[0] + point[1] * nodes[:, None] + slope * x)
        return y @ np.log(p).T + ~y @ np.log1p(-p).T + np.log(weights), p

    best = minimize(lambda point: -logsumexp(joint(point)[0], axis=1).sum(), [0, 1]).x
    logs, p = joint(best)
    posterior = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
    units = slope * posterior @ (p * (1 - p)).mean(axis=1)
    assert result.partial_effects().estimate["x"] == pytest.approx(units.mean(), rel=1e-4)
    some = result.partial_effects(over="informative").estimate["x"]
    assert some == pytest.approx(units[y.any(axis=1) & ~y.all(axis=1)].mean(), rel=1e-4)


def test_the_parts_of_the_posterior_averages_error_equal_differences():
    result = fit(random_panel(3, units=600, lengths=(5, 7)), "pcml")
    model, design = result._view._model, result._view._design
    every, runs = np.ones_like(model.informative), model.panel.runs()

    covariates = PosteriorAverages(model, design)._covariates

    def averages(coefficients=model.coefficients, weights=None):
        panel = replace(model.panel, weights=weights)
        found = PosteriorAverages(replace(model, panel=panel, coefficients=coefficients), design)
        found._covariates = covariates  # how these move is of smaller order, and is left out
        return [found.average(contrast, every) for _, contrast in contrasts(design, panel)]

    def estimates(**changes):
        return np.array([average.estimate for average in averages(**changes)])

    by_slopes = jacobian(lambda at: estimates(coefficients=at), model.coefficients, 1e-3)
    np.testing.assert_allclose([one.gradient for one in averages()], by_slopes, atol=5e-4)
    direction = np.random.default_rng(0).normal(size=len(runs.first))
    by_units = jacobian(
        lambda at: estimates(weights=1 + at * runs.spread(direction)), np.zeros(1), 1e-2
    )
    expected = [one.influence @ direction for one in averages()]
    np.testing.assert_allclose(expected, by_units[:, 0], rtol=0.05)


@pytest.mark.parametrize("over", ["all", "informative"])
def test_a_jackknifes_error_is_that_of_reweighting_the_units(over):
    data = random_panel(4, units=30, lengths=(10, 13)).assign(w=1.0)

    def effect(weights):
        options = {"weights": "w", "weight_type": "frequency"}
        result = fit(data.assign(w=weights[data.id]), "spj", "y ~ x", **options)
        return result.partial_effects(over=over).loc["x"]

    with warnings.catch_warnings(action="ignore"):  # the weights are not whole
        influence = jacobian(lambda weights: effect(weights).estimate, np.ones(30), 1e-3)
    assert effect(np.ones(30)).se == pytest.approx(np.linalg.norm(influence), rel=0.02)


@pytest.mark.parametrize(
    ("method", "periods", "gamma", "intercept", "message"),
    [
        ("pcml", 6, 2.5, -1.5, "strong state dependence.*far from normal"),
        ("cml", 8, 0.0, -5.0, "rare events.*far from normal"),
        ("mpl", 8, 0.0, -5.0, "rare events.*may cover too seldom"),
        ("fe", 15, 0.5, 0.0, "lagged outcome, uncorrected"),
        ("spj", 8, 0.5, 0.0, "state dependence and 8 rows"),
        ("fe-analytical", 15, 1.5, -1.0, "state dependence"),
        ("pcml", 6, 0.5, -0.5, None),
        ("fe-analytical", 20, 0.5, -0.5, None),
        ("fe", 6, 0.0, 0.0, None),
    ],
)
def test_doubtful_intervals_are_warned_of(method, periods, gamma, intercept, message):
    data = draw(5, 500, periods, gamma, intercept)[0]
    if message is None:
        assert effects_of(data, method, gamma).se.gt(0).all()
        return
    with pytest.warns(pc.DataWarning, match=message):
        effects_of(data, method, gamma)


def test_a_correction_is_doubted_where_regressors_predict_almost_everything():
    rng = np.random.default_rng(6)
    x = rng.normal(size=3000)
    index = rng.normal(size=500).repeat(6) + 4 * x
    data = {"id": np.arange(500).repeat(6), "x": x, "y": rng.random(3000) < expit(index)}
    corrected = pc.fit("y ~ x", data, "mml", unit="id")
    with pytest.warns(pc.DataWarning, match="regressors that predict most outcomes"):
        corrected.partial_effects()
    effect = pc.fit("y ~ x", data, "cml", unit="id").partial_effects().loc["x"]
    assert effect.lower < 4 * (expit(index) * expit(-index)).mean() < effect.upper
