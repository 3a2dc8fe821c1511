"""Very long units, tiny clusters, variances at their edge, and errors against their spread."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, logsumexp
from support.cases import Case, cases
from support.mixed import allow_inexact, grouped
from support.panels import assert_same_fit

import panelcube as pc
from panelcube.estimators.data.prepare import prepare
from panelcube.estimators.model import specify


def long_unit(rng):
    x = rng.choice([-1.0, 1.0], 2000)
    latent = x / 2 + rng.logistic(size=2000)
    return pd.DataFrame({"id": 1, "t": range(2000), "x": x, "y": latent > np.median(latent)})


@cases(lambda case: case.kind.kind == "conditional", but=("hk", "qe-extended", "qe-equal"))
def test_a_unit_of_2000_periods(case):
    """The recursion's own tests compare it with closed forms at coefficients of 700."""
    data = long_unit(np.random.default_rng(0))
    result = case.fit(data, "x", vcov="model")
    assert result.converged and np.isfinite(result.llf)
    assert abs(result.params["x"] - 0.5) < 3 * result.bse["x"] < 0.2


def test_its_conditional_likelihood_is_exact_with_predictors_of_700():
    data = long_unit(np.random.default_rng(1))
    fixed = np.where(data.t < 100, np.where(data.y, 700.0, -700.0), 0.0)  # these rows are certain
    result = pc.fit("y ~ x", data.assign(o=fixed), "cml", unit="id", offset="o")
    x, y, slope = data.x[100:], data.y[100:], result.params["x"]
    high, low, total = (x > 0).sum(), (x < 0).sum(), y.sum()
    k = np.arange(max(0, total - low), min(high, total) + 1)  # the ones among the rows where x is 1
    ways = sum(
        gammaln(n + 1) - gammaln(j + 1) - gammaln(n - j + 1)
        for n, j in ((high, k), (low, total - k))
    )
    weight = ways + slope * (2 * k - total)
    assert result.llf == pytest.approx(slope * (x @ y) - logsumexp(weight), rel=1e-10)
    assert np.exp(weight - logsumexp(weight)) @ (2 * k - total) == pytest.approx(x @ y, abs=1e-5)


@cases(lambda case: case.mixed and case.kind.likelihood == "marginal")
@pytest.mark.parametrize("family", ["logit", "gaussian"])
def test_a_variance_at_zero_gives_the_pooled_fit(case, family):
    if family not in case.families:
        pytest.skip(f"{case} has no family {family}")
    # Each group holds the same rows, so groups differ less than chance would have it.
    copies = pd.concat([case.data[:40].assign(id=k) for k in range(6)])
    with pytest.warns(pc.ConvergenceWarning, match=r"boundary: sd\(1\|id\) = 0"):
        result = case.fit(copies, "x", lag=False, time=None, family=family)
    pooled = pc.fit("y ~ x", copies, family=family)
    assert (result.status, result.converged) == ("boundary", True)
    assert result.params["sd(1|id)"] == 0 and np.isnan(result.bse["sd(1|id)"])
    np.testing.assert_allclose(result.params[:2], pooled.params, atol=1e-7)
    freedom = np.sqrt(238 / 240) if family == "gaussian" else 1
    np.testing.assert_allclose(result.bse[:2], pooled.bse * freedom, rtol=1e-5)
    assert result.llf == pytest.approx(pooled.llf)


@pytest.mark.parametrize("method", ["laplace", "agq", "glis", "auto"])
def test_a_correlation_of_one_is_a_boundary(method):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(40), 10)
    x, noise = np.tile(np.linspace(-1, 2, 10), 40), np.tile(rng.normal(size=10), 40)
    table = {"g": group, "x": x, "y": rng.normal(size=40)[group] * (1 + x) + noise}
    options = {"draws": 20} if method == "glis" else {}
    with pytest.warns(pc.ConvergenceWarning, match=r"cor\(1,x\|g\) = 1"):
        result = pc.fit("y ~ x + (x|g)", table, method, family="gaussian", **options)
    assert result.status == "boundary" and result.bse.drop("cor(1,x|g)").notna().all()


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
@pytest.mark.filterwarnings("ignore:One draw dominates")
@allow_inexact
@pytest.mark.parametrize(("method", "seeds"), [("laplace", 20), ("agq", 20), ("glis", 5)])
def test_tiny_clusters_and_huge_counts_converge(method, seeds):
    options = {"draws": 100} if method == "glis" else {}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        group = np.repeat(np.arange(30), rng.integers(1, 5, 30))
        x, effect = rng.normal(size=len(group)), rng.normal(size=30)[group]
        binary = x + effect + rng.logistic(size=len(x)) > 0
        count = rng.poisson(np.exp(np.minimum(4 + x / 2 + 3 * effect, 9.5)))
        table = {"g": group, "x": x, "y": binary, "count": count}
        assert pc.fit("y ~ x + (1|g)", table, method, **options).converged, seed
        counts = pc.fit("count ~ x + (1|g)", table, method, family="poisson", **options)
        assert counts.status == "converged", seed


@pytest.mark.parametrize("formula", ["y ~ x + (x|school)", "y ~ x + (1|school/stream)"])
def test_one_node_is_laplaces_approximation(formula):
    data = grouped(11, schools=30, classes=3, pupils=8)
    assert_same_fit(pc.fit(formula, data, "agq", nodes=1), pc.fit(formula, data, "laplace"), 1e-8)


def independent_effects(seed, units, periods):
    """No state dependence, no selection, and effects that every model allows."""
    rng, shape = np.random.default_rng(seed), (units, periods)
    (unit, time), (x, m) = np.indices(shape), rng.normal(size=(2, *shape))
    y = 0.7 * rng.normal(size=(units, 1)) + x / 2 + rng.logistic(size=shape) > 0
    s = 1.5 + m + rng.logistic(size=shape) > 0
    return {
        k: v.ravel() for k, v in {"id": unit, "t": time, "x": x, "m": m, "y": y, "s": s}.items()
    }


# These maximise the likelihood that `agq` does, and take much longer.
LIKE_QUADRATURE = ("ghq", "glis", "sml", "ce", "mcem", "auto")


@cases(lambda case: not case.variant, but=LIKE_QUADRATURE)
def test_standard_errors_match_the_spread_over_seeds(case):
    """To three standard errors of a spread, which is 21% for 100 seeds."""
    seeds, units = (40, 30) if case.mixed else (100, 60)
    model = specify(case.formula("x"), case.method, {"unit": "id", "time": "t", **case.options})
    fits = [
        model.method.estimate(prepare(model.request, independent_effects(seed, units, 13)))
        for seed in range(seeds)
    ]
    at = fits[0].names.index("x")
    slopes, errors = np.array([(fit.params[at], fit.se[at]) for fit in fits]).T
    ratio = np.sqrt(np.mean(errors**2)) / slopes.std(ddof=1)
    assert abs(np.log(ratio)) < 3 / np.sqrt(2 * seeds)


@cases(lambda case: case.method in LIKE_QUADRATURE)
def test_draws_and_inner_tolerances_do_not_leak_into_standard_errors(case):
    exact = Case("agq", {"nodes": 25, "family": case.kind.family}).clean
    np.testing.assert_allclose(case.clean.bse, exact.bse, rtol=0.1)
