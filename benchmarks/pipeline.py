"""What the pipeline costs, and how it scales. Run each part on an otherwise idle machine.

python benchmarks/pipeline.py overhead [REPLICATIONS]
python benchmarks/pipeline.py scaling [REPLICATIONS]
python benchmarks/pipeline.py memory [REPLICATIONS]
python benchmarks/pipeline.py writer
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from panelcube.flows.plan import Plan, make_plan
from panelcube.flows.study import load_study
from panelcube.storage.cube import open_cube
from panelcube.storage.location import Location
from panelcube.storage.schema import REPLICATIONS_PER_CHUNK
from panelcube.storage.writer import open_writer
from panelcube.tasks.chunks import run_chunk
from panelcube.tasks.units import Chunk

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


def start_run(folder: Path, name: str, replications: int, workers: int) -> psutil.Popen:
    """The whole command, with Prefect's temporary server and the printed summary."""
    command = [sys.executable, "-P", "-m", "panelcube", "run", "study.toml", "--out", name]
    flags = ["--reps", str(replications), "--workers", str(workers)]
    return psutil.Popen([*command, *flags], cwd=folder, stdout=subprocess.DEVNULL)


def time_run(folder: Path, replications: int, workers: int) -> float:
    began = time.perf_counter()
    assert start_run(folder, f"{workers}-{replications}", replications, workers).wait() == 0
    return time.perf_counter() - began


def time_bare(plan: Plan, replications: int, processes: int) -> float:
    """The processes are forked, so their kernels are loaded, and they count as ending together."""
    share = replications // processes
    parts = [(plan, first * share, (first + 1) * share) for first in range(processes)]
    with multiprocessing.get_context("fork").Pool(processes) as pool:
        return sum(pool.starmap(fit_bare, parts, chunksize=1)) / processes


def overhead(folder: Path, replications: int = 4500) -> None:
    """A quarter of the bare fits are timed before the run and a quarter after, in case of drift."""
    plan = prepare(folder, UNEQUAL, replications)
    bare = 2 * time_bare(plan, replications // 4, 2)
    whole = time_run(folder, replications, 2)
    bare += 2 * time_bare(plan, replications // 4, 2)
    print(f"bare fits {bare:.1f} s, the run {whole:.1f} s: {whole / bare - 1:.1%} more")
    fitting = float(open_cube(folder / f"2-{replications}").seconds.sum()) / 2
    print(f"each worker spent {fitting:.1f} s of the run within fits")
    print(f"a run of one replication: {time_run(folder, 1, 2):.1f} s")


def scaling(folder: Path, replications: int = 2000) -> None:
    plan = prepare(folder, UNEQUAL, replications)
    one, two = (time_run(folder, replications, workers) for workers in (1, 2))
    print(f"1 worker {one:.1f} s, 2 workers {two:.1f} s: {one / two:.2f} times as fast")
    one, two = (time_bare(plan, replications // 20, processes) for processes in (1, 2))
    print(f"the machine itself, on bare fits: {one / two:.2f} times")


def memory(folder: Path, most: int = 1_000_000) -> None:
    """The resident memory of the flow's own process, sampled twenty times a second."""
    prepare(folder, CHEAP, 1)
    for replications in (most // 10, most):
        last = (replications - 1) // REPLICATIONS_PER_CHUNK
        last_block = folder / f"{replications}/status/c/{last}"
        flow, computing, overall = start_run(folder, str(replications), replications, 2), 0, 0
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
    with tempfile.TemporaryDirectory() as scratch:
        part(Path(scratch), *map(int, sys.argv[2:]))
