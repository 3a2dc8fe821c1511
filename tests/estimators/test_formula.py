"""Formulas and options."""

import numpy as np
import pytest
from support.panels import assert_same_fit, fit, random_panel

import panelcube as pc


@pytest.fixture(scope="module")
def data():
    data = random_panel(41)
    previous = data.groupby("id").shift()
    return data.assign(
        colour=np.array(["red", "green", "blue"])[data["count"] % 3],
        Treatment=data.z,
        t2=data.t**2,
        xz=data.x * data.z,
        x1=previous.x,
        y1=previous.y,
        exp_x1=np.exp(previous.x),
        x_y1=data.x * previous.y,
    )


@pytest.mark.parametrize(
    ("formula", "by_hand", "names"),
    [
        ("x * z", "x + z + xz", ["x", "z", "x:z"]),
        ("x * C(z)", "x + z + xz", ["x", "C(z)[T.1]", "x:C(z)[T.1]"]),
        ("factor(z)", "z", ["factor(z)[T.1]"]),
        ("t + I(t^2)", "t + t2", ["t", "I(t ** 2)"]),
        ("lag(y, 1) + C(Treatment)", "z + y1", ["C(Treatment)[T.1]", "lag(y)"]),
        ("C(z, contr.treatment(0))", "z", ["C(z, contr.treatment(0))[T.1]"]),
        ("lag(y) + x", "x + y1", ["x", "lag(y)"]),
        ("lag(y) * x", "x + x_y1 + y1", ["x", "lag(y):x", "lag(y)"]),
        ("exp(lag(x)) + x", "exp_x1 + x", ["exp(lag(x))", "x"]),
        ("lag(x) + C(lag(y))", "x1 + y1", ["lag(x)", "C(lag(y))[T.1]"]),
        ("colour", "C(colour)", ["colour[T.green]", "colour[T.red]"]),
    ],
)
def test_terms_equal_columns_made_by_hand(data, formula, by_hand, names):
    result = fit(data, "pooled", f"y ~ {formula}")
    assert list(result.params.index) == ["Intercept", *names]
    assert_same_fit(result, fit(data, "pooled", f"y ~ {by_hand}"))


def test_unit_effects_absorb_the_intercept_however_it_is_written(data):
    assert_same_fit(fit(data, "cml", "y ~ 0 + colour"), fit(data, "cml", "y ~ colour"))


def test_any_column_name_works_in_backticks(data):
    renamed = data.rename(columns={"y": "a payé", "x": "price (€)", "z": "z^2|~"})
    result = fit(renamed, "pcml", "`a payé` ~ `price (€)` + I(`z^2|~`) + lag(`a payé`)")
    assert_same_fit(result, fit(data, "pcml"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x", "outcome ~ regressors"),
        ("~ x", "outcome ~ regressors"),
        ("y ~ x +", "Cannot read the formula"),
        ("y ~ lag(x", "Cannot read the formula"),
        ("y + z ~ x", "must be one column"),
        ("y ~ x + y", "also a regressor"),
        ("y ~ x + (1|id)", "takes no random effect"),
        ("y ~ x - (1|id)", "cannot be subtracted"),
        ("y ~ x + (1|id + t)", "Cannot read"),
        ("y ~ x + (0|id)", "has no effect in it"),
        ("y ~ ar1(t + 1)", "write ar1"),
        ("y ~ x | id", "Give unit="),
        ("y ~ colur", "Unknown column 'colur'. Did you mean 'colour'"),
        ("y ~ log(colur)", "Unknown column 'colur'"),
        ("y ~ lgo(t)", "Unknown function 'lgo'.*Did you mean 'log'"),
        ("y ~ log(z)", r"'log\(z\)' is -inf in row"),
        ("y ~ lag(log(t))", "lag takes a column"),
        ("y ~ lag(x, 0)", "lag takes a column"),
        ("y ~ x + offset(t)", "offset="),
        ("y ~ C(colour, levels=['red', 'blue'])", "Cannot build the regressors"),
        ("y ~ C(np.floor(log(x)))", "not a number in some rows"),
        ("y ~ I((x > 0) + (t > 2))", "would mean 'or'"),
        ("y ~ 0", "at least one regressor"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(pc.InputError, match=message):
        fit(data, "pooled", formula)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("pclm", {}, "Unknown method 'pclm'. Did you mean 'pcml'"),
        ("pooled", {"clutser": "id"}, "Unknown option 'clutser'.*Did you mean 'cluster'"),
        ("pooled", {"bogus": None}, "Unknown option 'bogus'"),
        ("pooled", {"seed": 1}, "Unknown option 'seed' for method 'pooled'"),
        ("lpm", {"family": "probit"}, "Unknown option 'family' for method 'lpm'"),
        ("cml", {"family": "probit"}, "'family' of method 'cml' should be 'logit' or 'poisson'"),
        ("cml", {"vcov": "two-step"}, "should be 'model' or 'robust'"),
        ("cml", {}, "needs the option 'unit'"),
        ("pcml", {"unit": "id"}, "needs the option 'time'"),
        ("pooled", {"unit": "id"}, r"lag\(\) needs the options"),
        ("pooled", {"unit": ["id"]}, "'unit' of method 'pooled' should be a valid string"),
        ("qe", {"unit": "id", "time": "t", "cluster": "id", "vcov": "model"}, "remove vcov"),
    ],
)
def test_bad_options(data, method, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit("y ~ lag(y)", data, method, **options)
