"""Calzolari, Mealli and Rampichini's estimators, against their definitions written out densely."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from support.mixed import drawn, marginal_of

import panelcube as pc
from panelcube.estimators.indirect.auxiliary import group_scores
from panelcube.estimators.indirect.fitting import AUXILIARIES
from panelcube.estimators.indirect.space import Space
from panelcube.estimators.mixed import rules
from panelcube.estimators.mixed.two_level import binary_groups

SLOPE = "y ~ x + (x|g)"
INDIRECT = ["ii-mql", "ii-lpm"]


@pytest.fixture(scope="module")
def data():
    return drawn("random-slope-logit", groups=400, size=6).sample(frac=0.9, random_state=0)


@pytest.fixture(scope="module")
def exact(data):
    return pc.fit(SLOPE, data, "agq")


def test_lpm_regresses_products_of_residuals_on_products_of_loadings(data):
    fit, x = pc.fit(SLOPE, data, "lpm"), np.column_stack([np.ones(len(data)), data.x])
    slopes = np.linalg.lstsq(x, data.y)[0]
    pairs = np.array(
        [
            (1, one.x + other.x, one.x * other.x, one.r * other.r)
            for _, rows in data.assign(r=data.y - x @ slopes).groupby("g")
            for one, other in combinations(rows.itertuples(), 2)
        ]
    )
    first, both, second = np.linalg.lstsq(pairs[:, :3], pairs[:, 3])[0]
    wanted = [*slopes, first**0.5, second**0.5, both / (first * second) ** 0.5]
    np.testing.assert_allclose(fit.params, wanted, rtol=1e-9)
    clustered = pc.fit("y ~ x", data, "lpm", cluster="g")
    np.testing.assert_allclose(fit.bse[:2], clustered.bse, rtol=1e-9)


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_mql_solves_longfords_equations(data, family):
    fit = pc.fit(SLOPE, data, "mql", family=family)
    first, second, correlation = fit.params.iloc[2:]
    both = correlation * first * second
    omega = np.array([[first**2, both], [both, second**2]])
    score, spread, information = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2))
    for _, rows in data.groupby("g"):
        z = np.column_stack([np.ones(len(rows)), rows.x])
        eta = z @ fit.params.iloc[:2].to_numpy()
        mean = expit(eta) if family == "logit" else ndtr(eta)
        slope = (
            mean * (1 - mean) if family == "logit" else np.exp(-(eta**2) / 2) / (2 * np.pi) ** 0.5
        )
        inverse = np.linalg.inv(z @ omega @ z.T + np.diag(mean * (1 - mean) / slope**2))
        pull = z.T @ inverse @ ((rows.y.to_numpy() - mean) / slope)
        score, information = score + pull, information + z.T @ inverse @ z
        spread += np.outer(pull, pull) - z.T @ inverse @ z
    assert np.abs(score).max() < 1e-6 and np.abs(spread).max() < 1e-6
    np.testing.assert_allclose(fit.cov_params().iloc[:2, :2], np.linalg.inv(information), rtol=1e-7)


@pytest.mark.parametrize("auxiliary", AUXILIARIES)
def test_probabilities_give_the_mean_score_over_all_outcomes(auxiliary):
    model = marginal_of(SLOPE, drawn("random-slope-logit", groups=3, size=3))
    space, groups = Space(model), binary_groups(model)
    equations = AUXILIARIES[auxiliary](space, groups, np.array([0.2, 0.5, 0.6, 0.4, 0.1]))
    chances = np.random.default_rng(0).uniform(size=(9, 1))
    outcomes = np.array(list(product([0.0, 1.0], repeat=9))).T.copy()
    weights = np.where(outcomes, chances, 1 - chances).prod(axis=0)
    np.testing.assert_allclose(
        group_scores(space, groups, equations, chances)[:, :, 0],
        group_scores(space, groups, equations, outcomes) @ weights,
        atol=1e-12,
    )


def test_the_nearest_covariance_matrix_meets_the_conditions_of_a_minimum(data):
    space, rng = Space(marginal_of(SLOPE, data)), np.random.default_rng(1)
    half, target = rng.normal(size=(5, 8)), np.array([0.1, 0.2, 0.3, 0.2, 0.9])
    nearest = space.nearest(target, half @ half.T)
    force = half @ half.T @ (nearest - target)
    matrix = space.covariance(force / [1, 1, 1, 1, 2])
    assert (
        np.abs(force[:2]).max() < 1e-9 and np.abs(matrix @ space.covariance(nearest)).max() < 1e-9
    )
    assert min(np.linalg.eigvalsh([matrix, space.covariance(nearest)]).ravel()) > -1e-9


@pytest.mark.parametrize("method", INDIRECT)
@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_indirect_inference_is_nearly_as_efficient_as_maximum_likelihood(data, exact, method, vcov):
    fit = pc.fit(SLOPE, data, method, vcov=vcov)
    assert (abs(fit.params - exact.params) < exact.bse).all()
    assert (fit.bse / exact.bse).between(0.85, 1.3).all()
    assert exact.llf - 1 < fit.llf < exact.llf


@pytest.mark.parametrize("method", INDIRECT)
def test_calibration_finds_the_root_that_score_matching_does(data, method):
    def fit(**options):
        return pc.fit("y ~ x + (1|g)", data, method, simulations=10, seed=3, **options)

    np.testing.assert_allclose(fit(matching="calibration").params, fit().params, atol=2e-5)
    stepped = [fit(smooth=False, matching=how) for how in ("score", "calibration")]
    assert (abs(stepped[0].params - stepped[1].params) < 0.15 * fit().bse).all()
    assert (abs(stepped[0].params - fit().params) < fit().bse).all()


def test_one_simulation_of_zeros_and_ones_doubles_the_variance(data):
    one, many = (
        pc.fit("y ~ x + (1|g)", data, "ii-lpm", smooth=False, simulations=h) for h in (1, 200)
    )
    np.testing.assert_allclose((one.bse / many.bse) ** 2, 2, rtol=0.2)


@pytest.mark.parametrize("method", INDIRECT)
@pytest.mark.parametrize("family", ["logit", "probit"])
def test_three_correlated_effects_are_recovered(method, family):
    rng, root = np.random.default_rng(2), np.array([[0.8, 0, 0], [0.3, 0.5, 0], [-0.3, 0.2, 0.6]])
    g, z = (
        np.repeat(np.arange(1500), 8),
        np.column_stack([np.ones(12000), rng.normal(size=(12000, 2))]),
    )
    noise = rng.logistic(size=12000) if family == "logit" else rng.normal(size=12000)
    y = (z * ([0.3, 1, -0.5] + rng.normal(size=(1500, 3)) @ root.T)[g]).sum(axis=1) + noise > 0
    table = {"y": y, "a": z[:, 1], "b": z[:, 2], "g": g}
    fit = pc.fit("y ~ a + b + (a + b|g)", table, method, family=family, simulations=10)
    spread = np.linalg.norm(root, axis=1)
    truth = [
        0.3,
        1,
        -0.5,
        *spread,
        *(root @ root.T / np.outer(spread, spread))[np.triu_indices(3, 1)],
    ]
    assert (abs(fit.params - truth) < 3 * fit.bse).all()


def test_the_simulated_likelihood_is_the_average_over_its_draws(data):
    model = marginal_of("y ~ 0 + x + (1|g)", data)
    rule, point = rules.prior_sampler(model.layout, 11, False, 0), np.array([0.7, 0.9])
    slope, spread = model.report(point)
    rows = data.iloc[model.panel.rows[model.layout.order]]
    eta = slope * rows.x.to_numpy() + spread * rule.points.values[:, model.layout.row_block]
    chances = pd.DataFrame(expit((2 * rows.y.to_numpy() - 1) * eta).T)
    wanted = np.log(chances.groupby(rows.g.to_numpy()).prod().mean(axis=1)).sum()
    assert model.evaluate(rule, point)[0] == pytest.approx(wanted, rel=1e-12)


def test_sobol_points_beat_random_ones_and_errors_say_so(data, exact):
    with pytest.warns(pc.DataWarning, match="Use more draws"):
        random = pc.fit(SLOPE, data, "sml", draws=32, sequence="random")
    sobol = pc.fit(SLOPE, data, "sml")
    assert (abs(sobol.params - exact.params) < 0.1 * exact.bse).all()
    assert (abs(sobol.params - exact.params) < 4 * sobol.simulation_errors().error).all()
    assert (sobol.simulation_errors().error < random.simulation_errors().error / 3).all()


def test_sml_warns_when_large_groups_outrun_its_draws():
    large = drawn("random-slope-logit", groups=40, size=400, sigma=1.4)
    with pytest.warns(pc.DataWarning) as caught:
        pc.fit(SLOPE, large, "sml", draws=32)
    assert any("Too few draws fall" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["lpm", "mql", *INDIRECT])
def test_outcomes_that_disagree_within_groups_give_the_boundary(method):
    rng = np.random.default_rng(0)
    table = {"g": np.arange(400) // 2, "y": np.arange(400) % 2, "x": rng.normal(size=400)}
    with pytest.warns(pc.ConvergenceWarning, match=r"sd\(1\|g\) = 0"):
        fit = pc.fit("y ~ x + (1|g)", table, method)
    assert fit.status == "boundary" and np.isnan(fit.bse.iloc[-1]) and (fit.bse[:2] > 0).all()


@pytest.mark.parametrize("method", INDIRECT)
def test_outcomes_that_always_agree_are_no_fit(data, method):
    with pytest.warns(pc.ConvergenceWarning, match="variance"):
        assert not pc.fit("y ~ x + (1|g)", data.assign(y=data.g % 2), method).converged


@pytest.mark.parametrize(
    ("formula", "method", "options", "message"),
    [
        ("y ~ x + (1|g) + (1|h)", "sml", {}, r"one grouping only, so it cannot fit \(1\|h\)"),
        ("y ~ x + (1|row)", "mql", {}, "two or more rows"),
        ("y ~ lag(y) + (1|g)", "ii-lpm", {"unit": "g", "time": "row"}, r"cannot fit 'lag\(y\)'"),
        (SLOPE, "ii-mql", {"simulations": 10**6}, "too many to keep"),
        (SLOPE, "ii-mql", {"weights": "half"}, "whole numbers"),
        (SLOPE, "lpm", {"vcov": "model"}, "only robust errors"),
        (SLOPE, "ii-lpm", {"cluster": "row"}, "same 'cluster'"),
    ],
)
def test_what_cannot_be_fitted_is_named(data, formula, method, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(formula, data.assign(h=data.g % 5, row=data.index, half=0.5), method, **options)


def test_what_follows_from_a_fit_without_a_likelihood(data, exact):
    fit = pc.fit(SLOPE, data, "ii-mql")
    assert np.corrcoef(fit.predict(), exact.predict())[0, 1] > 0.99
    np.testing.assert_allclose(fit.partial_effects().se, exact.partial_effects().se, rtol=0.1)
    with pytest.raises(pc.InputError, match="need the whole likelihood"):
        fit.conf_int(method="profile")
    with pytest.raises(pc.InputError, match="does not maximise"):
        fit.lr_test(pc.fit("y ~ x", data))
    with pytest.raises(pc.InputError, match="only estimates moments"):
        pc.fit(SLOPE, data, "lpm").predict()
