"""Expectation propagation, its corrections, and the Markov chains that check them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.mixed import OUTCOMES, grouped, marginal_of, somewhere
from support.rare import CHANCE, CROSSED, small_groups

from panelcube.estimators.densities import ONE_TRIAL
from panelcube.estimators.families import FAMILY_CODES
from panelcube.estimators.mixed import rules
from panelcube.estimators.mixed.filtering.engine import GridFilter
from panelcube.estimators.mixed.mode import Integrand
from panelcube.estimators.mixed.propagation import cells
from panelcube.estimators.mixed.propagation.corrections import list_corrections
from panelcube.estimators.mixed.propagation.fixed_point import Propagation
from panelcube.estimators.mixed.propagation.likelihood import PropagatedLikelihood
from panelcube.estimators.mixed.propagation.sampled_score import SampledScore
from panelcube.estimators.mixed.propagation.sites import update_cells

FAMILIES = ("logit", "probit", "cloglog", "poisson")
HARD = np.array([-4.0, 1.0, 3.0, 1.5])


def plain_and_corrected(marginal, point):
    plain = Propagation(cells.Cells(marginal))
    terms = {plain: 1}
    for stars, baseline, _ in list_corrections(plain, point):
        terms[stars] = 1
        terms[baseline] = terms.get(baseline, 0) - 1
    return [
        rules.Rule(engine=PropagatedLikelihood(plain.cells, own, 1e-8))
        for own in ({plain: 1}, terms)
    ]


def likelihood(family, outcome, weight, eta):
    """Without the constants that no predictor moves."""
    if family == "poisson":
        return np.exp(weight * (outcome * eta - np.exp(eta)))
    if family == "volatility":
        return np.exp(-weight * (eta + outcome**2 * np.exp(-eta)) / 2)
    chance = CHANCE[family](eta)
    return chance ** (weight * outcome) * (1 - chance) ** (weight * (1 - outcome))


@pytest.mark.parametrize("family", [*FAMILIES, "volatility"])
@pytest.mark.parametrize("variance", [1e-3, 0.03, 0.3, 3.0, 30.0])
@pytest.mark.parametrize(("outcome", "weight"), [(0.0, 1.0), (1.0, 1.0), (0.25, 8.0)])
def test_a_site_matches_the_tilted_moments(family, variance, outcome, weight):
    means = np.linspace(-4, 0.5, 8)
    none = np.empty(0)
    data = (np.full(8, outcome), ONE_TRIAL, np.full(8, weight))
    f = Integrand(FAMILY_CODES[family], *data, none, np.empty((0, 0)), none, none)
    sites, log_integral = np.empty((2, 8)), np.empty(8)
    cavities = np.array([means, np.full(8, variance)])
    update_cells(f, np.zeros((2, 8)), cavities, sites, log_integral, (0, 1))

    z, step = np.linspace(-14, 14, 5601, retstep=True)
    eta = means[:, None] + np.sqrt(variance) * z
    mass = likelihood(family, outcome, weight, eta) * stats.norm.pdf(z) * step
    np.testing.assert_allclose(log_integral, np.log(mass.sum(axis=1)), atol=2e-5)
    mean = np.average(eta, 1, mass)
    spread = np.average((eta - mean[:, None]) ** 2, 1, mass)
    precision = 1 / variance + sites[0]
    np.testing.assert_allclose(precision * spread, 1, atol=3e-4)
    found = (means / variance + sites[1]) / precision
    np.testing.assert_allclose((found - mean) / np.sqrt(spread), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("logit", "(1|room) + (1|item)"),
        ("probit", "(x|school) + (1|item)"),
        ("cloglog", "(1|school/stream) + ar1(t)"),
        ("poisson", "(1|room) + rw(t)"),
        ("volatility", "(1|item) + ar1(t|school)"),
    ],
)
def test_the_score_is_the_gradient_and_the_sum_over_blocks(family, terms):
    formula = f"{OUTCOMES.get(family, 'y')} ~ x + {terms}"
    marginal = marginal_of(formula, grouped(1), family=family, weights="w")
    point = somewhere(marginal)[0]
    for rule in plain_and_corrected(marginal, point):
        llf, score = marginal.evaluate(rule, point)
        differences = [
            (marginal.evaluate(rule, point + h)[0] - marginal.evaluate(rule, point - h)[0]) / 2e-4
            for h in 1e-4 * np.eye(len(point))
        ]
        np.testing.assert_allclose(score, differences, atol=2e-3)
        blocks = marginal.by_block(rule, point)
        assert blocks.log_scale.sum() == pytest.approx(llf, abs=1e-8)
        np.testing.assert_allclose(blocks.gradient.sum(axis=0), score, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_stars_are_exact_for_one_factor(family):
    marginal = marginal_of("y ~ x + (1|g)", small_groups(0, family), family=family)
    point = HARD[:3]
    exact = marginal.evaluate(rules.quadrature(marginal.layout, 201, True), point)
    plain, corrected = (marginal.evaluate(r, point) for r in plain_and_corrected(marginal, point))
    assert abs(plain[0] - exact[0]) > 1
    assert corrected[0] == pytest.approx(exact[0], abs=1e-3)
    np.testing.assert_allclose(corrected[1], exact[1], atol=3e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_corrections_and_chains_reach_the_exact_score_of_nested_groups(family):
    data = small_groups(1, family, levels=50, sds=HARD[2:], nested=True)
    marginal = marginal_of(CROSSED, data, family=family)
    llf, score = marginal.evaluate(rules.quadrature(marginal.layout, 65, True), HARD)
    plain, corrected = (marginal.evaluate(r, HARD) for r in plain_and_corrected(marginal, HARD))
    error = np.abs(plain[1] - score).max()
    assert abs(corrected[0] - llf) < 0.02 * abs(plain[0] - llf)
    assert np.abs(corrected[1] - score).max() < 0.05 * error
    assert_chains_find(marginal, HARD, score, error / 10)


def test_chains_reach_the_exact_score_of_series():
    data = small_groups(2, groups=100, rows=6).assign(t=np.tile([0, 1, 2, 4, 5, 8], 100))
    marginal = marginal_of("y ~ x + ar1(t|g)", data)
    point = np.array([-4.0, 1.0, 3.0, 2.0])
    score = marginal.evaluate(rules.Rule(engine=GridFilter(marginal, 1.4)), point)[1]
    plain = marginal.evaluate(plain_and_corrected(marginal, point)[0], point)[1]
    assert_chains_find(marginal, point, score, np.abs(plain - score).max() / 6)


def assert_chains_find(marginal, point, score, precision):
    sampler = SampledScore(Propagation(cells.Cells(marginal)), point, np.random.default_rng(0))
    while np.sqrt(sampler.estimate()[1].diagonal().max()) > precision:
        sampler.extend()
    found, covariance = sampler.estimate()
    assert (np.abs(found - score) < 4 * np.sqrt(covariance.diagonal())).all()


def test_a_dense_remainder_gives_the_same_as_a_sparse_one(monkeypatch):
    parts = [small_groups(seed, groups=150, rows=4, levels=90) for seed in range(2)]
    data = pd.concat([parts[0], parts[1].assign(g=parts[1].g + 150, h=parts[1].h + 90)])
    marginal = marginal_of(CROSSED, data)
    assert len(cells.Cells(marginal).dense) == 2
    dense = marginal.evaluate(plain_and_corrected(marginal, HARD)[0], HARD)
    monkeypatch.setattr(cells, "_SMALLEST_DENSE", 10**6)
    sparse = marginal.evaluate(plain_and_corrected(marginal, HARD)[0], HARD)
    assert np.isfinite(dense[0]) and dense[0] == pytest.approx(sparse[0], abs=1e-9)
    np.testing.assert_allclose(dense[1], sparse[1], atol=1e-6)
