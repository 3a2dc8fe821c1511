"""The Prefect flow: the stages as tasks, with retries, progress and a summary artifact.

A Prefect task costs some twenty times as much as a Dask task, so chunks stay plain Dask futures.
"""

import time
from contextlib import suppress
from contextvars import copy_context
from threading import Thread
from typing import Any

import pandas as pd
import xarray as xr
from prefect import flow, task
from prefect.artifacts import (
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State

from ..estimators.errors import InputError
from ..storage.cube import open_cube
from ..storage.location import Location
from ..storage.published.comparison import compare_published, comparison_text
from ..storage.revisions import outdated_in
from ..storage.summaries import summarize
from ..storage.tables import main_columns
from .stages import ClusterError, Stages

_SECONDS_BETWEEN_REPORTS = 10.0
_ARTIFACT_ROWS = 1000


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    """Whether trying again could help. It cannot if the cluster is gone, or of another release."""
    return not isinstance(state.data, InputError | ClusterError)


def publish(table: pd.DataFrame, description: str, key: str | None = None) -> None:
    """Under a ``key``, Prefect shows the tables of successive runs as one history."""
    if len(table) > _ARTIFACT_ROWS:
        description += f" (the first {_ARTIFACT_ROWS:,} of {len(table):,} rows)"
    create_table_artifact(table.head(_ARTIFACT_ROWS).to_dict("records"), key, description)


@task(cache_policy=NO_CACHE, persist_result=False)
def plan(stages: Stages) -> None:
    stages.plan()


@task(
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=2,
    retry_delay_seconds=2,
    retry_condition_fn=_may_pass,
)
def compute(stages: Stages) -> None:
    """A retry resumes from the cube."""
    artifact = create_progress_artifact(0.0, description="Replications done")
    last_report, sender = time.monotonic(), Thread()

    def send(share: float) -> None:
        with suppress(Exception):
            update_progress_artifact(artifact, 100 * share)  # type: ignore[arg-type]

    def report(share: float) -> None:
        """From a thread, since Prefect waits long for a server that is away, and fits must not."""
        nonlocal last_report, sender
        if time.monotonic() - last_report > _SECONDS_BETWEEN_REPORTS and not sender.is_alive():
            sender = Thread(target=copy_context().run, args=(send, share), daemon=True)
            sender.start()
            last_report = time.monotonic()

    stages.compute(report)
    if sender.is_alive():
        sender.join()
    send(1.0)


@task(cache_policy=NO_CACHE, persist_result=False)
def summarise(path: Location, key: str | None = None) -> xr.Dataset:
    cube = open_cube(path)
    summary = summarize(cube)
    description = ". ".join([f"Summary of {path}", *map(str, outdated_in(cube))])
    publish(main_columns(summary), description, key)
    if "published" in cube.attrs:
        comparison = comparison_text(compare_published(cube))
        publish(comparison, f"{path} beside the published figures", key and f"{key}-published")
    return summary


@flow(name="panelcube-study", validate_parameters=False, persist_result=False)
def study_flow(stages: Stages) -> None:
    """Lay out a cube, fit what it lacks, and publish its summary."""
    plan(stages)
    compute(stages)
    stages.summary = summarise(stages.path)  # type: ignore[assignment]
