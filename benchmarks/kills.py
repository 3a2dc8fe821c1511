"""Kill a worker, the scheduler or the flow at random moments, rerun, and compare the cubes.

    python benchmarks/kills.py [ROUNDS] [FIRST]

In the last twelve rounds both runs are Prefect flows on the cluster. Needs the `dev` extra.
"""

import os
import random
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import panelcube as pc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.cluster import VICTIMS, cluster_in, kill_and_rerun
from support.processes import prefect_server
from support.studies import SMALL, assert_identical, run_here

AS_FLOWS = 12


def main(folder: Path, rounds: int = 100, first: int = 0) -> int:
    study = folder / "study.toml"
    study.write_text(SMALL.replace("replications = 12", "replications = 60"))
    expected = run_here(study, folder / "undisturbed")
    tally = Counter[str]()
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    with cluster_in(folder) as cluster, ExitStack() as later:
        for number in range(first, rounds):
            if number == max(rounds - AS_FLOWS, first):
                os.environ["PREFECT_API_URL"] = later.enter_context(prefect_server())
            victim, path = VICTIMS[number % len(VICTIMS)], folder / f"{number}.zarr"
            rng = random.Random(number)
            try:
                done = kill_and_rerun(
                    cluster, study, path, victim, rng, number >= rounds - AS_FLOWS
                )
                assert_identical(pc.open_cube(path), expected)
            except AssertionError as error:
                print(f"{number}: {victim}: FAILED {error}", flush=True)
                continue
            print(f"{number}: {victim} killed at {done:.0%}: identical", flush=True)
            moment = "before any block" if done == 0 else "midway" if done < 1 else "after the last"
            tally.update(["identical", victim, moment])
    print(f"{rounds - first} rounds: {dict(tally)}")
    return int(tally["identical"] < rounds - first)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), *map(int, sys.argv[1:])))
