"""Sampling weights, and the warnings that frequency weights may be of that kind."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import norm
from support.cases import text_of
from support.panels import assert_same_fit, fit, informative, jacobian, random_panel
from support.studies import run_here

import panelcube as pc

SAMPLING = {"weights": "w", "weight_type": "sampling"}
MIXED = "y ~ x + (1|id)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return random_panel(91, 120, (5, 8)).assign(w=lambda d: rng.uniform(200, 900, 120)[d.id])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize(
    ("outcome", "family", "theirs"),
    [("y", "logit", sm.families.Binomial), ("count", "poisson", sm.families.Poisson)],
)
def test_a_pooled_fit_is_that_of_statsmodels(data, outcome, family, theirs):
    model = smf.glm(f"{outcome} ~ x + z", data, family=theirs(), var_weights=data.w / data.w.mean())
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.id, "use_correction": False}}
    for ours, options in (({}, {"cov_type": "HC0"}), ({"cluster": "id"}, clustered)):
        result = pc.fit(f"{outcome} ~ x + z", data, family=family, **SAMPLING, **ours)
        expected = model.fit(tol=1e-12, **options)
        np.testing.assert_allclose(result.params, expected.params, rtol=1e-7)
        np.testing.assert_allclose(result.bse, expected.bse, rtol=1e-6)
    assert "as sampling weights" in text_of(result)


def test_least_squares_takes_weights_that_add_up_to_less_than_its_coefficients(data):
    result = pc.fit("y ~ x + z", data.assign(w=data.w / data.w.sum()), "lpm", **SAMPLING)
    expected = smf.wls("y ~ x + z", data, weights=data.w).fit(cov_type="HC0")
    np.testing.assert_allclose(result.params, expected.params)
    np.testing.assert_allclose(result.bse, expected.bse)


def test_a_mixed_model_weights_each_groups_likelihood(data):
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    weights = data.groupby("id").w.first().to_numpy() / data.w.mean()

    def by_group(params):
        predictor = (params[0] + params[1] * data.x.to_numpy())[:, None] + params[2] * nodes
        logs = np.log(expit((2 * data.y.to_numpy()[:, None] - 1) * predictor))
        given_effect = np.exp(pd.DataFrame(logs).groupby(data.id).sum().to_numpy())
        return np.log(given_effect @ masses / masses.sum())

    result = pc.fit(MIXED, data, **SAMPLING)
    params = result.params.to_numpy()
    scores = weights[:, None] * jacobian(by_group, params)
    bread = np.linalg.inv(jacobian(lambda at: weights @ jacobian(by_group, at, 1e-4), params, 1e-4))
    assert result.llf == pytest.approx(weights @ by_group(params), abs=1e-3)
    np.testing.assert_allclose(bread @ scores.sum(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(result.cov_params(), bread @ scores.T @ scores @ bread, rtol=2e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1|id) + (1|region)", {}),
        ("y ~ x + (1|id) + (1|region:t)", {"method": "laplace"}),
        ("m ~ x + ar1(t|id) + (1|region)", {"family": "gaussian"}),
        ("y ~ x + lag(y) + (1|id)", {"unit": "id", "time": "t", "initial": "heckman"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary", "ignore:Laplace's")
def test_a_block_of_any_layout_counts_as_often_as_its_weight(data, formula, options):
    shock = np.random.default_rng(1).normal(size=(40, 9))[data.region, data.t]
    table = data.assign(w=1 + data.region % 2, home=data.region, m=data.m + data.x.shift().bfill())
    table["y"] = np.where(np.abs(shock) > 1, shock > 0, table.y)
    twins = table[table.w == 2].assign(id=lambda d: d.id + 500, region=lambda d: d.region + 500)
    options = options | {"cluster": "home"}
    weighted = pc.fit(formula, table, **SAMPLING, **options)
    repeated = pc.fit(formula, pd.concat([table, twins]), **options)
    assert weighted.converged
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-3)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-2)


def test_the_two_way_correction_allows_for_the_noise_of_unequal_weights(data):
    """The second-order bias of the score, from dummies and the probit's own derivatives."""
    rows = informative(data)
    options = {"family": "probit", "time_effects": True, **SAMPLING}
    plain = fit(rows, "fe", "y ~ x", **options)
    eta, w = plain.predict(scale="linear").to_numpy(), rows.w.to_numpy()
    density, chance = norm.pdf(eta), norm.cdf(eta)
    information = density**2 / (chance * (1 - chance))
    cube = information * density * (1 - 2 * chance) / (chance * (1 - chance))  # E v^3
    cross = cube + eta * information  # E[v c], for the score v and the curvature c
    third = cube - 3 * cross

    def total(values, by):
        return pd.Series(values, rows.index).groupby(rows[by]).transform("sum")

    own = 1 / total(information, "id")
    pull = own + w / total(w * information, "t")
    variance = own + total(w**2 * information, "t") / total(w * information, "t") ** 2
    x = smf.wls("x ~ C(id) + C(t)", rows, weights=w * information).fit().resid
    bias = (w * x) @ (-cross * pull - third * variance / 2) / ((w * information) @ x**2)
    corrected = fit(rows, "fe-analytical", "y ~ x", **options)
    assert corrected.params["x"] == pytest.approx(plain.params["x"] - bias, rel=1e-7)


def test_hk_takes_its_bandwidth_from_the_effective_number_of_units(data):
    rows = data[data.t > 1]
    w = rows.groupby("id").w.first()
    deviation = rows.x - rows.groupby("id").x.transform("mean")
    spread = np.sqrt(rows.w @ deviation**2 / (rows.w.sum() - w.sum()))
    bandwidth = 8 * spread / (np.pi / np.sqrt(3)) * (w.sum() ** 2 / (w @ w)) ** -0.2
    expected = fit(data, "hk", "y ~ x + lag(y)", bandwidth=bandwidth, **SAMPLING)
    assert_same_fit(fit(data, "hk", "y ~ x + lag(y)", **SAMPLING), expected)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"weights": None}, "'weight_type' needs 'weights'"),
        ("y ~ x", {"vcov": "model"}, "need robust errors"),
        ("y ~ x", {"weight_type": "survey"}, "'frequency' or 'sampling'"),
        (MIXED, {"weights": "t"}, "differs between rows 1 and 2"),
        (MIXED, {"weights": "t", "method": "lpm"}, "differs between rows 1 and 2"),
        (MIXED, {"weights": "t", "method": "ep"}, "differs between rows"),
        (f"{MIXED} + (1|region)", {}, "weight multiplies the log-likelihood of a whole group"),
        (f"{MIXED} + (1|t)", {}, "need independent groups"),
        ("y ~ x + (x|id)", {"method": "ep", "penalty": 0.1}, "no sampling weights with a 'pen"),
        (MIXED, {"method": "ce", "objective": "published"}, "no sampling weights with the pub"),
    ],
)
def test_what_cannot_honour_them_refuses(data, formula, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit(formula, data, **SAMPLING | options)


def test_nothing_that_needs_a_true_likelihood_follows(data):
    full, restricted = pc.fit(MIXED, data, **SAMPLING), pc.fit("y ~ x", data, **SAMPLING)
    calls = (full.posterior, lambda: full.conf_int(method="profile"))
    for call in (*calls, lambda: full.lr_test(restricted)):
        with pytest.raises(pc.InputError, match="true likelihood"):
            call()
    options = {"selection": "s ~ x + m", "vcov": "robust", **SAMPLING}
    robust = fit(data, "selection", "y ~ x + s", **options)
    tests = fit(data, "selection", "y ~ x + s", **options | {"vcov": "two-step"}).tests
    assert set(tests) == {"t-plain", "t-two-step"}
    assert tests["t-plain"].statistic == pytest.approx(robust.tvalues["rho"])


def survey(weights, rows=400):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.normal(size=rows), "sex": rng.integers(2, size=rows)})
    table["y"] = 1 * (table.x + table.sex + rng.logistic(size=rows) > 1.5)
    return table.assign(count=rng.poisson(2, rows), id=table.index // 4, w=weights(rng, rows))


@pytest.mark.parametrize("options", [{}, {"vcov": "robust"}, {"cluster": "id"}])
@pytest.mark.parametrize(
    ("formula", "weights", "sign"),
    [
        ("y ~ x", lambda rng, n: rng.uniform(0.5, 2, n), "not whole numbers"),
        ("y ~ x", lambda rng, n: rng.integers(1, 900, n), "not look like a table"),
        ("y ~ sex", lambda rng, n: rng.choice([150, 400], n), "not look like a table"),
        ("count ~ sex", lambda rng, n: np.full(n, 731), "not look like a table"),
        (MIXED, lambda rng, n: rng.integers(1, 4, n // 4).repeat(4), "constant within groups"),
    ],
)
@pytest.mark.filterwarnings("ignore::panelcube.ConvergenceWarning")
def test_frequencies_that_look_like_sampling_weights_warn(formula, weights, sign, options):
    family = "poisson" if formula.startswith("count") else "logit"
    options = options | {"weights": "w", "family": family}
    with pytest.warns(pc.DataWarning, match=f"{sign}.*weight_type='sampling'"):
        pc.fit(formula, survey(weights), **options)
    if sign != "not whole numbers":
        assert pc.fit(formula, survey(weights), weight_type="frequency", **options).converged


@pytest.mark.parametrize("people", [300, 3000, 300_000])
def test_genuine_counts_do_not_warn(people):
    rng = np.random.default_rng(people)
    table = pd.DataFrame({name: rng.integers(6, size=people) for name in ("dose", "age", "site")})
    table["y"] = 1 * (table.dose + rng.logistic(size=people) > 6)
    table["count"] = rng.poisson(1 + table.dose / 2)
    outcomes = {"y": "logit", "count": "poisson"}
    for outcome, kept in itertools.product(outcomes, (["dose"], ["dose", "age", "site"])):
        counts = table.groupby([outcome, *kept]).size().reset_index(name="w")
        result = pc.fit(f"{outcome} ~ dose", counts, family=outcomes[outcome], weights="w")
        assert "Warning" not in result.summary()


def test_a_table_may_have_more_classes_than_the_model_but_its_outcomes_must_recur():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(itertools.product(range(4), range(2), range(5)), columns=[*"yab"])
    cells["w"] = rng.integers(50, 500, len(cells))
    assert "Warning" not in pc.fit("y ~ a", cells, family="poisson", weights="w").summary()
    with pytest.warns(pc.DataWarning, match="not look like a table"):
        pc.fit("y ~ a", cells.assign(y=rng.normal(size=40)), family="gaussian", weights="w")


def test_the_sandwich_takes_a_row_of_trials_for_a_cluster_of_its_trials():
    rng = np.random.default_rng(0)
    counts = pd.DataFrame({"x": rng.normal(size=90), "n": rng.integers(5, 9, 90)})
    counts["y"] = rng.binomial(counts.n, expit(counts.x + rng.normal(size=90)))
    rows = counts.loc[counts.index.repeat(counts.n)].reset_index(names="row")
    rows["y"] = 1 * (rows.groupby("row").cumcount() < rows.y)
    short = pc.fit("y ~ x", counts, trials="n", vcov="robust")
    long = pc.fit("y ~ x", rows, cluster="row")
    np.testing.assert_allclose(short.bse, long.bse)
    np.testing.assert_allclose(short.partial_effects().se, long.partial_effects().se)


@pytest.mark.parametrize(
    ("method", "options"), [("hk", {}), ("fe-analytical", {"time_effects": True})]
)
def test_what_counts_the_units_says_so_beside_a_cluster(data, method, options):
    with pytest.warns(pc.DataWarning, match="and so for 360 units, even with a 'cluster'"):
        fit(data.assign(w=3), method, weights="w", cluster="id", **options)
    plain = fit(data, method, cluster="id", **options)
    assert_same_fit(fit(data.assign(w=3), method, **SAMPLING, **options), plain)


def test_the_command_line_takes_them(data, cli):
    data.to_csv("survey.csv")
    done = cli("fit survey.csv 'y ~ x' -o weights=w -o weight_type=sampling")
    assert done.code == 0
    assert f"{pc.fit('y ~ x', data, **SAMPLING).bse['x']:.4f}" in done.out


@pytest.mark.parametrize(
    ("scheme", "method"),
    [("bootstrap", "cml"), ("jackknife", "cml"), ("parametric", "cml"), ("split-panel", "fe")],
)
def test_resamples_do_not_depend_on_their_scale(data, tmp_path, scheme, method):
    def run(factor):
        rows = data[data.id < 60].assign(w=lambda d: d.w * factor)
        source = {"data": rows, "resample": scheme, "formula": "y ~ x", "unit": "id", "time": "t"}
        study = {"source": source, "estimators": {"one": {"method": method, **SAMPLING}}}
        study |= {"replications": 4} if scheme in ("bootstrap", "parametric") else {}
        return run_here(study, tmp_path / f"cube{factor}"), rows

    (cube, rows), (rescaled, _) = run(1), run(1e-5)
    assert (cube.status == 1).all()
    for name in ("estimate", "se"):
        np.testing.assert_allclose(cube[name], rescaled[name], rtol=1e-6)
    if scheme == "jackknife":
        expected = fit(rows[rows.id > 0], "cml", "y ~ x", **SAMPLING)
        assert cube.se.values.flat[0] == pytest.approx(expected.bse["x"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"method": "pooled"}),
        ("y ~ x + lag(y)", {"method": "pcml"}),
        ("y ~ x + (1|id)", {"method": "agq", "correlated": "mundlak"}),
    ],
)
def test_a_parametric_bootstrap_draws_each_copy_anew(data, tmp_path, formula, options):
    def run(rows, out, **weights):
        source = {"data": rows, "resample": "parametric", "formula": formula}
        source |= {"unit": "id", "time": "t"} if "lag" in formula else {"unit": "id"}
        study = {"source": source, "estimators": {"one": options | weights}, "replications": 3}
        return run_here(study, tmp_path / out).estimate

    table = data.assign(w=1 + data.id % 3).sort_values(["id", "t"], ignore_index=True)
    copies = table.loc[table.index.repeat(table.w)]
    if "lag" in formula:
        copies = copies.assign(id=3 * copies.id + copies.groupby(level=0).cumcount())
    weighted = run(table, "weighted", weights="w", weight_type="frequency")
    np.testing.assert_allclose(weighted, run(copies, "copies"), atol=1e-5)
    with pytest.warns(pc.DataWarning) as caught:
        run(table, "unstated", weights="w")
    assert any("one outcome for each weighted row" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore:.* fits failed")
def test_a_bootstrap_cannot_see_the_noise_of_one_treated_unit(data, tmp_path):
    unit = informative(data).id.iloc[0]
    source = {"data": data.assign(treated=1 * (data.id == unit)), "resample": "bootstrap"}
    source |= {"formula": "y ~ x + treated", "unit": "id"}
    study = {"source": source, "estimators": {"one": {"method": "pooled", "vcov": "model"}}}
    with pytest.warns(pc.DataWarning, match="for 'treated' are far too small.*single unit"):
        run_here(study | {"replications": 3}, tmp_path / "cube")
