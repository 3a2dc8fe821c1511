"""Pooled models against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import norm
from support.panels import assert_same_fit, random_panel
from support.peers import FAMILIES, LINKS

import panelcube as pc


def error_options(data):
    """Our options, and statsmodels' for the same errors."""

    def clustered(column):
        return {
            "cov_type": "cluster",
            "cov_kwds": {"groups": data[column], "use_correction": False},
        }

    return [
        ({}, {}),
        ({"vcov": "robust"}, {"cov_type": "HC0"}),
        ({"vcov": "robust", "unit": "id"}, clustered("id")),
        ({"cluster": "region"}, clustered("region")),
    ]


def assert_matches(result, expected):
    np.testing.assert_allclose(result.params, expected.params[result.params.index], atol=1e-8)
    np.testing.assert_allclose(result.bse, expected.bse[result.params.index], rtol=1e-6)
    assert result.llf == pytest.approx(expected.llf, rel=1e-10)
    assert result.nobs == expected.nobs


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", ["x * z", "0 + x + z", "x + C(t) + I(x ** 2)", "1"])
def test_glm(family, terms):
    data = random_panel(1).assign(shift=lambda d: np.sin(d.t) / 3)
    formula = f"{'count' if family == 'poisson' else 'y'} ~ {terms}"
    model = smf.glm(formula, data, family=FAMILIES[family], offset=data["shift"])
    for ours, theirs in error_options(data):
        result = pc.fit(formula, data, "pooled", family=family, offset="shift", **ours)
        assert_matches(result, model.fit(method="newton", tol=1e-12, **theirs))


def test_normal_outcomes():
    data = random_panel(7)
    result = pc.fit("x ~ z + t", data, family="gaussian", offset="m")
    assert_matches(result, smf.ols("I(x - m) ~ z + t", data).fit())
    # Twice the log-likelihood of a variance is that of an exponential square.
    expected = smf.glm("I(x ** 2) ~ z + t", data, family=sm.families.Gamma(LINKS.Log())).fit(
        tol=1e-14
    )
    result = pc.fit("x ~ z + t", data, family="volatility")
    np.testing.assert_allclose(result.params, expected.params, atol=1e-6)
    assert result.llf == pytest.approx(norm.logpdf(data.x, scale=np.sqrt(result.predict())).sum())


def test_linear_probability_model():
    data = random_panel(2)
    for ours, theirs in error_options(data):
        result = pc.fit("y ~ x * z", data, "lpm", **ours)
        assert_matches(result, smf.ols("y ~ x * z", data).fit(**theirs))


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog"])
def test_binomial_trials(family):
    data = pc.load_dataset("cbpp").assign(healthy=lambda d: d["size"] - d.incidence)
    model = smf.glm("incidence + healthy ~ p2 + p3 + p4", data, family=FAMILIES[family])
    result = pc.fit("incidence ~ p2 + p3 + p4", data, family=family, trials="size")
    assert_matches(result, model.fit(method="newton", tol=1e-12))


@pytest.mark.parametrize("method", ["pooled", "lpm"])
def test_a_weight_repeats_a_row(method):
    data = random_panel(3).assign(w=lambda d: d.t % 3)
    repeated = data.loc[data.index.repeat(data.w)]
    for options, _ in error_options(data):
        weighted = pc.fit("y ~ x + z", data, method, weights="w", **options)
        assert_same_fit(weighted, pc.fit("y ~ x + z", repeated, method, **options))


def test_counts_from_zero_to_thousands():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"x": np.linspace(-8, 9.5, 200)})
    data["y"] = rng.poisson(np.exp(data["x"]))
    assert data["y"].min() == 0 and data["y"].max() > 13_000
    assert_matches(
        pc.fit("y ~ x", data, family="poisson"),
        smf.glm("y ~ x", data, family=FAMILIES["poisson"]).fit(),
    )


def test_an_outlier_on_the_right_side_is_not_separation():
    data = random_panel(5)
    row = data.index[data.y == 1][0]
    outlying = data.assign(x=data.x.mask(data.index == row, 1e5))
    for family in ("logit", "probit", "cloglog"):
        without = pc.fit("y ~ x + z", data.drop(row), family=family)
        assert_same_fit(pc.fit("y ~ x + z", outlying, family=family), without, 1e-6)


def test_few_clusters_warn_and_one_gives_no_errors():
    data = random_panel(6).assign(country=1)
    with pytest.warns(pc.DataWarning, match="only 2 clusters"):
        pc.fit("y ~ x", data, cluster="z")
    with pytest.warns(pc.DataWarning, match="only one cluster"):
        assert pc.fit("y ~ x", data, cluster="country").bse.isna().all()
