"""Correlated effects and initial conditions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm
from support.mixed import allow_inexact
from support.panels import assert_same_fit, fit, random_panel, with_lag
from support.studies import run_here

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

DYNAMIC = "y ~ x + lag(y) + (1|id)"


@allow_inexact
def test_mundlak_and_wooldridge_add_regressors():
    sample = DESIGNS["dynamic-random-effects"](units=200, periods=6).draw(np.random.default_rng(1))
    data = pd.DataFrame(sample).query("t <= 3 + id % 4").assign(region=lambda d: d.id % 5)
    rows = with_lag(data)
    rows = rows.assign(
        mean=rows.groupby("id").x.transform("mean"), y0=rows.groupby("id").y1.transform("first")
    )
    result = fit(data, "laplace", f"{DYNAMIC} + region", correlated="mundlak", initial="wooldridge")
    assert list(result.params.index[-3:]) == ["mean(x)", "initial(y)", "sd(1|id)"]
    by_hand = fit(rows, "laplace", "y ~ x + region + y1 + mean + y0 + (1|id)")
    assert_same_fit(result, by_hand, 1e-6)
    for effects in ("conditional", "average"):
        predicted = result.predict(data, effects=effects).dropna()
        np.testing.assert_allclose(predicted, by_hand.predict(effects=effects), atol=1e-6)


@allow_inexact
def test_chamberlain_adds_every_period():
    data = random_panel(122, 200, (3, 3))
    wide = data.pivot(index="id", columns="t", values="x").add_prefix("x")
    result = fit(data, "laplace", "y ~ x + C(t) + (1|id)", correlated="chamberlain")
    assert_same_fit(
        result,
        fit(data.join(wide, on="id"), "laplace", "y ~ x + C(t) + x1 + x2 + x3 + (1|id)"),
        1e-6,
    )
    with pytest.raises(pc.InputError, match="use 'mundlak'"):
        fit(data.iloc[1:], "laplace", "y ~ x + (1|id)", correlated="chamberlain")


def test_heckmans_likelihood():
    data = pd.DataFrame(DESIGNS["dynamic-random-effects"](units=200).draw(np.random.default_rng(0)))
    result = fit(data, "agq", DYNAMIC, family="probit", initial="heckman", nodes=41)
    p, grid = result.params, np.linspace(-8, 8, 321)[:, None, None]
    y, x = (data[name].values.reshape(200, 5) for name in "yx")
    effect = p["sd(1|id)"] * grid
    first = p["initial(Intercept)"] + p["initial(x)"] * x[:, :1] + p["initial(effect)"] * effect
    later = p["Intercept"] + p["x"] * x[:, 1:] + p["lag(y)"] * y[:, :-1] + effect
    given = log_ndtr((2 * y - 1) * np.concatenate([first, later], axis=2)).sum(axis=2)
    assert result.llf == pytest.approx(
        logsumexp(given + norm.logpdf(grid[:, 0]) + np.log(0.05), axis=0).sum()
    )
    assert result.nobs == 1000


def test_initial_conditions_recover_the_state_dependence_that_the_naive_fit_overstates(tmp_path):
    estimators = {
        name: {"method": "agq", "nodes": 11, "initial": name} for name in ("wooldridge", "heckman")
    }
    estimators["naive"] = {"method": "agq", "nodes": 11}
    study = {
        "replications": 25,
        "source": {"design": "dynamic-random-effects", "units": 300},
        "estimators": estimators,
    }
    lag = pc.summarize(run_here(study, tmp_path / "cube")).sel(parameter="lag(y)")
    wooldridge, heckman, naive = (lag.bias / lag.bias_mcse).values
    assert abs(wooldridge) < 3 and abs(heckman) < 3 and naive > 5
