"""Fixed-effects maximum likelihood against regressions on dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support.panels import assert_same_fit, fit, informative, random_panel, with_lag
from support.peers import FAMILIES

import panelcube as pc


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("two_way", [False, True])
def test_everything_equals_the_regression_on_dummies(family, two_way):
    data = random_panel(61, units=50, lengths=(5, 8)).assign(shift=lambda d: np.cos(d.x) / 2)
    outcome = "count" if family == "poisson" else "y"
    rows = with_lag(data)
    rows = (
        rows[rows.groupby("id")["count"].transform("sum") > 0]
        if family == "poisson"
        else informative(rows)
    )
    formula = f"{outcome} ~ 0 + C(id) + x + z + y1" + " + C(t)" * two_way
    model = smf.glm(formula, rows, family=FAMILIES[family], offset=rows["shift"])
    start = model.fit().params
    expected = model.fit(start, method="newton", tol=1e-12)
    options = {"family": family, "offset": "shift", "time_effects": two_way}

    result = fit(data, "fe", f"{outcome} ~ x + z + lag(y)", **options)
    slopes = ["x", "z", "y1"]
    np.testing.assert_allclose(result.params, expected.params[slopes], atol=1e-8)
    np.testing.assert_allclose(result.bse, expected.bse[slopes], rtol=1e-6)
    assert (result.llf, result.nobs) == (pytest.approx(expected.llf), expected.nobs)
    np.testing.assert_allclose(result.predict()[rows.index], expected.predict(), atol=1e-8)
    effects = result.unit_effects()[rows.id.unique()]
    np.testing.assert_allclose(effects, expected.params.filter(like="C(id)"), atol=1e-7)
    if two_way:
        np.testing.assert_allclose(
            result.time_effects(), [0, *expected.params.filter(like="C(t)")], atol=1e-7
        )
    groups = {"groups": rows.id, "use_correction": False}
    clustered = model.fit(start, method="newton", tol=1e-12, cov_type="cluster", cov_kwds=groups)
    robust = fit(data, "fe", f"{outcome} ~ x + z + lag(y)", vcov="robust", **options)
    np.testing.assert_allclose(robust.bse, clustered.bse[slopes], rtol=1e-6)


def test_with_two_periods_the_logit_estimate_is_twice_the_conditional_one():
    data = random_panel(62, units=400, lengths=(2, 2))
    np.testing.assert_allclose(
        fit(data, "fe", "y ~ x + z").params, 2 * fit(data, "cml", "y ~ x + z").params
    )


def test_a_period_without_variation_is_dropped_with_the_units_it_spoils():
    data = random_panel(63, lengths=(4, 4))
    data.loc[data.t == 2, "y"] = 0
    result = fit(data, "fe", "y ~ x", time_effects=True)
    assert_same_fit(result, fit(data[data.t != 2], "fe", "y ~ x", time_effects=True))
    assert "and 1 period" in result.summary() and result.time_effects()[2] == -np.inf


def test_cohorts_that_share_no_period_have_their_own_time_effects():
    data = random_panel(64, lengths=(5, 5)).assign(t=lambda d: 2 * d.t + d.id % 2)
    dummies = {f"d{t}": (data.t == t) * 1 for t in range(4, 12)}
    by_hand = fit(data.assign(**dummies), "fe", f"y ~ x + {' + '.join(dummies)}")
    result = fit(data, "fe", "y ~ x", time_effects=True)
    assert (result.params["x"], result.bse["x"]) == pytest.approx(
        (by_hand.params["x"], by_hand.bse["x"])
    )


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog"])
def test_a_unit_with_predictors_of_hundreds_changes_nothing(family):
    data = random_panel(65)
    extreme = pd.DataFrame(
        {"id": -1, "t": [1, 2, 3], "y": [0, 1, 1], "x": [-900.0, 800, 900], "z": 0}
    )
    both = pd.concat([extreme, data[list(extreme)]])
    assert_same_fit(*(fit(table, "fe", "y ~ x + z", family=family) for table in (both, data)))


def test_the_summary_warns_of_the_bias_and_names_remedies():
    data = random_panel(66)
    summary = " ".join(fit(data, "fe").summary().split())
    assert (
        "incidental-parameter bias" in summary and "fe-analytical, spj, mml, mpl, pcml" in summary
    )
    assert "bias" not in fit(data, "fe", "count ~ x", family="poisson").summary()


@pytest.mark.parametrize(
    ("method", "periods", "formula", "options", "message"),
    [
        ("fe", 1, "y ~ x", {}, "at least 2 periods; the longest has 1"),
        ("mml", 3, "y ~ x + lag(y)", {}, "at least 3 periods beyond the initial one"),
        ("spj", 6, "y ~ x + lag(y)", {}, "at least 6 periods beyond the initial one"),
        ("spj", 5, "y ~ x", {"subpanels": 3}, "at least 6 periods;"),
        ("spj", 5, "y ~ x", {"subpanels": 1}, "'subpanels' must be at least 2"),
        ("spj", 5, "y ~ x", {"seed": 1}, "takes no 'seed'"),
        ("fe-jackknife", 2, "y ~ x", {}, "at least 3 periods"),
        ("fe-jackknife", 6, "y ~ x + lag(y)", {}, "cannot correct a dynamic model"),
        ("fe-analytical", 4, "y ~ x", {"bandwidth": 3}, "at least 5 periods"),
        ("mpl", 6, "y ~ x * lag(y)", {}, "only as the term"),
        ("mpl", 6, "count ~ x", {"family": "poisson"}, "should be 'logit', 'probit' or 'cloglog'"),
        ("hk", 3, "y ~ x + lag(y)", {}, "at least 4 consecutive periods"),
        ("fe", 4, "y ~ t", {"time_effects": True}, "No coefficient can be estimated"),
    ],
)
def test_what_a_method_cannot_do_is_refused(method, periods, formula, options, message):
    with pytest.raises(pc.InputError, match=message):
        fit(random_panel(67, lengths=(periods, periods)), method, formula, **options)


def test_no_informative_unit():
    with pytest.raises(pc.InputError, match="No unit is informative: it takes at least 2 periods"):
        fit(random_panel(68).assign(y=lambda d: d.id % 2), "fe", "y ~ x")


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_long_units_among_short_ones_equal_a_fit_with_dummies(family):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(12), [30, 513, 40, 512, 2001, 700, *[25] * 6])
    x = rng.normal(size=len(unit))
    data = {"id": unit, "x": x, "y": 1 * (x + unit / 10 + rng.logistic(size=len(x)) > 0.5)}
    fit = pc.fit("y ~ x", data, "fe", unit="id", family=family)
    dummies = pc.fit("y ~ x + C(id)", data, family=family)
    np.testing.assert_allclose(fit.tidy().loc["x"], dummies.tidy().loc["x"], 1e-7, 1e-12)
