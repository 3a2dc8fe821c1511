"""The bootstrap against resamples built by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support.panels import DYNAMIC, fit, random_panel
from support.studies import assert_identical, run_here

import panelcube as pc
from panelcube.tasks.seeds import sample_stream


def study_of(data, methods, formula=DYNAMIC, **source):
    source = {"data": data, "resample": "bootstrap", "formula": formula, **source}
    estimators = {method: {"method": method} for method in methods}
    return {"replications": 3, "seed": 5, "source": source, "estimators": estimators}


def drawn(groups, replication):
    return sample_stream(5, {"resample": "bootstrap"}, replication).integers(groups, size=groups)


@pytest.mark.parametrize("cluster", [None, "region"])
def test_a_resample_holds_whole_groups_and_each_copy_is_new(tmp_path, cluster):
    data = random_panel(51, lengths=(1, 8)).sample(frac=1, random_state=0)
    data.loc[data.index[:20], "x"] = np.nan
    methods, column = ["pcml", "cml", "pooled"], cluster or "id"
    cube = run_here(
        study_of(data, methods, unit="id", time="t", cluster=cluster), tmp_path / "cube"
    )
    for replication in range(3):
        copies = [
            data[data[column] == group].assign(id=lambda d, k=k: d.id + 1000 * k, region=k)
            for k, group in enumerate(drawn(data[column].nunique(), replication))
        ]
        for method in methods:
            expected = fit(pd.concat(copies), method, cluster=cluster)
            stored = cube.sel(
                replication=replication, estimator=method, parameter=expected.params.index
            )
            np.testing.assert_allclose(stored.estimate, expected.params, rtol=1e-9)
            np.testing.assert_allclose(stored.se, expected.bse, rtol=1e-6)
            np.testing.assert_allclose(stored.truth, fit(data, method).params, rtol=1e-9)


def test_without_units_rows_are_drawn(tmp_path):
    data = random_panel(52)
    cube = run_here(study_of(data, ["lpm"], "y ~ x"), tmp_path / "cube")
    expected = pc.fit("y ~ x", data.iloc[drawn(len(data), 2)], "lpm").params
    np.testing.assert_allclose(cube.estimate[2, 0], expected, rtol=1e-9)


def test_errors_agree_with_the_sandwich_and_intervals_are_percentiles(tmp_path):
    data = random_panel(53, units=600)
    cube = run_here(study_of(data, ["pcml"], unit="id", time="t"), tmp_path / "cube", reps=400)
    summary = pc.summarize(cube).sel(estimator="pcml")
    assert (
        abs(summary.empirical_se - fit(data, "pcml").bse.values) < 3 * summary.empirical_se_mcse
    ).all()
    percentiles = np.quantile(cube.estimate.values[:, 0], [0.025, 0.975], axis=0)
    np.testing.assert_allclose([summary.percentile_lower, summary.percentile_upper], percentiles)


@pytest.mark.filterwarnings("ignore:The bootstrap's errors and intervals")
def test_a_resample_that_loses_the_base_level_counts_as_failed(tmp_path):
    data = random_panel(54).assign(kind=lambda d: np.where(d.id == 0, "a", np.where(d.z, "b", "c")))
    with pytest.warns(pc.ConvergenceWarning, match="of 20 fits failed"):
        cube = run_here(study_of(data, ["lpm"], "y ~ kind", unit="id"), tmp_path / "cube", reps=20)
    lacking = [0 not in drawn(150, replication) for replication in range(20)]
    assert cube.estimate.isnull().all("parameter").values.ravel().tolist() == lacking
    assert ["does not identify" in message for message in cube.message.values.flat] == lacking


def test_frequency_weights_are_refused_unless_clusters_are_drawn(tmp_path):
    study = study_of(random_panel(56).assign(w=5), ["cml"], unit="id", time="t")
    study["estimators"]["cml"]["weights"] = "w"
    with pytest.raises(pc.InputError, match="its weight is a frequency"):
        run_here(study, tmp_path / "cube")
    study["source"]["cluster"] = "id"
    assert (run_here(study, tmp_path / "cube").status == 1).all()


def test_a_selection_test_resamples_both_equations(tmp_path):
    data = random_panel(57, units=300, lengths=(5, 8))
    study = study_of(data, ["selection"], unit="id", time="t")
    study["estimators"]["selection"]["selection"] = "s ~ x + m"
    copies = [data[data.id == unit].assign(id=k) for k, unit in enumerate(drawn(300, 1))]
    expected = fit(pd.concat(copies), "selection", selection="s ~ x + m")
    np.testing.assert_allclose(run_here(study, tmp_path / "cube").estimate[1, 0], expected.params)


def test_intervals_equal_scipys(tmp_path):
    """The mean of a rare outcome is skewed, and its influence is exactly the jackknife's."""
    y = (np.arange(60) < 7) * 1.0
    study = study_of({"y": y}, ["lpm"], "y ~ 1")
    cube = run_here(study, tmp_path / "cube", reps=400)
    # Jitter breaks the ties of a discrete statistic, where rounding would decide the share below.
    cube["estimate"] = cube.estimate + np.random.default_rng(0).normal(0, 0.005, (400, 1, 1))
    summary = pc.summarize(cube, level=0.9).squeeze()
    earlier = SimpleNamespace(bootstrap_distribution=cube.estimate.values.ravel())
    for kind in ("percentile", "basic", "bca"):
        options = {"n_resamples": 0, "bootstrap_result": earlier, "confidence_level": 0.9}
        expected = scipy.stats.bootstrap([y], np.mean, method=kind, **options).confidence_interval
        np.testing.assert_allclose([summary[f"{kind}_lower"], summary[f"{kind}_upper"]], expected)
    assert abs(summary.bca_upper - summary.percentile_upper) > 0.003


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("pcml", DYNAMIC, {}),
        ("pooled", DYNAMIC, {"family": "probit"}),
        ("cml", "count ~ x + z", {"family": "poisson"}),
        ("pooled", "count ~ x", {"trials": "size"}),
    ],
)
def test_the_parametric_bootstrap_draws_from_the_fit(tmp_path, method, formula, options):
    data = random_panel(58, units=200, lengths=(14, 18)).assign(size=lambda d: d["count"].max())
    study = study_of(data, [method], formula, unit="id", time="t", resample="parametric")
    study["estimators"][method] |= options
    summary = pc.summarize(run_here(study, tmp_path / "cube", reps=150))
    assert (abs(summary.bias) < 3 * summary.bias_mcse).all()
    assert (abs(summary.empirical_se - summary.model_se) < 3 * summary.empirical_se_mcse).all()


def test_the_parametric_bootstrap_shows_the_bias_of_fixed_effects(tmp_path):
    study = study_of(random_panel(59, 300), ["fe"], unit="id", time="t", resample="parametric")
    lag = pc.summarize(run_here(study, tmp_path / "cube", reps=30)).sel(parameter="lag(y)")
    assert lag.bias < -0.5 and lag.basic_lower > lag.truth


@pytest.mark.parametrize(
    ("method", "message"), [("qe", "no predictions"), ("lpm", "cannot be simulated")]
)
def test_some_fits_cannot_be_drawn_from(tmp_path, method, message):
    study = study_of(random_panel(60), [method], unit="id", time="t", resample="parametric")
    with pytest.raises(pc.InputError, match=message):
        run_here(study, tmp_path / "cube")


def test_a_cube_knows_its_data_by_content(tmp_path):
    data = random_panel(55)
    study = study_of(data, ["cml"], unit="id", time="t")
    cube = run_here(study, tmp_path / "cube")
    data.assign(unused=1).to_csv(tmp_path / "moved.csv", index=False)
    assert_identical(run_here(study, tmp_path / "cube", data=tmp_path / "moved.csv"), cube)
    with pytest.raises(pc.InputError, match="the data in use differ"):
        run_here(study, tmp_path / "cube", data=data.assign(x=data.x.round(3)))
