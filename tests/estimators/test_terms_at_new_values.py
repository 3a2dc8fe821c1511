"""A term is a function of its own row, and its derivative is right on any scale."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.panels import fit, random_panel

import panelcube as pc


@pytest.fixture(scope="module")
def data():
    data = random_panel(111, units=80, lengths=(5, 9))
    colour = np.array(["red", "green", "blue"])[data["count"] % 3]
    return data.assign(colour=colour, year=2000 + data.t, **{"a b": data.m})


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [
        ("I(year - year.min())", lambda d: "I(year - 2001)"),
        ("I(m / m.max())", lambda d: f"I(m / {d.m.max()})"),
        ("I((m - np.mean(m)) / m.std())", lambda d: "scale(m)"),
        ("I(m * m.size / m.shape[0])", lambda d: "m"),
        ("I(m > m.median())", lambda d: f"I(m > {d.m.median()})"),
        ("I(m - m.iloc[0])", lambda d: f"I(m - {d.m.iloc[0]})"),
        ("center(log(m - m.min() + 1))", lambda d: f"log(m + {1 - d.m.min()})"),
        ("np.minimum(m, m.quantile(0.8))", lambda d: f"np.minimum(m, {d.m.quantile(0.8)})"),
        (
            "C(np.digitize(m, np.quantile(m, [0.3, 0.6]))) * z",
            lambda d: f"C(np.digitize(m, {d.m.quantile([0.3, 0.6]).tolist()})) * z",
        ),
        ("I(`a b` - `a b`.max()):colour", lambda d: f"I(`a b` - {d.m.max()}):colour"),
        ("I(colour.cat.codes)", lambda d: "I(1 * (colour == 'green') + 2 * (colour == 'red'))"),
    ],
)
@pytest.mark.filterwarnings("ignore:'m' has no partial effect")
def test_a_summary_of_a_column_keeps_its_fitted_value(data, written, by_hand):
    result, expected = (fit(data, "pooled", f"y ~ x + {t}") for t in (written, by_hand(data)))
    for new in (data.tail(1), data.nlargest(5, "m")):
        np.testing.assert_allclose(result.predict(new), expected.predict(new), rtol=1e-7)
    effects = [one.partial_effects()[["estimate", "se"]] for one in (result, expected)]
    if "colour.cat" not in written:
        np.testing.assert_allclose(*effects, rtol=1e-6)
    assert pickle.loads(pickle.dumps(result)).predict(new).equals(result.predict(new))


def test_a_random_slope_and_a_lag_keep_their_summaries_too(data):
    formula = "y ~ x + I(lag(m) - lag(m).max()) + (0 + I(t / t.max())|id)"
    result = fit(data, "laplace", formula)
    new = data[(data.id < 3) & (data.t < 4)]
    for effects in ("conditional", "average"):
        expected = result.predict(effects=effects)[new.index]
        np.testing.assert_allclose(result.predict(new, effects=effects), expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(m.rank())",
        "I(m.rank(pct=True) > 0.5)",
        "np.cumsum(m)",
        "I(m.cummax())",
        "np.sort(m)",
        "np.gradient(m)",
        "I(m.shift().fillna(0))",
        "I(m.groupby(region).transform('mean'))",
        "I(t.duplicated())",
        "I(colour.factorize()[0])",
        "(0 + I(m.rank())|id)",
    ],
)
def test_a_term_that_reads_other_rows_is_refused(data, term):
    result = fit(data, "laplace" if "|" in term else "pooled", f"y ~ x + {term}")
    assert result.predict().notna().all()
    for action in (result.partial_effects, lambda: result.predict(data)):
        with pytest.raises(pc.InputError, match="depends on other rows"):
            action()


@pytest.mark.parametrize(
    "terms",
    [
        "bs(m, df=5) + cr(x, df=3, constraints='center')",
        "poly(m, 3) + standardize(x) + scale(`a b`):z",
        "C(t, contr.poly) + C(colour, contr.sum) * x",
        "hashed(half, levels=3) + C(half):x",
        "x * mostly_digits",
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_row_by_itself_gets_its_fitted_value(data, terms):
    digits = np.array(["1", "none", "other"])[data["count"] % 3]
    data = data.assign(half=data.t % 4 / 2, mostly_digits=digits)
    result = fit(data, "pooled", f"y ~ {terms}")
    alone = pd.concat([result.predict(data.iloc[[row]]) for row in range(8)])
    np.testing.assert_allclose(alone, result.predict()[:8])


def test_new_rows_may_repeat_a_unit_and_a_period(data):
    result = fit(data, "fe", "y ~ x", time_effects=True)
    row = data[np.isfinite(result.predict(scale="linear"))].iloc[[0]]
    grid = pd.concat([row.assign(x=row.x + step) for step in range(3)])
    expected = result.predict(row, scale="linear").item() + result.params["x"] * np.arange(3)
    np.testing.assert_allclose(result.predict(grid, scale="linear"), expected)


def _money(rng, size):
    return np.round(rng.lognormal(10, 2, size)) * (rng.random(size) > 0.15)


SLOPES = {
    "log(v + 1)": (_money, lambda v: 1 / (1 + v)),
    "np.arcsinh(v)": (lambda rng, n: 1e9 * _money(rng, n), lambda v: 1 / np.hypot(1, v)),
    "np.log1p(v * 1e20)": (lambda rng, n: 1e-20 * _money(rng, n), lambda v: 1 / (1e-20 + v)),
    "log(v)": (lambda rng, n: rng.lognormal(0, 12, n), lambda v: 1 / v),
    "log(-v)": (lambda rng, n: -rng.lognormal(0, 4, n), lambda v: 1 / v),
    "sqrt(v)": (lambda rng, n: rng.lognormal(-30, 3, n), lambda v: 0.5 / np.sqrt(v)),
    "I(v ** 1.5)": (lambda rng, n: rng.poisson(2, n) * 1.0, lambda v: 1.5 * np.sqrt(v)),
    "I(1 / v)": (lambda rng, n: rng.uniform(1e7, 1e9, n), lambda v: -1 / v**2),
    "np.tanh(v)": (lambda rng, n: rng.standard_cauchy(n) ** 3, lambda v: 1 - np.tanh(v) ** 2),
    "I((v - 1.7e9) ** 2)": (lambda rng, n: rng.normal(1.7e9, 9, n), lambda v: 2 * (v - 1.7e9)),
    "center(log(v))": (lambda rng, n: rng.integers(2001, 2009, n) * 1.0, lambda v: 1 / v),
    "np.minimum(v, 5)": (lambda rng, n: rng.lognormal(2, 5, n), lambda v: v < 5),
    "I(v * (v > 0))": (lambda rng, n: rng.normal(size=n), lambda v: v > 0),
    "np.where(v > 1, log(v), v - 1)": (
        lambda rng, n: rng.lognormal(0, 3, n),
        lambda v: np.minimum(1, 1 / v),
    ),
}


@pytest.mark.parametrize("term", SLOPES)
def test_a_derivative_is_right_on_any_scale(term):
    draw, slope = SLOPES[term]
    rng = np.random.default_rng(5)
    v = draw(rng, 400)
    y = rng.random(400) < np.where(v > np.median(v), 0.6, 0.3)
    result = pc.fit(f"y ~ {term}", {"v": v, "y": y})
    p = result.predict()
    expected = (result.params.iloc[1] * p * (1 - p) * slope(v)).mean()
    assert result.partial_effects().estimate["v"] == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_mixed_models_derivative_is_right_for_a_skewed_variable(data):
    data = data.assign(v=np.exp(4 * data.x + 20))
    result = fit(data, "laplace", "y ~ log(v) + (0 + log(v)|id)")
    up, down = (
        result.predict(data.assign(v=data.v * (1 + step)), effects="average")
        for step in (1e-5, -1e-5)
    )
    expected = ((up - down) / (2e-5 * data.v)).mean()
    assert result.partial_effects().estimate["v"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "I(m.between(0, 1))",
        "I(m.astype('int'))",
        "np.heaviside(m, 0)",
        "I(m * (m > 1))",
        "I(m.round(1))",
        "I(m % 1)",
        "I(m > x)",
        "I((m > 1.3) * z)",
        "bs(m, df=3, degree=0)",
    ],
)
def test_any_jump_is_found(data, term):
    with pytest.warns(pc.DataWarning, match="not smooth"):
        effects = fit(data, "pooled", f"y ~ m + {term}").partial_effects()
    assert np.isnan(effects.estimate["m"])


def test_a_jump_in_one_variable_spares_another_in_the_same_term(data):
    result = fit(data, "pooled", "y ~ I(x * (m > 0)) + t + I(t == 4)")
    with pytest.warns(pc.DataWarning, match="'[mt]' has no partial effect"):
        effects = result.partial_effects().estimate
    p = result.predict()
    expected = (result.params.iloc[1] * p * (1 - p) * (data.m > 0)).mean()
    np.testing.assert_allclose(effects[["x", "m", "t"]], [expected, np.nan, np.nan])


@pytest.mark.parametrize(
    ("method", "terms"),
    [("pooled", "0 + C(m > 0)"), ("laplace", "I(m > 0) + (1 + I(m > 0)||id)")],
)
def test_a_dummy_made_in_the_formula_moves_wherever_it_stands(data, method, terms):
    result = fit(data, method, f"count ~ {terms}", family="poisson")
    high, low = (result.predict(data.assign(m=m), effects="average").mean() for m in (1, -1))
    np.testing.assert_allclose(result.partial_effects().estimate, [high - low])


@pytest.mark.parametrize("method", ["pooled", "fe", "laplace"])
def test_an_offset_that_is_also_a_regressor_moves_as_both(data, method):
    terms = "count ~ x + m" + " + (1|id)" * (method == "laplace")
    with_offset, without = (
        fit(data, method, terms, family="poisson", offset=offset).partial_effects()
        for offset in ("x", None)
    )
    np.testing.assert_allclose(*(t[["estimate", "se"]] for t in (with_offset, without)), rtol=1e-4)


def test_a_variable_and_its_lag_add_up_to_a_lasting_change(data):
    result = fit(data, "pooled", "y ~ x * lag(x)")
    up, down = (result.predict(data.assign(x=data.x + step)).mean() for step in (1e-5, -1e-5))
    assert result.partial_effects().estimate.sum() == pytest.approx((up - down) / 2e-5)
