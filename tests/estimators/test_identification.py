"""Predictions and partial effects are NaN exactly where the data do not determine them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from support.panels import fit, random_panel

import panelcube as pc

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
TWO_WAY = {"time_effects": True}


@pytest.fixture(scope="module")
def data():
    data = random_panel(121, units=70, lengths=(8, 8))
    colour = np.array(["red", "green", "blue"])[data["count"] % 3]
    return data.assign(
        female=data.id % 2,
        size=1e7 * (1 + data.id % 7),
        price=np.sin(data.t),
        age=20.5 + data.id % 11 + data.t,
        country=np.array(["a", "b", "c"])[data.id % 3],
        colour=colour,
        pale=data.z * (colour != "red"),
        total=1e-6 * (data.x + data.m),
        rounded=(data.x / 3).astype(np.float32),
    )


def effects_of(result):
    """The estimates, after a check that a warning names each NaN and no other."""
    with pytest.warns(pc.DataWarning) as caught:
        estimates = result.partial_effects().estimate
    named = [str(w.message).split("' has no")[0][1:] for w in caught if "has no" in str(w.message)]
    assert named == list(estimates.index[estimates.isna()])
    return estimates


@pytest.mark.parametrize(
    ("method", "options", "terms", "unidentified"),
    [
        ("cml", {}, "x + x:female", ["female"]),
        ("fe", {}, "x + female", ["female"]),
        ("fe", {}, "I(x / size)", ["size"]),
        ("spj", {}, "x:log(size)", ["size"]),
        ("fe", {}, "x:country", ["country[T.b]", "country[T.c]"]),
        ("fe", {}, "x + x:price + x:female", ["female"]),
        ("fe", TWO_WAY, "x + x:price", ["price"]),
        ("fe", TWO_WAY, "x + I(age^2)", ["age"]),
        ("fe", TWO_WAY, "x + age + x:t", ["age", "t"]),
        ("fe", TWO_WAY, "x + female:I(t > 4)", ["female", "t"]),
        ("fe", {}, "x + age + t", ["age", "t"]),
        ("fe", {}, "x + t + x:age", ["age", "t"]),
        ("fe", {}, "x + t + I(age^2)", ["age", "t"]),
        ("pooled", {}, "x + m + t:total", ["x", "m", "total"]),
        (
            "pooled",
            {},
            "x + m + np.tanh(1e6 * total) + female + I(1 - id % 2)",
            ["female", "I(1 - id % 2)"],
        ),
        ("fe", {}, "x + C(t > 4) + x:I(1 * (t > 4)) + m:female", ["t", "female"]),
        ("pooled", {}, "x + C(country) + m:I(country == 'a') + total + m", ["x", "total", "m"]),
        ("pooled", {}, "0 + x + m + total", ["x", "m", "total"]),
        ("pooled", {}, "x + rounded + m", ["x", "rounded"]),
        ("pooled", {}, "x + colour * pale", ["colour[T.red]", "pale"]),
        ("laplace", {}, "x + m + total + (1|id)", ["x", "m", "total"]),
        ("laplace", {"correlated": "mundlak"}, "x + age + I(age - t) + (1|id)", ["age", "t"]),
    ],
)
def test_which_effects_are_identified(data, method, options, terms, unidentified):
    result = fit(data, method, f"y ~ z + {terms}", **options)
    estimates = effects_of(result)
    assert sorted(estimates.index[estimates.isna()]) == sorted(unidentified)
    if method not in ("cml", "spj"):  # whose effects are corrected
        kind = "average" if method == "laplace" else "conditional"
        high, low = (result.predict(data.assign(z=z), effects=kind).mean() for z in (1, 0))
        assert estimates["z"] == pytest.approx(high - low)


@pytest.mark.parametrize(
    ("redundant", "plain"),
    [
        ("x + I(2 * x) + I(x + m) + m", "x + m"),
        ("t + I(t^2) + C(t) + x", "C(t) + x"),
        ("x + poly(x, 2) + z + I(1 - z)", "x + I(x^2) + z"),
        ("x + bs(x, df=4)", "bs(x, df=4)"),
    ],
)
@pytest.mark.parametrize("method", ["pooled", "cml", "laplace"])
def test_a_redundant_term_costs_no_effect_and_no_prediction(data, method, redundant, plain):
    random = " + (1|id)" * (method == "laplace")
    one, other = (fit(data, method, f"y ~ {terms}{random}") for terms in (redundant, plain))
    effects = [result.partial_effects()[["estimate", "se"]] for result in (one, other)]
    np.testing.assert_allclose(*effects, rtol=1e-4)
    new = data.assign(x=data.x / 2, z=1)
    np.testing.assert_allclose(one.predict(new), other.predict(new), atol=1e-5)


def test_dummies_absorb_what_effects_would(data):
    result = fit(data, "pooled", "count ~ C(id) + x + x:female", family="gaussian")
    estimates = effects_of(result)
    assert np.isnan(estimates["female"]) and np.isfinite(estimates["x"])


def test_a_linear_mean_needs_only_the_difference_identified(data):
    data = data.assign(kind=np.where(data.female == 1, "c", np.where(data.z == 1, "b", "a")))
    linear = fit(data, "lpm", "y ~ kind + female")
    assert effects_of(linear)["kind[T.b]"] == pytest.approx(linear.params["kind[T.b]"])
    assert effects_of(fit(data, "pooled", "y ~ kind + female")).isna().all()


def _in_row_space(fitted, new):
    rank = np.linalg.matrix_rank(fitted)
    return np.array([np.linalg.matrix_rank(np.vstack([fitted, row])) == rank for row in new])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:No prediction")
def test_a_prediction_exists_if_its_row_is_in_the_span_of_the_fitted_ones(seed):
    """Sparse panels that fall into pieces, with a unit's, a period's and a mixed regressor."""
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(itertools.product(range(12), range(9)), columns=["id", "t"])
    cells = cells.assign(x=rng.normal(size=108), a=cells.id % 3, b=np.sqrt(cells.t))
    cells = cells.assign(c=cells.x + 2 * cells.a - cells.b, y=1 + rng.poisson(3, 108))
    data = cells[(cells.id % 2 == cells.t % 2) & (rng.random(108) < 0.85)]
    new = cells[cells.id.isin(data.id) & cells.t.isin(data.t)].copy()
    for name in "xabc":
        new[name] += rng.random(len(new)) < 0.15
    for method, options, effects in [
        ("pooled", {}, []),
        ("cml", {}, ["id"]),
        ("fe", TWO_WAY, ["id", "t"]),
    ]:
        result = fit(data, method, "y ~ x + a + b + c", family="poisson", **options)
        both = pd.concat([data, new])[[*"xabc", *effects]].assign(one=1)
        matrix = pd.get_dummies(both, columns=effects).to_numpy(float)
        fitted, wanted = matrix[: len(data)], matrix[len(data) :]
        coefficients = np.linalg.lstsq(fitted, result.predict(scale="linear"))[0]
        expected = np.where(_in_row_space(fitted, wanted), wanted @ coefficients, np.nan)
        assert np.isnan(expected).any() and np.isfinite(expected).any()
        np.testing.assert_allclose(result.predict(new, scale="linear"), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:No prediction")
def test_an_infinite_prediction_is_one_that_the_outcomes_force():
    """A sum of effects is forced up if no direction that keeps the fit at its top can lower it."""
    data = random_panel(122, units=24, lengths=(8, 8))
    data = data[(data.id < 12) == (data.t <= 4)]
    data = data.assign(y=np.select([data.t == 4, data.id.isin([0, 12])], [1, 0], data.y))
    result = fit(data, "fe", "y ~ x", **TWO_WAY)
    fitted = result.predict(scale="linear")
    np.testing.assert_allclose(result.predict(data, scale="linear"), fitted)

    new = pd.DataFrame(itertools.product(range(0, 24, 3), range(1, 9)), columns=["id", "t"])
    matrix = pd.get_dummies(pd.concat([data[["id", "t"]], new]).astype(str)).to_numpy(float)
    signed = matrix[: len(data)] * (2 * data.y.to_numpy()[:, None] - 1)

    def can_rise(row):
        return linprog(-row, -signed, np.zeros(len(data)), bounds=(-1, 1)).fun < -1e-9

    predicted = result.predict(new.assign(x=0.0), scale="linear")
    kinds = {(True, True): "nan", (True, False): "inf", (False, True): "-inf"}
    expected = [kinds.get((can_rise(row), can_rise(-row)), "0.0") for row in matrix[len(data) :]]
    assert [str(value) for value in predicted.mask(np.isfinite(predicted), 0.0)] == expected
    assert set(expected) == {"nan", "inf", "-inf", "0.0"}


@pytest.mark.parametrize(
    ("method", "terms", "change", "reason"),
    [
        ("fe", "x + x:female", {"female": 2}, "main effect of 'female'.*unit effects absorb it"),
        ("cml", "x * female", {"female": 2}, "'female' was dropped.*unit effects absorb it"),
        ("pooled", "colour * pale", {"colour": "red", "pale": 1}, "dropped.*does not vary"),
        ("laplace", "x + m + total + (1|id)", {"total": 0}, "dropped.*collinear"),
    ],
)
def test_a_missing_prediction_is_explained(data, method, terms, change, reason):
    result = fit(data, method, f"y ~ {terms}")
    finite = np.isfinite(result.predict(scale="linear"))
    np.testing.assert_allclose(result.predict(data), result.predict())
    with pytest.warns(pc.DataWarning, match=f"No prediction for {finite.sum()} rows.*{reason}"):
        assert result.predict(data.assign(**change)).isna().equals(finite)


@pytest.mark.parametrize(
    ("method", "options", "effects"), [("fe", TWO_WAY, ""), ("pooled", {}, " + C(id) + C(t)")]
)
@pytest.mark.parametrize("name", ["treated", "post"])
def test_a_difference_in_differences_has_its_counterfactual(data, method, options, effects, name):
    data = data.assign(treated=data.female, post=1 * (data.t > 4), count=data["count"] + 1)
    data = data.assign(on=data.treated * data.post)
    product, column = (
        fit(data, method, f"count ~ x + {term}{effects}", family="poisson", **options)
        for term in ("treated:post", "on")
    )
    with pytest.warns(pc.DataWarning, match=f"'{name}' was changed in {data[name].sum()} rows"):
        untreated = product.predict(data.assign(**{name: 0}))
    np.testing.assert_allclose(untreated, column.predict(data.assign(on=0)))


@pytest.mark.parametrize(
    ("term", "base"),
    [
        ("C(level, contr.treatment(base=2))", 2),
        ("C(level, levels=[3, 1, 2])", 3),
        ("C(level / 2, contr.SAS)", 3),
        ("I(level > 1):x + C(level, contr.SAS)", 3),
    ],
)
def test_a_factors_base_is_the_level_without_a_dummy(data, term, base):
    data = data.assign(level=1.0 + data.t % 3)
    result = fit(data, "pooled", f"y ~ {term}")
    means = {level: result.predict(data.assign(level=level)).mean() for level in (1.0, 2.0, 3.0)}
    changes = [mean - means[base] for level, mean in means.items() if level != base]
    dummies = [name for name in result.params.index if name.startswith("C(")]
    np.testing.assert_allclose(result.partial_effects().estimate[dummies], changes)


@pytest.mark.parametrize("correlated", ["mundlak", "chamberlain"])
def test_a_units_history_is_held_fixed_but_follows_its_traits(data, correlated):
    data, estimates = data[data.t <= 4], []
    for shift in (0, 3):
        moved = data.assign(x=data.x + shift)
        result = fit(moved, "laplace", "y ~ x * female + (1|id)", correlated=correlated)
        changes = [{"x": moved.x + 1e-5}, {"x": moved.x - 1e-5}, {"female": 1}, {"female": 0}]
        up, down, high, low = (
            result.predict(moved.assign(**change), effects="average").mean() for change in changes
        )
        estimates.append(result.partial_effects().estimate)
        np.testing.assert_allclose(estimates[-1], [(up - down) / 2e-5, high - low], rtol=1e-6)
    np.testing.assert_allclose(*estimates, rtol=1e-4)
