"""Whole fits of mixed models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support.mixed import allow_inexact, grouped
from support.panels import assert_same_fit

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

SLOPES = "y ~ x + (x|school)"
METHODS = {"laplace": {}, "agq": {"nodes": 5}, "ghq": {"nodes": 7}, "glis": {"draws": 40}}
every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(scope="module")
def data():
    return grouped(11, schools=30, classes=3, pupils=8)


def fit(data, method, formula=SLOPES, **options):
    return pc.fit(formula, data, method, **METHODS[method] | options)


def test_a_linear_mixed_model_equals_statsmodels(data):
    expected = smf.mixedlm("real ~ x", data, groups="school", re_formula="x").fit(
        reml=False, gtol=1e-9, method="bfgs"
    )
    result = pc.fit("real ~ x + (x|school)", data, family="gaussian")
    spreads = np.sqrt(np.diag(expected.cov_re))
    values = [
        *expected.fe_params,
        *spreads,
        expected.cov_re.iloc[0, 1] / spreads.prod(),
        expected.scale**0.5,
    ]
    np.testing.assert_allclose(result.params, values, rtol=1e-4)
    assert (result.method, result.llf) == ("laplace", pytest.approx(expected.llf, abs=1e-6))
    modes = result.random_effects().set_index(["level", "effect"]).loc[3]
    np.testing.assert_allclose(modes.estimate, expected.random_effects[3], rtol=1e-4)
    np.testing.assert_allclose(modes.se**2, np.diag(expected.random_effects_cov[3]), rtol=1e-4)
    np.testing.assert_allclose(result.predict(), expected.fittedvalues, atol=1e-3)


@every_method
def test_row_order_and_the_units_of_a_regressor(data, method):
    plain = fit(data, method)
    assert_same_fit(fit(data.sample(frac=1, random_state=0), method), plain, 1e-6)
    for factor, shift in ((1e6, 0), (1, 2000)):
        moved = fit(data.assign(x=data.x * factor + shift), method)
        assert (moved.status, moved.llf) == ("converged", pytest.approx(plain.llf, abs=1e-7))
        for name in ("x", "sd(x|school)"):
            assert moved.params[name] * factor == pytest.approx(plain.params[name], rel=1e-6)
            assert moved.bse[name] * factor == pytest.approx(plain.bse[name], rel=1e-5)


@pytest.mark.parametrize("method", ["laplace", "agq"])
def test_ids_weights_and_trials(data, method):
    plain = fit(data, method, weights="w")
    repeated = data.loc[data.index.repeat(data.w)].assign(
        school=lambda d: "s" + (99 - d.school).astype(str)
    )
    assert_same_fit(fit(repeated, method), plain, 1e-6)
    binomial = fit(data.assign(y=data.y * data.w), method, trials="w")
    assert_same_fit(binomial, plain, 1e-6)


def test_one_shared_variance(data):
    formula = "y ~ x + (1|room) + (1|item)"
    shared, free = (
        pc.fit(formula, data, "laplace", shared_variance=flag) for flag in (True, False)
    )
    assert shared.params["sd(1|room)"] == shared.params["sd(1|item)"]
    assert shared.llf < free.llf
    assert free.params.iloc[2:].min() < shared.params.iloc[2] < free.params.iloc[2:].max()


def test_the_default_number_of_nodes_is_enough():
    design = DESIGNS["random-intercept-probit"](clusters=150, sigma=3.0)
    sample = design.draw(np.random.default_rng(0))
    chosen, many = (
        pc.fit(design.formula, sample, "agq", family="probit", nodes=n) for n in (None, 201)
    )
    np.testing.assert_allclose((chosen.params - many.params) / many.bse, 0, atol=0.01)
    few = pc.fit(design.formula, sample, "agq", family="probit", nodes=7)
    assert abs(few.params - many.params).iloc[-1] > 0.1 * many.bse.iloc[-1]


@pytest.mark.parametrize(
    ("terms", "method"), [("(1|school/stream)", "agq"), ("(1|school) + (1|item)", "auto")]
)
def test_without_a_method_the_most_accurate_is_chosen_and_named(data, terms, method):
    result = pc.fit(f"y ~ x + {terms}", data.iloc[:300])
    assert result.method == method and f"Method:         {method}:" in result.summary()


@allow_inexact
def test_robust_errors_are_each_blocks_influence():
    """Leaving a block out, to first order: many blocks make the jackknife a sandwich."""
    sample = DESIGNS["random-intercept-probit"](clusters=300, size=4).draw(np.random.default_rng(0))
    data, formula = (
        pd.DataFrame(sample).assign(region=lambda d: d.cluster // 3),
        "y ~ x1 + (1|cluster)",
    )
    for column, options in (("cluster", {"vcov": "robust"}), ("region", {"cluster": "region"})):
        parts = [
            pc.fit(formula, data[data[column] != k], "laplace").params
            for k in data[column].unique()
        ]
        jackknife = np.std(parts, axis=0) * np.sqrt(len(parts) - 1)
        np.testing.assert_allclose(
            pc.fit(formula, data, "laplace", **options).bse, jackknife, rtol=0.05
        )


@pytest.mark.parametrize("method", ["pooled", "laplace"])
@pytest.mark.parametrize(("factor", "shift"), [(1e10, 0), (1e-10, 0), (1, 1e10)])
def test_the_units_of_a_normal_outcome(data, method, factor, shift):
    formula = "real ~ x" + " + (1|school)" * (method == "laplace")
    plain, moved = (
        pc.fit(formula, table, method, family="gaussian")
        for table in (data, data.assign(real=data.real * factor + shift))
    )
    moved_back = (moved.params - shift * (moved.params.index == "Intercept")) / factor
    np.testing.assert_allclose(moved_back, plain.params, rtol=1e-5)
    np.testing.assert_allclose(moved.bse / factor, plain.bse, rtol=1e-5)


def test_what_the_data_cannot_tell_apart_is_not_passed_as_converged(data):
    table = data.assign(row=range(len(data)))
    with pytest.warns(pc.ConvergenceWarning, match=r"flat in 'sd\(1\|row\)', 'sd\(residual\)'"):
        assert pc.fit("real ~ x + (1|row)", table, family="gaussian").status == "singular"


def test_effects_too_many_to_factor_are_refused_at_once():
    rng = np.random.default_rng(0)
    table = {
        name: rng.integers(size, size=100_000)
        for name, size in (("y", 2), ("a", 8000), ("b", 8000))
    }
    with pytest.raises(pc.InputError, match=r"dense block.*method 'agq'"):
        pc.fit("y ~ (1|a) + (1|b)", table, "laplace")


@pytest.mark.parametrize(
    ("method", "formula", "options", "message"),
    [
        ("laplace", "y ~ x", {}, "needs a random effect"),
        ("agq", "y ~ (1|school) + (1|item)", {}, "crossed.*Use the default method"),
        ("agq", "y ~ ar1(t)", {}, "time series"),
        ("agq", "y ~ (x + t + w + trials|school)", {"nodes": 25}, r"25\^5 points.*'glis'"),
        ("agq", SLOPES, {"nodes": 0}, "from 1 to 201"),
        ("glis", SLOPES, {"draws": 10**9}, "too many to finish"),
        ("glis", SLOPES, {"dispersion": 0.5}, "at least 1"),
        ("laplace", SLOPES, {"seed": 1}, "Unknown option 'seed'"),
        (
            "laplace",
            "y ~ (1|school) + (x|school)",
            {},
            r"both give the parameter 'sd\(1\|school\)'",
        ),
        ("laplace", "y ~ rw(t|room)", {}, "the outcome never varies"),
        ("laplace", "y ~ (1|room)", {"family": "volatility"}, "the outcome never varies"),
        ("laplace", "y ~ ar1(t)", {"shared_variance": True}, "does not apply"),
        ("laplace", "y ~ (1|one)", {}, "at least two levels of 'one'"),
        ("laplace", "y ~ (one|school)", {}, "slope of 'one'.*does not vary"),
        ("laplace", "y ~ (1|shcool)", {}, "Did you mean 'school'"),
        ("laplace", "y ~ (1|school)", {"cluster": "room"}, "must be in the same 'cluster'"),
        ("laplace", "y ~ (1|school) + (1|item)", {"vcov": "robust"}, "link all rows"),
        ("laplace", "y ~ (1|school)", {"correlated": "mundlak"}, "need 'unit'"),
        ("laplace", "y ~ (1|school)", {"unit": "school", "initial": "heckman"}, r"needs lag\(y\)"),
        (
            "laplace",
            "real ~ (1|school)",
            {"family": "gaussian", "trials": "w"},
            "takes no 'trials'",
        ),
    ],
)
def test_bad_input(data, method, formula, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(formula, data.assign(one=1), method, **options)
