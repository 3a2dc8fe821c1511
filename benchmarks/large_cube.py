"""Time and peak memory of summarising 100 million estimates, in many cells and in one.

    python benchmarks/large_cube.py

It needs 2 GB in the folder for temporary files. Each summary runs in a process of its own.
"""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import panelcube as pc
from panelcube.storage.location import Location
from panelcube.storage.schema import Layout
from panelcube.storage.writer import open_writer

ESTIMATORS, PARAMETERS = tuple("abcdefghij"), tuple("klmnopqrst")
SHAPES = ((100, 10_000), (1, 1_000_000))  # cells, replications
BLOCK = 10_000


def write(path: str, cells: int, replications: int) -> None:
    grid, shape = {"cell": list(range(cells))}, (BLOCK, len(ESTIMATORS), len(PARAMETERS))
    given = {"truth": np.ones((cells, *shape[1:]))}
    layout = Layout(
        {"replications": replications}, grid, replications, ESTIMATORS, PARAMETERS, given
    )
    rng = np.random.default_rng(0)
    block = {"seconds": np.ones(shape[:2]), "message": "", "status": np.ones(shape[:2], np.uint8)}
    with open_writer(Location.of(path), layout) as writer:
        writer.lay_out()
        for cell in range(cells):
            for start in range(0, replications, BLOCK):
                values = {"estimate": rng.normal(1, 1, shape), "se": rng.uniform(0.9, 1.1, shape)}
                writer.write((cell,), start, block | values)


def summarise(path: str) -> tuple[float, float]:
    began = time.perf_counter()
    assert abs(pc.summarize(path).coverage.mean() - 0.95) < 0.01
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    print("| cells | replications | seconds | peak memory |\n|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for cells, replications in SHAPES:
            with tempfile.TemporaryDirectory() as folder:
                pool.submit(write, f"{folder}/cube", cells, replications).result()
                seconds, memory = pool.submit(summarise, f"{folder}/cube").result()
            print(f"| {cells} | {replications:,} | {seconds:.0f} | {memory:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
