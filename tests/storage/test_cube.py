"""The format, and what a writer does with whatever it finds."""

import json
import shutil
import tomllib

import numpy as np
import pytest
import xarray as xr
import zarr
from support.studies import SMALL, assert_identical, run_here, snapshot

import panelcube as pc
from panelcube.flows.plan import make_plan
from panelcube.flows.study import load_study
from panelcube.storage.location import Location
from panelcube.storage.writer import open_writer

STUDY = tomllib.loads(SMALL)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("cube") / "small.zarr"
    run_here(STUDY, path)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "small.zarr")


def test_plain_xarray_reads_the_documented_format(original):
    cube = xr.open_zarr(original)
    assert (
        cube.estimate.dims
        == cube.se.dims
        == ("periods", "gamma", "replication", "estimator", "parameter")
    )
    assert cube.status.dims == cube.seconds.dims == cube.message.dims == cube.estimate.dims[:-1]
    assert cube.gamma.values.tolist() == [0.0, 1.0] and cube.gamma.dtype == float
    assert cube.parameter.values.tolist() == ["x", "lag(y)"]
    assert cube.truth.sel(parameter="lag(y)", estimator="pcml", periods=3).values.tolist() == [0, 1]
    flags = dict(zip(cube.status.flag_values, cube.status.flag_meanings.split(), strict=True))
    assert (flags[0], flags[1], flags[6]) == ("not-run", "converged", "error")
    assert (cube.status == 1).all() and (cube.seconds > 0).all()
    assert cube.estimate.sel(estimator="static", parameter="lag(y)").isnull().all()
    assert cube.format_version == 1
    assert json.loads(cube.study)["source"] == {"design": "dynamic-logit", "units": 120}
    assert json.loads(cube.study)["arguments"] == {"units": 120, "beta": 1.0}
    assert json.loads(cube.versions)["panelcube"] == pc.__version__
    assert [entry.name for entry in original.parent.iterdir()] == ["small.zarr"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 7", "seed = 8", "seed is 7 there and 8 here"),
        ("units = 120", "units = 121", "source.units is 120 there and 121 here"),
        ("[3, 5]", "[3, 6]", r"grid.periods is \[3, 5\] there and \[3, 6\] here"),
        ('"y ~ x"', '"y ~ lag(x)"', "estimators.static.formula"),
        ('method = "pcml"', 'method = "pcml"\nvcov = "robust"', "estimators.pcml.vcov is not set"),
        (
            "estimators.static",
            "estimators.other",
            "estimators.static is set there and not set here",
        ),
        (
            "periods = [3, 5]\ngamma = [0, 1]",
            "gamma = [0, 1]\nperiods = [3, 5]",
            "grid is in the order",
        ),
    ],
)
def test_another_studys_cube_is_refused_and_kept(path, old, new, message):
    before = snapshot(path.parent)
    with pytest.raises(pc.InputError, match=f"belongs to another study: .*{message}"):
        run_here(tomllib.loads(SMALL.replace(old, new)), path)
    assert snapshot(path.parent) == before


def test_a_cube_can_be_masked(original):
    cube = pc.open_cube(original)
    assert cube.where(cube.gamma > 0).compute().message.isnull().sum() == 48
    mask = cube.replication < 5
    with pytest.raises(pc.InputError, match=r"use cube.assign\(estimate="):
        pc.summarize(cube.where(mask))
    assert pc.summarize(cube.assign(estimate=cube.estimate.where(mask))).mean_n.max() == 5


def test_the_same_study_spelt_differently_is_resumed(path):
    spelt = SMALL.replace("units = 120", "units = 120\nbeta = 1").replace("[0, 1]", "[0.0, 1.0]")
    spelt = spelt.replace('method = "pcml"', 'method = "pcml"\nvcov = "two-step"')
    spelt = spelt.replace("y ~ x", "y~1+x")
    before = snapshot(path)
    run_here(tomllib.loads('description = "new words"' + spelt), path)
    assert snapshot(path) == before


@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_something_else_at_the_path_is_refused_and_kept(tmp_path, kind):
    target = tmp_path / "precious"
    if kind == "zarr":
        zarr.create_group(target)
    else:
        file = target if kind == "file" else target / "thesis.tex"
        file.parent.mkdir(exist_ok=True)
        file.write_text("years of work")
    before = snapshot(tmp_path)
    for action in (lambda: run_here(STUDY, target), lambda: pc.open_cube(target)):
        with pytest.raises(pc.InputError, match="not a panelcube cube"):
            action()
    assert snapshot(tmp_path) == before


def test_a_newer_format_is_refused_by_name(path):
    zarr.open_group(path).attrs["format_version"] = 99
    for action in (lambda: run_here(STUDY, path), lambda: pc.open_cube(path)):
        with pytest.raises(pc.InputError, match="format version 99"):
            action()


def test_a_second_writer_is_refused(path):
    holder = open_writer(Location.of(path), make_plan(load_study(STUDY)).layout)
    with holder, pytest.raises(pc.InputError, match="Another run is writing"):
        run_here(STUDY, path, reps=20)


def test_only_what_is_missing_is_computed(path, original):
    group = zarr.open_group(path)
    group["status"][1, 0, 3:5, 1] = 0
    group["estimate"][1, 0, 3:5, 1] = -1.0  # results whose status never followed
    cube = run_here(STUDY, path)
    assert_identical(cube, pc.open_cube(original))
    redone = cube.seconds != pc.open_cube(original).seconds
    assert np.argwhere(redone.values).tolist() == [[1, 0, 3, 1], [1, 0, 4, 1]]


@pytest.mark.parametrize("growing", [False, True])
def test_a_run_cut_short_at_any_write_resumes_to_the_same_cube(tmp_path, monkeypatch, growing):
    study = {**STUDY, "grid": {"periods": [3]}, "replications": 3}
    expected = run_here(study, tmp_path / "whole.zarr")
    store_set = zarr.storage.LocalStore.set

    def cut_after(writes):
        async def set_or_stop(*arguments, **options):
            nonlocal writes
            if (writes := writes - 1) < 0:
                raise OSError("cut short")
            await store_set(*arguments, **options)

        return set_or_stop

    for writes in range(100):
        path = tmp_path / f"{writes}.zarr"
        if growing:
            run_here(study, path, reps=2)
        with monkeypatch.context() as patch:
            patch.setattr(zarr.storage.LocalStore, "set", cut_after(writes))
            try:
                run_here(study, path)
                break
            except OSError:
                pass
        if growing:
            assert_identical(
                pc.open_cube(path).isel(replication=[0, 1]), expected.isel(replication=[0, 1])
            )
        assert_identical(run_here(study, path), expected)
    assert 5 < writes < 99
