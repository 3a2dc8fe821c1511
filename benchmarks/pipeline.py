"""What the pipeline costs, and how it scales. Run each part on an otherwise idle machine.

python benchmarks/pipeline.py overhead [SECONDS]
python benchmarks/pipeline.py scaling [REPLICATIONS]
python benchmarks/pipeline.py memory [REPLICATIONS]
python benchmarks/pipeline.py writer
"""

import compileall
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import psutil

from panelcube.flows.plan import Plan, make_plan
from panelcube.flows.study import load_study
from panelcube.storage.location import Location
from panelcube.storage.schema import REPLICATIONS_PER_CHUNK
from panelcube.storage.writer import open_writer
from panelcube.tasks.chunks import run_chunk
from panelcube.tasks.isolation import ENVIRONMENT
from panelcube.tasks.units import Chunk

_TRIAL = 100  # replications, from whose time the study is sized
_PIECE = 20  # replications that a bare process takes at a time
UNEQUAL = """
[source]
design = "dynamic-logit"
[grid]
units = [250, 1000]
periods = [3, 12]
[estimators]
pcml = { method = "pcml" }
fe = { method = "fe" }
mml = { method = "mml" }
"""
CHEAP = """
[source]
data = "cbpp"
resample = "none"
formula = "p2 ~ 1"
[estimators]
lpm = { method = "lpm" }
"""


def prepare(folder: Path, text: str, replications: int) -> Plan:
    """Write the study, and have its kernels compiled."""
    (folder / "study.toml").write_text(text)
    plan = make_plan(load_study(folder / "study.toml", replications))
    fit_bare(plan, 0, 1)
    return plan


def fit_bare(plan: Plan, start: int, stop: int) -> float:
    """Draw and fit in a plain loop, storing nothing. Gives the seconds taken."""
    return sum(
        run_chunk(plan.job, Chunk(cell, start, stop)).seconds for cell in range(len(plan.job.cells))
    )


def start_run(folder: Path, replications: int, workers: int, *flags: str) -> psutil.Popen:
    """The whole command, with Prefect's temporary server and the printed summary."""
    command = [sys.executable, "-P", "-m", "panelcube", "run", "study.toml", *flags]
    command += ["--out", tempfile.mkdtemp(dir=folder)] * ("--out" not in flags)
    command += ["--reps", str(replications), "--workers", str(workers)]
    environment = {key: value for key, value in os.environ.items() if "PREFECT_" not in key}
    environment["PREFECT_HOME"] = str(folder / "prefect")
    return psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)


def time_run(folder: Path, replications: int, workers: int, *flags: str) -> float:
    began = time.perf_counter()
    assert start_run(folder, replications, workers, *flags).wait() == 0
    return time.perf_counter() - began


def warm_up(plan: Plan) -> None:
    fit_bare(plan, 0, 1)
    gc.freeze()


@contextmanager
def bare_processes(plan: Plan) -> Iterator[ProcessPoolExecutor]:
    """Two, with every setting that speeds up a worker's fits. Their start is never timed."""
    context = multiprocessing.get_context("spawn")
    with (
        patch.dict(os.environ, ENVIRONMENT),
        ProcessPoolExecutor(2, context, warm_up, (plan,)) as pool,
    ):
        yield pool


class Entrant(NamedTuple):
    processes: Callable[[], list[psutil.Process]]
    done: Callable[[], bool]
    turn: float  # seconds


def entering(flow: psutil.Popen, turn: float) -> Entrant:
    def done() -> bool:
        assert not flow.poll()
        return flow.returncode == 0

    return Entrant(lambda: [flow, *flow.children(recursive=True)], done, turn)


def send(entrant: Entrant, number: int) -> None:
    with suppress(psutil.NoSuchProcess):
        for process in entrant.processes():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)


def in_turns(*entrants: Entrant) -> list[float]:
    """The seconds that each needs. They alternate, since a shared machine's speed drifts."""
    seconds = [0.0] * len(entrants)
    try:
        for entrant in entrants:
            send(entrant, signal.SIGSTOP)
        while not all(entrant.done() for entrant in entrants):
            for number, entrant in enumerate(entrants):
                if entrant.done():
                    continue
                send(entrant, signal.SIGCONT)
                began = time.perf_counter()
                while not entrant.done() and time.perf_counter() - began < entrant.turn:
                    time.sleep(0.05)
                send(entrant, signal.SIGSTOP)
                seconds[number] += time.perf_counter() - began
    finally:
        for entrant in entrants:
            send(entrant, signal.SIGCONT)
    return seconds


def overhead(folder: Path, seconds: int = 270) -> None:
    """On a study whose bare fits take about ``seconds`` on two cores.

    The bare fits are timed on a quarter of the study.
    """
    plan = prepare(folder, UNEQUAL, 1)
    time_run(folder, 1, 0)  # creates Prefect's database, which a machine does once
    fixed, direct = time_run(folder, 1, 2), time_run(folder, 1, 2, "--direct")
    print(f"one replication: {fixed:.1f} s, and {direct:.1f} s with --direct", flush=True)

    with bare_processes(plan) as pool:
        trial = sum(pool.map(fit_bare, [plan] * 2, [0, _TRIAL], [_TRIAL, 2 * _TRIAL])) / 4
        quarter = _PIECE * max(2, round(seconds / 4 / (trial / _TRIAL) / _PIECE))
        loops = psutil.Process().children()
        parts = [pool.submit(fit_bare, plan, at, at + _PIECE) for at in range(0, quarter, _PIECE)]
        bare = Entrant(lambda: loops, lambda: all(part.done() for part in parts), 0.25)
        part, whole = in_turns(bare, entering(start_run(folder, 4 * quarter, 2), 1.1))
        print(
            f"{4 * quarter:,} replications: bare fits {4 * part:.1f} s, the run {whole:.1f} s, "
            f"{whole / (4 * part) - 1:.1%} more",
            flush=True,
        )


def scaling(folder: Path, replications: int = 6500) -> None:
    prepare(folder, UNEQUAL, 1)
    time_run(folder, 1, 0)
    one, two = in_turns(*(entering(start_run(folder, replications, n), 4 / n) for n in (1, 2)))
    print(
        f"{replications:,} replications: 1 worker {one:.1f} s, 2 workers {two:.1f} s, "
        f"{one / two:.2f} times as fast"
    )


def memory(folder: Path, most: int = 1_000_000) -> None:
    """The resident memory of the flow's own process, sampled twenty times a second."""
    prepare(folder, CHEAP, 1)
    for replications in (most // 10, most):
        last = (replications - 1) // REPLICATIONS_PER_CHUNK
        last_block = folder / f"{replications}/status/c/{last}"
        flow = start_run(folder, replications, 2, "--out", str(replications))
        computing = overall = 0
        while flow.poll() is None:
            overall = max(overall, flow.memory_info().rss)
            computing = computing if last_block.exists() else overall
            time.sleep(0.05)
        assert flow.returncode == 0
        print(
            f"{replications:,} replications: {computing / 1e6:.0f} MB while computing, "
            f"{overall / 1e6:.0f} MB with the summary",
            flush=True,
        )


def writer(folder: Path, blocks: int = 300) -> None:
    """Blocks of real fits go to the next place in each cell in turn, as in a run."""
    for size in (16, 256):
        plan = prepare(folder, UNEQUAL, size * blocks)
        cells = plan.job.cells
        arrays = run_chunk(plan.job, Chunk(0, 0, size)).arrays
        with open_writer(Location.of(folder / str(size)), plan.layout) as cube:
            cube.lay_out()
            began = time.perf_counter()
            for number in range(blocks):
                cube.write(cells[number % len(cells)].index, number // len(cells) * size, arrays)
            rate = blocks / (time.perf_counter() - began)
        print(f"blocks of {size} replications: {rate:.0f} a second")


if __name__ == "__main__":
    part = {"overhead": overhead, "scaling": scaling, "memory": memory, "writer": writer}[
        sys.argv[1]
    ]
    for source in ("panelcube", "flows", "tasks", "storage", "estimators"):
        compileall.compile_dir(Path(__file__).parents[1] / source, quiet=1)  # as pip would
    with tempfile.TemporaryDirectory() as scratch:
        part(Path(scratch), *map(int, sys.argv[2:]))
