"""The EM methods, against quadrature and the paper's recursions written with full matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr
from scipy.stats import truncnorm
from support.mixed import drawn

import panelcube as pc
from panelcube.estimators.network.gibbs import normal_quantile

SECTORS = "y ~ x + (0 + C(sector)|region)"


@pytest.mark.parametrize(
    ("formula", "design", "options"),
    [
        (SECTORS, {"sectors": 2, "firms": 8, "regions": 250}, {}),
        (SECTORS, {"sectors": 3, "firms": 24, "regions": 150}, {}),
        ("y ~ x + (x + sector||region)", {"sectors": 2, "firms": 24, "regions": 60}, {}),
        ("y ~ x + (sector|region)", {"sectors": 2, "firms": 16}, {"vcov": "robust"}),
        (SECTORS, {"sectors": 2, "firms": 16}, {"shared_variance": True}),
    ],
)
def test_ep_and_mcem_agree_with_quadrature(formula, design, options):
    data = drawn("sector-probit", **design)
    if "||" in formula:  # a slope that does vary
        data["x"] *= np.random.default_rng(0).lognormal(0, 0.7, design["regions"])[data.region]
    exact = pc.fit(formula, data, "agq", family="probit", nodes=7, **options)
    for method in ("ep", "mcem"):
        fit = pc.fit(formula, data, method, **options)
        assert (abs(fit.params - exact.params) < 0.25 * exact.bse).all()
        np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.05)
        assert fit.llf == pytest.approx(exact.llf, abs=0.01 * data.region.nunique())


@pytest.fixture(scope="module")
def data():
    """Three of eight sectors, which are less closely linked than three alone would be."""
    return drawn("sector-probit", sectors=8, firms=48, regions=40, seed=2).query("sector < 3")


def latent_moments(rows, fit, z=None):
    """(3.14) and (3.15) for one region, with the inverse of its whole covariance matrix."""
    z = np.eye(3)[rows.sector] if z is None else z
    whole = z @ fit.network().covariance.to_numpy() @ z.T + np.eye(len(rows))
    inverse, eta = np.linalg.inv(whole), fit.params.get("Intercept", 0) + fit.params["x"] * rows.x
    eta, sign, sd = eta.to_numpy(), 2 * rows.y.to_numpy() - 1, inverse.diagonal() ** -0.5
    mean = np.zeros(len(rows))
    for _ in range(400):
        centre = mean - inverse @ mean * sd**2
        t = sign * (eta + centre) / sd
        mean = centre + sign * sd * np.exp(-t * t / 2 - log_ndtr(t)) / np.sqrt(2 * np.pi)
    # A row's variance is its truncated normal's, plus that of its regression on the other rows.
    regression = np.eye(len(rows)) - inverse * sd[:, None] ** 2
    truncated = sd**2 * truncnorm.var(-t, np.inf)
    return z, inverse, mean, np.linalg.solve(np.eye(len(rows)) - regression**2, truncated)


@pytest.mark.parametrize("slopes", [False, True])
def test_the_mean_field_is_a_fixed_point_of_the_papers_em(data, slopes):
    data = drawn("random-slope-logit", groups=60, size=25) if slopes else data.iloc[7:]
    data = data.rename(columns={"g": "region"})
    fit = pc.fit("y ~ x + (x|region)" if slopes else SECTORS, data, "em")
    covariance, moments, score = fit.network().covariance.to_numpy(), [], 0
    for _, rows in data.groupby("region"):
        loadings = np.column_stack([np.ones(len(rows)), rows.x]) if slopes else None
        z, inverse, mean, variance = latent_moments(rows, fit, loadings)
        gain = covariance @ z.T @ inverse
        second = gain @ (np.outer(mean, mean) + np.diag(variance)) @ gain.T
        moments.append(second + covariance - gain @ z @ covariance)  # (3.10)
        score += np.array([rows.x * 0 + 1, rows.x]) @ (mean - z @ gain @ mean)  # (3.7)
    np.testing.assert_allclose(np.mean(moments, axis=0), covariance, atol=2e-5)
    np.testing.assert_allclose(score, 0, atol=1e-3)


def test_group_means_are_a_fixed_point_of_the_papers_em(data):
    fit = pc.fit(SECTORS.replace("x", "0 + x"), data, "em", moments="group-mean")
    moments, score = [], 0
    for _, rows in data.groupby("region"):
        z, _, mean, variance = latent_moments(rows, fit)
        average = (z / z.sum(axis=0)).T
        moments.append(average @ (np.outer(mean, mean) + np.diag(variance)) @ average.T)  # (3.17)
        score += rows.x @ (mean - z @ average @ mean)
    np.testing.assert_allclose(np.mean(moments, axis=0), fit.network().covariance, atol=2e-5)
    assert abs(score) < 1e-3


def test_group_means_cope_with_missing_sectors_and_regional_regressors():
    data = drawn("sector-probit", sectors=4, firms=160, regions=60)
    data = data[(data.region + data.sector) % 5 > 0].assign(gdp=lambda d: np.sin(d.region))
    formula = SECTORS.replace("x", "x + gdp")
    fit, exact = pc.fit(formula, data, "em", moments="group-mean"), pc.fit(formula, data, "ep")
    assert (abs(fit.params - exact.params) < 0.6 * exact.bse).all()


def test_the_normal_quantile_holds_far_into_both_tails():
    z = np.linspace(-300, 30, 3301)
    np.testing.assert_allclose([normal_quantile(p) for p in log_ndtr(z)], z, atol=1e-6)


def test_the_samplers_error_matches_its_spread_over_seeds(data):
    with warnings.catch_warnings(action="ignore", category=pc.DataWarning):
        fits = [pc.fit(SECTORS, data, "mcem", draws=160, seed=seed) for seed in range(16)]
    spread = np.std([fit.params for fit in fits], axis=0, ddof=1)
    stated = np.sqrt(np.mean([fit.simulation_errors().error ** 2 for fit in fits], axis=0))
    assert np.median(spread / stated) == pytest.approx(1, abs=0.3)


def test_trials_are_repeated_rows_and_an_offset_is_a_known_slope(data):
    data = data.assign(x=data.x.round())
    fit = pc.fit(SECTORS, data, "ep")
    counts = data.groupby(["region", "sector", "x"]).y.agg(y="sum", n="size").reset_index()
    np.testing.assert_allclose(
        pc.fit(SECTORS, counts, "ep", trials="n").params, fit.params, atol=1e-5
    )
    shifted = pc.fit(SECTORS, data, "ep", offset="x").params
    np.testing.assert_allclose(shifted + (shifted.index == "x"), fit.params, atol=1e-4)


def test_effects_that_are_one_and_the_same_give_the_boundary():
    data = drawn("sector-probit", sectors=2, firms=20, regions=60, seed=1).query("sector == 0")
    twins = pd.concat([data, data.assign(sector=1)])
    with pytest.warns(pc.ConvergenceWarning, match=r"cor\(.*\) = 1"):
        fit = pc.fit(SECTORS, twins, "ep")
    single = pc.fit("y ~ x + (1|region)", twins, "ep")
    np.testing.assert_allclose(fit.params[:3], single.params, atol=1e-4)
    assert fit.status == "boundary" and (fit.bse[:4] > 0).all()
    with pytest.raises(pc.InputError, match="singular"):
        _ = fit.network().precision


def test_sectors_that_never_meet_have_no_correlation(data):
    apart = data[(data.sector == 1) | (data.sector == 2 * (data.region % 2))]
    with pytest.warns(
        pc.ConvergenceWarning, match=r"flat in 'cor\(C\(sector\)\[0\],C\(sector\)\[2\]"
    ):
        assert pc.fit(SECTORS, apart, "ep").status == "singular"


def test_many_correlated_probit_effects_get_ep_by_default():
    data = drawn("sector-probit", sectors=5, firms=40, regions=80)
    fit = pc.fit(SECTORS, data, family="probit")
    assert fit.method == "ep" and (fit.params == pc.fit(SECTORS, data, "ep").params).all()


def test_what_follows_from_a_fit_agrees_with_quadrature(data):
    fit, exact = pc.fit(SECTORS, data, "ep"), pc.fit(SECTORS, data, "agq", family="probit", nodes=5)
    ours, modes = fit.random_effects(), exact.random_effects()
    assert ours.iloc[:, :3].equals(modes.iloc[:, :3])
    rows, rng = data[data.region == 0], np.random.default_rng(0)
    u = rng.multivariate_normal(np.zeros(3), fit.network().covariance, 200_000)
    eta = fit.predict(rows, scale="linear", effects="average").to_numpy() + u[:, rows.sector]
    weights = np.exp(log_ndtr((2 * rows.y.to_numpy() - 1) * eta).sum(axis=1))
    posterior = np.average(u, 0, weights), np.cov(u.T, aweights=weights).diagonal() ** 0.5
    np.testing.assert_allclose(ours[ours.level == 0][["estimate", "se"]].T, posterior, atol=0.015)
    effects = [one.partial_effects().loc["x", ["estimate", "se"]] for one in (fit, exact)]
    np.testing.assert_allclose(*np.array(effects, dtype=float), rtol=0.02)
    drawn_again = np.mean([fit.simulate(seed=seed) for seed in range(400)], axis=0)
    np.testing.assert_allclose(drawn_again, fit.predict(effects="average"), atol=0.1)


@pytest.mark.parametrize(
    ("formula", "method", "options", "message"),
    [
        (SECTORS + " + (1|sector)", "ep", {}, "takes one random term"),
        ("y ~ x + (x|region)", "em", {"moments": "group-mean"}, "belong to one effect"),
        ("y ~ x + (0 + C(region)|sector)", "ep", {}, "cannot determine the covariances of 40"),
        ("y ~ x + (0 + C(region)|sector)", "laplace", {}, "use method 'ep'"),
        ("y ~ x + (1|region)", "ep", {"penalty": 0.1}, "two or more correlated"),
        ("y ~ x + (x||region)", "ep", {"penalty": 0.1}, "needs correlated effects"),
        (SECTORS, "ep", {"penalty": -1}, "must be positive"),
        (SECTORS, "ep", {"penalty": "aic"}, "'q-bic' or 'classification'"),
        (SECTORS, "ep", {"penalties": [0.1]}, "needs penalty='bic'"),
        (SECTORS, "mcem", {"family": "logit"}, "should be 'probit'"),
    ],
)
def test_what_cannot_be_fitted_is_named(data, formula, method, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(formula, data, method, **options)


@pytest.mark.parametrize("method", ["ep", "em", "mcem", "ce"])
def test_groups_that_are_all_alike_give_the_pooled_fit(data, method):
    copies = pd.concat([data[:40].assign(region=k) for k in range(6)])
    with pytest.warns(pc.ConvergenceWarning, match=r"boundary: sd\(1\|region\) = 0"):
        fit = pc.fit("y ~ x + (1|region)", copies, method, family="probit")
    pooled = pc.fit("y ~ x", copies, family="probit")
    np.testing.assert_allclose(
        (fit.params[:2], fit.bse[:2]), (pooled.params, pooled.bse), atol=1e-4
    )
    assert fit.llf == pytest.approx(pooled.llf) and np.isnan(fit.bse.iloc[2])


def test_ep_says_when_its_variances_are_too_small_and_compares_only_with_itself():
    skewed = drawn("random-intercept-probit", clusters=800, size=3, sigma=2.5)
    formula, exact = "y ~ x1 + (1|cluster)", {"method": "agq", "family": "probit"}
    with pytest.warns(pc.DataWarning, match="variances are too small"):
        fit = pc.fit(formula, skewed, "ep")
    best = pc.fit(formula, skewed, **exact)
    assert ((best.params - fit.params) / best.bse).iloc[-1] > 1 / 3
    with pytest.raises(pc.InputError, match="integrate differently"):
        pc.fit(f"{formula} + x2", skewed, **exact).lr_test(fit)


@pytest.mark.parametrize("penalty", [None, 0.1])
def test_a_sector_without_events_is_named(data, penalty):
    empty = data.assign(y=data.y * (data.sector != 2))
    with pytest.warns(pc.ConvergenceWarning, match=r"'C\(sector\)\[2\]' runs to infinity"):
        assert pc.fit(SECTORS, empty, "ep", penalty=penalty).status == "separation"


def test_a_penalty_copes_with_a_slope_far_from_zero():
    far = drawn("random-slope-logit", groups=60, size=30).assign(x=lambda d: d.x + 2000)
    with warnings.catch_warnings(action="ignore", category=pc.ConvergenceWarning):
        fit = pc.fit("y ~ x + (x|g)", far, "ep", penalty=0.05)
    assert fit.converged and fit.llf > pc.fit("y ~ x + (1|g)", far, "ep").llf - 0.01
