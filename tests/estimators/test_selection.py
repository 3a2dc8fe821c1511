"""The selection tests against the same steps taken by hand."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.integrate import quad
from scipy.stats import chi2, logistic, norm
from support.panels import assert_same_fit, fit, informative, jacobian, random_panel

import panelcube as pc
from panelcube.estimators.selection.conditional import expected_error

SELECTION = "s ~ x + m"
FORMULAS = {"dummy": "y ~ x + s", "sample": "y ~ x"}
both_kinds = pytest.mark.parametrize("kind", FORMULAS)


@pytest.fixture(scope="module")
def data():
    return random_panel(91, units=300, lengths=(5, 10))


def seen(data, kind):
    return data if kind == "dummy" else data.assign(y=data.y.where(data.s == 1))


@pytest.mark.parametrize("index", [-30.0, -2.0, 0.3, 4.0, 30.0])
def test_the_control_is_the_mean_of_a_truncated_logistic(index):
    tail = quad(lambda u: u * logistic.pdf(u), abs(index), np.inf, epsabs=0)[0]
    value, slope = expected_error(np.array([1.0, 0.0]), np.full(2, index))
    np.testing.assert_allclose(
        value, [tail / logistic.cdf(index), -tail / logistic.sf(index)], rtol=1e-7
    )
    numerical = jacobian(lambda at: expected_error(np.array([1.0, 0.0]), at)[0], np.array([index]))
    np.testing.assert_allclose(slope, numerical[:, 0], rtol=1e-6)


@both_kinds
@pytest.mark.parametrize("method", ["cml", "pcml"])
def test_the_fixed_effects_test_is_two_conditional_fits(data, kind, method):
    rows = informative(data, "s")
    index = fit(rows, "cml", SELECTION).predict(scale="linear")
    p = logistic.cdf(index)
    rows = rows.assign(q=np.where(rows.s, -index - np.log(1 - p) / p, -index + np.log(p) / (1 - p)))
    lag = " + lag(y)" * (method == "pcml")
    expected = fit(seen(rows, kind), method, f"{FORMULAS[kind]} + q{lag}", vcov="model")

    result = fit(
        seen(data, kind), "selection", FORMULAS[kind] + lag, selection=SELECTION, vcov="model"
    )
    order = result.params.rename({"rho": "q"}).index
    np.testing.assert_allclose(result.params, expected.params[order], atol=1e-8)
    np.testing.assert_allclose(result.bse, expected.bse[order], rtol=1e-6)
    assert result.tests["t-plain"].pvalue == pytest.approx(expected.pvalues["q"])
    assert result.tests["lr"].statistic == pytest.approx(
        result.tests["t-plain"].statistic ** 2, rel=0.05
    )
    if method == "cml":
        ratio = 2 * (expected.llf - fit(seen(rows, kind), "cml", FORMULAS[kind]).llf)
        assert result.tests["lr"].pvalue == pytest.approx(chi2.sf(ratio, 1))
    assert "consistent only under rho = 0" in result.summary()


@both_kinds
def test_the_probit_comparator(data, kind):
    rows = data.join(data.groupby("id")[["x", "m"]].transform("mean").add_prefix("mean_"))
    index = smf.probit(f"{SELECTION} + mean_x + mean_m + C(t)", rows).fit(disp=0).fittedvalues
    sign = 2 * rows.s - 1
    rows = seen(rows.assign(rho=sign * norm.pdf(index) / norm.cdf(sign * index)), kind).dropna()
    expected = fit(
        rows, "pooled", f"{FORMULAS[kind]} + mean_x + mean_m + rho", family="probit", vcov="robust"
    )
    assert_same_fit(
        fit(seen(data, kind), "selection-cre", FORMULAS[kind], selection=SELECTION, vcov="robust"),
        expected,
    )


@both_kinds
def test_the_linear_comparator(data, kind):
    rows = seen(data.assign(rho=smf.ols(f"{SELECTION} + C(id)", data).fit().resid), kind).dropna()
    clusters = {"groups": rows.id, "use_correction": False}
    expected = smf.ols(f"{FORMULAS[kind]} + rho + C(id)", rows).fit(
        cov_type="cluster", cov_kwds=clusters
    )
    result = fit(
        seen(data, kind), "selection-lpm", FORMULAS[kind], selection=SELECTION, vcov="robust"
    )
    np.testing.assert_allclose(result.params, expected.params[result.params.index], atol=1e-9)
    np.testing.assert_allclose(result.bse, expected.bse[result.params.index], rtol=1e-6)
    assert result.llf == pytest.approx(expected.llf)


@both_kinds
@pytest.mark.parametrize(
    ("method", "lag"),
    [("selection", ""), ("selection", " + lag(y)"), ("selection-cre", ""), ("selection-lpm", "")],
)
@pytest.mark.filterwarnings("ignore:The weights .* are not whole")
def test_two_step_errors_equal_the_influence_of_each_cluster(data, kind, method, lag):
    """Nudging a cluster's weight moves every step, as the stacked sandwich supposes."""
    rng = np.random.default_rng(0)
    y = np.where(rng.random(len(data)) < 0.2, data.s * (data.m < 0), data.y)  # so that rho is not 0
    rows = seen(data.assign(y=y, group=data.id % 20), kind)

    def fitted(weights):
        table = rows.assign(w=weights[rows.group])
        return fit(
            table, method, FORMULAS[kind] + lag, selection=SELECTION, weights="w", cluster="group"
        )

    influence = jacobian(lambda w: fitted(w).params.to_numpy(), np.ones(20), step=1e-4)
    result = fitted(np.ones(20))
    np.testing.assert_allclose(result.cov_params(), influence @ influence.T, rtol=1e-5, atol=1e-9)
    assert result.tests["t-two-step"].statistic == pytest.approx(result.tvalues["rho"])


def test_what_stands_in_for_an_unseen_outcome_is_ignored(data):
    coded, options = data.assign(y=data.y.where(data.s == 1, -9)), {"selection": SELECTION}
    expected = fit(seen(data, "sample"), "selection", "y ~ x + lag(y)", **options)
    assert_same_fit(fit(coded, "selection", "y ~ x + lag(y)", **options), expected)


def test_a_static_test_needs_no_time(data):
    shuffled = data.sample(frac=1, random_state=0)
    result = pc.fit("y ~ x + s", shuffled, "selection", unit="id", selection=SELECTION)
    assert_same_fit(result, fit(data, "selection", "y ~ x + s", selection=SELECTION))


def test_no_exclusion_restriction_warns(data):
    with pytest.warns(pc.DataWarning, match="only the functional form identifies rho"):
        fit(data, "selection", "y ~ x + s", selection="s ~ x")


@pytest.mark.parametrize(
    ("method", "formula", "selection", "message"),
    [
        ("selection", "y ~ x", None, "needs the option 'selection'"),
        ("selection", "y ~ x", "s ~ m + lag(s)", "must be static"),
        ("selection", "y ~ x", "s ~ m + y", "not involve 'y'"),
        ("selection", "y ~ x", "count ~ m", "'count' must be 0 or 1"),
        ("selection", "y ~ x", "s ~ region", "No regressor of the selection equation varies"),
        ("selection", "y ~ x + rho", SELECTION, "cannot be named 'rho'"),
        ("selection-cre", "y ~ x + lag(y)", SELECTION, "for static models"),
        ("selection-lpm", "y ~ x + s", "s ~ x", "rho cannot be estimated"),
    ],
)
def test_bad_input(data, method, formula, selection, message):
    with pytest.raises(pc.InputError, match=message):
        fit(data, method, formula, selection=selection)
