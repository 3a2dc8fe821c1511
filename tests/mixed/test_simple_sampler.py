"""``tilted=False`` against Brinch's (22), written out in the effects themselves."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp
from scipy.stats import multivariate_normal, norm
from support.mixed import OUTCOMES, grouped, marginal_of, somewhere
from support.panels import jacobian, random_panel

import panelcube as pc
from panelcube.estimators.mixed import rules
from panelcube.estimators.mixed.simple import simple_sampler

DATA = grouped(1)
CROSSED = "y ~ x + (1|school) + (1|item)"


def sampler(marginal, draws, seed=1):
    return rules.importance_sampler(marginal.layout, draws, 1.0, True, True, None, seed)


def equation_22(first, normals):
    """For crossed intercepts, as a function of (intercept, slope, sd, sd)."""
    z = np.hstack([np.eye(8)[DATA.school], np.eye(5)[DATA.item]])
    x, y = np.column_stack([np.ones(len(DATA)), DATA.x]), DATA.y.to_numpy()
    mode, precision = np.zeros(13), np.diag(np.repeat(first[2:], [8, 5]) ** -2.0)
    for _ in range(30):
        p = expit(x @ first[:2] + z @ mode)
        hessian = (z.T * p * (1 - p)) @ z + precision
        mode += np.linalg.solve(hessian, z.T @ (y - p) - precision @ mode)
    deviations = np.linalg.solve(np.linalg.cholesky(hessian).T, normals.T).T
    effects = mode + np.vstack([deviations, -deviations])
    proposal = multivariate_normal.logpdf(effects, mode, np.linalg.inv(hessian))

    def llf(theta):
        rows = log_expit((2 * y - 1) * (x @ theta[:2] + effects @ z.T)).sum(axis=1)
        prior = norm.logpdf(effects, scale=np.repeat(theta[2:], [8, 5])).sum(axis=1)
        return logsumexp(rows + prior - proposal) - np.log(len(effects))

    return llf


@pytest.mark.filterwarnings("ignore:One draw dominates", "ignore:Simulation error is")
@pytest.mark.filterwarnings("ignore:The simple sampler's")
def test_a_fit_is_the_top_of_equation_22_about_the_tilted_estimate():
    options = {"draws": 400, "dispersion": 1.0, "seed": 1}
    tilted = pc.fit(CROSSED, DATA, "glis", **options)
    simple = pc.fit(CROSSED, DATA, "glis", tilted=False, **options)
    normals = sampler(marginal_of(CROSSED, DATA), 400).points.values
    llf = equation_22(tilted.params.to_numpy(), normals)
    top = minimize(lambda theta: -llf(theta), tilted.params, method="Nelder-Mead", tol=1e-7)
    np.testing.assert_allclose(simple.params, top.x, atol=1e-5)
    assert simple.llf == pytest.approx(-top.fun, abs=1e-6)
    assert (abs(simple.params - tilted.params) > 1e-3).all()


def test_correlated_effects_stay_where_they_were_drawn():
    """Given its draws, only the prior's density depends on the covariance matrix."""
    marginal = marginal_of("y ~ x + (x|school)", DATA)
    first, second = somewhere(marginal, 0)[0], somewhere(marginal, 1)[0]
    second[:2] = first[:2]
    rule = simple_sampler(marginal, sampler(marginal, 2), first)
    rule = rules.Rule(rule.points._replace(mirrored=False), engine=rule.engine)
    rule.points.choices[:] = 1
    roots = [marginal.variances.terms[0].loading(point[2:]) for point in (first, second)]
    standardised = marginal.general.mode(first).effects + rule.points.values[0]
    effects = standardised.reshape(8, 2) @ roots[0].T
    priors = [multivariate_normal.logpdf(effects, cov=root @ root.T).sum() for root in roots]
    llfs = [marginal.evaluate(rule, point)[0] for point in (first, second)]
    assert llfs[1] - llfs[0] == pytest.approx(priors[1] - priors[0], abs=1e-9)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(x + t|school) + (1|item)", {}),
        ("(x||school) + (1|room)", {"family": "poisson", "shared_variance": True}),
        ("(x|school)", {"family": "gaussian"}),
        ("ar1(t|school)", {"family": "probit"}),
        ("rw(t|school)", {"family": "gaussian"}),
        ("lag(y) + (1|id)", {"initial": "heckman", "unit": "id", "time": "t"}),
    ],
)
def test_the_gradient_is_the_derivative_and_the_centre_is_the_tilted_samplers(terms, options):
    data = random_panel(0) if "initial" in options else DATA
    marginal = marginal_of(
        f"{OUTCOMES.get(options.get('family'), 'y')} ~ x + {terms}", data, **options
    )
    first, second = somewhere(marginal, 0)[0], somewhere(marginal, 1)[0]
    tilted = rules.importance_sampler(marginal.layout, 10, 1.1, False, True, 30.0, 1)
    rule = simple_sampler(marginal, tilted, first)
    assert marginal.evaluate(rule, first)[0] == pytest.approx(marginal.evaluate(tilted, first)[0])
    wanted = jacobian(lambda point: marginal.by_block(rule, point).log_scale, second)
    np.testing.assert_allclose(marginal.by_block(rule, second).gradient, wanted, atol=1e-5)
    np.testing.assert_allclose(marginal.evaluate(rule, second)[1], wanted.sum(axis=0), atol=1e-4)


@pytest.mark.filterwarnings("ignore:One draw dominates", "ignore:Simulation error is")
def test_standard_errors_that_the_noise_spoils_are_pointed_out():
    formula = "real ~ x + (x|school) + (1|item)"
    with pytest.warns(pc.DataWarning, match="more than a fifth off"):
        fit = pc.fit(formula, DATA, "glis", family="gaussian", tilted=False, draws=2000)
    assert (abs(fit.bse / pc.fit(formula, DATA, family="gaussian").bse - 1) > 0.2).any()


@pytest.mark.filterwarnings("ignore:One draw dominates", "ignore:Simulation error is")
def test_a_variance_of_zero_has_no_effects_to_hold():
    twice = DATA.loc[DATA.index.repeat(2)].assign(copy=[0, 1] * len(DATA))
    with pytest.warns(pc.ConvergenceWarning, match=r"boundary: sd\(1\|copy\) = 0"):
        fit = pc.fit("y ~ x + (1|school) + (1|copy)", twice, "glis", tilted=False, draws=4000)
    assert "simple sampling does not exist" in " ".join(str(fit.summary()).split())
    exact = pc.fit("y ~ x + (1|school)", twice, "agq")
    np.testing.assert_allclose(fit.params[:3], exact.params, atol=0.01)
