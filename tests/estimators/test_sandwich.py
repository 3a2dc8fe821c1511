"""Sandwiches that are degenerate for a coefficient, or that rest on few clusters."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support.cases import cases
from support.panels import fit, random_panel

import panelcube as pc

DEGENERATE = "no robust standard error for "


@pytest.fixture(scope="module")
def data():
    return random_panel(92, 60, (8, 8))


def clustered(formula, data, by="id"):
    options = {"groups": data[by], "use_correction": False}
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds=options)


def effective_numbers(call):
    with warnings.catch_warnings(record=True, action="always") as said:
        call()
    text = " ".join(str(warning.message) for warning in said)
    return {name: float(number) for number, name in re.findall(r"([\d.]+) for '([^']+)'", text)}


# A split panel separates in so few treated rows, and `hk` matches none of them.
@cases(but=("spj", "hk", "ghq", "sml", "mcem", "ce"))
def test_one_treated_unit_has_no_robust_error(case):
    data = case.data
    changes = data[data.t > 1].groupby(["id", data.t % 2])[["y", "s"]].nunique().min(axis=1) > 1
    treated = changes.groupby("id").all().idxmax()
    data["law"] = (data.id == treated) * (data.t % 2)
    with pytest.warns(pc.DataWarning, match=f"{DEGENERATE}'law':"):
        result = case.fit(data, "x + law", cluster="id")
    assert result.converged
    assert result.bse.isna().to_dict() == {name: name == "law" for name in result.params.index}
    assert result.tidy().loc["law"].drop("estimate").isna().all()
    assert result.cov_params().loc["law"].isna().all()


@pytest.mark.parametrize("method", ["fe", "cml"])
def test_with_no_other_regressor(data, method):
    rows = data.assign(law=(data.id == 5) * (data.t > 4))
    with pytest.warns(pc.DataWarning, match="rests on a single unit"):
        assert fit(rows, method, "count ~ law", family="poisson", vcov="robust").bse.isna().all()
    assert fit(rows, method, "count ~ law", family="poisson").bse.notna().all()


@pytest.mark.parametrize(
    ("terms", "lost"),
    [
        ("one", ["one"]),
        ("x + one", ["one"]),
        ("x + others", ["Intercept", "others"]),
        ("x * one", ["one", "x:one"]),
        ("x + nearly_x", ["x", "nearly_x"]),
        ("x + first_row", ["first_row"]),
    ],
)
def test_the_other_errors_are_those_of_statsmodels(data, terms, lost):
    one = 1 * (data.id == 5)
    rows = data.assign(one=one, others=1 - one, nearly_x=data.x + one * data.t)
    rows["first_row"] = 1 * (rows.index == 0)
    with pytest.warns(pc.DataWarning, match=DEGENERATE + ", ".join(map(repr, lost))):
        result = pc.fit(f"m ~ {terms}", rows, family="gaussian", cluster="id")
    expected = clustered(f"m ~ {terms}", rows).bse
    np.testing.assert_allclose(result.bse, expected.mask(expected.index.isin(lost)))


def test_a_dummy_for_each_cluster_leaves_the_slopes(data):
    with pytest.warns(pc.DataWarning, match=DEGENERATE):
        result = pc.fit("m ~ x + C(id)", data, family="gaussian", cluster="id")
    assert result.bse.dropna().to_dict() == pytest.approx(
        {"x": clustered("m ~ x + C(id)", data).bse["x"]}
    )


def test_one_untreated_unit_beside_time_effects(data):
    rows = data.assign(law=(data.id != 5) * (data.t > 4))
    options = {"family": "poisson", "time_effects": True, "vcov": "robust"}
    with pytest.warns(pc.DataWarning, match=f"{DEGENERATE}'law':"):
        assert fit(rows, "fe", "count ~ x + law", **options).bse.notna()["x"]


def test_a_level_that_is_fitted_exactly(data):
    rows = data.assign(y=data.y * data.z)
    with pytest.warns(pc.DataWarning, match=f"{DEGENERATE}'Intercept':"):
        result = pc.fit("y ~ z", rows, "lpm", vcov="robust")
    assert result.bse["z"] == pytest.approx(smf.ols("y ~ z", rows).fit(cov_type="HC0").bse["z"])


def test_a_variance_that_one_group_has(data):
    own = (data.id == 5) * (data.t % 2)
    rows = data.assign(own=own, m=data.m + data.id % 3 + 6 * own)
    with pytest.warns(pc.DataWarning, match=rf"{DEGENERATE}'sd\(own\|id\)':"):
        pc.fit("m ~ x + (1|id) + (0 + own|id)", rows, family="gaussian", vcov="robust")


@pytest.mark.parametrize(
    ("formula", "method"), [("y ~ x + law", "pooled"), ("y ~ x + law + (1|id)", "laplace")]
)
@pytest.mark.filterwarnings(f"ignore:There is {DEGENERATE}")
def test_only_partial_effects_that_rest_on_it_lose_their_errors(data, formula, method):
    treated = (data.groupby("id").y.mean() - 0.5).abs().idxmin()
    rows = data.assign(law=1 * (data.id == treated))
    with pytest.warns(pc.DataWarning, match="partial effect of 'law' has no robust standard error"):
        effects = fit(rows, method, formula, vcov="robust").partial_effects()
    plain = fit(rows, method, formula.replace(" + law", ""), vcov="robust").partial_effects()
    assert effects.estimate.notna().all() and np.isnan(effects.se["law"])
    assert effects.se["x"] == pytest.approx(plain.se["x"], rel=0.05)


def test_fewer_clusters_than_coefficients_keep_their_errors(data):
    rows, formula = data.assign(zone=data.id % 4), "m ~ x + z + t + y"
    with pytest.warns(pc.DataWarning, match="4 clusters for 5 parameters .* no joint test"):
        result = pc.fit(formula, rows, family="gaussian", cluster="zone")
    np.testing.assert_allclose(result.bse, clustered(formula, rows, "zone").bse)


def test_an_outlier_that_is_fitted_exactly_has_no_leverage(data):
    row = data.query("y == 1 and t == 3").index[0]
    rows = data.assign(x=data.x.mask(data.index == row, 1e5))
    for method in ("pooled", "cml", "fe"):
        expected = fit(rows.drop(row), method, "y ~ x", vcov="robust").bse
        np.testing.assert_allclose(fit(rows, method, "y ~ x", vcov="robust").bse, expected, 1e-5)


@pytest.mark.parametrize("power", [1, 2])
def test_the_effective_number_of_clusters_for_a_mean(power):
    """It is Kish's formula in the sizes, or in their squares if a cluster's rows are alike."""
    sizes = np.array([400, 300, 200] + [50] * 27)
    group = np.repeat(np.arange(30), sizes)
    y = (-1.0) ** (np.arange(len(group)) if power == 1 else group)
    rows = pd.DataFrame({"g": group, "y": y + 1e-3 * np.sin(group)})
    found = effective_numbers(lambda: pc.fit("y ~ 1", rows, family="gaussian", cluster="g"))
    parts = sizes.astype(float) ** power
    if power == 1:  # just above the limit
        assert parts.sum() ** 2 / (parts @ parts) > 11 and not found
        rows, parts = rows[rows.g < 20], parts[:20]
        found = effective_numbers(lambda: pc.fit("y ~ 1", rows, family="gaussian", cluster="g"))
    assert found == pytest.approx({"Intercept": parts.sum() ** 2 / (parts @ parts)}, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "method"),
    [("y ~ x + law", method) for method in ("pooled", "lpm", "cml", "fe", "mpl")]
    + [("y ~ x + law + (1|id)", method) for method in ("laplace", "mql", "ep")],
)
def test_few_treated_units_warn_for_their_coefficient_alone(data, formula, method):
    changes = data.groupby(["id", data.t % 2]).y.nunique().groupby("id").min() > 1
    rows = data.assign(law=data.id.isin(changes.index[changes][:4]) * (data.t % 2))
    found = effective_numbers(lambda: fit(rows, method, formula, vcov="robust"))
    assert found == pytest.approx({"law": 4}, abs=1.2)


def test_a_frequency_counts_as_its_copies_and_a_sampling_weight_does_not():
    rows = pd.DataFrame({"y": [0, 1] * 15, "w": [100, 100] + [1] * 28})
    options = {"weights": "w", "vcov": "robust"}
    assert not effective_numbers(lambda: pc.fit("y ~ 1", rows, **options))
    found = effective_numbers(lambda: pc.fit("y ~ 1", rows, weight_type="sampling", **options))
    assert found == {"Intercept": 2.0}
