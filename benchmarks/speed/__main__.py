"""Time panelcube beside each installed peer, on the same data and with one thread each.

    python benchmarks/speed [CASE ...] [--limit SECONDS]

Our time is a warm `pc.fit`, from a DataFrame to standard errors. The case `study` is the whole
command `panelcube run dynamic-logit` on two workers, beside cquad on ten samples of each cell.
Python peers come from the interpreter that PEER_PYTHON names, or else from this one. The exit
status is 1 if a peer fails, or its estimates differ from ours. The cases `methods`, `threads` and
`start-up` have no peer. Use an otherwise idle Linux machine.
"""

import argparse
import itertools
import platform
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from cases import CASES, Case, drawn
from own import MEASURES
from running import time_peer
from timing import Burst, burst, one_core, shown

import panelcube as pc

warnings.filterwarnings("ignore", "Laplace's approximation is likely to be off")

AGREEMENT = 0.05  # in standard errors
STUDY_CELLS = list(itertools.product((250, 500, 1000), (3, 4, 6, 8, 12)))


def fit(case: Case, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and the standard deviations of effects, and their errors."""
    result = pc.fit(case.formula, data, case.method, threads=1, **case.options)
    params, errors = result.params, result.bse
    compared = [not name.startswith(("Intercept", "cor(")) for name in params.index.tolist()]
    assert result.converged
    return params.to_numpy()[compared], errors.to_numpy()[compared]


def compare(
    case: Case, data: pd.DataFrame, ours: Burst, found: tuple[np.ndarray, ...], limit: float
) -> bool:
    """Print a row for each peer. False if one of them fails or disagrees."""
    agree = True
    for package in case.peers:
        peer, row = time_peer(package, case, data, ours, limit), [f"`{case.method}`", case.label]
        if isinstance(peer, str):
            agree &= peer != "failed"
            row += ["", package, peer, "", ""]
        else:
            gap = np.abs((peer.estimates - found[0]) / found[1]).max()
            agree &= gap < AGREEMENT
            row += [shown(peer.ours), f"{package} {peer.version}", shown(peer.theirs)]
            row += [f"{peer.ratio:,.1f}x", f"{gap:.0e}" + " !" * (not gap < AGREEMENT)]
        print("|", " | ".join(row), "|", flush=True)
    return agree


def one_fit(case: Case, limit: float) -> bool:
    if (data := case.load()) is None:
        print(f"| `{case.method}` | {case.label} | no data | | | | |")
        return True
    with one_core():
        return compare(case, data, burst(lambda: fit(case, data)), fit(case, data), limit)


def whole_study(limit: float) -> bool:
    case = CASES["pcml-panel"]._replace(label="the whole study, against 150 fits")
    command = [sys.executable, "-m", "panelcube", "run", "dynamic-logit", "--workers", "2"]
    with tempfile.TemporaryDirectory() as folder:
        compiling = [*command, "--reps", "1", "--direct", "--out", f"{folder}/first.zarr"]
        subprocess.run(compiling, check=True, capture_output=True)
        began = time.perf_counter()
        subprocess.run([*command, "--out", f"{folder}/all.zarr"], check=True, capture_output=True)
        seconds = time.perf_counter() - began
    samples = [
        drawn("dynamic-logit", seed, units=units, periods=periods).assign(sample=seed)
        for seed, (units, periods) in enumerate(10 * STUDY_CELLS)
    ]
    ours = map(np.concatenate, zip(*(fit(case, sample) for sample in samples), strict=True))
    return compare(case, pd.concat(samples), lambda _: seconds, tuple(ours), 20 * limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    with_peers = [*CASES, "study"]
    every = [*with_peers, *MEASURES]
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(every)}; by default all")
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's first answer")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(every):
        parser.error(f"no such case: {', '.join(unknown)}")
    print(f"panelcube {pc.__version__}, Python {platform.python_version()}, {platform.machine()}")
    if compared := [name for name in arguments.cases or every if name in with_peers]:
        print("\n| method | data | panelcube | peer | its time | ratio | gap, in errors |")
        print("|---" * 7 + "|")
    agreed = [
        whole_study(arguments.limit) if name == "study" else one_fit(CASES[name], arguments.limit)
        for name in compared
    ]
    for name in arguments.cases or every:
        if name in MEASURES:
            print()
            MEASURES[name]()
    sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
