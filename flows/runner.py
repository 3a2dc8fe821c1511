"""Running a study: claim the cube, start what is needed, run the stages, and stop it all again."""

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT

from ..estimators.errors import ConvergenceWarning, InputError, counted
from ..storage.cube import open_cube
from ..storage.schema import CONVERGED_CODES, NOT_RUN
from ..storage.writer import CubeWriter, open_writer
from ..tasks.chunks import Chunk, run_chunk
from .console import say
from .plan import Plan, make_plan
from .server import prefect_runner
from .stages import Executor, InProcessExecutor, Stages
from .study import load_study

MOST_WORKERS = 1024


@dataclass(frozen=True)
class Resources:
    """Where a study runs. None of this can change a result."""

    workers: int | None = None
    scheduler: str | None = None
    direct: bool = False
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("Give a number of local workers or a scheduler, not both.")
        if self.workers is not None and (
            isinstance(self.workers, bool | float) or self.workers not in range(MOST_WORKERS + 1)
        ):
            raise InputError(
                f"workers must be a whole number from 0 to {MOST_WORKERS}, not {self.workers!r}."
            )
        if not isinstance(self.scheduler, str | None):
            raise InputError("scheduler must be an address, such as 'tcp://127.0.0.1:8786'.")


def run(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    data: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    direct: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run a study into a cube, or resume it there, and return the cube.

    Args:
        study: A TOML file, the name of a bundled study, or a dict of the same content.
        out: The cube. By default it is named after the study, in the current folder.
        reps: Replaces the study's ``replications``. Only those not in the cube are computed.
        seed: Replaces the study's ``seed``.
        data: Replaces the data of a resampling study.
        workers: Local worker processes; one for each core by default. 0 fits in this process.
        scheduler: The address of a Dask scheduler to use instead.
        direct: Run the same stages without a Prefect server.
        progress: Show progress on standard error.

    Raises:
        InputError: Before anything is written, if the study is invalid or ``out`` holds
            something else.
    """
    resources = Resources(workers, scheduler, direct, progress)
    plan = make_plan(load_study(study, reps, seed, data))
    return execute(plan, out or default_cube(study), resources)


def default_cube(study: str | os.PathLike[str] | Mapping[str, Any]) -> str:
    return "study.zarr" if isinstance(study, Mapping) else f"{Path(study).stem}.zarr"


def execute(plan: Plan, out: str | os.PathLike[str], resources: Resources) -> xr.Dataset:
    """Compute whatever the cube at ``out`` lacks of ``plan``."""
    if not isinstance(out, str | os.PathLike) or "://" in str(out):
        raise InputError(f"A cube must be at a local path, not '{out}'.")
    path = Path(out).expanduser()
    with open_writer(path, plan.layout) as writer:
        if not writer.is_complete():
            _fill(plan, writer, resources)
        elif resources.progress:
            say(f"The cube {path} already holds every replication.")
    cube = open_cube(path)
    _warn_of_failures(cube, path)
    return cube


def _fill(plan: Plan, writer: CubeWriter, resources: Resources) -> None:
    with ExitStack() as stack:
        # The server starts in the background while kernels compile and workers start.
        run_flow = None if resources.direct else stack.enter_context(prefect_runner())
        stages = Stages(plan, writer, _executor(plan, resources, stack), resources.progress)
        if run_flow is None:
            stages.plan()
            stages.compute()
        else:
            run_flow(stages)


def _executor(plan: Plan, resources: Resources, stack: ExitStack) -> Executor:
    if resources.workers == 0:
        return InProcessExecutor(plan.job)
    from .cluster import executor_on, local_cluster, remote_cluster

    if resources.scheduler is not None:
        client = stack.enter_context(remote_cluster(resources.scheduler))
    else:
        workers = resources.workers or CPU_COUNT
        if resources.progress:
            say(f"Starting {counted(workers, 'worker')}.")
        run_chunk(plan.job, Chunk(0, 0, 1))  # compiles once, into the cache that workers share
        client = stack.enter_context(local_cluster(workers))
    return stack.enter_context(executor_on(client, plan.job))


def _warn_of_failures(cube: xr.Dataset, path: Path) -> None:
    failed = ~cube["status"].isin([NOT_RUN, *CONVERGED_CODES])
    if count := int(failed.sum().compute(scheduler="threads")):
        warnings.warn(
            f"{count:,} of {counted(failed.size, 'fit')} failed. 'panelcube status {path}' gives "
            "the reasons.",
            ConvergenceWarning,
            stacklevel=4,
        )
