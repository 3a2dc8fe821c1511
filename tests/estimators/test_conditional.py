"""Whole conditional fits against independent ones."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import multinomial, norm
from support import enumeration
from support.panels import fit, jacobian, random_panel

import panelcube as pc


def sandwich(bread, scores):
    return bread @ scores.T @ scores @ bread.T


@pytest.mark.parametrize(
    ("method", "statistic", "size"),
    [
        ("qe", enumeration.quadratic, 3),
        ("qe-equal", enumeration.equal_pairs, 3),
        ("qe-extended", enumeration.extended, 6),
    ],
)
def test_estimates_and_all_kinds_of_errors_equal_enumeration(method, statistic, size):
    data = random_panel(3)
    units = enumeration.units(data)
    params, llfs, scores, informations = enumeration.newton(
        lambda b: [enumeration.moments(statistic, b, y[1:], x[1:], y[0]) for y, x in units], size
    )
    bread = np.linalg.inv(informations.sum(0))
    result = fit(data, method)
    np.testing.assert_allclose(result.params, params, atol=1e-9)
    np.testing.assert_allclose(result.cov_params(), bread, atol=1e-7)
    assert result.llf == pytest.approx(llfs.sum())
    robust = fit(data, method, vcov="robust").cov_params()
    np.testing.assert_allclose(robust, sandwich(bread, scores), atol=1e-7)
    clustered = fit(data, method, cluster="region").cov_params()
    np.testing.assert_allclose(
        clustered, sandwich(bread, scores.reshape(-1, 3, size).sum(1)), atol=1e-7
    )


def static_probability(y, x, slopes):
    if not 0 < y.sum() < len(y):
        return y
    return expit(x @ slopes + brentq(lambda a: expit(x @ slopes + a).sum() - y.sum(), -50, 50))


def test_pcml_equals_the_stacked_estimating_equations():
    data = random_panel(4, units=90, lengths=(2, 7), gamma=1.2)
    units = enumeration.units(data)

    def first(slopes):
        return [enumeration.moments(enumeration.static, slopes, y, x) for y, x in units]

    def second(params, slopes):
        return [
            enumeration.moments(
                enumeration.pseudo, params, y[1:], x[1:], y[0], static_probability(y, x, slopes)[1:]
            )
            for y, x in units
        ]

    def stacked(both):
        pairs = zip(first(both[:2]), second(both[2:], both[:2]), strict=True)
        return np.array([np.append(one[1], two[1]) for one, two in pairs])

    slopes = enumeration.newton(first, 2)[0]
    params = enumeration.newton(lambda b: second(b, slopes), 3)[0]
    both = np.append(slopes, params)
    bread, scores = np.linalg.inv(jacobian(lambda b: stacked(b).sum(0), both)), stacked(both)

    result = fit(data, "pcml")
    np.testing.assert_allclose(result.params, params, atol=1e-9)
    np.testing.assert_allclose(result.cov_params(), sandwich(bread, scores)[2:, 2:], atol=1e-7)
    assert not np.allclose(result.bse, fit(data, "pcml", vcov="robust").bse, rtol=1e-3)
    by_region = sandwich(bread, scores.reshape(-1, 3, 5).sum(1))[2:, 2:]
    np.testing.assert_allclose(
        fit(data, "pcml", cluster="region").cov_params(), by_region, atol=1e-7
    )


def test_pcml_without_regressors_uses_each_units_mean():
    data = random_panel(5)
    units = [(y, x[:, :0]) for y, x in enumeration.units(data)]
    params, *_ = enumeration.newton(
        lambda b: [
            enumeration.moments(enumeration.pseudo, b, y[1:], x[1:], y[0], y.mean())
            for y, x in units
        ],
        1,
    )
    np.testing.assert_allclose(fit(data, "pcml", "y ~ lag(y)").params, params, atol=1e-9)


def test_conditional_poisson_equals_poisson_with_unit_dummies():
    data = random_panel(6, units=60).assign(exposure=lambda d: np.log(d.t))
    data = data[data.groupby("id")["count"].transform("sum") > 0]
    dummies = smf.poisson("count ~ x + z + C(id)", data, offset=data.exposure)
    options = {"family": "poisson", "offset": "exposure"}
    result, expected = fit(data, "cml", "count ~ x + z", **options), dummies.fit(disp=0)
    np.testing.assert_allclose(result.params, expected.params[["x", "z"]], atol=1e-8)
    np.testing.assert_allclose(result.bse, expected.bse[["x", "z"]], rtol=1e-6)
    llf = sum(
        multinomial.logpmf(
            rows["count"].values, rows["count"].sum(), rows["mean"].values / rows["mean"].sum()
        )
        for _, rows in data.assign(mean=expected.predict()).groupby("id")
    )
    assert result.llf == pytest.approx(llf)
    clusters = {"groups": data.id, "use_correction": False}
    clustered = dummies.fit(disp=0, cov_type="cluster", cov_kwds=clusters)
    robust = fit(data, "cml", "count ~ x + z", vcov="robust", **options)
    np.testing.assert_allclose(robust.bse, clustered.bse[["x", "z"]], rtol=1e-6)


def test_an_offset_is_a_regressor_with_a_known_coefficient():
    data = random_panel(7)
    free = fit(data, "cml", "y ~ x + z")
    fixed = fit(data.assign(known=free.params["x"] * data.x + 900), "cml", "y ~ z", offset="known")
    assert fixed.params["z"] == pytest.approx(free.params["z"])
    assert fixed.llf == pytest.approx(free.llf)


@pytest.mark.parametrize("option", ["weights", "cluster"])
def test_weights_and_clusters_must_not_change_within_a_unit(option):
    with pytest.raises(pc.InputError, match=f"'{option}' to be constant within each unit"):
        fit(random_panel(9), "cml", **{option: "t"})


def test_the_test_of_state_dependence_has_its_size_and_some_power():
    def pvalue(seed, gamma):
        result = fit(random_panel(seed, 100, (5, 5), gamma), "qe-equal")
        test = result.tests["state-dependence"]
        assert test.pvalue == pytest.approx(2 * norm.sf(abs(result.tvalues["lag(y)"])))
        return test.pvalue

    # 300 null samples put the rate within 0.038 of 0.05, at three standard errors.
    assert np.mean([pvalue(seed, 0.0) < 0.05 for seed in range(300)]) == pytest.approx(
        0.05, abs=0.038
    )
    assert np.mean([pvalue(seed, 2.0) < 0.05 for seed in range(20)]) > 0.8


@pytest.mark.parametrize("method", ["qe", "qe-extended", "qe-equal", "pcml"])
def test_period_dummies_need_no_special_coding(method):
    result = fit(random_panel(10, 400, (6, 6)), method, "y ~ x + C(t) + lag(y)")
    assert result.converged
    assert list(result.params.index[:6]) == ["x", *(f"C(t)[T.{t}]" for t in (3, 4, 5, 6)), "lag(y)"]


def test_pcml_reports_a_first_step_that_fails():
    data = random_panel(11, 300, (5, 5))
    data.loc[data.t == 1, "y"] = 0
    with pytest.warns(pc.ConvergenceWarning, match="first step failed"):
        assert fit(data, "pcml", "y ~ x + C(t) + lag(y)").status == "separation"


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        ("pcml", "y ~ x", r"Add lag\(y\)"),
        ("qe", "y ~ x * lag(y)", r"cannot fit 'x:lag\(y\)'"),
        ("qe", "y ~ lag(y) + lag(y, 2)", r"cannot fit 'lag\(y, 2\)'"),
        ("cml", "y ~ 1", "at least one regressor"),
        ("cml", "y ~ region", "'region' does not vary within any informative unit"),
    ],
)
def test_a_model_that_the_method_cannot_fit_is_refused(method, formula, message):
    with pytest.raises(pc.InputError, match=message):
        fit(random_panel(12), method, formula)


def test_too_few_periods_are_refused():
    with pytest.raises(pc.InputError, match="at least 3 consecutive periods"):
        fit(random_panel(13, lengths=(2, 2)), "pcml")
