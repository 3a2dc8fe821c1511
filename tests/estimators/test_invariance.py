"""What must not change a fit, and what must be said when the data fall short: for every method."""

import numpy as np
import pandas as pd
import pytest
from support import panels
from support.panels import assert_same_fit, random_panel

import panelcube as pc
from panelcube.estimators import registry

VARIANTS = {
    "fe, two-way": {"time_effects": True},
    "fe-analytical, two-way": {"time_effects": True, "form": "hahn-newey", "iterated": True},
    "spj, two-way": {"time_effects": True},
    "fe-penalized, trace": {"form": "trace", "family": "probit"},
}
# Mixed models have tests of their own, with random terms.
METHODS = {
    name: method for name, method in registry.METHODS.items() if not method.takes_random_effects
}
EVERY = [*METHODS, *VARIANTS]
STATIC = ("fe-jackknife", "selection-cre", "selection-lpm")
LINEAR = ("lpm", "selection-lpm")
WITH_EFFECTS = [name for name in EVERY if name not in ("pooled", "lpm", "selection-cre")]
CONDITIONAL = [name for name, method in METHODS.items() if method.kind == "conditional"]
every_method = pytest.mark.parametrize("method", EVERY)


def fit(data, variant, formula="y ~ x + z", lag=True, **options):
    """The formula gets the lagged outcome if the method takes one."""
    method = variant.partition(",")[0]
    if lag and method not in STATIC:
        formula += " + lag(y)"
    if method.startswith("selection"):
        options["selection"] = "s ~ x + m"
    return panels.fit(data, method, formula, **VARIANTS.get(variant, {}), **options)


@pytest.fixture(scope="module")
def data():
    return random_panel(21, units=250, lengths=(7, 12))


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
    for name, scale in (("x", factor), ("z", 1)):
        assert moved.params[name] * scale == pytest.approx(plain.params[name], rel=1e-8)
        assert moved.bse[name] * scale == pytest.approx(plain.bse[name], rel=1e-6)


@pytest.mark.parametrize("method", [name for name in EVERY if name not in ("qe", "qe-extended")])
def test_flipping_the_outcome_negates_the_slopes(data, method):
    plain, flipped = fit(data, method), fit(data.assign(y=1 - data.y), method)
    np.testing.assert_allclose(flipped.params[["x", "z"]], -plain.params[["x", "z"]], rtol=1e-8)
    assert flipped.params.get("lag(y)", 0) == pytest.approx(plain.params.get("lag(y)", 0), rel=1e-8)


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
        result = fit(data.assign(sum=data.x + 2 * data.z), method, "y ~ x + z + sum")
    assert_same_fit(result, fit(data, method))


@pytest.mark.parametrize("method", [name for name in WITH_EFFECTS if name not in LINEAR])
def test_a_regressor_that_varies_only_where_nothing_is_learnt_is_dropped(data, method):
    idle = data.groupby("id").y.transform("std") == 0
    data = data.assign(trait=np.where(idle, data.x, np.sqrt(data.id)))
    with pytest.warns(pc.DataWarning, match="Dropped 'trait': it does not vary within"):
        result = fit(data, method, "y ~ x + z + trait")
    assert_same_fit(result, fit(data, method))


# Period dummies have no match for `hk`, and no estimate in a part of the periods.
@pytest.mark.parametrize(
    "method",
    [
        name
        for name in METHODS
        if name in WITH_EFFECTS and name not in ("hk", "spj", "fe-jackknife")
    ],
)
def test_age_beside_period_dummies_is_dropped(data, method):
    data = data.assign(age=20 + data.id % 30 + data.t)
    with pytest.warns(pc.DataWarning, match="Dropped 'age'"):
        result = fit(data, method, "y ~ age + x + C(t)")
    assert_same_fit(result, fit(data, method, "y ~ x + C(t)"))


@pytest.mark.parametrize("method", [name for name in EVERY if name not in LINEAR])
@pytest.mark.parametrize("kind", ["complete", "one row", "one side"])
def test_separation_names_the_column(data, method, kind):
    # A row that tells every method something, even those that match or drop many.
    later = data.groupby("id").shift(-1)
    matched = (later.z == later.z.shift(-1)) & (data.groupby("id").s.transform("nunique") > 1)
    mixed = matched & (later.y == 0) & (data.s * later.s * data.s.shift() == 1)
    leak = {
        "complete": data.y + data.x / 50,
        "one row": data.index == data.index[mixed & (data.y == 1) & (data.t == 3)][0],
        "one side": data.y * (data.t == 3) * (data.id % 2),
    }[kind]
    with pytest.warns(pc.ConvergenceWarning, match="'leak'"):
        result = fit(data.assign(leak=leak), method, "y ~ x + z + leak")
    assert (result.status, result.converged) == ("separation", False)
    assert result.bse.isna().all()


@pytest.mark.parametrize("family", ["probit", "cloglog"])
def test_separation_in_other_families(data, family):
    for leak in (data.y + data.x / 50, data.index == 5, (1 - data.y) * data.z):
        with pytest.warns(pc.ConvergenceWarning, match="'leak'"):
            result = pc.fit("y ~ x + leak", data.assign(leak=leak), family=family)
        assert result.status == "separation"


@pytest.mark.parametrize("method", ["pooled", "cml", "fe"])
def test_counts_that_are_all_zero_where_a_dummy_is_one(data, method):
    data = data.assign(count=data["count"] * (1 - data.z))
    with pytest.warns(pc.ConvergenceWarning, match="predicted perfectly by 'z',"):
        assert (
            fit(data, method, "count ~ x + z", lag=False, family="poisson").status == "separation"
        )


@pytest.mark.parametrize("method", CONDITIONAL)
@pytest.mark.parametrize("cause", ["absent row", "missing outcome"])
def test_a_gap_starts_a_new_spell(data, method, cause):
    without = data[data.t != 4]
    gapped = without if cause == "absent row" else data.assign(y=data.y.mask(data.t == 4))
    split = without.assign(id=without.id + 1000 * (without.t > 4), household=without.id)
    options = {"bandwidth": 2.0} if method == "hk" else {}  # its default counts the units
    result = fit(gapped, method, cluster="id", **options)
    assert_same_fit(result, fit(split, method, cluster="household", **options))
    assert "gaps split 250 units into" in result.summary()


def test_a_static_model_ignores_gaps(data):
    gapped = data[data.t != 4]
    assert_same_fit(
        fit(gapped, "cml", "y ~ x", lag=False), pc.fit("y ~ x", gapped, "cml", unit="id")
    )


@pytest.mark.parametrize("method", [name for name in VARIANTS if "two-way" in name])
def test_age_beside_time_effects_is_dropped(data, method):
    with pytest.warns(pc.DataWarning, match="Dropped 'age': it is collinear"):
        result = fit(data.assign(age=20 + data.id % 30 + data.t), method, "y ~ age + x + z")
    assert_same_fit(result, fit(data, method))


@pytest.mark.parametrize(
    "method", [name for name in WITH_EFFECTS if name != "spj, two-way"] + ["selection-cre"]
)
def test_a_weight_repeats_a_unit(data, method):
    data = data.assign(w=data.id % 3)
    copies = pd.concat([data[data.w > k].assign(id=lambda d, k=k: d.id + 1000 * k) for k in (0, 1)])
    for options in ({}, {"vcov": "robust"}, {"cluster": "region"}):
        assert_same_fit(fit(data, method, weights="w", **options), fit(copies, method, **options))


@pytest.mark.parametrize("method", ["pooled", "cml", "pcml", "fe"])
def test_a_code_for_missing_values_does_not_pass_unnoticed(data, method):
    row = panels.informative(data).query("y == 1 and t == 3").index[0]
    with pytest.warns(pc.DataWarning, match="'x' has values so extreme"):
        fit(data.assign(x=data.x.mask(data.index == row, 999_999_999)), method)
