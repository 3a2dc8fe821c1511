"""The Prefect flow: the stages as tasks, with retries, progress and a summary artifact.

A Prefect task costs some twenty times as much as a Dask task, so chunks stay plain Dask futures.
"""

import time

from prefect import flow, task
from prefect.artifacts import (
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE

from ..storage.summaries import summarize
from ..storage.tables import main_columns
from .stages import Stages

_SECONDS_BETWEEN_REPORTS = 5.0
_ARTIFACT_ROWS = 1000


@task(cache_policy=NO_CACHE, persist_result=False)
def plan(stages: Stages) -> None:
    stages.plan()


@task(cache_policy=NO_CACHE, persist_result=False, retries=2, retry_delay_seconds=2)
def compute(stages: Stages) -> None:
    """A retry resumes from the cube."""
    artifact = create_progress_artifact(0.0, description="Replications done")
    last_report = time.monotonic()

    def report(share: float) -> None:
        nonlocal last_report
        if share == 1 or time.monotonic() - last_report > _SECONDS_BETWEEN_REPORTS:
            update_progress_artifact(artifact, 100 * share)  # type: ignore[arg-type]
            last_report = time.monotonic()

    stages.compute(report)


@task(cache_policy=NO_CACHE, persist_result=False)
def summarise(stages: Stages) -> None:
    table = main_columns(summarize(stages.path)).head(_ARTIFACT_ROWS)
    create_table_artifact(table.to_dict("records"), description=f"Summary of {stages.path.name}")


@flow(name="panelcube-study", validate_parameters=False, persist_result=False)
def study_flow(stages: Stages) -> None:
    """Lay out a cube, fit what it lacks, and publish its summary."""
    plan(stages)
    compute(stages)
    summarise(stages)
