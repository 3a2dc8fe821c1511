"""Time and memory of mixed models as the rows grow tenfold.

    python benchmarks/mixed_scaling.py

Each fit runs warm, on all cores, in a process of its own. Memory is the growth of that process's
peak over the fit. Use an otherwise idle Linux machine.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

SIZES = (50_000, 500_000)
# The design, the argument that sets its size, the rows for each step of that, and the options.
CASES: dict[str, tuple[str, str, int, dict[str, Any]]] = {
    "one factor, `laplace`": ("random-intercept-probit", "clusters", 10, {"method": "laplace"}),
    "one factor, `agq`, 11 nodes": (
        "random-intercept-probit",
        "clusters",
        10,
        {"method": "agq", "nodes": 11},
    ),
    "nested, `laplace`": ("three-level-probit", "clusters", 100, {"method": "laplace"}),
    "nested, `agq`, 5 nodes": (
        "three-level-probit",
        "clusters",
        100,
        {"method": "agq", "nodes": 5},
    ),
    "`ar1`, `laplace`": ("stochastic-volatility", "periods", 1, {"method": "laplace"}),
}


def measure(case: str, rows: int) -> tuple[float, float]:
    """Seconds and megabytes."""
    name, argument, rows_each, options = CASES[case]
    for size in (2000, rows):  # the first loads the kernels
        design = DESIGNS[name](**{argument: size // rows_each})
        sample = design.draw(np.random.default_rng(1))
        before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
        assert pc.fit(design.formula, sample, **options, **design.options).converged
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return time.perf_counter() - began, grown / 1024


def main() -> None:
    print(f"| model | {SIZES[0]:,} rows | {SIZES[1]:,} rows | time ratio | memory ratio |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(measure, "nested, `agq`, 5 nodes", 2000).result()  # compiles
        for case in CASES:
            small, large = (pool.submit(measure, case, rows).result() for rows in SIZES)
            cells = [f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in (small, large)]
            cells += [f"{more / less:.1f}" for less, more in zip(small, large, strict=True)]
            print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
