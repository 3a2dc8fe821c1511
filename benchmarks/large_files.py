"""Time and memory of reading a CSV file and fitting it, as the rows grow tenfold.

    python benchmarks/large_files.py [--regressors 5] [--folder DIR] [METHOD ...]

Each fit runs warm, on all cores, in a process of its own. Memory is the growth of that process's
peak over reading and fitting. The numeric data are 8 bytes for each cell of the file. Use an
otherwise idle Linux machine. The files take 1.2 GB; with --folder they are kept for the next run.
"""

import argparse
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import panelcube as pc

WARM_UP, SIZES, PERIODS = 10_000, (1_000_000, 10_000_000), 10
METHODS = ("pooled", "cml", "fe", "qe", "pcml")
DYNAMIC = ("qe", "pcml")


def write_file(folder: Path, rows: int, regressors: int) -> Path:
    """A logit with unit effects, whose regressors have all 17 digits."""
    path = folder / f"{rows}x{regressors}.csv"
    if not path.exists():
        rng, (unit, period) = np.random.default_rng(1), np.divmod(np.arange(rows), PERIODS)
        slopes = {f"x{j}": rng.normal(size=rows) for j in range(regressors)}
        latent = rng.normal(size=rows // PERIODS)[unit] + sum(slopes.values()) / regressors
        outcome = (latent + rng.logistic(size=rows) > 0).astype(int)
        csv.write_csv(pa.table({"id": unit, "t": period, "y": outcome, **slopes}), path)
    return path


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def measure(method: str, warm_up: Path, path: Path, regressors: int) -> tuple[float, float, float]:
    """Seconds, the growth of the peak, and the peak of the whole process."""
    terms = [f"x{j}" for j in range(regressors)] + ["lag(y)"] * (method in DYNAMIC)
    for file in (warm_up, path):
        before, began = megabytes("VmRSS"), time.perf_counter()
        assert pc.fit(f"y ~ {' + '.join(terms)}", file, method, unit="id", time="t").converged
    return time.perf_counter() - began, megabytes("VmHWM") - before, megabytes("VmHWM")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--regressors", type=int, default=5)
    parser.add_argument("--folder", type=Path)
    given = parser.parse_args()
    numeric = 8 * SIZES[1] * (given.regressors + 3) / 1e6
    print(f"| method | {SIZES[0]:,} rows | {SIZES[1]:,} rows | time ratio | memory ratio |", end="")
    print(" whole process over numeric data |\n|---|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        folder = given.folder or Path(scratch)
        warm_up, *files = (write_file(folder, n, given.regressors) for n in (WARM_UP, *SIZES))
        for method in given.methods:
            _, small, large = (  # the first compiles
                pool.submit(measure, method, warm_up, file, given.regressors).result()
                for file in (warm_up, *files)
            )
            cells = [f"{seconds:.1f} s, {memory:,.0f} MB" for seconds, memory, _ in (small, large)]
            ratios = (large[0] / small[0], large[1] / small[1], large[2] / numeric)
            cells += [f"{ratio:.1f}" for ratio in ratios]
            print(f"| `{method}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
