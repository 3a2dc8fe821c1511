"""Real Prefect flow runs and real Dask worker processes."""

import json
import os
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from support import processes
from support.cluster import share_done
from support.panels import YOGURT
from support.processes import PANELCUBE, PYTHON, alive, background, succeed, wait_for
from support.studies import SMALL, assert_identical, run_here
from typer.testing import CliRunner

import panelcube as pc
from panelcube.cli import app
from panelcube.storage.status import format_status

REPS = 100


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "small.toml"
    path.write_text(SMALL.replace("replications = 12", f"replications = {REPS}"))
    return path


@pytest.fixture(scope="module")
def expected(study):
    return run_here(study, study.with_suffix(".zarr"))


def test_the_cube_does_not_depend_on_how_it_was_run(study, expected, tmp_path):
    flags = ["--workers", 1, "--direct"]
    done = succeed([*PANELCUBE, "run", study, "--out", tmp_path / "cube", *flags])
    assert_identical(pc.open_cube(tmp_path / "cube"), expected)
    assert "coverage" in done.stdout and "remaining" in done.stderr
    assert "Traceback" not in done.stderr and "Warning" not in done.stderr


def test_a_script_needs_no_main_guard_and_prefect_records_its_run(
    study, expected, tmp_path, private_prefect
):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, panelcube as pc\n"
        "print('started')\n"
        f"pc.run({str(study)!r}, 'unguarded.zarr', workers=2)\n"
        "print(os.environ.get('MALLOC_TRIM_THRESHOLD_'))\n"
    )
    assert succeed([*PYTHON, script], cwd=tmp_path).stdout.split() == ["started", "None"]
    assert_identical(pc.open_cube(tmp_path / "unguarded.zarr"), expected)
    with closing(sqlite3.connect(private_prefect / "prefect.db")) as database:
        query = "select id, state_type from flow_run where name = 'unguarded'"
        [(run, state)] = database.execute(query).fetchall()
        query = "select type, data from artifact where flow_run_id = ?"
        artifacts = dict(database.execute(query, [run]))
        assert state == "COMPLETED" and set(artifacts) == {"progress", "table"}
        assert float(artifacts["progress"]) == 100
        tasks = database.execute("select state_type from task_run where flow_run_id = ?", [run])
        assert tasks.fetchall() == [("COMPLETED",)] * 3


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_run_stopped_half_way_leaves_no_process_and_resumes(study, expected, tmp_path, how):
    """The run is far too long to end by itself, and only its beginning is resumed."""
    path = tmp_path / "cube"
    command = [*PANELCUBE, "run", study, "--out", path, "--workers", 2, "--reps", 50 * REPS]
    with background(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        wait_for(lambda: (path / "status" / "c").exists())
        family = process.children(recursive=True)
        sockets = [c for member in (process, *family) for c in member.net_connections()]
        wait_for(lambda: share_done(path, REPS) > 0.1)
        (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)  # as a terminal would
        process.wait(30)
        wait_for(lambda: not alive(family), 30)
        message = process.stderr.read()
    assert len(family) >= 5, "a server, and two workers with a process each for their fits"
    assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    if how == signal.SIGINT:
        assert process.returncode == 130 and "again to resume" in message
        assert "Traceback" not in message

    stopped = pc.open_cube(path).load()
    assert 0.1 < share_done(path, REPS) < 1
    assert "incomplete" in format_status(stopped)
    with pytest.warns(pc.DataWarning, match=f"still incomplete.* --reps {50 * REPS}"):
        run_here(study, path)
    assert_identical(pc.open_cube(path).isel(replication=slice(REPS)), expected)
    assert ((pc.open_cube(path).seconds == stopped.seconds) | (stopped.status == 0)).all()


def test_a_lost_prefect_server_is_named_and_the_results_are_kept(study, expected, tmp_path):
    """Its port then hangs up on every caller, since Prefect waits long for a closed one."""
    path = tmp_path / "cube"
    command = [*PANELCUBE, "run", study, "--out", path, "--workers", 0]
    impatient = {**os.environ, "PREFECT_CLIENT_MAX_RETRIES": "0"}
    with background(command, stderr=subprocess.PIPE, text=True, env=impatient) as process:
        wait_for(lambda: (path / "status" / "c").exists())
        [server] = [one for one in process.children() if "temporary_server" in one.cmdline()[-1]]
        [address] = [c.laddr for c in server.net_connections() if c.status == psutil.CONN_LISTEN]
        process.suspend()
        server.kill()
        wait_for(lambda: not alive([server]) and server.num_threads() == 1)
        with processes.hanging_up(tuple(address)):
            process.resume()
            message = process.communicate(timeout=400)[1]
    assert process.returncode == 4 and "\nError: Lost the Prefect server" in message
    assert "Traceback" not in message and "EventsWorker" not in message
    assert_identical(pc.open_cube(path), expected)


def test_ctrl_c_while_workers_start_is_as_clean(study, tmp_path):
    command = [*PANELCUBE, "run", study, "--out", tmp_path / "cube", "--workers", 2, "--direct"]
    with background(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        wait_for(lambda: len(process.children()) > 1)
        family = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        message = process.communicate(timeout=60)[1]
        wait_for(lambda: not alive(family), 30)
    assert process.returncode == 130 and "Traceback" not in message


def test_a_bootstrap_on_the_cluster_of_the_deploy_script(tmp_path):
    port = processes.free_port()
    script = Path(__file__).parents[2] / "deploy" / "local-cluster.sh"
    scripts = {**os.environ, "PATH": f"{Path(PYTHON[0]).parent}:{os.environ['PATH']}"}
    resample = [*PANELCUBE, "resample", "yogurt", YOGURT, "--method", "pcml", "--unit", "id"]
    resample += ["--time", "t", "--reps", 60, "--json", "--direct"]
    with background([script, 1, port], env=scripts, cwd=tmp_path):
        address = f"tcp://127.0.0.1:{port}"
        remote = succeed([*resample, "--scheduler", address, "--out", tmp_path / "remote"])
    flags = [*resample[len(PANELCUBE) :], "--workers", 0, "--out", tmp_path / "here"]
    here = CliRunner().invoke(app, list(map(str, flags)))
    assert json.loads(remote.stdout) == json.loads(here.stdout)
    assert_identical(pc.open_cube(tmp_path / "remote"), pc.open_cube(tmp_path / "here"))


@pytest.mark.parametrize("service", ["Dask scheduler", "Prefect server"])
def test_a_service_that_is_down_is_named_and_nothing_is_written(study, tmp_path, service):
    nowhere = f"127.0.0.1:{processes.free_port()}"
    environment = {**os.environ, "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
    flags = ["--scheduler", f"tcp://{nowhere}", "--direct"]
    if service == "Prefect server":
        environment["PREFECT_API_URL"], flags = f"http://{nowhere}/api", []
    done = processes.run(
        [*PANELCUBE, "run", study, "--out", "new/cube", *flags], env=environment, cwd=tmp_path
    )
    assert done.returncode == 2 and service in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())
