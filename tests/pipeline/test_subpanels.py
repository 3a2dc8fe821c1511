"""Jackknives through the pipeline."""

import json

import numpy as np
import pytest
from support.panels import DYNAMIC, fit, random_panel
from support.processes import PANELCUBE, succeed
from support.studies import run_here

import panelcube as pc
from panelcube.storage.tables import format_summary_table


def study_of(data, scheme, formula=DYNAMIC, source=None, **estimator):
    source = {
        "data": data,
        "resample": scheme,
        "formula": formula,
        "unit": "id",
        "time": "t",
        **(source or {}),
    }
    return {"source": source, "estimators": {"it": {"method": "fe", **estimator}}}


@pytest.fixture(scope="module")
def data():
    return random_panel(111, units=300, lengths=(4, 13))


def test_the_split_panel_jackknife_on_workers_equals_method_spj(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    command = [*PANELCUBE, "resample", "data.csv", DYNAMIC, "--scheme", "split-panel", "--json"]
    options = ["--method", "fe", "--unit", "id", "--time", "t", "-o", "subpanels=3", "--workers", 2]
    printed = json.loads(succeed([*command, *options, "--out", "cube"], cwd=tmp_path).stdout)
    expected = fit(data, "spj", subpanels=3).params
    assert printed["params"] == pytest.approx(expected.to_dict(), abs=1e-10, rel=0)
    cube = pc.open_cube(tmp_path / "cube")
    assert cube.sizes["replication"] == 9 and (cube.status == 1).all()
    assert cube.subpanel.values[4, 0] == "split 2, part 2 of 3"


@pytest.mark.filterwarnings("ignore:Too short")
@pytest.mark.parametrize(
    ("scheme", "method", "formula", "options"),
    [
        ("split-panel", "spj", DYNAMIC, {"family": "probit", "time_effects": True}),
        ("split-panel", "spj", "count ~ x + lag(count)", {"family": "poisson"}),
        ("leave-period-out", "fe-jackknife", "y ~ x + z", {}),
    ],
)
def test_a_scheme_equals_its_method(data, tmp_path, scheme, method, formula, options):
    summary = pc.summarize(run_here(study_of(data, scheme, formula, **options), tmp_path / "cube"))
    expected = fit(data, method, formula, **options).params
    np.testing.assert_allclose(summary.combined[0], expected, atol=1e-10, rtol=0)


def test_a_half_panel_keeps_its_own_initial_rows(tmp_path):
    data = random_panel(112, units=200, lengths=(9, 9))
    cube = run_here(study_of(data, "split-panel", method="pcml"), tmp_path / "cube")
    expected = [fit(data.query(rows), "pcml").params for rows in ("t <= 5", "t >= 5")]
    np.testing.assert_allclose(cube.estimate[:, 0], expected, atol=1e-10)


@pytest.mark.parametrize("cluster", [None, "region"])
def test_the_jackknife_leaves_out_each_group(tmp_path, cluster):
    data, column = random_panel(113, units=90, lengths=(1, 9)), cluster or "id"
    study = study_of(data, "jackknife", source={"cluster": cluster}, method="pcml")
    cube = run_here(study, tmp_path / "cube")
    parts = np.array([fit(data[data[column] != g], "pcml").params for g in data[column].unique()])
    np.testing.assert_allclose(cube.estimate[:, 0], parts, atol=1e-10)
    assert cube.subpanel.values[7, 0] == f"without {column} = 7"
    pseudo_values = len(parts) * fit(data, "pcml").params.values - (len(parts) - 1) * parts
    summary = pc.summarize(cube).sel(estimator="it")
    np.testing.assert_allclose(summary.combined, pseudo_values.mean(0), atol=1e-8)
    np.testing.assert_allclose(
        summary.combined_se, pseudo_values.std(0, ddof=1) / np.sqrt(len(parts))
    )
    assert "combined" not in pc.summarize(cube.isel(replication=slice(5)))


def test_one_failed_sub_panel_leaves_no_combined_estimate(tmp_path):
    data = random_panel(114, 200, (9, 9)).assign(late=lambda d: d.m * (d.t > 5))
    with pytest.warns(pc.ConvergenceWarning, match="1 of 2 fits failed"):
        cube = run_here(study_of(data, "split-panel", f"{DYNAMIC} + late"), tmp_path / "cube")
    assert "does not identify 'late'" in cube.message.values[0, 0]
    assert pc.summarize(cube).combined.isnull().all()
    assert "needs one from every sub-panel" in format_summary_table(pc.summarize(cube))


@pytest.mark.filterwarnings("ignore:Too short")
@pytest.mark.parametrize(
    ("scheme", "source", "options", "message"),
    [
        ("split-panel", {}, {"reps": 100}, "makes 4 sub-panels"),
        ("split-panel", {"subpanels": 7}, {}, "at least 21 periods"),
        ("split-panel", {"time": None, "formula": "y ~ x"}, {}, "needs 'unit' and 'time'"),
        ("leave-period-out", {}, {}, "cannot correct a dynamic model"),
        ("jackknife", {"subpanels": 2}, {}, "is for the scheme 'split-panel'"),
    ],
)
def test_bad_input(data, tmp_path, scheme, source, options, message):
    with pytest.raises(pc.InputError, match=message):
        run_here(study_of(data, scheme, source=source), tmp_path / "cube", **options)
    assert not list(tmp_path.iterdir())
