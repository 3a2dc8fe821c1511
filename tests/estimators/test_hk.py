"""The Honore-Kyriazidou estimator against a weighted logit on listed pairs."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from support.panels import assert_same_fit, fit, random_panel

import panelcube as pc


def pairs(data, bandwidth):
    rows = []
    for unit, own in data.groupby("id"):
        y, x, z = (own[name].to_numpy() for name in "yxz")
        for t, s in combinations(range(1, len(y) - 1), 2):
            if y[t] + y[s] == 1 and z[t + 1] == z[s + 1]:
                lag = y[t - 1] - y[s + 1] + (y[t + 1] - y[s - 1]) * (s - t > 1)
                weight = norm.pdf((x[t + 1] - x[s + 1]) / bandwidth)
                rows.append((unit, y[t], x[t] - x[s], z[t] - z[s], lag, weight))
    return pd.DataFrame(rows, columns=["id", "y", "x", "z", "lagged", "weight"])


def test_it_is_a_weighted_logit_on_pairs():
    data = random_panel(81, units=300)
    listed, weights = pairs(data, 1.5), {"weights": "weight", "cluster": "id"}
    with pytest.warns(pc.DataWarning, match="not whole numbers"):
        expected = pc.fit("y ~ 0 + x + z + lagged", listed, **weights)
    result = fit(data, "hk", bandwidth=1.5)
    assert_same_fit(result, expected)
    assert "'x' by a kernel of bandwidth 1.5, 'z' exactly" in result.summary()
    assert_same_fit(fit(data, "hk", bandwidth=1.5, discrete="z"), expected)
    assert "'z' by a kernel" in fit(data, "hk", discrete=[]).summary()


def test_a_swap_has_the_odds_that_the_objective_gives_it():
    """The algebra behind the pairs, against the dynamic logit's own probabilities."""
    rng, (beta, gamma) = np.random.default_rng(0), (0.7, 1.3)

    def log_probability(y, x):
        p = expit(0.4 + beta * x[1:] + gamma * y[:-1])
        return np.log(np.where(y[1:], p, 1 - p)).sum()

    for t, s in combinations(range(1, 6), 2):
        y, x = rng.integers(2, size=7), rng.normal(size=7)
        y[t], y[s], x[s + 1] = 1, 0, x[t + 1]
        swapped = y.copy()
        swapped[[t, s]] = 0, 1
        lag = y[t - 1] - y[s + 1] + (y[t + 1] - y[s - 1]) * (s - t > 1)
        odds = log_probability(y, x) - log_probability(swapped, x)
        assert odds == pytest.approx(beta * (x[t] - x[s]) + gamma * lag)


def test_without_regressors_it_is_chamberlains_estimator():
    data = random_panel(82, units=800, lengths=(4, 4))
    counts = data.groupby("id").y.agg(lambda y: "".join(map(str, y))).value_counts()
    persistent, alternating = counts["1100"] + counts["0011"], counts["1010"] + counts["0101"]
    result = fit(data, "hk", "y ~ lag(y)")
    assert result.params.item() == pytest.approx(np.log(persistent / alternating))
    assert result.bse.item() == pytest.approx(np.sqrt(1 / persistent + 1 / alternating))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + C(t) + lag(y)", {}, "Period dummies and trends never match"),
        ("y ~ x + lag(y)", {"discrete": "z"}, "Unknown regressor 'z'"),
        ("y ~ x + lag(y)", {"bandwidth": 0}, "must be positive"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(pc.InputError, match=message):
        fit(random_panel(83), "hk", formula, **options)
