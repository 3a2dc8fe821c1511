"""``panelcube serve``: register a schedule file's studies, and run them as they fall due."""

import asyncio
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

from ...estimators.errors import InputError
from ...storage.identity import check_destination
from ...storage.location import Location
from ...storage.locks import claim
from ...storage.paths import user_path
from ..console import say
from ..imports import importing
from ..server import lasting_server
from ..server_process import set_defaults
from .entries import Entry, blaming, read_entries

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment
    from prefect.runner import Runner

_STDERR = 2


def serve(file: str) -> None:
    """Serve until stopped. Everything is checked first, so no mistake waits for the night."""
    entries = read_entries(file)
    set_defaults()
    with importing():
        from prefect.runner import Runner

    deployments = []
    for name, entry in entries.items():
        with blaming(name):
            deployments.append(_deployment(user_path(file).absolute(), name, entry))
    os.environ["PYTHONSAFEPATH"] = "1"  # a run must not import from the folder it starts in
    with lasting_server() as url:
        runner = Runner(name="panelcube", prefetch_seconds=0, limit=None)
        for deployment, (name, entry) in zip(deployments, entries.items(), strict=True):
            free_slot(runner.add_deployment(deployment), entry.folder / name)
            say(f"{name}: {_timing(entry)}, into {entry.folder}")
        say(f"Serving on {url}. Ctrl-C stops, and pauses the schedules.")
        with _restored_stderr():
            asyncio.run(_serve(runner))


async def _serve(runner: "Runner") -> None:
    """A terminal's Ctrl-C also reaches each run's process. One that is just starting or ending
    answers with a traceback, so from then on what Prefect passes on from them is dropped."""
    stop = signal.getsignal(signal.SIGINT)  # asyncio's

    def mute_and_stop(number: int, frame: FrameType | None) -> None:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), _STDERR)
        stop(number, frame)  # type: ignore[misc, operator]

    if callable(stop):
        signal.signal(signal.SIGINT, mute_and_stop)
    await runner.start()


@contextmanager
def _restored_stderr() -> Iterator[None]:
    kept, handler = os.dup(_STDERR), signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        sys.stderr.flush()
        os.dup2(kept, _STDERR)
        os.close(kept)


def free_slot(deployment: Any, lock: Location) -> None:
    """A server that went down during a run counts it for ever, and would cancel all later ones."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate

    with get_client(sync_client=True) as client:
        limit = client.read_deployment(deployment).global_concurrency_limit
        if limit is not None and limit.active_slots:
            with suppress(InputError), claim(lock, say):  # refused if that run is alive
                update = GlobalConcurrencyLimitUpdate(active_slots=0)
                client.update_global_concurrency_limit(limit.name, update)


def _deployment(file: Path, name: str, entry: Entry) -> "RunnerDeployment":
    from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
    from prefect.deployments.runner import RunnerDeployment
    from prefect.schedules import Schedule
    from prefect.types.entrypoint import EntrypointType

    from .flow import scheduled_study

    schedules = None
    if entry.cron or entry.period:
        try:
            schedules = [Schedule(entry.period, entry.cron, timezone=entry.timezone)]
        except ValueError:
            raise InputError(
                f"'cron' should be five fields such as '0 2 * * *', not '{entry.cron}'."
            ) from None
    plan = entry.plan()
    if plan.cluster is not None and entry.workers is None and entry.scheduler is None:
        plan.cluster.find_class()
    if entry.standing:
        check_destination(entry.folder / f"{name}.zarr", plan.layout)
    with claim(entry.folder / f"{name}.{os.getpid()}", say):  # shows that it can be written
        pass
    return RunnerDeployment.from_flow(
        scheduled_study,
        name=name,
        schedules=schedules or [],
        parameters={"file": str(file), "name": name},
        description=plan.layout.study["description"] or None,
        version=version("panelcube"),
        concurrency_limit=ConcurrencyLimitConfig(
            limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
        ),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


def _timing(entry: Entry) -> str:
    if entry.cron:
        return f"at '{entry.cron}' ({entry.timezone})"
    return f"every {entry.interval}" if entry.interval else "only when triggered"
