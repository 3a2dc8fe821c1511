"""Run a peer in a process of its own, in turns with us."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases import Case
from timing import Burst, in_turns

IN_PYTHON = ("glmm", "gpboost", "pyfixest")
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


class Timing(NamedTuple):
    version: str
    ours: float
    theirs: float
    ratio: float
    estimates: np.ndarray


def time_peer(
    package: str, case: Case, data: pd.DataFrame, ours: Burst, limit: float
) -> Timing | str:
    """Its timing beside ours, or why there is none. Starting and reading data are not counted."""
    here, in_python = Path(__file__).parent, package in IN_PYTHON
    if not in_python and shutil.which("Rscript") is None:
        return "not installed"
    python = os.environ.get("PEER_PYTHON", sys.executable)
    script = [python, here / "peers.py"] if in_python else ["Rscript", here / "peers.R"]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "errors").open("w+") as errors:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        command = map(str, [*script, package, file, case.formula, case.nodes, *case.regressors])
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
        peer = subprocess.Popen(list(command), env=os.environ | ONE_THREAD, text=True, **pipes)
        answer: list[str] = []

        def theirs(least: float) -> float:
            (watch := threading.Timer(limit, peer.kill)).start()
            try:
                print(least, file=peer.stdin, flush=True)
                answer[:] = next(line for line in peer.stdout if line.startswith("timed")).split()
            finally:
                watch.cancel()
            return float(answer[2])

        try:
            other, own, ratio = in_turns(theirs, ours)
        except (StopIteration, BrokenPipeError):
            if peer.wait() <= 0:
                return f"over {limit:.0f} s" if peer.returncode else "not installed"
            errors.seek(0)
            print(f"{package}: {errors.read().strip()[-500:]}", file=sys.stderr)
            return "failed"
        finally:
            peer.kill()
            peer.wait()
    return Timing(answer[1], own, other, ratio, np.array(answer[3:], dtype=float))
