"""The grid filter for autoregressions and random walks."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.mixed import grouped, marginal_of, somewhere

import panelcube as pc
from panelcube.estimators.mixed import rules
from panelcube.estimators.mixed.filtering.engine import GridFilter
from panelcube.estimators.mixed.filtering.maximum import filtered
from panelcube.estimators.mixed.rules import Rule

DATA = grouped(0)
CHANCES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
MODELS = [
    ("y", {"family": "logit"}),
    ("y", {"family": "cloglog", "weights": "w"}),
    ("successes", {"family": "probit", "trials": "trials"}),
    ("count", {"family": "poisson", "offset": "stream", "weights": "w"}),
    ("real", {"family": "volatility"}),
]


def filter_rule(marginal, fineness=1.0):
    return Rule(engine=GridFilter(marginal, fineness))


def at(marginal, *spread):
    point = somewhere(marginal)[0]
    point[marginal.spread] = spread
    return point


def panel(seed, series, length, sd, phi, level):
    """Binary outcomes about stationary autoregressions with a marginal ``sd``."""
    rng = np.random.default_rng(seed)
    states = sd * rng.normal(size=(series, length))
    for t in range(1, length):
        states[:, t] = phi * states[:, t - 1] + np.sqrt(1 - phi**2) * states[:, t]
    g, t = np.divmod(np.arange(states.size), length)
    x = rng.normal(size=states.size)
    eta = level + x + states.ravel()
    y = 1 * (rng.random(states.size) < special.expit(eta))
    return pd.DataFrame({"g": g, "t": t, "x": x, "eta": eta, "y": y})


def densities(rows, outcome, options, eta):
    """Each row's likelihood at each of its predictors: (row, point)."""
    y = rows[outcome].to_numpy()[:, None]
    if "offset" in options:
        eta = eta + rows[options["offset"]].to_numpy()[:, None]
    if options["family"] == "poisson":
        density = stats.poisson.pmf(y, np.exp(eta))
    elif options["family"] == "volatility":
        density = stats.norm.pdf(y, scale=np.exp(eta / 2))
    else:
        trials = rows.trials.to_numpy()[:, None] if "trials" in options else 1
        chance = CHANCES[options["family"]](eta)
        density = special.comb(trials, y) * chance**y * (1 - chance) ** (trials - y)
    return density ** rows.w.to_numpy()[:, None] if "weights" in options else density


def dense_llf(rows, outcome, options, p, grid):
    """One series' integral, as a product of full matrices on one fixed grid."""
    fixed = p.get("Intercept", 0.0) + p["x"] * rows.x.to_numpy()
    by_row = densities(rows, outcome, options, fixed[:, None] + grid)
    spacing = grid[1] - grid[0]
    phi = p.get("phi(ar1)", 1.0)
    sd = p["sd(rw)"] if phi == 1 else p["sd(ar1)"]
    density = np.ones(len(grid)) if phi == 1 else stats.norm.pdf(grid, 0, sd / np.sqrt(1 - phi**2))
    times = np.unique(rows.t)
    for time, gap in zip(times, np.diff(times, prepend=times[0]), strict=True):
        if gap:
            width = sd * np.sqrt(sum(phi ** (2 * k) for k in range(gap)))
            z = (grid[:, None] - phi**gap * grid) / width
            density = np.exp(-(z**2) / 2) @ density * spacing / (width * np.sqrt(2 * np.pi))
        density = density * by_row[rows.t == time].prod(axis=0)
    return np.log(density.sum() * spacing)


@pytest.mark.parametrize(("outcome", "options"), MODELS)
@pytest.mark.parametrize(
    ("kind", "spread"),
    [("ar1", (1.2, 1.0)), ("ar1", (-3.0, -0.4)), ("ar1", (2.0, 3.5)), ("rw", (0.1,)), ("rw", (2,))],
)
def test_each_series_has_the_likelihood_of_dense_matrices(outcome, options, kind, spread):
    data = DATA[DATA.school < 2]
    marginal = marginal_of(f"{outcome} ~ x + {kind}(t|school)", data, **options)
    point = at(marginal, *spread)
    p = pd.Series(marginal.report(point), marginal.names)
    grid = np.linspace(-22, 22, 601) * (2 if spread == (2,) else 1)
    expected = [dense_llf(rows, outcome, options, p, grid) for _, rows in data.groupby("school")]
    found = marginal.by_block(filter_rule(marginal), point).log_scale
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("outcome", "options"), MODELS)
@pytest.mark.parametrize(("persistence", "group"), [(0.0, "school:t"), (25.0, "school")])
@pytest.mark.parametrize("sd", [0.0, 1.5])
def test_without_memory_or_change_it_is_a_random_intercept(
    outcome, options, persistence, group, sd
):
    serial = marginal_of(f"{outcome} ~ x + ar1(t|school)", DATA, **options)
    plain = marginal_of(f"{outcome} ~ x + (1|{group})", DATA, **options)
    point = at(serial, sd, persistence)
    llf, gradient = serial.evaluate(filter_rule(serial), point)
    expected = plain.evaluate(rules.quadrature(plain.layout, 201, adaptive=True), point[:-1])
    assert llf == pytest.approx(expected[0], abs=1e-7)
    np.testing.assert_allclose(gradient[:-1], expected[1], atol=1e-6)


@pytest.mark.parametrize(("outcome", "options"), MODELS)
@pytest.mark.parametrize(
    ("kind", "spread"),
    [
        ("(1|school) + ar1", (1.5, 0.7, 1.0)),
        *[("ar1", spread) for spread in [(0.8, 0.0), (-6.0, 1.0), (1.0, 4.0), (2.0, -7.0)]],
        *[("rw", (sd,)) for sd in (0.0, 0.003, -0.4, 5.0)],
    ],
)
def test_the_gradient_is_that_of_the_likelihood(outcome, options, kind, spread):
    marginal = marginal_of(f"{outcome} ~ x + {kind}(t|school)", DATA, **options)
    rule = filter_rule(marginal)
    point = at(marginal, *spread)

    def by_series(point):
        return marginal.by_block(rule, point, gradient=False).log_scale

    steps = 1e-5 * np.eye(len(point))
    expected = np.array([by_series(point + h) - by_series(point - h) for h in steps]).T / 2e-5
    np.testing.assert_allclose(marginal.by_block(rule, point).gradient, expected, atol=1e-5)
    np.testing.assert_allclose(marginal.evaluate(rule, point)[1], expected.sum(axis=0), atol=1e-5)


@pytest.mark.parametrize(("outcome", "options"), MODELS)
@pytest.mark.parametrize("intercept_sd", [0.0, 0.6, -3.0])
def test_an_intercept_beside_white_noise_is_a_nested_model(outcome, options, intercept_sd):
    data = DATA[DATA.school < 4]
    serial = marginal_of(f"{outcome} ~ x + (1|room) + ar1(t|room)", data, **options)
    nested = marginal_of(f"{outcome} ~ x + (1|room) + (1|room:t)", data, **options)
    point = at(serial, intercept_sd, 0.8, 0.0)
    llf, gradient = serial.evaluate(filter_rule(serial), point)
    expected = nested.evaluate(rules.quadrature(nested.layout, 95, adaptive=True), point[:-1])
    assert llf == pytest.approx(expected[0], abs=1e-6)
    np.testing.assert_allclose(gradient[:-1], expected[1], atol=1e-5)


@pytest.mark.parametrize(("outcome", "options"), MODELS[::3])
def test_an_intercept_is_integrated_around_an_autoregression(outcome, options):
    data = DATA[DATA.room < 2]
    marginal = marginal_of(f"{outcome} ~ x + ar1(t|room) + (1|room)", data, **options)
    point = at(marginal, 1.0, 0.9, 1.2)
    p = pd.Series(marginal.report(point), marginal.names)
    grid = np.linspace(-9, 9, 91)
    intercepts = np.linspace(-9, 9, 31)
    weights = 0.6 * stats.norm.pdf(intercepts, 0, 1.2)

    def integral(rows):
        shifted = ({**p, "Intercept": p["Intercept"] + b} for b in intercepts)
        llfs = [dense_llf(rows, outcome, options, one, grid) for one in shifted]
        return special.logsumexp(llfs, b=weights)

    expected = [integral(rows) for _, rows in data.groupby("room")]
    found = marginal.by_block(filter_rule(marginal), point).log_scale
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "(1|school) + ar1(t|room)",
        "(1|room) + ar1(t|school)",
        "(1|item) + ar1(t)",
        "(x|room) + ar1(t|room)",
    ],
)
def test_other_mixtures_of_terms_have_no_filter(terms):
    assert filtered(marginal_of(f"y ~ x + {terms}", DATA)) is None


@pytest.mark.parametrize("spread", [(0.0, 6.0), (4.0, 5.0), (1.5, 25.0), (1.5, -8.0)])
def test_errors_do_not_grow_along_a_long_series_that_hardly_moves(spread):
    marginal = marginal_of("y ~ x + ar1(t)", panel(1, 1, 2000, 1.0, 0.99, -2.0))
    point = at(marginal, *spread)
    coarse, fine = (marginal.evaluate(filter_rule(marginal, f), point) for f in (1.0, 2.0))
    assert coarse[0] == pytest.approx(fine[0], abs=2e-7)
    np.testing.assert_allclose(coarse[1], fine[1], atol=1e-5)


def test_huge_counts_next_to_zeros_are_integrated_exactly():
    """Between two counts that pin their states down, a zero's state is one integral."""
    table = pd.DataFrame({"t": [0, 1, 2], "y": [1e6, 0, 3e6]})
    marginal = marginal_of("y ~ 0 + ar1(t)", table, family="poisson")
    sd, phi = 8.0, 0.6
    nodes, weights = special.roots_hermitenorm(12)
    first, last = (np.log(y) + nodes / np.sqrt(y) for y in (1e6, 3e6))
    middle = np.linspace(-60, 8, 1000)

    def side(states, y):
        step = stats.norm.pdf(states, phi * middle[:, None], sd * np.sqrt(1 - phi**2))
        density = stats.poisson.pmf(y, np.exp(states)) * np.exp(nodes**2 / 2) / np.sqrt(y)
        return step @ (weights * density)

    integrand = stats.norm.pdf(middle, 0, sd) * np.exp(-np.exp(middle))
    expected = np.log(np.trapezoid(integrand * side(first, 1e6) * side(last, 3e6), middle))
    found = marginal.evaluate(filter_rule(marginal), np.array([sd, np.arctanh(phi)]))[0]
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_default_is_the_top_of_the_exact_likelihood_for_rare_events():
    """Laplace's approximation has a false peak at a huge variance here."""
    data = panel(3, 60, 8, 1.5, 0.8, -3.0)
    result = pc.fit("y ~ x + ar1(t|g)", data)
    grid = np.linspace(-14, 14, 85)

    def exact(p):
        options = {"family": "logit"}
        return sum(dense_llf(rows, "y", options, p, grid) for _, rows in data.groupby("g"))

    assert result.converged
    assert result.llf == pytest.approx(exact(result.params), abs=1e-6)
    for step in 1e-3 * np.linalg.cholesky(result.cov_params()).T:
        assert abs(exact(result.params + step) - exact(result.params - step)) / 2e-3 < 1e-3


@pytest.mark.parametrize(
    ("name", "formula", "family", "exact"),
    [
        ("boat_race", "cambridge ~ 0 + rw(year)", "logit", {"sd(rw)": 0.7313}),
        (
            "pound_dollar",
            "change ~ ar1(day)",
            "volatility",
            {"sd(ar1)": 0.1715, "phi(ar1)": 0.9741, "llf": -918.653},
        ),
    ],
)
def test_the_default_reaches_the_known_maxima(dataset, name, formula, family, exact):
    result = pc.fit(formula, dataset(name), family=family)
    found = {**result.params.round(4), "llf": round(result.llf, 3)}
    assert {key: found[key] for key in exact} == exact


@pytest.mark.parametrize("family", ["logit", "cloglog"])
def test_a_variance_that_runs_away_is_reported_soon(family):
    """Runs of equal outcomes are likelier, the less of the link's own error there is."""
    data = panel(5, 40, 6, 3.0, 0.5, 0.0)
    data["y"] = 1 * (data.eta > 0)
    with pytest.warns(pc.ConvergenceWarning, match="runs to infinity"):
        result = pc.fit("y ~ x + ar1(t|g)", data, family=family)
    assert result.status == "separation"
    assert filtered(marginal_of("y ~ x + ar1(t|g)", data, family=family)).peak.iterations < 200


def test_the_higher_of_two_peaks_in_phi_is_found():
    """A weak random intercept makes one peak, and a stronger alternating effect the other."""
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(600), 10)
    level, swing = rng.normal(size=(2, 60))
    chance = special.expit(1.2 * level[g] + 1.6 * swing[g] * (-1.0) ** t)
    data = pd.DataFrame({"g": g, "t": t, "sign": (-1.0) ** t, "y": 1 * (rng.random(600) < chance)})
    with pytest.warns(pc.ConvergenceWarning, match="boundary"):
        result = pc.fit("y ~ ar1(t|g)", data)
    assert result.params["phi(ar1)"] == -1
    assert result.llf == pytest.approx(pc.fit("y ~ (0 + sign|g)", data, "agq").llf, abs=1e-3)


def test_phi_is_positive_where_even_gaps_hide_its_sign():
    data = panel(0, 60, 8, 1.0, 0.7, 0.0)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data.eta))
    data["day"] = 2 * data.t + data.g % 2
    by_wave, by_day = (pc.fit(f"y ~ x + ar1({t}|g)", data, family="poisson") for t in ("t", "day"))
    assert by_day.params["phi(ar1)"] == pytest.approx(np.sqrt(by_wave.params["phi(ar1)"]))


@pytest.mark.parametrize("terms", ["ar1(t|room)", "rw(t|school)", "(1|room) + ar1(t|room)"])
@pytest.mark.filterwarnings("ignore:.*Robust standard errors from", "ignore:.*boundary")
@pytest.mark.filterwarnings("ignore:These binary series are short")
def test_counts_in_trials_equal_their_rows_in_any_order(terms):
    rows = DATA.loc[DATA.index.repeat(DATA.trials)]
    rows = rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.successes))
    counts = pc.fit(f"successes ~ x + {terms}", DATA, trials="trials", vcov="robust")
    single = pc.fit(f"y ~ x + {terms}", rows.sample(frac=1, random_state=0), vcov="robust")
    np.testing.assert_allclose(counts.params, single.params, atol=1e-5)
    np.testing.assert_allclose(counts.bse, single.bse, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*Robust standard errors from")
def test_sampling_weights_count_whole_series():
    data = grouped(1).assign(w=lambda table: 1 + table.room % 2)
    copies = data[data.w == 2].assign(room=lambda table: table.room + 100)
    formula = "count ~ x + ar1(t|room)"
    weighted = pc.fit(formula, data, family="poisson", weights="w", weight_type="sampling")
    repeated = pc.fit(formula, pd.concat([data, copies]), family="poisson")
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)


def test_a_profile_interval_ends_where_the_exact_likelihood_has_fallen_enough():
    data = DATA
    options = {"family": "logit", "trials": "trials"}
    result = pc.fit("successes ~ 0 + rw(t)", data, **options)
    upper = result.conf_int(method="profile").iloc[0, 1]
    grid = np.linspace(-20, 20, 301)
    llf = dense_llf(data, "successes", options, {"x": 0.0, "sd(rw)": upper}, grid)
    assert 2 * (result.llf - llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_threads_change_no_bit():
    data = panel(2, 400, 6, 1.5, 0.7, -1.0)
    one, three = (pc.fit("y ~ x + ar1(t|g)", data, vcov="robust", threads=n) for n in (1, 3))
    assert len(GridFilter(marginal_of("y ~ x + ar1(t|g)", data))._parts) > 2
    assert one.llf == three.llf
    np.testing.assert_array_equal(one.params, three.params)
    np.testing.assert_array_equal(one.bse, three.bse)
