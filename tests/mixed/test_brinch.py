"""Brinch (2008): the salamanders, the boat race and exchange-rate volatility."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.mixed import allow_inexact
from support.studies import SNIPPETS, run_here

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

PUBLISHED = pd.read_csv(Path(__file__).parents[2] / "storage/published/brinch-salamander.csv")
MATING = "mate ~ wsf*wsm + (1|female) + (1|male)"


def published(estimator, measure):
    rows = PUBLISHED[(PUBLISHED.estimator == estimator) & (PUBLISHED.measure == measure)]
    return rows.set_index("parameter").value


@pytest.mark.filterwarnings("ignore:One draw dominates", "ignore:Simulation error is")
def test_the_spread_over_seeds_is_the_papers_and_is_reported(dataset):
    data = dataset("salamander").query("experiment == 1")
    fits = [
        pc.fit(MATING, data, "glis", draws=100, dispersion=1.3, seed=seed) for seed in range(200)
    ]
    spread = pd.DataFrame([fit.params for fit in fits]).std()
    np.testing.assert_allclose(spread, published("glis-1.3", "sd over seeds"), rtol=0.3)
    reported = np.sqrt(np.mean([fit.simulation_errors().error ** 2 for fit in fits], axis=0))
    np.testing.assert_allclose(reported, spread, rtol=0.2)


def test_the_guide_gives_the_profile_intervals_of_table_7(dataset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset("salamander").to_csv("salamander.csv", index=False)
    [code], names = [code for code in SNIPPETS if '"salamander.csv"' in code], {}
    exec(code.replace("posterior(3444)", "posterior(10)"), names)
    for side, measure in enumerate(("lower", "upper")):
        np.testing.assert_allclose(
            names["profile"][side], published("profile, drop of 2.34", measure), atol=0.1
        )


@pytest.mark.filterwarnings("ignore:One draw dominates", "ignore:Simulation error is")
@pytest.mark.parametrize(
    ("name", "formula", "family", "draws", "exact"),
    [
        ("boat_race", "cambridge ~ 0 + rw(year)", "logit", 10_000, [0.7313]),
        (
            "pound_dollar",
            "change ~ 1 + ar1(day)",
            "volatility",
            1000,
            [2 * np.log(0.6315), 0.1715, 0.9741],
        ),
    ],
)
def test_state_space_models_reach_the_exact_maximum(dataset, name, formula, family, draws, exact):
    result = pc.fit(formula, dataset(name), "glis", family=family, draws=draws, seed=1)
    assert (abs(result.params - exact) < 3 * result.simulation_errors().error + 1e-4).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tilting_beats_simple_sampling_and_a_study_renews_the_seeds(tmp_path):
    sample = DESIGNS["crossed-logit"](groups=3).draw(np.random.default_rng(1))
    source = {"data": sample, "resample": "none", "formula": DESIGNS["crossed-logit"]().formula}
    options = {"tilted": {}, "simple": {"tilted": False}, "seeded": {"seed": 3}}
    estimators = {name: {"method": "glis", "draws": 200, **own} for name, own in options.items()}
    study = {"replications": 12, "source": source, "estimators": estimators}
    spread = pc.summarize(run_here(study, tmp_path / "cube")).empirical_se.sel(
        parameter="sd(1|female)"
    )
    tilted, simple, seeded = spread.values
    assert seeded < 1e-12 and 0 < 5 * tilted < simple


@pytest.mark.filterwarnings("ignore:Simulation error is")
@allow_inexact
def test_a_draw_that_dominates_is_reported():
    """One block of 300 effects, each far from normal given its few rows."""
    rng, walk = np.random.default_rng(0), np.arange(900) // 3
    table = {
        "t": walk,
        "y": np.sin(walk / 3) * 3 + rng.normal(0, 2, 300)[walk] + rng.logistic(size=900) > 0,
    }
    with pytest.warns(pc.DataWarning, match="One draw dominates"):
        result = pc.fit("y ~ ar1(t)", table, "glis", draws=100)
    assert result.simulation_errors().tau.max() > 0.25
