"""Time warm fits, from a DataFrame to standard errors, beside the R packages that do the same.

    python benchmarks/conditional.py

Both sides get the same data and one thread. A peer that is not installed is skipped, and one whose
estimates differ from ours stops the run. Use an otherwise idle machine.
"""

import os
import platform
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import panelcube as pc
from panelcube.tasks.designs import DESIGNS

REPEATS = 41
AGREEMENT = 1e-4
PEER_PACKAGES = {"pcml": "cquad", "cml": "survival"}


class Case(NamedTuple):
    label: str
    method: str
    data: pd.DataFrame  # id, t, y, and then the regressors


class Timing(NamedTuple):
    seconds: float
    params: list[float]
    name: str


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(1)
    yield Case("yogurt", "pcml", pc.load_dataset("yogurt").rename(columns={"dannon": "y"}))
    sample = pd.DataFrame(DESIGNS["dynamic-logit"](units=1000, periods=8).draw(rng))
    yield Case("dynamic-logit, 1,000 units x 8 periods", "pcml", sample.drop(columns="alpha"))
    for units, periods in ((100_000, 10), (1000, 100)):
        label = f"{units:,} units x {periods} periods, 5 regressors"
        yield Case(label, "cml", static_panel(rng, units, periods))


def static_panel(rng: np.random.Generator, units: int, periods: int) -> pd.DataFrame:
    x = rng.normal(size=(units * periods, 5))
    latent = np.repeat(rng.normal(size=units), periods) + x @ np.linspace(-0.5, 0.5, 5)
    index = {"id": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)}
    outcome = (latent + rng.logistic(size=len(x)) > 0).astype(int)
    return pd.DataFrame({**index, "y": outcome, **{f"x{j}": x[:, j] for j in range(5)}})


def time_ours(case: Case) -> Timing:
    terms = [*case.data.columns[3:], *(["lag(y)"] if case.method == "pcml" else [])]
    seconds = []
    with threadpool_limits(1):
        for _ in range(1 + REPEATS):
            began = time.perf_counter()
            fit = pc.fit(f"y ~ {' + '.join(terms)}", case.data, case.method, unit="id", time="t")
            complete = fit.bse.notna().all()
            seconds.append(time.perf_counter() - began)
            assert complete
    return Timing(statistics.median(seconds[1:]), fit.params.tolist(), "panelcube")


def time_peer(case: Case) -> Timing | None:
    """One run, since a peer takes seconds. Starting R and reading the file are not counted."""
    if shutil.which("Rscript") is None:
        return None
    package = PEER_PACKAGES[case.method]
    with tempfile.TemporaryDirectory() as folder:
        case.data.to_csv(file := Path(folder, "data.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), package, str(file)]
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(
            command, capture_output=True, text=True, check=True, env=environment
        )
    if not output.stdout.strip():
        return None
    version, seconds, *params = output.stdout.split()
    return Timing(float(seconds), [float(value) for value in params], f"{package} {version}")


def main() -> None:
    print(f"panelcube {pc.__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    print("| method | data | panelcube | peer | its time | ratio |\n|---|---|---|---|---|---|")
    for case in cases():
        ours, peer = time_ours(case), time_peer(case)
        comparison = f"{PEER_PACKAGES[case.method]} | not installed | "
        if peer is not None:
            np.testing.assert_allclose(ours.params, peer.params, atol=AGREEMENT)
            comparison = f"{peer.name} | {peer.seconds:.1f} s | {peer.seconds / ours.seconds:,.0f}x"
        print(f"| `{case.method}` | {case.label} | {1000 * ours.seconds:.1f} ms | {comparison} |")


if __name__ == "__main__":
    main()
