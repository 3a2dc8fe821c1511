"""The designs, and the estimators on them, against Valentini's thesis."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.studies import run_here

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

PUBLISHED = pd.read_csv(Path(__file__).parents[2] / "storage/published/valentini-dynamic-logit.csv")


def summary_of(tmp_path, source, methods, replications, **grid):
    estimators = {method: {"method": method} for method in methods}
    study = {"replications": replications, "source": source, "grid": grid, "estimators": estimators}
    return pc.summarize(run_here(study, tmp_path / "cube"))


@pytest.mark.parametrize("periods", [4, 8])
def test_all_seven_estimators_reproduce_tables_1_1_and_1_2(tmp_path, periods):
    """Their figures carry the error of 1,000 replications, and are rounded."""
    rows = PUBLISHED.query("units == 250 and periods == @periods and comparable == 'yes'")
    assert rows.estimator.nunique() == (7 if periods == 8 else 6)
    source = {"design": "dynamic-logit", "units": 250, "periods": periods}
    summary = summary_of(tmp_path, source, rows.estimator.unique(), 300)
    for row in rows.itertuples():
        ours = summary.sel(estimator=row.estimator, parameter=row.parameter)
        error = ours[f"{row.measure}_mcse"] * np.sqrt(1 + 300 / row.replications)
        assert abs(ours[row.measure] - row.value) < 3 * error + 0.0005, row
    sound = summary.sel(estimator=["pcml", "hk", "infeasible"], parameter=["x", "lag(y)"])
    assert (abs(sound.model_se - sound.empirical_se) < 3 * sound.empirical_se_mcse).all()


def test_every_correction_cuts_the_static_bias(tmp_path):
    corrections = [
        "fe-analytical",
        "fe-jackknife",
        "spj",
        "spj-likelihood",
        "mml",
        "mpl",
        "fe-penalized",
    ]
    source = {"design": "static-logit", "units": 300, "periods": 8}
    bias = summary_of(tmp_path, source, ["fe", "cml", *corrections], 40).bias.sel(parameter="x")
    assert (abs(bias.drop_sel(estimator="fe")) < 0.7 * bias.sel(estimator="fe")).all()


@pytest.mark.parametrize("design", ["endogenous-dummy", "sample-selection"])
@pytest.mark.parametrize("phi", [0.0, 1.0])
def test_the_selection_test_has_its_size_and_power(tmp_path, design, phi):
    source = {"design": design, "units": 400, "periods": 10, "phi": phi, "effects": "hk2"}
    summary = summary_of(tmp_path, source, ["selection"], 120, rho=[0, 0.8]).sel(
        estimator="selection"
    )
    size, power = summary.rejection.sel(parameter="rho").values
    assert size < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 120) and power > 0.8


@pytest.mark.parametrize("name", ["endogenous-dummy", "sample-selection"])
def test_the_selection_estimates_are_consistent_under_the_null(name):
    design = DESIGNS[name](units=40_000, effects="hk1")
    sample = design.draw(np.random.default_rng(0))
    result = pc.fit(design.formula, sample, "selection", **design.options)
    truth = pd.Series(design.truth())[result.params.index]
    assert (abs(result.params - truth) < 3 * result.bse).all()


@pytest.mark.parametrize(("intercept", "hidden"), [(-1, 0.6), (1, 0.4), (3, 0.2)])
def test_the_share_of_outcomes_that_selection_hides(intercept, hidden):
    design = DESIGNS["sample-selection"](units=20_000, intercept=intercept)
    sample = design.draw(np.random.default_rng(0))
    assert np.isnan(sample["y"]).mean() == pytest.approx(hidden, abs=0.03)
    np.testing.assert_array_equal(np.isnan(sample["y"]), sample["s"] == 0)
