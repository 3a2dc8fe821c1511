"""The cross-entropy method, against quadrature and the paper's formulas."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.mixed import drawn, grouped, marginal_of
from support.panels import jacobian

import panelcube as pc
from panelcube.estimators.entropy.objectives import marginal_likelihood
from panelcube.estimators.entropy.one_draw import one_draw
from panelcube.estimators.entropy.proposal import Proposal, nearest_correlations
from panelcube.estimators.entropy.stopping import geweke_pvalue
from panelcube.estimators.mixed import rules

QUICK = {"candidates": 100, "rarity": 0.15, "q": 2}


def assert_near(fit, exact):
    assert (abs(fit.params - exact.params) < 0.1 * exact.bse).all()
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.05)
    # The candidates alone, without the finish, are within a tenth of a standard error.
    assert float(re.search(r"came within (\S+)", " ".join(fit.summary().split()))[1]) < 0.1**2 / 2


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("cbpp", "incidence ~ p2 + p3 + p4 + (1|herd)", {"trials": "size"}),
        ("contraception", "use ~ age + urban + (1|district)", {}),
    ],
)
def test_the_default_is_maximum_likelihood(name, formula, options):
    assert_near(pc.fit(formula, name, "ce", **options), pc.fit(formula, name, "agq", **options))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + (1|school/room)", {"family": "poisson"}),
        ("successes ~ x + (x|school)", {"trials": "trials"}),
        ("successes ~ x + (x||school)", {"trials": "trials"}),
        ("count ~ x + (x|school)", {"family": "poisson", "shared_variance": True}),
    ],
)
def test_levels_families_and_covariance_structures(formula, options):
    data = grouped(1, schools=12, pupils=8)
    exact = pc.fit(formula, data, "agq", **options)
    assert_near(pc.fit(formula, data, "ce", **options, **QUICK), exact)


def test_a_proposal_that_collapses_early_is_pointed_out():
    model = ("incidence ~ p2 + p3 + p4 + (1|herd)", "cbpp", "ce")
    with pytest.warns(pc.DataWarning, match="below the top of the log-likelihood"):
        pc.fit(*model, trials="size", candidates=10, rarity=0.1, q=0)


def test_one_of_two_variances_at_zero():
    model, options = ("ticks ~ height + (1|location/brood)", "grouseticks"), {"family": "poisson"}
    with pytest.warns(pc.ConvergenceWarning, match=r"sd\(1\|location\) = 0"):
        exact = pc.fit(*model, "agq", nodes=5, **options)
    with warnings.catch_warnings(action="ignore", category=pc.ConvergenceWarning):
        fit = pc.fit(*model, "ce", draws=32, **options, **QUICK)
    assert fit.converged and fit.params["sd(1|location)"] <= np.nan_to_num(
        fit.bse["sd(1|location)"]
    )
    assert not (abs(fit.params - exact.params) > 0.1 * exact.bse).any()


def test_sigma_follows_the_truth_except_under_the_published_objective():
    found = {}
    for sigma in (0.01, 1.5):
        data = drawn("grouped-logit", sigma=sigma, rows=600, seed=1)
        model = ("y ~ x1 + x2 + x3 + (1|g)", data, "ce")
        with pytest.warns(pc.DataWarning, match="not maximum likelihood"):
            published = pc.fit(*model, objective="published", candidates=300)
        with warnings.catch_warnings(action="ignore", category=pc.ConvergenceWarning):
            fit, exact = pc.fit(*model, **QUICK), pc.fit(*model[:2], "agq")
        assert fit.params["sd(1|g)"] == pytest.approx(exact.params["sd(1|g)"], abs=0.02)
        found[sigma] = [one.params["sd(1|g)"] for one in (fit, published)]
    assert "not maximum likelihood" in published.summary() and (published.bse[:4] > 0).all()
    marginal, flat = np.subtract(found[1.5], found[0.01])
    assert abs(flat) < marginal / 3
    with pytest.raises(pc.InputError, match="does not maximise"):
        published.lr_test(pc.fit("y ~ x1 + x2 + x3", data))


@pytest.mark.filterwarnings("ignore:The published objective")
def test_the_published_variances_have_errors_from_the_likelihoods_curvature():
    data = drawn("grouped-logit", sigma=0.6, rows=1000, seed=1)
    fit = pc.fit("y ~ x1 + (1|g)", data, "ce", objective="published", candidates=300)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    sign, member = 2 * data.y.to_numpy() - 1, pd.get_dummies(data.g).to_numpy(float)

    def llf(theta):
        eta = theta[0] + theta[1] * data.x1.to_numpy() + theta[2] * nodes[:, None]
        return np.log(weights @ np.exp(special.log_expit(sign * eta) @ member)).sum()

    information = -jacobian(lambda at: jacobian(llf, at, 1e-4), fit.params.to_numpy(), 1e-4)
    assert fit.bse["sd(1|g)"] == pytest.approx(np.linalg.inv(information)[2, 2] ** 0.5, rel=1e-3)
    known = np.linalg.inv(information[:2, :2]).diagonal() ** 0.5
    np.testing.assert_allclose(fit.bse[:2], known, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The published objective")
def test_the_published_variances_have_errors_far_from_the_top_too():
    data = drawn("grouped-logit", sigma=0.01, rows=300, groups=8, seed=1)
    fit = pc.fit("y ~ x1 + (x1 + x2|g)", data, "ce", objective="published", candidates=300)
    assert "average information" in str(fit.summary())
    assert len(fit.bse) == 8 and (fit.bse > 0).all()


def test_candidates_are_ranked_by_the_importance_samplers_likelihood():
    model = marginal_of("y ~ x + (x|school) + (1|room)", grouped(0))
    rule = rules.importance_sampler(model.layout, 20, None, True, True, None, 0)
    proposal = Proposal.first(model)
    coefficients, roots = proposal.parameters(proposal.draw(5, np.random.default_rng(0)))
    points = map(np.append, coefficients, map(model.variances.from_root, roots))
    wanted = [model.evaluate(rule, point)[0] for point in points]
    np.testing.assert_allclose(marginal_likelihood(model, rule)(coefficients, roots), wanted)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("successes ~ x + (x|school) + (1|room)", {"trials": "trials"}),
        ("count ~ x + (1|school/room)", {"family": "poisson"}),
        ("y ~ x + (x||school)", {"family": "probit"}),
    ],
)
def test_the_published_objective_is_the_likelihood_given_the_effects(formula, options):
    model = marginal_of(formula, grouped(0), **options)
    general, slots, proposal = model.general, model.layout.sparsity.slots, Proposal.first(model)
    f = general.integrand(model.start)
    coefficients, roots = proposal.parameters(proposal.draw(13, np.random.default_rng(0)) / 2)
    standard = np.random.default_rng(1).standard_normal((slots.max() + 1, 13))
    effects = np.einsum("rb,cba,rac->cr", general.design, roots, standard[slots])
    eta = coefficients @ general.regressors.T + general.offset + effects
    if options.get("family") == "poisson":
        wanted = stats.poisson.logpmf(f.outcome, np.exp(eta))
    else:
        link = special.log_ndtr if "family" in options else special.log_expit
        wanted = f.outcome * link(eta) + (f.trials - f.outcome) * link(-eta)
    gaps = wanted @ f.weights - one_draw(model, np.random.default_rng(1))(coefficients, roots)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-9)  # the constants


def test_correlations_keep_within_their_bound():
    data = drawn("equicorrelated-logit", correlation=0.9, seed=0)
    regressors = data[["x1", "x2", "x3"]].to_numpy()  # the bound is for standardised ones
    data[["x1", "x2", "x3"]] = np.linalg.qr(regressors - regressors.mean(axis=0))[0]
    formula = "y ~ x1 + (x1 + x2 + x3|g)"
    with pytest.warns(pc.DataWarning, match="not maximum likelihood"):
        fit = pc.fit(formula, data, "ce", objective="published", max_correlation=0.25, **QUICK)
    sizes = fit.params.filter(like="cor(").abs()
    assert len(sizes) == 6 and 0.01 < sizes.max() <= 0.25
    assert "kept within 0.25 of zero" in str(fit.summary())


def test_the_estimate_is_the_proposals_mean_and_updates_are_smoothed():
    model, rng = marginal_of("y ~ x + (x|school)", grouped(0)), np.random.default_rng(0)
    elite = rng.normal(0.6, 0.5, (40, 5))
    proposal = Proposal.first(model).updated(elite, alpha=0.8, beta=0.9)
    np.testing.assert_allclose(proposal.location[2:], 0.8 * elite.mean(axis=0)[2:])
    np.testing.assert_allclose(proposal.variance, 0.9 * elite.var(axis=0) + 0.1)
    roots = proposal.parameters(proposal.draw(100_000, rng))[1]
    variances, mean = (roots**2).sum(axis=2), model.variances.root(proposal.mean()[2:])
    np.testing.assert_allclose((mean**2).sum(axis=1), variances.mean(axis=0), rtol=0.01)
    correlation = np.mean(roots[:, 1, 0] / variances[:, 1] ** 0.5)
    assert mean[1, 0] / np.linalg.norm(mean[1]) == pytest.approx(correlation, abs=0.005)


def test_repair_gives_highams_nearest_correlation_matrix():
    repaired, untouched = nearest_correlations(
        np.array([[[1, 1, 0], [1, 1, 1], [0, 1, 1]], np.eye(3)])
    )
    np.testing.assert_allclose(repaired[np.triu_indices(3, 1)], [0.7607, 0.1573, 0.7607], atol=1e-4)
    assert np.linalg.cholesky(repaired).diagonal().all() and (untouched == np.eye(3)).all()


def test_gewekes_test_has_its_size_and_forgets_the_start():
    noise = np.random.default_rng(0).normal(size=(400, 300))
    pvalues = np.array([geweke_pvalue(list(series), 20, 0.5) for series in noise])
    assert np.mean(pvalues < 0.1) == pytest.approx(0.1, abs=0.05)
    forgotten = np.where(np.arange(300) < 140, -99, noise[0])  # (16) begins with the 141st
    assert geweke_pvalue(list(forgotten), 20, 0.5) == pvalues[0]
    assert geweke_pvalue(list(noise[0] + np.arange(300) / 30), 20, 0.5) < 1e-6
    assert geweke_pvalue(list(noise[0, :20]), 20, 0.5) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rarity": 0.001}, "keeps 0 of 200 candidates"),
        ({"alpha": 1.5}, "'alpha' must lie between 0 and 1"),
        ({"objective": "published", "vcov": "robust"}, "neither robust errors"),
        ({"max_correlation": 0.5}, "needs objective='published'"),
        ({"objective": "published", "max_correlation": 0.5}, "no effects are correlated"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit("y ~ x + (1|school)", grouped(0), "ce", **options)
