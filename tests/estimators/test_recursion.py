"""The compiled recursion against enumeration, closed forms and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp
from support import enumeration
from support.panels import DYNAMIC, jacobian, random_panel

from panelcube.estimators.conditional import statistics
from panelcube.estimators.conditional.likelihoods import ConditionalLogit
from panelcube.estimators.data.prepare import prepare
from panelcube.estimators.data.spells import find_spells
from panelcube.estimators.model import specify

MODELS = {
    "static": (statistics.static, enumeration.static),
    "qe": (statistics.consecutive_ones, enumeration.quadratic),
    "extended": (statistics.extended, enumeration.extended),
    "equal": (statistics.equal_pairs, enumeration.equal_pairs),
    "pseudo": (statistics.pseudo, enumeration.pseudo),
}


def likelihood_of(data, model, formula=None):
    """A function of the user's coefficients that gives llf, score, information and unit scores."""
    formula = formula or ("y ~ x + z" if model == "static" else DYNAMIC)
    panel = prepare(specify(formula, "cml", {"unit": "id", "time": "t"}).request, data)
    spells = find_spells(panel, split_at_gaps=panel.dynamic)
    extra = [data["q"].to_numpy()[panel.rows]] if model == "pseudo" else []
    likelihood = ConditionalLogit(spells, MODELS[model][0](spells, *extra))
    scale = likelihood.scale

    def evaluate(coefficients):
        llf, score, information, terms = likelihood.evaluate(coefficients * scale)
        scores = likelihood.contributions(terms) * scale
        return llf, score * scale, information * np.outer(scale, scale), scores

    return evaluate, len(scale)


@pytest.mark.parametrize("model", MODELS)
@given(
    seed=st.integers(0, 2**32),
    units=st.integers(1, 25),
    longest=st.integers(3, 9),
    size=st.sampled_from([0.0, 1.0, 5.0, 400.0]),
)
def test_likelihood_score_and_hessian_equal_enumeration(model, seed, units, longest, size):
    rng = np.random.default_rng(seed)
    data = random_panel(seed, units, (1, longest))
    data["q"] = rng.random(len(data))
    skip = model != "static"
    informative = [
        (y[skip:], x[skip:], y[0], q[skip:, 0])
        for (y, x), (_, q) in zip(
            enumeration.units(data), enumeration.units(data, "q"), strict=True
        )
        if 0 < y[skip:].sum() < len(y) - skip
    ]
    assume(informative)
    evaluate, parameters = likelihood_of(data, model)
    coefficients = size * rng.normal(size=parameters)

    terms = [enumeration.moments(MODELS[model][1], coefficients, *unit) for unit in informative]
    llfs, scores, informations = map(np.array, zip(*terms, strict=True))
    llf, score, information, unit_scores = evaluate(coefficients)
    np.testing.assert_allclose(llf, llfs.sum(), rtol=1e-11, atol=1e-10)
    np.testing.assert_allclose(score, scores.sum(0), atol=1e-9)
    np.testing.assert_allclose(unit_scores, scores, atol=1e-9)
    np.testing.assert_allclose(information, informations.sum(0), atol=1e-9)


def long_unit(periods, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(periods) % 2)
    x, z = rng.choice([-1.0, 1.0], periods), rng.normal(size=periods)
    return pd.DataFrame({"id": 1, "t": np.arange(periods), "y": y, "x": x, "z": z})


def log_choose(n, k):
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


@pytest.mark.parametrize("periods", [256, 257, 600, 2000])
@pytest.mark.parametrize("slope", [0.0, 0.3, 700.0, -700.0])
def test_a_long_static_unit_is_noncentral_hypergeometric(periods, slope):
    data = long_unit(periods)
    high, total = int((data.x > 0).sum()), int(data.y.sum())
    k = np.arange(max(0, total - (periods - high)), min(high, total) + 1)  # ones where x is 1
    statistic = 2.0 * k - total
    weight = log_choose(high, k) + log_choose(periods - high, total - k) + slope * statistic
    probability = np.exp(weight - logsumexp(weight))
    mean = probability @ statistic

    llf, score, information, _ = likelihood_of(data, "static", "y ~ x")[0](np.array([slope]))
    assert llf == pytest.approx(slope * (data.y @ data.x) - logsumexp(weight), rel=1e-11)
    assert score[0] == pytest.approx(data.y @ data.x - mean, abs=1e-6)
    assert information[0, 0] == pytest.approx(probability @ (statistic - mean) ** 2, abs=1e-5)


@pytest.mark.parametrize("periods", [300, 2000])
@pytest.mark.parametrize("gamma", [-1.5, 0.5, 700.0])
def test_a_long_dynamic_unit_follows_the_distribution_of_runs(periods, gamma):
    data = long_unit(periods + 1)
    data.loc[0, "y"] = 0
    y = data.y.to_numpy()[1:]
    total = int(y.sum())
    runs = np.arange(1, min(total, periods - total + 1) + 1)
    weight = log_choose(total - 1, runs - 1) + log_choose(periods - total + 1, runs)
    weight += gamma * (total - runs)
    probability = np.exp(weight - logsumexp(weight))
    pairs, mean = y[1:] @ y[:-1], probability @ (total - runs)

    llf, score, information, _ = likelihood_of(data, "qe", "y ~ lag(y)")[0](np.array([gamma]))
    assert llf == pytest.approx(gamma * pairs - logsumexp(weight), rel=1e-11)
    assert score[0] == pytest.approx(pairs - mean, abs=1e-6)
    assert information[0, 0] == pytest.approx(probability @ (total - runs - mean) ** 2, abs=1e-5)


@pytest.mark.parametrize("model", ["static", "extended"])
def test_derivatives_match_finite_differences_on_spells_of_mixed_lengths(model):
    evaluate, parameters = likelihood_of(random_panel(1, 12, (200, 900)), model)
    point = np.linspace(-0.6, 0.9, parameters)
    _, score, information, _ = evaluate(point)
    np.testing.assert_allclose(score, jacobian(lambda b: evaluate(b)[0], point), atol=1e-4)
    np.testing.assert_allclose(-information, jacobian(lambda b: evaluate(b)[1], point), atol=1e-4)
