"""Times, ids, missing values, outcomes and names as people have them: for every method."""

import re

import numpy as np
import pandas as pd
import pytest
from support import panels
from support.cases import BY_METHOD, CASES, cases, every_case, text_of
from support.panels import assert_same_fit

import panelcube as pc


@cases(lambda case: case.dynamic and case.kind.kind == "conditional")
@pytest.mark.parametrize("cause", ["absent row", "missing outcome", "in one unit"])
def test_a_gap_starts_a_new_spell(case, cause):
    data = case.data
    broken = data.id == 3 if cause == "in one unit" else data.id >= 0
    gap = broken & (data.t == 4)
    gapped = data.assign(y=data.y.mask(gap)) if cause == "missing outcome" else data[~gap]
    split = data.assign(id=data.id + 1000 * (broken & (data.t > 4)), household=data.id)[~gap]
    options = {"bandwidth": 2.0} if case.method == "hk" else {}  # its default counts the units
    result = case.fit(gapped, cluster="id", **options)
    case.assert_same(result, case.fit(split, cluster="household", **options))
    assert f"gaps split 250 units into {250 + gap.sum()} spells" in text_of(result)


@every_case
def test_a_lag_goes_by_the_value_of_time_and_gaps_are_counted(case):
    data = case.data.assign(before=lambda d: d.groupby("id").m.shift())
    gapped = data[(data.t != 4) | (data.id % 2 == 1)]
    by_hand = gapped.assign(before=gapped.before.mask(gapped.groupby("id").t.diff() > 1))
    result = case.fit(gapped, "x + lag(m)")
    case.assert_same(result, case.fit(by_hand, "x + before"))
    assert f"Gaps: {len(data) - len(gapped)} gaps in time" in text_of(result)


def test_a_static_model_ignores_gaps():
    gapped = BY_METHOD["cml"].data.query("t != 4")
    assert_same_fit(panels.fit(gapped, "cml", "y ~ x"), pc.fit("y ~ x", gapped, "cml", unit="id"))


@cases(lambda case: case.dynamic)
def test_waves_two_years_apart(case):
    """Every kind of time column is in the tests of prepared data."""
    result = case.fit(case.data.assign(t=lambda d: 1990 + 2 * d.t))
    case.assert_same(result)
    assert "one period is a step of 2 in 't' (inferred)" in text_of(result)


@every_case
def test_a_repeated_unit_and_time_is_named(case):
    data = case.data
    with pytest.raises(
        pc.InputError, match=rf"Rows 2 and {len(data) + 1} both .* id = 0 and t = 2"
    ):
        case.fit(pd.concat([data, data.iloc[[1, 0]]]))


@pytest.mark.parametrize(
    ("case", "kind"),
    [*((case, "both") for case in CASES), (BY_METHOD["cml"], "large"), (BY_METHOD["agq"], "large")],
    ids=str,
)
def test_ids_stay_distinct_and_a_missing_one_is_counted(case, kind, tmp_path):
    data = case.data
    padded = data.id.map(lambda i: "0" * (i % 2) + str(i // 2))  # 01 beside 1
    ids = padded.where((data.id < 20) & (kind == "both"), (2**60 + data.id).astype(str))
    pd.concat([data.assign(id=ids), data[:2].assign(id="")]).to_csv(tmp_path / "a.csv")
    result = case.fit(tmp_path / "a.csv")
    case.assert_same(result, reordered=True)
    assert "2 rows with a missing unit or time" in text_of(result)


@every_case
def test_one_mask_serves_every_array_and_the_summary_accounts_for_each_row(case):
    data = case.data.assign(w=2.0, y=lambda d: d.y.map({0: "no", 1: "yes"}))
    last = data.groupby("id").tail(1).index  # whose loss costs no other row its lag
    holed, options = data.copy(), {"cluster": "home"}
    holed["home"] = holed.id
    if str(case) != "spj, two-way":
        options |= {"weights": "w", "weight_type": "frequency"}
    for k, name in enumerate(("y", "x", "home", options.get("weights", "x"))):
        holed.loc[last[k::9], name] = None
    result = case.fit(holed, **options)
    if "selection" not in case.options:  # whose first step also uses rows without an outcome
        case.assert_same(result, case.fit(holed.dropna(), **options))

    summary = text_of(result)
    counted = re.findall(r"(?:Used: |Dropped: |; |\()([\d,]+) rows?\b", summary)
    assert sum(int(count.replace(",", "")) for count in counted) == len(data)
    assert re.search(rf"Used: {result.nobs:,} rows of \d+ units", summary)
    assert re.search(r"Errors: .*sandwich over \d+ clusters", summary)
    for fact in ("'yes' is 1 and 'no' is 0", "rows with 'y' missing", "Clusters: 'home'"):
        assert fact in summary
    assert ("Weights: 'w'" in summary) == ("weights" in options)
    assert ("Groups: 50 levels of 'id'" in summary) == case.mixed


@every_case
def test_an_empty_column_and_a_two_in_the_outcome_are_named(case):
    with pytest.raises(pc.InputError, match="Column 'z' is empty"):
        case.fit(case.data.assign(z=None))
    data = case.data
    data.loc[row := data.index[data.s == 1][5], "y"] = 2
    with pytest.raises(pc.InputError, match=f"'y' must be 0 or 1, but row {row + 1} holds 2"):
        case.fit(data)


@every_case
def test_names_with_spaces_accents_or_another_case_and_an_outcome_of_truth_values(case):
    names = {"y": "a payé", "z": "Size (m²)", "t": "T "}
    data = case.data.astype({"y": bool}).rename(columns=names)
    result = case.fit(data, "x + `size (m²)`", "`a payé`")
    case.assert_same(result)
    assert "True is 1 and False is 0 in 'a payé'" in text_of(result)


@every_case
def test_a_misspelt_name_gets_the_nearest(case):
    with pytest.raises(pc.InputError, match=r"Unknown column 'cuont'\. Did you mean 'count'"):
        case.fit(case.data, "cuont")
    with pytest.raises(pc.InputError, match=r"Unknown option 'wieghts'.* Did you mean 'weights'"):
        case.fit(case.data, wieghts="z")
    with pytest.raises(pc.InputError, match=f"Did you mean '{case.method}'"):
        pc.fit("y ~ x", case.data, case.method.upper())


def test_a_name_in_another_case_is_never_a_guess():
    data = BY_METHOD["fe"].data
    with pytest.raises(pc.InputError, match="'Y' and 'y' both mean the column 'y'"):
        panels.fit(data, "fe", "Y ~ x + lag(y)")
    both = data.rename(columns={"x": "Size", "z": "SIZE"})
    with pytest.raises(pc.InputError, match="'size' could be any of 'Size', 'SIZE'"):
        pc.fit("y ~ size", both)
    assert_same_fit(pc.fit("y ~ SIZE", both), pc.fit("y ~ z", data))


@cases(lambda case: case.kind(**case.options).structure() is not None, but=["lpm, random"])
def test_predictions_keep_the_callers_order_and_index(case):
    data = case.data
    shuffled = data.sample(frac=1, random_state=2).rename(index="row {}".format)
    predicted, expected = case.fit(shuffled).predict(), case.clean.predict()
    assert predicted.index.equals(shuffled.index)
    np.testing.assert_allclose(predicted[data.index.map("row {}".format)], expected, atol=1e-6)
    assert expected[data.t == 1].isna().all() == case.dynamic
