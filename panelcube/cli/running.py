"""``panelcube run``, ``resample`` and ``serve``."""

import hashlib
import json as json_module
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..estimators.errors import InputError
from . import arguments as arg

if TYPE_CHECKING:
    from ..flows.runner import Resources

_INTERRUPTED = 130
_BOOTSTRAP_REPLICATIONS = 1000


def run(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A TOML file, or a bundled study.")],
    out: arg.Out = None,
    reps: arg.Reps = None,
    seed: arg.Seed = None,
    data: Annotated[
        str | None, typer.Option(metavar="FILE", help="Replaces the study's data.")
    ] = None,
    recompute: arg.Recompute = None,
    workers: arg.Workers = None,
    scheduler: arg.Scheduler = None,
    direct: arg.Direct = False,
) -> None:
    """Run or resume a study, and print its summary."""
    with _resources(workers, scheduler, direct) as resources:
        from ..flows.plan import make_plan
        from ..flows.runner import default_cube, execute
        from ..flows.study import load_study
        from ..storage.tables import format_summary_table

        plan = make_plan(load_study(study, reps, seed, data), isolated=workers != 0)
        out = out or default_cube(study)
        with _resumable(out):
            finished = execute(plan, out, resources, recompute=recompute)
        print(format_summary_table(finished.summary()))
    _print_notes(plan.notes)


def resample(
    data: arg.Data,
    formula: arg.Formula,
    scheme: Annotated[
        str,
        typer.Option(
            help="bootstrap, parametric, jackknife, leave-period-out, split-panel or none."
        ),
    ] = "bootstrap",
    interval: arg.Interval = None,
    method: arg.Method = None,
    family: arg.Family = None,
    unit: arg.Unit = None,
    time: arg.Time = None,
    option: arg.Options = None,
    json: arg.Json = False,
    out: arg.Out = None,
    reps: arg.Reps = None,
    seed: arg.Seed = None,
    recompute: arg.Recompute = None,
    workers: arg.Workers = None,
    scheduler: arg.Scheduler = None,
    direct: arg.Direct = False,
) -> None:
    """Bootstrap or jackknife a fit across workers."""
    options = arg.collect_options(option, family=family, unit=unit, time=time)
    with _resources(workers, scheduler, direct) as resources:
        import numpy as np

        from ..flows.plan import make_plan
        from ..flows.runner import execute
        from ..flows.study import load_study
        from ..storage.tables import format_summary_table, resampling_json
        from ..tasks.resampling import SCHEMES

        if scheme in SCHEMES and SCHEMES[scheme].random:
            reps = _BOOTSTRAP_REPLICATIONS if reps is None else reps
        elif scheme in SCHEMES and (interval or seed is not None):
            raise InputError(f"The scheme '{scheme}' takes neither --interval nor --seed.")
        if scheme == "none" and interval:
            raise InputError("Only a bootstrap has a choice of intervals.")
        study = _resampling_study(data, formula, scheme, method, options)
        plan = make_plan(load_study(study, reps, seed))
        if np.isnan(plan.layout.given["truth"]).all():  # the plan has warned why
            raise typer.Exit(arg.NOT_CONVERGED)
        out = out or f"{Path(data).stem}-{scheme}-{_digest(plan.layout.study)}.zarr"
        with _resumable(out):
            summary = execute(plan, out, resources, recompute=recompute).summary()
    if json:
        arg.print_json(resampling_json(summary, interval))
    else:
        print(format_summary_table(summary, interval))
        _print_notes(plan.notes)


def serve(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A TOML file of schedules.")],
) -> None:
    """Run studies on a schedule, as Prefect deployments, and watch them for drift."""
    from ..flows.imports import importing, own_process

    with _stoppable("Stopped."):
        own_process()
        with importing():
            from ..flows.schedules.serving import serve as serve_file
        serve_file(file)


def _resampling_study(
    data: str, formula: str, scheme: str, method: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """Share out the options between the source and the one estimator."""
    from ..estimators.model import specify
    from ..storage.files.source import FILE_OPTIONS

    source = {"data": data, "resample": scheme, "formula": formula}
    source |= {key: options.pop(key) for key in FILE_OPTIONS if key in options}
    if scheme == "split-panel" and "subpanels" in options:
        source["subpanels"] = options.pop("subpanels")
    name = specify(formula, method, options).method.name
    source |= {key: options.pop(key) for key in ("unit", "time", "cluster") if key in options}
    return {"source": source, "estimators": {name: {"method": name, **options}}}


@contextmanager
def _resources(workers: int | None, scheduler: str | None, direct: bool) -> Iterator["Resources"]:
    """The server starts first, since it takes as long as all the rest."""
    from ..flows.imports import importing, own_process
    from ..flows.server_process import head_start

    with head_start(not direct) as server:
        own_process()
        with importing():
            from ..flows.runner import Resources
        yield Resources(workers, scheduler, direct, server=server)


def _print_notes(notes: tuple[str, ...]) -> None:
    from ..estimators.summary import format_remarks

    if notes:
        print(f"\n{format_remarks(notes)}")


def _digest(study: Any) -> str:
    """A short name under which the same command finds its cube again, and no other does."""
    return hashlib.sha256(json_module.dumps({**study, "replications": 0}).encode()).hexdigest()[:8]


@contextmanager
def _resumable(out: str) -> Iterator[None]:
    with _stoppable(f"Stopped. Run the same command again to resume {out}."):
        yield
    print(f"Cube: {out}", file=sys.stderr)


@contextmanager
def _stoppable(farewell: str) -> Iterator[None]:
    """SIGTERM, with which SLURM and Kubernetes end a job, does what Ctrl-C does."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        print(farewell, file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    finally:
        signal.signal(signal.SIGTERM, before)
