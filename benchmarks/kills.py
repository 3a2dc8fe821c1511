"""Kill a worker, the scheduler or the flow at random moments, rerun, and compare the cubes.

    python benchmarks/kills.py [ROUNDS]

Every fourth round runs as a Prefect flow, and the others with --direct. Needs the `dev` extra.
"""

import os
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import panelcube as pc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.cluster import VICTIMS, cluster_in, kill_and_rerun
from support.processes import prefect_server
from support.studies import SMALL, assert_identical, run_here


def main(rounds: int, folder: Path) -> int:
    study = folder / "study.toml"
    study.write_text(SMALL.replace("replications = 12", "replications = 150"))
    expected = run_here(study, folder / "undisturbed")
    rng, tally = random.Random(0), Counter[str]()
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    with cluster_in(folder) as cluster, prefect_server() as api:
        os.environ["PREFECT_API_URL"] = api
        for number in range(rounds):
            victim, path = VICTIMS[number % len(VICTIMS)], folder / f"{number}.zarr"
            flags = ["--direct"] if number % 4 else []
            try:
                done = kill_and_rerun(cluster, study, path, victim, rng, flags)
                assert_identical(pc.open_cube(path), expected)
            except AssertionError as error:
                print(f"{number}: {victim}: FAILED {error}", flush=True)
                continue
            print(f"{number}: {victim} killed at {done:.0%}: identical", flush=True)
            moment = "before any block" if done == 0 else "midway" if done < 1 else "after the last"
            tally.update(["identical", victim, moment])
    print(f"{rounds} rounds: {dict(tally)}")
    return int(tally["identical"] < rounds)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100, Path(scratch)))
