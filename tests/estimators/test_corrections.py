"""Each bias correction against its definition, written out plainly."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import dense
from support.panels import DYNAMIC, assert_same_fit, fit, jacobian, random_panel

import panelcube as pc

STATIC = "y ~ x + z"
MODELS = [("logit", True), ("probit", True), ("cloglog", True), ("probit", False)]
each_model = pytest.mark.parametrize(("family", "dynamic"), MODELS)


def setting(family, dynamic, lengths=(6, 8)):
    """Plain units, and a function that fits the same model."""
    data = random_panel(71, units=30, lengths=lengths)
    formula = DYNAMIC if dynamic else STATIC
    return dense.units(data, family, dynamic), lambda method, **options: fit(
        data, method, formula, family=family, **options
    )


def gradient(function, point, step=1e-3):
    def along(direction):
        return dense.derivative(lambda h: function(point + h * direction), step=step)(0.0)

    return np.array([along(direction) for direction in np.eye(len(point))])


def assert_is_the_root(result, score):
    """The Newton step of the plain equations, at our estimate, is negligible."""
    step = result.cov_params() @ score(result.params.to_numpy())
    np.testing.assert_allclose(step / result.bse, 0, atol=1e-5)


@each_model
def test_mml_solves_carros_equation(family, dynamic):
    units, fitted = setting(family, dynamic)

    def modified_score(unit, theta):
        every, alpha = unit.every_sequence(), unit.intercept(theta)

        def expected_ratio(a):
            curvature = every.probability(theta, a)[:, None] * every.terms(theta, a, 2)
            return np.einsum("st,stj->j", curvature, every.x) / curvature.sum()

        first, second, third = (unit.terms(theta, alpha, order) for order in (1, 2, 3))
        following = -(second @ unit.x) / second.sum()
        middle = (third @ unit.x + third.sum() * following) / (2 * second.sum())
        return first @ unit.x - middle + dense.derivative(expected_ratio, step=0.02)(alpha)

    result = fitted("mml")
    assert_is_the_root(result, lambda theta: sum(modified_score(unit, theta) for unit in units))


@each_model
def test_mpl_maximises_severinis_likelihood(family, dynamic):
    units, fitted = setting(family, dynamic)
    plain = fitted("fe").params.to_numpy()
    every = [unit.every_sequence() for unit in units]
    weights = [
        each.probability(plain, a) * each.terms(plain, a, 1).sum(-1)
        for each, a in zip(every, (unit.intercept(plain) for unit in units), strict=True)
    ]

    def objective(theta):
        total = 0
        for unit, each, weight in zip(units, every, weights, strict=True):
            alpha = unit.intercept(theta)
            total += unit.terms(theta, alpha).sum() + np.log(-unit.terms(theta, alpha, 2).sum()) / 2
            total -= np.log(weight @ each.terms(theta, alpha, 1).sum(-1))
        return total

    result = fitted("mpl")
    assert_is_the_root(result, lambda theta: gradient(objective, theta, 0.01))
    # One standard error along any direction of the covariance lowers the objective by a half.
    at, direction = (
        result.params.to_numpy(),
        np.linalg.cholesky(result.cov_params()) @ [0.6, 0.8, 0][: 2 + dynamic],
    )
    drop = 2 * objective(at) - objective(at + direction / 10) - objective(at - direction / 10)
    assert 100 * drop == pytest.approx(1, rel=1e-3)


@pytest.mark.filterwarnings("ignore:With .* rows to a unit")
@pytest.mark.parametrize("form", ["bester-hansen", "trace", "determinant"])
@pytest.mark.parametrize(
    ("family", "dynamic"), [("logit", True), ("probit", False), ("cloglog", True)]
)
def test_penalised_likelihoods(form, family, dynamic):
    units, fitted = setting(family, dynamic, lengths=(10, 14))
    window = ([1, 0.5] if form == "determinant" else [1, 1]) if dynamic else [1]

    def penalised(unit, theta, alpha):
        variance = dense.long_run_variance(unit.terms(theta, alpha, 1), window)
        ratio = -variance / unit.terms(theta, alpha, 2).sum()
        return (
            unit.terms(theta, alpha).sum() - (np.log(ratio) if form == "determinant" else ratio) / 2
        )

    def score(theta):
        if form != "bester-hansen":
            return gradient(
                lambda at: sum(penalised(u, at, u.intercept(at)) for u in units), theta, 0.01
            )
        total = 0
        for unit in units:
            near = unit.intercept(theta)
            search = minimize_scalar(lambda a, u=unit: -penalised(u, theta, a), (near, near + 0.1))
            alpha = search.x
            slope = dense.derivative(lambda a, u=unit: penalised(u, theta, a), step=0.01)
            alpha -= slope(alpha) / dense.derivative(slope, step=0.01)(alpha)
            total += gradient(lambda at, u=unit, a=alpha: penalised(u, at, a), theta, 0.01)
        return total

    assert_is_the_root(fitted("fe-penalized", form=form), score)


@pytest.mark.parametrize(("family", "dynamic"), [("logit", True), ("probit", False)])
def test_the_jackknifed_likelihood(family, dynamic):
    units, fitted = setting(family, dynamic, lengths=(8 + dynamic, 8 + dynamic))
    halves = [unit.part(rows) for unit in units for rows in (slice(4), slice(4, 8))]
    halves = [half for half in halves if 0 < half.y.sum() < 4]

    def objective(theta):
        return 2 * sum(u.profile(theta) for u in units) - sum(h.profile(theta) for h in halves)

    assert_is_the_root(fitted("spj-likelihood"), lambda theta: gradient(objective, theta))


@each_model
def test_hahn_and_neweys_correction_and_its_iteration(family, dynamic):
    units, fitted = setting(family, dynamic, lengths=(10, 14))

    def bias(theta):
        total, information = 0, 0
        for unit in units:
            v, v1, v2 = (unit.terms(theta, unit.intercept(theta), order) for order in (1, 2, 3))
            x = unit.x - v1 @ unit.x / v1.sum()
            lagged = dynamic * len(v) / (len(v) - 1) * np.append(0, v[:-1])
            total += -((v + lagged) * v1) @ x / v1.sum()
            total += (v2 @ x) * (v @ (v + 2 * lagged)) / (2 * v1.sum() ** 2)
            information += -(x.T * v1) @ x
        return np.linalg.solve(information, total)

    plain = fitted("fe").params.to_numpy()
    once = fitted("fe-analytical", form="hahn-newey").params
    np.testing.assert_allclose(once, plain - bias(plain), atol=1e-6)
    limit = fitted("fe-analytical", form="hahn-newey", iterated=True).params.to_numpy()
    np.testing.assert_allclose(limit, plain - bias(limit), atol=1e-6)


@pytest.mark.parametrize("two_way", [False, True])
def test_sample_and_expected_moments_agree_in_a_long_panel(two_way):
    data = random_panel(72, units=120, lengths=(60, 60))
    options = {"family": "logit", "time_effects": two_way}
    plain = fit(data, "fe", **options).params
    shifts = [
        fit(data, "fe-analytical", form=form, **options).params - plain
        for form in ("fernandez-val", "hahn-newey")
    ]
    np.testing.assert_allclose(*shifts, rtol=0.15)


def test_a_static_poisson_needs_no_correction():
    data = random_panel(73)
    fits = [
        fit(data, method, "count ~ x + z", family="poisson") for method in ("fe", "fe-analytical")
    ]
    assert_same_fit(*fits)


def estimates(data, formula, *conditions, **options):
    """Fixed-effects estimates on parts of the data, with the lag as a plain column."""
    data = data.assign(y1=data.groupby("id").y.shift()).dropna() if "y1" in formula else data
    return [
        fit(data.query(rows), "fe", formula, **options).params.to_numpy() for rows in conditions
    ]


def test_leaving_out_each_period():
    data = random_panel(74, 300, (5, 5))
    full, *parts = estimates(data, STATIC, *(f"t != {t}" for t in range(6)), family="probit")
    result = fit(data, "fe-jackknife", STATIC, family="probit")
    np.testing.assert_allclose(result.params, 5 * full - 4 * np.mean(parts, axis=0), atol=1e-10)


@pytest.mark.parametrize(
    ("periods", "splits"),
    [(8, [[4, 4]]), (7, [[4, 3], [3, 4]]), (10, [[4, 3, 3], [3, 4, 3], [3, 3, 4]])],
)
def test_the_split_panel_jackknife_averages_over_equivalent_splits(periods, splits):
    data, count = random_panel(75, 400, (periods + 1, periods + 1)), len(splits[0])
    mean = 0
    for lengths in splits:
        for end, length in zip(1 + np.cumsum(lengths), lengths, strict=True):
            [part] = estimates(data, "y ~ x + z + y1", f"{end - length} < t <= {end}")
            mean += part * length / periods / len(splits)
    expected = (count * fit(data, "fe").params - mean) / (count - 1)
    np.testing.assert_allclose(fit(data, "spj", subpanels=count).params, expected, atol=1e-10)


def test_an_unbalanced_panel_is_split_unit_by_unit_without_the_short_ones():
    data = random_panel(76, 400, (2, 10))
    data["length"] = data.groupby("id").t.transform("size")
    data = data.query("length % 2 == 0")
    halves = ("length > 2", "length > 2 and 2 * t <= length", "length > 2 and 2 * t > length")
    full, first, second = estimates(data, STATIC, *halves)
    result = fit(data, "spj", STATIC)
    np.testing.assert_allclose(result.params, 2 * full - (first + second) / 2, atol=1e-10)
    assert "with under 4 periods" in result.summary()


def test_the_jackknifed_likelihood_names_what_it_cannot_correct():
    with pytest.warns(pc.DataWarning, match="'post' varies within no sub-panel"):
        fit(
            random_panel(77, 300, (8, 8)).assign(post=lambda d: d.t > 4),
            "spj-likelihood",
            "y ~ x + post",
        )


def test_two_way_corrections_also_remove_the_bias_from_time_effects():
    """With few units and many periods nearly all the bias is theirs."""
    methods = {"fe": {}, "spj": {}, "fe-analytical": {}}
    errors, units, periods = {method: [] for method in methods}, 24, 80
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x, level = rng.normal(size=(units, periods)), rng.normal(0, 0.3, periods)
        y = x / 2 + level + rng.normal(size=x.shape) > 0
        unit, time = np.indices(x.shape)
        data = {"id": unit.ravel(), "t": time.ravel(), "x": x.ravel(), "y": y.ravel()}
        for method in methods:
            errors[method].append(
                fit(data, method, "y ~ x", family="probit", time_effects=True).params["x"] - 0.5
            )
    bias = {method: np.mean(values) for method, values in errors.items()}
    assert max(abs(bias["spj"]), abs(bias["fe-analytical"])) < bias["fe"] / 2


def test_robust_errors_of_a_modified_score_are_its_sandwich():
    data = random_panel(78, units=40, lengths=(6, 8)).assign(w=1.0)

    def estimate(weights):
        weighted = data.assign(w=weights[data.id])
        return fit(weighted, "mml", weights="w", weight_type="sampling").params.to_numpy()

    influence = jacobian(estimate, np.ones(40), step=1e-3)
    np.testing.assert_allclose(
        fit(data, "mml", vcov="robust").cov_params(), influence @ influence.T, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("method", "options"), [("fe-analytical", {}), ("fe-penalized", {"form": "determinant"})]
)
def test_corrections_that_can_backfire_say_so_in_a_short_panel(method, options):
    with pytest.warns(pc.DataWarning, match="can be more biased than no correction"):
        fit(random_panel(79, 300, (3, 3) if not options else (6, 6)), method, STATIC, **options)
