"""Cubes on an S3 server that the test starts, and on other fsspec file systems."""

import logging
import os
import tomllib

import fsspec
import httpx
import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from moto.server import ThreadedMotoServer
from support.processes import PANELCUBE, succeed
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc
from panelcube.storage import growth, locks
from panelcube.storage.location import Location
from panelcube.storage.tables import format_summary_table

STUDY = {**tomllib.loads(SMALL), "grid": {"periods": [3]}, "replications": 6}
SECRET = "dummy-secret-key"


@pytest.fixture(scope="module", autouse=True)
def s3():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server.start()
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        for name, value in {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        httpx.put(f"{endpoint}/results", trust_env=False).raise_for_status()
        yield fsspec.filesystem("s3", skip_instance_cache=True, use_listings_cache=False)
        server.stop()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return run_here(STUDY, tmp_path_factory.mktemp("local") / "cube")


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.5)


def test_a_study_runs_to_resumes_from_and_is_summarised_from_s3(s3, expected):
    address = "s3://results/nested/study.zarr"
    begun = run_here(STUDY, address, reps=2).load()
    cube = run_here(STUDY, address)
    assert_identical(cube, expected)
    assert cube.seconds.isel(replication=slice(2)).equals(begun.seconds)
    printed = succeed([*PANELCUBE, "summary", address])
    assert (printed.stdout.strip("\n"), printed.stderr) == (
        format_summary_table(pc.summarize(expected)),
        "",
    )
    assert_identical(xr.open_zarr(address), expected)
    assert s3.ls("results/nested") == ["results/nested/study.zarr"], "the lease is given up"
    assert not any(SECRET.encode() in s3.cat_file(file) for file in s3.find("results"))

    s3.rm_file("results/nested/study.zarr/estimate/c/0/0/0/0")
    with pytest.raises(pc.RunError, match="damaged"):
        pc.summarize(address)
    with pytest.warns(pc.DataWarning, match="damaged"):
        assert_identical(run_here(STUDY, address), expected)
    with pytest.raises(pc.InputError, match="belongs to another study"):
        run_here(STUDY, address, seed=1)


def test_a_cube_on_s3_grows_even_if_that_is_cut_short(s3, expected, monkeypatch):
    address = "s3://results/growing.zarr"
    fewer = {**STUDY, "estimators": {"static": STUDY["estimators"]["static"]}}
    begun = run_here(fewer, address).load()

    async def cut_off(*_):
        raise ConnectionResetError

    with monkeypatch.context() as patch:
        patch.setattr(growth, "_copy", cut_off)
        with pytest.raises(pc.RunError, match="again to resume"):
            run_here(STUDY, address)
    assert not s3.exists("results/growing.zarr/estimate"), "only the staged cube has the fits"
    cube = run_here(STUDY, address)
    assert_identical(cube, expected)
    assert cube.seconds.sel(estimator=["static"]).equals(begun.seconds)
    assert not [file for file in s3.find("results/growing.zarr") if "/.growing" in file]


def test_a_second_writer_is_refused_while_the_first_lives(s3):
    holding = locks.claim(Location.of("s3://results/busy.zarr"), print)
    with holding, pytest.raises(pc.InputError, match="Another run is writing"):
        run_here(STUDY, "s3://results/busy.zarr")
    assert not s3.exists("results/busy.zarr")


def test_a_dead_writers_lease_lapses(s3, short_lease):
    s3.pipe_file("results/.orphan.zarr.panelcube-lock", b"0123 0.0\n")
    said = []
    with locks.claim(Location.of("s3://results/orphan.zarr"), said.append) as confirm:
        confirm()
    assert "is locked. Waiting" in said[0]
    assert not s3.exists("results/.orphan.zarr.panelcube-lock")


def test_a_writer_that_stalled_and_lost_its_lease_writes_no_more(s3, monkeypatch):
    monkeypatch.setattr(locks._Lease, "_keep", lambda self, ended: None)
    with locks.claim(Location.of("s3://results/lost.zarr"), print) as confirm:
        s3.pipe_file("results/.lost.zarr.panelcube-lock", b"successor 0.0\n")
        monkeypatch.setattr(locks, "LEASE_SECONDS", 0.0)
        with pytest.raises(pc.RunError, match="took over"):
            confirm()
    assert s3.cat_file("results/.lost.zarr.panelcube-lock") == b"successor 0.0\n"


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("s3://absent/cube.zarr", "Cannot write a cube at 's3://absent/cube.zarr': .*bucket"),
        ("s3://results", "not a panelcube cube|Name a folder"),
        (f"s3://dummy:{SECRET}@results/cube.zarr", "through the environment"),
        (f"s3://results/cube.zarr?token={SECRET}", "through the environment"),
    ],
)
def test_a_bad_address_is_refused_without_showing_a_secret(address, message):
    with pytest.raises(pc.InputError, match=message) as refusal:
        run_here(STUDY, address)
    assert SECRET not in str(refusal.value)


def test_a_file_system_with_real_folders(expected, tmp_path):
    class Mounted(LocalFileSystem):
        protocol = "mounted"

        @classmethod
        def _strip_protocol(cls, path):
            return path.removeprefix("mounted://")

    fsspec.register_implementation("mounted", Mounted, clobber=True)
    run_here(STUDY, f"mounted://{tmp_path}/new/cube", reps=2)
    run_here(STUDY, f"mounted://{tmp_path}/new/cube")
    assert_identical(pc.open_cube(f"file://{tmp_path}/new/cube"), expected)
    wider = run_here({**STUDY, "grid": {"periods": [4, 3]}}, f"mounted://{tmp_path}/new/cube")
    assert_identical(wider.sel(periods=[3]), expected)
