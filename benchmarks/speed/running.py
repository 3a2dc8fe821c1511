"""Run a peer in a process of its own, and compare its estimates with ours."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases import Case

AGREEMENT = 0.05  # in standard errors
IN_PYTHON = ("glmm", "gpboost", "pyfixest")
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


class Timing(NamedTuple):
    version: str
    seconds: float
    estimates: list[float]


def time_peer(package: str, case: Case, data: pd.DataFrame, limit: float) -> Timing | str:
    """Its timing, or why there is none. Starting up and reading the data are not counted."""
    here, in_python = Path(__file__).parent, package in IN_PYTHON
    if not in_python and shutil.which("Rscript") is None:
        return "not installed"
    python = os.environ.get("PEER_PYTHON", sys.executable)
    script = [python, here / "peers.py"] if in_python else ["Rscript", here / "peers.R"]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        command = [*script, package, file, case.formula, case.nodes, *case.regressors]
        try:
            ended = subprocess.run(
                list(map(str, command)),
                capture_output=True,
                text=True,
                env=os.environ | ONE_THREAD,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            return f"stopped after {limit:.0f} s"
    if ended.returncode:
        print(f"{package}: {ended.stderr.strip()[-500:]}", file=sys.stderr)
        return "failed"
    if "timed " not in ended.stdout:
        return "not installed"
    version, seconds, *estimates = ended.stdout.rpartition("timed ")[2].split()
    return Timing(version, float(seconds), list(map(float, estimates)))


def disagreement(peer: Timing, estimates: np.ndarray, errors: np.ndarray) -> float:
    """The largest difference, in standard errors."""
    return float(np.abs((np.array(peer.estimates) - estimates) / errors).max())
