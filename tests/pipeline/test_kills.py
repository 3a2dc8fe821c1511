"""SIGKILL at random moments, then a rerun. benchmarks/kills.py does a hundred such rounds."""

import random

import pytest
from support.cluster import VICTIMS, cluster_in, kill_and_rerun
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc


@pytest.fixture(scope="module")
def setting(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kills")
    study = folder / "study.toml"
    study.write_text(SMALL.replace("replications = 12", "replications = 60"))
    with cluster_in(folder) as cluster:
        yield cluster, study, run_here(study, folder / "undisturbed")


@pytest.mark.parametrize("victim", VICTIMS)
def test_a_kill_and_a_rerun_give_the_undisturbed_cube(setting, tmp_path, victim):
    cluster, study, expected = setting
    kill_and_rerun(cluster, study, tmp_path / "cube", victim, random.Random(victim))
    assert_identical(pc.open_cube(tmp_path / "cube"), expected)
    if victim == "scheduler":
        return
    with cluster.client() as client:
        held = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.worker_plugins))
    assert not [name for name in held if "panelcube" in name], "no job is left on the cluster"
