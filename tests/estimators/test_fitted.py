"""Partial effects, predictions and estimated effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, ndtr
from support.panels import DYNAMIC, fit, informative, random_panel
from support.peers import FAMILIES

import panelcube as pc
from panelcube.estimators.fitted.means import derivatives
from panelcube.tasks.designs import DESIGNS


@pytest.fixture(scope="module")
def data():
    data = random_panel(101, units=120, lengths=(5, 9))
    return data.assign(
        colour=np.array(["red", "green", "blue"])[data["count"] % 3], size=np.exp(data.m)
    )


@pytest.mark.parametrize("family", [*FAMILIES, "linear"])
def test_derivatives_of_the_mean(family):
    at, step = np.linspace(-4, 3, 15), 1e-5
    up, down = (np.array(derivatives(family, at + shift)[:3]) for shift in (step, -step))
    np.testing.assert_allclose(derivatives(family, at)[1:], (up - down) / (2 * step), atol=1e-8)


@pytest.mark.parametrize("model", ["logit", "probit", "poisson"])
def test_pooled_partial_effects_equal_statsmodels(data, model):
    formula = f"{'count' if model == 'poisson' else 'y'} ~ x + z"
    expected = getattr(smf, model)(formula, data).fit(disp=0).get_margeff(dummy=True)
    effects = pc.fit(formula, data, family=model).partial_effects()
    np.testing.assert_allclose(effects.estimate, expected.margeff, rtol=1e-7)
    np.testing.assert_allclose(effects.se, expected.margeff_se, rtol=1e-5)
    assert effects.kind.tolist() == ["derivative", "change"]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("pooled", {"family": "cloglog"}),
        ("lpm", {}),
        ("fe", {"family": "probit", "time_effects": True}),
    ],
)
def test_a_variable_moves_through_all_its_terms(data, method, options):
    formula = "y ~ x * z + I(x^2) + log(size) + colour + x:colour + I(m > 0)"
    result = fit(data, method, formula, **options)

    def mean(**changes):
        return result.predict(data.assign(**changes)).fillna(data.y).mean()

    expected = {
        "x": (mean(x=data.x + 1e-5) - mean(x=data.x - 1e-5)) / 2e-5,
        "z": mean(z=1) - mean(z=0),
        "size": (mean(size=data["size"] + 1e-6) - mean(size=data["size"] - 1e-6)) / 2e-6,
        "colour[T.green]": mean(colour="green") - mean(colour="blue"),
        "colour[T.red]": mean(colour="red") - mean(colour="blue"),
        "I(m > 0)": mean(m=1) - mean(m=-1),
    }
    assert result.partial_effects().estimate.to_dict() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("terms", "name", "reason"),
    [
        ("t + I(t > 3)", "t", "not smooth"),
        ("I(t // 2)", "t", "not smooth"),
        ("I(m > 0) * z", "m", "not smooth"),
        ("sqrt(count)", "count", "not smooth"),
        ("x * region", "region", "dropped from the fit"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 'region'")
def test_an_effect_that_does_not_exist_is_not_given(data, terms, name, reason):
    result = fit(data, "fe", f"y ~ x + {terms}")
    with pytest.warns(pc.DataWarning, match=f"'{name}' has no partial effect.*{reason}"):
        effects = result.partial_effects().estimate
    assert np.isnan(effects[name]) and effects["x"] > 0


def test_a_nearly_separated_unit_does_not_swamp_a_dummys_corrected_effect():
    rng, unit = np.random.default_rng(3), np.repeat(np.arange(500), 6)
    x, d = rng.lognormal(size=3000), rng.integers(2, size=3000)
    index = rng.normal(-1.5, 1, 500)[unit] + x
    table = {"id": unit, "x": x, "d": d, "y": index + d + rng.normal(size=3000) > 0}
    effects = pc.fit("y ~ x + d", table, "mpl", unit="id", family="probit").partial_effects()
    assert effects.estimate["d"] == pytest.approx((ndtr(index + 1) - ndtr(index)).mean(), abs=0.05)


def test_a_model_without_variables_has_an_empty_table(data):
    assert fit(data, "pooled", "y ~ 1").partial_effects().empty


def test_a_short_panel_warns_of_its_partial_effects():
    with pytest.warns(pc.DataWarning, match="partial effects are biased"):
        fit(random_panel(103, lengths=(2, 3)), "cml", "y ~ x").partial_effects()


def test_the_units_averaged_over_are_named(data):
    result, used = fit(data, "fe", "y ~ x + z"), informative(data)
    every, some = result.partial_effects(), result.partial_effects(over="informative")
    np.testing.assert_allclose(every.estimate * len(data), some.estimate * len(used))
    assert set(zip(every.over, every.units, strict=True)) == {("all", 120)}
    assert set(zip(some.over, some.units, strict=True)) == {("informative", used.id.nunique())}


@pytest.mark.filterwarnings("ignore:With 4 rows to a unit")
def test_a_jackknife_combines_the_effects_of_its_sub_panels():
    data = random_panel(102, units=200, lengths=(8, 8)).query("id > 9 or t < 3")
    full, first, second = (
        fit(data.query(f"id > 9 and {rows}"), "fe", "y ~ x + z").partial_effects().estimate
        for rows in ("t > 0", "t <= 4", "t > 4")
    )
    effects = fit(data, "spj", "y ~ x + z").partial_effects()
    np.testing.assert_allclose(effects.estimate, 2 * full - (first + second) / 2)
    assert set(effects.units) == {190}


def test_a_poisson_effect_is_the_slope_times_the_mean_count(data):
    result = fit(data, "cml", "count ~ x", family="poisson")
    [effect] = result.partial_effects().itertuples()
    slope, mean = result.params["x"], data["count"].mean()
    between = ((data["count"] - mean).groupby(data.id).sum() ** 2).sum() / len(data) ** 2
    assert effect.estimate == pytest.approx(slope * mean)
    assert effect.se**2 == pytest.approx(mean**2 * result.bse["x"] ** 2 + slope**2 * between)


@pytest.mark.filterwarnings("ignore:.*artial effects are biased")
def test_corrected_effects_are_closer_to_the_truth_and_their_errors_match_their_spread():
    design = DESIGNS["dynamic-logit"](units=300, periods=10, gamma=1.0)
    methods, truth = ["fe", "fe-analytical", "spj", "mpl", "pcml"], []
    effects = {method: [] for method in methods}
    for seed in range(100):
        sample = pd.DataFrame(design.draw(np.random.default_rng(seed)))
        index = (sample.alpha + sample.x)[sample.t > 0]
        truth.append((expit(index + 1) - expit(index)).mean())
        for method in methods:
            table = fit(sample, method, "y ~ x + lag(y)").partial_effects()
            effects[method].append(table.loc["lag(y)", ["estimate", "se"]].to_numpy(float))
    bias = {method: np.mean(effects[method], axis=0)[0] - np.mean(truth) for method in methods}
    for method in methods[1:]:
        assert abs(bias[method]) < abs(bias["fe"]) / 2, bias
        estimate, se = np.transpose(effects[method])
        # The spread of 100 estimates is known to 7%.
        assert se.mean() == pytest.approx(estimate.std(), rel=0.21)


@pytest.mark.parametrize("method", ["pooled", "pcml", "spj"])
def test_predictions_keep_the_callers_order_and_index(data, method):
    shuffled = data.sample(frac=1, random_state=2).rename(index="row {}".format)
    shuffled.iloc[0, shuffled.columns.get_loc("x")] = np.nan
    result = fit(shuffled, method, f"{DYNAMIC} + scale(m) + colour")
    predicted = result.predict()
    assert predicted.index.equals(shuffled.index)
    assert predicted.isna().equals((shuffled.t == 1) | shuffled.x.isna())
    some = shuffled[shuffled.id < 10].sort_values("m")
    pd.testing.assert_series_equal(result.predict(some), predicted[some.index])
    np.testing.assert_allclose(expit(result.predict(scale="linear")), predicted)
    assert pickle.loads(pickle.dumps(result)).predict(some).equals(result.predict(some))


def test_a_logits_effects_make_each_units_predictions_add_up(data):
    result = fit(data.assign(id="u" + data.id.astype(str)), "cml", "y ~ x + z")
    totals = result.predict().groupby(data.id).sum()
    np.testing.assert_allclose(totals, data.groupby("id").y.sum(), atol=1e-9)
    effects, share = result.unit_effects(), data.groupby("u" + data.id.astype(str)).y.mean()
    assert np.isposinf(effects).equals(share == 1) and np.isneginf(effects).equals(share == 0)


def test_a_forecast_needs_no_outcome_and_a_new_unit_gets_none(data):
    result = fit(data.assign(y=data.y.map({0: "no", 1: "yes"})), "pcml")
    unit = informative(data[data.t > 1]).id.iloc[0]
    rows = {"id": [unit, unit, -5, -5], "t": [20, 21] * 2, "y": ["yes", None] * 2, "x": 1.0, "z": 0}
    with pytest.warns(pc.DataWarning, match="1 row whose 'id' was not fitted"):
        predicted = result.predict(pd.DataFrame(rows))
    expected = expit(result.unit_effects()[unit] + result.params["x"] + result.params["lag(y)"])
    np.testing.assert_allclose(predicted, [np.nan, expected, np.nan, np.nan])


def test_new_data_keep_the_fitted_time_step(data):
    with pytest.raises(pc.InputError, match="without lag"):
        fit(data, "pooled").predict(data[data.t % 2 == 1])


def test_what_cannot_be_given_is_refused(data):
    pooled = fit(data, "pooled", "y ~ colour")
    with pytest.warns(pc.ConvergenceWarning):
        separated = fit(data.assign(leak=data.y), "pooled", "y ~ leak")
    for action, message in [
        (fit(data, "qe").partial_effects, "'qe' does not estimate a model of the outcome's mean"),
        (separated.predict, "did not converge"),
        (pooled.unit_effects, "has no unit effects"),
        (fit(data, "fe").time_effects, "without time_effects"),
        (lambda: pooled.predict(data.assign(colour="pink")), "pink"),
        (lambda: pooled.predict(data[["x"]]), "Unknown column 'colour'"),
        (lambda: pooled.predict(scale="link"), "of scale"),
        (lambda: pooled.partial_effects(over="some"), "Unknown value"),
    ]:
        with pytest.raises(pc.InputError, match=message):
            action()
