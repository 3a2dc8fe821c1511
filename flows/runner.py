"""Running a study: claim the cube, start what is needed, run the stages, and stop it all again."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr
from dask.system import CPU_COUNT

from ..estimators.errors import ConvergenceWarning, DataWarning, InputError, counted
from ..storage.cube import open_cube
from ..storage.location import Location
from ..storage.precision import describe_capped, waiting
from ..storage.summaries import summarize
from ..storage.writer import CubeWriter, open_writer
from .agenda import Agenda
from .console import say
from .imports import importing
from .plan import Plan, make_plan
from .recomputing import Recompute, choose_outdated, name_estimators
from .server import prefect_runner
from .server_process import ServerProcess
from .stages import Executor, InProcessExecutor, Stages
from .study import load_study

if TYPE_CHECKING:
    from distributed import Client

MOST_WORKERS = 1024


@dataclass(frozen=True)
class Resources:
    """Where a study runs. None of this can change a result."""

    workers: int | None = None
    scheduler: "str | Client | None" = None
    direct: bool = False
    progress: bool = True
    server: ServerProcess | None = None  # a temporary one that was given a head start

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("Give a number of local workers or a scheduler, not both.")
        if self.workers is not None and (
            isinstance(self.workers, bool | float) or self.workers not in range(MOST_WORKERS + 1)
        ):
            raise InputError(
                f"workers must be a whole number from 0 to {MOST_WORKERS}, not {self.workers!r}."
            )


class Finished(NamedTuple):
    cube: xr.Dataset
    published: xr.Dataset | None  # the summary, if the flow has made one

    def summary(self) -> xr.Dataset:
        return summarize(self.cube) if self.published is None else self.published


def run(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    data: Any = None,
    recompute: Recompute = False,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    direct: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run a study into a cube, or resume it there, and return the cube.

    Args:
        study: A TOML file, the name of a bundled study, or a dict of the same content.
        out: The cube: a path, or an address such as ``s3://bucket/study.zarr``. By default it is
            named after the study, in the current folder.
        reps: Replaces the study's ``replications``. Only those not in the cube are computed.
        seed: Replaces the study's ``seed``.
        data: Replaces the data of a resampling study.
        recompute: The label of an estimator whose method has been corrected since the cube was
            computed, several labels, or True for all such. Their fits are computed again.
        workers: Local worker processes; one for each core by default. 0 fits in this process.
        scheduler: A ``distributed.Client``, or the address of a Dask scheduler, to use instead.
            Either of these two replaces the study's ``[cluster]``.
        direct: Run the same stages without a Prefect server.
        progress: Show progress on standard error.

    Raises:
        InputError: Before anything is written, if the study is invalid or ``out`` holds
            something else.
        RunError: If the cube's storage or the cluster fails. The same call then resumes.
    """
    resources = Resources(workers, scheduler, direct, progress)
    plan = make_plan(load_study(study, reps, seed, data), isolated=workers != 0)
    return execute(plan, out or default_cube(study), resources, recompute=recompute).cube


def default_cube(study: str | os.PathLike[str] | Mapping[str, Any]) -> str:
    return "study.zarr" if isinstance(study, Mapping) else f"{Path(study).stem}.zarr"


def execute(
    plan: Plan,
    out: str | os.PathLike[str] | Location,
    resources: Resources,
    run_stages: Callable[[Stages], None] | None = None,
    recompute: Recompute = False,
) -> Finished:
    """Compute whatever the cube at ``out`` lacks of ``plan``.

    A caller that is itself a flow gives ``run_stages``, which then runs them as its own tasks.
    """
    path, summary = Location.of(out), None
    named = name_estimators(recompute, plan.layout.estimators)
    try:
        with open_writer(path, plan.layout, say) as writer:
            again = choose_outdated(writer, named, resources.progress)
            if again or _has_work(plan, writer):
                summary = _fill(plan, writer, resources, run_stages, again)
            elif resources.progress:
                say(f"The cube {path} already holds every replication.")
            fits, failed = writer.count_fits()
            asked, room = writer.replications, writer.room
    except KeyboardInterrupt as stop:
        stop.add_note(f"Run the same study again to resume {path}.")
        raise
    cube = open_cube(path)
    if failed:
        message = f"{failed:,} of {counted(fits, 'fit')} failed. 'panelcube status {path}' gives "
        warnings.warn(message + "the reasons.", ConvergenceWarning, stacklevel=3)
    if capped := describe_capped(cube):
        advice = "Raise 'replications' to go on, unless the fits there fail or lack the measure."
        warnings.warn(f"{capped} {advice}", ConvergenceWarning, stacklevel=3)
    if asked < room and waiting(cube).any().compute(scheduler="threads"):
        warnings.warn(
            f"The cube has room for {room:,} replications, and this run asked for {asked:,}, so it "
            f"is still incomplete. To fill it, run the study with --reps {room}.",
            DataWarning,
            stacklevel=3,
        )
    return Finished(cube, summary)


def _has_work(plan: Plan, writer: CubeWriter) -> bool:
    if not writer.is_laid_out():
        return True
    writer.lay_out()  # the published figures may have changed
    return any(Agenda(plan, writer).begin())


def _fill(
    plan: Plan,
    writer: CubeWriter,
    resources: Resources,
    run_stages: Callable[[Stages], None] | None,
    recompute: list[str],
) -> xr.Dataset | None:
    with ExitStack() as stack:
        if run_stages is None and resources.direct:
            run_stages = _directly
        elif run_stages is None:  # a server starts in the background while the workers start
            run_stages = stack.enter_context(prefect_runner(resources.server))
        executor = _executor(plan, resources, stack)
        stages = Stages(plan, writer, executor, resources.progress, recompute)
        run_stages(stages)
    return stages.summary


def _directly(stages: Stages) -> None:
    stages.plan()
    stages.compute()


def _executor(plan: Plan, resources: Resources, stack: ExitStack) -> Executor:
    if resources.workers == 0:
        return InProcessExecutor(plan.job)
    with importing():
        from .cluster import local_cluster, named_cluster, running_cluster
        from .executor import executor_on

    if resources.scheduler is not None:
        cluster = running_cluster(resources.scheduler)
    else:
        if resources.workers is None and plan.cluster is not None:
            cluster, name = named_cluster(plan.cluster), plan.cluster.type
        else:
            workers = resources.workers or CPU_COUNT
            cluster, name = local_cluster(workers), counted(workers, "worker")
        if resources.progress:
            say(f"Starting {name}.")
    return stack.enter_context(executor_on(stack.enter_context(cluster), plan))
