"""What a simulation study puts in its cube."""

import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.panels import fit
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc
from panelcube.estimators.conditional.methods import Cml
from panelcube.flows.chunking import ChunkQueue
from panelcube.storage.status import format_status
from panelcube.tasks.designs import DESIGNS
from panelcube.tasks.seeds import sample_stream
from panelcube.tasks.units import Block, Chunk

STUDY = tomllib.loads(SMALL)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    return run_here(STUDY, tmp_path_factory.mktemp("cube") / "small.zarr")


def test_a_replication_equals_a_fit_of_its_sample(cube):
    arguments = {"units": 120, "periods": 5, "gamma": 1.0}
    stream = sample_stream(7, {"design": "dynamic-logit", **arguments}, 3)
    result = fit(DESIGNS["dynamic-logit"](**arguments).draw(stream), "pcml", "y ~ x + lag(y)")
    stored = cube.sel(periods=5, gamma=1, replication=3, estimator="pcml")
    np.testing.assert_allclose(stored.estimate, result.params, rtol=1e-12)
    np.testing.assert_allclose(stored.se, result.bse, rtol=1e-12)


def test_samples_ignore_the_grid_and_the_other_estimators(cube, tmp_path):
    study = {
        **STUDY,
        "source": {"design": "dynamic-logit", "gamma": 1},
        "grid": {"units": [50, 120], "periods": [5, 4]},
        "estimators": {"first": {"method": "qe"}, "second": {"method": "pcml"}},
    }
    other = run_here(study, tmp_path / "other.zarr").sel(units=120, periods=5, estimator="second")
    assert_identical(other, cube.sel(periods=5, gamma=1, estimator="pcml"))


def test_every_sample_and_every_seed_differs(cube, tmp_path):
    reseeded = run_here(STUDY, tmp_path / "reseeded.zarr", seed=8)
    slopes = np.concatenate(
        [c.estimate.sel(parameter="x").values.ravel() for c in (cube, reseeded)]
    )
    assert len(np.unique(slopes)) == len(slopes)


def test_more_replications_add_only_the_new_and_fewer_lose_nothing(cube, tmp_path):
    seconds = run_here(STUDY, tmp_path / "grown.zarr", reps=5).seconds.values
    grown = run_here(STUDY, tmp_path / "grown.zarr")
    assert_identical(grown, cube)
    np.testing.assert_array_equal(grown.seconds[:, :, :5], seconds)
    assert_identical(run_here(STUDY, tmp_path / "grown.zarr", reps=2), cube)


def test_an_axis_can_be_an_option_of_the_estimators(tmp_path):
    estimators = {"open": {"method": "qe"}, "set": {"method": "qe", "vcov": "model"}}
    study = {**STUDY, "grid": {"vcov": ["model", "robust"]}, "estimators": estimators}
    cube = run_here(study, tmp_path / "cube.zarr")
    assert (cube.estimate == cube.estimate.isel(vcov=0, estimator=0)).all()
    changed = (cube.se.sel(vcov="model") != cube.se.sel(vcov="robust")).all(
        ["replication", "parameter"]
    )
    assert changed.values.tolist() == [True, False]


def test_failed_fits_are_recorded_with_their_reasons(tmp_path):
    study = {
        **STUDY,
        "source": {"design": "dynamic-logit", "units": 4},
        "grid": {"periods": [1, 4]},
    }
    with pytest.warns(pc.ConvergenceWarning, match="fits failed"):
        cube = run_here(study, tmp_path / "cube.zarr", reps=40).load()
    assert {1, 4, 6} <= set(np.unique(cube.status)) and (cube.status != 0).all()
    failed = cube.status > 2
    assert (cube.message.values[failed.values] != "").all()
    assert cube.estimate.where(failed).isnull().all()
    assert pc.summarize(cube).failure_rate.sel(periods=1, estimator="pcml", parameter="x") == 1
    assert "fits of pcml failed: No unit is informative" in format_status(cube)


def test_an_estimator_that_raises_leaves_the_others_alone(cube, tmp_path, monkeypatch):
    monkeypatch.setattr(Cml, "estimate", lambda self, panel: 1 / 0)
    with pytest.warns(pc.ConvergenceWarning, match="48 of 96 fits failed"):
        broken = run_here(STUDY, tmp_path / "cube.zarr")
    assert set(broken.message.sel(estimator="static").values.flat) == {
        "ZeroDivisionError: division by zero"
    }
    assert_identical(broken.sel(estimator="pcml"), cube.sel(estimator="pcml"))


@given(seed=st.integers(0, 999), density=st.floats(0, 1), seconds=st.floats(0, 10))
def test_chunks_cover_exactly_what_is_missing(seed, density, seconds):
    missing = np.repeat(np.random.default_rng(seed).random((3, 30)) < density, 90, axis=1)
    edges = np.argwhere(np.diff(missing, prepend=False, append=False)).reshape(-1, 4).tolist()
    queue = ChunkQueue(Chunk(cell, start, stop) for cell, start, _, stop in edges)
    covered = np.zeros(missing.shape, int)
    while queue:
        chunk = queue.pop(workers=2)
        covered[chunk.cell, chunk.start : chunk.stop] += 1
        queue.observe(Block(chunk, {}, seconds))
    np.testing.assert_array_equal(covered, missing)
