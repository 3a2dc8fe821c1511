"""Damaged cubes, full disks, and cubes of an earlier release."""

import asyncio
import errno
import os
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc
from panelcube.flows.plan import make_plan
from panelcube.flows.runner import Resources, execute
from panelcube.flows.study import load_study

STUDY = {**tomllib.loads(SMALL), "grid": {"periods": [3, 5]}, "replications": 4}
FORMAT_1 = Path(__file__).parents[1] / "data" / "cube-format-1"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("cube") / "whole.zarr"
    run_here(STUDY, path)
    return path


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def truncate(file):
    file.write_bytes(file.read_bytes()[:-5])


def empty(file):
    file.write_bytes(b"")


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("estimate/c/1/0/0/0", flip_a_bit),
        ("estimate/c/1/0/0/0", Path.unlink),
        ("se/c/1/0/0/0", truncate),
        ("message/c/1/0/0", Path.unlink),
        ("status/c/1/0/0", empty),
        ("truth/c/0/0/0", Path.unlink),
        ("parameter/c/0", truncate),
    ],
)
def test_a_damaged_block_is_named_and_the_next_run_repairs_it(original, tmp_path, key, damage):
    path = shutil.copytree(original, tmp_path / "cube")
    damage(path / key)
    with pytest.raises(pc.RunError, match=f"block {key} is .* Run the study again"):
        pc.open_cube(path).load()
    with pytest.warns(pc.DataWarning, match=f"1 damaged block, such as {key}"):
        repaired = run_here(STUDY, path)
    assert_identical(repaired, pc.open_cube(original))
    assert repaired.seconds[0].equals(pc.open_cube(original).seconds[0]), "the other cell is kept"


@pytest.mark.parametrize("damage", [truncate, Path.unlink])
def test_an_arrays_description_is_restored(original, tmp_path, damage):
    path = shutil.copytree(original, tmp_path / "cube")
    damage(path / "estimate" / "zarr.json")
    (path / "se" / "c" / f"0.{32 * 'a'}.partial").write_text("left by a killed writer")
    with pytest.warns(pc.DataWarning, match="estimate/zarr.json"):
        assert run_here(STUDY, path).identical(pc.open_cube(original))
    assert not list(path.rglob("*.partial"))


@pytest.mark.parametrize("damage", [truncate, Path.unlink])
def test_the_cubes_own_description_is_restored_but_only_for_its_study(original, tmp_path, damage):
    path = shutil.copytree(original, tmp_path / "cube")
    damage(path / "zarr.json")
    with pytest.raises(pc.RunError, match=r"description zarr\.json is .* Run the study again"):
        pc.open_cube(path)
    with pytest.raises(pc.InputError, match="seed is 7 there"):
        run_here(STUDY, path, seed=8)
    with pytest.warns(pc.DataWarning, match=r"zarr\.json, which has been restored"):
        assert run_here(STUDY, path).identical(pc.open_cube(original))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_users_own_copies_and_arrays_are_not_taken_for_damage(original, tmp_path):
    part = xr.open_zarr(original).isel(periods=[1])
    part.drop_encoding().to_zarr(tmp_path / "part", encoding={"se": {"compressors": None}})
    assert_identical(pc.open_cube(tmp_path / "part"), part)

    path = shutil.copytree(original, tmp_path / "cube")
    notes = zarr.open_group(path, use_consolidated=False).create_array(
        "notes", shape=(2,), dtype="i8", compressors=None, dimension_names=["periods"]
    )
    notes[:] = [4, 2]
    zarr.consolidate_metadata(path)
    assert run_here(STUDY, path, reps=5).notes.values.tolist() == [4, 2]


def test_a_full_disk_is_named_and_the_next_run_goes_on(original, tmp_path, monkeypatch):
    store_set = zarr.storage.LocalStore.set

    async def fill_up(store, key, value):
        if key == "se/c/1/0/0/0":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await store_set(store, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", fill_up)
        with pytest.raises(pc.RunError, match=r"No space left on device.* again to resume"):
            run_here(STUDY, tmp_path / "cube")
    assert pc.summarize(tmp_path / "cube").mean_n.sum("estimator")[:, 0].values.tolist() == [2, 0]
    assert_identical(run_here(STUDY, tmp_path / "cube"), pc.open_cube(original))


@pytest.mark.filterwarnings("ignore:The cube .* was begun with")
def test_a_cube_of_format_1_opens_resumes_and_is_repaired(original, tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "cube")
    old = pc.open_cube(path).load()
    assert old.format_version == 1 and (pc.summarize(old).failure_rate_n == 4).all()
    np.testing.assert_allclose(old.estimate, pc.open_cube(original).estimate, rtol=1e-6)
    grown = run_here(STUDY, path, reps=6).load()
    assert (grown.status == 1).all()
    assert grown.isel(replication=slice(4)).equals(old), "nothing is computed twice"
    truncate(path / "estimate/c/0/0/0/0")
    with pytest.warns(pc.DataWarning, match="damaged"):
        np.testing.assert_allclose(run_here(STUDY, path, reps=6).estimate, grown.estimate, 1e-6)


@pytest.mark.filterwarnings("ignore:The cube .* was begun with")
def test_a_cube_of_format_1_gains_a_cell(tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "cube")
    grown = run_here({**STUDY, "grid": {"periods": [3, 4, 5]}}, path)
    assert (grown.status == 1).all() and grown.sel(periods=[3, 5]).equals(pc.open_cube(FORMAT_1))


def test_no_write_outlives_a_failure_beside_it(tmp_path, monkeypatch):
    """It could land after the next try's, and erase that."""
    store, pending = zarr.storage.LocalStore.set, []

    async def flaky(self, key, value):
        if key.startswith("estimate/c"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        if key.startswith("se/c"):
            pending.append(key)
            await asyncio.sleep(0.3)
            pending.pop()
        await store(self, key, value)

    def try_once(stages):
        stages.plan()
        with pytest.raises(pc.RunError, match="Input/output"):
            stages.compute()
        assert not pending

    monkeypatch.setattr(zarr.storage.LocalStore, "set", flaky)
    execute(make_plan(load_study(STUDY)), tmp_path / "cube", Resources(workers=0), try_once)


def test_a_repair_restores_replications_beyond_those_asked_for(original, tmp_path):
    path = shutil.copytree(original, tmp_path / "cube")
    empty(path / "seconds/c/1/0/0")
    with pytest.warns(pc.DataWarning, match="damaged"):
        assert_identical(run_here(STUDY, path, reps=2), pc.open_cube(original))
