"""Regressors that separate, say nothing, or repeat others: for every method."""

import numpy as np
import pandas as pd
import pytest
from support import panels
from support.cases import BY_METHOD, cases, every_case
from support.panels import DYNAMIC, assert_same_fit, random_panel

import panelcube as pc

DATA = BY_METHOD["pooled"].data


@cases(lambda case: not case.linear)
@pytest.mark.parametrize("kind", ["complete", "one row", "one side"])
def test_separation_names_the_column(case, kind):
    data = case.data
    # A row that tells every method something, even those that match or drop many.
    later = data.groupby("id").shift(-1)
    matched = (later.z == later.z.shift(-1)) & (data.groupby("id").s.transform("nunique") > 1)
    mixed = matched & (later.y == 0) & (data.s * later.s * data.s.shift() == 1)
    row = data.index[(mixed | case.mixed) & (data.y == 1) & (data.t == 3)][0]
    leak = {
        "complete": data.y + data.x / 50,
        "one row": data.index == row,
        "one side": data.y * (data.t == 3) * (data.id % 2),
    }[kind]
    with pytest.warns(pc.ConvergenceWarning, match="'leak'"):
        result = case.fit(data.assign(leak=leak), "x + z + leak")
    assert (result.status, result.converged) == ("separation", False)
    assert result.bse.isna().all()


@pytest.mark.parametrize("family", ["probit", "cloglog"])
def test_separation_in_other_families(family):
    for leak in (DATA.y + DATA.x / 50, DATA.index == 5, (1 - DATA.y) * DATA.z):
        with pytest.warns(pc.ConvergenceWarning, match="'leak'"):
            result = pc.fit("y ~ x + leak", DATA.assign(leak=leak), family=family)
        assert result.status == "separation"


@cases(lambda case: "poisson" in case.families and not case.variant)
def test_counts_that_are_all_zero_where_a_dummy_is_one(case):
    data = case.data.assign(count=lambda d: d["count"] * (1 - d.z))
    with pytest.warns(pc.ConvergenceWarning, match="predicted perfectly by 'z',"):
        assert case.fit(data, outcome="count", lag=False, family="poisson").status == "separation"


@every_case
def test_a_collinear_regressor_is_dropped_by_name(case):
    with pytest.warns(pc.DataWarning, match="Dropped 'sum': it is collinear"):
        case.assert_same(case.fit(case.data.assign(sum=lambda d: d.x + 2 * d.z), "x + z + sum"))


@cases(lambda case: case.has_unit_effects)
def test_a_regressor_that_varies_only_where_nothing_is_learnt_is_dropped(case):
    data = case.data
    idle = (data.groupby("id").y.transform("std") == 0) & (not case.linear)
    with pytest.warns(pc.DataWarning, match="Dropped 'trait': it does not vary within"):
        result = case.fit(data.assign(trait=np.where(idle, data.x, np.sqrt(data.id))), "x+z+trait")
    case.assert_same(result)


def test_a_regressor_that_varies_in_one_half_only_is_dropped():
    data = random_panel(77, 300, (9, 9)).assign(late=lambda d: d.m * (d.t > 5))
    with pytest.warns(pc.DataWarning, match="Dropped 'late'.*sub-panel 'part 1 of 2'"):
        assert_same_fit(panels.fit(data, "spj", f"{DYNAMIC} + late"), panels.fit(data, "spj"))


# Period dummies have no match for `hk`, and no estimate in a part of the periods.
@cases(lambda case: case.has_unit_effects, but=("hk", "spj", "fe-jackknife", "fe-penalized, trace"))
@pytest.mark.filterwarnings("ignore:.* count unequally")  # few units reach the last period
def test_age_beside_period_dummies_is_dropped(case):
    data = case.data.assign(age=lambda d: 20 + d.id % 30 + d.t)
    others = "x" if "time_effects" in case.options else "x + C(t)"
    with pytest.warns(pc.DataWarning, match="Dropped 'age'"):
        case.assert_same(case.fit(data, f"age + {others}"), case.fit(data, others))


def test_age_beside_time_effects_is_dropped_by_the_two_way_jackknife():
    data, options = DATA.assign(age=20 + DATA.id % 30 + DATA.t), {"time_effects": True}
    with pytest.warns(pc.DataWarning, match="Dropped 'age': it is collinear"):
        result = panels.fit(data, "spj", f"{DYNAMIC} + age", **options)
    assert_same_fit(result, panels.fit(data, "spj", **options))


@every_case
def test_a_level_that_no_row_has_is_ignored(case):
    levels = pd.Categorical(case.data.z.map({0: "a", 1: "b"}), ["never", "a", "nor", "b"])
    result = case.fit(case.data.assign(z=levels))
    assert list(result.params.index) == [n.replace("z", "z[T.b]") for n in case.clean.params.index]
    case.assert_same(result)


@pytest.mark.parametrize("method", ["pooled", "cml", "pcml", "fe"])
def test_a_code_for_missing_values_does_not_pass_unnoticed(method):
    row = panels.informative(DATA).query("y == 1 and t == 3").index[0]
    with pytest.warns(pc.DataWarning, match="'x' has values so extreme"):
        BY_METHOD[method].fit(DATA.assign(x=DATA.x.mask(DATA.index == row, 999_999_999)))
