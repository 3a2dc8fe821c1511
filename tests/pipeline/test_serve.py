"""Schedules: one real stack that runs by itself, and the rules of what each run does."""

import json
import os
import signal
import subprocess
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import zarr
from support.cluster import cluster_in
from support.processes import (
    PANELCUBE,
    alive,
    ask_prefect,
    background,
    call_prefect,
    prefect_server,
    succeed,
    wait_for,
)
from support.studies import SMALL, assert_identical, run_here

import panelcube as pc
from panelcube.flows.runner import Resources, execute
from panelcube.flows.schedules.entries import read_entries
from panelcube.flows.schedules.history import find_drift, next_turn

STUDY = SMALL.replace("[3, 5]", "[4]").replace("[0, 1]", "[0.5]")
CHEAP = STUDY.replace('[estimators.pcml]\nmethod = "pcml"\n', "")
MONDAY = datetime(2030, 1, 7, 2, tzinfo=UTC)


def test_a_deployment_runs_on_its_interval_with_no_one_triggering_it(tmp_path):
    """The server, the scheduler, a worker and ``serve`` are separate processes."""
    (tmp_path / "study.toml").write_text('published = "paper.csv"' + STUDY)
    figure = "estimator,parameter,measure,value,replications\npcml,x,mean,{},1000"
    (tmp_path / "paper.csv").write_text(figure.format("1.00"))

    def runs(*states):
        """Other tests leave theirs in the same database."""
        ours = [run for run in ask_prefect(api, "flow_runs") if run["id"] not in earlier]
        return [run for run in ours if run["state_name"] in states]

    def flows():
        children = alive(psutil.Process(serving.pid).children())
        with suppress(psutil.Error):
            return [one for one in children if "resource_tracker" not in " ".join(one.cmdline())]
        return children

    with cluster_in(tmp_path) as cluster, prefect_server() as api:
        cluster.staff(1)
        earlier = {run["id"] for run in ask_prefect(api, "flow_runs")}
        (tmp_path / "schedules.toml").write_text(
            "[studies.Often]\nstudy = 'study.toml'\ninterval = '3 s'\ntimezone = 'Europe/Rome'\n"
            f"scheduler = '{cluster.address}'"
        )
        environment = {**os.environ, "PREFECT_API_URL": api, "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
        command = [*PANELCUBE, "serve", tmp_path / "schedules.toml"]
        with background(
            command, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
        ) as serving:
            wait_for(lambda: list(tmp_path.glob("cubes/Often-*")) or serving.poll(), 400)
            (tmp_path / "paper.csv").write_text(figure.format("5.00"))
            [drifted, *_] = wait_for(
                lambda: runs("Drifted", "Failed", "Crashed") or serving.poll(), 400, pause=1
            )
            # Ctrl-C while a run's process is importing, where it would answer with a traceback.
            ending = set(flows())
            [starting, *_] = wait_for(lambda: set(flows()) - ending, 400)
            wait_for(lambda: starting.cpu_times().user > 0.3)
            os.killpg(serving.pid, signal.SIGINT)
            said = serving.communicate(timeout=60)[1]
            wait_for(lambda: not alive([starting]), 30)
        [completed], skipped = runs("Completed"), runs("Cancelled")
        by_hand = [*PANELCUBE, "run", "study.toml", "--out", "by-hand", "--workers", 0]
        succeed(by_hand, env=environment, cwd=tmp_path)
        assert "by-hand" in [run["name"] for run in runs("Completed")]
        [deployment] = ask_prefect(api, "deployments")
        artifacts = ask_prefect(api, "artifacts")
        # As after a reboot in the middle of a run: its slot is taken, and nobody holds its lock.
        slot = f"{api}/v2/concurrency_limits/{deployment['global_concurrency_limit']['id']}"
        call_prefect("PATCH", slot, json={"active_slots": 1})
        with background(command, env=environment, start_new_session=True):
            wait_for(lambda: call_prefect("GET", slot).json()["active_slots"] == 0, 200, pause=0.5)

    assert (
        completed["auto_scheduled"] and "No drift in 1 comparison" in completed["state"]["message"]
    )
    assert drifted["state_type"] == "FAILED" and drifted["state"]["message"] in said
    assert "Drift in 1 of 12 comparisons: the mean of x by pcml" in drifted["state"]["message"]
    assert skipped and completed["end_time"] < drifted["start_time"], "runs never overlap"
    assert deployment["paused"] and "Traceback" not in said and said.endswith("Stopped.\n")
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/Rome"
    tables = {one["key"]: one["data"] for one in artifacts if one["flow_run_id"] == completed["id"]}
    assert set(tables) == {None, "often", "often-published", "often-drift"}
    assert [row["n"] for row in json.loads(tables["often"])] == ["12"] * 3
    for cube in sorted(tmp_path.glob("cubes/Often-*"))[:2]:
        assert_identical(pc.open_cube(cube), pc.open_cube(tmp_path / "by-hand"))


@pytest.fixture
def take_turn(tmp_path):
    """Do what one scheduled run does, here and now. Gives its turn and its drift."""

    def call(day, study=STUDY, settings=""):
        (tmp_path / "study.toml").write_text(study)
        (tmp_path / "at.toml").write_text(
            f"[studies.n]\nstudy = 'study.toml'\nreps = 30\n{settings}"
        )
        turn = next_turn("n", read_entries(tmp_path / "at.toml")["n"], MONDAY + timedelta(days=day))
        execute(turn.plan, turn.cube, Resources(workers=0, direct=True, progress=False))
        return turn, find_drift(turn)

    return call


def test_a_dated_cube_is_held_against_the_last_whole_one(take_turn, tmp_path):
    turn, drift = take_turn(0)
    assert turn.cube.address == str(tmp_path / "cubes" / "n-20300107T020000Z.zarr")
    assert str(drift) == "No drift in 0 comparisons."
    assert str(take_turn(1, settings="seed = 1")[1]) == "No drift in 11 comparisons."
    (tmp_path / "cubes" / "n-20300109T020000Z.zarr").mkdir()  # a run that was killed
    drift = take_turn(3, STUDY.replace("units = 120", "units = 120\nbeta = 2"))[1]
    assert drift and "the mean of x by " in str(drift) and "n-20300108T020000Z" in str(drift)


def test_a_standing_cube_grows_and_finishes_a_broken_run_first(take_turn, tmp_path):
    def grow():
        turn, drift = take_turn(0, settings="standing = true")
        return pc.open_cube(turn.cube).sizes["replication"], turn.first_new, str(drift)

    assert grow() == (30, 0, "No drift in 0 comparisons.")
    assert grow() == (60, 30, "No drift in 11 comparisons.")
    (tmp_path / "cubes/n.zarr/status/c/0/0/0/0").unlink()
    assert grow() == (60, 30, "No drift in 11 comparisons.")
    whole = run_here(tmp_path / "study.toml", tmp_path / "whole", reps=60)
    assert_identical(pc.open_cube(tmp_path / "cubes/n.zarr"), whole)


@pytest.mark.parametrize("cut_at", ["se/zarr.json", "zarr.json", "status/c/0/0/0/0"])
def test_a_standing_cube_that_is_cut_off_while_growing_adds_its_step_once(
    take_turn, tmp_path, monkeypatch, cut_at
):
    store_set, settings = zarr.storage.LocalStore.set, "standing = true"

    async def set_or_stop(store, key, value):
        if key == cut_at:
            raise OSError("cut short")
        await store_set(store, key, value)

    before = pc.open_cube(take_turn(0, CHEAP, settings)[0].cube).load()
    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", set_or_stop)
        with pytest.raises(pc.RunError, match="cut short"):
            take_turn(1, CHEAP, settings)
    turn, drift = take_turn(2, CHEAP, settings)
    cube = pc.open_cube(turn.cube)
    assert turn.first_new == 30 and not drift
    assert cube.isel(replication=slice(30)).equals(before)
    assert_identical(cube, run_here(tmp_path / "study.toml", tmp_path / "whole", reps=60))


def test_a_standing_cube_whose_cell_met_its_target_is_whole_and_does_not_drift(take_turn):
    with pytest.warns(pc.ConvergenceWarning, match="hit the cap of 30"):
        take_turn(0, "target_mcse = 1e-9" + CHEAP, "standing = true")
    for total in (60, 90, 120, 150):
        turn, drift = take_turn(0, "target_mcse = 1" + CHEAP, "standing = true")
        assert turn.plan.layout.replications == total and not drift
    assert int(pc.summarize(turn.cube.address).failure_rate_n.max()) == 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL, "is a study. A schedule file names it"),
        ("", r"needs a table for each study"),
        ("[study.a]", "Did you mean 'studies'"),
        ("[studies.a]\ncron = '* * * * *'", "no 'study'"),
        ("[studies.'a/b']\nstudy = 'quickstart'", "letters, digits"),
        ("[studies.a]\nstudy = 'quickstart'\nintervall = '1h'", "Did you mean 'interval'"),
        ("[studies.a]\nstudy = 'quickstart'\ninterval = 'weekly'", "such as '90 s'"),
        ("[studies.a]\nstudy = 'quickstart'\ninterval = '60'", "such as '90 s'"),
        ("[studies.a]\nstudy = 'quickstart'\ninterval = '1h'\ncron = '* * * * *'", "not both"),
        ("[studies.a]\nstudy = 'quickstart'\ntimezone = 'Europe/Roma'", "'Europe/Rome'"),
    ],
)
def test_a_bad_schedule_file_is_refused(tmp_path, text, message):
    (tmp_path / "at.toml").write_text(text)
    with pytest.raises(pc.InputError, match=message):
        read_entries(tmp_path / "at.toml")
