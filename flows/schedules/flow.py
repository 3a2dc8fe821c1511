"""The flow that a deployment runs. Deployments name it by this module's path, so that must stay."""

from datetime import UTC, datetime
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import Cancelled, Completed, Failed

from ...estimators.errors import InputError, unknown
from ...estimators.summary import format_number
from ...storage.drift import Drift
from ...storage.errors import RunError
from ...storage.locks import claim
from .. import study_flow
from ..console import say
from ..runner import execute
from ..stages import Stages
from .entries import read_entries
from .history import Turn, find_drift, next_turn


@flow(name="panelcube-schedule", persist_result=False)
def scheduled_study(file: str, name: str) -> Any:
    """Run the study `name` of a schedule file, publish its summary, and fail if it has drifted."""
    try:
        turn, drift = _run(file, name)
    except (InputError, RunError) as error:
        say(f"{name}: failed. {error}")
        return Failed(message=str(error))
    except KeyboardInterrupt:
        return Cancelled(message="Stopped by Ctrl-C.")
    except Exception as error:
        say(f"{name}: failed with {error!r}. Prefect's log of the run has the traceback.")
        raise
    say(f"{name}: wrote {turn.cube}. {drift}")
    return Failed(name="Drifted", message=str(drift)) if drift else Completed(message=str(drift))


def _run(file: str, name: str) -> tuple[Turn, Drift]:
    entries = read_entries(file)  # afresh, so that an edit needs no restart
    if name not in entries:
        raise unknown("study", name, entries, f" in '{file}'")
    entry, key = entries[name], name.lower().replace("_", "-")
    # Prefect's limit holds within one deployment; this holds whoever started the other run.
    with claim(entry.folder / name, say):
        turn = next_turn(name, entry, flow_run.scheduled_start_time or datetime.now(UTC))
        execute(turn.plan, turn.cube, entry.resources, _fill, entry.recompute)
        study_flow.summarise(turn.cube, key)  # type: ignore[unused-coroutine]
        return turn, _check(turn, key)


def _fill(stages: Stages) -> None:
    study_flow.plan(stages)
    study_flow.compute(stages)


def _check(turn: Turn, key: str) -> Drift:
    @task(cache_policy=NO_CACHE, persist_result=False)
    def check() -> Drift:
        drift = find_drift(turn)
        if len(drift.table):
            numbers = drift.table[["ours", "theirs", "p"]].map(format_number)
            study_flow.publish(drift.table.assign(**numbers), str(drift), f"{key}-drift")
        return drift

    return check()
