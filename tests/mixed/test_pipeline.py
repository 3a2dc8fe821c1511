"""Mixed models through studies and resampling."""

import numpy as np
import pandas as pd
import pytest
from support.mixed import grouped
from support.studies import run_here

import panelcube as pc
from panelcube.tasks.designs import DESIGNS
from panelcube.tasks.seeds import sample_stream


@pytest.mark.parametrize(
    ("name", "arguments", "method"),
    [
        ("random-intercept-probit", {"clusters": 500}, "agq"),
        ("three-level-probit", {"clusters": 60, "groups": 5}, "agq"),
        ("random-coefficient-probit", {"clusters": 120, "size": 60}, "laplace"),
        ("crossed-logit", {"groups": 60}, "laplace"),
        ("stochastic-volatility", {"periods": 10_000}, "laplace"),
        ("shared-variance-logit", {"rows": 6000, "groups": 60, "sigma": 0.6}, "laplace"),
        ("shared-variance-poisson", {"rows": 2000, "groups": 60}, "laplace"),
        ("equicorrelated-logit", {"rows": 30_000, "groups": 40}, "laplace"),
    ],
)
def test_each_design_has_the_truth_that_it_states(tmp_path, name, arguments, method):
    study = {
        "replications": 1,
        "source": {"design": name, **arguments},
        "estimators": {"it": {"method": method}},
    }
    cube = run_here(study, tmp_path / "cube")
    assert (abs(cube.estimate - cube.truth) < 3.5 * cube.se).all()


def test_every_animal_has_six_partners():
    sample = pd.DataFrame(DESIGNS["crossed-logit"]().draw(np.random.default_rng(0)))
    assert len(sample) == 360 and not sample.duplicated(["female", "male"]).any()
    assert set(sample.female.value_counts()) == set(sample.male.value_counts()) == {6}


def study_of(data, formula, scheme, estimator, **source):
    source = {"data": data, "formula": formula, "resample": scheme, **source}
    return {
        "replications": 2,
        "source": source,
        "estimators": {"it": {"method": "laplace", **estimator}},
    }


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_a_cluster_drawn_twice_has_new_effects_at_every_level(tmp_path):
    data, formula = grouped(31, schools=30), "y ~ x + (1|school) + (1|room)"
    cube = run_here(study_of(data, formula, "bootstrap", {}, cluster="school"), tmp_path / "cube")
    drawn = sample_stream(0, {"resample": "bootstrap"}, 1).integers(30, size=30)
    copies = [
        data[data.school == school].assign(school=k, room=lambda d, k=k: d.room + 100 * k)
        for k, school in enumerate(drawn)
    ]
    np.testing.assert_allclose(
        cube.estimate[1, 0], pc.fit(formula, pd.concat(copies), "laplace").params, atol=1e-6
    )
    with pytest.raises(pc.InputError, match="use the scheme 'parametric'"):
        run_here(
            study_of(data, f"{formula} + (1|item)", "bootstrap", {}, cluster="school"),
            tmp_path / "other",
        )


def test_the_parametric_bootstrap_of_heckmans_model_recovers_all_its_parameters(tmp_path):
    design = DESIGNS["dynamic-random-effects"](units=400)
    estimator = {"method": "agq", "nodes": 9, "family": "probit", "initial": "heckman"}
    study = study_of(
        design.draw(np.random.default_rng(0)),
        design.formula,
        "parametric",
        estimator,
        unit="id",
        time="t",
    )
    summary = pc.summarize(run_here(study, tmp_path / "cube", reps=30))
    assert (abs(summary.bias) < 3.5 * summary.bias_mcse).all()
    assert (abs(summary.empirical_se - summary.model_se) < 3.5 * summary.empirical_se_mcse).all()
