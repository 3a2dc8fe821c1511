"""Marginal likelihoods against closed forms, plain integration and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import binom, multivariate_normal, norm, poisson
from support.mixed import OUTCOMES, grouped, marginal_of, same, somewhere
from support.panels import jacobian, random_panel

import panelcube as pc
from panelcube.estimators.mixed import integrate, rules
from panelcube.estimators.numerics import sparse

DATA = grouped(1)


def sampler(draws=6, dispersion=1.1, control_variate=True, antithetic=True, df=None):
    return lambda layout: rules.importance_sampler(
        layout, draws, dispersion, control_variate, antithetic, df, 1
    )


SAMPLERS = {
    "one pair": sampler(1, 1.3),
    "plain": sampler(7, 1.0, control_variate=False, antithetic=False),
    "dispersed": sampler(100, 1.3),
    "Student": sampler(10, None, antithetic=False, df=30.0),
}
QUADRATURES = {
    "agq": lambda layout: rules.quadrature(layout, 3, adaptive=True),
    "ghq": lambda layout: rules.quadrature(layout, 4, adaptive=False),
}
RULES = {"laplace": lambda layout: rules.Rule(), **SAMPLERS, **QUADRATURES}


def slopes(p, data):
    covariance = p.get("cor(1,x|school)", 0) * p["sd(1|school)"] * p["sd(x|school)"]
    design = np.column_stack([np.ones(len(data)), data.x])
    matrix = [[p["sd(1|school)"] ** 2, covariance], [covariance, p["sd(x|school)"] ** 2]]
    return design @ matrix @ design.T * same(data.school)


def autoregression(p, data):
    lags = np.abs(np.subtract.outer(data.t.values, data.t.values))
    return p["sd(ar1)"] ** 2 * p["phi(ar1)"] ** lags / (1 - p["phi(ar1)"] ** 2)


def intercepts(p, data, *columns):
    return sum(p[f"sd(1|{column})"] ** 2 * same(data[column]) for column in columns)


NESTED = {
    "(1|school)": lambda p, d: intercepts(p, d, "school"),
    "(x|school)": slopes,
    "(x||school)": slopes,
    "(1|school/stream)": lambda p, d: (
        intercepts(p, d, "school") + p["sd(1|school:stream)"] ** 2 * same(d.room)
    ),
    "(1|room) + (x|school)": lambda p, d: slopes(p, d) + intercepts(p, d, "room"),
}
COVARIANCES = NESTED | {
    "(1|room) + (1|item) + (1|school)": lambda p, d: intercepts(p, d, "room", "item", "school"),
    "ar1(t)": autoregression,
    "ar1(t|school) + (1|item)": lambda p, d: (
        autoregression(p, d) * same(d.school) + intercepts(p, d, "item")
    ),
}


@pytest.mark.parametrize("terms", COVARIANCES)
def test_every_tilted_rule_is_exact_for_a_normal_outcome(terms):
    marginal = marginal_of(f"real ~ x + {terms}", DATA, family="gaussian")
    point, p = somewhere(marginal)
    covariance = COVARIANCES[terms](p, DATA) + p["sd(residual)"] ** 2 * np.eye(len(DATA))
    exact = multivariate_normal.logpdf(DATA.real, p["Intercept"] + p["x"] * DATA.x, covariance)
    for name in ["laplace", *SAMPLERS, *["agq"] * (terms in NESTED)]:
        llf, _ = marginal.evaluate(RULES[name](marginal.layout), point)
        assert llf == pytest.approx(exact, abs=1e-8), name


def test_a_diffuse_random_walk_is_the_limit_of_a_wide_prior():
    marginal = marginal_of("real ~ x + rw(t|school)", DATA, family="gaussian")
    point, p = somewhere(marginal)
    walk = p["sd(rw)"] ** 2 * np.minimum.outer(DATA.t.values, DATA.t.values)
    precision = np.linalg.inv(walk * same(DATA.school) + p["sd(residual)"] ** 2 * np.eye(len(DATA)))
    # Integrating over each school's start is generalised least squares.
    starts, residual = np.eye(8)[DATA.school], (DATA.real - p["x"] * DATA.x).values
    information = starts.T @ precision @ starts
    residual = residual - starts @ np.linalg.solve(information, starts.T @ precision @ residual)
    exact = multivariate_normal.logpdf(residual, cov=np.linalg.inv(precision))
    exact -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    for name in ["laplace", *SAMPLERS]:
        assert marginal.evaluate(RULES[name](marginal.layout), point)[0] == pytest.approx(
            exact, abs=1e-8
        )


LOG_DENSITIES = {
    "logit": lambda d, eta: binom.logpmf(d.successes.values, d.trials.values, expit(eta)),
    "probit": lambda d, eta: binom.logpmf(d.successes.values, d.trials.values, norm.cdf(eta)),
    "cloglog": lambda d, eta: binom.logpmf(
        d.successes.values, d.trials.values, -np.expm1(-np.exp(eta))
    ),
    "poisson": lambda d, eta: poisson.logpmf(d["count"].values, np.exp(eta)),
    "volatility": lambda d, eta: norm.logpdf(d.real.values, scale=np.exp(eta / 2)),
}


@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_quadrature_and_sampling_reach_the_nested_integral(family):
    data = grouped(2, schools=3, classes=2, pupils=4).assign(shift=lambda d: d.t / 20)
    options = {"family": family, "weights": "w", "offset": "shift"} | (
        {} if family in OUTCOMES else {"trials": "trials"}
    )
    marginal = marginal_of(
        f"{OUTCOMES.get(family, 'successes')} ~ x + (1|school) + (1|room)", data, **options
    )
    point, p = somewhere(marginal)
    grid = np.linspace(-7, 7, 141)
    log_weight, exact = norm.logpdf(grid) + np.log(0.1), 0
    effects = np.add.outer(p["sd(1|school)"] * grid, p["sd(1|room)"] * grid)[..., None]
    for _, school in data.groupby("school"):
        given_school = log_weight.copy()
        for _, room in school.groupby("room"):
            eta = (p["Intercept"] + p["x"] * room.x + room["shift"]).values + effects
            given_school += logsumexp(
                LOG_DENSITIES[family](room, eta) @ room.w.values + log_weight, axis=1
            )
        exact += logsumexp(given_school)

    def llf(rule):
        return marginal.evaluate(rule, point, gradient=False)[0]

    assert llf(rules.quadrature(marginal.layout, 25, adaptive=True)) == pytest.approx(
        exact, abs=1e-7
    )
    assert llf(rules.quadrature(marginal.layout, 150, adaptive=False)) == pytest.approx(
        exact, abs=1e-5
    )
    for options in ({}, {"df": 6.0}, {"control_variate": False, "antithetic": False}):
        # A draw's relative spread is below one, so three blocks of 100,000 give at most 0.006.
        assert llf(sampler(100_000, 1.2, **options)(marginal.layout)) == pytest.approx(
            exact, abs=0.01
        )


def assert_gradient(marginal, rule):
    point, _ = somewhere(marginal, 3)
    llf, gradient = marginal.evaluate(rule, point)
    numerical = jacobian(lambda at: marginal.evaluate(rule, at, gradient=False)[0], point)
    assert np.isfinite(llf)
    np.testing.assert_allclose(gradient, numerical, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(marginal.by_block(rule, point).gradient.sum(0), gradient, atol=1e-9)


@pytest.mark.parametrize("family", [*LOG_DENSITIES, "gaussian"])
@pytest.mark.parametrize("terms", [*COVARIANCES, "rw(t) + (x|school)", "rw(t|school) + ar1(t)"])
def test_every_gradient_matches_finite_differences(family, terms):
    options = {"family": family, "weights": "w"} | (
        {} if family in OUTCOMES else {"trials": "trials"}
    )
    marginal = marginal_of(f"{OUTCOMES.get(family, 'successes')} ~ x + {terms}", DATA, **options)
    for name in ["laplace", "plain", "dispersed", *(QUADRATURES if terms in NESTED else ())]:
        assert_gradient(marginal, RULES[name](marginal.layout))


def test_gradients_of_the_other_variants():
    shared = marginal_of("y ~ x + (x|school) + (1|item)", DATA, shared_variance=True)
    assert_gradient(shared, SAMPLERS["Student"](shared.layout))
    simple = SAMPLERS["plain"](shared.layout)
    assert_gradient(shared, rules.Rule(simple.points, fixed=shared.general.mode(shared.start)))
    options = {"unit": "id", "time": "t", "initial": "heckman", "correlated": "mundlak"}
    heckman = marginal_of("y ~ x + lag(y) + (1|id)", random_panel(1, 40), **options)
    assert_gradient(heckman, QUADRATURES["agq"](heckman.layout))


def both_engines(marginal, rule, point):
    """Blocks are compared on a scale of their own, and on another rule's."""
    assert marginal.packed.takes(rule)
    scale = marginal.general.by_block(rules.Rule(), point, None, False).log_scale
    for log_scale in (None, scale):
        ours = marginal.packed.by_block(rule, point, log_scale, True)
        general = marginal.general.by_block(rule, point, log_scale, True)
        for found, expected in zip(ours, general, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1|room)", {}),
        ("y ~ x + (x|room)", {"offset": "x"}),
        ("y ~ 0 + (0 + x|room)", {}),
        ("y ~ x + (x + t|room)", {"shared_variance": True}),
        ("y ~ x + (x + t||room)", {"family": "cloglog"}),
        ("successes ~ x + (x + t|room)", {"family": "probit", "trials": "trials"}),
        ("count ~ x + (1|room)", {"family": "poisson", "weights": "w"}),
        ("real ~ x + (1|room)", {"family": "volatility"}),
    ],
)
def test_groups_side_by_side_agree_with_sparse_factors(formula, options):
    ragged = grouped(5, schools=7, pupils=25).sample(frac=0.7, random_state=0)
    marginal = marginal_of(formula, ragged, **options)
    samplers = [rules.prior_sampler(marginal.layout, 9, False, 0)]
    for rule in [*(make(marginal.layout) for make in RULES.values()), *samplers]:
        both_engines(marginal, rule, somewhere(marginal)[0])


@pytest.mark.parametrize("stretch", [8.0, 30.0, 900.0])
def test_products_of_odds_do_not_overflow(stretch):
    marginal = marginal_of("y ~ x + (1|school)", grouped(6, schools=8, pupils=400))
    point = marginal.start * [1, -stretch, 3]
    with np.errstate(all="ignore"):
        both_engines(marginal, QUADRATURES["agq"](marginal.layout), point)


def test_a_block_too_large_to_keep_its_slopes():
    marginal = marginal_of(
        "count ~ x + (1|room) + (1|item)", grouped(4, 10, 4, 50), family="poisson"
    )
    rule = sampler(2 + integrate._KEPT_SLOPES // 2000, 1.0)(marginal.layout)
    point, direction = marginal.start, np.linspace(0.5, 1, 4)
    numerical = jacobian(
        lambda h: marginal.evaluate(rule, point + h * direction, False)[0], np.zeros(1)
    )
    assert marginal.evaluate(rule, point)[1] @ direction == pytest.approx(numerical[0], rel=1e-6)


@pytest.mark.parametrize("density", [0.03, 0.2, 1.0])
def test_the_sparse_factor_and_its_derivative(density):
    rng, size = np.random.default_rng(0), 40
    lower = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), -1)
    matrix = lower + lower.T + 20 * np.eye(size)
    one, other = np.nonzero(np.tril(matrix))
    pattern = sparse.analyse(one, other, size, np.inf)
    columns = np.repeat(np.arange(size), np.diff(pattern.pointer))
    values = matrix[pattern.row, columns]
    np.testing.assert_array_equal(
        values[sparse.locate(pattern, one.copy(), other.copy())], matrix[one, other]
    )
    sparse.factorize(pattern, values, 0, size)
    factor = np.zeros_like(matrix)
    factor[pattern.row, columns] = values
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-13)
    adjoint = (pattern.row == columns) / np.where(values == 0, 1, values)
    sparse.pull_back(pattern, values, adjoint, 0, size)
    expected = np.linalg.inv(matrix)[pattern.row, columns] / (1 + (pattern.row == columns))
    np.testing.assert_allclose(adjoint, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("terms", "entries"), [("(1|school) + (1|room)", 8 + 2 * 24), ("ar1(t)", 8 + 7)]
)
def test_trees_and_bands_have_no_fill(terms, entries):
    assert len(marginal_of(f"y ~ {terms}", DATA).layout.sparsity.pattern.row) == entries


def large_counts(seed, level, spread):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(200), 5)
    x, effect = rng.normal(size=1000), spread * rng.normal(size=200)[group]
    return pd.DataFrame({"g": group, "x": x, "y": rng.poisson(np.exp(level + 0.3 * x + effect))})


@pytest.mark.parametrize("engine", ["packed", "general"])
def test_a_wild_trial_does_not_spoil_later_evaluations(engine):
    marginal = marginal_of("y ~ x + (1|g)", large_counts(0, 9, 1), family="poisson")
    likelihood, rule, point = getattr(marginal, engine), rules.Rule(), np.array([9, 0.3, 1])
    with np.errstate(all="ignore"):
        before = likelihood.total(rule, point, True)[0]
        likelihood.total(rule, np.array([5, 0.3, 0.01]), True)
        assert likelihood.total(rule, point, True)[0] == pytest.approx(before, abs=1e-6)


@pytest.mark.parametrize(("level", "spread"), [(5, 2), (3, 3)])
def test_large_counts_converge_to_the_truth(level, spread):
    for seed in range(20):
        fit = pc.fit(
            "y ~ x + (1|g)", large_counts(seed, level, spread), "laplace", family="poisson"
        )
        assert (abs(fit.params - [level, 0.3, spread]) < 4.5 * fit.bse).all()


def test_simulation_does_not_depend_on_the_signs_of_a_root():
    marginal = marginal_of("y ~ x + (x|school) + rw(t)", DATA)
    point = somewhere(marginal)[0]
    turned = point * [1, -1, 1, -1, -1]
    np.testing.assert_allclose(marginal.report(turned), marginal.report(point))
    one, other = (marginal.general.effect_sampler(at) for at in (point, turned))
    np.testing.assert_allclose(one(np.random.default_rng(0)), other(np.random.default_rng(0)))
