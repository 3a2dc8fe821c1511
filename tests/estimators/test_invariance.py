"""What must not change a fit, and what must be said when the data fall short: for every method."""

import numpy as np
import pandas as pd
import pytest
from support.panels import DYNAMIC, assert_same_fit, fit, random_panel

import panelcube as pc
from panelcube.estimators.registry import METHODS

WITH_EFFECTS = [name for name, method in METHODS.items() if method.absorbs_intercept]
CONDITIONAL = [name for name, method in METHODS.items() if method.kind == "conditional"]
every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(scope="module")
def data():
    return random_panel(21, units=250, lengths=(5, 9))


@every_method
def test_row_order_and_labels(data, method):
    shuffled = data.sample(frac=1, random_state=1).assign(
        id=lambda d: "u" + (999 - d.id).astype(str)
    )
    assert_same_fit(fit(shuffled, method), fit(data, method))


@every_method
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-6, 0), (1, 2000)])
def test_units_of_a_regressor(data, method, factor, shift):
    plain, moved = fit(data, method), fit(data.assign(x=data.x * factor + shift), method)
    assert moved.status == "converged"
    assert moved.llf == pytest.approx(plain.llf, rel=1e-10)
    for name, scale in (("x", factor), ("lag(y)", 1)):
        assert moved.params[name] * scale == pytest.approx(plain.params[name], rel=1e-8)
        assert moved.bse[name] * scale == pytest.approx(plain.bse[name], rel=1e-6)


@pytest.mark.parametrize("method", ["pooled", "lpm", "cml", "qe-equal", "pcml"])
def test_flipping_the_outcome_negates_the_slopes(data, method):
    plain, flipped = fit(data, method), fit(data.assign(y=1 - data.y), method)
    np.testing.assert_allclose(flipped.params[["x", "z"]], -plain.params[["x", "z"]], rtol=1e-8)
    assert flipped.params["lag(y)"] == pytest.approx(plain.params["lag(y)"], rel=1e-8)


@every_method
def test_the_callers_data_are_never_written(data, method):
    arrays = {name: column.to_numpy(float, copy=True) for name, column in data.items()}
    for array in arrays.values():
        array.flags.writeable = False
    before = data.copy()
    assert_same_fit(fit(arrays, method), fit(data, method))
    pd.testing.assert_frame_equal(data, before)


@every_method
def test_a_collinear_regressor_is_dropped_by_name(data, method):
    with pytest.warns(pc.DataWarning, match="Dropped 'sum': it is collinear"):
        result = fit(data.assign(sum=data.x + 2 * data.z), method, f"{DYNAMIC} + sum")
    assert_same_fit(result, fit(data, method))


@pytest.mark.parametrize("method", WITH_EFFECTS)
def test_a_regressor_that_varies_only_where_nothing_is_learnt_is_dropped(data, method):
    idle = data.groupby("id").y.transform("std") == 0
    data = data.assign(trait=np.where(idle, data.x, np.sqrt(data.id)))
    with pytest.warns(pc.DataWarning, match="Dropped 'trait': it does not vary within"):
        result = fit(data, method, f"{DYNAMIC} + trait")
    assert_same_fit(result, fit(data, method))


@pytest.mark.parametrize("method", WITH_EFFECTS)
def test_age_beside_period_dummies_is_dropped(data, method):
    data = data.assign(age=20 + data.id % 30 + data.t)
    with pytest.warns(pc.DataWarning, match="Dropped 'age'"):
        result = fit(data, method, "y ~ age + x + C(t) + lag(y)")
    assert_same_fit(result, fit(data, method, "y ~ x + C(t) + lag(y)"))


@pytest.mark.parametrize("method", [name for name in METHODS if name != "lpm"])
@pytest.mark.parametrize("kind", ["complete", "one row", "one side"])
def test_separation_names_the_column(data, method, kind):
    mixed = data[data.t > 1].groupby("id").y.transform("std").reindex(data.index) > 0
    leak = {
        "complete": data.y + data.x / 50,
        "one row": data.index == data.index[mixed & (data.y == 1) & (data.t == 3)][0],
        "one side": data.y * (data.t == 3) * (data.id % 2),
    }[kind]
    with pytest.warns(pc.ConvergenceWarning, match="'leak'"):
        result = fit(data.assign(leak=leak), method, f"{DYNAMIC} + leak")
    assert (result.status, result.converged) == ("separation", False)
    assert result.bse.isna().all()


@pytest.mark.parametrize("family", ["probit", "cloglog"])
def test_separation_in_other_families(data, family):
    for leak in (data.y + data.x / 50, data.index == 5, (1 - data.y) * data.z):
        with pytest.warns(pc.ConvergenceWarning, match="'leak'"):
            result = pc.fit("y ~ x + leak", data.assign(leak=leak), family=family)
        assert result.status == "separation"


@pytest.mark.parametrize("method", ["pooled", "cml"])
def test_counts_that_are_all_zero_where_a_dummy_is_one(data, method):
    data = data.assign(count=data["count"] * (1 - data.z))
    with pytest.warns(pc.ConvergenceWarning, match="predicted perfectly by 'z',"):
        assert fit(data, method, "count ~ x + z", family="poisson").status == "separation"


@pytest.mark.parametrize("method", CONDITIONAL)
@pytest.mark.parametrize("cause", ["absent row", "missing outcome"])
def test_a_gap_starts_a_new_spell(data, method, cause):
    without = data[data.t != 4]
    gapped = without if cause == "absent row" else data.assign(y=data.y.mask(data.t == 4))
    split = without.assign(id=without.id + 1000 * (without.t > 4), household=without.id)
    result = fit(gapped, method, cluster="id")
    assert_same_fit(result, fit(split, method, cluster="household"))
    assert "gaps split 250 units into" in result.summary()


def test_a_static_model_ignores_gaps(data):
    gapped = data[data.t != 4]
    assert_same_fit(fit(gapped, "cml", "y ~ x"), pc.fit("y ~ x", gapped, "cml", unit="id"))
