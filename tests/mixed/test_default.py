"""The default mixed fit where Laplace's approximation fails, and the others' warnings there."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support.mixed import grouped
from support.panels import assert_same_fit
from support.rare import CHANCE, CROSSED, crossed_logit_llf, small_groups

import panelcube as pc
from panelcube.estimators.mixed import default, inference
from panelcube.estimators.mixed.propagation import confirmation, maximum
from panelcube.estimators.mixed.rules import Rule
from panelcube.estimators.mixed.search import settle
from panelcube.estimators.numerics.quasi_newton import Climb


@pytest.fixture(scope="module")
def rare():
    return small_groups(4, levels=2)


@pytest.fixture(scope="module")
def rare_fit(rare):
    return pc.fit(CROSSED, rare)


@pytest.fixture
def without_exact_routes(monkeypatch):
    monkeypatch.setattr(default, "AFFORDABLE", 0)
    monkeypatch.setattr(default, "_NESTED_BUDGET", 0)


def distance(fit, exact):
    return ((fit.params - exact.params) / exact.bse).abs().max()


def test_a_crossed_logit_with_rare_events_is_at_the_exact_maximum(rare, rare_fit):
    llf = partial(crossed_logit_llf, rare)
    point, steps = rare_fit.params.to_numpy(), np.diag(0.05 * rare_fit.bse)
    score = np.array([llf(point + h) - llf(point - h) for h in steps]) / 0.1
    information = [
        [
            llf(point + a - b) + llf(point - a + b) - llf(point + a + b) - llf(point - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(information) / 0.01)  # in the fit's standard errors
    np.testing.assert_allclose(covariance @ score, 0, atol=0.1)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), 1, atol=0.06)
    assert abs(rare_fit.llf - llf(point)) < 3 * rare_fit.llf_error < 0.5
    assert (rare_fit.simulation_errors()["error"] < 0.25 * rare_fit.bse).all()
    assert "checked by Markov chain Monte Carlo" in rare_fit.summary()


@pytest.mark.filterwarnings("ignore:One draw dominates", "ignore:Simulation error is")
def test_laplace_and_glis_warn_on_a_false_peak(rare, rare_fit):
    with pytest.warns(pc.DataWarning, match="Laplace's approximation is likely to be off"):
        laplace = pc.fit(CROSSED, rare, "laplace")
    assert distance(laplace, rare_fit) > 3
    with pytest.warns(pc.DataWarning, match="Importance sampling is likely to be off"):
        glis = pc.fit(CROSSED, rare, "glis", draws=100)
    assert distance(glis, rare_fit) > 0.4


@pytest.mark.parametrize("terms", ["(1|g)", "(1|h) + (1|g) + (1|pair)", "(1|h) + ar1(t|g)"])
def test_laplace_looks_at_every_factor(terms):
    """Only g has few rows to a level and a large variance. Pairs have more levels, but none."""
    rng, g = np.random.default_rng(5), np.arange(500).repeat(4)
    h, pair = rng.integers(20, size=2000), np.arange(2000) // 2
    y = rng.normal(0, 2, 500)[g] + rng.normal(0, 0.5, 20)[h] + rng.logistic(size=2000) > 0
    data = {"y": y, "g": g, "h": h, "pair": pair, "t": np.arange(2000) % 4}
    with pytest.warns(pc.DataWarning, match="likely to be off"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.ConvergenceWarning)
        pc.fit(f"y ~ {terms}", data, "laplace")


@pytest.mark.parametrize("method", ["laplace", "glis"])
def test_neither_warns_where_it_is_accurate(method):
    data = grouped(3, schools=12, pupils=12)
    formula = "y ~ x + (1|school) + (1|item)"
    assert distance(pc.fit(formula, data, method), pc.fit(formula, data)) < 0.1


@pytest.mark.parametrize("family", ["logit", "cloglog", "poisson"])
def test_nested_groups_too_many_for_quadrature(family, without_exact_routes):
    data = small_groups(6, family, groups=300, levels=30, sds=(2.0, 1.0), nested=True)
    exact = pc.fit(CROSSED, data, "agq", family=family, nodes=31)
    fit = pc.fit(CROSSED, data, family=family)
    assert distance(fit, exact) < 0.05
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.03)
    assert abs(fit.llf - exact.llf) < 3 * fit.llf_error


def test_sampling_corrects_what_the_first_route_misses(monkeypatch, without_exact_routes):
    monkeypatch.setattr(maximum, "list_corrections", lambda plain, point: [])
    data = small_groups(7, groups=1200, rows=2, sds=(3.0, 0.0))
    exact = pc.fit("y ~ x + (1|g)", data, "agq")
    fit = pc.fit("y ~ x + (1|g)", data)
    assert "corrected by Markov chain Monte Carlo" in fit.summary()
    assert distance(fit, exact) < 0.25
    assert abs(fit.llf - exact.llf) < 3 * fit.llf_error < 2

    monkeypatch.setattr(confirmation, "_ROUNDS", 1)
    with pytest.warns(pc.DataWarning, match="may be off by up to"):
        assert distance(pc.fit("y ~ x + (1|g)", data), exact) > 0.5


def test_trials_weights_and_repeated_rows_give_one_fit():
    data = grouped(2, schools=20)
    formula = "y ~ x + (1|room) + (1|item)"
    counts = pc.fit(formula, data.assign(y=data.successes), trials="trials")
    ones = data.assign(y=1, w=data.successes)
    zeros = data.assign(y=0, w=data.trials - data.successes)
    weighted = pd.concat([ones, zeros], ignore_index=True).query("w > 0")
    by_weights = pc.fit(formula, weighted, weights="w")
    np.testing.assert_allclose(by_weights.tidy(), counts.tidy(), rtol=1e-4)
    repeated = weighted.loc[weighted.index.repeat(weighted.w)].sample(frac=1, random_state=0)
    assert_same_fit(pc.fit(formula, repeated), by_weights, 1e-4)


def test_the_units_of_a_regressor_and_threads_change_nothing(rare, rare_fit):
    moved = pc.fit(CROSSED, rare.assign(x=1e4 * rare.x + 7))
    assert moved.llf == pytest.approx(rare_fit.llf, abs=1e-5)
    assert 1e4 * moved.params["x"] == pytest.approx(rare_fit.params["x"], rel=1e-5)
    large = small_groups(8, "probit", groups=3000, levels=60, sds=(1.0, 0.5))
    one, two = (pc.fit(CROSSED, large, family="probit", threads=n) for n in (1, 2))
    assert one.params.equals(two.params) and one.bse.equals(two.bse) and one.llf == two.llf


def test_a_factor_without_variance_leaves_the_other_exact():
    data = small_groups(10, levels=8, sds=(2.0, 0.0))
    with pytest.warns(pc.ConvergenceWarning, match=r"sd\(1\|h\) = 0"):
        fit = pc.fit(CROSSED, data)
    exact = pc.fit("y ~ x + (1|g)", data)
    assert distance(fit, exact) < 0.01
    test = fit.lr_test(exact)
    assert test.statistic == pytest.approx(0, abs=0.01) and test.pvalue > 0.45


def test_a_profile_interval_falls_by_the_exact_likelihood(rare, rare_fit, monkeypatch):
    interval = inference._interval

    def only_for_g(fit, j, limits, target):
        return interval(fit, j, limits, target) if j == 2 else limits

    monkeypatch.setattr(inference, "_interval", only_for_g)
    copy = pickle.loads(pickle.dumps(rare_fit))
    lower = copy.conf_int(0.2, method="profile").loc["sd(1|g)", 0]
    others = rare_fit.params.drop("sd(1|g)").to_numpy()
    found = minimize(lambda p: -crossed_logit_llf(rare, np.insert(p, 2, lower)), others, tol=0.05)
    fall = crossed_logit_llf(rare, rare_fit.params.to_numpy()) + found.fun
    assert np.sqrt(2 * fall) == pytest.approx(1.2816, abs=0.08)


def test_blocks_of_crossed_effects_take_robust_errors_and_sampling_weights():
    parts = [small_groups(seed, groups=6, rows=4, sds=(1.5, 1.0)) for seed in range(40)]
    data = pd.concat([p.assign(g=p.g + 6 * k, h=p.h + 3 * k, k=k) for k, p in enumerate(parts)])
    data["w"] = 1 + data.k % 2
    twice = data.query("w == 2").assign(g=lambda d: -1 - d.g, h=lambda d: -1 - d.h)
    weighted = pc.fit(CROSSED, data, weights="w", weight_type="sampling")
    repeated = pc.fit(CROSSED, pd.concat([data, twice]), cluster="k")
    assert distance(weighted, repeated) < 0.15
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=0.05)
    design_effect = (data.w**2).mean() / data.w.mean() ** 2
    np.testing.assert_allclose(weighted.bse, design_effect**0.5 * pc.fit(CROSSED, data).bse, 0.35)


def test_the_error_of_the_approximation_cancels_in_a_test_of_a_coefficient(rare):
    data = rare.assign(x=0.25 * rare.x + np.random.default_rng(0).normal(size=len(rare)))
    full, small = (pc.fit(formula, data) for formula in (CROSSED, CROSSED.replace("x + ", "")))
    gain = crossed_logit_llf(data, full.params.to_numpy())
    gain -= crossed_logit_llf(data, np.insert(small.params.to_numpy(), 1, 0.0))
    assert full.lr_test(small).statistic == pytest.approx(2 * gain, abs=0.02)


def test_short_binary_walks_are_doubted():
    """The same outcomes, cut into many short walks or into a few long ones."""
    t = np.arange(400)
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.binomial(3, 1 / (1 + np.exp(-x - 2 * np.sin(t / 3))))
    data = pd.DataFrame({"y": y, "n": 3, "x": x, "t": t, "short": t // 10, "long": t // 100})
    with pytest.warns(pc.DataWarning, match="short beside their number"):
        pc.fit("y ~ x + rw(t|short)", data, trials="n")
    assert "short beside" not in pc.fit("y ~ x + rw(t|long)", data, trials="n").summary()
    assert "short beside" not in pc.fit("y ~ x + rw(t|short)", data, family="poisson").summary()


def test_groups_beside_a_walk_keep_their_correction():
    """With many rows to a period, a walk is nearly as good as the curve that made the data."""
    rng = np.random.default_rng(1)
    g = np.arange(400).repeat(4)
    t = rng.integers(12, size=1600)
    x = rng.normal(size=1600)
    eta = x + np.sin(t / 2) - 3 + rng.normal(0, 2.5, 400)[g]
    data = {"y": eta + rng.logistic(size=1600) > 0, "x": x, "g": g, "t": t}
    fit = pc.fit("y ~ x + (1|g) + rw(t)", data)
    assert "checked by Markov chain Monte Carlo" in fit.summary()
    assert distance(fit, pc.fit("y ~ x + np.sin(t / 2) + (1|g)", data)) < 0.25


@pytest.mark.parametrize(
    ("terms", "family", "flat"),
    [
        ("(1|room) + (1|item) + (1|copy)", "logit", r"'sd\(1\|room\)', 'sd\(1\|copy\)',"),
        ("(treated|room) + (1|item)", "logit", r"'sd\(treated\|room\)'"),
        ("(1|room) + (1|item) + (1|row)", "probit", r"'sd\(1\|row\)'"),
    ],
)
def test_variances_that_no_outcomes_could_tell_apart(terms, family, flat):
    data = grouped(1, schools=12)
    data = data.assign(copy=data.room, treated=data.room % 2, row=data.index)
    with pytest.warns(pc.ConvergenceWarning, match=f"flat in .*{flat}"):
        fit = pc.fit(f"y ~ x + {terms}", data, family=family)
    assert fit.status == "singular"
    assert "Markov" not in fit.summary()


def test_trials_identify_a_probit_effect_for_each_row():
    data = grouped(1, schools=12).reset_index(names="row")
    formula = "successes ~ x + (1|item) + (1|row)"
    fit = pc.fit(formula, data, family="probit", trials="trials")
    assert fit.status == "converged"
    assert distance(fit, pc.fit(formula, data, "agq", family="probit", trials="trials")) < 0.05


def test_a_loose_search_takes_no_long_last_step():
    """Near the point of inflection of a small standard deviation, Newton's step overshoots."""
    fit = pc.fit("y ~ x + (1|room)", grouped(1, schools=12), "laplace")
    marginal, _, peak = fit._surface("")
    start = peak.point * [1, 1, 0.6]
    near = Climb(start, peak.llf, 1e6 * np.eye(3), True, 0)
    found = settle(marginal, Rule(tolerance=0.1), near)
    np.testing.assert_allclose(found.point, peak.point, atol=0.02)
    np.testing.assert_allclose(found.inverse_information, peak.inverse_information, atol=0.01)


def test_a_walk_of_one_row_adds_only_a_constant():
    """Its diffuse start absorbs the row: a Poisson probability of y integrates to 1 / y."""
    data = grouped(1, schools=6)
    formula = "count ~ x + (1|item) + rw(t|school)"
    without = pc.fit(formula, data, family="poisson")
    lone = data.iloc[:1].assign(school=-1, count=3)
    fit = pc.fit(formula, pd.concat([data, lone]), family="poisson")
    assert distance(fit, without) < 0.01
    assert fit.llf - without.llf == pytest.approx(-np.log(3), abs=1e-3)


@pytest.mark.parametrize("family", ["cloglog", "probit"])
def test_hundreds_of_trials_that_all_succeed(family, without_exact_routes):
    rng = np.random.default_rng(1)
    x = rng.normal(size=150)
    y = rng.binomial(400, CHANCE[family](1 + x + rng.normal(0, 1.5, 150)))
    data = {"y": y, "n": np.full(150, 400), "x": x, "g": np.arange(150)}
    fit = pc.fit("y ~ x + (1|g)", data, family=family, trials="n")
    exact = pc.fit("y ~ x + (1|g)", data, "agq", family=family, trials="n", nodes=201)
    assert "checked by Markov chain Monte Carlo" in fit.summary()
    assert distance(fit, exact) < 0.02
    assert fit.llf == pytest.approx(exact.llf, abs=0.03)


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
@pytest.mark.parametrize("effects", ["1 + a + b", "0 + C(sector)"])
def test_a_probit_with_several_effects_in_small_groups_leaves_ep(effects, monkeypatch):
    rng, g = np.random.default_rng(3), np.arange(300).repeat(9)
    data = pd.DataFrame(rng.normal(size=(len(g), 2)), columns=["a", "b"])
    data = data.assign(g=g, sector=np.arange(len(g)) % 3)
    slopes = rng.normal(0, 0.5, (300, 2))[g] * data[["a", "b"]].to_numpy()
    own = slopes.sum(axis=1) if "a" in effects else rng.normal(size=(300, 3))[g, data.sector]
    data["y"] = rng.normal(0, 1.5, 300)[g] + own + rng.normal(size=len(g)) > 1.5
    formula = f"y ~ a + ({effects}|g)"
    exact = pc.fit(formula, data, "agq", family="probit", nodes=11)
    monkeypatch.setattr(default, "AFFORDABLE", 0)
    fit = pc.fit(formula, data, family="probit")
    assert fit.method == "auto" and distance(fit, exact) < 0.25
    with warnings.catch_warnings(action="ignore"):
        assert distance(pc.fit(formula, data, "ep"), exact) > 0.4
