"""From tables to prepared panels."""

import numpy as np
import pandas as pd
import pytest
from support.panels import DYNAMIC, assert_same_fit, fit, random_panel

import panelcube as pc
from panelcube.estimators.data.prepare import prepare
from panelcube.estimators.model import specify


@pytest.fixture(scope="module")
def data():
    return random_panel(31)


def prepared(table, formula, **options):
    return prepare(specify(formula, "lpm", {"unit": "id", "time": "t", **options}).request, table)


def test_lags_go_by_time_value():
    table = pd.DataFrame({"id": [1, 1, 1, 1, 2, 2], "t": [1, 2, 4, 5, 6, 7], "y": [0, 1] * 3})
    table["x"] = 10.0 * table.t
    once, twice = prepared(table, "y ~ 0 + lag(x)"), prepared(table, "y ~ 0 + lag(x, 2)")
    assert (once.rows.tolist(), once.regressors.ravel().tolist()) == ([1, 3, 5], [10, 40, 60])
    assert (twice.rows.tolist(), twice.regressors.ravel().tolist()) == ([2], [20])
    assert any("1 gap in time" in note for note in once.notes)


@pytest.mark.parametrize(
    ("convert", "step"),
    [
        (lambda t: 1990 + 2 * t, "2"),
        (lambda t: 2000 + t / 4, "0.25"),
        (lambda t: 2000 + t / 12, "0.0833333333333333"),
        (lambda t: pd.Timestamp("2020-01-31") + pd.offsets.MonthEnd(t), "1 month"),
        (lambda t: pd.Timestamp("2020-01-31") + pd.offsets.BMonthEnd(t), "1 month"),
        (lambda t: pd.Timestamp("2020-01-01") + pd.DateOffset(years=t), "12 months"),
        (lambda t: pd.Timestamp("2020-01-01") + pd.Timedelta(weeks=t), "7 days"),
        (lambda t: pd.Timestamp("2020-03-25", tz="Europe/Rome") + pd.DateOffset(days=t), "1 day"),
        (
            lambda t: pd.Timestamp("2020-03-29", tz="Europe/Rome") + pd.Timedelta(hours=t),
            "3,600 seconds",
        ),
        (lambda t: (pd.Timestamp("2020-01-01") + pd.Timedelta(days=t)).date(), "1 day"),
        (lambda t: pd.Period("2020Q1") + t, "1 quarter"),
        (lambda t: str(pd.Period("2020Q1") + t), "1 quarter"),
        (lambda t: str(pd.Period("2020-08") + t), "1 month"),
        (lambda t: f"2020-{t:02}-15", "1 month"),
        (lambda t: int((pd.Period("2020-08") + t).strftime("%Y%m")), "1 month"),
        (lambda t: float((pd.Period("2020Q1") + t).strftime("%Y%q")), "1 quarter"),
        (lambda t: float((pd.Period("2020Q1") + t).strftime("%Y.%q")), "1 quarter"),
        (lambda t: float((pd.Period("2020-08") + t).strftime("%Y.%m")), "1 month"),
        (lambda t: int((pd.Period("2020-12-28") + t).strftime("%Y%m%d")), "1 day"),
    ],
)
def test_the_time_step_is_inferred_and_stated(data, convert, step):
    result = fit(data.assign(t=data.t.map(convert)), "qe")
    assert_same_fit(result, fit(data, "qe"))
    assert f"a step of {step} in 't' (inferred)" in result.summary()


def test_the_time_step_can_be_set(data):
    with pytest.raises(pc.InputError, match=r"No row is left.*without lag\(y\)"):
        fit(data.assign(t=2 * data.t), "qe", time_step=1)
    with pytest.raises(pc.InputError, match="time_step=2 does not fit"):
        fit(data, "qe", time_step=2)


def test_irregular_times_warn(data):
    with pytest.warns(pc.DataWarning, match="Most rows do not follow"):
        fit(data.assign(t=data.t * (data.t - 1) // 2), "lpm")


def test_labels_serve_as_time_until_a_lag_needs_distances(data):
    waves = data.assign(t="wave " + data.t.astype(str))
    assert_same_fit(fit(waves, "cml", "y ~ x"), fit(data, "cml", "y ~ x"))
    with pytest.raises(pc.InputError, match="Cannot read 'wave 1' in column 't' as a time"):
        fit(waves, "qe")
    assert_same_fit(
        fit(waves.assign(t=pd.Categorical(waves.t, ordered=True)), "qe"), fit(data, "qe")
    )


def test_ids_are_opaque(data):
    padded = data.id.map(lambda i: "0" * (i % 2) + str(i // 2))
    for ids in (padded, data.id + 2**60, pd.Categorical(padded), (data.id + 2**60).astype("Int64")):
        assert_same_fit(fit(data.assign(id=ids), "pcml"), fit(data, "pcml"))
    with pytest.raises(pc.InputError, match=r"above 2\^53"):
        fit(data.assign(id=data.id + 2.0**60), "pcml")
    with pytest.raises(pc.InputError, match=r"above 2\^24"):
        fit(data.assign(id=(data.id + 2**25).astype("float32")), "pcml")


def test_missing_values_are_dropped_and_counted(data):
    holed = data.assign(id=data.id.mask(data.index < 2), x=data.x.mask(data.index == 50))
    result = fit(holed, "pooled", "y ~ x + z")
    assert_same_fit(result, fit(holed.dropna(), "pooled", "y ~ x + z"))
    assert "2 rows with a missing unit or time; 1 row with 'x' missing" in result.summary()


def test_a_row_with_a_missing_regressor_still_gives_its_outcome_as_a_lag(data):
    holed = data.assign(x=data.x.mask(data.t == 3), before=data.groupby("id").y.shift())
    assert_same_fit(fit(holed, "pooled"), fit(holed, "pooled", "y ~ x + z + before"))
    # Every spell's first row lacks x here, so PCML's first step has no initial rows to use.
    assert fit(data.assign(x=data.x.mask(data.t == 1)), "pcml").converged


@pytest.mark.parametrize(
    ("convert", "note"),
    [
        (lambda y: y.astype(bool), "True is 1"),
        (lambda y: y.astype("boolean"), "True is 1"),
        (lambda y: y.map({0: "no", 1: "Yes"}), "'Yes' is 1"),
        (
            lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "ill", "?"]),
            "'ill' is 1",
        ),
    ],
)
def test_a_labelled_outcome_says_which_is_one(data, convert, note):
    result = fit(data.assign(y=convert(data.y)), "pcml")
    assert_same_fit(result, fit(data, "pcml"))
    assert note in result.summary()


def test_labels_that_only_the_alphabet_orders_warn(data):
    with pytest.warns(pc.DataWarning, match="'unemployed' is 1 and 'employed' is 0"):
        fit(data.assign(y=data.y.map({1: "employed", 0: "unemployed"})), "cml")


def test_a_factor_with_one_level_is_dropped_by_name(data):
    with pytest.warns(pc.DataWarning, match="Dropped 'g': it has only one level"):
        assert_same_fit(fit(data.assign(g="a"), "qe", f"{DYNAMIC} + g"), fit(data, "qe"))


def test_empty_text_is_missing_and_levels_that_look_alike_warn(data):
    text = data.assign(id=data.id.astype(str), z=data.z.map({0: "no", 1: "yes"}))
    holes = {"id": data.id < 3, "z": data.index % 40 == 0}
    blank = text.assign(**{name: text[name].mask(where, "") for name, where in holes.items()})
    assert_same_fit(
        fit(blank, "cml", "y ~ z"), fit(text[~(holes["id"] | holes["z"])], "cml", "y ~ z")
    )
    with pytest.warns(pc.DataWarning, match="'z' has both 'No ' and 'no'"):
        fit(text.assign(z=text.z.mask(holes["z"], "No ")), "lpm")


def test_narrow_integers_do_not_overflow(data):
    data, formula = data.assign(age=20 + data.t), "y ~ C(age):x + I(age^2)"
    assert_same_fit(fit(data.astype({"age": "int8"}), "lpm", formula), fit(data, "lpm", formula))


def third(column, value):
    return column.astype(object if isinstance(value, str) else float).mask(column.index == 2, value)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"y": lambda d: third(d.y, 2)}, {}, "'y' must be 0 or 1, but row 3 holds 2"),
        ({"y": lambda d: d.t.map(lambda t: "abc"[t % 3])}, {}, "two labels, but has 3"),
        ({"y": lambda d: third(d.y, 0.5)}, {"family": "poisson"}, "whole number.*holds 0.5"),
        ({"y": lambda d: third(d.y, -1)}, {"family": "poisson"}, "whole number.*holds -1"),
        ({"y": lambda d: d.y * 99}, {"trials": "t"}, "at most 't'"),
        ({"x": np.nan}, {}, "Column 'x' is empty"),
        ({"x": lambda d: third(d.x, np.inf)}, {}, "'x' is inf in row 3"),
        ({"x": lambda d: third(d.x, "n.a.")}, {}, "'x' looks numeric, but row 3 holds 'n.a.'"),
        ({"x": lambda d: d.x.astype(str)}, {}, "'x' holds numbers as text"),
        ({"x": pd.Timestamp("2020-01-01")}, {}, "'x' holds dates"),
        ({"x": lambda d: d.x.astype(str) + " kg"}, {}, "'x' looks numeric, but row 1 holds"),
        ({"x": lambda d: d.index.astype(str) + " kg"}, {}, "'x' is text with"),
        ({"x": lambda d: d.t.astype(str).where(d.t == 3, "(0.5)")}, {}, r"holds '\(0.5\)'"),
        ({"x": lambda d: d.x.astype(str).where(d.t == 3, "not asked")}, {}, "holds 'not asked'"),
        ({}, {"cluster": ""}, "'cluster' of method 'pooled' is empty"),
        ({}, {"weights": "x"}, "'x' must be finite and not negative"),
        ({}, {"cluster": "regoin"}, "Unknown column 'regoin'. Did you mean 'region'"),
    ],
)
def test_bad_columns(data, changes, options, message):
    with pytest.raises(pc.InputError, match=message):
        fit(data.assign(**changes), "pooled", DYNAMIC, **options)


def test_a_table_without_rows_or_with_a_repeated_column(data):
    with pytest.raises(pc.InputError, match="no rows"):
        fit(data.iloc[:0], "pooled")
    with pytest.raises(pc.InputError, match="more than one column named 'x'"):
        fit(pd.concat([data, data.x], axis=1), "pooled")
