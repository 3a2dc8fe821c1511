"""The bootstrap against resamples built by hand."""

import numpy as np
import pandas as pd
import pytest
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


def test_a_level_that_a_resample_lacks_is_missing_and_noted(tmp_path):
    data = random_panel(54).assign(rare=lambda d: (d.id == 0) * 1)
    cube = run_here(study_of(data, ["lpm"], "y ~ x + rare", unit="id"), tmp_path / "cube", reps=20)
    lacking = [0 not in drawn(150, replication) for replication in range(20)]
    assert any(lacking)
    assert cube.estimate.sel(parameter="rare").isnull().values.ravel().tolist() == lacking
    assert ["Dropped 'rare'" in message for message in cube.message.values.flat] == lacking


def test_a_cube_knows_its_data_by_content(tmp_path):
    data = random_panel(55)
    study = study_of(data, ["cml"], unit="id", time="t")
    cube = run_here(study, tmp_path / "cube")
    data.assign(unused=1).to_csv(tmp_path / "moved.csv", index=False)
    assert_identical(run_here(study, tmp_path / "cube", data=tmp_path / "moved.csv"), cube)
    with pytest.raises(pc.InputError, match="the data in use differ"):
        run_here(study, tmp_path / "cube", data=data.assign(x=data.x.round(3)))
